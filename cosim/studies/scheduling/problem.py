"""The planning problem of one horizon: its data, the value of a plan, and its batteries as a conic program.

The fuzzy objective is the lower level of Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active
distribution system based on fuzzy multi-objective bi-level optimization", Journal of Modern Power Systems and Clean
Energy 6(2), 2018. DOI 10.1007/s40565-017-0332-x.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.cost_terms import CostTerms
from cosim.errors import SolverError
from cosim.studies.scheduling.conic import ConicProgram, ConicSolution, Terms
from cosim.studies.scheduling.feeder import Feeder
from cosim.studies.scheduling.storage import EnergyBounds, Trajectory

UNSOLVED = 1e3  # the excess that stands for a step whose power flow has no solution
WORST_WEIGHT = 50.0  # of the worst step's excess, beside the sum over the steps
_ROUNDING = 1e-6  # of an excess
_LEAST_RANGE = 1e-3  # from best to worst of a fuzzy objective: above 0, even where the three do not conflict
_VARIANCE, _VOLATILITY, _RESERVE = range(3)


@dataclass(frozen=True)
class HorizonProblem:
    """All that an optimiser needs to plan one horizon. Power is positive when a battery charges."""

    objective: str  # loss, peak, cost or fuzzy
    batteries: tuple[EnergyBounds, ...]
    net_load_kw: Floats  # [step]: the import with idle batteries, without losses
    bill: CostTerms
    discharge_cost_per_kwh: Floats  # [battery]
    keep_limits: bool
    steps: Ints  # those of the base case that the forecast expects in this horizon
    feeder: Callable[[], Feeder]  # built only if it is needed

    @property
    def step_h(self) -> float:
        return self.batteries[0].store.step_h

    @property
    def base_kw(self) -> float:
        """The total rating of the batteries, which is the unit of power in the conic programs."""
        return sum(max(battery.store.charge_kw, battery.store.discharge_kw) for battery in self.batteries)

    @property
    def needs_flows(self) -> bool:
        return self.keep_limits or self.objective != "fuzzy"

    @functools.cached_property
    def memberships(self) -> "Memberships":
        return Memberships.of(self)

    def follow(self, wanted: Floats, wants_energy: bool = False) -> Trajectory:
        """The feasible plans nearest to the wanted requests, or energies. All arrays are [plan, battery, step]."""
        trajectories = [battery.follow(wanted[:, n], wants_energy) for n, battery in enumerate(self.batteries)]
        return Trajectory._make(np.stack(parts, axis=1) for parts in zip(*trajectories, strict=True))

    def idle(self) -> Trajectory:
        """The plan that leaves the batteries idle, as far as their end states allow."""
        return self.follow(np.zeros((1, len(self.batteries), len(self.steps))))

    def score(self, plans: Trajectory) -> tuple[Floats, Floats]:
        """The objective [plan], to be minimised, and the excess over the limits [plan, step], by the AC power flow."""
        if not self.needs_flows:
            return -self.memberships.satisfaction(plans), np.zeros((len(plans.power_kw), len(self.steps)))
        flows = self.feeder().flows(self.steps, plans.power_kw)
        excess = np.where(np.isnan(flows.import_kw), UNSOLVED, flows.excess * self.keep_limits)
        import_kw = np.nan_to_num(flows.import_kw)
        if self.objective == "loss":
            value = np.nansum(flows.loss_kw, axis=1) * self.step_h
        elif self.objective == "peak":
            value = import_kw.max(axis=1, initial=0.0)
        elif self.objective == "cost":
            discharged_kwh = np.maximum(-plans.power_kw, 0).sum(axis=2) * self.step_h
            value = self.bill.cost(import_kw, self.step_h) + discharged_kwh @ self.discharge_cost_per_kwh
        else:
            value = -self.memberships.satisfaction(plans)
        return value, np.where(excess > _ROUNDING, excess, 0.0)


class StorageFormulation:
    """The batteries' variables and constraints in a conic program. An objective adds its own terms to `program`.

    The variables `power`, `charge` and `stored` are [battery, step]. Power is in units of `base_kw`, and energy in
    units of `base_kw` x step. With discharge = charge - power, and without self-discharge:

        stored[t + 1] = stored[t] + charge_efficiency x charge[t] - discharge[t] / discharge_efficiency

    Nothing here keeps a battery from charging and discharging at once.
    """

    def __init__(self, problem: HorizonProblem) -> None:
        self.problem, self.program = problem, ConicProgram()
        self.base_kw, self.base_kwh = problem.base_kw, problem.base_kw * problem.step_h
        shape = len(problem.batteries), len(problem.steps)
        self.power, self.charge = self.program.variables(*shape), self.program.variables(*shape)
        self.stored = self.program.variables(shape[0], shape[1] + 1)
        for number, battery in enumerate(problem.batteries):
            store, power, charge, stored = battery.store, self.power[number], self.charge[number], self.stored[number]
            into, out_of = store.charge_efficiency, 1 / store.discharge_efficiency
            share = store.effective_h / store.step_h
            flows = [(share * (out_of - into), charge), (-share * out_of, power)]
            self.program.equal([(1.0, stored[1:]), (-store.kept, stored[:-1]), *flows], 0.0)

    def bounded(self, batteries: Sequence[EnergyBounds], touching_kwh: Floats | None = None) -> ConicProgram:
        """A copy of the program, with the batteries' bounds on energy and power.

        The charging stages are relaxed. With `touching_kwh` [battery, step] they are restricted instead, by lines that
        are exact at those energies.
        """
        program = self.program.copy()
        for number, battery in enumerate(batteries):
            self._bound_energy(program, number, battery)
            self._bound_power(program, number, battery)
            if len(battery.store.stages) > 1:
                self._bound_charging(program, number, battery, touching_kwh)
        return program

    def stored_kwh(self, solution: ConicSolution) -> Floats:
        return solution.x[self.stored] * self.base_kwh

    def wasted(self, solution: ConicSolution) -> Floats:
        """[battery, step]: the energy that a solution loses by charging and discharging at once."""
        charge = solution.x[self.charge]
        stores = [battery.store for battery in self.problem.batteries]
        loss = np.array([[1 / store.discharge_efficiency - store.charge_efficiency] for store in stores])
        return np.asarray(np.minimum(charge, charge - solution.x[self.power]) * loss)

    def overcharged(self, solution: ConicSolution) -> Floats:
        """[battery, step]: the energy that a solution gains beyond what the charging stages allow."""
        pairs = zip(self.problem.batteries, self.stored_kwh(solution), strict=True)
        return np.array([(kwh[1:] - np.interp(kwh[:-1], *b.store.reach)) / self.base_kwh for b, kwh in pairs])

    def _bound_energy(self, program: ConicProgram, number: int, battery: EnergyBounds) -> None:
        stored, low, high = self.stored[number], battery.low_kwh / self.base_kwh, battery.high_kwh / self.base_kwh
        free = high - low > 1e-9
        program.equal([(1.0, stored[~free])], low[~free])
        program.at_most([(1.0, stored[free])], high[free])
        program.at_most([(-1.0, stored[free])], -low[free])

    def _bound_power(self, program: ConicProgram, number: int, battery: EnergyBounds) -> None:
        power, charge, up, down = self.power[number], self.charge[number], battery.may_charge, battery.may_discharge
        per_charge, per_discharge = self.base_kw / battery.store.charge_kw, self.base_kw / battery.store.discharge_kw
        program.equal([(1.0, charge[~up])], 0.0)
        program.equal([(1.0, charge[~down]), (-1.0, power[~down])], 0.0)
        program.at_most([(-1.0, charge[up])], 0.0)
        program.at_most([(-1.0, charge[down]), (1.0, power[down])], 0.0)
        program.at_most([(per_charge + per_discharge, charge), (-per_discharge, power)], 1.0)

    def _bound_charging(
        self, program: ConicProgram, number: int, battery: EnergyBounds, touching_kwh: Floats | None
    ) -> None:
        lines = battery.outer_lines() if touching_kwh is None else battery.inner_lines(touching_kwh[number])
        rows = [(step, *line) for step in np.flatnonzero(battery.may_charge).tolist() for line in lines[step]]
        at, slope, intercept = np.array(rows).reshape(-1, 3).T
        steps, stored = at.astype(np.int64), self.stored[number]
        program.at_most([(1.0, stored[steps + 1]), (-slope, stored[steps])], intercept / self.base_kwh)


@dataclass(frozen=True)
class Memberships:
    """The fuzzy objective: the least membership of the net load's variance (eq. 28), its volatility (eq. 29), and the
    inverse of the reserve (eq. 31). That least membership is the satisfaction, which is maximised.

    The paper does not give its membership functions. Each is linear here: (worst - value) / (worst - best). `best` is
    the objective's own optimum. `worst` is its highest value among the plans of least variance and of least volatility
    and, for those two, an idle battery.
    """

    problem: HorizonProblem
    best: Floats
    worst: Floats

    @classmethod
    def of(cls, problem: HorizonProblem) -> "Memberships":
        anchors = np.array([_optimum_of(which, problem) for which in (_VARIANCE, _VOLATILITY)])
        fullest_kwh = np.array([battery.high_kwh for battery in problem.batteries])
        idle = _fuzzy_objectives(problem, np.zeros((len(fullest_kwh), len(problem.steps))), fullest_kwh)
        best = np.array([anchors[0, _VARIANCE], anchors[1, _VOLATILITY], idle[_RESERVE]])
        least_range = _LEAST_RANGE * np.array([_LEAST_RANGE, _LEAST_RANGE, best[_RESERVE]])
        return cls(problem, best, np.max([*anchors, idle, best + least_range], axis=0))

    def satisfaction(self, plans: Trajectory) -> Floats:
        values = _fuzzy_objectives(self.problem, plans.power_kw, plans.stored_kwh)
        return np.asarray(((self.worst - values.T) / (self.worst - self.best)).min(axis=-1).clip(max=1))

    def maximise(self, formulation: StorageFormulation) -> None:
        """Adds the satisfaction s to a program, with objective <= worst - s x (worst - best) as three rotated cones."""
        program, span = formulation.program, self.worst - self.best
        satisfaction = program.variables(1)
        program.cost(-1.0, satisfaction)
        program.at_most([(1.0, satisfaction)], 1.0)
        for which in (_VARIANCE, _VOLATILITY):
            change, idle = _change(which, formulation)
            room = program.variables(1)  # for the square of the change, in units of the range
            linear = [(2 * idle[:, None] / span[which], change[:, None])]
            program.equal([(1.0, room), (1.0, satisfaction), *linear], (self.worst[which] - idle @ idle) / span[which])
            program.cone(([(1.0, room)], 1.0), ([(1.0, room)], -1.0), ([(2 / span[which] ** 0.5, change)], 0.0))
        reserve = [(self.best[_RESERVE] / len(self.problem.steps), _reserves(formulation).reshape(-1, 1))]
        worst, rise = (value[_RESERVE] / self.best[_RESERVE] for value in (self.worst, span))
        program.cone(
            ([*reserve, (-rise, satisfaction)], worst),
            ([*reserve, (rise, satisfaction)], -worst),
            ([(0.0, satisfaction)], 2.0),
        )


def _fuzzy_objectives(problem: HorizonProblem, power_kw: Floats, stored_kwh: Floats) -> Floats:
    """Eqs. 28, 29 and 31 along a new first axis, each times a constant. The last axes given are [battery, step]."""
    net_load = (problem.net_load_kw + power_kw.sum(axis=-2)) / problem.base_kw
    variance = ((net_load - net_load.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1)
    volatility = (np.diff(net_load) ** 2).sum(axis=-1)
    rating_kw, floor_kwh, per_kwh = _reserve_terms(problem)
    reserve = np.minimum(rating_kw, (stored_kwh[..., :-1] - floor_kwh) * per_kwh).sum(axis=-2).mean(axis=-1)  # eq. 30
    return np.array([variance, volatility, 1 / np.maximum(reserve / problem.base_kw, 1e-6)])


def _reserve_terms(problem: HorizonProblem) -> Floats:
    """The rating, the lowest energy, and the kW of reserve that a kWh above it gives. Each is [battery, 1].

    Where self-discharge takes a battery below its floor, the lowest energy is the one that it falls to.
    """
    stores = [(battery.store, battery.low_kwh.min()) for battery in problem.batteries]
    terms = [(s.discharge_kw, min(s.floor_kwh, lowest), s.discharge_efficiency / s.step_h) for s, lowest in stores]
    return np.array(terms).T[:, :, None]


def _reserves(formulation: StorageFormulation) -> Ints:
    """Adds a variable for the reserve of each battery in each step (eq. 30)."""
    program, (batteries, steps) = formulation.program, formulation.power.shape
    rating_kw, floor_kwh, per_kwh = _reserve_terms(formulation.problem).repeat(steps, axis=2).reshape(3, -1)
    reserves, stored = program.variables(batteries * steps), formulation.stored[:, :-1].ravel()
    program.at_most([(1.0, reserves)], rating_kw / formulation.base_kw)
    terms: Terms = [(1.0, reserves), (-per_kwh * formulation.problem.step_h, stored)]
    program.at_most(terms, -per_kwh * floor_kwh / formulation.base_kw)
    return reserves


def _change(which: int, formulation: StorageFormulation) -> tuple[Ints, Floats]:
    """Variables `change` and constants `idle`, such that the variance or volatility is the sum of (idle + change)^2.

    The two are kept apart so that the program stays well scaled when the net load is far above the batteries' power.
    """
    program, power = formulation.program, formulation.power
    net_load = formulation.problem.net_load_kw / formulation.base_kw
    if which == _VARIANCE:
        change, mean = program.variables(len(net_load)), program.variables(1)  # the optimum makes it the mean
        program.equal([(1.0, change), (-1.0, power), (1.0, mean)], 0.0)
        return change, net_load - net_load.mean()
    change = program.variables(len(net_load) - 1)
    program.equal([(1.0, change), (-1.0, power[:, 1:]), (1.0, power[:, :-1])], 0.0)
    return change, np.diff(net_load)


def _optimum_of(which: int, problem: HorizonProblem) -> Floats:
    """The three objectives at the optimum of one of them, in the relaxed program."""
    formulation = StorageFormulation(problem)
    change, idle = _change(which, formulation)
    scale = max(float(abs(idle).max(initial=0)), 1.0)
    formulation.program.cost(idle / scale, change)
    formulation.program.square_cost(1 / scale, change, change)
    formulation.program.cost(1e-6, formulation.charge)
    solution = formulation.bounded(problem.batteries).solve()
    if solution is None:
        raise SolverError("The conic solver failed on the fuzzy objective. Check the batteries' sizes and units.")
    return _fuzzy_objectives(
        problem, solution.x[formulation.power] * formulation.base_kw, formulation.stored_kwh(solution)
    )
