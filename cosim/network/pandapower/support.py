"""What of a pandapower net is simulated, what is refused, and what deserves a note.

The electrical tables of a pandapower net as plain JSON, to be cached and sent without pickling the net.

Every table is renumbered by position. Loads and other injections are left out: they are arrays of their own.
"""

import copy
import functools
import json
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from cosim.arrays import Complexes
from cosim.errors import InputError, InputIssue
from cosim.network.model import Changes, Net, check_bus_count

_PHASES = tuple(f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
_LARGEST = 1e30  # so that no product overflows
_WINDINGS = ("hv", "mv", "lv")

# The columns that must hold a number in each element that is in service. Those with a "+" must be positive.
_NUMBERS = {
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
    **dict.fromkeys(_NUMBERS, ("bus",)),
    "bus": (),
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "lv_bus", "mv_bus"),
}
# Columns that may be empty, but never hold text.
_OPTIONAL_NUMBERS = (
    *("max_i_ka", "df", "in_ka", "z_ohm", "min_vm_pu", "max_vm_pu", "max_step", "vn_kv"),
    *("tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree"),
    *("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"),
)
SWITCHED_TABLE = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}

_REFUSED_TABLES = (
    *("dcline", "xward", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
TABLES = (*_NUMBERS, *_REFUSED_TABLES)
_MODEL_OPTIONS = (
    *("calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio"),
    *("neglect_open_switch_branches", "consider_line_temperature"),
)
# Options that change the answer in a way that the solver lacks, with the only value accepted.
_FIXED_OPTIONS = {
    "ac": True,
    "mode": "pf",
    "distributed_slack": False,
    "tdpf": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "trafo_loading": "current",
}


def model_options(net: Net) -> dict[str, Any]:
    """The options of `runpp` that shape the admittances. The others only choose how it iterates."""
    return {name: np.asarray(value).item() for name, value in _options(net).items() if name in _MODEL_OPTIONS}


def check(net: Net) -> None:
    """Refuse, all at once and by name, what is malformed or would not act as it does in `runpp`."""
    if missing := [name for name in _NUMBERS if not isinstance(net.get(name), pd.DataFrame)]:
        raise InputError(InputIssue(f"The network has no table {', '.join(missing)}", "Run pandapower.convert_format"))
    check_bus_count(len(net.bus))
    if issues := list(_structure_issues(net)):
        raise InputError(*issues)
    if issues := [*_reference_issues(net), *_number_issues(net), *_unsupported(net), *_option_issues(net)]:
        raise InputError(*issues)


def notes(net: Net) -> Iterator[str]:
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if len(ids := in_service(net[name]).index):
            yield f"{listed(name, ids)}: the three phases are summed, as in pandapower's balanced power flow."
    for name, table in net.items():
        known = name in _NUMBERS or name.startswith(("res_", "_"))
        has_elements = not known and isinstance(table, pd.DataFrame) and "in_service" in table
        if has_elements and len(ids := in_service(table).index):
            yield f"{listed(name, ids)}: not run, as in pandapower's runpp. Add the rule or device to the scenario."


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)] if "in_service" in table else table


def numbers(table: pd.DataFrame, column: str) -> Any:
    """A column as floats; NaN where it is absent or holds something else."""
    if column not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def listed(kind: str, ids: Iterable[object]) -> str:
    """Such as `line 3, 4, 7, 8, 9 and 12 more`."""
    names = [str(one) for one in ids]
    return f"{kind} {', '.join(names[:5])}" + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _options(net: Net) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def _structure_issues(net: Net) -> Iterator[InputIssue]:
    for name in ("f_hz", "sn_mva"):
        if not isinstance(net.get(name), int | float | np.number) or not 0 < net[name] < np.inf:
            yield InputIssue(f"The network's {name} is {net.get(name)!r}", "Give it a positive number")
    for name, columns in _NUMBERS.items():
        table = net[name]
        flags = {"switch": ("closed",), "gen": ("in_service", "slack")}.get(name, ("in_service",))
        others = ("et", "element") if name == "switch" else ()
        needed = (*BUS_COLUMNS[name], *flags, *others, *(column.lstrip("+") for column in columns))
        if table.empty:
            continue
        if missing := [column for column in needed if column not in table]:
            yield InputIssue(f"The {name} table lacks {', '.join(missing)}", "Add it, or run pandapower.convert_format")
            continue
        if table.index.dtype.kind not in "iu" or not table.index.is_unique:
            yield InputIssue(f"The index of the {name} table is not a set of distinct whole numbers", "Renumber it")
    yield from cell_issues(net)


def cell_issues(net: Net) -> Iterator[InputIssue]:
    """Values that a conversion to the column's type would turn into something else."""
    for name in _NUMBERS:
        table = net[name]
        for flag in table.columns.intersection(["in_service", "closed", "slack"]):
            if len(ids := table.index[~table[flag].isin([True, False, 0, 1])]):
                yield InputIssue(f"{listed(name, ids)}: {flag} is neither true nor false", "Set it")
        for column in table.columns.intersection([*BUS_COLUMNS[name], "element", "parallel"]):
            if len(ids := table.index[~(numbers(table, column) == np.round(numbers(table, column)))]):
                yield InputIssue(f"{listed(name, ids)}: {column} is not a whole number", "Correct it")
        for column in table.columns.intersection(_OPTIONAL_NUMBERS):
            if len(ids := table.index[table[column].notna() & np.isnan(numbers(table, column))]):
                yield InputIssue(f"{listed(name, ids)}: {column} is not a number", "Correct it, or leave it empty")


def _reference_issues(net: Net) -> Iterator[InputIssue]:
    for name, columns in BUS_COLUMNS.items():
        for column in columns if len(net[name]) else ():
            if len(ids := net[name].index[~net[name][column].isin(net.bus.index)]):
                yield InputIssue(
                    f"{listed(name, ids)}: {column} is not in the bus table", "Correct it, or remove the row"
                )
    switches = net.switch
    if len(ids := switches.index[~switches.et.isin(list(SWITCHED_TABLE))]):
        yield InputIssue(f"{listed('switch', ids)}: et is not one of {', '.join(SWITCHED_TABLE)}", "Correct it")
    for letter, name in SWITCHED_TABLE.items():
        own = switches[switches.et == letter]
        fits = own.element.isin(net[name].index).to_numpy()
        if letter != "b" and len(own):
            ends = net[name][list(BUS_COLUMNS[name])].reindex(own.element).to_numpy()
            fits = fits & (ends == own.bus.to_numpy()[:, None]).any(axis=1)
        if len(ids := own.index[~fits]):
            yield InputIssue(f"{listed('switch', ids)}: element is no {name} that the switch can reach", "Correct it")


def _number_issues(net: Net) -> Iterator[InputIssue]:
    for name, columns in _NUMBERS.items():
        table = in_service(net[name])
        for column in columns:
            label, positive = column.lstrip("+"), column.startswith("+")
            values = numbers(table, label)
            if len(ids := table.index[~(abs(values) < _LARGEST) | (positive & (values <= 0))]):
                problem = f"{listed(name, ids)}: {label} is not a {'positive ' * positive}number"
                yield InputIssue(problem, "Correct it, or take the element out of service")
    vk_percent, vkr_percent = abs(numbers(net.trafo, "vk_percent")), abs(numbers(net.trafo, "vkr_percent"))
    if len(ids := net.trafo.index[(vk_percent == 0) | (vkr_percent > vk_percent)]):
        yield InputIssue(f"{listed('trafo', ids)}: vk_percent is zero or below vkr_percent", "Correct it")
    if len(ids := net.motor.index[net.motor.in_service.astype(bool) & (numbers(net.motor, "cos_phi") > 1)]):
        yield InputIssue(f"{listed('motor', ids)}: cos_phi is above 1", "Correct it")


def _unsupported(net: Net) -> Iterator[InputIssue]:
    for name in _REFUSED_TABLES:
        if isinstance(net.get(name), pd.DataFrame) and len(ids := in_service(net[name]).index):
            remedy = "Take it out of service, or replace it with loads, generators and impedances"
            yield InputIssue(f"{listed(name, ids)}: this kind of element is not supported", remedy)
    for name in ("trafo", "trafo3w"):
        flags = net[name].get("tap_dependent_impedance")
        if flags is not None and len(ids := flags.index[flags.isin([True]) & net[name].in_service.astype(bool)]):
            remedy = "Move its curves to a trafo_characteristic_table, as pandapower 3 has them"
            yield InputIssue(f"{listed(name, ids)}: tap_dependent_impedance is not supported", remedy)
    if _options(net).get("voltage_depend_loads", True):
        loads = in_service(net.load)
        for column in (c for c in loads if str(c).startswith(("const_z", "const_i"))):
            if len(ids := loads.index[np.nan_to_num(numbers(loads, column)) != 0]):
                remedy = f"Set {column} to 0, or voltage_depend_loads to False in the net's user_pf_options"
                yield InputIssue(f"{listed('load', ids)}: voltage-dependent loads are not supported", remedy)


def _option_issues(net: Net) -> Iterator[InputIssue]:
    options = _options(net)
    generators = len(net.gen) + len(in_service(net.sgen))
    matters = {
        "enforce_p_lims": generators,
        "enforce_q_lims": generators,
        "trafo_loading": len(net.trafo) + len(net.trafo3w),
    }
    for name, accepted in _FIXED_OPTIONS.items():
        if options.get(name, accepted) != accepted and matters.get(name, True):
            problem = f"The power flow option {name}={options[name]!r} is not supported"
            yield InputIssue(problem, "Remove it from the net's user_pf_options")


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
