"""A series as its source gives it, before it is laid on the clock of a run."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.timeline import DAY_S, HOUR_S, index_of

Rule = Literal["dated", "cycle", "daily_cycle", "iso_weeks", "typical_year"]


@dataclass(frozen=True)
class Site:
    """Where weather was taken, and how."""

    latitude: float
    longitude: float
    altitude_m: float = 0.0
    wind_height_m: float | None = None
    sample_offset_s: float | None = None  # from an interval's start to the instant of its irradiance; None for a mean

    @property
    def solar_offset_s(self) -> int:
        """The whole hours from UTC of the clock that is nearest to the sun."""
        return round(self.longitude / 15) * HOUR_S


@dataclass(frozen=True)
class Record:
    """Means over equal intervals, with NaN for gaps."""

    source: str
    edges_s: Ints  # one more than there are intervals
    columns: dict[str, Floats]
    units: dict[str, str] = field(default_factory=dict)  # of the columns that state one
    zone: str = "UTC"  # a zone's name, or a fixed offset such as UTC-05:00
    rule: Rule = "dated"
    wall_clock: str | None = None  # set if the edges are no instants, but times on this zone's wall clock
    site: Site | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def step_s(self) -> int:
        return int(self.edges_s[1] - self.edges_s[0])

    @property
    def span_s(self) -> int:
        return int(self.edges_s[-1] - self.edges_s[0])

    def missing(self, names: Iterable[str]) -> Bools:
        """The intervals with a gap in any of these columns."""
        return np.asarray(np.any([np.isnan(self.columns[name]) for name in names], axis=0))

    def span_labels(self) -> tuple[str, str]:
        if self.rule == "iso_weeks":
            return "Monday of week 1", "the end of week 52"
        if self.rule == "typical_year" and self.span_s in (365 * DAY_S, 366 * DAY_S):
            return index_of(self.edges_s[:1], self.zone)[0].strftime("%d %b %H:%M"), "a year later"
        stamps = index_of(self.edges_s[[0, -1]], self.zone)
        date = "%d %b" if self.rule == "typical_year" else "%Y-%m-%d"
        start, end = stamps.strftime(f"{date} %H:%M{':%S' * bool(stamps.second.any())}{' %Z' * (not self.wall_clock)}")
        return start, end


def even_edges(start_s: int, step_s: int, intervals: int) -> Ints:
    return start_s + step_s * np.arange(intervals + 1, dtype=np.int64)


def duration_label(seconds: int) -> str:
    size, unit = next(pair for pair in ((DAY_S, "d"), (HOUR_S, "h"), (60, "min"), (1, "s")) if seconds % pair[0] == 0)
    return f"{seconds // size}{unit}"
