"""The reference solver for a run that has legs: loads that depend on the voltage, or an unbalanced network.

`runpp` mixes up the loads of one bus, and `runpp_3ph` takes every load as constant power. So they are given constant
powers, which are corrected by the voltages that they find until those no longer change.
"""

import copy
from collections.abc import Callable

import numpy as np
import pandapower
import pandas as pd

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.model import BASE_KW, Branches, Net, ReferenceSolution, Topology
from cosim.network.multiphase import CONSTANT_CURRENT, CONSTANT_IMPEDANCE, EXPONENTIAL, GROUND, ZIP, Leg, Legs
from cosim.network.pandapower import reference, unbalanced, zero_sequence
from cosim.network.pandapower.adapter import IDEAL_GRID, guarded
from cosim.network.pandapower.tables import numbers

_ROUNDS, _STILL = 200, 1e-9
_FIRST_VOLTAGES_PU = (1.0, 0.7)  # the second serves loads that the network could not supply at their full power
_Solver = Callable[[Complexes], tuple[ReferenceSolution, Floats] | None]  # from the legs' powers; adds their voltages


def solve_balanced(
    net: Net, topology: Topology, branches: Branches, forming_units: tuple[int, ...], power_kva: Complexes, legs: Legs
) -> ReferenceSolution | None:
    """See `Network.solve_by_reference`. `power_kva` is by injection, and each injection has a leg."""

    def solve(drawn_kva: Complexes) -> tuple[ReferenceSolution, Floats] | None:
        at_bus = _sums(legs.start, drawn_kva, len(net.bus))
        solution = reference.solve(copy.copy(net), topology, branches, forming_units, at_bus.real, at_bus.imag)
        return (solution, solution.vm_pu[legs.start]) if solution else None

    return _converged(solve, power_kva, legs)


def solve_unbalanced(
    net: Net, topology: Topology, branches: Branches, forming_units: tuple[int, ...], power_kva: Complexes, legs: Legs
) -> ReferenceSolution | None:
    """The same by `runpp_3ph`."""
    net = zero_sequence.completed(net)
    shunts, count = unbalanced.shunt_admittances(net), len(legs.start)
    _set_supply(net, topology, forming_units)
    _isolate_buses_out_of_service(net)
    # At the bus of a grid, runpp_3ph lets a shunt and the grid's impedance overwrite each other. So it gets a load.
    node, grid_nodes = topology.node_of_bus, topology.node_of_bus[net.ext_grid.bus]
    for kind in ("shunt", "ward"):
        net[kind] = net[kind][~np.isin(node[net[kind].bus], grid_nodes)].reset_index(drop=True)
    for bus, y in zip(*shunts, strict=True):
        if node[bus] in grid_nodes:
            legs += Legs.of([Leg(len(power_kva), 3 * bus + k, share=1 / 3, model=CONSTANT_IMPEDANCE) for k in range(3)])
            power_kva = np.append(power_kva, BASE_KW * y.conjugate())

    def solve(drawn_kva: Complexes) -> tuple[ReferenceSolution, Floats] | None:
        v = np.full(3 * len(net.bus), np.nan, complex)
        if len(topology.slack_node):
            net.asymmetric_load = _as_loads(drawn_kva, legs)
            try:
                pandapower.runpp_3ph(net, numba=False, max_iteration=_ROUNDS)
            except pandapower.LoadflowNotConverged:
                return None
            vm, va = (_by_phase(net.res_bus_3ph, column) for column in ("vm_{}_pu", "va_{}_degree"))
            v = (vm * np.exp(1j * np.radians(va))).ravel()
            if np.isnan(v[topology.node_of_terminal >= 0]).any():
                return None
        across = abs(v[legs.start] - np.append(v, 0)[legs.end])
        drawn = _sums(topology.island_of_bus[legs.start[:count] // 3], drawn_kva[:count], len(forming_units) + 1)
        return _read(net, topology, branches, v.reshape(-1, 3), drawn, shunts), across

    with guarded("solve the network"):
        return _converged(solve, power_kva, legs)


def _set_supply(net: Net, topology: Topology, forming_units: tuple[int, ...]) -> None:
    """Keep the grids and transformers that are energised, and give each island an ideal grid."""
    formed = [forming_units[island - 1] for island in np.unique(topology.slack_island) if island > 0]
    added = pd.DataFrame({"bus": formed, "vm_pu": 1.0, "va_degree": 0.0, "in_service": True} | IDEAL_GRID)
    grids = pd.concat([net.ext_grid[added.columns].astype(added.dtypes), added]).astype({"bus": np.int64})
    feeds = grids.in_service & (topology.node_of_bus[grids.bus] >= 0)
    net.ext_grid = grids[feeds].assign(slack_weight=1.0).reset_index(drop=True)
    is_live = topology.element_is_live[: len(net.line) + len(net.trafo)]
    net.trafo = net.trafo.assign(in_service=is_live[len(net.line) :])
    net.ward = net.ward.assign(ps_mw=0.0, qs_mvar=0.0)
    # The tolerance of runpp_3ph is fixed in p.u., so the base is the smallest that rounding allows.
    y = topology.primitive_y[: 36 * len(is_live)][np.repeat(is_live, 36)]
    net.sn_mva = max(1e-3, 1e-7 * abs(y).max(initial=0))


def _isolate_buses_out_of_service(net: Net) -> None:
    """Open switches around them instead, since `runpp_3ph` fails on a line that ends at such a bus."""
    if len(out := net.bus.index[~net.bus.in_service]):
        switches = net.switch
        touches = switches.bus.isin(out) | ((switches.et == "b") & switches.element.isin(out))
        net.switch, net.bus = switches[~touches].reset_index(drop=True), net.bus.assign(in_service=True)
        for end in ("from_bus", "to_bus"):
            for line, bus in net.line[end][net.line[end].isin(out)].items():
                pandapower.create_switch(net, bus, line, "l", closed=False)


def _converged(solve: _Solver, power_kva: Complexes, legs: Legs) -> ReferenceSolution | None:
    nominal = legs.share * power_kva[legs.injection]
    for first_pu in _FIRST_VOLTAGES_PU:
        drawn, pace, before = _drawn(legs, nominal, np.full(len(nominal), first_pu)), 1.0, np.inf
        for _ in range(_ROUNDS):
            if (found := solve(drawn)) is None:
                break
            change = np.nan_to_num(_drawn(legs, nominal, found[1] / legs.base_pu) - drawn)
            if (size := abs(change).sum()) <= _STILL * abs(nominal).sum():
                return found[0]
            pace = max(pace / 2, 0.25) if size > 0.7 * before else pace  # the powers swing to and fro
            drawn, before = drawn + pace * change, size
    return None


def _drawn(legs: Legs, nominal: Complexes, v: Floats) -> Complexes:
    """The power of each leg at its voltage, for the models that a pandapower load or a device can have."""
    c, models = legs.coefficients.T, (ZIP, EXPONENTIAL, CONSTANT_IMPEDANCE, CONSTANT_CURRENT)
    p, q = (
        np.select([legs.model == one for one in models], [np.polyval(shares, v), v**exponent, v**2, v], 1.0)
        for shares, exponent in ((c[:3], c[0]), (c[3:6], c[1]))
    )
    return np.asarray(nominal.real * p + 1j * nominal.imag * q)


def _as_loads(drawn_kva: Complexes, legs: Legs) -> pd.DataFrame:
    """One asymmetric load for each leg. The phases a, b and c of a delta are ab, bc and ca."""
    is_delta = legs.end != GROUND
    phase = np.where(is_delta & ((legs.end - legs.start) % 3 == 2), legs.end, legs.start) % 3
    table = pd.DataFrame({"bus": legs.start // 3, "type": np.where(is_delta, "delta", "wye")})
    for number, name in enumerate("abc"):
        power_mva = drawn_kva / 1000 * (phase == number)
        table[f"p_{name}_mw"], table[f"q_{name}_mvar"] = power_mva.real, power_mva.imag
    return table.assign(scaling=1.0, in_service=True)


def _by_phase(table: pd.DataFrame, column: str) -> Floats:
    return np.column_stack([numbers(table, column.format(phase)) for phase in "abc"])


def _sums(place: Ints, power_kva: Complexes, count: int) -> Complexes:
    total = np.zeros(count + 1, complex)  # the last is for what is dead
    np.add.at(total, place, np.nan_to_num(power_kva))
    return total[:-1]


def _read(
    net: Net, topology: Topology, branches: Branches, v: Complexes, drawn_kva: Complexes, shunts: tuple[Ints, Complexes]
) -> ReferenceSolution:
    """The supply is what each island takes: `runpp_3ph` leaves the loads at a grid's own bus out of its result."""
    count = len(net.line) + len(net.trafo)
    live = np.flatnonzero(topology.element_is_live[:count])
    sent, lost, loading = np.full((3, len(branches.id)), complex(np.nan, np.nan))
    if len(live):
        tables = (net.res_line_3ph, "from", "to"), (net.res_trafo_3ph, "hv", "lv")
        sent[live] = np.concatenate([_power_kva(table, start) for table, start, _ in tables])[live]
        lost[live] = sent[live] + np.concatenate([_power_kva(table, end) for table, _, end in tables])[live]
        loading[live] = np.concatenate([numbers(table, "loading_percent") for table, _, _ in tables])[live]
    # A line that is open at one end belongs to the island of the other.
    island = np.maximum(*topology.island_of_bus[[branches.from_bus, branches.to_bus]])
    buses, shunt_y = shunts
    shunt_kva = BASE_KW * shunt_y.conj() * (abs(v) ** 2).mean(axis=1)[buses]
    supply = drawn_kva + _sums(island, lost, len(drawn_kva))
    supply += _sums(topology.island_of_bus[buses], shunt_kva, len(drawn_kva))
    return ReferenceSolution(
        vm_pu=abs(v).mean(axis=1),
        loading_percent=np.where(branches.rated, loading.real, np.nan),
        p_kw=sent.real,
        q_kvar=sent.imag,
        loss_kw=float(np.nansum(lost.real)),
        shunt_kw=float(np.nansum(shunt_kva.real)),
        slack_p_kw=supply.real,
        slack_q_kvar=supply.imag,
        generator_q_kvar=np.zeros(0),
        node_vm_pu=np.abs(v.ravel()),
        unbalance_percent=np.where(
            np.isnan(v[:, 0]), np.nan, numbers(net.res_bus_3ph.reindex(net.bus.index), "unbalance_percent")
        ),
    )


def _power_kva(results: pd.DataFrame, end: str) -> Complexes:
    power_mva = _by_phase(results, f"p_{{}}_{end}_mw") + 1j * _by_phase(results, f"q_{{}}_{end}_mvar")
    return np.asarray(1000 * power_mva.sum(axis=1))
