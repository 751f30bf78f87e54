"""The report of a schedule: its replay, beside the baseline."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import h5py
import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.formatting import is_known, number, quantity
from cosim.notes import findings as without_limits
from cosim.notes import from_json, merged
from cosim.reporting import drawing, tables, wording
from cosim.reporting import tables as findings
from cosim.reporting.feeder_charts import feeder_charts
from cosim.reporting.page import Block, Chart, Page, Tile
from cosim.reporting.run import Run
from cosim.reporting.time_charts import (
    Curve,
    Panel,
    balance_chart,
    duration_overlays,
    overlay_panels,
    price_panel,
    storage_panels,
    time_axis,
    time_chart,
)
from cosim.results import open_results
from cosim.results.breaches import breaches, comparable, remedies, unmet_by_replay
from cosim.results.study_file import read_json, read_table

_PLAN, _BASELINE, _OWN_RULES = "Plan", "Baseline", "Own rules"
_SHOWN = ("total_cost", "loss_kwh", "peak_import_kw", "vm_min_pu", "curtailed_kwh", "fuel_cost", "start_cost")
_MOST_BATTERIES = 6
_MOST_CELLS = 200_000


def schedule_page(file: h5py.File) -> Page:
    result, plan = read_json(file, "result"), read_table(file, "plan")
    stored = {_BASELINE: "baseline", _PLAN: None, _OWN_RULES: "own_rules"}
    runs = {name: Run(open_results(file.filename, run=run)) for name, run in stored.items() if not run or run in file}
    replay, summaries = runs[_PLAN], {name: comparable(run.summary) for name, run in runs.items()}
    objective = result["objective"]
    keys = [key for key in replay.summary if "." not in key]
    sections: dict[str, Iterator[Block]] = {
        "The plan": chain(_commitment_chart(replay, plan), _plan_chart(replay, plan)),
        "Against the baseline": _against_baseline(runs, summaries),
        "Power": balance_chart(replay, share=0.35),
        "Feeder": feeder_charts(replay),
        "Costs": tables.cost_chart(replay.summary),
        "Inputs and figures": chain(
            [tables.side_by_side("The runs side by side", summaries, keys)] if len(runs) > 1 else [],
            tables.inputs_tables(replay.attributes),
            [tables.summary_table(replay.summary)],
        ),
    }
    alarms = findings.alarms(replay)
    # The limits among what is unmet are told by the replay's own alarms, with their time and place.
    unmet = [f"{text.rstrip('.')}." for text in result["unmet"] if text not in unmet_by_replay(replay.summary)]
    notes = list[str](merged(without_limits(from_json(result)), findings.notes(replay)))
    notes += [f"{name}: {text}." for name in runs if name != _PLAN for text in breaches(runs[name].summary).values()]
    answer = _answer(summaries, objective, result["feasible"], bool(alarms))
    details, tiles = list(_details(summaries, objective, "import_kw" in plan)), list(_tiles(summaries, objective))
    return Page(
        "Schedule",
        dict(file.attrs),
        answer,
        details,
        alarms + unmet,
        notes,
        tiles,
        sections,
        replay.period,
        remedies(replay.summary),
    )


def _answer(summaries: Mapping[str, tables.Summary], objective: str, is_feasible: bool, breaks_limits: bool) -> str:
    if not is_feasible:
        return "No plan was found that meets every requirement. This is the nearest one."
    plan, baseline = summaries[_PLAN], summaries.get(_BASELINE, {})
    key = "peak_import_kw" if objective == "satisfaction" else objective
    if is_known(baseline.get(key)) and is_known(plan.get(key)):
        text = f"The plan {wording.moved(key, baseline[key], plan[key])}"
    else:
        text = f"Under the plan, {wording.words(key)} comes to {quantity(plan.get(key), key)}"
    return text + (", but it breaks limits." if breaks_limits else ".")


def _details(summaries: Mapping[str, tables.Summary], objective: str, is_commitment: bool) -> Iterator[str]:
    plan = summaries[_PLAN]
    yield "The figures are from replaying the plan in the simulator."
    if _BASELINE in summaries:
        yield "The baseline is planned without storage." if is_commitment else "In the baseline the batteries are idle."
    if objective == "satisfaction" and is_known(plan[objective]):
        yield f"The plan balances several aims, and meets the least met of them to {number(plan[objective])} out of 1."
    elif is_known(own := summaries.get(_OWN_RULES, {}).get(objective)):
        yield f"The scenario's own rules give {wording.words(objective)} of {quantity(own, objective)}."


def _tiles(summaries: Mapping[str, tables.Summary], objective: str) -> Iterator[Tile]:
    plan, baseline = summaries[_PLAN], summaries.get(_BASELINE, {})
    for key in dict.fromkeys([objective, *_SHOWN]):
        if is_known(value := plan.get(key)) and abs(value) > 1e-6 and not (key == "vm_min_pu" and value == 1):
            remark = f"baseline {quantity(baseline[key], key)}" if is_known(baseline.get(key)) else ""
            yield Tile(wording.label(key), quantity(value, key), remark)


def _plan_chart(replay: Run, plan: Mapping[str, Floats]) -> Iterator[Chart]:
    batteries = [name for name in replay.by_throughput() if f"{name}.request_kw" in plan][:_MOST_BATTERIES]
    curves = []
    for name in batteries:
        style = drawing.stroke(replay.by_throughput().index(name) + 1, 2)
        asked_kw, given_kw = plan[f"{name}.request_kw"], replay.signal(f"{name}.p_kw")
        curves.append(Curve(name, asked_kw if given_kw is None else given_kw, style))
        if given_kw is not None and not np.allclose(asked_kw, given_kw, atol=0.5, equal_nan=True):
            curves.append(Curve(f"{name}, as asked", asked_kw, style | {"width": 1, "dash": "dot"}))
    if curves:
        panels = [Panel("Battery power (kW)", curves, 220), *storage_panels(replay), *price_panel(replay)]
        yield time_chart("plan", "What the batteries do", "Above zero they charge.", replay, panels, share=0.3)


def _commitment_chart(replay: Run, plan: Mapping[str, Floats]) -> Iterator[Chart]:
    output_kw = {
        name: np.where(plan[f"{name}.request_on"] > 0, -plan[f"{name}.request_kw"], np.nan)
        for name in replay.named(roles.GENERATOR)
        if f"{name}.request_on" in plan
    }
    if not output_kw:
        return
    names = sorted(output_kw, key=lambda name: -np.nansum(output_kw[name]))
    starts = np.arange(0, replay.steps, len(names) * replay.steps // _MOST_CELLS + 1)
    trace = {
        "type": "heatmap",
        "x": np.maximum.accumulate(replay.edges[np.append(starts, replay.steps)]),
        "z": np.fmax.reduceat(np.array([output_kw[name] for name in names]), starts, axis=1),
        "zmin": 0,
        "ygap": 4,
        "xgap": int(len(starts) <= 168),
        "colorscale": drawing.SEQUENTIAL,
        "reversescale": True,
        "colorbar": drawing.colour_bar("Planned output (kW)"),
        "hoverongaps": False,
        "hovertemplate": "%{y}<br>%{x}<br>%{z:,.0f} kW<extra></extra>",
    }
    height = max(150 + 24 * len(names), 280)
    layout: dict[str, Any] = time_axis(replay, height) | {"yaxis": drawing.rows_axis(names)}
    layout["xaxis"]["showgrid"] = False
    caption = "A unit is on wherever its row is coloured. The units that give the most are at the top."
    caption += " Each cell shows the highest of its steps." * (len(starts) < replay.steps)
    yield Chart("commitment", "Which generators run", caption, drawing.figure([trace], **layout))


def _against_baseline(runs: Mapping[str, Run], summaries: Mapping[str, tables.Summary]) -> Iterator[Block]:
    if panels := overlay_panels(runs, [_BASELINE, _PLAN, _OWN_RULES], without="storage_kw"):
        yield time_chart("overlay", "With and without the plan", "", runs[_PLAN], panels, share=0.35)
    if _BASELINE in runs:
        yield from tables.cost_change_chart(summaries[_BASELINE], summaries[_PLAN], "The plan against the baseline.")
        yield from duration_overlays(runs)
