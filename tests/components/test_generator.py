import pytest
from builders import run, schedule

import cosim


def drive(wanted_kw, **keys):
    components = {"unit": {"type": "generator", "p_min_kw": 20, "p_max_kw": 100, **keys}}
    values = {"plan": [-p for p in wanted_kw]}
    return run(len(wanted_kw), values=values, components=components, controllers={"go": schedule("unit", "plan")})


@pytest.mark.parametrize(
    ("keys", "wanted", "given"),
    [
        ({}, [0, 5, 60, 500, 0], [0, 20, 60, 100, 0]),
        ({"ramp_up_kw_per_h": 30}, [100, 100, 100, 100], [30, 60, 90, 100]),
        ({"ramp_down_kw_per_h": 35}, [100, 0, 0, 0], [100, 65, 30, 0]),
        ({"min_up_h": 3}, [50, 0, 0, 0], [50, 20, 20, 0]),
        ({"min_down_h": 2}, [50, 0, 50, 50], [50, 0, 0, 50]),
        ({"min_down_h": 3, "initial_on_h": -2}, [50, 50], [0, 50]),
        ({"min_up_h": 3, "initial_on_h": 2}, [0, 0], [20, 0]),
        ({"ramp_up_kw_per_h": 10, "initial_on_h": 5, "initial_kw": 40}, [100, 100], [50, 60]),
    ],
)
def test_it_keeps_its_limits(keys, wanted, given):
    results = drive(wanted, **keys)
    assert results["unit.generation_kw"].tolist() == given
    assert results["grid.import_kw"].tolist() == pytest.approx([-p for p in given])


def test_ramps_times_and_costs_go_by_the_hour_at_any_step():
    unit = {"type": "generator", "p_min_kw": 20, "p_max_kw": 100, "ramp_up_kw_per_h": 120, "min_up_h": 1}
    unit |= {"min_down_h": 0.5, "cost_per_h": 8, "cost_per_kwh": 0.1}
    plan = {"plan": [-100, -100, -100, 0, 0, -100, -100, -100]}
    results = run(2, "15min", values=plan, components={"unit": unit}, controllers={"go": schedule("unit", "plan")})
    assert results["unit.generation_kw"].tolist() == [30, 60, 90, 20, 0, 0, 30, 60]
    assert results.summary["fuel_cost"] == pytest.approx(8 * 1.5 + 0.1 * 290 / 4)


def test_fuel_starts_and_stops_are_costed():
    costs = {"cost_per_h": 7, "cost_per_kwh": 0.2, "cost_per_kw2_h": 0.001, "start_cost": 11, "stop_cost": 3}
    summary = drive([50, 0, 100, 0, 0, 50], cold_start_cost=40, cold_after_h=2, **costs).summary
    assert summary["fuel_cost"] == pytest.approx(2 * (7 + 10 + 2.5) + (7 + 20 + 10))
    assert summary["start_cost"] == 40 + 3 + 11 + 3 + 40
    assert summary["total_cost"] == pytest.approx(76 + 97)
    assert (summary["unit.starts"], summary["unit.running_hours"]) == (3, 3)


def test_a_request_with_the_wrong_sign_is_an_error():
    with pytest.raises(cosim.SimulationError, match=r"unit failed at 2023-01-02 01:00 UTC.*negative kW"):
        drive([50, -50])


def test_an_island_that_needs_nothing_does_not_stop_it_within_its_minimum_up_time():
    engine = {"p_min_kw": 30, "p_max_kw": 100, "min_up_h": 4, "min_down_h": 3, "cost_per_h": 10, "grid_forming": True}
    components = {
        "grid": {"type": "grid", "connected": False},
        "pump": {"type": "load", "p_kw": "demand"},
        "engine": {"type": "generator", **engine},
    }
    summary = run(4, values={"demand": [50, 0, 0, 50]}, components=components).summary
    assert (summary["unserved_kwh"], summary["engine.starts"], summary["fuel_cost"]) == (0, 1, 40)


def test_fuel_in_litres_follows_the_curve_until_the_stock_is_gone():
    fuel = {"fuel_l_per_kwh": 0.25, "fuel_l_per_kw_hour": 0.08, "fuel_price_per_l": 2, "fuel_stock_l": 74}
    results = drive([100, 0, 60, 100, 100], cost_per_h=1, min_up_h=1, **fuel)
    assert results["unit.generation_kw"].tolist() == pytest.approx([100, 0, 60, 40, 0])
    assert results["unit.fuel_l"].tolist() == pytest.approx([33, 0, 23, 18, 0])
    assert (results.summary["fuel_l"], results.summary["fuel_cost"]) == pytest.approx((74, 3 + 2 * 74))


def test_commitment_plans_with_the_price_of_fuel():
    dear = {"type": "generator", "p_max_kw": 100, "fuel_l_per_kwh": 0.25, "fuel_price_per_l": 2}
    components = {"dear": dear, "cheap": {"type": "generator", "p_max_kw": 100, "cost_per_kwh": 0.4}}
    components |= {"site": {"type": "load", "p_kw": 50}, "grid": {"type": "grid", "price_per_kwh": 1}}
    summary = run(24, components=components, controllers={"plan": {"type": "commitment"}}, commitment={}).summary
    assert (summary["dear.generation_kwh"], summary["fuel_cost"]) == pytest.approx((0, 24 * 20))


def test_a_fuel_price_needs_a_fuel_curve():
    with pytest.raises(cosim.InputError, match="fuel_l_per_kwh"):
        drive([50], fuel_price_per_l=1)
