"""Charts of summary figures: the costs, cases beside each other, and the errors of reduced models."""

from collections.abc import Iterator

import h5py
import numpy as np

from cosim.economics.cash_flows import COST_ITEMS
from cosim.formatting import differs, is_known, number, percent, signed
from cosim.reporting import drawing
from cosim.reporting.comparison import Cases, change
from cosim.reporting.drawing import axis, plain
from cosim.reporting.page import Chart, Entry, Summary
from cosim.reporting.stored import varies
from cosim.reporting.validation import Models, error_text, fewest_that_pass, regret_text
from cosim.reporting.wording import MONEY, label, titled, words
from cosim.results.study_file import groups_in, read_table
from cosim.scenario.sections.year_models import allowed_error

_MOST_BAR_CHARTS = 6
_SHORT_NAME = 22
_FULL_COLOUR_PERCENT = 20
_LEAST_PERCENT = 1e-3
_SIZE_TICKS = [digit * 10**power for power in range(4) for digit in (1, 2, 5)]
_FAILS = "\N{BLACK UP-POINTING TRIANGLE}"


def cost_chart(summary: Summary) -> Iterator[Chart]:
    if items := _cost_items(summary):
        shown = items | {"total_cost": summary["total_cost"]}
        names, tints = [label(key) for key in shown], [drawing.BLUE] * len(items) + [drawing.INK]
        texts = [number(value, "cost") for value in shown.values()]
        drawn = drawing.bars(names, list(shown.values()), texts, f"Cost over the run ({MONEY})", tints)
        caption = "Energy is what imports cost less what exports earn."
        if summary.get("loss_cost"):
            caption += f" It includes {number(summary['loss_cost'], 'cost')} for losses."
        if summary.get("investment"):
            caption += f" Capital is this period's share of an investment of {number(summary['investment'], 'cost')}."
        caption += " The energy of the steps that could not be solved is missing." * bool(summary["failed_steps"])
        yield Chart("costs", "Itemised costs", caption, drawn)


def cost_change_chart(before: Summary, after: Summary, caption: str) -> Iterator[Chart]:
    if not (is_known(before.get("total_cost")) and is_known(after.get("total_cost"))):
        return
    old, new = _cost_items(before), _cost_items(after)
    changes = {k: new.get(k, 0) - old.get(k, 0) for k in old | new if differs(old.get(k, 0), new.get(k, 0))}
    if changes:
        tints = [drawing.ORANGE if amount > 0 else drawing.BLUE for amount in changes.values()] + [drawing.INK]
        changes["total_cost"] = sum(changes.values())
        names, texts = [label(key) for key in changes], [signed(number(v, "cost")) for v in changes.values()]
        drawn = drawing.bars(names, list(changes.values()), texts, f"Change over the run ({MONEY})", tints)
        if "lifetime_cost" in after:
            caption += " These are the first year's costs, without incentives or salvage."
        yield Chart("costs.change", "Where the money goes", f"{caption} Bars to the left are savings.", drawn)


def _cost_items(summary: Summary) -> dict[str, float]:
    """What adds up to the total, a benefit being negative."""
    items = {key: summary.get(key) or 0.0 for key in COST_ITEMS if key != "total_cost"}
    return {key: -value if key.endswith("benefit") else value for key, value in items.items() if abs(value) > 1e-7}


def case_charts(cases: Cases) -> Iterator[Chart]:
    """A bar for each case, in each of the main figures that differ; and where the leading case saves or spends."""
    summaries, leader = cases.summaries, cases.verdict()[1]
    first, base = next(iter(summaries.items()))
    for key in cases.leading_keys[:_MOST_BAR_CHARTS]:
        values = {name: own[key] for name, own in summaries.items() if is_known(own.get(key))}
        changes = (
            change(key, base.get(key), v) if base.get(key) and is_known(base[key]) else ("", "")
            for v in values.values()
        )
        remarks = (f" ({share or amount})" * bool(amount) for amount, share in changes)
        texts = [number(value, key) + remark for value, remark in zip(values.values(), remarks, strict=True)]
        tints = [drawing.stroke(list(summaries).index(name))["color"] for name in values]
        drawn = drawing.bars(list(values), list(values.values()), texts, titled(key), tints, float(key.endswith("_pu")))
        yield Chart(f"cases.{key}", label(key), "", drawn, half=max(map(len, values)) <= _SHORT_NAME)
    if leader and leader != first:
        yield from cost_change_chart(base, summaries[leader], f"{leader} against {first}.")


def error_map(models: Models) -> Iterator[Chart]:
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
        [plain(f"{_FAILS} " * (m.get("passed") is False) + error_text(key, m)) for m in row]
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
        drawing.rows_axis([label(key) for key in keys]),
    )
    caption = f"Blue is an overestimate and orange an underestimate. {_FAILS} marks a missed tolerance."
    caption += " Figures that are zero in every model and in the full run are left out."
    yield Chart(
        "errors",
        "Each model's errors",
        caption,
        drawing.figure([trace], max(70 + 28 * len(keys), 220), xaxis=across, yaxis=up),
    )


def regret_chart(models: Models, reference: Entry) -> Iterator[Chart]:
    if picks := {name: m["size"] for name, m in models.items() if "size" in m and is_known(m["size"]["regret"])}:
        key = reference["size"]["objective"]
        texts = [regret_text(pick, key) for pick in picks.values()]
        tints = [drawing.BLUE if pick["feasible"] else drawing.VERMILION for pick in picks.values()]
        drawn = drawing.bars(list(picks), [p["regret"] for p in picks.values()], texts, f"Regret: {titled(key)}", tints)
        caption = "How much worse each model's choice does in the real year than the best design known."
        yield Chart("regret", "What sizing on each model costs", caption, drawn)


def error_curve(name: str, model: Entry) -> Chart:
    curve = model["smallest"]
    sizes, traces = np.array([point["size"] for point in curve["curve"]]), []
    for place, (key, tolerance) in enumerate(curve["tolerance"].items()):
        shares = np.array([point["metrics"][key]["error_percent"] for point in curve["curve"]], float)
        if not (abs(shares) > _LEAST_PERCENT).any():
            continue
        style = {"color": drawing.colour(place), "width": 1.8}
        texts = (
            f"{size} {curve['unit']}\n{words(key)} {signed(percent(v))}" for size, v in zip(sizes, shares, strict=True)
        )
        shown = np.maximum(abs(shares), _LEAST_PERCENT)
        traces.append(
            drawing.line(label(key), sizes, shown, style, mode="lines+markers", marker={"size": 4})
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
    caption = f"{fewest_that_pass(curve)} They are drawn dashed."
    return Chart(f"curve.{name}", f"{name}: error against size", caption, drawn, half=True)


def model_durations(file: h5py.File, order: list[str]) -> Iterator[Chart]:
    if "durations" not in file:
        return
    share = 100 * file["durations/share"][()]
    # A model that is itself named `share` is stored with a dot after it.
    groups = {n.removesuffix("."): read_table(file, f"durations/{n}") for n in groups_in(file, "durations")}
    for key in dict.fromkeys(key for columns in groups.values() for key in columns):
        curves = {name: (share, groups[name][key]) for name in order if key in groups.get(name, ())}
        if any(varies(values) for _, values in curves.values()):
            yield drawing.duration_chart(key, curves, order)
