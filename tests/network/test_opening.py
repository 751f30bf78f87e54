"""What `open_network` describes, refuses and caches."""

import copy
import pickle
import random
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from networks import CASES, bus_injections, feeder, random_net
from numpy.testing import assert_array_equal

from cosim.errors import InputError
from cosim.network.pandapower import cases
from cosim.network.sources import open_network

pytestmark = pytest.mark.slow


def test_the_users_net_is_neither_changed_nor_shared():
    net = random_net(0)
    net.shunt["vn_kv"] = np.nan  # runpp fills this in
    before = copy.deepcopy(net)
    network = open_network(net=net)
    network.solve_by_reference((("grid.in_service", 0),), (0, 1), *bus_injections(network))
    assert net.keys() == before.keys()
    assert all(table.equals(before[name]) for name, table in net.items() if isinstance(table, pd.DataFrame))
    net.bus.loc[:, "vn_kv"] = 1.0
    assert_array_equal(network.buses.vn_kv, before.bus.vn_kv)


def test_description_follows_the_users_tables():
    net = feeder()
    far = pp.create_bus(net, 0.4, index=10**9, name=17, geodata=(3, 4), min_vm_pu=0.92)
    pp.create_switch(net, 3, far, "b", index=7)
    pp.create_sgen(net, far, 0.02, 0.01, scaling=0.5, name="roof")
    network = open_network(net=net)
    assert network.buses.id.tolist() == [0, 1, 2, 3, 10**9]
    assert network.buses.name.tolist() == ["grid", "station", "middle", "end", "17"]
    assert_array_equal(network.buses.vm_min_pu, [np.nan] * 4 + [0.92])
    assert (network.buses.x[4], network.buses.y[4]) == (3, 4)
    branches = network.branches
    assert list(zip(branches.kind, branches.id, branches.from_bus, branches.to_bus, branches.rated, strict=True)) == [
        ("line", 0, 1, 2, True),
        ("line", 1, 2, 3, True),
        ("trafo", 0, 0, 1, True),
        ("switch", 7, 3, 4, False),
    ]
    assert [part[-1] for part in vars(network.injections).values()][:6] == ["sgen", 0, "roof", 4, -10, -5]
    assert network.topology().node_of_bus.tolist() == [0, 1, 2, 3, 3]
    assert network.topology((("switch.7.closed", 0),)).node_of_bus.tolist() == [0, 1, 2, 3, -1]


def test_placeholder_ratings_give_no_loading():
    converted = feeder()
    converted.trafo["sn_mva"], converted.line["max_i_ka"] = 99.999, [0, np.nan]
    for net in (CASES["case33bw"](), CASES["case14"](), converted):
        network = open_network(net=net)
        assert not network.branches.rated.any()
        assert not network.topology().port_rating.any()


def test_without_a_slack_everything_is_dead():
    net = feeder()
    pp.create_gen(net, 3, 0.01, slack=True)
    network, changes = open_network(net=net), (("grid.in_service", 0),)
    topology = network.topology(changes)
    assert (len(topology.start_v), topology.y_start.tolist(), len(topology.port_branch)) == (0, [0], 0)
    assert topology.island_of_bus.tolist() == topology.node_of_bus.tolist() == [-1] * 4
    assert np.isnan(network.solve_by_reference(changes, (), *bus_injections(network)).vm_pu).all()
    assert network.topology((("ext_grid.0.in_service", 0),)).slack_node.tolist() == [3]


def test_a_generator_taken_out_stops_holding_its_voltage():
    net = feeder()
    pp.create_gen(net, 3, 0.01, index=4)
    network = open_network(net=net)
    assert network.topology().pv_node.tolist() == [3]
    assert network.topology((("gen.4.in_service", 0),)).pv_node.tolist() == []


def test_a_tap_that_pandapower_ignores_is_noted_and_cannot_be_moved():
    net = feeder()
    net.trafo = net.trafo.assign(tap_changer_type=None, tap_pos=2)
    network = open_network(net=net)
    assert network.notes[0].startswith("trafo 0: tap_pos has no effect")
    with pytest.raises(InputError, match="tap_changer_type"):
        network.topology((("trafo.0.tap_pos", 1),))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("lines.1.in_service", 0), "Did you mean 'line.1.in_service'"),
        (("trafo.0.tap_pos", 3), "from -2 to 2"),
        (("line.1.in_service", 0.5), "cannot be 0.5"),
        (("trafo.0.tap_pos", np.nan), "cannot be nan"),
    ],
)
def test_a_bad_change_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        open_network(net=feeder()).topology((change,))


@pytest.mark.parametrize(
    ("kind", "create"),
    [
        ("dcline", lambda net: pp.create_dcline(net, 1, 3, 0.01, 0, 0, 1, 1, index=9)),
        ("svc", lambda net: pp.create_svc(net, 2, 1, -10, 1, 90, index=9)),
    ],
)
def test_an_unsupported_element_is_refused_by_name_while_in_service(kind, create):
    net = feeder()
    create(net)
    with pytest.raises(InputError, match=f"{kind} 9: .* not supported"):
        open_network(net=net)
    net[kind].loc[9, "in_service"] = False
    assert open_network(net=net).digest == open_network(net=feeder()).digest


@pytest.mark.parametrize("option", [{"enforce_q_lims": 2}, {"distributed_slack": True}, {"trafo_loading": "power"}])
def test_an_unsupported_option_is_refused_by_name(option):
    net = feeder()
    pp.create_gen(net, 3, 0.01)
    pp.set_user_pf_options(net, **option)
    with pytest.raises(InputError, match=next(iter(option))):
        open_network(net=net)


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        ("load", {"p_mw": [0.1, np.nan]}, "load 1: p_mw is not a number"),
        ("load", {"bus": [2, 99]}, "load 1: bus is not in the bus table"),
        ("line", {"length_km": [0, 1]}, "line 0: length_km is not a positive number"),
        ("line", {"r_ohm_per_km": [0, 1], "x_ohm_per_km": 0}, "line 0: no finite admittance"),
        ("trafo", {"vkr_percent": 50}, "trafo 0: vk_percent is zero or below vkr_percent"),
        ("trafo", {"tap_dependent_impedance": True}, "trafo 0: tap_dependent_impedance is not supported"),
        ("gen", {"bus": 0}, "joined at bus 0 differ in vm_pu"),
        ("switch", {"bus": 3}, "switch 0: element is no line that the switch can reach"),
    ],
)
def test_a_malformed_element_is_named(kind, values, message):
    net = feeder()
    pp.create_gen(net, 3, 0.01, vm_pu=0.99)
    pp.create_switch(net, 1, 0, "l")
    net[kind] = net[kind].assign(**values)
    with pytest.raises(InputError, match=message):
        open_network(net=net)


def test_an_isolated_part_is_noted():
    net = feeder()
    net.line.loc[0, "in_service"] = False
    assert open_network(net=net).notes == ("bus 2, 3: no path to a slack bus, so not energised.",)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"case": "case33"}, "Did you mean 'case33bw'"),
        ({"case": "cigre-mv"}, "Did you mean 'create_cigre_network_mv'"),
        ({"case": "create_empty_network"}, "no case"),
        ({"case": "sorted_from_json"}, "no case"),
        ({"net": {}}, "not a pandapower network"),
        ({"case": "case9", "file": "case9.m"}, "exactly one source"),
    ],
)
def test_a_bad_source_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        open_network(**source)


def test_a_case_that_pandapower_draws_at_random_is_always_the_same():
    cables = []
    for seed in (1, 2):
        random.seed(seed)
        cables.append(cases.build_case("create_kerber_landnetz_kabel_1").line.std_type.tolist())
        assert random.random() == random.Random(seed).random()
    assert cables[0] == cables[1]


def test_the_cache_follows_the_content():
    changes, longer = (("trafo.0.tap_pos", 1),), feeder()
    longer.line["length_km"] *= 2
    short, long = (open_network(net=net).topology(changes).port_y[0, 1] for net in (feeder(), longer))
    assert short == pytest.approx(2 * long)


def test_a_second_run_imports_neither_pandapower_nor_scipy(tmp_path, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path))
    pp.to_json(feeder(), str(tmp_path / "net.json"))
    run = f"""
from cosim.network.sources import open_network
network = open_network(file={str(tmp_path / "net.json")!r})
topology = network.topology((("line.1.in_service", 0), ("trafo.0.tap_pos", -1)), (3,))
"""
    exec(run, {})
    report = "import sys; print(topology.island_of_bus, {'pandapower', 'scipy', 'pandas'} & set(sys.modules))"
    second = subprocess.run([sys.executable, "-c", run + report], capture_output=True, text=True, check=True)
    assert second.stdout == "[0 0 0 1] set()\n"


def test_a_worker_without_the_cache_builds_the_same_topologies(tmp_path, monkeypatch):
    network, changes = open_network(net=feeder()), (("trafo.0.tap_pos", 2),)
    expected = network.topology(changes)
    sent = pickle.dumps(network)
    assert b"pandas" not in sent
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path))
    assert_array_equal(pickle.loads(sent).topology(changes).y, expected.y)
