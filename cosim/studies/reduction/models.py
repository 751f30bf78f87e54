"""Builds the model of the year that an entry of `reduce` describes."""

import functools

from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.scenario.reduce import CombinedDays, GivenDays, Markov, TypicalDays
from cosim.scenario.schema import Scenario
from cosim.studies.reduction.combined_days import DayCombiner
from cosim.studies.reduction.day_model import DayModel
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.given_days import given_days
from cosim.studies.reduction.markov_model import MarkovModel
from cosim.studies.reduction.markov_sizing import SizingMarkovModel, varied_sizes
from cosim.studies.reduction.reduced_model import ReducedModel
from cosim.studies.reduction.typical_days import TypicalDayChooser


def reduced_model(
    entry: TypicalDays | CombinedDays | GivenDays | Markov, scenario: Scenario, inputs: Inputs, field: str
) -> ReducedModel:
    if scenario.commitment:
        problem = f"{entry.method} runs the scenario's rules, and would commit no unit"
        raise InputError(Fault(problem, "Use day_by_day, point_estimate or monte_carlo", field=f"{field}.method"))
    drivers = Drivers(scenario, inputs)
    match entry:
        case TypicalDays():
            choose = functools.partial(TypicalDayChooser(drivers, field).choose, extremes=entry.extremes)
            return DayModel(choose(entry.days), entry.warm_up_days, drivers, choose)
        case CombinedDays():
            combine = DayCombiner(entry, drivers, field).combine
            return DayModel(combine(entry.days), entry.warm_up_days, drivers, combine)
        case GivenDays():
            return DayModel(given_days(entry, drivers.timeline, field), entry.warm_up_days, drivers)
        case Markov():
            model = SizingMarkovModel if entry.dispatch == "optimal" and varied_sizes(scenario) else MarkovModel
            return model(entry, drivers.clustered(entry.states, f"{field}.states"), drivers, field)
