"""Shift a heat pump within its comfort band."""

from collections.abc import Iterator
from typing import Self, cast

import numpy as np
from pydantic import Field, model_validator

from cosim.device import Controller, Setup
from cosim.device.fields import reads, signal, writes
from cosim.device.review import Review, input_check
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.spec import Duration, seconds_of

from ._checks import without_grid


class Preheating(Controller):
    """Heats to the top of the comfort band before dear hours, and lets the building cool to its bottom in them."""

    per_target = True
    plans_ahead = True

    price: str = Field("grid.price_per_kwh", description="The signal that it goes by. It may be a demand too.")
    horizon: Duration = Field("6h", description="It compares the price with the mean over this time from now.")
    margin: float = Field(0.1, ge=0, description="It acts if they differ by more than this share of that mean.")

    on_grid, demand_kw = reads("{target}.on_grid"), reads("{target}.demand_kw")
    lowest_kw, highest_kw = reads("{target}.lowest_kw"), reads("{target}.highest_kw")
    shift_kw = writes("{target}.shift_kw")
    aim = signal("1 for the top of the band, -1 for its bottom, and 0 for the setpoint.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.period:
            raise ValueError("it acts at every step. Remove period")
        return self

    def prepare(self, setup: Setup) -> None:
        if self.target and "indoor_c" not in getattr(setup.components.get(str(self.target)), "declared", ()):
            raise InputError(InputIssue(f"{self.target} is no heat pump", "Name a heat_pump", field="target"))
        count = seconds_of(self.horizon) // setup.timeline.step_s
        if count < 2:
            raise InputError(InputIssue("It cannot see beyond this step", "Give two steps or more", field="horizon"))
        price = cast(EngineSetup, setup).foreseen(self.price)
        sums, now = np.append(0.0, np.cumsum(price)), np.arange(len(price))
        end = np.minimum(now + count, len(price))
        mean = (sums[end] - sums[now]) / (end - now)
        least = self.margin * abs(mean) + 1e-7 * abs(price).max()  # the sums are rounded
        setup.feed("aim", np.sign(mean - price) * (abs(mean - price) > least))

    @compiled
    def control(self, clock: Clock) -> None:
        if self.on_grid and self.aim:
            self.shift_kw = (self.highest_kw if self.aim > 0 else self.lowest_kw) - self.demand_kw

    @input_check
    def _has_work(self, review: Review) -> Iterator[Note]:
        yield from without_grid(review)
        if not review.values("aim").any() and review.is_fixed("", f"components.{review.grid}"):
            yield review.powerless("It never acts, since the price varies too little", "Change the price, or margin")
