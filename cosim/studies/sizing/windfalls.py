"""Savings that are not real: energy that a battery starts with, and demand that is dropped for nothing.

`total_cost` counts both as free, since no price for them follows from a run. So a study that either would decide is
refused, and a design that either flatters gets no NPV.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cosim.errors import Fault, InputError
from cosim.notes import Note
from cosim.scenario.expansion import expanded
from cosim.scenario.schema import Scenario
from cosim.studies.economics.first_charge import REMEDY, Drain
from cosim.studies.sizing.result import Candidate, ranked
from cosim.studies.sizing.space import in_words

# Shares of what a battery discharges, beyond another design. A week of daily cycles from half full gives 7%.
_NOTABLE_DRAIN, _DECISIVE_DRAIN = 0.02, 0.1
_DECISIVE_UNSERVED = 1e-3  # of the demand
_SUPPLY_COSTS = ("energy_cost", "fuel_cost", "unserved_cost")  # what a free kWh saves
_MONEY = ("total_cost", "total_benefit", "operating_cost", "energy_cost", "fuel_cost")
_SHORT_RUN_H = 90 * 24  # in a longer run, one free charge is small beside what a battery costs


class Windfall(NamedTuple):
    note: Note
    decisive: bool  # an NPV would mean nothing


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
        return Drain.of(expanded(self.scenario), self.candidate.summary).by_battery_kwh

    @property
    def hours(self) -> float:
        timeline = self.scenario.time.timeline()
        return timeline.steps * timeline.step_h

    def total(self, *keys: str) -> float:
        return sum(self.candidate.summary.get(key, 0.0) for key in keys)

    def sheds_beyond(self, other: "Design") -> float:
        """The kWh of unpriced lost load beyond the other's. Negative if it serves more, and 0 if they are alike."""
        extra_kwh = self.total("unserved_kwh") - other.total("unserved_kwh")
        matters = abs(extra_kwh) > _DECISIVE_UNSERVED * self.total("demand_kwh") > 0
        return extra_kwh if matters and not self.scenario.economics.unserved_cost_per_kwh else 0.0


def windfalls(design: Design, baseline: Design) -> Iterator[Windfall]:
    """What flatters a design beside its baseline."""
    is_short = design.total("hours") < _SHORT_RUN_H
    for name, drained_kwh in design.drained_kwh.items():
        discharged_kwh = design.total(f"{name}.discharged_kwh")
        extra_kwh = drained_kwh - baseline.drained_kwh.get(name, 0.0)
        if extra_kwh > _NOTABLE_DRAIN * discharged_kwh > 0:
            problem = f"{name} ends {drained_kwh:,.0f} kWh emptier than it starts, and that energy is free"
            note = Note("first_charge", f"{problem}. That first charge favours large sizes", REMEDY)
            yield Windfall(note, is_short and extra_kwh > _DECISIVE_DRAIN * discharged_kwh)
    if shed_kwh := design.sheds_beyond(baseline):
        how = "less than the baseline, at no cost" if shed_kwh > 0 else "more than the baseline, unpaid"
        text = f"The best serves {abs(shed_kwh):,.0f} kWh {how}"
        note = Note("unpriced_lost_load", text, "Give economics.unserved_cost_per_kwh")
        yield Windfall(note, shed_kwh > 0)


def refuse_unearned_lead(scenario: Scenario, candidates: Sequence[Candidate], baseline: Candidate) -> None:
    """Raises an InputError if the best may beat another feasible design, or the baseline, only through a windfall."""
    ranking = ranked(candidates)
    if not ranking or baseline.objectives[0][0] not in _MONEY:
        return
    if baseline.feasible and baseline.scores >= ranking[0].scores:
        ranking.append(baseline)
    best, *rivals = (Design(scenario, candidate) for candidate in ranking)
    if fault := next(_leads_by_shedding(best, rivals), None) or next(_leads_by_draining(best, rivals), None):
        raise InputError(fault)


def _leads_by_shedding(best: Design, rivals: Sequence[Design]) -> Iterator[Fault]:
    """A rule or an objective on lost load says how much of it the user accepts."""
    watched = [key for key, _ in best.candidate.objectives]
    watched += [rule.summary or rule.signal or "" for rule in best.scenario.expect]
    if any(key.rpartition(".")[2].startswith("unserved_") for key in watched):
        return
    for rival in rivals:
        if (shed_kwh := best.sheds_beyond(rival)) > 0:
            yield Fault(
                f"lost load has no price, and the cheapest design ({in_words(best.candidate.parameters)}) serves "
                f"{shed_kwh:,.0f} kWh less than another ({in_words(rival.candidate.parameters)})",
                "Give it a price, or limit it under expect, as in {summary: unserved_kwh, at_most: 0}",
                field="economics.unserved_cost_per_kwh",
            )


def _leads_by_draining(best: Design, rivals: Sequence[Design]) -> Iterator[Fault]:
    """What it saves on supply beside a rival is shared out over the kWh that it discharges beyond that rival."""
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
            yield Fault(
                f"the charge that a battery starts with is free, and the cheapest design "
                f"({in_words(best.candidate.parameters)}) may beat another ({in_words(rival.candidate.parameters)}) "
                f"only by using up {free_kwh:,.0f} kWh more of it",
                "Set soc_initial to where the battery ends, such as its soc_min, or run for longer",
                field=f"components.{max(best.drained_kwh, key=best.drained_kwh.__getitem__)}.soc_initial",
            )
