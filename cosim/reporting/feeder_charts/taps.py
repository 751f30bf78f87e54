"""How the taps and the capacitor steps of a feeder moved."""

from collections.abc import Iterator

import numpy as np

from cosim import formatting
from cosim.arrays import Floats
from cosim.reporting import drawing
from cosim.reporting.page import Block, PageTable
from cosim.reporting.stored import Run, varies
from cosim.reporting.time_charts import Curve, Panel, time_chart

_KINDS = {
    ("trafo", "tap_pos"): "Tap position",
    ("trafo3w", "tap_pos"): "Tap position",
    ("capacitor", "step"): "Steps closed",
    ("shunt", "step"): "Steps closed",
}
_CURVES_IN_A_PANEL = 3  # a bank of regulators
_MOST_PANELS = 4  # of one kind
_MOST_OPEN_ROWS = 25


def tap_blocks(run: Run) -> Iterator[Block]:
    """Nothing if no position was recorded, or if none moved."""
    positions: dict[str, dict[str, Floats]] = {title: {} for title in _KINDS.values()}
    for name in run.results.signals:
        element, _, quantity = name.rpartition(".")
        if (title := _KINDS.get((element.partition(".")[0], quantity))) and element not in run.devices:
            positions[title][element] = np.asarray(run.signal(name))
    panels = [panel for title, own in positions.items() for panel in _panels(title, own)]
    if not panels:
        return
    rows = [_row(element, values) for own in positions.values() for element, values in own.items()]
    caption = "Each position is that at the end of its step."
    if sum(len(panel.curves) for panel in panels) < len(rows):
        caption += " Only those that moved the most are drawn."
    yield time_chart("taps", "Positions over time", caption, run, panels, share=0.3)
    header = ("Element", "Lowest", "Highest", "Positions moved", "Steps with a move")
    caption = "From each step to the next. A controller's operations also count the first step, and moves within one."
    yield PageTable("Movements", header, rows, caption, folded=len(rows) > _MOST_OPEN_ROWS)


def _moves(values: Floats) -> Floats:
    return np.abs(np.diff(values[np.isfinite(values)]))


def _panels(title: str, positions: dict[str, Floats]) -> Iterator[Panel]:
    busiest = sorted((name for name in positions if varies(positions[name])), key=lambda n: -_moves(positions[n]).sum())
    shown = sorted(busiest[: _MOST_PANELS * _CURVES_IN_A_PANEL])
    for start in range(0, len(shown), _CURVES_IN_A_PANEL):
        names = shown[start : start + _CURVES_IN_A_PANEL]
        # Each line is thinner than the one under it, so that where they agree all of them still show.
        styles = [drawing.stroke(k, 3.4 - 0.8 * k) | {"shape": "hv"} for k in range(1, len(names) + 1)]
        curves = [Curve(name, positions[name], style) for name, style in zip(names, styles, strict=True)]
        span = max(np.nanmax(curve.values) for curve in curves) - min(np.nanmin(curve.values) for curve in curves)
        yield Panel(title, curves, 130 if span > 2 else 80, ".3~f", {"dtick": int(span) // 5 + 1, "zeroline": False})


def _row(element: str, values: Floats) -> tuple[str, ...]:
    moves = _moves(values)
    figures = (np.fmin.reduce(values), np.fmax.reduce(values), moves.sum(), np.count_nonzero(moves))
    return element, *(formatting.number(float(figure)) for figure in figures)
