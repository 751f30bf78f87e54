"""The tables and cost charts that several kinds of report share.

What went wrong in a run, in sentences.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from cosim import formatting
from cosim.arrays import Floats
from cosim.economics.cash_flows import COST_ITEMS
from cosim.errors import InputError
from cosim.formatting import counted, number, quantity
from cosim.notes import findings
from cosim.reporting import drawing, wording
from cosim.reporting.feeder_charts import beyond_limits
from cosim.reporting.page import Chart, PageTable
from cosim.reporting.run import Run
from cosim.results.breaches import LEFT_OUT, LOADING_SLACK_PERCENT, VOLTAGE_SLACK_PU, breaches
from cosim.results.expectations import judge, stored_rules
from cosim.results.layout import STATUS, TABLES

Summary = Mapping[str, float]
_WORST_DAYS = 3
_MOST_ROWS = 400
_NETWORK_SOURCES = {"case": "pandapower's {}", "file": "the file {}", "simbench": "SimBench's {}", "net": "Python"}
_WORST = (
    ("Most unserved demand", "unserved_kw", 1),
    ("Farthest outside voltage limits", "voltage_excess_pu", 1),
    ("Lowest voltage", "vm_min_pu", -1),
    ("Highest voltage", "vm_max_pu", 1),
    ("Highest loading", "loading_max_percent", 1),
    ("Highest import", "import_kw", 1),
    ("Highest export", "import_kw", -1),
)


def cost_items(summary: Summary) -> dict[str, float]:
    """What adds up to the total, a benefit being negative."""
    items = {key: summary.get(key) or 0.0 for key in COST_ITEMS if key != "total_cost"}
    return {key: -value if key.endswith("benefit") else value for key, value in items.items() if abs(value) > 1e-7}


def cost_chart(summary: Summary) -> Iterator[Chart]:
    if items := cost_items(summary):
        shown = items | {"total_cost": summary["total_cost"]}
        names, tints = [wording.label(key) for key in shown], [drawing.BLUE] * len(items) + [drawing.INK]
        texts = [number(value) for value in shown.values()]
        drawn = drawing.bars(names, list(shown.values()), texts, f"Cost over the run ({wording.MONEY})", tints)
        caption = "Energy is what imports cost less what exports earn."
        if summary.get("loss_cost"):
            caption += f" It includes {number(summary['loss_cost'])} for losses."
        if summary.get("investment"):
            caption += f" Capital is this period's share of an investment of {number(summary['investment'])}."
        caption += " The energy of the steps that could not be solved is missing." * bool(summary["failed_steps"])
        yield Chart("costs", "Itemised costs", caption, drawn)


def cost_change_chart(before: Summary, after: Summary, caption: str) -> Iterator[Chart]:
    if not (formatting.is_known(before.get("total_cost")) and formatting.is_known(after.get("total_cost"))):
        return
    old, new = cost_items(before), cost_items(after)
    changes = {k: new.get(k, 0) - old.get(k, 0) for k in old | new if formatting.differs(old.get(k, 0), new.get(k, 0))}
    if changes:
        tints = [drawing.ORANGE if change > 0 else drawing.BLUE for change in changes.values()] + [drawing.INK]
        changes["total_cost"] = sum(changes.values())
        names, texts = [wording.label(key) for key in changes], [formatting.signed(number(v)) for v in changes.values()]
        drawn = drawing.bars(names, list(changes.values()), texts, f"Change over the run ({wording.MONEY})", tints)
        yield Chart("costs.change", "Where the money goes", f"{caption} Bars to the left are savings.", drawn)


def summary_table(summary: Summary) -> PageTable:
    rows = [(wording.label(key), number(value, key), formatting.unit(key), key) for key, value in summary.items()]
    return PageTable("Every figure of the summary", ("Figure", "Value", "Unit", "Key"), rows, folded=True)


def side_by_side(title: str, summaries: Mapping[str, Summary], keys: Iterable[str], folded: bool = False) -> PageTable:
    """The first case, and each other with its change from the first."""
    (base_name, base), *others = summaries.items()
    rows: list[list[str]] = []
    flagged = []
    for key in list(keys)[:_MOST_ROWS]:
        row = [wording.label(key), formatting.unit(key), number(base.get(key), key)]
        for _, summary in others:
            row += [number(summary.get(key), key), change(key, base.get(key), summary.get(key))]
        flagged += [len(rows)] * any(key in breaches(summary) for summary in summaries.values())
        rows.append(row)
    header = ["Figure", "Unit", base_name, *(text for name, _ in others for text in (name, "change"))]
    return PageTable(title, header, rows, flagged=flagged, folded=folded)


def change(key: str, before: float | None, after: float | None) -> str:
    """In percent where that means something, and blank where nothing changed."""
    if not (formatting.is_known(before) and formatting.is_known(after) and formatting.differs(before, after)):
        return ""
    share = None if key.endswith(("_pu", "_percent")) else formatting.change_percent(before, after)
    return formatting.signed(number(after - before, key) if share is None else formatting.percent(share))


def worst_steps(run: Run) -> Iterator[PageTable]:
    rows: list[list[str]] = []
    flagged, violations = [], run.violations()
    breaks = {"unserved_kw": "unserved_kwh", "loading_max_percent": "overload_hours"}
    breaks["voltage_excess_pu"] = "voltage_violation_hours"
    context = {
        name: values for name in ("demand_kw", "import_kw") if (values := run.signal(f"network.{name}")) is not None
    }
    for title, key, sign in _WORST:
        values = run.signal(f"network.{key}")
        if values is None or (key.startswith("vm_") and not drawing.varies(values)):
            continue
        for rank, step in enumerate(_worst_of_each_day(run, sign * values, -np.inf if "vm_" in key else 1e-7)):
            flagged += [len(rows)] * bool(key in breaks and violations[breaks[key]][step])
            row = ["" if rank else title, run.when(step), quantity(abs(values[step]), key)]
            row += [_where(run, key, step)] if run.feeder else []
            rows.append(row + [number(own[step]) for own in context.values()])
    if rows:
        header = ["", "When", "Value", *(["Where"] if run.feeder else []), *map(wording.titled, context)]
        yield PageTable("The worst hours", header, rows, "The worst step of each of the worst days.", flagged)


def inputs_tables(attributes: Mapping[str, Any]) -> Iterator[PageTable]:
    rows = [_reading(name, reading) for name, reading in json.loads(attributes.get("readings", "{}")).items()]
    if rows:
        header = ("Series", "Source", "Unit", "Step and span", "Gaps", "Min", "Mean", "Max", "Laid on the run")
        yield PageTable("How each series was read", header, rows)
    network = json.loads(attributes["scenario"]).get("network", {})
    sources = [text.format(_file_name(network[key])) for key, text in _NETWORK_SOURCES.items() if key in network]
    if sources:
        rows = [[f"From {sources[0]}."]]
        yield PageTable("How the network was read", (), rows)


def _reading(name: str, reading: Mapping[str, Any]) -> list[str]:
    unit, stated = reading["unit"] or "not stated", reading["stated_unit"]
    filled = (
        f", {formatting.counted(reading['filled'], 'step')} filled by {reading['fill']}" if reading["filled"] else ""
    )
    zone = reading["zone"] or ""
    return [
        name,
        f"{_file_name(reading['source'])} ({reading['column']})",
        f"{unit}, from {stated}" if stated and stated != unit else unit,
        f"{reading['step']}; {reading['span']}" + ("" if zone in reading["span"] else f" ({zone})"),
        f"{reading['gaps']:,}{filled}" if reading["gaps"] or filled else "none",
        *(number(reading[key]) for key in ("minimum", "mean", "maximum")),
        " ".join([wording.capitalised(reading["rule"]) + ".", *reading["notes"]]),
    ]


def _file_name(source: object) -> str:
    """A page is handed on, and the folders of its author's machine are nothing to its reader."""
    return PurePath(str(source)).name


def _worst_of_each_day(run: Run, values: Floats, floor: float) -> list[int]:
    steps = np.flatnonzero(values > floor)
    steps = steps[np.argsort(-values[steps], kind="stable")]
    firsts = np.unique(run.edges[steps].astype("datetime64[D]"), return_index=True)[1]
    return [int(step) for step in steps[np.sort(firsts)[:_WORST_DAYS]]]


def _where(run: Run, key: str, step: int) -> str:
    if not (feeder := run.feeder) or key.endswith("_kw"):
        return ""
    rows = {name: run.row(name, step) for name in (TABLES[1:] if key == "loading_max_percent" else TABLES[:1])}
    found = []
    for name, row in rows.items():
        if row is not None and np.isfinite(row).any():
            if key == "voltage_excess_pu":
                row = np.fmax(feeder.of_buses("lower_limit_pu") - row, row - feeder.of_buses("upper_limit_pu"))
            row = -row if key == "vm_min_pu" else row
            found.append((np.nanmax(row), feeder.name(name.partition(".")[0], int(np.nanargmax(row)))))
    return max(found)[1] if found else formatting.ABSENT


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
    for position, rule in enumerate(stored_rules(run.results), 1):
        try:
            verdict = None if is_large and set(rule.signals()) & set(TABLES) else judge([rule], run.results)[0]
        except InputError:
            verdict = None
        if verdict is None:
            unjudged.append(f"Expectation {position} is not judged on this page. `cosim test` judges it.")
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
        names = formatting.listed(run.feeder.name("bus", bus) for bus in dead.tolist())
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
