"""An unbalanced feeder: each phase's voltage along it and on its map, and its unbalance."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim import formatting
from cosim.arrays import Bools, Floats, Ints
from cosim.reporting import drawing
from cosim.reporting.drawing import Trace, dots
from cosim.reporting.feeder_charts import maps
from cosim.reporting.page import Chart
from cosim.reporting.stored import FeederShape

_SERVICES = "Services"
_HIGHEST_SERVICE_KV = 1.0
_GAP = 0.025  # between two panels, of the chart's width


class Phase(NamedTuple):
    """The voltages of one panel, for each bus. They are NaN at a bus that does not have this phase."""

    title: str
    lowest: Floats
    highest: Floats


def phase_charts(feeder: FeederShape) -> Iterator[Chart]:
    phases = list(_phases(feeder))
    yield _along(feeder, phases)
    yield _on_maps(feeder, [phase for phase in phases if phase.title != _SERVICES])
    if np.isfinite(feeder.of_buses("unbalance_max_percent")).any():
        yield _unbalance_map(feeder)


def _phases(feeder: FeederShape) -> Iterator[Phase]:
    """A service numbers its own legs 1 and 2, whichever phase feeds it. So services are kept apart."""
    bus = np.array([feeder.position[number] for number in feeder.of_nodes("bus").tolist()])
    number, lowest, highest = (feeder.of_nodes(column) for column in ("phase", "vm_min_pu", "vm_max_pu"))
    is_live = (feeder.of_nodes("neutral") == 0) & np.isfinite(lowest)
    is_service = _services(feeder, np.bincount(bus[is_live], minlength=len(feeder.ids)))[bus]
    groups = {f"Phase {one}": (number == one) & ~is_service for one in np.unique(number)}
    for title, own in (groups | {_SERVICES: is_service}).items():
        if (own := own & is_live).any():
            low, high = np.full((2, len(feeder.ids)), np.nan)
            np.fmin.at(low, bus[own], lowest[own])
            np.fmax.at(high, bus[own], highest[own])
            yield Phase(title, low, high)


def _services(feeder: FeederShape, phase_count: Ints) -> Bools:
    """Whether each bus lies behind a transformer that gives low voltage on one or two legs."""
    upstream, _, order = feeder.tree
    kv = feeder.of_buses("vn_kv")
    found: Bools = (upstream >= 0) & (kv < _HIGHEST_SERVICE_KV) & (kv < kv[upstream]) & (phase_count < 3)
    for bus in order:
        found[bus] |= upstream[bus] >= 0 and found[upstream[bus]]
    return found


def _side_by_side(phases: Sequence[Phase], across: Mapping[str, Any]) -> dict[str, Any]:
    """The layout of one panel for each phase, under its title. They share one y axis, and zoom together."""
    layout: dict[str, Any] = {"annotations": [], "margin": {"l": 10, "r": 16, "t": 54, "b": 10}}
    width = (1 + _GAP) / len(phases)
    for number, phase in enumerate(phases):
        domain = [number * width, min((number + 1) * width - _GAP, 1)]
        layout[f"xaxis{number + 1 if number else ''}"] = {**across, "domain": domain} | (
            {"matches": "x", "anchor": "y"} if number else {}
        )
        title = {"text": f"<b>{phase.title}</b>", "showarrow": False, "xanchor": "left", "yanchor": "bottom"}
        layout["annotations"].append(title | {"xref": "paper", "yref": "paper", "x": domain[0], "y": 1})
    layout["legend"] = drawing.LEGEND | {"yref": "container", "yanchor": "top"}
    return layout


def _on_panel(number: int, traces: Sequence[Trace]) -> list[Trace]:
    """Only the first panel's traces are in the legend."""
    return [trace | {"xaxis": f"x{number + 1}", "showlegend": False} if number else trace for trace in traces]


def _along(feeder: FeederShape, phases: Sequence[Phase]) -> Chart:
    traces = [
        trace
        for number, phase in enumerate(phases)
        for trace in _on_panel(number, maps.profiles(feeder, phase.lowest, phase.highest))
    ]
    layout = maps.profile_layout(feeder, most_ticks=6)
    drawn = drawing.figure(traces, 400, **layout | _side_by_side(phases, layout["xaxis"]))
    caption = "The lowest and the highest voltage of each phase in the run, joined to those of the bus that feeds it."
    if phases[-1].title == _SERVICES:
        caption += " Services are the buses behind single-phase transformers, with their lowest and highest leg."
    return Chart("feeder.envelope", "Voltage along the feeder, by phase", caption, drawn)


def _on_maps(feeder: FeederShape, phases: Sequence[Phase]) -> Chart:
    worst = [maps.farthest_from_one(phase.lowest, phase.highest) for phase in phases]
    traces = []
    for number, (phase, vm_pu) in enumerate(zip(phases, worst, strict=True)):
        marker = {"size": 0.8 * maps.bus_size(feeder), "coloraxis": "coloraxis"}
        own = [*maps.wires(feeder), maps.voltage_dots(feeder, phase.lowest, phase.highest, vm_pu, marker)]
        traces += _on_panel(number, own)
    scale = maps.around_one(np.concatenate(worst)) | {"colorbar": drawing.colour_bar("Worst voltage (p.u.)")}
    whole = maps.feeder_figure(feeder, [], {})["layout"]
    layout = _side_by_side(phases, whole["xaxis"]) | {"yaxis": whole["yaxis"], "coloraxis": scale}
    caption = "Each map has the buses of one phase, in the colour of its voltage when that was farthest from 1 p.u."
    drawn = drawing.figure(traces, min(whole["height"], 440), **layout)
    return Chart("feeder.phases", "Worst voltage, by phase", caption + maps.how_drawn(feeder), drawn)


def _unbalance_map(feeder: FeederShape) -> Chart:
    (x, y), unbalance = feeder.places, feeder.of_buses("unbalance_max_percent")
    shown = np.argsort(unbalance)[: np.count_nonzero(np.isfinite(unbalance))]  # the worst on top
    marker = {"size": maps.bus_size(feeder), "color": unbalance[shown], "cmin": 0, "reversescale": True}
    marker |= {"colorscale": drawing.SEQUENTIAL, "colorbar": drawing.colour_bar("Highest unbalance (%)")}
    texts = [
        f"{feeder.name('bus', bus)}\n{formatting.quantity(unbalance[bus], 'unbalance_percent')}"
        for bus in shown.tolist()
    ]
    traces = [*maps.wires(feeder), dots("", x[shown], y[shown], marker, texts, showlegend=False)]
    drawn = maps.feeder_figure(feeder, traces, {int(shown[-1]): texts[-1].replace("\n", ": ")})
    caption = "The negative sequence of the voltage over its positive sequence, at each bus that has three phases."
    return Chart("feeder.unbalance", "Highest unbalance", caption, drawn)
