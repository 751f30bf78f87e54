import numpy as np
import pandapower as pp
import pytest
from builders import FEEDER, battery, run, schedule
from networks import case33bw, feeder, runpp

import cosim

ALONE = {"grid": {"type": "grid", "connected": False}}


def at(hour, hours=None, **what):
    return {"at": f"2023-01-02 {hour:02}:00", **({"duration": f"{hours}h"} if hours else {}), **what}


def load(p_kw, **keys):
    return {"type": "load", "p_kw": p_kw, **keys}


def test_opening_a_lateral_sheds_exactly_its_energy():
    components = {"plant": load(50, bus=20), "solar": {"type": "pv", "bus": 21, "rated_kw": 80, "profile": 1}}
    results = run(5, network=FEEDER, components=components, events=[at(1, 2, outage="line.17")])
    assert results["network.unserved_kw"].tolist() == pytest.approx([0, 410, 410, 0, 0])  # four loads of 90 kW
    assert (results.summary["unserved_kwh"], results.summary["unserved_hours"]) == pytest.approx((820, 2))
    assert results["solar.generation_kw"].tolist() == [80, 0, 0, 80, 80]
    assert results["bus.vm_pu"].columns[results["bus.vm_pu"].iloc[1].isna()].tolist() == [18, 19, 20, 21]
    assert results.summary["failed_steps"] == 0


@pytest.mark.parametrize("forming_units", [{}, {"bess": battery(bus=18, soc_initial=1, grid_forming=True)}])
def test_an_own_load_that_feeds_in_makes_up_for_no_load_that_is_cut_off(forming_units):
    net = case33bw()
    net.load.loc[net.load.bus.between(18, 21), ["p_mw", "q_mvar"]] = -0.09, 0
    events = [at(0, outage="line.17"), at(0, outage="line.21")]
    summary = run(network={"net": net}, components=forming_units, events=events).summary
    assert summary["unserved_kwh"] == pytest.approx(90 + 420 + 420)  # buses 22 to 24
    assert summary["demand_kwh"] == pytest.approx(3715 - 360, abs=1e-2)  # the island's losses come from its surplus
    supplied = summary["import_kwh"] + summary["unserved_kwh"]
    assert supplied == pytest.approx(summary["demand_kwh"] + summary["loss_kwh"], abs=1e-4)


def test_an_island_that_a_rule_opens_sheds_load_in_that_very_step():
    class Open(cosim.Controller):
        in_service = cosim.writes("line.17.in_service")

        def control(self, clock):
            self.in_service = 0

    components = {"bess": battery(bus=18, energy_kwh=1000, grid_forming=True)}
    results = run(2, network=FEEDER, components=components, controllers={"open": Open()})
    served_kw = 100 * 360 / np.hypot(360, 160)  # 100 kVA at the loads' power factor, less a little loss
    assert results["network.unserved_kw"].tolist() == pytest.approx([360 - served_kw] * 2, abs=0.1)
    assert np.hypot(results["bess.p_kw"], results["bess.q_kvar"]).tolist() == pytest.approx([100] * 2)


def test_devices_are_back_in_the_step_in_which_a_rule_closes_their_line():
    class Switch(cosim.Controller):
        in_service = cosim.writes("line.17.in_service")

        def control(self, clock):
            self.in_service = clock.step not in (1, 2)

    components = {"solar": {"type": "pv", "bus": 20, "rated_kw": 80, "profile": 1}, "bess": battery(bus=21)}
    results = run(4, network=FEEDER, components=components, controllers={"relay": Switch()})
    for name in ("solar.generation_kw", "solar.available_kw", "network.available_kw"):
        assert results[name].tolist() == [80, 0, 0, 80]
    assert results["bess.charge_limit_kw"].tolist() == [50, 0, 0, 50]
    assert results.summary["curtailed_kwh"] == 0


def test_an_island_that_blacks_out_does_not_take_another_with_it():
    net = case33bw()
    net.load.loc[net.load.bus == 21, ["p_mw", "q_mvar"]] = 0
    components = {
        "empty": battery(bus=21, power_kw=300, soc_initial=0, grid_forming=True),
        "full": battery(bus=23, rated_kva=120, energy_kwh=5000, grid_forming=True),
    }
    events = [at(0, outage="line.20"), at(0, outage="line.21")]
    results = run(2, network={"net": net}, components=components, events=events)
    assert results["full.p_kw"].tolist() == pytest.approx([-100] * 2)
    assert results["network.unserved_kw"].tolist() == pytest.approx([930 - 100] * 2, abs=0.1)  # and a little loss


def test_a_limit_of_the_step_before_does_not_keep_an_island_dark():
    class OffAtMidnight(cosim.Controller):
        settles = True
        limit_kw = cosim.writes("solar.limit_kw")

        def control(self, clock):
            if clock.hour == 0:
                self.limit_kw = 0

    solar = {"type": "pv", "rated_kw": 50, "profile": 1}
    components = ALONE | {"home": load(50), "solar": solar, "bess": battery(soc_initial=0, grid_forming=True)}
    results = run(3, components=components, controllers={"off": OffAtMidnight()})
    assert results["home.p_kw"].tolist() == [0, 50, 50]


def test_switching_to_a_tie_restores_supply_as_pandapower_has_it():
    results = run(3, network=FEEDER, events=[at(1, open="line.17"), at(2, close="line.32")])
    net = case33bw()
    net.line.loc[[17, 32], "in_service"] = False, True
    np.testing.assert_allclose(results["bus.vm_pu"].iloc[2], runpp(net).res_bus.vm_pu, atol=1e-6)
    assert results["network.unserved_kw"].tolist() == pytest.approx([0, 360, 0])


def test_a_tap_can_be_set_for_a_time():
    results = run(3, network={"net": feeder()}, events=[at(1, 1, set={"trafo.0.tap_pos": -2})])
    net = feeder()
    net.trafo.tap_pos = -2
    np.testing.assert_allclose(results["bus.vm_pu"].iloc[1], runpp(net).res_bus.vm_pu, atol=1e-6)
    assert results["trafo.0.tap_pos"].tolist() == [0, -2, 0]


def test_overlapping_outages_end_with_the_last():
    events = [
        at(1, 3, outage="grid"),
        at(2, 1, outage="grid"),
        {"at": "2023-01-01", "duration": "25h", "outage": "site"},
    ]
    assert run(5, components={"site": load(10)}, events=events)["site.p_kw"].tolist() == [0, 0, 0, 0, 10]


def test_a_parameter_changes_at_a_time():
    results = run(
        4,
        components={"site": load(10), "bess": battery(energy_kwh=1000)},
        controllers={"go": schedule("bess", 50)},
        events=[at(1, set={"site.p_mw": 0.02}), at(2, 1, set={"bess.power_kw": 5}), at(3, set={"go.p_kw": -7})],
    )
    assert results["grid.import_kw"].tolist() == pytest.approx([60, 70, 25, 13])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (at(1, outage="line.99"), "There is no line 99"),
        (at(1, outage="bes"), "Did you mean 'bess'"),
        (at(1, set={"bess.soc_initial": 0.2}), "fixed when the run starts"),
        (at(1, set={"bess.charge_efficiency": 2}), "cannot be 2"),
        (at(1, set={"site.p_kw": 2}), "follows a series"),
        (at(1, set={"line.3.in_service": 2}), "from 0 to 1"),
        ({"at": "2023-01-02 00:30", "outage": "grid"}, "begins within the step"),
    ],
)
def test_an_event_that_could_not_act_as_written_is_refused(event, message):
    components = {"bess": battery(bus=3), "site": load("demand", bus=3)}
    with pytest.raises(cosim.InputError, match=rf"events\.0.*{message}"):
        run(2, values={"demand": [1, 2]}, network=FEEDER, components=components, events=[event])


def test_random_outages_are_seeded_and_give_the_unavailability_of_their_rates():
    def unserved(seed):
        event = {"outage": "grid", "failures_per_year": 876, "repair_time": "150min", "seed": seed}
        return run(20000, components={"site": load(1)}, events=[event]).summary["unserved_hours"]

    assert unserved(1) == unserved(1) != unserved(2)
    assert unserved(1) / 20000 == pytest.approx(2.5 / (10 + 2.5), rel=0.1)  # 1,600 outages: 3.5 standard errors


def test_an_islands_battery_runs_out_when_arithmetic_says():
    store = battery(soc_initial=1, soc_min=0.1, discharge_efficiency=0.9, grid_forming=True)
    results = run(7, components={"site": load(30), "bess": store}, events=[at(1, 5, outage="grid")])
    assert results["site.p_kw"].tolist() == pytest.approx([30, 30, 30, 21, 0, 0, 30])  # 81 kWh
    assert results["grid.import_kw"].tolist() == [30, 0, 0, 0, 0, 0, 30]
    assert results["bus.0.vm_pu"].isna().tolist() == [False] * 4 + [True, True, False]
    assert results.summary["unserved_kwh"] == pytest.approx(69)


def test_an_island_on_a_feeder_carries_its_losses():
    store = battery(bus=21, power_kw=500, energy_kwh=2000, grid_forming=True)
    results = run(2, network=FEEDER, components={"bess": store}, events=[at(1, outage="line.17")])
    net = case33bw()
    net.line.loc[17, "in_service"] = False
    pp.create_ext_grid(net, 21)
    runpp(net)
    np.testing.assert_allclose(results["bus.vm_pu"].iloc[1], net.res_bus.vm_pu, atol=1e-6)
    assert results["bess.p_kw"].iloc[1] == pytest.approx(-1000 * net.res_ext_grid.p_mw[1], abs=1e-4)
    assert results["bess.q_kvar"].iloc[1] == pytest.approx(-1000 * net.res_ext_grid.q_mvar[1], abs=1e-4)
    assert results.summary["unserved_kwh"] == 0


def test_an_island_beyond_its_power_sheds_the_networks_own_loads():
    store = battery(bus=21, power_kw=200, rated_kva=250, energy_kwh=2000, grid_forming=True)
    components = {"bess": store, "clinic": load(50, bus=18, priority=1)}
    results = cosim.run(
        cosim.load({"time": {"start": "2023-01-02", "duration": "1h"}, "network": FEEDER, "components": components}),
        verify=1,
    )
    assert results.summary["unserved_kwh"] == 0
    scenario = cosim.load(results.scenario, {"events": [at(0, outage="line.17")]})
    results = cosim.run(scenario, verify=1)
    assert (results["bess.p_kw"].item(), results["clinic.p_kw"].item()) == (-200, 50)
    assert 210 < results.summary["unserved_kwh"] < 211  # 410 - 200, and the losses
    assert results.summary["verify_vm_error_pu"] < 1e-6


def test_load_is_shed_by_priority_and_surplus_is_curtailed():
    components = ALONE | {
        "bess": battery(power_kw=50, energy_kwh=1000, grid_forming=True),
        "clinic": load(40, priority=2),
        "homes": load(30),
        "shops": load(10),
        "solar": {"type": "pv", "rated_kw": 200, "profile": "sun"},
    }
    results = run(3, values={"sun": [0, 0.5, 1]}, components=components)
    served = np.transpose([results[f"{name}.p_kw"] for name in ("clinic", "homes", "shops", "bess", "solar")])
    np.testing.assert_allclose(served, [[40, 7.5, 2.5, -50, 0], [40, 30, 10, 20, -100], [40, 30, 10, 50, -130]])
    assert results.summary["curtailed_kwh"] == pytest.approx(70)


def test_a_forming_generator_starts_when_the_battery_falls_short_and_keeps_its_minimum():
    components = ALONE | {
        "bess": battery(soc_initial=0.4, grid_forming=True),
        "diesel": {"type": "generator", "p_min_kw": 50, "p_max_kw": 80, "grid_forming": True, "start_cost": 5},
        "site": load(30),
    }
    results = run(4, components=components)
    assert results["diesel.generation_kw"].tolist() == pytest.approx([0, 50, 0, 50])
    assert results["bess.p_kw"].tolist() == pytest.approx([-30, 20, -30, 20])
    assert (results.summary["unserved_kwh"], results.summary["start_cost"]) == (0, 10)


def test_without_a_forming_unit_nothing_runs_and_a_dark_island_restarts_with_the_sun():
    components = ALONE | {"site": load(10), "solar": {"type": "pv", "rated_kw": 30, "profile": "sun"}}
    sun = {"sun": [0, 1, 0]}
    assert run(3, values=sun, components=components | {"bess": battery()}).summary["unserved_kwh"] == 30
    forming = components | {"bess": battery(soc_initial=0, grid_forming=True)}
    assert run(3, values=sun, components=forming)["site.p_kw"].tolist() == pytest.approx([0, 10, 10])


def test_an_island_needs_a_forming_unit_that_runs():
    components = ALONE | {"site": load(50), "solar": {"type": "pv", "rated_kw": 100, "profile": 1}}
    diesel = {"type": "generator", "p_min_kw": 30, "p_max_kw": 80, "cost_per_h": 10, "grid_forming": True}
    summary = run(components=components | {"diesel": diesel}).summary
    assert (summary["diesel.generation_kwh"], summary["curtailed_kwh"], summary["fuel_cost"]) == (30, 80, 10)
    assert run(components=components | {"diesel": diesel | {"p_min_kw": 0}}).summary["fuel_cost"] == 10
    for forming_unit in (battery(energy_kwh=0, grid_forming=True), diesel | {"initial_on_h": -1, "min_down_h": 5}):
        assert run(components=components | {"forming_unit": forming_unit}).summary["unserved_kwh"] == 50


def test_the_networks_own_generators_and_storage_are_accounted_for_in_an_island():
    net = feeder()
    pp.create_sgen(net, 3, 0.2)
    pp.create_storage(net, 2, -0.03, 1)
    components = {"bess": battery(bus=2, power_kw=20, rated_kva=50, grid_forming=True)}
    summary = run(2, network={"net": net}, components=components, events=[at(1, outage="line.0")]).summary
    assert (summary["demand_kwh"], summary["discharged_kwh"], summary["unserved_kwh"]) == pytest.approx((200, 30, 0))
    assert summary["generation_kwh"] + summary["curtailed_kwh"] == pytest.approx(400)
    assert 79 < summary["curtailed_kwh"] < 80  # 200 - 100 - 20, less the losses
    supplied = summary["import_kwh"] + summary["generation_kwh"] + summary["discharged_kwh"]
    assert supplied == pytest.approx(sum(summary[f"{key}_kwh"] for key in ("demand", "charged", "export", "loss")))


def test_a_larger_battery_holds_the_same_energy_and_a_price_can_change():
    components = {"bess": battery(soc_initial=0.3), "site": load(10), "grid": {"type": "grid", "price_per_kwh": 1}}
    results = run(2, components=components, events=[at(1, set={"bess.energy_kwh": 200, "grid.price_per_kwh": 3})])
    assert results["bess.stored_kwh"].tolist() == [30, 30]
    assert results.summary["energy_cost"] == 40
