"""Reactive limits and extended wards, against `runpp`."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from builders import run, scenario
from networks import CASES, copied, empty_net, feeder, runpp

import cosim
from cosim.errors import InputError

pytestmark = pytest.mark.slow

case118 = copied(pn.case118)


def assert_as_runpp(results, net, step=0):
    runpp(net)
    np.testing.assert_allclose(results.values("bus.vm_pu")[step], net.res_bus.vm_pu[net.bus.index], atol=1e-7, rtol=0)
    assert results.values("grid.import_kw")[step] == pytest.approx(1000 * net.res_ext_grid.p_mw.sum(), rel=1e-6)


@pytest.mark.parametrize("build", [CASES["case14"], pytest.param(case118, marks=pytest.mark.slow)])
def test_enforced_limits_act_as_in_runpp(build):
    factors = [1.2, 0.7, 1.0]  # a limit that binds in one step must not stay for the next
    network = {"net": build(), "load_profile": "demand"}
    results = run(3, values={"demand": factors}, network=network | {"enforce_q_lims": True})
    for step, factor in enumerate(factors):
        net = build()
        net.load.scaling *= factor
        pp.set_user_pf_options(net, enforce_q_lims=True)
        assert_as_runpp(results, net, step)
    free = run(3, values={"demand": factors}, network=network)
    assert abs(free.values("bus.vm_pu") - results.values("bus.vm_pu")).max() > 1e-3


def limited_feeder():
    net = feeder()
    pp.create_gens(net, [3, 3], 0.01, vm_pu=1.0, min_q_mvar=-0.01, max_q_mvar=[0.01, 0.02])
    pp.create_sgen(net, 2, 0.02, 0.05, scaling=0.5, min_q_mvar=-0.01, max_q_mvar=0.01)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_the_nets_own_option_counts_unless_the_key_overrules_it(solver):
    net = limited_feeder()
    assert_as_runpp(run(network={"net": net, "solver": solver}), net)
    assert net.res_gen.q_mvar.tolist() == pytest.approx([0.01, 0.02])
    overruled = run(network={"net": net, "solver": solver, "enforce_q_lims": False})
    assert overruled.values("bus.vm_pu")[0, 3] == pytest.approx(1.0)
    assert net.user_pf_options == {"enforce_q_lims": True}


def test_limits_hold_after_switching():
    events = [{"at": "2023-01-02 01:00", "outage": "line.0"}]
    results = run(2, network={"net": CASES["case30"](), "enforce_q_lims": True, "load_scale": 1.3}, events=events)
    net = CASES["case30"]()
    net.load.scaling, net.line.loc[0, "in_service"] = 1.3, False
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert_as_runpp(results, net, 1)
    assert np.isclose(net.res_gen.q_mvar, net.gen.max_q_mvar).any()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("reactive_capability_curve", True, "does not follow"), ("min_q_mvar", 1.0, "min_q_mvar is above")],
)
def test_limits_that_cannot_be_enforced_are_refused(column, value, message):
    net = limited_feeder()
    net.gen[column] = value
    with pytest.raises(InputError, match=f"gen 0, 1: .*{message}"):
        run(network={"net": net})


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_xwards_act_as_in_runpp_and_the_power_balances(solver):
    net = feeder()
    pp.create_xward(net, 2, 0.5, 0, 0, 0, 1, 1, 1.0, in_service=False)
    pp.create_xward(net, 3, 0.02, 0.01, 0.03, -0.01, 0.02, 0.1, 1.02, index=7)
    pp.create_xward(net, 0, 0.1, 0, 0.2, 0, 0, 30, 1.01)
    results = run(network={"net": net, "solver": solver, "enforce_q_lims": True})
    assert_as_runpp(results, net)
    drawn_kw = sum(results.values(f"network.{key}")[0] for key in ("own_load_kw", "shunt_kw", "loss_kw"))
    assert drawn_kw == pytest.approx(results.values("grid.import_kw")[0], rel=1e-7)
    assert any("xward 7: the loss in r_ohm" in note for note in results.notes)


def test_an_xward_does_not_keep_a_cut_off_part_alive():
    net = feeder()
    pp.create_xward(net, 3, 0.02, 0.01, 0.03, -0.01, 0.02, 0.1, 1.02)
    events = [{"at": "2023-01-02 01:00", "outage": "line.1"}]
    results = cosim.run(scenario(2, network={"net": net}, events=events), verify=2)
    net.line.loc[1, "in_service"] = False
    assert_as_runpp(results, net, 1)


def test_a_limit_that_leads_past_a_collapse_gives_no_number():
    """Over x = 1 p.u., holding 1 p.u. at 70 degrees takes 1 - cos(70) of Q. Past 60, less Q means more voltage."""
    net = empty_net()
    pp.create_buses(net, 2, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 1, 0, 1)
    pp.create_gen(net, 1, -np.sin(np.radians(70)), max_q_mvar=0.99 * (1 - np.cos(np.radians(70))))
    network = {"net": net, "on_failure": "continue"}
    assert run(network=network).summary["failed_steps"] == 0
    assert run(network=network | {"enforce_q_lims": True}).summary["failed_steps"] == 1
