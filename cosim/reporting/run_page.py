"""The report of one run."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from cosim import formatting
from cosim.device import roles
from cosim.formatting import counted, is_known, percent, quantity
from cosim.reporting import drawing, tables, wording
from cosim.reporting import tables as findings
from cosim.reporting.feeder_charts import feeder_charts
from cosim.reporting.page import Block, Chart, Page, Tile
from cosim.reporting.run import Run
from cosim.reporting.time_charts import balance_chart, heat_map
from cosim.results.breaches import VOLTAGE_SLACK_PU, breaches, remedies

_LEAST_DAYS = 3  # for a map of days by hours
_LONGEST_STEP_S = 6 * 3600
_TROUBLES = {
    "unserved_kwh": "{} of demand went unserved",
    "voltage_violation_hours": "voltages were outside their limits for {}",
    "overload_hours": "branches were overloaded for {}",
    "import_violation_hours": "the import limit was exceeded for {}",
    "export_violation_hours": "the export limit was exceeded for {}",
}


def run_page(run: Run) -> Page:
    held, broken, unjudged = findings.expectations(run)
    details = list(_details(run))
    if held and not broken and not unjudged:
        details.append(
            {1: "Its expectation holds.", 2: "Both expectations hold."}.get(held, f"All {held} expectations hold.")
        )
    sections: dict[str, Iterator[Block]] = {
        "Feeder": feeder_charts(run),
        "Power": balance_chart(run),
        "Days and hours": heat_maps(run),
        "Duration curves": duration_curves(run),
        "Costs": tables.cost_chart(run.summary),
        "Worst hours": tables.worst_steps(run),
        "Inputs and figures": chain(tables.inputs_tables(run.attributes), [tables.summary_table(run.summary)]),
    }
    alarms, notes = findings.alarms(run) + broken, [*findings.notes(run), *unjudged]
    answer = _answer(run, len(broken))
    return Page(
        "Run",
        run.attributes,
        answer,
        details,
        alarms,
        notes,
        list(_tiles(run)),
        sections,
        run.period,
        remedies(run.summary),
    )


def heat_maps(run: Run) -> Iterator[Chart]:
    if run.steps * run.step_s < _LEAST_DAYS * 86_400 or run.step_s > _LONGEST_STEP_S:
        return
    for name in ("import_kw", "vm_min_pu", "vm_max_pu", "loading_max_percent", "unserved_kw"):
        if (values := run.signal(f"network.{name}")) is not None and drawing.varies(values):
            keep = "lowest" if name == "vm_min_pu" else "farthest"
            exports = name == "import_kw" and bool((values < -1e-6).any())
            yield heat_map(run, name, values, keep, "Blue is import, and orange is export." * exports)
    if (total := run.total_of(roles.STORAGE, "p_kw")) is not None and drawing.is_used(total):
        yield heat_map(run, "storage_kw", total, signs="Blue is charging, and orange is discharging.")


def duration_curves(run: Run) -> Iterator[Chart]:
    for name in ("import_kw", "loss_kw", "vm_min_pu", "vm_max_pu", "loading_max_percent"):
        if (values := run.signal(f"network.{name}")) is not None and drawing.varies(values):
            order = ["Demand less PV and wind", wording.label(name)]
            series = {order[1]: values}
            if name == "import_kw" and (net_kw := run.signal("network.net_load_kw")) is not None:
                series = (
                    {order[0]: np.where(run.failed, np.nan, net_kw)} if drawing.is_used(net_kw - values) else {}
                ) | series
            yield drawing.durations(name, series, order)


def _answer(run: Run, broken: int) -> str:
    found = breaches(run.summary)
    troubles = [text.format(quantity(run.summary[key], key)) for key, text in _TROUBLES.items() if key in found]
    troubles += [f"{counted(broken, 'expectation')} failed"] * bool(broken)
    if "failed_steps" in found:
        failed = f"{run.summary['failed_steps']:,.0f} of {counted(run.steps, 'step')} could not be solved"
        return f"These results are incomplete: {failed}."
    if troubles:
        return wording.capitalised(formatting.listed(troubles)) + "."
    if not run.feeder:
        cost = run.summary.get("total_cost")
        served = "All demand was served" if run.summary["demand_kwh"] else "Every step was run, with no demand to serve"
        return served + (f", at a total cost of {formatting.number(cost, 'total_cost')}." if cost else ".")
    limits = "voltage and loading" if "loading_max_percent" in run.summary else "voltage"
    return f"All demand was served, and every {limits} stayed within its limits."


def _details(run: Run) -> Iterator[str]:
    summary = run.summary

    def amount(key: str) -> str:
        return quantity(summary[key], key)

    parts = [
        text.format(amount(key))
        for key, text in (
            ("import_kwh", "{} was imported"),
            ("generation_kwh", "{} was generated locally"),
            ("export_kwh", "{} was exported"),
            ("curtailed_kwh", "{} was curtailed"),
            ("loss_kwh", "{} was lost in the network"),
        )
        if summary.get(key, 0) > 1e-6
    ]
    yield f"Demand was {amount('demand_kwh')}" + (f"; {formatting.listed(parts)}." if parts else ".")
    if summary.get("charged_kwh") or summary.get("discharged_kwh"):
        yield f"Storage took in {amount('charged_kwh')} and gave back {amount('discharged_kwh')}."
    if run.feeder and "loading_max_percent" not in summary:
        yield "No line has a rating, so loading was not checked."


def _tiles(run: Run) -> Iterator[Tile]:
    summary, moments, found = run.summary, run.moments(), breaches(run.summary)

    def tile(key: str, remark: str = "", flagged: bool = False) -> Iterator[Tile]:
        if is_known(summary.get(key)) and abs(summary[key]) > 1e-6:
            yield Tile(wording.label(key), quantity(summary[key], key), remark, flagged)

    is_short = "failed_steps" in found
    yield from tile("total_cost", "without the failed steps" if is_short else f"in the {wording.MONEY}", is_short)
    yield from tile("unserved_kwh", f"over {quantity(summary['unserved_hours'], 'hours')}", flagged=True)
    for way in ("import", "export"):
        when = run.when(moments[f"peak {way}"]) if f"peak {way}" in moments else ""
        yield from tile(f"peak_{way}_kw", when, f"{way}_violation_hours" in found)
    if not (feeder := run.feeder):
        yield from tile("import_kwh")
        yield from tile("generation_kwh")
        return
    of_demand = 100 * summary["loss_kwh"] / summary["demand_kwh"] if summary["demand_kwh"] else None
    yield from tile("loss_kwh", f"{percent(of_demand)} of demand" if of_demand and not is_short else "")
    for key, limit, sign in (("vm_min_pu", "lower_limit_pu", -1), ("vm_max_pu", "upper_limit_pu", 1)):
        if np.isfinite(values := sign * feeder.of_buses(key)).any():
            beyond = values > sign * feeder.of_buses(limit) + VOLTAGE_SLACK_PU
            is_beyond = "voltage_violation_hours" in found and beyond.any()
            yield from tile(key, feeder.name("bus", int(np.nanargmax(values))), bool(is_beyond))
    if np.isfinite(loading := feeder.of_branches("loading_max_percent")).any():
        yield from tile("loading_max_percent", feeder.branch_names[np.nanargmax(loading)], "overload_hours" in found)
