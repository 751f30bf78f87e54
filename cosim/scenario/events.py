"""The `events` section."""

from typing import Self

from pydantic import Field, model_validator

from cosim.scenario.time import Stamp
from cosim.spec import Duration, Spec, seconds_of


class Event(Spec):
    """Something that happens at a time, or outages that happen at random."""

    at: Stamp | None = Field(None, description="When it takes effect: the start of a step.")
    duration: Duration | None = Field(None, description="How long it lasts. By default, to the end of the run.")
    outage: str | None = Field(None, description="`grid`, `line.5`, `trafo.0` or a component's name.")
    open: str | None = Field(None, description="A switch or a line to open, such as `switch.3`.")
    close: str | None = Field(None, description="A switch or a line to close.")
    set: dict[str, float | bool] | None = Field(
        None,
        min_length=1,
        description="New values by name, such as `bess.power_kw`, `dispatch.limit_kw` or `trafo.0.tap_pos`.",
    )
    failures_per_year: float | None = Field(
        None, gt=0, le=1e5, description="Makes an outage random, at this rate while the element is up."
    )
    repair_time: Duration | None = Field(None, description="The mean length of a random outage.")
    seed: int = Field(0, ge=0, description="For random outages. Each element draws from a stream of its own.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("outage", "open", "close", "set")
        if self._one_of("at", "failures_per_year") == "at":
            if self.repair_time:
                raise ValueError("repair_time belongs to random outages. With `at`, give a duration")
        elif not (self.outage and self.repair_time) or self.duration:
            raise ValueError("a random event takes `outage` and `repair_time`, and no duration")
        if any(length and not seconds_of(length) for length in (self.duration, self.repair_time)):
            raise ValueError("an event must last longer than 0s")
        return self
