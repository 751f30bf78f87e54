"""The figures that models are compared by.

Runs a model of the year for its summary and its duration curves.

The smallest size at which a method meets a tolerance.
"""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import REGRET
from cosim.simulation import InnerSimulation
from cosim.studies.reduction import ReducedModel, Trace, unsolved
from cosim.studies.reduction.drivers import stores_of
from cosim.studies.validation.result import CurvePoint, Metric, Smallest, Tolerance
from cosim.studies.year_model import Outcome, YearModel, outcome_of

_KEYS = (
    *("loss_kwh", "import_kwh", "export_kwh", "peak_import_kw", "peak_export_kw", "curtailed_kwh", "unserved_kwh"),
    *("energy_cost", "demand_cost", "fuel_cost", "start_cost", "reserve_cost", "total_cost"),
    *("vm_min_pu", "vm_max_pu", "voltage_violation_hours", "loading_max_percent", "overload_hours"),
    *("expected_vm_min_pu", "expected_vm_max_pu"),
    *("import_violation_hours", "export_violation_hours", "charged_kwh", "discharged_kwh"),
)


def compared_keys(whole: Scenario, summary: Mapping[str, float]) -> list[str]:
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


def compare(full: Outcome, reduced: Outcome, keys: Iterable[str], tolerance: Tolerance) -> dict[str, Metric]:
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


_SIGNALS = ("network.import_kw", "network.loss_kw", "network.vm_min_pu", "network.vm_max_pu")
DURATION_SHARES = np.linspace(0, 1, 501)


def trace_full_year(scenario: Scenario, inputs: Inputs) -> Trace:
    plain = scenario.model_copy(update={"expect": []})
    results = InnerSimulation(plain, record=_SIGNALS, threads=1, inputs=inputs).run()
    if failure := unsolved(results.summary):
        return Trace(failure)
    signals = {name: results.values(name) for name in _SIGNALS}
    return Trace(outcome_of(results), signals, np.ones(inputs.timeline.steps))


def trace_model(model: YearModel, scenario: Scenario) -> Trace:
    """A made day or state may be one that cannot be solved. That is the model's failure, not the scenario's."""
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


_DEFAULT_TOLERANCE: Tolerance = {"loss_kwh": "1%", "energy_cost": "1%", "vm_min_pu": 0.002, "vm_max_pu": 0.002}
_EVERY_SIZE_UP_TO = 24
_GROWTH = 1.5


def find_smallest(
    model: ReducedModel, scenario: Scenario, full: Outcome, tolerance: Tolerance, advance: Callable[[], None]
) -> Smallest | None:
    """Tries every small size and ever fewer large ones, then all between the first pass and the failure before."""
    if not (sizes := list(model.sizes())):
        return None
    judged = {key: bound for key, bound in tolerance.items() if key != REGRET}
    judged = judged or {key: bound for key, bound in _DEFAULT_TOLERANCE.items() if key in full.summary}
    points: dict[int, CurvePoint] = {}

    def passes(size: int) -> bool:
        resized = model.resized(size)
        if resized.size not in points:
            outcome = trace_model(resized, scenario).outcome
            points[resized.size] = CurvePoint(resized.size, compare(full, outcome, (), judged))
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
