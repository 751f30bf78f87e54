"""The parts that all charts are made of, as plotly's plain dictionaries."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.reporting import wording
from cosim.reporting.page import Chart, Figure

Trace = dict[str, Any]

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
INK, GREY, PALE, GRID = "#1c2530", "#6b7683", "#b8c0c9", "#e9edf1"
DIVERGING = [[0, "#8c3b00"], [0.25, ORANGE], [0.5, "#f4f4f0"], [0.75, SKY], [1, "#003f6b"]]
SEQUENTIAL = "Viridis"
LEGEND = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"}
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION)
_REFERENCE = "#9aa5b1"
_DASHES = ("solid", "dash", "dot", "dashdot")
_FONT = "system-ui, -apple-system, Segoe UI, Roboto, Helvetica, Arial, sans-serif"
_LONGEST_TICK = 44


def plain(text: object) -> str:
    """Escape a text for plotly, which would otherwise act on tags, on `%{...}` and on `$`."""
    return html.escape(str(text), quote=False).replace("%{", "&#37;{").replace("$", "&#36;")


def shortened(text: str) -> str:
    return plain(text if len(text) <= _LONGEST_TICK else text[: _LONGEST_TICK - 1] + "\N{HORIZONTAL ELLIPSIS}")


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def stroke(number: int, width: float = 1.6) -> dict[str, Any]:
    """The line of one of several cases. The first, number 0, is what the others are measured against."""
    if number == 0:
        return {"color": _REFERENCE, "width": width}
    return {"color": colour(number - 1), "width": width, "dash": _DASHES[(number - 1) // len(_COLOURS) % len(_DASHES)]}


def digits(key: str) -> str:
    """The format of a value under the pointer."""
    return ".4f" if key.endswith("_pu") else ",.1f" if key.endswith("_kw") else ",.7~r"


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    style = {"gridcolor": GRID, "zerolinecolor": PALE, "automargin": True, "exponentformat": "none"}
    style |= {"ticklabelstandoff": 4}
    return {"title": {"text": plain(title), "standoff": 8}, "separatethousands": True} | style | more


def named_axis(names: Sequence[str], **more: Any) -> dict[str, Any]:
    """An axis with names at 0, 1, 2 and on. Plotly's own categories would take some names for numbers or dates."""
    ticks: dict[str, Any] = {
        "tickmode": "array",
        "tickvals": list(range(len(names))),
        "ticktext": [shortened(name) for name in names],
    }
    return axis(showgrid=False, zeroline=False, **ticks) | more


def rows_axis(names: Sequence[str]) -> dict[str, Any]:
    return named_axis(names, range=[len(names) - 0.5, -0.5], fixedrange=True)


def colour_bar(title: str) -> dict[str, Any]:
    style = {"thickness": 12, "outlinewidth": 0, "exponentformat": "none", "separatethousands": True}
    return {"title": {"text": plain(title), "side": "right"}} | style


def figure(traces: Iterable[Trace], height: int = 340, **layout: Any) -> Figure:
    common = {
        "height": height,
        "font": {"family": _FONT, "size": 12, "color": INK},
        "margin": {"l": 10, "r": 16, "t": 30, "b": 10},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "hoverlabel": {"namelength": -1},
        "legend": LEGEND,
    }
    return {"data": list(traces), "layout": common | layout}


def line(name: str, x: Any, y: Any, style: Mapping[str, Any], **more: Any) -> Trace:
    return {"type": "scatter", "mode": "lines", "name": shortened(name), "x": x, "y": y, "line": dict(style)} | more


def dots(name: str, x: Any, y: Any, marker: Mapping[str, Any], texts: Iterable[str] = (), **more: Any) -> Trace:
    """`texts` is what the pointer shows for each, with a line break at each newline."""
    trace = {"type": "scatter", "mode": "markers", "name": shortened(name), "x": x, "y": y, "marker": dict(marker)}
    return trace | hovering(texts) | more


def hovering(texts: Iterable[str]) -> Trace:
    shown = [plain(text).replace("\n", "<br>") for text in texts]
    return {"hovertext": shown, "hoverinfo": "text"} if shown else {"hoverinfo": "skip"}


def star(name: str, x: Any, y: Any) -> Trace:
    marker = {"symbol": "star", "size": 17, "color": "white", "line": {"color": INK, "width": 1.5}}
    return dots(name, [x], [y], marker, (), cliponaxis=False)


def level(value: float, text: str, tint: str = VERMILION) -> dict[str, Any]:
    """A dashed line across a chart, such as a limit."""
    style = {"color": tint, "width": 1.2, "dash": "dash"}
    caption = {"text": plain(text), "textposition": "end", "font": {"size": 11, "color": tint}, "yanchor": "bottom"}
    place = {"xref": "paper", "x0": 0, "x1": 1, "yref": "y", "y0": value, "y1": value}
    return {"type": "line", "line": style, "label": caption} | place


def bars(
    names: Sequence[str],
    values: Sequence[float],
    texts: Sequence[str],
    title: str,
    tints: Any = BLUE,
    origin: float = 0,
) -> Figure:
    """A horizontal bar for each name, with a text at its end."""
    low, high = min(origin, *values), max(origin, *values)
    room = max(0.3, 0.036 * max(map(len, texts))) * (high - low) or 1
    trace = {
        "type": "bar",
        "orientation": "h",
        "x": [value - origin for value in values],
        "base": origin,
        "y": list(range(len(names))),
        "width": 0.62,
    }
    trace |= {"text": [plain(text) for text in texts], "textposition": "outside", "cliponaxis": False}
    trace |= {"marker": {"color": tints}} | hovering(f"{n}: {text}" for n, text in zip(names, texts, strict=True))
    reach = [low - room * (low < origin), high + room * (high > origin or low == origin)]
    return figure([trace], 100 + 32 * len(names), xaxis=axis(title, range=reach, nticks=5), yaxis=rows_axis(names))


def duration_chart(key: str, curves: Mapping[str, tuple[Floats, Floats]], order: Sequence[str]) -> Chart:
    """Curves of one signal, each as the share of the time in percent and the value. `order` gives the colours."""
    traces = [
        line(
            name,
            *curve,
            stroke(order.index(name), 1.8 if order.index(name) else 3.5) | {"shape": "hv"},
            yhoverformat=digits(key),
        )
        for name, curve in curves.items()
    ]
    across = axis("Share of the time at or above (%)", range=[-1, 101], hoverformat=".2f", zeroline=False)
    drawn = figure(traces, 300, xaxis=across, yaxis=axis(wording.titled(key)), hovermode="x unified")
    return Chart(f"duration.{key.removeprefix('network.')}", f"{wording.label(key)}: duration curve", "", drawn, True)


def durations(key: str, series: Mapping[str, Floats], order: Sequence[str]) -> Chart:
    return duration_chart(key, {name: duration_curve(values) for name, values in series.items()}, order)


def kept_steps(series: Sequence[Floats], most: int) -> Ints:
    """Thin out long series to about `most` steps. All keep the same steps, so that what is stacked still adds up.

    The steps are cut into stretches. Of each, every series keeps its highest, its lowest and its first missing value.
    """
    count = len(series[0])
    kept, width = np.arange(count), max(2 * count // most, 2)
    while len(kept) > most and width < 2 * count:
        width += width // 2  # how much a width saves depends on how many of their extremes the series share
        kept = _extremes(series, width)
    return kept


def _extremes(series: Sequence[Floats], width: int) -> Ints:
    count = len(series[0])
    starts = np.arange(0, count, width)
    is_kept = np.zeros(len(starts) * width, bool)
    is_kept[[0, count - 1]] = True
    for values in series:
        rows = np.pad(values, (0, len(is_kept) - count), mode="edge").reshape(-1, width)
        missing = np.isnan(rows)
        is_kept[starts + np.where(missing, np.inf, rows).argmin(1)] = True
        is_kept[starts + np.where(missing, -np.inf, rows).argmax(1)] = True
        is_kept[(starts + missing.argmax(1))[missing.any(1)]] = True
    return np.flatnonzero(is_kept[:count])


def duration_curve(values: Floats, most: int = 600) -> tuple[Floats, Floats]:
    """The share of the time in percent, and the value that is reached for that long. Missing values do not count."""
    falling = np.sort(values[np.isfinite(values)])[::-1]
    if not len(falling):
        return falling, falling
    ends = np.geomspace(1, len(falling), most // 6).astype(int) - 1  # a curve is steepest at its ends
    ranks = np.unique([*np.linspace(0, len(falling) - 1, 4 * most // 6).astype(int), *ends, *(len(falling) - 1 - ends)])
    return np.append(100 * ranks / len(falling), 100), falling[np.append(ranks, -1)]
