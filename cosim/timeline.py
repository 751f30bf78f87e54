"""The steps of a run, and the calendar that they fall on."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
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


def calendar_of(times_s: Ints, timezone: str) -> Calendar:
    local = index_of(times_s, timezone).tz_localize(None).to_numpy().astype("datetime64[s]")
    day, second = np.divmod(local.astype(np.int64), DAY_S)
    year, month = np.divmod(local.astype("datetime64[M]").astype(np.int64), 12)
    return Calendar(day, second / HOUR_S, (day + 3) % 7, month + 1, year + 1970)


def hours_in_month(month: int, timezone: str) -> float:
    """`month` counts from January of the year 0."""
    start, end = (dt.datetime(m // 12, m % 12 + 1, 1, tzinfo=ZoneInfo(timezone)) for m in (month, month + 1))
    return (end.timestamp() - start.timestamp()) / HOUR_S


def time_label(time_s: int, timezone: str) -> str:
    stamp = pd.Timestamp(int(time_s), unit="s", tz="UTC").tz_convert(timezone)
    return str(stamp.strftime("%Y-%m-%d %H:%M:%S %Z" if stamp.second else "%Y-%m-%d %H:%M %Z"))
