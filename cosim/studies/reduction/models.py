"""Builds the model of the year that an entry of `reduce` describes."""

import functools
from collections.abc import Callable
from typing import Any

from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.scenario.reduce import CombinedDays, GivenDays, Markov, TypicalDays
from cosim.scenario.schema import Scenario
from cosim.studies.reduction.combined_days import DayCombiner
from cosim.studies.reduction.day_model import DayModel
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.given_days import given_days
from cosim.studies.reduction.markov_model import markov_model
from cosim.studies.reduction.reduced_model import ReducedModel
from cosim.studies.reduction.typical_days import TypicalDayChooser


def _typical_days(entry: TypicalDays, drivers: Drivers, field: str) -> ReducedModel:
    choose = functools.partial(TypicalDayChooser(drivers, field).choose, extremes=entry.extremes)
    return DayModel(choose(entry.days), entry.warm_up_days, drivers, choose)


def _combined_days(entry: CombinedDays, drivers: Drivers, field: str) -> ReducedModel:
    combine = DayCombiner(entry, drivers, field).combine
    return DayModel(combine(entry.days), entry.warm_up_days, drivers, combine)


def _given_days(entry: GivenDays, drivers: Drivers, field: str) -> ReducedModel:
    return DayModel(given_days(entry, drivers.timeline, field), entry.warm_up_days, drivers)


def _build(
    make: Callable[[Any, Drivers, str], ReducedModel],
    entry: TypicalDays | CombinedDays | GivenDays | Markov,
    scenario: Scenario,
    inputs: Inputs,
) -> ReducedModel:
    field = next((f"reduce.{name}" for name, other in scenario.reduce.items() if other is entry), "reduce")
    if scenario.commitment:
        problem = f"{entry.method} runs the scenario's rules, and would commit no unit"
        raise InputError(Fault(problem, "Use day_by_day, point_estimate or monte_carlo", field=f"{field}.method"))
    return make(entry, Drivers(scenario, inputs), field)


_MAKERS: dict[str, Callable[[Any, Drivers, str], ReducedModel]] = {
    "typical_days": _typical_days,
    "combined_days": _combined_days,
    "given_days": _given_days,
    "markov": markov_model,
}
METHODS = {method: functools.partial(_build, make) for method, make in _MAKERS.items()}
