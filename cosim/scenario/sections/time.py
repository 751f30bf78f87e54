"""The `time` and `events` sections, and local times in a scenario."""

import datetime as dt
import functools
import re
import zoneinfo
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cosim.errors import suggest
from cosim.series.tables.stamps import unambiguous_time
from cosim.series.tables.zones import zone_name
from cosim.spec import Duration, Spec, seconds_of, split_duration
from cosim.timeline import DAY_S, Timeline, zone_info

MAX_STEPS = 100_000_000
_YEARS = range(1900, 2200)


def _stamp(value: Any) -> Any:
    try:
        stamp = dt.datetime.fromisoformat(value.isoformat() if isinstance(value, dt.date) else value)
    except (TypeError, ValueError):
        if not (isinstance(value, str) and (stamp := unambiguous_time(value))):  # type: ignore[assignment]
            raise ValueError(f"{value!r} is not a time. Write it as 2023-07-01 or 2023-07-01 14:00") from None
    if stamp.microsecond or stamp.year not in _YEARS:
        raise ValueError(f"{value} is out of range. Use whole seconds, in the years {_YEARS[0]} to {_YEARS[-1]}")
    return stamp


def _zone_name(zone: Any) -> Any:
    """A zone may be given as that of a pandas index."""
    return str(zone) if isinstance(zone, dt.tzinfo) else zone


def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        # An offset gets no suggestion: the nearest name to GMT+15 is Etc/GMT+1, which is an hour behind UTC.
        if re.search(r"[-+] ?\d", name):
            return zone_name(name)
        raise ValueError(f"there is no time zone '{name}'. {suggest(name, zoneinfo.available_timezones())}") from None
    return name


Stamp = Annotated[dt.datetime, BeforeValidator(_stamp)]


def seconds_at(stamp: dt.datetime, timezone: str) -> int:
    """A time as seconds since 1970 UTC. One with no offset is local time, and must happen exactly once."""
    if stamp.tzinfo is None:
        early, late = (stamp.replace(tzinfo=zone_info(timezone), fold=fold) for fold in (0, 1))
        if early.utcoffset() != late.utcoffset():
            raise ValueError(
                f"the clocks change at {stamp} in {timezone}. Add the offset, as in {early.isoformat(' ')}"
            )
        stamp = early
    return int(stamp.timestamp())


def seconds_after(start_s: int, duration: str, timezone: str) -> int:
    """The end of a duration, in seconds since 1970 UTC. Days are local ones, and may have 23 or 25 hours."""
    days, seconds = split_duration(duration)
    if days + seconds / DAY_S > 366 * len(_YEARS):
        raise ValueError(f"a duration of {duration} is too long. The most is {len(_YEARS)} years")
    if days:
        local = dt.datetime.fromtimestamp(start_s, zone_info(timezone))
        start_s = int((local + dt.timedelta(days=days)).timestamp())
    return start_s + seconds


class TimeSpec(Spec):
    """The steps of a run."""

    start: Stamp = Field(description="The start of the first step, in local time unless it has an offset.")
    duration: Duration = Field(description="Such as 365d or 6h. Days are calendar days.")
    step: Duration = Field("1h", description="From 1s to 1d.")
    timezone: Annotated[str, BeforeValidator(_zone_name), AfterValidator(_zone)] = Field(
        "UTC", description="Such as Europe/Berlin or UTC-7. For tariffs, calendars, and times with no offset."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.timeline()
        return self

    def timeline(self) -> Timeline:
        return _timeline(seconds_at(self.start, self.timezone), self.duration, self.step, self.timezone)


@functools.lru_cache(maxsize=4)  # a timeline holds its calendar, which the candidates of a study share
def _timeline(start_s: int, duration: str, step: str, timezone: str) -> Timeline:
    step_s = seconds_of(step)
    if not 1 <= step_s <= DAY_S:
        raise ValueError(f"a step of {step} is out of range. Use 1s to 1d")
    length_s = seconds_after(start_s, duration, timezone) - start_s
    steps, rest = divmod(length_s, step_s)
    if rest or not steps:
        problem = f"{duration} lasts {length_s / 3600:g} h here, which is not a whole number of {step} steps"
        raise ValueError(f"{problem}. Change the step, or give the duration in hours")
    if steps > MAX_STEPS:
        raise ValueError(f"{steps:,} steps are more than the limit of {MAX_STEPS:,}. Use a longer step")
    return Timeline(start_s, step_s, steps, timezone)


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
