"""Keep one's own generation."""

from pydantic import Field

from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.fields import reads, writes
from cosim.engine.jit import compiled
from cosim.engine.setup import Setup

from ._requests import SiteRule, net_load_kw, within_reach
from ._targets import check_targets


class SelfConsumption(SiteRule):
    """Charges a battery with the surplus of PV and wind, and covers a deficit from it, in the same step."""

    reserve_soc: float = Field(0.0, ge=0, le=1, description="It leaves this much for other rules and for outages.")

    soc = reads("{target}.soc")
    capacity_kwh = reads("{target}.capacity_kwh")
    discharge_efficiency = reads("{target}.discharge_efficiency")
    rating_kw = reads("{target}.power_kw")
    charge_limit_kw = reads("{target}.charge_limit_kw")
    discharge_limit_kw = reads("{target}.discharge_limit_kw")
    request_kw = writes("{target}.request_kw")

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.STORAGE)

    @compiled
    def control(self, clock: Clock) -> None:
        deficit_kw = net_load_kw(self)
        if self.reserve_soc and self.on_grid:
            spare_kwh = max(self.soc - self.reserve_soc, 0.0) * self.capacity_kwh * self.discharge_efficiency
            deficit_kw = min(deficit_kw, spare_kwh / clock.step_h)
        self.request_kw = within_reach(self, 0.0 - deficit_kw)
