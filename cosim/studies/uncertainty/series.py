"""The uncertain series of a scenario: their distributions, and the scenario under one profile of them."""

import copy

import numpy as np

from cosim.arrays import Ints
from cosim.engine.inputs import Inputs
from cosim.errors import Fault, Faults, InputError, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.uncertainty import MonteCarlo, PointEstimate
from cosim.studies.uncertainty.distributions import Hourly, hourly
from cosim.studies.uncertainty.profiles import Profiles, draws, points
from cosim.timeline import HOUR_S, Timeline


def hours_of(timeline: Timeline) -> Ints:
    return timeline.calendar.hour.astype(np.int64)


def distributions_of(scenario: Scenario, inputs: Inputs) -> dict[str, Hourly]:
    timeline = inputs.timeline
    if not scenario.uncertainty:
        remedy = "Give one a distribution, as in uncertainty: {wind: {distribution: weibull}}"
        raise InputError(Fault("no series is uncertain", remedy, field="uncertainty"))
    if timeline.step_s > HOUR_S:
        raise InputError(Fault("the distributions are hourly", "Use a step of 1h or less", field="time.step"))
    found = {}
    with Faults() as faults:
        for name, spec in sorted(scenario.uncertainty.items()):
            with faults.at(f"uncertainty.{name}"):
                if name not in scenario.series:
                    raise InputError(Fault(f"there is no series '{name}'", suggest(name, scenario.series)))
                found[name] = hourly(spec, inputs.series.values(name), hours_of(timeline), timeline.calendar.day)
    return found


def profiles_of(entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> Profiles:
    distributions = distributions_of(scenario, inputs)
    if isinstance(entry, MonteCarlo):
        return draws(distributions, entry.samples, entry.seed)
    return points(distributions, hours_of(inputs.timeline))


def under(profiles: Profiles, index: int, scenario: Scenario, inputs: Inputs) -> tuple[Scenario, Inputs]:
    """The scenario in which every day has one of the profiles."""
    hours = hours_of(inputs.timeline)
    other = copy.copy(inputs)
    other.series = inputs.series.replacing({name: values[index, hours] for name, values in profiles.values.items()})
    return scenario.model_copy(update={"series": other.series.specs}), other
