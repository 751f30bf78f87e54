import numpy as np
import pytest

from cosim.studies import searches

ALL = [searches.differential_evolution, searches.particle_swarm, searches.mhcdepso]
CENTRE = np.array([0.3, 0.8, 0.55])


def bowl(points):
    return ((points - CENTRE) ** 2).sum(axis=1)


@pytest.mark.parametrize("search", ALL)
def test_finds_the_bottom_of_a_bowl_and_repeats_itself(search):
    point, value = search(bowl, 3, np.random.default_rng(1), 30, 80)
    assert point == pytest.approx(CENTRE, abs=0.01)
    assert value == bowl(point[None])[0]
    assert np.array_equal(point, search(bowl, 3, np.random.default_rng(1), 30, 80)[0])


@pytest.mark.parametrize("search", ALL)
def test_is_led_to_a_small_feasible_region_and_stays_in_the_cube(search):
    def cost(points):
        assert ((points >= 0) & (points <= 1)).all()
        excess = np.sqrt(bowl(points)) - 0.05
        return np.where(excess > 0, searches.INFEASIBLE * (1 + excess), points[:, 0])

    assert search(cost, 3, np.random.default_rng(2), 30, 100)[1] == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize("search", ALL)
def test_never_loses_a_given_start(search):
    assert search(bowl, 3, np.random.default_rng(3), 20, 5, CENTRE)[1] == pytest.approx(0, abs=1e-25)


def test_the_tent_orbit_fills_the_interval_evenly():
    counts, _ = np.histogram(searches.tent_points(np.random.default_rng(0), 5000, 1), bins=5, range=(0, 1))
    assert counts == pytest.approx(1000, rel=0.15)


def test_the_adaptive_coefficients_follow_eqs_38_and_39():
    assert [searches.inertia(k) for k in (0, 0.5, 1)] == pytest.approx([0.9, 0.775, 0.4])
    assert [searches.crossover_rate(k) for k in (0, 0.9, 1)] == pytest.approx([0.25, 0.25 + 0.6 / np.e**0.3, 0.85])
