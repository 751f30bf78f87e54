"""Commit the days of a run one after the other."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.spec import seconds_of
from cosim.studies.commitment.chance import FirmPower, firm_power
from cosim.studies.commitment.checking import checked
from cosim.studies.commitment.conditions import Conditions, conditions_of, surroundings_key
from cosim.studies.commitment.problem import Plan, Problem, carried_over
from cosim.studies.commitment.solver import Solver
from cosim.studies.commitment.system import System
from cosim.timeline import Timeline

_ROUNDING = 1e-4  # of a cost


class Day(NamedTuple):
    """Steps of the timeline."""

    start: int
    end: int
    horizon: int  # where its plan ends


def days_of(timeline: Timeline, look_ahead: str) -> list[Day]:
    starts = [0, *(np.flatnonzero(np.diff(timeline.calendar.day)) + 1).tolist()]
    ahead = -(-seconds_of(look_ahead) // timeline.step_s)
    ends = [*starts[1:], timeline.steps]
    return [Day(start, end, min(end + ahead, timeline.steps)) for start, end in zip(starts, ends, strict=True)]


@dataclass(frozen=True)
class Outlook:
    """The conditions of a whole run. Under a risk, uncertain sources offer their firm power."""

    conditions: Conditions
    firm: FirmPower | None

    @classmethod
    def of(cls, scenario: Scenario, inputs: Inputs) -> "Outlook":
        risk = scenario.commitment.risk if scenario.commitment else None

        def make() -> Outlook:
            conditions = conditions_of(scenario, inputs)
            if risk is None:
                return cls(conditions, None)
            firm = firm_power(scenario, inputs, conditions, risk)
            return cls(replace(conditions, available_kw={**conditions.available_kw, **firm.firm_kw}), firm)

        return inputs.remember(("commitment", surroundings_key(scenario), risk), make)


@dataclass(frozen=True)
class DayPlan:
    day: Day
    conditions: Conditions  # to the horizon
    problem: Problem
    plan: Plan  # to the end of the day

    @classmethod
    def solved(cls, system: System, day: Day, conditions: Conditions, problem: Problem) -> "DayPlan":
        plan = checked(problem, Solver(problem).solve(system.effort))
        return cls(day, conditions, problem, plan.first(day.end - day.start))

    def open_cost(self, system: System) -> float:
        """By how much the plan may miss the optimum, if the time limit kept the solver from the gap that was asked."""
        gap = self.plan.objective - self.plan.bound
        is_open = math.isfinite(system.effort.time_limit_s) and gap > 2 * system.effort.gap * abs(self.plan.objective)
        return gap if is_open and gap > _ROUNDING else 0.0

    def powers_kw(self, system: System) -> dict[str, Floats]:
        """What each unit, store and source draws."""
        plan, problem = self.plan, self.problem
        given = system.renewable_output(self.conditions.during(0, len(plan.import_kw)), plan)
        given |= {unit.name: kw for unit, kw in zip(problem.units, plan.generation_kw, strict=True)}
        given |= {s.name: kw for s, kw in zip(problem.stores, plan.discharge_kw - plan.charge_kw, strict=True)}
        return {name: 0.0 - kw for name, kw in given.items()}


def plan_days(system: System, conditions: Conditions, *, carry_state: bool = True) -> list[DayPlan]:
    units, stores, days = system.units, system.stores, []
    for day in days_of(system.timeline, system.terms.look_ahead if carry_state else "0s"):
        window = conditions.during(day.start, day.horizon)
        problem = replace(system.problem(window, day.start), units=units, stores=stores)
        days.append(DayPlan.solved(system, day, window, problem))
        if carry_state:
            units, stores = carried_over(problem, days[-1].plan, day.end - day.start)
    return days
