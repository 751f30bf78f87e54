"""The network's own loads, generators and storage, named in a scenario."""

import numpy as np
import pandapower as pp
import pytest

import cosim
from cosim.studies.sizing.later_years import over_lifetime
from cosim.studies.year_model import Outcome
from tests.support.builders import FEEDER, battery, run, scenario, schedule
from tests.support.dss_feeders import FOUR_WIRES, SERVICE, feeder_scenario, write_feeder
from tests.support.networks import unbalanced_net

VALUES = {"demand": [1, 0.5, 0.2, 0.8], "sun": [0, 0.5, 1.2, 0.1]}
EVERYTHING = ["*", "load.*", "sgen.*", "storage.*"]
WHEN = {"at": "2023-01-02 01:00", "duration": "1h"}


@pytest.fixture(scope="module")
def street():
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 0.4) for _ in range(3)]
    pp.create_ext_grid(net, 0)
    for bus in buses[1:]:
        pp.create_line(net, bus - 1, bus, 0.2, "NAYY 4x150 SE")
    pp.create_load(net, 1, 0.02, 0.005, const_z_p_percent=40)
    pp.create_load(net, 2, 0.01, 0.002)
    pp.create_load(net, 2, 0.004)
    pp.create_sgen(net, 2, 0.06, 0.006, sn_mva=0.08)
    pp.create_storage(net, 2, 0.002, max_e_mwh=0.02, min_e_mwh=0.002, sn_mva=0.01, soc_percent=50)
    network = {"net": net, "load_profile": "demand", "generation_profile": "sun"}
    return lambda **sections: run(4, values=VALUES, network=network, **sections)


def assert_same(ours, theirs):
    expected = {key: value for key, value in theirs.summary.items() if not key.startswith("verify")}
    assert {key: ours.summary[key] for key in expected} == pytest.approx(expected, rel=1e-6, abs=1e-5, nan_ok=True)
    assert {key for key in ours.summary if "." not in key} == {key for key in theirs.summary if "." not in key}
    np.testing.assert_allclose(ours.values("bus.vm_pu"), theirs.values("bus.vm_pu"), atol=1e-7)


def test_naming_changes_nothing_even_in_an_island(street):
    sections = {
        "components": {"bess": battery(bus=1, power_kw=12, rated_kva=30, grid_forming=True)},
        "events": [{"at": "2023-01-02 02:00", "outage": "grid"}, WHEN | {"outage": "line.1"}],
    }
    named = street(record=EVERYTHING, **sections)
    assert_same(named, street(**sections))
    for key, total in (("p_kw", "own_load_kw"), ("demand_kw", "demand_kw"), ("unserved_kw", "unserved_kw")):
        assert sum(named.values(f"load.{k}.{key}") for k in range(3)) == pytest.approx(named.values(f"network.{total}"))
    assert named.values("load.1.demand_kw") == pytest.approx([10, 5, 2, 8])
    assert named.values("load.1.unserved_kw")[[1, 3]].all()
    assert named.values("sgen.0.available_kw") == pytest.approx([0, 0, 72, 6])
    assert named.values("sgen.0.generation_kw") == pytest.approx(named.values("network.own_generation_kw"))
    assert named.values("storage.0.p_kw") == pytest.approx(named.values("network.own_storage_kw"))


def test_a_controller_that_asks_for_nothing_changes_nothing(street):
    idle = {"type": "schedule", "target": ["load.*", "sgen.*"], "limit_kw": 1e6}
    assert_same(street(controllers={"idle": idle}), street())


@pytest.mark.slow
def test_naming_changes_nothing_with_simbench_profiles():
    pytest.importorskip("simbench")
    sections = {"start": "2016-06-01", "network": {"simbench": "1-LV-rural1--2-sw"}}
    plain, idle = run(24, **sections), {"type": "schedule", "target": ["load.*", "sgen.*"], "limit_kw": 1e6}
    assert run(24, record=EVERYTHING, **sections).summary == plain.summary
    assert_same(run(24, controllers={"idle": idle}, **sections), plain)
    twin = {"type": "pv", "each": "sgen.*", "profile": "sgen.*", "rated_kw": 1, "per_element_kw": ["rated_kw"]}
    more = {"type": "pv", "bus": 3, "rated_kw": 10, "profile": "sgen.PV5"}
    doubled = run(24, components={"twin": twin, "more": more}, **sections).summary
    assert doubled["twin.generation_kwh"] == pytest.approx(plain.summary["generation_kwh"])
    assert doubled["more.generation_kwh"] > 0


@pytest.mark.parametrize("source", ["opendss", "pandapower"])
@pytest.mark.slow
def test_naming_changes_nothing_by_phase(source, tmp_path):
    plant = "new generator.farm bus1=end.1 phases=1 kv=7.2 kw=300 kvar=40\nedit load.mid model=2"
    study = feeder_scenario(write_feeder(tmp_path, SERVICE, FOUR_WIRES, plant), [1, 0.4, 1.3])
    if source == "pandapower":
        study["network"] = {"net": unbalanced_net(), "unbalanced": True, "load_profile": "factor"}
    plain, named = (cosim.run(study | more, verify=2) for more in ({}, {"record": ["*", "load.*"]}))
    assert_same(named, plain)
    idle = {"type": "schedule", "target": ["*load.*", "*sgen.*"], "limit_kw": 1e6}
    taken = cosim.run(study | {"controllers": {"idle": idle}}, verify=2)
    assert_same(taken, plain)
    assert taken.summary["verify_vm_error_pu"] < 1e-5
    for name in (name for name in named.signals if name.startswith("load.")):
        assert named.values(name) == pytest.approx(taken.values(name), abs=1e-3)


@pytest.mark.slow
def test_volt_var_on_a_generator_of_a_feeder_in_any_letter_case(tmp_path):
    path = write_feeder(tmp_path, "new generator.Farm bus1=end kv=12.47 kw=3000 kvar=0")
    rule = {"type": "volt_var", "target": "Generator.Farm", "curve": [[0.9, -0.4], [1.1, 0.4]]}
    results = cosim.run(feeder_scenario(path, controllers={"support": rule}, record=["sgen.*", "sgen.farm.vm_pu"]))
    assert results.values("sgen.farm.q_kvar") == pytest.approx(3000 * 4 * (results.values("sgen.farm.vm_pu") - 1), 1e-3)


def test_an_export_limit_curtails_the_networks_generators(street):
    results = street(controllers={"cap": {"type": "export_limit", "target": "sgen.*", "limit_kw": 20}})
    assert results.values("network.import_kw")[2] == pytest.approx(-20, abs=1e-3)
    assert results.values("sgen.0.q_kvar") == pytest.approx(results.values("sgen.0.p_kw") / 10)
    assert results.summary["generation_kwh"] + results.summary["curtailed_kwh"] == pytest.approx(60 * 1.8)


def test_each_home_battery_follows_its_own_load_though_two_share_a_bus(street):
    rule = {"type": "self_consumption", "target": "home", "loads": "load.*"}
    results = street(components={"home": battery(each=["load.1", "load.2"])}, controllers={"own": rule})
    assert results.values("home.1.p_kw") == pytest.approx([-10, -5, -2, -8])
    assert results.values("home.2.p_kw") == pytest.approx([-4, -2, -0.8, -3.2])


def test_two_batteries_do_not_both_answer_one_plant(street):
    rule = {"type": "self_consumption", "target": "home", "loads": "load.*", "sources": "sgen.*"}
    results = street(components={"home": battery(each=["load.1", "load.2"])}, controllers={"own": rule})
    assert results.values("home.p_kw") == pytest.approx([-14, 23, 69.2, -5.2])


def test_storage_gets_a_state_of_charge_once_a_controller_takes_it(street):
    results = street(controllers={"drain": schedule("storage.0", -5)})
    assert results.values("storage.0.p_kw") == pytest.approx([-5, 5 - 8 * 0.95, 0, 0])  # 8 kWh lie above its minimum
    assert results.summary["storage.0.soc_final"] == pytest.approx(0.1)
    assert results.summary["charged_kwh"] == 0
    assert ["95%" in note.text for note in results.notes if note.code == "storage_efficiency"] == [True]
    assert "storage_efficiency" not in [note.code for note in street(record=EVERYTHING).notes]
    with pytest.raises(cosim.InputError, match="none sets its active power"):
        street(controllers={"support": {"type": "volt_var", "target": "storage.0"}})


def test_events_switch_them(street):
    events = [WHEN | {"outage": "load.1"}, WHEN | {"open": "load.2"}, WHEN | {"outage": "sgen.*"}]
    results = street(events=[*events, WHEN | {"outage": "storage.0"}])
    assert results.summary["unserved_kwh"] == pytest.approx(5)
    assert results.summary["generation_kwh"] == pytest.approx(60 * 1.3)
    assert results.values("storage.0.p_kw") == pytest.approx([2, 0, 2, 2])
    drawn_kw = results.values("network.import_kw") - results.values("network.loss_kw")
    assert drawn_kw[1] == pytest.approx(results.values("network.own_load_kw")[1], abs=1e-4)


def short_line():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.01, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, [1, 1], [0.01, 0.03])
    return net


def test_a_plan_sees_an_outage_of_the_networks_storage():
    pp.create_storage(net := short_line(), 1, -0.02, max_e_mwh=1)
    sections = {"components": {"bess": battery(bus=1)}, "schedule": {"objective": "peak"}}
    result = cosim.schedule(scenario(4, network={"net": net}, events=[WHEN | {"outage": "storage.0"}], **sections))
    assert result.replay.values("network.import_kw") == pytest.approx([25] * 4, abs=0.1)  # the mean of 20, 40, 20, 20


@pytest.mark.parametrize(
    ("critical", "hours", "some_stay_on"),
    [(["load.0"], 2, True), (["load.*"], 2, False), ({"load.*": 0, "load.0": 1}, 9, False)],
)
def test_they_can_be_critical_loads(critical, hours, some_stay_on):
    bess = battery(bus=1, energy_kwh=95, soc_initial=1, grid_forming=True)
    resilience = {"critical_loads": critical, "max_duration": "12h", "start_every": "12h"}
    result = cosim.resilience(
        scenario(12, network={"net": short_line()}, components={"bess": bess}, resilience=resilience)
    )
    assert result.to_dict()["survival_hours"]["min"] == hours  # 95 kWh for 40 kW, or for 10 kW
    assert ("own_loads_stay_on" in [note.code for note in result.notes]) == some_stay_on


def test_a_component_called_load_is_apart_from_the_networks_loads(street):
    components = {"load": {"type": "load", "bus": 1, "p_kw": 1, "profile": "load.1"}}
    results = street(components=components, events=[WHEN | {"outage": "load"}], record=["load.p_kw", "load.1.p_kw"])
    assert results.values("load.p_kw") == pytest.approx([1, 0, 0.2, 0.8])
    assert results.summary["unserved_kwh"] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_load_that_is_taken_over_grows_once_over_the_years():
    idle = {"type": "schedule", "target": "load.*", "limit_kw": 1e6}
    sections = {"network": FEEDER, "economics": {"load_growth_rate": 0.05}}
    grown = []

    def evaluate(later):
        grown.append(cosim.run(later).summary)
        return Outcome(grown[-1])

    for controllers in ({}, {"idle": idle}):
        first = scenario(controllers=controllers, **sections)
        over_lifetime(first, Outcome(cosim.run(first).summary), 3, evaluate)
    plain, taken = np.split(np.array([summary["demand_kwh"] for summary in grown]), 2)
    assert taken == pytest.approx(plain) and 3715 * 1.04 < plain.max() < 3715 * 1.05**3.01


@pytest.mark.slow
def test_patterns_reach_a_feeders_own_inverters_in_a_study_too(tmp_path):
    path = write_feeder(tmp_path, "new pvsystem.Roof bus1=end kv=12.47 pmpp=500 kva=500")
    cap = {"type": "schedule", "target": "PVSystem.*", "limit_kw": 100}
    study = feeder_scenario(path, controllers={"cap": cap}, variants={"less": {"controllers.cap.limit_kw": 50}})
    assert cosim.compare(study).to_dataframe().generation_kwh.tolist() == pytest.approx([100, 50])
