"""The rule of Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", section II.A."""

import math

from pydantic import Field

from cosim.engine.clock import Clock
from cosim.engine.fields import Varying, reads
from cosim.engine.jit import compiled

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
