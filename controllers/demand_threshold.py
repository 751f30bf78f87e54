"""Discharge while demand is high: the rule in section II.A of the paper below.

Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019,
DOI 10.1109/JSYST.2019.2900081.
"""

import math
from collections.abc import Iterator

from pydantic import Field

from cosim.device import roles
from cosim.device.fields import Varying, reads
from cosim.device.review import Review, input_check, lowest
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import listed, not_behind
from ._storage import StorageRule


class DemandThreshold(StorageRule):
    """Discharges a battery while demand exceeds a threshold, and charges it at all other times."""

    threshold_kw: Varying = Field(description="The demand above which it discharges.")
    signal: str = Field("network.demand_kw", description="The demand that it watches: by default, the whole system's.")
    charge_kw: float = Field(math.inf, ge=0, description="By default, the battery's `power_kw`.")
    discharge_kw: float = Field(math.inf, ge=0, description="By default, the battery's `power_kw`.")

    demand_kw = reads("{signal}")

    @compiled
    def control(self, clock: Clock) -> None:
        if self.demand_kw > self.threshold_kw:
            self.request_kw = -min(self.discharge_kw, self.rating_kw)
        else:
            self.request_kw = min(self.charge_kw, self.rating_kw)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)

    @input_check
    def _can_relieve(self, review: Review) -> Iterator[Note]:
        if self.signal == "network.demand_kw" and review.is_fixed("threshold_kw", "network"):
            demand_kw, threshold_kw = review.demand_kw(), review.values("threshold_kw")
            is_fixed = review.is_fixed(*(f"components.{name}" for name in review.with_role(roles.LOAD)))
            if demand_kw is not None and is_fixed:
                span = f"the demand stays from {lowest(demand_kw):,.0f} to {demand_kw.max():,.0f} kW"
                for verb, comes in (("discharges", demand_kw > threshold_kw), ("charges", demand_kw <= threshold_kw)):
                    if not comes.any():
                        yield review.powerless(f"It never {verb}, since {span}", "Change threshold_kw")
        branch = self.signal.rpartition(".")[0]
        if apart := not_behind(review, branch, listed(self.target)):
            text = f"It watches {branch}, which {', '.join(apart)} is not behind and cannot relieve"
            yield review.powerless(text, "Watch a branch between the battery and the grid, or move the battery")
