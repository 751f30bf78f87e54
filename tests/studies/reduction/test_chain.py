import numpy as np
import pytest

from cosim.studies.reduction.states import Chain

# Hong and Wu's Table V, by PV state and then by load state.
PROBABILITIES = [
    *[[0.002, 0.008, 0.012, 0.013, 0.011, 0.012, 0.012, 0.011, 0.010, 0.009]] * 3,
    [0.014, 0.056, 0.084, 0.091, 0.077, 0.084, 0.084, 0.077, 0.070, 0.063],
]
FREQUENCIES = [
    [0.002, 0.009, 0.015, 0.017, 0.016, 0.016, 0.015, 0.014, 0.012, 0.009],
    [0.002, 0.008, 0.014, 0.016, 0.015, 0.015, 0.014, 0.013, 0.011, 0.008],
    [0.002, 0.009, 0.015, 0.017, 0.016, 0.016, 0.015, 0.014, 0.012, 0.009],
    [0.006, 0.030, 0.054, 0.067, 0.064, 0.064, 0.055, 0.049, 0.044, 0.028],
]
DURATIONS = [
    [0.990, 0.885, 0.806, 0.746, 0.699, 0.735, 0.794, 0.806, 0.813, 0.962],
    [1.099, 0.971, 0.877, 0.806, 0.752, 0.794, 0.862, 0.877, 0.885, 1.064],
    [0.990, 0.885, 0.806, 0.746, 0.699, 0.735, 0.794, 0.806, 0.813, 0.962],
    [2.439, 1.887, 1.563, 1.315, 1.205, 1.316, 1.515, 1.563, 1.587, 2.273],
]


def test_the_chain_of_hong_and_wus_appendix():
    chain = Chain.from_counts(np.array([[1.0, 2, 3], [3, 1, 4], [2, 4, 3]]))
    assert chain.probabilities == pytest.approx([0.26043, 0.33890, 0.40067], abs=5e-6)
    assert chain.rates_per_h[:, 0] == pytest.approx([-5 / 6, 3 / 6, 2 / 6])
    assert chain.durations_h == pytest.approx([6 / 5, 7 / 6, 10 / 7])


def test_table_v_follows_from_the_two_chains():
    pv = Chain(-np.diag([0.8, 0.7, 0.8, 0.2]), np.array([0.1, 0.1, 0.1, 0.7]))
    load = Chain(
        -np.diag([0.21, 0.33, 0.44, 0.54, 0.63, 0.56, 0.46, 0.44, 0.43, 0.24]),
        np.array([0.02, 0.08, 0.12, 0.13, 0.11, 0.12, 0.12, 0.11, 0.10, 0.09]),
    )
    both = pv.beside(load)
    assert both.probabilities == pytest.approx(np.ravel(PROBABILITIES))
    assert both.frequencies_per_h == pytest.approx(np.ravel(FREQUENCIES), abs=5.01e-4)
    durations = np.ravel(DURATIONS)
    durations[33] = 1 / (0.2 + 0.54)  # printed 1.315 for 1.351; its printed frequency, 0.091 / 1.351, agrees
    assert both.durations_h == pytest.approx(durations, abs=5.01e-4)


def test_a_counted_chain_has_the_series_own_shares_durations_and_frequencies():
    chain = Chain.from_labels(np.tile([0, 0, 0, 1, 2, 2, 1, 1], 5), step_h=0.25)
    assert chain.probabilities == pytest.approx([3 / 8, 3 / 8, 2 / 8])
    assert chain.durations_h == pytest.approx([0.75, 0.375, 0.5])
    assert chain.frequencies_per_h == pytest.approx([0.5, 1, 0.5])
    assert chain.origins == pytest.approx(np.array([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]))


def test_a_combined_chain_is_stationary():
    rng = np.random.default_rng(0)
    both = Chain.from_labels(rng.integers(3, size=99)).beside(Chain.from_labels(rng.integers(4, size=99)))
    assert both.rates_per_h @ both.probabilities == pytest.approx(0, abs=1e-14)
