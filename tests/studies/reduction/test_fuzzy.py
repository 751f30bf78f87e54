import numpy as np
import pytest

import cosim
from cosim.engine.inputs import Inputs
from cosim.studies.reduction.fuzzy import (
    Clusters,
    by_validity_index,
    by_vanishing_probability,
    fuzzy_c_means,
    validity_index,
)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_centres_of_the_rts_load_are_the_recomputed_ones_and_near_hong_and_wus_table_iii(seed):
    load_mw = 3.715 * Inputs(cosim.load("markov-sizing")).values("demand")
    centres = fuzzy_c_means(load_mw, 10, seed).centres.ravel()
    assert len(load_mw) == 8736
    assert centres == pytest.approx([1.467, 1.662, 1.848, 2.041, 2.260, 2.446, 2.644, 2.867, 3.073, 3.316], abs=6e-4)
    assert centres == pytest.approx([1.415, 1.619, 1.816, 1.997, 2.201, 2.400, 2.587, 2.796, 3.014, 3.274], rel=0.04)


@pytest.mark.parametrize("shape", [(200, 24), (5000,)])
def test_centres_and_memberships_meet_the_conditions_of_a_minimum(shape):
    points = (
        np.random.default_rng(0).normal(size=shape) * 0.3 + np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1)) % 3
    )
    found, rows = fuzzy_c_means(points, 3, seed=4), points.reshape(len(points), -1)
    distances = np.linalg.norm(rows - found.centres[:, None], axis=2)
    assert found.memberships == pytest.approx(1 / ((distances[:, None] / distances) ** 2).sum(axis=1))
    assert found.centres_of(rows) == pytest.approx(found.centres, abs=1e-4)
    assert np.array_equal(found.centres, fuzzy_c_means(points, 3, seed=4).centres)


def test_there_are_no_more_clusters_than_distinct_points():
    assert fuzzy_c_means(np.zeros((30, 24)), 4).count == 1
    found = fuzzy_c_means(np.array([5.0, 1, 5, 5]), 3)
    assert found.centres.ravel().tolist() == [1, 5]
    assert found.shares.tolist() == [0.25, 0.75]


def test_the_validity_index_by_arithmetic():
    # About their mean the points lie 6 + 4 + 4 + 6 away, about their centres 4, and the centres are 10 apart.
    crisp = Clusters(np.array([[1.0], [11.0]]), np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]]))
    assert validity_index(np.array([0.0, 2, 10, 12]), crisp) == pytest.approx((20 / 4 * 10 / 2) ** 2)


def test_the_validity_index_finds_the_number_of_planted_shapes():
    rng = np.random.default_rng(0)
    days = rng.normal(size=(4, 24))[np.arange(60) % 4] + 0.05 * rng.normal(size=(60, 24))
    assert by_validity_index(days).count == 4
    assert by_validity_index(np.tile(days[:3], (5, 1))).count == 3  # an exact fit


def test_levels_are_added_until_one_would_hardly_occur():
    values = np.repeat([0.0, 1, 2, 2.2], [400, 300, 295, 5])
    assert by_vanishing_probability(values).count == 3
    assert by_vanishing_probability(np.ones(50)).count == 1
