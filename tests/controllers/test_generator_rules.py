"""Load following and cycle charging on a stand-alone bus, against arithmetic."""

import pytest
from builders import battery, run, scenario

import cosim


def village(kind, demand, connected=False, engine=(), bess=(), events=(), **keys):
    components = {
        "grid": {"type": "grid", "connected": connected},
        "houses": {"type": "load", "p_kw": "demand"},
        "bess": battery(grid_forming=True, **dict(bess)),
        "engine": {"type": "generator", "p_max_kw": 60, "p_min_kw": 15, **dict(engine)},
    }
    rule = {"type": kind, "target": "engine", "storage": "bess", **keys}
    results = run(
        len(demand), values={"demand": demand}, components=components, controllers={"rule": rule}, events=events
    )
    return results, *(pytest.approx(results.values(name), abs=1e-6) for name in ("engine.generation_kw", "bess.p_kw"))


def test_load_following_gives_only_what_the_battery_cannot():
    results, engine, bess = village("load_following", [30, 40, 40, 10, 4])
    assert engine == [0, 20, 40, 15, 0]
    assert bess == [-30, -20, 0, 5, -4]
    assert results.summary["unserved_kwh"] == pytest.approx(0, abs=1e-6)


def test_load_following_keeps_the_reserve_until_the_generator_is_too_small():
    _, engine, bess = village("load_following", [40, 70], reserve_soc=0.3)
    assert (engine, bess) == ([20, 60], [-20, -10])


def test_a_generator_that_must_run_charges_the_battery():
    _, engine, bess = village("load_following", [70, 5, 5], engine={"min_up_h": 2})
    assert (engine, bess) == ([20, 15, 0], [-50, 10, -5])


def test_the_grid_takes_its_part_first():
    results, engine, bess = village("load_following", [20, 110], connected=True, left_to_grid_kw=30)
    assert (engine, bess) == ([0, 30], [0, -50])
    assert results.values("grid.import_kw") == pytest.approx([20, 30])


@pytest.mark.parametrize("connected", [False, True])
def test_the_battery_goes_on_while_the_generator_is_out(connected):
    _, engine, bess = village("load_following", [30], connected, events=[{"at": "2023-01-02", "outage": "engine"}])
    assert (engine, bess) == ([0], [-30])


def test_load_following_needs_no_battery():
    _, engine, _ = village("load_following", [0, 40, 100], connected=True, storage=None)
    assert engine == [0, 40, 60]


def test_cycle_charging_runs_flat_out_until_the_battery_is_charged():
    results, engine, bess = village("cycle_charging", [30] * 7)
    assert engine == [0, 60, 60, 0, 0, 60, 60]
    assert bess == [-30, 30, 30, -30, -30, 30, 30]
    assert results.summary["engine.starts"] == 2


def test_cycle_charging_stops_a_crumb_short_of_its_set_point():
    _, engine, _ = village("cycle_charging", [30, 30, 30 + 5e-7, 30])
    assert engine == [0, 60, 60, 0]


def test_cycle_charging_stops_at_a_window_that_ends_below_its_set_point():
    _, engine, _ = village("cycle_charging", [30] * 4, bess={"soc_max": 0.6})
    assert engine == [0, 60, 40, 0]


@pytest.mark.parametrize("kind", ["load_following", "cycle_charging"])
def test_devices_of_no_size_leave_the_work_to_the_other(kind):
    assert village(kind, [30, 0, 30], connected=True, bess={"energy_kwh": 0})[1] == [30, 0, 30]
    results, _, bess = village(kind, [30, 30], engine={"p_max_kw": 0, "p_min_kw": 0})
    assert bess == [-30, -20]
    assert results.summary["unserved_kwh"] == pytest.approx(10)


def test_cycle_charging_needs_storage():
    with pytest.raises(cosim.InputError, match="nothing to charge"):
        scenario(controllers={"a": {"type": "cycle_charging", "target": "engine"}})
