import numpy as np
import pytest

from cosim import formatting
from cosim.reporting import wording
from cosim.reporting.drawing import duration_curve, kept_steps
from cosim.reporting.feeder_charts.maps import feeder_figure
from cosim.reporting.stored import FeederShape


def feeder(pairs, buses, closed=None, source=0, x=np.nan, y=np.nan):
    start, end = np.array(pairs).T
    columns = {
        "bus/id": np.arange(buses),
        "bus/source": np.arange(buses) == source,
        "bus/x": np.broadcast_to(x, buses),
        "bus/y": np.broadcast_to(y, buses),
        "line/id": np.arange(len(pairs)),
        "line/from_bus": start,
        "line/to_bus": end,
        "line/closed": np.array(closed or [1] * len(pairs)),
    }
    return FeederShape.of({f"network/{key}": values for key, values in columns.items()}, {})


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_the_peaks_the_ends_and_a_gap(seed):
    rng = np.random.default_rng(seed)
    series = list(rng.normal(size=(3, int(rng.integers(5_000, 20_000)))))
    series[1][gap := rng.integers(len(series[1]))] = np.nan
    kept = kept_steps(series, 1000)
    assert 400 < len(kept) <= 1000
    assert {0, len(series[0]) - 1, gap} <= set(kept)
    assert all({np.nanargmax(values), np.nanargmin(values)} <= set(kept) for values in series)


def test_a_short_series_is_not_thinned():
    assert kept_steps([np.ones(5)], 5).tolist() == [0, 1, 2, 3, 4]


def test_a_duration_curve_leaves_out_what_is_missing():
    share, values = duration_curve(np.array([1, np.nan, 4, 2, 3]))
    assert share.tolist() == [0, 25, 50, 75, 100]
    assert values.tolist() == [4, 3, 2, 1, 1]


def test_a_tree_runs_from_the_source_along_closed_branches():
    drawn = feeder([(0, 1), (1, 2), (2, 3), (1, 4), (3, 4)], 6, closed=[1, 1, 1, 1, 0], source=3)
    x, y = drawn.places
    assert x.tolist() == [3, 2, 1, 0, 3, 0]  # bus 5 is joined to nothing
    assert len(set(zip(x, y, strict=True))) == 6


def test_no_two_buses_of_a_large_tree_share_a_place():
    rng = np.random.default_rng(0)
    x, y = feeder([(max(bus - int(rng.geometric(0.7)), 0), bus) for bus in range(1, 5000)], 5000).places
    assert len(set(zip(x, y, strict=True))) == 5000


def test_degrees_are_drawn_to_scale_and_a_bus_without_a_place_lies_on_its_feeder():
    x, y = feeder([(n, n + 1) for n in range(5)], 6, x=[10, 10.2, 10.2, 10, 10.1, np.nan], y=60.0).places
    assert x == pytest.approx([0, 0.1, 0.1, 0, 0.05, 0.05])  # cos 60 degrees is a half
    assert y == pytest.approx([0] * 6)


@pytest.mark.parametrize(
    ("value", "key", "text"),
    [
        (1234.56, "loss_kwh", "1,235 kWh"),
        (642_890, "loss_kwh", "642,890 kWh"),
        (0.90738, "vm_min_pu", "0.9074 p.u."),
        (1, "vm_max_pu", "1.0000 p.u."),
        (58.291, "loading_max_percent", "58.29%"),
        (17_126_588.39, "total_cost", "17,126,588.39"),
        (-1e-12, "loss_kwh", "0 kWh"),
        (np.nan, "loss_kwh", formatting.ABSENT),
    ],
)
def test_quantities(value, key, text):
    assert formatting.quantity(value, key) == text


def test_a_long_list_keeps_both_ends():
    assert wording.evenly(range(10), 4) == [0, 3, 6, 9]


def test_crowded_buses_on_a_map_get_no_number():
    drawn = feeder_figure(feeder([(0, 1), (1, 2), (2, 3)], 4, x=[0, 500, 501, 1000], y=0.0), [], {})
    assert drawn["data"][-1]["text"] == ["0", "3"]


def test_a_rule_s_key_is_named_by_its_rule():
    assert wording.titled("controllers.shave.limit_kw") == "shave limit (kW)"


def test_a_design_names_only_what_is_built():
    sizes = {"components.a.energy_kwh": 0, "components.b.energy_kwh": 1500.0, "components.b.bus": 1017}
    assert wording.design(sizes) == "b with 1,500 kWh at bus 1017"
    assert wording.design(sizes | {"components.b.energy_kwh": 0}) == "nothing built"
