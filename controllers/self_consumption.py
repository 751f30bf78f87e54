"""Keep one's own generation."""

from collections.abc import Iterator

from pydantic import Field

from cosim.device import roles
from cosim.device.fields import reads
from cosim.device.review import Review, input_check, lowest
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import outside_window, total_of
from ._site import SiteRule, net_load_kw
from ._storage import LimitedStorageRule, above_reserve_kw, within_reach

_LONG_RUN_H = 28 * 24  # in a shorter run, the first charge may be all that is wanted


class SelfConsumption(SiteRule, LimitedStorageRule):
    """Charges a battery with the surplus of PV and wind, and covers a deficit from it, in the same step."""

    reserve_soc: float = Field(0.0, ge=0, le=1, description="It leaves this much for other rules and for outages.")

    soc = reads("{target}.soc")
    capacity_kwh = reads("{target}.capacity_kwh")
    discharge_efficiency = reads("{target}.discharge_efficiency")

    @compiled
    def control(self, clock: Clock) -> None:
        deficit_kw = net_load_kw(self, clock)
        if self.reserve_soc and self.on_grid:
            deficit_kw = min(deficit_kw, above_reserve_kw(self, clock))
        self.request_kw = within_reach(self, 0.0 - deficit_kw)

    def _replaced_requests(self) -> tuple[str, ...]:
        return ("request_kw",)

    @input_check
    def _has_work(self, review: Review) -> Iterator[Note]:
        yield from outside_window(review, self.target, "reserve_soc")
        yield from self._shared_net_load(review)

    @input_check
    def _has_a_surplus(self, review: Review) -> Iterator[Note]:
        batteries = (f"components.{name}" for name in review.with_role(roles.STORAGE))
        is_fixed = review.is_fixed("components", "network")
        is_empty = total_of(review, self.target, "soc_initial") <= total_of(review, self.target, "soc_min")
        is_long = review.timeline.steps * review.timeline.step_h >= _LONG_RUN_H
        is_idle = (is_fixed and is_empty) or (is_long and review.varies_only(*batteries))
        if len(review.controllers) > 1 or not is_idle or review.with_role(roles.SOURCE):
            return
        net_kw = review.net_load_kw()
        if net_kw is not None and lowest(net_kw) >= 0 and (total_of(review, self.target, "energy_kwh") or not is_fixed):
            text = "It never charges the battery, since there is no PV or wind to give a surplus"
            remedy = "Add a source, or choose a type that charges from the grid: peak_shaving, time_of_use or day_ahead"
            yield review.powerless(text, remedy)
