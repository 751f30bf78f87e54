"""Networks from MATPOWER. `to_net` turns a case into a pandapower net with the same equations.

script.py   reads a .m file, without running it
binary.py   reads a .mat file

In MATPOWER a branch is a pi section (r + jx, charging b) behind an ideal transformer of ratio N = tap exp(j shift) at
its from end. With y = 1 / (r + jx):

    y_tt = y + jb/2,  y_ff = y_tt / |N|^2,  y_ft = -y / conj(N),  y_tf = -y / N.

Buses keep their numbers. Branches and generators are numbered by their row, from 1, and loads and shunts by their bus.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError, InputIssue
from cosim.network.matpower.script import BRANCH, BUS, BUS_TYPES, GEN
from cosim.network.model import Net, check_bus_count, listed
from cosim.network.pandapower.tables import blank_net

# The columns that a power flow needs, and those that may follow.
_NEEDED = {
    "bus": (BUS, ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VA", "BASE_KV"), ("VM", "VMAX", "VMIN")),
    "gen": (GEN, ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"), ("QMAX", "QMIN")),
    "branch": (BRANCH, ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "TAP", "SHIFT", "BR_STATUS"), ("RATE_A",)),
}
_WITHOUT_EFFECT = ("version", "baseMVA", "bus_name", "gencost", "areas", "gentype", "genfuel", "internal")
# Extensions of the format, by MATPOWER and by pandapower's exporter, that would change the power flow.
_UNSUPPORTED = (
    *("bus3p", "buslink", "busdc", "bus_dc", "svc", "ssc", "tcsc", "vsc"),
    *("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)
_TAP_COLUMNS = ("tap_pos", "tap_neutral", "tap_side", "tap_step_percent", "tap_step_degree")
_NO_RATING_MVA = 9900.0
_NO_BASE_KV = 1.0


def to_net(case: dict[str, Any]) -> tuple[Net, tuple[str, ...]]:
    """The net for a case's fields (`bus`, `gen`, `branch`, `baseMVA`, ...), and notes for the user."""
    bus, gen, branch = (_matrix(case, name) for name in _NEEDED)
    check_bus_count(len(bus))
    base_mva = np.ravel(case["baseMVA"]) if isinstance(case.get("baseMVA"), np.ndarray) else np.zeros(0)
    if base_mva.size != 1 or not 0 < base_mva[0] < np.inf:
        raise InputError(InputIssue("The case's baseMVA is not a positive number", "Set mpc.baseMVA"))
    if issues := [*_numbering_issues(bus, gen, branch), *_extension_issues(case)]:
        raise InputError(*issues)
    bus.index = bus.BUS_I.astype(np.int64).to_numpy()
    net = blank_net()
    net.update(sn_mva=float(base_mva[0]), user_pf_options={"trafo_model": "pi"})
    with np.errstate(all="ignore"):
        notes = [*_add_buses(net, bus, case.get("bus_name")), *_add_generators(net, gen, bus)]
        notes += _add_branches(net, branch)
    if unused := [name for name in case if name not in (*_NEEDED, *_WITHOUT_EFFECT) and _is_filled(case[name])]:
        notes.append(f"{listed('Fields', unused)}: not used, as in MATPOWER's power flow.")
    return net, tuple(notes)


def _matrix(case: dict[str, Any], name: str) -> pd.DataFrame:
    numbers, needed, optional = _NEEDED[name]
    matrix, width = case.get(name), max(numbers[column] for column in needed)
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
        raise InputError(InputIssue(f"The file defines no {name} matrix", f"A MATPOWER case sets mpc.{name}"))
    if not matrix.size:
        matrix = np.zeros((0, width))
    if matrix.shape[1] < width:
        raise InputError(InputIssue(f"The {name} matrix has {matrix.shape[1]} columns", f"It needs at least {width}"))
    present = [column for column in (*needed, *optional) if numbers[column] <= matrix.shape[1]]
    table = pd.DataFrame({column: matrix[:, numbers[column] - 1] for column in present}, range(1, len(matrix) + 1))
    for column in needed:
        if len(rows := table.index[~np.isfinite(table[column])]):
            problem = f"{listed(f'{name} row', rows)}: {column} is not a finite number"
            raise InputError(InputIssue(problem, "Correct it"))
    return table.reindex(columns=[*needed, *optional])


def _numbering_issues(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame) -> Iterator[InputIssue]:
    checks = [
        ("bus", (bus.BUS_I % 1 != 0) | ~bus.BUS_I.between(0, 2**53), "the bus number is not a whole number from 0"),
        ("bus", bus.BUS_I.duplicated(), "the bus number is repeated"),
        ("bus", ~bus.BUS_TYPE.isin(list(BUS_TYPES.values())), "the type is not 1, 2, 3 or 4"),
        ("bus", bus.BASE_KV < 0, "baseKV is negative"),
        ("gen", ~gen.GEN_BUS.isin(bus.BUS_I), "its bus is not in the bus matrix"),
        ("branch", ~branch.F_BUS.isin(bus.BUS_I) | ~branch.T_BUS.isin(bus.BUS_I), "a bus is not in the bus matrix"),
        ("branch", ~branch.BR_STATUS.isin([0, 1]), "the status is neither 0 nor 1"),
        ("branch", branch.TAP < 0, "the ratio is negative"),
        ("branch", (branch.BR_R == 0) & (branch.BR_X == 0) & (branch.BR_STATUS == 1), "r and x are both zero"),
    ]
    for name, wrong, problem in checks:
        if wrong.any():
            yield InputIssue(f"{listed(f'{name} row', wrong.index[wrong])}: {problem}", "Correct it")


def _extension_issues(case: dict[str, Any]) -> Iterator[InputIssue]:
    dcline = case.get("dcline")
    has_dcline = isinstance(dcline, np.ndarray) and dcline.ndim == 2 and dcline[:, 2:3].any()  # its status
    for name in [name for name in _UNSUPPORTED if _is_filled(case.get(name))] + ["dcline"] * bool(has_dcline):
        yield InputIssue(
            f"The case's {name} is not supported", "Remove it, or use pandapower's JSON if it came from there"
        )


def _is_filled(value: Any) -> bool:
    return bool(value.any() if isinstance(value, np.ndarray) else value)


def _table(index: pd.Index, **columns: Any) -> pd.DataFrame:
    table = pd.DataFrame({name: np.asarray(c) if np.ndim(c) else c for name, c in columns.items()}, index)
    return table.astype({name: np.int64 for name in columns if name.endswith("bus")})


def _add_buses(net: Net, bus: pd.DataFrame, names: Any) -> Iterator[str]:
    named = isinstance(names, list) and len(names) == len(bus) and all(isinstance(name, str) for name in names)
    net.bus = _table(
        bus.index,
        name=[name.strip() for name in names] if named else None,
        vn_kv=bus.BASE_KV.where(bus.BASE_KV > 0, _NO_BASE_KV),
        in_service=bus.BUS_TYPE.ne(BUS_TYPES["NONE"]),
        min_vm_pu=bus.VMIN,
        max_vm_pu=bus.VMAX,
    )
    net.res_bus = _table(bus.index, vm_pu=bus.VM, va_degree=bus.VA)
    loaded = bus[(bus.PD != 0) | (bus.QD != 0)]
    net.load = _table(loaded.index, bus=loaded.index, p_mw=loaded.PD, q_mvar=loaded.QD, scaling=1.0, in_service=True)
    shunted = bus[(bus.GS != 0) | (bus.BS != 0)]
    steps = {"step": 1, "max_step": 1, "vn_kv": net.bus.vn_kv[shunted.index], "in_service": True}
    net.shunt = _table(shunted.index, bus=shunted.index, p_mw=shunted.GS, q_mvar=-shunted.BS, **steps)
    if len(ids := bus.index[bus.BASE_KV == 0]):
        yield f"{listed('bus', ids)}: baseKV is 0 and is taken as {_NO_BASE_KV:g} kV, which changes no result."


def _add_generators(net: Net, gen: pd.DataFrame, bus: pd.DataFrame) -> Iterator[str]:
    """As in MATPOWER: a bus's type counts only while a generator runs there, and the last one sets its voltage."""
    gen = gen.assign(bus=gen.GEN_BUS.astype(np.int64), on=gen.GEN_STATUS > 0)
    bus_type = gen.bus.map(bus.BUS_TYPE)
    controls = bus_type.isin([BUS_TYPES["PV"], BUS_TYPES["REF"]])
    running = gen[gen.on & controls]
    slack = running[bus_type[running.index] == BUS_TYPES["REF"]].drop_duplicates("bus")
    if slack.empty and len(running):
        slack = running[running.bus == bus.index[bus.index.isin(running.bus)][0]].iloc[:1]
        yield f"No reference bus has a running generator, so bus {slack.bus.iloc[0]} is the slack, as in MATPOWER."
    setpoint = gen.bus.map(running.groupby("bus").VG.last()).fillna(gen.VG)
    if len(rows := running.index[setpoint[running.index] != running.VG]):
        yield f"{listed('gen', rows)}: Vg gives way to that of the last generator on its bus, as in MATPOWER."
    voltage = {"vm_pu": setpoint[slack.index], "va_degree": bus.VA[slack.bus]}
    net.ext_grid = _table(slack.index, bus=slack.bus, slack_weight=1.0, in_service=True, **voltage)
    held, fixed = gen[controls].drop(slack.index), gen[~controls]
    control = {"vm_pu": setpoint[held.index], "slack": False, "slack_weight": 0.0, "sn_mva": np.nan}
    control |= {"min_q_mvar": held.QMIN, "max_q_mvar": held.QMAX}
    net.gen = _table(held.index, bus=held.bus, p_mw=held.PG, scaling=1.0, in_service=held.on, **control)
    net.sgen = _table(fixed.index, bus=fixed.bus, p_mw=fixed.PG, q_mvar=fixed.QG, scaling=1.0, in_service=fixed.on)


def _add_branches(net: Net, branch: pd.DataFrame) -> Iterator[str]:
    """A branch becomes a line if it has no ratio, else a trafo, or an impedance if it also has charging."""
    start, stop = branch.F_BUS.astype(np.int64), branch.T_BUS.astype(np.int64)
    branch = branch.assign(
        from_kv=start.map(net.bus.vn_kv),
        to_kv=stop.map(net.bus.vn_kv),
        ratio=branch.TAP.where(branch.TAP != 0, 1.0),
        rate_mva=branch.RATE_A.where(branch.RATE_A.between(0, _NO_RATING_MVA, "neither"), _NO_RATING_MVA),
        on=(branch.BR_STATUS == 1) & start.map(net.bus.in_service) & stop.map(net.bus.in_service),
    )
    is_line = (branch.ratio == 1) & (branch.SHIFT == 0) & (branch.from_kv == branch.to_kv)
    is_trafo = ~is_line & (branch.BR_B <= 0)  # pandapower's transformer can be magnetised, but not charged
    net.line = _lines(branch[is_line], net)
    net.trafo = _trafos(branch[is_trafo], net)
    net.impedance = _impedances(branch[~is_line & ~is_trafo], net)
    if len(net.impedance):
        names = listed("branch", net.impedance.index)
        yield f"{names}: a transformer with charging is modelled exactly as an impedance, which reports no loading."


def _lines(branch: pd.DataFrame, net: Net) -> pd.DataFrame:
    base_ohm = branch.from_kv**2 / net.sn_mva
    return _table(
        branch.index,
        from_bus=branch.F_BUS,
        to_bus=branch.T_BUS,
        length_km=1.0,
        r_ohm_per_km=branch.BR_R * base_ohm,
        x_ohm_per_km=branch.BR_X * base_ohm,
        c_nf_per_km=1e9 * branch.BR_B / base_ohm / (2 * np.pi * net.f_hz),
        g_us_per_km=0.0,
        max_i_ka=branch.rate_mva / (np.sqrt(3) * branch.from_kv),
        df=1.0,
        parallel=1,
        in_service=branch.on,
    )


def _trafos(branch: pd.DataFrame, net: Net) -> pd.DataFrame:
    """The from end is the `hv` side whatever its voltage, since that is where pandapower puts the ratio."""
    to_percent = 100 * branch.rate_mva / net.sn_mva
    return _table(
        branch.index,
        hv_bus=branch.F_BUS,
        lv_bus=branch.T_BUS,
        sn_mva=branch.rate_mva,
        vn_hv_kv=branch.from_kv * branch.ratio,
        vn_lv_kv=branch.to_kv,
        vk_percent=np.copysign(np.hypot(branch.BR_R, branch.BR_X), branch.BR_X) * to_percent,
        vkr_percent=branch.BR_R * to_percent,
        pfe_kw=0.0,
        i0_percent=-100 * branch.BR_B * net.sn_mva / branch.rate_mva,
        shift_degree=branch.SHIFT,
        tap_dependency_table=False,
        **dict.fromkeys(_TAP_COLUMNS, np.nan),  # early releases of pandapower 3 need them, even empty
        df=1.0,
        parallel=1,
        in_service=branch.on,
    )


def _impedances(branch: pd.DataFrame, net: Net) -> pd.DataFrame:
    z = (branch.BR_R + 1j * branch.BR_X).to_numpy()
    ratio = (branch.ratio * np.exp(1j * np.radians(branch.SHIFT))).to_numpy()
    y_tt = 1 / z + 0.5j * branch.BR_B.to_numpy()
    z_ft, z_tf = z * ratio.conj(), z * ratio
    y_from, y_to = y_tt / abs(ratio) ** 2 - 1 / z_ft, y_tt - 1 / z_tf
    series = {"rft_pu": z_ft.real, "xft_pu": z_ft.imag, "rtf_pu": z_tf.real, "xtf_pu": z_tf.imag}
    shunts = {"gf_pu": y_from.real, "bf_pu": y_from.imag, "gt_pu": y_to.real, "bt_pu": y_to.imag}
    ends = {"from_bus": branch.F_BUS, "to_bus": branch.T_BUS}
    hint = {"shift_degree": branch.SHIFT}  # pandapower ignores it, but a power flow's first guess needs it
    return _table(branch.index, **ends, **series, **shunts, **hint, sn_mva=net.sn_mva, in_service=branch.on)
