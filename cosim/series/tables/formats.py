"""From a file of any format to its table.

Tables whose columns have types already: pandas objects and Parquet files.

From an Excel workbook to rows of cells.
"""

import datetime as dt
import io
import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cosim.errors import InputError, suggest
from cosim.series.tables.decode import decode, read_bytes
from cosim.series.tables.delimited import grid_of, split_again, split_text
from cosim.series.tables.layout import find_table
from cosim.series.tables.nem12 import is_nem12
from cosim.series.tables.numbers import with_missing_marked
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.stamps import kind_of
from cosim.series.tables.table import TEXT, CellGrid, Cells, Report, Table, folded, listed, matching
from cosim.timeline import fixed_zone


def read_parquet(data: bytes, options: ReadOptions, report: Report) -> Table:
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
        offsets_s, places = np.unique(
            (local - column.dt.tz_convert(None)).dt.total_seconds().fillna(0), return_inverse=True
        )
        offsets = pa.array([fixed_zone(int(offset_s)) for offset_s in offsets_s], TEXT)
        return pc.binary_join_element_wise(_cells(local), offsets.take(places), pa.scalar("", TEXT))
    if column.dtype.kind in "biuf":
        return pa.array(column.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    if column.dtype.kind == "M":
        return pc.cast(pa.array(column.to_numpy(dtype="datetime64[ms]")), TEXT).fill_null("")
    texts = ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]
    return pa.array(texts, TEXT)


_EXCEL_ROWS = 1_048_576


def read_sheets(data: bytes, sheet: str | int | None, report: Report) -> dict[str, CellGrid]:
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
    return grid_of(rows)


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


_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"\x80\x04": "a Python pickle, which is never loaded",
    b"\x80\x05": "a Python pickle, which is never loaded",
}
_EXPORT = "Export the data as CSV or .xlsx"


def open_file(path: str | os.PathLike[str], options: ReadOptions, report: Report) -> Table | CellGrid:
    """The table in a file, told by its contents and not by its name. NEM12 has none, and comes as its records."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return read_parquet(data, options, report)
    if data.startswith(b"PK\x03\x04"):
        return _sheet_table(read_sheets(data, options.sheet, report), options, report)
    for signature, what in _FOREIGN.items():
        if data.startswith(signature):
            raise report.error(f"this is {what}", _EXPORT)
    text = decode(data, report.source, options.encoding)
    if (
        text[:200]
        .lstrip()
        .lower()
        .startswith(("<?xml", "<!doctype", "<html", "<table", "<feed", '{"', "{\n", "[{", "[\n"))
    ):
        raise report.error("this is a web page, XML or JSON, and not a table", _EXPORT)
    if text.startswith("version https://git-lfs"):
        raise report.error("this is a Git LFS pointer, and not the data", "Fetch the file with `git lfs pull`")
    return _table(split_text(text, options.decimal, report), options, report)


def _table(grid: CellGrid, options: ReadOptions, report: Report) -> Table | CellGrid:
    grid = split_again(grid, options.decimal, report)
    if is_nem12(grid):
        return grid
    return find_table(grid.with_cells(with_missing_marked(grid.rows.values, options)), report)


def _sheet_table(sheets: dict[str, CellGrid], options: ReadOptions, report: Report) -> Table | CellGrid:
    """The one sheet that holds a series, beside covers and notes."""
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
        having = [n for n in names if isinstance(t := tables.get(n), Table) and matching(options.column, t.names)]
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
