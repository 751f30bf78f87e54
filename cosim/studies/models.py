"""Builds the model of the year that an entry of `reduce` describes.

The models of the year that rest on commitment or on distributions, by the `method` of their entry.
"""

import functools

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import (
    CombinedDays,
    DayByDay,
    GivenDays,
    Markov,
    MonteCarlo,
    PointEstimate,
    TypicalDays,
)
from cosim.studies.commitment.days import AverageUse, DailyCommitment
from cosim.studies.reduction import ReducedModel
from cosim.studies.reduction.combined_days import DayCombiner
from cosim.studies.reduction.day_model import DayModel
from cosim.studies.reduction.days import given_days
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.markov_model import MarkovModel, SizingMarkovModel, varied_sizes
from cosim.studies.reduction.typical_days import TypicalDayChooser
from cosim.studies.uncertainty.expected_run import ExpectedRun
from cosim.studies.uncertainty.screening import ScreenedCommitment
from cosim.studies.year_model import YearModel


def reduced_model(
    entry: TypicalDays | CombinedDays | GivenDays | Markov, scenario: Scenario, inputs: Inputs, field: str
) -> ReducedModel:
    if scenario.commitment:
        problem = f"{entry.method} runs the scenario's rules, and would commit no unit"
        raise InputError(InputIssue(problem, "Use day_by_day, point_estimate or monte_carlo", field=f"{field}.method"))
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


def _day_by_day(entry: DayByDay, scenario: Scenario, inputs: Inputs) -> YearModel:
    return (AverageUse if entry.average_use else DailyCommitment)(entry, scenario, inputs)


def _expected(entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> YearModel:
    return (ScreenedCommitment if scenario.commitment else ExpectedRun)(entry, scenario, inputs)


METHODS = {"day_by_day": _day_by_day, "point_estimate": _expected, "monte_carlo": _expected}
