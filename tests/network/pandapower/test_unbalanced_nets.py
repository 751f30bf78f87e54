"""`unbalanced: true`, against `runpp_3ph` on the user's own net."""

import math
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from builders import run, scenario
from networks import feeder, unbalanced_net

import cosim
from cosim.errors import InputError
from cosim.network.sources import open_network

pytestmark = pytest.mark.slow


def by_phase(net, **keys):
    return {"net": net, "unbalanced": True, **keys}


def assert_as_runpp_3ph(results, net, step=0, devices_kw=0):
    net.sn_mva = 0.1  # its tolerance is a fixed share of this
    with warnings.catch_warnings(action="ignore"):
        pp.runpp_3ph(net, numba=False, max_iteration=100)

    def ours(signal):
        return results.values(signal)[step]

    buses = net.res_bus_3ph
    np.testing.assert_allclose(ours("node.vm_pu"), buses[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].values.ravel(), atol=1e-7)
    np.testing.assert_allclose(ours("bus.unbalance_percent"), buses.unbalance_percent, atol=1e-5)
    for kind in ("line", "trafo"):
        theirs = net[f"res_{kind}_3ph"].loading_percent.fillna(0)
        np.testing.assert_allclose(np.nan_to_num(ours(f"{kind}.loading_percent")), theirs, atol=1e-4)
    loss_mw = sum(net[f"res_{kind}_3ph"].filter(regex="^pl_").sum().sum() for kind in ("line", "trafo"))
    assert ours("network.loss_kw") == pytest.approx(1000 * loss_mw, rel=1e-5)
    drawn_kw = sum(ours(f"network.{key}_kw") for key in ("own_load", "shunt", "loss")) - ours(
        "network.own_generation_kw"
    )
    assert ours("grid.import_kw") == pytest.approx(drawn_kw + devices_kw, rel=1e-6)


def test_the_european_feeder():
    results = run(network={"case": "ieee_european_lv_asymmetric", "unbalanced": True})
    assert_as_runpp_3ph(results, pn.ieee_european_lv_asymmetric())


@pytest.mark.parametrize("group", ["YNyn", "Yd"])
def test_every_element_with_devices_on_chosen_phases(group):
    net = unbalanced_net((group, "Dyn"))
    components = {
        "oven": {"type": "load", "bus": 4, "phases": ["c"], "p_kw": 9, "q_kvar": 2},
        "welder": {"type": "load", "bus": 5, "phases": [1, 3], "connection": "delta", "p_kw": 7},
    }
    results = run(network=by_phase(net), components=components)
    assert not [note for note in results.notes if note.code == "network_reading"]
    pp.create_asymmetric_load(net, 4, p_c_mw=0.009, q_c_mvar=0.002)
    pp.create_asymmetric_load(net, 5, p_c_mw=0.007, type="delta")
    assert_as_runpp_3ph(results, net, devices_kw=16)


def test_switching_taps_and_steps():
    changes = [
        ("switch", 0, "closed", True),
        ("trafo", 7, "tap_pos", -2),
        ("shunt", 0, "step", 3),
        ("trafo", 4, "tap_pos", 0.5),
        ("switch", 1, "closed", False),
        ("line", 1, "in_service", False),
    ]
    events = [
        {"at": f"2023-01-02 0{hour}:00", "set": {f"{kind}.{id_}.{column}": float(value)}}
        for hour, (kind, id_, column, value) in enumerate(changes, 1)
    ]
    net = unbalanced_net()
    net.trafo["tap_pos"] = net.trafo.tap_pos.astype(float)
    results = run(7, network=by_phase(net), events=events)
    assert_as_runpp_3ph(results, net)
    for step, (kind, id_, column, value) in enumerate(changes, 1):
        net[kind].loc[id_, column] = value
        assert_as_runpp_3ph(results, net, step)


def test_verify_agrees_in_an_island_and_with_loads_that_runpp_3ph_lacks():
    net = unbalanced_net()
    net.load["const_z_p_percent"] = 60.0
    pp.create_storage(net, 4, 0.005, 1)
    pp.create_ward(net, 5, 0.004, 0.001, 0.003, 0.002)
    pp.create_asymmetric_load(net, 0, 1.0, 0, 0.2)
    components = {"bess": {"type": "battery", "bus": 3, "power_kw": 300, "energy_kwh": 2000, "grid_forming": True}}
    events = [{"at": "2023-01-02 01:00", "outage": "trafo.7"}, {"at": "2023-01-02 02:00", "outage": "grid"}]
    results = cosim.run(scenario(3, network=by_phase(net), components=components, events=events), verify=3)
    assert results.summary["verify_vm_error_pu"] < 1e-7
    assert results.values("bess.p_kw")[1] < -50


def test_verify_agrees_where_runpp_3ph_itself_goes_wrong():
    """It gives NaN for a line to a bus out of service, and drops the zero sequence of a grid beside a shunt."""
    net = unbalanced_net()
    net.bus.loc[5, "in_service"] = False
    pp.create_ext_grid(net, 2, 1.0, 9, s_sc_max_mva=50, rx_max=0.3, x0x_max=1, r0x0_max=0.1)
    pp.create_asymmetric_load(net, 2, 0.3)
    summary = cosim.run(scenario(network=by_phase(net)), verify=1).summary
    assert summary["verify_vm_error_pu"] < 1e-6
    assert summary["verify_loss_error_kw"] < 1e-3


def test_a_balanced_net_gives_the_same_answer_both_ways():
    net = unbalanced_net()
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    net.load["const_i_p_percent"] = 40.0
    pp.create_sgen(net, 5, 0.02, type="PV")
    pp.create_motor(net, 6, 0.01, 0.8)
    components = {"roof": {"type": "pv", "bus": 6, "rated_kw": 30, "profile": 1}}
    one, three = (run(network=by_phase(net, unbalanced=flag), components=components) for flag in (False, True))
    np.testing.assert_allclose(three.values("bus.vm_pu"), one.values("bus.vm_pu"), atol=1e-7, rtol=0)
    for signal in ("grid.import_kw", "grid.import_kvar", "network.loss_kw", "network.shunt_kw"):
        np.testing.assert_allclose(three.values(signal), one.values(signal), rtol=1e-6)
    for signal in ("line.loading_percent", "trafo.loading_percent"):
        np.testing.assert_allclose(three.values(signal), one.values(signal), atol=1e-4)
    assert three.summary["unbalance_max_percent"] < 1e-6


def test_a_balanced_run_of_asymmetric_loads_names_the_key():
    assert any("network.unbalanced" in note for note in run(network={"net": unbalanced_net()}).notes)


def test_all_missing_data_are_named_at_once():
    with pytest.raises(InputError) as caught:
        open_network(net=feeder(), unbalanced=True)
    for words in ("line 0, 1", "r0_ohm_per_km", "trafo 0", "vk0_percent", "ext_grid 0", "s_sc_max_mva"):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "row", "values", "message"),
    [
        ("line", 2, {"x0_ohm_per_km": math.nan}, "line 2: .* needs x0_ohm_per_km,"),
        ("line", 2, {"r0_ohm_per_km": 0, "x0_ohm_per_km": 0}, "line 2: .* both 0"),
        ("trafo", 7, {"vector_group": None}, "trafo 7: .* needs its vector_group"),
        ("trafo", 7, {"vector_group": "Yzn"}, "trafo 7: the vector_group Yzn is not"),
        ("trafo", 7, {"vector_group": "Dyn11"}, "trafo 7: .* disagree"),
        ("trafo", 7, {"vector_group": "Dy"}, "load 1: connected in wye"),
        ("trafo", 7, {"xn_ohm": 2.0}, "trafo 7: an earthing impedance"),
        ("trafo", 7, {"vkr0_percent": 5.0}, "trafo 7: vkr0_percent is above"),
        ("switch", 1, {"z_ohm": 0.1}, "switch 1: a switch with an impedance"),
        ("asymmetric_sgen", 1, {"p_a_mw": -0.01}, "asymmetric_sgen 1: .* add up to zero"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(kind, row, values, message):
    net = unbalanced_net()
    for column, value in values.items():
        net[kind].loc[row, column] = value
    with pytest.raises(InputError, match=message):
        open_network(net=net, unbalanced=True)


def test_what_is_out_of_service_is_refused_only_when_it_is_switched_on():
    net = unbalanced_net()
    pp.create_line(net, 3, 6, 0.1, "NAYY 4x150 SE", in_service=False, index=20)
    pp.create_impedance(net, 3, 6, 0.1, 0.1, 1, in_service=False, index=21)
    pp.create_gen(net, 4, 0.01, slack=True, in_service=False, index=22)
    pp.create_transformer3w(net, 0, 1, 3, "63/25/38 MVA 110/20/10 kV", in_service=False, index=23)
    pp.create_transformer(net, 2, 3, "0.25 MVA 20/0.4 kV", in_service=False, index=24)
    pp.create_ext_grid(net, 1, in_service=False, index=25)
    results = cosim.run(scenario(network=by_phase(net)), verify=1)
    np.testing.assert_allclose(
        results.values("node.vm_pu"), run(network=by_phase(unbalanced_net())).values("node.vm_pu")
    )
    network = open_network(net=net, unbalanced=True)
    for id_, kind in enumerate(("line", "impedance", "gen", "trafo3w", "trafo", "ext_grid"), 20):
        with pytest.raises(InputError, match=f"{kind} {id_}: "):
            network.topology(((f"{kind}.{id_}.in_service", 1),))


@pytest.mark.parametrize("option", [{"unbalanced": False}, {"enforce_q_lims": True}])
def test_an_option_that_an_opendss_feeder_cannot_follow_is_refused(option):
    with pytest.raises(InputError, match=f"Remove .*{next(iter(option))}"):
        run(network={"file": "feeder.dss", **option})
