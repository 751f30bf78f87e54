"""Charge and discharge by the clock."""

import math
from typing import Self

from pydantic import Field, model_validator

from cosim.engine.clock import Clock
from cosim.engine.fields import state
from cosim.engine.jit import compiled
from cosim.engine.setup import Setup
from cosim.scenario.windows import Window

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
