"""A distribution for each hour of the day, given or fitted."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import Fault, InputError
from cosim.scenario.uncertainty import HOURS, PARAMETERS, Uncertain

_FEWEST_DAYS = 3
_WEIBULL_SHAPES = (0.1, 1000.0)


class Moments(NamedTuple):
    mean: Floats
    deviation: Floats
    skewness: Floats
    kurtosis: Floats  # 3 for a normal distribution


@dataclass(frozen=True)
class Hourly:
    """An array's last axis is the hour of the day."""

    family: str
    first: Floats  # the two parameters, in the order of PARAMETERS
    second: Floats
    fixed: Floats  # the value of an hour that never varies; NaN for the others
    maximum: float = 1.0
    clip: tuple[float, float] | None = None

    def at(self, hour: int) -> "Hourly":
        return replace(self, first=self.first[[hour]], second=self.second[[hour]], fixed=self.fixed[[hour]])

    def moments(self) -> Moments:
        """Of the distribution before clipping."""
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
    """By moments, which keeps the mean energy and, unlike likelihood, bears the zeros of real records."""
    if not values.size:
        return np.nan, np.nan, 0.0  # no step of the run begins in this hour
    _, day_of = np.unique(days, return_inverse=True)
    values = np.bincount(day_of, values) / np.bincount(day_of)
    if len(values) < _FEWEST_DAYS:
        remedy = (
            f"Run over at least {_FEWEST_DAYS} days of history, or give {' and '.join(PARAMETERS[spec.distribution])}"
        )
        raise InputError(Fault(f"the run holds only {len(values)} day(s) to fit hour {hour} to", remedy))
    mean, deviation = float(values.mean()), float(values.std(ddof=1))
    if deviation <= 1e-9 * abs(mean):
        return np.nan, np.nan, mean
    if spec.distribution == "normal":
        return mean, deviation, np.nan
    fit = _weibull(mean, deviation) if spec.distribution == "weibull" else _beta(mean, deviation, spec.maximum)
    if fit is None:
        problem = f"no {spec.distribution} distribution has hour {hour}'s mean {mean:.4g} and deviation {deviation:.4g}"
        remedy = "Set maximum to the series' highest value, or use" if spec.distribution == "beta" else "Use"
        raise InputError(Fault(problem, f"{remedy} a normal distribution"))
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
