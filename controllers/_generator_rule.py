"""What the controllers of a generator with batteries share."""

import math
from collections.abc import Iterator

from pydantic import Field

from cosim.device import Setup, roles
from cosim.device.fields import Varying, reads, writes
from cosim.device.review import Review, input_check
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import check_targets, listed, outside_window
from ._site import SiteRule, net_load_kw, or_zero
from ._storage import above_reserve_kw, within_reach

# A shortfall this small is rounding, and starts no generator.
ROUNDING_KW = 1e-6


class GeneratorRule(SiteRule):
    """Drives a generator, which is its target, together with the batteries named as `storage`."""

    storage: str | list[str] | None = Field(
        None, description="The batteries that work with it. The rule drives them too."
    )
    reserve_soc: float = Field(0.0, ge=0, le=1, description="It starts rather than take the batteries below this.")
    left_to_grid_kw: Varying = Field(0.0, description="How much of the load is left to the grid while there is one.")

    online = reads("{target}.online")
    available_kw = reads("{target}.available_kw")
    lowest_kw = reads("{target}.lowest_kw")
    must_run = reads("{target}.must_run")
    storage_on_grid = reads("{storage}.on_grid")
    soc = reads("{storage}.soc")
    capacity_kwh = reads("{storage}.capacity_kwh")
    discharge_efficiency = reads("{storage}.discharge_efficiency")
    rating_kw = reads("{storage}.power_kw")
    charge_limit_kw = reads("{storage}.charge_limit_kw")
    discharge_limit_kw = reads("{storage}.discharge_limit_kw")
    request_kw = writes("{target}.request_kw")
    storage_request_kw = writes("{storage}.request_kw")

    @property
    def _batteries(self) -> list[str]:
        return listed(self.storage)

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.GENERATOR)
        super().prepare(setup)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)

    @input_check
    def _has_work(self, review: Review) -> Iterator[Note]:
        yield from outside_window(review, self.storage, "reserve_soc")
        yield from outside_window(review, self.storage, "stop_soc")
        yield from self._shared_net_load(review)
        if self.reserve_soc and not self.storage and review.is_fixed("storage"):
            yield review.idle("reserve_soc", "it has no `storage`", "Name its batteries, or remove this")
        if review.stands_alone and review.values("left_to_grid_kw").any():
            yield review.idle("left_to_grid_kw", "the grid is not connected", "Remove it")


@compiled
def deficit_kw(rule: GeneratorRule, clock: Clock) -> float:
    """What the generator and the batteries must give together; negative for a surplus."""
    if not rule.online:  # the batteries go on alone, wherever they are
        rule.on_grid = or_zero(rule.storage_on_grid)
    net_kw = net_load_kw(rule, clock)
    return max(net_kw - rule.left_to_grid_kw, min(net_kw, 0.0)) if rule.on_grid else net_kw


@compiled
def storage_can_give_kw(rule: GeneratorRule, clock: Clock) -> float:
    return min(or_zero(rule.discharge_limit_kw), or_zero(above_reserve_kw(rule, clock)))


@compiled
def ask(rule: GeneratorRule, wanted_kw: float, deficit: float) -> None:
    """Run the generator as near to the wanted output as it can go, and leave the rest to the batteries."""
    runs = wanted_kw > ROUNDING_KW or rule.must_run > 0
    output_kw = min(max(wanted_kw, rule.lowest_kw), rule.available_kw) if runs else 0.0
    rule.request_kw = 0.0 - output_kw
    if not math.isnan(rule.soc):
        rule.storage_request_kw = within_reach(rule, output_kw - deficit)
