"""Commit the days of a run one after the other."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.spec import seconds_of
from cosim.studies.commitment.chance import FirmPower, firm_power
from cosim.studies.commitment.conditions import Conditions, conditions_of, surroundings
from cosim.studies.commitment.problem import Plan, Problem, carried_over
from cosim.studies.commitment.solver import Solver
from cosim.studies.commitment.system import System, checked
from cosim.studies.uncertainty.series import hours_of
from cosim.timeline import Timeline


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


def surroundings_key(scenario: Scenario) -> str:
    """Equal for variants that differ only in what a plan decides. The inputs are not part of it."""
    bare = surroundings(scenario)
    return repr((bare.components, bare.network, bare.uncertainty))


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
            firm = firm_power(scenario, inputs, risk)
            return cls(firm.applied(conditions, hours_of(inputs.timeline)), firm)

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

    def figures(self, system: System, firm: FirmPower | None) -> dict[str, float]:
        """Totals that add up from day to day."""
        figures = system.figures(self.problem, self.conditions, self.plan)
        figures["solver_gap"] = self.plan.objective - self.plan.bound
        if firm:
            steps = self.day.end - self.day.start
            # Certain sources can make up for uncertain ones as far as the plan curtails them.
            certain_kw = sum(kw[:steps] for name, kw in self.conditions.available_kw.items() if name not in firm.shares)
            hours = hours_of(system.timeline)[self.day.start : self.day.end]
            means = firm.figures(hours, self.plan.renewable_kw - certain_kw)
            figures |= {key: value * steps / system.timeline.steps for key, value in means.items()}
        return figures


def plan_days(system: System, conditions: Conditions, carry_state: bool) -> Iterator[DayPlan]:
    units, stores = system.units, system.stores
    for day in days_of(system.timeline, system.terms.look_ahead if carry_state else "0s"):
        window = conditions.during(day.start, day.horizon)
        problem = replace(system.problem(window, day.start), units=units, stores=stores)
        planned = DayPlan.solved(system, day, window, problem)
        yield planned
        if carry_state:
            units, stores = carried_over(problem, planned.plan, day.end - day.start)


def added_up(system: System, outlook: Outlook, carry_state: bool) -> dict[str, float]:
    totals: Counter[str] = Counter()
    for planned in plan_days(system, outlook.conditions, carry_state):
        totals.update(planned.figures(system, outlook.firm))
    return dict(totals)
