"""Buy low and sell high."""

import math
from typing import Self

from pydantic import Field, model_validator

from cosim.engine.clock import Clock
from cosim.engine.fields import Varying, reads
from cosim.engine.jit import compiled

from ._storage import LimitedStorageRule, within_reach


class Arbitrage(LimitedStorageRule):
    """Charges a battery while the price is low, and discharges it while it is high. In between it asks nothing."""

    charge_below_per_kwh: Varying = Field(description="It charges at or below this price.")
    discharge_above_per_kwh: Varying = Field(description="It discharges at or above this price.")
    signal: str = Field("grid.price_per_kwh", description="The price that it watches.")
    charge_kw: float = Field(math.inf, ge=0, description="By default, the battery's `power_kw`.")
    discharge_kw: float = Field(math.inf, ge=0, description="By default, the battery's `power_kw`.")

    price_per_kwh = reads("{signal}")
    on_grid = reads("{target}.on_grid")

    @model_validator(mode="after")
    def _has_a_spread(self) -> Self:
        low, high = self.charge_below_per_kwh, self.discharge_above_per_kwh
        if isinstance(low, float) and isinstance(high, float) and low >= high:
            raise ValueError("charge_below_per_kwh must be below discharge_above_per_kwh. Swap them")
        return self

    @compiled
    def control(self, clock: Clock) -> None:
        if self.on_grid and self.price_per_kwh <= self.charge_below_per_kwh:
            self.request_kw = within_reach(self, self.charge_kw)
        elif self.on_grid and self.price_per_kwh >= self.discharge_above_per_kwh:
            self.request_kw = within_reach(self, -self.discharge_kw)
