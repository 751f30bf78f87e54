"""The solution of the base case, from which Newton's method starts, and the test that it is the true one.

The power flow equations have many solutions. A real grid runs at the high-voltage one, here called the true solution.
It is reached by raising the load from zero without passing a point of voltage collapse, where the Jacobian is singular.

Passing such a point changes the sign of the Jacobian's determinant, so passing two would leave it unchanged. The test
therefore looks at the factors of the determinant, one pivot for each node. In the true solution, each has the same sign
as at no load. `newton.py` applies this test in each step.

The polar Newton step and its derivatives follow Zimmerman, "AC Power Flows, Generalized OPF Costs and their Derivatives
using Complex Matrix Notation". This file runs once for each topology, so it is not compiled.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.network.model import Topology
from cosim.network.powerflow.arrays import LONGEST_MOVE, SHORTEST_STRIDE, TOLERANCE_PU
from cosim.network.powerflow.factors import matrix_rows

_ITERATIONS = 15
_ON_DIAGONAL = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def estimate_voltages(topology: Topology, shift_rad: Floats, demand: Complexes) -> Complexes:
    """A linear estimate: DC angles at the generators, and loads as impedances.

    `shift_rad` is each two-port's phase shift, and `demand` each node's net consumption in p.u.
    """
    # Generation in excess of the load is for the losses, which a DC power flow lacks: it must not all reach the slack.
    load = np.maximum(demand.real, 0)
    losses = np.clip(-demand.real.sum(), 0, 0.1 * load.sum()) * load / (load.sum() or 1)
    turn = np.exp(1j * _linear_angles(topology, shift_rad, demand.real + losses))
    v = np.full(len(demand), np.nan, complex)
    v[topology.pv_node], v[topology.slack_node] = topology.pv_vm * turn[topology.pv_node], topology.slack_v
    v = _completed(topology, v, demand + losses)
    return np.where(abs(v) > 0, v, turn)


def start_voltages(topology: Topology, demand: Complexes, estimate: Complexes, stored: Complexes) -> Complexes:
    """The solution for `demand`, else that at no load. `stored` is what the file brings, by bus; NaN where it has none.

    The stored voltages come last, so that stale ones change nothing wherever the network can be solved without them.
    """
    if len(demand) == len(topology.slack_node):
        return topology.unloaded_v
    with np.errstate(all="ignore"):
        equations = _Equations(topology)
        solved = equations.solve(estimate, demand)
        if solved is None:
            solved = equations.follow(demand)
        if solved is None and np.isfinite(stored).any():
            solved = equations.solve(_as_start(topology, stored), demand)
        if solved is None:
            solved = equations.follow(0 * demand)
    return topology.unloaded_v if solved is None else solved


def collapses_passed(topology: Topology, v_of_bus: Complexes) -> int:
    """How many pivots of a solution differ in sign from those at no load. It is 0 for the true solution."""
    if len(topology.unloaded_v) == len(topology.slack_node):
        return 0
    equations = _Equations(topology)
    return int((equations.signs(_at_nodes(topology, v_of_bus)) != equations.unloaded_signs).sum())


class _Equations:
    """The power flow equations in sparse matrices, for the free nodes: those that are not slacks.

    The unknowns of a node are its angle and relative magnitude. Its equations are P, and Q or the voltage magnitude.
    """

    def __init__(self, topology: Topology) -> None:
        self._topology, self._y = topology, _admittances(topology)
        free = np.setdiff1d(np.arange(self._y.shape[0]), topology.slack_node)
        links = abs(self._y[free][:, free])
        dominant = (links + sparse.diags_array(1 + links.sum(axis=0))).tocsc()
        self._free = free[np.argsort(splu(dominant, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL).perm_c)]
        place = np.full(self._y.shape[0], -1)
        place[self._free] = np.arange(len(free))
        row, column = matrix_rows(topology), topology.y_node
        kept = (place[row] >= 0) & (place[column] >= 0)
        self._row, self._column, self._entries = row[kept], column[kept], topology.y[kept]
        rows, columns = 2 * place[self._row], 2 * place[self._column]
        self._places = np.concatenate([rows, rows, rows + 1, rows + 1]), np.concatenate([columns, columns + 1] * 2)
        self._is_held = np.isin(np.arange(len(place)), topology.pv_node)
        # Mixing a node's P and Q by the angle of its admittance keeps a resistive network's diagonal away from zero.
        self._mix = np.where(self._is_held, 1, 1j * np.exp(1j * np.angle(self._y.diagonal())))
        self.unloaded_signs = self.signs(topology.unloaded_v)

    def solve(self, v: Complexes, demand: Complexes) -> Complexes | None:
        """The true solution, if Newton's method reaches it from `v`."""
        solved = self._newton(v, demand)
        return solved[0] if solved and np.array_equal(solved[1], self.unloaded_signs) else None

    def follow(self, demand: Complexes) -> Complexes | None:
        """The true solution, found by raising the load from zero in strides. A stride that fails is halved."""
        v, signs, done, stride = self._topology.unloaded_v, self.unloaded_signs, 0.0, 1.0
        initial = -self._power(v)
        while done < 1 and stride >= SHORTEST_STRIDE:
            solved = self._newton(v, initial + (done + stride) * (demand - initial))
            changed = (solved[1] != signs).sum() if solved else 1
            if solved and (not changed or (changed % 2 == 0 and stride < 2 * SHORTEST_STRIDE)):
                (v, signs), done = solved, done + stride
                stride = min(2 * stride, 1 - done)
            else:
                stride /= 2
        return v if done == 1 else None

    def signs(self, v: Complexes) -> Bools:
        return self._signs(self._factorise(v, self._power(v)))

    def _newton(self, v: Complexes, demand: Complexes) -> tuple[Complexes, Bools] | None:
        v, before = v.copy(), np.inf
        for iteration in range(_ITERATIONS):
            power = self._power(v)
            if (lu := self._factorise(v, power)) is None:
                return None
            mismatch = (np.where(self._is_held, (power + demand).real, power + demand) * self._mix)[self._free]
            move = lu.solve(-mismatch.view(float))
            longest = abs(move).max()
            if not longest < before:  # it diverges
                return None
            move *= LONGEST_MOVE / max(longest, LONGEST_MOVE)
            v[self._free] *= (1 + move[1::2]) * np.exp(1j * move[::2])
            if longest < TOLERANCE_PU:
                return v, self._signs(lu)
            before = longest if iteration > 1 else np.inf
        return None

    def _power(self, v: Complexes) -> Complexes:
        return np.asarray(v * np.conj(self._y @ v))

    def _factorise(self, v: Complexes, power: Complexes) -> Any:
        """The Jacobian's factors, or None if it is singular."""
        row, is_diagonal = self._row, self._row == self._column
        own, cross = power[row] * is_diagonal, v[row] * np.conj(self._entries * v[self._column])
        by_angle, by_ratio = 1j * (own - cross) * self._mix[row], (own + cross) * self._mix[row]
        held = self._is_held[row]
        second_row = np.where(held, 0, by_angle.imag), np.where(held, is_diagonal, by_ratio.imag)
        jacobian = sparse.csc_array((np.concatenate([by_angle.real, by_ratio.real, *second_row]), self._places))
        try:
            return splu(jacobian, permc_spec="NATURAL", **_ON_DIAGONAL)
        except RuntimeError:
            return None

    def _signs(self, lu: Any) -> Bools:
        """Whether each node's pivot, the determinant of its 2 x 2 block, is negative."""
        if lu is None:
            return np.zeros(len(self._free), bool)
        return np.asarray(lu.U.diagonal()[lu.perm_c].reshape(-1, 2).prod(axis=1) < 0)


def _admittances(topology: Topology) -> sparse.csr_array:
    return sparse.csr_array((topology.y, topology.y_node, topology.y_start), (len(topology.shunt_g),) * 2)


def _as_start(topology: Topology, stored: Complexes) -> Complexes:
    """Stored voltages as a start: rotated to the slack's angle, and with the generators' present setpoints."""
    v, slack = _at_nodes(topology, stored), topology.slack_node
    v *= np.exp(1j * np.angle(topology.slack_v[0] / v[slack[0]]))
    v[topology.pv_node] *= topology.pv_vm / abs(v[topology.pv_node])
    v[slack] = topology.slack_v
    return v


def _at_nodes(topology: Topology, v_of_bus: Complexes) -> Complexes:
    v, known = np.full(len(topology.shunt_g), np.nan, complex), (topology.node_of_bus >= 0) & (abs(v_of_bus) > 0)
    v[topology.node_of_bus[known]] = v_of_bus[known]
    return _completed(topology, v, np.zeros(len(v), complex))


def _completed(topology: Topology, v: Complexes, demand: Complexes) -> Complexes:
    """Fill in the voltages that are NaN. Each node's demand is taken as the impedance that consumes it at 1 p.u."""
    unknown, v = np.flatnonzero(np.isnan(v)), np.nan_to_num(v)
    if len(unknown):
        y = (_admittances(topology) + sparse.diags_array(demand.conj()))[unknown]
        v[unknown] = _solve(y[:, unknown], -(y @ v))
    return v


def _linear_angles(topology: Topology, shift_rad: Floats, p: Floats) -> Floats:
    """A DC power flow, on the admittances' magnitudes so that it also serves branches without reactance."""
    va = np.zeros(len(p))
    va[topology.slack_node] = np.angle(topology.slack_v)
    free: Ints = np.setdiff1d(np.arange(len(p)), topology.slack_node)
    if len(free):
        count, weight = len(shift_rad), abs(topology.port_y[:, 1])
        places = np.tile(np.arange(count), 2), np.concatenate([topology.port_from, topology.port_to])
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (count, len(p)))
        laplacian = (incidence.T @ sparse.diags_array(weight) @ incidence).tocsr()
        right = incidence.T @ (weight * shift_rad) - p - laplacian @ va
        va[free] = _solve(laplacian[free][:, free], right[free])
    return np.nan_to_num(va)


def _solve(matrix: sparse.csr_array, right: Any) -> Any:
    try:
        return splu(matrix.tocsc()).solve(right)
    except RuntimeError:  # singular
        return np.full(len(right), np.nan)
