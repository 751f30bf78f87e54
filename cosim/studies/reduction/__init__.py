"""Reduced models of the year, and what the two kinds share: typical days and Markov states."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.economics.cash_flows import itemise
from cosim.scenario.schema import Scenario, owned
from cosim.studies.year_model import Outcome, YearModel

# What a model without events cannot give for a scenario that has them.
_UNSERVED = ("unserved_kwh", "unserved_hours", "unserved_cost")


class Trace(NamedTuple):
    """An outcome, with some signals in each counted step and the number of real steps that each stands for."""

    outcome: Outcome
    signals: Mapping[str, Floats] = {}
    weights: Floats = np.zeros(0)


class ReducedModel(YearModel):
    """A model that runs a few weighted steps in place of all the steps of the year."""

    steps: int  # that have a weight
    size: int  # how many days or states, as `unit` says
    unit: str

    @abstractmethod
    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace:
        """Evaluate a scenario, and record some signals."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its days or states, for JSON."""

    @abstractmethod
    def sizes(self) -> Sequence[int]:
        """The sizes that `resized` takes, in rising order. Empty if the model has only one."""

    @abstractmethod
    def resized(self, size: int) -> "ReducedModel":
        """The same method, coarser or finer."""

    def evaluate(self, scenario: Scenario) -> Outcome:
        return self.trace(scenario, ()).outcome


def unsolved(summary: Mapping[str, float]) -> Outcome | None:
    """An infeasible outcome if some steps failed, since totals without them would flatter the design."""
    return Outcome(reason=f"{failed} steps could not be solved.") if (failed := summary["failed_steps"]) else None


def costed(whole: Scenario, summary: Mapping[str, float], absent: Iterable[str]) -> dict[str, float]:
    """The summary with its costs worked out anew, and without the `absent` figures of the system and its devices."""
    gone = set(absent)
    kept = {key: value for key, value in summary.items() if key.rpartition(".")[2] not in gone}
    return {
        key: value
        for key, value in (kept | itemise(owned(whole), whole.economics, kept, kept["hours"])).items()
        if key not in gone
    }


def lost_with_events(whole: Scenario) -> tuple[str, ...]:
    """The figures that a model without events cannot give. If lost load has a price, they include the total cost."""
    if not whole.events:
        return ()
    return (*_UNSERVED, *(("operating_cost", "total_cost") if whole.economics.unserved_cost_per_kwh else ()))
