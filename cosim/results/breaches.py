"""The limits that a summary shows to be broken, in words; and which of its figures can be set beside another run's."""

import math
from collections.abc import Mapping

from cosim.formatting import counted, quantity
from cosim.notes import Note

# Less than these is rounding, not a violation.
VOLTAGE_SLACK_PU, LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW = 1e-7, 1e-5, 1e-4
_GRID_SLACK_SHARE, _GRID_SLACK_KW = 1e-6, 1e-3  # a controller holds a limit only to the accuracy of the power flow
LEFT_OUT = "Import, losses, voltages and the cost of energy leave that time out."
_BREACHES = {
    "failed_steps": "{} could not be solved",
    "unserved_kwh": "{} of demand was not served",
    "voltage_violation_hours": "A voltage was outside its limits for {}",
    "overload_hours": "A line or transformer was overloaded for {}",
    "import_violation_hours": "The import limit was exceeded for {}",
    "export_violation_hours": "The export limit was exceeded for {}",
}
REMEDIES = {
    "failed_steps": "To solve every step, check the sizes and units of what the network carries",
    "unserved_kwh": "To serve it all, add or enlarge a battery or generator that is grid_forming",
    "voltage_violation_hours": "To hold the voltage, add a controller such as volt_var, or lower the power at that bus",
    "overload_hours": "To relieve the branch, add storage or lower the power behind it, or enlarge it with network.set",
    "import_violation_hours": "To keep the import limit, use peak_shaving with enough storage",
    "export_violation_hours": "To keep the export limit, use an export_limit controller",
}
_UNMET = {
    "failed_steps": "The power flow has no solution in {failed_steps} steps",
    "voltage_violation_hours": "A voltage is outside its limits for {voltage_violation_hours:g} h: "
    "the range is {vm_min_pu:.4f} to {vm_max_pu:.4f} p.u.",
    "overload_hours": "A line or transformer is overloaded for {overload_hours:g} h, up to {loading_max_percent:.1f}%",
    "import_violation_hours": "Import is over its limit for {import_violation_hours:g} h, at {peak_import_kw:,.1f} kW",
    "export_violation_hours": "Export is over its limit for {export_violation_hours:g} h, at {peak_export_kw:,.1f} kW",
}
_WHOLE_DESPITE_FAILURE = ("steps", "failed_steps", "hours", "demand_kwh", "voltage_violation_hours", "investment")


def with_slack_kw(limit_kw: float) -> float:
    """The flow beyond which the grid's limit on import or export is broken."""
    return limit_kw * (1 + _GRID_SLACK_SHARE) + _GRID_SLACK_KW


def breaches(summary: Mapping[str, float | None]) -> dict[str, str]:
    """A sentence for each broken limit, by its summary key, without a full stop."""
    amounts = {key: amount for key in _BREACHES if (amount := summary.get(key) or 0) > 1e-6}
    return {
        key: _BREACHES[key].format(counted(amount, "step") if key == "failed_steps" else quantity(amount, key))
        for key, amount in amounts.items()
    }


def notes_on(summary: Mapping[str, float]) -> list[Note]:
    """The notes that follow from a summary alone."""
    notes = [
        Note(key, f"{text}. {LEFT_OUT}" if key == "failed_steps" else text, REMEDIES[key])
        for key, text in breaches(summary).items()
    ]
    if (filled := summary.get("filled_steps", 0)) > 0:
        text = f"Input had no value in {counted(filled, 'step')}, and was filled"
        notes.append(Note("filled_steps", text, "`cosim check` shows which series has the gaps"))
    return notes


def broken_limits(summary: Mapping[str, float]) -> list[str]:
    """The keys that count hours beyond a limit of the network or the grid, where there are any."""
    return [key for key in _BREACHES if key.endswith("_hours") and summary.get(key)]


def comparable(summary: Mapping[str, float]) -> dict[str, float]:
    """NaN for each figure that may leave failed steps out, since it would make its run look the better one."""
    is_whole = not summary.get("failed_steps")
    return {key: value if is_whole or key in _WHOLE_DESPITE_FAILURE else math.nan for key, value in summary.items()}


def unmet_by_replay(summary: Mapping[str, float], *, keep_limits: bool = True) -> list[Note]:
    """The requirements of a schedule that its replay does not meet. Each note's code is a summary key."""
    keys = ["failed_steps"] if summary["failed_steps"] else []
    keys += broken_limits(summary) if keep_limits else []
    return [Note(key, _UNMET[key].format_map(summary)) for key in keys]
