"""Charts of signals over time: panels that zoom together, maps of days by hours, and duration curves."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cosim import formatting
from cosim.arrays import Floats, Ints
from cosim.device import roles
from cosim.reporting import drawing, wording
from cosim.reporting.drawing import axis, kept_steps, plain
from cosim.reporting.page import Chart, Figure
from cosim.reporting.stored import Run, is_used, varies
from cosim.results.layout import STATUS, TABLES

_MOST_POINTS = 430_000  # in one chart: a year of quarter hours, for twelve curves
_MOST_STEPS = 36_000
_MOST_BANDS = 100
_MOST_DAYS = 1_100
_WEEK = np.timedelta64(7, "D")
_LEGEND_PX = 50  # of two lines, under the buttons
_GAP_PX, _TOP_PX, _BOTTOM_PX = 44, 86, 56
_SIGNALS = ("import_kw", "loss_kw", "vm_min_pu", "vm_max_pu", "loading_max_percent", "unserved_kw")
_MOST_PANELS = 5
_MOST_CURVES = 6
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
_LEAST_DAYS = 3  # for a map of days by hours
_LONGEST_STEP_S = 6 * 3600
_MOST_PERIODS = 3
_MOST_CELLS = 200_000  # of the map of generators by steps


@dataclass(frozen=True)
class Curve:
    name: str
    values: Floats
    style: Mapping[str, Any]
    stack: str = ""  # curves of one stack are filled, one upon the other
    at_end: bool = False  # a state, which holds at its step's end


@dataclass(frozen=True)
class Panel:
    title: str
    curves: Sequence[Curve]
    height: int = 120
    digits: str = ",.1f"
    axis: Mapping[str, Any] = field(default_factory=dict)


def time_chart(key: str, title: str, caption: str, run: Run, panels: Sequence[Panel], share: float = 1) -> Chart:
    """Panels above each other on one time axis. The chart may use this `share` of the points that a page can hold."""
    curves = [curve for panel in panels for curve in panel.curves]
    most = min(int(share * _MOST_POINTS) // len(curves), _MOST_STEPS)
    kept = _drawn_steps(run, curves, most)
    traces = [
        _trace(curve, run, kept) | _on_panel(number, panel)
        for number, panel in enumerate(panels, 1)
        for curve in panel.curves
    ]
    layout = _panels(panels)
    layout["shapes"] = _failure_bands(run)
    layout |= _time_axis(run, layout["height"])
    layout["xaxis"]["anchor"] = f"y{_suffix(len(panels))}"
    remarks = [caption, "Drag to zoom."]
    if len(kept) < run.steps:
        remarks.append("Long stretches are thinned to their highest and lowest values.")
    if run.failed.any():
        remarks.append("Red bands mark the steps that could not be solved.")
    drawn = drawing.figure(traces, hovermode="x unified", hoversubplots="axis", **layout)
    return Chart(key, title, " ".join(filter(None, remarks)), drawn)


def _time_axis(run: Run, height: int) -> dict[str, Any]:
    """The part of a layout that shows time, with a button for each week of note in a long run."""
    views = _views(run)
    across = axis(f"Time ({run.timezone})", type="date", separatethousands=False, range=next(iter(views.values())))
    margin = {"l": 10, "r": 16, "t": _TOP_PX if len(views) > 1 else 30, "b": _BOTTOM_PX}
    layout = {"height": height, "margin": margin, "xaxis": across | {"hoverformat": "%a %-d %b %Y, %H:%M"}}
    return layout | ({"updatemenus": [_buttons(views, height)]} if len(views) > 1 else {})


def _heat_map(run: Run, key: str, values: Floats, keep: str = "farthest", signs: str = "") -> Chart:
    """A map of days by hours. A cell keeps its `lowest` value, or the one `farthest` from 0: a mean would hide peaks.

    `signs` says what blue and orange mean, for a signal that goes both ways.
    """
    starts = run.edges[:-1]
    days = starts.astype("datetime64[D]")
    days_a_column = int((days[-1] - days[0]).astype(int)) // _MOST_DAYS + 1
    hours_a_row = run.step_s // 3600 if run.step_s in (7200, 10800, 14400, 21600) else 1
    rows = (starts - days).astype("timedelta64[h]").astype(int) // hours_a_row
    columns = (days - days[0]).astype(int) // days_a_column
    cells = np.full((24 // hours_a_row, columns.max() + 1), np.nan)
    lowest, highest = cells.copy(), cells.copy()
    np.fmin.at(lowest, (rows, columns), values)
    np.fmax.at(highest, (rows, columns), values)
    cells = lowest if keep == "lowest" else np.where(-lowest > highest, lowest, highest)
    scale = {"colorscale": drawing.SEQUENTIAL, "reversescale": keep != "lowest"}
    trace = {
        "type": "heatmap",
        "x": (days[0] + days_a_column * np.arange(cells.shape[1] + 1)).astype("datetime64[s]"),
        "y": hours_a_row * np.arange(len(cells) + 1.0),
        "z": cells,
        "colorbar": drawing.colour_bar(wording.titled(key)),
        "hovertemplate": f"%{{x|%a %-d %b %Y}}<br>%{{z:{drawing.digits(key)}}} {formatting.unit(key)}<extra></extra>",
        "hoverongaps": False,
    } | ({"colorscale": drawing.DIVERGING, "zmid": 0} if signs else scale)
    up = axis(f"Hour ({run.timezone})", tickvals=[0, 6, 12, 18, 24], showgrid=False, zeroline=False)
    across = axis("Day", type="date", showgrid=False, separatethousands=False)
    caption = signs or f"Darker is {'lower' if keep == 'lowest' else 'higher'}."
    caption += " Each cell shows the extreme of its steps." * (run.step_s < 3600 or days_a_column > 1)
    caption += " Grey has no value." * bool(np.isnan(values).any())
    drawn: Figure = drawing.figure([trace], 290, xaxis=across, yaxis=up, plot_bgcolor=drawing.PALE)
    return Chart(
        f"heat.{key.removeprefix('network.')}", f"{wording.label(key)} by day and hour", caption, drawn, half=True
    )


def _drawn_steps(run: Run, curves: Sequence[Curve], most: int) -> Ints:
    """The steps to draw. The weeks that the buttons lead to stay whole, if they take up to half of the points."""
    starts, whole = run.edges[:-1], np.zeros(run.steps, bool)
    for start, end in _views(run).values() if run.steps > most else ():
        more = whole | ((starts >= np.datetime64(start)) & (starts <= np.datetime64(end)))
        whole = more if more.sum() <= most // 2 else whole
    return np.union1d(kept_steps([curve.values for curve in curves], most - int(whole.sum())), np.flatnonzero(whole))


def _trace(curve: Curve, run: Run, steps: Ints) -> drawing.Trace:
    values, style = curve.values[steps], dict(curve.style)
    if curve.at_end:
        x = run.edges[steps + 1]
    else:  # a mean holds until its step ends
        x, values = run.edges[np.append(steps, run.steps)], np.append(values, values[-1])
        style.setdefault("shape", "hv" if len(steps) == run.steps else "linear")
        if not curve.stack:  # a line stops at its last point before a gap, so that step needs one at its end
            gaps = np.flatnonzero(np.isfinite(values[:-1]) & np.isnan(values[1:])) + 1
            x, values = np.insert(x, gaps, x[gaps]), np.insert(values, gaps, values[gaps - 1])
    trace = drawing.line(curve.name, x, np.where(np.isinf(values), np.nan, values), style)
    if curve.stack:
        return trace | {"stackgroup": curve.stack, "fillcolor": style["color"], "line": style | {"width": 0}}
    return (
        trace | {"mode": "markers", "marker": {"color": style["color"]}, "cliponaxis": False} if len(x) == 1 else trace
    )


def _suffix(number: int) -> str:
    return str(number) if number > 1 else ""


def _on_panel(number: int, panel: Panel) -> drawing.Trace:
    return {"yaxis": f"y{_suffix(number)}", "legend": f"legend{_suffix(number)}", "yhoverformat": panel.digits}


def _panels(panels: Sequence[Panel]) -> dict[str, Any]:
    """The layout of the panels, each with its legend above it."""
    total = sum(panel.height for panel in panels) + _GAP_PX * (len(panels) - 1)
    layout: dict[str, Any] = {"height": total + _TOP_PX + _BOTTOM_PX, "showlegend": True}
    top = total
    for number, panel in enumerate(panels, 1):
        domain = [(top - panel.height) / total, top / total]
        layout[f"yaxis{_suffix(number)}"] = axis(panel.title, domain=domain, fixedrange=True) | dict(panel.axis)
        layout[f"legend{_suffix(number)}"] = drawing.LEGEND | {"y": domain[1], "bgcolor": "rgba(0,0,0,0)"}
        top -= panel.height + _GAP_PX
    return layout


def _failure_bands(run: Run) -> list[dict[str, Any]]:
    """A red band over each stretch of failed steps. Where there are very many, the nearest ones are joined."""
    starts, ends = np.flatnonzero(np.diff(run.failed, prepend=False, append=False)).reshape(-1, 2).T
    if len(starts) > _MOST_BANDS:
        apart = np.sort(np.argsort(starts[1:] - ends[:-1])[1 - _MOST_BANDS :])
        starts, ends = starts[np.append(0, apart + 1)], ends[np.append(apart, -1)]
    style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": drawing.VERMILION, "opacity": 0.3}
    style["line"] = {"color": drawing.VERMILION, "width": 1}
    return [style | {"x0": str(run.edges[a]), "x1": str(run.edges[b])} for a, b in zip(starts, ends, strict=True)]


def _views(run: Run) -> dict[str, list[str]]:
    """The time ranges that the buttons lead to. The chart opens on the first: in a long run, the worst week."""
    views, span = {}, run.edges[[0, -1]]
    if span[1] - span[0] > 2 * _WEEK:
        for name, step in (run.moments() or {"": 0}).items():
            day = pd.Timestamp(run.edges[step]).normalize().to_datetime64()
            start = np.clip(day - np.timedelta64(3, "D"), span[0], span[1] - _WEEK).astype("datetime64[s]")
            views[f"Week of {name}" if name else "First week"] = [str(start), str(start + _WEEK)]
    return views | {"Whole run": [str(edge) for edge in span]}


def _buttons(views: Mapping[str, list[str]], height: int) -> dict[str, Any]:
    buttons = [{"label": plain(name), "method": "relayout", "args": [{"xaxis.range": v}]} for name, v in views.items()]
    place = {"x": 0, "xanchor": "left", "y": 1 + _LEGEND_PX / (height - _TOP_PX - _BOTTOM_PX), "yanchor": "bottom"}
    return {"type": "buttons", "direction": "right", "buttons": buttons, "bordercolor": drawing.PALE} | place


def _shared_signals(runs: Mapping[str, Run]) -> dict[str, dict[str, Floats]]:
    """By signal and case: those that two or more runs have, and that are not the same constant in all."""
    found = {}
    for key in (*_SIGNALS, "storage_kw"):
        cases = {name: values for name, run in runs.items() if (values := _signal(run, key)) is not None}
        if len(cases) > 1 and varies(np.concatenate(list(cases.values()))):
            found[key] = cases
    return found


def overlay_panels(runs: Mapping[str, Run], order: list[str], without: str = "") -> list[Panel]:
    """A case keeps its colour, by its place in `order`, in every chart."""
    signals = [(key, cases) for key, cases in _shared_signals(runs).items() if key != without]
    return [
        _panel(key, cases, order, wording.titled(key), n == 0) for n, (key, cases) in enumerate(signals[:_MOST_PANELS])
    ]


def _difference_panels(runs: Mapping[str, Run], order: list[str]) -> list[Panel]:
    base = next(iter(runs))
    panels: list[Panel] = []
    for key, cases in _shared_signals(runs).items():
        changes = {name: values - cases[base] for name, values in cases.items() if name != base and base in cases}
        if any(is_used(change) for change in changes.values()) and len(panels) < _MOST_PANELS:
            panels.append(
                _panel(key, changes, order, f"\N{GREEK CAPITAL LETTER DELTA} {wording.titled(key)}", not panels)
            )
    return panels


def duration_overlays(runs: Mapping[str, Run]) -> Iterator[Chart]:
    """Duration curves of several runs. A run with failed steps is left out: its curve would lack the worst hours."""
    whole = {name: run for name, run in runs.items() if not run.failed.any()}
    for key, cases in _shared_signals(whole).items():
        yield drawing.durations(key, cases, list(runs))


def _panel(key: str, cases: Mapping[str, Floats], order: list[str], title: str, is_first: bool) -> Panel:
    # Each line is thinner than the one under it, so that where they agree all of them still show.
    widths = np.linspace(3.4 if len(cases) > 1 else 1.8, 1.2, len(cases)).tolist()
    curves = [Curve(n, v, drawing.stroke(order.index(n), w)) for (n, v), w in zip(cases.items(), widths, strict=True)]
    return Panel(title, curves, 220 if is_first else 160, drawing.digits(key))


def _signal(run: Run, key: str) -> Floats | None:
    return run.total_of(roles.STORAGE, "p_kw") if key == "storage_kw" else run.signal(f"network.{key}")


def balance_chart(run: Run, share: float = 1) -> Iterator[Chart]:
    flows, absent = _power_flows(run)
    demand_kw = run.signal("network.demand_kw")
    if absent or demand_kw is None:
        if panels := list(_recorded_panels(run)):
            needed = formatting.listed(absent + ["network.demand_kw"] * (demand_kw is None), 3)
            caption = f"The power balance needs {needed}, which the scenario's `record` leaves out."
            yield time_chart("signals", "Recorded signals", caption, run, panels, share)
        return
    curves = [
        Curve(name, values, {"color": _TINTS[name]}, stack="taken" if (values < 0).any() else "given")
        for name, values in flows.items()
        if is_used(values)
    ]
    curves.append(Curve("Demand", demand_kw, {"color": drawing.INK, "width": 1.4}))
    panels = [Panel("Power (kW)", curves, 300), *_storage_panels(run), *_price_panel(run)]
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


def _storage_panels(run: Run) -> Iterator[Panel]:
    shown = run.by_throughput()[:_MOST_CURVES]
    socs = {name: soc for name in shown if (soc := run.signal(f"{name}.soc")) is not None}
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


def _price_panel(run: Run) -> Iterator[Panel]:
    for price in run.signals_of(roles.GRID, "price_per_kwh").values():
        if varies(price):
            curve = Curve("Import price", price, {"color": drawing.GREY, "width": 1.4})
            yield Panel("Price (per kWh)", [curve], 80, ".4~f", {"rangemode": "tozero"})


def _recorded_panels(run: Run) -> Iterator[Panel]:
    """One for each kind of quantity, with the first few signals of that kind."""
    kinds: dict[str, list[str]] = {}
    for name in run.results.signals:
        if name != STATUS and name not in TABLES:
            kind = formatting.unit(name) or wording.label(name.rpartition(".")[2])
            kinds.setdefault(kind, []).append(name)
    for kind in sorted(kinds, key=lambda kind: kind != "kW")[:_MOST_PANELS]:
        curves = [
            Curve(name, np.asarray(run.signal(name)), drawing.stroke(number), at_end=name.endswith(("soc", "_kwh")))
            for number, name in enumerate(kinds[kind][:_MOST_CURVES], 1)
        ]
        titles = {"kW": "Power (kW)", "p.u.": "Voltage (p.u.)", "State of charge": "State of charge (0 to 1)"}
        yield Panel(titles.get(kind, kind), curves, 170, drawing.digits(kinds[kind][0]))


def heat_maps(run: Run) -> Iterator[Chart]:
    if run.steps * run.step_s < _LEAST_DAYS * 86_400 or run.step_s > _LONGEST_STEP_S:
        return
    for name in ("import_kw", "vm_min_pu", "vm_max_pu", "unbalance_max_percent", "loading_max_percent", "unserved_kw"):
        if (values := run.signal(f"network.{name}")) is not None and varies(values):
            keep = "lowest" if name == "vm_min_pu" else "farthest"
            exports = name == "import_kw" and bool((values < -1e-6).any())
            yield _heat_map(run, name, values, keep, "Blue is import, and orange is export." * exports)
    if (total := run.total_of(roles.STORAGE, "p_kw")) is not None and is_used(total):
        yield _heat_map(run, "storage_kw", total, signs="Blue is charging, and orange is discharging.")


def duration_curves(run: Run) -> Iterator[Chart]:
    for name in ("import_kw", "loss_kw", "vm_min_pu", "vm_max_pu", "unbalance_max_percent", "loading_max_percent"):
        if (values := run.signal(f"network.{name}")) is not None and varies(values):
            order = ["Demand less PV and wind", wording.label(name)]
            series = {order[1]: values}
            if name == "import_kw" and (net_kw := run.signal("network.net_load_kw")) is not None:
                series = ({order[0]: np.where(run.failed, np.nan, net_kw)} if is_used(net_kw - values) else {}) | series
            yield drawing.durations(name, series, order)


def plan_chart(replay: Run, plan: Mapping[str, Floats]) -> Iterator[Chart]:
    batteries = [name for name in replay.by_throughput() if f"{name}.request_kw" in plan][:_MOST_CURVES]
    curves = []
    for name in batteries:
        style = drawing.stroke(replay.by_throughput().index(name) + 1, 2)
        asked_kw, given_kw = plan[f"{name}.request_kw"], replay.signal(f"{name}.p_kw")
        curves.append(Curve(name, asked_kw if given_kw is None else given_kw, style))
        if given_kw is not None and not np.allclose(asked_kw, given_kw, atol=0.5, equal_nan=True):
            curves.append(Curve(f"{name}, as asked", asked_kw, style | {"width": 1, "dash": "dot"}))
    if curves:
        panels = [Panel("Battery power (kW)", curves, 220), *_storage_panels(replay), *_price_panel(replay)]
        yield time_chart("plan", "What the batteries do", "Above zero they charge.", replay, panels, share=0.3)


def commitment_chart(replay: Run, plan: Mapping[str, Floats]) -> Iterator[Chart]:
    output_kw = {
        name: np.where(plan[f"{name}.request_on"] > 0, -plan[f"{name}.request_kw"], np.nan)
        for name in replay.named(roles.GENERATOR)
        if f"{name}.request_on" in plan
    }
    if not output_kw:
        return
    names = sorted(output_kw, key=lambda name: -np.nansum(output_kw[name]))
    starts = np.arange(0, replay.steps, len(names) * replay.steps // _MOST_CELLS + 1)
    trace = {
        "type": "heatmap",
        "x": np.maximum.accumulate(replay.edges[np.append(starts, replay.steps)]),
        "z": np.fmax.reduceat(np.array([output_kw[name] for name in names]), starts, axis=1),
        "zmin": 0,
        "ygap": 4,
        "xgap": int(len(starts) <= 168),
        "colorscale": drawing.SEQUENTIAL,
        "reversescale": True,
        "colorbar": drawing.colour_bar("Planned output (kW)"),
        "hoverongaps": False,
        "hovertemplate": "%{y}<br>%{x}<br>%{z:,.0f} kW<extra></extra>",
    }
    height = max(150 + 24 * len(names), 280)
    layout: dict[str, Any] = _time_axis(replay, height) | {"yaxis": drawing.rows_axis(names)}
    layout["xaxis"]["showgrid"] = False
    caption = "A unit is on wherever its row is coloured. The units that give the most are at the top."
    caption += " Each cell shows the highest of its steps." * (len(starts) < replay.steps)
    yield Chart("commitment", "Which generators run", caption, drawing.figure([trace], **layout))


def case_overlays(runs: Mapping[str, Run], groups: Iterable[Sequence[str]]) -> Iterator[Chart]:
    """For each group of cases that cover the same steps: their signals together, and their differences."""
    named = [{name: runs[name] for name in group if name in runs} for group in groups]
    shown = [group for group in named if len(group) > 1][:_MOST_PERIODS]
    for number, group in enumerate(shown, 1):
        (base, run), suffix, share = next(iter(group.items())), f".{number}" * (number > 1), 0.6 / len(shown)
        when = f", from {run.when(0)}" * (len(shown) > 1)
        if panels := overlay_panels(group, list(runs)):
            yield time_chart(f"overlay{suffix}", f"The cases together{when}", "", run, panels, share)
        if panels := _difference_panels(group, list(runs)):
            caption = f"Above zero, a case has more than {base}."
            yield time_chart(f"difference{suffix}", f"Differences from {base}", caption, run, panels, share)
