"""The steps of a run, the calendar that they fall on, and samples of them."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints

HOUR_S = 3600
DAY_S = 86400


class Calendar(NamedTuple):
    """The local date and time at the start of each step."""

    day: Ints  # days since 1970
    hour: Floats  # 0 <= hour < 24
    weekday: Ints  # Monday is 0
    month: Ints  # January is 1
    year: Ints

    def at(self, steps: slice | Ints) -> "Calendar":
        return Calendar(self.day[steps], self.hour[steps], self.weekday[steps], self.month[steps], self.year[steps])


@dataclass(frozen=True)
class Timeline:
    """Equal steps from a start, in whole seconds since 1970 UTC."""

    start_s: int
    step_s: int
    steps: int
    timezone: str = "UTC"

    @property
    def end_s(self) -> int:
        return self.start_s + self.steps * self.step_s

    @property
    def step_h(self) -> float:
        return self.step_s / HOUR_S

    @cached_property
    def times_s(self) -> Ints:
        """The start of each step."""
        return self.start_s + self.step_s * np.arange(self.steps, dtype=np.int64)

    @cached_property
    def calendar(self) -> Calendar:
        return calendar_of(self.times_s, self.timezone)

    def part(self, first: int, end: int) -> "Timeline":
        return Timeline(self.start_s + first * self.step_s, self.step_s, end - first, self.timezone)

    def index(self) -> pd.DatetimeIndex:
        return index_of(self.times_s, self.timezone)

    def label(self, step: int) -> str:
        """The start of a step, for a message."""
        return time_label(self.start_s + step * self.step_s, self.timezone)


def index_of(times_s: Ints, timezone: str) -> pd.DatetimeIndex:
    stamps = np.asarray(times_s).astype("datetime64[s]").astype("datetime64[ns]")
    return pd.DatetimeIndex(stamps, tz="UTC", name="time").tz_convert(timezone)


def wall_clock_s(times_s: Ints, timezone: str) -> Ints:
    """What the zone's clocks show, in seconds since they showed 1970."""
    wall_s: Ints = index_of(times_s, timezone).tz_localize(None).as_unit("s").asi8
    return wall_s


def instants_s(wall_s: Ints, timezone: str) -> tuple[Ints, Ints]:
    """The first and the last instant at which a zone's clocks show each time. They differ in a repeated hour.

    A time that the clocks skip is read as if they had not yet changed.
    """
    first, last = (wall_s - (wall_clock_s(near_s, timezone) - near_s) for near_s in (wall_s - DAY_S, wall_s + DAY_S))
    near = np.flatnonzero(first != last)  # within a day of a change
    fits_first, fits_last = (wall_clock_s(own[near], timezone) == wall_s[near] for own in (first, last))
    last[near] = np.where(fits_last, last[near], first[near])
    first[near] = np.where(fits_first, first[near], last[near])
    return first, last


def standard_offset_s(timezone: str, start_s: int) -> int:
    """A zone's offset from UTC without summer time: its least in the year from `start_s`."""
    seasons_s = start_s + 91 * DAY_S * np.arange(4)
    return int((wall_clock_s(seasons_s, timezone) - seasons_s).min())


def fixed_zone(offset_s: int) -> str:
    """The name of a zone with no summer time, such as UTC-05:00."""
    hours, minutes = divmod(abs(offset_s) // 60, 60)
    return f"UTC{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}" if offset_s else "UTC"


def zone_info(name: str) -> dt.tzinfo:
    """The zone with this name, which may be one that `fixed_zone` gives."""
    return dt.datetime.strptime(name, "UTC%z").tzinfo or dt.UTC if name[:4] in ("UTC+", "UTC-") else ZoneInfo(name)


def dates_of(days: Ints) -> tuple[Ints, Ints, Ints]:
    """The year, month and day of the month, from days since 1970."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    return year + 1970, month + 1, days - months.astype("datetime64[D]").astype(np.int64) + 1


def weekday_of(days: Ints) -> Ints:
    """The weekday, with Monday as 0, from days since 1970, which began on a Thursday."""
    return (days + 3) % 7


def calendar_of(times_s: Ints, timezone: str) -> Calendar:
    day, second = np.divmod(wall_clock_s(times_s, timezone), DAY_S)
    firsts = np.flatnonzero(np.diff(day, prepend=day[:1] - 1))  # many steps share a day, so each date is found once
    days, counts = day[firsts], np.diff(firsts, append=len(day))
    year, month, weekday = (np.repeat(part, counts) for part in (*dates_of(days)[:2], weekday_of(days)))
    return Calendar(day, second / HOUR_S, weekday, month, year)


@lru_cache(4096)
def hours_in_month(month: int, timezone: str) -> float:
    """The length of a month in local time. `month` counts from January of the year 0."""
    start, end = (dt.datetime(m // 12, m % 12 + 1, 1, tzinfo=zone_info(timezone)) for m in (month, month + 1))
    return (end.timestamp() - start.timestamp()) / HOUR_S


def time_label(time_s: int, timezone: str) -> str:
    stamp = pd.Timestamp(int(time_s), unit="s", tz="UTC").tz_convert(timezone)
    return str(stamp.strftime("%Y-%m-%d %H:%M:%S %Z" if stamp.second else "%Y-%m-%d %H:%M %Z"))


@dataclass(frozen=True)
class Sample:
    """Some steps of a timeline that stand for all of it, as a reduced model of the year needs.

    They run one after the other, each with its own calendar, inputs and events. The state carries over.
    """

    steps: Ints  # of the timeline, in any order, and perhaps repeated
    weights: Floats  # how many steps of the timeline each stands for; 0 keeps a step out of the summary
    # (a name of `Simulation.series`, its values on the timeline) -> values for the sample. By default those at `steps`.
    reduce: Callable[[str, Floats], Floats] | None = None

    def of(self, name: str, values: Floats) -> Floats:
        values = np.asarray(values)
        return self.reduce(name, values) if self.reduce else values[self.steps]
