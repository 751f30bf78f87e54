"""Uncertain series: a distribution for each hour of the day, and weighted profiles of a day that stand for them.

The profiles are random draws (Monte Carlo), or the 2m + 1 points of
Xia, Luo, Chan, Bu and Li, "Optimal sizing of energy storage system for power grid planning with intermittent wind
generations" (a manuscript that names no journal, year or DOI).
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import HOURS, PARAMETERS, MonteCarlo, PointEstimate, Uncertain
from cosim.timeline import HOUR_S, Timeline

_CONFIDENCE = 0.95
_FEWEST_DAYS = 3
_WEIBULL_SHAPES = (0.1, 1000.0)


class Moments(NamedTuple):
    mean: Floats
    deviation: Floats
    skewness: Floats
    kurtosis: Floats  # 3 for a normal distribution


@dataclass(frozen=True)
class Hourly:
    """The distribution of a series in each hour of the day. The last axis of an array is the hour."""

    family: str
    first: Floats  # the two parameters, in the order of PARAMETERS
    second: Floats
    fixed: Floats  # the value of an hour that never varies; NaN for the others
    maximum: float = 1.0
    clip: tuple[float, float] | None = None

    def at(self, hour: int) -> "Hourly":
        return replace(self, first=self.first[[hour]], second=self.second[[hour]], fixed=self.fixed[[hour]])

    def moments(self) -> Moments:
        """The moments of the distribution before clipping."""
        mean, variance, skewness, excess = self._frozen().stats("mvsk")
        varies = np.isnan(self.fixed)
        return Moments(np.where(varies, mean, self.fixed), np.sqrt(variance) * varies, skewness, excess + 3)

    def quantile(self, probability: Floats) -> Floats:
        return self.clipped(np.where(np.isnan(self.fixed), self._frozen().ppf(probability), self.fixed))

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, *self.clip) if self.clip else values

    def _frozen(self) -> Any:
        from scipy import stats

        first, second = (np.where(np.isnan(self.fixed), values, 1.0) for values in (self.first, self.second))
        if self.family == "weibull":
            return stats.weibull_min(second, scale=first)
        return stats.beta(first, second, scale=self.maximum) if self.family == "beta" else stats.norm(first, second)


def is_fitted(spec: Uncertain) -> bool:
    return getattr(spec, PARAMETERS[spec.distribution][0]) is None


def hourly(spec: Uncertain, history: Floats, hours: Ints, days: Ints) -> Hourly:
    """The distributions that an entry describes. `hours` and `days` place each value of the series' history."""
    if not is_fitted(spec):
        given = (getattr(spec, name) for name in PARAMETERS[spec.distribution])
        first, second = (np.broadcast_to(np.array(values, dtype=float), HOURS) for values in given)
        return Hourly(spec.distribution, first, second, np.where(second == 0, first, np.nan), spec.maximum, spec.clip)
    fits = np.array([_fit(spec, history[hours == hour], days[hours == hour], hour) for hour in range(HOURS)])
    return Hourly(spec.distribution, fits[:, 0], fits[:, 1], fits[:, 2], spec.maximum, spec.clip)


def _fit(spec: Uncertain, values: Floats, days: Ints, hour: int) -> tuple[float, float, float]:
    """The two parameters of an hour's distribution, and its fixed value or NaN.

    The fit is by moments. That keeps the mean energy and, unlike maximum likelihood, works with the zeros of real data.
    """
    if not values.size:
        return np.nan, np.nan, 0.0  # no step of the run begins in this hour
    _, day_of = np.unique(days, return_inverse=True)
    values = np.bincount(day_of, values) / np.bincount(day_of)
    if len(values) < _FEWEST_DAYS:
        remedy = (
            f"Run over at least {_FEWEST_DAYS} days of history, or give {' and '.join(PARAMETERS[spec.distribution])}"
        )
        raise InputError(InputIssue(f"the run holds only {len(values)} day(s) to fit hour {hour} to", remedy))
    mean, deviation = float(values.mean()), float(values.std(ddof=1))
    if deviation <= 1e-9 * abs(mean):
        return np.nan, np.nan, mean
    if spec.distribution == "normal":
        return mean, deviation, np.nan
    fit = _weibull(mean, deviation) if spec.distribution == "weibull" else _beta(mean, deviation, spec.maximum)
    if fit is None:
        problem = f"no {spec.distribution} distribution has hour {hour}'s mean {mean:.4g} and deviation {deviation:.4g}"
        remedy = "Set maximum to the series' highest value, or use" if spec.distribution == "beta" else "Use"
        raise InputError(InputIssue(problem, f"{remedy} a normal distribution"))
    return *fit, np.nan


def _weibull(mean: float, deviation: float) -> tuple[float, float] | None:
    from scipy.optimize import brentq
    from scipy.special import gammaln

    def excess_spread(shape: float) -> float:
        return float(gammaln(1 + 2 / shape) - 2 * gammaln(1 + 1 / shape) - np.log1p((deviation / mean) ** 2))

    if mean <= 0 or excess_spread(_WEIBULL_SHAPES[0]) * excess_spread(_WEIBULL_SHAPES[1]) > 0:
        return None
    shape = float(brentq(excess_spread, *_WEIBULL_SHAPES))
    return mean / float(np.exp(gammaln(1 + 1 / shape))), shape


def _beta(mean: float, deviation: float, maximum: float) -> tuple[float, float] | None:
    share = mean / maximum
    total = share * (1 - share) / (deviation / maximum) ** 2 - 1
    return (share * total, (1 - share) * total) if total > 0 else None


@dataclass(frozen=True)
class WeightedProfiles:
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
        """Half the width of the 95% confidence interval of a sampled mean. It is 0 for point estimates."""
        from scipy import stats

        if not self.sampled:
            return 0.0
        return float(stats.t.ppf((1 + _CONFIDENCE) / 2, len(figures) - 1) * stats.sem(figures))


def points(distributions: Mapping[str, Hourly], hours: Ints) -> WeightedProfiles:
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
    return WeightedProfiles(
        {name: distributions[name].clipped(values[name]) for name in values}, weights, sampled=False
    )


def draws(distributions: Mapping[str, Hourly], samples: int, seed: int) -> WeightedProfiles:
    rng = np.random.default_rng(seed)
    values = {name: distributions[name].quantile(rng.random((samples, HOURS))) for name in sorted(distributions)}
    return WeightedProfiles(values, np.full(samples, 1 / samples), sampled=True)


def hours_of(timeline: Timeline) -> Ints:
    return timeline.calendar.hour.astype(np.int64)


def distributions_of(scenario: Scenario, inputs: Inputs) -> dict[str, Hourly]:
    timeline = inputs.timeline
    if not scenario.uncertainty:
        remedy = "Give one a distribution, as in uncertainty: {wind: {distribution: weibull}}"
        raise InputError(InputIssue("no series is uncertain", remedy, field="uncertainty"))
    if timeline.step_s > HOUR_S:
        raise InputError(InputIssue("the distributions are hourly", "Use a step of 1h or less", field="time.step"))
    found = {}
    with InputIssues() as issues:
        for name, spec in sorted(scenario.uncertainty.items()):
            with issues.at(f"uncertainty.{name}"):
                if name not in scenario.series:
                    raise InputError(InputIssue(f"there is no series '{name}'", suggest(name, scenario.series)))
                found[name] = hourly(spec, inputs.series.values(name), hours_of(timeline), timeline.calendar.day)
    return found


def profiles_of(entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> WeightedProfiles:
    distributions = distributions_of(scenario, inputs)
    if isinstance(entry, MonteCarlo):
        return draws(distributions, entry.samples, entry.seed)
    return points(distributions, hours_of(inputs.timeline))


def under(profiles: WeightedProfiles, index: int, scenario: Scenario, inputs: Inputs) -> tuple[Scenario, Inputs]:
    """The scenario in which every day has one of the profiles."""
    hours = hours_of(inputs.timeline)
    other = copy.copy(inputs)
    other.series = inputs.series.replacing({name: values[index, hours] for name, values in profiles.values.items()})
    return scenario.model_copy(update={"series": other.series.specs}), other
