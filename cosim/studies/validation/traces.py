"""Runs a model of the year for its summary and its duration curves."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.errors import SimulationError
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.full_year import outcome_of
from cosim.studies.reduction.reduced_model import ReducedModel, Trace, unsolved
from cosim.studies.year_model import Outcome, YearModel

_SIGNALS = ("network.import_kw", "network.loss_kw", "network.vm_min_pu", "network.vm_max_pu")
DURATION_SHARES = np.linspace(0, 1, 501)


def trace_full_year(scenario: Scenario, inputs: Inputs) -> Trace:
    plain = scenario.model_copy(update={"expect": []})
    results = InnerSimulation(plain, record=_SIGNALS, threads=1, inputs=inputs).run()
    if failure := unsolved(results.summary):
        return Trace(failure)
    signals = {name: results.values(name) for name in _SIGNALS}
    return Trace(outcome_of(results), signals, np.ones(inputs.timeline.steps))


def trace_model(model: YearModel, scenario: Scenario) -> Trace:
    """A made day or state may be one that cannot be solved. That is the model's failure, not the scenario's."""
    try:
        return model.trace(scenario, _SIGNALS) if isinstance(model, ReducedModel) else Trace(model.evaluate(scenario))
    except SimulationError as error:
        return Trace(Outcome(reason=str(error)))


def duration_curves(signals: Mapping[str, Floats], weights: Floats) -> dict[str, Floats]:
    """For each of `DURATION_SHARES`, the value that is reached or exceeded for that share of the time."""
    curves = {}
    for name, values in signals.items():
        known = np.flatnonzero(np.isfinite(values))
        if len(falling := known[np.argsort(-values[known], kind="stable")]):
            elapsed = np.cumsum(weights[falling])
            curves[name.removeprefix("network.")] = values[
                falling[np.searchsorted(elapsed / elapsed[-1], DURATION_SHARES)]
            ]
    return curves
