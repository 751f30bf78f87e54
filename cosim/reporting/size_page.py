"""The report of a sizing study."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import h5py

from cosim import formatting
from cosim.formatting import counted, is_known, number, quantity
from cosim.notes import Note, from_json
from cosim.reporting import tables, wording
from cosim.reporting.feeder import FeederShape
from cosim.reporting.page import Block, Page, PageTable, Tile
from cosim.reporting.size_charts import (
    StoredCandidates,
    convergence_chart,
    front_chart,
    ranked,
    site_charts,
    size_charts,
)
from cosim.reporting.wording import design
from cosim.results.breaches import breaches
from cosim.results.study_file import groups_in, read_json, read_table
from cosim.scenario.sections.size import FULL_YEAR

Entry = Mapping[str, Any]  # the result or one of its candidates, as `cosim size --json` prints it
_MOST_ROWS = 40


def size_page(file: h5py.File) -> Page:
    trials = StoredCandidates.read(file)
    if "result" not in file:
        return _unfinished_page(file, trials)
    result = read_json(file, "result")
    best, baseline = result["best"], result["baseline"]
    sections: dict[str, Iterator[Block]] = {
        "Trade-off": chain(front_chart(trials, result["front"]), _candidates("The front", result["front"], trials)),
        "Sizes": size_charts(trials, best and best["parameters"]),
        "Sites": site_charts(trials, _feeder(file)),
        "Against the baseline": _against_baseline(result, trials),
        "Other candidates": chain(
            _candidates("The best for each case", result["best_for_each"], trials),
            _candidates("Runners-up", result["runners_up"], trials),
            _candidates("Cannot be told apart from the best", result["ties"], trials),
            convergence_chart(trials, baseline["objective"]),
        ),
        "Inputs": chain(_settings(best), tables.inputs_tables({"scenario": file.attrs["scenario"]})),
    }
    answer, details = _answer(result, trials), list(_details(result, trials))
    tiles = list(_tiles(best, baseline, trials.key)) if best else []
    notes = _other_notes(result)
    period = f"{counted(len(trials.all), 'candidate')}, search: {result['search']}"
    is_unwatched = "best_breaks_limit" in result.get("note_codes", ())
    remedies = ["To make such a design infeasible, forbid that under `expect`."] * is_unwatched
    alarms = list(_alarms(result))
    return Page("Sizing", dict(file.attrs), answer, details, alarms, notes, tiles, sections, period, remedies)


def _unfinished_page(file: h5py.File, trials: StoredCandidates) -> Page:
    leader = next((trial.parameters for trial in ranked(trials.all) if trial.counts), None)
    answer = "This study was interrupted" + (f". The best so far is {design(leader)}." if leader else ".")
    alarms = [f"Only {counted(len(trials.all), 'candidate')} had been tried. `cosim size --resume` goes on from here."]
    sections = {"Sizes": size_charts(trials, leader), "Sites": site_charts(trials, None)}
    sections["Search"] = convergence_chart(trials, None)
    return Page("Sizing", dict(file.attrs), answer, alarms=alarms, sections=sections)


def _feeder(file: h5py.File) -> FeederShape | None:
    groups = [f"network/{kind}" for kind in groups_in(file, "network")]
    columns = {f"{group}/{key}": values for group in groups for key, values in read_table(file, group).items()}
    return FeederShape.of(columns, json.loads(file.attrs["scenario"]))


def _confirmed(best: Entry, baseline: Entry) -> tuple[Entry, Entry]:
    """Both on the full year, where both were run on it."""
    return (
        (best["full_year"], baseline["full_year"])
        if "full_year" in best and "full_year" in baseline
        else (best, baseline)
    )


def _baseline_name(result: Entry, trials: StoredCandidates) -> str:
    return "the baseline" if trials.spec.baseline or not result["baseline"]["parameters"] else "building nothing"


def _answer(result: Entry, trials: StoredCandidates) -> str:
    if not result["best"] and not result["complete"]:
        return "The time limit ended the study before it had a best design."
    if not result["best"]:
        return f"None of the {counted(len(trials.all), 'candidate')} is feasible."
    best = result["best"]
    (key, sign), *others = trials.spec.objectives
    if len(result["front"]) > 1:
        trade = f"{len(result['front'])} designs trade {wording.words(key)} against {wording.words(others[0][0])}"
        return f"{trade}. The best in {wording.words(key)} is {design(best['parameters'])}."
    if not _is_a_gain(result):
        return f"No candidate beats {_baseline_name(result, trials)} in {wording.words(key)}."
    own, other = _confirmed(best, result["baseline"])
    if other["feasible"] and sign * other["objective"] < sign * own["objective"]:
        rival = f"{wording.capitalised(_baseline_name(result, trials))} is better in {wording.words(key)}"
        return f"{rival}, but serves less of the demand. The best candidate is {design(best['parameters'])}."
    return f"The best design is {design(best['parameters'])}."


def _is_a_gain(result: Entry) -> bool:
    """A baseline that is cheaper but serves less load does not win."""
    best, baseline = _confirmed(result["best"], result["baseline"])
    is_tied = baseline["feasible"] and not formatting.differs(baseline["objective"], best["objective"])
    return not (result["baseline_wins"] or is_tied)


def _details(result: Entry, trials: StoredCandidates) -> Iterator[str]:
    if not result["best"]:
        return
    best, baseline = _confirmed(result["best"], result["baseline"])
    if is_known(baseline["objective"]):
        change = wording.moved(trials.key, baseline["objective"], best["objective"])
        subject = "it" if _is_a_gain(result) else f"the best candidate, {design(best['parameters'])},"
        yield f"Against {_baseline_name(result, trials)}, {subject} {change} over the run."
    if interval := result["best"].get("interval"):
        yield f"Its {wording.words(trials.key)} lies between {' and '.join(quantity(v, trials.key) for v in interval)}."
    if result["model"] != FULL_YEAR:
        yield f"The candidates were scored on the reduced model {result['model']}, and the charts show those scores."
        yield "The figures up here are from the full year." if best is not result["best"] else ""


def _alarms(result: Entry) -> Iterator[str]:
    yield from (note for note in from_json(result) if note.code == "search_cut_short")
    if not (best := result["best"]):
        yield from list(
            dict.fromkeys(f"{design(c['parameters'])}: {c['reason']}" for c in result["candidates"] if "reason" in c)
        )[:3]
        return
    for text in breaches(best.get("full_year", best)["summary"]).values():
        yield f"With the best design: {text}."
    for path, end in result["on_bounds"].items():
        if end == "max" or best["parameters"][path]:
            which = "highest" if end == "max" else "lowest"
            value = formatting.setting(path, best["parameters"][path])
            yield f"The best has the {which} {wording.words(path)} tried, {value}. A wider range may do better."


def _other_notes(result: Entry) -> list[Note]:
    """The study's, without those that the answer and the alarms tell."""
    told = ["search_cut_short", "best_breaks_limit", *["baseline_wins"] * (len(result["front"]) <= 1)]
    return [note for note in from_json(result) if note.code not in told]


def _tiles(best: Entry, baseline: Entry, key: str) -> Iterator[Tile]:
    own, other = _confirmed(best, baseline)
    yield Tile(wording.label(key), quantity(own["objective"], key), f"baseline {quantity(other['objective'], key)}")
    if best.get("investment") or best.get("npv"):
        yield Tile("Investment", number(best["investment"]), f"in the {wording.MONEY}")
        yield Tile("Yearly saving", number(best["yearly_saving"]), "after O&M and replacements")
        yield Tile("Net present value", number(best["npv"]), f"over {best['horizon_years']:g} years", best["npv"] < 0)
        yield Tile("Payback", _years(best["payback_years"]), f"discounted: {_years(best['discounted_payback_years'])}")


def _years(years: float | None) -> str:
    return "never" if years is None else f"{years:.1f} years"


def _against_baseline(result: Entry, trials: StoredCandidates) -> Iterator[Block]:
    best, baseline = result["best"], result["baseline"]
    if best:
        own, other = (entry.get("summary", {}) for entry in _confirmed(best, baseline))
        yield from tables.cost_change_chart(other, own, f"The best design against {_baseline_name(result, trials)}.")
        summaries, keys = {"Baseline": other, "Best": own}, list(own | other)
        differing = [key for key in keys if "." not in key and formatting.differs(other.get(key), own.get(key))]
        yield from [tables.side_by_side("What the best design changes", summaries, differing)] if differing else []
        yield tables.side_by_side("Every figure of both", summaries, keys, folded=True)


def _settings(best: Entry | None) -> Iterator[PageTable]:
    if best:
        rows = [(path, json.dumps(value)) for path, value in best["parameters"].items()]
        yield PageTable(
            "The best candidate's settings", ("Path", "Value"), rows, "Give them to `cosim run` with `--set`."
        )


def _candidates(title: str, entries: Sequence[Entry], trials: StoredCandidates) -> Iterator[PageTable]:
    if not entries:
        return
    shown = wording.evenly(entries, _MOST_ROWS)
    rows = [_cells(entry, trials) for entry in shown]
    header = list(dict.fromkeys(name for row in rows for name in row))
    caption = f"{len(shown)} of {len(entries)}, evenly spaced." * (len(shown) < len(entries))
    yield PageTable(title, header, [[row.get(name, formatting.ABSENT) for name in header] for row in rows], caption)


def _cells(entry: Entry, trials: StoredCandidates) -> dict[str, str]:
    cells = {wording.label(path): formatting.setting(path, value) for path, value in entry["parameters"].items()}
    cells |= {
        wording.titled(k): number(v, k) for k, v in entry.get("objectives", {trials.key: entry["objective"]}).items()
    }
    if "full_year" in entry:
        cells["On the full year"] = number(entry["full_year"]["objective"], trials.key)
    if "npv" in entry:
        cells |= {"Net present value": number(entry["npv"]), "Payback": _years(entry["payback_years"])}
    return cells
