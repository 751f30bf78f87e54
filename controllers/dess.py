"""The rules for a microgrid's storage: eqs. 1 to 6 of the paper below.

Eqs. 7 to 11 are the battery's own: 7 is its `charge_limit_kw`, and 8 its `discharge_limit_kw`. Three things are
corrected: eqs. 3 and 5 divide by the charging efficiency, as eq. 7 does; eq. 3 never charges less than the surplus; and
eq. 6, a discharge, is negative.

Li et al., "Optimal planning of energy storage system in active distribution system based on fuzzy multi-objective
bi-level optimization", Journal of Modern Power Systems and Clean Energy 6(2), 2018, DOI 10.1007/s40565-017-0332-x.
"""

import math
from collections.abc import Iterator

from pydantic import Field

from cosim.device.fields import Varying, reads, signal, state
from cosim.device.review import Review, input_check, lowest
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import outside_window
from ._site import SiteRule, net_load_kw
from ._storage import CRUMB_SOC, LimitedStorageRule, within_reach

_HOLDING = 7


class Dess(SiteRule, LimitedStorageRule):
    """Stores a surplus, tops up when the grid is cheap, and keeps a reserve."""

    contract_price_per_kwh: Varying = Field(
        -math.inf, description="At or below this grid price, a surplus is topped up from the grid. By default, never."
    )
    preset_soc: float = Field(0.0, ge=0, le=1, description="The reserve that it charges up to from the grid.")
    hysteresis_soc: float = Field(
        0.0,
        ge=0,
        le=1,
        description="Once it has charged in a deficit, it does not discharge until it is this far above `preset_soc`, "
        "or full. With 0, as in the paper, it charges and discharges in turn through a long deficit.",
    )

    price_per_kwh = reads("grid.price_per_kwh")
    soc, soc_max = reads("{target}.soc"), reads("{target}.soc_max")
    capacity_kwh = reads("{target}.capacity_kwh")
    charge_efficiency = reads("{target}.charge_efficiency")
    rule = signal("The equation that set the power, 1 to 6; 7 while hysteresis holds the battery still.")
    recovering = state()

    def labels(self) -> dict[str, list[str]]:
        in_surplus = ["charge fully from surplus", "top up cheaply", "top up to the reserve", "store the surplus"]
        return {"rule": ["", *in_surplus, "restore the reserve", "discharge", "hold"]}

    @compiled
    def control(self, clock: Clock) -> None:
        surplus_kw = 0.0 - net_load_kw(self, clock)
        below_preset = self.soc < self.preset_soc - CRUMB_SOC
        missing_kwh = (self.preset_soc - self.soc) * self.capacity_kwh
        to_preset_kw = min(self.rating_kw, missing_kwh / (self.charge_efficiency * clock.step_h))
        recovered_soc = min(self.preset_soc + self.hysteresis_soc, self.soc_max)
        if not self.hysteresis_soc or self.soc >= recovered_soc - CRUMB_SOC:
            self.recovering = 0.0

        if surplus_kw >= self.charge_limit_kw:
            self.rule, self.request_kw = 1, within_reach(self, surplus_kw)
        elif surplus_kw >= 0 and self.price_per_kwh <= self.contract_price_per_kwh:
            self.rule, self.request_kw = 2, within_reach(self, math.inf)
        elif surplus_kw >= 0 and below_preset:
            self.rule, self.request_kw = 3, max(to_preset_kw, surplus_kw)
        elif surplus_kw >= 0:
            self.rule, self.request_kw = 4, surplus_kw
        elif below_preset and (self.discharge_limit_kw < -surplus_kw or self.recovering):
            self.rule, self.request_kw, self.recovering = 5, to_preset_kw, 1.0
        elif self.recovering:
            self.rule, self.request_kw = _HOLDING, 0.0
        else:
            self.rule, self.request_kw = 6, -min(-surplus_kw, self.discharge_limit_kw)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)

    @input_check
    def _has_work(self, review: Review) -> Iterator[Note]:
        yield from outside_window(review, self.target, "preset_soc")
        yield from self._shared_net_load(review)
        if self.hysteresis_soc and not self.preset_soc and review.is_fixed("preset_soc"):
            yield review.idle("hysteresis_soc", "there is no reserve to restore", "Give a preset_soc")
        key, price = "contract_price_per_kwh", review.values("price_per_kwh", review.grid)
        is_given = key in self.model_fields_set and review.is_fixed(key, f"components.{review.grid}")
        if is_given and not (price <= review.values(key)).any():
            yield review.idle(key, f"the grid's price is never that low, but {lowest(price):g} at least", "Raise it")
