"""A short branch and cut on the units' on variables, for a problem that is solved again and again with small changes.

HiGHS begins each mixed-integer solve from nothing, and spends most of it in looking for cuts. But the cuts that matter
here are of one kind: the units that are on must have the capacity for load and reserve. With those, a few dozen linear
programs prove the optimum, and their basis, their cuts and what branching has learned all serve the next problem.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.commitment.problem import CommitmentProblem

_MOST_PROGRAMS = 300  # for one problem. A harder one is left to HiGHS
_MOST_PARTLY_ON = 30  # after the cuts. With more such variables, that many programs are rarely enough
_CUT_ROUNDS = 8
_NARROW_GAP = 1e-6
_WHOLE = 1e-6  # a value this near to 0 or 1 counts as whole, as in HiGHS
_USUALLY_ON = np.array([0.01, 0.5, 0.99])  # three ways to decide, from its relaxed value, whether a unit is usually on


@dataclass(frozen=True)
class Optimum:
    values: Floats | None  # of all columns. None if nothing is cheaper than the plan that was known
    objective: float  # infinite if there is no plan
    bound: float


@dataclass(frozen=True)
class _Branch:
    lower: Floats
    upper: Floats
    bound: float = -math.inf
    # The variable that was rounded to make this branch: its place, its new value and how far it moved.
    rounded: tuple[int, int, float] | None = None


class BranchAndCut:
    """Searches on a HiGHS model of the relaxation, to which it adds rows. `on` holds the columns, as [unit, step]."""

    def __init__(self, highs: Any, on: Ints, problem: CommitmentProblem) -> None:
        self._highs, self._on = highs, on.astype(np.int32)
        self._p_max_kw = np.array([unit.p_max_kw for unit in problem.units])
        self._cuts: dict[int, tuple[int, float, float]] = {}  # by row: its step, its least need and its lower bound
        # Pseudo-costs: by how much rounding each variable down and up has raised the bound, and how often.
        self._rises, self._roundings = np.zeros((2, on.size)), np.zeros((2, on.size))
        self.turn_to(problem)

    def turn_to(self, problem: CommitmentProblem) -> None:
        """Take up a problem with other renewables. A cut holds only while its step needs as much capacity as before."""
        self._need_kw = problem.least_capacity_kw - problem.tolerance_kw
        for row, (step, need_kw, lower) in self._cuts.items():
            self._highs.changeRowBounds(row, lower if self._need_kw[step] >= need_kw else -math.inf, math.inf)

    def search(self, lower: Floats, upper: Floats, known_cost: float, gap: float, limit_s: float) -> Optimum | None:
        """The optimum within bounds on the on variables. None if it is too hard."""
        # The program is well scaled as it is, and scaling it again for each branch takes a fifth of the time.
        self._highs.setOptionValue("simplex_scale_strategy", 0)
        self._highs.setOptionValue("time_limit", math.inf)
        if gap <= _NARROW_GAP:  # a few more branches then find the true optimum, on which screening builds
            gap /= 100
        return self._search(_Branch(lower, upper), known_cost, gap, time.monotonic() + limit_s)

    def _search(self, root: _Branch, best: float, gap: float, deadline: float) -> Optimum | None:
        waiting, best_values, bound, programs = [root], None, math.inf, 0
        while waiting:
            branch = waiting.pop()
            close_enough = best - gap * abs(best) if math.isfinite(best) else best
            if (cost := branch.bound) < close_enough:
                programs += 1
                if programs > _MOST_PROGRAMS or time.monotonic() > deadline:
                    return None
                if math.isnan(cost := self._relaxed_cost(branch)):
                    return None
            if cost >= close_enough:
                bound = min(bound, cost)
                continue
            solution = self._highs.getSolution()
            values = np.fromiter(solution.col_value, float)
            on = values[self._on]
            partly_on = np.count_nonzero(np.minimum(on, 1 - on) > _WHOLE)
            if not partly_on:
                best, best_values = cost, values
            elif branch is root and programs <= _CUT_ROUNDS and self._add_cuts(on):
                waiting.append(root)
            elif branch is root and partly_on > _MOST_PARTLY_ON:
                return None
            else:
                # A variable stays where it is if its reduced cost shows that moving it cannot beat the best plan.
                duals = np.fromiter(solution.col_dual, float)[self._on.ravel()]
                lower = np.where(-duals > best - cost + _WHOLE, branch.upper, branch.lower)
                upper = np.where(duals > best - cost + _WHOLE, branch.lower, branch.upper)
                waiting += self._split(_Branch(lower, upper, cost), on.ravel())
        return Optimum(best_values, best, min(bound, best))

    def _relaxed_cost(self, branch: _Branch) -> float:
        """The cost of the branch's relaxation: infinite if it has no solution, and NaN if HiGHS fails."""
        highs = self._highs
        highs.changeColsBounds(self._on.size, self._on.ravel(), branch.lower, branch.upper)
        highs.run()
        status = highs.getModelStatus().name
        if status not in ("kOptimal", "kInfeasible"):
            return math.nan
        cost: float = highs.getObjectiveValue() if status == "kOptimal" else math.inf
        if branch.rounded and math.isfinite(cost):
            place, value, distance = branch.rounded
            self._rises[value, place] += (cost - branch.bound) / distance
            self._roundings[value, place] += 1
        return cost

    def _split(self, branch: _Branch, on: Floats) -> list[_Branch]:
        """Two branches, on the variable that promises to raise the bound most in both. The likelier one is last."""
        size = np.repeat(self._p_max_kw / self._p_max_kw.mean(), self._on.shape[1])
        untried = size * (self._rises.sum() / self._roundings.sum() if self._rises.sum() > 0 else 1)
        rise = np.where(self._roundings > 0, self._rises / np.maximum(self._roundings, 1), untried)
        distance = np.array([on, 1 - on])
        promise = np.maximum(rise * distance, 1e-9).prod(axis=0)
        place = int(np.argmax(promise * (distance.min(axis=0) > _WHOLE)))
        branches = []
        for value in (0, 1) if on[place] > 0.3 else (1, 0):  # a unit that is partly on is mostly needed
            lower, upper = branch.lower.copy(), branch.upper.copy()
            lower[place] = upper[place] = value
            branches.append(_Branch(lower, upper, branch.bound, (place, value, distance[value, place])))
        return branches

    def _add_cuts(self, on: Floats) -> bool:
        """For each step, add the cut that the relaxed commitment breaks most. False if it breaks none."""
        weights, least = capacity_cuts(self._p_max_kw, self._need_kw, _USUALLY_ON[:, None, None] < on.T)
        depth = (least - (weights * on.T).sum(axis=2)) / (np.linalg.norm(weights * (on.T > _WHOLE), axis=2) + _WHOLE)
        steps = np.flatnonzero(depth.max(axis=0) > 1e-3)
        for step, cut in zip(steps, depth.argmax(axis=0)[steps], strict=True):
            self._cuts[self._highs.getNumRow()] = int(step), self._need_kw[step], least[cut, step]
            self._highs.addRow(least[cut, step], math.inf, len(on), self._on[:, step].copy(), weights[cut, step])
        return bool(steps.size)


def capacity_cuts(p_max_kw: Floats, need_kw: Floats, usually_on: Bools) -> tuple[Floats, Floats]:
    """Rows `weights` @ on >= `least`, as [cut, step], which every commitment with p_max_kw @ on >= need_kw keeps.

    Each is a mixed-integer rounding (Marchand and Wolsey, 2001) of that row, counted in one unit's capacity.
    `usually_on` has choices of the units whose variable is first replaced by 1 - off, as [choice, step, unit].
    """
    is_flipped, divisor_kw = usually_on[:, None], np.unique(p_max_kw[p_max_kw > 0])[:, None, None]
    sizes = np.where(is_flipped, -p_max_kw, p_max_kw) / divisor_kw
    need = (need_kw - is_flipped @ p_max_kw)[..., None] / divisor_kw
    least = np.ceil(need)
    rounded = np.floor(sizes) + np.minimum((sizes - np.floor(sizes)) / np.maximum(1 - (least - need), 1e-12), 1)
    least = np.maximum(least - (rounded * is_flipped).sum(axis=3, keepdims=True), 0)
    weights = np.minimum(np.abs(rounded), least)  # a unit that meets the row alone needs no more weight
    return weights.reshape(-1, *usually_on.shape[1:]), least.reshape(-1, len(need_kw))
