"""The expected cost of commitment under uncertain series, and the search for the design with the least.

The method is that of eqs. 24 to 26 in
Xia, Luo, Chan, Bu and Li, "Optimal sizing of energy storage system for power grid planning with intermittent wind
generations" (a manuscript that names no journal, year or DOI).

The expected cost is a weighted sum over profiles of a day. A weight may be negative, so each profile is a problem of
its own, and the solver's gap in each is carried into the result.
"""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim import cache
from cosim.arrays import Bools, Floats
from cosim.device import roles
from cosim.engine.inputs import Inputs
from cosim.errors import CosimError, InputError, InputIssue
from cosim.notes import Note
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.year_models import MonteCarlo, PointEstimate
from cosim.simulation.native import with_native
from cosim.studies.commitment.conditions import Conditions, base_case_key, conditions_of, devices, series_of
from cosim.studies.commitment.days import priced, refuse_events
from cosim.studies.commitment.problem import CommitmentProblem, Plan, checked
from cosim.studies.commitment.screening import screen
from cosim.studies.commitment.solver import InfeasibleError, Solver
from cosim.studies.commitment.system import CommitmentSystem, note_empty_reserve
from cosim.studies.uncertainty import WeightedProfiles, profiles_of, under
from cosim.studies.year_model import Outcome, Parameters, Trials, YearModel
from cosim.timeline import DAY_S, Timeline, calendar_of

_COSTS = ("fuel_cost", "start_cost", "reserve_cost", "energy_cost", "unserved_cost")
_BATCH = 7  # profiles that share one solver. Fixed, so that the result does not depend on the workers
_UNCAPPED = 1000  # times the rating
_SCREENABLE = (("total_cost", 1.0), ("operating_cost", 1.0), ("total_benefit", -1.0))
_FIRST_WAVE = 4  # one design in so many is screened first, and lends its commitments to its neighbours
_FEWEST_CONTENDERS = 3
_SAFETY = 2.0  # times the largest error that screening has shown


@dataclass(frozen=True)
class ProfilePlan:
    """What is kept of the plan for one profile."""

    figures: dict[str, float]
    objective: float
    bound: float
    on: Bools


@dataclass(frozen=True)
class DayProblems:
    """The commitment problems of one design: a day under each profile."""

    system: CommitmentSystem
    profiles: WeightedProfiles
    conditions: Sequence[Conditions]

    def problem(self, index: int) -> CommitmentProblem:
        return self.system.problem(self.conditions[index])

    @cached_property
    def key(self) -> str:
        """Equal for variants that are operated alike, whatever they cost to build."""
        return cache.digest(self.problem(0).key, base_case_key(self.system.scenario), self.system.effort)

    def batches(self) -> list[range]:
        count = len(self.conditions)
        return [range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH)]

    def solve(self, batch: range, starts: Bools) -> list[ProfilePlan]:
        """Solve some profiles to the full gap, starting from a feasible commitment for each."""
        solver, solved = Solver(self.problem(batch[0])), []
        for index, start in zip(batch, starts, strict=True):
            solver = solver.turn_to(self.problem(index))
            plan = checked(solver.problem, solver.solve(self.system.effort, start))
            solved.append(self._brief(index, solver.problem, plan))
        return solved

    def screen(self, known: Sequence[Bools]) -> list[ProfilePlan]:
        """Estimate the plan of every profile quickly, from the commitments that are `known` of other designs."""
        problems = [self.problem(index) for index in range(len(self.conditions))]
        shape = (len(problems), len(self.system.units), problems[0].steps)
        fitting = [on for on in known if on.shape == shape]
        plans = screen(problems, self.system.effort, np.array(fitting, dtype=bool).reshape(len(fitting), *shape))
        solved: list[ProfilePlan] = []
        try:
            for index, plan in enumerate(plans):
                solved.append(self._brief(index, problems[index], plan))
        except InfeasibleError as error:
            remedy = "If so rare a day may fail, price lost load with economics.unserved_cost_per_kwh."
            raise InfeasibleError(f"Under profile {len(solved)} of the uncertain series: {error} {remedy}") from None
        return solved

    def outcome(self, solved: Sequence[ProfilePlan]) -> Outcome:
        """The expected figures. Their memo holds all that depends on operation, but no cost of building."""
        profiles, days = self.profiles, self.system.timeline.steps / len(self.conditions[0].demand_kw)
        figures = {
            key: days * profiles.expectation(np.array([one.figures[key] for one in solved]))
            for key in solved[0].figures
        }
        objectives, bounds = days * np.array([(one.objective, one.bound) for one in solved]).T
        spread = None
        if np.isfinite(bounds).all():
            expected, error = profiles.expectation(objectives), profiles.sampling_error(objectives)
            low, high = profiles.interval(bounds, objectives)
            figures |= {"solver_gap": high - low} | ({"sampling_error": error} if profiles.sampled else {})
            spread = [expected - low + error, high - expected + error]
        on = _packed(np.array([one.on for one in solved]))
        return self.priced({"figures": figures, "spread": spread, "objectives": objectives.tolist(), "on": on})

    def priced(self, operation: dict[str, Any]) -> Outcome:
        """The outcome of this design, from the memo of any design that is operated in the same way."""
        if operation["spread"] is None:
            return Outcome(priced(self.system, operation["figures"]).summary, screened=True, memo=operation)
        below, above = operation["spread"]
        return replace(priced(self.system, operation["figures"], below=below, above=above), memo=operation)

    def _brief(self, index: int, problem: CommitmentProblem, plan: Plan) -> ProfilePlan:
        figures = self.system.figures(problem, self.conditions[index], plan)
        # Fuel is costed on the chords. The quadratic's cost of the same plan is no optimum, and the weights would
        # magnify how it jumps about.
        figures["fuel_cost"] += plan.objective - sum(figures[key] for key in _COSTS)
        return ProfilePlan(figures, plan.objective, plan.bound, plan.on)


class ExpectedCommitment(YearModel):
    """Expected commitment as a model of the year. A run of more than a day is represented by its mean day."""

    reduced = False

    def __init__(self, entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> None:
        self._entry, self._scenario, self._inputs = entry, scenario, inputs
        self._operations: dict[str, dict[str, Any]] = {}  # by `DayProblems.key`
        # By the same key. A sweep over prices or lives operates the same designs in each of its searches.
        self.outcomes: dict[str, Outcome] = {}
        self._base: dict[str, tuple[WeightedProfiles, Sequence[Conditions]]] = {}
        case = self.case(scenario)
        conditions = case.conditions
        # Unlike what the inputs remember, this goes to the workers, which then need not import scipy.stats.
        self._base[base_case_key(case.system.scenario)] = case.profiles, conditions
        self.steps = len(conditions) * len(conditions[0].demand_kw)
        self.notes = list(note_empty_reserve(case.system))
        if len(conditions[0].demand_kw) < inputs.timeline.steps:
            text = (
                "The run's mean day has no seasons and no peak day, so it understates what peaking units and storage "
                "must do"
            )
            self.notes = [*self.notes, Note("model_limit", text, "Check the result with day_by_day")]

    def evaluate(self, scenario: Scenario) -> Outcome:
        case = self.case(scenario)
        if case.key not in self._operations:
            starts = np.array([one.on for one in case.screen([])])
            solved = [one for batch in case.batches() for one in case.solve(batch, starts[batch])]
            self._operations[case.key] = case.outcome(solved).memo
        return case.priced(self._operations[case.key])

    def search(self, trials: Trials) -> None:
        _Screening(self, trials).run()

    def variant(self, parameters: Parameters) -> DayProblems:
        return self.case(self._scenario.override(parameters))

    def case(self, scenario: Scenario) -> DayProblems:
        refuse_events(scenario)
        if scenario.commitment and scenario.commitment.risk is not None:
            problem = f"{self._entry.method} plans for each profile, and a risk for one firm power"
            raise InputError(InputIssue(problem, "Remove it, or use method day_by_day", field="commitment.risk"))
        inputs = self._inputs.serving(scenario)
        scenario = with_native(scenario, inputs)

        def make() -> tuple[WeightedProfiles, list[Conditions]]:
            profiles, uncapped = profiles_of(self._entry, scenario, inputs), _uncapped(scenario)
            runs = (conditions_of(*under(profiles, n, uncapped, inputs)) for n in range(len(profiles.weights)))
            return profiles, [run.mapped(lambda _, values: _mean_day(values, inputs.timeline)) for run in runs]

        system = CommitmentSystem(scenario, inputs.timeline)
        key = base_case_key(scenario)
        known = self._base.get(key) if inputs is self._inputs else None
        return DayProblems(system, *(known or inputs.remember((repr(self._entry), key), make)))


def _commitments_in(outcome: Outcome) -> Bools:
    shape, text = outcome.memo["on"]
    bits = np.unpackbits(np.frombuffer(base64.b64decode(text), np.uint8), count=int(np.prod(shape)))
    return bits.reshape(shape).astype(bool)


def _packed(on: Bools) -> list[Any]:
    """Commitments in a form for JSON, which `_commitments_in` reads."""
    return [list(on.shape), base64.b64encode(np.packbits(on).tobytes()).decode()]


def _uncapped(scenario: Scenario) -> Scenario:
    """The scenario with no cap on the output of its uncertain sources.

    Cutting a profile at a source's rating would change the moments of the distribution. Only `clip` may do that.
    """
    scenario = expanded(scenario)
    lifted = {
        name: device.model_copy(update={"rated_kva": _UNCAPPED * device.rated_kw})
        for name, device in devices(scenario, roles.SOURCE).items()
        if series_of(device, "profile")[0] in scenario.uncertainty and np.isinf(device.rated_kva)
    }
    return scenario.model_copy(update={"components": scenario.components | lifted})


def _mean_day(values: Floats, timeline: Timeline) -> Floats:
    if timeline.steps * timeline.step_s <= DAY_S:
        return values
    ends_s = np.array([timeline.start_s, timeline.end_s])
    if DAY_S % timeline.step_s or calendar_of(ends_s, timeline.timezone).hour.any():
        remedy = "Run whole days from midnight, with a step that divides a day"
        raise InputError(InputIssue("the run has no mean day", remedy, field="time"))
    slot = np.rint(timeline.calendar.hour / timeline.step_h).astype(int)
    # Taken about the first day, so that days which are all alike give exactly their own values.
    first = values[np.unique(slot, return_index=True)[1]]
    return np.asarray(first + np.bincount(slot, values - first[slot]) / np.bincount(slot))


class _Screening:
    """Finds the best of a grid of designs, and solves only the few contenders to the full gap.

    1. Every design is screened. The estimate comes from feasible plans, so it tends to be too high.
    2. The design with the lowest estimate is solved.
    3. Its rivals are screened again with its commitments, which makes their estimates several times closer.
    4. The lowest rival is solved in turn, until none is left.

    A design is a rival while it lies above the best by less than twice the largest error that its kind of screen has
    shown. A memo keeps the last estimate before the solve as `estimate`, and the one before step 3 as `rough`.
    """

    def __init__(self, model: ExpectedCommitment, trials: Trials) -> None:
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
        """The baseline's commitments, as a start. Designs that are operated like the baseline take its result."""
        baseline = self._trials.known(self._trials.baseline)
        if baseline and baseline.memo:
            case = self._model.variant(self._trials.baseline)
            for index in self._alike.pop(case.key, []):
                self._trials.record(self._grid[index], self._cases[index].priced(baseline.memo))
        return [_commitments_in(baseline)] if baseline and baseline.memo else []

    def _known(self, index: int) -> Outcome | None:
        return self._trials.known(self._grid[index])

    def _outcome(self, index: int) -> Outcome:
        return self._known(index) or Outcome()

    def _screen(self, indices: Sequence[int], seed: list[Bools], lenders: Sequence[int]) -> None:
        """Estimate designs quickly, from the commitments of the baseline and of the two nearest among `lenders`."""
        for index in indices:
            self._share(index, self._known(index) or self._model.outcomes.get(self._cases[index].key))
        due = [index for index in indices if not self._known(index)]
        lent = {index: _commitments_in(known) for index in lenders if (known := self._known(index)) and known.memo}
        tasks = [(self._grid[i], seed + [lent[other] for other in self._nearest(i, list(lent), 2)]) for i in due]
        for place, outcome in self._trials.map(_screened, tasks, "Screening"):
            self._share(due[place], outcome)

    def _nearest(self, index: int, others: list[int], count: int) -> list[int]:
        """The `count` designs among `others` whose storage is closest in size."""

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
        """The designs that are only screened and could still be the best, the lowest first."""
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
            (self._grid[i], [_commitments_in(self._outcome(j)) for j in (i, *solved, *self._nearest(i, others, 5))])
            for i in indices
        ]
        for place, outcome in self._trials.map(_screened, tasks, "Screening rivals"):
            if outcome.feasible:
                outcome.memo["rough"] = _operating_cost(self._outcome(indices[place]))
            self._share(indices[place], outcome)

    def _solve(self, index: int) -> None:
        case, estimate = self._cases[index], self._outcome(index)
        starts = _commitments_in(estimate)
        tasks = [(self._grid[index], batch, starts[batch]) for batch in case.batches()]
        parts = dict(self._trials.map(_solved, tasks, "Solving a contender"))
        if len(parts) < len(tasks):
            return
        if failure := next((part for _, part in sorted(parts.items()) if isinstance(part, str)), None):
            self._share(index, Outcome(reason=failure))
            return
        outcome = case.outcome(
            [one for _, part in sorted(parts.items()) for one in part if isinstance(one, ProfilePlan)]
        )
        outcome.memo["estimate"] = _operating_cost(estimate)
        outcome.memo.update({"rough": estimate.memo["rough"]} if "rough" in estimate.memo else {})
        self._share(index, outcome)


def _operating_cost(outcome: Outcome) -> float:
    return outcome.summary["operating_cost"]


def _screened(model: ExpectedCommitment, task: tuple[Parameters, list[Bools]]) -> Outcome:
    parameters, known = task
    case = model.variant(parameters)
    try:
        return case.outcome(case.screen(known))
    except CosimError as error:
        return Outcome(reason=str(error))


def _solved(model: ExpectedCommitment, task: tuple[Parameters, range, Bools]) -> list[ProfilePlan] | str:
    parameters, batch, starts = task
    try:
        return model.variant(parameters).solve(batch, starts)
    except CosimError as error:
        return str(error)
