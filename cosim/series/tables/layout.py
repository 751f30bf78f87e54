"""Finds the table in rows of cells: its header and its rows of data, among titles, comments, totals and footers."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from cosim.arrays import Bools, Ints
from cosim.errors import InputError
from cosim.series.tables.stamps import are_stamps, kind_of
from cosim.series.tables.table import (
    CellGrid,
    Cells,
    Report,
    Table,
    distinct,
    flags,
    folded,
    matching,
    one_table,
    shortened,
    spread,
    year_step_s,
)
from cosim.series.tables.units import match_unit
from cosim.series.tables.values import is_missing, is_number, numbers_or_missing

_TOTAL = re.compile(
    r"(?i)[\W\d]*(?:\w+ )?(?:(?:sub|grand ?)?tota+l[esit]?|totaux|\w*summ[ea]|sum|som|somme|suma|gesamt\w*|checksum|"
    r"average|avg|mean|mittel\w*|durchschnitt|moyenne|m(?:in|ax)(?:imum)?|peak|count)\b"
)
_COMMENT = ("#", "//", "%", "!")
_MOST_ROWS = 8  # of a header
_MOST_TITLES = 15  # rows above the header that hold a date or a number where the data do
_NO_TABLE = ("no table of stamps or numbers was found", "Give a column of values under its name")


@dataclass(frozen=True)
class _RowForm:
    """What a typical row of data looks like in this file."""

    key: int  # the column that every such row fills
    stamped: bool  # with a stamp, or else with a number
    numeric: list[int]  # the columns of numbers
    width: int  # how many cells it fills

    def values(self, row: list[str]) -> list[str]:
        return [_cell_of(row, place) for place in self.numeric or [self.key]]

    def unreadable(self, row: list[str], report: Report, line: int) -> InputError:
        what = "a date or a time" if self.stamped else "a number"
        return report.error(f"'{shortened(_cell_of(row, self.key))}' is not {what}", "Correct or remove the row", line)

    def is_total(self, row: list[str]) -> bool:
        """Whether the row has a label such as Total or Average, and is not just data with a damaged stamp."""
        label = _cell_of(row, self.key)
        labels = [label] if self.stamped and label[:1].isdigit() else row
        return any(_TOTAL.match(cell[:100]) for cell in labels)


def find_table(grid: CellGrid, column: object, report: Report, time_column: object = None) -> Table:
    """The table among the cells. If blocks of rows have headers that differ, it is those that have `column`.

    Of several columns of stamps, it is `time_column` that each row must fill, or else the first.
    """
    width = int(grid.widths.max(initial=0))
    report.check_size(len(grid), width)
    columns = [grid.column(index) for index in range(width)]
    filled = np.zeros(len(grid), dtype=np.int64)
    for cells in columns:
        filled += _filled(cells)
    used = np.flatnonzero(filled)
    sample = [grid.row(index) for index in used[spread(len(used), 100)]]
    form = _row_form(sample, report)
    for row in map(grid.row, used[:_MOST_TITLES]) if form.stamped and isinstance(time_column, str) else ():
        for key in matching(time_column, row)[:1]:
            if 2 * sum(bool(kind_of(_cell_of(other, key))) for other in sample) > len(sample):
                form = replace(form, key=key)
    body = _body(grid, columns, filled, form, report)
    if form.stamped and len(blocks := _blocks(grid, body, used, form)) > 1:
        tables = [
            find_table(replace(grid, rows=grid.rows.take(at), lines=grid.lines[at]), None, report) for at in blocks
        ]
        return one_table(tables, column, report)
    is_other = filled > 0
    is_other[body] = False
    above, below = np.split(others := np.flatnonzero(is_other), [np.searchsorted(others, body[0])])
    header = _find_header(grid, above, form, report)
    _check_left_out(grid, below, list(header.values()), int(body[-1]), form, report)
    numbered = _numbered_header(grid, body, list(header.values()), form, report)
    body = body[len(numbered) :]
    columns = [cells.take(body) for cells in columns]
    _check_widths(grid, columns, body, list(header.values()), report)
    names = _names_of(list(header.values()) or numbered, width)
    kept = [index for index in range(width) if names[index] or _filled(columns[index]).any()]
    around = [index for index in (*above[-200:], *below[below > body[-1]][:50]) if index not in header]
    preamble = "\n".join("\t".join(grid.row(index)).strip()[:1000] for index in around)
    labels = distinct([names[index] or str(index + 1) for index in kept])
    # Rows that the names do not need may still be what a user calls a column by.
    run = np.split(above, np.flatnonzero(np.diff(above) > 1) + 1)[-1]  # with no empty line between them
    stack = [row for index in run[-_MOST_ROWS:] if all(form.values(row := grid.row(index)))] + numbered
    titles = {name: " ".join(_cell_of(row, i) for row in stack) for name, i in zip(labels, kept, strict=True)}
    table = Table(labels, [columns[index] for index in kept], grid.lines[body], preamble, grid.delimiter)
    return replace(table, titles=titles) if len(stack) > 1 or len(header) > 1 else table


def _blocks(grid: CellGrid, body: Ints, used: Ints, form: _RowForm) -> list[Ints]:
    """For each distinct header that stands right above some data, the rows from it to the next other header."""
    firsts = body[np.diff(body, prepend=-2) > 1]  # of each run of data
    above = np.setdiff1d(used[used.searchsorted(firsts) - 1], body, assume_unique=True)
    rows = ((int(index), grid.row(index)) for index in above[above < body[-1]][:100_000])
    headers = {i: folded("".join(row)) for i, row in rows if _cell_of(row, form.key) and _is_header(row, form)}
    edges, blocks = [0, *list(headers)[1:], len(grid)], dict[str, list[Ints]]()
    for header, (start, end) in zip(headers.values(), pairwise(edges), strict=False):
        blocks.setdefault(header, []).append(np.arange(start, end))
    return [np.concatenate(parts) for parts in blocks.values()] if len(blocks) <= _MOST_ROWS else []


def _is_header(row: list[str], form: _RowForm) -> bool:
    values = list(filter(None, form.values(row)))
    return bool(values) and all(map(_is_text, values)) and not (_is_comment(row) or kind_of(_cell_of(row, form.key)))


def _numbered_header(
    grid: CellGrid, body: Ints, header: list[list[str]], form: _RowForm, report: Report
) -> list[list[str]]:
    """The first row of a table with no stamps, if it holds heights, years or the columns' numbers, and not data."""
    row, line = grid.row(body[0]), grid.lines[body[0]]
    if form.stamped or len(body) < 12 or year_step_s(len(body)) or not all(map(str.isdecimal, form.values(row))):
        return []
    rows = [row, *(grid.row(index) for index in body[1:][spread(len(body) - 1, 300)])]
    numbers = np.array([[_plain_number(cell) for cell in form.values(one)] for one in rows])
    first, low, high = numbers[0], np.fmin.reduce(numbers[1:]), np.fmax.reduce(numbers[1:])
    is_far = (high > low) & ((first > high + (high - low)) | (first < low - (high - low)))
    is_counting = len(first) > 2 and (np.diff(first) == 1).all() and not (np.diff(numbers[1]) == 1).all()
    is_one_over_a_year = year_step_s(len(body) - 1)
    if not (is_counting or (is_far.any() and (len(first) > 2 or is_one_over_a_year))):
        return []
    # One odd number may be a spike, and columns that have their names need no more.
    is_named = len(header) == 1 and len(set(form.values(header[0])) - {""}) == len(first)
    is_plainly_odd = is_counting or (is_far.mean() > 0.5 and first.any())
    if is_one_over_a_year or len(header) > 1 or (is_plainly_odd and not is_named):
        report.warnings.append(f"Line {line} was read as a header, as its numbers are unlike the others.")
        return [row]
    report.warnings.append(f"The numbers of line {line} are unlike the others. If it is a header, remove it.")
    return []


def _plain_number(cell: str) -> float:
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?\d{1,20}(?:[.,]\d+)?(?:e0)?", cell) else np.nan


def _filled(cells: Cells) -> Bools:
    return flags(pc.not_equal(cells, ""))


def _row_form(sample: list[list[str]], report: Report) -> _RowForm:
    sample = [row for row in sample if not _is_comment(row)]
    stamps = Counter(index for row in sample for index, cell in enumerate(row) if kind_of(cell))
    numbers = Counter(index for row in sample for index, cell in enumerate(row) if is_number(cell))
    if not stamps and not numbers:
        raise report.error(*_NO_TABLE)
    stamped = max(stamps.values(), default=0) >= 0.3 * max(numbers.values(), default=0)
    counts = stamps if stamped else numbers
    most = max(counts.values())
    key = min(index for index, count in counts.items() if count >= 0.7 * most)
    data = [row for row in sample if (kind_of if stamped else is_number)(_cell_of(row, key))]
    numbers = Counter(index for row in data for index, cell in enumerate(row) if is_number(cell))
    numeric = sorted(index for index, count in numbers.items() if count >= 0.2 * max(numbers.values()))
    return _RowForm(key, stamped, numeric, int(np.median([sum(map(bool, row)) for row in data])))


def _body(grid: CellGrid, columns: list[Cells], filled: Ints, form: _RowForm, report: Report) -> Ints:
    """The rows of data."""
    keyed = (are_stamps if form.stamped else numbers_or_missing)(columns[form.key]) & (filled > 0)
    if form.key > 0:
        keyed &= ~flags(pc.starts_with(columns[0], "#"))
    if not keyed.any():
        raise report.error(*_NO_TABLE)
    body = _without_titles(grid, keyed, filled, form)
    if not form.stamped:
        return _list_rows(grid, body, filled, form, report)
    is_signed = len(body) > 2 and filled[body[-1]] == 1 and body[-1] > body[-2] + 1 == body[-3] + 2
    return body[:-1] if is_signed else body  # a lone date set apart below the table tells when it was made


def _without_titles(grid: CellGrid, keyed: Bools, filled: Ints, form: _RowForm) -> Ints:
    """The rows of data, without titles that also hold a date or a number. Such a title has a header below it."""
    body = np.flatnonzero(keyed)
    model, start = grid.row(body[len(body) // 2]), 0
    is_list = not form.stamped and len(form.numeric) == 1
    for index in body[0] + np.flatnonzero(filled[body[0] : body[min(_MOST_TITLES, len(body) // 2)]])[:200]:
        row = grid.row(index)
        if not keyed[index]:
            start = index if all(map(_is_text, form.values(row))) and not _is_comment(row) else start
        elif _is_like(row, model, form) and not (is_list and re.fullmatch(r"(19|20)\d\d", row[form.key])):
            break
    return body[body >= start]


def _is_like(row: list[str], model: list[str], form: _RowForm) -> bool:
    values = form.values(row)
    same_stamps = all(kind_of(_cell_of(row, place)) for place, cell in enumerate(model) if kind_of(cell))
    same_texts = all(_is_text(_cell_of(model, place)) for place, cell in enumerate(row) if _is_text(cell))
    return same_stamps and same_texts and sum(map(is_number, values)) > len(values) / 2


def _list_rows(grid: CellGrid, body: Ints, filled: Ints, form: _RowForm, report: Report) -> Ints:
    """The rows of a list with no stamps. An empty line in it is a gap only if the list then makes a whole year."""
    if not form.is_total(grid.row(body[len(body) // 2])):
        body = np.setdiff1d(body, [i for i in (*body[:5], *body[-5:]) if form.is_total(grid.row(i))], True)
    inside = np.arange(body[0], body[-1] + 1)
    empty = inside[filled[inside] == 0]
    if not len(empty) or year_step_s(len(body)) or len(empty) == len(body) - 1:
        return body
    if form.width > 1 and (grid.widths[empty] <= 1).all():  # a gap would keep its delimiters
        return body
    if year_step_s(len(body) + len(empty)):
        return np.union1d(body, empty)
    remedy = "Remove it, or write N/A on it to mark a gap"
    raise report.error("an empty line in a list may be a gap or nothing", remedy, grid.lines[empty[0]])


def _check_left_out(
    grid: CellGrid, others: Ints, header: list[list[str]], last: int, form: _RowForm, report: Report
) -> None:
    """Refuse a left-out row unless it is clearly a comment, header, total or footer. No data are lost silently."""
    totals = 0
    for index in others:
        row = grid.row(index)
        if _is_comment(row) or any(list(filter(None, row)) == list(filter(None, known)) for known in header):
            continue
        label, values = _cell_of(row, form.key), form.values(row)
        has_values = any(map(is_number, values))
        is_footer = index > last and not re.match(r"[-+]?\d[\d.,:/ -]*\w?$|\d.*\d:\d|\d\S*$", label[:100])
        if form.is_total(row) or is_footer or (kind_of(label) and not has_values):
            totals += has_values
        elif has_values or label[:1].isdigit() or not form.stamped:
            raise form.unreadable(row, report, grid.lines[index])
        elif all(map(_is_text, values)):
            remedy = "Keep one table in a file, under one header"
            raise report.error("another table seems to begin here", remedy, grid.lines[index])
    if totals:
        report.notes.append(f"Rows of totals left out: {totals}.")


def _check_widths(grid: CellGrid, columns: list[Cells], body: Ints, header: list[list[str]], report: Report) -> None:
    """Refuse a row with too many cells, as from an unquoted decimal comma, and warn of one with too few."""
    if not grid.delimiter:
        return
    widths = grid.widths[body]
    usual = int(np.median(widths))
    width = max(map(len, header)) if header else usual
    if grid.delimiter == "," and (widths > width).any():
        # The extra cell may have moved into a last column that is otherwise empty.
        while width > 1 and not (_filled(columns[width - 1]) & (widths <= width)).any() and usual == width:
            width -= 1
        while header and usual > width and not any(_cell_of(row, width - 1) for row in header):
            width -= 1
    for cells in columns[width:]:
        if (extra := _filled(cells)).any():
            remedy = "Name every column, and put quotation marks around a number or text that holds the delimiter"
            raise report.error("this row has more cells than columns", remedy, grid.lines[body[extra.argmax()]])
    if (short := widths < min(usual, width)).any() and _filled(columns[min(usual, width) - 1]).any():
        line = grid.lines[body[short.argmax()]]
        report.warnings.append(f"Line {line} has too few cells; the last were taken as empty.")


def _find_header(grid: CellGrid, before: Ints, form: _RowForm, report: Report) -> dict[int, list[str]]:
    """The rows of the header by their place, top first."""
    rows = {int(index): row for index in before[-50:] if _may_name(row := grid.row(index), form)}
    plain = [index for index, row in rows.items() if not _is_comment(row)]
    if not plain:
        fitting = [index for index, row in rows.items() if sum(map(bool, row)) == form.width]
        return {index: [rows[index][0].lstrip("#/%! "), *rows[index][1:]] for index in fitting[-1:]}
    top = plain[-1]
    _refuse_damaged_data(rows[top], rows.get(top - 1), form, report, int(grid.lines[top]))
    header = {top: rows[top]}
    while top - 1 in plain and len(header) < _MOST_ROWS and _needs_more(list(header.values()), rows[top - 1], form):
        top -= 1
        header = {top: rows[top], **header}
    return header


def _names_of(header: list[list[str]], width: int) -> list[str]:
    """The name of each column, joined from the rows of the header. A row of units is added in brackets."""
    names = []
    for place in range(width):
        first, *rest = [" ".join(cell.split()) for row in header if (cell := _cell_of(row, place))] or [""]
        first = re.sub(r"^(\d+\.\d+)e0$", r"\1", first)  # a number in a workbook
        parts = [f"[{part.strip('[]()')}]" if match_unit(part) else part for part in rest if part != "-"]
        names.append(" ".join([first, *parts])[:300])
    return names


def _may_name(row: list[str], form: _RowForm) -> bool:
    """Whether a row could be a part of the header: it is not a title, a ruled line or a total."""
    values = form.values(row)
    is_title = not any(row[1:]) and form.width > 2
    is_rule = re.fullmatch(r"[-=_+ ]+", "".join(row))
    is_sum = form.is_total(row) and not any(map(_is_text, values))
    return any(values) and not (is_title or is_rule or is_sum)


def _refuse_damaged_data(row: list[str], above: list[str] | None, form: _RowForm, report: Report, line: int) -> None:
    """Refuse a first row of data that is damaged, so that it is not mistaken for the header."""
    label = _cell_of(row, form.key)
    if form.stamped:
        under_names = above is not None and all(map(_is_text, form.values(above))) and not label
        is_data = not any(map(_is_text, form.values(row))) and (under_names or re.search(r"\d", label))
    else:
        is_data = re.fullmatch(r"[-+]?\d[\d.,]*\w?", label)
    if is_data:
        raise form.unreadable(row, report, line)


def _needs_more(header: list[list[str]], above: list[str], form: _RowForm) -> bool:
    """Whether these rows hold only units or repeated names, so that the row above is a part of the header."""
    named_above = sum(map(bool, form.values(above)))
    cells = list(filter(None, form.values(header[0])))
    if len(header) == 1 and named_above == len(form.values(above)):
        is_unit = [bool(match_unit(cell) or re.fullmatch(r"\[.*\]|\(.*\)|-", cell)) for cell in cells]
        are_names = all(map(_is_text, form.values(above)))
        names_time = are_names and re.search(r"(?i)time|date|datum|zeit", _cell_of(above, form.key))
        lacks_time_name = not _cell_of(header[0], form.key)
        is_of_units = all(is_unit) or (any(is_unit) and (lacks_time_name or (are_names and not form.stamped)))
        if is_of_units or (names_time and lacks_time_name):
            return True
    names = form.values(_names_of(header, max(form.numeric, default=0) + 1))
    return len(set(names) - {""}) < len(names) and named_above > 1


def _cell_of(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(_COMMENT) and not is_missing(row[0]) and row[0] not in ("#", "%")


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))
