"""Which rows belong to the series: those of one meter or channel among several, and those that are marked valid."""

import itertools
import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from cosim.arrays import Floats
from cosim.errors import suggest
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.table import IDENTIFIER, Report, Table, find_name, flags, folded, listed, words
from cosim.series.tables.time_columns import TimeColumns
from cosim.series.tables.values import is_missing, is_number

_SOURCES = {*IDENTIFIER, "entity", "sensor", "name", "meter", "device", "channel", "tag"}
_STATUS = {"status", "statut", "quality", "qualität", "qualité", "flag", "validity", "validation", "valid", "invalid"}
_INVALID = re.compile(r"(?i)(?!.*fre[ei])(invalid|not valid|bad|error|failed|missing|no data|ungültig|fehl|gestört)")
_INVALID_IF = {"valid": ("false", "no", "0"), "invalid": ("true", "yes", "1")}  # in a column with this word as its name


def rows_where(table: Table, options: ReadOptions, report: Report) -> Table:
    """The rows that the option `where` keeps."""
    for name, wanted in (options.where or {}).items():
        cells = table.text(find_name(name, table.names, report, table.titles))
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


def where_remedy(table: Table, time: TimeColumns, options: ReadOptions) -> str | None:
    """For a table of several series: the columns that tell them apart, their values, and a `where` that picks one."""
    labels = {
        name: table.text(column).to_pandas()
        for column, (name, sample) in enumerate(zip(table.names, table.samples, strict=True))
        if column not in time.taken and name != options.column and _holds_labels(name, sample)
    }
    labels = {name: cells for name, cells in labels.items() if 1 < cells.nunique() < len(table)}
    rows = pd.DataFrame(labels | {column: table.text(column).to_pandas() for column in time.roles.values()})
    stamps, names = list(set(time.roles.values())), list(labels)[:12]
    if not names:
        return None
    # The fewest columns that leave no more repeated stamps than all of them do.
    fewest = rows.duplicated([*stamps, *names]).sum()
    choices = itertools.chain.from_iterable(itertools.combinations(names, count) for count in (1, 2, 3, len(names)))
    chosen = next(list(choice) for choice in choices if rows.duplicated([*stamps, *choice]).sum() == fewest)
    if rows.duplicated(stamps).sum() == fewest:  # irregular readings share no stamps
        chosen = [name for name in names if words(name) & _SOURCES][:1]
    where = dict(options.where or {}) | {name: rows[name].iloc[0] for name in chosen}
    if len(chosen) == 1 and not words(chosen[0]) & _SOURCES and len(group := _taking_turns(rows, stamps, *chosen)) > 1:
        where[chosen[0]] = group
    values = "; ".join(f"'{name}' has {listed(list(labels[name].unique()[:13]))}" for name in names)
    return f"Pick one series with `where: {where}`. The column {values}" if chosen else None


def _taking_turns(rows: pd.DataFrame, stamps: list[int], name: str) -> list[str]:
    """The first label, and those that make one series with it, as `Offtake Night` does with `Offtake Day`."""
    first, *others = rows[name].unique()[:12]
    group, rows = [first], rows.drop_duplicates([*stamps, name])
    for label in others:
        together = rows[rows[name].isin([*group, label])]
        if label.split()[:1] == first.split()[:1] and not together.duplicated(stamps).any():
            group.append(label)
    return group


def _holds_labels(name: str, sample: list[str]) -> bool:
    is_text = not all(is_number(cell) or is_missing(cell) for cell in sample)
    return is_text or bool(words(name) & _SOURCES) or (len(set(sample)) <= 20 and all(map(str.isdigit, sample)))


def check_one_source(table: Table, time: TimeColumns, options: ReadOptions, report: Report) -> None:
    """Refuse irregular readings of several sensors. They share no stamps, so no duplicate would show the mix."""
    for column, name in enumerate(table.names):
        if column not in time.taken and words(name) & _SOURCES and 1 < len(table.text(column).unique()) < len(table):
            remedy = where_remedy(table, time, options) or "Pick one with `where`"
            raise report.error(f"column '{name}' tells several series apart", remedy)


def without_invalid(table: Table, column: int, values: Floats, report: Report) -> Floats:
    """The values, with a gap in each row that their column of statuses marks as invalid."""
    statuses = [place for place, name in enumerate(table.names) if words(name) & _STATUS and place != column]
    numeric = [place for place, sample in enumerate(table.samples) if any(map(is_number, sample[:5]))]
    others = {word for place in numeric if place not in statuses for word in words(table.names[place])}
    others -= words(table.names[column])
    # `gas_status` is not about electricity. Of several, the first to the right of the values is theirs.
    statuses = [place for place in statuses if not words(table.names[place]) & others]
    for place in sorted(statuses, key=lambda place: (place < column, abs(place - column)))[:1]:
        name, coded = table.names[place], table.text(place).dictionary_encode()
        for code, mark in enumerate(coded.dictionary.to_pylist()[:50]):
            rows = coded.indices.to_numpy() == code
            if _INVALID.match(mark) or any(mark.lower() in _INVALID_IF.get(word, ()) for word in words(name)):
                report.warnings.append(f"Rows whose '{name}' is '{mark}', each left as a gap: {rows.sum()}.")
                values = np.where(rows, np.nan, values)
            elif (values[rows] == 0).all() and rows.mean() < 0.3 and (values[~rows] == 0).mean() < 0.2:
                problem = f"All {rows.sum()} rows whose '{name}' is '{mark}' hold 0"
                report.warnings.append(f"{problem}. If they are invalid, keep only the others with `where`.")
    return values
