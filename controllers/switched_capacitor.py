"""A capacitor bank's voltage relay."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from cosim.device import Setup
from cosim.device.fields import reads, writes
from cosim.device.review import Review, input_check
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue, InputIssues
from cosim.jit import Clock, compiled
from cosim.network.model import bus_position
from cosim.notes import Note

from ._checks import out_of_reach
from ._stepping import Stepper, next_position


class SwitchedCapacitor(Stepper):
    """Switches the steps of a shunt, such as shunt.0, in while a voltage is low and out while it is high."""

    bus: int | str = Field(description="The bus that it watches.")
    on_below_pu: float = Field(0.97, gt=0, description="Below this it adds a step. A reactor drops one.")
    off_above_pu: float = Field(1.03, gt=0, description="Above this it drops a step. A reactor adds one.")

    vm_pu = reads("bus.{bus}.vm_pu")
    step_max = reads("{target}.step_max")
    step = writes("{target}.step")

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.on_below_pu >= self.off_above_pu:
            raise ValueError("on_below_pu must be below off_above_pu. Swap them")
        return self

    def prepare(self, setup: Setup) -> None:
        if not str(self.target).startswith(("shunt.", "capacitor.")):
            raise InputError(
                InputIssue(
                    "The target is not one of the network's shunts",
                    "Name one as shunt.0 or capacitor.c1",
                    field="target",
                )
            )
        with InputIssues() as issues, issues.at("bus"):
            bus = bus_position(inputs_of(setup).network, self.bus)
        self.prepare_for(setup, "step", bus)

    @compiled
    def control(self, clock: Clock) -> None:
        band = (self.on_below_pu, self.off_above_pu)
        self.step = next_position(self, clock, self.step, (0.0, self.step_max), self.vm_pu, band)

    @input_check
    def _reaches_its_bus(self, review: Review) -> Iterator[Note]:
        yield from out_of_reach(review, str(self.target), "step", self.bus)
