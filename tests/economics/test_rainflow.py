from collections import Counter

import numpy as np
import pytest

from cosim.economics import ageing
from cosim.economics.ageing import Cycles, Rainflow
from cosim.economics.costs import Ageing


def count_cycles(values):
    counter = Rainflow()
    whole = counter.add(values, np.ones(len(values)))
    return Cycles(*map(np.concatenate, zip(whole, counter.half_cycles(), strict=True)))


def histogram(*parts):
    counts = Counter()
    for cycles in parts:
        for depth, count in zip(*cycles, strict=True):
            counts[round(depth, 9)] += count
    return counts


def test_the_worked_example_of_astm_e1049():
    cycles = count_cycles(np.array([-2.0, 1, -3, 5, -1, 3, -4, 4, -2]))
    assert histogram(cycles) == {3: 0.5, 4: 1.5, 6: 0.5, 8: 1.0, 9: 0.5}


def test_rests_slopes_and_gaps_are_not_turns():
    assert histogram(count_cycles(np.array([0, 0, 0.2, 0.5, 0.5, np.nan, 1, 1, 0.4, 0]))) == {1: 1}
    assert not histogram(count_cycles(np.full(5, 0.5)))


@pytest.mark.parametrize("seed", range(5))
def test_cycles_cover_the_whole_path_however_it_is_cut(seed):
    rng = np.random.default_rng(seed)
    soc = np.clip(0.5 + np.cumsum(rng.normal(0, 0.15, 400)), 0, 1)
    whole, counter = count_cycles(soc), Rainflow()
    assert 2 * whole.depths @ whole.counts == pytest.approx(np.abs(np.diff(soc)).sum())
    pieces = [counter.add(piece, np.ones(len(piece))) for piece in np.split(soc, np.sort(rng.integers(0, 400, 9)))]
    assert histogram(*pieces, counter.half_cycles()) == histogram(whole)


def test_shallow_cycles_wear_less_than_in_proportion():
    cells = Ageing(cycle_life=1000, cycle_depth=0.8, depth_exponent=2)
    assert ageing.cycle_wear(cells, count_cycles(np.array([0.1, 0.9] * 10 + [0.1]))) == pytest.approx(10 / 1000)
    assert ageing.cycle_wear(cells, count_cycles(np.array([0.1, 0.5] * 10 + [0.1]))) == pytest.approx(10 / 4000)


def test_time_and_cycles_add_and_worn_out_cells_are_replaced():
    cells = Ageing(calendar_life_years=20, cycle_life=1000, end_of_life_capacity=0.8)
    assert ageing.cell_life_years(cells, wear_of_cycles=0.025, years=0.5) == pytest.approx(10)
    assert ageing.capacity_share(cells, 0.5) == pytest.approx(0.9)
    assert ageing.capacity_share(cells, 1.25) == pytest.approx(0.95)
