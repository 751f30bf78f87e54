"""A sizing study: a search asks for designs, a model of the year scores them, and the best are confirmed.

Searches for the best sizes, sites and technologies, on any model of the year.
"""

import contextlib
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError, suggest
from cosim.notes import Note, log, merged
from cosim.progress import Progress
from cosim.results.files import output_path
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.size import SizeSpec
from cosim.simulation import InnerSimulation
from cosim.spec import seconds_of
from cosim.studies.pool import Pool
from cosim.studies.sizing.checks import baseline_overrides, check_study, notes_on_inputs
from cosim.studies.sizing.conclusion import conclude
from cosim.studies.sizing.evaluation import Bench, Evaluator, SpaceTrials, changes_inputs, models_of
from cosim.studies.sizing.journal import Journal, plug_ins_of
from cosim.studies.sizing.result import Sizing, ranked
from cosim.studies.sizing.space import Space, key_of
from cosim.studies.sizing.strategies import budget_of, choose_search, run_search
from cosim.studies.year_model import Parameters, SearchingModel, YearModel, notes_on_model

_MODELS_OWN = "model"
_NPV_REMEDY = "Minimise total_cost: over one horizon, the least of it has the highest NPV"


def size(
    scenario: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Sizing:
    """Runs the scenario's `size` section, on local processes or on the Dask cluster at `scheduler`.

    With `output`, candidates are saved as they finish, and `resume` goes on from them. The result does not depend on
    the workers, nor on interruptions.
    """
    scenario = load(scenario)
    inputs = Inputs(scenario)
    log(notes := notes_on_inputs(scenario, inputs))
    result = size_with(
        scenario, inputs, output, notes=notes, workers=workers, scheduler=scheduler, resume=resume, progress=progress
    )
    log(note for note in result.notes if note not in notes)
    return result


def size_with(
    scenario: Scenario,
    inputs: Inputs,
    output: str | os.PathLike[str] | None = None,
    *,
    model: str | YearModel | None = None,
    notes: Sequence[Note] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Sizing:
    """The same, with inputs that have been read and the `notes` on them. `model` takes the place of `size.model`."""
    output = None if output is None else output_path(output, scenario.name)
    spec = _spec_of(scenario, model)
    scenario = scenario.model_copy(update={"size": spec})
    inputs = inputs.serving(scenario)
    check_study(scenario, inputs, spec)
    journal = Journal(scenario, inputs, spec.objectives, None if output is None else Path(output))
    if resume:
        journal.resume()
    bench = Bench(scenario, inputs, models_of(model or spec.model, scenario, inputs), plug_ins_of(spec))
    time_limit_s = seconds_of(spec.time_limit) if spec.time_limit else math.inf
    with Pool(bench, workers, scheduler) as pool, Progress(progress) as bar:
        evaluator = Evaluator(bench, spec.model, pool, journal, bar, time_limit_s)
        baseline = baseline_overrides(scenario, spec)
        parts = [SpaceTrials(evaluator, s, {**s.fixed, **baseline}) for s in Space.of(spec).split(spec.for_each)]
        search = _search_name(spec, bench.models.year, parts[0].space)
        try:
            _search(evaluator, parts, spec, search)
            if bench.models.year.reduced:
                _rerun_best(evaluator, parts, spec)
        except BaseException:
            if journal.asked:
                with contextlib.suppress(InputError, OSError):
                    journal.save()
            raise
    result = conclude(scenario, spec, journal, parts, search, complete=not evaluator.cut_short)
    of_model = [note.about(f"model '{spec.model}'") for note in notes_on_model(bench.models.year)]
    if result.best and all(note.code != "hidden_peak" for note in notes):
        notes = [*notes, *_hidden_peaks(scenario, inputs, result.best.parameters)]
    result = replace(result, notes=merged(notes, result.notes, of_model))
    return replace(result, path=journal.save(result))


def _hidden_peaks(scenario: Scenario, inputs: Inputs, best: Parameters) -> list[Note]:
    """Whether a step hides a peak depends on the sizes, and the candidates' runs do not look."""
    if scenario.commitment or inputs.finest_step_s() >= inputs.timeline.step_s:
        return []
    with contextlib.suppress(InputError, SimulationError):  # a design from a reduced model may fail on the full year
        simulation = InnerSimulation(scenario.override(best), record=[], inputs=inputs)
        return [note.about("the best design") for note in simulation.hidden_peaks()]
    return []


def _spec_of(scenario: Scenario, model: str | YearModel | None) -> SizeSpec:
    if scenario.size is None:
        remedy = "Add one, such as size: {vary: {components.bess.energy_kwh: {min: 0, max: 3000, step: 500}}}"
        raise InputError(InputIssue("the scenario has no size section", remedy))
    if model is None:
        return scenario.size
    return scenario.size.model_copy(update={"model": model if isinstance(model, str) else type(model).__name__})


def _search_name(spec: SizeSpec, model: YearModel, space: Space) -> str:
    if spec.search != "auto":
        return spec.search
    if isinstance(model, SearchingModel) and not any(changes_inputs(axis.path) for axis in space.axes):
        return _MODELS_OWN
    return choose_search(space, spec.evaluations)


def _search(evaluator: Evaluator, parts: Sequence[SpaceTrials], spec: SizeSpec, search: str) -> None:
    evaluator.journal.baselines |= {key_of(part.baseline): part.baseline for part in parts}
    evaluator.progress.begin("Baseline", len(parts))
    for on_full_year in (False, True) if evaluator.bench.models.year.reduced else (False,):
        evaluator.evaluate([part.baseline for part in parts], on_full_year, timed=False, strict=True)
    _check_objectives(evaluator, parts[0], spec)
    budget = len(parts[0].space.grid()) if search == "grid" else budget_of(parts[0].space, spec.evaluations)
    evaluator.progress.begin("Candidates", None if search == _MODELS_OWN else budget * len(parts))
    for part in parts:
        model = (evaluator.own_models(part.space.fixed) or evaluator.bench.models).year
        if search == _MODELS_OWN and isinstance(model, SearchingModel):
            model.search(part)
        else:
            run_search(search, part.space, part.candidates, budget, spec.seed, len(spec.objectives))


def _check_objectives(evaluator: Evaluator, part: SpaceTrials, spec: SizeSpec) -> None:
    """A key that the baseline lacks may yet come with a battery, so the largest design is asked too."""
    keys: set[str] = set()
    for point in (part.baseline, part.space.diagonal(1.0)):
        evaluator.evaluate([point], timed=False)
        summary = evaluator.journal.model.outcomes[key_of(point)].summary
        keys |= summary.keys()
        if not (absent := [(key, sign) for key, sign in spec.objectives if key not in keys]):
            return
    if keys:
        key, sign = absent[0]
        problem = f"the summary of model '{spec.model}' has no '{key}'"
        remedy = _NPV_REMEDY if key == "npv" else suggest(key, keys)
        raise InputError(InputIssue(problem, remedy, field="size.minimize" if sign > 0 else "size.maximize"))


def _rerun_best(evaluator: Evaluator, parts: Sequence[SpaceTrials], spec: SizeSpec) -> None:
    """Where all the best fail on the full year, goes on down the ranking until one holds."""
    journal, order = evaluator.journal, ranked(evaluator.journal.candidates())
    queues = [_rerun_order([c.parameters for c in order if p.space.covers(c.parameters)], spec.rerun) for p in parts]
    journal.reruns.clear()
    journal.reruns |= {key_of(part.baseline): part.baseline for part in parts}
    while queues := [queue for queue in queues if queue]:
        batches = [{key_of(point): point for point in queue[: spec.rerun]} for queue in queues]
        due = {key: point for batch in batches for key, point in batch.items()}
        journal.reruns |= due
        evaluator.progress.begin("Full year", len(due))
        evaluator.evaluate(list(due.values()), on_full_year=True, timed=False)
        failed = [not ranked(journal.full_year.candidates(batch)) for batch in batches]
        queues = [queue[spec.rerun :] for queue in itertools.compress(queues, failed)]


def _rerun_order(ranking: Sequence[Parameters], count: int) -> list[Parameters]:
    """The first `count`, then ever longer strides, since a failed design's neighbours mostly fail alike."""
    places = list(range(min(count, len(ranking) + 1)))
    while places[-1] < len(ranking) - 1:
        places.append(min(places[-1] + 1 + places[-1] // 4, len(ranking) - 1))
    return [ranking[place] for place in places if place < len(ranking)]
