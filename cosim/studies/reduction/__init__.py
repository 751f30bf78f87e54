"""Reduced models of the year: typical days and Markov states.

What typical days and Markov states have in common.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.economics.cash_flows import itemise
from cosim.scenario.schema import Scenario
from cosim.studies.year_model import Outcome, YearModel

# What a model without events cannot give for a scenario that has them.
_UNSERVED = ("unserved_kwh", "unserved_hours", "unserved_cost")


class Trace(NamedTuple):
    """An outcome, with some signals in each counted step and the number of real steps that each stands for."""

    outcome: Outcome
    signals: Mapping[str, Floats] = {}
    weights: Floats = np.zeros(0)


class ReducedModel(YearModel):
    steps: int  # that are counted
    size: int  # in `unit`
    unit: str

    @abstractmethod
    def trace(self, scenario: Scenario, signals: Sequence[str]) -> Trace: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its days or states, for JSON."""

    @abstractmethod
    def sizes(self) -> Sequence[int]:
        """Rising arguments of `resized`. Empty if the model has only one size."""

    @abstractmethod
    def resized(self, size: int) -> "ReducedModel":
        """The same method, coarser or finer."""

    def evaluate(self, scenario: Scenario) -> Outcome:
        return self.trace(scenario, ()).outcome


def unsolved(summary: Mapping[str, float]) -> Outcome | None:
    """Totals that leave steps out would flatter the design, so none are given."""
    return Outcome(reason=f"{failed} steps could not be solved.") if (failed := summary["failed_steps"]) else None


def with_demand_cost(summary: Mapping[str, float], cost: float) -> dict[str, float]:
    """The summary with another demand cost, for the system and for the grid."""
    return {key: cost if key.rpartition(".")[2] == "demand_cost" else value for key, value in summary.items()}


def costed(whole: Scenario, summary: Mapping[str, float], absent: Iterable[str]) -> dict[str, float]:
    """With its costs worked out anew, and without the figures, the system's or a device's, that mean nothing."""
    gone = set(absent)
    kept = {key: value for key, value in summary.items() if key.rpartition(".")[2] not in gone}
    return {
        key: value
        for key, value in (kept | itemise(whole.components, whole.economics, kept, kept["hours"])).items()
        if key not in gone
    }


def lost_with_events(whole: Scenario) -> tuple[str, ...]:
    """If lost load has a price, the total is unknown too."""
    if not whole.events:
        return ()
    return (*_UNSERVED, *(("operating_cost", "total_cost") if whole.economics.unserved_cost_per_kwh else ()))
