"""Reads a time series from the tables that people have. This file runs the stages, in this order:

decode.py          from a path to bytes or text
formats.py         from delimited text, Excel, Parquet or pandas to cells; documents.py does XML and JSON
layout.py          finds the header and the rows of data among the cells
time_columns.py    finds the columns that tell the time
rows.py            finds the rows of one series among several, and the invalid ones
values.py          finds the columns of values, and reads their numbers and units
wall_time.py       reads each row's time on the file's clock
clock_changes.py   converts those times to the starts of intervals in UTC
regularise.py      puts the values on equal steps

nem12.py reads Australian meter data, which need none of the stages from layout.py to clock_changes.py. The stages share
table.py (what they pass on), options.py (what the user says), stamps.py (how times are written), zones.py,
units.py, and publishers.py (what a known format implies).
"""

import logging
import os
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest_key
from cosim.series.tables.clock_changes import (
    Placer,
    commonest_spacing_s,
    find_label,
    find_step_s,
    moved_to_starts,
    tidied,
)
from cosim.series.tables.formats import open_file, table_of
from cosim.series.tables.nem12 import MARKET_ZONE, read_nem12
from cosim.series.tables.options import RESAMPLED, ReadOptions
from cosim.series.tables.publishers import publisher_of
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
from cosim.series.tables.rows import check_one_source, rows_where, where_remedy, without_invalid
from cosim.series.tables.table import CellGrid, Report, Table, matching, year_step_s
from cosim.series.tables.time_columns import CLOCK_ROLES, TimeColumns, find_time_columns, unfolded
from cosim.series.tables.units import Unit, parse_unit, unit_in_name
from cosim.series.tables.values import read_numbers, unit_of, value_columns
from cosim.series.tables.wall_time import WallTimeReader
from cosim.series.tables.zones import zone_name
from cosim.timeline import DAY_S, index_of

_REGISTER = re.compile(r"(?i)cumul|kumul|register|reading|z.{1,2}hlerstand|meterstand|total|lifetime|index|state")
_STATED_END = re.compile(
    r"(?i)(?:hour|interval|period)[- ]ending(?!\W*(?:\w+ )?\d)"  # but not "billing period ending 29 February"
    r"|(?:stamps?|times?)\b(?:(?!\bnot\b).){0,40}\bend of (?:the|each|its) [\w -]{0,20}(?:interval|period|hour|step)"
    r"|averaging method: end of period"
)
_INTERNAL_FACTS = ("units", "heading", "titles", "implied")
_Options = TypeVar("_Options", bound=ReadOptions)
Source: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class _Result:
    regular: Regular
    units: dict[str, Unit | None]
    timezone: str | None
    dated: bool = True  # False if the source has no year
    stamped: bool = True  # False for a list with no times
    table: Table | None = None


def read_series(
    source: Source, *, column: str | int | None = None, timezone: str | None = None, **options: Any
) -> pd.Series:
    r"""Read one time series from a CSV, text, xlsx, Parquet, JSON, Green Button or NEM12 file, or from pandas.

    The layout, the decimal mark, the dates and the unit are recognised from the content. An option is needed only where
    the file leaves something open, and an InputError then names the option to set. The values are not converted.

    Parameters
    ----------
    source : str, os.PathLike, pandas.Series or pandas.DataFrame
        The file, which may be packed with gzip or zip, or the pandas object.
    column : str or int, optional
        The column of values, or a NEM12 channel, if there are several. Letter case and a unit in brackets are ignored.
        Columns with no name are called 1, 2, ...
    timezone : str, optional
        The zone of the stamps, such as "Europe/Berlin" or "UTC+1". If the file states a zone, that one holds, and the
        index is converted to this one.
    **options
        Any of the other parameters below.

    Other Parameters
    ----------------
    unit : str
        The unit of the values, such as "kW", "MWh" (per interval) or "EUR/MWh". It overrides the file's.
    sheet : str or int
        The name, not the position, of the sheet in a workbook.
    where : dict
        Keep only the rows with these values in these columns, such as `{"meter": "A17"}`. A value may be a list.
    time_column : str or list of str
        The column or columns that hold the stamps.
    date_order : {"dmy", "mdy", "ymd"}
        The order of day, month and year in a date such as 01/02/2024.
    stamps : {"start", "middle", "end"}
        Whether a stamp marks the start, the middle or the end of its interval.
    clock_changes : {"ignored", "forced"}
        For a file with 24 hours on every day. "ignored": it keeps standard time all year. "forced": it follows the
        local clock, so the made-up hour in spring is dropped and the repeated hour in autumn counts twice.
    step : str
        The length of an interval, such as "15min", for a list with no stamps or for irregular readings.
    readings : {"intervals", "held", "cumulative"}
        "intervals" (the default): one value for each interval. "held": each value lasts until the next stamp.
        "cumulative": a meter's running total, of which the rise in each interval is returned.
    decimal : {".", ","}
        The decimal mark, where 1.234 could be read either way.
    missing : list of str or float
        Further words or codes that mean "no value", such as `[-999]`.
    encoding : str
        The code page, such as "cp1250", if the file is neither Unicode nor Windows-1252.

    Returns
    -------
    pandas.Series
        The values on a regular index of interval starts, with NaN for gaps. The index has no zone if neither the file
        nor `timezone` gives one. A series with no year is dated 2001, or 2004 if it is a leap year.

        `attrs` holds `source`, `unit`, `step_s`, `timezone`, `dated` (False if the file has no year), `stamped` (False
        for a list with no times), `notes` and `warnings`. Warnings also go to the logger `cosim`.

    Raises
    ------
    InputError
        If the file cannot be read, has a damaged row, or can be understood in more than one way.

    Examples
    --------
    >>> from pathlib import Path
    >>> import cosim
    >>> _ = Path("meter.csv").write_text("Datum;Last [kW]\n15.01.2024 00:00;1,5\n15.01.2024 00:15;2,25\n")
    >>> load = cosim.read_series("meter.csv", timezone="Europe/Berlin")
    >>> load.tolist(), load.attrs["unit"], load.attrs["step_s"]
    ([1.5, 2.25], 'kW', 900)
    """
    frame = read_columns(source, checked_options(ReadOptions, column=column, timezone=timezone, **options))
    for warning in frame.attrs["warnings"]:
        logging.getLogger("cosim").warning("%s: %s", frame.attrs["source"], warning)
    series = frame.iloc[:, 0]
    series.attrs = {key: fact for key, fact in frame.attrs.items() if key not in _INTERNAL_FACTS}
    series.attrs["unit"] = frame.attrs["units"][series.name]
    return series


def read_columns(
    source: Source, options: ReadOptions, *, every: bool = False, default_timezone: str | None = None
) -> pd.DataFrame:
    """Read one column of values, or `every` one. `default_timezone` applies if neither file nor options name a zone."""
    if isinstance(source, pd.Series | pd.DataFrame):
        report = Report(f"the {type(source).__name__}", is_file=False)
        result = _read_pandas(source, options, every, default_timezone, report)
    elif isinstance(source, str | os.PathLike):
        report = Report(str(source))
        table = open_file(source, options, report)
        if isinstance(table, CellGrid):
            regular, units = read_nem12(table, options, every, report)
            result = _Result(regular, _with_given_unit(units, options, report), options.timezone or MARKET_ZONE)
        else:
            result = _read_table(*_as_published(table, options, report), every, default_timezone, report)
            result = replace(result, table=table)
    else:
        problem = f"a {type(source).__name__} cannot be read"
        raise InputError(InputIssue(problem, "Give a path, a Series or a DataFrame"))
    return _frame_of(result, report)


def checked_options(kind: type[_Options], **given: Any) -> _Options:
    try:
        return kind(**given)
    except ValidationError as error:
        issues = {}
        for detail in error.errors():
            name = str(next(iter(detail["loc"]), ""))
            unknown = InputIssue("there is no such option", suggest_key(name, kind.model_fields), field=name)
            invalid = InputIssue(detail["msg"].removeprefix("Value error, "), field=name)
            issues[name] = unknown if detail["type"] == "extra_forbidden" else invalid
        raise InputError(*issues.values()) from None


def _read_pandas(
    source: pd.Series | pd.DataFrame, options: ReadOptions, every: bool, default_timezone: str | None, report: Report
) -> _Result:
    """Read a pandas object. An index of times holds starts. Its `attrs` may say that it has no year or no stamps."""
    if isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex) and options.stamps is None:
        options = options.model_copy(update={"stamps": "start"})
    dated = source.attrs.get("dated") is not False
    if not dated:
        options, default_timezone = options.model_copy(update={"timezone": None}), None
    result = _read_table(table_of(source, options, report), options, every, default_timezone, report)
    stamped = result.stamped and source.attrs.get("stamped") is not False
    return replace(result, dated=result.dated and dated, stamped=stamped)


def _as_published(table: Table, options: ReadOptions, report: Report) -> tuple[Table, ReadOptions]:
    """Add the units and the code for a missing value that the file's format implies."""
    publisher = publisher_of(table.heading)
    if not publisher.name:
        return table, options
    report.notes.append(f"The format is that of {publisher.name}.")
    if publisher.name == "SRW" and not options.step and not year_step_s(len(table)):
        options = options.model_copy(update={"step": "1h"})
    if publisher.missing:
        options = options.model_copy(update={"missing": [*publisher.missing, *(options.missing or ())]})
    units = {table.names[at]: unit for name, unit in publisher.units.items() for at in matching(name, table.names)}
    return replace(table, units=units | table.units), options


def _read_table(
    table: Table, options: ReadOptions, every: bool, default_timezone: str | None, report: Report
) -> _Result:
    table = rows_where(table, options, report)
    time = find_time_columns(table, options, report)
    has_days_only = time.roles.keys() & {"date", "day"} and not time.roles.keys() & CLOCK_ROLES
    names_one = options.column is not None and table.columns_called(options.column)
    if has_days_only and not names_one and (long := unfolded(table)):
        report.notes.append("One row a day, with a column for each interval.")
        table = long
        options = options.model_copy(update={"column": options.column or table.names[-1], "time_column": None})
        time = find_time_columns(table, options, report)
    refuse_unread_stamps(table, time, report)
    columns = value_columns(table, time.taken, options, every, report)
    read = [read_numbers(table, column, options, report) for column in columns]
    values = np.column_stack([without_invalid(table, c, x, report) for c, (x, _) in zip(columns, read, strict=True)])
    where = partial(where_remedy, table, time, options)
    units = {table.names[c]: u or unit_of(table, c, where, report) for c, (_, u) in zip(columns, read, strict=True)}
    if len(units) < len(columns):
        raise report.error("several columns have one name", "Give each a name of its own")
    units = _with_given_unit(units, options, report)
    if np.isnan(values).all():
        raise report.error(f"column '{table.names[columns[0]]}' has no values", "Check `column` and `missing`")
    if not time.roles.keys() - {"counter", "zone", "minute"}:
        _check_not_cumulative(values, units, options, report)
        stated = publisher_of(table.heading).zone_of(table.heading)
        zone = stated.name if stated else options.timezone
        return _Result(bare_list(table, time, values, options, report), units, zone, False, False)
    return _on_the_clock(table, time, values, units, options, default_timezone, report)


def _on_the_clock(
    table: Table,
    time: TimeColumns,
    values: Floats,
    units: dict[str, Unit | None],
    options: ReadOptions,
    default_timezone: str | None,
    report: Report,
) -> _Result:
    """Find the interval that each row of values belongs to, and put the values on equal steps."""
    zone = options.timezone or default_timezone
    reader = WallTimeReader(table, time, options, report)
    wall, publisher = reader.read(), reader.publisher
    if not wall.length_s and (options.stamps == "middle" or (publisher.samples and not options.stamps)):
        wall = moved_to_starts(wall, options.stamps == "middle")
    wall = tidied(wall, options, report)
    if not wall.label and wall.second.any() and (publisher.name or _STATED_END.search(table.preamble)):
        ends = not publisher.name or all(re.search(publisher.ends, name) for name in units)
        wall = replace(wall, label="end" if ends else "start")
    step_s = find_step_s(wall, options, report)
    spacing_s = (commonest_spacing_s(wall.times_s) if options.readings in RESAMPLED else None) or step_s
    are_ends = options.readings != "cumulative" and find_label(wall, spacing_s, options, zone, report) == "end"
    report.notes.append(f"A stamp marks the {'end' if are_ends else options.stamps or 'start'} of its interval.")
    lead_s = step_s if are_ends and options.readings != "held" else 0
    placer = Placer(wall, values, min(step_s, spacing_s), lead_s, options, report)
    placed = placer.place(zone)
    report.notes += placed.notes
    report.warnings += placed.warnings
    rows = Rows(placed.times_s, values[placed.rows], table.lines[placed.rows])
    if options.readings in RESAMPLED:
        check_one_source(table, time, options, report)
    repeat = f"Remove one, or {'check' if placed.zone else 'set'} `timezone` if this is the hour that the clock repeats"
    last_wins = options.readings == "held" and wall.offset_s is not None
    rows = in_order(rows, lambda: where_remedy(table, time, options) or repeat, report, last_wins)
    placer.refuse_unplaced_repeat(placed)
    _check_not_cumulative(rows.values, units, options, report)
    if options.readings == "held":
        regular = held(rows, step_s, [bool(unit and unit.per_interval) for unit in units.values()], are_ends, report)
    else:
        lay_out = differenced if options.readings == "cumulative" else on_steps
        regular = lay_out(rows, step_s, options.step is not None, report)
    if not wall.dated:
        stated = "UTC" if wall.offset_s is not None else wall.zone.name if wall.zone else options.timezone
        return _Result(regular, units, stated, dated=False)
    shown = placed.zone if step_s >= DAY_S else options.timezone or _own_zone(table) or placed.zone
    return _Result(regular, units, shown)


def _own_zone(table: Table) -> str | None:
    try:
        return zone_name(table.timezone) if table.timezone else None
    except ValueError:
        return None  # a zone object with no name: the instants are right in UTC too


def _frame_of(result: _Result, report: Report) -> pd.DataFrame:
    regular, values, units = result.regular, result.regular.values, result.units
    if not len(values):
        raise report.error("a running total needs two readings or more", "Check `readings`")
    zone = result.timezone if result.dated else None
    index = index_of(regular.start_s + regular.step_s * np.arange(len(values)), zone or "UTC")
    frame = pd.DataFrame(values, index if zone else index.tz_localize(None), list(units))
    heading = result.table.heading if result.table else ""
    frame.attrs = {
        "source": report.source,
        "units": {name: unit and unit.symbol for name, unit in units.items()},
        "heading": heading,
        "titles": result.table.titles if result.table else {},
        "implied": [name for name in units if publisher_of(heading).is_scaled_by_hand and not unit_in_name(name)],
        "step_s": regular.step_s,
        "timezone": result.timezone,
        "dated": result.dated,
        "stamped": result.stamped,
        "notes": list(dict.fromkeys(report.notes)),
        "warnings": list(dict.fromkeys(report.warnings)),
    }
    return frame


def _with_given_unit(units: dict[str, Unit | None], options: ReadOptions, report: Report) -> dict[str, Unit | None]:
    if not options.unit:
        return units
    given = parse_unit(options.unit)
    for name, stated in units.items() if report.is_file else ():  # those of a pandas object may well be out of date
        if stated and replace(stated, symbol=given.symbol) != given:
            report.warnings.append(f"The file gives '{name}' in {stated.symbol}, but `unit` says {given.symbol}.")
    return dict.fromkeys(units, given)


def _check_not_cumulative(values: Floats, units: dict[str, Unit | None], options: ReadOptions, report: Report) -> None:
    """Refuse or warn of an energy that only rises. It is probably a meter's running total, and must not be summed."""
    for (name, unit), column in zip(units.items(), values.T, strict=True):
        is_named = _REGISTER.search(name)
        is_energy = unit.per_interval if unit else is_named or options.readings == "held"
        if options.readings in ("intervals", "cumulative") or not is_energy:
            continue
        column = column[~np.isnan(column)]
        gains = np.diff(column)
        rises, falls = gains > 0, gains < 0
        dips = falls & (column[1:] >= 0.2 * column[:-1])  # the other falls are resets: each day, or of a new meter
        if rises.sum() < 3 or falls.sum() >= rises.sum() / 8 or -gains[dips].sum() > 0.1 * gains[rises].sum():
            continue
        problem = f"'{name}' only ever rises{', or starts again' * bool(falls.any())}, like a meter's running total"
        remedy = "Set `readings` to cumulative if it is one, with a `step` if it is irregular, or else to intervals"
        is_far_up = column.min() > 100 * gains.max()
        if is_far_up and unit and options.readings == "held":
            raise report.error(problem, remedy)
        if (rises.mean() > 0.2 and len(gains) >= 20) or (is_far_up and len(gains) >= 5):
            is_ramp = np.ptp(gains) < 1e-6 * gains.max()  # made by hand, as no meter rises so evenly
            if not is_ramp and not falls.any() and rises.mean() > 0.2 and (is_named or is_far_up):
                raise report.error(problem, remedy)
            report.warnings.append(f"{problem}. {remedy}.")
