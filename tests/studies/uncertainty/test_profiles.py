import math

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import integrate

from cosim.errors import InputError
from cosim.scenario.sections.year_models import Uncertain
from cosim.studies.uncertainty import WeightedProfiles, draws, hourly, points

DAY = np.arange(24)


def given(**entry):
    return hourly(Uncertain(**entry), np.zeros(24), DAY, np.zeros(24, dtype=int))


def fitted(history, **entry):
    days, hours = np.indices(history.shape)
    return hourly(Uncertain(**entry), history.ravel(), hours.ravel(), days.ravel())


def weibull_moment(order):
    return 0.307**order * math.gamma(1 + order / 1.23)


def beta_moment(order):
    def weighted(power):
        return integrate.quad(lambda x: x**power * x**0.284 * (1 - x) ** 6.755, 0, 1, epsabs=1e-14)[0]

    return 2**order * weighted(order) / weighted(0)


@pytest.mark.parametrize(
    ("entry", "moment"),
    [
        ({"distribution": "weibull", "scale": 0.307, "shape": 1.23}, weibull_moment),
        ({"distribution": "beta", "alpha": 1.284, "beta": 7.755, "maximum": 2}, beta_moment),
        ({"distribution": "normal", "mean": 0, "deviation": 2}, [1, 0, 4, 0, 48].__getitem__),
    ],
)
def test_the_points_reproduce_four_moments_of_every_hour(entry, moment):
    profiles = points({"wind": given(**entry)}, DAY)
    assert len(profiles.weights) == 49
    for order in range(5):
        assert profiles.weights @ profiles.values["wind"] ** order == pytest.approx([moment(order)] * 24, abs=1e-9)


def test_hours_that_never_vary_or_are_not_run_need_no_points():
    sun = given(distribution="normal", mean=0.5, deviation=[0] * 6 + [0.1] * 12 + [0] * 6)
    assert len(points({"sun": sun}, DAY).weights) == 25
    assert len(points({"sun": sun, "load": sun}, np.arange(8)).weights) == 9


def test_clipping_is_a_choice_that_raises_the_mean():
    entry = {"distribution": "weibull", "scale": 0.257, "shape": 1.019}
    free, clipped = (points({"wind": given(**entry, clip=clip)}, DAY) for clip in (None, (0, 2)))
    assert free.values["wind"].min() < 0 == clipped.values["wind"].min()
    assert clipped.expectation(clipped.values["wind"][:, 0]) > free.expectation(free.values["wind"][:, 0])


def test_a_negative_weight_takes_the_opposite_bound():
    profiles = WeightedProfiles({}, np.array([-2.0, 1.5, 1.5]), sampled=False)
    assert profiles.interval(np.array([9.0, 19, 29]), np.array([10.0, 20, 30])) == (-20 + 72, -18 + 75)


def test_draws_are_seeded_and_their_interval_is_students():
    distributions = {"load": given(distribution="normal", mean=3, deviation=2)}
    first, again, other = (draws(distributions, 400, seed) for seed in (1, 1, 2))
    assert np.array_equal(first.values["load"], again.values["load"])
    assert not np.array_equal(first.values["load"], other.values["load"])
    assert (first.values["load"].mean(), first.values["load"].std()) == pytest.approx((3, 2), abs=0.06)
    assert draws(distributions, 2, 0).sampling_error(np.array([1.0, 3.0])) == pytest.approx(12.7062, abs=1e-4)


def test_a_fit_finds_the_parameters_that_made_the_history():
    rng, scales = np.random.default_rng(0), np.linspace(0.2, 0.4, 24)
    weibull = fitted(scales * rng.weibull(1.2, (20000, 24)), distribution="weibull")
    assert weibull.first == pytest.approx(scales, rel=0.03)
    assert weibull.second == pytest.approx([1.2] * 24, rel=0.03)
    beta = fitted(5 * rng.beta(2, 7, (20000, 24)), distribution="beta", maximum=5)
    assert pytest.approx(np.tile([2, 7], (24, 1)), rel=0.04) == np.array([beta.first, beta.second]).T


def test_a_fit_keeps_the_nights_dark():
    history = np.random.default_rng(0).random((9, 24)) * (DAY == 12)
    profiles = points({"sun": fitted(history, distribution="beta")}, DAY)
    assert profiles.weights @ profiles.values["sun"] == pytest.approx(history.mean(axis=0))
    assert len(profiles.weights) == 3


@pytest.mark.parametrize(
    ("history", "family", "message"),
    [
        (np.ones((2, 24)), "weibull", "only 2 day"),
        (np.arange(96.0).reshape(4, 24), "beta", "Set maximum"),
        (-np.arange(96.0).reshape(4, 24), "weibull", "no weibull distribution has hour 0"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_refused(history, family, message):
    with pytest.raises(InputError, match=message):
        fitted(history, distribution=family)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"scale": 1}, "takes scale and shape"),
        ({"alpha": 1, "beta": 1}, "takes scale and shape"),
        ({"scale": [1, 2], "shape": 1}, "there are 2 values"),
        ({"maximum": 3}, "only a beta"),
        ({"clip": [1, 0]}, "not below"),
    ],
)
def test_a_bad_entry_is_refused(entry, message):
    with pytest.raises(ValidationError, match=message):
        Uncertain(distribution="weibull", **entry)
