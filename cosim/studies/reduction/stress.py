"""An estimate of the stress that a scenario's inputs put on its network, with no power flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.model import BASE_KW, Network, Topology
from cosim.network.multiphase import Legs

_NUMBERS_AT_ONCE = 2**21  # limits the memory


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


def at_nodes(topology: Topology, by_bus: Complexes) -> Complexes:
    summed = np.zeros((len(topology.start_v), *by_bus.shape[1:]), complex)
    energised = topology.node_of_bus >= 0
    np.add.at(summed, topology.node_of_bus[energised], by_bus[energised])
    return summed


def estimate_stress(topology: Topology, injections: InjectionShapes) -> Stress:
    """Estimate losses, voltages and loadings from the impedances, with taps where the network has them.

    The currents are those that the injections would cause at the no-load voltages. So voltage drops and branch currents
    are linear in the injections, and the loss is quadratic. That is enough to rank days and to balance their weights.
    """
    steps, sizes_pu = injections.shapes.shape[1], at_nodes(topology, injections.sizes_kva) / BASE_KW
    free = np.setdiff1d(np.arange(len(sizes_pu)), topology.slack_node)
    if not len(free):
        surplus_kw = np.maximum(-injections.sizes_kva.real.sum(axis=0) @ injections.shapes, 0)
        return Stress(np.zeros(steps), np.ones(steps), np.ones(steps), np.zeros(steps), surplus_kw)
    idle, changes_by = _no_load(topology, free)
    if injections.by_leg:
        watched, changes, loss_form, flows = _by_phase(topology, injections.by_leg, idle, changes_by)
    else:
        watched, changes, loss_form, flows = _balanced(topology, sizes_pu, idle, changes_by, free)
    magnitudes = (changes[watched] * (idle[watched].conj() / abs(idle[watched]))[:, None]).real
    magnitudes[:, 0] += abs(idle[watched])
    parts = []
    for shapes in np.array_split(injections.shapes, min(1 + steps * len(sizes_pu) // _NUMBERS_AT_ONCE, steps), axis=1):
        vm_pu, loss_kw = magnitudes @ shapes, (loss_form * BASE_KW @ shapes * shapes).sum(axis=0)
        loading = np.sqrt(((flows.real @ shapes) ** 2 + (flows.imag @ shapes) ** 2).max(axis=0, initial=0))
        surplus_kw = np.maximum(-sizes_pu.real @ shapes, 0).sum(axis=0) * BASE_KW
        parts.append([loss_kw, vm_pu.min(0), vm_pu.max(0), loading, surplus_kw])
    return Stress(*np.concatenate(parts, axis=1))


def _no_load(topology: Topology, free: Ints) -> tuple[Complexes, Callable[[Complexes], Complexes]]:
    """The no-load voltages, and a function that gives their change for some injected currents [node, shape]."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    nodes = len(topology.start_v)
    rows = csr_array((topology.y, topology.y_node, topology.y_start), (nodes, nodes))[free]
    solve = splu(rows[:, free].tocsc()).solve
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
    return _Response(free, changes, (currents.conj().T @ changes).real, (flows * rating[:, :1])[rating[:, 0] > 0])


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
    return _Response(phases[phases >= 0], changes, loss_form, loadings)
