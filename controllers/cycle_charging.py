"""Run a generator seldom and hard."""

from typing import Self

from pydantic import Field, model_validator

from cosim.device.fields import reads, signal
from cosim.jit import Clock, compiled

from ._generator_rule import ROUNDING_KW, GeneratorRule, ask, deficit_kw, storage_can_give_kw
from ._storage import CRUMB_SOC


class CycleCharging(GeneratorRule):
    """A generator starts when storage cannot carry the net load, and runs as hard as it can until that is charged."""

    stop_soc: float = Field(0.8, gt=0, le=1, description="The state of charge at which the generator stops.")

    soc_max = reads("{storage}.soc_max")
    charging = signal("1 from a start until the batteries reach `stop_soc`.")

    @model_validator(mode="after")
    def _has_a_cycle(self) -> Self:
        if not self.storage:
            raise ValueError("it has nothing to charge. Name a battery as storage, or use load_following")
        if self.stop_soc <= self.reserve_soc:
            raise ValueError("stop_soc must be above reserve_soc. Raise it")
        return self

    @compiled
    def control(self, clock: Clock) -> None:
        deficit = deficit_kw(self, clock)
        if self.soc >= min(self.stop_soc, self.soc_max) - CRUMB_SOC or self.charge_limit_kw <= 0:
            self.charging = 0.0
        if deficit > storage_can_give_kw(self, clock) + ROUNDING_KW:
            self.charging = 1.0
        ask(self, deficit + self.charge_limit_kw if self.charging else 0.0, deficit)
