"""The full chronological run as a model of the year, and the scenario's expectations as constraints."""

from dataclasses import replace

from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.simulation import Simulation
from cosim.studies.year_model import Outcome, YearModel


class FullYear(YearModel):
    reduced = False

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def evaluate(self, scenario: Scenario) -> Outcome:
        results = Simulation(scenario, record=[], threads=1, inputs=self._inputs).run()
        if failed := results.summary["failed_steps"]:
            # Totals that leave steps out would flatter the design, so none are given.
            first = self._inputs.timeline.label(int(results.values("network.status").nonzero()[0][0]))
            return Outcome(reason=f"{failed} steps could not be solved, the first at {first}.")
        return Outcome(results.summary)


def judged(scenario: Scenario, outcome: Outcome) -> Outcome:
    """The outcome, made infeasible if it breaks an expectation of the summary."""
    for rule in scenario.expect:
        if outcome.feasible and rule.summary in outcome.summary:
            value = outcome.summary[rule.summary]
            low = value if rule.at_least is None else rule.at_least
            high = value if rule.at_most is None else rule.at_most
            if (miss := max(low - value, value - high)) > 0:
                return replace(outcome, reason=f"{rule.summary} is {value:g}.", violation=miss)
    return outcome
