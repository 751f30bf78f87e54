"""Evaluates the points of a study on the workers, once each, and enters their outcomes in the journal."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.device import Device, registry
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, SimulationError
from cosim.progress import Progress
from cosim.scenario.draft import override
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.size import FULL_YEAR, SizeSpec
from cosim.studies.models import build_model
from cosim.studies.pool import Pool
from cosim.studies.sizing.journal import Journal, OutcomeTable
from cosim.studies.sizing.later_years import over_lifetime
from cosim.studies.sizing.result import Candidate
from cosim.studies.sizing.space import Space, key_of
from cosim.studies.sizing.variants import in_variants, required_variants
from cosim.studies.year_model import FullYear, Outcome, Parameters, YearModel, judged

_INPUT_SECTIONS = ("time", "network", "series")
_OWN_INPUTS_AT_ONCE = 32
_WHOLE, _REAL = (int, np.integer), (float, int, np.floating, np.integer)


class Models(NamedTuple):
    """The study's model of the year, and the full year, for one set of inputs."""

    year: YearModel
    full_year: YearModel
    inputs: Inputs


class WorkerContext(NamedTuple):
    """What every worker holds."""

    scenario: Scenario
    inputs: Inputs
    models: Models
    plug_ins: dict[str, type[Device]]
    horizon_years: float | None = None  # given if the later years count


class _Task(NamedTuple):
    parameters: Parameters
    own_models: Models | None
    on_full_year: bool
    strict: bool


class Evaluator:
    """Sends work to the pool, within the study's time limit, and keeps the journal and the progress bar up to date."""

    def __init__(
        self,
        context: WorkerContext,
        model_name: str,
        pool: Pool,
        journal: Journal,
        progress: Progress,
        time_limit_s: float,
    ) -> None:
        self.context, self.journal, self.progress = context, journal, progress
        self._model_name, self._pool = model_name, pool
        self._deadline = time.monotonic() + time_limit_s
        self._own_models: dict[str, Models] = {}
        self.cut_short = False

    @property
    def out_of_time(self) -> bool:
        self.cut_short = self.cut_short or time.monotonic() > self._deadline
        return self.cut_short

    def evaluate(
        self, points: Sequence[Parameters], on_full_year: bool = False, timed: bool = True, strict: bool = False
    ) -> None:
        """Evaluates the points that have no full outcome yet.

        With `timed`, it stops when the time is up. With `strict`, bad input is an error, and not just an infeasible
        point.
        """
        table = self.journal.full_year if on_full_year else self.journal.model
        unique = {key_of(point): point for point in points}
        due = [point for key, point in unique.items() if key not in table.outcomes or table.outcomes[key].screened]
        self.progress.advance(len(unique) - len(due))
        due = _grouped(due)
        at_once = _OWN_INPUTS_AT_ONCE if any(map(_input_changes, due)) else max(len(due), 1)
        for start in range(0, len(due), at_once):
            some = due[start : start + at_once]
            tasks = [_Task(point, self.own_models(point), on_full_year, strict) for point in some]
            for index, outcome in self.spread(_evaluate, tasks, timed):
                self.enter(table, some[index], outcome)

    def spread(self, function: Callable[[WorkerContext, Any], Any], tasks: Sequence[Any], timed: bool) -> Iterator[Any]:
        if timed and tasks and self.out_of_time:
            return
        for done, finished in enumerate(self._pool.map(function, tasks), start=1):
            self.progress.advance()
            yield finished
            if timed and done < len(tasks) and self.out_of_time:
                return

    def enter(self, table: OutcomeTable, parameters: Parameters, outcome: Outcome) -> None:
        table.outcomes[key_of(parameters)] = outcome
        self.journal.save_if_due()

    def own_models(self, parameters: Parameters) -> Models | None:
        """The models for a point that changes the time, the network or a series. None for any other point.

        They are built in this process, since a worker may not be able to read the files.
        """
        if not (changes := _input_changes(parameters)):
            return None
        if (key := key_of(changes)) not in self._own_models:
            if len(self._own_models) >= _OWN_INPUTS_AT_ONCE:
                self._own_models.clear()
            scenario = self.context.scenario.override(changes)
            self._own_models[key] = models_of(self._model_name, scenario, self.context.inputs.serving(scenario))
        return self._own_models[key]


@dataclass
class SpaceTrials:
    """The `Trials` of one space: the whole of a study, or its part for one value of `for_each`."""

    evaluator: Evaluator
    space: Space
    baseline: Parameters

    def __post_init__(self) -> None:
        self._journal = self.evaluator.journal

    @property
    def scenario(self) -> Scenario:
        return self.evaluator.context.scenario

    @property
    def out_of_time(self) -> bool:
        return self.evaluator.out_of_time

    def grid(self) -> list[Parameters]:
        points = self.space.grid()
        self._ask(points)
        return points

    def known(self, parameters: Parameters) -> Outcome | None:
        return self._journal.model.outcomes.get(key_of(parameters))

    def candidates(self, points: Sequence[Parameters]) -> list[Candidate | None]:
        self._ask(points)
        self.evaluator.evaluate(points)
        return [self._journal.model.candidate(point) for point in points]

    def evaluate(self, points: Sequence[Parameters]) -> list[Outcome | None]:
        self.evaluator.progress.begin("Candidates", len(points))
        return [c.outcome if c and not c.outcome.screened else None for c in self.candidates(points)]

    def record(self, parameters: Parameters, outcome: Outcome) -> None:
        self._ask([parameters])
        earlier = self.known(parameters)
        if earlier is None or earlier.screened or not outcome.screened:
            scenario, context = self.scenario.override(parameters), self.evaluator.context
            outcome = judged(scenario, _with_plain_numbers(outcome))
            if context.horizon_years and not outcome.screened:
                model = (self.evaluator.own_models(parameters) or context.models).year
                outcome = over_lifetime(scenario, outcome, context.horizon_years, functools.partial(_one_year, model))
            self.evaluator.enter(self._journal.model, parameters, outcome)

    def map(self, function: Callable[[Any, Any], Any], items: Iterable[Any], label: str) -> Iterator[tuple[int, Any]]:
        models = self.evaluator.own_models(self.space.fixed)
        tasks = [(models, item) for item in items]
        self.evaluator.progress.begin(label, len(tasks))
        return self.evaluator.spread(functools.partial(_with_model, function), tasks, timed=True)

    def _ask(self, points: Iterable[Parameters]) -> None:
        """Gives the points their place among the candidates, so that it does not depend on which worker is faster."""
        for point in points:
            self._journal.asked.setdefault(key_of(point), point)


def models_of(model: str | YearModel, scenario: Scenario, inputs: Inputs) -> Models:
    return Models(build_model(model, scenario, inputs) if isinstance(model, str) else model, FullYear(inputs), inputs)


def changes_inputs(path: str) -> bool:
    """Whether an override at this path changes what is read from files."""
    return path.split(".")[0] in _INPUT_SECTIONS


def _input_changes(parameters: Parameters) -> Parameters:
    return {path: value for path, value in parameters.items() if changes_inputs(path)}


def _grouped(points: Sequence[Parameters]) -> list[Parameters]:
    """The points, with those together that differ only in devices' sizes and such, since they can share a system."""
    groups: dict[str, list[Parameters]] = {}
    for point in points:
        shared = {p: v for p, v in point.items() if changes_inputs(p) or p.endswith(".bus") or not isinstance(v, _REAL)}
        groups.setdefault(repr(shared), []).append(point)
    return [point for group in groups.values() for point in group]


def _evaluate(context: WorkerContext, task: _Task) -> Outcome:
    models = task.own_models or context.models
    model = models.full_year if task.on_full_year else models.year
    try:
        scenario = override(context.scenario, task.parameters, context.plug_ins)
        outcome = evaluated(model, scenario, context.horizon_years)
        if outcome.feasible and (variants := required_variants(scenario, models.inputs)):
            evaluate = functools.partial(_variant_outcome, models, model, context.horizon_years)
            return in_variants(scenario, outcome, variants, evaluate)
        return outcome
    except (InputError, SimulationError) as error:
        if task.strict and isinstance(error, InputError):
            raise
        return Outcome(reason=str(error))


def _variant_outcome(
    models: Models, model: YearModel, horizon_years: float | None, variant: Scenario, changes: Parameters
) -> Outcome:
    """A variant that changes the inputs needs a model of its own, which then serves all designs."""
    if own := _input_changes(changes):
        name = variant.size.model if variant.size and model.reduced else FULL_YEAR
        name = name if name in variant.reduce else FULL_YEAR
        model = models.inputs.remember(
            ("variant", name, key_of(own)), lambda: build_model(name, variant, models.inputs.serving(variant))
        )
    return evaluated(model, variant, horizon_years)


def evaluated(model: YearModel, scenario: Scenario, horizon_years: float | None) -> Outcome:
    """A design's judged outcome, with its later years if there is a horizon."""
    first = _one_year(model, scenario)
    return (
        over_lifetime(scenario, first, horizon_years, functools.partial(_one_year, model)) if horizon_years else first
    )


def _one_year(model: YearModel, scenario: Scenario) -> Outcome:
    outcome = _with_plain_numbers(model.evaluate(scenario))
    return outcome if isinstance(model, FullYear) else judged(scenario, outcome)  # the full year judges itself


def _with_model(function: Callable[[Any, Any], Any], context: WorkerContext, task: tuple[Models | None, Any]) -> Any:
    own_models, item = task
    return function((own_models or context.models).year, item)


def _with_plain_numbers(outcome: Outcome) -> Outcome:
    """Keeps only finite numbers, as Python types. A resumed study reads the same from its file."""
    summary = {
        key: int(value) if isinstance(value, _WHOLE) else float(value)
        for key, value in outcome.summary.items()
        if isinstance(value, _REAL) and math.isfinite(value)
    }
    intervals = {key: (float(low), float(high)) for key, (low, high) in outcome.intervals.items()}
    return replace(outcome, summary=summary, intervals=intervals)


def plug_ins_of(spec: SizeSpec) -> dict[str, type[Device]]:
    """The classes from users' files that the `size` section names, by their `type`.

    They are sent to the workers, which may not have those files.
    """
    return {name: registry.find(name, Device) for name in _types_in([spec.vary, spec.baseline], "")}


def _types_in(value: Any, path: str) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _types_in(item, str(key))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _types_in(item, path)
    elif isinstance(value, str) and path.rpartition(".")[2] == "type" and value.rpartition(":")[0].endswith(".py"):
        yield value
