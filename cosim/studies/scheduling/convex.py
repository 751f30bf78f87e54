"""The default optimiser: convex programs around the AC solution, until the plan is still and keeps the limits."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.errors import SolverError
from cosim.studies.scheduling.branching import Found, branch_and_bound, descend
from cosim.studies.scheduling.local_model import LocalModel
from cosim.studies.scheduling.problem import UNSOLVED, WORST_WEIGHT, Problem
from cosim.studies.scheduling.response import Cuts, with_cuts_at
from cosim.studies.scheduling.storage import Course

_MOST_ROUNDS = 15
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


def optimise(problem: Problem, subproblems: int) -> tuple[Course, float]:
    """The plan, and the value of the first relaxation: for the fuzzy objective, minus a bound on the satisfaction."""
    search = _Search(problem)
    found = search.converge(None)
    if found is None:
        raise SolverError("The conic solver found no plan. Check the batteries' sizes and units, or try `genetic`.")
    if subproblems and (better := branch_and_bound(search.model, found, subproblems)) is not found:
        search.accept(better)
        search.converge(better.plan)
    return search.best.plan, search.bound


class _Search:
    model: LocalModel

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.best = self._now = _Scored.of(problem, problem.idle())
        self.bound = np.nan
        self._cuts: Cuts | None = None
        self._import_prices: Floats | None = None

    def converge(self, start: Course | None) -> Found | None:
        problem, found = self._problem, None
        is_exact = problem.objective == "fuzzy" or problem.feeder().is_linear
        for _ in range(_MOST_ROUNDS):
            before, power_kw = self._now, self._now.plan.power_kw[0]
            # The first fuzzy program has no limits, so that its value bounds the satisfaction.
            if problem.keep_limits and not (problem.objective == "fuzzy" and np.isnan(self.bound)):
                self._cuts = with_cuts_at(self._cuts, problem, power_kw, before.excess > 0)
            model = LocalModel(problem, power_kw, self._cuts, self._import_prices)
            if (step := descend(model, start)) is None:
                break
            self.model, found = model, step
            self.bound = found.bound if np.isnan(self.bound) else self.bound
            self.accept(found)
            now = self._now
            moved = abs(now.plan.power_kw - power_kw).max() / problem.base_kw
            if now.excess.any():
                if self._cuts and np.allclose(now.excess, before.excess, rtol=1e-3, atol=0):
                    break
                start = None  # new limits may favour another local optimum
            elif (is_exact and not self._has_loose_cuts()) or moved < _STILL or self._has_stalled(before):
                break
            else:
                start = now.plan
        return found

    def accept(self, found: Found) -> None:
        """A step so long that the voltage collapses is halved."""
        problem, before = self._problem, self._now
        self._now = _Scored.of(problem, found.plan)
        for _ in range(10):
            if self._now.unsolved <= before.unsolved:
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
