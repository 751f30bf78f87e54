"""What went wrong in a run, in sentences."""

import json
from collections.abc import Iterator, Mapping

import numpy as np
from pydantic import ValidationError

from cosim.errors import InputError
from cosim.results.expectations import judge
from cosim.results.layout import STATUS, TABLES
from cosim.results.report import wording
from cosim.results.report.feeder_charts import beyond_limits
from cosim.results.report.run import LOADING_SLACK_PERCENT, VOLTAGE_SLACK_PU, Run
from cosim.results.report.wording import counted, quantity
from cosim.scenario.expect import Expectation

_MOST_CELLS = 5_000_000  # of a table that an expectation would have to read whole
_BREACHES = {
    "failed_steps": "{} could not be solved",
    "unserved_kwh": "{} of demand was not served",
    "voltage_violation_hours": "A voltage was outside its limits for {}",
    "overload_hours": "A line or transformer was overloaded for {}",
    "import_violation_hours": "The import limit was exceeded for {}",
    "export_violation_hours": "The export limit was exceeded for {}",
}


def breaches(summary: Mapping[str, float | None]) -> dict[str, str]:
    """By summary key, without a full stop."""
    amounts = {key: amount for key in _BREACHES if (amount := summary.get(key) or 0) > 1e-6}
    return {
        key: _BREACHES[key].format(counted(amount, "step") if key == "failed_steps" else quantity(amount, key))
        for key, amount in amounts.items()
    }


def alarms(run: Run) -> list[str]:
    """Each breach, with when it began and where it was worst."""
    found, steps = [], run.violations()
    for key, text in breaches(run.summary).items():
        first = f", first on {run.when(int(steps[key].argmax()))}" if key in steps and steps[key].any() else ""
        found.append(f"{text}{first}.{_particulars(run, key)}")
    return found


def expectations(run: Run) -> tuple[int, list[str], list[str]]:
    """How many of the scenario's hold, why the others fail, and which of them this page cannot judge."""
    held, broken, unjudged = 0, [], []
    is_large = bool(run.feeder and run.steps * len(run.feeder.ids) > _MOST_CELLS)
    for number, entry in enumerate(run.scenario.get("expect", ()), 1):
        try:
            rule = Expectation.model_validate(entry)
            verdict = None if is_large and set(rule.signals()) & set(TABLES) else judge([rule], run.results)[0]
        except (InputError, ValidationError):
            verdict = None
        if verdict is None:
            unjudged.append(f"Expectation {number} is not judged on this page. `cosim test` judges it.")
        elif verdict.holds:
            held += 1
        else:
            broken.append(f"Expected {verdict.reason.rstrip('.')}.")
    return held, broken, unjudged


def notes(run: Run) -> Iterator[str]:
    """What is no breach, but bears on the figures."""
    if run.results.signals == [STATUS]:
        yield "No signal was recorded, so there are no charts over time. The scenario's `record` chooses them."
    if filled := run.summary.get("filled_steps"):
        yield f"Input had no value in {counted(filled, 'step')}, and was filled."
    for name, reading in json.loads(run.attributes["readings"]).items():
        yield from (f"Series {name}: {warning}" for warning in reading["warnings"])
    if run.feeder and not run.failed.all() and len(dead := np.flatnonzero(np.isnan(run.feeder.of_buses("vm_min_pu")))):
        names = wording.listed(run.feeder.name("bus", bus) for bus in dead.tolist())
        yield f"{counted(len(dead), 'bus', 'buses')} had no voltage in any step: {names}."
    if "verify_vm_error_pu" in run.summary:
        steps, error = counted(run.summary["verified_steps"], "step"), run.summary["verify_vm_error_pu"]
        yield f"pandapower solved {steps} again. The largest difference in voltage is {error:.1e} p.u."


def _particulars(run: Run, key: str) -> str:
    if key == "failed_steps":
        return " Import, losses, voltages and the cost of energy leave that time out."
    if not (feeder := run.feeder):
        return ""
    if key == "voltage_violation_hours":
        excess = np.nan_to_num(beyond_limits(feeder))
        bus, count = int(excess.argmax()), np.count_nonzero(excess > VOLTAGE_SLACK_PU)
        unsolved = " That includes the steps with no solution." * bool(run.failed.any())
        lowest, lower, highest, upper = (
            feeder.of_buses(column)[bus] for column in ("vm_min_pu", "lower_limit_pu", "vm_max_pu", "upper_limit_pu")
        )
        vm_pu, limit = (lowest, lower) if lower - lowest > highest - upper else (highest, upper)
        worst = f"{feeder.name('bus', bus)}, at {vm_pu:.4f} p.u. against a limit of {limit:g}"
        return unsolved + (_affected(int(count), "buses", worst) if count else "")
    if key == "overload_hours":
        loading = np.nan_to_num(feeder.of_branches("loading_max_percent"))
        over = {
            feeder.branch_names[b] for b in np.flatnonzero(loading > run.loading_limit_percent + LOADING_SLACK_PERCENT)
        }
        worst = f"{feeder.branch_names[loading.argmax()]}, at {loading.max():.1f}%"
        return _affected(len(over), "branches", worst)
    return ""


def _affected(count: int, what: str, worst: str) -> str:
    return f" It is {worst}." if count == 1 else f" It affects {count:,} {what}; the worst is {worst}."
