"""Builds the `Topology` of an unbalanced network: which terminals are energised, by what, and the admittance matrix.

It works on points, each a set of terminals that closed switches fuse. Arrays by point have one more entry, for ground.
A phase is energised if conductors and windings join it to a source. One that only lies beside an energised conductor
is dead. It keeps a node all the same, since leaving it out of the matrix would ground it.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.network.model import BASE_KW, Changes, Topology, listed
from cosim.network.multiphase import Legs, Primitives, Terminals
from cosim.network.ordering import elimination_order

_ROUNDING = 1e-12  # a sum of admittances that is below this share of its parts is zero
_LEAK_PU = 1e-9  # the admittance to ground that gives a dead conductor, or a bare neutral, a voltage
_GROUNDING_SHARE = 0.05  # of a conductor's admittances: less than this to ground is only capacitance
_WEAK_PU = 1.0  # a leg whose own current could move its voltage this far needs its admittance in the matrix


def energise_phases(
    terminals: Terminals,
    primitives: Primitives,
    legs: Legs,
    bus_count: int,
    changes: Changes = (),
    forming_units: tuple[int, ...] = (),
    fused: Ints | None = None,
) -> Topology:
    """Keep what the grid or a grid-forming unit can reach. `fused` has pairs of terminals that are one node.

    Of the `changes`, it applies `grid.in_service` and those that switch a primitive.
    """
    graph = _Graph(terminals, primitives, dict(changes), fused)
    island, held = graph.islands(), graph.ideal_voltages()
    for number, bus in enumerate(forming_units, start=1):
        own = np.flatnonzero(terminals.bus == bus)
        phases = own[~terminals.is_neutral[own]]
        if len(phases) and (island[graph.point[phases]] < 0).all():
            island[np.isin(graph.fed_part, graph.fed_part[graph.point[phases]])] = number
            v = np.exp(-2j * np.pi / 3 * (terminals.phase[own] - 1)) * ~terminals.is_neutral[own]
            if len(phases) == 2:
                base = energise_phases(terminals, primitives, legs, bus_count, fused=fused)
                first, second = np.append(base.unloaded_v, 0)[base.node_of_terminal[phases]]
                if abs(first + second) < 0.5 * abs(first):  # the two halves of a centre-tapped winding
                    v[~terminals.is_neutral[own]] = 1, -1
            held |= {point: (one, number) for point, one in zip(graph.point[own].tolist(), v, strict=True)}
    return _topology(graph, legs, bus_count, island, held)


def _parts(size: int, *pairs: tuple[Ints, Ints]) -> Ints:
    """The connected part of each point, and -1 for ground. A pair with ground joins nothing."""
    one, other = np.concatenate(pairs, axis=1)
    real = (one >= 0) & (other >= 0)
    links = sparse.coo_array((np.ones(real.sum()), (one[real], other[real])), (size, size))
    return np.append(connected_components(links, directed=False)[1], -1).astype(np.int64)


class _Graph:
    """The elements that are in service, and how they join the points."""

    def __init__(self, terminals: Terminals, primitives: Primitives, changes: dict[str, float], fused: Ints | None):
        self.terminals, self.primitives = terminals, primitives
        pairs = np.zeros((0, 2), np.int64) if fused is None else np.reshape(fused, (-1, 2)).astype(np.int64)
        self.point = _parts(len(terminals.bus), (pairs[:, 0], pairs[:, 1]))
        self.size, self.at = int(self.point.max()) + 1, self.point[primitives.terminal]
        self.is_phase, self.bus = np.zeros(self.size + 1, bool), np.full(self.size + 1, -1)
        self.is_phase[self.point[:-1][~terminals.is_neutral]], self.bus[self.point[:-1]] = True, terminals.bus
        self.owner, (self.element, self.row, self.column) = primitives.element_of_conductor, primitives.entries()
        count = len(primitives.branch)
        self.is_source = np.bincount(self.owner, primitives.emf != 0, count) > 0
        self.is_ideal = self.is_source & (np.bincount(self.element, primitives.y != 0, count) == 0)
        self.is_on = primitives.in_service.copy()
        for name, value in changes.items():
            self.is_on[primitives.switch == name] = bool(value)
        if not changes.get("grid.in_service", 1):
            self.is_on &= ~self.is_source
        self.in_use = self.is_on[self.element]  # [entry]
        self.is_line = primitives.is_line[self.element]
        half = np.diff(primitives.start)[self.element] // 2
        leads = self.in_use & (primitives.y != 0) & (~self.is_line | (self.column - self.row == half))
        self.fed_part = self.parts(leads & self.is_phase[self.at[self.row]] & self.is_phase[self.at[self.column]])

    def parts(self, entries: Bools, *further: tuple[Ints, Ints]) -> Ints:
        return _parts(self.size, (self.at[self.row[entries]], self.at[self.column[entries]]), *further)

    def islands(self) -> Ints:
        """[point] 0 for the phases that the grid feeds, else -1."""
        fed = self.at[(self.is_on & self.is_source)[self.owner]]
        return np.where(np.isin(self.fed_part, self.fed_part[fed[self.is_phase[fed]]]), 0, -1)

    def ideal_voltages(self) -> dict[int, tuple[complex, int]]:
        """The voltage and the island of each point that an ideal source holds."""
        conductors = np.flatnonzero((self.is_on & self.is_ideal)[self.owner] & (self.at >= 0))
        return {int(self.at[k]): (complex(self.primitives.emf[k]), 0) for k in conductors}

    @functools.cached_property
    def zone(self) -> Ints:
        """[point] the part between transformers that it lies in."""
        first_of_bus = self.point[np.searchsorted(self.terminals.bus, self.terminals.bus)]
        return self.parts(self.in_use & self.is_line, (self.point[:-1], first_of_bus))

    def share_to_ground(self) -> Floats:
        """[conductor] the share of its admittances that is left when its whole zone is at one voltage."""
        within = self.in_use & (self.zone[self.at[self.row]] == self.zone[self.at[self.column]])
        row, y = self.row[within], self.primitives.y[within]
        to_ground = np.hypot(*(np.bincount(row, part, len(self.at)) for part in (y.real, y.imag)))
        return np.asarray(to_ground / np.maximum(np.bincount(row, abs(y), len(self.at)), np.finfo(float).tiny))


def _grounding(graph: _Graph, is_live: Bools, held: Ints, ends: Ints) -> tuple[Bools, tuple[Ints, Ints]]:
    """Which points have a grounded source, winding or neutral in their zone, and pairs of points to tie to ground.

    A zone with no path to ground at all has no voltages to ground. So the mean of one bus's phases is tied to it.
    No current flows in that tie.
    """
    zone, share = graph.zone, graph.share_to_ground()
    is_shunt = ((graph.primitives.branch < 0) & ~graph.is_source)[graph.owner] & graph.is_phase[graph.at]
    is_grounded = np.isin(zone, zone[np.append(graph.at[(share > _GROUNDING_SHARE) & ~is_shunt], held)])
    has_path = np.concatenate([graph.at[share > _ROUNDING], held, ends[:, (ends < 0).any(axis=0)].ravel()])
    floating, pairs = np.flatnonzero(is_live & ~np.isin(zone, zone[has_path])), [np.zeros((2, 0), np.int64)]
    for number in np.unique(zone[floating]):
        points = floating[zone[floating] == number]
        points = points[graph.bus[points] == np.argmax(np.bincount(graph.bus[points]))]
        pairs.append(np.array([points.repeat(len(points)), np.tile(points, len(points))]))
    one, other = np.concatenate(pairs, axis=1)
    return is_grounded, (one, other)


def _topology(
    graph: _Graph, legs: Legs, bus_count: int, island: Ints, held: dict[int, tuple[complex, int]]
) -> Topology:
    primitives, terminals = graph.primitives, graph.terminals
    ends = graph.point[np.array([legs.start, legs.end])]
    is_dead = graph.is_phase & (island < 0)
    drawing = ~is_dead[ends].any(axis=0)
    part = graph.parts(graph.in_use, (ends[0, drawing], ends[1, drawing]))
    kept = np.isin(part, part[[*np.flatnonzero(island >= 0), *held]])
    count = int(kept.sum())
    node = np.where(kept, np.cumsum(kept) - 1, -1)
    element_is_live = graph.is_on & (np.bincount(graph.owner, kept[graph.at], len(graph.is_on)) > 0)
    node_of_conductor = np.where(element_is_live[graph.owner], node[graph.at], -1)
    _check_admittances(graph, element_is_live)

    # A source is its admittance, with a slack for each emf behind it. The rows of those slacks stay zero.
    driven = np.flatnonzero((element_is_live & ~graph.is_ideal)[graph.owner] & (primitives.emf != 0))
    emf_node, size = np.full(len(graph.at), -1), count + len(driven)
    emf_node[driven] = np.arange(count, size)
    row, column, behind = node_of_conductor[graph.row], node_of_conductor[graph.column], emf_node[graph.column]
    matrix = _matrix(size, (row, column, primitives.y), (row, behind, -primitives.y), (behind, row, 0 * primitives.y))
    slack_node = np.append(node[list(held)], emf_node[driven])
    slack_v = np.array([*(v for v, _ in held.values()), *primitives.emf[driven]], complex)

    own = abs(matrix.diagonal()[:count])
    leaking = np.flatnonzero(is_dead[kept] | (own == 0))
    is_load = drawing & (legs.nominal_kva.real > 0)
    is_grounded, tied = _grounding(graph, graph.is_phase & ~is_dead, np.array(list(held), np.int64), ends[:, is_load])
    leaks = leaking, leaking, -1j * np.maximum(_LEAK_PU, _ROUNDING * own[leaking])
    matrix = _with(matrix, leaks, (node[tied[0]], node[tied[1]], np.full(len(tied[0]), -1j)))
    start, end = np.where(drawing, node[ends], -1)
    leg_y = _anchors(matrix, slack_node, slack_v, start, end, legs)
    start_, end_, y = (values[leg_y != 0] for values in (start, end, leg_y))
    matrix = _with(matrix, (start_, start_, y), (end_, end_, y), (start_, end_, -y), (end_, start_, -y))
    unloaded_v = _Linear(matrix, slack_node, slack_v).unloaded_v

    island_of_terminal, island_of_bus = island[graph.point[:-1]], np.full(bus_count, -1)
    live = np.flatnonzero((island_of_terminal >= 0) & ~terminals.is_neutral)
    fed_buses, first = np.unique(terminals.bus[live], return_index=True)
    node_of_terminal, node_of_bus = np.where(is_dead, -1, node)[graph.point[:-1]], np.full(bus_count, -1)
    island_of_bus[fed_buses], node_of_bus[fed_buses] = island_of_terminal[live[first]], node_of_terminal[live[first]]
    bus_of_node = np.append(graph.bus[kept], np.full(len(driven), -1))
    bus_of_node[slack_node] = -1
    nothing, pattern = np.zeros(0, np.int64), matrix.tocoo()
    return Topology(
        node_of_bus=node_of_bus,
        island_of_bus=island_of_bus,
        y_start=matrix.indptr.astype(np.int64),
        y_node=matrix.indices.astype(np.int64),
        y=matrix.data,
        shunt_g=np.zeros(size),
        slack_node=slack_node,
        slack_v=slack_v,
        slack_island=np.array([*(number for _, number in held.values()), *[0] * len(driven)], np.int64),
        pv_node=nothing,
        pv_vm=np.zeros(0),
        pv_gen=nothing,
        pv_q_limits=np.zeros((0, 2)),
        unloaded_v=unloaded_v,
        start_v=unloaded_v,
        port_branch=nothing,
        port_from=nothing,
        port_to=nothing,
        port_y=np.zeros((0, 4), complex),
        port_rating=np.zeros((0, 2)),
        node_of_terminal=node_of_terminal,
        island_of_terminal=np.where(terminals.is_neutral, island_of_bus[terminals.bus], island_of_terminal),
        is_grounded=is_grounded[graph.point[:-1]],
        node_of_conductor=node_of_conductor,
        element_is_live=element_is_live,
        primitive_y=primitives.y,
        leg_y=leg_y,
        order=elimination_order(bus_of_node, pattern.row, pattern.col, np.isin(np.arange(size), [start, end])),
    )


def _check_admittances(graph: _Graph, element_is_live: Bools) -> None:
    broken = np.unique(graph.element[element_is_live[graph.element] & ~np.isfinite(graph.primitives.y)])
    if len(broken):
        names = [name.rpartition(".")[0] or "a shunt or a source" for name in graph.primitives.switch[broken]]
        raise InputError(InputIssue(f"No finite admittance in {listed('element', names)}", "Check its impedance"))


def _matrix(size: int, *entries: tuple[Ints, Ints, Complexes]) -> sparse.csr_array:
    """The sum of the entries that are not at ground. Zeros stay in the pattern, and so does the whole diagonal."""
    diagonal = np.arange(size), np.arange(size), np.zeros(size, complex)
    row, column, y = map(np.concatenate, zip(*entries, diagonal, strict=True))
    real = (row >= 0) & (column >= 0)
    return sparse.coo_array((y[real], (row[real], column[real])), (size, size)).tocsr()


def _with(matrix: sparse.csr_array, *entries: tuple[Ints, Ints, Complexes]) -> sparse.csr_array:
    present = matrix.tocoo()
    return _matrix(matrix.shape[0], (present.row, present.col, present.data), *entries)


class _Linear:
    """The network with no injections, solved."""

    def __init__(self, matrix: sparse.csr_array, slack_node: Ints, slack_v: Complexes) -> None:
        self._free = np.setdiff1d(np.arange(matrix.shape[0]), slack_node)
        try:
            self._lu: Any = splu(matrix[self._free][:, self._free].tocsc()) if len(self._free) else None
        except RuntimeError:
            problem = "The network's admittance matrix is singular"
            raise InputError(InputIssue(problem, "Look for a winding or a conductor with no path to ground")) from None
        self.unloaded_v = self.response(-(matrix[:, slack_node] @ slack_v))
        self.unloaded_v[slack_node] = slack_v

    def response(self, current: Complexes) -> Complexes:
        """The voltages that currents into the nodes cause."""
        v = np.zeros(len(current), complex)
        if self._lu:
            v[self._free] = self._lu.solve(current[self._free])
        return v


def _anchors(matrix: Any, slack_node: Ints, slack_v: Complexes, start: Ints, end: Ints, legs: Legs) -> Complexes:
    """The nominal admittance of each leg that the network alone does not hold, such as one to a floating neutral.

    Other legs get 0: the admittance of a constant-power load in the matrix would only slow the iteration.
    """
    linear = _Linear(matrix, slack_node, slack_v)
    y = np.where(start != end, legs.nominal_kva.conj() / BASE_KW / legs.base_pu**2, 0)
    v, weak = np.append(linear.unloaded_v, 0), np.zeros(len(y), bool)
    # Balanced currents cancel in a neutral, so the second trial turns each by another angle.
    for across in (v[start] - v[end], legs.base_pu * np.exp(1j * np.arange(len(y)) ** 2)):
        current = np.zeros(len(v), complex)
        np.add.at(current, start, y * across)
        np.subtract.at(current, end, y * across)
        moved = np.append(linear.response(current[:-1]), 0)
        weak |= abs(moved[start] - moved[end]) > _WEAK_PU * legs.base_pu
    return np.where(weak & (y.real >= 0), y, 0)
