"""One horizon to plan, and what a plan for it is worth.

The batteries in a conic program. Power is in units of their total rating, and energy in that times a step.

The lower level of Li et al., "Optimal planning of energy storage system in active distribution system based on fuzzy
multi-objective bi-level optimization": the greatest least membership of eqs. 28, 29 and 31.

The paper does not give its membership functions. Each is linear here: 1 at the objective's own optimum, and 0 at its
worst among the plans of least variance and of least volatility and, for those two, an idle battery.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.tariff import CostTerms
from cosim.errors import SolverError
from cosim.studies.scheduling.conic import ConicProgram, ConicSolution, Terms
from cosim.studies.scheduling.energy_bounds import EnergyBounds
from cosim.studies.scheduling.feeder import Feeder
from cosim.studies.scheduling.storage import Trajectory

UNSOLVED = 1e3  # the excess that stands for a step whose power flow has no solution
WORST_WEIGHT = 50.0  # of the worst step's excess, beside the sum over the steps
_ROUNDING = 1e-6  # of an excess


@dataclass(frozen=True)
class HorizonProblem:
    objective: str
    all_energy_bounds: tuple[EnergyBounds, ...]
    net_load_kw: Floats
    bill: CostTerms
    discharge_cost_per_kwh: Floats  # [battery]
    keep_limits: bool
    steps: Ints  # of the surroundings
    feeder: Callable[[], Feeder]  # built only if it is needed

    @property
    def step_h(self) -> float:
        return self.all_energy_bounds[0].store.step_h

    @property
    def base_kw(self) -> float:
        return sum(
            max(energy_bounds.store.charge_kw, energy_bounds.store.discharge_kw)
            for energy_bounds in self.all_energy_bounds
        )

    @property
    def needs_flows(self) -> bool:
        return self.keep_limits or self.objective != "fuzzy"

    @functools.cached_property
    def memberships(self) -> "Memberships":
        return Memberships.of(self)

    def follow(self, wanted: Floats, wants_energy: bool = False) -> Trajectory:
        """The feasible plans nearest to requests or energies. All arrays are [plan, battery, step]."""
        trajectories = [
            energy_bounds.follow(wanted[:, n], wants_energy) for n, energy_bounds in enumerate(self.all_energy_bounds)
        ]
        return Trajectory._make(np.stack(parts, axis=1) for parts in zip(*trajectories, strict=True))

    def idle(self) -> Trajectory:
        """Or as near to it as the end state allows."""
        return self.follow(np.zeros((1, len(self.all_energy_bounds), len(self.steps))))

    def score(self, plans: Trajectory) -> tuple[Floats, Floats]:
        """For each plan, its objective and [step] its excess over the limits, by the AC power flow."""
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
    """An objective adds its own terms to `program`. The arrays of columns are [battery, step].

    Discharge is `charge - power`. Nothing here keeps a battery from charging and discharging at once.
    """

    def __init__(self, problem: HorizonProblem) -> None:
        self.problem, self.program = problem, ConicProgram()
        self.base_kw, self.base_kwh = problem.base_kw, problem.base_kw * problem.step_h
        shape = len(problem.all_energy_bounds), len(problem.steps)
        self.power, self.charge = self.program.variables(*shape), self.program.variables(*shape)
        self.stored = self.program.variables(shape[0], shape[1] + 1)
        for number, energy_bounds in enumerate(problem.all_energy_bounds):
            store, power, charge, stored = (
                energy_bounds.store,
                self.power[number],
                self.charge[number],
                self.stored[number],
            )
            into, out_of = store.charge_efficiency, 1 / store.discharge_efficiency
            share = store.effective_h / store.step_h
            flows = [(share * (out_of - into), charge), (-share * out_of, power)]
            self.program.equal([(1.0, stored[1:]), (-store.kept, stored[:-1]), *flows], 0.0)

    def bounded(self, all_energy_bounds: Sequence[EnergyBounds], touching_kwh: Floats | None = None) -> ConicProgram:
        """The program within corridors. The stages are relaxed, or else tightened but for one course of energies."""
        program = self.program.copy()
        for number, energy_bounds in enumerate(all_energy_bounds):
            self._bound_energy(program, number, energy_bounds)
            self._bound_power(program, number, energy_bounds)
            if len(energy_bounds.store.stages) > 1:
                self._bound_charging(program, number, energy_bounds, touching_kwh)
        return program

    def stored_kwh(self, solution: ConicSolution) -> Floats:
        return solution.x[self.stored] * self.base_kwh

    def wasted(self, solution: ConicSolution) -> Floats:
        """The energy that each step loses by charging and discharging at once."""
        charge = solution.x[self.charge]
        stores = [energy_bounds.store for energy_bounds in self.problem.all_energy_bounds]
        loss = np.array([[1 / store.discharge_efficiency - store.charge_efficiency] for store in stores])
        return np.asarray(np.minimum(charge, charge - solution.x[self.power]) * loss)

    def overreach(self, solution: ConicSolution) -> Floats:
        """The energy that each step gains beyond what the stages allow."""
        pairs = zip(self.problem.all_energy_bounds, self.stored_kwh(solution), strict=True)
        return np.array([(kwh[1:] - np.interp(kwh[:-1], *c.store.reach)) / self.base_kwh for c, kwh in pairs])

    def _bound_energy(self, program: ConicProgram, number: int, energy_bounds: EnergyBounds) -> None:
        stored, low, high = (
            self.stored[number],
            energy_bounds.low_kwh / self.base_kwh,
            energy_bounds.high_kwh / self.base_kwh,
        )
        free = high - low > 1e-9
        program.equal([(1.0, stored[~free])], low[~free])
        program.at_most([(1.0, stored[free])], high[free])
        program.at_most([(-1.0, stored[free])], -low[free])

    def _bound_power(self, program: ConicProgram, number: int, energy_bounds: EnergyBounds) -> None:
        power, charge, up, down = (
            self.power[number],
            self.charge[number],
            energy_bounds.may_charge,
            energy_bounds.may_discharge,
        )
        per_charge, per_discharge = (
            self.base_kw / energy_bounds.store.charge_kw,
            self.base_kw / energy_bounds.store.discharge_kw,
        )
        program.equal([(1.0, charge[~up])], 0.0)
        program.equal([(1.0, charge[~down]), (-1.0, power[~down])], 0.0)
        program.at_most([(-1.0, charge[up])], 0.0)
        program.at_most([(-1.0, charge[down]), (1.0, power[down])], 0.0)
        program.at_most([(per_charge + per_discharge, charge), (-per_discharge, power)], 1.0)

    def _bound_charging(
        self, program: ConicProgram, number: int, energy_bounds: EnergyBounds, touching_kwh: Floats | None
    ) -> None:
        lines = energy_bounds.outer_lines() if touching_kwh is None else energy_bounds.inner_lines(touching_kwh[number])
        rows = [(step, *line) for step in np.flatnonzero(energy_bounds.may_charge).tolist() for line in lines[step]]
        at, slope, intercept = np.array(rows).reshape(-1, 3).T
        steps, stored = at.astype(np.int64), self.stored[number]
        program.at_most([(1.0, stored[steps + 1]), (-slope, stored[steps])], intercept / self.base_kwh)


_LEAST_RANGE = 1e-3  # between the best and the worst, where the objectives do not conflict
_VARIANCE, _VOLATILITY, _RESERVE = range(3)


@dataclass(frozen=True)
class Memberships:
    problem: HorizonProblem
    best: Floats
    worst: Floats

    @classmethod
    def of(cls, problem: HorizonProblem) -> "Memberships":
        anchors = np.array([_optimum_of(which, problem) for which in (_VARIANCE, _VOLATILITY)])
        fullest_kwh = np.array([energy_bounds.high_kwh for energy_bounds in problem.all_energy_bounds])
        idle = objectives(problem, np.zeros((len(fullest_kwh), len(problem.steps))), fullest_kwh)
        best = np.array([anchors[0, _VARIANCE], anchors[1, _VOLATILITY], idle[_RESERVE]])
        least_range = _LEAST_RANGE * np.array([_LEAST_RANGE, _LEAST_RANGE, best[_RESERVE]])
        return cls(problem, best, np.max([*anchors, idle, best + least_range], axis=0))

    def satisfaction(self, plans: Trajectory) -> Floats:
        values = objectives(self.problem, plans.power_kw, plans.stored_kwh)
        return np.asarray(((self.worst - values.T) / (self.worst - self.best)).min(axis=-1).clip(max=1))

    def maximise(self, formulation: StorageFormulation) -> None:
        """Each objective is at most worst - satisfaction x range: three rotated cones."""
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


def objectives(problem: HorizonProblem, power_kw: Floats, stored_kwh: Floats) -> Floats:
    """Eqs. 28, 29 and 31 along a new first axis, each times a constant. The last axes given are [battery, step]."""
    net_load = (problem.net_load_kw + power_kw.sum(axis=-2)) / problem.base_kw
    variance = ((net_load - net_load.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1)
    volatility = (np.diff(net_load) ** 2).sum(axis=-1)
    rating_kw, floor_kwh, per_kwh = _reserve_terms(problem)
    reserve = np.minimum(rating_kw, (stored_kwh[..., :-1] - floor_kwh) * per_kwh).sum(axis=-2).mean(axis=-1)  # eq. 30
    return np.array([variance, volatility, 1 / np.maximum(reserve / problem.base_kw, 1e-6)])


def _reserve_terms(problem: HorizonProblem) -> Floats:
    """Each is [battery, 1]. A battery that self-discharge has taken below its floor counts from there."""
    stores = [(energy_bounds.store, energy_bounds.low_kwh.min()) for energy_bounds in problem.all_energy_bounds]
    terms = [(s.discharge_kw, min(s.floor_kwh, lowest), s.discharge_efficiency / s.step_h) for s, lowest in stores]
    return np.array(terms).T[:, :, None]


def _reserves(formulation: StorageFormulation) -> Ints:
    program, (batteries, steps) = formulation.program, formulation.power.shape
    rating_kw, floor_kwh, per_kwh = _reserve_terms(formulation.problem).repeat(steps, axis=2).reshape(3, -1)
    reserves, stored = program.variables(batteries * steps), formulation.stored[:, :-1].ravel()
    program.at_most([(1.0, reserves)], rating_kw / formulation.base_kw)
    terms: Terms = [(1.0, reserves), (-per_kwh * formulation.problem.step_h, stored)]
    program.at_most(terms, -per_kwh * floor_kwh / formulation.base_kw)
    return reserves


def _change(which: int, formulation: StorageFormulation) -> tuple[Ints, Floats]:
    """The objective is the sum of (idle + change) squared. Apart, they stay well scaled beside a large net load."""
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
    """All three objectives where one is least, with the stages and the ban on simultaneous flows relaxed."""
    formulation = StorageFormulation(problem)
    change, idle = _change(which, formulation)
    scale = max(float(abs(idle).max(initial=0)), 1.0)
    formulation.program.cost(idle / scale, change)
    formulation.program.square_cost(1 / scale, change, change)
    formulation.program.cost(1e-6, formulation.charge)
    solution = formulation.bounded(problem.all_energy_bounds).solve()
    if solution is None:
        raise SolverError("The conic solver failed on the fuzzy objective. Check the batteries' sizes and units.")
    return objectives(problem, solution.x[formulation.power] * formulation.base_kw, formulation.stored_kwh(solution))
