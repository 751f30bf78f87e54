"""A run as Markov states: each input's levels, combined as if independent or as the data shows them together.

The chain follows section III.B of
Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019.
DOI 10.1109/JSYST.2019.2900081.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.tariff import CostTerms, Tariff
from cosim.errors import InputError, InputIssue
from cosim.scenario.sections.year_models import Markov
from cosim.studies.reduction.drivers import Clustered, Drivers, best_explanation
from cosim.studies.reduction.fuzzy import Clusters, by_vanishing_probability, fuzzy_c_means
from cosim.timeline import Sample, Timeline

MOST_STATES = 2000


@dataclass(frozen=True)
class Chain:
    """A Markov chain in continuous time, with the long-run probability of each state."""

    rates_per_h: Floats  # [to, from]: the paper's Ts, whose columns add up to 0
    probabilities: Floats

    @classmethod
    def from_counts(cls, counts: Floats, step_h: float = 1.0) -> Self:
        """`counts[to, from]` are the transitions seen in one step, as in Table X (eqs. 19, 20, A.2 and A.3)."""
        rates = (counts / counts.sum(axis=0) - np.eye(len(counts))) / step_h
        balance = np.vstack([rates[:-1], np.ones(len(counts))])  # the last row of Ts follows from the others
        return cls(rates, np.linalg.solve(balance, np.eye(len(counts))[-1]))

    @classmethod
    def from_labels(cls, labels: Ints, step_h: float = 1.0) -> Self:
        """The last step leads to the first, so that no state is a dead end and probabilities are shares of time."""
        counts = np.zeros((labels.max() + 1,) * 2)
        np.add.at(counts, (np.roll(labels, -1), labels), 1)
        return cls.from_counts(counts, step_h)

    def beside(self, other: "Chain") -> "Chain":
        """Two independent chains as one: probabilities multiply and rates add. The other's state varies fastest."""
        ours, theirs = np.eye(len(self.probabilities)), np.eye(len(other.probabilities))
        rates = np.kron(self.rates_per_h, theirs) + np.kron(ours, other.rates_per_h)
        return Chain(np.asarray(rates, float), np.outer(self.probabilities, other.probabilities).ravel())

    @property
    def departures_per_h(self) -> Floats:
        return np.abs(np.diag(self.rates_per_h))

    @property
    def durations_h(self) -> Floats:
        """Infinite for a state that is never left."""
        with np.errstate(divide="ignore"):
            return 1 / self.departures_per_h

    @property
    def frequencies_per_h(self) -> Floats:
        return self.probabilities * self.departures_per_h

    @property
    def moves_per_h(self) -> Floats:
        """[to, from]: how often each change of state happens."""
        return (self.rates_per_h + np.diag(self.departures_per_h)) * self.probabilities

    @property
    def origins(self) -> Floats:
        """[to, from]: the share of the visits to a state that come from each other one. A lone state follows itself."""
        moves = self.moves_per_h if len(self.probabilities) > 1 else np.ones((1, 1))
        return np.asarray(moves / moves.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class States:
    timeline: Timeline
    levels: Mapping[str, Clusters]  # of each clustered input
    chain: Chain
    combinations: Ints  # [state, clustered input]: its level
    of_step: Ints  # the state of each step of the run
    joint: bool
    followed: Mapping[str, str]  # by input: the clustered input that it belongs to, where that is plain

    @property
    def count(self) -> int:
        return len(self.combinations)

    @property
    def weights(self) -> Floats:
        """How many steps of the run each state stands for."""
        return self.chain.probabilities * self.timeline.steps

    @property
    def hours(self) -> Floats:
        return self.weights * self.timeline.step_h

    @property
    def visit_h(self) -> Floats:
        """How long a visit lasts. A state that is never left lasts the run."""
        return np.minimum(self.chain.durations_h, self.hours)

    def values(self, name: str, whole_run: Floats) -> Floats:
        """The value of an input in each state.

        With joint states, that is its mean over the state's steps. Otherwise it follows the levels of the
        clustered input that it belongs to, or else of the one that explains it best.
        """
        if not np.isfinite(whole_run).all() or not np.ptp(whole_run):
            return whole_run[self._steps]
        if self.joint:
            means = np.bincount(self.of_step, whole_run) / np.bincount(self.of_step)
            return np.asarray(means.clip(whole_run.min(), whole_run.max()))
        key = self.followed.get(name) or best_explanation(whole_run, self._labels)
        return self.levels[key].centres_of(whole_run)[self.combinations[:, list(self.levels).index(key)]]

    def cost_terms(self, drivers: Drivers) -> CostTerms:
        """The terms of the bill, with a state in the place of a step. A demand term has the states of its steps."""
        tariff = Tariff.of(drivers.scenario.components.values())
        by_step = tariff.terms(self.timeline, drivers.price, drivers.net_load_kw)
        demand = (term._replace(steps=np.unique(self.of_step[term.steps]), intervals=None) for term in by_step.demand)
        terms = CostTerms.of(
            lambda key: self.values(f"{drivers.grid}.{key}", getattr(by_step, key)), (*demand, *by_step.linked)
        )
        return replace(terms, notes=by_step.notes)

    def sample(self, known: Mapping[str, Floats]) -> Sample:
        """One step for each state. `known` holds inputs that are already given by state."""
        return Sample(
            self._steps,
            self.weights,
            lambda name, whole_run: known[name] if name in known else self.values(name, whole_run),
        )

    def describe(self) -> list[dict[str, Any]]:
        chain = self.chain
        return [
            {
                "levels": {k: float(c.centres[n, 0]) for (k, c), n in zip(self.levels.items(), row, strict=True)},
                "probability": float(chain.probabilities[state]),
                "duration_h": float(duration_h),
                "frequency_per_h": float(frequency),
            }
            for state, (row, duration_h, frequency) in enumerate(
                zip(self.combinations, self.visit_h, chain.frequencies_per_h, strict=True)
            )
        ]

    @functools.cached_property
    def _labels(self) -> dict[str, Ints]:
        return {key: clusters.labels for key, clusters in self.levels.items()}

    @functools.cached_property
    def _steps(self) -> Ints:
        """The step at which each state runs: the one most like it. Controllers may read the calendar."""
        levels = list(self.levels.values())
        likeness = (
            math.prod(clusters.memberships[n] for clusters, n in zip(levels, row, strict=True))
            for row in self.combinations
        )
        return np.array([np.argmax(values) for values in likeness], np.int64)


def find_states(entry: Markov, clustered: Clustered, drivers: Drivers, field: str) -> States:
    timeline, seed = drivers.timeline, entry.seed
    levels = {
        key: by_vanishing_probability(values, seed) if count == "auto" else fuzzy_c_means(values, count, seed)
        for key, (values, count) in clustered.items()
    }
    labels, counts = np.array([c.labels for c in levels.values()]), [c.count for c in levels.values()]
    combinations, of_step = np.unique(labels.T, axis=0, return_inverse=True)
    if (count := len(combinations) if entry.joint else math.prod(counts)) > MOST_STATES:
        problem = f"there would be {count:,} combined states, and the limit is {MOST_STATES:,}"
        raise InputError(InputIssue(problem, "Give fewer levels, or name fewer inputs", field=f"{field}.states"))
    if entry.joint:
        chain = Chain.from_labels(of_step.ravel(), timeline.step_h)
    else:
        chain = functools.reduce(Chain.beside, (Chain.from_labels(own, timeline.step_h) for own in labels))
        combinations = np.indices(counts).reshape(len(counts), -1).T
        of_step = np.asarray(np.ravel_multi_index(tuple(labels), counts))
    return States(timeline, levels, chain, combinations, of_step.ravel(), entry.joint, drivers.keys_followed(levels))
