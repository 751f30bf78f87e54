"""The interface of a model of the year, which turns a scenario into a summary.

The full chronological run is one such model, and is defined here. The others give an estimate in less time.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from cosim.economics.bill import KINDS
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.notes import Note, as_records, findings, from_records
from cosim.results import Results
from cosim.results.expectations import Verdict, judge, judge_summary
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.resilience import shows_survival
from cosim.simulation import InnerSimulation
from cosim.simulation.reuse import SpareSystem

Parameters = Mapping[str, Any]  # a design: overrides of the scenario, by their dotted paths
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Outcome:
    """What a model says of one scenario. A figure that it cannot give is left out of the summary."""

    summary: Mapping[str, float] = field(default_factory=dict)
    reason: str = ""  # why it is infeasible; empty if it is feasible
    violation: float = 0.0  # how far from feasible, on any scale: it leads a search towards the feasible
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # bounds on summary keys
    screened: bool = False  # it was only estimated, to rule it out, and so cannot be the best
    memo: Any = None  # JSON that the model wants back when a study resumes
    tables: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)  # by name, as columns of JSON

    @property
    def feasible(self) -> bool:
        return not self.reason


class YearModel(ABC):
    """A model of the year. It is built once from the base scenario, and then copied to each worker."""

    # Whether the best candidates are run again on the full year.
    reduced: bool = True
    notes: Sequence[Note] = ()  # what the model leaves out of this scenario

    @abstractmethod
    def evaluate(self, scenario: Scenario) -> Outcome:
        """The outcome of a variant of the base scenario. It must not depend on earlier calls."""


class Trials(Protocol):
    """What a sizing study offers to a model that does its own search. Recorded outcomes survive an interruption."""

    @property
    def scenario(self) -> Scenario:
        """The base scenario, with its `size` section."""

    @property
    def baseline(self) -> Parameters:
        """The overrides of the case without storage, which is evaluated before the search."""

    @property
    def out_of_time(self) -> bool: ...

    def grid(self) -> list[Parameters]:
        """Every point of the space. A range without a step is an InputError."""

    def known(self, parameters: Parameters) -> Outcome | None:
        """What is recorded of a point, perhaps by an earlier, interrupted study."""

    def evaluate(self, points: Sequence[Parameters]) -> list[Outcome | None]:
        """Runs `YearModel.evaluate` on the workers for each point that is unknown or only screened, and records it.

        None stands for a point that the time limit cut off.
        """

    def record(self, parameters: Parameters, outcome: Outcome) -> None:
        """Adds a candidate, or replaces its outcome."""

    def map(
        self, function: Callable[[Any, _Item], _Result], items: Iterable[_Item], label: str
    ) -> Iterator[tuple[int, _Result]]:
        """Yields (index, function(model, item)) as the workers finish, with progress. Ends early when out of time."""


@runtime_checkable
class SearchingModel(Protocol):
    """A model that has a better way to find its best design than a general search. `search: auto` uses it."""

    def search(self, trials: Trials) -> None: ...


class FullYear(YearModel):
    """Runs every step of the scenario, and judges all its expectations."""

    reduced = False

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._spare = inputs, SpareSystem()

    def evaluate(self, scenario: Scenario) -> Outcome:
        simulation = InnerSimulation(scenario, record=[], threads=1, inputs=self._inputs, spare=self._spare)
        simulation.leave_out_elements()
        if shows_survival(scenario.size):
            simulation.add_survival()
        results = simulation.run()
        if failed := results.summary["failed_steps"]:
            # Totals that leave steps out would flatter the design, so none are given.
            first = self._inputs.timeline.label(int(results.values("network.status").nonzero()[0][0]))
            return Outcome(reason=f"{failed} steps could not be solved, the first at {first}.")
        return _with_verdicts(outcome_of(results), judge(scenario.expect, results))


def outcome_of(results: Results) -> Outcome:
    """The outcome of a run. Its notes are kept in the memo, so that a resumed study has them too."""
    return Outcome(results.summary, memo=as_records(findings(results.notes)) or None, tables=_bill_of(results))


def _bill_of(results: Results) -> dict[str, dict[str, list[Any]]]:
    """Read from the store, since a DataFrame for each candidate would slow a study."""
    if not results.summary.get("bill_cost"):
        return {}
    charges = {kind: results.store.read(f"bill/{kind}") for kind in KINDS}
    months = results.store.read("bill/month").astype("datetime64[M]").astype(str)
    return {
        "bill": {
            key: v.tolist()
            for key, v in {"month": months, **charges, "total": np.sum(list(charges.values()), axis=0)}.items()
        }
    }


def notes_of(outcome: Outcome) -> list[Note]:
    """The notes that `outcome_of` kept in an outcome of the full year."""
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
