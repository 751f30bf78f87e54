"""From a file of any format to its table."""

import os
from dataclasses import replace

from cosim.errors import InputError
from cosim.series.reading.decode import decode, read_bytes
from cosim.series.reading.delimited import split_again, split_text
from cosim.series.reading.frames import read_parquet
from cosim.series.reading.layout import find_table
from cosim.series.reading.nem12 import is_nem12
from cosim.series.reading.numbers import with_missing_marked
from cosim.series.reading.options import ReadOptions
from cosim.series.reading.stamps import kind_of
from cosim.series.reading.table import Grid, Report, Table, listed, matching
from cosim.series.reading.workbook import read_sheets

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"\x80\x04": "a Python pickle, which is never loaded",
    b"\x80\x05": "a Python pickle, which is never loaded",
}
_EXPORT = "Export the data as CSV or .xlsx"


def open_file(path: str | os.PathLike[str], options: ReadOptions, report: Report) -> Table | Grid:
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


def _table(grid: Grid, options: ReadOptions, report: Report) -> Table | Grid:
    grid = split_again(grid, options.decimal, report)
    if is_nem12(grid):
        return grid
    return find_table(grid.with_cells(with_missing_marked(grid.rows.values, options)), report)


def _sheet_table(sheets: dict[str, Grid], options: ReadOptions, report: Report) -> Table | Grid:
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


def _is_stamped(table: Table | Grid | None) -> bool:
    if not isinstance(table, Table):
        return table is not None
    return len(table) * len(table.names) > 5 and any(sample and all(map(kind_of, sample)) for sample in table.samples)
