"""What a sizing study says: the best design, what it gains over the baseline, and its rivals."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from cosim.economics.cash_flows import COST_ITEMS
from cosim.economics.costs import EconomicsSpec
from cosim.formatting import ABSENT, counted, differs, is_known, is_money, listed, number, percent, quantity, setting
from cosim.notes import from_json
from cosim.reporting.comparison import differing, side_by_side
from cosim.reporting.page import Alarm, Entry, Key, Page, PageTable, Summary, Tile
from cosim.reporting.wording import MONEY, SIZES, amount, capitalised, design, evenly, label, moved, words
from cosim.results.breaches import breaches
from cosim.scenario.sections.size import FULL_YEAR, SizeSpec
from cosim.studies.sizing.later_years import LIFETIME_COST, ranking_by_lifetime

Parameters = Mapping[str, Any]
_MOST_ROWS = 30
_MOST_REASONS = 3
_MOST_KEPT = 5
_MOST_YEARS = 100
_ENDS = {"min": "lowest", "max": "highest"}


def sizing_page(
    result: Entry, spec: SizeSpec, summaries: Iterable[tuple[Parameters, Summary]], economics: EconomicsSpec
) -> Page:
    """`summaries` has each candidate's figures, of which those that `size.show` names are shown."""
    if LIFETIME_COST in result["objectives"]:
        spec = ranking_by_lifetime(spec)
    best, key = result["best"], spec.objectives[0][0]
    shown = {_id(parameters): summary for parameters, summary in (summaries if spec.show else ())}

    def listing(title: str, part: str) -> list[PageTable]:
        return [_candidates(title, result[part], spec, shown)] if result[part] else []

    sections = {
        "Best candidate": [_settings(result)] if best else [],
        "Against the baseline": list(_against_baseline(result, spec)) if best else [],
        "Other candidates": listing("The best for each case", "best_for_each")
        + listing("Runners-up", "runners_up")
        + listing("Cannot be told apart from the best", "ties"),
        "Trade-off": listing("Trade-off front", "front"),
    }
    # The answer and the alarms tell these. An older file has no codes, so its notes are all shown.
    told = ["search_cut_short", "best_breaks_limit", *["baseline_wins"] * (len(result["front"]) <= 1)]
    return Page(
        "Sizing",
        _answer(result, spec, economics.currency),
        list(_details(result, spec)),
        list(_alarms(result, spec)),
        [note for note in from_json(result) if note.code not in told],
        list(_tiles(result, key, economics)) if best else [],
        sections,
        f"{counted(len(result['candidates']), 'candidate')}, search: {result['search']}, model: {result['model']}",
    )


def interrupted_page(count: int, leader: Parameters | None) -> Page:
    answer = "This study was interrupted" + (f". The best so far is {design(leader)}." if leader else ".")
    alarm = Alarm(f"Only {counted(count, 'candidate')} had been tried. `cosim size --resume` goes on from here.")
    return Page("Sizing", answer, alarms=[alarm])


def best_and_baseline(result: Entry) -> tuple[Entry, Entry]:
    """Both on the full year, where both were run on it."""
    best, baseline = result["best"], result["baseline"]
    is_confirmed = "full_year" in best and "full_year" in baseline
    return (best["full_year"], baseline["full_year"]) if is_confirmed else (best, baseline)


def baseline_name(result: Entry, spec: SizeSpec) -> str:
    is_bare = result.get("baseline_keeps") == {}  # an older file does not say
    return "building nothing" if is_bare and not spec.baseline and result["baseline"]["parameters"] else "the baseline"


def _answer(result: Entry, spec: SizeSpec, currency: str) -> str:
    if not result["best"] and not result["complete"]:
        return "The time limit ended the study before it had a best design."
    if not result["best"]:
        return f"None of the {counted(len(result['candidates']), 'candidate')} is feasible."
    best = result["best"]
    (key, sign), *others = spec.objectives
    if len(result["front"]) > 1:
        trade = f"{len(result['front'])} designs trade {words(key)} against {words(others[0][0])}"
        return f"{trade}. The best in {words(key)} is {design(best['parameters'])}."
    if not _is_a_gain(result):
        return f"No candidate beats {baseline_name(result, spec)} in {words(key)}."
    own, other = best_and_baseline(result)
    if other["feasible"] and sign * other["objective"] < sign * own["objective"]:
        rival = f"{capitalised(baseline_name(result, spec))} is better in {words(key)}"
        return f"{rival}, but serves less of the demand. The best candidate is {design(best['parameters'])}."
    return f"The best design is {design(best['parameters'])}.{_what_it_pays(best, other, currency) * is_money(key)}"


def _what_it_pays(best: Entry, baseline: Entry, currency: str) -> str:
    """A sentence, with a space before it."""
    if not (best.get("npv", 0) > 0 and best["investment"] > 0 and best["yearly_saving"] > 0 and best["payback_years"]):
        return ""
    grant, saving = 0.0, best["yearly_saving"]
    if "cash_flow" in best:  # an older file has none
        start, first = best["cash_flow"][:2]
        grant, saving = start["incentives"], sum(first[k] for k in ("electricity", "fuel", "om", "other", "incentives"))
    beyond = " more than the baseline" * bool(baseline.get("summary", {}).get("investment"))
    invested = amount(best["investment"] - grant, currency) + beyond + " after incentives" * bool(grant)
    saved, repaid = amount(saving, currency), _years(best["payback_years"])
    return f" It costs {invested}, saves {saved} in the first year, and pays for itself in {repaid}."


def _is_a_gain(result: Entry) -> bool:
    """A baseline that is cheaper but serves less load does not win."""
    best, baseline = best_and_baseline(result)
    is_tied = baseline["feasible"] and not differs(baseline["objective"], best["objective"])
    return not (result["baseline_wins"] or is_tied)


def _details(result: Entry, spec: SizeSpec) -> Iterator[str]:
    if not result["best"]:
        if not result["complete"] and any(candidate.get("screened") for candidate in result["candidates"]):
            yield "Time ran out before a screened candidate was solved."
        return
    (best, baseline), key = best_and_baseline(result), spec.objectives[0][0]
    if is_known(baseline["objective"]):
        change = moved(key, baseline["objective"], best["objective"])
        subject = "it" if _is_a_gain(result) else f"the best candidate, {design(best['parameters'])},"
        yield f"Against {baseline_name(result, spec)}, {subject} {change} over the run."
    if keeps := result.get("baseline_keeps"):
        names = list(dict.fromkeys(path.removeprefix("components.").rpartition(".")[0] for path in keeps))
        yield f"The baseline keeps {design(keeps) if len(names) <= _MOST_KEPT else listed(names, _MOST_KEPT)}."
    elif keeps is not None and spec.baseline:
        yield "The baseline has no PV, wind, battery or generator."
    if count := len(best.get("variants", ())):
        binds = f"The one that binds is '{name}'" if (name := result["binding_variant"]) else "None of them binds"
        yield f"It meets the expectations in {counted(count, 'variant')} too. {binds}."
    if key == LIFETIME_COST:
        yield "The lifetime cost counts all years, as equal yearly payments."
    if 1 < len(years := best.get("simulated_years", ())) < result["best"].get("horizon_years", 0):
        yield f"Years {listed(map(str, years), most=9)} were simulated, and the others interpolated from them."
    if (interval := result["best"].get("interval")) and differs(*interval):
        yield f"Its {words(key)} lies between {' and '.join(quantity(value, key) for value in interval)}."
    if result["model"] != FULL_YEAR:
        yield f"The candidates were scored on the reduced model {result['model']}, and are shown with those scores."
        if best is not result["best"]:
            yield "The figures of the best and the baseline are from the full year."


def _alarms(result: Entry, spec: SizeSpec) -> Iterator[Alarm]:
    if not result["complete"]:
        coded = (note for note in from_json(result) if note.code == "search_cut_short")
        yield Alarm(next(coded, "The search did not finish."))
    if not (best := result["best"]):
        reasons = (f"{design(c['parameters'])}: {c['reason']}" for c in result["candidates"] if "reason" in c)
        yield from map(Alarm, list(dict.fromkeys(reasons))[:_MOST_REASONS])
        return
    is_unwatched = "best_breaks_limit" in result.get("note_codes", ())
    remedy = "To make such a design infeasible, forbid that under `expect`." * is_unwatched
    for text in breaches(best.get("full_year", best)["summary"]).values():
        yield Alarm(f"With the best design: {text}.", remedy)
    for path, end in (result["on_bounds"] | _largest_listed(best["parameters"], spec)).items():
        if end == "max" or best["parameters"][path]:
            value = setting(path, best["parameters"][path])
            yield Alarm(f"The best has the {_ENDS[end]} {words(path)} tried, {value}. A wider range may do better.")


def _largest_listed(parameters: Parameters, spec: SizeSpec) -> dict[str, str]:
    """The sizes that are the largest of a list of three or more. `on_bounds` has only the ends of ranges."""
    return {
        path: "max"
        for path, values in spec.vary.items()
        if isinstance(values, list | tuple) and path.endswith(SIZES) and path not in spec.for_each
        if len(values) > 2 and all(isinstance(value, int | float) for value in values)
        if parameters.get(path) == max(values)
    }


def _tiles(result: Entry, key: str, economics: EconomicsSpec) -> Iterator[Tile]:
    best, (own, other) = result["best"], best_and_baseline(result)
    yield Tile(label(key), quantity(own["objective"], key), f"baseline {quantity(other['objective'], key)}")
    if best.get("investment") or best.get("npv"):
        horizon = best["horizon_years"]
        rates = {
            name: best["parameters"].get(f"economics.{name}_rate", getattr(economics, f"{name}_rate"))
            for name in ("interest", "inflation")
        }
        yield Tile("Investment", number(best["investment"], "investment"), f"in {economics.currency or f'the {MONEY}'}")
        yield Tile(
            "Yearly saving",
            number(best["yearly_saving"], "yearly_saving"),
            "at first, less a share of later replacements",
        )
        at = listed(f"{100 * rate:g}% {name}" for name, rate in rates.items() if rate or name == "interest")
        terms = f"over {counted(horizon, 'year')}, at {at}"
        yield Tile("Net present value", number(best["npv"], "npv"), terms, best["npv"] < 0)
        for name, years in (("Payback", "payback_years"), ("Discounted payback", "discounted_payback_years")):
            yield Tile(name, _years(best[years]), "beyond the horizon" * ((best[years] or 0) > horizon))
        if is_known(best.get("irr")):
            yield Tile("Internal rate of return", percent(100 * best["irr"]), "nominal, like the interest rate")
    if is_known(per_kwh := best.get("levelised_cost_per_kwh")):
        before = number(best["baseline_levelised_cost_per_kwh"])
        yield Tile("Levelised cost", f"{number(per_kwh)} per kWh", f"of all demand; baseline {before}")
    if share := own.get("summary", {}).get("renewable_share"):
        yield Tile("Renewable share", percent(100 * share), "in the first year")


def _years(years: float | None) -> str:
    if years is None:
        return "never"
    return f"{years:.1f} years" if years <= _MOST_YEARS else f"over {_MOST_YEARS} years"


def _settings(result: Entry) -> PageTable:
    ends = {path: f"the {_ENDS[end]} value tried" for path, end in result["on_bounds"].items()}
    rows = [(path, json.dumps(v, default=str), ends.get(path, "")) for path, v in result["best"]["parameters"].items()]
    title = "The best candidate's settings" + ", though the baseline is better" * result["baseline_wins"]
    is_planned = result["search"] == "linear_program" and "perfect_foresight" in result.get("note_codes", ())
    how = "Before you run them, read the note on foresight." if is_planned else "Give them to `cosim run` with `--set`."
    return PageTable(title, (), rows, how)


def _against_baseline(result: Entry, spec: SizeSpec) -> Iterator[PageTable]:
    best, baseline = best_and_baseline(result)
    asked = [*(key for key, _ in spec.objectives), *spec.show]
    both = {"baseline": baseline.get("summary", {}), "best": best.get("summary", {})}
    changed = differing(both, (key for key in both["best"] | both["baseline"] if "." not in key))
    lives = [key for key in both["best"] if key.endswith(".cell_life_years")]
    keys = dict.fromkeys([*changed, *asked, *lives])
    yield side_by_side("What the best design changes", both, keys, _baseline_in_words(result))
    if best is not result["best"]:
        both = {name: result[name].get("summary", {}) for name in both}
        costs = [key for key in COST_ITEMS if any(summary.get(key) for summary in both.values())]
        yield side_by_side(f"By the model {result['model']}", both, dict.fromkeys([*costs, *asked]), folded=True)


def _baseline_in_words(result: Entry) -> str:
    given = result["baseline"]["parameters"]
    if not given:
        return "The baseline is the scenario as it stands."
    changed = [f"{path.removeprefix('components.')} {json.dumps(v, default=str)}" for path, v in given.items()]
    devices = {path.rpartition(".")[0] for path in given}
    kept = [p.removeprefix("components.") for p in result["best"]["parameters"] if p.rpartition(".")[0] not in devices]
    return f"The baseline has {', '.join(changed)}" + (f", and the scenario's own {', '.join(kept)}." if kept else ".")


def _candidates(title: str, entries: Sequence[Entry], spec: SizeSpec, shown: Mapping[str, Summary]) -> PageTable:
    rows = [_cells(entry, spec, shown.get(_id(entry["parameters"]), {})) for entry in evenly(entries, _MOST_ROWS)]
    header = list(dict.fromkeys(name for row in rows for name in row))
    caption = f"{len(rows)} of {len(entries)}, evenly spaced." * (len(rows) < len(entries))
    if len(horizons := {entry["horizon_years"] for entry in entries if "npv" in entry}) == 1:
        caption = f"{caption} Each NPV is over {counted(min(horizons), 'year')}.".strip()
    elif horizons:
        header.append("NPV over")
        for row, entry in zip(rows, evenly(entries, _MOST_ROWS), strict=True):
            row["NPV over"] = counted(entry["horizon_years"], "year") if "npv" in entry else ABSENT
    return PageTable(title, header, [[row.get(name, ABSENT) for name in header] for row in rows], caption)


def _cells(entry: Entry, spec: SizeSpec, summary: Summary) -> dict[str, str]:
    """A candidate's row, by the titles of the columns."""
    key = spec.objectives[0][0]
    figures = {key: entry["objective"]} | entry.get("objectives", {})
    figures |= {name: summary.get(name) for name in spec.show if name not in figures}
    cells: dict[str, str] = {Key(p.removeprefix("components.")): setting(p, v) for p, v in entry["parameters"].items()}
    cells |= {Key(name): number(value, name) for name, value in figures.items()}
    if "full_year" in entry:
        cells["full year"] = number(entry["full_year"]["objective"], key)
    if baseline := entry.get("baseline"):
        name = "baseline, full year" if "full_year" in baseline else "baseline"
        cells[name] = number(baseline.get("full_year", baseline)["objective"], key)
    if "npv" in entry:
        cells |= {"NPV": number(entry["npv"], "npv"), "payback": _years(entry["payback_years"])}
    return cells


def _id(parameters: Parameters) -> str:
    return json.dumps(parameters, sort_keys=True, default=str)
