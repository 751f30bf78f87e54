"""Sizes and dispatch of storage in one nonlinear program over all Markov states, solved by IPOPT.

It is section III.C of Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems". Their
objective, the cost of storage and of losses less arbitrage (eq. 1), differs from the cost of storage and of imported
energy by a constant, and the latter is minimised here. A state's energy is its probability x the run's hours x its
power, which repairs eq. 22, and `energy_balance.py` derives the repaired eq. 23. CasADi supplies exact first and
second derivatives. Powers are in per unit of `BASE_KW`, and voltages are rectangular.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.engine.roles import Storage
from cosim.errors import SolverError
from cosim.network.model import BASE_KW, Topology
from cosim.studies.reduction.states import States

# Limits may be broken at a price per unit, against costs of about 1, so that there is always a solution. On a stiff
# network the first price may be below that of the storage which would keep them. The second is harder to solve.
_BREACH_PRICES = (1e3, 1e6)
_FLOW_PRICE = 1e-4  # keeps storage at rest where energy is free
_TRACE_KW = 1e-2  # what an interior point leaves of a flow that should be 0
_MARGIN = 1e-6  # inside each limit, so that the solver's tolerance never breaks one
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 500, "mu_strategy": "adaptive"}


class Site(NamedTuple):
    """A battery, the ranges of its size, and their costs over the run."""

    store: Storage
    node: int
    power_kw: tuple[float, float]
    energy_kwh: tuple[float, float]
    cost_per_kw: float
    cost_per_kwh: float
    cost_per_kwh_delivered: float
    may_charge: Bools  # [state]
    may_discharge: Bools
    terminal_shares: tuple[float, float]  # the most charging and discharging power for each kW of rating
    c_rate: float  # the most charging power for each kWh of capacity


class Limits(NamedTuple):
    vm_min_pu: Floats  # [node]
    vm_max_pu: Floats
    loading_percent: float
    import_kw: float
    export_kw: float


@dataclass(frozen=True)
class Problem:
    states: States
    topology: Topology
    draws_kva: Complexes  # [node, state], without storage
    sites: Sequence[Site]
    limits: Limits
    price_per_kwh: Floats  # [state]
    export_price_per_kwh: Floats
    loss_price_per_kwh: Floats  # beyond the energy's own price
    peak_costs: Sequence[tuple[float, Sequence[int]]]  # a cost per kW of the highest import among some states


class Solution(NamedTuple):
    power_kw: Floats  # [site]
    energy_kwh: Floats
    charge_kw: Floats  # [site, state]
    discharge_kw: Floats
    keeps_limits: bool

    @property
    def p_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw


class _Program:
    def __init__(self) -> None:
        import casadi

        self.ca = casadi
        self._variables: list[tuple[Any, ...]] = []
        self._constraints: list[tuple[Any, ...]] = []
        self.breaches: list[Any] = []

    def variable(self, shape: tuple[int, int], low: Any = -np.inf, high: Any = np.inf, start: Any = 0.0) -> Any:
        symbol = self.ca.SX.sym("x", *shape)
        self._variables.append(self._flat(symbol, low, high, start))
        return symbol

    def require(self, expression: Any, low: Any = -np.inf, high: Any = np.inf) -> None:
        self._constraints.append(self._flat(expression, low, high))

    def limit(self, excess: Any) -> None:
        """[row, state] should not be positive."""
        if excess.shape[0]:
            breach = self.variable((1, excess.shape[1]), low=0, start=1e-3)
            self.require(excess - self.ca.repmat(breach, excess.shape[0], 1), high=-_MARGIN)
            self.breaches.append(self.ca.sum2(breach))

    def minimise(self, cost: Any, outputs: list[Any]) -> list[Floats]:
        ca = self.ca
        (x, low_x, high_x, start), (g, low_g, high_g) = (
            [ca.vertcat(*column) for column in zip(*rows, strict=True)] for rows in (self._variables, self._constraints)
        )
        program = {"x": x, "f": cost, "g": ca.densify(g)}
        solver = ca.nlpsol("storage", "ipopt", program, {"print_time": False, "ipopt": _OPTIONS})
        found = solver(x0=start, lbx=low_x, ubx=high_x, lbg=low_g, ubg=high_g)["x"]
        if not (report := solver.stats())["success"]:
            raise SolverError(
                f"The optimisation over the Markov states ended with {report['return_status']}. "
                "The network may have no solution in some state: try dispatch: rules."
            )
        values = ca.Function("outputs", [x], [ca.SX(output) for output in outputs])(found)
        return [np.array(value) for value in values]

    def _flat(self, matrix: Any, *numbers: Any) -> tuple[Any, ...]:
        columns = (np.broadcast_to(np.asarray(given, float), matrix.shape).ravel("F") for given in numbers)
        return self.ca.vec(matrix), *map(self.ca.DM, columns)


def optimise(problem: Problem) -> Solution:
    """The cheapest that keeps the limits, or else one that comes close to them."""
    for breach_price in _BREACH_PRICES:
        if (solution := _one_way(problem, breach_price)).keeps_limits:
            break
    return solution


def _one_way(problem: Problem, breach_price: float) -> Solution:
    """Charging and discharging at once burns energy, which can pay but which no battery does.

    Where a solution has both, the smaller is forbidden and the program is solved again.
    """
    while True:
        solution = _solve(problem, breach_price)
        both = np.minimum(solution.charge_kw, solution.discharge_kw) > _TRACE_KW
        if not both.any():
            return solution
        sites = [
            site._replace(may_charge=site.may_charge & ~(at & ~up), may_discharge=site.may_discharge & ~(at & up))
            for site, at, up in zip(problem.sites, both, solution.p_kw > 0, strict=True)
        ]
        problem = replace(problem, sites=sites)


def _solve(problem: Problem, breach_price: float) -> Solution:
    program, sites, hours = _Program(), problem.sites, problem.states.hours
    power, energy, charge, discharge = _add_storage(program, problem)
    import_pu, loss_pu = _add_network(program, problem, charge - discharge)
    prices = np.array([[site.cost_per_kw, site.cost_per_kwh, site.cost_per_kwh_delivered] for site in sites])
    ca = program.ca
    cost = ca.dot(prices[:, 0], power) + ca.dot(prices[:, 1], energy) + ca.dot(prices[:, 2], discharge @ hours)
    cost += _add_bill(program, problem, import_pu) + loss_pu @ (hours * problem.loss_price_per_kwh)
    scale = max(abs(problem.price_per_kwh) @ hours, prices[:, :2].max()) or 1.0
    flow, breach = ca.sum1(charge + discharge) @ problem.states.chain.probabilities, sum(program.breaches)
    objective = cost / scale + _FLOW_PRICE * flow + breach_price * breach
    *found, excess = program.minimise(objective, [power, energy, charge, discharge, breach])
    power_kw, energy_kwh, charge_kw, discharge_kw = (values * BASE_KW for values in found)
    return Solution(power_kw.ravel(), energy_kwh.ravel(), charge_kw, discharge_kw, excess.item() <= _MARGIN)


def _add_storage(program: _Program, problem: Problem) -> tuple[Any, Any, Any, Any]:
    """Eqs. 11 to 15 and 23."""
    sites, states, ca = problem.sites, problem.states, program.ca
    shape = (len(sites), states.count)
    ranges = np.array([[site.power_kw, site.energy_kwh] for site in sites]).transpose(1, 2, 0)[..., None] / BASE_KW
    power, energy = (program.variable((len(sites), 1), low, high, (low + high) / 2) for low, high in ranges)
    charge = program.variable(shape, 0, np.where([site.may_charge for site in sites], np.inf, 0))
    discharge = program.variable(shape, 0, np.where([site.may_discharge for site in sites], np.inf, 0))
    entering = program.variable(shape)
    origins = ca.sparsify(ca.DM(states.chain.origins.T))
    for row, site in enumerate(sites):
        store = site.store
        for flow, share in zip((charge, discharge), site.terminal_shares, strict=True):
            program.require(flow[row, :] - share * power[row], high=0)
        if site.c_rate < np.inf:
            program.require(charge[row, :] - site.c_rate * energy[row], high=0)
        cells = store.charge_efficiency * charge[row, :] - discharge[row, :] / store.discharge_efficiency
        # What enters is a mean of what leaves other states, so it needs no bounds of its own.
        leaving = program.variable((1, states.count), low=0)
        program.require(leaving - entering[row, :] - cells * states.visit_h[None], 0, 0)
        program.require(entering[row, :] - leaving @ origins, 0, 0)
        program.require(leaving - (store.soc_max - store.soc_min) * energy[row], high=0)
    return power, energy, charge, discharge


def _add_network(program: _Program, problem: Problem, storage_pu: Any) -> tuple[Any, Any]:
    """Eqs. 8, 9, 16 and 17 in every state. Returns the import and the loss, as rows."""
    from scipy.sparse import csr_matrix

    topology, limits, ca = problem.topology, problem.limits, program.ca
    nodes, count = problem.draws_kva.shape
    is_slack = np.isin(np.arange(nodes), topology.slack_node)
    start = topology.start_v.copy()
    start[topology.slack_node] = topology.slack_v
    reach = np.where(is_slack, 0, np.inf)[:, None]
    real, imag = (
        program.variable((nodes, count), v - reach, v + reach, v) for v in (start.real[:, None], start.imag[:, None])
    )

    def currents(admittances: Any) -> tuple[Any, Any]:
        g, b = (ca.DM(part.tocsc().sorted_indices()) for part in (admittances.real, admittances.imag))
        return g @ real - b @ imag, g @ imag + b @ real

    out_real, out_imag = currents(csr_matrix((topology.y, topology.y_node, topology.y_start), (nodes, nodes)))
    sent, squared = real * out_real + imag * out_imag, real**2 + imag**2
    at_sites = ca.sparsify(ca.DM(1.0 * (np.arange(nodes)[:, None] == [site.node for site in problem.sites])))
    p_supplied = sent + problem.draws_kva.real / BASE_KW + at_sites @ storage_pu
    q_supplied = imag * out_real - real * out_imag + problem.draws_kva.imag / BASE_KW
    free = np.flatnonzero(~is_slack).tolist()
    uncontrolled = np.setdiff1d(free, topology.pv_node).astype(int).tolist()
    program.require(p_supplied[free, :], 0, 0)
    program.require(q_supplied[uncontrolled, :], 0, 0)
    program.require(squared[topology.pv_node.tolist(), :], *[topology.pv_vm[:, None] ** 2] * 2)
    for sign, limit_pu in ((-1, limits.vm_min_pu), (1, limits.vm_max_pu)):
        program.limit(sign * (squared[uncontrolled, :] - np.tile(limit_pu[uncontrolled, None] ** 2, count)))
    for end in (0, 1):
        if len(rated := np.flatnonzero(topology.port_rating[:, end])):
            y = topology.port_y[rated, 2 * end : 2 * end + 2] * topology.port_rating[rated, end, None]
            ends = np.column_stack([topology.port_from[rated], topology.port_to[rated]])
            places = (np.repeat(np.arange(len(rated)), 2), ends.ravel())
            flow = currents(csr_matrix((y.ravel() / limits.loading_percent, places), (len(rated), nodes)))
            program.limit(flow[0] ** 2 + flow[1] ** 2 - 1)
    return ca.sum1(p_supplied[topology.slack_node.tolist(), :]), ca.sum1(sent) - topology.shunt_g[None] @ squared


def _add_bill(program: _Program, problem: Problem, import_pu: Any) -> Any:
    hours, limits = problem.states.hours, problem.limits
    margin = problem.price_per_kwh - problem.export_price_per_kwh
    # Where export earns what import costs, the two need not be told apart.
    exported = program.variable((1, len(hours)), 0, np.where(margin > 0, np.inf, 0)[None], 0.1)
    program.require(import_pu + exported, low=np.where(margin > 0, 0, -np.inf)[None])
    for sign, limit_kw in ((1, limits.import_kw), (-1, limits.export_kw)):
        if limit_kw < np.inf:
            program.limit(sign * import_pu - limit_kw / BASE_KW)
    cost = import_pu @ (hours * problem.price_per_kwh) + exported @ (hours * margin)
    for cost_per_kw, states in problem.peak_costs:
        peak = program.variable((1, 1), low=0)
        program.require(import_pu[:, list(states)] - peak, high=0)
        cost += cost_per_kw * peak
    return cost
