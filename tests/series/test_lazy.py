"""A long run takes its series a piece at a time. That must give what whole arrays give."""

import numpy as np
import pytest
from builders import run

import cosim
from cosim.series import lazy
from cosim.simulation import InnerSimulation


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(lazy, "LONG_RUN_STEPS", 100)


def test_a_run_in_pieces_equals_one_on_whole_arrays(monkeypatch):
    days = {"time.start": "2024-02-27", "time.duration": "40d", "time.step": "20min", "time.timezone": "Europe/Berlin"}
    scenario = cosim.load("feeder-year", days)
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    whole = cosim.run(scenario)
    monkeypatch.setattr(lazy, "LONG_RUN_STEPS", 100)
    simulation = InnerSimulation(scenario)
    assert isinstance(simulation.inputs.values("demand"), lazy.LazySeries)
    in_pieces = simulation.run()
    assert in_pieces.summary == whole.summary
    for name in whole.signals:
        assert np.array_equal(in_pieces.values(name), whole.values(name), equal_nan=True), name


def test_a_gap_in_a_late_piece_is_refused_before_the_run_or_filled(short_pieces):
    values = [1.0] * 350 + [None] + [1.0] * 49
    components = {"site": {"type": "load", "p_kw": "meter"}}
    with pytest.raises(cosim.InputError, match="2023-01-16 14:00"):
        run(400, series={"meter": {"values": values}}, components=components)
    summary = run(400, series={"meter": {"values": values, "fill": 3}}, components=components).summary
    assert (summary["import_kwh"], summary["filled_steps"]) == (402, 1)


def test_a_lazy_series_serves_as_an_array(short_pieces):
    whole = np.arange(250.0)
    series, other = lazy.piecewise(250, lambda first, end: whole[first:end]), np.ones(250)
    mixed = np.maximum(2 * series - other, 7)
    other[:] = 5
    assert np.array_equal(mixed, np.maximum(2 * whole - 1, 7))
    assert (series.mean(), np.sum(series), np.max(series), series[-1]) == (124.5, 31125, 249, 249)
    assert series @ whole == whole @ whole
    assert (series[[3, 1]].tolist(), series[:6:3].tolist(), len(series[9:9])) == ([3, 1], [0, 3], 0)
    assert np.where(series > 247, series, 0).sum() == 497
    assert (series > 248).any() and not (series > 249).any() and np.all(series >= 0) and np.any(series > 3)
    assert (np.mean(series, where=whole < 3), series.max(initial=300)) == (1, 300)
    assert not np.any(series, where=whole < 1)
    with pytest.raises(ValueError, match="read-only"):
        series += 1
