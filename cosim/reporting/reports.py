"""The report of each kind of result: its page, with the charts and the longer tables added."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import h5py

from cosim.economics.costs import EconomicsSpec
from cosim.errors import InputError, InputIssue
from cosim.notebook import Reportable
from cosim.notes import BROKEN_LIMITS, findings, from_json
from cosim.reporting import comparison, money, sizing, summary_charts, time_charts
from cosim.reporting.checks import inputs_tables
from cosim.reporting.drawing import plain
from cosim.reporting.feeder_charts import feeder_charts
from cosim.reporting.feeder_charts.taps import tap_blocks
from cosim.reporting.hosting import hosting_page
from cosim.reporting.hosting.charts import hosting_map
from cosim.reporting.html import as_html, as_overview
from cosim.reporting.page import Block, Chart, Page
from cosim.reporting.resilience import resilience_charts, resilience_page
from cosim.reporting.run import run_page, stored_verdicts, summary_table, worst_steps
from cosim.reporting.run_money import bill_of, money_blocks
from cosim.reporting.schedule import BASELINE, OWN_RULES, PLAN, schedule_page, schedule_tiles
from cosim.reporting.sizing import charts as size_charts
from cosim.reporting.stored import FeederShape, Run
from cosim.reporting.validation import validation_page
from cosim.results import Results, open_results
from cosim.results.breaches import comparable, notes_on
from cosim.results.files import output_path, write_text
from cosim.results.layout import STATUS
from cosim.results.run_file import runs_in
from cosim.results.study_file import groups_in, read_json, read_table, reading
from cosim.scenario.sections.network import NetworkSpec

Sections = Mapping[str, Iterable[Block]]
_MOST_OVERLAID = 8
_TITLE_PX = 36


def report(source: Reportable | str | os.PathLike[str], output: str | os.PathLike[str]) -> Path:
    """Write a result as one HTML page that opens offline.

    Parameters
    ----------
    source : result or path
        What a run or a study returned, or its HDF5 file.
    output : path
        The page, whose name ends in ``.html``, or a folder for it. An earlier page is replaced.

    Returns
    -------
    pathlib.Path
        Where the page is.

    Raises
    ------
    InputError
        If the source is no result file or is damaged, or the page cannot be written.

    Examples
    --------
    >>> import cosim
    >>> day = {"start": "2023-01-02", "duration": "1d"}
    >>> results = cosim.run({"time": day, "components": {"house": {"type": "load", "p_kw": 2}}})
    >>> cosim.report(results, "house.html").name
    'house.html'
    """
    # Writing the page decodes the file's attributes, so damage can still show there.
    with _stored(source) as stored, _opened(stored) as file:
        attributes = stored.store.attributes() if isinstance(stored, Results) else file.attrs
        name = json.loads(attributes["scenario"])["name"] if isinstance(source, Reportable) else Path(source).stem
        path = output_path(output, name, ".html")
        text = as_html(page_of(stored), attributes)
    write_text(path, text)
    return path


def figures(source: Reportable | str | os.PathLike[str]) -> dict[str, Any]:
    """Give the charts of a result's report, for a notebook.

    Parameters
    ----------
    source : result or path
        What a run or a study returned, or its HDF5 file.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The charts by name, such as ``"balance"``. Which there are depends on the result, and on what was recorded.

    Raises
    ------
    InputError
        If the source is no result file, or is damaged.

    Examples
    --------
    >>> import cosim
    >>> day = {"start": "2023-01-02", "duration": "1d"}
    >>> results = cosim.run({"time": day, "components": {"house": {"type": "load", "p_kw": 2}}})
    >>> cosim.figures(results)["balance"].layout.title.text
    'Power balance'
    """
    from plotly.graph_objects import Figure

    return {chart.key: Figure(chart.figure["data"], _titled(chart)) for chart in page_of(source).charts}


def overview(result: Reportable) -> str:
    if isinstance(result, Results):
        run = Run(result)
        return as_overview(money.in_currency(run_page(run, list(stored_verdicts(run)), run.times()), run.currency))
    return as_overview(page_of(result))


@contextlib.contextmanager
def _stored(source: Any) -> Iterator[Any]:
    """A run or a path, which reports are made from. A study's result in memory is written to a passing file."""
    if write := getattr(source, "_write", None):
        with tempfile.TemporaryDirectory() as folder:
            own = write(path := Path(folder, "result.h5"))  # it may give a file that it has already
            yield own if isinstance(own, Path) else path
    else:
        yield source


def page_of(source: Reportable | str | os.PathLike[str]) -> Page:
    if isinstance(source, Results):
        return _run_report(Run(source))
    with _stored(source) as stored, _opened(stored) as file:
        studies = {
            "compare": _comparison_report,
            "schedule": _schedule_report,
            "size": _sizing_report,
            "hosting": _hosting_report,
            "validate": _validation_report,
            "resilience": _resilience_report,
        }
        kind = file.attrs["kind"]
        if kind == "run":
            return _run_report(Run(open_results(stored)))
        return money.in_currency(studies[kind](file), _economics(file).currency)


def _economics(file: h5py.File) -> EconomicsSpec:
    return EconomicsSpec.model_construct(**json.loads(file.attrs["scenario"]).get("economics", {}))


def _opened(source: object) -> contextlib.AbstractContextManager[Any]:
    if isinstance(source, Results):
        return contextlib.nullcontext()
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            InputIssue(f"A {type(source).__name__} has no report", "Give what a run or a study returned, or its file")
        )
    return reading(source)


def _titled(chart: Chart) -> dict[str, Any]:
    """On the page, a chart's title stands above it. In a notebook it must carry its own."""
    layout: dict[str, Any] = chart.figure["layout"]
    title = {"text": plain(chart.title), "x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 10}}
    margin = layout["margin"] | {"t": layout["margin"]["t"] + _TITLE_PX}
    return layout | {"title": title, "margin": margin, "height": layout["height"] + _TITLE_PX, "template": "none"}


def _laid_out(page: Page, sections: Sections, **changes: Any) -> Page:
    """The page with these sections, each followed by the page's own tables of that title. Empty ones are left out."""
    blocks = {title: [*added, *page.sections.get(title, ())] for title, added in sections.items()}
    return replace(page, sections={title: own for title, own in blocks.items() if own}, **changes)


def _run_report(run: Run) -> Page:
    page = run_page(run, list(stored_verdicts(run)), run.times())
    sections: Sections = {
        "Feeder": feeder_charts(run),
        "Taps and capacitors": tap_blocks(run),
        "Power": time_charts.balance_chart(run),
        "Days and hours": time_charts.heat_maps(run),
        "Duration curves": time_charts.duration_curves(run),
        "Costs": chain(summary_charts.cost_chart(run.summary), money_blocks(run)),
        "Worst hours": worst_steps(run),
        "Inputs and figures": [*inputs_tables(run.attributes), summary_table(run.summary)],
    }
    page = _laid_out(page, sections, scope=run.period, notes=[*_unrecorded(run), *page.notes])
    return money.in_currency(page, run.currency)


def _unrecorded(run: Run) -> list[str]:
    text = "No signal was recorded, so there are no charts over time. The scenario's `record` chooses them."
    return [text] * (run.results.signals == [STATUS])


def _comparison_report(file: h5py.File) -> Page:
    runs = {name: Run(open_results(file.filename, run=name)) for name in runs_in(file)}
    result = read_json(file, "result")
    summaries = {
        name: {key: math.nan if value is None else value for key, value in summary.items()}
        for name, summary in result["cases"].items()
    }
    limits = [n.about(name) for name, run in runs.items() for n in notes_on(run.summary) if n.code in BROKEN_LIMITS]
    cases = comparison.Cases(
        summaries | {name: comparable(run.summary) for name, run in runs.items()},
        result["broken_expectations"],
        {name: runs[name].period if runs else f"{own['hours']:,g} h" for name, own in summaries.items()},
        limits + findings(from_json(result)) if runs else from_json(result),
        result.get("draws", {}),
    )
    page, shown = comparison.comparison_page(cases), dict(list(runs.items())[:_MOST_OVERLAID])
    sections: Sections = {
        "Draws": comparison.draw_tables(cases.draws),
        "Key figures": summary_charts.case_charts(cases),
        "Over time": time_charts.case_overlays(shown, cases.by_period.values()) if runs else (),
        "Duration curves": time_charts.duration_overlays(shown) if runs else (),
        "All figures": comparison.grouped_tables(cases.summaries),
    }
    cut = f"The charts over time and the duration curves show the first {len(shown)} of {len(runs)} cases."
    scope = next(iter(cases.by_period)) if len(cases.by_period) == 1 else ""
    notes = [*page.notes, *[cut] * (len(shown) < len(runs))]
    return _laid_out(page, sections, scope=scope, notes=notes, tiles=list(comparison.comparison_tiles(cases)))


def _schedule_report(file: h5py.File) -> Page:
    stored = {BASELINE: "baseline", PLAN: None, OWN_RULES: "own_rules"}
    runs = {name: Run(open_results(file.filename, run=run)) for name, run in stored.items() if not run or run in file}
    replay, plan, beside = runs[PLAN], read_table(file, "plan"), list[Block]()
    if panels := time_charts.overlay_panels(runs, list(stored), without="storage_kw"):
        beside.append(time_charts.time_chart("overlay", "With and without the plan", "", replay, panels, share=0.35))
    before, after = comparable(runs[BASELINE].summary if BASELINE in runs else {}), comparable(replay.summary)
    if before:
        beside += summary_charts.cost_change_chart(before, after, "The plan against the baseline.")
        beside += money.bill_blocks(bill_of(replay), bill_of(runs[BASELINE]), "Before is the baseline.")
        beside += time_charts.duration_overlays(runs)
    sections: Sections = {
        "The plan": chain(time_charts.commitment_chart(replay, plan), time_charts.plan_chart(replay, plan)),
        "Against the baseline": beside,
        "Power": time_charts.balance_chart(replay, share=0.35),
        "Feeder": feeder_charts(replay),
        "Costs": summary_charts.cost_chart(replay.summary),
        "Figures": (),
        "Inputs": [*inputs_tables(replay.attributes), summary_table(replay.summary)],
    }
    result = read_json(file, "result")
    page = schedule_page(result, replay, plan, replay.times())
    tiles = list(schedule_tiles(after, before, result["objective"]))
    return _laid_out(page, sections, scope=replay.period, notes=[*_unrecorded(replay), *page.notes], tiles=tiles)


def _resilience_report(file: h5py.File) -> Page:
    result = read_json(file, "result")
    charts = resilience_charts(result, read_table(file, "outages")["survival_hours"])
    return _laid_out(resilience_page(result), {**charts, "Inputs": inputs_tables(file.attrs)})


def _sizing_report(file: h5py.File) -> Page:
    tried = size_charts.StoredCandidates.read(file)
    if "result" not in file:
        leader = next((one.parameters for one in size_charts.ranked(tried.all) if one.counts), None)
        sections: Sections = {
            "Sizes": size_charts.size_charts(tried, leader),
            "Sites": size_charts.site_charts(tried, None),
            "Search": size_charts.convergence_chart(tried, None),
        }
        return _laid_out(sizing.interrupted_page(len(tried.all), leader), sections)
    result, costs, every = read_json(file, "result"), list[Block](), list[Block]()
    paying = list[Block]()
    if best := result["best"]:
        own, other = (entry.get("summary", {}) for entry in sizing.best_and_baseline(result))
        caption = f"The best design against {sizing.baseline_name(result, tried.spec)}."
        costs += summary_charts.cost_change_chart(other, own, caption)
        after, before = (entry.get("bill", ()) for entry in sizing.best_and_baseline(result))
        paying += money.bill_blocks(after, before, "Before is the baseline, and after the best design's first year.")
        paying += money.cash_flow_blocks(best.get("cash_flow", ()), f"{caption} The discounted sum ends at the NPV.")
        both = {"baseline": other, "best": own}
        every.append(
            comparison.side_by_side("Every figure of the baseline and the best", both, own | other, folded=True)
        )
    sections = {
        "Bills and cash flow": paying,
        "Trade-off": size_charts.front_chart(tried, result["front"]),
        "Sizes": size_charts.size_charts(tried, best and best["parameters"]),
        "Sites": size_charts.site_charts(tried, _feeder_of_study(file)),
        "Against the baseline": costs,
        "Other candidates": size_charts.convergence_chart(tried, result["baseline"]["objective"]),
        "Best candidate": (),
        "Inputs and figures": [*inputs_tables({"scenario": file.attrs["scenario"]}), *every],
    }
    page = sizing.sizing_page(result, tried.spec, ((c.parameters, c.shown) for c in tried.all), _economics(file))
    return _laid_out(page, sections)


def _hosting_report(file: h5py.File) -> Page:
    result = read_json(file, "result")
    sections: Sections = {
        "Map": hosting_map(result, _feeder_of_study(file)),
        "Each bus": (),
        "Inputs": inputs_tables({"scenario": file.attrs["scenario"]}),
    }
    network = NetworkSpec.model_construct(**json.loads(file.attrs["scenario"])["network"])
    return _laid_out(hosting_page(result, network), sections)


def _feeder_of_study(file: h5py.File) -> FeederShape | None:
    groups = [f"network/{kind}" for kind in groups_in(file, "network")]
    columns = {f"{group}/{key}": values for group in groups for key, values in read_table(file, group).items()}
    return FeederShape.of(columns, json.loads(file.attrs["scenario"]), "by_name" in file.attrs)


def _validation_report(file: h5py.File) -> Page:
    result = read_json(file, "result")
    models, reference = result["models"], result["reference"]
    sections: Sections = {
        "Errors": summary_charts.error_map(models),
        "Regret": summary_charts.regret_chart(models, reference),
        "Error against size": (summary_charts.error_curve(name, m) for name, m in models.items() if "smallest" in m),
        "Duration curves": summary_charts.model_durations(file, [reference["name"], *models]),
        "Each model": (),
    }
    return _laid_out(validation_page(result), sections)
