"""Runs the reference and each model of the year, and compares them.

The HDF5 file of a validation.

Scores each model of the year by its outcome, against the run that it stands for.
"""

import json
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SolverError, suggest
from cosim.formatting import unit_of
from cosim.notes import Note, log
from cosim.progress import Progress
from cosim.results.files import output_path
from cosim.results.study_file import write_json, write_table, writing
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.size import FULL_YEAR
from cosim.scenario.sections.year_models import REGRET, CombinedDays, DayByDay, Markov, PointEstimate, TypicalDays
from cosim.simulation import InnerSimulation
from cosim.studies.models import build_model
from cosim.studies.reduction import ReducedModel
from cosim.studies.reduction.day_model import HARMLESS_DRIFT
from cosim.studies.validation.metrics import (
    DURATION_SHARES,
    check_tolerance,
    compare,
    compared_keys,
    duration_curves,
    find_smallest,
    trace_full_year,
    trace_model,
)
from cosim.studies.validation.regret import regrets
from cosim.studies.validation.result import ModelScore, Pick, Smallest, Tolerance, Validation
from cosim.studies.year_model import Outcome, YearModel, notes_of, notes_on_model


def save(result: Validation, path: Path, scenario: Scenario, inputs: Inputs) -> None:
    """A figure that is absent is NaN."""
    with writing(path, "validate", scenario, inputs) as file:
        write_json(file, "result", result.to_dict())
        for name, model in result.models.items():
            _write_model(file, f"models/{name}", model)
        every = {result.reference_name: result.reference, **result.models}
        if curves := {name: model.durations for name, model in every.items() if model.durations}:
            write_table(file, "durations", "share", {"share": DURATION_SHARES})
            for name, columns in curves.items():
                write_table(file, f"durations/{_group(name)}", "share", columns, {key: unit_of(key) for key in columns})
        if picks := {name: model.size for name, model in every.items() if model.size}:
            _write_regrets(file, picks)


def _write_model(file: h5py.File, group: str, model: ModelScore) -> None:
    keys = ("full", "reduced", "error", "error_percent")
    columns = {key: _numbers(getattr(metric, key) for metric in model.metrics.values()) for key in keys}
    write_table(file, group, "metric", {"metric": list(model.metrics), **columns}, {"error_percent": "%"})
    file[group].attrs.update(method=model.method, steps=model.steps, steps_run=model.steps_run, seconds=model.seconds)
    if model.smallest:
        _write_curve(file, f"{group}/curve", model.smallest)


def _write_curve(file: h5py.File, group: str, smallest: Smallest) -> None:
    errors = {key: _numbers(point.metrics[key].error_percent for point in smallest.curve) for key in smallest.tolerance}
    sizes, passed = [point.size for point in smallest.curve], [point.passed for point in smallest.curve]
    write_table(file, group, "size", {"size": sizes, "passed": passed, **errors}, dict.fromkeys(errors, "%"))
    file[group].attrs["unit"] = smallest.unit


def _write_regrets(file: h5py.File, picks: Mapping[str, Pick]) -> None:
    rows = [pick.to_dict() for pick in picks.values()]
    keys = ("predicted_objective", "true_objective", "regret", "regret_percent")
    columns = {
        "model": list(picks),
        "parameters": [json.dumps(row["parameters"], default=str) for row in rows],
        "feasible": [row["feasible"] for row in rows],
    }
    numbers = {key: _numbers(row[key] for row in rows) for key in keys}
    write_table(file, "regret", "model", {**columns, **numbers}, {"regret_percent": "%"})


def _numbers(values: Iterable[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _group(name: str) -> str:
    """Under /durations, `share` is the dimension. No model's name has a dot."""
    return "share." if name == "share" else name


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
    """Scores each entry of the scenario's `reduce` section, or some standard models if it has none.

    `reference` names an entry to compare with in place of the full year. `smallest` adds each method's errors against
    its size. Unless `sizes` is false, a `size` section is run on every model, for its regret.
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
        for name, pick in picks.items():
            scores[name] = replace(scores[name], size=pick)
        for name in models.keys() - able.keys():
            scores[name] = replace(scores[name], size=Pick(None, tolerance=_tolerance(scenario, name).get(REGRET)))
    elif any(REGRET in _tolerance(scenario, name) for name in scenario.reduce):
        text = "Sizing was left out, so the tolerances on regret were not checked"
        notes.append(Note("regret_unchecked", text, "Add a `size` section, and leave out --no-size"))
    result = Validation(reference, scores.pop(reference), scores, objective, notes)
    log(note for note in notes if note not in of_inputs)
    log(note.about(name) for name, score in scores.items() for note in score.notes)
    if output is not None:
        result = replace(result, path=Path(output))
        save(result, Path(output), given, inputs)
    return result


def _with_reference(scenario: Scenario, reference: str | None) -> tuple[Scenario, str]:
    """Where units are committed, a plain run commits none, so the most thorough entry takes its place."""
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
            metrics=compare(full, trace.outcome, keys, {} if name == reference else _tolerance(scenario, name)),
            reason="" if summary else trace.outcome.reason,
            notes=[*notes_on_model(model), *_notes_on(trace.outcome)],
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
    if objective in score.metrics and score.metrics[objective].reduced is None:
        notes.append(Note("model_limit", f"{name} cannot give {objective}, so it picks no size", "Use days instead"))
        return False
    return True


def _tolerance(scenario: Scenario, name: str) -> Tolerance:
    return scenario.reduce[name].tolerance if name in scenario.reduce else {}


def _timed(function: Callable[..., _T], *arguments: object) -> tuple[_T, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start
