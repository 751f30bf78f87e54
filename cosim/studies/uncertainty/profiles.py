"""Weighted profiles of a day that stand for its distributions: the 2m + 1 points, or random draws."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.scenario.uncertainty import HOURS
from cosim.studies.uncertainty.distributions import Hourly

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Profiles:
    values: Mapping[str, Floats]  # by series: [profile, hour of the day]
    weights: Floats  # they sum to 1, and may be negative
    sampled: bool

    def expectation(self, figures: Floats) -> float:
        # Taken about the first figure, since large weights of both signs would magnify rounding.
        return float(figures[0] + self.weights @ (figures - figures[0]))

    def interval(self, lowest: Floats, highest: Floats) -> tuple[float, float]:
        """Bounds on the weighted sum of figures that are only known to lie between two values."""
        positive = self.weights > 0
        low, high = np.where(positive, lowest, highest), np.where(positive, highest, lowest)
        return self.expectation(low), self.expectation(high)

    def sampling_error(self, figures: Floats) -> float:
        """Half the width of the 95% confidence interval of a sampled mean. Points have none."""
        from scipy import stats

        if not self.sampled:
            return 0.0
        return float(stats.t.ppf((1 + _CONFIDENCE) / 2, len(figures) - 1) * stats.sem(figures))


def points(distributions: Mapping[str, Hourly], hours: Ints) -> Profiles:
    """Hong's 2m + 1 scheme for the given hours (Xia et al., eqs. 20 to 23).

    The first profile is the mean. Each other one moves one hour of one series up or down, by distances and with
    weights that reproduce that variable's first four moments.
    """
    moments = {name: distributions[name].moments() for name in sorted(distributions)}
    variables = [(name, hour) for name in moments for hour in np.unique(hours) if moments[name].deviation[hour] > 0]
    values = {name: np.tile(moments[name].mean, (2 * len(variables) + 1, 1)) for name in moments}
    weights = np.zeros(2 * len(variables) + 1)
    for place, (name, hour) in enumerate(variables):
        _, deviation, skewness, kurtosis = (moment[hour] for moment in moments[name])
        locations = skewness / 2 + np.array([1, -1]) * np.sqrt(kurtosis - 0.75 * skewness**2)
        pair = slice(2 * place + 1, 2 * place + 3)
        values[name][pair, hour] += locations * deviation
        weights[pair] = 1 / (np.abs(locations) * (locations[0] - locations[1]))
    weights[0] = 1 - weights.sum()
    return Profiles({name: distributions[name].clipped(values[name]) for name in values}, weights, sampled=False)


def draws(distributions: Mapping[str, Hourly], samples: int, seed: int) -> Profiles:
    rng = np.random.default_rng(seed)
    values = {name: distributions[name].quantile(rng.random((samples, HOURS))) for name in sorted(distributions)}
    return Profiles(values, np.full(samples, 1 / samples), sampled=True)
