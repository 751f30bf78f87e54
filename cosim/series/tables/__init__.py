"""The stages in order.

The pandas objects that come out, with their units and what was understood.

Time series from the files that people have: decode, find the table, numbers, time, regularise.
"""

import logging
import os
import re
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pydantic import ValidationError

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest
from cosim.series.tables.clock_changes import Placer, commonest_spacing_s, find_label, find_step_s, tidied
from cosim.series.tables.formats import open_file, table_of
from cosim.series.tables.nem12 import MARKET_ZONE, read_nem12
from cosim.series.tables.numbers import read_numbers
from cosim.series.tables.options import RESAMPLED, ReadOptions
from cosim.series.tables.regularise import (
    Regular,
    Rows,
    bare_list,
    differenced,
    held,
    in_order,
    on_steps,
    refuse_unread_stamps,
)
from cosim.series.tables.table import CellGrid, Report, Table, matching
from cosim.series.tables.time_columns import TimeColumns, find_time_columns, unfolded
from cosim.series.tables.units import Unit, parse_unit
from cosim.series.tables.value_columns import check_one_source, duplicate_remedy, rows_where, unit_of, value_columns
from cosim.series.tables.wall_time import read_wall_time
from cosim.series.tables.zones import zone_name
from cosim.timeline import DAY_S, index_of

_REGISTER = re.compile(r"(?i)cumul|kumul|register|reading|z.{1,2}hlerstand|meterstand|total|lifetime|index|state")


@dataclass(frozen=True)
class Result:
    regular: Regular
    units: dict[str, Unit | None]
    timezone: str | None
    dated: bool = True
    stamped: bool = True


def frame_of(result: Result, options: ReadOptions, report: Report) -> pd.DataFrame:
    regular, values = result.regular, result.regular.values
    if not len(values):
        raise report.error("a running total needs two readings or more", "Check `readings`")
    units = {name: _final_unit(name, unit, options, report) for name, unit in result.units.items()}
    if options.readings is None:
        for (name, unit), column in zip(units.items(), values.T, strict=True):
            _check_not_cumulative(name, column, unit, report)
    zone = result.timezone if result.dated else None
    index = index_of(regular.start_s + regular.step_s * np.arange(len(values)), zone or "UTC")
    frame = pd.DataFrame(values, index if zone else index.tz_localize(None), list(units))
    frame.attrs = {
        "source": report.source,
        "units": {name: unit and unit.symbol for name, unit in units.items()},
        "step_s": regular.step_s,
        "timezone": result.timezone,
        "dated": result.dated,
        "stamped": result.stamped,
        "notes": list(dict.fromkeys(report.notes)),
        "warnings": list(dict.fromkeys(report.warnings)),
    }
    return frame


def _final_unit(name: str, stated: Unit | None, options: ReadOptions, report: Report) -> Unit | None:
    if not options.unit:
        return stated
    given = parse_unit(options.unit)
    if stated and report.is_file and replace(stated, symbol=given.symbol) != given:  # pandas' may well be out of date
        report.warnings.append(f"The file gives '{name}' in {stated.symbol}, but `unit` says {given.symbol}.")
    return given


def _check_not_cumulative(name: str, values: Floats, unit: Unit | None, report: Report) -> None:
    """An energy that only ever rises is a meter's register, and summing it would be wildly wrong."""
    is_named = _REGISTER.search(name)
    if not (unit.per_interval if unit else is_named):
        return
    gains = np.diff(values[~np.isnan(values)])
    if len(gains) >= 20 and (gains >= 0).all() and (gains > 0).mean() > 0.2:
        problem = f"'{name}' only ever rises, like a meter's running total"
        remedy = "Set `readings` to cumulative if it is one, or else to intervals"
        is_ramp = np.ptp(gains) < 1e-6 * gains.max()  # made by hand, as no meter rises so evenly
        if not is_ramp and (is_named or np.nanmin(values) > 100 * gains.max()):
            raise report.error(problem, remedy)
        report.warnings.append(f"{problem}. {remedy}.")


Source: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame


def read_series(
    source: Source, *, column: str | int | None = None, timezone: str | None = None, **options: Any
) -> pd.Series:
    """One column of a CSV, text, xlsx, Parquet or NEM12 file, or of a pandas object.

    Gives the file's own values on a regular index of interval starts, with NaN for gaps. `attrs` holds the unit and
    what was understood. `column`, `timezone` and the other options (docs/reference/series-files.md) are needed where
    the file leaves them open: then an InputError names the one to set.
    """
    frame = read_columns(source, _options(column=column, timezone=timezone, **options))
    for warning in frame.attrs["warnings"]:
        logging.getLogger("cosim").warning("%s: %s", frame.attrs["source"], warning)
    series = frame.iloc[:, 0]
    series.attrs = {key: fact for key, fact in frame.attrs.items() if key != "units"}
    series.attrs["unit"] = frame.attrs["units"][series.name]
    return series


def read_columns(
    source: Source, options: ReadOptions, *, every: bool = False, default_timezone: str | None = None
) -> pd.DataFrame:
    """One column of values, or `every` one. `default_timezone` serves where neither file nor options name a zone."""
    if isinstance(source, pd.Series | pd.DataFrame):
        report = Report(f"the {type(source).__name__}", is_file=False)
        result = _read_pandas(source, options, every, default_timezone, report)
    elif isinstance(source, str | os.PathLike):
        report = Report(str(source))
        table = open_file(source, options, report)
        if isinstance(table, CellGrid):
            result = Result(*read_nem12(table, options, every, report), options.timezone or MARKET_ZONE)
        else:
            result = _read_table(table, options, every, default_timezone, report)
    else:
        raise InputError(
            InputIssue(f"a {type(source).__name__} cannot be read", "Give a path, a Series or a DataFrame")
        )
    return frame_of(result, options, report)


def _options(**given: Any) -> ReadOptions:
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        issues = {}
        for detail in error.errors():
            name = str(next(iter(detail["loc"]), ""))
            unknown = InputIssue("there is no such option", suggest(name, ReadOptions.model_fields), field=name)
            invalid = InputIssue(detail["msg"].removeprefix("Value error, "), field=name)
            issues[name] = unknown if detail["type"] == "extra_forbidden" else invalid
        raise InputError(*issues.values()) from None


def _read_pandas(
    source: pd.Series | pd.DataFrame, options: ReadOptions, every: bool, default_timezone: str | None, report: Report
) -> Result:
    """An index of times holds starts, and what an earlier reading left in `attrs` still holds."""
    if isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex) and options.stamps is None:
        options = options.model_copy(update={"stamps": "start"})
    dated = source.attrs.get("dated") is not False
    if not dated:
        options, default_timezone = options.model_copy(update={"timezone": None}), None
    result = _read_table(table_of(source, options, report), options, every, default_timezone, report)
    stamped = result.stamped and source.attrs.get("stamped") is not False
    return replace(result, dated=result.dated and dated, stamped=stamped)


def _read_table(
    table: Table, options: ReadOptions, every: bool, default_timezone: str | None, report: Report
) -> Result:
    table = rows_where(table, options, report)
    time = find_time_columns(table, options, report)
    has_days = bool(time.roles.keys() & {"date", "day"})
    has_days_only = has_days and not time.roles.keys() & {"datetime", "clock", "hour", "period"}
    names_one = options.column is not None and matching(options.column, table.names)
    if has_days_only and not names_one and (long := unfolded(table)):
        report.notes.append("One row a day, with a column for each interval.")
        table = long
        options = options.model_copy(update={"column": options.column or table.names[-1], "time_column": None})
        time = find_time_columns(table, options, report)
    refuse_unread_stamps(table, time, report)
    columns = value_columns(table, time.spent, options, every, report)
    read = [read_numbers(table, column, options, report) for column in columns]
    values = np.column_stack([numbers for numbers, _ in read])
    units = {table.names[c]: unit or unit_of(table, c, report) for c, (_, unit) in zip(columns, read, strict=True)}
    if len(units) < len(columns):
        raise report.error("several columns have one name", "Give each a name of its own")
    if np.isnan(values).all():
        raise report.error(f"column '{table.names[columns[0]]}' has no values", "Check `column` and `missing`")
    if not time.roles.keys() - {"counter", "zone", "minute"}:
        return Result(bare_list(table, time, values, options, report), units, options.timezone, False, False)
    return _on_the_clock(table, time, values, units, options, default_timezone, report)


def _on_the_clock(
    table: Table,
    time: TimeColumns,
    values: Floats,
    units: dict[str, Unit | None],
    options: ReadOptions,
    default_timezone: str | None,
    report: Report,
) -> Result:
    zone = options.timezone or default_timezone
    wall = tidied(read_wall_time(table, time, options, report), options, report)
    step_s = find_step_s(wall, options, report)
    spacing_s = (commonest_spacing_s(wall.times_s) if options.readings in RESAMPLED else None) or step_s
    are_ends = options.readings != "cumulative" and find_label(wall, spacing_s, options, zone, report) == "end"
    report.notes.append(f"A stamp marks the {'end' if are_ends else 'start'} of its interval.")
    lead_s = step_s if are_ends and options.readings != "held" else 0
    placer = Placer(wall, values, min(step_s, spacing_s), lead_s, options, report)
    placed = placer.place(zone)
    report.notes += placed.notes
    report.warnings += placed.warnings
    rows = Rows(placed.times_s, values[placed.rows], table.lines[placed.rows])
    remedy = duplicate_remedy(table, time.spent, placed.zone is not None)
    if options.readings in RESAMPLED:
        check_one_source(table, time.spent, report)
    rows = in_order(rows, remedy, report, last_wins=options.readings == "held" and wall.offset_s is not None)
    placer.refuse_unplaced_repeat(placed)
    if options.readings == "held":
        given = [parse_unit(options.unit) if options.unit else unit for unit in units.values()]
        regular = held(rows, step_s, [bool(unit and unit.per_interval) for unit in given], are_ends, report)
    else:
        lay_out = differenced if options.readings == "cumulative" else on_steps
        regular = lay_out(rows, step_s, options.step is not None, report)
    if not wall.dated:
        stated = "UTC" if wall.offset_s is not None else wall.zone.name if wall.zone else options.timezone
        return Result(regular, units, stated, dated=False)
    shown = placed.zone if step_s >= DAY_S else options.timezone or _own_zone(table) or placed.zone
    return Result(regular, units, shown)


def _own_zone(table: Table) -> str | None:
    try:
        return zone_name(table.timezone) if table.timezone else None
    except ValueError:
        return None  # a zone object with no name: the instants are right in UTC too
