"""The full chronological run as a model of the year, and the scenario's expectations as constraints."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.notes import Note, as_records, findings, from_records
from cosim.results.expectations import Verdict, judge, judge_summary
from cosim.results.results import Results
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.year_model import Outcome, YearModel


class FullYear(YearModel):
    reduced = False

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def evaluate(self, scenario: Scenario) -> Outcome:
        results = InnerSimulation(scenario, record=[], threads=1, inputs=self._inputs).run()
        if failed := results.summary["failed_steps"]:
            # Totals that leave steps out would flatter the design, so none are given.
            first = self._inputs.timeline.label(int(results.values("network.status").nonzero()[0][0]))
            return Outcome(reason=f"{failed} steps could not be solved, the first at {first}.")
        return _with_verdicts(outcome_of(results), judge(scenario.expect, results))


def outcome_of(results: Results) -> Outcome:
    """The run's notes travel as the memo, so that a resumed study has them too."""
    return Outcome(results.summary, memo=as_records(findings(results.notes)) or None)


def notes_of(outcome: Outcome) -> list[Note]:
    """Of an outcome of the full year."""
    return from_records(outcome.memo or ())


def judged(scenario: Scenario, outcome: Outcome) -> Outcome:
    """The outcome, made infeasible if it breaks an expectation on a summary key that its model gives."""
    if not outcome.feasible:
        return outcome
    verdicts = []
    for rule in scenario.expect:
        with contextlib.suppress(InputError):  # the model lacks the key
            verdicts += judge_summary([rule], outcome.summary)
    return _with_verdicts(outcome, verdicts)


def _with_verdicts(outcome: Outcome, verdicts: Sequence[Verdict]) -> Outcome:
    if not (broken := [verdict for verdict in verdicts if not verdict.holds]):
        return outcome
    return replace(outcome, reason=" ".join(v.reason for v in broken), violation=sum(v.violation for v in broken))
