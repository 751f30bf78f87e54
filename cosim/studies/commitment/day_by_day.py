"""Day-by-day commitment as a model of the year, and the sizing rule that Xia et al. take as their benchmark."""

import re
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.scenario.commitment import DayByDay
from cosim.scenario.economics import Priced
from cosim.scenario.schema import Scenario
from cosim.studies.commitment.days import Day, DayPlan, Outlook, days_of, plan_days
from cosim.studies.commitment.summary import outcome_of_days
from cosim.studies.commitment.system import System
from cosim.studies.economics.items import YEAR_H, yearly_costs
from cosim.studies.year_model import Outcome, Parameters, Trials, YearModel

_RATING = re.compile(r"components\.(?P<battery>.+)\.(?P<rating>power|energy)_[km]wh?")


def refuse_events(scenario: Scenario) -> None:
    if scenario.events:
        remedy = "Remove them, or use the full run with a controller of type commitment"
        raise InputError(Fault("a commitment model does not see events", remedy, field="events"))


class DailyCommitment(YearModel):
    reduced = False

    def __init__(self, entry: DayByDay, scenario: Scenario, inputs: Inputs) -> None:
        self.steps = inputs.timeline.steps
        self._entry, self._scenario, self._inputs = entry, scenario, inputs
        self._prepared(scenario)

    def evaluate(self, scenario: Scenario) -> Outcome:
        system, outlook = self._prepared(scenario)
        days = plan_days(system, outlook.conditions, carry_state=self._entry.carry_state)
        return outcome_of_days(system, outlook, days)

    def _prepared(self, scenario: Scenario) -> tuple[System, Outlook]:
        refuse_events(scenario)
        inputs = self._inputs.serving(scenario)
        return System(scenario, inputs.timeline), Outlook.of(scenario, inputs)


class AverageUse(DailyCommitment):
    """Each day rents what pays of the largest battery in the grid, at its daily cost. The mean is the design."""

    def search(self, trials: Trials) -> None:
        battery, ratings, largest = _largest(trials)
        days = days_of(self._inputs.timeline, "0s")
        rented = dict(trials.map(AverageUse._rent, [(largest, battery, day) for day in days], "Days"))
        if len(rented) == len(days):
            shares = np.mean([rented[index] for index in range(len(days))], axis=0).tolist()
            means = {path: float(f"{largest[path] * share:.4g}") for path, share in zip(ratings, shares, strict=True)}
            trials.evaluate([{**largest, **means}])

    def _rent(self, task: tuple[Parameters, str, Day]) -> Floats:
        """The shares of the battery's power and energy that a day rents."""
        parameters, battery, day = task
        system, outlook = self._prepared(self._scenario.override(parameters))
        device = system.scenario.components[battery]
        if not isinstance(device, Priced) or device.costs is None:
            problem = "average_use would rent any size of a free battery"
            raise InputError(Fault(problem, "Give it costs or a technology", field=f"components.{battery}"))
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
        window = outlook.conditions.during(day.start, day.end)
        plan = DayPlan.solved(system, day, window, replace(system.problem(window, day.start), stores=stores)).plan
        return np.asarray(plan.rented[[store.name == battery for store in stores]].sum(axis=0).clip(0))


def _largest(trials: Trials) -> tuple[str, list[str], Parameters]:
    """The battery, the paths of its power and energy, and the point at which both are greatest."""
    grid = trials.grid()
    varied = [path for path in grid[0] if any(point[path] != grid[0][path] for point in grid)]
    found = {match["rating"]: match for path in varied if (match := _RATING.fullmatch(path))}
    if len(varied) != 2 or len(found) != 2 or found["power"]["battery"] != found["energy"]["battery"]:
        remedy = "Vary just its power_kw and energy_kwh, and put any other path under for_each"
        raise InputError(Fault("average_use sizes the power and the energy of one battery", remedy, field="size.vary"))
    ratings = [found["power"].string, found["energy"].string]
    return found["power"]["battery"], ratings, max(grid, key=lambda point: [point[path] for path in ratings])
