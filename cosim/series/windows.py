"""Windows: times of the day, week and year, as tariffs and timed controllers name them."""

import math
import re
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from cosim.arrays import Bools, Floats
from cosim.series.lazy import piecewise
from cosim.spec import Spec, known
from cosim.timeline import Calendar, Timeline, calendar_of

_DAYS = {day: [number] for number, day in enumerate(("mon", "tue", "wed", "thu", "fri", "sat", "sun"))}
_DAYS |= {"weekdays": [0, 1, 2, 3, 4], "weekend": [5, 6]}
_SPAN = re.compile(r"\s*(\d\d?)(?::([0-5]\d))?\s*-\s*(\d\d?)(?::([0-5]\d))?\s*", re.ASCII)
_DAY_MIN = 24 * 60
_ZONE_GRAIN_S = 900  # every zone's offset is a whole number of these
_MOST_AT_ONCE = 2**18


def _minutes(span: str) -> tuple[int, int]:
    if found := _SPAN.fullmatch(span):
        start, end = (60 * int(found[hour]) + int(found[hour + 1] or 0) for hour in (1, 3))
        if start != end and start < _DAY_MIN and end <= _DAY_MIN:
            return start, end
    raise ValueError(f"'{span}' is not a span of the day. Write it as 07:00-10:30, or 23-7 over midnight")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _span(text: Any) -> Any:
    _minutes(str(text))
    return text


_Span = Annotated[str, BeforeValidator(_span)]
_Day = Annotated[str, AfterValidator(lambda day: known(day.lower(), _DAYS, "day"))]
_Month = Annotated[int, Field(ge=1, le=12)]


class Window(Spec):
    """Local times. What is left out does not narrow it."""

    hours: Annotated[list[_Span] | _Span, AfterValidator(_listed)] = Field(
        [], description="Such as 07:00-10:00 or 23-7, or a list. The end is not included."
    )
    weekdays: Annotated[list[_Day] | _Day, AfterValidator(_listed)] = Field(
        [], description="mon to sun, `weekdays` or `weekend`, or a list. A day ends at midnight, whatever the hours."
    )
    months: list[_Month] = Field([], description="Every month of a season, such as [12, 1, 2].")

    def holds(self, calendar: Calendar) -> Bools:
        """Whether each moment of the calendar lies in the window."""
        inside = np.full(len(calendar.hour), not self.hours)
        minute = np.round(calendar.hour * 3600) // 60
        for start, end in map(_minutes, self.hours):
            inside |= (start <= minute) & (minute < end) if start < end else (start <= minute) | (minute < end)
        if self.weekdays:
            inside &= np.isin(calendar.weekday, [number for day in self.weekdays for number in _DAYS[day]])
        return inside & np.isin(calendar.month, self.months) if self.months else inside

    @property
    def edges_s(self) -> list[int]:
        """The seconds of the day at which its hours begin and end."""
        return [60 * minute for span in self.hours for minute in _minutes(span)]

    def overlaps(self, other: "Window") -> bool:
        shared = self._months & other._months
        return bool(shared and (self._in_week(min(shared)) & other._in_week(min(shared))).any())

    def share_of_year(self) -> float:
        """The share of a year that it covers, if all months were equally long and had equally many of each weekday."""
        return float(self._in_week(min(self._months)).mean()) * len(self._months) / 12

    @property
    def _months(self) -> set[int]:
        return set(self.months or range(1, 13))

    def _in_week(self, month: int) -> Bools:
        """Whether it holds in each minute of a week in that month."""
        minute, weekday = (grid.ravel() for grid in np.meshgrid(np.arange(_DAY_MIN), np.arange(7)))
        return self.holds(Calendar(weekday, minute / 60, weekday, np.full(len(minute), month), weekday))

    def share(self, timeline: Timeline) -> Floats:
        """The share of each step, from 0 to 1, that lies in the window."""
        return piecewise(timeline.steps, lambda first, end: self._share(timeline.part(first, end)))

    def _share(self, timeline: Timeline) -> Floats:
        grain_s = math.gcd(timeline.step_s, timeline.start_s, _ZONE_GRAIN_S, *self.edges_s)
        pieces, shares = timeline.step_s // grain_s, np.empty(timeline.steps)
        at_once = max(_MOST_AT_ONCE // pieces, 1)
        for first in range(0, timeline.steps, at_once):
            end = min(first + at_once, timeline.steps)
            times_s = timeline.start_s + grain_s * np.arange(first * pieces, end * pieces)
            shares[first:end] = self.holds(calendar_of(times_s, timeline.timezone)).reshape(-1, pieces).mean(axis=1)
        return shares
