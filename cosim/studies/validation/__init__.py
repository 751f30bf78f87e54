"""`cosim validate`: runs each model of the year, and scores it against the reference that it stands for."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SolverError, suggest
from cosim.notes import Note, log
from cosim.progress import Progress
from cosim.results.files import output_path
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.size import FULL_YEAR
from cosim.scenario.sections.year_models import REGRET, CombinedDays, DayByDay, Markov, PointEstimate, TypicalDays
from cosim.simulation import InnerSimulation
from cosim.studies.models import build_model
from cosim.studies.reduction import ReducedModel
from cosim.studies.reduction.day_model import HARMLESS_DRIFT
from cosim.studies.sizing.later_years import common_horizon, ranking_by_lifetime
from cosim.studies.validation.metrics import (
    check_tolerance,
    compared_keys,
    duration_curves,
    find_smallest,
    metrics_of,
    regrets,
    trace_full_year,
    trace_model,
)
from cosim.studies.validation.result import ModelScore, Pick, Tolerance, Validation, write_validation
from cosim.studies.year_model import Outcome, YearModel, notes_of

_T = TypeVar("_T")


def validate(
    scenario: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    reference: str | None = None,
    smallest: bool = False,
    sizes: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Validation:
    """Measure the errors of reduced models of the year against the full chronological run.

    The models are the entries of the scenario's `reduce` section. If it has none, some standard models are tried.

    Parameters
    ----------
    scenario : path, str, mapping or Scenario
        A scenario file, the name of a bundled scenario, a mapping laid out like the file, or the result of
        `cosim.load`.
    output : path, optional
        An HDF5 file for the errors and the duration curves. Without it, nothing is written.
    reference : str, optional
        An entry of `reduce` to compare with, in place of the full year. With a `commitment` section, the default is the
        most thorough entry.
    smallest : bool, default False
        Also find the fewest days or states with which each method meets its tolerance.
    sizes : bool, default True
        If there is a `size` section, run it on every model, and give each model's regret: how much worse its choice is
        than the best design, when both are run on the reference.
    workers : int, optional
        The number of local processes for that sizing. By default every core may be used.
    progress : bool, default False
        Show a progress bar on a terminal.

    Returns
    -------
    Validation
        `models` has each model's score by name, with its errors in `metrics`. A missed tolerance raises nothing:
        `passed` is then false.

    Raises
    ------
    InputError
        If the scenario or a tolerance is not valid, or `reference` names no model.
    SimulationError
        If the reference cannot be solved.

    Examples
    --------
    The first day alone misses the higher load of the second:

    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2024-01-01", "duration": "2d"},
    ...     "series": {"demand": {"values": [30] * 24 + [50] * 24, "repeat": True}},
    ...     "components": {
    ...         "grid": {"type": "grid", "price_per_kwh": 0.2},
    ...         "house": {"type": "load", "p_kw": "demand"},
    ...     },
    ...     "reduce": {"first": {"method": "given_days", "weights": {"0": 2}}},
    ... }
    >>> cosim.validate(site).models["first"].metrics["import_kwh"].error_percent
    -25.0
    """
    given = load(scenario)
    output = None if output is None else output_path(output, given.name)
    inputs = Inputs(given)
    log(of_inputs := InnerSimulation(given, record=[], threads=1, inputs=inputs).check(), at_once=True)
    notes = list(of_inputs)
    scenario, reference = _with_reference(given, reference)
    built = {reference: _timed(build_model, reference, scenario, inputs)}
    if not scenario.reduce.keys() - {reference}:
        scenario = _with_standard_models(scenario, inputs, notes)
    built |= {name: _timed(build_model, name, scenario, inputs) for name in scenario.reduce if name != reference}
    models = {name: model for name, (model, _) in built.items()}
    with Progress(progress) as bar:
        full, scores = _scores(scenario, inputs, reference, built, bar)
        for name, model in models.items():
            if smallest and name != reference and isinstance(model, ReducedModel):
                bar.begin(f"Sizes of {name}", None)
                found = find_smallest(model, scenario, full, _tolerance(scenario, name), bar.advance)
                scores[name] = replace(scores[name], smallest=found)
    if reference == FULL_YEAR:
        notes += notes_of(full)
    objective = None
    if scenario.size and sizes:
        objective = scenario.size.objectives[0][0]
        able = {n: m for n, m in models.items() if n == reference or _can_size(scores[n], objective, n, notes)}
        picks, on_foresight = regrets(scenario, inputs, reference, able, workers, progress)
        notes += on_foresight
        if common_horizon(scenario, scenario.size):
            objective = ranking_by_lifetime(scenario.size).objectives[0][0]
        for name, pick in picks.items():
            scores[name] = replace(scores[name], size=pick)
        for name in models.keys() - able.keys():
            scores[name] = replace(scores[name], size=Pick(None, tolerance=_tolerance(scenario, name).get(REGRET)))
    elif any(REGRET in _tolerance(scenario, name) for name in scenario.reduce):
        text = "Sizing was left out, so the tolerances on regret were not checked"
        notes.append(Note("regret_unchecked", text, "Add a `size` section, and leave out --no-size"))
    result = Validation(reference, scores.pop(reference), scores, objective, notes)
    result = replace(result, _write=partial(write_validation, result, scenario=scenario, inputs=inputs))
    log(note for note in notes if note not in of_inputs)
    log(note.about(name) for name, score in scores.items() for note in score.notes)
    if output is not None:
        result = replace(result, path=output)
        write_validation(result, output, given, inputs)
    return result


def _with_reference(scenario: Scenario, reference: str | None) -> tuple[Scenario, str]:
    """The scenario, and the name of its reference.

    A plain run commits no units. So with a `commitment` section the reference is the most thorough entry of `reduce`,
    and one is added if there is none.
    """
    if FULL_YEAR in scenario.reduce:
        raise InputError(InputIssue("this name means the full year", "Choose another", field=f"reduce.{FULL_YEAR}"))
    if reference is not None and reference not in (known := [FULL_YEAR, *scenario.reduce]):
        raise InputError(InputIssue(f"There is no model '{reference}' to compare with", suggest(reference, known)))
    if reference is not None or not scenario.commitment:
        return scenario, reference or FULL_YEAR
    for method in ("monte_carlo", "day_by_day"):
        if names := sorted(name for name, entry in scenario.reduce.items() if entry.method == method):
            return scenario, names[0]
    implied = {"day_by_day": DayByDay.model_validate({"method": "day_by_day"})}
    return scenario.model_copy(update={"reduce": implied | scenario.reduce}), "day_by_day"


def _with_standard_models(scenario: Scenario, inputs: Inputs, notes: list[Note]) -> Scenario:
    """The scenario with those standard models under `reduce` that apply to it. Adds to `notes`."""
    standard: dict[str, object] = {
        "typical_days": TypicalDays.model_validate({"method": "typical_days"}),
        "combined_days": CombinedDays.model_validate({"method": "combined_days"}),
        "markov": Markov.model_validate({"method": "markov", "joint": True}),
    }
    if scenario.commitment:
        if scenario.commitment.risk or not scenario.uncertainty:
            remedy = "Add a second entry under reduce, such as day_by_day with another carry_state"
            raise InputError(InputIssue("there is only one model, and so nothing to compare", remedy, field="reduce"))
        standard = {"point_estimate": PointEstimate.model_validate({"method": "point_estimate"})}
    text = "The scenario names no model to compare, so standard ones were tried"
    notes.append(Note("model_choice", text, "Put your own under reduce"))
    for name, entry in standard.items():
        if name in scenario.reduce:  # as the reference
            continue
        extended = scenario.model_copy(update={"reduce": scenario.reduce | {name: entry}})
        try:
            build_model(name, extended, inputs)
        except InputError as error:
            if not all(issue.field.startswith("reduce") for issue in error.faults):
                raise
            text = f"{name} does not apply: {error.faults[0].problem}"
            notes.append(Note("model_choice", text, "To try it with other settings, put it under reduce"))
        else:
            scenario = extended
    return scenario


def _scores(
    scenario: Scenario, inputs: Inputs, reference: str, built: dict[str, tuple[YearModel, float]], bar: Progress
) -> tuple[Outcome, dict[str, ModelScore]]:
    """The reference's outcome, and a score for each model, the reference among them."""
    scores, full, keys = {}, Outcome(), list[str]()
    bar.begin("Models", len(built))
    for name, (model, build_seconds) in built.items():
        if name == FULL_YEAR:
            InnerSimulation(scenario, record=[], threads=1, inputs=inputs).step()  # so that loading code is not timed
            trace, seconds = _timed(trace_full_year, scenario, inputs)
        else:
            trace, seconds = _timed(trace_model, model, scenario)
        if name == reference:
            full, keys = trace.outcome, compared_keys(expanded(scenario), trace.outcome.summary)
            if not keys:
                raise SolverError(f"There is nothing to compare with. In model '{name}': {full.reason}")
            for other in built.keys() - {reference}:
                check_tolerance(_tolerance(scenario, other), scenario, full.summary, f"reduce.{other}.tolerance")
        summary = trace.outcome.summary
        steps = int(getattr(model, "steps", summary.get("steps", inputs.timeline.steps)))
        scores[name] = ModelScore(
            method=scenario.reduce[name].method if name in scenario.reduce else FULL_YEAR,
            steps=steps,
            steps_run=max(int(summary.get("steps", 0)), steps),
            seconds=seconds,
            build_seconds=build_seconds,
            metrics=metrics_of(full, trace.outcome, keys, {} if name == reference else _tolerance(scenario, name)),
            reason="" if summary else trace.outcome.reason,
            notes=[*model.notes, *_notes_on(trace.outcome)],
            durations=duration_curves(trace.signals, trace.weights),
            **(model.describe() if isinstance(model, ReducedModel) else {}),
        )
        bar.advance()
    return full, scores


def _notes_on(outcome: Outcome) -> Iterator[Note]:
    summary = outcome.summary
    if summary and outcome.reason:
        yield Note("model_limit", outcome.reason, "See whether the reference agrees, or use a finer model")
    if summary.get("storage_drift_kwh", 0) > 2 * HARMLESS_DRIFT * summary.get("discharged_kwh", np.inf):
        text = (
            f"Storage does not come back to its charge within a day, and the weights leave "
            f"{summary['storage_drift_kwh']:,.0f} kWh unaccounted for"
        )
        yield Note("storage_drift", text, "Raise days or warm_up_days")


def _can_size(score: ModelScore, objective: str, name: str, notes: list[Note]) -> bool:
    """Whether a model gives the objective. If not, adds a note."""
    if objective in score.metrics and score.metrics[objective].reduced is None:
        notes.append(Note("model_limit", f"{name} cannot give {objective}, so it picks no size", "Use days instead"))
        return False
    return True


def _tolerance(scenario: Scenario, name: str) -> Tolerance:
    return scenario.reduce[name].tolerance if name in scenario.reduce else {}


def _timed(function: Callable[..., _T], *arguments: object) -> tuple[_T, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start
