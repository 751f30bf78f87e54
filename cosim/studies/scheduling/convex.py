"""The default optimiser: convex programs around the AC solution, until the plan is still and keeps the limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.errors import SolverError
from cosim.studies.scheduling.branching import Found, branch_and_bound, descend
from cosim.studies.scheduling.conic import GaveUpError
from cosim.studies.scheduling.local_model import LocalModel
from cosim.studies.scheduling.problem import UNSOLVED, WORST_WEIGHT, Problem
from cosim.studies.scheduling.response import Cuts, Planes, with_cuts_at, with_planes_at
from cosim.studies.scheduling.storage import Course

_MOST_ROUNDS = 15
_MOST_TREES = 3  # of branch and bound, which is repeated if its plan meets curtailment that the model did not have
_STILL = 0.02  # of the rating. The error that such a step leaves is of the order of its square.


@dataclass(frozen=True)
class _Scored:
    plan: Course
    value: float
    excess: Floats  # [step]

    @classmethod
    def of(cls, problem: Problem, plan: Course) -> "_Scored":
        value, excess = problem.score(plan)
        return cls(plan, float(value[0]), excess[0])

    @property
    def unsolved(self) -> int:
        return int((self.excess == UNSOLVED).sum())

    def is_better_than(self, other: "_Scored") -> bool:
        ours, theirs = (excess.sum() + WORST_WEIGHT * excess.max() for excess in (self.excess, other.excess))
        return bool(self.value < other.value if np.isclose(ours, theirs, rtol=1e-4, atol=0) else ours < theirs)


class Optimum(NamedTuple):
    plan: Course
    bound: float  # the value of the first relaxation: for the fuzzy objective, minus a bound on the satisfaction
    gave_up: bool  # the solver failed where a better plan may lie
    is_local: bool  # curtailment makes local optima that branch and bound does not search


def optimise(problem: Problem, subproblems: int) -> Optimum:
    idle = _Scored.of(problem, problem.idle())
    first = _Search(problem, idle).run(subproblems)
    best, gave_up = first.best, first.gave_up
    starts_kw, is_local = _other_starts(problem, idle.plan.power_kw, bool(best.excess.any()))
    for power_kw in starts_kw:
        search = _Search(problem, idle, _Scored.of(problem, idle.plan._replace(power_kw=power_kw))).run(subproblems)
        best, gave_up = search.best if search.best.is_better_than(best) else best, gave_up or search.gave_up
    return Optimum(best.plan, first.bound, gave_up, is_local)


def _other_starts(problem: Problem, idle_kw: Floats, breaks_limits: bool) -> tuple[list[Floats], bool]:
    """Full charging where plants are curtailed, if a search from idle batteries may be blind to what that gains; and
    whether the objective itself has such local optima.

    While a rule curtails, a little charging changes neither the losses nor a broken limit. While it has curtailed all
    that it can, a little charging frees no generation, and it may be best to charge hard in only some of those steps.
    """
    if not (problem.needs_flows and problem.feeder().curtails):
        return [], False
    feeder, steps = problem.feeder(), problem.steps
    full_kw = np.array([[corridor.charge_kw for corridor in problem.corridors]])
    cases_kw = np.concatenate([idle_kw, full_kw])
    import_kw = feeder.import_kw(steps, cases_kw)
    curtailed_kw = import_kw - feeder.import_kw(steps, cases_kw, False)
    freed_kw = curtailed_kw[0] - curtailed_kw[1]
    if not (curtails := freed_kw > 1e-6 * problem.base_kw).any():
        return [], False
    starts_kw = [np.where(curtails, full_kw, idle_kw)]
    if problem.objective == "loss":
        return starts_kw, True
    planes = with_planes_at(Planes.none(len(problem.corridors)), problem, idle_kw[0])
    too_high = planes.at(full_kw[0] / problem.base_kw) - import_kw[1, planes.step] / problem.base_kw
    concave = planes.step[too_high > _STILL]
    if problem.objective == "fuzzy" or not len(concave):
        return starts_kw * breaks_limits, False
    ranked = concave[np.argsort(-freed_kw[concave], kind="stable")]
    for count in sorted({len(ranked) // parts for parts in (2, 4, 8)} - {0}):
        starts_kw.append(np.where(np.isin(np.arange(len(steps)), ranked[count:]), idle_kw, starts_kw[0]))
    return starts_kw, True


class _Search:
    """`start` is only where the first model is made. It need not be a plan that the batteries can follow."""

    model: LocalModel

    def __init__(self, problem: Problem, idle: _Scored, start: _Scored | None = None) -> None:
        self._problem = problem
        self.best, self._now = idle, start or idle
        self.bound, self.gave_up = np.nan, False
        self._cuts: Cuts | None = None
        self._import_prices: Floats | None = None
        self._planes = Planes.none(len(problem.corridors))
        self._has_planes = problem.objective in ("cost", "peak") and problem.feeder().curtails
        # Discharging may lead to curtailment too. To know that from the start saves rounds.
        for share in (1.0, 0.3):
            self._mend_planes(-share * np.array([corridor.discharge_kw for corridor in problem.corridors]))
        self._mend_planes(self._now.plan.power_kw[0])

    def run(self, subproblems: int) -> "_Search":
        found = self._converge(None)
        if found is None:
            raise SolverError("The conic solver found no plan. Check the batteries' sizes and units, or try `genetic`.")
        for _ in range(_MOST_TREES if subproblems else 0):
            better, planes = branch_and_bound(self.model, found, subproblems), self._planes
            self.gave_up |= better.gave_up
            if better.plan is found.plan:
                break
            self._accept(better)
            self._mend_planes(self._now.plan.power_kw[0])
            found = self._converge(better.plan)
            if found is None or self._planes is planes:
                break
        return self

    def _converge(self, start: Course | None) -> Found | None:
        problem, found = self._problem, None
        is_exact = problem.objective == "fuzzy" or problem.feeder().is_linear
        for _ in range(_MOST_ROUNDS):
            before, power_kw = self._now, self._now.plan.power_kw[0]
            # The first fuzzy program has no limits, so that its value bounds the satisfaction.
            if problem.keep_limits and not (problem.objective == "fuzzy" and np.isnan(self.bound)):
                self._cuts = with_cuts_at(self._cuts, problem, power_kw, before.excess > 0)
            model = LocalModel(problem, power_kw, self._cuts, self._planes, self._import_prices)
            try:
                step = descend(model, start)
            except GaveUpError:
                if np.isnan(self.bound):
                    raise
                step, self.gave_up = None, True
            if step is None:
                break
            self.model, self.gave_up = model, self.gave_up or step.gave_up
            self.bound = step.bound if np.isnan(self.bound) else self.bound
            self._accept(step, may_shorten=found is not None)
            found, now = step, self._now
            moved = abs(now.plan.power_kw - power_kw).max() / problem.base_kw
            was_wrong = self._mend_planes(now.plan.power_kw[0])
            if now.excess.any():
                if self._cuts and not was_wrong and np.allclose(now.excess, before.excess, rtol=1e-3, atol=0):
                    break
                start = None  # new limits may favour another local optimum
            elif was_wrong:
                start = None
            elif (is_exact and not self._has_loose_cuts()) or moved < _STILL or self._has_stalled(before):
                break
            else:
                start = now.plan
        return found

    def _mend_planes(self, power_kw: Floats) -> bool:
        """Whether they had missed the curtailment at these powers."""
        before = self._planes
        if self._has_planes:
            self._planes = with_planes_at(before, self._problem, power_kw)
        return self._planes is not before

    def _accept(self, found: Found, may_shorten: bool = False) -> None:
        """A step so long that the voltage collapses is halved. So is one that curtailment turns into a higher loss."""
        problem, before = self._problem, self._now
        self._now = _Scored.of(problem, found.plan)
        has_corners = may_shorten and problem.objective == "loss" and problem.feeder().curtails
        for _ in range(10):
            overshot = has_corners and not before.excess.any() and self._now.value > before.value
            if self._now.unsolved <= before.unsolved and not overshot:
                break
            halfway = (self._now.plan.stored_kwh + before.plan.stored_kwh)[:, :, 1:] / 2
            self._now = _Scored.of(problem, problem.follow(halfway, wants_energy=True))
        self._import_prices = self.model.import_prices(found.solution)
        if self._now.is_better_than(self.best):
            self.best = self._now

    def _has_loose_cuts(self) -> bool:
        """Whether some limit is drawn too tight, by a tangent from elsewhere."""
        if self._cuts is None:
            return False
        feeder = self._problem.feeder()
        return not (feeder.is_linear or feeder.is_convex[self._cuts.limit].all())

    def _has_stalled(self, before: _Scored) -> bool:
        return not before.excess.any() and abs(self._now.value - before.value) <= 1e-9 * abs(before.value)
