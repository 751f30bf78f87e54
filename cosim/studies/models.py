"""Builds a model of the year by its name: the full year, or an entry of the scenario's `reduce` section.

Each method is imported only when it is used, so that a study on the full year starts quickly.
"""

from cosim.device import is_fmu
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.size import FULL_YEAR
from cosim.scenario.sections.year_models import (
    CombinedDays,
    DayByDay,
    GivenDays,
    Markov,
    MonteCarlo,
    PointEstimate,
    TypicalDays,
)
from cosim.studies.year_model import FullYear, YearModel


def build_model(name: str, scenario: Scenario, inputs: Inputs) -> YearModel:
    if name == FULL_YEAR:
        return FullYear(inputs)
    if name not in scenario.reduce:
        remedy = suggest(name, [FULL_YEAR, *scenario.reduce])
        raise InputError(InputIssue(f"there is no model '{name}' under reduce", remedy, field="size.model"))
    entry = scenario.reduce[name]
    if isinstance(entry, DayByDay):
        from cosim.studies.commitment.days import AverageUse, DailyCommitment

        return (AverageUse if entry.average_use else DailyCommitment)(entry, scenario, inputs)
    if isinstance(entry, PointEstimate | MonteCarlo):
        from cosim.studies.commitment.expected_cost import ExpectedCommitment
        from cosim.studies.uncertainty.expected_run import ExpectedRun

        return (ExpectedCommitment if scenario.commitment else ExpectedRun)(entry, scenario, inputs)
    return _reduced_model(entry, scenario, inputs, f"reduce.{name}")


def _reduced_model(
    entry: TypicalDays | CombinedDays | GivenDays | Markov, scenario: Scenario, inputs: Inputs, field: str
) -> YearModel:
    from cosim.studies.reduction.combined_days import DayCombiner
    from cosim.studies.reduction.day_model import DayModel
    from cosim.studies.reduction.days import given_days
    from cosim.studies.reduction.drivers import Drivers
    from cosim.studies.reduction.markov_model import MarkovModel, SizingMarkovModel, varied_sizes
    from cosim.studies.reduction.typical_model import TypicalDayModel

    if scenario.commitment:
        problem = f"{entry.method} runs the scenario's rules, and would commit no unit"
        raise InputError(InputIssue(problem, "Use day_by_day, point_estimate or monte_carlo", field=f"{field}.method"))
    fmus = [name for name, device in (scenario.components | scenario.controllers).items() if is_fmu(device)]
    if fmus and isinstance(entry, Markov):
        problem = f"Markov states have no order in time, and the FMU {fmus[0]} can only go from one step to the next"
        raise InputError(InputIssue(problem, "Use typical days, or the full run", field=f"{field}.method"))
    drivers = Drivers(scenario, inputs)
    match entry:
        case TypicalDays():
            return TypicalDayModel(entry, scenario, drivers, field)
        case CombinedDays():
            combine = DayCombiner(entry, drivers, field).combine
            return DayModel(combine(entry.days), entry.warm_up_days, drivers, combine)
        case GivenDays():
            return DayModel(given_days(entry, drivers.timeline, field), entry.warm_up_days, drivers)
        case Markov():
            model = SizingMarkovModel if entry.dispatch == "optimal" and varied_sizes(scenario) else MarkovModel
            return model(entry, drivers.clustered(entry.states, f"{field}.states"), drivers, field)
