"""Charge and discharge by the clock."""

import math
from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from cosim.device import Setup
from cosim.device.fields import state
from cosim.device.review import Review, input_check
from cosim.engine.control.wiring import begins_a_period
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.series.lazy import LONG_RUN_STEPS
from cosim.series.windows import Window

from ._storage import StorageRule


class TimeOfUse(StorageRule):
    """Charges a battery within one window of time and discharges it within another. At other times it asks nothing."""

    charge: Window = Field(description="When to charge.")
    discharge: Window = Field(description="When to discharge.")
    charge_kw: float = Field(math.inf, ge=0, description="By default, the battery's `power_kw`.")
    discharge_kw: float = Field(math.inf, ge=0, description="By default, the battery's `power_kw`.")

    charge_share, discharge_share = state(), state()  # of the step

    @model_validator(mode="after")
    def _windows_are_apart(self) -> Self:
        if self.charge.overlaps(self.discharge):
            raise ValueError("the windows for charging and discharging overlap. Narrow one")
        return self

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        setup.feed("charge_share", setup.share_of(self.charge))
        setup.feed("discharge_share", setup.share_of(self.discharge))

    @compiled
    def control(self, clock: Clock) -> None:
        if self.charge_share or self.discharge_share:
            charge_kw, discharge_kw = min(self.charge_kw, self.rating_kw), min(self.discharge_kw, self.rating_kw)
            self.request_kw = self.charge_share * charge_kw - self.discharge_share * discharge_kw

    @input_check
    def _windows_come(self, review: Review) -> Iterator[Note]:
        timeline, shares = review.timeline, {key: review.values(f"{key}_share") for key in ("charge", "discharge")}
        is_sampled = self.period and timeline.steps <= LONG_RUN_STEPS
        wakes = begins_a_period(self.period, timeline, timeline.times_s, timeline.calendar) if is_sampled else None
        for key, share in shares.items():
            if not share.any():
                yield review.idle(key, "no step of the run lies within it", "Check its hours, weekdays and months")
            elif wakes is not None and not share[wakes].any():
                yield review.idle(key, f"a period of {self.period} never wakes it in this window", "Remove the period")
        if (shares["charge"] * shares["discharge"]).any():
            text = "Some steps lie in both of its windows, and charging and discharging cancel there"
            yield Note("step_too_long", text, "Choose a time.step that fits the windows", review.place)
