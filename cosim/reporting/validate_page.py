"""The report of a validation: how far each reduced model is from the run that it stands for."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import h5py
import numpy as np

from cosim import formatting
from cosim.formatting import counted, is_known, listed, number, percent, signed
from cosim.reporting import drawing, wording
from cosim.reporting.drawing import axis, plain
from cosim.reporting.page import Block, Chart, Page, PageTable, Tile
from cosim.reporting.wording import quoted
from cosim.results.study_file import groups_in, read_json, read_table
from cosim.scenario.sections.year_models import REGRET, allowed_error

Entry = Mapping[str, Any]  # the result, a model or a metric, as `cosim validate --json` prints it
Models = Mapping[str, Entry]
_FULL_COLOUR_PERCENT = 20
_LEAST_PERCENT = 1e-3
_MOST_TILES = 5
_SIZE_TICKS = [digit * 10**power for power in range(4) for digit in (1, 2, 5)]
_FAILS = "\N{BLACK UP-POINTING TRIANGLE}"


def validate_page(file: h5py.File) -> Page:
    result = read_json(file, "result")
    models, reference = result["models"], result["reference"]
    sections: dict[str, Iterator[Block]] = {
        "Errors": _error_map(models),
        "Regret": _regret(models, reference),
        "Error against size": (_curve(name, model) for name, model in models.items() if "smallest" in model),
        "Duration curves": _durations(file, [reference["name"], *models]),
        "Each model": chain([_effort(models, reference)], (_figures(n, m) for n, m in models.items() if m["metrics"])),
    }
    notes = [*result["notes"], *(f"{name}: {note}" for name, model in models.items() for note in model["notes"])]
    details, tiles = list(_details(models, reference)), list(_tiles(models))[:_MOST_TILES]
    period = f"against {quoted(reference['name'])}, {counted(reference['steps'], 'step')}"
    return Page(
        "Validation", dict(file.attrs), _answer(models), details, list(_alarms(models)), notes, tiles, sections, period
    )


def _answer(models: Models) -> str:
    passed, failed = ([quoted(name) for name, model in models.items() if model["passed"] is v] for v in (True, False))
    parts = [f"{listed(passed, 4)} {'meets its' if len(passed) == 1 else 'meet their'} tolerances"] * bool(passed)
    parts += [f"{listed(failed, 4)} {'misses its' if len(failed) == 1 else 'miss their'} tolerances"] * bool(failed)
    if parts:
        return f"The model{'s' * (len(passed or failed) > 1)} {'; '.join(parts)}."
    errors = _worst_errors(models)
    if not errors:
        return "No model gives a figure to compare."
    name = min(errors, key=lambda name: abs(errors[name][1]))
    which = f"The closest model, {quoted(name)}," if len(errors) > 1 else f"The model {quoted(name)}"
    return f"{which} is off by up to {percent(abs(errors[name][1]))}, in {wording.words(errors[name][0])}."


def _worst_errors(models: Models) -> dict[str, tuple[str, float]]:
    """Each model's largest in percent, among the same figures for all: those with a tolerance in any, or else all."""
    judged = {key for model in models.values() for key, metric in model["metrics"].items() if "tolerance" in metric}
    found = {}
    for name, model in models.items():
        errors = {key: m["error_percent"] for key, m in model["metrics"].items() if not judged or key in judged}
        if known := [(key, error) for key, error in errors.items() if is_known(error)]:
            found[name] = max(known, key=lambda pair: abs(pair[1]))
    return found


def _details(models: Models, reference: Entry) -> Iterator[str]:
    yield "A reduced model stands in for the whole run with fewer steps. A positive error is an overestimate."
    among = " among the figures that have a tolerance" * any(model["passed"] is not None for model in models.values())
    yield f"Below is each model's largest error{among}."
    if unjudged := [name for name, model in models.items() if model["passed"] is None]:
        yield f"No tolerance is set for {listed(unjudged)}."
    if best := reference.get("size", {}).get("parameters"):
        alike = [name for name, model in models.items() if _has_no_regret(model.get("size"))]
        yield f"The best design known is {wording.design(best)}."
        yield f"Sizing on {listed(alike)} does as well." if alike else "Sizing on a reduced model does not find it."


def _has_no_regret(pick: Entry | None) -> bool:
    return bool(pick and pick["feasible"] and is_known(pick["regret"]) and not formatting.differs(pick["regret"], 0))


def _alarms(models: Models) -> Iterator[str]:
    for name, model in models.items():
        if "reason" in model:
            yield f"{name} gives no figures: {model['reason']}"
        for key in model["failures"]:
            entry = model["size"] if key == REGRET else model["metrics"][key]
            found = "is " + percent(entry["regret_percent"]) if key == REGRET else f"is off by {_error(key, entry)}"
            if (entry["regret"] if key == REGRET else entry["error"]) is None:
                found = "is not given"
            if key != REGRET or entry["feasible"]:
                yield f"{name}: {wording.words(key)} {found}, against a tolerance of {_tolerance(key, entry)}."
        if (pick := model.get("size")) and pick["parameters"] is None:
            yield f"{name} finds no feasible design."
        elif pick and not pick["feasible"]:
            yield f"{name} picks a design that is infeasible in the real year: {' '.join(pick['breaks'])}"


def _tiles(models: Models) -> Iterator[Tile]:
    for name, (key, error) in _worst_errors(models).items():
        remark = f"in {wording.words(key)}, with {counted(models[name]['steps'], 'step')}"
        yield Tile(name, signed(percent(error)), remark, models[name]["passed"] is False)


def _error(key: str, metric: Entry) -> str:
    """In the terms of its tolerance, or else in percent where that means something."""
    in_units = key.endswith("_pu") if "tolerance" not in metric else not isinstance(metric["tolerance"], str)
    if metric["error"] is None:
        return "not given"
    is_share = metric["error_percent"] is not None and not in_units
    return signed(percent(metric["error_percent"]) if is_share else formatting.quantity(metric["error"], key))


def _tolerance(key: str, entry: Entry) -> str:
    tolerance = entry.get("tolerance", "")
    return tolerance if isinstance(tolerance, str) else f"{tolerance:,g} {formatting.unit(key)}".strip()


def _error_map(models: Models) -> Iterator[Chart]:
    every = [(key, metric) for model in models.values() for key, metric in model["metrics"].items()]
    keys = list(dict.fromkeys(key for key, m in every if abs(m["full"]) > 1e-9 or m["error"] or "tolerance" in m))
    if not keys:
        return
    cells = [[model["metrics"].get(key, {"error": None}) for model in models.values()] for key in keys]
    # An error on a true value of zero is no share of it, and gets the fullest colour.
    shares = [
        [m.get("error_percent") or (np.nan if m["error"] is None else 100 * np.sign(m["error"])) for m in row]
        for row in cells
    ]
    texts = [
        [plain(f"{_FAILS} " * (m.get("passed") is False) + _error(key, m)) for m in row]
        for key, row in zip(keys, cells, strict=True)
    ]
    trace = {"type": "heatmap", "z": np.nan_to_num(np.array(shares, float)), "text": texts, "texttemplate": "%{text}"}
    trace |= {"zmin": -_FULL_COLOUR_PERCENT, "zmax": _FULL_COLOUR_PERCENT, "colorscale": drawing.DIVERGING}
    trace |= {
        "xgap": 3,
        "ygap": 3,
        "hoverinfo": "skip",
        "textfont": {"size": 12},
        "colorbar": drawing.colour_bar("Error (%)"),
    }
    across, up = (
        drawing.named_axis(list(models), side="top", fixedrange=True),
        drawing.rows_axis([wording.label(key) for key in keys]),
    )
    caption = f"Blue is an overestimate and orange an underestimate. {_FAILS} marks a missed tolerance."
    caption += " Figures that are zero in every model and in the full run are left out."
    yield Chart(
        "errors",
        "Each model's errors",
        caption,
        drawing.figure([trace], max(70 + 28 * len(keys), 220), xaxis=across, yaxis=up),
    )


def _regret(models: Models, reference: Entry) -> Iterator[Block]:
    picks = {name: model["size"] for name, model in models.items() if "size" in model}
    if not picks:
        return
    key, best = reference["size"]["objective"], reference["size"]
    if known := {name: pick for name, pick in picks.items() if is_known(pick["regret"])}:
        texts = [
            ("none" if _has_no_regret(p) else f"{number(p['regret'])} ({percent(p['regret_percent'])})")
            + ", infeasible" * (not p["feasible"])
            for p in known.values()
        ]
        tints = [drawing.BLUE if pick["feasible"] else drawing.VERMILION for pick in known.values()]
        drawn = drawing.bars(
            list(known), [p["regret"] for p in known.values()], texts, f"Regret: {wording.titled(key)}", tints
        )
        caption = "How much worse each model's choice does in the real year than the best design known."
        yield Chart("regret", "What sizing on each model costs", caption, drawn)
    rows = [[reference["name"], _design(best), "", number(best["true_objective"], key), ""]]
    for name, pick in picks.items():
        figures = (number(pick[which], key) for which in ("predicted_objective", "true_objective"))
        rows.append([name, _design(pick), *figures, " ".join(pick["breaks"]) or "nothing"])
    header = ("Model", "Picks", f"Predicted {wording.words(key)}", "In the real year", "What it breaks there")
    flagged = [row for row, pick in enumerate(picks.values(), 1) if not pick["feasible"] or pick.get("passed") is False]
    yield PageTable("What each model picks", header, rows, flagged=flagged)


def _design(pick: Entry) -> str:
    return "nothing feasible" if pick["parameters"] is None else wording.design(pick["parameters"])


def _curve(name: str, model: Entry) -> Chart:
    curve = model["smallest"]
    sizes, traces = np.array([point["size"] for point in curve["curve"]]), []
    for place, (key, tolerance) in enumerate(curve["tolerance"].items()):
        shares = np.array([point["metrics"][key]["error_percent"] for point in curve["curve"]], float)
        if not (abs(shares) > _LEAST_PERCENT).any():
            continue
        style = {"color": drawing.colour(place), "width": 1.8}
        texts = (
            f"{size} {curve['unit']}\n{wording.words(key)} {signed(percent(v))}"
            for size, v in zip(sizes, shares, strict=True)
        )
        shown = np.maximum(abs(shares), _LEAST_PERCENT)
        traces.append(
            drawing.line(wording.label(key), sizes, shown, style, mode="lines+markers", marker={"size": 4})
            | drawing.hovering(texts)
        )
        if full := abs(model["metrics"].get(key, {}).get("full", 0)):
            allowed, dashed = (
                [max(100 * allowed_error(tolerance, full) / full, _LEAST_PERCENT)] * 2,
                style | {"dash": "dash", "width": 1},
            )
            traces.append(drawing.line("", sizes[[0, -1]], allowed, dashed, showlegend=False, hoverinfo="skip"))
    across = axis(f"Size of the model ({curve['unit']})", type="log", tickvals=_SIZE_TICKS)
    drawn = drawing.figure(
        traces, 340, xaxis=across, yaxis=axis("Error, either way (%)", type="log", dtick=1), showlegend=True
    )
    caption = "No size that was tried meets the tolerances (dashed)."
    if curve["size"] is not None:
        caption = f"The tolerances (dashed) are first met at {curve['size']} {curve['unit']}"
        caption += (
            f", and at every size tried from {curve['reliable_from']} on."
            if curve["reliable_from"]
            else ", but not by the largest."
        )
    return Chart(f"curve.{name}", f"{name}: error against size", caption, drawn, half=True)


def _durations(file: h5py.File, order: list[str]) -> Iterator[Chart]:
    if "durations" not in file:
        return
    share = 100 * file["durations/share"][()]
    # A model that is itself named `share` is stored with a dot after it.
    groups = {n.removesuffix("."): read_table(file, f"durations/{n}") for n in groups_in(file, "durations")}
    for key in dict.fromkeys(key for columns in groups.values() for key in columns):
        curves = {name: (share, groups[name][key]) for name in order if key in groups.get(name, ())}
        if any(drawing.varies(values) for _, values in curves.values()):
            yield drawing.duration_chart(key, curves, order)


def _effort(models: Models, reference: Entry) -> PageTable:
    verdicts = {True: "meets its tolerances", False: "fails", None: "not judged"}
    rows = [[reference["name"], "the reference", number(reference["steps"]), "", number(reference["seconds"]), ""]]
    rows += [
        [name, m["method"], *(number(m[key]) for key in ("steps", "steps_run", "seconds")), verdicts[m["passed"]]]
        for name, m in models.items()
    ]
    flagged = [row for row, model in enumerate(models.values(), 1) if model["passed"] is False]
    header = ("Model", "Method", "Steps counted", "With warm-up", "One run (s)", "Verdict")
    return PageTable("Effort", header, rows, flagged=flagged)


def _figures(name: str, model: Entry) -> PageTable:
    def figure(key: str, value: float | None, interval: list[float] | None) -> str:
        return number(value, key) + (f" ({number(interval[0], key)} to {number(interval[1], key)})" if interval else "")

    metrics = model["metrics"]
    rows = [
        [
            wording.label(key),
            formatting.unit(key),
            figure(key, m["full"], m.get("full_interval")),
            figure(key, m["reduced"], m.get("interval")),
            _error(key, m),
            _tolerance(key, m),
        ]
        for key, m in metrics.items()
    ]
    flagged = [row for row, metric in enumerate(metrics.values()) if metric.get("passed") is False]
    header = ("Figure", "Unit", "Full", "Reduced", "Error", "Tolerance")
    return PageTable(f"{name}: every figure", header, rows, flagged=flagged, folded=True)
