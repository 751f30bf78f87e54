"""From an Excel workbook to rows of cells."""

import datetime as dt
import io
import warnings
from typing import Any

from cosim.errors import InputError, suggest
from cosim.series.reading.delimited import grid_of
from cosim.series.reading.table import Grid, Report, folded

_EXCEL_ROWS = 1_048_576


def read_sheets(data: bytes, sheet: str | int | None, report: Report) -> dict[str, Grid]:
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


def _grid(page: Any, report: Report) -> Grid:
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
