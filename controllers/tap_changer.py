"""An on-load tap changer's voltage relay."""

from collections.abc import Iterator

from pydantic import Field

from cosim.device import Setup
from cosim.device.fields import Varying, reads, writes
from cosim.device.review import Review, input_check
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue, InputIssues
from cosim.jit import Clock, compiled
from cosim.network.model import branch_position, bus_position, key_of
from cosim.notes import Note

from ._checks import out_of_reach
from ._stepping import Stepper, next_position


class TapChanger(Stepper):
    """Moves the tap of a transformer, such as trafo.0, to keep a voltage within a band."""

    setpoint_pu: Varying = Field(1.0, description="The middle of the band.")
    band_pu: float = Field(0.03, gt=0, description="The band's whole width. It must be wider than one tap.")
    bus: int | str | None = Field(None, description="The bus that it watches. By default, the low-voltage side.")

    vm_pu = reads("{place}.vm_pu")
    in_service = reads("{target}.in_service")
    tap_min, tap_max = reads("{target}.tap_min"), reads("{target}.tap_max")
    tap_pos = writes("{target}.tap_pos")

    @property
    def place(self) -> str | list[str] | None:
        return self.target if self.bus is None else f"bus.{self.bus}"

    def prepare(self, setup: Setup) -> None:
        network, (kind, _, label) = inputs_of(setup).network, str(self.target).partition(".")
        if kind not in ("trafo", "trafo3w") or not label:
            raise InputError(InputIssue("The target is not a transformer", "Name one as trafo.0", field="target"))
        with InputIssues() as issues:
            with issues.at("target"):
                bus = int(network.branches.to_bus[branch_position(network, kind, key_of(network, label))])
            with issues.at("bus"):
                if self.bus is not None:
                    bus = bus_position(network, self.bus)
        self.prepare_for(setup, "tap_pos", bus)

    @compiled
    def control(self, clock: Clock) -> None:
        band = (self.setpoint_pu - self.band_pu / 2, self.setpoint_pu + self.band_pu / 2)
        vm_pu = self.vm_pu if self.in_service else self.setpoint_pu
        self.tap_pos = next_position(self, clock, self.tap_pos, (self.tap_min, self.tap_max), vm_pu, band)

    @input_check
    def _reaches_its_bus(self, review: Review) -> Iterator[Note]:
        if self.bus is not None:
            yield from out_of_reach(review, str(self.target), "tap_pos", self.bus)
