"""The models of the year that rest on commitment or on distributions, by the `method` of their entry."""

from cosim.engine.inputs import Inputs
from cosim.scenario.commitment import DayByDay
from cosim.scenario.schema import Scenario
from cosim.scenario.uncertainty import MonteCarlo, PointEstimate
from cosim.studies.commitment.day_by_day import AverageUse, DailyCommitment
from cosim.studies.uncertainty.contest import ScreenedCommitment
from cosim.studies.uncertainty.expected_run import ExpectedRun
from cosim.studies.year_model import YearModel


def _day_by_day(entry: DayByDay, scenario: Scenario, inputs: Inputs) -> YearModel:
    return (AverageUse if entry.average_use else DailyCommitment)(entry, scenario, inputs)


def _expected(entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> YearModel:
    return (ScreenedCommitment if scenario.commitment else ExpectedRun)(entry, scenario, inputs)


METHODS = {"day_by_day": _day_by_day, "point_estimate": _expected, "monte_carlo": _expected}
