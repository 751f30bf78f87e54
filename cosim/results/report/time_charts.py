"""Signals over time: panels that zoom together, and a map of days by hours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.results import wording
from cosim.results.report import drawing
from cosim.results.report.drawing import axis, plain
from cosim.results.report.page import Chart, Figure
from cosim.results.report.run import Run
from cosim.results.report.thinning import kept_steps

_MOST_POINTS = 430_000  # in one chart: a year of quarter hours, for twelve curves
_MOST_STEPS = 36_000
_MOST_BANDS = 100
_MOST_DAYS = 1_100
_WEEK = np.timedelta64(7, "D")
_LEGEND_PX = 50  # of two lines, under the buttons
_GAP_PX, _TOP_PX, _BOTTOM_PX = 44, 86, 56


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
    """`share` is the chart's part of the points that a page can afford."""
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
    layout |= time_axis(run, layout["height"])
    layout["xaxis"]["anchor"] = f"y{_suffix(len(panels))}"
    remarks = [caption, "Drag to zoom."]
    if len(kept) < run.steps:
        remarks.append("Long stretches are thinned to their highest and lowest values.")
    if run.failed.any():
        remarks.append("Red bands mark the steps that could not be solved.")
    drawn = drawing.figure(traces, hovermode="x unified", hoversubplots="axis", **layout)
    return Chart(key, title, " ".join(filter(None, remarks)), drawn)


def time_axis(run: Run, height: int) -> dict[str, Any]:
    """The part of a layout that shows time, with a button for each week of note in a long run."""
    views = _views(run)
    across = axis(f"Time ({run.timezone})", type="date", separatethousands=False, range=next(iter(views.values())))
    margin = {"l": 10, "r": 16, "t": _TOP_PX if len(views) > 1 else 30, "b": _BOTTOM_PX}
    layout = {"height": height, "margin": margin, "xaxis": across | {"hoverformat": "%a %-d %b %Y, %H:%M"}}
    return layout | ({"updatemenus": [_buttons(views, height)]} if len(views) > 1 else {})


def heat_map(run: Run, key: str, values: Floats, keep: str = "farthest", signs: str = "") -> Chart:
    """Each cell has its hour's `lowest` value, or the one `farthest` from 0: a mean would hide the peaks.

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
        "hovertemplate": f"%{{x|%a %-d %b %Y}}<br>%{{z:{drawing.digits(key)}}} {wording.unit(key)}<extra></extra>",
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
    """The weeks that the buttons lead to stay whole, as long as they take no more than half of the points."""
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
        style["shape"] = "hv" if len(steps) == run.steps else "linear"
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
    """Each has its legend above it."""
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
    """Where there are very many, those that are nearest to each other are joined."""
    starts, ends = np.flatnonzero(np.diff(run.failed, prepend=False, append=False)).reshape(-1, 2).T
    if len(starts) > _MOST_BANDS:
        apart = np.sort(np.argsort(starts[1:] - ends[:-1])[1 - _MOST_BANDS :])
        starts, ends = starts[np.append(0, apart + 1)], ends[np.append(apart, -1)]
    style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": drawing.VERMILION, "opacity": 0.3}
    style["line"] = {"color": drawing.VERMILION, "width": 1}
    return [style | {"x0": str(run.edges[a]), "x1": str(run.edges[b])} for a, b in zip(starts, ends, strict=True)]


def _views(run: Run) -> dict[str, list[str]]:
    """A year of hours is a blur, so a long run opens on the week that matters most."""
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
