"""Which rows and columns hold the values that were asked for, and in what unit."""

import re

import numpy as np
import pyarrow.compute as pc

from cosim.errors import suggest
from cosim.series.reading.numbers import is_missing, is_number
from cosim.series.reading.options import ReadOptions
from cosim.series.reading.table import Report, Table, flags, folded, listed, words
from cosim.series.reading.units import Unit, match_unit, unit_in_name

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unité", "unite", "unidad", "eenheid", "maßeinheit"}
_IDENTIFIER = {"id", "mpan", "mprn", "nmi", "ean", "serial", "account", "customer", "number", "postcode", "prm", "ptid"}


def rows_where(table: Table, options: ReadOptions, report: Report) -> Table:
    for name, wanted in (options.where or {}).items():
        cells = table.text(table.find(name, report))
        present = cells.unique().to_pylist()
        same = [text for text in present if text == str(wanted)] or [
            t for t in present if folded(t) == folded(str(wanted))
        ]
        if not same:
            raise report.error(f"no row has '{wanted}' in column '{name}'", suggest(wanted, present[:1000]))
        table = table.take(np.flatnonzero(flags(pc.equal(cells, same[0]))))
    return table


def value_columns(table: Table, spent: set[int], options: ReadOptions, every: bool, report: Report) -> list[int]:
    if options.column is not None:
        column = table.find(options.column, report)
        if column in spent:
            raise report.error(f"column '{table.names[column]}' holds the time", "Set `column` to a column of values")
        return [column]
    codes = {word.lower() for word in options.missing or () if isinstance(word, str)}
    numeric, empty = [], []
    for column, sample in enumerate(table.samples):
        cells = [cell for cell in sample if not is_missing(cell) and cell.lower() not in codes]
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
    """The unit in the column's name, in a column of units beside it, or in the text around the table."""
    name = table.names[column]
    if unit := unit_in_name(name):
        return unit
    for other in (column + 1, column - 1, *range(len(table.names) if len(table.names) < 50 else 0)):
        if 0 <= other < len(table.names) and _gives_unit(table, other, column):
            units = {match_unit(text) for text in table.text(other).unique().to_pylist() if not is_missing(text)}
            if len(units) > 1:
                remedy = "Keep the rows of one unit with `where`"
                raise report.error(f"column '{table.names[other]}' gives several units", remedy)
            return units.pop()
    stated = re.findall(rf"(?i)(?<!\w){re.escape(name)}(?: in |: ?| ?[\[(])([^\s,;\])]+)", table.preamble)
    stated = stated or re.findall(
        rf"(?i)\b(?:{'|'.join(_UNIT_WORDS)}|values in|werte in)\b\W{{0,3}}([^\s,;]+)", table.preamble
    )
    units = {match_unit(text.rstrip(".")) for text in stated} - {None}
    return units.pop() if len(units) == 1 else None


def _gives_unit(table: Table, other: int, column: int) -> bool:
    sample = table.samples[other]
    if not sample or not match_unit(sample[0]) or (len(sample[0]) == 1 and not words(table.names[other]) & _UNIT_WORDS):
        return False
    # It belongs to the nearest column of numbers, the one before it if there are two.
    numeric = [place for place, cells in enumerate(table.samples) if any(map(is_number, cells[:5]))]
    numeric = [place for place in numeric if place == column or not words(table.names[place]) & _IDENTIFIER]
    return column == min(numeric or [column], key=lambda place: abs(place - other))


def duplicate_remedy(table: Table, spent: set[int], has_zone: bool) -> str:
    """What to do about rows that share a time: most often they belong to several meters or places."""
    for column, sample in enumerate(table.samples):
        labels = sorted(set(sample))
        is_label = not all(map(is_number, labels)) or words(table.names[column]) & _IDENTIFIER
        if column not in spent and len(labels) > 1 and is_label and not any(map(is_missing, labels)):
            name = table.names[column]
            return f"If the file holds several series, pick one with `where`, as {{{name}: {labels[0]}}}; else check `timezone`"
    return f"Remove one, or {'check' if has_zone else 'set'} `timezone` if this is the hour that the clock repeats"
