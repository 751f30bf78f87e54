"""Builds a `Topology` from branches and voltage sources: what is energised, by what, and its admittance matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.network.model import BASE_KW, Branches, Buses, Injections, Topology, listed
from cosim.network.powerflow.start import estimate_voltages, start_voltages


@dataclass(frozen=True)
class PassiveNetwork:
    """The branches and shunts, energised or not.

    They join points. A point is a set of buses that closed switches fuse, the star point of a three-winding
    transformer, or the open end of a branch. The energised points become the nodes of the topology.
    """

    point_of_bus: Ints  # -1 for a bus out of service
    shunt_y: Complexes  # [point]

    # Two-ports. A trafo3w has one for each winding: 0 from the hv bus to its star point, then 1 to mv and 2 to lv.
    branch: Ints  # position in `Branches`
    winding: Ints
    ends: Ints  # [two-port, 2] points
    closed: Bools  # in service, and so are both ends
    y: Complexes  # [two-port, 4]; NaN where the element's data give no admittance
    rating: Floats  # [two-port, 2]: see `Topology.port_rating`
    shift_rad: Floats


@dataclass(frozen=True)
class VoltageSources:
    """The slacks and the generators that hold a voltage, by their point in the `PassiveNetwork`."""

    slack_v: dict[int, complex]
    vm_pu: dict[int, float]  # of generators and slacks
    gen_id: Ints  # [point] the id of the first generator there
    q_limits: Floats  # [point, 2] the least and the most reactive power of its generators together, in p.u.
    stored_v: Complexes  # [bus] a solution that came with the network; NaN where there is none
    enforces_q_limits: bool = False


@dataclass(frozen=True)
class _Ports:
    branch: Ints
    nodes: Ints  # [two-port, 2]
    y: Complexes
    rating: Floats
    shift_rad: Floats
    winding: Ints


def energise(
    passive: PassiveNetwork,
    sources: VoltageSources,
    forming_units: tuple[int, ...],
    buses: Buses,
    branches: Branches,
    injections: Injections,
) -> Topology:
    """Keep what a slack or a grid-forming unit can reach, and solve it once with the network's own injections."""
    island, formed = _islands(passive, list(sources.slack_v), forming_units)
    slacks = sources.slack_v | dict.fromkeys(formed, 1 + 0j)
    live = island >= 0
    controlled = {point: vm_pu for point, vm_pu in sources.vm_pu.items() if live[point] and point not in slacks}

    node_of_point = np.append(np.where(live, np.cumsum(live) - 1, -1), -1)  # the last entry serves point -1
    node_of_bus = node_of_point[passive.point_of_bus]
    ports, shunt_y = _ports(passive, node_of_point, branches)
    if not np.isfinite(shunt_y).all():
        ids = buses.id[np.isin(node_of_bus, np.flatnonzero(~np.isfinite(shunt_y)))]
        raise InputError(InputIssue(f"A shunt at {listed('bus', ids)} has no finite admittance", "Check its vn_kv"))
    matrix = _admittance_matrix(ports, shunt_y)

    power = np.zeros(len(shunt_y) + 1, dtype=np.complex128)
    np.add.at(power, node_of_bus[injections.bus], (injections.p_kw + 1j * injections.q_kvar) / BASE_KW)
    slack_points = np.array(list(slacks), dtype=np.int64)
    topology = Topology(
        node_of_bus=node_of_bus,
        island_of_bus=np.append(island, -1)[passive.point_of_bus],
        y_start=matrix.indptr.astype(np.int64),
        y_node=matrix.indices.astype(np.int64),
        y=matrix.data,
        shunt_g=shunt_y.real.copy(),
        slack_node=node_of_point[slack_points],
        slack_v=np.array(list(slacks.values()), dtype=np.complex128),
        slack_island=island[slack_points],
        pv_node=node_of_point[np.array(list(controlled), dtype=np.int64)],
        pv_vm=np.array(list(controlled.values()), dtype=np.float64),
        pv_gen=sources.gen_id[list(controlled)],
        pv_q_limits=sources.q_limits[list(controlled)],
        unloaded_v=np.ones(len(shunt_y), dtype=np.complex128),
        start_v=np.ones(len(shunt_y), dtype=np.complex128),
        port_branch=ports.branch,
        port_from=ports.nodes[:, 0].copy(),
        port_to=ports.nodes[:, 1].copy(),
        port_y=ports.y,
        port_rating=ports.rating,
        port_winding=ports.winding,
        enforces_q_limits=sources.enforces_q_limits,
    )
    topology.unloaded_v[:] = estimate_voltages(topology, ports.shift_rad, 0 * power[:-1])
    estimate = estimate_voltages(topology, ports.shift_rad, power[:-1])
    topology.start_v[:] = start_voltages(topology, power[:-1], estimate, sources.stored_v)
    return topology


def _islands(passive: PassiveNetwork, slacks: list[int], forming_units: tuple[int, ...]) -> tuple[Ints, list[int]]:
    """The island of each point (-1 if it is dead), and the points of the grid-forming units that feed an island."""
    size, ends = len(passive.shunt_y), passive.ends[passive.closed]
    count, part = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (size, size)), directed=False)
    island_of_part = np.full(count, -1, dtype=np.int64)
    island_of_part[part[slacks]] = 0
    formed = []
    for number, bus in enumerate(forming_units, start=1):
        point = int(passive.point_of_bus[bus])
        if point >= 0 and island_of_part[part[point]] < 0:
            island_of_part[part[point]] = number
            formed.append(point)
    return island_of_part[part], formed


def _ports(passive: PassiveNetwork, node_of_point: Ints, branches: Branches) -> tuple[_Ports, Complexes]:
    """The energised two-ports, and the shunt admittance at each node."""
    nodes = node_of_point[passive.ends]
    energised = passive.closed & (nodes >= 0).all(axis=1)
    _check_admittances(passive, energised, branches)
    y = np.where(energised[:, None], passive.y, 0)
    shunt_y = passive.shunt_y.copy()

    # A trafo3w's first two-port takes the iron losses at its star point. It stays, open, if its own bus is out.
    first = (branches.kind[passive.branch] == "trafo3w") & (passive.winding == 0)
    first &= np.isin(passive.branch, passive.branch[energised])
    stars = passive.ends[first, 1]
    y[first, 3] += shunt_y[stars]
    shunt_y[stars] = 0
    nodes[first & ~energised] = node_of_point[passive.ends[first & ~energised, 1:]]

    kept = np.flatnonzero(energised | first)
    kept = kept[np.argsort(passive.branch[kept], kind="stable")]
    columns: tuple[Any, ...] = (passive.branch, nodes, y, passive.rating, passive.shift_rad, passive.winding)
    ports = _Ports(*(column[kept] for column in columns))
    return ports, shunt_y[node_of_point[:-1] >= 0]


def _check_admittances(passive: PassiveNetwork, energised: Bools, branches: Branches) -> None:
    broken = np.unique(passive.branch[energised & ~np.isfinite(passive.y).all(axis=1)])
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
