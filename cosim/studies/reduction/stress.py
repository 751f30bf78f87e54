"""An estimate of the stress that a scenario's inputs put on its network, with no power flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.model import BASE_KW, Network, Topology
from cosim.network.multiphase import Legs

_NUMBERS_AT_ONCE = 2**21  # limits the memory
_STEPS_TRIED = 200


class LegShapes(NamedTuple):
    """How the power is shared among the phases of an unbalanced network."""

    network: Network
    legs: Legs
    sizes_kva: Complexes  # [leg, shape]


class InjectionShapes(NamedTuple):
    """The power drawn at the buses is `sizes_kva @ shapes`. The first shape is constant."""

    sizes_kva: Complexes  # [bus, shape]
    shapes: Floats  # [shape, step]
    by_leg: LegShapes | None = None


class Stress(NamedTuple):
    """Estimates of the network's state, in each step."""

    loss_kw: Floats
    vm_min_pu: Floats  # away from the slack buses
    vm_max_pu: Floats
    loading_percent: Floats  # of the branch that is loaded most
    surplus_kw: Floats  # summed over the buses that feed in


class _Response(NamedTuple):
    """What each shape causes."""

    watched: Ints  # the nodes whose voltage counts
    changes: Complexes  # [node, shape] of the voltage
    loss_form: Floats  # [shape, shape] in p.u.
    loadings: Complexes  # [rated current, shape] in percent
    entering: Callable[[int], Complexes]  # a branch -> [shape] of the power into its from end, in p.u.


def at_nodes(topology: Topology, by_bus: Complexes) -> Complexes:
    summed = np.zeros((len(topology.start_v), *by_bus.shape[1:]), complex)
    energised = topology.node_of_bus >= 0
    np.add.at(summed, topology.node_of_bus[energised], by_bus[energised])
    return summed


class LinearNetwork:
    """Losses, voltages and loadings from the impedances, with taps where the network has them.

    The currents are those that the injections would cause at the no-load voltages. So voltage drops and branch currents
    are linear in the shapes, and the loss is quadratic. That is enough to rank days and to balance their weights.
    """

    def __init__(self, topology: Topology, injections: InjectionShapes) -> None:
        sizes_pu = at_nodes(topology, injections.sizes_kva) / BASE_KW
        self.total_kw, self._drawn_kw = injections.sizes_kva.real.sum(axis=0), sizes_pu.real * BASE_KW
        free = np.setdiff1d(np.arange(len(sizes_pu)), topology.slack_node)
        idle, changes_by = _no_load(topology, free)
        if injections.by_leg:
            response = _by_phase(topology, injections.by_leg, idle, changes_by)
        else:
            response = _balanced(topology, sizes_pu, idle, changes_by, free)
        self.vm_pu = (response.changes * np.exp(-1j * np.angle(idle))[:, None]).real  # [node, shape]
        self.vm_pu[:, 0] += abs(idle)
        self.watched = response.watched if len(response.watched) else topology.slack_node
        self.loss_kw = (response.loss_form + response.loss_form.T) * BASE_KW / 2  # [shape, shape]
        self._loadings, self._entering = response.loadings, response.entering

    def entering_kva(self, branch: int) -> Complexes:
        """[shape] of the power into a branch's from end."""
        return self._entering(branch) * BASE_KW

    def stress(self, shapes: Floats) -> Stress:
        """Few nodes and branches are ever the extreme ones. They are found on some steps, and followed on all."""
        net_kw = self.total_kw @ shapes
        spread = np.argsort(net_kw)[np.linspace(0, len(net_kw) - 1, _STEPS_TRIED).astype(int)]
        tried = shapes[:, np.unique([*spread, *shapes.argmin(axis=1), *shapes.argmax(axis=1)])]
        vm_pu, loadings = self.vm_pu[self.watched], self._loadings
        vm_pu = vm_pu[np.union1d((found := vm_pu @ tried).argmin(axis=0), found.argmax(axis=0))]
        loadings = loadings[np.unique(_squared(loadings, tried).argmax(axis=0))] if len(loadings) else loadings
        feeding_kw = self._drawn_kw[(self._drawn_kw @ tried < 0).any(axis=1)]
        rows, parts = max(len(feeding_kw), *vm_pu.shape, len(loadings)), []
        for some in np.array_split(shapes, 1 + len(net_kw) * rows // _NUMBERS_AT_ONCE, axis=1):
            found, loss_kw = vm_pu @ some, (self.loss_kw @ some * some).sum(axis=0)
            loading = np.sqrt(_squared(loadings, some).max(axis=0, initial=0))
            parts.append([loss_kw, found.min(0), found.max(0), loading, np.maximum(-feeding_kw @ some, 0).sum(axis=0)])
        return Stress(*np.concatenate(parts, axis=1))


def _squared(rows: Complexes, shapes: Floats) -> Floats:
    return np.asarray((rows.real.copy() @ shapes) ** 2 + (rows.imag.copy() @ shapes) ** 2)


def _no_load(topology: Topology, free: Ints) -> tuple[Complexes, Callable[[Complexes], Complexes]]:
    """The no-load voltages, and a function that gives their change for some injected currents [node, shape]."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    nodes = len(topology.start_v)
    rows = csr_array((topology.y, topology.y_node, topology.y_start), (nodes, nodes))[free]
    solve = splu(rows[:, free].tocsc()).solve if len(free) else np.asarray
    idle = np.zeros(nodes, complex)
    idle[topology.slack_node] = topology.slack_v
    idle[free] = solve(-(rows @ idle))

    def changes_by(currents: Complexes) -> Complexes:
        changes = np.zeros_like(currents)
        changes[free] = solve(currents[free])
        return changes

    return idle, changes_by


def _balanced(
    topology: Topology, sizes_pu: Complexes, idle: Complexes, changes_by: Callable[[Complexes], Complexes], free: Ints
) -> _Response:
    currents = -(sizes_pu / idle[:, None]).conj()
    changes, y, rating = changes_by(currents), topology.port_y, topology.port_rating
    flows = y[:, :1] * changes[topology.port_from] + y[:, 1:2] * changes[topology.port_to]

    def entering(branch: int) -> Complexes:
        port = np.flatnonzero(topology.port_branch == branch)[:1]
        return np.asarray(idle[topology.port_from[port]] @ flows[port].conj())

    loadings = (flows * rating[:, :1])[rating[:, 0] > 0]
    return _Response(free, changes, (currents.conj().T @ changes).real, loadings, entering)


def _by_phase(
    topology: Topology, by_leg: LegShapes, idle: Complexes, changes_by: Callable[[Complexes], Complexes]
) -> _Response:
    from scipy.sparse import csr_array

    (network, legs, sizes_kva), ground = by_leg, len(idle)
    terminals, primitives = network.terminals, network.primitives
    assert terminals and primitives
    node, v = np.append(topology.node_of_terminal, ground), np.append(idle, 0)  # the last entries serve the ground
    live = np.flatnonzero((node[legs.start] >= 0) & (node[legs.end] >= 0) & (node[legs.start] != node[legs.end]))
    start, end = node[legs.start[live]], node[legs.end[live]]
    drawn = (sizes_kva[live] / BASE_KW / (v[start] - v[end])[:, None]).conj()
    in_matrix = np.pad(topology.leg_y, (0, len(legs.start) - len(topology.leg_y)))[live]
    drawn[:, 0] -= in_matrix * (v[start] - v[end])
    currents = np.zeros((ground + 1, drawn.shape[1]), complex)
    np.add.at(currents, start, -drawn)
    np.add.at(currents, end, drawn)
    changes = changes_by(currents[:ground])
    voltages = np.vstack([changes, np.zeros(drawn.shape[1])])
    voltages[:, 0] += v
    at_conductors, owner = voltages[topology.node_of_conductor], primitives.element_of_conductor
    flows = csr_array((topology.primitive_y, primitives.entries()[1:]), (len(owner),) * 2) @ at_conductors
    is_lossy = (primitives.is_loss & (np.bincount(owner, primitives.emf != 0) == 0))[owner]
    loss_form = (at_conductors[is_lossy].conj().T @ flows[is_lossy]).real
    phases = topology.node_of_terminal[~terminals.is_neutral]
    loadings = (flows * primitives.rating[:, None])[primitives.rating > 0]

    def entering(branch: int) -> Complexes:
        own = (primitives.branch[owner] == branch) & (primitives.side == 0)
        return np.asarray(v[topology.node_of_conductor[own]] @ flows[own].conj())

    return _Response(phases[phases >= 0], changes, loss_form, loadings, entering)
