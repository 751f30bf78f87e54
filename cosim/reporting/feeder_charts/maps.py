"""Maps of a feeder, coloured by voltage or by loading, and its voltage profile."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cosim import formatting
from cosim.arrays import Bools, Floats, Ints
from cosim.reporting import drawing, wording
from cosim.reporting.drawing import Trace, axis, dots
from cosim.reporting.page import Chart, Figure
from cosim.reporting.stored import FeederShape, Run
from cosim.results.breaches import LOADING_SLACK_PERCENT, VOLTAGE_SLACK_PU

_MOST_LABELS = 14
_MOST_NUMBERED = 70
_LABEL_ROOM = 0.04  # of the map's width
_MOST_HOVERS = 12_000
_LARGE = 300  # buses
_LOADING_BANDS = ((0.5, drawing.SKY), (0.8, drawing.BLUE), (1.0, drawing.ORANGE))  # up to this share of the limit


def _usual_limits(feeder: FeederShape) -> list[float]:
    """The voltage limits that a tenth or more of the buses have, or that were broken."""
    usual = np.delete(np.arange(len(feeder.ids)), feeder.sources)
    worst = np.nan_to_num(feeder.beyond_limits)
    limits = set()
    for column in ("lower_limit_pu", "upper_limit_pu"):
        values, counts = np.unique(feeder.of_buses(column)[usual], return_counts=True)
        limits |= set(values[counts >= 0.1 * len(usual)].tolist())
        limits |= {float(feeder.of_buses(column)[worst.argmax()])} if worst.max() > VOLTAGE_SLACK_PU else set()
    return sorted(limit for limit in limits if 0.5 < limit < 1.5)


def bus_size(feeder: FeederShape) -> float:
    return float(np.clip(90 / np.sqrt(len(feeder.ids)), 4, 14))


def wires(feeder: FeederShape) -> list[Trace]:
    """Every branch in grey, the open ones dotted."""
    width = 1.6 if len(feeder.ids) < _LARGE else 0.8
    traces = [_branches(feeder, "", feeder.closed, {"color": drawing.GREY, "width": width}) | {"showlegend": False}]
    return traces + _open_branches(feeder)


def feeder_figure(feeder: FeederShape, traces: Iterable[Trace], labels: Mapping[int, str]) -> Figure:
    """With the sources marked, and labels at some buses."""
    x, y = feeder.places
    square = {"symbol": "square-open", "size": bus_size(feeder) + 9, "color": drawing.INK, "line": {"width": 2}}
    sources = [dots("Source", x[feeder.sources], y[feeder.sources], square)] if len(feeder.sources) else []
    if len(x) <= _MOST_NUMBERED:
        apart = _apart(x, y) if feeder.has_coordinates else list(range(len(x)))
        numbers: Trace = {
            "mode": "markers+text",
            "text": [drawing.shortened(str(label)) for label in feeder.labels[apart]],
            "textposition": "bottom right",
        }
        numbers |= {"textfont": {"size": 10, "color": drawing.GREY}, "showlegend": False}
        sources.append(dots("", x[apart], y[apart], {"size": bus_size(feeder) + 1, "opacity": 0}, **numbers))
    style = {"ax": 0, "ay": -24, "arrowcolor": drawing.GREY, "arrowwidth": 1, "arrowhead": 0, "standoff": 5}
    style |= {"bgcolor": "rgba(255,255,255,0.8)", "font": {"size": 11}}
    notes = [style | {"x": x[bus], "y": y[bus], "text": drawing.shortened(text)} for bus, text in labels.items()]
    scale = {"scaleanchor": "x"} if feeder.has_coordinates else {}
    height = 560 if len(x) > _LARGE else 460 if scale else int(np.clip(150 + 65 * np.ptp(y), 240, 560))
    hidden = {"visible": False}
    layout = {"xaxis": hidden, "yaxis": hidden | scale, "annotations": notes, "showlegend": True}
    return drawing.figure([*traces, *sources], height, **layout)


def how_drawn(feeder: FeederShape) -> str:
    return "" if feeder.has_coordinates else " The feeder is drawn as a tree, not to scale."


def voltage_map(run: Run, feeder: FeederShape, half: bool) -> Chart:
    (x, y), size = feeder.places, bus_size(feeder)
    lowest, highest = feeder.of_buses("vm_min_pu"), feeder.of_buses("vm_max_pu")
    worst = farthest_from_one(lowest, highest)
    marker = {"size": size, "colorbar": drawing.colour_bar("Worst voltage (p.u.)")} | around_one(worst)
    traces = [*wires(feeder), voltage_dots(feeder, lowest, highest, worst, marker)]
    ring = {"symbol": "circle-open", "size": size + 7, "color": drawing.VERMILION, "line": {"width": 2}}
    if (outside := feeder.beyond_limits > VOLTAGE_SLACK_PU).any():
        traces.append(dots("Outside its limits", x[outside], y[outside], ring))
    if len(dead := np.flatnonzero(np.isnan(worst))):
        cross = {"symbol": "x", "size": size, "color": drawing.GREY}
        traces.append(
            dots("No voltage in any step", x[dead], y[dead], cross, (feeder.name("bus", b) for b in dead.tolist()))
        )
    caption = "Each bus has the colour of its voltage when that was farthest from 1 p.u." + how_drawn(feeder)
    return Chart("feeder.voltage", "Worst voltage", caption, feeder_figure(feeder, traces, _devices(run, feeder)), half)


def farthest_from_one(lowest: Floats, highest: Floats) -> Floats:
    return np.where(highest - 1 > 1 - lowest, highest, lowest)


def voltage_dots(feeder: FeederShape, lowest: Floats, highest: Floats, worst: Floats, marker: Trace) -> Trace:
    """A dot in the colour of `worst` at each bus that has a voltage."""
    (x, y), energised = feeder.places, np.flatnonzero(np.isfinite(worst))
    energised = energised[np.argsort(abs(worst[energised] - 1))]  # the worst on top
    outline = {"color": drawing.INK, "width": 0.8 if len(x) < _LARGE else 0}
    texts = (f"{feeder.name('bus', bus)}\n{lowest[bus]:.4f} to {highest[bus]:.4f} p.u." for bus in energised.tolist())
    marker = marker | {"color": worst[energised], "line": outline}
    return dots("", x[energised], y[energised], marker, _if_few(texts, len(energised)), showlegend=False)


def around_one(vm_pu: Floats) -> dict[str, Any]:
    """Orange below 1 p.u. and blue above. A side that no bus is on is left off the scale."""
    reach = max(float(np.nanmax(abs(vm_pu - 1), initial=0)), 0.01)
    first, last = 0 if (vm_pu < 1).any() else 2, 4 if (vm_pu > 1).any() or not (vm_pu < 1).any() else 2
    tints = [tint for _, tint in drawing.DIVERGING[first : last + 1]]
    scale = [[place / (len(tints) - 1), tint] for place, tint in enumerate(tints)]
    return {"colorscale": scale, "cmin": 1 - reach * (first == 0), "cmax": 1 + reach * (last == 4)}


def _apart(x: Floats, y: Floats) -> list[int]:
    """The buses that have room for a label: no other bus is drawn close to them."""
    distances = np.hypot(x - x[:, None], y - y[:, None])
    is_crowded = (distances < _LABEL_ROOM * distances.max()).sum(1) > 1
    return [int(bus) for bus in np.flatnonzero(~is_crowded)]


def _if_few(texts: Iterable[str], count: int) -> Iterable[str]:
    return texts if count <= _MOST_HOVERS else ()


def _devices(run: Run, feeder: FeederShape) -> dict[int, str]:
    """The names of the devices at each bus, without the parts of composites, if they are few enough to read."""
    names: dict[int, list[str]] = {}
    for name, device in run.devices.items():
        if device["bus"] is not None and name.rpartition(".")[0] not in run.devices:
            names.setdefault(feeder.position[device["bus"]], []).append(name)
    return {bus: formatting.listed(own, 3) for bus, own in names.items()} if len(names) <= _MOST_LABELS else {}


def loading_map(feeder: FeederShape, limit: float) -> Chart:
    (x, y), loading = feeder.places, feeder.of_branches("loading_max_percent")
    width = 2.0 if len(x) < _LARGE else 1.0
    bands = [(f"up to {share * limit:g}%", share * limit, tint) for share, tint in _LOADING_BANDS]
    traces, low = _open_branches(feeder), -np.inf
    if (unrated := np.isnan(loading) & feeder.closed).any():
        traces.append(_branches(feeder, "Not rated", unrated, {"color": drawing.PALE, "width": width}))
    rated = np.isfinite(loading) & (feeder.closed | (loading >= np.nanmax(loading)))
    middles = x[feeder.ends].mean(1), y[feeder.ends].mean(1) if feeder.has_coordinates else y[feeder.ends].min(1)
    tints, sizes = np.full(len(loading), "", object), np.zeros(len(loading))
    for number, (name, high, tint) in enumerate([*bands, (f"over {limit:g}%", np.inf, drawing.VERMILION)]):
        band = (loading > low + LOADING_SLACK_PERCENT) & (loading <= high + LOADING_SLACK_PERCENT)
        tints[band], sizes[band], low = tint, 2 + 3 * number, high
        if (band := band & feeder.closed).any():
            traces.append(_branches(feeder, name, band, {"color": tint, "width": width + 1.2 * number}))
    # A dot on each branch takes the pointer, and shows a transformer whose two ends lie on one spot.
    shown = np.flatnonzero(rated)[np.argsort(loading[rated])][-_MOST_HOVERS:]
    texts = (
        f"{feeder.branch_names[branch]}\n{formatting.quantity(loading[branch], 'loading_percent')}" for branch in shown
    )
    marker = {"color": tints[shown].tolist(), "size": sizes[shown], "opacity": 1, "line": {"width": 0}}
    traces.append(dots("", middles[0][shown], middles[1][shown], marker, texts, showlegend=False))
    drawn = feeder_figure(feeder, traces, {})
    worst = shown[-1]
    note = {
        "text": drawing.shortened(
            f"{formatting.quantity(loading[worst], 'loading_percent')}: {feeder.branch_names[worst]}"
        ),
        "ax": 60,
        "ay": -50,
    }
    note |= {"arrowwidth": 1, "arrowcolor": drawing.INK}
    drawn["layout"]["annotations"] = [note | {"x": middles[0][worst], "y": middles[1][worst], "bgcolor": "white"}]
    caption = "Each line and transformer has the colour and width of its highest loading."
    return Chart("feeder.loading", "Highest loading", caption, drawn, half=True)


def envelope(feeder: FeederShape) -> Chart:
    traces = profiles(feeder, feeder.of_buses("vm_min_pu"), feeder.of_buses("vm_max_pu"))
    drawn = drawing.figure(traces, 360, **profile_layout(feeder, most_ticks=25))
    caption = "The lowest and the highest voltage of each bus in the run, joined to those of the bus that feeds it."
    return Chart("feeder.envelope", "Voltage along the feeder", caption, drawn)


def profiles(feeder: FeederShape, lowest: Floats, highest: Floats) -> list[Trace]:
    """Each bus's two voltages against its depth, joined to those of its upstream bus."""
    upstream, depth, _ = feeder.tree
    fed = np.flatnonzero((upstream >= 0) & np.isfinite(lowest))
    pairs, is_small = np.column_stack([upstream[fed], fed]), len(depth) < _LARGE
    traces = []
    for key, vm_pu, tint in (("vm_max_pu", highest, drawing.BLUE), ("vm_min_pu", lowest, drawing.ORANGE)):
        style = {"color": tint, "width": 1.6 if is_small else 0.5}
        x, y = _segments(depth.astype(float), pairs), _segments(vm_pu, pairs)
        traces.append(drawing.line(wording.label(key), x, y, style, hoverinfo="skip", legendgroup=key))
        shown = _named_on_envelope(depth, vm_pu if key == "vm_min_pu" else -vm_pu, is_small)
        texts = (f"{feeder.name('bus', bus)}\n{vm_pu[bus]:.4f} p.u." for bus in shown)
        marker = {"color": tint, "size": 4 if feeder.has_phases else 6}
        traces.append(dots("", depth[shown], vm_pu[shown], marker, texts, showlegend=False, legendgroup=key))
    return traces


def profile_layout(feeder: FeederShape, most_ticks: int) -> dict[str, Any]:
    """The axes for `profiles`, and the limits."""
    deepest, limits = feeder.tree[1].max(), _usual_limits(feeder)
    across = axis("Branches from the source (count)", zeroline=False, tickformat="d")
    across |= {"dtick": 1} if deepest < most_ticks else {"nticks": most_ticks}
    across["range"] = [-0.5, 1.06 * deepest + 0.5]
    shown_pu = [*limits, np.nanmin(feeder.of_buses("vm_min_pu")), np.nanmax(feeder.of_buses("vm_max_pu"))]
    up = axis("Voltage (p.u.)", range=[min(shown_pu) - 0.01, max(shown_pu) + 0.015])
    return {"xaxis": across, "yaxis": up, "shapes": [drawing.level(limit, f"limit {limit:g}") for limit in limits]}


def _named_on_envelope(depth: Ints, values: Floats, is_small: bool) -> Ints:
    """Every energised bus or, on a large network, the one with the least value at each depth."""
    energised = np.argsort(values)[: np.count_nonzero(np.isfinite(values))]
    return energised if is_small else energised[np.unique(depth[energised], return_index=True)[1]]


def _open_branches(feeder: FeederShape) -> list[Trace]:
    style = {"color": drawing.PALE, "width": 1, "dash": "dot"}
    return [] if feeder.closed.all() else [_branches(feeder, "Open", ~feeder.closed, style)]


def _branches(feeder: FeederShape, name: str, chosen: Bools, style: Mapping[str, Any]) -> Trace:
    (x, y), ends = feeder.places, feeder.ends[chosen]
    if feeder.has_coordinates:
        return drawing.line(name, _segments(x, ends), _segments(y, ends), style, hoverinfo="skip")
    # In a tree, a branch drops from its upstream bus to its own row, and so crosses no other.
    upstream = feeder.tree[0]
    ends = np.where((upstream[ends[:, 0]] == ends[:, 1])[:, None], ends[:, ::-1], ends)
    corner = np.where(upstream[ends[:, 1]] == ends[:, 0], ends[:, 1], ends[:, 0])
    across, up = ends[:, [0, 0, 1]], np.column_stack([ends[:, 0], corner, ends[:, 1]])
    return drawing.line(name, _segments(x, across), _segments(y, up), style, hoverinfo="skip")


def _segments(values: Floats, buses: Ints) -> Floats:
    """One line through each row of buses, with a gap after it."""
    return np.column_stack([values[buses], np.full(len(buses), np.nan)]).ravel()
