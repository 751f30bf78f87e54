"""Newton's method for the steps with legs that the current iteration cannot solve. It is rare, so it runs in scipy.

It raises the legs' currents from zero in strides, and follows the solution. A stride counts only if the voltages move
little and the Jacobian's determinant stays positive, so it never crosses a point of voltage collapse.

The matrix is rebuilt from the job's factors, since a tap that moves changes only those. With G one round of the
iteration and A = L U, each Newton iteration solves (A + D^-1 dI/dV) x = A (G(V) - V).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim import jit
from cosim.arrays import Complexes, Floats
from cosim.network.powerflow.arrays import SHORTEST_STRIDE, TOLERANCE_PU
from cosim.network.powerflow.leg_arrays import LegJob
from cosim.network.powerflow.leg_solver import accept_voltages, finish_legs_step, gather_legs
from cosim.network.powerflow.load_models import factors_of

_MOST_ITERATIONS = 16
_FREE_ITERATIONS = 3  # after these, a move that is longer than the one before means divergence
_LONGEST_STRIDE_PU = 0.25
_NUDGE = 1e-7  # of the square of a voltage, for a derivative
_NEAR_LIMIT = 0.02  # of the square of a voltage: how far a leg may be beyond a limit that it is held within


def solve_by_continuation(job: LegJob, column: int) -> None:
    """Solve a column that failed, with a job of one lane. If it has no solution, all its results are NaN."""
    clock = jit.Clock(column=column)
    jit.bind(gather_legs, job).on(clock)()
    with np.errstate(all="ignore"):
        is_solved = len(job.iterated) and np.isfinite(job.flow.no_load_v).all() and _Equations(job).follow()
    if is_solved:
        jit.bind(accept_voltages, job).on(clock)()
    else:
        job.flow.v["real"] = np.nan
    jit.bind(finish_legs_step, job).on(clock)()


class _Equations:
    """The equations of the nodes that the iteration works on."""

    def __init__(self, job: LegJob) -> None:
        self._job, flow, nodes = job, job.flow, job.iterated.astype(np.int64)
        size, count = len(flow.v), len(job.legs)
        own = np.arange(len(flow.nodes))
        node = np.append(own, np.repeat(own, flow.nodes["end_loop"] - flow.nodes["first_loop"]))
        later, up, down = (np.append(flow.nodes[name], flow.loops[name]) for name in ("parent", "up", "down"))
        lower, upper = (
            (sparse.eye_array(size) - sparse.coo_array((values, places), (size, size))).tocsr()[nodes][:, nodes]
            for values, places in ((up, (later, node)), (down, (node, later)))
        )
        self._matrix, self._offset = lower @ upper, flow.nodes["offset"][nodes]
        self._triangles = [_triangle(factor) for factor in (lower, upper)]
        ends = np.tile(np.arange(count), 2), np.append(job.legs["start"], job.legs["end"])
        incidence = sparse.coo_array((np.repeat([1.0, -1.0], count), ends), (count, size)).tocsr()
        held_v = np.append(flow.no_load_v, 0)
        self._start_v, held_v[nodes] = held_v[nodes], 0
        self._across, self._held_across = incidence[:, nodes], incidence @ held_v
        self._draw = sparse.diags_array(flow.inverse_pivot[nodes]) @ self._across.T
        self._rated = (job.admittance["real"] + 1j * job.admittance["imag"]).ravel()
        self._limits = [job.laws[name][job.legs["law"]] for name in ("v_min2", "v_max2")]
        self._held: tuple[Any, Any] = 0.0, np.inf

    def follow(self) -> bool:
        """Go from no load to the whole. If that succeeds, leave the solution in the job and return True."""
        v, done, stride = self._start_v, 0.0, 1.0
        while stride >= SHORTEST_STRIDE and np.isfinite(self._rated).all():
            if (reached := self._solve(v, done + stride)) is None:
                stride /= 2
                continue
            v, done = reached, done + stride
            if done == 1.0:
                self._leave(v)
                return True
            stride = min(2 * stride, 1.0 - done)
        return False

    def _solve(self, start: Complexes, share: float) -> Complexes | None:
        """The voltages with a share of the legs' currents, or None if they are not found near `start`."""
        v, before, is_held, self._held = start, np.inf, False, (0.0, np.inf)
        for iteration in range(_MOST_ITERATIONS):
            if (found := self._move(v, share)) is None:
                return None
            v, longest = v + found[0], abs(found[0]).max()
            if not abs(v - start).max() < _LONGEST_STRIDE_PU:
                return None
            if longest < TOLERANCE_PU:
                v2 = self._squares(v)
                return v if abs(v2 - np.clip(v2, *self._held)).max() < _NEAR_LIMIT and _is_positive(found[1]) else None
            if iteration >= _FREE_ITERATIONS and longest > 0.9 * before:
                if is_held:
                    return None
                self._hold(self._squares(v))
                is_held, longest = True, np.inf
            before = longest
        return None

    def _leave(self, v: Complexes) -> None:
        """Put the voltages into the job, and make each leg there take the current that it has here."""
        job, v2 = self._job, self._squares(v)
        job.flow.v["real"][job.iterated, 0], job.flow.v["imag"][job.iterated, 0] = v.real, v.imag
        held, free = self._factors(np.clip(v2, *self._held)), self._factors(v2)
        for part in ("real", "imag"):
            job.admittance[part][:, 0] *= np.where(getattr(free, part), getattr(held, part) / getattr(free, part), 1)

    def _hold(self, v2: Floats) -> None:
        """Keep each leg on its present side of its limits.

        The power of some models jumps at a limit. If that moves the voltage back across it, no exact solution exists.
        """
        edges = np.array([np.zeros(len(v2)), *self._limits, np.full(len(v2), np.inf)])
        region, legs = (v2 >= edges[1]).astype(int) + (v2 > edges[2]), np.arange(len(v2))
        self._held = edges[region, legs] * (1 + 2 * _NUDGE), edges[region + 1, legs] * (1 - 2 * _NUDGE)

    def _squares(self, v: Complexes) -> Floats:
        return np.asarray(abs(self._across @ v + self._held_across) ** 2 * self._job.legs["scale"])

    def _factors(self, v2: Floats) -> Complexes:
        return factors_of(self._job.laws, self._job.legs["law"], v2)

    def _admittances(self, v2: Floats) -> Complexes:
        factors = self._factors(np.clip(v2, *self._held))
        return np.asarray(
            self._rated.real * factors.real + 1j * self._rated.imag * factors.imag - self._job.legs["anchor"]
        )

    def _move(self, v: Complexes, share: float) -> tuple[Complexes, Any] | None:
        """One Newton iteration's change in the voltages, and the factors of its Jacobian."""
        across, v2 = self._across @ v + self._held_across, self._squares(v)
        y = share * self._admittances(v2)
        slope = (share * self._admittances(v2 * (1 + _NUDGE)) - y) / _NUDGE
        lower, upper = self._triangles
        wanted = self._matrix @ (upper.solve(self._offset - lower.solve(self._draw @ (y * across))) - v)
        # A current depends on its voltage and on that voltage's conjugate.
        direct = self._matrix + self._draw @ sparse.diags_array(y + slope) @ self._across
        mirror = self._draw @ sparse.diags_array(slope * np.exp(2j * np.angle(across))) @ self._across
        plus, minus = direct + mirror, direct - mirror
        try:
            lu = splu(sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc"))
        except RuntimeError:
            return None
        real, imag = np.split(lu.solve(np.append(wanted.real, wanted.imag)), 2)
        return real + 1j * imag, lu


def _triangle(matrix: Any) -> Any:
    return splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)


def _is_positive(lu: Any) -> bool:
    """Whether a determinant is above zero. A permutation with c cycles of n numbers is n - c swaps."""
    size = len(lu.perm_r)
    moves = sparse.coo_array((np.ones(size), (lu.perm_r, lu.perm_c)), (size, size))
    swaps = size - connected_components(moves, directed=False)[0]
    return bool((swaps + (lu.U.diagonal() < 0).sum()) % 2 == 0)
