"""Which rows and columns hold the values that were asked for, and in what unit."""

import re

import numpy as np
import pyarrow.compute as pc

from cosim.errors import suggest
from cosim.series.tables.numbers import is_missing, is_number
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.table import Report, Table, cells_under, find_name, flags, folded, listed, words
from cosim.series.tables.units import Unit, match_unit, unit_in_name

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unité", "unite", "unidad", "eenheid", "maßeinheit"}
_IDENTIFIER = {"id", "mpan", "mprn", "nmi", "ean", "serial", "account", "customer", "number", "postcode", "prm", "ptid"}
_SOURCES = {*_IDENTIFIER, "entity", "sensor", "name", "meter", "device", "channel", "tag"}
_RATING = re.compile(r"(?i)capacity|rated|rating|nominal|size|install|nenn")
_REACH = 6  # how many columns a unit may stand from its values


def rows_where(table: Table, options: ReadOptions, report: Report) -> Table:
    for name, wanted in (options.where or {}).items():
        cells = table.text(find_name(name, table.names, report))
        present, kept = cells.unique().to_pylist(), np.zeros(len(cells), dtype=bool)
        for label in map(str, wanted if isinstance(wanted, list) else [wanted]):
            same = [label] if label in present else [text for text in present if folded(text) == folded(label)]
            if not same:
                raise report.error(f"no row has '{label}' in column '{name}'", suggest(label, present[:1000]))
            kept |= flags(pc.equal(cells, same[0]))
        if not kept.any():
            raise report.error(f"no rows are kept by column '{name}'", "Give `where` at least one value for it")
        table = table.take(np.flatnonzero(kept))
    return table


def value_columns(table: Table, spent: set[int], options: ReadOptions, every: bool, report: Report) -> list[int]:
    if options.column is not None:
        choices = [name for column, name in enumerate(table.names) if column not in spent]
        column = find_name(options.column, table.names, report, choices)
        if column in spent:
            raise report.error(f"column '{table.names[column]}' holds the time", "Set `column` to a column of values")
        return [column]
    numeric, empty = [], []
    for column, sample in enumerate(table.samples):
        cells = [cell for cell in sample if not is_missing(cell)]
        is_identifier = len(set(cells)) == 1 and words(table.names[column]) & _IDENTIFIER
        if column in spent or (is_identifier and len(table.names) > len(spent) + 1):
            continue
        if not cells:
            empty.append(column)
        elif sum(map(is_number, cells)) >= len(cells) / 4:
            numeric.append(column)
    if not numeric:
        raise report.error("no column holds numbers", f"The columns found are {listed(table.names)}")
    if every:
        return sorted(numeric + empty)
    if len(numeric) > 1:
        names = listed([table.names[column] for column in numeric])
        raise report.error("several columns hold values", f"Set `column` to one of {names}")
    return numeric


def unit_of(table: Table, column: int, report: Report) -> Unit | None:
    """The unit in the column's name, in a column beside it, or in the text around the table."""
    name = table.names[column]
    if unit := unit_in_name(name) or match_unit(table.units.get(name, "")):
        return unit
    if re.search(r"(?i)(?<![a-z])[kmg]wh?(?![a-z])", name):
        report.warnings.append(f"The name '{name}' gives no clear unit. Set `unit`.")
        return None
    unit = _unit_beside(table, column, report) or _unit_around(name, table.preamble)
    if unit:
        report.notes.append(f"The unit {unit.symbol} is not in the header, but stated elsewhere in the file.")
    return unit


def _unit_beside(table: Table, column: int, report: Report) -> Unit | None:
    """From a column of units, or of labels such as `Import (kW)`. It belongs to the nearest column of values."""
    for other in range(max(0, column - _REACH), min(len(table.names), column + _REACH + 1)):
        sample = table.samples[other]
        if not sample or is_number(sample[0]) or not _unit_in_cell(sample[0], table.names[other]):
            continue
        nearby = range(max(0, other - _REACH), min(len(table.names), other + _REACH + 1))
        rivals = [place for place in nearby if place == column or _holds_values(table, place)]
        if column == min(rivals, key=lambda place: abs(place - other)):
            texts = [text for text in table.text(other).unique().to_pylist() if not is_missing(text)]
            units = {_unit_in_cell(text, table.names[other]) for text in texts}
            if len(units) > 1:
                raise report.error(f"column '{table.names[other]}' gives several units", "Keep one with `where`")
            return units.pop() if units else None
    return None


def _unit_in_cell(text: str, column_name: str) -> Unit | None:
    if words(column_name) & _UNIT_WORDS:
        return match_unit(text)
    unit = unit_in_name(text) if text.endswith((")", "]")) else match_unit(text) if len(text) > 1 else None
    return unit if unit and unit.base in ("kW", "kvar", "per kWh") else None


def _holds_values(table: Table, column: int) -> bool:
    sample = table.samples[column]
    return any(map(is_number, sample[:5])) and len(set(sample)) > 1 and not words(table.names[column]) & _IDENTIFIER


def _unit_around(name: str, preamble: str) -> Unit | None:
    """From `Load in MW`, `Load: demand (MW)`, `Unit: MW`, or a title such as `Prices in EUR/MWh`."""
    title = preamble.partition("\n")[0]
    statements = (
        re.findall(rf"(?i)(?<!\w){re.escape(name)}(?: in |: ?| ?[\[(])([^\s,;\])]+)", preamble),
        re.findall(rf"(?m)^{re.escape(name)}: .*\((\S+)\)$", preamble),
        re.findall(rf"(?i)\b(?:{'|'.join(_UNIT_WORDS)}|unit of measure(?:ment)?)\b\W{{0,3}}([^\s,;]+)", preamble),
        cells_under(_UNIT_WORDS, preamble),
        [] if _RATING.search(title) else re.findall(r"^[^\t:]* (?:in |[\[(])([^\s\])]{2,})[\])]?$", title),
    )
    stated = ({match_unit(text.rstrip(".")) for text in texts} - {None} for texts in statements)
    units = next(filter(None, stated), set())
    return units.pop() if len(units) == 1 else None


def check_one_source(table: Table, spent: set[int], report: Report) -> None:
    """Irregular readings of several sensors share no stamps, so nothing else would show that they are mixed."""
    for column, name in enumerate(table.names):
        if (
            column not in spent
            and words(name) & _SOURCES
            and 1 < len(labels := table.text(column).unique()) < len(table)
        ):
            remedy = f"Pick one with `where`, as {{{name}: {labels[0]}}}"
            raise report.error(f"column '{name}' tells several series apart", remedy)


def duplicate_remedy(table: Table, spent: set[int], has_zone: bool) -> str:
    """What to do about rows that share a time: most often they belong to several meters or places."""
    zone_remedy = f"{'check' if has_zone else 'set'} `timezone` if this is the hour that the clock repeats"
    for column, sample in enumerate(table.samples):
        labels = sorted(set(sample))
        is_label = not all(map(is_number, labels)) or words(table.names[column]) & _IDENTIFIER
        if column not in spent and len(labels) > 1 and is_label and not any(map(is_missing, labels)):
            name = table.names[column]
            return f"Pick one series with `where`, as {{{name}: {labels[0]}}}, or {zone_remedy}"
    return f"Remove one, or {zone_remedy}"
