"""The studies on unbalanced feeders, and with loads that depend on the voltage."""

import itertools

import numpy as np
import pytest

import cosim
from cosim.engine.inputs import Inputs
from cosim.scenario.schema import expanded
from cosim.studies.scheduling.base_case import observe, placement_of
from cosim.studies.scheduling.feeder import Feeder
from tests.support.dss_feeders import FOUR_WIRES, REGULATORS, SWITCHED_CAPACITOR, feeder_scenario, write_feeder

FACTORS = (0.4, 1.2, 0.7, 1.0)
BATTERY = {"type": "battery", "bus": "end", "phases": [1], "power_kw": 200, "energy_kwh": 400}
OWN_DEVICES = """
new loadshape.sun npts=4 interval=1 mult=[0.1 0.9 0.6 0]
new pvsystem.roof bus1=end.3 phases=1 kv=7.2 pmpp=300 kva=320 daily=sun
edit load.mid model=2
edit load.end_a model=5
"""
OWN_STORAGE = """
new loadshape.duty npts=4 interval=1 mult=[0.5 -0.5 0.5 -0.5]
new storage.own bus1=lateral.2 phases=1 kv=7.2 kwrated=100 kva=100 kwhrated=400 %stored=50 dispmode=follow daily=duty
"""


def codes(notes):
    return {note.code for note in notes}


def following(scenario, p_kw):
    rule = {"plan": {"type": "schedule", "target": "bess", "p_kw": "plan"}}
    series = scenario["series"] | {"plan": {"values": list(p_kw)}}
    return scenario | {"series": series, "controllers": scenario.get("controllers", {}) | rule}


def planners_view(scenario):
    """The base case of a run, and the network as a planner of `bess` sees it."""
    inputs = Inputs(loaded := cosim.load(scenario))
    base = observe(loaded, inputs, None, ["bess"], False)
    return base, Feeder(base, inputs, loaded.network, placement_of(expanded(loaded), inputs, ["bess"]), 200)


def test_the_planners_power_flow_is_that_of_a_run_with_the_same_taps(tmp_path):
    path = write_feeder(tmp_path, REGULATORS, SWITCHED_CAPACITOR, FOUR_WIRES, OWN_DEVICES)
    heater = {"type": "load", "bus": "end", "phases": [2, 3], "connection": "delta", "p_kw": 150}
    components = {"bess": BATTERY, "heater": heater | {"impedance_share": 1}}
    events = [{"at": "2023-01-01 02:00", "duration": "1h", "outage": "line.lateral"}]
    p_kw = np.array([150.0, -120, 60, -80])
    scenario = following(feeder_scenario(path, FACTORS, components=components, events=events), p_kw)
    run, (base, feeder) = cosim.run(scenario), planners_view(scenario)
    assert len({each.positions for each in base.topologies}) > 2
    flows = feeder.flows(np.arange(4), p_kw[None, None])
    assert flows.loss_kw[0] == pytest.approx(run.values("network.loss_kw"), abs=1e-3)
    assert flows.import_kw[0] == pytest.approx(run.values("network.import_kw"), abs=1e-2)
    assert base.net_load_kw() + p_kw + flows.loss_kw[0] == pytest.approx(flows.import_kw[0], abs=1e-2)


def test_a_plan_has_less_loss_than_any_on_a_grid_of_powers(tmp_path):
    lossless = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1, "energy_kwh": 4000}
    scenario = feeder_scenario(write_feeder(tmp_path, OWN_DEVICES), FACTORS[:3], components={"bess": lossless})
    plan = cosim.schedule(scenario | {"schedule": {"objective": "loss", "keep_limits": False}})
    tried = [(a, b, -a - b) for a, b in itertools.product((-200, -100, 0, 100, 200), repeat=2) if abs(a + b) <= 200]
    least = min(cosim.run(following(scenario, p_kw)).summary["loss_kwh"] for p_kw in tried)
    assert plan.summary["loss_kwh"] <= least + 1e-4 < plan.baseline.summary["loss_kwh"]
    assert "plan_not_met" not in codes(plan.notes)


def test_a_plan_keeps_the_voltage_of_each_phase(tmp_path):
    """Charging on one phase pulls it below the limit long before the mean of the bus gets there."""
    grid = {"type": "grid", "price_per_kwh": "price"}
    battery = BATTERY | {"power_kw": 600, "energy_kwh": 2000}
    scenario = feeder_scenario(
        write_feeder(tmp_path),
        (0.8, 0.8),
        components={"bess": battery, "grid": grid},
        series={"price": {"values": [0.1, 0.5]}},
        network={"vm_min_pu": 0.97, "vm_max_pu": 1.1},
    )
    free, kept = (cosim.schedule(scenario | {"schedule": {"keep_limits": keep}}) for keep in (False, True))
    assert free.summary["vm_min_pu"] < 0.965 < 0.97 < free.replay.values("bus.vm_pu").min()
    assert kept.feasible
    assert kept.summary["vm_min_pu"] == pytest.approx(0.97, abs=1e-4)


def test_a_plan_says_that_it_holds_the_taps_and_day_ahead_plans_alike(tmp_path):
    scenario = feeder_scenario(write_feeder(tmp_path, REGULATORS), FACTORS, components={"bess": BATTERY})
    plan = cosim.schedule(scenario)
    run = cosim.run(scenario | {"controllers": {"ahead": {"type": "day_ahead", "target": "bess"}}})
    assert "taps_not_planned" in codes(plan.notes) & codes(run.notes)
    assert plan.summary["loss_kwh"] <= run.summary["loss_kwh"] + 1e-3 < plan.baseline.summary["loss_kwh"]
    held = scenario | {"network": scenario["network"] | {"controls": "fixed"}}
    assert "taps_not_planned" not in codes(cosim.schedule(held).notes)


def test_the_feeders_own_storage_is_planned_if_there_is_no_other(tmp_path):
    scenario = feeder_scenario(write_feeder(tmp_path, OWN_STORAGE), FACTORS)
    plan = cosim.schedule(scenario)
    assert list(plan.plan) == ["storage.own.request_kw"]
    assert plan.baseline.summary["storage.own.charged_kwh"] == 0 < plan.own_rules.summary["storage.own.charged_kwh"]
    assert plan.summary["loss_kwh"] < plan.baseline.summary["loss_kwh"]
    beside = cosim.schedule(scenario | {"components": {"bess": BATTERY}})
    assert list(beside.plan) == ["bess.request_kw"]
    assert "plan_not_met" not in codes(beside.notes)


def test_the_planner_foresees_volt_watt_on_one_phase(tmp_path):
    roof = {"type": "pv", "bus": "end", "phases": [3], "rated_kw": 2500, "profile": 1.0}
    rule = {"type": "volt_watt", "target": "roof", "curve": [[1.03, 1], [1.07, 0]]}
    components = {"bess": BATTERY | {"phases": [3]}, "roof": roof}
    scenario = feeder_scenario(write_feeder(tmp_path), FACTORS, components=components, controllers={"cut": rule})
    p_kw = np.array([150.0, -120, 60, -80])
    run, (_, feeder) = cosim.run(following(scenario, p_kw)), planners_view(scenario)
    assert run.summary["curtailed_kwh"] > 500
    assert feeder.import_kw(np.arange(4), p_kw[None, None])[0] == pytest.approx(run.values("network.import_kw"), abs=1)
