"""The studies on unbalanced feeders, and with loads that depend on the voltage."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from networks import unbalanced_net

import cosim
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.scenario.schema import expanded
from cosim.studies.models import build_model
from cosim.studies.reduction.drivers import Drivers
from cosim.studies.reduction.stress import LinearNetwork
from cosim.studies.scheduling.base_case import observe, placement_of
from cosim.studies.scheduling.feeder import Feeder
from tests.support.dss_feeders import FOUR_WIRES, REGULATORS, SWITCHED_CAPACITOR, feeder_scenario, write_feeder

pytestmark = pytest.mark.slow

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


def test_a_plan_says_when_a_limit_beyond_its_reach_takes_its_gain(tmp_path):
    scenario = feeder_scenario(write_feeder(tmp_path), FACTORS, components={"bess": BATTERY})
    assert "limits_out_of_reach" not in codes(cosim.schedule(scenario).notes)
    scenario["network"]["loading_max_percent"] = 20  # the lateral, which the battery does not feed, is above that
    assert "limits_out_of_reach" in codes(cosim.schedule(scenario).notes)


def by_model(scenario, **entry):
    loaded = cosim.load(scenario | {"reduce": {"model": entry}})
    return build_model("model", loaded, Inputs(loaded)).evaluate(loaded)


def for_days(path, days, **sections):
    """Days that are all alike, in four steps of six hours."""
    series = {"factor": {"values": FACTORS * days}, "price": {"values": [0.1, 0.4, 0.1, 0.3] * days}}
    time = {"duration": f"{days}d", "step": "6h"}
    return feeder_scenario(path, FACTORS, time=time, series=series, **sections)


@pytest.mark.parametrize("additions", [(), (FOUR_WIRES,), (REGULATORS,)])
def test_the_stress_estimate_is_the_power_flow_to_first_order(tmp_path, additions):
    roof = {"type": "pv", "bus": "end", "phases": [1, 2], "connection": "delta", "rated_kw": 9, "profile": 1}
    network = {"load_scale": 0.01, "controls": "fixed"}
    path = write_feeder(tmp_path, *additions, "batchedit load..* vmaxpu=2")
    scenario = cosim.load(feeder_scenario(path, FACTORS, components={"roof": roof}, network=network))
    drivers, run = Drivers(scenario, inputs := Inputs(scenario)), cosim.run(scenario)
    injections = drivers.injections(drivers.series, drivers.device_kva, 4)
    stress = LinearNetwork(inputs.network.topology(), injections).stress(injections.shapes)
    assert stress.loss_kw == pytest.approx(run.values("network.loss_kw"), rel=1e-2)
    assert stress.loading_percent == pytest.approx(run.values("network.loading_max_percent"), rel=1e-2)
    assert stress.vm_min_pu == pytest.approx(run.values("network.vm_min_pu"), abs=1e-5)


@pytest.mark.parametrize("entry", [{"method": "typical_days", "days": 2}, {"method": "combined_days"}])
def test_days_that_are_all_alike_lose_nothing_by_reduction(tmp_path, entry):
    shapes = (OWN_DEVICES + OWN_STORAGE).replace("interval=1", "interval=6")
    path = write_feeder(tmp_path, shapes, "edit storage.own kwhrated=4000 %effcharge=100 %effdischarge=100")
    scenario = for_days(path, 7, components={"roof": {"type": "pv", "bus": "lateral", "rated_kw": 90, "profile": 1}})
    full, reduced = cosim.run(scenario).summary, by_model(scenario, **entry).summary
    for key in ("loss_kwh", "demand_kwh", "generation_kwh", "discharged_kwh", "vm_min_pu", "unbalance_max_percent"):
        assert reduced[key] == pytest.approx(full[key], rel=1e-6), key


def test_markov_states_let_the_feeders_own_storage_give_only_what_it_took(tmp_path):
    path = write_feeder(tmp_path, OWN_STORAGE.replace("[0.5 -0.5 0.5 -0.5]", "[0.5 0.5 0.5 0.5]"))
    assert by_model(for_days(path, 7), method="markov").summary["discharged_kwh"] == pytest.approx(0, abs=1e-6)


def test_optimal_dispatch_over_states_is_the_plan_when_each_step_is_a_state(tmp_path):
    battery = BATTERY | {"power_kw": 600, "energy_kwh": 40000}
    components = {"bess": battery, "grid": {"type": "grid", "price_per_kwh": "price"}}
    path = write_feeder(tmp_path, "edit load.mid model=2")
    scenario = for_days(path, 2, components=components, network={"vm_min_pu": 0.98, "vm_max_pu": 1.1})
    plan, states = cosim.schedule(scenario), by_model(scenario, method="markov", dispatch="optimal", joint=True)
    assert plan.feasible and not states.reason
    assert states.summary["vm_min_pu"] == pytest.approx(0.98, abs=1e-5)
    assert states.summary["energy_cost"] == pytest.approx(plan.summary["energy_cost"], rel=1e-4)
    assert states.summary["energy_cost"] < 0.95 * plan.baseline.summary["energy_cost"]


def test_optimal_dispatch_over_states_knows_enforced_reactive_limits():
    """At its limit the generator no longer holds its bus, so the battery must."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, vn_kv=20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.4, 0.4, 0, 1)
    pp.create_load(net, 1, 2.0)
    pp.create_gen(net, 1, 0.0, 1.0, min_q_mvar=-0.1, max_q_mvar=0.1)
    battery = {"type": "battery", "bus": 1, "power_kw": 2000, "energy_kwh": 1e5}
    scenario = for_days("", 2, components={"bess": battery, "grid": {"type": "grid", "price_per_kwh": "price"}})
    scenario["network"] = {"net": net, "load_profile": "factor", "enforce_q_lims": True, "vm_min_pu": 0.96}
    plan, states = cosim.schedule(scenario), by_model(scenario, method="markov", dispatch="optimal", joint=True)
    assert plan.summary["vm_min_pu"] == pytest.approx(0.96, abs=1e-4)
    assert states.summary["vm_min_pu"] == pytest.approx(0.96, abs=1e-5)
    assert states.summary["energy_cost"] == pytest.approx(plan.summary["energy_cost"], rel=1e-4)


def test_a_balanced_net_gets_the_same_plan_both_ways():
    net = unbalanced_net()
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    net.load["const_z_p_percent"] = 60.0
    scenario = for_days("", 1, components={"bess": {"type": "battery", "bus": 6, "power_kw": 40, "energy_kwh": 500}})
    networks = ({"net": net, "load_profile": "factor", "unbalanced": flag} for flag in (False, True))
    one, three = (cosim.schedule(scenario | {"network": network}) for network in networks)
    assert abs(one.plan.to_numpy()).max() > 5
    assert three.plan.to_numpy() == pytest.approx(one.plan.to_numpy(), abs=0.01)
    assert "plan_not_met" not in codes(one.notes) | codes(three.notes)


def test_a_candidate_equals_its_single_run(tmp_path):
    path = write_feeder(tmp_path, REGULATORS, OWN_DEVICES)
    components = {"bess": BATTERY, "grid": {"type": "grid", "price_per_kwh": "price"}}
    vary = {"components.bess.phases": [[1], [2], [1, 2, 3]], "components.bess.energy_kwh": [0, 900]}
    rules = {"ahead": {"type": "day_ahead", "target": "bess"}}
    scenario = cosim.load(for_days(path, 2, components=components, controllers=rules, size={"vary": vary}))
    study = cosim.size(scenario, workers=2)
    assert len({candidate.summary["loss_kwh"] for candidate in study.candidates}) > 3
    for candidate in study.candidates:
        single = cosim.run(scenario.override(candidate.parameters)).summary
        assert candidate.summary["energy_cost"] == pytest.approx(single["energy_cost"], rel=1e-9)


def test_a_commitment_counts_the_feeders_own_plants(tmp_path):
    """The unit is dear, so it gives only what the import limit leaves over."""
    unit = {"type": "generator", "bus": "mid", "p_max_kw": 1000, "cost_per_kwh": 0.5}
    grid = {"type": "grid", "price_per_kwh": 0.1, "import_limit_kw": 1500}
    path = write_feeder(tmp_path, "new pvsystem.roof bus1=mid kv=12.47 pmpp=100 kva=100")
    plan = cosim.schedule(feeder_scenario(path, (1.0, 1.0), components={"unit": unit, "grid": grid}, commitment={}))
    assert plan.replay.values("unit.p_kw") == pytest.approx([-(1730 - 100 - 1500)] * 2, abs=0.1)


def test_the_expected_voltages_go_by_phase(tmp_path):
    farm = {"type": "pv", "bus": "end", "phases": [3], "rated_kw": 0.001, "profile": "factor"}
    scenario = feeder_scenario(write_feeder(tmp_path, FOUR_WIRES), series={"factor": {"values": [0.5], "repeat": True}})
    uncertainty = {"factor": {"distribution": "beta", "alpha": 2, "beta": 2}}
    scenario |= {"components": {"farm": farm}, "time": scenario["time"] | {"duration": "1d"}}
    expected = by_model(scenario | {"uncertainty": uncertainty}, method="point_estimate").summary
    assert expected["expected_vm_min_pu"] == pytest.approx(cosim.run(scenario).summary["vm_min_pu"], abs=1e-6)


def test_an_agent_takes_the_place_of_the_feeders_own_controls(tmp_path):
    from cosim.environment import ScenarioEnv

    scenario = feeder_scenario(write_feeder(tmp_path, REGULATORS, OWN_STORAGE), FACTORS)
    actions = {"trafo.reg1.tap_pos": (-16, 16), "storage.own.request_kw": (-100, 100)}
    env = ScenarioEnv(scenario, actions=actions, observations=["trafo.reg1.tap_pos", "storage.own.p_kw"])
    env.reset()
    for action, seen in (([-5.2, 30], [-5, 30]), ([9, -20], [9, -20])):
        assert env.step(np.array(action, np.float32))[0] == pytest.approx(seen)


def test_an_island_that_one_phase_cannot_carry_is_refused_before_the_run(tmp_path):
    backup = {"type": "battery", "bus": "lateral", "power_kw": 500, "energy_kwh": 900, "grid_forming": True}
    scenario = feeder_scenario(write_feeder(tmp_path), FACTORS, components={"backup": backup})
    outage = {"at": "2023-01-01 02:00", "duration": "1h"}
    cosim.Simulation(scenario | {"events": [outage | {"outage": "line.lateral"}]})
    with pytest.raises(InputError, match=r"backup\.grid_forming.*only some phases"):
        cosim.Simulation(scenario | {"events": [outage | {"outage": "line.trunk"}]})
