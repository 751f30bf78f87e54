"""The AC power flow of all Markov states, with its exact first and second derivatives by the batteries' powers.

These are eqs. 8, 9, 16 and 17 of
Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019.
DOI 10.1109/JSYST.2019.2900081.

In rectangular voltages, each is a quadratic form. A central difference of such a form is exact for a step of any
length, so one function gives both the values and the derivatives.

That needs a balanced network with constant powers. For any other, `NudgedStateFlows` takes finite differences.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.network.model import BASE_KW, Topology
from cosim.network.powerflow import arrays
from cosim.studies.scheduling.feeder import Feeder

IMPORT, LOSS, FIRST_LIMIT = 0, 1, 2  # rows of the outputs
_MOST_ITERATIONS, _STILL_PU = 15, 1e-10
_NUDGE_SHARE = 0.005  # of the system's power: far above the power flow's tolerance


class Limits(NamedTuple):
    vm_min_pu: Floats  # [node], or [bus] for `NudgedStateFlows`
    vm_max_pu: Floats
    loading_percent: float
    import_kw: float
    export_kw: float


class SolvedStates(NamedTuple):
    """Powers are in per unit of `BASE_KW`. The row of a limit is positive where that is broken."""

    storage: Floats  # [site, state]
    v: Complexes  # [node, state]
    outputs: Floats  # [row, state]
    slopes: Floats  # [site, row, state]
    v_slopes: list[Complexes]  # [site][node, state]
    factors: Any  # of the Jacobian


class StateFlows:
    accuracy_pu = 1e-9  # tangents that miss the power flow by less have found the optimum

    def __init__(
        self, topology: Topology, injections_kva: Complexes, site_nodes: Sequence[int], limits: Limits
    ) -> None:
        from scipy import sparse

        nodes, states = injections_kva.shape
        self._topology, self._injections = topology, injections_kva / BASE_KW
        self._y = sparse.csr_array((topology.y, topology.y_node, topology.y_start), (nodes, nodes))
        self._y_of_all = sparse.kron(self._y, sparse.eye_array(states), "csr")
        self._at_sites = 1.0 * (np.arange(nodes)[:, None] == site_nodes)
        self._free = np.setdiff1d(np.arange(nodes), topology.slack_node)
        self._uncontrolled = np.setdiff1d(self._free, topology.pv_node)

        port, end = np.nonzero(topology.port_rating)
        y = topology.port_y.reshape(-1, 2, 2)[port, end] * topology.port_rating[port, end, None]
        ends = np.column_stack([topology.port_from[port], topology.port_to[port]])
        places = (np.repeat(np.arange(len(port)), 2), ends.ravel())
        self._loading = sparse.csr_array((y.ravel() / limits.loading_percent, places), (len(port), nodes))
        lowest, highest = (limit[self._uncontrolled] ** 2 for limit in (limits.vm_min_pu, limits.vm_max_pu))
        self._constants = np.concatenate([[0, 0], lowest, -highest, -np.ones(len(port))])[:, None]
        # For each limit: too low, too high, or overloaded at either end.
        self.kind_of_limit = np.concatenate([np.repeat([0, 1], len(lowest)), 2 + end])

    def solve(self, storage: Floats, near: SolvedStates | None) -> SolvedStates | None:
        """Solve all states by Newton's method, starting from `near`. None if some state has no solution."""
        topology, injections = self._topology, self._injections + self._at_sites @ storage
        if near:
            v = near.v
        else:
            v = np.tile(topology.start_v[:, None], injections.shape[1])
            v[topology.slack_node] = topology.slack_v[:, None]
        squared = np.zeros(injections.shape)
        squared[topology.pv_node] = topology.pv_vm[:, None] ** 2
        for _ in range(_MOST_ITERATIONS):
            factors = self._factorised(v)
            step = self._cancelling(factors, self._forms(v)[0] + self._equations(injections, -squared))
            v = v + step
            if abs(step).max() < _STILL_PU:
                break
        else:
            return None
        outputs = self._forms(v)[1] + self._constants
        outputs[IMPORT] += injections.real[topology.slack_node].sum(axis=0)
        nothing = np.zeros(injections.shape)
        v_slopes = [
            self._cancelling(factors, self._equations(nothing + at[:, None], nothing)) for at in self._at_sites.T
        ]
        slopes = np.array([self._change(v, slope)[1] for slope in v_slopes])
        slopes[:, IMPORT] += self._at_sites[topology.slack_node].sum(axis=0)[:, None]
        return SolvedStates(storage, v, outputs, slopes, v_slopes, factors)

    def curvature(self, flow: SolvedStates, weights: Floats) -> Floats:
        """[site, site, state]: the second derivatives of a weighted sum of the outputs, less their concave part."""
        sites, states = flow.storage.shape
        curvature = np.empty((states, sites, sites))
        for a, b in itertools.combinations_with_replacement(range(sites), 2):
            mismatch, direct = self._change(flow.v_slopes[a], flow.v_slopes[b])
            indirect = self._change(flow.v, self._cancelling(flow.factors, mismatch))[1]
            curvature[:, a, b] = curvature[:, b, a] = (weights * (direct + indirect)).sum(axis=0)
        return _convex_part(curvature)

    def _forms(self, v: Complexes) -> tuple[Floats, Floats]:
        """The parts of the power flow equations, and of the outputs, that depend on the voltages `v`."""
        sent, squared = v * (self._y @ v).conj(), v.real**2 + v.imag**2
        import_pu = sent.real[self._topology.slack_node].sum(axis=0)
        loss_pu = sent.real.sum(axis=0) - self._topology.shunt_g @ squared
        watched = squared[self._uncontrolled]
        outputs = np.vstack([import_pu, loss_pu, -watched, watched, abs(self._loading @ v) ** 2])
        return self._equations(sent, squared), outputs

    def _equations(self, power: Any, squared: Floats) -> Floats:
        return np.vstack([power.real[self._free], power.imag[self._uncontrolled], squared[self._topology.pv_node]])

    def _change(self, v: Complexes, direction: Complexes) -> tuple[Floats, Floats]:
        """The derivative of the forms at `v` in a direction."""
        (equations, outputs), behind = self._forms(v + direction), self._forms(v - direction)
        return (equations - behind[0]) / 2, (outputs - behind[1]) / 2

    def _factorised(self, v: Complexes) -> Any:
        """The Jacobian of all states, by the real and then the imaginary voltages."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if not len(self._free):
            return None
        places = np.arange(v.size).reshape(v.shape)
        free, uncontrolled, held = (places[n].ravel() for n in (self._free, self._uncontrolled, self._topology.pv_node))
        voltage = sparse.diags_array(v.ravel(), format="csr")
        own, others = sparse.diags_array((self._y @ v).conj().ravel()), voltage @ self._y_of_all.conj()
        power = sparse.hstack([own + others, 1j * (own - others)], "csr")
        squared = 2 * sparse.hstack([voltage.real, voltage.imag], "csr")
        jacobian = sparse.vstack([power.real[free], power.imag[uncontrolled], squared[held]], "csc")
        return splu(jacobian[:, np.concatenate([free, v.size + free])])

    def _cancelling(self, factors: Any, mismatch: Floats) -> Complexes:
        """The change of the voltages that takes a mismatch of the equations away."""
        change = np.zeros(self._injections.shape, complex)
        if factors is not None:
            real, imag = factors.solve(-mismatch.ravel()).reshape(2, len(self._free), -1)
            change[self._free] = real + 1j * imag
        return change


class NudgedStateFlows:
    """The same from the simulator's own power flow, which knows phases, load models, taps and reactive limits."""

    accuracy_pu = 2e-7

    def __init__(self, feeder: Feeder, limits: Limits, size_kw: float) -> None:
        self._feeder, self._limits, self._nudge = feeder, limits, _NUDGE_SHARE * size_kw / BASE_KW
        self.kind_of_limit = np.zeros(0, np.int64)  # known once a flow is solved

    def solve(self, storage: Floats, near: SolvedStates | None) -> SolvedStates | None:
        unit = np.eye(len(storage))
        outputs = self._outputs(storage, np.vstack([0 * unit[0], unit, -unit]))
        if np.isnan(outputs).any():
            return None
        up, down = np.split(outputs[1:], 2)
        return SolvedStates(storage, np.zeros(0, complex), outputs[0], (up - down) / (2 * self._nudge), [], None)

    def curvature(self, flow: SolvedStates, weights: Floats) -> Floats:
        sites, states = flow.storage.shape
        curvature, unit = np.empty((states, sites, sites)), np.eye(sites)
        for a, b in itertools.combinations_with_replacement(range(sites), 2):
            moves = np.array([unit[a] + unit[b], -unit[a] - unit[b], unit[a] - unit[b], unit[b] - unit[a]])
            sums = (weights * self._outputs(flow.storage, moves)).sum(axis=1)
            curvature[:, a, b] = curvature[:, b, a] = [1, 1, -1, -1] @ sums / (2 * self._nudge) ** 2
        return _convex_part(np.nan_to_num(curvature))

    def _outputs(self, storage: Floats, moves: Floats) -> Floats:
        """[move, row, state], for `moves` [move, site] in nudges. What is dead keeps its limits."""
        states, limits, bus = storage.shape[1], self._limits, self._feeder.bus_of_voltage
        power_kw = (storage + self._nudge * moves[:, :, None]) * BASE_KW
        vm, loading, totals = self._feeder.in_full(np.arange(states), power_kw, [arrays.EXCHANGE, arrays.LOSS])
        low, high = limits.vm_min_pu[bus, None] ** 2 - vm**2, vm**2 - limits.vm_max_pu[bus, None] ** 2
        kinds = [low, high, (loading / limits.loading_percent) ** 2 - 1]
        self.kind_of_limit = np.repeat([0, 1, 2], [len(rows) for rows in kinds])
        outputs = np.vstack([totals / BASE_KW, np.nan_to_num(np.vstack(kinds), nan=-1.0)])
        return outputs.reshape(-1, len(moves), states).swapaxes(0, 1)


def _convex_part(curvature: Floats) -> Floats:
    """From [state, site, site] to [site, site, state]."""
    sizes, axes = np.linalg.eigh(curvature)
    return np.asarray(np.einsum("tak,tk,tbk->abt", axes, np.maximum(sizes, 0), axes))
