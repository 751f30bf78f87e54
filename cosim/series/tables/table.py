"""What the stages of reading pass to each other: rows of cells, then named columns, and a report for the user."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Ints
from cosim.errors import InputError, InputIssue, suggest
from cosim.series.tables.decode import misspellings
from cosim.series.tables.units import before_unit, without_unit
from cosim.timeline import DAY_S

MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 250_000_000
TEXT = pa.large_string()
Cells = Any  # an Arrow array of trimmed text, or of floats where the source has types
IDENTIFIER = {"id", "mpan", "mprn", "nmi", "ean", "serial", "account", "customer", "number", "postcode", "prm", "ptid"}
_STEPS_S = (3600, 1800, 900, 600, 300, 60)  # the steps at which a list may fill a year


@dataclass
class Report:
    """Collects notes and warnings about one source, and makes errors that name it."""

    source: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_file: bool = True

    def error(self, problem: str, remedy: str, line: int | np.integer[Any] | None = None) -> InputError:
        return InputError(InputIssue(problem, remedy, self.source, None if line is None else int(line)))

    def check_size(self, rows: int, columns: int) -> None:
        sizes = ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (rows * columns, MAX_CELLS, "cells"))
        for size, limit, what in sizes:
            if size > limit:
                raise self.error(f"{size:,} {what} are over the limit of {limit:,}", "Keep only what is needed")


@dataclass(frozen=True)
class CellGrid:
    """Rows of text cells, of any lengths."""

    rows: Any  # an Arrow array of lists
    lines: Ints
    delimiter: str = ""

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def widths(self) -> Ints:
        return np.asarray(np.diff(self.rows.offsets.to_numpy()), dtype=np.int64)

    def with_cells(self, cells: Cells) -> "CellGrid":
        return replace(self, rows=pa.ListArray.from_arrays(self.rows.offsets, cells))

    def row(self, index: int) -> list[str]:
        return [cell.strip() for cell in self.rows[int(index)].as_py()]

    def column(self, index: int) -> Cells:
        places = pa.array(self.rows.offsets.to_numpy()[:-1] + index, mask=self.widths <= index)
        return pc.utf8_trim_whitespace(self.rows.values.take(places).fill_null(""))


@dataclass(frozen=True)
class Table:
    """Named columns of equal length. `lines` holds each row's line in the file."""

    names: list[str]
    columns: list[Cells]
    lines: Ints
    preamble: str = ""  # the text around the table, which may state a zone or a unit
    delimiter: str = ""
    timezone: str | None = None  # of a typed column of instants
    units: dict[str, str] = field(default_factory=dict)  # that a pandas object carries or the format implies
    titles: dict[str, str] = field(default_factory=dict)  # all the text above each column, if it has several rows

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def heading(self) -> str:
        return "\n".join([self.preamble, "\t".join(self.names)])

    def columns_called(self, name: object) -> list[int]:
        return matching(name, self.names, self.titles)

    def text(self, column: int) -> Cells:
        return pc.cast(self.columns[column], TEXT).fill_null("")

    def cell(self, column: int, row: int | np.integer[Any]) -> str:
        return shortened(str(self.columns[column][int(row)].as_py()))

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, up to 60 cells that are not empty, taken from its whole length."""
        samples = []
        for cells in self.columns:
            filled = cells.filter(pc.not_equal(cells, "")) if cells.type == TEXT else cells.drop_null()
            samples.append([str(cell) for cell in filled.take(spread(len(filled), 60)).to_pylist()])
        return samples

    def take(self, rows: Ints) -> "Table":
        return replace(self, columns=[cells.take(rows) for cells in self.columns], lines=self.lines[rows])


def matching(name: object, names: list[str], titles: dict[str, str] | None = None) -> list[int]:
    """The positions of the columns that `name` means.

    An exact match wins. Otherwise letter case and spaces are ignored, then the unit, then all after a bracket.
    Then the name is tried as it would look in another code page. Last, its words may be anywhere in `titles`.
    """
    wanted = str(name)
    if wanted in names:
        return [place for place, known in enumerate(names) if known == wanted]
    for spelling in map(folded, [wanted, *misspellings(wanted)]):
        # Only the file's names are cut short: `Load [kW]` must not match `Load [MW]`.
        for shorten in (str, without_unit, before_unit, lambda known: re.split(r"[(\[]", known)[0]):
            if places := [place for place, known in enumerate(names) if folded(shorten(known)) == spelling]:
                return places
    parts = set(wanted.casefold().split())
    having = {known for known, title in (titles or {}).items() if parts <= set(f"{title} {known}".casefold().split())}
    return [place for place, known in enumerate(names) if known in having]


def find_name(name: object, names: list[str], report: Report, titles: dict[str, str] | None = None) -> int:
    """The position of the one column that `name` means."""
    places = matching(name, names, titles)
    if not places:
        raise report.error(f"there is no column '{name}'", suggest(name, names))
    if len(places) > 1:
        raise report.error(f"several columns are called '{name}'", f"Name one of {listed([names[p] for p in places])}")
    return places[0]


def distinct(names: list[str]) -> list[str]:
    """Equal names are numbered, all of them, so that none is picked by accident."""
    counts, seen, numbered = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} #{seen[name]}" if counts[name] > 1 else name)
    return numbered


def one_table(tables: list[Table], column: object, report: Report) -> Table:
    """Of the tables in a file, the one that has `column`. With none named, much shorter ones are only its facts."""
    tables = [table for table in tables if column is not None and table.columns_called(column)] or tables
    longest = max(map(len, tables))
    if len(tables := [table for table in tables if len(table) > longest / 5]) > 1:
        counts = Counter(name for table in tables for name in table.names)
        names = listed([name for name, count in counts.items() if count == 1 and "time" not in words(name)])
        remedy = f"Set `column` to one of {names}" if names else "Keep one of them in a file"
        raise report.error("the file has several tables or channels", remedy)
    return tables[0]


def folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> set[str]:
    """The words of a name such as `SettlementPeriod` or `hour_ending`."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def cells_under(labels: set[str], preamble: str) -> list[str]:
    """The cells below any of these labels in the text around a table, where facts may form a small second table."""
    rows = [line.split("\t") for line in preamble.splitlines()]
    pairs = (pair for above, below in pairwise(rows) if len(above) > 2 for pair in zip(above, below, strict=False))
    return [value for label, value in pairs if label.lower() in labels]


def spread(length: int, count: int) -> Ints:
    """Up to `count` places from the first to the last, at uneven distances so as not to follow a daily pattern."""
    if length <= count:
        return np.arange(length, dtype=np.int64)
    fractions = np.arange(count - 1) * (5**0.5 - 1) / 2 % 1
    return np.unique(np.append(fractions * length, length - 1).astype(np.int64))


def flags(mask: Any) -> Bools:
    """An Arrow array of booleans as a numpy array."""
    return np.asarray(mask.to_numpy(zero_copy_only=False), dtype=bool)


def listed(names: list[str]) -> str:
    return ", ".join(f"'{shortened(name)}'" for name in names[:12]) + ", ..." * (len(names) > 12)


def shortened(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:77]}..."


def year_step_s(count: int) -> int | None:
    """The step at which `count` values fill a year, common or leap."""
    return next((step_s for step_s in _STEPS_S if count * step_s in (365 * DAY_S, 366 * DAY_S)), None)


def placeholder_year(leap: bool) -> int:
    """The year in which a series with no year of its own is dated."""
    return 2004 if leap else 2001


def placeholder_day(days: float) -> int:
    """1 January of the placeholder year for a series that lasts `days`, counted from 1970."""
    year = placeholder_year(days == 366)
    return (year - 1970) * 365 + (year - 1969) // 4
