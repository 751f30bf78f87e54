"""The slow reference: each step is one call of pandapower's `runpp`, read from its own result tables."""

from dataclasses import dataclass

import numpy as np
import pandapower
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.network.adapter import BRANCH_KINDS, guarded
from cosim.network.model import Changes, Net, Network, Topology
from cosim.network.stored import StoredNetwork
from cosim.network.support import numbers

_ITERATIONS = 30
_CONSTANT_POWER = dict.fromkeys(
    ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"), 0.0
)


@dataclass(frozen=True)
class Solution:
    vm_pu: Floats  # [bus]; NaN if dead
    loading_percent: Floats  # [branch]; NaN if unrated or dead
    p_kw: Floats  # [branch] into its from end; NaN if dead, and for a switch without impedance
    q_kvar: Floats
    loss_kw: float  # of all branches
    shunt_kw: float  # consumed by shunts and the impedance of wards
    slack_p_kw: Floats  # [island] supplied by its slack nodes: the grid's first, then one for each former
    slack_q_kvar: Floats


class Reference:
    def __init__(self, network: Network) -> None:
        if not isinstance(network, StoredNetwork):
            raise TypeError("The reference solver needs a network from open_network")
        self._network = network

    def solve(self, changes: Changes, formers: tuple[int, ...], p_kw: Floats, q_kvar: Floats) -> Solution | None:
        """`p_kw` and `q_kvar` are all that each bus draws, with the network's own injections. None if it diverges."""
        network = self._network
        topology = network.topology(changes, formers)
        energised = np.isin(np.arange(len(network.branches.id)), topology.port_branch)
        if not len(topology.slack_node):
            dead, no_supply = np.full(len(energised), np.nan), np.zeros(len(formers) + 1)
            return Solution(np.full(len(p_kw), np.nan), dead, dead, dead, 0.0, 0.0, no_supply, no_supply)
        net = network.changed_net(changes)
        _set_draws(net, p_kw, q_kvar)
        _add_formers(net, topology, formers)
        for kind in ("trafo", "trafo3w", "impedance"):  # runpp would trace a supply through a bus out of service
            net[kind] = net[kind].assign(in_service=energised[network.branches.kind == kind])
        with guarded("solve the network"):
            if not _converges(net, topology):
                return None
            return self._read(net, topology, energised, len(formers))

    def _read(self, net: Net, topology: Topology, energised: Bools, former_count: int) -> Solution:
        results = [net[f"res_{kind}"] for kind in BRANCH_KINDS]
        results[-1] = results[-1][(net.switch.et == "b").to_numpy()]
        results[2] = _with_loading_of_live_windings(results[2], net.trafo3w)

        def branch_column(*labels: str) -> Floats:
            parts = [np.fmax.reduce([numbers(table, label) for label in labels]) for table in results]
            return np.where(energised, np.concatenate(parts), np.nan)

        switch_loss_mw = np.nansum(numbers(results[-1], "p_from_mw") + numbers(results[-1], "p_to_mw"))
        supply = np.zeros((former_count + 1, 2))
        for kind in ("ext_grid", "gen"):
            bus = net[kind].bus.to_numpy(dtype=np.int64)
            at_slack = np.isin(topology.node_of_bus[bus], topology.slack_node)
            power = np.nan_to_num(net[f"res_{kind}"][["p_mw", "q_mvar"]].to_numpy(dtype=float))
            np.add.at(supply, topology.island_of_bus[bus[at_slack]], 1000 * power[at_slack])
        return Solution(
            vm_pu=net.res_bus.vm_pu.to_numpy(dtype=float, copy=True),
            loading_percent=np.where(self._network.branches.rated, branch_column("loading_percent"), np.nan),
            p_kw=1000 * branch_column("p_from_mw", "p_hv_mw"),
            q_kvar=1000 * branch_column("q_from_mvar", "q_hv_mvar"),
            loss_kw=1000 * float(np.nansum(branch_column("pl_mw")) + switch_loss_mw),
            shunt_kw=1000 * float(net.res_shunt.p_mw.sum() + net.res_ward.p_mw.sum()),
            slack_p_kw=supply[:, 0],
            slack_q_kvar=supply[:, 1],
        )


def _set_draws(net: Net, p_kw: Floats, q_kvar: Floats) -> None:
    power = {"bus": net.bus.index, "p_mw": p_kw / 1000, "q_mvar": q_kvar / 1000}
    net.load = pd.DataFrame(power | {"scaling": 1.0, "in_service": True} | _CONSTANT_POWER)
    net.gen = net.gen.assign(p_mw=0.0)
    net.ward = net.ward.assign(ps_mw=0.0, qs_mvar=0.0)


def _add_formers(net: Net, topology: Topology, formers: tuple[int, ...]) -> None:
    buses = [formers[island - 1] for island in topology.slack_island if island > 0]
    if buses:
        added = pd.DataFrame({"bus": buses, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True})
        net.ext_grid = pd.concat([net.ext_grid[added.columns].astype(added.dtypes), added], ignore_index=True)
        overruled = np.isin(topology.node_of_bus[net.gen.bus], topology.node_of_bus[buses])
        net.gen = net.gen.assign(in_service=net.gen.in_service & ~overruled)


def _converges(net: Net, topology: Topology) -> bool:
    # Rounding leaves a mismatch in proportion to the largest admittance. runpp compares it in p.u. of the net's base.
    tolerance = max(1e-9, 1e-14 * abs(topology.y).max()) / net.sn_mva
    options = {"numba": False, "lightsim2grid": False, "max_iteration": _ITERATIONS, "tolerance_mva": tolerance}
    try:
        try:
            pandapower.runpp(net, **options)
        except FloatingPointError:  # its first guess is a DC power flow, which divides by each reactance
            start = np.append(topology.start_v, 1)[topology.node_of_bus]
            pandapower.runpp(net, init_vm_pu=abs(start), init_va_degree=np.angle(start, deg=True), **options)
    except pandapower.LoadflowNotConverged:
        return False
    return True


def _with_loading_of_live_windings(results: pd.DataFrame, trafos: pd.DataFrame) -> pd.DataFrame:
    """pandapower gives a trafo3w no loading once the bus of one winding is out of service."""
    loadings = [
        100 * np.sqrt(3) * results[f"i_{side}_ka"] * trafos[f"vn_{side}_kv"] / trafos[f"sn_{side}_mva"]
        for side in ("hv", "mv", "lv")
    ]
    return results.assign(loading_percent=results.loading_percent.fillna(pd.concat(loadings, axis=1).max(axis=1)))
