"""The electrical tables of a pandapower net as plain JSON, to be cached and sent without pickling the net.

Every table is renumbered by position. Loads and other injections are left out: they are arrays of their own.
"""

import copy
import functools
import json
import zlib
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from cosim.arrays import Complexes
from cosim.network.model import Changes, Net
from cosim.network.support import BUS_COLUMNS, SWITCHED_TABLE, model_options, numbers

_ELEMENTS = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "ext_grid", "gen")
_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_VOLTAGE = ("vm_pu", "va_degree")
_LABELS = ("name", "geo", "std_type", "zone", "type", "tap_dependent_impedance")


def positions(table: pd.DataFrame, ids: Any) -> Any:
    """The rows of a table that have these ids; -1 for an id that it lacks."""
    return table.index.get_indexer(np.asarray(ids)).astype(np.int64)


def branch_table(net: Net, kind: str) -> pd.DataFrame:
    """A switch is a branch only between two buses."""
    return net.switch[net.switch.et == "b"] if kind == "switch" else net[kind]


def blank_net() -> Net:
    return copy.deepcopy(_blank_net())


@functools.cache
def _blank_net() -> Net:
    return pandapower.create_empty_network(add_stdtypes=False)  # a hundred times as slow as a copy


def pack(net: Net) -> bytes:
    tables = {name: _columns(_renumbered(net, name)) for name in _ELEMENTS if len(net[name])}
    tables |= {name: _columns(net[name]) for name in _CHARACTERISTICS if isinstance(net.get(name), pd.DataFrame)}
    content = {"f_hz": float(net.f_hz), "sn_mva": float(net.sn_mva), "options": model_options(net), "tables": tables}
    return zlib.compress(json.dumps(content).encode(), level=1)


def unpack(packed: bytes) -> Net:
    content = json.loads(zlib.decompress(packed))
    net = blank_net()
    net.update(f_hz=content["f_hz"], sn_mva=content["sn_mva"], user_pf_options=content["options"])
    for name, columns in content["tables"].items():
        net[name] = pd.DataFrame({label: pd.Series(values, dtype=dtype) for label, (dtype, values) in columns.items()})
    return net


def stored_voltages(unpacked: Net) -> Complexes:
    """Each bus's voltage as the file or net brought it, which may be stale; NaN where it brought none."""
    vm_pu, va_degree = (numbers(unpacked.bus, f"stored_{column}") for column in _VOLTAGE)
    return np.asarray(vm_pu * np.exp(1j * np.radians(va_degree)))


def with_changes(net: Net, changes: Changes) -> Net:
    """A copy of an unpacked net with settings applied. It shares the tables that they do not touch."""
    changed = copy.copy(net)
    for name, value in changes:
        if name != "grid.in_service":
            kind, id_, column = name.split(".")
            table = changed[kind] = changed[kind].copy(deep=False)
            values = table[column].to_numpy(dtype=bool if column in ("in_service", "closed") else float, copy=True)
            values[table.user_id == int(id_)] = value
            table[column] = values
    if ("grid.in_service", 0) in changes:
        changed.ext_grid = changed.ext_grid.assign(in_service=False)
        changed.gen = changed.gen.assign(in_service=changed.gen.in_service & ~changed.gen.slack)
    return changed


def _renumbered(net: Net, name: str) -> pd.DataFrame:
    table = net[name].drop(columns=list(_LABELS), errors="ignore").assign(user_id=net[name].index)
    for column in BUS_COLUMNS.get(name, ()):
        table[column] = positions(net.bus, table[column])
    for column in table.columns.intersection(["in_service", "closed", "slack"]):
        table[column] = table[column].astype(bool)
    if name == "bus" and isinstance(solved := net.get("res_bus"), pd.DataFrame) and solved.index.is_unique:
        for column in _VOLTAGE:
            values = numbers(solved.reindex(table.index), column)
            table[f"stored_{column}"] = np.where(np.isfinite(values), values, np.nan)
    if name == "switch":
        element = np.zeros(len(table), dtype=np.int64)
        for letter, target in SWITCHED_TABLE.items():
            rows = (table.et == letter).to_numpy()
            element[rows] = positions(net[target], table.element[rows])
        table["element"] = element
        table["z_ohm"] = np.nan_to_num(numbers(table, "z_ohm"))  # without numba, pandapower opens a switch at NaN
    return table


def _columns(table: pd.DataFrame) -> dict[str, tuple[str, list[Any]]]:
    return {str(label): _column(column) for label, column in table.items()}


def _column(column: pd.Series) -> tuple[str, list[Any]]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return {"b": "bool", "f": "float64"}.get(column.dtype.kind, "int64"), column.tolist()
    values = [_plain(value) for value in column]
    present = {type(value) for value in values if value is not None}
    if present == {bool}:
        return "bool", [bool(value) for value in values]
    if present <= {int, float} and (present or str(column.name).endswith(("percent", "degree", "pos", "neutral"))):
        return "float64", values
    return "object", values


def _plain(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) and value == value else None
