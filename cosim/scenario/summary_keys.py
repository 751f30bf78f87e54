"""Summary keys that a scenario names and its run will not have, as far as that is plain before the run."""

import difflib
from collections.abc import Iterator

from cosim.errors import Fault, suggest
from cosim.scenario.schema import Scenario

_OF_RATINGS = ("loading_max_percent", "overload_hours")
# Which of these a run has depends on its devices and on what happens in it.
SYSTEM_KEYS = (
    *("steps", "failed_steps", "filled_steps", "hours", "verified_steps", "verify_vm_error_pu", "verify_loss_error_kw"),
    *("demand_kwh", "unserved_kwh", "unserved_hours", "generation_kwh", "curtailed_kwh", "charged_kwh"),
    *("discharged_kwh", "import_kwh", "export_kwh", "peak_import_kw", "peak_export_kw", "loss_kwh", "shunt_kwh"),
    *("vm_min_pu", "vm_max_pu", "voltage_violation_hours", *_OF_RATINGS),
    *("import_violation_hours", "import_violation_kwh", "export_violation_hours", "export_violation_kwh"),
    *("energy_cost", "loss_cost", "demand_cost", "fuel_cost", "start_cost", "reserve_cost", "planned_cost"),
    *("unserved_cost", "operating_cost", "loss_growth_cost", "investment", "capital_cost", "replacement_cost"),
    *("fixed_om_cost", "variable_om_cost", "deferral_benefit", "total_cost"),
    *("peak_shaved_kw", "daily_peak_shaved_kw", "daily_peak_shaved_percent"),
)
_LIKENESS = 0.75


def absent_keys(scenario: Scenario, has_ratings: bool) -> Iterator[Fault]:
    """The scenario is expanded, so that the parts of composites are among its devices."""
    devices = {"grid", *scenario.components, *scenario.controllers}
    has_own_keys = bool(scenario.commitment or scenario.schedule or scenario.uncertainty)
    for field, key in _named(scenario):
        device = key.rpartition(".")[0]
        if key in _OF_RATINGS and not has_ratings:
            problem = f"No branch has a rating, so the summary will have no '{key}'"
            yield Fault(problem, "Remove this, or give the network its ratings", field=field)
        elif device and device not in devices:
            remedy = "The network's figures have no prefix" if device == "network" else suggest(device, devices)
            yield Fault(f"No device is named '{device}', so the summary will have no '{key}'", remedy, field=field)
        elif not (device or has_own_keys) and _is_misspelt(key):
            yield Fault(f"The summary will have no '{key}'", suggest(key, SYSTEM_KEYS), field=field)


def _is_misspelt(key: str) -> bool:
    """A key unlike all of a run's may be a reduced model's own."""
    return key not in SYSTEM_KEYS and bool(difflib.get_close_matches(key.lower(), SYSTEM_KEYS, cutoff=_LIKENESS))


def _named(scenario: Scenario) -> Iterator[tuple[str, str]]:
    for number, rule in enumerate(scenario.expect):
        if rule.summary is not None:
            yield from ((f"expect.{number}", key) for key in (rule.summary, *rule.names()))
    for key, sign in scenario.size.objectives if scenario.size else ():
        yield f"size.{'minimize' if sign > 0 else 'maximize'}", key
