"""The charts of a sizing study, drawn from all the candidates in its file."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import h5py
import numpy as np

from cosim import formatting
from cosim.arrays import Floats
from cosim.reporting import drawing, wording
from cosim.reporting.drawing import Trace, axis, dots, kept_steps
from cosim.reporting.feeder_charts.maps import bus_size, feeder_figure, how_drawn, wires
from cosim.reporting.page import Chart
from cosim.reporting.sizing import Parameters
from cosim.reporting.stored import FeederShape
from cosim.results.study_file import read_table
from cosim.scenario.sections.size import SizeSpec

_MOST_DOTS = 3_000
_MOST_BARS = 16
_MOST_TICKS = 12
_FULL_ENOUGH = 0.7  # of a grid's cells, to draw it as a map and not as dots
_COLOURED_SHARE = 0.75  # of the designs: a few very poor ones would leave all the good ones one colour
_SIZES_FIRST = ("energy_kwh", "power_kw")


@dataclass(frozen=True)
class StoredCandidate:
    parameters: Mapping[str, Any]
    values: Sequence[float]  # of each objective, by the study's model of the year
    shown: Mapping[str, float]  # the figures that `size.show` names
    score: float  # the first objective, signed so that less is better
    feasible: bool
    screened: bool  # set aside on an estimate

    @property
    def counts(self) -> bool:
        """Whether it could be the best: it is feasible, and was evaluated in full."""
        return self.feasible and not self.screened and math.isfinite(self.score)


@dataclass(frozen=True)
class StoredCandidates:
    spec: SizeSpec
    all: Sequence[StoredCandidate]  # in the order of the search

    @classmethod
    def read(cls, file: h5py.File) -> Self:
        spec = SizeSpec.model_validate(json.loads(file.attrs["scenario"])["size"])
        if "candidates" not in file:
            return cls(spec, [])
        table = read_table(file, "candidates")
        summary = read_table(file, "candidates/summary") if "candidates/summary" in file else {}
        sign, candidates = spec.objectives[0][1], []
        for row, point in enumerate(table["point"]):
            values = [float(summary[key][row]) if key in summary else math.nan for key, _ in spec.objectives]
            shown = {key: float(summary[key][row]) for key in spec.show if key in summary}
            state = bool(table["feasible"][row]), bool(table["screened"][row])
            candidates.append(StoredCandidate(json.loads(point), values, shown, sign * values[0], *state))
        return cls(spec, candidates)

    @property
    def key(self) -> str:
        return self.spec.objectives[0][0]

    @property
    def paths(self) -> list[str]:
        """The parameters that take more than one value, apart from those that follow another parameter."""
        free = [path for path, values in self.spec.vary.items() if not hasattr(values, "follows")]
        return [path for path in free if len({json.dumps(one.parameters.get(path)) for one in self.all}) > 1]

    @property
    def caveat(self) -> str:
        """A sentence for the captions, if the search left out some combinations."""
        counts = (len({json.dumps(one.parameters.get(path)) for one in self.all}) for path in self.paths)
        is_whole = len(self.all) >= math.prod(counts)
        return "" if is_whole else " The search did not try every combination, so a value may look worse than it is."

    def is_amount(self, path: str) -> bool:
        return not path.endswith("bus") and all(type(t.parameters.get(path)) in (int, float) for t in self.all)

    def best_by(self, *paths: str) -> list[StoredCandidate]:
        """For each combination of these parameters' values, the best candidate; one that counts if there is any."""
        best: dict[str, StoredCandidate] = {}
        for one in ranked(self.all):
            best.setdefault(json.dumps([one.parameters.get(path) for path in paths]), one)
        return list(best.values())

    def described(self, one: StoredCandidate) -> str:
        """The text that the pointer shows for a candidate."""
        figures = zip(self.spec.objectives, one.values, strict=True)
        lines = [f"{wording.words(key)} {formatting.quantity(value, key)}" for (key, _), value in figures]
        state = "infeasible" if not one.feasible else "screened out" if one.screened else ""
        return "\n".join(filter(None, [wording.design(one.parameters), *lines, state]))


def ranked(tried: Iterable[StoredCandidate]) -> list[StoredCandidate]:
    return sorted(tried, key=lambda t: (not t.counts, not t.feasible, t.score if math.isfinite(t.score) else math.inf))


def size_charts(tried: StoredCandidates, best: Parameters | None) -> Iterator[Chart]:
    amounts = [path for path in tried.paths if tried.is_amount(path)]
    amounts.sort(key=lambda path: (*_SIZES_FIRST, path.rpartition(".")[2]).index(path.rpartition(".")[2]))
    if len(amounts) > 1:
        yield _surface(tried, amounts[0], amounts[1], best)
    if any(one.counts for one in tried.all):
        yield from (_profile(tried, path, best) for path in amounts[:4])
        yield from (_ranking(tried, p) for p in tried.paths if p not in amounts and not p.endswith("bus"))


def site_charts(tried: StoredCandidates, feeder: FeederShape | None) -> Iterator[Chart]:
    for path in tried.paths if any(one.counts for one in tried.all) else ():
        if path.endswith("bus"):
            if feeder:
                yield _site_map(tried, path, feeder)
            yield _ranking(tried, path)


def convergence_chart(tried: StoredCandidates, baseline: float | None) -> Iterator[Chart]:
    scores = np.array([one.score if one.counts else np.nan for one in tried.all])
    if np.count_nonzero(np.isfinite(scores)) < 2:
        return
    sign, leading = tried.spec.objectives[0][1], np.fmin.accumulate(scores)
    shown = np.flatnonzero(np.isfinite(scores))
    shown = shown[kept_steps([scores[shown]], _MOST_DOTS)]
    gains = np.union1d(
        np.flatnonzero(np.diff(np.nan_to_num(leading, nan=np.nanmax(scores) + 1), prepend=np.inf) < 0), len(scores) - 1
    )
    texts = (tried.described(tried.all[place]) for place in shown.tolist())
    traces = [
        dots("Feasible candidates", shown + 1, sign * scores[shown], {"color": drawing.PALE, "size": 5}, texts),
        drawing.line(
            "Best so far", gains + 1, sign * leading[gains], {"color": drawing.BLUE, "width": 2.5, "shape": "hv"}
        ),
    ]
    shapes = [drawing.level(baseline, "baseline", tint=drawing.INK)] if formatting.is_known(baseline) else []
    across = axis("Candidates tried (count)", tickformat=",d", dtick=1 if len(scores) < 12 else None)
    drawn = drawing.figure(traces, xaxis=across, yaxis=axis(wording.titled(tried.key)), shapes=shapes)
    caption = f"The best was found at candidate {int(np.nanargmin(scores)) + 1:,} of {len(scores):,}."
    yield Chart("convergence", "How the search converged", caption, drawn)


def front_chart(tried: StoredCandidates, front: Sequence[Mapping[str, Any]]) -> Iterator[Chart]:
    if not front:
        return
    first, second = (key for key, _ in tried.spec.objectives)
    others = [one for one in tried.all if one.counts][-_MOST_DOTS:]
    x, y = (np.array([candidate["objectives"][key] for candidate in front], float) for key in (first, second))
    texts = (
        f"{wording.design(c['parameters'])}\n"
        + "\n".join(f"{wording.words(k)} {formatting.quantity(v, k)}" for k, v in c["objectives"].items())
        for c in front
    )
    values = np.array([one.values for one in others])
    traces = [
        dots(
            "Other candidates",
            values[:, 0],
            values[:, 1],
            {"color": drawing.PALE, "size": 6},
            map(tried.described, others),
        ),
        dots("The front", x, y, {"color": drawing.BLUE, "size": 9}, texts, mode="lines+markers"),
    ]
    drawn = drawing.figure(traces, 420, xaxis=axis(wording.titled(first)), yaxis=axis(wording.titled(second)))
    yield Chart(
        "front", "The trade-off", "Along the front, one figure gets better only if the other gets worse.", drawn
    )


def _surface(tried: StoredCandidates, across: str, up: str, best: Parameters | None) -> Chart:
    cells = tried.best_by(across, up)[:_MOST_DOTS]
    good = [one for one in cells if one.counts]
    xs, ys = (np.unique(_amounts(cells, path)) for path in (across, up))
    values = np.array([one.values[0] for one in good])
    traces: list[Trace] = []
    if good and len(cells) >= _FULL_ENOUGH * len(xs) * len(ys):
        z = np.full((len(ys), len(xs)), np.nan)
        z[ys.searchsorted(_amounts(good, up)), xs.searchsorted(_amounts(good, across))] = values
        low, high, scale = _colours(tried, values)
        traces.append(
            {"type": "heatmap", "x": xs, "y": ys, "z": z, "zmin": low, "zmax": high, "hoverinfo": "skip"} | scale
        )
        traces.append(_marks(tried, "", good, across, up, {"opacity": 0, "size": 12}) | {"showlegend": False})
    elif good:
        low, high, scale = _colours(tried, values)
        marker = {"color": values[::-1], "cmin": low, "cmax": high, "size": 11} | scale
        traces.append(_marks(tried, "", good[::-1], across, up, marker) | {"showlegend": False})
    for name, chosen, marker in (
        ("Infeasible", [t for t in cells if not t.feasible], {"symbol": "x", "color": drawing.VERMILION, "size": 8}),
        ("Screened out", [t for t in cells if t.feasible and t.screened], {"color": drawing.PALE, "size": 6}),
    ):
        traces += [_marks(tried, name, chosen, across, up, marker)] if chosen else []
    traces += [drawing.star("Best", best[across], best[up])] if best else []
    axes = {name: axis(wording.titled(path), zeroline=False) for name, path in (("xaxis", across), ("yaxis", up))}
    for name, ticks in (("xaxis", xs), ("yaxis", ys)):
        axes[name] |= {"tickvals": ticks.tolist()} if len(ticks) <= _MOST_TICKS else {}
    rest = [wording.words(path) for path in tried.paths if path not in (across, up)]
    caption = "Darker is better; the poorest quarter share the lightest colour."
    caption += f" Each point is the best over {formatting.listed(rest)}." * bool(rest)
    title = f"{wording.label(tried.key)} over {wording.words(up)} and {wording.words(across)}"
    return Chart("surface", title, caption, drawing.figure(traces, 440, showlegend=True, **axes))


def _profile(tried: StoredCandidates, path: str, best: Parameters | None) -> Chart:
    good = sorted((t for t in tried.best_by(path)[:_MOST_DOTS] if t.counts), key=lambda t: t.parameters[path])
    values, marker = np.array([one.values[0] for one in good]), {"color": drawing.BLUE, "size": 7}
    mode = "lines+markers" if len(good) <= 60 and not tried.caveat else "markers"
    traces = [dots("", _amounts(good, path), values, marker, map(tried.described, good), mode=mode, showlegend=False)]
    traces += [drawing.star("Best", best[path], t.values[0]) for t in good if best and t.parameters[path] == best[path]]
    axes = {"xaxis": axis(wording.titled(path), zeroline=False), "yaxis": axis(wording.titled(tried.key))}
    caption = "The best feasible candidate at each value." + tried.caveat
    title = f"{wording.label(tried.key)} against {wording.words(path)}"
    return Chart(f"profile.{path}", title, caption, drawing.figure(traces, 320, showlegend=False, **axes), half=True)


def _ranking(tried: StoredCandidates, path: str) -> Chart:
    every = tried.best_by(path)
    good = [one for one in every if one.counts]
    shown, is_bus = good[:_MOST_BARS], path.endswith("bus")
    names = ["bus " * is_bus + formatting.setting(path, one.parameters[path]) for one in shown]
    behind = [one.score - good[0].score for one in shown]
    texts = [
        f"best: {formatting.quantity(good[0].values[0], tried.key)}",
        *(f"{formatting.number(gap, tried.key)} worse" for gap in behind[1:]),
    ]
    title = f"Behind the best in {wording.titled(tried.key)[:1].lower()}{wording.titled(tried.key)[1:]}"
    caption = "Each with the best design that was tried for it." + tried.caveat
    caption += f" These are the first {len(shown)} of {len(good)}." * (len(shown) < len(good))
    if none := [formatting.setting(path, one.parameters[path]) for one in every if not one.feasible]:
        caption += f" Nothing is feasible for {formatting.listed(none)}."
    return Chart(
        f"ranking.{path}", f"Ranking by {wording.words(path)}", caption, drawing.bars(names, behind, texts, title)
    )


def _site_map(tried: StoredCandidates, path: str, feeder: FeederShape) -> Chart:
    (x, y), size = feeder.places, bus_size(feeder)
    placed = [(bus, t) for t in tried.best_by(path) if (bus := feeder.find_bus(t.parameters[path])) is not None]
    good, bad = {bus: t for bus, t in placed if t.counts}, {bus: t for bus, t in placed if not t.feasible}
    traces = [
        *wires(feeder),
        dots("Not tried", x, y, {"color": drawing.PALE, "size": size / 2}, showlegend=len(placed) < len(x)),
    ]
    if good:
        values, buses = np.array([one.values[0] for one in good.values()]), list(good)
        low, high, scale = _colours(tried, values, share=1)
        marker = {
            "color": values,
            "cmin": low,
            "cmax": high,
            "size": size + 3,
            "line": {"color": drawing.INK, "width": 1},
        }
        traces.append(
            dots("", x[buses], y[buses], marker | scale, map(tried.described, good.values()), showlegend=False)
        )
    if bad:
        marker = {"symbol": "x", "color": drawing.VERMILION, "size": size}
        traces.append(dots("Infeasible", x[list(bad)], y[list(bad)], marker, map(tried.described, bad.values())))
    ranks = zip(good, ("best", "2nd", "3rd"), strict=False)
    labels = {bus: rank + f": bus {feeder.ids[bus]}" * feeder.has_coordinates for bus, rank in ranks}
    drawn = feeder_figure(feeder, traces, labels)
    caption = "Each bus has the colour of the best design that was tried there. Darker is better." + how_drawn(feeder)
    return Chart(f"sites.{path}", f"Where to put {wording.words(path).removesuffix(' bus')}", caption, drawn)


def _colours(
    tried: StoredCandidates, values: Floats, share: float = _COLOURED_SHARE
) -> tuple[float, float, dict[str, Any]]:
    is_least_best = tried.spec.objectives[0][1] > 0
    low, high = np.quantile(values, [0, share] if is_least_best else [1 - share, 1]).tolist()
    low, high = (low, high) if low < high else (float(values.min()) - 1e-6, float(values.max()) + 1e-6)
    bar = drawing.colour_bar(wording.titled(tried.key))
    return low, high, {"colorscale": drawing.SEQUENTIAL, "reversescale": not is_least_best, "colorbar": bar}


def _marks(
    tried: StoredCandidates, name: str, chosen: Sequence[StoredCandidate], across: str, up: str, marker: Parameters
) -> Trace:
    return dots(name, _amounts(chosen, across), _amounts(chosen, up), marker, map(tried.described, chosen))


def _amounts(tried: Sequence[StoredCandidate], path: str) -> Floats:
    return np.array([one.parameters[path] for one in tried], float)
