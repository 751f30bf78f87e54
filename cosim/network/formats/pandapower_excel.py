"""pandapower's Excel form: a sheet for each table, with the index in its first column."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from cosim.errors import Fault, InputError
from cosim.network.formats.allowed_classes import check_classes
from cosim.network.formats.pandapower_net import assemble, frame
from cosim.network.limits import MAX_CELLS, check_unpacked_size
from cosim.network.model import Net

Rows = list[list[Any]]
_SAVE_AGAIN = "Save the network with pandapower.to_excel"
_EMPTY_ROW_CELLS = 10  # what an empty row counts for, so that a sheet cannot hold endless ones


def read(data: bytes) -> tuple[Net, tuple[str, ...]]:
    try:
        sheets = dict(_sheets(data))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise InputError(Fault(f"This is not a readable .xlsx workbook ({str(error)[:100]})", _SAVE_AGAIN)) from None
    if not sheets.get("bus") or not sheets.get("parameters"):
        raise InputError(Fault("The workbook lacks a pandapower network's sheets bus and parameters", _SAVE_AGAIN))
    check_classes(sheets)
    entries = _pairs(sheets.pop("parameters")) | {"user_pf_options": _pairs(sheets.pop("user_pf_options", []))}
    for name, (header, *rows) in ((name, rows) for name, rows in sheets.items() if rows):
        labelled = [position for position, label in enumerate(header) if position and label is not None]
        cells = [[row[position] if position < len(row) else None for position in labelled] for row in rows]
        entries[name] = frame([str(header[position]).lower() for position in labelled], [row[0] for row in rows], cells)
    return assemble(entries)


def _sheets(data: bytes) -> Iterator[tuple[str, Rows]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    cell_count = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False).worksheets:
        sheet.reset_dimensions()  # the stated size of a sheet is often wrong
        rows: Rows = []
        for row in sheet.iter_rows(values_only=True):
            cell_count += max(len(row), len(rows[0]) if rows else 0, _EMPTY_ROW_CELLS)
            if cell_count > MAX_CELLS:
                raise InputError(Fault(f"The workbook has over {MAX_CELLS:,} cells", "Save the network as JSON"))
            cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in row]
            if any(cell is not None for cell in cells):
                rows.append(cells)
        yield sheet.title.strip().lower(), rows


def _pairs(rows: Rows) -> dict[str, Any]:
    """Names and values: in a header and one row, or down the sheet as early 2.x has them."""
    if rows and rows[0][1:2] == ["parameter"]:
        return {str(row[0]): row[1] for row in rows[1:] if len(row) > 1}
    return {str(name): value for name, value, *_ in zip(*rows, strict=False) if name} if len(rows) > 1 else {}
