"""What a schedule says: the replay of its plan, beside the baseline and the scenario's own rules."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import zip_longest

from cosim.formatting import is_known, number, quantity
from cosim.notes import BROKEN_LIMITS, findings, from_json, merged
from cosim.reporting.comparison import Summaries, side_by_side
from cosim.reporting.page import Alarm, Entry, Page, Summary, Tile
from cosim.reporting.run import broken_limits, expectation_notes, expectations_held, run_notes
from cosim.reporting.stored import Run
from cosim.reporting.wording import label, moved, words
from cosim.results.breaches import breaches, comparable
from cosim.results.expectations import Verdict

PLAN, BASELINE, OWN_RULES = "Plan", "Baseline", "Own rules"
_SHOWN = ("total_cost", "loss_kwh", "peak_import_kw", "vm_min_pu", "curtailed_kwh", "fuel_cost", "start_cost")


def schedule_page(
    result: Entry,
    replay: Run,
    plan_columns: Collection[str],
    times: Mapping[str, str],
    verdicts: Sequence[Verdict] = (),
) -> Page:
    """`times` is the replay's `Run.times()`, or empty."""
    given = {BASELINE: result["baseline"], PLAN: replay.summary, OWN_RULES: result["own_rules"]}
    summaries = {name: comparable(summary) for name, summary in given.items() if summary}
    objective, is_commitment = result["objective"], "import_kw" in plan_columns
    limits = list(broken_limits(replay, times))
    # The limits among what is unmet are told above, with their place. An older file has no codes, and tells them twice.
    coded = zip_longest(result["unmet"], result.get("unmet_codes", ()))
    unmet = [Alarm(f"{text.rstrip('.')}.") for text, code in coded if code not in BROKEN_LIMITS]
    notes: list[str] = [*merged(findings(from_json(result)), run_notes(replay)), *expectation_notes(verdicts)]
    notes += [f"{name}: {text}." for name in summaries if name != PLAN for text in breaches(given[name]).values()]

    planned = {"", *(column.rpartition(".")[0] for column in plan_columns)}
    keys = [key for key in replay.summary if key.rpartition(".")[0] in planned]
    baseline = f"baseline ({'no storage' if is_commitment else 'idle'})"
    columns = {baseline if name == BASELINE else name.lower(): summary for name, summary in summaries.items()}
    title = f"Planned for the {'greatest' if objective == 'satisfaction' else 'least'} {words(objective)}"
    return Page(
        "Schedule",
        _answer(summaries, objective, result["feasible"], bool(limits)),
        [*_details(summaries, objective, is_commitment), *expectations_held(verdicts)],
        limits + unmet,
        notes,
        sections={"Figures": [side_by_side(title, columns, sorted(keys, key=lambda key: "." in key))]},
    )


def schedule_tiles(plan: Summary, baseline: Summary, objective: str) -> Iterator[Tile]:
    for key in dict.fromkeys([objective, *_SHOWN]):
        if is_known(value := plan.get(key)) and abs(value) > 1e-6 and not (key == "vm_min_pu" and value == 1):
            remark = f"baseline {quantity(baseline[key], key)}" if is_known(baseline.get(key)) else ""
            yield Tile(label(key), quantity(value, key), remark)


def _answer(summaries: Summaries, objective: str, is_feasible: bool, breaks_limits: bool) -> str:
    if not is_feasible:
        return "No plan was found that meets every requirement. This is the nearest one."
    plan, baseline = summaries[PLAN], summaries.get(BASELINE, {})
    key = "peak_import_kw" if objective == "satisfaction" else objective
    if is_known(baseline.get(key)) and is_known(plan.get(key)):
        text = f"The plan {moved(key, baseline[key], plan[key])}"
    else:
        text = f"Under the plan, {words(key)} comes to {quantity(plan.get(key), key)}"
    return text + (", but it breaks limits." if breaks_limits else ".")


def _details(summaries: Summaries, objective: str, is_commitment: bool) -> Iterator[str]:
    plan = summaries[PLAN]
    yield "The figures are from replaying the plan in the simulator."
    if BASELINE in summaries:
        yield "The baseline is planned without storage." if is_commitment else "In the baseline the batteries are idle."
    if objective == "satisfaction" and is_known(plan[objective]):
        yield f"The plan balances several aims, and meets the least met of them to {number(plan[objective])} out of 1."
    elif is_known(own := summaries.get(OWN_RULES, {}).get(objective)):
        yield f"The scenario's own rules give {words(objective)} of {quantity(own, objective)}."
