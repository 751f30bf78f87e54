"""Loads with shares of constant impedance and current, against `runpp` and against arithmetic."""

import numpy as np
import pandapower as pp
import pytest
from builders import run, scenario
from networks import empty_net, feeder, runpp

import cosim
from cosim.errors import InputError

SOLVERS = ["fast", pytest.param("pandapower", marks=pytest.mark.slow)]
SHARES = {"const_z_p_percent": 30, "const_i_p_percent": 50, "const_z_q_percent": 100, "const_i_q_percent": 0}


def dependent_feeder():
    net = feeder()
    net.load = net.load.assign(**SHARES, scaling=2.0)
    return net


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("generator", [None, "holds its voltage", "is at its limit"])
@pytest.mark.slow
def test_they_act_as_in_runpp(generator, solver):
    net = dependent_feeder()
    if generator:
        pp.create_gen(net, 1, 0.02, vm_pu=0.995, max_q_mvar=0.01)
        pp.set_user_pf_options(net, enforce_q_lims=generator == "is at its limit")
    results = run(2, values={"demand": [1, 0.4]}, network={"net": net, "load_profile": "demand", "solver": solver})
    assert not [note for note in results.notes if note.code == "network_reading"]
    for step, scaling in enumerate([2.0, 0.8]):
        net.load["scaling"] = scaling
        runpp(net)
        np.testing.assert_allclose(results.values("bus.vm_pu")[step], net.res_bus.vm_pu, atol=1e-7, rtol=0)
        assert results.values("grid.import_kw")[step] == pytest.approx(1000 * net.res_ext_grid.p_mw[0], rel=1e-6)
        assert results.values("network.own_load_kw")[step] == pytest.approx(1000 * net.res_load.p_mw.sum(), rel=1e-6)


def resistor(r_pu):
    net = empty_net()
    pp.create_buses(net, 2, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, r_pu, 1e-9, 0, 10)
    return net


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_each_load_of_a_bus_keeps_its_own_shares_and_the_run_says_that_runpp_differs(solver):
    """With z v^2 + i v + p drawn over the resistance r, v (1 - v) = r (z v^2 + i v + p)."""
    net, r, z, i, p = resistor(0.1), 0.1, 1.0, 0.3, -0.5
    pp.create_load(net, 1, z, const_z_p_percent=100)
    pp.create_sgen(net, 1, -p)
    components = {"ours": {"type": "load", "bus": 1, "p_kw": 1000 * i, "current_share": 1}}
    results = run(network={"net": net, "solver": solver}, components=components)
    v = max(np.roots([1 + r * z, r * i - 1, r * p]))
    assert results.values("bus.vm_pu")[0, 1] == pytest.approx(v, abs=1e-7)
    assert results.values("ours.p_kw")[0] == pytest.approx(1000 * i * v, rel=1e-6)
    assert any("load 0: each depends on the voltage by its own shares" in note for note in results.notes)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_impedance_is_supplied_where_constant_power_would_collapse(solver):
    net = resistor(0.3)
    pp.create_load(net, 1, 1.0, const_z_p_percent=100)
    assert run(network={"net": net, "solver": solver}).values("bus.vm_pu")[0, 1] == pytest.approx(1 / 1.3, abs=1e-7)


@pytest.mark.slow
def test_verify_agrees_through_an_outage_and_an_island():
    components = {
        "ours": {"type": "load", "bus": 3, "p_kw": 20, "impedance_share": 0.6},
        "bess": {"type": "battery", "bus": 2, "power_kw": 400, "energy_kwh": 2000, "grid_forming": True},
    }
    events = [{"at": "2023-01-02 01:00", "outage": "line.0"}, {"at": "2023-01-02 02:00", "outage": "line.1"}]
    results = cosim.run(
        scenario(3, network={"net": dependent_feeder()}, components=components, events=events), verify=3
    )
    assert results.summary["verify_vm_error_pu"] < 1e-7


def test_the_nets_option_turns_it_off():
    net = dependent_feeder()
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    assert run(network={"net": net}).values("network.own_load_kw")[0] == pytest.approx(200)


def test_shares_above_the_whole_are_refused():
    net = dependent_feeder()
    net.load.loc[1, "const_i_q_percent"] = 1
    with pytest.raises(InputError, match=r"load 1: .* at most 100%"):
        run(network={"net": net})
