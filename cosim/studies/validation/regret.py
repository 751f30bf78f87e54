"""What it costs to size on a model of the year: its pick, built and run in the real year."""

from collections.abc import Mapping
from typing import Any

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, SimulationError
from cosim.notes import Note, merged
from cosim.results.breaches import broken_limits
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.size import Range, SizeSpec
from cosim.scenario.sections.year_models import REGRET
from cosim.studies.models import build_model
from cosim.studies.sizing import size_with
from cosim.studies.sizing.evaluation import changes_inputs
from cosim.studies.sizing.result import Candidate, ranked
from cosim.studies.sizing.space import key_of
from cosim.studies.validation.result import Pick
from cosim.studies.year_model import Outcome, Parameters, YearModel, judged


def regrets(
    scenario: Scenario,
    inputs: Inputs,
    reference: str,
    models: Mapping[str, YearModel],
    workers: int | None,
    progress: bool,
) -> tuple[dict[str, Pick], list[Note]]:
    """For each model, the reference among them. The yardstick is the best feasible design that any of them found.

    So a search that misses the optimum on the real year cannot make another model's regret negative.
    """
    spec = scenario.size and scenario.size.model_copy(update={"rerun": 1})
    study = scenario.model_copy(update={"size": spec})
    rebuilds = spec and any(map(changes_inputs, [*spec.vary, *(spec.baseline or ())]))
    sizings = {
        name: size_with(study, inputs, model=name if rebuilds else model, workers=workers, progress=progress)
        for name, model in models.items()
    }
    picks = {name: sizing.picked for name, sizing in sizings.items()}
    real: dict[str, Candidate] = {}
    for pick in (picks[reference], *picks.values()):
        if pick and (key := key_of(pick.parameters)) not in real:
            real[key] = pick if pick is picks[reference] else _in_reality(pick, scenario, inputs, reference)
    if spec and _is_on_offer((baseline := sizings[reference].baseline).parameters, spec):
        real.setdefault(key_of(baseline.parameters), baseline)
    best = next(iter(ranked(real.values())), None)
    found = {reference: _pick(best, best, best, None)}
    for name, pick in picks.items():
        if name != reference:
            tolerance = scenario.reduce[name].tolerance.get(REGRET)
            found[name] = _pick(pick, pick and real[key_of(pick.parameters)], best, tolerance)
    return found, merged(note for s in sizings.values() for note in s.notes if note.code == "perfect_foresight")


def _is_on_offer(parameters: Parameters, spec: SizeSpec) -> bool:
    def allows(path: str, value: Any) -> bool:
        values = spec.vary.get(path)
        if isinstance(values, Range):
            return isinstance(value, int | float) and values.min <= value <= values.max
        return isinstance(values, tuple) and value in values

    return bool(parameters) and all(allows(*item) for item in parameters.items())


def _in_reality(pick: Candidate, scenario: Scenario, inputs: Inputs, reference: str) -> Candidate:
    design = scenario.override(pick.parameters)
    try:
        outcome = judged(design, build_model(reference, design, inputs.serving(design)).evaluate(design))
    except (InputError, SimulationError) as error:
        outcome = Outcome(reason=str(error))
    return Candidate(pick.parameters, outcome, pick.objectives)


def _pick(
    predicted: Candidate | None, real: Candidate | None, best: Candidate | None, tolerance: float | str | None
) -> Pick:
    if predicted is None or real is None:
        return Pick(None, tolerance=tolerance)
    summary = real.summary
    broken = [] if real.feasible else [real.reason]
    return Pick(
        predicted.parameters,
        predicted.objective,
        real.objective,
        regret=real.scores[0] - best.scores[0] if best and real.objective is not None else None,
        feasible=real.feasible,
        breaks=[*broken, *(f"{key} is {summary[key]:,.6g}." for key in broken_limits(summary))],
        tolerance=tolerance,
        _best_objective=(best.objective or 0.0) if best else 0.0,
    )
