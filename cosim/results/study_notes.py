"""The limits that the replay of a schedule breaks, in sentences."""

from collections.abc import Mapping

from cosim.results.breaches import broken_limits

_UNMET = {
    "failed_steps": "The power flow has no solution in {failed_steps} steps",
    "voltage_violation_hours": "A voltage is outside its limits for {voltage_violation_hours:g} h: "
    "the range is {vm_min_pu:.4f} to {vm_max_pu:.4f} p.u.",
    "overload_hours": "A line or transformer is overloaded for {overload_hours:g} h, up to {loading_max_percent:.1f}%",
    "import_violation_hours": "Import is over its limit for {import_violation_hours:g} h, at {peak_import_kw:,.1f} kW",
    "export_violation_hours": "Export is over its limit for {export_violation_hours:g} h, at {peak_export_kw:,.1f} kW",
}


def unmet_by_replay(summary: Mapping[str, float], *, keep_limits: bool = True) -> list[str]:
    keys = ["failed_steps"] if summary["failed_steps"] else []
    keys += broken_limits(summary) if keep_limits else []
    return [_UNMET[key].format_map(summary) for key in keys]
