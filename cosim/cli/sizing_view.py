"""A sizing study's result for the terminal."""

from collections.abc import Sequence

from cosim.cli.notes_view import print_study_notes
from cosim.cli.printing import as_typed, formatted, print_alarm, print_heading, print_section, print_table, print_text
from cosim.results.wording import evenly
from cosim.studies.economics.items import COST_ITEMS
from cosim.studies.sizing import Candidate, Sizing

_MOST_ROWS = 20


def print_sizing(result: Sizing, show: Sequence[str] = ()) -> None:
    count = len(result.candidates)
    print_heading(
        f"{count:,} candidate{'s' * (count != 1)}, search: {result.search}, model of the year: {result.model}"
    )
    keys = list(dict.fromkeys([*(key for key, _ in result.objectives), *show]))
    if result.best:
        _print_best(result, result.best, keys)
    _print_candidates("The best for each case", result.best_for_each, keys, beside_baseline=True)
    _print_candidates("Runners-up", result.runners_up, keys)
    _print_candidates("Cannot be told apart from the best", result.ties, keys)
    _print_candidates("Trade-off front", result.front, keys)
    print_text()
    if result.best is None and not result.complete and any(c.outcome.screened for c in result.candidates):
        print_alarm("Time ran out before a screened candidate was solved, so there is no best yet.")
    elif result.best is None:
        print_alarm("No candidate is feasible." if result.complete else "No feasible candidate was found in time.")
    print_study_notes(result.notes)
    if result.path:
        print_text(f"Every candidate is in {result.path}")


def _print_best(result: Sizing, best: Candidate, keys: Sequence[str]) -> None:
    print_section("Best candidate, though the baseline is better" if result.baseline_wins else "Best")
    ends = {"min": "the lowest value tried", "max": "the highest value tried: a wider range may do better"}
    rows = [
        (path, as_typed(v, path), ends.get(result.on_bounds.get(path, ""), "")) for path, v in best.parameters.items()
    ]
    print_table(None, rows, indent=2)
    columns = {"best": best, "baseline": result.baseline}
    if best.full_year and result.baseline.full_year:
        columns = {f"best, {result.model}": best, f"baseline, {result.model}": result.baseline}
        columns |= {"best, full year": best.full_year, "baseline, full year": result.baseline.full_year}
    summaries = [candidate.outcome.summary for candidate in columns.values()]
    items = [key for key in COST_ITEMS if any(summary.get(key) for summary in summaries)]
    lives = [key for key in summaries[-2] if key.endswith(".cell_life_years")]
    shown = dict.fromkeys([*items, *keys, *lives])
    print_text()
    print_table(["Over the run", *columns], [[k, *(formatted(s.get(k), k) for s in summaries)] for k in shown], 2)
    print_text(f"  {_baseline_in_words(result.baseline, best)}")
    if best.interval:
        print_text(f"  The best's {keys[0]} lies between {' and '.join(formatted(v, keys[0]) for v in best.interval)}.")
    if best.appraisal.get("investment") or best.appraisal.get("npv"):
        _print_appraisal(best)


def _baseline_in_words(baseline: Candidate, best: Candidate) -> str:
    changed = [f"{path.removeprefix('components.')} {as_typed(v, path)}" for path, v in baseline.parameters.items()]
    zeroed = {path.rpartition(".")[0] for path in baseline.parameters}
    kept = [path.removeprefix("components.") for path in best.parameters if path.rpartition(".")[0] not in zeroed]
    text = f"The baseline has {', '.join(changed)}" if changed else "The baseline is the scenario as it stands"
    return text + (f", and the scenario's own {', '.join(kept)}." if changed and kept else ".")


def _print_appraisal(best: Candidate) -> None:
    horizon = best.appraisal["horizon_years"] or 0.0

    def years(key: str) -> tuple[str, str]:
        if (count := best.appraisal[key]) is None:
            return "never", ""
        return f"{count:.1f}", "years" + ", which is beyond the horizon" * (count > horizon)

    money = {key: formatted(best.appraisal[key], "cost") for key in ("investment", "yearly_saving", "npv")}
    rows = [
        ("investment", money["investment"], ""),
        ("yearly saving", money["yearly_saving"], "after O&M and replacements"),
        ("NPV", money["npv"], f"over {horizon:g} year{'s' * (horizon != 1)}"),
        ("payback", *years("payback_years")),
        ("discounted payback", *years("discounted_payback_years")),
    ]
    print_section("Against the baseline")
    print_table(None, rows, indent=2)


def _print_candidates(
    title: str, candidates: Sequence[Candidate], keys: Sequence[str], beside_baseline: bool = False
) -> None:
    if not candidates:
        return
    shown = evenly(candidates, _MOST_ROWS)
    print_section(title + (f" ({len(shown)} of {len(candidates)})" if len(shown) < len(candidates) else ""))
    rows = [_cells(candidate, keys, beside_baseline) for candidate in shown]
    header = list(dict.fromkeys(name for row in rows for name in row))
    print_table(header, [[row.get(name, "-") for name in header] for row in rows], indent=2)


def _cells(candidate: Candidate, keys: Sequence[str], beside_baseline: bool) -> dict[str, str]:
    cells = {path.removeprefix("components."): as_typed(v, path) for path, v in candidate.parameters.items()}
    cells |= {key: formatted(candidate.outcome.summary.get(key), key) for key in keys}
    if candidate.full_year:
        cells["full year"] = formatted(candidate.full_year.objective, keys[0])
    if beside_baseline and candidate.baseline:
        name = "baseline, full year" if candidate.baseline.full_year else "baseline"
        cells[name] = formatted((candidate.baseline.full_year or candidate.baseline).objective, keys[0])
    if candidate.appraisal:
        cells["NPV"] = formatted(candidate.appraisal["npv"], "cost")
    return cells
