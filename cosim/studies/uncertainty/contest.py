"""Find the best of a grid of designs without solving them all: screen each, and solve only the contenders tightly.

A screen's estimate is that of feasible plans, so it errs upwards. Designs are solved in the order of their estimates
until the next one lies above the best by more than twice the largest error that a screen has shown.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cosim.arrays import Bools
from cosim.errors import CosimError
from cosim.studies.uncertainty.expected_commitment import Case, ExpectedCommitment, Solved, commitments_in
from cosim.studies.year_model import Outcome, Parameters, Trials

_SCREENABLE = (("total_cost", 1.0), ("operating_cost", 1.0), ("total_benefit", -1.0))
_FIRST_WAVE = 4  # one design in so many is screened first, and lends its commitments to its neighbours
_FEWEST_CONTENDERS = 2
_SAFETY = 2.0


class ScreenedCommitment(ExpectedCommitment):
    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """By `Case.key`. A sweep over prices or lives operates the same designs in each of its searches."""
        return {}

    def search(self, trials: Trials) -> None:
        _Contest(self, trials).run()


class _Contest:
    def __init__(self, model: ScreenedCommitment, trials: Trials) -> None:
        self._model, self._trials = model, trials
        self._grid = trials.grid()
        self._objectives = trials.scenario.size.objectives if trials.scenario.size else ()
        self._cases: dict[int, Case] = {}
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
        while not self._trials.out_of_time and (index := self._next_contender()) is not None:
            self._solve(index)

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

    def _screen(self, indices: Sequence[int], seed: list[Bools], lenders: Sequence[int]) -> None:
        for index in indices:
            self._share(index, self._known(index) or self._model.outcomes.get(self._cases[index].key))
        due = [index for index in indices if not self._known(index)]
        lent = {index: commitments_in(known) for index in lenders if (known := self._known(index)) and known.memo}
        tasks = [(self._grid[i], seed + [lent[other] for other in self._nearest(i, list(lent))]) for i in due]
        for place, outcome in self._trials.map(_screened, tasks, "Screening"):
            self._share(due[place], outcome)

    def _nearest(self, index: int, others: list[int]) -> list[int]:
        def size(design: int) -> list[float]:
            stores = self._cases[design].system.stores
            return [sum(store.discharge_kw for store in stores), sum(store.max_kwh for store in stores) / 2]

        return sorted(others, key=lambda other: math.dist(size(index), size(other)))[:2]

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

    def _next_contender(self) -> int | None:
        known = {index: o for index in self._cases if (o := self._known(index)) and o.feasible}
        waiting = sorted((i for i in known if known[i].screened), key=lambda i: self._score(known[i]))
        solved = [outcome for outcome in known.values() if not outcome.screened]
        memos = {self._cases[index].key: outcome.memo for index, outcome in known.items()}
        errors = [memo["screen_error"] for memo in memos.values() if "screen_error" in memo]
        if len(errors) < _FEWEST_CONTENDERS:
            return next(iter(waiting), None)
        best = min(solved, key=self._score)
        margin = _SAFETY * max(errors) + 2 * max(outcome.summary["solver_gap"] for outcome in solved)
        for index in waiting:
            paired = np.subtract(known[index].memo["objectives"], best.memo["objectives"])
            if self._score(known[index]) - self._score(best) <= margin + self._cases[index].profiles.sampling_error(
                paired
            ):
                return index
        return None

    def _solve(self, index: int) -> None:
        case, estimate = self._cases[index], self._known(index)
        assert estimate is not None
        starts = commitments_in(estimate)
        tasks = [(self._grid[index], batch, starts[batch]) for batch in case.batches()]
        parts = dict(self._trials.map(_solved, tasks, "Solving a contender"))
        if len(parts) < len(tasks):
            return
        if failure := next((part for _, part in sorted(parts.items()) if isinstance(part, str)), None):
            self._share(index, Outcome(reason=failure))
            return
        outcome = case.outcome([one for _, part in sorted(parts.items()) for one in part if isinstance(one, Solved)])
        outcome.memo["screen_error"] = abs(self._score(estimate) - self._score(outcome))
        self._share(index, outcome)


def _screened(model: ScreenedCommitment, task: tuple[Parameters, list[Bools]]) -> Outcome:
    parameters, known = task
    case = model.variant(parameters)
    shape = (len(case.conditions), len(case.system.units), len(case.conditions[0].demand_kw))
    try:
        return case.outcome(case.screen(np.array([on for on in known if on.shape == shape], bool).reshape(-1, *shape)))
    except CosimError as error:
        return Outcome(reason=str(error))


def _solved(model: ScreenedCommitment, task: tuple[Parameters, range, Bools]) -> list[Solved] | str:
    parameters, batch, starts = task
    try:
        return model.variant(parameters).solve(batch, starts)
    except CosimError as error:
        return str(error)
