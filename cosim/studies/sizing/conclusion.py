"""Draws a study's result from its journal."""

from collections.abc import Sequence
from dataclasses import replace

from cosim.economics.cash_flows import appraise
from cosim.notes import Note
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.size import SizeSpec
from cosim.studies.sizing.evaluation import SpaceTrials
from cosim.studies.sizing.journal import Journal
from cosim.studies.sizing.notes import Design, benefits, notes_on_best, notes_on_search, refuse_unearned_lead
from cosim.studies.sizing.result import Candidate, Sizing, ranked, runners_up, standings, ties
from cosim.studies.sizing.space import in_words, key_of


def conclude(
    scenario: Scenario, spec: SizeSpec, journal: Journal, parts: Sequence[SpaceTrials], search: str, complete: bool
) -> Sizing:
    def confirmed(candidate: Candidate) -> Candidate:
        rerun = key_of(candidate.parameters) in journal.reruns
        return replace(candidate, full_year=journal.full_year.candidate(candidate.parameters)) if rerun else candidate

    baselines = [confirmed(journal.model.candidates({key_of(p.baseline): p.baseline})[0]) for p in parts]

    def part_of(candidate: Candidate | None) -> int:
        return next((n for n, p in enumerate(parts) if candidate and p.space.covers(candidate.parameters)), 0)

    def appraised(candidate: Candidate) -> Candidate:
        return _appraised(scenario, candidate, baselines[part_of(candidate)])

    candidates = [confirmed(candidate) for candidate in journal.candidates()]
    best, picked = (next(map(appraised, order), None) for order in (standings(candidates), ranked(candidates)))
    by_part = [[c for c in candidates if part.space.covers(c.parameters)] for part in parts]
    for own, baseline in zip(by_part, baselines, strict=True):
        refuse_unearned_lead(scenario, own, baseline)
        if baseline.full_year:
            refuse_unearned_lead(scenario, [c.full_year for c in own if c.full_year], baseline.full_year)
    rivals, baseline = by_part[part_of(best)], baselines[part_of(best)]
    result = Sizing(
        objectives=spec.objectives,
        model=spec.model,
        search=search,
        candidates=candidates,
        baseline=baseline,
        baseline_wins=best is not None and _baseline_wins(*_designs(scenario, best, baseline)),
        best=best,
        picked=picked,
        runners_up=[appraised(candidate) for candidate in runners_up(rivals)],
        ties=ties(best, rivals),
        best_for_each=[appraised(c) for own in by_part for c in standings(own)[:1]] if spec.for_each else [],
        on_bounds=parts[0].space.on_bounds(best.parameters) if best else {},
        complete=complete,
    )
    notes = [
        *notes_on_search(result),
        *(notes_on_best(spec, result, *_designs(scenario, best, baseline)) if best else ()),
    ]
    for part, own in zip(parts, by_part, strict=True):
        if best and not standings(own):
            text = f"No feasible candidate was found for {in_words(part.space.fixed)}"
            notes.append(Note("no_feasible_design", text, "Widen the ranges, or loosen `expect`"))
    return replace(result, notes=notes)


def _appraised(scenario: Scenario, candidate: Candidate, baseline: Candidate) -> Candidate:
    own, other = _designs(scenario, candidate, baseline)
    candidate, hours = replace(candidate, baseline=baseline), own.hours
    summaries = own.candidate.summary, other.candidate.summary
    if not all("total_cost" in summary for summary in summaries) or hours != other.hours:
        return candidate
    if any(benefit.decisive for benefit in benefits(own, other)):
        return candidate
    return replace(
        candidate, appraisal=appraise(expanded(own.scenario).components, own.scenario.economics, *summaries, hours)
    )


def _baseline_wins(best: Design, baseline: Design) -> bool:
    is_better = baseline.candidate.feasible and baseline.candidate.scores[0] < best.candidate.scores[0]
    return is_better and baseline.sheds_beyond(best) <= 0


def _designs(scenario: Scenario, candidate: Candidate, baseline: Candidate) -> tuple[Design, Design]:
    """On the full year's figures wherever the candidate has them."""
    if candidate.full_year and baseline.full_year:
        candidate, baseline = candidate.full_year, baseline.full_year
    return Design(scenario, candidate), Design(scenario, baseline)
