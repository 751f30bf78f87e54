"""The sentences of a study that its report tells in another way, and so must be able to recognise."""

from collections.abc import Mapping

from cosim.results.breaches import breaches, broken_limits

CUT_SHORT = "The time limit ended the search, so a better design may exist. `cosim size --resume` goes on from here."
_UNMET = {
    "failed_steps": "The power flow has no solution in {failed_steps} steps",
    "voltage_violation_hours": "A voltage is outside its limits for {voltage_violation_hours:g} h: "
    "the range is {vm_min_pu:.4f} to {vm_max_pu:.4f} p.u.",
    "overload_hours": "A line or transformer is overloaded for {overload_hours:g} h, up to {loading_max_percent:.1f}%",
    "import_violation_hours": "Import is over its limit for {import_violation_hours:g} h, at {peak_import_kw:,.1f} kW",
    "export_violation_hours": "Export is over its limit for {export_violation_hours:g} h, at {peak_export_kw:,.1f} kW",
}


def baseline_is_better(objective: str) -> str:
    return f"The baseline has a better {objective} than any feasible candidate."


def breaches_of_best(summary: Mapping[str, float]) -> dict[str, str]:
    """By summary key."""
    text = "The best has {} of {:,.6g}. Only what `expect` forbids makes a candidate infeasible."
    return {key: text.format(key, summary[key]) for key in breaches(summary)}


def unmet_by_replay(summary: Mapping[str, float], *, keep_limits: bool = True) -> list[str]:
    keys = ["failed_steps"] if summary["failed_steps"] else []
    keys += broken_limits(summary) if keep_limits else []
    return [_UNMET[key].format_map(summary) for key in keys]
