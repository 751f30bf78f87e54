"""The values of a table: which rows and columns hold them, their numbers, and their unit.

A number may have either decimal mark, any grouping of thousands, and its sign or unit in several places.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.table import (
    IDENTIFIER,
    TEXT,
    Cells,
    Report,
    Table,
    cells_under,
    find_name,
    flags,
    listed,
    words,
)
from cosim.series.tables.units import Unit, match_unit, unit_in_name, unknown_unit

_MISSING = re.compile(
    r"|[-\u2013\u2014]{1,3}|[?.]|n[./]?[ade]\.?|n\.v\.|k\.a\.|-?nan|null|none|nil|<na>|\\n|missing|no data|unknown|"
    r"unavailable|#(?:n/?[abdv]|value!|wert!|div/0!|num!|ref!|null!)",
    re.I,
)
_MISSING_CODES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0, 999999.0)
_SPACES = " \u00a0\u202f\u2009"
_GROUPING = f"{_SPACES}'\u2019"
_DIGITS = rf"(?:\d{{1,3}}(?:[{_GROUPING}]\d{{3}})+(?:[.,]\d*)?|[.,]?\d[\d.,]*)(?:[eE][-+]?\d+)?"
_MINUS = "\u2212\u2013"
_WRITTEN = (
    rf"^(?:=\"|')?(?P<open>\()?(?P<sign>[-+{_MINUS}]?)[$€£]? ?(?P<inner>-?)(?P<digits>{_DIGITS})(?P<after>-?)"
    rf"[{_SPACES}]?(?P<unit>[^\d\s()\"][^\s()\"]*)?(?P<close>\))?\"?$"
)
_NUMBER = re.compile(_WRITTEN, re.A)
_CURRENCIES = ("", "€", "$", "£", "EUR")
_WITH_MARK = {
    ".": r"^(?:(?:\d+|[1-9]\d{0,2}(?:,\d\d\d?)*,\d{3})(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?$",
    ",": r"^(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?$",
}
_SCIENTIFIC = r"^\d+\.\d+[eE][-+]?\d+$"  # a point that is a decimal mark in any locale
_OTHER = {".": ",", ",": "."}
_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unité", "unite", "unidad", "eenheid", "maßeinheit"}
_AROUND_UNIT = {"attributes", "of", "measure", "measurement"}
_RATING = re.compile(r"(?i)capacity|rated|rating|nominal|size|install|nenn")
_REACH = 6  # how many columns a unit may stand from its values


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    found = _NUMBER.match(cell) if len(cell) < 60 else None
    if not found or not _marks_of(found["digits"]):
        return False
    return (found["unit"] or "") in _CURRENCIES or match_unit(found["unit"]) is not None


def with_missing_marked(cells: Cells, options: ReadOptions) -> Cells:
    """Replace the words that the user lists under `missing` with N/A, which every later stage knows."""
    words = [word.strip().lower() for word in options.missing or () if isinstance(word, str)]
    if not words or cells.type != TEXT:
        return cells
    is_word = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), _texts(words))
    return pc.if_else(is_word, pa.scalar("N/A", TEXT), cells)


def numbers_or_missing(cells: Cells) -> Bools:
    """Whether each cell is a number, or a word for a missing value."""
    plain = flags(pc.match_substring_regex(cells, r"^-?\d+(?:[.,]\d+)?$")) | _missing(cells)
    rest = np.flatnonzero(~plain)
    plain[rest] = [is_number(cell) for cell in cells.take(rest).to_pylist()]
    return plain


def plain_numbers(table: Table, column: int) -> Floats | None:
    """The numbers of a column that may count rows or tell the time. None unless each cell is a plain, finite number."""
    try:
        cells = table.columns[column]
        cells = pc.cast(pc.replace_substring(cells, ",", "."), pa.float64()) if cells.type == TEXT else cells
    except pa.ArrowInvalid:
        return None
    values = _floats(cells)
    return values if np.isfinite(values).all() else None


def read_numbers(table: Table, column: int, options: ReadOptions, report: Report) -> tuple[Floats, Unit | None]:
    """The values of a column, NaN where missing, and the unit if the cells spell one."""
    cells, unit = table.columns[column], None
    codes = [code for code in options.missing or () if not isinstance(code, str)]
    if cells.type != TEXT:
        values = _floats(cells)
    else:
        absent = _missing(cells)
        values = np.full(len(cells), np.nan)
        rows = np.flatnonzero(~absent)
        values[rows], unit = _Column(table, column, rows, options, report).read()
    values[np.isin(values, codes)] = np.nan
    if (infinite := np.abs(values) > 1e100).any():
        row = infinite.argmax()
        raise report.error(f"'{table.cell(column, row)}' is not a finite number", "Correct it", table.lines[row])
    if options.missing is None:
        _refuse_missing_codes(values, table, report)
    return values, unit


class _Column:
    """Reads the numbers of one column, from the cells that are not missing."""

    def __init__(self, table: Table, column: int, rows: Ints, options: ReadOptions, report: Report) -> None:
        self.table, self.column, self.rows, self.report = table, column, rows, report
        self.decimal = options.decimal
        self.cells = table.columns[column].take(rows)

    def read(self) -> tuple[Floats, Unit | None]:
        if (plain_values := self._read_plainly()) is not None:
            return plain_values, None
        digits, negative, unit = self._taken_apart()
        scientific = flags(pc.match_substring_regex(digits, _SCIENTIFIC))
        fits = {mark: flags(pc.match_substring_regex(digits, form)) | scientific for mark, form in _WITH_MARK.items()}
        self._require(fits["."] | fits[","], "is not a number")
        twofold = fits["."] & fits[","] & ~scientific & flags(pc.match_substring_regex(digits, "[.,]"))
        mark = self.decimal or self._decimal_mark(digits, fits, twofold)
        self._require(fits[mark], f"does not have '{mark}' as its decimal mark, as the others do")
        plain = pc.replace_substring(pc.replace_substring(digits, _OTHER[mark], ""), mark, ".")
        values = _floats(pc.cast(pc.if_else(scientific, digits, plain), pa.float64()))
        grouped = twofold & flags(pc.match_substring(digits, _OTHER[mark]))
        if not self.decimal and 0 < grouped.sum() < 0.1 * len(values) and (largest := values[~grouped].max()) < 100:
            self._require(~grouped, f"would be far above the other values, which reach {largest:g}")
        return np.where(negative, -values, values), unit

    def _read_plainly(self) -> Floats | None:
        """The quick way, for a known decimal mark and no grouping or unit. None if a cell needs more."""
        shown = {self.decimal or _marks_of(cell.lstrip("-")) for cell in self.table.samples[self.column]}
        if "." in shown:
            cells = self.cells
        elif "," in shown and not pc.any(pc.match_substring(self.cells, ".")).as_py():
            cells = pc.replace_substring(self.cells, ",", ".")
        else:
            return None
        try:
            return _floats(pc.cast(cells, pa.float64()))
        except pa.ArrowInvalid:
            return None

    def _taken_apart(self) -> tuple[Cells, Bools, Unit | None]:
        """The digits, the signs and the one unit."""
        if pc.all(pc.match_substring_regex(self.cells, r"^-?[\d.,]+$"), min_count=0).as_py():
            return pc.utf8_ltrim(self.cells, "-"), flags(pc.starts_with(self.cells, "-")), None
        parts = pc.extract_regex(self.cells, _WRITTEN)
        self._require(flags(parts.is_valid()), "is not a number")
        minus = sum(~flags(pc.is_in(parts.field(name), _texts(["", "+"]))) * 1 for name in ("sign", "inner", "after"))
        opened, closed = (flags(pc.not_equal(parts.field(name), "")) for name in ("open", "close"))
        self._require((opened == closed) & (minus + opened <= 1), "is not a number")
        suffixes = parts.field("unit")
        named = ~flags(pc.is_in(suffixes, _texts(_CURRENCIES)))
        unit = None
        if named.any():
            first = suffixes[int(named.argmax())].as_py()
            unit = match_unit(first)
            self._require(~named | (unit is not None), "is not a number")
            self._require(~named | flags(pc.equal(suffixes, first)), f"is not in {first}, as an earlier value is")
            zero = flags(pc.match_substring_regex(parts.field("digits"), "^[0.,]+$"))
            self._require(named | zero if named.mean() > 0.5 else ~named, "differs from the others in its unit")
        return pc.replace_substring_regex(parts.field("digits"), f"[{_GROUPING}]", ""), minus + opened > 0, unit

    def _decimal_mark(self, digits: Cells, fits: dict[str, Bools], twofold: Bools) -> str:
        """Decide between point and comma: from this column, else from the others, else from the dates and delimiter.

        `fits` tells for each mark which cells are numbers with it. `twofold` are the cells, such as 1.234, whose value
        depends on the mark.
        """
        if not (fits["."] == fits[","]).all():
            return "." if fits["."].sum() >= fits[","].sum() else ","
        if not twofold.any():
            return "."
        example = digits[int(twofold.argmax())].as_py()
        seen = "." if "." in example else ","
        self._require(~twofold | flags(pc.match_substring(digits, seen)), f"has another mark than '{example}'")
        cells = [cell.lstrip("-") for sample in self.table.samples for cell in sample]
        if len(elsewhere := {marks for cell in cells if len(marks := _marks_of(cell)) == 1}) == 1:
            return elsewhere.pop()
        dotted_dates = any(re.match(r"\d\d?\.\d\d?\.\d\d", cell) for cell in cells)
        delimiter = self.table.delimiter
        suggests_comma = dotted_dates or delimiter == ";"
        if _looks_grouped(digits) and not (seen == "." and delimiter == ","):
            return _OTHER[seen]
        if delimiter == "," and any(re.search(r"^\d\d?/(?:1[3-9]|[23]\d)/|\d [AP]M$", cell) for cell in cells):
            return "."  # American stamps
        if seen == "." and (delimiter == "," or not suggests_comma):
            return "."
        if seen == "," and suggests_comma:
            self.report.warnings.append(f"'{example}' was read with a decimal comma. If it is not, set `decimal`.")
            return ","
        problem = "may have a decimal mark or a thousands separator"
        raise self._error(int(twofold.argmax()), problem, 'Set `decimal` to "." or ","')

    def _require(self, good: Bools, problem: str) -> None:
        if not good.all():
            remedy = "Correct it, or list it under `missing` if it stands for no value"
            raise self._error(int(good.argmin()), problem, remedy)

    def _error(self, place: int, problem: str, remedy: str) -> InputError:
        row, name = self.rows[place], self.table.names[self.column]
        text = f"'{self.table.cell(self.column, row)}' in column '{name}' {problem}"
        return self.report.error(text, remedy, self.table.lines[row])


def _looks_grouped(digits: Cells) -> bool:
    """Whether the column has both 950 and 1,200. Decimals would be padded with zeros on all values or on none."""
    return all(pc.any(pc.match_substring_regex(digits, form)).as_py() for form in (r"^[1-9]\d\d$", r"[.,]\d\d0$"))


def _marks_of(digits: str) -> str:
    """The decimal marks with which these digits are a number."""
    digits = re.sub(f"[{_GROUPING}]", "", digits)
    if re.match(_SCIENTIFIC, digits):
        return ".,"
    return "".join(mark for mark, form in _WITH_MARK.items() if re.match(form, digits, re.A))


def _missing(cells: Cells) -> Bools:
    absent = np.zeros(len(cells), dtype=bool)
    # No such word ends in a digit.
    rows = np.flatnonzero(flags(pc.equal(pc.ascii_rtrim(cells, "0123456789"), cells)))
    coded = cells.take(rows).dictionary_encode()
    absent[rows] = np.array([is_missing(word) for word in coded.dictionary.to_pylist()], bool)[coded.indices.to_numpy()]
    return absent


def _refuse_missing_codes(values: Floats, table: Table, report: Report) -> None:
    """Refuse a value such as -999 that stands far from the others, since it probably means "no value"."""
    coded = np.isin(values, _MISSING_CODES)
    others = np.abs(values[~coded & ~np.isnan(values)])
    if coded.any() and len(others):
        code = values[coded.argmax()]
        # A negative code stands out from any series that is never negative, however large.
        if others.max() < abs(code) / 3 or (code < 0 and values[~coded & ~np.isnan(values)].min() >= 0):
            remedy = f"Set `missing` to [{code:g}] if it is, or to [] if it is a true value"
            raise report.error(f"{code:g} looks like a code for a missing value", remedy, table.lines[coded.argmax()])


def _floats(cells: Cells) -> Floats:
    return np.array(cells.to_numpy(zero_copy_only=False), dtype=np.float64)


def _texts(words: Sequence[str]) -> Cells:
    return pa.array(words, TEXT)


def value_columns(table: Table, taken: set[int], options: ReadOptions, every: bool, report: Report) -> list[int]:
    """The columns to read: the one that is named, `every` one with numbers, or the only one. `taken` are the time's."""
    if options.column is not None:
        free = [column for column in range(len(table.names)) if column not in taken]
        if (named := table.columns_called(options.column)) and taken.issuperset(named):
            raise report.error(f"column '{table.names[named[0]]}' holds the time", "Set `column` to a column of values")
        return [free[find_name(options.column, [table.names[column] for column in free], report, table.titles)]]
    numeric, empty = [], []
    for column, sample in enumerate(table.samples):
        cells = [cell for cell in sample if not is_missing(cell)]
        is_identifier = len(set(cells)) == 1 and words(table.names[column]) & IDENTIFIER
        if column in taken or (is_identifier and len(table.names) > len(taken) + 1):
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


def unit_of(table: Table, column: int, where: Callable[[], str | None], report: Report) -> Unit | None:
    """The unit in the column's name, in a column beside it, in the text around the table, or else of the format."""
    name = table.names[column]
    if unit := unit_in_name(name) or match_unit(table.units.get(name, "")):
        return unit
    if re.search(r"(?i)(?<![a-z])[kmg]wh?(?![a-z])", name):
        report.warnings.append(f"The name '{name}' gives no clear unit. Set `unit`.")
        return None
    unit = _unit_beside(table, column, where, report) or _unit_around(name, table.preamble)
    if unit:
        report.notes.append(f"The unit {unit.symbol} is not in the header, but stated elsewhere in the file.")
    elif unknown := unknown_unit(name):
        report.warnings.append(f"The unit '{unknown}' of '{name}' is not known, so it is not converted. Set `unit`.")
    return unit


def _unit_beside(table: Table, column: int, where: Callable[[], str | None], report: Report) -> Unit | None:
    """From a column of units, or of labels such as `Import (kW)`. It belongs to the nearest column of values."""
    for other in range(max(0, column - _REACH), min(len(table.names), column + _REACH + 1)):
        sample = table.samples[other]
        is_of_units = (named := words(table.names[other]) - _AROUND_UNIT) and named <= _UNIT_WORDS
        if not sample or is_number(sample[0]) or not (is_of_units or _unit_in_cell(sample[0], table.names[other])):
            continue
        nearby = range(max(0, other - _REACH), min(len(table.names), other + _REACH + 1))
        rivals = [place for place in nearby if place == column or _holds_values(table, place)]
        if column == min(rivals, key=lambda place: abs(place - other)):
            texts = [text for text in table.text(other).unique().to_pylist() if not is_missing(text)]
            units = {_unit_in_cell(text, table.names[other]) for text in texts}
            if len(units) > 1:
                remedy = where() or "Keep one with `where`"
                raise report.error(f"column '{table.names[other]}' gives several units", remedy)
            if units == {None}:
                report.warnings.append(f"The unit '{texts[0]}' is not known, so it is not converted. Set `unit`.")
            return units.pop() if units else None
    return None


def _unit_in_cell(text: str, column_name: str) -> Unit | None:
    if words(column_name) & _UNIT_WORDS:
        return match_unit(text)
    unit = unit_in_name(text) if text.endswith((")", "]")) else match_unit(text) if len(text) > 1 else None
    return unit if unit and unit.base in ("kW", "kvar", "per kWh") else None


def _holds_values(table: Table, column: int) -> bool:
    sample = table.samples[column]
    return any(map(is_number, sample[:5])) and len(set(sample)) > 1 and not words(table.names[column]) & IDENTIFIER


def _unit_around(name: str, preamble: str) -> Unit | None:
    """From `Load in MW`, `Load: demand (MW)`, `Unit: MW`, or a title such as `Prices in EUR/MWh`."""
    title = preamble.partition("\n")[0]
    statements = (
        re.findall(rf"(?i)(?<!\w){re.escape(name)}(?: in |: ?| ?[\[(])([^\s,;\])]+)", preamble),
        re.findall(rf"(?m)^{re.escape(name)}(?:: |  ).*\((\S+)\)$", preamble),
        re.findall(rf"(?m)^(?:\w+_units {re.escape(name)}|{re.escape(name)} units?)\t(.+)", preamble),
        re.findall(rf"(?i)\b(?:{'|'.join(_UNIT_WORDS)}|unit of measure(?:ment)?)\b\W{{0,3}}([^\s,;]+)", preamble),
        cells_under(_UNIT_WORDS, preamble),
        [] if _RATING.search(title) else re.findall(r"^[^\t:]* (?:in |[\[(])([^\s\])]{2,})[\])]?$", title),
    )
    stated = ({match_unit(text.rstrip("."), name) for text in texts} - {None} for texts in statements)
    units = next(filter(None, stated), set())
    return units.pop() if len(units) == 1 else None
