"""What one run says: its verdict, the limits that it broke, and its figures."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.formatting import ABSENT, counted, is_known, listed, number, percent, quantity, unit
from cosim.notes import findings
from cosim.reporting.page import Alarm, Key, Page, PageTable, Summary, Tile
from cosim.reporting.stored import FeederShape, Run, varies
from cosim.reporting.wording import MONEY, capitalised, label, titled
from cosim.results.breaches import LEFT_OUT, LOADING_SLACK_PERCENT, REMEDIES, VOLTAGE_SLACK_PU, breaches
from cosim.results.expectations import Verdict, judge, stored_rules
from cosim.results.group_figures import without_members
from cosim.results.layout import LOADINGS, TABLES, goes_by_name

_FIGURES_IN_A_ROW = 3
_WORST_DAYS = 3
_MOST_CELLS = 5_000_000  # of a table that an expectation would have to read whole
_WORST = (
    ("Most unserved demand", "unserved_kw", 1),
    ("Farthest outside voltage limits", "voltage_excess_pu", 1),
    ("Lowest voltage", "vm_min_pu", -1),
    ("Highest voltage", "vm_max_pu", 1),
    ("Highest unbalance", "unbalance_max_percent", 1),
    ("Highest loading", "loading_max_percent", 1),
    ("Highest import", "import_kw", 1),
    ("Highest export", "import_kw", -1),
)
_EXTREMES = ("vm_min_pu", "vm_max_pu", "unbalance_max_percent", "loading_max_percent")  # kept for each element
_RELAYS = ("regulator", "tap_changer", "capacitor_control", "switched_capacitor")
_TROUBLES = {
    "unserved_kwh": "{} of demand went unserved",
    "voltage_violation_hours": "voltages were outside their limits for {}",
    "overload_hours": "branches were overloaded for {}",
    "import_violation_hours": "the import limit was exceeded for {}",
    "export_violation_hours": "the export limit was exceeded for {}",
}


def run_page(run: Run, verdicts: Sequence[Verdict | None], times: Mapping[str, str]) -> Page:
    """It reads no signal, so it is quick for a run of any length.

    A verdict is None for an expectation that could not be judged. `times` is `Run.times()`, or empty.
    """
    broken = [Alarm(f"Expected {v.reason.rstrip('.')}.") for v in verdicts if v and not v.holds]
    return Page(
        "Run",
        _answer(run, len(broken)),
        [*_details(run), *expectations_held(verdicts)],
        [*broken_limits(run, times), *broken],
        [*run_notes(run), *expectation_notes(verdicts)],
        list(_tiles(run, times)),
        {"Summary": list(_figures_by_device(run.summary, run.scenario.get("name", "")))},
    )


def broken_limits(run: Run, times: Mapping[str, str]) -> Iterator[Alarm]:
    """Each with when it began and where it was worst."""
    for key, text in breaches(run.summary).items():
        first = f", first on {times[key]}" if key in times else ""
        yield Alarm(f"{text}{first}.{_particulars(run, key)}", f"{REMEDIES[key]}.")


def run_notes(run: Run) -> Iterator[str]:
    """What breaks no limit, but bears on the figures."""
    yield from findings(run.results.notes)
    if run.feeder and run.summary["failed_steps"] < run.summary["steps"]:
        dead = np.flatnonzero(np.isnan(run.feeder.of_buses("vm_min_pu"))).tolist()
        if names := listed(run.feeder.name("bus", bus) for bus in dead):
            yield f"{counted(len(dead), 'bus', 'buses')} had no voltage in any step: {names}."
    if "verify_vm_error_pu" in run.summary:
        steps, error = counted(run.summary["verified_steps"], "step"), run.summary["verify_vm_error_pu"]
        peer = "OpenDSS" if goes_by_name(run.results.store) else "pandapower"
        yield f"{peer} solved {steps} again. The largest difference in voltage is {quantity(error, 'vm_pu')}"


def stored_verdicts(run: Run) -> Iterator[Verdict | None]:
    """On the expectations of the run's scenario. None where a signal was not recorded, or is too large to read."""
    is_large = bool(run.feeder and run.steps * len(run.feeder.ids) > _MOST_CELLS)
    for rule in stored_rules(run.results):
        try:
            yield None if is_large and set(rule.signals()) & set(TABLES) else judge([rule], run.results)[0]
        except InputError:
            yield None


def expectations_held(verdicts: Sequence[Verdict | None]) -> Iterator[str]:
    held = sum(bool(verdict and verdict.holds) for verdict in verdicts)
    if held and held == len(verdicts):
        yield {1: "Its expectation holds.", 2: "Both expectations hold."}.get(held, f"All {held} expectations hold.")
    elif verdicts and all(verdicts):
        yield f"{held} of {len(verdicts)} expectations hold."


def expectation_notes(verdicts: Sequence[Verdict | None]) -> Iterator[str]:
    for position, verdict in enumerate(verdicts, 1):
        if verdict is None:
            yield f"Expectation {position} is not judged on this page. `cosim test` judges it."
        elif verdict.holds and verdict.warning:
            yield f"{verdict.rule}: {verdict.warning}"


def summary_table(summary: Summary) -> PageTable:
    """Each figure with both its name in words and its key."""
    rows = [(label(key), number(value, key), unit(key), key) for key, value in without_members(summary).items()]
    return PageTable("Every figure of the summary", ("Figure", "Value", "Unit", "Key"), rows, folded=True)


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
        if values is None or (key.startswith("vm_") and not varies(values)):
            continue
        for rank, step in enumerate(_worst_of_each_day(run, sign * values, -np.inf if "vm_" in key else 1e-7)):
            flagged += [len(rows)] * bool(key in breaks and violations[breaks[key]][step])
            row = ["" if rank else title, run.when(step), quantity(abs(values[step]), key)]
            if run.feeder:  # the worst step's place is known even where no table was recorded
                row.append(_where(run, key, step) if rank or key not in _EXTREMES else _place_of(run.feeder, key))
            rows.append(row + [number(own[step], name) for name, own in context.items()])
    if rows:
        header = ["", "When", "Value", *(["Where"] if run.feeder else []), *map(titled, context)]
        yield PageTable("The worst hours", header, rows, "The worst step of each of the worst days.", flagged)


def _answer(run: Run, broken: int) -> str:
    found = breaches(run.summary)
    troubles = [text.format(quantity(run.summary[key], key)) for key, text in _TROUBLES.items() if key in found]
    troubles += [f"{counted(broken, 'expectation')} failed"] * bool(broken)
    if "failed_steps" in found:
        failed = f"{number(run.summary['failed_steps'])} of {counted(run.summary['steps'], 'step')} could not be solved"
        return f"These results are incomplete: {failed}."
    if troubles:
        return capitalised(listed(troubles)) + "."
    if not run.feeder:
        cost = run.summary.get("total_cost")
        served = "All demand was served" if run.summary["demand_kwh"] else "Every step was run, with no demand to serve"
        return (
            served
            + (f", at a total cost of {number(cost, 'total_cost')} {run.currency}".rstrip() if cost else "")
            + "."
        )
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
    yield f"Demand was {amount('demand_kwh')}" + (f"; {listed(parts)}." if parts else ".")
    if summary.get("charged_kwh") or summary.get("discharged_kwh"):
        yield f"Storage took in {amount('charged_kwh')} and gave back {amount('discharged_kwh')}."
    moves = {name: summary.get(f"{name}.operations", 0) for name, one in run.devices.items() if one["type"] in _RELAYS}
    if total := sum(moves.values()):
        most = max(moves, key=moves.__getitem__)
        busiest = f"; {most} made the most, {number(moves[most])}" * (len(moves) > 1)
        yield f"Taps and capacitors made {counted(total, 'move')}{busiest}."
    if run.feeder and "loading_max_percent" not in summary:
        yield "No line has a rating, so loading was not checked."


def _tiles(run: Run, times: Mapping[str, str]) -> Iterator[Tile]:
    summary, found = run.summary, breaches(run.summary)

    def tile(key: str, remark: str = "", flagged: bool = False) -> Iterator[Tile]:
        if is_known(summary.get(key)) and abs(summary[key]) > 1e-6:
            yield Tile(label(key), quantity(summary[key], key), remark, flagged)

    is_short, in_what = "failed_steps" in found, f"in {run.currency or f'the {MONEY}'}"
    yield from tile("total_cost", "without the failed steps" if is_short else in_what, is_short)
    if share := summary.get("renewable_share"):
        yield Tile("Renewable share", percent(100 * share), "of the energy used")
    yield from tile("fuel_l")
    yield from tile("unserved_kwh", f"over {quantity(summary['unserved_hours'], 'hours')}", flagged=True)
    for way in ("import", "export"):
        yield from tile(f"peak_{way}_kw", times.get(f"peak_{way}_kw", ""), f"{way}_violation_hours" in found)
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
            yield from tile(key, _place_of(feeder, key), bool(is_beyond))
    yield from tile("unbalance_max_percent", _place_of(feeder, "unbalance_max_percent"))
    yield from tile("loading_max_percent", _place_of(feeder, "loading_max_percent"), "overload_hours" in found)


def _place_of(feeder: FeederShape, key: str) -> str:
    """The node, bus or branch that had one of the run's `_EXTREMES`."""
    values = feeder.of_branches(key) if key == "loading_max_percent" else feeder.of_buses(key)
    if not np.isfinite(values).any():
        return ABSENT
    place = int(np.nanargmax(-values if key == "vm_min_pu" else values))
    if key == "loading_max_percent":
        return feeder.branch_names[place]
    return feeder.name_extreme(place, key) if key.startswith("vm_") else feeder.name("bus", place)


def _figures_by_device(summary: Summary, title: str) -> Iterator[PageTable]:
    """The figures of the whole system, then those of each device, several in a row."""
    yield PageTable(title, (), [(Key(k), number(value, k), unit(k)) for k, value in summary.items() if "." not in k])
    cells: dict[str, list[str]] = {}
    for key, value in without_members(summary).items():
        device, _, figure = key.rpartition(".")
        if device:
            cells.setdefault(device, []).append(f"{figure} {number(value, key)}")
    rows = [
        ("" if start else device, "   ".join(texts[start : start + _FIGURES_IN_A_ROW]))
        for device, texts in cells.items()
        for start in range(0, len(texts), _FIGURES_IN_A_ROW)
    ]
    if rows:
        yield PageTable("", (), rows)


def _particulars(run: Run, key: str) -> str:
    """What follows the first sentence about a broken limit, with a space before it."""
    if key == "failed_steps":
        return f" {LEFT_OUT}"
    if not (feeder := run.feeder):
        return ""
    if key == "voltage_violation_hours":
        excess = np.nan_to_num(feeder.beyond_limits)
        bus, count = int(excess.argmax()), np.count_nonzero(excess > VOLTAGE_SLACK_PU)
        unsolved = " That includes the steps with no solution." * bool(run.summary["failed_steps"])
        lowest, lower, highest, upper = (
            feeder.of_buses(column)[bus] for column in ("vm_min_pu", "lower_limit_pu", "vm_max_pu", "upper_limit_pu")
        )
        is_low = lower - lowest > highest - upper
        vm_pu, limit, column = (lowest, lower, "vm_min_pu") if is_low else (highest, upper, "vm_max_pu")
        worst = f"{feeder.name_extreme(bus, column)}, at {quantity(vm_pu, 'vm_pu')} against a limit of {limit:g}"
        return unsolved + (_affected(int(count), "buses", worst) if count else "")
    if key == "overload_hours":
        loading = np.nan_to_num(feeder.of_branches("loading_max_percent"))
        over = {
            feeder.branch_names[b] for b in np.flatnonzero(loading > run.loading_limit_percent + LOADING_SLACK_PERCENT)
        }
        worst = f"{feeder.branch_names[loading.argmax()]}, at {quantity(loading.max(), 'loading_percent')}"
        return _affected(len(over), "branches", worst)
    return ""


def _affected(count: int, what: str, worst: str) -> str:
    return f" It is {worst}." if count == 1 else f" It affects {count:,} {what}; the worst is {worst}."


def _worst_of_each_day(run: Run, values: Floats, floor: float) -> list[int]:
    steps = np.flatnonzero(values > floor)
    steps = steps[np.argsort(-values[steps], kind="stable")]
    firsts = np.unique(run.edges[steps].astype("datetime64[D]"), return_index=True)[1]
    return [int(step) for step in steps[np.sort(firsts)[:_WORST_DAYS]]]


def _where(run: Run, key: str, step: int) -> str:
    """The bus or branch at which the network had this extreme in this step."""
    if not (feeder := run.feeder) or key.endswith("_kw"):
        return ""
    if key == "unbalance_max_percent":
        row = run.row("bus.unbalance_percent", step)
        return ABSENT if row is None else feeder.name("bus", int(np.nanargmax(row)))
    if key != "loading_max_percent" and feeder.has_phases:
        return _which_node(run, feeder, key, step)
    rows = {name: run.row(name, step) for name in (LOADINGS if key == "loading_max_percent" else TABLES[:1])}
    found = []
    for name, row in rows.items():
        if row is not None and np.isfinite(row).any():
            if key == "voltage_excess_pu":
                row = np.fmax(feeder.of_buses("lower_limit_pu") - row, row - feeder.of_buses("upper_limit_pu"))
            row = -row if key == "vm_min_pu" else row
            found.append((np.nanmax(row), feeder.name(name.partition(".")[0], int(np.nanargmax(row)))))
    return max(found)[1] if found else ABSENT


def _which_node(run: Run, feeder: FeederShape, key: str, step: int) -> str:
    """The same for a voltage in an unbalanced network, where a bus's mean would point to the wrong place."""
    if (row := run.row("node.vm_pu", step)) is None:
        return ABSENT
    store = run.results.store
    row = np.where(store.read("network/node/neutral"), np.nan, row)
    if key == "voltage_excess_pu":
        bus = [feeder.position[number] for number in store.read("network/node/bus").tolist()]
        row = np.fmax(feeder.of_buses("lower_limit_pu")[bus] - row, row - feeder.of_buses("upper_limit_pu")[bus])
    return (
        feeder.name("node", int(np.nanargmax(-row if key == "vm_min_pu" else row)))
        if np.isfinite(row).any()
        else ABSENT
    )
