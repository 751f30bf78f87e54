"""What tap changers and switched capacitors share: whole steps, a delay, and a count of operations."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Controller, Setup
from cosim.device.fields import scratch, signal, state
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.spec import Duration, seconds_of

from ._directions import raising_direction


class Stepper(Controller):
    """Moves a setting one step at a time until a voltage lies within its band, or the setting at its end."""

    settles = True
    per_target = True

    delay: Duration = Field(
        "0s", description="How long the voltage must stay out of the band. It acts in the step in which that time ends."
    )

    operations = signal("How many positions it moved in the step.")
    out_of_band = signal("1 while the voltage is above the band, and -1 while it is below.")
    outside_s = state()  # on that side of the band, up to the end of the step
    delay_s, raising = state(), state(1.0)
    seen_step, first_position = scratch(-1.0), scratch()

    @model_validator(mode="after")
    def _is_always_awake(self) -> Self:
        if self.period:
            raise ValueError("it watches the voltage at every step. Use delay in place of period")
        return self

    def prepare_for(self, setup: Setup, quantity: str, bus: int) -> None:
        self.delay_s = seconds_of(self.delay)
        self.raising = raising_direction(setup, str(self.target), quantity, bus)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        totals.count("operations", signals["operations"])
        totals.integrate("out_of_band_hours", signals["out_of_band"] != 0)

    @input_check
    def _delay_ends(self, review: Review) -> Iterator[Note]:
        if seconds_of(self.delay) >= review.timeline.steps * review.timeline.step_s:
            yield review.powerless(f"It never acts, since its delay of {self.delay} outlasts the run", "Shorten it")


@compiled
def next_position(
    rule: Stepper, clock: Clock, position: float, ends: tuple[float, float], vm_pu: float, band: tuple[float, float]
) -> float:
    """The position after one pass of the control loop: one step towards the band, once the delay has passed.

    If one step jumps over the whole band, the position goes to and fro, and the control loop does not converge.
    """
    if rule.seen_step != clock.step:
        rule.seen_step, rule.first_position = clock.step, position
    rule.operations = abs(position - rule.first_position)
    side = 1.0 if vm_pu > band[1] else -1.0 if vm_pu < band[0] else 0.0  # a dead bus, NaN, is neither
    rule.outside_s = (rule.outside_s if side == rule.out_of_band else 0.0) + abs(side) * round(3600 * clock.step_h)
    rule.out_of_band = side
    if not side or rule.outside_s <= rule.delay_s:
        return position
    wanted = position - side * rule.raising
    return wanted if ends[0] <= wanted <= ends[1] else position
