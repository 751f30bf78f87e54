"""Taps and capacitor steps move within the solver, and give what pandapower gives for the same positions."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from dss_feeders import FOUR_WIRES, SERVICE, feeder_scenario, write_feeder
from networks import feeder, random_net

import cosim
from cosim.network.sources import open_network
from cosim.network.stored import StoredNetwork

START = "2023-01-02"


class Mover(cosim.Controller):
    position: cosim.Varying = 0.0
    setting: str = ""
    value = cosim.writes("{setting}")

    @cosim.compiled
    def control(self, clock):
        self.value = self.position


def at(hour):
    return pd.Timestamp(START) + pd.Timedelta(hours=hour)


def moved(net, positions, by_events=False, events=(), **more):
    hours = len(next(iter(positions.values())))
    scenario = {"time": {"start": START, "duration": f"{hours}h"}, "network": {"net": net}, "events": list(events)}
    if by_events:
        scenario["events"] += [{"at": at(h), "set": {n: p[h] for n, p in positions.items()}} for h in range(hours)]
    else:
        scenario["series"] = {f"s{k}": {"values": values} for k, values in enumerate(positions.values())}
        scenario["controllers"] = {f"m{k}": Mover(setting=name, position=f"s{k}") for k, name in enumerate(positions)}
    return scenario | {"record": ["bus.vm_pu", "network.*"]} | more


def random_positions(net, hours):
    settings, random = open_network(net=net).settings, np.random.default_rng(0)
    ranges = zip(settings.name.tolist(), settings.lowest, settings.highest, strict=True)
    steps = {name: (low, high + 1) for name, low, high in ranges if name.endswith(("tap_pos", "step")) and low < high}
    return {name: random.integers(*ends, hours).astype(float).tolist() for name, ends in steps.items()}


def assert_verified(scenario):
    steps = int(scenario["time"]["duration"][:-1])
    summary = cosim.run(scenario, verify=steps).summary
    assert summary["verified_steps"] == steps
    assert summary["verify_vm_error_pu"] < 1e-7
    assert summary["verify_loss_error_kw"] < 1e-3


def with_tabulated_steps():
    net = feeder()
    steps = {"id_characteristic": 0, "step": [-1, 0, 1]}
    tap = {"voltage_ratio": [0.97, 1, 1.04], "angle_deg": [-1.0, 0, 2], "vk_percent": [5.5, 6, 7], "vkr_percent": 1.2}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | tap)
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0, tap_min=-1, tap_max=1)
    bank = {"step": [0, 1, 2], "q_mvar": [0, -0.01, -0.05], "p_mw": [0, 0, 0.001]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps | bank)
    pp.create_shunt(net, 3, 0, step=1, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    return net


def without_generators():
    net = random_net(1)
    net.gen["in_service"] = False
    return net


def with_a_stiff_regulator_and_a_generator():
    net = feeder()
    net.trafo = net.trafo.assign(vk_percent=0.001, vkr_percent=0.0001, tap_changer_type="Ratio")
    pp.create_gen(net, 3, 0.01, vm_pu=1.0)
    return net


@pytest.mark.parametrize(
    ("build", "by_events"),
    [
        (without_generators, False),
        pytest.param(without_generators, True, marks=pytest.mark.slow),
        pytest.param(lambda: random_net(2), False, marks=pytest.mark.slow),
        (with_tabulated_steps, False),
        (with_a_stiff_regulator_and_a_generator, True),
    ],
)
def test_any_positions_give_what_pandapower_gives(build, by_events):
    assert_verified(moved(build(), random_positions(build(), 4), by_events))


def test_the_flows_and_the_import_follow():
    net = with_tabulated_steps()
    scenario = moved(net, {"trafo.0.tap_pos": [1.0], "shunt.0.step": [2.0]})
    results = cosim.run(scenario | {"record": ["network.*", "trafo.0.q_kvar", "trafo.0.loading_percent"]})
    net.trafo["tap_pos"], net.shunt["step"] = 1, 2
    pp.runpp(net, numba=False)
    assert results.values("network.import_kw") == pytest.approx(1000 * net.res_ext_grid.p_mw[0])
    assert results.values("network.shunt_kw") == pytest.approx(1000 * net.res_shunt.p_mw[0])
    assert results.values("trafo.0.q_kvar") == pytest.approx(1000 * net.res_trafo.q_hv_mvar[0], abs=1e-4)
    assert results.values("trafo.0.loading_percent") == pytest.approx(net.res_trafo.loading_percent[0])


def test_taps_move_through_switching_and_half_steps():
    events = [{"at": at(1), "duration": "2h", "open": "line.1"}]
    positions = {"trafo.0.tap_pos": [1, -1, 0.5, 2, 0], "shunt.0.step": [0, 1, 1, 0, 1]}
    net = with_a_stiff_regulator_and_a_generator()
    net.gen["in_service"] = False
    pp.create_shunt(net, 3, -0.02, 0.001, step=0)
    assert_verified(moved(net, positions, events=events))


def test_a_move_needs_no_new_topology(monkeypatch):
    net = with_a_stiff_regulator_and_a_generator()
    net.gen["in_service"] = False
    pp.create_shunt(net, 3, -0.005, step=0)
    scenario = moved(net, {"shunt.0.step": [1.0, 0.0]}, by_events=True)
    scenario["controllers"] = {"relay": {"type": "tap_changer", "target": "trafo.0", "setpoint_pu": 0.97}}
    monkeypatch.delattr(StoredNetwork, "_build")
    assert cosim.run(scenario).summary["relay.operations"] > 0


@pytest.mark.parametrize("build", [without_generators, pytest.param(lambda: random_net(2), marks=pytest.mark.slow)])
def test_the_result_does_not_depend_on_the_way_to_the_positions(build):
    net = build()
    settings, positions = open_network(net=net).settings, random_positions(net, 40)
    for name, values in positions.items():
        values[-1] = settings.value[settings.name == name].item()
    wandering = cosim.run(moved(net, positions, by_events=True))["bus.vm_pu"].to_numpy()
    direct = cosim.run(moved(net, {name: values[:-3:-1] for name, values in positions.items()}, by_events=True))
    np.testing.assert_array_equal(direct["bus.vm_pu"].to_numpy(), wandering[:-3:-1])


def test_on_an_unbalanced_feeder_any_positions_give_what_opendss_gives(tmp_path):
    banks = "new capacitor.delta bus1=mid kv=12.47 conn=delta kvar=[200 300] numsteps=2 states=[0 0]"
    path = write_feeder(tmp_path, SERVICE, FOUR_WIRES, banks)
    positions = {
        "trafo.shop.tap_pos": [16, -7, 2.5],
        "trafo.service.tap_pos": [-16, 3, 3],
        "capacitor.delta.step": [2, 1, 0],
    }
    events = [{"at": f"2023-01-01 0{h}:00", "set": {n: p[h] for n, p in positions.items()}} for h in range(3)]
    results = cosim.run(feeder_scenario(path, hours=3, events=events, record=["node.vm_pu"]), verify=3)
    assert results.summary["verified_steps"] == 3 and results.summary["verify_vm_error_pu"] < 1e-6


def test_a_series_capacitor_with_no_step_closed_parts_the_feeder(tmp_path):
    path = write_feeder(tmp_path, "edit line.tail bus1=behind\nnew capacitor.series bus1=mid bus2=behind cuf=2000")
    events = [{"at": "2023-01-01 01:00", "duration": "1h", "set": {"capacitor.series.step": 0}}]
    results = cosim.run(feeder_scenario(path, hours=3, events=events, record=["node.vm_pu"]))
    assert results["node.vm_pu"]["end.1"].isna().tolist() == [False, True, False]


@pytest.mark.slow
def test_threads_see_the_taps_that_events_set():
    net = without_generators()
    events = [{"at": at(3000), "set": {name: values[0] for name, values in random_positions(net, 1).items()}}]
    scenario = {"time": {"start": START, "duration": "6000h"}, "network": {"net": net}, "events": events}
    one, two = (cosim.Simulation(scenario | {"record": ["bus.vm_pu"]}, threads=n).run()["bus.vm_pu"] for n in (1, 2))
    assert one.equals(two) and len(one.drop_duplicates()) == 2 and not one.iloc[2999].equals(one.iloc[3000])
