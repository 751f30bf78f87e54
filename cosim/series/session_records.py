"""Reads records of charging sessions, with the first stages of the table reader."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Floats, Ints
from cosim.series.sessions import SessionRecords, Sessions
from cosim.series.tables import checked_options
from cosim.series.tables.formats import open_file, table_of
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.rows import rows_where
from cosim.series.tables.stamps import ABSENT, kind_of
from cosim.series.tables.table import Report, Table, find_name, shortened
from cosim.series.tables.time_columns import find_time_columns
from cosim.series.tables.units import parse_unit
from cosim.series.tables.values import is_missing, is_number, read_numbers, unit_of
from cosim.series.tables.wall_time import WallTime, WallTimeReader
from cosim.timeline import DAY_S, instants_s, wall_clock_s

_LARGEST_SESSION_KWH = 2000  # beyond the battery of any bus or lorry


def read_sessions(records: SessionRecords, timezone: str) -> tuple[Sessions, list[str]]:
    """The sessions, and a sentence for each kind of row that was not as it should be. `timezone` is the run's."""
    shared = {key: getattr(records, key) for key in ReadOptions.model_fields.keys() & type(records).model_fields}
    arrival = records.arrival if isinstance(records.arrival, str) else records.arrival[0]
    options = checked_options(ReadOptions, column=records.energy, time_column=arrival, **shared)
    report = Report(records.file or "the DataFrame", is_file=records.file is not None)
    table = open_file(records.file, options, report) if records.file else table_of(records.data, options, report)
    if not isinstance(table, Table):
        raise report.error("these are meter readings", "Give a table with a row for each charging session")
    for cells in (line.split("\t") for line in table.preamble.splitlines()):  # a footer to the table reader
        if len(cells) >= len(table.names) - 1 and any(map(kind_of, cells)) and any(map(is_number, cells)):
            report.warnings.append(f"The row '{shortened(' '.join(cells))}' has no arrival, and is left out.")
    table = rows_where(table, options, report)
    energy_kwh = _energy_kwh(table, records.energy, options, report)
    arrival_s, departure_s = _times_s(table, records, options, timezone, report)

    def count(rows: Bools, what: str, fate: str) -> Bools:
        if rows.any():
            found = f"{rows.sum():,} of {len(table):,}, with {np.nansum(energy_kwh[rows]):,.1f} kWh"
            report.warnings.append(f"Rows {what}: {found}, the first in line {table.lines[rows][0]}. {fate}.")
        return rows

    out = count(np.isnan(arrival_s), "with no arrival", "They are left out")
    out |= count(~out & ~(energy_kwh >= 0), "with a missing or negative energy", "They are left out")
    out |= count(~out & (departure_s < arrival_s), "that end before they begin", "They are left out")
    count(~out & np.isnan(departure_s), "with no departure", "Such a car stays as long as it needs at full power")
    count(~out & (departure_s == arrival_s), "that end as they begin", "Their energy is not delivered")
    if out.all():
        raise report.error("no row is a whole session", "Check `arrival`, `departure` and `energy`")
    return Sessions(arrival_s, departure_s, energy_kwh).take(~out).in_order(), report.warnings


def _energy_kwh(table: Table, name: str, options: ReadOptions, report: Report) -> Floats:
    column = find_name(name, table.names, report)
    values, in_cells = read_numbers(table, column, options, report)
    unit = parse_unit(options.unit) if options.unit else in_cells or unit_of(table, column, lambda: None, report)
    if unit and not (unit.per_interval and unit.base == "kW"):
        raise report.error(f"column '{name}' is in {unit.symbol}, which is no energy", "Check `energy`, or set `unit`")
    values = values * (unit.scale if unit else 1.0)
    if not options.unit and (values > _LARGEST_SESSION_KWH).any():
        row = int(np.nanargmax(values))
        problem = f"{values[row]:,.0f} kWh is too much for one car"
        raise report.error(problem, "Set `unit`, such as Wh, or kWh if it is right", table.lines[row])
    return values


def _times_s(table: Table, records: SessionRecords, options: ReadOptions, zone: str, report: Report) -> Floats:
    """[arrival or departure, row], NaN where missing. Both are read as one column, so they share a date order."""
    names = [[given] if isinstance(given, str) else given for given in (records.arrival, records.departure)]
    places = [[find_name(name, table.names, report) for name in own] for own in names]
    texts = [pc.binary_join_element_wise(*map(table.text, own), _like(" ", table)) for own in places]
    known = np.ones((2, len(table)), bool)
    for side, own in enumerate(places):
        for place in own:
            known[side] &= [not is_missing(cell) for cell in table.text(place).to_pylist()]
    rows, sides = np.nonzero(known.T)
    if not known[0].any():
        raise report.error(f"column '{names[0][0]}' is empty", "Check `arrival`")
    both, column = table.take(rows), places[0][0]
    cells = pa.concat_arrays(texts).take(sides * len(table) + rows)
    both = replace(both, columns=[cells if k == column else own for k, own in enumerate(both.columns)])
    columns = find_time_columns(both, options, report)
    if "datetime" not in columns.roles:
        remedy = "If date and time have a column each, name both, as in `arrival: [Date, Time]`"
        raise report.error("the arrivals and departures need both a date and a time", remedy)
    wall = WallTimeReader(both, columns, options, report).read()
    if not wall.dated:
        raise report.error("the dates have no year", "Write them with one")
    first, last = np.full((2, 2, len(table)), np.nan)
    first[sides, rows], last[sides, rows] = _meant_s(wall, table.timezone or options.timezone or zone, report)
    # In the hour that the clock repeats, a car arrives in the first pass, and leaves in the first that can be right.
    first[1] = np.where(first[1] < first[0], last[1], first[1])
    return _moved(first, records.move_days, zone) if records.move_days else first


def _like(text: str, table: Table) -> Any:
    return pa.scalar(text, table.text(0).type)


def _meant_s(wall: WallTime, zone: str, report: Report) -> tuple[Ints, Ints]:
    """The earliest and the latest instant that each stamp can mean."""
    if wall.zone:  # a header that says CET mostly means the local clock
        zone = wall.zone.region or wall.zone.name
        report.warnings += [f"{wall.zone.abbreviation} was read as the clock of {zone}."] * bool(wall.zone.region)
    offset_s = np.full(len(wall.day), ABSENT) if wall.offset_s is None else wall.offset_s
    first, last = (np.where(offset_s == ABSENT, s, wall.times_s - offset_s) for s in instants_s(wall.times_s, zone))
    skipped = (offset_s == ABSENT) & (wall_clock_s(first, zone) != wall.times_s)
    for odd, what in ((skipped, "skips, read as winter time"), (first != last, "repeats, read as early as they fit")):
        if odd.any():
            report.warnings.append(f"Times that the clock of {zone} {what}: {odd.sum():,}.")
    return first, last


def _moved(times_s: Floats, days: int, zone: str) -> Floats:
    """Each arrival keeps its time of day, and each stay its length."""
    arrival_s = np.nan_to_num(times_s[0]).astype(np.int64)
    return np.asarray(times_s + instants_s(wall_clock_s(arrival_s, zone) + days * DAY_S, zone)[0] - arrival_s)
