"""`cosim size`: searches for the best sizes, sites and technologies.

A search asks for designs, and a model of the year scores them. If that model is a reduced one, the best designs are run
again on the full year.
"""

import contextlib
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from cosim.economics.appraisal import appraise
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
from cosim.studies.sizing.checks import baseline_overrides, check_study, notes_on_inputs, sizes_of, with_baseline
from cosim.studies.sizing.evaluation import (
    Evaluator,
    SpaceTrials,
    WorkerContext,
    changes_inputs,
    models_of,
    plug_ins_of,
)
from cosim.studies.sizing.journal import Journal
from cosim.studies.sizing.later_years import common_horizon, ranking_by_lifetime
from cosim.studies.sizing.linear_program import LINEAR_PROGRAM, ProgramSearch
from cosim.studies.sizing.notes import Design, notes_on_best, notes_on_search, refuse_unearned_lead, unpriced_benefits
from cosim.studies.sizing.result import Candidate, Sizing, ranked, runners_up, standings, ties
from cosim.studies.sizing.space import Space, in_words, key_of
from cosim.studies.sizing.strategies import budget_of, choose_search, run_search
from cosim.studies.sizing.variants import binding, notes_on_variants
from cosim.studies.year_model import Parameters, SearchingModel, YearModel

_MODELS_OWN = "model"  # the name of the search when the model of the year does its own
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
    """Find the best design among those that the scenario's `size` section allows.

    The result does not depend on the number of workers, nor on interruptions.

    Parameters
    ----------
    scenario : path, str, mapping or Scenario
        A scenario file, the name of a bundled scenario, a mapping laid out like the file, or the result of
        `cosim.load`. It must have a `size` section.
    output : path, optional
        An HDF5 file for the study. Until the study is complete, finished candidates are saved beside it, in
        NAME.partial.h5.
    workers : int, optional
        The number of local processes. By default every core is used, if the study is long enough to gain by it.
    scheduler : str, optional
        The address of a Dask scheduler, such as "tcp://127.0.0.1:8786", whose workers are used in place of local ones.
    resume : bool, default False
        Go on from the candidates that an earlier study saved to the same `output`.
    progress : bool, default False
        Show a progress bar on a terminal.

    Returns
    -------
    Sizing
        The `best` design, the `baseline`, the `runners_up`, all `candidates`, and `notes`. Each design has
        `parameters`, `objective` and `summary`. `best` is None if no design is feasible.

    Raises
    ------
    InputError
        If the scenario or a varied value is not valid. Also if the best design would win only by unpriced lost load, or
        by the charge that a battery starts with.
    SimulationError
        If the workers are lost.

    Examples
    --------
    The smallest PV plant that keeps the import to 25 kW:

    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2024-01-01", "duration": "2h"},
    ...     "series": {"demand": {"values": [30, 50], "repeat": True}},
    ...     "components": {
    ...         "grid": {"type": "grid", "price_per_kwh": 0.2},
    ...         "house": {"type": "load", "p_kw": "demand"},
    ...         "roof": {"type": "pv", "rated_kw": 10, "profile": 0.5},
    ...     },
    ... }
    >>> site["expect"] = [{"summary": "peak_import_kw", "at_most": 25}]
    >>> site["size"] = {"vary": {"components.roof.rated_kw": [40, 60, 80]}, "minimize": "generation_kwh"}
    >>> cosim.size(site, workers=1).best.parameters
    {'components.roof.rated_kw': 60}
    """
    scenario = load(scenario)
    inputs = Inputs(scenario)
    log(notes := notes_on_inputs(scenario, inputs), at_once=True)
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
    """As `size`, with inputs that have been read and the `notes` on them. `model` replaces `size.model`."""
    path = None if output is None else output_path(output, scenario.name)
    spec = _spec_of(scenario, model)
    if horizon_years := common_horizon(scenario, spec):
        spec = ranking_by_lifetime(spec)
    scenario = scenario.model_copy(update={"size": spec})
    inputs = inputs.serving(scenario)
    check_study(scenario, inputs, spec)
    plug_ins = plug_ins_of(spec)
    journal = Journal(scenario, inputs, spec.objectives, plug_ins.values(), path)
    if resume:
        journal.resume()
    program = ProgramSearch(scenario, inputs, spec) if spec.search == LINEAR_PROGRAM else None
    models = models_of(program.model if program else model or spec.model, scenario, inputs)
    context = WorkerContext(scenario, inputs, models, plug_ins, horizon_years)
    time_limit_s = seconds_of(spec.time_limit) if spec.time_limit else math.inf
    with Pool(context, workers, scheduler) as pool, Progress(progress) as bar:
        evaluator = Evaluator(context, spec.model, pool, journal, bar, time_limit_s)
        baseline = baseline_overrides(scenario, spec)
        parts = [
            SpaceTrials(evaluator, s, with_baseline(s.fixed, baseline)) for s in Space.of(spec).split(spec.for_each)
        ]
        search = _search_name(spec, context.models.year, parts[0].space)
        try:
            _search(evaluator, parts, spec, search, program)
            if context.models.year.reduced:
                _rerun_best(evaluator, parts, spec)
        except BaseException:
            if journal.asked:
                with contextlib.suppress(InputError, OSError):
                    journal.save()
            raise
    result = _conclusion(evaluator, spec, parts, search)
    result = replace(result, scenario=scenario.override(result.best.parameters) if result.best else None)
    result = program.concluded(result) if program else result
    of_model = [note.about(f"model '{spec.model}'") for note in context.models.year.notes]
    if result.best and all(note.code != "hidden_peak" for note in notes):
        notes = [*notes, *_hidden_peaks(scenario, inputs, result.best.parameters)]
    result = replace(result, notes=merged(notes, result.notes, of_model))
    return replace(result, path=journal.save(result), _write=partial(journal.write, result=result))


def _hidden_peaks(scenario: Scenario, inputs: Inputs, best: Parameters) -> list[Note]:
    """Notes on peaks that the step hides in the best design. The candidates' own runs do not check for them."""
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
    if isinstance(model, SearchingModel) and not (spec.variants or any(changes_inputs(a.path) for a in space.axes)):
        return _MODELS_OWN
    return choose_search(space, spec.evaluations)


def _search(
    evaluator: Evaluator, parts: Sequence[SpaceTrials], spec: SizeSpec, search: str, program: ProgramSearch | None
) -> None:
    """Evaluates the baselines, and then searches each part of the space. `for_each` makes one part for each value."""
    evaluator.journal.baselines |= {key_of(part.baseline): part.baseline for part in parts}
    evaluator.progress.begin("Baseline", len(parts))
    for on_full_year in (False, True) if evaluator.context.models.year.reduced else (False,):
        evaluator.evaluate([part.baseline for part in parts], on_full_year, timed=False, strict=True)
    _check_objectives(evaluator, parts[0], spec)
    budget = len(parts[0].space.grid()) if search == "grid" else budget_of(parts[0].space, spec.evaluations)
    evaluator.progress.begin("Candidates", None if program or search == _MODELS_OWN else budget * len(parts))
    for part in parts:
        model = (evaluator.own_models(part.space.fixed) or evaluator.context.models).year
        if program:
            program.run(part, evaluator.context.horizon_years)
        elif search == _MODELS_OWN and isinstance(model, SearchingModel):
            model.search(part)
        else:
            run_search(search, part.space, part.candidates, budget, spec.seed, len(spec.objectives))


def _check_objectives(evaluator: Evaluator, part: SpaceTrials, spec: SizeSpec) -> None:
    """Refuses an objective that the summary lacks, before the search.

    The baseline may lack a key that comes with a battery, so the largest design is tried too.
    """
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
    """Runs the best designs on the full year. If all of them fail there, goes down the ranking until one holds."""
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
    """The first `count` designs of a ranking, and then later ones with growing gaps between them.

    The neighbours of a design that fails mostly fail too, so not all are worth a run.
    """
    places = list(range(min(count, len(ranking) + 1)))
    while places[-1] < len(ranking) - 1:
        places.append(min(places[-1] + 1 + places[-1] // 4, len(ranking) - 1))
    return [ranking[place] for place in places if place < len(ranking)]


def _conclusion(evaluator: Evaluator, spec: SizeSpec, parts: Sequence[SpaceTrials], search: str) -> Sizing:
    """The study's result, with its notes, from the outcomes in the journal."""
    scenario, journal = evaluator.context.scenario, evaluator.journal

    def confirmed(candidate: Candidate) -> Candidate:
        rerun = key_of(candidate.parameters) in journal.reruns
        return replace(candidate, full_year=journal.full_year.candidate(candidate.parameters)) if rerun else candidate

    baselines = [confirmed(journal.model.candidates({key_of(p.baseline): p.baseline})[0]) for p in parts]

    def part_of(candidate: Candidate | None) -> int:
        return next((n for n, p in enumerate(parts) if candidate and p.space.covers(candidate.parameters)), 0)

    def appraised(candidate: Candidate, beside: Candidate | None = None) -> Candidate:
        years = evaluator.context.horizon_years or (beside.appraisal.get("horizon_years") if beside else None)
        return _appraised(scenario, candidate, baselines[part_of(candidate)], years)

    candidates = [confirmed(candidate) for candidate in journal.candidates()]
    best, picked = (next(map(appraised, order), None) for order in (standings(candidates), ranked(candidates)))
    by_part = [[c for c in candidates if part.space.covers(c.parameters)] for part in parts]
    for own, baseline in zip(by_part, baselines, strict=True):
        refuse_unearned_lead(scenario, own, baseline)
        if baseline.full_year:
            refuse_unearned_lead(scenario, [c.full_year for c in own if c.full_year], baseline.full_year)
    rivals, baseline = by_part[part_of(best)], baselines[part_of(best)]
    bound = binding(best, rivals) if best else None
    result = Sizing(
        objectives=spec.objectives,
        model=spec.model,
        search=search,
        candidates=candidates,
        baseline=baseline,
        baseline_wins=best is not None and _baseline_wins(*_designs(scenario, best, baseline)),
        best=best,
        picked=picked,
        runners_up=[appraised(candidate, beside=best) for candidate in runners_up(rivals)],
        ties=ties(best, rivals),
        best_for_each=[appraised(c) for own in by_part for c in standings(own)[:1]] if spec.for_each else [],
        on_bounds=parts[0].space.on_bounds(best.parameters) if best else {},
        complete=not evaluator.cut_short,
        binding_variant=bound[0] if bound else None,
        baseline_keeps=sizes_of(scenario.override(baseline.parameters)),
    )
    notes = [
        *notes_on_search(result),
        *(notes_on_variants(scenario, best, bound) if best else ()),
        *(notes_on_best(spec, result, *_designs(scenario, best, baseline)) if best else ()),
    ]
    for part, own in zip(parts, by_part, strict=True):
        if best and not standings(own):
            text = f"No feasible candidate was found for {in_words(part.space.fixed)}"
            notes.append(Note("no_feasible_design", text, "Widen the ranges, or loosen `expect`"))
    return replace(result, notes=notes)


def _appraised(scenario: Scenario, candidate: Candidate, baseline: Candidate, horizon_years: float | None) -> Candidate:
    """The candidate with its cash flow against the baseline, unless part of its saving is not real."""
    own, other = _designs(scenario, candidate, baseline)
    candidate, hours = replace(candidate, baseline=baseline), own.hours
    summaries = own.candidate.summary, other.candidate.summary
    needed = "lifetime_cost" if any("lifetime_cost" in summary for summary in summaries) else "total_cost"
    if not all(needed in summary for summary in summaries) or hours != other.hours:
        return candidate
    if any(benefit.decisive for benefit in unpriced_benefits(own, other)):
        return candidate
    figures, cash_flow = appraise(own.costed, other.costed, horizon_years)
    return replace(candidate, appraisal=figures, cash_flow_columns=cash_flow)


def _baseline_wins(best: Design, baseline: Design) -> bool:
    is_better = baseline.candidate.feasible and baseline.candidate.scores[0] < best.candidate.scores[0]
    return is_better and baseline.sheds_beyond(best) <= 0


def _designs(scenario: Scenario, candidate: Candidate, baseline: Candidate) -> tuple[Design, Design]:
    """A candidate and its baseline, with the figures of the full year if both have them."""
    if candidate.full_year and baseline.full_year:
        candidate, baseline = candidate.full_year, baseline.full_year
    return Design(scenario, candidate), Design(scenario, baseline)
