"""Several runs in one chart. The first is what the others are measured against."""

from collections.abc import Iterator, Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.results import wording
from cosim.results.report import drawing
from cosim.results.report.page import Chart
from cosim.results.report.run import Run
from cosim.results.report.time_charts import Curve, Panel

_SIGNALS = ("import_kw", "loss_kw", "vm_min_pu", "vm_max_pu", "loading_max_percent", "unserved_kw")
_MOST_PANELS = 5


def _shared_signals(runs: Mapping[str, Run]) -> dict[str, dict[str, Floats]]:
    """By signal and case: those that two or more runs have, and that are not the same constant in all."""
    found = {}
    for key in (*_SIGNALS, "storage_kw"):
        cases = {name: values for name, run in runs.items() if (values := _signal(run, key)) is not None}
        if len(cases) > 1 and drawing.varies(np.concatenate(list(cases.values()))):
            found[key] = cases
    return found


def overlay_panels(runs: Mapping[str, Run], order: list[str], without: str = "") -> list[Panel]:
    """A case keeps its colour, by its place in `order`, in every chart."""
    signals = [(key, cases) for key, cases in _shared_signals(runs).items() if key != without]
    return [
        _panel(key, cases, order, wording.titled(key), n == 0) for n, (key, cases) in enumerate(signals[:_MOST_PANELS])
    ]


def difference_panels(runs: Mapping[str, Run], order: list[str]) -> list[Panel]:
    base = next(iter(runs))
    panels: list[Panel] = []
    for key, cases in _shared_signals(runs).items():
        changes = {name: values - cases[base] for name, values in cases.items() if name != base and base in cases}
        if any(drawing.is_used(change) for change in changes.values()) and len(panels) < _MOST_PANELS:
            panels.append(
                _panel(key, changes, order, f"\N{GREEK CAPITAL LETTER DELTA} {wording.titled(key)}", not panels)
            )
    return panels


def duration_overlays(runs: Mapping[str, Run]) -> Iterator[Chart]:
    """Not of a run with failed steps, whose curve would lack its worst hours."""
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
