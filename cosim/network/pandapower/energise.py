"""From the passive wiring and the sources to a `Topology`: what is energised, by what, and its admittance matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.network.model import BASE_KW, Branches, Buses, Injections, Net, Topology
from cosim.network.pandapower import adapter
from cosim.network.pandapower.adapter import PassiveNetwork
from cosim.network.pandapower.description import port_ratings
from cosim.network.pandapower.support import in_service, listed, numbers, stored_voltages
from cosim.network.powerflow.start import estimate_voltages, start_voltages


@dataclass(frozen=True)
class _Ports:
    branch: Ints
    nodes: Ints  # [two-port, 2]
    y: Complexes
    rating: Floats
    shift_rad: Floats


def energise(net: Net, forming_units: tuple[int, ...], buses: Buses, branches: Branches, draws: Injections) -> Topology:
    """For a net from `tables.unpack` with its settings applied."""
    wiring = adapter.wiring(net)
    slacks, setpoints = _voltage_sources(net, wiring, buses)
    island, formed = _islands(wiring, list(slacks), forming_units)
    slacks |= dict.fromkeys(formed, 1 + 0j)
    live = island >= 0
    controlled = {point: vm_pu for point, vm_pu in setpoints.items() if live[point] and point not in slacks}

    node_of_point = np.append(np.where(live, np.cumsum(live) - 1, -1), -1)  # the last entry serves point -1
    node_of_bus = node_of_point[wiring.point_of_bus]
    ports, shunt_y = _ports(net, wiring, node_of_point, branches)
    if not np.isfinite(shunt_y).all():
        ids = buses.id[np.isin(node_of_bus, np.flatnonzero(~np.isfinite(shunt_y)))]
        raise InputError(InputIssue(f"A shunt at {listed('bus', ids)} has no finite admittance", "Check its vn_kv"))
    matrix = _admittance_matrix(ports, shunt_y)

    draw = np.zeros(len(shunt_y) + 1, dtype=np.complex128)
    np.add.at(draw, node_of_bus[draws.bus], (draws.p_kw + 1j * draws.q_kvar) / BASE_KW)
    slack_points = np.array(list(slacks), dtype=np.int64)
    gen_ids, q_limits = _reactive_limits(net, wiring)
    topology = Topology(
        node_of_bus=node_of_bus,
        island_of_bus=np.append(island, -1)[wiring.point_of_bus],
        y_start=matrix.indptr.astype(np.int64),
        y_node=matrix.indices.astype(np.int64),
        y=matrix.data,
        shunt_g=shunt_y.real.copy(),
        slack_node=node_of_point[slack_points],
        slack_v=np.array(list(slacks.values()), dtype=np.complex128),
        slack_island=island[slack_points],
        pv_node=node_of_point[np.array(list(controlled), dtype=np.int64)],
        pv_vm=np.array(list(controlled.values()), dtype=np.float64),
        pv_gen=gen_ids[list(controlled)],
        pv_q_limits=q_limits[list(controlled)],
        unloaded_v=np.ones(len(shunt_y), dtype=np.complex128),
        start_v=np.ones(len(shunt_y), dtype=np.complex128),
        port_branch=ports.branch,
        port_from=ports.nodes[:, 0].copy(),
        port_to=ports.nodes[:, 1].copy(),
        port_y=ports.y,
        port_rating=ports.rating,
    )
    topology.unloaded_v[:] = estimate_voltages(topology, ports.shift_rad, 0 * draw[:-1])
    estimate = estimate_voltages(topology, ports.shift_rad, draw[:-1])
    topology.start_v[:] = start_voltages(topology, draw[:-1], estimate, stored_voltages(net))
    return topology


def _reactive_limits(net: Net, wiring: PassiveNetwork) -> tuple[Ints, Floats]:
    """By point: the id of its first generator, and the sums of its generators' lower and upper limits."""
    gens, size = in_service(net.gen), len(wiring.vn_kv) + 1
    point = wiring.point_of_bus[gens.bus.to_numpy(dtype=np.int64)]
    ids, limits = np.zeros(size, np.int64), np.zeros((size, 2))
    ids[point[::-1]] = numbers(gens, "user_id")[::-1]
    lowest, highest = np.fmax(numbers(gens, "min_q_mvar"), -np.inf), np.fmin(numbers(gens, "max_q_mvar"), np.inf)
    np.add.at(limits, point, np.column_stack([lowest, highest]))
    return ids, limits * 1000 / BASE_KW


def _voltage_sources(net: Net, wiring: PassiveNetwork, buses: Buses) -> tuple[dict[int, complex], dict[int, float]]:
    """By point: the voltage of each slack, and the magnitude that any generator or slack holds."""
    grids, gens = in_service(net.ext_grid), in_service(net.gen)
    angles_on = bool(net.user_pf_options.get("calculate_voltage_angles", True))

    def agreed(at: list[int], values: list[float], quantity: str) -> dict[int, float]:
        by_point: dict[int, float] = {}
        for bus, value in zip(at, values, strict=True):
            point = int(wiring.point_of_bus[bus])
            if point >= 0 and not np.isclose(by_point.setdefault(point, value), value):
                problem = f"The generators and external grids joined at bus {buses.id[bus]} differ in {quantity}"
                raise InputError(InputIssue(problem, "Give them one setpoint"))
        return by_point

    vm_pu = agreed([*grids.bus, *gens.bus], [*grids.vm_pu, *gens.vm_pu], "vm_pu")
    va_degree = {int(point): 0.0 for point in wiring.point_of_bus[gens.bus[gens.slack]] if point >= 0}
    va_degree |= agreed(list(grids.bus), list(grids.va_degree * angles_on), "va_degree")
    return {point: vm_pu[point] * np.exp(1j * np.radians(va)) for point, va in va_degree.items()}, vm_pu


def _islands(wiring: PassiveNetwork, slack_points: list[int], forming_units: tuple[int, ...]) -> tuple[Ints, list[int]]:
    """The island of each point, and the points of the formers that carry one."""
    size, ends = len(wiring.vn_kv), wiring.ends[wiring.closed]
    count, part = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (size, size)), directed=False)
    island_of_part = np.full(count, -1, dtype=np.int64)
    island_of_part[part[slack_points]] = 0
    formed = []
    for number, bus in enumerate(forming_units, start=1):
        point = int(wiring.point_of_bus[bus])
        if point >= 0 and island_of_part[part[point]] < 0:
            island_of_part[part[point]] = number
            formed.append(point)
    return island_of_part[part], formed


def _ports(net: Net, wiring: PassiveNetwork, node_of_point: Ints, branches: Branches) -> tuple[_Ports, Complexes]:
    """The energised two-ports, and the shunt admittance at each node."""
    nodes = node_of_point[wiring.ends]
    energised = wiring.closed & (nodes >= 0).all(axis=1)
    _check_admittances(wiring, energised, branches)
    y = np.where(energised[:, None], wiring.y, 0)
    shunt_y = wiring.shunt_y.copy()

    # A trafo3w's first two-port takes the iron losses at its star point. It stays, open, if its own bus is out.
    first = (branches.kind[wiring.branch] == "trafo3w") & (wiring.winding == 0)
    first &= np.isin(wiring.branch, wiring.branch[energised])
    stars = wiring.ends[first, 1]
    y[first, 3] += shunt_y[stars]
    shunt_y[stars] = 0
    nodes[first & ~energised] = node_of_point[wiring.ends[first & ~energised, 1:]]

    kept = np.flatnonzero(energised | first)
    kept = kept[np.argsort(wiring.branch[kept], kind="stable")]
    ports = _Ports(wiring.branch[kept], nodes[kept], y[kept], port_ratings(net, wiring)[kept], wiring.shift_rad[kept])
    return ports, shunt_y[node_of_point[:-1] >= 0]


def _check_admittances(wiring: PassiveNetwork, energised: Bools, branches: Branches) -> None:
    broken = np.unique(wiring.branch[energised & ~np.isfinite(wiring.y).all(axis=1)])
    remedy = "Give it an impedance above zero, or join the buses with a switch"
    issues = [
        InputIssue(f"{listed(kind, branches.id[broken[branches.kind[broken] == kind]])}: no finite admittance", remedy)
        for kind in np.unique(branches.kind[broken])
    ]
    if issues:
        raise InputError(*issues)


def _admittance_matrix(ports: _Ports, shunt_y: Complexes) -> sparse.csr_array:
    size = len(shunt_y)
    rows = np.concatenate([ports.nodes[:, [0, 0, 1, 1]].ravel(), np.arange(size)])
    columns = np.concatenate([ports.nodes[:, [0, 1, 0, 1]].ravel(), np.arange(size)])
    return sparse.coo_array((np.concatenate([ports.y.ravel(), shunt_y]), (rows, columns)), (size, size)).tocsr()
