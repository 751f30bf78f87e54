"""Puts the values on equal steps, from rows with stamps in any order or from a list with no stamps."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.table import MAX_CELLS, MAX_ROWS, Report, Table, placeholder_day, shortened, words, year_step_s
from cosim.series.tables.time_columns import TimeColumns, names_time
from cosim.series.tables.values import is_number
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S

_COARSE_RUN = 10  # this many equal, longer spacings in a row mean that the step has changed; fewer are gaps
_IRREGULAR = "Or give a `step`, and set `readings`: held if each value lasts until the next, cumulative for a total"
_COUNTED_IN = {**dict.fromkeys(("h", "hour", "hours", "stunde"), HOUR_S), **dict.fromkeys(("s", "sec", "seconds"), 1)}


@dataclass(frozen=True)
class Rows:
    """Values with their times in seconds since 1970, and their lines in the file."""

    times_s: Ints
    values: Floats  # [row, column]
    lines: Ints

    def take(self, rows: Ints | Bools) -> "Rows":
        return Rows(self.times_s[rows], self.values[rows], self.lines[rows])


@dataclass(frozen=True)
class Regular:
    """Values on equal steps, with NaN for gaps."""

    start_s: int
    step_s: int
    values: Floats  # [step, column]


def in_order(rows: Rows, remedy: Callable[[], str], report: Report, last_wins: bool = False) -> Rows:
    """Sort the rows and merge those with the same time. `remedy` is for the error if two such rows disagree."""
    if not len(rows.times_s):
        raise report.error("no rows are left to read", "Check the file and `timezone`")
    if (np.diff(rows.times_s) < 0).any():
        rows = rows.take(np.argsort(rows.times_s, kind="stable"))
        report.notes.append("The rows were sorted by time.")
    is_new = np.append(True, np.diff(rows.times_s) > 0)
    if is_new.all():
        return rows
    if last_wins:  # a state that changed twice within a second
        return rows.take(np.roll(is_new, -1))
    firsts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    merged = np.fmax.reduceat(rows.values, firsts)
    if (differs := (rows.values < merged[group]).any(axis=1)).any():
        first, *_, last = rows.lines[group == group[differs.argmax()]]
        raise report.error(f"this row has the time of line {first} but another value", remedy(), last)
    report.notes.append(f"Duplicate rows left out: {(~is_new).sum()}.")
    return Rows(rows.times_s[firsts], merged, rows.lines[firsts])


def on_steps(rows: Rows, step_s: int, is_step_given: bool, report: Report) -> Regular:
    """One value an interval, and NaN where there is no row."""
    if (np.diff(rows.times_s) % step_s).any():
        rows = _without_stray(rows, step_s, report)
    spacings = np.diff(rows.times_s)
    if (off := spacings % step_s != 0).any():
        at = off.argmax()
        problem = f"this row is {spacings[at]} s after the one before, which does not fit a step of {step_s} s"
        raise report.error(problem, f"Correct it. {_IRREGULAR}", rows.lines[at + 1])
    runs = np.flatnonzero(np.diff(spacings, prepend=0, append=0))
    coarse = runs[:-1][(np.diff(runs) >= _COARSE_RUN) & (spacings[runs[:-1]] > step_s)]
    if len(coarse) and not is_step_given:
        problem = f"from here the rows are {spacings[coarse[0]]} s apart, but the step is {step_s} s"
        raise report.error(problem, f"If these are gaps, give only the `step`. {_IRREGULAR}", rows.lines[coarse[0]])
    places = (rows.times_s - rows.times_s[0]) // step_s
    _check_steps(int(places[-1]) + 1, rows, report)
    values = np.full((places[-1] + 1, rows.values.shape[1]), np.nan)
    values[places] = rows.values
    if 2 * len(places) <= len(values) + (len(places) > 2):
        line = rows.lines[spacings.argmax() + 1]
        report.warnings.append(f"Most steps have no row. The longest gap ends at line {line}.")
    return Regular(int(rows.times_s[0]), step_s, values)


def _without_stray(rows: Rows, step_s: int, report: Report) -> Rows:
    """Move a lone row that is off the steps to the nearest one if that is free, or else leave it out."""
    since_s = rows.times_s - rows.times_s[0]
    usual_s = int(np.median(since_s % step_s))  # not 0 if the first row is the stray one
    off_s = (since_s - usual_s) % step_s
    off_s[2 * off_s >= step_s] -= step_s  # nearer to the next step
    if len(off_s) < 20 or np.count_nonzero(off_s) > 1 + len(off_s) // 5000:
        return rows
    moved_s = rows.times_s - off_s
    is_free = ~np.isin(moved_s, rows.times_s) & (np.diff(moved_s, prepend=0) != 0)
    kept = (off_s == 0) | is_free
    for row in np.flatnonzero(off_s)[:5]:
        done = f"was moved by {-off_s[row]} s onto them" if kept[row] else "was left out"
        report.warnings.append(f"Line {rows.lines[row]} is off the steps of {step_s} s, and {done}.")
    return Rows(moved_s, rows.values, rows.lines).take(kept)


def held(rows: Rows, step_s: int, are_amounts: list[bool], are_ends: bool, report: Report) -> Regular:
    """Each value lasts until the next stamp. Rates are averaged over a step, and amounts are shared out."""
    edges_s, values, spacings = rows.times_s, rows.values, np.diff(rows.times_s)
    outer = spacings[:2] if are_ends else spacings[-2:]
    if len(outer) == 2 and outer[0] == outer[1]:  # evenly spaced, so the outermost value lasts as long too
        edges_s = np.append(edges_s[0] - outer[0], edges_s) if are_ends else np.append(edges_s, edges_s[-1] + outer[0])
    else:
        values = values[1:] if are_ends else values[:-1]
    if (
        long := (np.diff(edges_s) > max(DAY_S, 20 * np.median([*spacings, 0]))) & (np.abs(values) > 0).any(axis=1)
    ).any():
        hours = np.diff(edges_s)[long].max() / HOUR_S
        report.warnings.append(
            f"A value is held for {hours:,.0f} h. If that is a gap, add a row with N/A at its start."
        )
    shares = np.where(are_amounts, 1.0, np.diff(edges_s)[:, None] / step_s)
    return _shared_out(edges_s, values * shares, step_s, rows, report)


def differenced(rows: Rows, step_s: int, is_step_given: bool, report: Report) -> Regular:
    """What a running total gains in each step."""
    if is_step_given:
        gains = _shared_out(rows.times_s, _gains(rows.values, report), step_s, rows, report)
        report.notes.append("The total is taken to rise evenly between readings.")
        return gains
    totals = on_steps(rows, step_s, False, report)
    return Regular(totals.start_s, step_s, _gains(totals.values, report))


def _gains(totals: Floats, report: Report) -> Floats:
    # A logger may write 0 when it loses its meter. The way back up from there is no gain.
    others = pd.DataFrame(totals).where(totals != 0)
    before, after = others.ffill().to_numpy(), others.bfill().to_numpy()
    if (lost := (totals == 0) & (before <= after) & (after < 1.1 * before)).any():
        report.warnings.append(f"Readings of 0 amid the running total, each left as a gap: {lost.sum()}.")
    gains = np.diff(np.where(lost, np.nan, totals), axis=0)
    if (fallen := gains < 0).any():
        report.warnings.append(f"Times that the running total falls, each left as a gap: {fallen.sum()}.")
    return np.where(fallen, np.nan, gains)


def _shared_out(edges_s: Ints, amounts: Floats, step_s: int, rows: Rows, report: Report) -> Regular:
    """Sum amounts, each spread evenly between two edges, over the whole steps that they cover."""
    first, last = -(-int(edges_s[0]) // step_s), int(edges_s[-1]) // step_s
    if last <= first:
        raise report.error("the readings do not cover one whole step", "Set a shorter `step`")
    _check_steps(last - first, rows, report)
    bounds_s = np.arange(first, last + 1) * step_s
    cuts_s = np.union1d(bounds_s, edges_s[(edges_s > bounds_s[0]) & (edges_s < bounds_s[-1])])
    source = np.searchsorted(edges_s, cuts_s[:-1], side="right") - 1
    pieces = amounts[source] * (np.diff(cuts_s) / np.diff(edges_s)[source])[:, None]
    return Regular(first * step_s, step_s, np.add.reduceat(pieces, np.searchsorted(cuts_s, bounds_s[:-1])))


def _check_steps(steps: int, rows: Rows, report: Report) -> None:
    limit = min(MAX_ROWS, MAX_CELLS // rows.values.shape[1])
    if steps > limit:
        line = rows.lines[np.diff(rows.times_s).argmax() + 1]
        problem = f"the stamps span {steps:,} steps, which is over the limit of {limit:,}"
        raise report.error(problem, "Check this row and the one before it in time, which lie furthest apart", line)


class UnknownStepError(InputError):
    """A list does not tell how long its intervals are."""


def bare_list(table: Table, time: TimeColumns, values: Floats, options: ReadOptions, report: Report) -> Regular:
    """A list with no stamps. Its step comes from the option `step`, a column that counts, or a length of one year."""
    counted_s = _counted_step_s(table, time, report)
    steps_s = {seconds_of(options.step)} if options.step else set(filter(None, (counted_s, year_step_s(len(values)))))
    if not steps_s:
        problem = f"there are no stamps, and {len(values):,} values do not make a year as 8,760 or 35,040 would"
        remedy = "Check for missing or extra rows, such as a header of numbers, or set `step` or `time_column`"
        raise UnknownStepError(InputIssue(problem, remedy, report.source))
    if len(steps_s) > 1:
        raise report.error(f"the rows are numbered {counted_s} s apart, but fill a year at another step", "Set `step`")
    step_s = steps_s.pop()
    if len(values) * step_s > 200 * 365 * DAY_S:
        raise report.error("the list lasts over 200 years", "Check `step`")
    if year_step_s(len(values) - 1) == step_s and options.readings != "cumulative":
        report.warnings.append("The list has one value more than a year. If its first row is a header, remove that.")
    report.notes.append("A list with no stamps: it starts on 1 January at 00:00.")
    if options.readings == "cumulative":
        values = differenced(Rows(np.arange(len(values)) * step_s, values, table.lines), step_s, False, report).values
    return Regular(placeholder_day(len(values) * step_s / DAY_S) * DAY_S, step_s, values)


def refuse_unread_stamps(table: Table, time: TimeColumns, report: Report) -> None:
    """Refuse a column that seems to hold dates which cannot be read. The series would wrongly be taken as undated."""
    if time.roles.keys() & {"datetime", "date", "year"}:
        return
    for column, (name, sample) in enumerate(zip(table.names, table.samples, strict=True)):
        numbers = [cell for cell in sample if is_number(cell)]
        codes = [cell for cell in sample if not is_number(cell) and len(re.findall(r"\d+", cell)) > 1]
        doubtful = numbers if names_time(name) and len(numbers) > len(codes) else codes
        if column not in time.taken and len(doubtful) > len(sample) / 2:
            problem = f"column '{name}' seems to hold dates or times, as '{shortened(doubtful[0])}', but cannot be read"
            raise report.error(problem, "Write every one as 2024-01-31 13:00, or remove the column")


def _counted_step_s(table: Table, time: TimeColumns, report: Report) -> int | None:
    """The step, if a column counts the rows in hours or seconds. A count that skips a row is an error."""
    if (column := time.roles.get("counter")) is None:
        return None
    steps = np.diff(time.numbers[column])
    if (uneven := ~np.isclose(steps, np.median(steps), rtol=0.02) | (steps <= 0)).any():
        remedy = "Give every step a row, in order, with N/A for a gap"
        raise report.error("the rows are not numbered evenly", remedy, table.lines[uneven.argmax() + 1])
    units = words(table.names[column]) & _COUNTED_IN.keys()
    return round(float(steps.mean()) * _COUNTED_IN[min(units)]) if units else None
