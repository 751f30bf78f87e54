"""From text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.series.tables.numbers import is_missing, is_number
from cosim.series.tables.stamps import kind_of
from cosim.series.tables.table import TEXT, CellGrid, Cells, Report, spread

_NO_CHARACTER = "\0"  # never in decoded text
_ONE_COLUMN = _NO_CHARACTER  # as a delimiter
_DELIMITERS = ("\t", ";", "|", ",")  # the first wins a tie
_SPACES = re.compile(r"(?<=\S)[ \t]+(?![ \t]|\d\d?:\d\d|[AP]M\b|$)", re.M)  # but for those within a stamp
_BATCH_ROWS = 500  # few enough that Python's lists die young, which spares the garbage collector


def split_text(text: str, decimal: str | None, report: Report) -> CellGrid:
    report.check_size(text.count("\n"), 1)
    lines = _lines(text)
    sample = [line[:2000] for line in lines.take(spread(len(lines), 80)).to_pylist()]
    sample = [line for line in sample if line.strip() and not line.startswith("#")]
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in sample)]
    delimiter = min([*present, _ONE_COLUMN], key=lambda candidate: _unexplained(sample, candidate))
    if delimiter == "," and _commas_are_in_numbers(lines, sample, decimal, report):
        delimiter = _ONE_COLUMN
    if not any(is_number(cell) for row in _split(sample, delimiter) for cell in row):
        spaced = [_SPACES.sub("\t", line) for line in sample]
        if any(is_number(cell) for row in _split(spaced, "\t") for cell in row) and (
            _unexplained(spaced, "\t") < _unexplained(sample, delimiter) / 2
        ):
            return _split_row_by_row(_SPACES.sub("\t", re.sub(r"(?m)^[ \t]*(#?)[ \t]*", r"\1", text)), "\t", report)
    if delimiter != _ONE_COLUMN:
        report.check_size(1, pc.max(pc.count_substring(lines, delimiter)).as_py())
    if '"' not in text:
        rows = pc.split_pattern(lines, delimiter)
    elif _quotes_are_plain(lines, delimiter):
        rows = pc.split_pattern(_lines(_unquoted(text, delimiter)), _NO_CHARACTER)
    else:
        return _split_row_by_row(text, delimiter, report)
    return CellGrid(rows, np.arange(1, len(rows) + 1), delimiter)


def split_again(grid: CellGrid, decimal: str | None, report: Report) -> CellGrid:
    """A spreadsheet that expects another delimiter puts each whole line into one cell."""
    rows = [row for index in spread(len(grid), 40) if any(row := grid.row(index))]
    lines = [row[0] for row in rows if not any(row[1:]) and re.search(r"[\t;,]", row[0])]
    lines = [line for line in lines if not (is_number(line) or kind_of(line))]
    if len(lines) <= 0.8 * len(rows) or any(pc.any(pc.not_equal(grid.column(i), "")).as_py() for i in (1, 2)):
        return grid
    return split_text("\n".join(grid.column(0).to_pylist()).replace("\r", ""), decimal, report)


def grid_of(rows: list[list[str]]) -> CellGrid:
    return CellGrid(pa.array(rows, pa.list_(TEXT)), np.arange(1, len(rows) + 1))


def _lines(text: str) -> Cells:
    return pc.split_pattern(pa.array([text.removesuffix("\n")], TEXT), "\n").values


def _split(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    readers = (csv.reader([line], delimiter=delimiter, skipinitialspace=True) for line in lines)
    return [[cell.strip() for cell in next(reader, [])] for reader in readers]


def _unexplained(sample: list[str], delimiter: str) -> int:
    """How many digits and delimiters this split leaves in cells that are neither a number nor a stamp."""
    cells = [cell for row in _split(sample, delimiter) for cell in row]
    unknown = (cell for cell in cells if not (is_number(cell) or kind_of(cell) or is_missing(cell)))
    return sum(len(re.findall(r"[\d\t;|,]", cell)) for cell in unknown)


def _commas_are_in_numbers(lines: Cells, sample: list[str], decimal: str | None, report: Report) -> bool:
    """Whether lines such as `12,5` are one number each, and not two."""
    data = [line.strip() for line in sample if re.match(r"\s*[-+]?\d", line)]
    numbers = [line for line in data if is_number(line)]
    if len(numbers) < 0.9 * len(data) or not any("," in line for line in numbers):
        return False
    head = [line.strip() for line in lines[:50].to_pylist() if line.strip()]
    titles = [line for line in head if not is_number(line) and not is_missing(line)]
    if decimal == "," or any(re.search(r",0\d", line) for line in numbers):
        return True
    if titles and "," in titles[-1]:
        return False
    firsts = [line.partition(",")[0] for line in head if line not in titles]
    if not titles and firsts in ([str(n + first) for n in range(len(firsts))] for first in (0, 1)):
        return False
    if titles or not all("," in line for line in numbers):
        return True
    if decimal:
        return False
    raise report.error(f"'{numbers[0]}' may be one number or two", 'Set `decimal` to "," for one, or to "." for two')


def _quotes_are_plain(lines: Cells, delimiter: str) -> bool:
    """Whether every quotation mark opens or closes a whole cell on one line."""
    between = rf"\x{ord(delimiter):02x}"
    cell = rf'(?: *"[^"]*" *|[^"{between}]*)'
    return bool(pc.all(pc.match_substring_regex(lines, f"^{cell}(?:{between}{cell})*$")).as_py())


def _unquoted(text: str, delimiter: str) -> str:
    """Without its plain quotation marks, and with `_NO_CHARACTER` for each delimiter outside them."""
    codes = np.frombuffer(bytearray(text, "utf-8"), dtype=np.uint8)
    is_quoted = np.logical_xor.accumulate(codes == ord('"'))
    codes[(codes == ord(delimiter)) & ~is_quoted] = ord(_NO_CHARACTER)
    return codes.tobytes().translate(None, b'"').decode()


def _split_row_by_row(text: str, delimiter: str, report: Report) -> CellGrid:
    """Several times slower, for quotation marks that are doubled, stray, or around a line break."""
    # A quote in a comment opens no cell.
    text = re.sub(r"(?m)^#[ #].*", lambda line: line[0].replace('"', ""), text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    batches, ends = [], [0]
    remedy = "Close the quotation mark, or remove it"
    try:
        while True:
            rows = []
            for row in islice(reader, _BATCH_ROWS):
                if reader.line_num > ends[-1] + 1 and _swallows_rows(row, delimiter):
                    raise report.error("a quotation mark is not closed on this line", remedy, ends[-1] + 1)
                rows.append(row)
                ends.append(reader.line_num)
            batches.append(pa.array(rows, pa.list_(TEXT)))
            if not rows:
                return CellGrid(pa.concat_arrays(batches), np.array(ends[:-1], dtype=np.int64) + 1, delimiter)
    except csv.Error:
        raise report.error("a cell is too long, or its quotation mark is not closed", remedy, ends[-1] + 1) from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    inner = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return any(kind_of(cell.strip(' "')) or is_number(cell.strip(' "')) for cells in inner for cell in cells)
