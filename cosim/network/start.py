"""Voltages from which a power flow can start: the solution of the base case, or else a linear estimate.

The polar Newton step and its derivatives follow Zimmerman, "AC Power Flows, Generalized OPF Costs and their Derivatives
using Complex Matrix Notation". This runs once for each topology, so it needs no compiler.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.model import Topology

_ITERATIONS = 15
_STEP_TOLERANCE = 1e-10


def start_voltages(topology: Topology, shift_rad: Floats, draw: Complexes) -> Complexes:
    """`shift_rad` is each two-port's phase shift, and `draw` each node's power in p.u."""
    vm = np.full(len(draw), np.mean([*abs(topology.slack_v), *topology.pv_vm]) if len(draw) else 1.0)
    vm[topology.pv_node] = topology.pv_vm
    vm[topology.slack_node] = abs(topology.slack_v)
    free = np.setdiff1d(np.arange(len(draw)), topology.slack_node)
    unloaded = vm * np.exp(1j * _linear_angles(topology, shift_rad, np.zeros(len(draw)), free))
    loaded = vm * np.exp(1j * _linear_angles(topology, shift_rad, draw.real, free))
    with np.errstate(all="ignore"):
        for v, power in ((loaded, draw), (unloaded, draw), (unloaded, 0 * draw)):
            if (solved := _newton(topology, v, power, free)) is not None:
                return solved
    return np.asarray(unloaded)


def _linear_angles(topology: Topology, shift_rad: Floats, p: Floats, free: Ints) -> Floats:
    """A DC power flow, on the admittances' magnitudes so that it also serves branches without reactance."""
    va = np.zeros(len(p))
    va[topology.slack_node] = np.angle(topology.slack_v)
    if len(free):
        count, weight = len(shift_rad), abs(topology.port_y[:, 1])
        places = np.tile(np.arange(count), 2), np.concatenate([topology.port_from, topology.port_to])
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (count, len(p)))
        laplacian = (incidence.T @ sparse.diags_array(weight) @ incidence).tocsr()
        right = incidence.T @ (weight * shift_rad) - p - laplacian @ va
        va[free] = _solve(laplacian[free][:, free], right[free])
    return np.nan_to_num(va)


def _newton(topology: Topology, v: Complexes, draw: Complexes, free: Ints) -> Complexes | None:
    if not len(free):
        return v
    y = sparse.csr_array((topology.y, topology.y_node, topology.y_start), (len(v), len(v)))
    pq = np.setdiff1d(free, topology.pv_node)
    unknowns = np.concatenate([free, len(v) + pq])
    for _ in range(_ITERATIONS):
        power = v * np.conj(y @ v)
        cross = sparse.diags_array(v) @ y.conj() @ sparse.diags_array(v.conj())
        by_angle = 1j * (sparse.diags_array(power) - cross)
        by_ratio = sparse.diags_array(power) + cross  # by the relative change of magnitude
        jacobian = sparse.block_array([[by_angle.real, by_ratio.real], [by_angle.imag, by_ratio.imag]], format="csr")
        mismatch = np.concatenate([(power + draw).real, (power + draw).imag])
        step = np.zeros(2 * len(v))
        step[unknowns] = _solve(jacobian[unknowns][:, unknowns], -mismatch[unknowns])
        v = v * (1 + step[len(v) :]) * np.exp(1j * step[: len(v)])
        if not np.all((abs(v) > 0.3) & (abs(v) < 3)):
            return None
        if abs(step).max() < _STEP_TOLERANCE:
            return np.asarray(v)
    return None


def _solve(matrix: sparse.csr_array, right: Floats) -> Floats:
    try:
        return np.asarray(splu(matrix.tocsc()).solve(right))
    except RuntimeError:  # singular
        return np.full(len(right), np.nan)
