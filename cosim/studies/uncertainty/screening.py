"""Find the best of a grid of designs without solving them all: screen each, and solve only the contenders tightly.

A screen's estimate is that of feasible plans, so it errs upwards. The design with the lowest estimate is solved. Its
rivals are then screened again with its commitments, which makes their estimates several times closer, and the lowest is
solved in turn. A design is a rival while it lies above the best by less than twice the largest error that its kind of
screen has shown.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cosim.arrays import Bools
from cosim.errors import CosimError
from cosim.studies.uncertainty.expected_commitment import DayProblems, ExpectedCommitment, Solved, commitments_in
from cosim.studies.year_model import Outcome, Parameters, Trials

_SCREENABLE = (("total_cost", 1.0), ("operating_cost", 1.0), ("total_benefit", -1.0))
_FIRST_WAVE = 4  # one design in so many is screened first, and lends its commitments to its neighbours
_FEWEST_CONTENDERS = 3
_SAFETY = 2.0


class ScreenedCommitment(ExpectedCommitment):
    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """By `Case.key`. A sweep over prices or lives operates the same designs in each of its searches."""
        return {}

    def search(self, trials: Trials) -> None:
        _Screening(self, trials).run()


class _Screening:
    def __init__(self, model: ScreenedCommitment, trials: Trials) -> None:
        self._model, self._trials = model, trials
        self._grid = trials.grid()
        self._objectives = trials.scenario.size.objectives if trials.scenario.size else ()
        self._cases: dict[int, DayProblems] = {}
        self._alike: dict[str, list[int]] = {}  # designs that are operated alike are solved once

    def run(self) -> None:
        constrained = any(rule.summary for rule in self._trials.scenario.expect)
        if len(self._objectives) > 1 or self._objectives[0] not in _SCREENABLE or constrained:
            self._trials.evaluate(self._grid)  # a screen is close in cost, but need not be in anything else
            return
        self._group()
        seed = self._seed()
        leaders = [group[0] for group in self._alike.values()]
        first_wave = leaders[::_FIRST_WAVE]
        self._screen(first_wave, seed, [])
        self._screen([index for index in leaders if index not in first_wave], seed, first_wave)
        while not self._trials.out_of_time and (rivals := self._rivals()):
            solved = self._solved_contenders()
            if solved and (rough := [index for index in rivals if "rough" not in self._outcome(index).memo]):
                self._refine(rough, solved)
            else:
                self._solve(rivals[0])

    def _group(self) -> None:
        for index, point in enumerate(self._grid):
            try:
                self._cases[index] = case = self._model.variant(point)
            except CosimError as error:
                self._trials.record(point, Outcome(reason=str(error)))
            else:
                self._alike.setdefault(case.key, []).append(index)

    def _seed(self) -> list[Bools]:
        """The baseline's commitments. Designs that are operated as it is, or as one solved before, need no solve."""
        baseline = self._trials.known(self._trials.baseline)
        if baseline and baseline.memo:
            case = self._model.variant(self._trials.baseline)
            for index in self._alike.pop(case.key, []):
                self._trials.record(self._grid[index], self._cases[index].priced(baseline.memo))
        return [commitments_in(baseline)] if baseline and baseline.memo else []

    def _known(self, index: int) -> Outcome | None:
        return self._trials.known(self._grid[index])

    def _outcome(self, index: int) -> Outcome:
        return self._known(index) or Outcome()

    def _screen(self, indices: Sequence[int], seed: list[Bools], lenders: Sequence[int]) -> None:
        for index in indices:
            self._share(index, self._known(index) or self._model.outcomes.get(self._cases[index].key))
        due = [index for index in indices if not self._known(index)]
        lent = {index: commitments_in(known) for index in lenders if (known := self._known(index)) and known.memo}
        tasks = [(self._grid[i], seed + [lent[other] for other in self._nearest(i, list(lent), 2)]) for i in due]
        for place, outcome in self._trials.map(_screened, tasks, "Screening"):
            self._share(due[place], outcome)

    def _nearest(self, index: int, others: list[int], count: int) -> list[int]:
        def size(design: int) -> list[float]:
            stores = self._cases[design].system.stores
            return [sum(store.discharge_kw for store in stores), sum(store.max_kwh for store in stores) / 2]

        return sorted(others, key=lambda other: math.dist(size(index), size(other)))[:count]

    def _share(self, index: int, outcome: Outcome | None) -> None:
        """Record an outcome for each design that is operated alike, at its own cost of building."""
        if outcome is None:
            return
        key = self._cases[index].key
        self._model.outcomes[key] = outcome
        for other in self._alike[key]:
            self._trials.record(self._grid[other], self._cases[other].priced(outcome.memo) if outcome.memo else outcome)

    def _score(self, outcome: Outcome) -> float:
        key, sign = self._objectives[0]
        return sign * outcome.summary[key]

    def _leaders(self) -> list[int]:
        """One of each group of designs that are operated alike: the cheapest to build. The best comes first."""
        feasible = [index for index in self._cases if (known := self._known(index)) and known.feasible]
        ranked = sorted(feasible, key=lambda index: self._score(self._outcome(index)))
        return sorted({self._cases[index].key: index for index in reversed(ranked)}.values(), key=ranked.index)

    def _solved_contenders(self) -> list[int]:
        return [index for index in self._leaders() if "estimate" in self._outcome(index).memo]

    def _rivals(self) -> list[int]:
        known = {index: self._outcome(index) for index in self._leaders()}
        waiting = [index for index, outcome in known.items() if outcome.screened]
        solved = [outcome for outcome in known.values() if not outcome.screened]
        if len(self._solved_contenders()) < _FEWEST_CONTENDERS:
            return waiting[:_FEWEST_CONTENDERS]
        costs = [(outcome.memo, _operating_cost(outcome)) for outcome in known.values()]
        rough_error = max(abs(memo.get("rough", memo.get("estimate", cost)) - cost) for memo, cost in costs)
        fine_error = max(
            (abs(m["estimate"] - cost) for m, cost in costs if {"rough", "estimate"} <= m.keys()), default=0
        )
        gaps = max(outcome.summary["solver_gap"] for outcome in solved)

        def is_rival(index: int) -> bool:
            memo, best = known[index].memo, solved[0]
            margin = gaps + _SAFETY * (fine_error if "rough" in memo else rough_error)
            margin += self._cases[index].profiles.sampling_error(
                np.subtract(memo["objectives"], best.memo["objectives"])
            )
            return bool(self._score(known[index]) - self._score(best) <= margin)

        return list(filter(is_rival, waiting))

    def _refine(self, indices: list[int], solved: list[int]) -> None:
        others = [index for index in self._leaders() if index not in solved]
        tasks = [
            (self._grid[i], [commitments_in(self._outcome(j)) for j in (i, *solved, *self._nearest(i, others, 5))])
            for i in indices
        ]
        for place, outcome in self._trials.map(_screened, tasks, "Screening rivals"):
            if outcome.feasible:
                outcome.memo["rough"] = _operating_cost(self._outcome(indices[place]))
            self._share(indices[place], outcome)

    def _solve(self, index: int) -> None:
        case, estimate = self._cases[index], self._outcome(index)
        starts = commitments_in(estimate)
        tasks = [(self._grid[index], batch, starts[batch]) for batch in case.batches()]
        parts = dict(self._trials.map(_solved, tasks, "Solving a contender"))
        if len(parts) < len(tasks):
            return
        if failure := next((part for _, part in sorted(parts.items()) if isinstance(part, str)), None):
            self._share(index, Outcome(reason=failure))
            return
        outcome = case.outcome([one for _, part in sorted(parts.items()) for one in part if isinstance(one, Solved)])
        outcome.memo["estimate"] = _operating_cost(estimate)
        outcome.memo.update({"rough": estimate.memo["rough"]} if "rough" in estimate.memo else {})
        self._share(index, outcome)


def _operating_cost(outcome: Outcome) -> float:
    return outcome.summary["operating_cost"]


def _screened(model: ScreenedCommitment, task: tuple[Parameters, list[Bools]]) -> Outcome:
    parameters, known = task
    case = model.variant(parameters)
    try:
        return case.outcome(case.screen(known))
    except CosimError as error:
        return Outcome(reason=str(error))


def _solved(model: ScreenedCommitment, task: tuple[Parameters, range, Bools]) -> list[Solved] | str:
    parameters, batch, starts = task
    try:
        return model.variant(parameters).solve(batch, starts)
    except CosimError as error:
        return str(error)
