"""Values with no stamps."""

import re

import numpy as np

from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.series.reading.numbers import is_number
from cosim.series.reading.options import ReadOptions
from cosim.series.reading.regularise import Regular, Rows, differenced
from cosim.series.reading.table import Report, Table, shortened, words
from cosim.series.reading.time_columns import TimeColumns, names_time
from cosim.series.reading.year import placeholder_day, year_step_s
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S

_COUNTED_IN = {**dict.fromkeys(("h", "hour", "hours", "stunde"), HOUR_S), **dict.fromkeys(("s", "sec", "seconds"), 1)}


class UnknownStepError(InputError):
    """A list does not tell how long its intervals are."""


def bare_list(table: Table, time: TimeColumns, values: Floats, options: ReadOptions, report: Report) -> Regular:
    counted_s = _counted_step_s(table, time, report)
    steps_s = {seconds_of(options.step)} if options.step else set(filter(None, (counted_s, year_step_s(len(values)))))
    if not steps_s:
        problem = f"there are no stamps, and {len(values):,} values do not make a year as 8,760 or 35,040 would"
        remedy = "Check for missing or extra rows, or set `step` or `time_column`"
        raise UnknownStepError(Fault(problem, remedy, report.source))
    if len(steps_s) > 1:
        raise report.error(f"the rows are numbered {counted_s} s apart, but fill a year at another step", "Set `step`")
    step_s = steps_s.pop()
    if len(values) * step_s > 200 * 365 * DAY_S:
        raise report.error("the list lasts over 200 years", "Check `step`")
    report.notes.append("A list with no stamps: it starts on 1 January at 00:00.")
    if options.readings == "cumulative":
        values = differenced(Rows(np.arange(len(values)) * step_s, values, table.lines), step_s, False, report).values
    return Regular(placeholder_day(len(values) * step_s / DAY_S) * DAY_S, step_s, values)


def refuse_unread_stamps(table: Table, time: TimeColumns, report: Report) -> None:
    """A series has no year only if no column could hold one, in an unknown spelling or with a fault in it."""
    if time.roles.keys() & {"datetime", "date", "year"}:
        return
    for column, (name, sample) in enumerate(zip(table.names, table.samples, strict=True)):
        numbers = [cell for cell in sample if is_number(cell)]
        codes = [cell for cell in sample if not is_number(cell) and len(re.findall(r"\d+", cell)) > 1]
        doubtful = numbers if names_time(name) and len(numbers) > len(codes) else codes
        if column not in time.spent and len(doubtful) > len(sample) / 2:
            problem = f"column '{name}' seems to hold dates or times, as '{shortened(doubtful[0])}', but cannot be read"
            raise report.error(problem, "Write every one as 2024-01-31 13:00, or remove the column")


def _counted_step_s(table: Table, time: TimeColumns, report: Report) -> int | None:
    """The step, if a column counts the rows in hours or seconds. Any count shows a row that is missing."""
    if (column := time.roles.get("counter")) is None:
        return None
    steps = np.diff(time.numbers[column])
    if (uneven := ~np.isclose(steps, np.median(steps), rtol=0.02) | (steps <= 0)).any():
        remedy = "Give every step a row, in order, with N/A for a gap"
        raise report.error("the rows are not numbered evenly", remedy, table.lines[uneven.argmax() + 1])
    units = words(table.names[column]) & _COUNTED_IN.keys()
    return round(float(steps.mean()) * _COUNTED_IN[min(units)]) if units else None
