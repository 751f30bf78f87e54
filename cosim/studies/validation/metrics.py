"""How a model of the year is scored: its errors, its duration curves, its smallest size that passes, and its regret."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError, suggest
from cosim.notes import Note, merged
from cosim.results.breaches import broken_limits
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.size import Range, SizeSpec
from cosim.scenario.sections.year_models import REGRET
from cosim.simulation import InnerSimulation
from cosim.studies.models import build_model
from cosim.studies.reduction import ReducedModel, Trace, unsolved
from cosim.studies.reduction.drivers import stores_of
from cosim.studies.sizing import size_with
from cosim.studies.sizing.evaluation import changes_inputs, evaluated
from cosim.studies.sizing.later_years import common_horizon
from cosim.studies.sizing.result import Candidate, ranked
from cosim.studies.sizing.space import key_of
from cosim.studies.validation.result import DURATION_SHARES, CurvePoint, Metric, Pick, Smallest, Tolerance
from cosim.studies.year_model import Outcome, Parameters, YearModel, outcome_of

_KEYS = (
    *("loss_kwh", "import_kwh", "export_kwh", "peak_import_kw", "peak_export_kw", "curtailed_kwh", "unserved_kwh"),
    *("energy_cost", "demand_cost", "fuel_cost", "start_cost", "reserve_cost", "total_cost"),
    *("vm_min_pu", "vm_max_pu", "voltage_violation_hours", "loading_max_percent", "overload_hours"),
    *("expected_vm_min_pu", "expected_vm_max_pu"),
    *("import_violation_hours", "export_violation_hours", "charged_kwh", "discharged_kwh"),
)
_SIGNALS = ("network.import_kw", "network.loss_kw", "network.vm_min_pu", "network.vm_max_pu")
_DEFAULT_TOLERANCE: Tolerance = {"loss_kwh": "1%", "energy_cost": "1%", "vm_min_pu": 0.002, "vm_max_pu": 0.002}
_EVERY_SIZE_UP_TO = 24
_GROWTH = 1.5


def compared_keys(whole: Scenario, summary: Mapping[str, float]) -> list[str]:
    """The summary keys that are compared even without a tolerance."""
    cycles = [f"{name}.full_cycles" for name in stores_of(whole)]
    return [key for key in (*_KEYS, *cycles) if key in summary]


def check_tolerance(tolerance: Tolerance, scenario: Scenario, summary: Mapping[str, float], field: str) -> None:
    issues = [
        InputIssue(f"the summary has no '{key}'", suggest(key, [*summary, REGRET]), field=f"{field}.{key}")
        for key in tolerance
        if key != REGRET and key not in summary
    ]
    if REGRET in tolerance and not scenario.size:
        issues.append(InputIssue("regret needs a size section", "Add one, or remove this", field=f"{field}.{REGRET}"))
    if issues:
        raise InputError(*issues)


def metrics_of(full: Outcome, reduced: Outcome, keys: Iterable[str], tolerance: Tolerance) -> dict[str, Metric]:
    def given(key: str) -> float | None:
        value = reduced.summary.get(key, math.nan)
        return float(value) if math.isfinite(value) else None

    return {
        key: Metric(
            float(full.summary[key]),
            given(key),
            tolerance.get(key),
            reduced.intervals.get(key),
            full.intervals.get(key),
        )
        for key in dict.fromkeys([*keys, *tolerance])
        if key != REGRET
    }


def trace_full_year(scenario: Scenario, inputs: Inputs) -> Trace:
    plain = scenario.model_copy(update={"expect": []})
    results = InnerSimulation(plain, record=_SIGNALS, threads=1, inputs=inputs).run()
    if failure := unsolved(results.summary):
        return Trace(failure)
    signals = {name: results.values(name) for name in _SIGNALS}
    return Trace(outcome_of(results), signals, np.ones(inputs.timeline.steps))


def trace_model(model: YearModel, scenario: Scenario) -> Trace:
    """Runs a model. If one of its days or states cannot be solved, that is a failed model, and no error."""
    try:
        return model.trace(scenario, _SIGNALS) if isinstance(model, ReducedModel) else Trace(model.evaluate(scenario))
    except SimulationError as error:
        return Trace(Outcome(reason=str(error)))


def duration_curves(signals: Mapping[str, Floats], weights: Floats) -> dict[str, Floats]:
    """For each of `DURATION_SHARES`, the value that is reached or exceeded for that share of the time."""
    curves = {}
    for name, values in signals.items():
        known = np.flatnonzero(np.isfinite(values))
        if len(falling := known[np.argsort(-values[known], kind="stable")]):
            elapsed = np.cumsum(weights[falling])
            curves[name.removeprefix("network.")] = values[
                falling[np.searchsorted(elapsed / elapsed[-1], DURATION_SHARES)]
            ]
    return curves


def find_smallest(
    model: ReducedModel, scenario: Scenario, full: Outcome, tolerance: Tolerance, advance: Callable[[], None]
) -> Smallest | None:
    """Finds the fewest days or states with which a model meets a tolerance. None if the model has only one size.

    It tries every small size, and then sizes that grow by half. Then it tries those just below the first that passes.
    """
    if not (sizes := list(model.sizes())):
        return None
    judged = {key: bound for key, bound in tolerance.items() if key != REGRET}
    judged = judged or {key: bound for key, bound in _DEFAULT_TOLERANCE.items() if key in full.summary}
    points: dict[int, CurvePoint] = {}

    def passes(size: int) -> bool:
        resized = model.resized(size)
        if resized.size not in points:
            outcome = trace_model(resized, scenario).outcome
            points[resized.size] = CurvePoint(resized.size, metrics_of(full, outcome, (), judged))
        advance()
        return points[resized.size].passed

    ladder = sizes[:_EVERY_SIZE_UP_TO]
    while ladder[-1] < sizes[-1]:
        ladder.append(min(round(ladder[-1] * _GROWTH), sizes[-1]))
    verdicts = [passes(size) for size in ladder]
    if any(verdicts) and (first := verdicts.index(True)):
        for size in range(ladder[first - 1] + 1, ladder[first]):
            if passes(size):
                break
    return Smallest(model.unit, judged, [points[size] for size in sorted(points)])


def regrets(
    scenario: Scenario,
    inputs: Inputs,
    reference: str,
    models: Mapping[str, YearModel],
    workers: int | None,
    progress: bool,
) -> tuple[dict[str, Pick], list[Note]]:
    """Sizes on each model, and runs each model's choice on the reference. Also gives the notes that bear on regret.

    Regret is measured from the best feasible design that any model found. So it cannot be negative just because the
    search on the reference missed the optimum.
    """
    spec = scenario.size and scenario.size.model_copy(update={"rerun": 1})
    study = scenario.model_copy(update={"size": spec})
    horizon_years = common_horizon(scenario, spec) if spec else None
    rebuilds = horizon_years or (spec and any(map(changes_inputs, [*spec.vary, *(spec.baseline or ())])))
    sizings = {
        name: size_with(study, inputs, model=name if rebuilds else model, workers=workers, progress=progress)
        for name, model in models.items()
    }
    picks = {name: sizing.picked for name, sizing in sizings.items()}
    real: dict[str, Candidate] = {}
    for pick in (picks[reference], *picks.values()):
        if pick and (key := key_of(pick.parameters)) not in real:
            is_known = pick is picks[reference]
            real[key] = pick if is_known else _on_reference(pick, scenario, inputs, reference, horizon_years)
    if spec and _is_allowed((baseline := sizings[reference].baseline).parameters, spec):
        real.setdefault(key_of(baseline.parameters), baseline)
    best = next(iter(ranked(real.values())), None)
    found = {reference: _pick(best, best, best, None)}
    for name, pick in picks.items():
        if name != reference:
            tolerance = scenario.reduce[name].tolerance.get(REGRET)
            found[name] = _pick(pick, pick and real[key_of(pick.parameters)], best, tolerance)
    return found, merged(note for s in sizings.values() for note in s.notes if note.code == "perfect_foresight")


def _is_allowed(parameters: Parameters, spec: SizeSpec) -> bool:
    """Whether a design lies within the ranges of the `size` section."""

    def allows(path: str, value: Any) -> bool:
        values = spec.vary.get(path)
        if isinstance(values, Range):
            return isinstance(value, int | float) and values.min <= value <= values.max
        return isinstance(values, tuple) and value in values

    return bool(parameters) and all(allows(*item) for item in parameters.items())


def _on_reference(
    pick: Candidate, scenario: Scenario, inputs: Inputs, reference: str, horizon_years: float | None
) -> Candidate:
    """A model's choice, with its outcome on the reference."""
    design = scenario.override(pick.parameters)
    try:
        outcome = evaluated(build_model(reference, design, inputs.serving(design)), design, horizon_years)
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
