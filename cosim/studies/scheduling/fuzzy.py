"""The lower level of Li et al., "Optimal planning of energy storage system in active distribution system based on fuzzy
multi-objective bi-level optimization": the greatest least membership of eqs. 28, 29 and 31.

The paper does not give its membership functions. Each is linear here: 1 at the objective's own optimum, and 0 at its
worst among the plans of least variance and of least volatility and, for those two, an idle battery.
"""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import SolverError
from cosim.studies.scheduling.conic import Terms
from cosim.studies.scheduling.formulation import Formulation
from cosim.studies.scheduling.problem import Problem
from cosim.studies.scheduling.storage import Course

_LEAST_RANGE = 1e-3  # between the best and the worst, where the objectives do not conflict
_VARIANCE, _VOLATILITY, _RESERVE = range(3)


@dataclass(frozen=True)
class Memberships:
    problem: Problem
    best: Floats
    worst: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Memberships":
        anchors = np.array([_optimum_of(which, problem) for which in (_VARIANCE, _VOLATILITY)])
        fullest_kwh = np.array([corridor.high_kwh for corridor in problem.corridors])
        idle = objectives(problem, np.zeros((len(fullest_kwh), len(problem.steps))), fullest_kwh)
        best = np.array([anchors[0, _VARIANCE], anchors[1, _VOLATILITY], idle[_RESERVE]])
        least_range = _LEAST_RANGE * np.array([_LEAST_RANGE, _LEAST_RANGE, best[_RESERVE]])
        return cls(problem, best, np.max([*anchors, idle, best + least_range], axis=0))

    def satisfaction(self, plans: Course) -> Floats:
        values = objectives(self.problem, plans.power_kw, plans.stored_kwh)
        return np.asarray(((self.worst - values.T) / (self.worst - self.best)).min(axis=-1).clip(max=1))

    def maximise(self, formulation: Formulation) -> None:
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


def objectives(problem: Problem, power_kw: Floats, stored_kwh: Floats) -> Floats:
    """Eqs. 28, 29 and 31 along a new first axis, each times a constant. The last axes given are [battery, step]."""
    net_load = (problem.net_load_kw + power_kw.sum(axis=-2)) / problem.base_kw
    variance = ((net_load - net_load.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1)
    volatility = (np.diff(net_load) ** 2).sum(axis=-1)
    rating_kw, floor_kwh, per_kwh = _reserve_terms(problem)
    reserve = np.minimum(rating_kw, (stored_kwh[..., :-1] - floor_kwh) * per_kwh).sum(axis=-2).mean(axis=-1)  # eq. 30
    return np.array([variance, volatility, 1 / np.maximum(reserve / problem.base_kw, 1e-6)])


def _reserve_terms(problem: Problem) -> Floats:
    """Each is [battery, 1]. A battery that self-discharge has taken below its floor counts from there."""
    stores = [(corridor.store, corridor.low_kwh.min()) for corridor in problem.corridors]
    terms = [(s.discharge_kw, min(s.floor_kwh, lowest), s.discharge_efficiency / s.step_h) for s, lowest in stores]
    return np.array(terms).T[:, :, None]


def _reserves(formulation: Formulation) -> Ints:
    program, (batteries, steps) = formulation.program, formulation.power.shape
    rating_kw, floor_kwh, per_kwh = _reserve_terms(formulation.problem).repeat(steps, axis=2).reshape(3, -1)
    reserves, stored = program.variables(batteries * steps), formulation.stored[:, :-1].ravel()
    program.at_most([(1.0, reserves)], rating_kw / formulation.base_kw)
    terms: Terms = [(1.0, reserves), (-per_kwh * formulation.problem.step_h, stored)]
    program.at_most(terms, -per_kwh * floor_kwh / formulation.base_kw)
    return reserves


def _change(which: int, formulation: Formulation) -> tuple[Ints, Floats]:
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


def _optimum_of(which: int, problem: Problem) -> Floats:
    """All three objectives where one is least, with the stages and the ban on simultaneous flows relaxed."""
    formulation = Formulation(problem)
    change, idle = _change(which, formulation)
    scale = max(float(abs(idle).max(initial=0)), 1.0)
    formulation.program.cost(idle / scale, change)
    formulation.program.square_cost(1 / scale, change, change)
    formulation.program.cost(1e-6, formulation.charge)
    solution = formulation.bounded(problem.corridors).solve()
    if solution is None:
        raise SolverError("The conic solver failed on the fuzzy objective. Check the batteries' sizes and units.")
    return objectives(problem, solution.x[formulation.power] * formulation.base_kw, formulation.stored_kwh(solution))
