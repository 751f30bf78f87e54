"""Savings that are not real: energy that a battery starts with, and demand that is dropped for nothing."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cosim.engine import roles
from cosim.scenario.expansion import expanded
from cosim.scenario.schema import Scenario

# Shares of what a battery discharges, beyond the baseline. A week of daily cycles from half full gives 7%.
_NOTABLE_DRAIN, _DECISIVE_DRAIN = 0.02, 0.1
_SHORT_RUN_H = 90 * 24  # in a longer run, one free charge is small beside what a battery costs
_DECISIVE_UNSERVED = 1e-3  # of the demand


class Case(NamedTuple):
    scenario: Scenario
    summary: Mapping[str, float]


class Windfall(NamedTuple):
    note: str
    decisive: bool  # an NPV would mean nothing


def windfalls(design: Case, baseline: Case) -> list[Windfall]:
    """What flatters a design beside its baseline."""
    return [*_free_energy(design, baseline), *_free_shedding(design, baseline)]


def _free_energy(design: Case, baseline: Case) -> Iterator[Windfall]:
    anyway, is_short = _drained_kwh(baseline), design.summary.get("hours", 0.0) < _SHORT_RUN_H
    for name, drained_kwh in _drained_kwh(design).items():
        discharged_kwh = design.summary.get(f"{name}.discharged_kwh", 0.0)
        extra_kwh = drained_kwh - max(anyway.get(name, 0.0), 0.0)
        if extra_kwh > _NOTABLE_DRAIN * discharged_kwh > 0:
            problem = f"{name} ends {drained_kwh:,.0f} kWh emptier than it starts, and that energy is free"
            note = f"{problem}, which favours large sizes. Lower its soc_initial, or run for longer."
            yield Windfall(note, is_short and extra_kwh > _DECISIVE_DRAIN * discharged_kwh)


def _drained_kwh(case: Case) -> dict[str, float]:
    return {
        name: (vars(device)["soc_initial"] - case.summary[f"{name}.soc_final"]) * vars(device)["energy_kwh"]
        for name, device in expanded(case.scenario).components.items()
        if device.role == roles.STORAGE and f"{name}.soc_final" in case.summary
    }


def _free_shedding(design: Case, baseline: Case) -> Iterator[Windfall]:
    if design.scenario.economics.unserved_cost_per_kwh:
        return
    extra_kwh = design.summary.get("unserved_kwh", 0.0) - baseline.summary.get("unserved_kwh", 0.0)
    remedy = "Give economics.unserved_cost_per_kwh."
    if abs(extra_kwh) > _DECISIVE_UNSERVED * design.summary.get("demand_kwh", 0.0) > 0:
        if extra_kwh > 0:
            yield Windfall(f"The best serves {extra_kwh:,.0f} kWh less than the baseline, at no cost. {remedy}", True)
        else:
            yield Windfall(f"The best serves {-extra_kwh:,.0f} kWh more than the baseline, unpaid. {remedy}", False)
