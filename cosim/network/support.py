"""What of a pandapower net is simulated, what is refused, and what deserves a note."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import Fault, InputError
from cosim.network.limits import check_bus_count
from cosim.network.model import Net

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
        raise InputError(Fault(f"The network has no table {', '.join(missing)}", "Run pandapower.convert_format"))
    check_bus_count(len(net.bus))
    if faults := list(_structure_faults(net)):
        raise InputError(*faults)
    if faults := [*_reference_faults(net), *_number_faults(net), *_unsupported(net), *_option_faults(net)]:
        raise InputError(*faults)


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


def _structure_faults(net: Net) -> Iterator[Fault]:
    for name in ("f_hz", "sn_mva"):
        if not isinstance(net.get(name), int | float | np.number) or not 0 < net[name] < np.inf:
            yield Fault(f"The network's {name} is {net.get(name)!r}", "Give it a positive number")
    for name, columns in _NUMBERS.items():
        table = net[name]
        flags = {"switch": ("closed",), "gen": ("in_service", "slack")}.get(name, ("in_service",))
        others = ("et", "element") if name == "switch" else ()
        needed = (*BUS_COLUMNS[name], *flags, *others, *(column.lstrip("+") for column in columns))
        if table.empty:
            continue
        if missing := [column for column in needed if column not in table]:
            yield Fault(f"The {name} table lacks {', '.join(missing)}", "Add it, or run pandapower.convert_format")
            continue
        if table.index.dtype.kind not in "iu" or not table.index.is_unique:
            yield Fault(f"The index of the {name} table is not a set of distinct whole numbers", "Renumber it")
    yield from cell_faults(net)


def cell_faults(net: Net) -> Iterator[Fault]:
    """Values that a conversion to the column's type would turn into something else."""
    for name in _NUMBERS:
        table = net[name]
        for flag in table.columns.intersection(["in_service", "closed", "slack"]):
            if len(ids := table.index[~table[flag].isin([True, False, 0, 1])]):
                yield Fault(f"{listed(name, ids)}: {flag} is neither true nor false", "Set it")
        for column in table.columns.intersection([*BUS_COLUMNS[name], "element", "parallel"]):
            if len(ids := table.index[~(numbers(table, column) == np.round(numbers(table, column)))]):
                yield Fault(f"{listed(name, ids)}: {column} is not a whole number", "Correct it")
        for column in table.columns.intersection(_OPTIONAL_NUMBERS):
            if len(ids := table.index[table[column].notna() & np.isnan(numbers(table, column))]):
                yield Fault(f"{listed(name, ids)}: {column} is not a number", "Correct it, or leave it empty")


def _reference_faults(net: Net) -> Iterator[Fault]:
    for name, columns in BUS_COLUMNS.items():
        for column in columns if len(net[name]) else ():
            if len(ids := net[name].index[~net[name][column].isin(net.bus.index)]):
                yield Fault(f"{listed(name, ids)}: {column} is not in the bus table", "Correct it, or remove the row")
    switches = net.switch
    if len(ids := switches.index[~switches.et.isin(list(SWITCHED_TABLE))]):
        yield Fault(f"{listed('switch', ids)}: et is not one of {', '.join(SWITCHED_TABLE)}", "Correct it")
    for letter, name in SWITCHED_TABLE.items():
        own = switches[switches.et == letter]
        fits = own.element.isin(net[name].index).to_numpy()
        if letter != "b" and len(own):
            ends = net[name][list(BUS_COLUMNS[name])].reindex(own.element).to_numpy()
            fits = fits & (ends == own.bus.to_numpy()[:, None]).any(axis=1)
        if len(ids := own.index[~fits]):
            yield Fault(f"{listed('switch', ids)}: element is no {name} that the switch can reach", "Correct it")


def _number_faults(net: Net) -> Iterator[Fault]:
    for name, columns in _NUMBERS.items():
        table = in_service(net[name])
        for column in columns:
            label, positive = column.lstrip("+"), column.startswith("+")
            values = numbers(table, label)
            if len(ids := table.index[~(abs(values) < _LARGEST) | (positive & (values <= 0))]):
                problem = f"{listed(name, ids)}: {label} is not a {'positive ' * positive}number"
                yield Fault(problem, "Correct it, or take the element out of service")
    vk_percent, vkr_percent = abs(numbers(net.trafo, "vk_percent")), abs(numbers(net.trafo, "vkr_percent"))
    if len(ids := net.trafo.index[(vk_percent == 0) | (vkr_percent > vk_percent)]):
        yield Fault(f"{listed('trafo', ids)}: vk_percent is zero or below vkr_percent", "Correct it")
    if len(ids := net.motor.index[net.motor.in_service.astype(bool) & (numbers(net.motor, "cos_phi") > 1)]):
        yield Fault(f"{listed('motor', ids)}: cos_phi is above 1", "Correct it")


def _unsupported(net: Net) -> Iterator[Fault]:
    for name in _REFUSED_TABLES:
        if isinstance(net.get(name), pd.DataFrame) and len(ids := in_service(net[name]).index):
            remedy = "Take it out of service, or replace it with loads, generators and impedances"
            yield Fault(f"{listed(name, ids)}: this kind of element is not supported", remedy)
    for name in ("trafo", "trafo3w"):
        flags = net[name].get("tap_dependent_impedance")
        if flags is not None and len(ids := flags.index[flags.isin([True]) & net[name].in_service.astype(bool)]):
            remedy = "Move its curves to a trafo_characteristic_table, as pandapower 3 has them"
            yield Fault(f"{listed(name, ids)}: tap_dependent_impedance is not supported", remedy)
    if _options(net).get("voltage_depend_loads", True):
        loads = in_service(net.load)
        for column in (c for c in loads if str(c).startswith(("const_z", "const_i"))):
            if len(ids := loads.index[np.nan_to_num(numbers(loads, column)) != 0]):
                remedy = f"Set {column} to 0, or voltage_depend_loads to False in the net's user_pf_options"
                yield Fault(f"{listed('load', ids)}: voltage-dependent loads are not supported", remedy)


def _option_faults(net: Net) -> Iterator[Fault]:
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
            yield Fault(problem, "Remove it from the net's user_pf_options")
