"""How hard each step's inputs press on the network, estimated from its impedances with no power flow.

The currents are those that the draws would take at the no-load voltages, so voltage drops and branch currents are
linear in the draws, and the loss is quadratic. That is enough to rank days and to balance their weights.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.network.model import BASE_KW, Topology
from cosim.studies.reduction.drivers import Draws

_NUMBERS_AT_ONCE = 2**21


class Stress(NamedTuple):
    """For each step."""

    loss_kw: Floats
    vm_min_pu: Floats  # away from the slack buses
    vm_max_pu: Floats
    loading_percent: Floats  # of the branch that is loaded most
    surplus_kw: Floats  # summed over the buses that feed in


def at_nodes(topology: Topology, by_bus: Complexes) -> Complexes:
    summed = np.zeros((len(topology.start_v), *by_bus.shape[1:]), complex)
    energised = topology.node_of_bus >= 0
    np.add.at(summed, topology.node_of_bus[energised], by_bus[energised])
    return summed


def estimate_stress(topology: Topology, draws: Draws) -> Stress:
    steps, sizes_pu = draws.shapes.shape[1], at_nodes(topology, draws.sizes_kva) / BASE_KW
    free = np.setdiff1d(np.arange(len(sizes_pu)), topology.slack_node)
    if not len(free):
        surplus_kw = np.maximum(-draws.sizes_kva.real.sum(axis=0) @ draws.shapes, 0)
        return Stress(np.zeros(steps), np.ones(steps), np.ones(steps), np.zeros(steps), surplus_kw)
    idle, currents, changes = _sensitivities(topology, sizes_pu, free)
    loss_form = (currents.conj().T @ changes).real * BASE_KW
    magnitudes = (changes * (idle.conj() / abs(idle))[:, None]).real[free]
    magnitudes[:, 0] += abs(idle[free])  # the first shape is constant
    y, rating = topology.port_y, topology.port_rating
    flows = y[:, :1] * changes[topology.port_from] + y[:, 1:2] * changes[topology.port_to]
    flows = (flows * rating[:, :1])[rating[:, 0] > 0]
    parts = []
    for shapes in np.array_split(draws.shapes, min(1 + steps * len(sizes_pu) // _NUMBERS_AT_ONCE, steps), axis=1):
        vm_pu = magnitudes @ shapes
        loading = np.sqrt(((flows.real @ shapes) ** 2 + (flows.imag @ shapes) ** 2).max(axis=0, initial=0))
        surplus_kw = np.maximum(-sizes_pu.real @ shapes, 0).sum(axis=0) * BASE_KW
        parts.append([(loss_form @ shapes * shapes).sum(axis=0), vm_pu.min(0), vm_pu.max(0), loading, surplus_kw])
    return Stress(*np.concatenate(parts, axis=1))


def _sensitivities(topology: Topology, sizes_pu: Complexes, free: np.ndarray) -> tuple[Complexes, Complexes, Complexes]:
    """The no-load voltages, and for each shape the injected currents and the change of voltage that they cause."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    nodes = len(sizes_pu)
    rows = csr_array((topology.y, topology.y_node, topology.y_start), (nodes, nodes))[free]
    solve = splu(rows[:, free].tocsc()).solve
    idle, changes = np.zeros(nodes, complex), np.zeros_like(sizes_pu)
    idle[topology.slack_node] = topology.slack_v
    idle[free] = solve(-(rows @ idle))
    currents = -(sizes_pu / idle[:, None]).conj()
    changes[free] = solve(currents[free])
    return idle, currents, changes
