"""The expected cost of commitment over weighted profiles, as a model of the year (Xia et al., eqs. 24 to 26).

A weight may be negative, so each profile is a problem of its own, and each solve's gap is carried into the result.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim import cache
from cosim.arrays import Bools, Floats
from cosim.device import roles
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.notes import Note
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.year_models import MonteCarlo, PointEstimate
from cosim.studies.commitment.checking import checked
from cosim.studies.commitment.conditions import Conditions, base_case_key, conditions_of, devices, series_of
from cosim.studies.commitment.days import priced, refuse_events
from cosim.studies.commitment.problem import CommitmentProblem, Plan
from cosim.studies.commitment.screening import screen
from cosim.studies.commitment.solver import InfeasibleError, Solver
from cosim.studies.commitment.system import CommitmentSystem
from cosim.studies.uncertainty import WeightedProfiles, profiles_of, under
from cosim.studies.year_model import Outcome, Parameters, YearModel
from cosim.timeline import DAY_S, Timeline, calendar_of

_COSTS = ("fuel_cost", "start_cost", "reserve_cost", "energy_cost", "unserved_cost")
_BATCH = 7  # profiles that share one solver. Fixed, so that the result does not depend on the workers
_UNCAPPED = 1000  # times the rating


@dataclass(frozen=True)
class Solved:
    """One profile's plan, in brief."""

    figures: dict[str, float]
    objective: float
    bound: float
    on: Bools


@dataclass(frozen=True)
class DayProblems:
    """A variant of the scenario: one day's problem under each profile."""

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

    def solve(self, batch: range, starts: Bools) -> list[Solved]:
        """Tightly, from a feasible commitment for each profile."""
        solver, solved = Solver(self.problem(batch[0])), []
        for index, start in zip(batch, starts, strict=True):
            solver = solver.turn_to(self.problem(index))
            plan = checked(solver.problem, solver.solve(self.system.effort, start))
            solved.append(self._brief(index, solver.problem, plan))
        return solved

    def screen(self, known: Sequence[Bools]) -> list[Solved]:
        """`known` are other cases' commitments."""
        problems = [self.problem(index) for index in range(len(self.conditions))]
        shape = (len(problems), len(self.system.units), problems[0].steps)
        fitting = [on for on in known if on.shape == shape]
        plans = screen(problems, self.system.effort, np.array(fitting, dtype=bool).reshape(len(fitting), *shape))
        solved: list[Solved] = []
        try:
            for index, plan in enumerate(plans):
                solved.append(self._brief(index, problems[index], plan))
        except InfeasibleError as error:
            remedy = "If so rare a day may fail, price lost load with economics.unserved_cost_per_kwh."
            raise InfeasibleError(f"Under profile {len(solved)} of the uncertain series: {error} {remedy}") from None
        return solved

    def outcome(self, solved: Sequence[Solved]) -> Outcome:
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
        """From the memo of a case that is operated alike."""
        if operation["spread"] is None:
            return Outcome(priced(self.system, operation["figures"]).summary, screened=True, memo=operation)
        below, above = operation["spread"]
        return replace(priced(self.system, operation["figures"], below=below, above=above), memo=operation)

    def _brief(self, index: int, problem: CommitmentProblem, plan: Plan) -> Solved:
        figures = self.system.figures(problem, self.conditions[index], plan)
        # Fuel is costed on the chords. The quadratic's cost of the same plan is no optimum, and the weights would
        # magnify how it jumps about.
        figures["fuel_cost"] += plan.objective - sum(figures[key] for key in _COSTS)
        return Solved(figures, plan.objective, plan.bound, plan.on)


class ExpectedCommitment(YearModel):
    """A run of more than a day is represented by its mean day."""

    reduced = False

    def __init__(self, entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> None:
        self._entry, self._scenario, self._inputs = entry, scenario, inputs
        self._operations: dict[str, dict[str, Any]] = {}  # by `Case.key`
        conditions = self.case(scenario).conditions
        self.steps = len(conditions) * len(conditions[0].demand_kw)
        if len(conditions[0].demand_kw) < inputs.timeline.steps:
            text = (
                "The run's mean day has no seasons and no peak day, so it understates what peaking units and storage "
                "must do"
            )
            self.notes = [Note("model_limit", text, "Check the result with day_by_day")]

    def evaluate(self, scenario: Scenario) -> Outcome:
        case = self.case(scenario)
        if case.key not in self._operations:
            starts = np.array([one.on for one in case.screen([])])
            solved = [one for batch in case.batches() for one in case.solve(batch, starts[batch])]
            self._operations[case.key] = case.outcome(solved).memo
        return case.priced(self._operations[case.key])

    def variant(self, parameters: Parameters) -> DayProblems:
        return self.case(self._scenario.override(parameters))

    def case(self, scenario: Scenario) -> DayProblems:
        refuse_events(scenario)
        if scenario.commitment and scenario.commitment.risk is not None:
            problem = f"{self._entry.method} plans for each profile, and a risk for one firm power"
            raise InputError(InputIssue(problem, "Remove it, or use method day_by_day", field="commitment.risk"))
        inputs = self._inputs.serving(scenario)

        def make() -> tuple[WeightedProfiles, list[Conditions]]:
            profiles, uncapped = profiles_of(self._entry, scenario, inputs), _uncapped(scenario)
            runs = (conditions_of(*under(profiles, n, uncapped, inputs)) for n in range(len(profiles.weights)))
            return profiles, [run.mapped(lambda _, values: _mean_day(values, inputs.timeline)) for run in runs]

        system = CommitmentSystem(scenario, inputs.timeline)
        return DayProblems(system, *inputs.remember((repr(self._entry), base_case_key(scenario)), make))


def commitments_in(outcome: Outcome) -> Bools:
    shape, text = outcome.memo["on"]
    bits = np.unpackbits(np.frombuffer(base64.b64decode(text), np.uint8), count=int(np.prod(shape)))
    return bits.reshape(shape).astype(bool)


def _packed(on: Bools) -> list[Any]:
    return [list(on.shape), base64.b64encode(np.packbits(on).tobytes()).decode()]


def _uncapped(scenario: Scenario) -> Scenario:
    """Cutting a point at a source's rating would change its moments unasked: that is what `clip` is for."""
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
