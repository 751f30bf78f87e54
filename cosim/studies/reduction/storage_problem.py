"""Sizes and dispatch of storage in one nonlinear program over all Markov states, as in section III.C of
Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019.
DOI 10.1109/JSYST.2019.2900081.

Their objective is the cost of storage and of losses, less arbitrage (eq. 1). It differs by a constant from the cost of
storage and of imported energy, which is minimised here. A state's energy is its probability x the run's hours x its
power, which repairs eq. 22. `markov_model.py` derives the repaired eq. 23.

Only the network is not linear. The solver is sequential quadratic programming: each round puts the network's tangents
and curvature at the last dispatch into a convex program. Powers are in per unit of `BASE_KW`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.device.roles import Storage
from cosim.economics.bill_program import BillProgram
from cosim.economics.cash_flows import itemise
from cosim.economics.tariff import CostTerms
from cosim.errors import InputError, InputIssue, SolverError
from cosim.network.model import BASE_KW
from cosim.scenario.schema import Scenario
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.state_flows import (
    FIRST_LIMIT,
    IMPORT,
    LOSS,
    Limits,
    NudgedStateFlows,
    SolvedStates,
    StateFlows,
)
from cosim.studies.reduction.states import States
from cosim.studies.reduction.stress import at_nodes
from cosim.studies.scheduling.conic import ConicProgram, Terms, Value
from cosim.studies.scheduling.feeder import Feeder

# Limits may be broken at a price per unit, against costs of about 1, so that there is always a solution. On a stiff
# network the first price may be below that of the storage which would keep them. The second is harder to solve.
_BREACH_PRICES = (1e3, 1e6)
_FLOW_PRICE = 1e-4  # keeps storage at rest where energy is free
_TRACE_KW = 1e-2  # what an interior point leaves of a flow that should be 0
_MARGIN = 1e-6  # inside each limit, so that the solver's tolerance never breaks one
_FREE_ROUNDS, _MOST_ROUNDS, _MOST_HALVINGS = 5, 100, 20
_REMEDY = "The network may have no solution in some state: try dispatch: rules."
Ranges = Mapping[tuple[str, str], tuple[float, float]]  # (battery, power_kw or energy_kwh) -> lowest and highest
_IDLE_KW = 1e-6
_MOST_VOLTAGES = 50_000


class StorageSite(NamedTuple):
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


@dataclass(frozen=True)
class StorageProblem:
    states: States
    flows: StateFlows | NudgedStateFlows
    sites: Sequence[StorageSite]
    limits: Limits
    bill: CostTerms  # by state
    loss_price_per_kwh: Floats  # beyond the energy's own price


class StorageSolution(NamedTuple):
    power_kw: Floats  # [site]
    energy_kwh: Floats
    charge_kw: Floats  # [site, state]
    discharge_kw: Floats
    keeps_limits: bool

    @property
    def p_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw


def optimise(problem: StorageProblem) -> StorageSolution:
    """The cheapest solution that keeps the limits, or else one that comes close to them."""
    for breach_price in _BREACH_PRICES:
        if (solution := _one_way(problem, breach_price)).keeps_limits:
            break
    return solution


def _one_way(problem: StorageProblem, breach_price: float) -> StorageSolution:
    """Solve so that no battery charges and discharges at once. That wastes energy, which can pay in the program.

    Where a solution has both, the smaller flow is forbidden and the program is solved again.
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


def _solve(problem: StorageProblem, breach_price: float) -> StorageSolution:
    """Solve convex programs until their tangents match the power flow. A limit enters once it has been broken."""
    flows, move = problem.flows, np.zeros((len(problem.sites), problem.states.count))
    if (flow := flows.solve(move, None)) is None:
        raise SolverError(f"The power flow of the Markov states failed with the batteries idle. {_REMEDY}")
    watched, reach = flow.outputs[FIRST_LIMIT:] > -_MARGIN, np.full(move.shape, np.inf)
    weights = np.zeros(flow.outputs.shape)
    weights[IMPORT] = problem.states.hours * problem.bill.price_per_kwh / _cost_scale(problem)
    for number in range(_MOST_ROUNDS):
        local = _LocalProgram(problem, breach_price, flow, reach)
        local.keep_to(watched, flows.kind_of_limit)
        solution, weights = local.solve(flows.curvature(flow, weights))
        last_move, move = move, solution.p_kw / BASE_KW - flow.storage
        foreseen = flow.outputs + np.einsum("art,at->rt", flow.slopes, move)
        flow, is_whole = _moved(flows, flow, move)
        broken = (flow.outputs[FIRST_LIMIT:] > -_MARGIN / 2) & ~watched
        error = abs(flow.outputs - foreseen)
        worst = max(error[IMPORT].max(), *error[FIRST_LIMIT:][watched], 0)
        if is_whole and not broken.any() and worst < flows.accuracy_pu:
            return solution
        watched |= broken
        if number >= _FREE_ROUNDS:  # where the cost is concave, a power could swing for ever
            swings = (move * last_move < 0) & (abs(move) > abs(last_move) / 2) & (abs(move) * BASE_KW > _TRACE_KW)
            reach[swings] = abs(move[swings]) / 2
    raise SolverError(f"The optimisation over the Markov states did not converge in {_MOST_ROUNDS} rounds. {_REMEDY}")


def _moved(flows: StateFlows | NudgedStateFlows, flow: SolvedStates, move: Floats) -> tuple[SolvedStates, bool]:
    """The power flow after a move, and whether the move was whole. One that collapses the voltage is halved."""
    for halvings in range(_MOST_HALVINGS):
        if moved := flows.solve(flow.storage + move / 2**halvings, flow):
            return moved, halvings == 0
    raise SolverError(f"The optimisation over the Markov states met a voltage collapse. {_REMEDY}")


def _cost_scale(problem: StorageProblem) -> float:
    dearest_size = max(max(site.cost_per_kw, site.cost_per_kwh) for site in problem.sites)
    return max(float(abs(problem.bill.price_per_kwh) @ problem.states.hours), dearest_size) or 1.0


class _LocalProgram:
    """The program near one power flow, from which no battery's power moves further than `reach`."""

    def __init__(self, problem: StorageProblem, breach_price: float, flow: SolvedStates, reach: Floats) -> None:
        self._problem, self._breach_price, self._flow = problem, breach_price, flow
        self._program = program = ConicProgram()
        self._scale, self._breaches = _cost_scale(problem), list[Ints]()
        self._power, self._energy = program.variables(2, len(problem.sites), 1)
        self._charge, self._discharge, self._move = program.variables(3, *reach.shape)
        flows: Terms = [(1.0, self._charge.ravel()), (-1.0, self._discharge.ravel()), (-1.0, self._move.ravel())]
        program.equal(flows, flow.storage.ravel())
        self._bound(self._move, -reach, reach)
        for row, site in enumerate(problem.sites):
            self._add_storage(site, self._power[row], self._energy[row], self._charge[row], self._discharge[row])
        imported = program.variables(problem.states.count)
        self._balance = program.equal([(flow.slopes[:, IMPORT], self._move), (-1.0, imported)], -flow.outputs[IMPORT])
        self._add_bill(imported)
        self._loss_price = problem.states.hours * problem.loss_price_per_kwh / self._scale
        program.cost(self._loss_price * flow.slopes[:, LOSS], self._move)

    def keep_to(self, watched: Bools, kind_of_limit: Ints) -> None:
        """Add the watched limits. The worst breach of each kind in each state has a price."""
        limit, state = np.nonzero(watched)
        self._watched = row, _ = FIRST_LIMIT + limit, state
        distinct, which = np.unique(kind_of_limit[limit] * watched.shape[1] + state, return_inverse=True)
        # Written as equalities, since the program gives the prices of those only.
        breach, room = self._breach(len(distinct)), self._program.variables(len(state))
        self._bound(room, 0.0, np.inf)
        terms: Terms = [(self._flow.slopes[:, row, state], self._move[:, state]), (-1.0, breach[which]), (1.0, room)]
        self._limits = self._program.equal(terms, -self._flow.outputs[row, state] - _MARGIN)

    def solve(self, curvature: Floats) -> tuple[StorageSolution, Floats]:
        """The solution, and the marginal cost of each of the power flow's outputs."""
        self._program.square_cost(curvature, self._move[:, None], self._move[None])
        try:
            found = self._program.solve()
        except SolverError:
            found = None
        if found is None:  # breaches have a price, so a solution does exist
            raise SolverError(f"The solver gave up on the optimisation over the Markov states. {_REMEDY}")
        weights = np.zeros(self._flow.outputs.shape)
        weights[IMPORT], weights[LOSS] = found.duals[self._balance], self._loss_price
        weights[self._watched] = found.duals[self._limits]
        columns = (self._power.ravel(), self._energy.ravel(), self._charge, self._discharge)
        power_kw, energy_kwh, charge_kw, discharge_kw = (np.maximum(found.x[own], 0) * BASE_KW for own in columns)
        keeps_limits = found.x[np.concatenate(self._breaches)].sum() <= _MARGIN
        return StorageSolution(power_kw, energy_kwh, charge_kw, discharge_kw, bool(keeps_limits)), weights

    def _add_storage(self, site: StorageSite, power: Ints, energy: Ints, charge: Ints, discharge: Ints) -> None:
        """The sizes, the power limits and the expected energy balance of a battery (eqs. 11 to 15 and 23)."""
        program, states, store = self._program, self._problem.states, site.store
        for size, limits, cost in (
            (power, site.power_kw, site.cost_per_kw),
            (energy, site.energy_kwh, site.cost_per_kwh),
        ):
            self._bound(size, limits[0] / BASE_KW, limits[1] / BASE_KW)
            program.cost(cost / self._scale, size)
        program.cost(site.cost_per_kwh_delivered * states.hours / self._scale, discharge)
        allowed = (site.may_charge, site.may_discharge)
        for flow, may, share in zip((charge, discharge), allowed, site.terminal_shares, strict=True):
            self._bound(flow, 0.0, np.where(may, np.inf, 0))
            program.at_most([(1.0, flow[may]), (-share, power)], 0.0)
            program.cost(_FLOW_PRICE * states.chain.probabilities, flow)
        if site.c_rate < np.inf:
            program.at_most([(1.0, charge), (-site.c_rate, energy)], 0.0)
        # What enters a state is a mean of what leaves others, so it needs no bounds of its own.
        leaving = program.variables(states.count)
        self._bound(leaving, 0.0, np.inf)
        program.at_most([(1.0, leaving), (store.soc_min - store.soc_max, energy)], 0.0)
        shares = states.chain.origins
        origins = np.argsort(-shares, axis=1)[:, : np.count_nonzero(shares, axis=1).max()]
        shares = np.take_along_axis(shares, origins, axis=1).T
        entering = np.where(shares > 0, leaving[origins.T], leaving)
        into_cells, from_cells = store.charge_efficiency * states.visit_h, states.visit_h / store.discharge_efficiency
        program.equal([(-1.0, leaving), (shares, entering), (into_cells, charge), (-from_cells, discharge)], 0.0)

    def _add_bill(self, imported: Ints) -> None:
        program, problem, bill = self._program, self._problem, self._problem.bill
        hours, margin = (
            problem.states.hours / self._scale,
            bill.price_per_kwh - bill.export_price_per_kwh,
        )
        program.cost(hours * bill.price_per_kwh, imported)
        # Where export earns what import costs, the two need not be told apart.
        apart = margin > 0
        exported = program.variables(int(apart.sum()))
        self._bound(exported, 0.0, np.inf)
        program.at_most([(-1.0, imported[apart]), (-1.0, exported)], 0.0)
        program.cost((hours * margin)[apart], exported)
        for sign, limit_kw in ((1.0, problem.limits.import_kw), (-1.0, problem.limits.export_kw)):
            if limit_kw < np.inf:
                program.at_most([(sign, imported), (-1.0, self._breach(len(imported)))], limit_kw / BASE_KW - _MARGIN)
        BillProgram(program, imported, BASE_KW, self._scale * BASE_KW).add_demand(bill)

    def _breach(self, count: int) -> Ints:
        self._breaches.append(breach := self._program.variables(count))
        self._bound(breach, 0.0, np.inf)
        self._program.cost(self._breach_price, breach)
        return breach

    def _bound(self, columns: Ints, low: Value, high: Value) -> None:
        lowest, highest = (np.full(columns.shape, limit) for limit in (low, high))
        fixed = lowest == highest
        self._program.equal([(1.0, columns[fixed])], lowest[fixed])
        for sign, limit in ((-1.0, lowest), (1.0, highest)):
            binds = np.isfinite(limit) & ~fixed
            self._program.at_most([(sign, columns[binds])], sign * limit[binds])


def storage_problem(
    drivers: Drivers,
    states: States,
    device_kva: Mapping[str, Complexes],
    requested_kw: Mapping[str, Floats],
    ranges: Ranges,
    feeder: Feeder | None,
) -> StorageProblem:
    """The problem of a scenario. Where controllers charge or discharge a battery, it keeps that direction.

    A `feeder` solves the states of a network that `StateFlows` cannot.
    """
    whole, topology = drivers.scenario, drivers.inputs.network.topology()
    bill = states.cost_terms(drivers)
    _check(drivers, bill, len(topology.start_v))
    series = {
        name: states.values(name, values) for name, values in drivers.series.items() if name.startswith("network.")
    }
    injections = drivers.injections(series, device_kva, states.count)
    hours = float(states.hours.sum())
    sites = [
        _site(whole, name, int(topology.node_of_bus[drivers.bus_of(name)]), requested, ranges, hours)
        for name, requested in requested_kw.items()
    ]
    growth = itemise({}, whole.economics, {"loss_cost": 1.0}, hours).get("loss_growth_cost", 0.0)
    injections_kva = at_nodes(topology, injections.sizes_kva) @ injections.shapes
    # Losses that only lessen an export cost its price. Which states export is taken from before storage acts.
    loss_price = growth * bill.marginal_price(injections_kva.real.sum(axis=0))
    if feeder:
        limits = _limits(drivers, np.arange(len(topology.node_of_bus)), len(topology.node_of_bus))
        size_kw = max(float(abs(injections_kva).sum(axis=0).max()), *(0.1 * site.power_kw[1] for site in sites))
        return StorageProblem(states, NudgedStateFlows(feeder, limits, size_kw), sites, limits, bill, loss_price)
    limits = _limits(drivers, topology.node_of_bus, len(topology.start_v))
    flows = StateFlows(topology, injections_kva, [site.node for site in sites], limits)
    return StorageProblem(states, flows, sites, limits, bill, loss_price)


def _check(drivers: Drivers, bill: CostTerms, nodes: int) -> None:
    price, export_price = bill.price_per_kwh, bill.export_price_per_kwh
    remedy, field = "Give the Markov model dispatch: rules", f"components.{drivers.grid}"
    if not getattr(drivers.scenario.components[drivers.grid], "connected", True):
        raise InputError(InputIssue("optimal dispatch over Markov states needs the grid", remedy, field=field))
    if nodes * len(price) > _MOST_VOLTAGES:
        problem = f"{nodes:,} nodes in {len(price):,} states are more than {_MOST_VOLTAGES:,} voltages to optimise"
        raise InputError(InputIssue(problem, f"{remedy}, or fewer states", field="reduce"))
    if (export_price > price + 1e-12).any():
        raise InputError(InputIssue("export earns more than import costs in some state", remedy, field=field))


def _site(whole: Scenario, name: str, node: int, requested_kw: Floats, ranges: Ranges, hours: float) -> StorageSite:
    store: Any = whole.components[name]

    def cost(power_kw: float, energy_kwh: float, delivered_kwh: float = 0.0) -> float:
        sized = store.model_copy(update={"power_kw": power_kw, "energy_kwh": energy_kwh})
        return itemise({name: sized}, whole.economics, {f"{name}.discharged_kwh": delivered_kwh}, hours)["total_cost"]

    unit = store.model_copy(update={"power_kw": 1.0, "charge_stages": []})
    unrated = store.model_copy(update={"power_kw": np.inf, "energy_kwh": 1.0})
    works = node >= 0 and store.in_service
    return StorageSite(
        store,
        node,
        ranges.get((name, "power_kw"), (store.power_kw, store.power_kw)),
        ranges.get((name, "energy_kwh"), (store.energy_kwh, store.energy_kwh)),
        cost_per_kw=cost(2, 1) - cost(1, 1),
        cost_per_kwh=cost(1, 2) - cost(1, 1),
        cost_per_kwh_delivered=cost(1, 1, 1) - cost(1, 1),
        may_charge=(requested_kw > -_IDLE_KW) & works,
        may_discharge=(requested_kw < _IDLE_KW) & works,
        terminal_shares=(unit.stage_limits()[0][1], unit.most_discharge_kw),
        c_rate=unrated.stage_limits()[0][1],
    )


def _limits(drivers: Drivers, node_of_bus: Ints, nodes: int) -> Limits:
    """The limits of the network and the grid, tightened by what the scenario expects of the summary."""
    whole = drivers.scenario
    grid = whole.components[drivers.grid]

    def expected(key: str, *sides: str) -> list[float]:
        bounds = (getattr(rule, side) for rule in whole.expect if rule.summary == key for side in sides)
        return [float(bound) for bound in bounds if isinstance(bound, int | float)]

    def at_most(key: str, given: float) -> float:
        return min([given, *expected(key, "at_most", "below")])

    energised = node_of_bus >= 0
    lowest = np.full(nodes, max([0.0, *expected("vm_min_pu", "at_least", "above")]))
    highest = np.full(nodes, at_most("vm_max_pu", 2.0))
    np.maximum.at(lowest, node_of_bus[energised], drivers.vm_limits_pu[0][energised])
    np.minimum.at(highest, node_of_bus[energised], drivers.vm_limits_pu[1][energised])
    return Limits(
        lowest,
        highest,
        at_most("loading_max_percent", whole.network.loading_max_percent),
        at_most("peak_import_kw", getattr(grid, "import_limit_kw", np.inf)),
        at_most("peak_export_kw", getattr(grid, "export_limit_kw", np.inf)),
    )
