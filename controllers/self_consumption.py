"""Keep one's own generation."""

from pydantic import Field

from cosim.engine.clock import Clock
from cosim.engine.fields import reads
from cosim.engine.jit import compiled

from ._site import SiteRule, net_load_kw
from ._storage import LimitedStorageRule, above_reserve_kw, within_reach


class SelfConsumption(SiteRule, LimitedStorageRule):
    """Charges a battery with the surplus of PV and wind, and covers a deficit from it, in the same step."""

    reserve_soc: float = Field(0.0, ge=0, le=1, description="It leaves this much for other rules and for outages.")

    soc = reads("{target}.soc")
    capacity_kwh = reads("{target}.capacity_kwh")
    discharge_efficiency = reads("{target}.discharge_efficiency")

    @compiled
    def control(self, clock: Clock) -> None:
        deficit_kw = net_load_kw(self)
        if self.reserve_soc and self.on_grid:
            deficit_kw = min(deficit_kw, above_reserve_kw(self, clock))
        self.request_kw = within_reach(self, 0.0 - deficit_kw)
