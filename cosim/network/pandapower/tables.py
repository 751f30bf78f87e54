"""The tables of a pandapower net: their columns, how to read them, and how to store them without a pickle.

`pack` writes the electrical tables as compressed JSON, for the cache and for worker processes. The net that `unpack`
makes from it is called an unpacked net. Its rows are numbered by position, with the user's ids in `user_id`. It has no
loads and no static generators, because those are in the `Injections` of the model.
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

_PHASES = tuple(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
_WINDINGS = ("hv", "mv", "lv")

# The columns that must hold a number in each element that is in service. Those with a "+" must be positive.
NUMBER_COLUMNS = {
    "bus": ("+vn_kv",),
    "line": ("+length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "+parallel"),
    "trafo": (
        *("+sn_mva", "+vn_hv_kv", "+vn_lv_kv", "vk_percent", "vkr_percent"),
        *("pfe_kw", "i0_percent", "shift_degree", "+parallel", "+df"),
    ),
    "trafo3w": (
        *(name.format(w) for name in ("+sn_{}_mva", "+vn_{}_kv", "vk_{}_percent", "vkr_{}_percent") for w in _WINDINGS),
        *("pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "+sn_mva"),
    "switch": (),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm", "+vm_pu"),
    "ext_grid": ("+vm_pu", "va_degree"),
    "gen": ("p_mw", "+vm_pu", "scaling"),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "motor": ("pn_mech_mw", "loading_percent", "+cos_phi", "+efficiency_percent", "scaling"),
    "asymmetric_load": (*_PHASES, "scaling"),
    "asymmetric_sgen": (*_PHASES, "scaling"),
}
BUS_COLUMNS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(NUMBER_COLUMNS, ("bus",)),
    "bus": (),
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "lv_bus", "mv_bus"),
}
SWITCHED_TABLE = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}

# The options of `runpp` that shape the answer. The others only choose how it iterates.
_MODEL_OPTIONS = (
    *("calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio"),
    *("neglect_open_switch_branches", "consider_line_temperature", "enforce_q_lims"),
)
# The tables that `pack` keeps.
_ELEMENTS = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "ext_grid", "gen")
_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_VOLTAGE = ("vm_pu", "va_degree")
_LABELS = ("name", "geo", "std_type", "zone", "type", "tap_dependent_impedance")  # columns that `pack` drops


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)] if "in_service" in table else table


def numbers(table: pd.DataFrame, column: str) -> Any:
    """A column as floats; NaN where it is absent or holds something else."""
    if column not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def positions(table: pd.DataFrame, ids: Any) -> Any:
    """The position of the row with each of these ids; -1 for an id that the table lacks."""
    return table.index.get_indexer(np.asarray(ids)).astype(np.int64)


def branch_table(net: Net, kind: str) -> pd.DataFrame:
    """The branches of one kind. A switch counts as a branch only if it joins two buses.

    An xward's branch is the impedance to its internal voltage source.
    """
    if kind == "xward":
        return in_service(net.xward)
    return net.switch[net.switch.et == "b"] if kind == "switch" else net[kind]


def power_flow_options(net: Net) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def with_options(net: Net, options: dict[str, Any]) -> Net:
    """A copy of the net in which the scenario's options replace its own. It shares the tables."""
    changed = copy.copy(net)
    changed.user_pf_options = power_flow_options(net) | options
    return changed


def blank_net() -> Net:
    return copy.deepcopy(_blank_net())


@functools.cache
def _blank_net() -> Net:
    return pandapower.create_empty_network(add_stdtypes=False)  # a hundred times as slow as a copy


def pack(net: Net) -> bytes:
    tables = {name: _columns(_renumbered(net, name)) for name in _ELEMENTS if len(net[name])}
    if len(ids := in_service(net.xward).index):  # no run can switch on the others
        tables["xward"] = _columns(_renumbered(net, "xward").loc[ids].assign(slack_weight=0.0))
    tables |= {name: _columns(net[name]) for name in _CHARACTERISTICS if isinstance(net.get(name), pd.DataFrame)}
    options = {name: np.asarray(v).item() for name, v in power_flow_options(net).items() if name in _MODEL_OPTIONS}
    content = {"f_hz": float(net.f_hz), "sn_mva": float(net.sn_mva), "options": options, "tables": tables}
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
    """The type and the values of a column, in a form that JSON can hold."""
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
