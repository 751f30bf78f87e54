"""The reference solver: each step is one call of pandapower's `runpp`, read from its own result tables.

It never starts from our solver's voltages. If ours has found a false solution, that cannot lead pandapower to the same
one.
"""

import copy
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats
from cosim.network.model import Branches, Net, ReferenceSolution, Topology
from cosim.network.pandapower.adapter import BRANCH_KINDS, guarded
from cosim.network.pandapower.tables import numbers, stored_voltages
from cosim.network.powerflow.start import collapses_passed

_ITERATIONS = 30
_SHARES_OF_LOAD = (0.0, 0.3, 0.6, 0.8, 0.95, 1.0)
# Early releases of pandapower 3 have one pair of columns for P and Q together.
_CONSTANT_POWER = {f"const_{kind}{power}_percent": 0.0 for kind in "zi" for power in ("", "_p", "_q")}


def solve(
    net: Net, topology: Topology, branches: Branches, forming_units: tuple[int, ...], p_kw: Floats, q_kvar: Floats
) -> ReferenceSolution | None:
    """See `Network.solve_by_reference`. `net` is a copy of the unpacked net, with the settings of `topology`."""
    energised = np.isin(np.arange(len(branches.id)), topology.port_branch)
    if not len(topology.slack_node):
        vm_pu, dead = np.full(len(p_kw), np.nan), np.full(len(energised), np.nan)
        no_supply = np.zeros(len(forming_units) + 1)
        return ReferenceSolution(vm_pu, dead, dead, dead, 0.0, 0.0, no_supply, no_supply, np.zeros(0))
    _set_injections(net, p_kw, q_kvar)
    _add_forming_units(net, topology, forming_units)
    for kind in ("trafo", "trafo3w", "impedance"):  # runpp would trace a supply through a bus out of service
        net[kind] = net[kind].assign(in_service=energised[branches.kind == kind])
    with guarded("solve the network"):
        if not _reaches_solution(net, topology):
            return None
        return _read(net, topology, energised, branches.rated, len(forming_units) + 1)


def _read(net: Net, topology: Topology, energised: Bools, rated: Bools, islands: int) -> ReferenceSolution:
    results = [net[f"res_{kind}"] for kind in BRANCH_KINDS]
    results[-1] = results[-1][(net.switch.et == "b").to_numpy()]
    results[2] = _with_loading_of_live_windings(results[2], net.trafo3w)
    results[-2] = _impedances_of_xwards(net)

    def branch_column(*labels: str) -> Floats:
        parts = [np.fmax.reduce([numbers(table, label) for label in labels]) for table in results]
        return np.where(energised, np.concatenate(parts), np.nan)

    switch_loss_mw = np.nansum(numbers(results[-1], "p_from_mw") + numbers(results[-1], "p_to_mw"))
    supply = np.zeros((islands, 2))
    for kind in ("ext_grid", "gen"):
        bus = net[kind].bus.to_numpy(dtype=np.int64)
        at_slack = np.isin(topology.node_of_bus[bus], topology.slack_node)
        power = np.nan_to_num(net[f"res_{kind}"][["p_mw", "q_mvar"]].to_numpy(dtype=float))
        np.add.at(supply, topology.island_of_bus[bus[at_slack]], 1000 * power[at_slack])
    given_kvar = np.zeros(len(topology.shunt_g) + 1)  # the last is for dead buses
    gen_node = topology.node_of_bus[net.gen.bus.to_numpy(dtype=np.int64)]
    np.add.at(given_kvar, gen_node, 1000 * np.nan_to_num(numbers(net.res_gen, "q_mvar")))
    return ReferenceSolution(
        vm_pu=net.res_bus.vm_pu.to_numpy(dtype=float, copy=True),
        loading_percent=np.where(rated, branch_column("loading_percent"), np.nan),
        p_kw=1000 * branch_column("p_from_mw", "p_hv_mw"),
        q_kvar=1000 * branch_column("q_from_mvar", "q_hv_mvar"),
        loss_kw=1000 * float(np.nansum(branch_column("pl_mw")) + switch_loss_mw),
        shunt_kw=1000 * float(net.res_shunt.p_mw.sum() + net.res_ward.p_mw.sum() + _shunt_mw(net).real.sum()),
        slack_p_kw=supply[:, 0],
        slack_q_kvar=supply[:, 1],
        generator_q_kvar=given_kvar[:-1],
    )


def _set_injections(net: Net, p_kw: Floats, q_kvar: Floats) -> None:
    power = {"bus": net.bus.index, "p_mw": p_kw / 1000, "q_mvar": q_kvar / 1000}
    net.load = pd.DataFrame(power | {"scaling": 1.0, "in_service": True} | _CONSTANT_POWER)
    net.gen = net.gen.assign(p_mw=0.0)
    for kind in ("ward", "xward"):
        net[kind] = net[kind].assign(ps_mw=0.0, qs_mvar=0.0)


def _shunt_mw(net: Net) -> Complexes:
    """The P + jQ that the constant impedance of each xward takes."""
    nominal = numbers(net.xward, "pz_mw") + 1j * numbers(net.xward, "qz_mvar")
    return np.asarray(nominal * np.nan_to_num(numbers(net.res_xward, "vm_pu")) ** 2)


def _impedances_of_xwards(net: Net) -> pd.DataFrame:
    """What flows towards the internal source of each xward. That takes no active power, so all of it is lost."""
    power = numbers(net.res_xward, "p_mw") + 1j * numbers(net.res_xward, "q_mvar") - _shunt_mw(net)
    return pd.DataFrame({"p_from_mw": power.real, "q_from_mvar": power.imag, "pl_mw": power.real})


def _add_forming_units(net: Net, topology: Topology, forming_units: tuple[int, ...]) -> None:
    """Give each island an external grid at the bus of its grid-forming unit."""
    buses = [forming_units[island - 1] for island in topology.slack_island if island > 0]
    if buses:
        added = pd.DataFrame({"bus": buses, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True})
        net.ext_grid = pd.concat([net.ext_grid[added.columns].astype(added.dtypes), added], ignore_index=True)
        overruled = np.isin(topology.node_of_bus[net.gen.bus], topology.node_of_bus[buses])
        net.gen = net.gen.assign(in_service=net.gen.in_service & ~overruled)


def _reaches_solution(net: Net, topology: Topology) -> bool:
    """Whether `runpp` finds the high-voltage solution, which is then in the net's result tables.

    It tries in turn: its own start, the stored voltages, the angles of a DC power flow, and raising the load in steps.
    """
    # Rounding leaves a mismatch in proportion to the largest admittance. runpp compares it in p.u. of the net's base.
    tolerance = max(1e-9, 1e-14 * abs(topology.y).max()) / net.sn_mva
    options = {"numba": False, "lightsim2grid": False, "max_iteration": _ITERATIONS, "tolerance_mva": tolerance}

    def converges(**start: Any) -> bool:
        try:
            pandapower.runpp(net, **options, **start)
        except (pandapower.LoadflowNotConverged, FloatingPointError, RuntimeError):  # no reactance; a singular matrix
            return False
        return True

    def solves(**start: Any) -> bool:
        return converges(**start) and not collapses_passed(topology, _voltages(net))

    if solves():
        return True
    if np.isfinite(stored := stored_voltages(net)).any() and solves(**_starting_at(stored)):
        return True
    if solves(**_dc_start(net)):
        return True
    net.load = net.load.assign(scaling=0.0)
    start = _dc_start(net)
    for share in _SHARES_OF_LOAD:
        net.load = net.load.assign(scaling=share)
        if not converges(**start):
            return False
        start = _starting_at(_voltages(net))
    return not collapses_passed(topology, _voltages(net))


def _voltages(net: Net) -> Complexes:
    return np.asarray(numbers(net.res_bus, "vm_pu") * np.exp(1j * np.radians(numbers(net.res_bus, "va_degree"))))


def _starting_at(v: Complexes) -> dict[str, Floats]:
    v = np.where(abs(v) > 0, v, 1)
    return {"init_vm_pu": np.abs(v), "init_va_degree": np.angle(v, deg=True)}


def _dc_start(net: Net) -> dict[str, Any]:
    """Starting angles from a DC power flow, on a copy where each branch has a reactance and each shift is a trafo's."""
    net = copy.copy(net)
    is_shifter = np.nan_to_num(numbers(net.impedance, "shift_degree")) != 0
    z_pu = np.hypot(net.impedance.rft_pu, net.impedance.xft_pu)
    net.line = net.line.assign(x_ohm_per_km=np.hypot(net.line.r_ohm_per_km, net.line.x_ohm_per_km))
    net.trafo = net.trafo.assign(vkr_percent=0.0, pfe_kw=0.0, i0_percent=0.0)
    for row, z in zip(net.impedance[is_shifter].itertuples(), z_pu[is_shifter], strict=True):
        ends = [row.from_bus, row.to_bus]
        sizes = row.sn_mva, *net.bus.vn_kv[ends], 0.0, 100 * z, 0.0, 0.0
        pandapower.create_transformer_from_parameters(net, *ends, *sizes, row.shift_degree, in_service=row.in_service)
    net.impedance = net.impedance.assign(xft_pu=z_pu)[~is_shifter]
    pandapower.rundcpp(net)
    return {"init_va_degree": np.nan_to_num(numbers(net.res_bus, "va_degree"))}


def _with_loading_of_live_windings(results: pd.DataFrame, trafos: pd.DataFrame) -> pd.DataFrame:
    """Fill in the loading of a trafo3w, which pandapower omits if the bus of one winding is out of service."""
    loadings = [
        100 * np.sqrt(3) * results[f"i_{side}_ka"] * trafos[f"vn_{side}_kv"] / trafos[f"sn_{side}_mva"]
        for side in ("hv", "mv", "lv")
    ]
    return results.assign(loading_percent=results.loading_percent.fillna(pd.concat(loadings, axis=1).max(axis=1)))
