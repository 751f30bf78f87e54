"""Where the power came from and went to, step by step, with the batteries' state below it."""

from collections.abc import Iterator

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.results import wording
from cosim.results.layout import STATUS, TABLES
from cosim.results.report import drawing
from cosim.results.report.page import Chart
from cosim.results.report.run import Run
from cosim.results.report.time_charts import Curve, Panel, time_chart

_MOST_CURVES = 6
_MOST_PANELS = 5
_SOURCES = {"pv": "PV", "wind": "Wind"}
_TINTS = {
    "PV": "#F2C744",
    "Wind": drawing.SKY,
    "Other generation": drawing.ORANGE,
    "Generators": drawing.PURPLE,
    "Storage discharging": drawing.GREEN,
    "Other devices giving": drawing.BLUE,
    "Import": "#c5ced8",
    "Unserved": drawing.VERMILION,
    "Storage charging": "#8fd3bf",
    "Other devices drawing": "#7fb8d8",
    "Export": "#8b98a7",
}


def balance_chart(run: Run, share: float = 1) -> Iterator[Chart]:
    flows, absent = _power_flows(run)
    demand_kw = run.signal("network.demand_kw")
    if absent or demand_kw is None:
        if panels := list(_recorded_panels(run)):
            needed = wording.listed(absent + ["network.demand_kw"] * (demand_kw is None), 3)
            caption = f"The power balance needs {needed}, which the scenario's `record` leaves out."
            yield time_chart("signals", "Recorded signals", caption, run, panels, share)
        return
    curves = [
        Curve(name, values, {"color": _TINTS[name]}, stack="taken" if (values < 0).any() else "given")
        for name, values in flows.items()
        if drawing.is_used(values)
    ]
    curves.append(Curve("Demand", demand_kw, {"color": drawing.INK, "width": 1.4}))
    panels = [Panel("Power (kW)", curves, 300), *storage_panels(run), *price_panel(run)]
    caption = "Supply is stacked above zero. What stands above the demand line is stored or exported (below zero)"
    yield time_chart("balance", "Power balance", caption + (", or lost." if run.feeder else "."), run, panels, share)


def _power_flows(run: Run) -> tuple[dict[str, Floats], list[str]]:
    """What feeds the demand and losses (positive) and what else takes power (negative); and the signals it lacks."""
    flows, absent = {name: np.zeros(run.steps) for name in _TINTS}, []

    def read(name: str) -> Floats:
        if (values := run.signal(name)) is None:
            absent.append(name)
        return np.zeros(run.steps) if values is None else values

    def add(drawn_kw: Floats, giving: str, taking: str) -> None:
        flows[giving] += np.maximum(-drawn_kw, 0)
        flows[taking] -= np.maximum(drawn_kw, 0)

    add(-read("network.import_kw"), "Import", "Export")
    flows["Unserved"] += read("network.unserved_kw")
    flows["Other generation"] += read("network.own_generation_kw")
    add(read("network.own_storage_kw"), "Storage discharging", "Storage charging")
    for name, device in run.devices.items():
        if device["role"] == roles.SOURCE:
            flows[_SOURCES.get(device["type"], "Other generation")] -= read(f"{name}.p_kw")
        elif device["role"] == roles.GENERATOR:
            flows["Generators"] -= read(f"{name}.p_kw")
        elif device["role"] == roles.STORAGE:
            add(read(f"{name}.p_kw"), "Storage discharging", "Storage charging")
        elif device["injects"] and device["role"] != roles.LOAD:
            add(read(f"{name}.p_kw"), "Other devices giving", "Other devices drawing")
    return flows, absent


def storage_panels(run: Run) -> Iterator[Panel]:
    shown, recorded = run.by_throughput()[:_MOST_CURVES], run.signals_of(roles.STORAGE, "soc")
    socs = {name: recorded[name] for name in shown if name in recorded}
    styles = {name: drawing.stroke(number, 2 if number == 1 else 1.3) for number, name in enumerate(shown, 1)}
    if socs:
        curves = [Curve(name, 100 * soc, styles[name], at_end=True) for name, soc in socs.items()]
        yield Panel("State of charge (%)", curves, 130, axis={"range": [-4, 104], "tickvals": [0, 50, 100]})
    labels = {name: run.devices[name]["labels"].get("stage", ()) for name in socs}
    # Batteries with stages of their own come first, and only those with the same stages can share an axis.
    if (stages := max(labels.values(), key=len, default=())) and len(stages) > 2:
        found = run.signals_of(roles.STORAGE, "stage")
        if curves := [Curve(n, found[n], styles[n]) for n in socs if labels[n] == stages and n in found]:
            ticks = drawing.named_axis(stages, range=[-0.4, len(stages) - 0.6], showgrid=True)
            yield Panel("", curves, max(18 * len(stages), 90), "d", ticks | {"title": {"text": "Charging stage"}})


def price_panel(run: Run) -> Iterator[Panel]:
    for price in run.signals_of(roles.GRID, "price_per_kwh").values():
        if drawing.varies(price):
            curve = Curve("Import price", price, {"color": drawing.GREY, "width": 1.4})
            yield Panel("Price (per kWh)", [curve], 80, ".4~f", {"rangemode": "tozero"})


def _recorded_panels(run: Run) -> Iterator[Panel]:
    """One for each kind of quantity, with the first few signals of that kind."""
    kinds: dict[str, list[str]] = {}
    for name in run.results.signals:
        if name != STATUS and name not in TABLES:
            kind = wording.unit(name) or wording.label(name.rpartition(".")[2])
            kinds.setdefault(kind, []).append(name)
    for kind in sorted(kinds, key=lambda kind: kind != "kW")[:_MOST_PANELS]:
        curves = [
            Curve(name, np.asarray(run.signal(name)), drawing.stroke(number), at_end=name.endswith(("soc", "_kwh")))
            for number, name in enumerate(kinds[kind][:_MOST_CURVES], 1)
        ]
        titles = {"kW": "Power (kW)", "p.u.": "Voltage (p.u.)", "State of charge": "State of charge (0 to 1)"}
        yield Panel(titles.get(kind, kind), curves, 170, drawing.digits(kinds[kind][0]))
