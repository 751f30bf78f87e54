"""The figures that models are compared by."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.errors import Fault, InputError, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.tolerance import REGRET
from cosim.studies.reduction.drivers import named
from cosim.studies.validation.result import Metric, Tolerance
from cosim.studies.year_model import Outcome

_KEYS = (
    *("loss_kwh", "import_kwh", "export_kwh", "peak_import_kw", "peak_export_kw", "curtailed_kwh", "unserved_kwh"),
    *("energy_cost", "demand_cost", "fuel_cost", "start_cost", "reserve_cost", "total_cost"),
    *("vm_min_pu", "vm_max_pu", "voltage_violation_hours", "loading_max_percent", "overload_hours"),
    *("expected_vm_min_pu", "expected_vm_max_pu"),
    *("import_violation_hours", "export_violation_hours", "charged_kwh", "discharged_kwh"),
)
DURATION_SIGNALS = ("network.import_kw", "network.loss_kw", "network.vm_min_pu", "network.vm_max_pu")
DURATION_SHARES = np.linspace(0, 1, 501)


def compared_keys(whole: Scenario, summary: Mapping[str, float]) -> list[str]:
    cycles = [f"{name}.full_cycles" for name in named(whole, roles.STORAGE)]
    return [key for key in (*_KEYS, *cycles) if key in summary]


def check_tolerance(tolerance: Tolerance, scenario: Scenario, summary: Mapping[str, float], field: str) -> None:
    faults = [
        Fault(f"the summary has no '{key}'", suggest(key, [*summary, REGRET]), field=f"{field}.{key}")
        for key in tolerance
        if key != REGRET and key not in summary
    ]
    if REGRET in tolerance and not scenario.size:
        faults.append(Fault("regret needs a size section", "Add one, or remove this", field=f"{field}.{REGRET}"))
    if faults:
        raise InputError(*faults)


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
