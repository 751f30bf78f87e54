"""The map of a feeder's hosting capacity."""

import math
from collections.abc import Iterator

import numpy as np

from cosim.reporting import drawing
from cosim.reporting.feeder_charts.maps import bus_size, feeder_figure, how_drawn, wires
from cosim.reporting.hosting import LIMITS, capacity, when
from cosim.reporting.page import Chart, Entry
from cosim.reporting.stored import FeederShape

_SYMBOLS = {"vm_max_pu": "triangle-up", "vm_min_pu": "triangle-down", "loading_max_percent": "square"}
_WITHOUT_A_FIGURE = ((None, "Unlimited", "circle-open"), ("not_connected", "Cannot be connected", "x"))


def hosting_map(result: Entry, feeder: FeederShape | None) -> Iterator[Chart]:
    if not feeder:
        return
    (x, y), size = feeder.places, bus_size(feeder)
    position = {label: place for place, label in enumerate(feeder.labels.tolist())}
    traces, labels = wires(feeder), {}
    sized = [bus for bus in result["buses"] if math.isfinite(bus["capacity_kw"])]
    sized.sort(key=lambda bus: -bus["capacity_kw"])  # the lowest on top
    if sized:
        places = [position[bus["bus"]] for bus in sized]
        marker = {"size": size + 3, "symbol": [_SYMBOLS.get(bus["limit"], "circle") for bus in sized]}
        marker |= _colours([bus["capacity_kw"] for bus in sized]) | {"line": {"width": 0}}
        traces.append(drawing.dots("", x[places], y[places], marker, map(_told, sized), showlegend=False))
        labels[places[-1]] = f"lowest: {capacity(sized[-1])} kW"
    for limit in dict.fromkeys(bus["limit"] for bus in sized):  # only for the legend
        key = {"size": 10, "symbol": _SYMBOLS.get(limit, "circle"), "color": drawing.GREY}
        traces.append(drawing.dots(f"Set by {LIMITS[limit]}", [None], [None], key))
    for limit, name, symbol in _WITHOUT_A_FIGURE:
        if own := [bus for bus in result["buses"] if bus["limit"] == limit]:
            places, marker = [position[bus["bus"]] for bus in own], {"size": size, "symbol": symbol}
            traces.append(drawing.dots(name, x[places], y[places], marker | {"color": drawing.GREY}, map(_told, own)))
    caption = f"Each bus has the colour of the largest {result['component']} that it can take alone.{how_drawn(feeder)}"
    yield Chart("hosting.map", "Hosting capacity", caption, feeder_figure(feeder, traces, labels))


def _colours(sizes_kw: list[float]) -> dict[str, object]:
    """On a logarithmic scale, since a bus near the source takes many times as much as one at the far end."""
    positive = [size for size in sizes_kw if size > 0] or [1.0]
    lowest, highest = min(positive) / (2 if 0 in sizes_kw else 1.01), max(positive) * 1.01
    ticks = np.geomspace(lowest, highest, 7)[1:-1]
    ticks = np.unique([float(f"{tick:.{2 if highest > 2 * lowest else 4}g}") for tick in ticks])
    bar = drawing.colour_bar("Capacity (kW)") | {"tickvals": np.log(ticks), "ticktext": [f"{t:,.10g}" for t in ticks]}
    scale = {"colorscale": drawing.SEQUENTIAL, "cmin": math.log(lowest), "cmax": math.log(highest)}
    return {"color": np.log(np.maximum(sizes_kw, lowest)), "colorbar": bar, **scale}


def _told(bus: Entry) -> str:
    if bus["reason"]:
        return str(bus["reason"])
    text = f"bus {bus['bus']}: {capacity(bus)}{' kW' * bool(bus['limit'])}"
    return text + (f"\n{LIMITS[bus['limit']]} at {bus['element']}\n{when(bus)}" if bus["element"] else "")
