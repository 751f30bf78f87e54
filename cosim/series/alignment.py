"""Lays a record on the steps of a run. There are three stages.

1. Placement finds which moment of the record each moment of the run reads. This is where a record repeats.

2. Gaps, and time that the record does not cover, are filled as the scenario asks. Otherwise they are an error.

3. Each step gets the mean of the intervals that it overlaps, weighted by time. So no energy is gained or lost.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.series.lazy import pieces, piecewise
from cosim.series.record import Record, even_edges
from cosim.timeline import (
    DAY_S,
    HOUR_S,
    Timeline,
    dates_of,
    fixed_zone,
    instants_s,
    standard_offset_s,
    time_label,
    wall_clock_s,
    weekday_of,
)

Fill = Literal["interpolate", "previous", "nearest_day"] | float
_MAX_INTERVALS = 50_000_000
_TICK_S = 900  # midnights and clock changes fall on quarter hours in every zone
_THURSDAY = 3
_LEAP_DAY = 229  # 100 * month + day
_FILLS = "fill: interpolate, previous, nearest_day or a number"


class _Shifts(NamedTuple):
    """From each of `starts_s` until the next, the run at time t reads the record at time t + `by_s`."""

    starts_s: Ints
    by_s: Ints

    def source_spans(self, end_s: int) -> tuple[Ints, Ints]:
        """The start and the end of each shift's span, in the record's time."""
        return self.starts_s + self.by_s, np.append(self.starts_s[1:], end_s) + self.by_s

    def within(self, timeline: Timeline) -> "_Shifts":
        """The shifts that apply in a part of the run."""
        first = int(np.searchsorted(self.starts_s, timeline.start_s, "right")) - 1
        own = slice(first, int(np.searchsorted(self.starts_s, timeline.end_s)))
        return _Shifts(np.maximum(self.starts_s[own], timeline.start_s), self.by_s[own])


@dataclass(frozen=True)
class _Overlaps:
    """The run cut into pieces, each within one step and one interval of the source."""

    starts_s: Ints
    rows: Ints  # the source's interval; -1 before its first, and their count after its last
    shares: Floats  # of the step
    firsts: Ints  # each step's first piece

    def means(self, values: Floats) -> Floats:
        """`values` end with one more, NaN, for a step that the source does not wholly cover."""
        pieces = values[self.rows]
        if len(pieces) == len(self.firsts):  # each step lies within one interval
            return pieces
        means = np.add.reduceat(pieces * self.shares, self.firsts)
        # Rounding must not lift a constant price over a threshold, or a profile over 1.
        return np.clip(means, np.minimum.reduceat(pieces, self.firsts), np.maximum.reduceat(pieces, self.firsts))

    def lacking(self, missing: Bools) -> Bools:
        """The pieces that fall on a missing interval or outside the source."""
        return np.append(missing, True)[self.rows]

    def steps_with(self, pieces: Bools) -> Bools:
        return np.logical_or.reduceat(pieces, self.firsts)


@dataclass(frozen=True)
class _Placement:
    shifts: _Shifts
    rule: str  # in words, for the user
    period_s: int | None = None  # set if the record is a full cycle, so that its start follows its end


class Alignment:
    """How one record falls on the steps of one run. It serves each column, and any values computed row by row."""

    def __init__(
        self, record: Record, timeline: Timeline, fill: Fill | None, match_weekdays: bool, local_sun: bool
    ) -> None:
        placement = _place(record, timeline, match_weekdays, local_sun)
        self.rule = placement.rule
        self._record, self._timeline, self._fill = record, timeline, fill
        self._edges_s, self._rows = record.edges_s, np.arange(len(record.edges_s) - 1)
        begins_s, ends_s = placement.shifts.source_spans(timeline.end_s)
        touches = (begins_s < self._edges_s[-1]) & (ends_s > self._edges_s[0])
        self._is_outside = not (placement.period_s or touches.any())
        if placement.period_s:
            self._wrap(placement.period_s)
        elif fill is not None and not self._is_outside:
            self._pad(int(begins_s.min()), int(ends_s.max()))
        self._shifts = placement.shifts
        self._last: tuple[tuple[int, int], _Overlaps] | None = None
        self._overlaps(*pieces(timeline.steps)[0])

    def means(
        self,
        values: Floats,
        what: str = "value",
        fill_factor: float = 1.0,
        through: Callable[[Floats], Floats] | None = None,
    ) -> Floats:
        """One finite mean for each step, from a value for each interval.

        `fill_factor` converts a number that fills gaps. `through` turns the filled values into what is averaged.
        """
        values = np.append(values, np.nan)[self._rows]
        steps, missing = self._timeline.steps, np.isnan(values)
        if any(self._overlaps(*span).lacking(missing).any() for span in pieces(steps)):
            if self._fill is None or missing.all() or self._is_outside:
                raise InputError(self._issue(missing, what))
            fill = self._fill if isinstance(self._fill, str) else self._fill * fill_factor
            values = _filled(values, self._edges_s, fill)
        own = np.append(through(np.nan_to_num(values)) if through else values, np.nan)
        return piecewise(steps, lambda first, end: self._overlaps(first, end).means(own))

    def steps_lacking(self, missing: Bools) -> Bools:
        """The steps that touch a missing interval, or time that the record does not cover."""
        parts = (self._overlaps(*span) for span in pieces(self._timeline.steps))
        return np.concatenate([part.steps_with(part.lacking(np.append(missing, True)[self._rows])) for part in parts])

    def _overlaps(self, first: int, end: int) -> _Overlaps:
        last = self._last
        if not last or last[0] != (first, end):
            part = self._timeline.part(first, end)
            last = self._last = (first, end), _find_overlaps(self._edges_s, self._shifts.within(part), part)
        return last[1]

    def _wrap(self, period_s: int) -> None:
        """Copy two days from each end of the cycle to its other end. A run in another time zone reads that far."""
        starts_s = self._edges_s[self._edges_s < self._edges_s[0] + period_s]
        edges_s = np.append(starts_s, starts_s[0] + period_s)
        tail = np.flatnonzero(edges_s[1:] > edges_s[-1] - 2 * DAY_S)
        head = np.flatnonzero(starts_s < starts_s[0] + 2 * DAY_S)
        self._edges_s = np.concatenate([edges_s[tail] - period_s, edges_s, edges_s[head + 1] + period_s])
        self._rows = np.concatenate([tail, np.arange(len(starts_s)), head])

    def _pad(self, begin_s: int, end_s: int) -> None:
        """Add empty intervals out to the ends of the run, for the fill to work on."""
        edges_s, step_s = self._edges_s, self._record.step_s
        before, after = (max(0, -(-int(short_s) // step_s)) for short_s in (edges_s[0] - begin_s, end_s - edges_s[-1]))
        _check_size(before + after)
        earlier: Ints = edges_s[0] - step_s * np.arange(before, 0, -1)
        self._edges_s = np.concatenate([earlier, edges_s, edges_s[-1] + step_s * np.arange(1, after + 1)])
        self._rows = np.pad(self._rows, (before, after), constant_values=-1)

    def _issue(self, missing: Bools, what: str) -> InputIssue:
        """Describe the first time for which the run has no value."""
        whole, timeline = self._overlaps(0, self._timeline.steps), self._timeline
        lacking = whole.lacking(missing)
        first = int(lacking.argmax())
        end = first + int(np.append(lacking[first:], False).argmin())
        start, stop = self._label(whole.starts_s[first]), self._label(np.append(whole.starts_s, timeline.end_s)[end])
        steps = f"{whole.steps_with(lacking).sum():,} of the run's {timeline.steps:,} steps"
        row = whole.rows[first]
        if 0 <= row < len(self._rows) and self._rows[row] >= 0:
            problem = f"{self._record.source} has a gap: no {what} from {start} to {stop}. Gaps touch {steps}"
            remedy = f"Mend the data, or choose a {_FILLS}" if self._fill is None else "Mend the data"
            return InputIssue(problem, remedy)
        own_start, own_end = self._record.span_labels()
        problem = (
            f"{self._record.source} does not cover the run: it goes from {own_start} to {own_end}, "
            f"and has no {what} from {start} to {stop} ({steps})"
        )
        remedies = ["Change the run's time"]
        if self._record.rule == "dated":
            whole_year = 365 * DAY_S <= self._record.span_s <= 367 * DAY_S
            remedies.append("set typical_year: true to use it in any year" if whole_year else "set repeat: true")
        if not self._is_outside:
            remedies.append(f"choose a {_FILLS}")
        return InputIssue(problem, ", or ".join(remedies))

    def _label(self, time_s: int) -> str:
        return time_label(time_s, self._timeline.timezone)


def _find_overlaps(edges_s: Ints, shifts: _Shifts, timeline: Timeline) -> _Overlaps:
    begins, ends = shifts.source_spans(timeline.end_s)
    first_rows = np.searchsorted(edges_s, begins, side="right") - 1
    counts = np.searchsorted(edges_s, ends, side="left") - first_rows
    _check_size(int(counts.sum()))
    openings = np.cumsum(counts) - counts
    rows = np.arange(counts.sum()) + np.repeat(first_rows - openings, counts)
    cuts = edges_s[rows] - np.repeat(shifts.by_s, counts)
    cuts[openings] = shifts.starts_s

    step_edges = even_edges(timeline.start_s, timeline.step_s, timeline.steps)
    step_of_cut = (cuts - timeline.start_s) // timeline.step_s
    if (step_edges[step_of_cut] == cuts).all():  # no step is cut, which saves the sorting
        rows = np.repeat(rows, np.diff(step_of_cut, append=timeline.steps))
        return _Overlaps(step_edges[:-1], rows, np.ones(timeline.steps), np.arange(timeline.steps))
    merged = np.sort(np.concatenate([cuts, step_edges]), kind="stable")
    lengths = np.diff(merged)
    starts = merged[:-1][lengths > 0]
    return _Overlaps(
        starts_s=starts,
        rows=rows[np.searchsorted(cuts, starts, side="right") - 1],
        shares=lengths[lengths > 0] / timeline.step_s,
        firsts=np.searchsorted(starts, step_edges[:-1]),
    )


def _check_size(intervals: int) -> None:
    if intervals > _MAX_INTERVALS:
        problem = f"the run takes {intervals:,} of this series' intervals, and the limit is {_MAX_INTERVALS:,}"
        raise InputError(InputIssue(problem, "Shorten the run, or give the series a longer step"))


def _place(record: Record, timeline: Timeline, match_weekdays: bool, local_sun: bool) -> _Placement:
    """Apply the record's rule. `local_sun` moves weather so that the sun is highest near noon on the run's clock."""
    moved_s = 0
    if local_sun and record.site:
        moved_s = standard_offset_s(timeline.timezone, timeline.start_s) - record.site.solar_offset_s
    moved = replace(timeline, start_s=timeline.start_s + moved_s)
    match record.rule:
        case "dated":
            placement = _Placement(_Shifts(np.array([moved.start_s]), np.array([0])), "at its own times")
        case "cycle":
            placement = _cycle(record, moved)
        case "daily_cycle":
            placement = _daily_cycle(record, moved)
        case "iso_weeks":
            placement = _iso_weeks(record, moved)
        case "typical_year":
            placement = _typical_year(record, moved, match_weekdays)
    starts_s, by_s = placement.shifts
    note = f"; moved {-moved_s / HOUR_S:+g} h to put the sun on the scenario's clock" if moved_s else ""
    return _Placement(_Shifts(starts_s - moved_s, by_s + moved_s), placement.rule + note, placement.period_s)


def _cycle(record: Record, timeline: Timeline) -> _Placement:
    _check_size((timeline.end_s - timeline.start_s) // record.step_s)
    phase_s = (timeline.start_s - int(record.edges_s[0])) % record.span_s
    starts_s = np.arange(timeline.start_s - phase_s, timeline.end_s, record.span_s)
    return _Placement(_Shifts(np.maximum(starts_s, timeline.start_s), record.edges_s[0] - starts_s), "repeated")


def _daily_cycle(record: Record, timeline: Timeline) -> _Placement:
    ticks_s = _ticks_s(timeline)
    wall_s = wall_clock_s(ticks_s, record.wall_clock or record.zone)
    phase_s = (wall_s - record.edges_s[0]) % record.span_s
    return _Placement(_shifts(ticks_s, record.edges_s[0] + phase_s), "repeated by the local clock", record.span_s)


def _iso_weeks(record: Record, timeline: Timeline) -> _Placement:
    ticks_s = _ticks_s(timeline)
    day, second = np.divmod(wall_clock_s(ticks_s, timeline.timezone), DAY_S)
    weekday = weekday_of(day)
    thursday = (day - weekday + _THURSDAY).astype("datetime64[D]")  # a week belongs to the year of its Thursday
    week = np.minimum((thursday - thursday.astype("datetime64[Y]")).astype(np.int64) // 7, 51)
    source_s = record.edges_s[0] + (7 * week + weekday) * DAY_S + second
    return _Placement(_shifts(ticks_s, source_s), "by ISO week, weekday and local hour; week 53 repeats week 52")


def _typical_year(record: Record, timeline: Timeline, match_weekdays: bool) -> _Placement:
    """Read the same date and time of day in every year.

    For weather, the date changes at the site's own midnight, whatever clock its file keeps.
    """
    first_s, end_s = (int(edge) for edge in wall_clock_s(record.edges_s[[0, -1]], record.zone))
    year_s = int((pd.Timestamp(first_s, unit="s") + pd.DateOffset(years=1)).timestamp()) - first_s
    if end_s - first_s > year_s + DAY_S:
        problem = f"a typical year must hold at most one year, and this holds {(end_s - first_s) / DAY_S:.0f} days"
        raise InputError(InputIssue(problem, "Cut it to one year, or set typical_year: false"))
    is_whole, has_leap_day = end_s - first_s >= year_s, _has_leap_day(record)
    has_every_day = is_whole and (has_leap_day or year_s == 365 * DAY_S)
    zone = fixed_zone(record.site.solar_offset_s) if record.site and has_every_day else record.zone
    ticks_s = _ticks_s(timeline)
    wall_s = wall_clock_s(ticks_s, record.wall_clock or zone)
    day, second = np.divmod(wall_s, DAY_S)
    first_day = first_s // DAY_S
    source_day = _same_dates(day, first_day, has_leap_day)
    if match_weekdays:
        source_day = _same_weekdays(day, source_day, first_day, year_s // DAY_S)
    source_wall_s = source_day * DAY_S + second
    early_s, late_s = instants_s(source_wall_s, zone)
    source_s = np.where(source_wall_s - late_s == wall_s - ticks_s, late_s, early_s)  # if repeated: at the run's offset
    source_s -= wall_clock_s(source_s, zone) - source_wall_s  # if skipped: an hour earlier
    dates = "the nearest date with the same weekday" if match_weekdays else "the same date"
    leap_day = "it has a 29 February for leap years" if has_leap_day else "29 February repeats the 28th"
    rule = f"a typical year: {dates} and the same time of day in {record.wall_clock or record.zone}; {leap_day}"
    return _Placement(_shifts(ticks_s, source_s), rule, min(year_s, record.span_s) if is_whole else None)


def _has_leap_day(record: Record) -> bool:
    """Whether most of a 29 February has values. Some publishers leave the day out of a leap year."""
    on_leap_day = _month_and_day(wall_clock_s(record.edges_s[:-1], record.zone) // DAY_S) == _LEAP_DAY
    if not on_leap_day.any():
        return False
    return any(np.isfinite(values[on_leap_day]).mean() > 0.5 for values in record.columns.values())


def _month_and_day(days: Ints) -> Ints:
    _, month, day = dates_of(days)
    return month * 100 + day


def _same_dates(days: Ints, first_day: int, has_leap_day: bool) -> Ints:
    """For each of `days`, the day with the same date in the year that begins at `first_day`."""
    year = first_day + np.arange(366)
    dates, places = np.unique(_month_and_day(year), return_index=True)
    by_date = np.zeros(dates.max() + 1, dtype=np.int64)
    by_date[dates] = year[places]
    if not (has_leap_day and _LEAP_DAY in dates):
        by_date[_LEAP_DAY] = by_date[_LEAP_DAY - 1]
    return by_date[_month_and_day(days)]


def _same_weekdays(days: Ints, source_days: Ints, first_day: int, length: int) -> Ints:
    """Move each of `source_days` to the nearest day within the year that has the weekday of the run's day."""
    nearest = source_days + (days - source_days + 3) % 7 - 3
    matched: Ints = nearest + 7 * (nearest < first_day) - 7 * (nearest >= first_day + length)
    return matched


def _ticks_s(timeline: Timeline) -> Ints:
    """The start of the run, and every later moment at which a date or a clock may change."""
    ticks_s = np.arange(timeline.start_s // _TICK_S * _TICK_S, timeline.end_s, _TICK_S)
    ticks_s[0] = timeline.start_s
    return ticks_s


def _shifts(ticks_s: Ints, source_s: Ints) -> _Shifts:
    by_s = source_s - ticks_s
    changes = np.append(True, by_s[1:] != by_s[:-1])
    return _Shifts(ticks_s[changes], by_s[changes])


def _filled(values: Floats, edges_s: Ints, fill: Fill) -> Floats:
    """Replace each NaN as `fill` says. At least one value must be known."""
    known = ~np.isnan(values)
    if known.all():
        return values
    if fill == "interpolate":
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        return np.where(known, values, np.interp(middles_s, middles_s[known], values[known]))
    if fill == "previous":
        return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]
    if fill == "nearest_day":
        return _from_nearest_day(values, int(np.median(np.diff(edges_s))))
    return np.where(known, values, fill)


def _from_nearest_day(values: Floats, step_s: int) -> Floats:
    """Fill from the same time of the nearest day that has a value. Of two equally near days, take the earlier."""
    if DAY_S % step_s:
        raise InputError(InputIssue("nearest_day needs a step that divides a day", "Choose another fill", field="fill"))
    per_day = DAY_S // step_s
    days = np.append(values, np.full(-len(values) % per_day, np.nan)).reshape(-1, per_day)
    known = ~np.isnan(days)
    if not known.any(axis=0).all():
        raise InputError(InputIssue("some time of day has no value on any day", "Choose another fill", field="fill"))
    day = np.arange(len(days))[:, None]
    earlier = np.maximum.accumulate(np.where(known, day, -2 * len(days)), axis=0)
    later = np.minimum.accumulate(np.where(known, day, 3 * len(days))[::-1], axis=0)[::-1]
    nearest = np.where(day - earlier <= later - day, earlier, later)
    return np.take_along_axis(days, nearest, axis=0).ravel()[: len(values)]
