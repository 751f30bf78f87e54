"""Draws a study's result from its journal, with what a reader must know before trusting it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosim.errors import suggest
from cosim.results import study_notes
from cosim.scenario.economics import Asset
from cosim.scenario.schema import Scenario
from cosim.scenario.size import FULL_YEAR, SizeSpec
from cosim.studies.economics import appraise
from cosim.studies.economics.items import YEAR_H
from cosim.studies.sizing.baseline import varied_components
from cosim.studies.sizing.evaluation import SpaceTrials
from cosim.studies.sizing.journal import Journal
from cosim.studies.sizing.result import Candidate, Sizing, ranked, runners_up, standings, ties
from cosim.studies.sizing.space import in_words, key_of
from cosim.studies.sizing.windfalls import Design, refuse_unearned_lead, windfalls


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
        *_notes_on_answer(result),
        *_notes_on_screening(result),
        *_notes_on_rules(scenario, spec, result),
        *_notes_on_costs(scenario, spec, result),
    ]
    for part, own in zip(parts, by_part, strict=True):
        if best and not standings(own):
            notes.append(f"No feasible candidate was found for {in_words(part.space.fixed)}.")
    return replace(result, notes=notes)


def _appraised(scenario: Scenario, candidate: Candidate, baseline: Candidate) -> Candidate:
    own, other = _designs(scenario, candidate, baseline)
    candidate, hours = replace(candidate, baseline=baseline), _hours(own.scenario)
    summaries = own.candidate.summary, other.candidate.summary
    if not all("total_cost" in summary for summary in summaries) or hours != _hours(other.scenario):
        return candidate
    if any(windfall.decisive for windfall in windfalls(own, other)):
        return candidate
    return replace(candidate, appraisal=appraise(own.scenario, *summaries, hours))


def _baseline_wins(best: Design, baseline: Design) -> bool:
    is_better = baseline.candidate.feasible and baseline.candidate.scores[0] < best.candidate.scores[0]
    return is_better and baseline.sheds_beyond(best) <= 0


def _designs(scenario: Scenario, candidate: Candidate, baseline: Candidate) -> tuple[Design, Design]:
    """On the full year's figures wherever the candidate has them."""
    if candidate.full_year and baseline.full_year:
        candidate, baseline = candidate.full_year, baseline.full_year
    return Design(scenario, candidate), Design(scenario, baseline)


def _notes_on_answer(result: Sizing) -> Iterator[str]:
    best, picked, baseline = result.best, result.picked, result.baseline.full_year or result.baseline
    if not result.complete:
        yield study_notes.CUT_SHORT
    if picked and picked.full_year and not picked.full_year.feasible:
        yield f"The choice of model '{result.model}' fails on the full year: {picked.full_year.reason}"
    if picked and not best:
        yield "No design that was run again is feasible on the full year. Widen the ranges, or use a finer model."
    if infeasible := [candidate.reason for candidate in result.candidates if not candidate.feasible]:
        yield f"{len(infeasible)} of {len(result.candidates)} candidates are infeasible. For example: {infeasible[0]}"
    if not baseline.feasible:
        yield f"The baseline is infeasible: {baseline.reason}"
    elif result.baseline_wins:
        yield study_notes.baseline_is_better(result.objectives[0][0])


def _notes_on_screening(result: Sizing) -> Iterator[str]:
    if screened := sum(candidate.outcome.screened for candidate in result.candidates):
        yield (
            f"{screened} of the {len(result.candidates)} candidates were only screened. Their figures are estimates, "
            "and they are left out of the best, the runners-up and the ties without proof that they are worse. "
            "The result file and --json mark them `screened`. Set size.search to grid to solve every one."
        )


def _notes_on_rules(scenario: Scenario, spec: SizeSpec, result: Sizing) -> Iterator[str]:
    if result.best is None:
        return
    summary = (result.best.full_year or result.best).summary
    for key in spec.show:
        if key not in summary and key not in result.best.summary:
            yield f"size.show: the summary has no '{key}'. {suggest(key, summary)}"
    for rule in scenario.expect if result.model != FULL_YEAR and not result.best.full_year else ():
        if rule.summary not in summary:
            yield f"Model '{result.model}' gives no figure to check this expectation by: {rule}"
    watched = {rule.summary for rule in scenario.expect} | dict(spec.objectives).keys()
    watched |= {"unserved_kwh"} if summary.get("unserved_cost") else set()
    yield from (note for key, note in study_notes.breaches_of_best(summary).items() if key not in watched)


def _notes_on_costs(scenario: Scenario, spec: SizeSpec, result: Sizing) -> Iterator[str]:
    if result.best is None:
        return
    best, baseline = _designs(scenario, result.best, result.baseline)
    for name, device in varied_components(best.scenario, spec).items():
        if isinstance(device, Asset) and device.costs is None and "total_cost" in dict(spec.objectives):
            yield f"{name} has no costs, so any size of it is free."
    found = list(windfalls(best, baseline))
    yield from (windfall.note for windfall in found)
    if any(windfall.decisive for windfall in found):
        yield "So part of its saving is not real, and it is given no NPV or payback."
    if result.best.appraisal and (hours := _hours(best.scenario)) < YEAR_H - 24:
        yield f"NPV and payback take the run's {hours:,g} hours as typical of every year."


def _hours(scenario: Scenario) -> float:
    timeline = scenario.time.timeline()
    return timeline.steps * timeline.step_h
