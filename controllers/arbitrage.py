"""Buy low and sell high."""

import math
from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from cosim.device.fields import Varying, reads
from cosim.device.review import Review, input_check, lowest
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import without_grid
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

    @input_check
    def _prices_come(self, review: Review) -> Iterator[Note]:
        yield from without_grid(review)
        is_fixed = review.is_fixed("", f"components.{review.grid}")
        if review.stands_alone or self.signal != "grid.price_per_kwh" or not is_fixed:
            return
        price = review.values("price_per_kwh", review.grid)
        low, high = review.values("charge_below_per_kwh"), review.values("discharge_above_per_kwh")
        for key, verb, comes in (
            ("charge_below", "charges", price <= low),
            ("discharge_above", "discharges", price >= high),
        ):
            if not comes.any():
                text = f"It never {verb}, since the price stays from {lowest(price):g} to {price.max():g}"
                yield review.powerless(text, f"Change {key}_per_kwh, or the grid's price")
        demand_kw = review.demand_kw()
        if (
            demand_kw is not None
            and not demand_kw.any()
            and not review.values("export_price_per_kwh", review.grid).any()
        ):
            text = "It watches the import price, but all that it discharges is exported, and earns nothing"
            yield review.powerless(text, "Give the grid an export_price_per_kwh")
