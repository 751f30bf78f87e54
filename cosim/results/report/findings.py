"""What went wrong in a run, in sentences."""

from collections.abc import Iterator

import numpy as np

from cosim.errors import InputError
from cosim.notes import findings
from cosim.results import wording
from cosim.results.breaches import LEFT_OUT, LOADING_SLACK_PERCENT, VOLTAGE_SLACK_PU, breaches
from cosim.results.expectations import judge, stored_rules
from cosim.results.layout import STATUS, TABLES
from cosim.results.report.feeder_charts import beyond_limits
from cosim.results.report.run import Run
from cosim.results.wording import counted

_MOST_CELLS = 5_000_000  # of a table that an expectation would have to read whole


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
    for number, rule in enumerate(stored_rules(run.results), 1):
        try:
            verdict = None if is_large and set(rule.signals()) & set(TABLES) else judge([rule], run.results)[0]
        except InputError:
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
    yield from findings(run.results.notes)
    if run.feeder and not run.failed.all() and len(dead := np.flatnonzero(np.isnan(run.feeder.of_buses("vm_min_pu")))):
        names = wording.listed(run.feeder.name("bus", bus) for bus in dead.tolist())
        yield f"{counted(len(dead), 'bus', 'buses')} had no voltage in any step: {names}."
    if "verify_vm_error_pu" in run.summary:
        steps, error = counted(run.summary["verified_steps"], "step"), run.summary["verify_vm_error_pu"]
        yield f"pandapower solved {steps} again. The largest difference in voltage is {error:.1e} p.u."


def _particulars(run: Run, key: str) -> str:
    if key == "failed_steps":
        return f" {LEFT_OUT}"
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
