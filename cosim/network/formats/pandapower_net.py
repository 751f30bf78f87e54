"""A current pandapower net from the plain tables of a file of any version from 2.0."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from pandapower.convert_format import convert_format

from cosim.errors import Fault, InputError
from cosim.network import support
from cosim.network.adapter import guarded
from cosim.network.limits import check_bus_count
from cosim.network.model import Net
from cosim.network.tables import blank_net

SAVE_AGAIN = "Open the network in pandapower and save it again"
_PARAMETERS = ("f_hz", "sn_mva", "version", "format_version", "user_pf_options")
_WORDS = {"true": True, "false": False}


def frame(columns: list[Any], index: list[Any], rows: list[list[Any]]) -> pd.DataFrame:
    """A table whose columns are numbers or flags wherever their cells allow it, even if typed as text."""
    labels = [str(column) for column in columns]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(Fault(f"A table has two columns named '{twice}'", "Remove one"))
    table = pd.DataFrame(rows, columns=labels, dtype=object)
    for label in labels:
        table[label] = table[label] if label == "name" else _typed(table[label])
    ids = _typed(pd.Series(index, dtype=object))
    is_whole = ids.dtype.kind == "f" and ((ids % 1 == 0) & (abs(ids) < 2**53)).all()  # a spreadsheet may write 3.0
    return table.set_axis(pd.Index(ids.astype("int64") if is_whole else ids))


def assemble(entries: dict[str, Any]) -> tuple[Net, tuple[str, ...]]:
    _check_entries(entries)
    net = blank_net()
    net.update({name: entries[name] for name in _PARAMETERS if entries.get(name) is not None})
    net.format_version = entries.get("format_version") or net.version
    for name, table in entries.items():
        is_data = not name.startswith(("res_", "_")) and name != "std_types" and name not in _PARAMETERS
        if is_data and isinstance(table, pd.DataFrame) and len(table):
            net[name] = table
    with guarded("bring the file up to its current format"):
        if faults := list(support.cell_faults(net)):
            raise InputError(*faults)
        _convert(net)
        net.res_bus = entries.get("res_bus", net.res_bus)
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
        if name in support.TABLES and not isinstance(value, pd.DataFrame):
            raise InputError(Fault(f"The entry '{name}' is not a table", SAVE_AGAIN))
    if not re.match(r"([2-9]|\d\d+)\.", str(entries.get("version"))):
        raise InputError(Fault(f"The file is from pandapower {entries.get('version')}, not 2.0 or later", SAVE_AGAIN))
    if missing := [name for name in ("f_hz", "sn_mva") if entries.get(name) is None]:
        raise InputError(Fault(f"The file does not state {' and '.join(missing)}", SAVE_AGAIN))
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
                names = support.listed("trafo", net.trafo.index[misread])
                yield f"{names}: kept as an ideal phase shifter, as saved; pandapower 3 would change the ratio instead."
