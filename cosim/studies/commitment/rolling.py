"""Commitment inside a running simulation: the devices' state goes in, and their requests come out.

Each array has a row for each device of one role that is in service, in the order of their names.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.device import Forecast, forecasts, roles
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue
from cosim.studies.commitment.conditions import Conditions, devices
from cosim.studies.commitment.days import DayPlan, PlanningDay, RunConditions, days_of
from cosim.studies.commitment.problem import GeneratingUnit, StorageUnit, costs
from cosim.studies.commitment.system import CommitmentSystem

_ROUNDING_KW = 1e-6


@dataclass(frozen=True)
class Operator:
    """Plans each day at its start, from the devices' real state and a forecast."""

    system: CommitmentSystem
    run: RunConditions
    forecast: Forecast
    days: Mapping[int, PlanningDay]  # by their first step

    @classmethod
    def of(cls, setup: EngineSetup, forecast: Forecast) -> "Operator":
        if setup.sample is not None:
            raise InputError(InputIssue("commitment needs the days in their order", "Use the full run, or day_by_day"))
        run = RunConditions.of(setup.scenario, setup.inputs)
        system = CommitmentSystem(setup.scenario, setup.timeline, run.conditions)
        forming_units = (getattr(device, "grid_forming", False) for device in system.scenario.components.values())
        if not system.connected and not any(forming_units):
            remedy = "Set grid_forming: true on a generator or a battery"
            raise InputError(InputIssue("the system stands alone, and nothing in it can carry it", remedy))
        forecasts.outlook("", np.zeros(1), forecast, setup.timeline.step_s)  # refuses what cannot be forecast
        days = {day.start: day for day in days_of(setup.timeline, system.terms.look_ahead)}
        return cls(system, run, forecast, days)

    def plan(self, step: int, unit_states: Floats, store_states: Floats) -> dict[str, Floats]:
        """The requests of the day that begins at a step."""
        system, day = self.system, self.days[step]
        names = [*devices(system.scenario, roles.GENERATOR), *devices(system.scenario, roles.STORAGE)]
        states = dict(zip(names, unit_states.tolist() + store_states.tolist(), strict=True))
        expected = self._expected(day)
        problem = replace(
            system.problem(expected, day.start),
            units=tuple(_unit_now(unit, *states[unit.name]) for unit in system.units),
            stores=tuple(_store_now(s, system.scenario.components[s.name], *states[s.name]) for s in system.stores),
        )
        return requests_of(system, self.run, DayPlan.solved(system, day, expected, problem))

    def _expected(self, day: PlanningDay) -> Conditions:
        """The conditions up to the day's horizon, as the forecast sees them."""
        firm = {f"{name}.available_kw" for name in self.run.firm.firm_kw} if self.run.firm else set()

        def ahead(name: str, truth: Floats) -> Floats:
            if name in firm or name.endswith(("price_per_kwh", "limit_kw")):  # these are published a day ahead
                return truth[day.start : day.horizon]
            # One error for all demand, so that the loads still add up to it.
            source = "demand_kw" if name.endswith("demand_kw") else name
            outlook = forecasts.outlook(source, truth, self.forecast, self.system.timeline.step_s)
            return outlook.ahead(day.start, day.horizon - day.start)

        return self.run.conditions.mapped(ahead)


def _unit_now(unit: GeneratingUnit, on_h: float, last_kw: float, online: float) -> GeneratingUnit:
    if not online:  # it is not counted on until the next plan
        return replace(
            unit, initial_on_h=-1.0, initial_kw=None, min_down_h=math.inf, quick_start=False, holds_voltage=False
        )
    return replace(unit, initial_on_h=on_h, initial_kw=None if math.isnan(last_kw) else max(last_kw, unit.p_min_kw))


def _store_now(store: StorageUnit, battery: Any, soc: float, share: float, online: float) -> StorageUnit:
    """A store in its present state. Each plan aims to end at the state of charge that the run began with."""
    capacity_kwh = share * battery.energy_kwh
    store = replace(store, min_kwh=store.min_kwh * share, max_kwh=store.max_kwh * share, initial_kwh=soc * capacity_kwh)
    if online:
        return replace(store, final_kwh=battery.soc_initial * capacity_kwh)
    return replace(store, charge_kw=0.0, discharge_kw=0.0, min_kwh=0.0, final_kwh=0.0)


def requests_of(system: CommitmentSystem, run: RunConditions, planned: DayPlan) -> dict[str, Floats]:
    """What the commitment controller asks of each device in each step of a day, and what the plan costs."""
    plan, steps = planned.plan, planned.day.end - planned.day.start
    expected = planned.conditions.during(0, steps)

    def rows(role: str, values: Mapping[str, Floats]) -> Floats:
        return np.reshape([values.get(name, np.zeros(steps)) for name in devices(system.scenario, role)], (-1, steps))

    def by_name(parts: Sequence[GeneratingUnit | StorageUnit], values: Floats) -> dict[str, Floats]:
        return {part.name: row for part, row in zip(parts, values, strict=True)}

    reserve_prices = np.array([unit.reserve_cost_per_kwh for unit in system.units])
    return {
        "generator_kw": rows(roles.GENERATOR, by_name(system.units, 0.0 - np.maximum(plan.generation_kw, 0))),
        "generator_on": rows(roles.GENERATOR, by_name(system.units, plan.on.astype(float))),
        "battery_kw": rows(roles.STORAGE, by_name(system.stores, plan.charge_kw - plan.discharge_kw)),
        "source_limit_kw": rows(roles.SOURCE, _source_limits(system, run, planned, expected)),
        "load_limit_kw": rows(roles.LOAD, _load_limits(system, expected, plan.unserved_kw)),
        "planned_cost": sum(costs(planned.problem, plan).values()) * (np.arange(steps) == 0),
        "open_cost": planned.open_cost(system) * (np.arange(steps) == 0),
        "reserve_cost": reserve_prices @ plan.reserve_kw * system.timeline.step_h,
    }


def _source_limits(
    system: CommitmentSystem, run: RunConditions, planned: DayPlan, expected: Conditions
) -> dict[str, Floats]:
    """A source that is not curtailed may give more than was forecast, unless only its firm power counts."""
    output_kw = system.renewable_output(expected, planned.plan)
    limits = {
        name: np.where(p_kw < expected.available_kw[name] - _ROUNDING_KW, p_kw, np.inf)
        for name, p_kw in output_kw.items()
    }
    if run.firm:
        limits |= run.firm.limits(output_kw, slice(planned.day.start, planned.day.end))
    return limits


def _load_limits(system: CommitmentSystem, expected: Conditions, to_shed_kw: Floats) -> dict[str, Floats]:
    """The limits that shed the planned unserved power, from the loads of lowest priority first."""
    loads, limits = devices(system.scenario, roles.LOAD), {}
    for name in sorted(loads, key=lambda name: loads[name].priority):
        demand_kw = np.maximum(expected.load_kw[name], 0)
        shed_kw = np.minimum(to_shed_kw, demand_kw)
        limits[name] = np.where(shed_kw > _ROUNDING_KW, demand_kw - shed_kw, np.inf)
        to_shed_kw = to_shed_kw - shed_kw
    return limits
