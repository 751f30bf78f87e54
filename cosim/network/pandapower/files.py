"""Reads pandapower's JSON and Excel files, from version 2.0 on, without running anything in them.

pandapower's own decoder imports the modules that a file names, and lets pandas open the paths in it. So the tables are
read here as plain data, and pandapower only brings them up to its current format.
"""

import contextlib
import io
import json
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl
import pandas as pd
from pandapower.convert_format import convert_format

from cosim.errors import InputError, InputIssue
from cosim.network.model import MAX_CELLS, MAX_NESTING, Net, check_bus_count, check_unpacked_size, listed
from cosim.network.pandapower import checks
from cosim.network.pandapower.adapter import guarded
from cosim.network.pandapower.tables import blank_net

_SAVE_AGAIN = "Open the network in pandapower and save it again"
_PARAMETERS = ("f_hz", "sn_mva", "version", "format_version", "user_pf_options")
_WORDS = {"true": True, "false": False}
_SAVE_AS_EXCEL = "Save the network with pandapower.to_excel"
_EMPTY_ROW_CELLS = 10  # what an empty row counts for, so that a sheet cannot hold endless ones
# The Python classes that a file may name, as module:class. None of them is ever imported or called.
_ALLOWED = re.compile(
    r"""
      pandapower\.auxiliary:pandapowerNet
    | pandapower\.(control|timeseries|protection)(\.[a-zA-Z]\w*)*:[A-Z]\w*
    | pandas(\.core\.(frame|series|indexes\.(base|numeric|range)))?:(DataFrame|Series|(Int64|Float64|Range)?Index)
    | numpy:(array|bool_?|u?int(8|16|32|64|c)|longlong|float(16|32|64)|complex(64|128))
    | builtins:(tuple|set|frozenset|complex)
    | geopandas(\.geodataframe)?:GeoDataFrame
    | shapely(\.geometry(\.[a-z]+)?)?:(Multi)?(Point|LineString|Polygon)
    | networkx:MultiGraph
    """,
    re.VERBOSE | re.ASCII,
)
_Rows = list[list[Any]]


def read_json(text: str) -> tuple[Net, tuple[str, ...]]:
    """The net in a file of `pandapower.to_json`, and notes for the user."""
    try:
        document = json.loads(text)
        _check_classes(document)
        entries = {name: _entry(name, value) for name, value in _net_entries(document).items()}
    except json.JSONDecodeError as error:
        raise InputError(InputIssue(f"This is not valid JSON: {error.msg}", _SAVE_AGAIN, line=error.lineno)) from None
    except RecursionError:
        raise InputError(InputIssue("The file is nested too deep", _SAVE_AGAIN)) from None
    return _assemble(entries)


def read_excel(data: bytes) -> tuple[Net, tuple[str, ...]]:
    """The net in a file of `pandapower.to_excel`, and notes. Each table is a sheet, with the index in column A."""
    try:
        sheets = dict(_sheets(data))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        problem = f"This is not a readable .xlsx workbook ({str(error)[:100]})"
        raise InputError(InputIssue(problem, _SAVE_AS_EXCEL)) from None
    if not sheets.get("bus") or not sheets.get("parameters"):
        raise InputError(
            InputIssue("The workbook lacks a pandapower network's sheets bus and parameters", _SAVE_AS_EXCEL)
        )
    _check_classes(sheets)
    entries = _pairs(sheets.pop("parameters")) | {"user_pf_options": _pairs(sheets.pop("user_pf_options", []))}
    for name, (header, *rows) in ((name, rows) for name, rows in sheets.items() if rows):
        labelled = [position for position, label in enumerate(header) if position and label is not None]
        cells = [[row[position] if position < len(row) else None for position in labelled] for row in rows]
        entries[name] = _frame(
            [str(header[position]).lower() for position in labelled], [row[0] for row in rows], cells
        )
    return _assemble(entries)


def _frame(columns: list[Any], index: list[Any], rows: list[list[Any]]) -> pd.DataFrame:
    """A table whose columns are numbers or flags wherever their cells allow it, even if typed as text."""
    labels = [str(column) for column in columns]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(InputIssue(f"A table has two columns named '{twice}'", "Remove one"))
    table = pd.DataFrame(rows, columns=labels, dtype=object)
    for label in labels:
        table[label] = table[label] if label == "name" else _typed(table[label])
    ids = _typed(pd.Series(index, dtype=object))
    is_whole = ids.dtype.kind == "f" and ((ids % 1 == 0) & (abs(ids) < 2**53)).all()  # a spreadsheet may write 3.0
    return table.set_axis(pd.Index(ids.astype("int64") if is_whole else ids))


def _assemble(entries: dict[str, Any]) -> tuple[Net, tuple[str, ...]]:
    """A net in the current format, from the tables and parameters of a file."""
    _check_entries(entries)
    net = blank_net()
    net.update({name: entries[name] for name in _PARAMETERS if entries.get(name) is not None})
    net.format_version = entries.get("format_version") or net.version
    for name, table in entries.items():
        is_data = not name.startswith(("res_", "_")) and name != "std_types" and name not in _PARAMETERS
        if is_data and isinstance(table, pd.DataFrame) and len(table):
            net[name] = table
    with guarded("bring the file up to its current format"):
        if issues := list(checks.cell_issues(net)):
            raise InputError(*issues)
        _convert(net)
        net.res_bus = entries.get("res_bus", net.res_bus)
        net.update({name: entries[name] for name in ("std_types", "profiles") if isinstance(entries.get(name), dict)})
        return net, tuple(_restore_phase_shifters(net, entries))


def _typed(column: pd.Series) -> pd.Series:
    if column.map(type).eq(str).any():
        column = column.map(lambda cell: _WORDS.get(cell.lower(), cell) if isinstance(cell, str) else cell)
    if not column.map(type).eq(bool).any() and column.notna().any():
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            return pd.to_numeric(column)
    return column.infer_objects()


def _check_entries(entries: dict[str, Any]) -> None:
    for name, value in entries.items():
        if name in checks.TABLES and not isinstance(value, pd.DataFrame):
            raise InputError(InputIssue(f"The entry '{name}' is not a table", _SAVE_AGAIN))
    if not re.match(r"([2-9]|\d\d+)\.", str(entries.get("version"))):
        problem = f"The file is from pandapower {entries.get('version')}, not 2.0 or later"
        raise InputError(InputIssue(problem, _SAVE_AGAIN))
    if missing := [name for name in ("f_hz", "sn_mva") if entries.get(name) is None]:
        raise InputError(InputIssue(f"The file does not state {' and '.join(missing)}", _SAVE_AGAIN))
    check_bus_count(len(entries.get("bus", ())))


def _convert(net: Net) -> None:
    """Convert the tables, but for objects and drawings: those are not simulated, and they trip the conversion."""
    geo, points = net.bus.get("geo"), net.pop("bus_geodata", None)
    if points is not None and {"x", "y"} <= set(points):
        points = points[~points.index.duplicated()].reindex(net.bus.index)
        geo = [{"coordinates": point} for point in zip(points.x, points.y, strict=True)]
    elif geo is not None:
        geo = [_unwrapped(point) for point in geo]
    controllers, net.controller = net.controller, blank_net().controller
    for name in ("line_geodata", "characteristic"):
        net.pop(name, None)
    for name in ("bus", "line", "bus_dc", "line_dc"):
        net[name] = net[name].assign(geo=None)
    for name in ("trafo", "trafo3w"):
        net[name] = net[name].assign(**{"tap_step_degree": 0.0} if "tap_step_degree" not in net[name] else {})
    convert_format(net)
    net.bus["geo"], net.controller = geo, controllers


def _unwrapped(point: Any) -> Any:
    """The Excel form holds GeoJSON text within a JSON string."""
    with contextlib.suppress(ValueError):
        return json.loads(point) if isinstance(point, str) else point
    return None


def _restore_phase_shifters(net: Net, entries: dict[str, Any]) -> Iterator[str]:
    """pandapower 3 reads a 2.x ideal phase shifter whose step is in percent as a changer of the ratio."""
    saved = entries.get("trafo")
    for tap in ("tap", "tap2"):
        if saved is not None and f"{tap}_phase_shifter" in saved and f"{tap}_changer_type" in net.trafo:
            column = f"{tap}_changer_type"
            misread = saved[f"{tap}_phase_shifter"].isin([True]) & net.trafo[column].isin(["Ratio", "Symmetrical"])
            if misread.any():
                net.trafo.loc[misread, column] = "Ideal"
                names = listed("trafo", net.trafo.index[misread])
                yield f"{names}: kept as an ideal phase shifter, as saved; pandapower 3 would change the ratio instead."


def _check_classes(value: Any, depth: int = 0) -> None:
    """Refuse a class that is not allowed. pandapower keeps JSON inside strings, so those are searched too."""
    if depth > MAX_NESTING:
        problem = f"The file is nested more than {MAX_NESTING} deep"
        raise InputError(InputIssue(problem, "Save it again with pandapower"))
    if isinstance(value, dict):
        if "_module" in value or "_class" in value:
            _check_name(f"{value.get('_module')}:{value.get('_class')}")
        for item in value.values():
            _check_classes(item, depth + 1)
    elif isinstance(value, list):
        for item in value:
            if isinstance(item, dict | list | str):
                _check_classes(item, depth + 1)
    elif isinstance(value, str) and ("_module" in value or "_class" in value or "\\" in value):
        try:
            inner = json.loads(value)
        except ValueError:
            return
        _check_classes(inner, depth + 1)


def _check_name(name: str) -> None:
    if not _ALLOWED.fullmatch(name):
        problem = f"The file names the Python object {name.replace(':', '.')[:100]!r}, which is not on the allow-list"
        raise InputError(
            InputIssue(problem, "Remove it from the net, such as a controller of your own, and save again")
        )


def _net_entries(document: Any) -> dict[str, Any]:
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
    if isinstance(document, str):  # the first releases of 2.x wrap the net in a string
        document = json.loads(document)
    if not isinstance(document, dict) or "bus" not in document:
        raise InputError(InputIssue("This JSON is not a pandapower network", "Save one with pandapower.to_json"))
    return document


def _entry(name: str, value: Any) -> Any:
    if isinstance(value, dict) and value.get("_class") == "DataFrame":
        return _table(name, value)
    if name == "profiles" and isinstance(value, dict):  # SimBench's, by kind
        return {kind: _entry(f"{kind} profile", table) for kind, table in value.items()}
    return _plain(value)


def _table(name: str, entry: dict[str, Any]) -> pd.DataFrame | None:
    try:
        content = json.loads(entry["_object"]) if isinstance(entry["_object"], str) else entry["_object"]
        if entry.get("is_multiindex") or entry.get("is_multicolumn"):
            return None  # no electrical table has such labels
        if entry.get("orient", "split") == "split":
            columns, index, rows = content["columns"], content["index"], content["data"]
        else:
            columns, index = list(content), list(next(iter(content.values()), ()))
            rows = [[content[column][label] for column in columns] for label in index]
        if len(rows) != len(index) or any(len(row) != len(columns) for row in rows):
            raise ValueError
        return _frame(columns, index, [[_plain(cell) for cell in row] for row in rows])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(InputIssue(f"The {name} table is not a table written out in the file", _SAVE_AGAIN)) from None


def _plain(value: Any) -> Any:
    """numpy's scalars become Python's, and every other object None."""
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(item) for key, item in value.items()}
    content = value.get("_object")
    if value["_module"] != "numpy" or not isinstance(content, bool | int | float | str):
        return None
    return content in (True, "true", "True") if value["_class"].startswith("bool") else content


def _sheets(data: bytes) -> Iterator[tuple[str, _Rows]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    cell_count = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False).worksheets:
        sheet.reset_dimensions()  # the stated size of a sheet is often wrong
        rows: _Rows = []
        for row in sheet.iter_rows(values_only=True):
            cell_count += max(len(row), len(rows[0]) if rows else 0, _EMPTY_ROW_CELLS)
            if cell_count > MAX_CELLS:
                raise InputError(InputIssue(f"The workbook has over {MAX_CELLS:,} cells", "Save the network as JSON"))
            cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in row]
            if any(cell is not None for cell in cells):
                rows.append(cells)
        yield sheet.title.strip().lower(), rows


def _pairs(rows: _Rows) -> dict[str, Any]:
    """A sheet of names and values: a header above one row, or two columns as early 2.x versions write it."""
    if rows and rows[0][1:2] == ["parameter"]:
        return {str(row[0]): row[1] for row in rows[1:] if len(row) > 1}
    return {str(name): value for name, value, *_ in zip(*rows, strict=False) if name} if len(rows) > 1 else {}
