"""The figures that models are compared by."""

import math
from collections.abc import Iterable, Mapping

from cosim.errors import Fault, InputError, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.tolerance import REGRET
from cosim.studies.reduction.drivers import stores_of
from cosim.studies.validation.result import Metric, Tolerance
from cosim.studies.year_model import Outcome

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
