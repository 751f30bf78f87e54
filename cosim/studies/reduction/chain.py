"""A Markov chain, after section III.B of Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power
Systems".
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.arrays import Floats, Ints


@dataclass(frozen=True)
class Chain:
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
