"""Finding the table among titles, comments, totals and footers."""

import re
from collections import Counter

import numpy as np
import pyarrow.compute as pc

from cosim.arrays import Bools, Ints
from cosim.series.reading.numbers import is_missing, is_number, numbers_or_missing
from cosim.series.reading.stamps import are_stamps, kind_of
from cosim.series.reading.table import Cells, Grid, Report, Table, flags, shortened, spread
from cosim.series.reading.units import match_unit
from cosim.series.reading.year import year_step_s

_TOTAL = re.compile(
    r"(?i)\W*(?:\w+ )?(?:(?:sub|grand ?)?tota+l[esit]?|totaux|\w*summ[ea]|sum|som|somme|suma|gesamt\w*|checksum|"
    r"average|avg|mean|mittel\w*|durchschnitt|moyenne|m(?:in|ax)(?:imum)?|peak|count)\b"
)
_COMMENT = ("#", "//", "%", "!")
_HEADER_ROWS = 8


def find_table(grid: Grid, report: Report) -> Table:
    width = int(grid.widths.max(initial=0))
    report.check_size(len(grid), width)
    columns = [grid.column(index) for index in range(width)]
    filled = np.zeros(len(grid), dtype=np.int64)
    for cells in columns:
        filled += flags(pc.not_equal(cells, ""))
    used = np.flatnonzero(filled)
    sample = [grid.row(index) for index in used[spread(len(used), 100)]]
    key, stamped, numeric = _anatomy([row for row in sample if not _is_comment(row)], report)
    keyed = are_stamps(columns[key]) if stamped else numbers_or_missing(columns[key]) & (filled > 0)
    keyed &= ~flags(pc.starts_with(columns[0], "#")) | (key == 0)
    start = _first_row(grid, keyed, used, key, numeric, stamped, report)
    header, above = _header(grid, used[used < start], numeric, key)
    keyed[:start] = False
    body = np.flatnonzero(keyed)
    if not stamped:
        body = _list_rows(grid, body, filled, report)
    others = used[(used >= start) & ~np.isin(used, body)]
    _check_left_out(grid, others, header, int(body[-1]), key, numeric, report)
    columns = [cells.take(body) for cells in columns]
    _check_widths(grid, columns, body, header, report)
    names = _names(header, width)
    kept = [i for i in range(width) if names[i] or pc.any(pc.not_equal(columns[i], "")).as_py()]
    around = [*above[-200:], *others[others > body[-1]][:50]]
    preamble = "\n".join(" ".join(filter(None, grid.row(index)))[:1000] for index in around)
    labels = _distinct([names[i] or str(i + 1) for i in kept])
    return Table(labels, [columns[i] for i in kept], grid.lines[body], preamble, grid.delimiter)


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(_COMMENT) and not is_missing(row[0])


def _is_total(row: list[str]) -> bool:
    return any(_TOTAL.match(cell) for cell in row)


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def _anatomy(sample: list[list[str]], report: Report) -> tuple[int, bool, list[int]]:
    """The column that every data row fills, whether it holds stamps, and the columns of numbers."""
    stamps = Counter(index for row in sample for index, cell in enumerate(row) if kind_of(cell))
    numbers = Counter(index for row in sample for index, cell in enumerate(row) if is_number(cell))
    if not stamps and not numbers:
        raise report.error("no table of stamps or numbers was found", "Give a column of values under its name")
    stamped = max(stamps.values(), default=0) >= 0.3 * max(numbers.values(), default=0)
    counts = stamps if stamped else numbers
    most = max(counts.values())
    key = min(index for index, count in counts.items() if count >= 0.7 * most)
    if stamped:
        numbers = Counter(i for row in sample if kind_of(_cell(row, key)) for i, c in enumerate(row) if is_number(c))
    return key, stamped, sorted(index for index, count in numbers.items() if count >= 0.2 * most)


def _first_row(
    grid: Grid, keyed: Bools, used: Ints, key: int, numeric: list[int], stamped: bool, report: Report
) -> int:
    """Where the data begin. A title may hold a date or a number too, but then a header stands between."""
    body = np.flatnonzero(keyed)
    if not len(body):
        raise report.error("no rows of data were found", "Give a column of values under its name")
    middle = grid.row(body[len(body) // 2])
    start = int(body[0])
    for index in used[(used >= start) & (used < body[len(body) // 2])][:100]:
        row = grid.row(index)
        fits = keyed[index] and len([cell for cell in row if cell]) > 0 and _fits(row, middle, numeric)
        if fits and (stamped or len(numeric) > 1):
            break
        names_values = numeric and all(_is_text(_cell(row, place)) for place in numeric)
        is_header = not keyed[index] and names_values and not _is_comment(row) and not _is_total(row)
        # In a list of numbers only a single one, such as a year, passes for a title.
        if is_header and (
            stamped or len(numeric) > 1 or (index == body[0] + 1 and re.fullmatch(r"(19|20)\d\d", grid.row(start)[key]))
        ):
            start = int(body[body > index][0])
    return start


def _fits(row: list[str], model: list[str], numeric: list[int]) -> bool:
    cells = [_cell(row, place) for place in numeric]
    same_stamps = all(kind_of(_cell(row, place)) for place, cell in enumerate(model) if kind_of(cell))
    return same_stamps and sum(map(is_number, cells)) > len(cells) / 2 and not any(map(_is_text, cells))


def _header(grid: Grid, before: Ints, numeric: list[int], key: int) -> tuple[list[list[str]], Ints]:
    """The rows that name the columns, top first, and the places of the rows around them."""
    rows = [(int(index), grid.row(index)) for index in before[-50:]]
    places = numeric or [key]
    wide = [(index, row) for index, row in rows if any(_cell(row, place) for place in places)]
    wide = [(i, row) for i, row in wide if not (_is_total(row) and all(not _is_text(_cell(row, p)) for p in places))]
    wide = [(index, row) for index, row in wide if not re.fullmatch(r"[-=_ ]{3,}", "".join(row))]
    plain = [(index, row) for index, row in wide if not _is_comment(row)]
    if not plain or (_is_comment(wide[-1][1]) and _names_all(wide[-1][1], places) and len(wide[-1][1][0]) < 3):
        plain = [(index, [row[0].lstrip("#/%! "), *row[1:]]) for index, row in wide[-1:] if _names_all(row, places)]
    header = plain[-1:]
    for index, row in plain[-2 : -_HEADER_ROWS - 1 : -1]:
        if index != header[0][0] - 1 or not _needs_more([row for _, row in header], row, places, key):
            break
        header.insert(0, (index, row))
    return [row for _, row in header], before[~np.isin(before, [index for index, _ in header])]


def _names_all(row: list[str], places: list[int]) -> bool:
    return all(_cell(row, place) for place in places)


def _needs_more(header: list[list[str]], above: list[str], places: list[int], key: int) -> bool:
    """Whether these rows hold only units or repeated names, so that the row above is a part of the header."""
    if len(header) == 1:
        cells = [cell for place in places if (cell := _cell(header[0], place))]
        if all(match_unit(cell) or re.fullmatch(r"\[.*\]|\(.*\)|-", cell) for cell in cells) or (
            any(map(match_unit, cells)) and not _cell(header[0], key)
        ):
            return _names_all(above, places) and bool(_cell(above, key) or len(places) > 1 or _cell(header[0], key))
    names = _names(header, max(places) + 1)
    distinct = {names[place] for place in places if names[place]}
    return len(distinct) < len(places) and sum(bool(_cell(above, place)) for place in places) > 1


def _names(header: list[list[str]], width: int) -> list[str]:
    names = []
    for place in range(width):
        first, *rest = [" ".join(cell.split()) for row in header if (cell := _cell(row, place))] or [""]
        first = re.sub(r"^(\d+\.\d+)e0$", r"\1", first)  # a number in a workbook
        parts = [f"[{part.strip('[]()')}]" if match_unit(part) else part for part in rest]
        names.append(" ".join([first, *parts])[:300])
    return names


def _distinct(names: list[str]) -> list[str]:
    """Equal names are numbered, all of them, so that none is picked by accident."""
    counts, seen, distinct = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} #{seen[name]}" if counts[name] > 1 else name)
    return distinct


def _list_rows(grid: Grid, body: Ints, filled: Ints, report: Report) -> Ints:
    """With no stamps, an empty line among the values is either nothing or a gap that holds its place."""
    tail = [index for index in body[-5:] if _is_total(grid.row(index)) and not _is_total(grid.row(body[0]))]
    body = body[~np.isin(body, tail)]
    inside = np.arange(body[0], body[-1] + 1)
    empty = inside[filled[inside] == 0]
    if not len(empty) or year_step_s(len(body)) or filled[body].min() > 1 or len(empty) == len(body) - 1:
        return body
    if year_step_s(len(body) + len(empty)):
        return np.union1d(body, empty)
    remedy = "Remove it, or write N/A on it to mark a gap"
    raise report.error("an empty line in a list may be a gap or nothing", remedy, grid.lines[empty[0]])


def _check_left_out(
    grid: Grid, others: Ints, header: list[list[str]], last: int, key: int, numeric: list[int], report: Report
) -> None:
    """Rows that are not data must be plainly so: a row of values is never dropped in silence."""
    totals = 0
    for index in others:
        row = grid.row(index)
        if _is_comment(row) or any(list(filter(None, row)) == list(filter(None, known)) for known in header):
            continue
        label, values = _cell(row, key), [_cell(row, place) for place in numeric if place != key]
        is_footer = index > last and not re.match(r"[-+]?\d[\d.,:/ -]*\w?$|\d.*\d:\d", label)
        if _is_total(row) or (is_footer and any(map(is_number, values))):
            totals += 1
        elif index < last and values and all(map(_is_text, values)) and not re.search(r"\d", label):
            remedy = "Keep one table in a file, under one header"
            raise report.error("another table seems to begin here", remedy, grid.lines[index])
        elif not is_footer and (key in numeric or any(map(is_number, values)) or re.match(r"\d", label)):
            what = "a number" if key in numeric else "a date or a time"
            raise report.error(f"'{shortened(label)}' is not {what}", "Correct or remove the row", grid.lines[index])
        elif index < last and any(kind_of(part) for cell in row for part in re.split(r"[;,\t|]", cell)[:1]):
            raise report.error("this row is not laid out like the others", "Correct or remove it", grid.lines[index])
    if totals:
        report.notes.append(f"Rows of totals left out: {totals}.")


def _check_widths(grid: Grid, columns: list[Cells], body: Ints, header: list[list[str]], report: Report) -> None:
    """A cell too many shifts the others, as when a decimal comma is not quoted."""
    if not grid.delimiter:
        return
    width = max(map(len, header)) if header else int(np.median(grid.widths[body]))
    for cells in columns[width:]:
        if (extra := flags(pc.not_equal(cells, ""))).any():
            remedy = "Name every column, and put quotation marks around a number or text that holds the delimiter"
            raise report.error(f"this row has more than {width} cells", remedy, grid.lines[body[extra.argmax()]])
