"""Inverter curves, export limits, taps and capacitors, against pandapower's controllers and arithmetic."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from builders import FEEDER, battery, run, scenario
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve

import cosim

CATEGORY_B = [0.92, 0.98, 1.02, 1.08], [-0.44, 0, 0, 0.44]


@functools.cache
def _feeder():
    return pp.networks.case33bw()


def pv(bus, rated_kw, **keys):
    return {"type": "pv", "bus": bus, "rated_kw": rated_kw, "profile": 1.0, **keys}


def on_feeder(components, controllers, load=0.2, hours=1, **sections):
    network = FEEDER | {"load_scale": load}
    return run(hours, network=network, components=components, controllers=controllers, **sections)


@pytest.mark.parametrize(("load", "output_kw"), [(0.2, 1200), (1.0, 50)])
def test_volt_var_agrees_with_pandapower(load, output_kw):
    net = copy.deepcopy(_feeder())
    net.load.scaling = load
    plants = pp.create_sgens(net, [17, 32], output_kw / 1000, sn_mva=1.5)
    curve = {"vm_points_pu": CATEGORY_B[0], "q_points_pu": [-share for share in CATEGORY_B[1]]}
    DERController(net, plants, q_model=QModelQVCurve(curve))
    pp.runpp(net, run_control=True, numba=False)
    components = {name: pv(bus, output_kw, rated_kva=1500) for name, bus in (("a", 17), ("b", 32))}
    results = on_feeder(components, {"vars": {"type": "volt_var", "target": ["a", "b"]}}, load)
    assert results.values("bus.vm_pu")[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
    assert abs(results.values("a.q_kvar")[0]) > 100


@pytest.mark.parametrize("prefer", ["reactive", "active"])
def test_the_preferred_power_comes_first_at_the_inverters_rating(prefer):
    results = on_feeder({"solar": pv(17, 1500)}, {"vars": {"type": "volt_var", "target": "solar", "prefer": prefer}})
    p_kw, q_kvar = (results.values(f"solar.{name}")[0] for name in ("generation_kw", "q_kvar"))
    asked_kvar = 1500 * np.interp(results.values("bus.17.vm_pu")[0], *CATEGORY_B)
    assert asked_kvar > 100
    assert q_kvar == pytest.approx(asked_kvar if prefer == "reactive" else 0, abs=1e-3)
    assert np.hypot(p_kw, q_kvar) == pytest.approx(1500)


def test_a_battery_follows_the_curve_too():
    results = on_feeder({"bess": battery(bus=17, power_kw=500)}, {"vars": {"type": "volt_var", "target": "bess"}}, 1)
    expected = 500 * np.interp(results.values("bus.17.vm_pu"), *CATEGORY_B)
    assert results.values("bess.q_kvar") == pytest.approx(expected, abs=1e-3)
    assert expected < -100


@pytest.mark.parametrize("width_pu", [0.01, 0.001])
def test_many_inverters_on_steep_curves_converge_on_them(width_pu):
    rng = np.random.default_rng(1)
    plants = {f"pv{bus}": pv(bus, 150, rated_kva=200, profile="sun") for bus in range(1, 33)}
    curve = [[1.0, -0.44], [1.0 + width_pu, 0.44]]
    controllers = {"vars": {"type": "volt_var", "target": list(plants), "curve": curve}}
    results = on_feeder(plants, controllers, 0.5, 24, values={"sun": rng.uniform(0, 1, 24)})
    for name, plant in plants.items():
        expected = 200 * np.interp(results.values(f"bus.{plant['bus']}.vm_pu"), *np.transpose(curve))
        assert results.values(f"{name}.q_kvar") == pytest.approx(expected, abs=0.01)


def test_volt_watt_agrees_with_pandapower():
    net = copy.deepcopy(_feeder())
    net.load.scaling = 0.2
    low, high = 0.0, 2.5
    plant = pp.create_sgen(net, 17, 0)
    while high - low > 1e-5:  # the curve is too steep for a plain iteration
        net.sgen.loc[plant, "p_mw"] = middle = (low + high) / 2
        pp.runpp(net, numba=False)
        allowed = np.interp(net.res_bus.vm_pu[17], [1.06, 1.10], [2.5, 0])
        low, high = (middle, high) if allowed > middle else (low, middle)
    results = on_feeder({"solar": pv(17, 2500)}, {"watts": {"type": "volt_watt", "target": "solar"}})
    assert results.values("solar.generation_kw") == pytest.approx([1000 * low], abs=0.02)


def test_inverter_rules_pass_over_dead_buses_and_plants_of_no_size():
    names = ["solar", "nothing"]
    controllers = {
        "vars": {"type": "volt_var", "target": names},
        "watts": {"type": "volt_watt", "target": names, "priority": 1},
        "cap": {"type": "export_limit", "target": names, "limit_kw": 300, "priority": 2},
    }
    events = [{"at": "2023-01-02 01:00", "duration": "1h", "outage": "line.10"}]
    results = on_feeder({"solar": pv(17, 2500), "nothing": pv(16, 0)}, controllers, hours=3, events=events)
    before, during, after = results.values("solar.generation_kw")
    assert (during, after) == pytest.approx((0, before), abs=1e-3)
    assert results.values("grid.import_kw")[0] == pytest.approx(-300, abs=1e-3)


def test_export_is_held_at_the_grids_limit_by_equal_shares():
    components = {
        "grid": {"type": "grid", "export_limit_kw": 500},
        "a": pv(17, 1000, profile="sun"),
        "b": pv(24, 2000, profile="sun"),
    }
    controllers = {"cap": {"type": "export_limit", "target": ["a", "b"]}}
    results = on_feeder(components, controllers, hours=4, values={"sun": [1, 0.2, 0, 0.6]})
    assert results.values("grid.import_kw")[[0, 3]] == pytest.approx([-500, -500], abs=1e-3)
    assert results.values("b.generation_kw") == pytest.approx(2 * results.values("a.generation_kw"), abs=1e-3)
    assert results.values("a.generation_kw")[1] == 200
    assert results.summary["export_violation_hours"] == 0


@pytest.mark.parametrize("limit", [60, "limit", {"series": "limit", "scale": 1}])
def test_two_rules_with_one_limit_curtail_by_equal_shares(limit):
    controllers = {f"cap_{name}": {"type": "export_limit", "target": name, "limit_kw": limit} for name in "ab"}
    results = run(values={"limit": [60]}, components={"a": pv(None, 100), "b": pv(None, 200)}, controllers=controllers)
    assert [results.values(f"{name}.generation_kw")[0] for name in "ab"] == pytest.approx([20, 40], abs=1e-4)


def test_export_that_one_plant_may_not_use_goes_to_the_other():
    controllers = {
        "held": {"type": "schedule", "target": "a", "limit_kw": 10, "priority": 1},
        "cap": {"type": "export_limit", "target": ["a", "b"], "limit_kw": 80, "priority": 2},
    }
    results = run(components={"a": pv(None, 100), "b": pv(None, 100)}, controllers=controllers)
    assert results.values("b.generation_kw") == pytest.approx([70], abs=1e-4)


@pytest.mark.parametrize(
    "store", [{"type": "self_consumption"}, {"type": "peak_shaving", "limit_kw": 1000, "fill_below_kw": -10}]
)
def test_storage_takes_a_surplus_before_any_is_curtailed(store):
    controllers = {"store": store | {"target": "bess"}, "cap": {"type": "export_limit", "target": "a", "limit_kw": 10}}
    results = run(2, components={"a": pv(None, 50), "bess": battery(soc_initial=0.3)}, controllers=controllers)
    assert results.values("bess.soc")[-1] == pytest.approx(1)
    assert results.values("a.generation_kw")[0] == pytest.approx(50, abs=1e-4)
    assert results.summary["peak_export_kw"] == pytest.approx(10, abs=1e-4)


def test_a_plant_in_an_island_does_not_loosen_the_limit_on_the_others():
    components = {
        "a": pv(17, 2000),
        "b": pv(20, 300),
        "bess": battery(bus=19, power_kw=400, energy_kwh=2000, grid_forming=True),
    }
    controllers = {"cap": {"type": "export_limit", "target": ["a", "b"], "limit_kw": 200}}
    results = on_feeder(components, controllers, events=[{"at": "2023-01-02", "outage": "line.17"}])
    assert results.values("grid.import_kw") == pytest.approx([-200], abs=1e-3)
    assert results.values("b.generation_kw") == pytest.approx([300])


def test_shuffling_the_entries_changes_nothing():
    components = {name: pv(bus, 1500, profile="sun") for name, bus in (("a", 17), ("b", 32))}
    components |= {"bess": battery(bus=16, power_kw=300, energy_kwh=900), "second": battery(bus=30)}
    plants = ["a", "b"]
    controllers = {
        "own": {"type": "self_consumption", "target": "bess", "priority": 1},
        "shave": {"type": "peak_shaving", "target": "bess", "limit_kw": 600, "priority": 2},
        "also": {"type": "peak_shaving", "target": "second", "limit_kw": 600},
        "vars": {"type": "volt_var", "target": plants},
        "watts": {"type": "volt_watt", "target": plants, "priority": 1},
        "cap": {"type": "export_limit", "target": plants, "limit_kw": 1500, "priority": 2},
    }
    sections = {"hours": 6, "values": {"sun": [0, 0.5, 1, 1, 0.2, 0]}}
    first = on_feeder(components, controllers, **sections)
    plants.reverse()
    second = on_feeder(dict(reversed(components.items())), dict(reversed(controllers.items())), **sections)
    assert first.summary == second.summary
    assert first.summary["curtailed_kwh"] > 0 < first.summary["second.discharged_kwh"]


def test_export_through_a_branch_is_limited():
    controllers = {"cap": {"type": "export_limit", "target": "a", "limit_kw": 400, "branch": "line.12"}}
    results = on_feeder({"a": pv(17, 1000)}, controllers, record=["line.12.p_kw"])
    assert results.values("line.12.p_kw") == pytest.approx([-400], abs=1e-3)


@functools.cache
def _substation(tap_side):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")  # 1.5% a tap, from -9 to 9
    net.trafo["tap_side"] = tap_side
    pp.create_line_from_parameters(net, 1, 2, 4, 0.1, 0.3, 0, 1)
    pp.create_load(net, 2, 15, 8)
    pp.create_shunt(net, 2, q_mvar=-2, step=0, max_step=5)
    return net


def at_substation(controller, loads, step="1h", hours=None, tap_side="hv", **sections):
    network = {"net": _substation(tap_side), "load_profile": "demand"}
    sections |= {"network": network, "controllers": {"relay": controller}}
    return run(hours or len(loads), step, values={"demand": loads}, **sections)


def by_pandapower(make_controller, loads, read, tap_side="hv"):
    net = copy.deepcopy(_substation(tap_side))
    make_controller(net)
    positions, voltages = [], []
    for load in loads:
        net.load.scaling = load
        pp.runpp(net, run_control=True, numba=False)
        positions.append(float(read(net)))
        voltages.append(net.res_bus.vm_pu.to_numpy())
    return positions, np.array(voltages)


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_the_tap_changer_agrees_with_pandapower(tap_side):
    loads = [0.1, 1.0, 1.6, 0.5, -0.8]
    taps, voltages = by_pandapower(
        lambda net: DiscreteTapControl(net, 0, 1.01, 1.03), loads, lambda net: net.trafo.tap_pos[0], tap_side
    )
    relay = {"type": "tap_changer", "target": "trafo.0", "setpoint_pu": 1.02, "band_pu": 0.02}
    results = at_substation(relay, loads, tap_side=tap_side)
    assert list(results.values("trafo.0.tap_pos")) == taps
    assert results.values("bus.vm_pu") == pytest.approx(voltages, abs=1e-6)
    assert results.summary["relay.operations"] == abs(np.diff([0, *taps])).sum() > 8


def test_a_tap_waits_for_its_delay_and_ignores_a_shorter_dip():
    loads = [0, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1]
    results = at_substation({"type": "tap_changer", "target": "trafo.0", "delay": "15min"}, loads, "5min", 1)
    assert list(np.flatnonzero(results.values("relay.operations"))) == [7]
    assert results.summary["relay.out_of_band_hours"] == pytest.approx(5 / 12)


def test_a_tap_stops_at_its_end_and_says_that_the_band_is_missed():
    results = at_substation({"type": "tap_changer", "target": "trafo.0", "setpoint_pu": 1.3, "bus": 2}, [1])
    assert (results.values("trafo.0.tap_pos")[0], results.values("relay.out_of_band")[0]) == (-9, -1)


def test_a_band_narrower_than_a_tap_ends_with_the_rules_name_and_the_time():
    relay = {"type": "tap_changer", "target": "trafo.0", "setpoint_pu": 1.007, "band_pu": 0.002}
    with pytest.raises(cosim.SimulationError, match="relay did not converge at 2023-01-02 00:00"):
        at_substation(relay, [0])


def test_a_tap_rests_while_its_bus_is_dead():
    events = [{"at": "2023-01-02 01:00", "duration": "1h", "outage": "grid"}]
    results = at_substation({"type": "tap_changer", "target": "trafo.0"}, [1, 1, 1], events=events)
    assert list(results.values("relay.operations")[1:]) == [0, 0]


def test_a_capacitor_takes_the_fewest_steps_that_bring_the_voltage_into_its_band():
    net, voltages = copy.deepcopy(_substation("hv")), {}
    for load in (1.0, 0.2):
        for step in range(6):
            net.load.scaling, net.shunt.step = load, step
            pp.runpp(net, numba=False)
            voltages[load, step] = net.res_bus.vm_pu[2]
    first = min(step for step in range(6) if voltages[1.0, step] >= 0.97)
    second = max(step for step in range(first + 1) if voltages[0.2, step] <= 1.03)
    results = at_substation({"type": "switched_capacitor", "target": "shunt.0", "bus": 2}, [1.0, 0.2])
    assert list(results.values("shunt.0.step")) == [first, second]
    assert results.summary["relay.operations"] == 2 * first - second > first


@pytest.mark.parametrize(
    ("relay", "message"),
    [
        ({"type": "tap_changer", "target": "line.0"}, "not a transformer"),
        ({"type": "tap_changer"}, "not a transformer"),
        ({"type": "tap_changer", "target": "trafo.4"}, "trafo"),
        ({"type": "tap_changer", "target": "trafo.0", "bus": 0}, "does not change the voltage at bus 0"),
        ({"type": "switched_capacitor", "target": "shunt.3", "bus": 2}, r"Did you mean 'shunt\.0'"),
        ({"type": "self_consumption", "target": "a"}, "cannot drive a, which is a PV plant or turbine. Name a battery"),
        ({"type": "export_limit", "target": "a"}, "no limit to keep"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(relay, message):
    with pytest.raises(cosim.InputError, match=message):
        at_substation(relay, [1], components={"a": pv(2, 1)})


@pytest.mark.parametrize(
    ("kind", "curve", "message"),
    [
        ("volt_var", [[0.92, 0.44], [1.08, -0.44]], "change the signs"),
        ("volt_var", [[1.0, -0.44], [1.0, 0.44]], "must rise"),
        ("volt_var", [[0.92, -44], [1.08, 44]], "Write 44% as"),
        ("volt_watt", [[1.06, 0], [1.1, 1]], "must fall"),
    ],
)
def test_a_curve_that_is_upside_down_or_in_percent_is_refused(kind, curve, message):
    with pytest.raises(cosim.InputError, match=message):
        scenario(controllers={"a": {"type": kind, "target": "solar", "curve": curve}})


def test_export_rules_that_are_given_one_pandas_series_curtail_by_equal_shares():
    limit = pd.Series(60.0, pd.date_range("2023-01-01", periods=2, freq="h"))
    plants = {"a": 100, "b": 50}
    sections = {
        "time": {"start": "2023-01-01", "duration": "2h"},
        "components": {name: {"type": "pv", "rated_kw": size, "profile": 1} for name, size in plants.items()},
        "controllers": {f"cap_{name}": {"type": "export_limit", "target": name, "limit_kw": limit} for name in plants},
    }
    results = cosim.run(sections)
    assert [results[f"{name}.generation_kw"].iloc[0] for name in plants] == pytest.approx([40, 20], abs=1e-3)
