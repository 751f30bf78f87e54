"""What a reader must know before trusting a sizing study.

Above all, two savings are not real: the energy that a battery starts with, and demand that is shed without a price.
`total_cost` counts both as free. So a study that either would decide is refused, and a design that gains much from
either gets no NPV.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cosim.device import roles
from cosim.device.fields import Kind
from cosim.economics.appraisal import CostedDesign
from cosim.economics.cash_flows import YEAR_H, priced_devices
from cosim.economics.costs import Asset, PricedStorage
from cosim.economics.first_charge import REMEDY, Drain
from cosim.errors import InputError, InputIssue, suggest
from cosim.formatting import listed
from cosim.notes import Note
from cosim.results.breaches import breaches
from cosim.scenario.schema import Scenario, expanded, owned
from cosim.scenario.sections.size import FULL_YEAR, SizeSpec
from cosim.scenario.sections.year_models import Markov
from cosim.studies.sizing.checks import varied_changes, varied_components
from cosim.studies.sizing.later_years import LIFETIME_COST, can_grow
from cosim.studies.sizing.result import Candidate, Sizing, ranked
from cosim.studies.sizing.space import in_words
from cosim.studies.year_model import notes_of

# How much more of its first charge a battery uses up than in another design, as a share of all that it discharges.
# A week of daily cycles that starts half full gives 7%.
_NOTABLE_DRAIN, _DECISIVE_DRAIN = 0.02, 0.1
_DECISIVE_UNSERVED = 1e-3  # of the demand
_SUPPLY_COSTS = ("energy_cost", "fuel_cost", "unserved_cost")  # what a free kWh saves
_MONEY = (LIFETIME_COST, "total_cost", "total_benefit", "operating_cost", "energy_cost", "fuel_cost")
_SHORT_RUN_H = 90 * 24  # in a longer run, one free charge is small beside what a battery costs
_APPRAISAL_NEEDS = {
    "first_charge": "let each battery end as it starts",
    "unpriced_lost_load": "put a price on lost load",
}


class UnpricedBenefit(NamedTuple):
    note: Note
    decisive: bool  # it is so large that an NPV would mean nothing


@dataclass
class Design:
    """A candidate, with the scenario that its parameters change."""

    base: Scenario
    candidate: Candidate

    @functools.cached_property
    def scenario(self) -> Scenario:
        return self.base.override(self.candidate.parameters)

    @functools.cached_property
    def drained_kwh(self) -> Mapping[str, float]:
        """By how much each battery ends emptier than it starts, as far as the model of the year tells."""
        return Drain.of(expanded(self.scenario).components, self.candidate.summary).by_battery_kwh

    @property
    def hours(self) -> float:
        timeline = self.scenario.time.timeline()
        return timeline.steps * timeline.step_h

    @property
    def costed(self) -> CostedDesign:
        whole, outcome = expanded(self.scenario), self.candidate.outcome
        operation = outcome.tables.get("operation")
        return CostedDesign(owned(whole), whole.economics, outcome.summary, self.hours, operation)

    def total(self, *keys: str) -> float:
        return sum(self.candidate.summary.get(key, 0.0) for key in keys)

    def sheds_beyond(self, other: "Design") -> float:
        """How many kWh more than the other design it sheds without a price. 0 if the difference is negligible."""
        extra_kwh = self.total("unserved_kwh") - other.total("unserved_kwh")
        matters = abs(extra_kwh) > _DECISIVE_UNSERVED * abs(self.total("demand_kwh")) > 0
        return extra_kwh if matters and not self.scenario.economics.unserved_cost_per_kwh else 0.0


def unpriced_benefits(design: Design, baseline: Design) -> Iterator[UnpricedBenefit]:
    """The savings of a design against its baseline that are not real."""
    is_short = design.total("hours") < _SHORT_RUN_H
    for name, drained_kwh in design.drained_kwh.items():
        discharged_kwh = design.total(f"{name}.discharged_kwh")
        extra_kwh = drained_kwh - baseline.drained_kwh.get(name, 0.0)
        if extra_kwh > _NOTABLE_DRAIN * discharged_kwh > 0:
            problem = f"{name} ends {drained_kwh:,.0f} kWh emptier than it starts, and that energy is free"
            note = Note("first_charge", f"{problem}. That first charge favours large sizes", REMEDY)
            yield UnpricedBenefit(note, is_short and extra_kwh > _DECISIVE_DRAIN * discharged_kwh)
    if shed_kwh := design.sheds_beyond(baseline):
        how = "less than the baseline, at no cost" if shed_kwh > 0 else "more than the baseline, unpaid"
        text = f"The best serves {abs(shed_kwh):,.0f} kWh {how}"
        note = Note("unpriced_lost_load", text, "Give economics.unserved_cost_per_kwh")
        yield UnpricedBenefit(note, shed_kwh > 0)


def refuse_unearned_lead(scenario: Scenario, candidates: Sequence[Candidate], baseline: Candidate) -> None:
    """Raises an InputError if the best may beat another feasible design only through an unpriced benefit."""
    ranking = ranked(candidates)
    if not ranking or baseline.objectives[0][0] not in _MONEY:
        return
    if baseline.feasible and baseline.scores >= ranking[0].scores:
        ranking.append(baseline)
    best, *rivals = (Design(scenario, candidate) for candidate in ranking)
    if issue := next(_leads_by_shedding(best, rivals), None) or next(_leads_by_draining(best, rivals), None):
        raise InputError(issue)


def _leads_by_shedding(best: Design, rivals: Sequence[Design]) -> Iterator[InputIssue]:
    """Finds rivals that shed less than the best. Shedding is accepted if an expectation or an objective limits it."""
    watched = [key for key, _ in best.candidate.objectives]
    watched += [rule.summary or rule.signal or "" for rule in best.scenario.expect]
    if any(key.rpartition(".")[2].startswith("unserved_") for key in watched):
        return
    for rival in rivals:
        if (shed_kwh := best.sheds_beyond(rival)) > 0:
            yield InputIssue(
                f"lost load has no price, and the cheapest design ({in_words(best.candidate.parameters)}) serves "
                f"{shed_kwh:,.0f} kWh less than another ({in_words(rival.candidate.parameters)})",
                "Give it a price, or limit it under expect, as in {summary: unserved_kwh, at_most: 0}",
                field="economics.unserved_cost_per_kwh",
            )


def _leads_by_draining(best: Design, rivals: Sequence[Design]) -> Iterator[InputIssue]:
    """Finds rivals that the best may beat only by using up more of its first charge.

    A free kWh is valued at the saving in supply costs against the rival, divided by the extra kWh that are discharged.
    """
    discharges = [f"{name}.discharged_kwh" for name in best.drained_kwh]
    drained_kwh, least_kwh = sum(best.drained_kwh.values()), _DECISIVE_DRAIN * best.total(*discharges)
    if not drained_kwh > least_kwh > 0:
        return
    for rival in rivals:
        lead = rival.candidate.scores[0] - best.candidate.scores[0]
        saving = rival.total(*_SUPPLY_COSTS) - best.total(*_SUPPLY_COSTS)
        if saving <= 0 or saving < lead or (free_kwh := drained_kwh - sum(rival.drained_kwh.values())) <= least_kwh:
            continue
        if saving * free_kwh / max(best.total(*discharges) - rival.total(*discharges), free_kwh) >= lead:
            yield InputIssue(
                f"the charge that a battery starts with is free, and the cheapest design "
                f"({in_words(best.candidate.parameters)}) may beat another ({in_words(rival.candidate.parameters)}) "
                f"only by using up {free_kwh:,.0f} kWh more of it",
                "Set soc_initial to where the battery ends, such as its soc_min, or run for longer",
                field=f"components.{max(best.drained_kwh, key=best.drained_kwh.__getitem__)}.soc_initial",
            )


def notes_on_search(result: Sizing) -> Iterator[Note]:
    best, picked, baseline = result.best, result.picked, result.baseline.full_year or result.baseline
    count = len(result.candidates)
    if not result.complete:
        text = "The time limit ended the search, so a better design may exist"
        yield Note("search_cut_short", text, "`cosim size --resume` goes on from here")
    if picked and picked.full_year and not picked.full_year.feasible:
        text = f"The choice of model '{result.model}' fails on the full year: {picked.full_year.reason}"
        yield Note(
            "model_choice_fails", text, "Use a finer model, or raise size.rerun, to find the cheapest that holds"
        )
    if picked and not best:
        text = "No design that was run again is feasible on the full year"
        yield Note("no_feasible_design", text, "Widen the ranges, or use a finer model")
    if infeasible := [candidate.reason for candidate in result.candidates if not candidate.feasible]:
        text = f"{len(infeasible)} of {count} candidates are infeasible. For example: {infeasible[0]}"
        yield Note("infeasible_candidates", text, "The result file and --json give the reason of each")
    if not baseline.feasible:
        text = f"The baseline is infeasible: {baseline.reason}"
        yield Note("baseline_infeasible", text, "To compare with a feasible case, give it as size.baseline")
    elif result.baseline_wins:
        text = f"The baseline has a better {result.objectives[0][0]} than any feasible candidate"
        yield Note("baseline_wins", text, "Keep the baseline, or try other ranges")
    if screened := sum(candidate.outcome.screened for candidate in result.candidates):
        text = (
            f"{screened} of the {count} candidates were only screened. Their figures are estimates, "
            "and they are left out of the best, the runners-up and the ties without proof that they are worse. "
            "The result file and --json mark them `screened`"
        )
        yield Note("screened_candidates", text, "Set size.search to grid to solve every one")


def notes_on_best(spec: SizeSpec, result: Sizing, best: Design, baseline: Design) -> Iterator[Note]:
    """Notes on the best design. It and the baseline have the figures of the full year, where there are any."""
    assert result.best
    is_full_year = result.model == FULL_YEAR or best.candidate is result.best.full_year
    yield from _on_rules(spec, result, best, is_full_year)
    yield from _on_costs(spec, best, baseline, is_appraised=bool(result.best.appraisal))
    yield from _on_foresight(result, best)
    yield from _on_one_program(result, best)
    yield from _on_technologies(spec, result)
    for note in notes_of(best.candidate.outcome) if is_full_year else ():
        if note.code != "first_charge":  # that is judged against the baseline
            yield note.about("the best design")


def _on_rules(spec: SizeSpec, result: Sizing, best: Design, is_full_year: bool) -> Iterator[Note]:
    summary, rules = best.candidate.summary, best.base.expect
    for key in spec.show:
        if key not in summary and result.best and key not in result.best.summary:
            yield Note("unknown_key", f"the summary has no '{key}'", suggest(key, summary), "size.show")
    for rule in () if is_full_year else rules:
        if rule.summary not in summary:
            text = f"Model '{result.model}' gives no figure to check this expectation by: {rule}"
            yield Note("unchecked_expectation", text, "Run the best design to check it")
    watched = {rule.summary for rule in rules} | dict(spec.objectives).keys()
    watched |= {"unserved_kwh"} if summary.get("unserved_cost") else set()
    for key in breaches(summary):
        if key not in watched:
            remedy = "Only what `expect` forbids makes a candidate infeasible"
            yield Note("best_breaks_limit", f"The best has {key} of {summary[key]:,.6g}", remedy)


def _on_costs(spec: SizeSpec, best: Design, baseline: Design, is_appraised: bool) -> Iterator[Note]:
    for name, device in varied_components(best.scenario, spec).items():
        if (
            isinstance(device, Asset)
            and device.costs is None
            and {"total_cost", LIFETIME_COST} & dict(spec.objectives).keys()
        ):
            yield Note(
                "free_device", f"{name} has no costs, so any size of it is free", "Give it costs or a technology"
            )
    for path in varied_changes(best.scenario, spec):
        if (
            path not in best.scenario.network.reinforcements()
            and {"total_cost", LIFETIME_COST} & dict(spec.objectives).keys()
        ):
            remedy = "Write each value as {value: ..., price: ...}, and null for the element as it is"
            yield Note("free_device", f"{path} has no price, so that change is free", remedy)
    found = list(unpriced_benefits(best, baseline))
    yield from (benefit.note for benefit in found)
    if causes := dict.fromkeys(benefit.note.code for benefit in found if benefit.decisive):
        text = "Part of the best design's saving is not real, so it is given no NPV or payback"
        yield Note("no_appraisal", text, f"To get them, {' and '.join(_APPRAISAL_NEEDS[code] for code in causes)}")
    if is_appraised and best.hours < YEAR_H - 24:
        text = f"NPV and payback take the run's {best.hours:,g} hours as typical of every year"
        yield Note("short_run", text, "Size on a whole year")
    yield from _on_later_years(best)


def _on_later_years(best: Design) -> Iterator[Note]:
    whole = expanded(best.scenario)
    unserved_kwh = best.candidate.outcome.tables.get("operation", {}).get("unserved_kwh", [0.0])
    rise_kwh, demand_kwh = max(unserved_kwh) - unserved_kwh[0], best.total("demand_kwh") * YEAR_H / best.hours
    if rise_kwh > _DECISIVE_UNSERVED * abs(demand_kwh) and not whole.economics.unserved_cost_per_kwh:
        text = f"In its worst later year the best sheds {rise_kwh:,.0f} kWh more than in the first, at no cost"
        yield Note("unpriced_lost_load", text, "Give economics.unserved_cost_per_kwh, or limit it under expect")
    steady = [name for name, device in whole.components.items() if device.role == roles.LOAD and not can_grow(device)]
    if steady and whole.economics.load_growth_rate:
        text = f"It does not apply to {listed(steady)}, but only to the network's loads and those of type load"
        yield Note("load_not_grown", text, "Size these for the later years by hand", "economics.load_growth_rate")


def _on_foresight(result: Sizing, best: Design) -> Iterator[Note]:
    scenario, effect = expanded(best.scenario), "so the saving is an upper bound, and the best size may differ"
    if best.candidate.summary.get("discharged_kwh") == 0:
        return
    foreseeing = [
        name
        for name, rule in sorted(scenario.controllers.items())
        if (rule.forecast.kind == "perfect" or (rule.forecast.kind == "noise" and not rule.forecast.error))
        and (rule.plans_ahead or any(field.kind is Kind.FORECAST for field in rule.declared.values()))
    ]
    if foreseeing:
        text = f"The sizes rest on perfect foresight: the forecast of {listed(foreseeing)} is the true future, {effect}"
        remedy = "Size again with forecast: {kind: persistence}, or {kind: noise, error: 0.1}"
        yield Note("perfect_foresight", text, remedy, f"controllers.{foreseeing[0]}")
    elif scenario.commitment and not scenario.commitment.risk and result.model != FULL_YEAR:
        text = f"The sizes rest on perfect foresight: each day is committed with its true load and weather, {effect}"
        remedy = "Cover the errors of a forecast with commitment.reserve, or with commitment.risk"
        yield Note("perfect_foresight", text, remedy, "commitment")


def _on_one_program(result: Sizing, best: Design) -> Iterator[Note]:
    """Notes the costs that the Markov model's own optimisation of the sizes leaves out."""
    if result.search != "model" or not isinstance(best.base.reduce.get(result.model), Markov):
        return
    priced = priced_devices(best.scenario.components).values()
    stores = [(device, costs) for device, costs in priced if isinstance(device, PricedStorage)]
    items = {
        "capital_fixed": any(costs.capital_fixed for _, costs in stores),
        "the wear of cycling": any(device.ageing and device.ageing.cycle_life for device, _ in stores),
        "the deferral benefit": best.scenario.economics.upgrade_cost_per_kw,
    }
    if left_out := [item for item, applies in items.items() if applies]:
        text = f"The sizes were optimised without {listed(left_out)}, which the costs include"
        yield Note("cost_not_optimised", text, "Set size.search to grid or differential_evolution")


def _on_technologies(spec: SizeSpec, result: Sizing) -> Iterator[Note]:
    compared = (*result.best_for_each, *result.runners_up)
    horizons = sorted({years for c in compared if (years := c.appraisal.get("horizon_years"))})
    if len(horizons) > 1:
        text = f"The NPVs cover {horizons[0]:g} to {horizons[-1]:g} years, so they cannot be set side by side"
        yield Note("unlike_horizons", text, "Compare total_cost, or give economics.horizon_years")
    for path, values in spec.vary.items():
        if path.endswith(".technology") and isinstance(values, tuple):
            currencies = sorted({name.split("-")[-2].upper() for name in values if str(name).count("-") > 1})
            if len(currencies) > 1:
                text = f"These technologies are priced in {listed(currencies)}, and nothing is converted"
                yield Note("mixed_currencies", text, "Choose presets of one currency", f"size.vary.{path}")
