"""Commits the days of a run one after the other, and makes that a model of the year.

`AverageUse` is the sizing rule that serves as the benchmark in
Xia, Luo, Chan, Bu and Li, "Optimal sizing of energy storage system for power grid planning with intermittent wind
generations" (a manuscript that names no journal, year or DOI).
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.economics.cash_flows import YEAR_H, itemise, yearly_costs
from cosim.economics.costs import Priced
from cosim.economics.usage import Usage
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import DayByDay
from cosim.simulation.native import with_native
from cosim.spec import seconds_of
from cosim.studies.commitment.conditions import Conditions, FirmPower, base_case_key, conditions_of, firm_power
from cosim.studies.commitment.problem import CommitmentProblem, Plan, carried_over, checked
from cosim.studies.commitment.solver import Solver
from cosim.studies.commitment.system import CommitmentSystem
from cosim.studies.year_model import Outcome, Parameters, Trials, YearModel
from cosim.timeline import Timeline

_ROUNDING = 1e-4  # of a cost
_RATING = re.compile(r"components\.(?P<battery>.+)\.(?P<rating>power|energy)_[km]wh?")


class PlanningDay(NamedTuple):
    """A calendar day, in steps of the timeline."""

    start: int
    end: int
    horizon: int  # where its plan ends


def days_of(timeline: Timeline, look_ahead: str) -> list[PlanningDay]:
    starts = [0, *(np.flatnonzero(np.diff(timeline.calendar.day)) + 1).tolist()]
    ahead = -(-seconds_of(look_ahead) // timeline.step_s)
    ends = [*starts[1:], timeline.steps]
    return [PlanningDay(start, end, min(end + ahead, timeline.steps)) for start, end in zip(starts, ends, strict=True)]


@dataclass(frozen=True)
class RunConditions:
    """The conditions of a whole run. Under a risk, uncertain sources offer their firm power."""

    conditions: Conditions
    firm: FirmPower | None

    @classmethod
    def of(cls, scenario: Scenario, inputs: Inputs) -> "RunConditions":
        risk = scenario.commitment.risk if scenario.commitment else None

        def make() -> RunConditions:
            conditions = conditions_of(scenario, inputs)
            if risk is None:
                return cls(conditions, None)
            firm = firm_power(scenario, inputs, conditions, risk)
            return cls(replace(conditions, available_kw={**conditions.available_kw, **firm.firm_kw}), firm)

        return inputs.remember(("commitment", base_case_key(scenario), risk), make)


@dataclass(frozen=True)
class DayPlan:
    day: PlanningDay
    conditions: Conditions  # to the horizon
    problem: CommitmentProblem
    plan: Plan  # to the end of the day

    @classmethod
    def solved(
        cls, system: CommitmentSystem, day: PlanningDay, conditions: Conditions, problem: CommitmentProblem
    ) -> "DayPlan":
        plan = checked(problem, Solver(problem).solve(system.effort))
        return cls(day, conditions, problem, plan.first(day.end - day.start))

    def open_cost(self, system: CommitmentSystem) -> float:
        """By how much the plan may miss the optimum, if the time limit kept the solver from the gap that was asked."""
        gap = self.plan.objective - self.plan.bound
        is_open = math.isfinite(system.effort.time_limit_s) and gap > 2 * system.effort.gap * abs(self.plan.objective)
        return gap if is_open and gap > _ROUNDING else 0.0

    def powers_kw(self, system: CommitmentSystem) -> dict[str, Floats]:
        """The power of each unit, store and source, positive where it takes power from the bus."""
        plan, problem = self.plan, self.problem
        given = system.renewable_output(self.conditions.during(0, len(plan.import_kw)), plan)
        given |= {unit.name: kw for unit, kw in zip(problem.units, plan.generation_kw, strict=True)}
        given |= {s.name: kw for s, kw in zip(problem.stores, plan.discharge_kw - plan.charge_kw, strict=True)}
        return {name: 0.0 - kw for name, kw in given.items()}


def plan_days(system: CommitmentSystem, conditions: Conditions, *, carry_state: bool = True) -> list[DayPlan]:
    """Plan each day. With `carry_state`, a day starts in the state in which the day before ended."""
    units, stores, days = system.units, system.stores, []
    for day in days_of(system.timeline, system.terms.look_ahead if carry_state else "0s"):
        window = conditions.during(day.start, day.horizon)
        problem = replace(system.problem(window, day.start), units=units, stores=stores)
        days.append(DayPlan.solved(system, day, window, problem))
        if carry_state:
            units, stores = carried_over(problem, days[-1].plan, day.end - day.start)
    return days


def outcome_of_days(system: CommitmentSystem, run: RunConditions, days: Sequence[DayPlan]) -> Outcome:
    """The summary of a run that was planned, under the keys of one that was simulated."""
    totals: Counter[str] = Counter()
    usage = Usage(system.scenario.components, system.scenario.economics, system.timeline.step_h)
    for planned in days:
        totals.update(system.figures(planned.problem, planned.conditions, planned.plan))
        totals.update({"solver_gap": planned.plan.objective - planned.plan.bound})
        signals, steps = _signals(system, planned), slice(planned.day.start, planned.day.end)
        usage.add({name: signals[name] for name in usage.signals}, system.timeline.calendar.day[steps])
    figures = {**totals, **usage.figures()}
    if system.bill:
        import_kw = np.concatenate([planned.plan.import_kw for planned in days])
        figures |= system.tariff.bill(system.timeline, lambda key: getattr(run.conditions, key), import_kw).figures()
    if firm := run.firm:
        # Certain sources can make up for uncertain ones as far as the plan curtails them.
        certain_kw = sum(kw for name, kw in run.conditions.available_kw.items() if name not in firm.firm_kw)
        figures |= firm.figures(np.concatenate([planned.plan.renewable_kw for planned in days]) - certain_kw)
    return priced(system, figures, below=figures["solver_gap"])


def priced(
    system: CommitmentSystem, figures: Mapping[str, float], *, below: float = 0.0, above: float = 0.0
) -> Outcome:
    """Add the costs to a run's operating figures. The true cost may be up to `below` less or `above` more."""
    hours = system.timeline.steps * system.timeline.step_h
    if "bill_cost" not in figures:  # the tariff has at most a fixed charge beside the prices of the steps
        fixed = system.tariff.fixed_cost(system.timeline) * system.connected
        figures = {**figures, "fixed_cost": fixed, "bill_cost": figures["energy_cost"] + fixed}
    summary = {
        **figures,
        "hours": hours,
        **itemise(system.scenario.components, system.scenario.economics, figures, hours),
    }
    intervals = {key: (summary[key] - below, summary[key] + above) for key in ("operating_cost", "total_cost")}
    if system.connected:
        # After eqs. 29 and 30 of Khorramdel et al., which leave out what renewables and storage supply.
        summary["total_benefit"] = benefit = summary.pop("demand_value") - summary["total_cost"]
        intervals["total_benefit"] = (benefit - above, benefit + below)
    return Outcome(summary, intervals=intervals)


def _signals(system: CommitmentSystem, planned: DayPlan) -> dict[str, Floats]:
    """The signals that `Usage` needs to count hours of operation, wear and the shaved peak."""
    plan, powers_kw = planned.plan, planned.powers_kw(system)
    stored_kwh = {store.name: kwh[1:] for store, kwh in zip(system.stores, plan.stored_kwh, strict=True)}
    idle = np.zeros(len(plan.import_kw))
    signals = {"grid.import_kw": plan.import_kw}
    for name, device in system.scenario.components.items():
        signals |= {f"{name}.p_kw": powers_kw.get(name, idle), f"{name}.on_grid": idle + system.connected}
        if device.role == roles.STORAGE:
            battery = cast(roles.Storage, device)
            moves = name in stored_kwh and battery.energy_kwh
            signals[f"{name}.soc"] = stored_kwh[name] / battery.energy_kwh if moves else idle + battery.soc_initial
    return signals


def refuse_events(scenario: Scenario) -> None:
    if scenario.events:
        remedy = "Remove them, or use the full run with a controller of type commitment"
        raise InputError(InputIssue("a commitment model does not see events", remedy, field="events"))


class DailyCommitment(YearModel):
    reduced = False

    def __init__(self, entry: DayByDay, scenario: Scenario, inputs: Inputs) -> None:
        self.steps = inputs.timeline.steps
        self._entry, self._scenario, self._inputs = entry, scenario, inputs
        if bill := self._prepared(scenario)[0].bill:
            self.notes = bill.notes

    def evaluate(self, scenario: Scenario) -> Outcome:
        system, run = self._prepared(scenario)
        days = plan_days(system, run.conditions, carry_state=self._entry.carry_state)
        return outcome_of_days(system, run, days)

    def _prepared(self, scenario: Scenario) -> tuple[CommitmentSystem, RunConditions]:
        refuse_events(scenario)
        inputs = self._inputs.serving(scenario)
        scenario = with_native(scenario, inputs)
        run = RunConditions.of(scenario, inputs)
        return CommitmentSystem(scenario, inputs.timeline, run.conditions), run


class AverageUse(DailyCommitment):
    """Sizes a battery by its mean use.

    Each day rents as much of the largest candidate's power and energy as pays at their daily cost. The design is the
    mean of what the days rent.
    """

    def search(self, trials: Trials) -> None:
        battery, ratings, largest = _largest(trials)
        days = days_of(self._inputs.timeline, "0s")
        rented = dict(trials.map(AverageUse._rent, [(largest, battery, day) for day in days], "Days"))
        if len(rented) == len(days):
            shares = np.mean([rented[index] for index in range(len(days))], axis=0).tolist()
            means = {path: float(f"{largest[path] * share:.4g}") for path, share in zip(ratings, shares, strict=True)}
            trials.evaluate([{**largest, **means}])

    def _rent(self, task: tuple[Parameters, str, PlanningDay]) -> Floats:
        """The shares of the battery's power and energy that pay best on one day, at one day's cost of owning them."""
        parameters, battery, day = task
        system, run = self._prepared(self._scenario.override(parameters))
        device = system.scenario.components[battery]
        if not isinstance(device, Priced) or device.costs is None:
            problem = "average_use would rent any size of a free battery"
            raise InputError(InputIssue(problem, "Give it costs or a technology", field=f"components.{battery}"))
        years = (day.end - day.start) * system.timeline.step_h / YEAR_H
        costs = device.costs.model_copy(update={"capital_fixed": 0.0})
        power_rent, energy_rent = (
            years * sum(yearly_costs(costs, system.scenario.economics, *size).values())
            for size in ((device.priced_kw, 0), (0, device.priced_kwh))
        )
        stores = tuple(
            replace(s, rent=(power_rent, energy_rent), initial_kwh=None, final_kwh=None) if s.name == battery else s
            for s in system.stores
        )
        window = run.conditions.during(day.start, day.end)
        plan = DayPlan.solved(system, day, window, replace(system.problem(window, day.start), stores=stores)).plan
        return np.asarray(plan.rented[[store.name == battery for store in stores]].sum(axis=0).clip(0))


def _largest(trials: Trials) -> tuple[str, list[str], Parameters]:
    """The battery, the paths of its power and energy, and the point at which both are greatest."""
    grid = trials.grid()
    varied = [path for path in grid[0] if any(point[path] != grid[0][path] for point in grid)]
    found = {match["rating"]: match for path in varied if (match := _RATING.fullmatch(path))}
    if len(varied) != 2 or len(found) != 2 or found["power"]["battery"] != found["energy"]["battery"]:
        remedy = "Vary just its power_kw and energy_kwh, and put any other path under for_each"
        raise InputError(
            InputIssue("average_use sizes the power and the energy of one battery", remedy, field="size.vary")
        )
    ratings = [found["power"].string, found["energy"].string]
    return found["power"]["battery"], ratings, max(grid, key=lambda point: [point[path] for path in ratings])
