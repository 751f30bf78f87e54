"""The formats of tables: delimited text, Excel workbooks, Parquet files and pandas objects. Each becomes a `Table`."""

import csv
import datetime as dt
import io
import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cosim.errors import InputError, suggest
from cosim.series.tables.decode import decode, read_bytes
from cosim.series.tables.documents import green_button, json_tables
from cosim.series.tables.layout import find_table
from cosim.series.tables.nem12 import is_nem12
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.stamps import kind_of
from cosim.series.tables.table import TEXT, CellGrid, Cells, Report, Table, folded, listed, one_table, spread
from cosim.series.tables.values import is_missing, is_number, with_missing_marked
from cosim.timeline import fixed_zone

_EXCEL_ROWS = 1_048_576
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"\x80\x04": "a Python pickle, which is never loaded",
    b"\x80\x05": "a Python pickle, which is never loaded",
}
_XML = re.compile(r"(?i)\s*<(?:\?xml|!doctype|!--|html|table|(?:\w+:)?(?:feed|entry))")
_JSON = re.compile(r'\s*(?:\{\s*["}]|\[\s*[-\d\[\]{"])')
_EXPORT = "Export the data as CSV or .xlsx"
_NO_CHARACTER = "\0"  # never in decoded text
_ONE_COLUMN = _NO_CHARACTER  # as a delimiter
_DELIMITERS = ("\t", ";", "|", ",")  # the first wins a tie
_SPACES = re.compile(r"(?<=\S)[ \t]+(?![ \t]|\d\d?:\d\d|[AP]M\b|$)", re.M)  # but for those within a stamp
_BATCH_ROWS = 500  # small batches are freed early, which saves work for the garbage collector


def open_file(path: str | os.PathLike[str], options: ReadOptions, report: Report) -> Table | CellGrid:
    """The table in a file. The format is told by the content. A NEM12 file is no table, and comes as rows of cells."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, options, report)
    if data.startswith(b"PK\x03\x04"):
        return _sheet_table(_read_sheets(data, options.sheet, report), options, report)
    for signature, what in _FOREIGN.items():
        if data.startswith(signature):
            raise report.error(f"this is {what}", _EXPORT)
    text = decode(data, report.source, options.encoding)
    if _XML.match(text) or _JSON.match(text):
        table = one_table((green_button if _XML.match(text) else json_tables)(text, report), options.column, report)
        return replace(table, columns=[with_missing_marked(cells, options) for cells in table.columns])
    if text.startswith("version https://git-lfs"):
        raise report.error("this is a Git LFS pointer, and not the data", "Fetch the file with `git lfs pull`")
    return _table(_split_text(text, options.decimal, report), options, report)


def _table(grid: CellGrid, options: ReadOptions, report: Report) -> Table | CellGrid:
    grid = _split_again(grid, options.decimal, report)
    if is_nem12(grid):
        return grid
    grid = grid.with_cells(with_missing_marked(grid.rows.values, options))
    return find_table(grid, options.column, report, options.time_column)


# Parquet and pandas, whose columns have types already.


def _read_parquet(data: bytes, options: ReadOptions, report: Report) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(data))
        report.check_size(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # Arrow's own errors, and whatever damaged pandas metadata gives rise to
        raise report.error(f"the Parquet file cannot be read ({error})", "Download or save it again") from None
    return table_of(frame, options, report)


def table_of(source: pd.Series | pd.DataFrame, options: ReadOptions, report: Report) -> Table:
    """The table of a pandas object. Its index becomes a column, unless it only counts the rows."""
    frame = source.to_frame("value" if source.name is None else source.name) if source.ndim == 1 else source
    report.check_size(*frame.shape)
    if frame.empty:
        raise report.error("the table is empty", "Give at least one value")
    named = [(_name(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    if not isinstance(frame.index, pd.RangeIndex):
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        named = [(_name(level.name or "index"), pd.Series(level)) for level in levels] + named
    zones = [str(column.dt.tz) for _, column in named if isinstance(column.dtype, pd.DatetimeTZDtype)]
    names, columns = [name for name, _ in named], [with_missing_marked(_cells(column), options) for _, column in named]
    carried = source.attrs.get("units") if isinstance(source.attrs.get("units"), dict) else {}
    units = {name: str(unit) for name in names if (unit := source.attrs.get("unit") or carried.get(name))}
    return Table(names, columns, np.arange(1, len(frame) + 1), timezone=zones[0] if zones else None, units=units)


def _name(label: Any) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label).strip()


def _cells(column: pd.Series) -> Cells:
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        local = column.dt.tz_localize(None)
        places, offsets_s = (local - column.dt.tz_convert(None)).dt.total_seconds().fillna(0).factorize()
        offsets = pa.array([fixed_zone(int(offset_s)) for offset_s in offsets_s], TEXT)
        return pc.binary_join_element_wise(_cells(local), offsets.take(places), pa.scalar("", TEXT))
    if column.dtype.kind in "biuf":
        return pa.array(column.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    if column.dtype.kind == "M":
        return pc.cast(pa.array(column.to_numpy(dtype="datetime64[ms]")), TEXT).fill_null("")
    texts = ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]
    return pa.array(texts, TEXT)


# Excel workbooks.


def _read_sheets(data: bytes, sheet: str | int | None, report: Report) -> dict[str, CellGrid]:
    """The sheet of that name, or else every visible one."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            if sheet is None:
                pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            elif not (pages := [page for page in book.worksheets if folded(page.title) == folded(str(sheet))]):
                raise report.error(f"there is no sheet '{sheet}'", suggest(sheet, book.sheetnames))
            return {page.title: _grid(page, report) for page in pages}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise report.error(f"the workbook cannot be read ({error})", "Save it again as .xlsx or CSV") from None


def _grid(page: Any, report: Report) -> CellGrid:
    page.reset_dimensions()  # some programs declare too small a range
    rows: list[list[str]] = []
    width = 1
    for row in page.iter_rows():
        rows.append([_text(cell) for cell in row])
        width = max(width, len(row))
        report.check_size(len(rows), width)
        if len(rows) > _EXCEL_ROWS:
            raise ValueError("a sheet has more rows than Excel allows")
    return CellGrid(pa.array(rows, pa.list_(TEXT)), np.arange(1, len(rows) + 1))


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # An exponent marks the point as a decimal mark, whatever the locale of the text cells around it.
        text = str(int(value)) if value % 1 == 0 else repr(value) if "e" in repr(value) else f"{value!r}e0"
        return f"{text} p.u." if cell.number_format.endswith("0%") else text
    if isinstance(value, dt.datetime) and value.year <= 1900:  # a time of day from 24:00 on
        value -= dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _sheet_table(sheets: dict[str, CellGrid], options: ReadOptions, report: Report) -> Table | CellGrid:
    """The table of the one sheet that holds a series. Other sheets may hold a cover or notes."""
    tables, notes, errors = {}, {}, {}
    for name, grid in sheets.items():
        notes[name] = replace(report, source=f"{report.source}, sheet '{name}'", notes=[], warnings=[])
        try:
            tables[name] = _table(grid, options, notes[name])
        except InputError as error:
            errors[name] = error
    # A long sheet that failed may be the very one that is meant.
    names = [name for name in sheets if len(sheets[name]) >= 24 or _is_stamped(tables.get(name))] or list(tables)
    if len(names) > 1 and options.column is not None:
        having = [n for n in names if isinstance(t := tables.get(n), Table) and t.columns_called(options.column)]
        names = having or names
    if len(names) > 1:
        raise report.error("several sheets hold a table", f"Set `sheet` to one of {listed(names)}")
    if not names or names[0] in errors:
        raise errors.get(next(iter(names or errors), "")) or report.error("no sheet is visible", "Set `sheet`")
    report.notes += [f"Sheet '{names[0]}'.", *notes[names[0]].notes]
    report.warnings += notes[names[0]].warnings
    return tables[names[0]]


def _is_stamped(table: Table | CellGrid | None) -> bool:
    if not isinstance(table, Table):
        return table is not None
    return len(table) * len(table.names) > 5 and any(sample and all(map(kind_of, sample)) for sample in table.samples)


# Delimited text.


def _split_text(text: str, decimal: str | None, report: Report) -> CellGrid:
    """Split text into cells, at the delimiter that leaves the most numbers and stamps whole."""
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


def _split_again(grid: CellGrid, decimal: str | None, report: Report) -> CellGrid:
    """Split the first column if it holds whole lines, as when a spreadsheet expected another delimiter."""
    rows = [row for index in spread(len(grid), 40) if any(row := grid.row(index))]
    lines = [row[0] for row in rows if not any(row[1:]) and re.search(r"[\t;,]", row[0])]
    lines = [line for line in lines if not (is_number(line) or kind_of(line))]
    if len(lines) <= 0.8 * len(rows) or any(pc.any(pc.not_equal(grid.column(i), "")).as_py() for i in (1, 2)):
        return grid
    return _split_text("\n".join(grid.column(0).to_pylist()).replace("\r", ""), decimal, report)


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
    """The text without quotation marks, and with `_NO_CHARACTER` for each delimiter that was outside them."""
    codes = np.frombuffer(bytearray(text, "utf-8"), dtype=np.uint8)
    is_quoted = np.logical_xor.accumulate(codes == ord('"'))
    codes[(codes == ord(delimiter)) & ~is_quoted] = ord(_NO_CHARACTER)
    return codes.tobytes().translate(None, b'"').decode()


def _split_row_by_row(text: str, delimiter: str, report: Report) -> CellGrid:
    """The slow way, with Python's csv module: for quotation marks that are doubled, stray, or around a line break."""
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
    """Whether a cell of several lines holds rows of data, which means that its quotation mark was not closed."""
    inner = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return any(kind_of(cell.strip(' "')) or is_number(cell.strip(' "')) for cells in inner for cell in cells)
