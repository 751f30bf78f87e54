"""Checks of a pandapower net: what is malformed, what cosim cannot simulate, and what deserves a note."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosim.errors import InputError, InputIssue
from cosim.network.model import Net, check_bus_count, listed
from cosim.network.pandapower.tables import (
    BUS_COLUMNS,
    NUMBER_COLUMNS,
    SWITCHED_TABLE,
    in_service,
    numbers,
    power_flow_options,
)

_LARGEST = 1e30  # so that no product overflows

# Columns that may be empty, but never hold text.
_OPTIONAL_NUMBERS = (
    *("max_i_ka", "df", "in_ka", "z_ohm", "min_q_mvar", "max_q_mvar", "min_vm_pu", "max_vm_pu", "max_step", "vn_kv"),
    *("tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree"),
    *("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"),
)

_REFUSED_TABLES = (
    *("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
TABLES = (*NUMBER_COLUMNS, *_REFUSED_TABLES)
# Options that change the answer in a way that the solver lacks, with the only value accepted.
_FIXED_OPTIONS = {
    "ac": True,
    "mode": "pf",
    "distributed_slack": False,
    "tdpf": False,
    "enforce_p_lims": False,
    "trafo_loading": "current",
}


def check(net: Net) -> None:
    """Raise one InputError that names all that is malformed, or that would not act as it does in `runpp`."""
    if missing := [name for name in NUMBER_COLUMNS if not isinstance(net.get(name), pd.DataFrame)]:
        raise InputError(InputIssue(f"The network has no table {', '.join(missing)}", "Run pandapower.convert_format"))
    check_bus_count(len(net.bus))
    if issues := list(_structure_issues(net)):
        raise InputError(*issues)
    if issues := [*_reference_issues(net), *_number_issues(net), *_unsupported(net), *_option_issues(net)]:
        raise InputError(*issues)


def notes(net: Net, unbalanced: bool) -> Iterator[str]:
    """Tell the user which elements are simplified or left out, as `runpp` also does."""
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if not unbalanced and len(ids := in_service(net[name]).index):
            yield (
                f"{listed(name, ids)}: the three phases are summed, as in pandapower's balanced power flow, so the "
                "worst phase's voltage and current are not seen. Set network.unbalanced to true to solve each phase."
            )
    if len(ids := (xwards := in_service(net.xward)).index[numbers(xwards, "r_ohm") != 0]):
        yield f"{listed('xward', ids)}: the loss in r_ohm counts as a loss of the network."
    for name, table in net.items():
        known = name in NUMBER_COLUMNS or name.startswith(("res_", "_"))
        has_elements = not known and isinstance(table, pd.DataFrame) and "in_service" in table
        if has_elements and len(ids := in_service(table).index):
            yield f"{listed(name, ids)}: not run, as in pandapower's runpp. Add a controller or device to the scenario."


def _structure_issues(net: Net) -> Iterator[InputIssue]:
    for name in ("f_hz", "sn_mva"):
        if not isinstance(net.get(name), int | float | np.number) or not 0 < net[name] < np.inf:
            yield InputIssue(f"The network's {name} is {net.get(name)!r}", "Give it a positive number")
    for name, columns in NUMBER_COLUMNS.items():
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
    """Find the cells whose value would change if it were converted to the type of its column."""
    for name in NUMBER_COLUMNS:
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
    """Find the elements that refer to a bus or a branch that does not exist."""
    for name, columns in BUS_COLUMNS.items():
        for column in columns if len(net[name]) else ():
            if len(ids := net[name].index[~net[name][column].isin(net.bus.index)]):
                problem = f"{listed(name, ids)}: {column} is not in the bus table"
                yield InputIssue(problem, "Correct it, or remove the row")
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
    for name, columns in NUMBER_COLUMNS.items():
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


def _option_issues(net: Net) -> Iterator[InputIssue]:
    options = power_flow_options(net)
    generators = len(net.gen) + len(in_service(net.sgen))
    matters = {
        "enforce_p_lims": generators,
        "trafo_loading": len(net.trafo) + len(net.trafo3w),
    }
    for name, accepted in _FIXED_OPTIONS.items():
        if options.get(name, accepted) != accepted and matters.get(name, True):
            problem = f"The power flow option {name}={options[name]!r} is not supported"
            yield InputIssue(problem, "Remove it from the net's user_pf_options")
    if options.get("enforce_q_lims"):
        yield from _reactive_limit_issues(net)


def _reactive_limit_issues(net: Net) -> Iterator[InputIssue]:
    if (given := power_flow_options(net)["enforce_q_lims"]) != 1:
        problem = f"The power flow option enforce_q_lims={given!r} is not supported"
        yield InputIssue(problem, "Set network.enforce_q_lims to true or false")
    for name in ("gen", "sgen"):
        table = in_service(net[name])
        if len(ids := table.index[numbers(table, "min_q_mvar") > numbers(table, "max_q_mvar")]):
            yield InputIssue(f"{listed(name, ids)}: min_q_mvar is above max_q_mvar", "Correct them")
        flags = table.get("reactive_capability_curve")
        if flags is not None and len(ids := table.index[flags.isin([True])]):
            problem = f"{listed(name, ids)}: enforce_q_lims does not follow a reactive_capability_curve"
            yield InputIssue(problem, "Set that to False, and give min_q_mvar and max_q_mvar")
