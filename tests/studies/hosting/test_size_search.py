"""The search at one bus, on made-up limits."""

import math

import numpy as np
import pytest

from cosim.studies.hosting.search import SMALLEST_KW, SizeSearch, SizeTrial


def search_on(excess, most_kw=1e6):
    def run(size_kw):
        values = np.array(excess(size_kw), float)
        return SizeTrial(values, values, np.zeros(len(values), int))

    return SizeSearch(run, run(0.0), most_kw)


@pytest.mark.parametrize("limit_kw", [0.5, 37, 1000, 5000])
def test_straight_lines_take_three_runs(limit_kw):
    search = search_on(lambda size: [-1, size / limit_kw / 1.01 - 1, size / limit_kw - 1, -size - 1, -math.inf])
    size_kw, broken_kw = search.find(1200)
    assert 0.998 * limit_kw < size_kw <= limit_kw
    assert len(search.tried) == 4
    assert search.binding_row(size_kw, broken_kw) == 2


def test_no_room_and_no_limit():
    assert search_on(lambda size: [size]).find(100) == (0, SMALLEST_KW)
    assert search_on(lambda size: [-1], most_kw=1234.5).find(100) == (1234.5, math.inf)


def test_it_ends_with_both_sides_proven_whatever_the_limits_do():
    for seed in range(300):
        check_random_limit(seed)


def check_random_limit(seed):
    rng = np.random.default_rng(seed)
    limit_kw, noise, most_kw = 10 ** rng.uniform(-3, 6), rng.choice([0, 0.01, 0.3]), 10 ** rng.uniform(0, 7)
    power, pitch = rng.choice([0.3, 1, 4, 30]), 10 ** rng.uniform(0, 3)

    def excess(size):
        smooth = min(size / limit_kw, 1e6) ** power - 1 + noise * math.sin(pitch * math.log(size or 1))
        return [np.sign(smooth) if seed % 3 == 0 else smooth, -1e-7 + 1e-9 * math.sin(size)]

    search = search_on(excess, most_kw)
    size_kw, broken_kw = search.find(100)
    assert len(search.tried) < 60
    assert size_kw <= most_kw
    assert excess(size_kw)[0] <= 0
    assert all(trial.holds for size, trial in search.tried.items() if size < size_kw)
    if broken_kw == math.inf:
        assert size_kw == most_kw
    else:
        assert excess(size_kw * 1.02 or broken_kw)[0] > 0
