import networks
import numpy as np
import pandapower as pp
import pytest
from builders import scenario

from cosim.engine.inputs import Inputs
from cosim.network.model import BASE_KW
from cosim.studies.reduction.state_flows import FIRST_LIMIT, IMPORT, LOSS, Limits, StateFlows
from cosim.studies.reduction.stress import at_nodes

BUSES = [0, 5, 13]  # the slack, a generator that holds its voltage, and a load
STORAGE_PU = np.array([[1.0, -2], [3, -1], [-4, 5]])


def case14():
    net = networks.CASES["case14"]()
    net.line["max_i_ka"] = 1.0
    return net


@pytest.fixture(scope="module")
def flows():
    network = Inputs(scenario(network={"net": case14()})).network
    topology, (p_kw, q_kvar) = network.topology(), networks.bus_injections(network)
    draws_kva = np.tile(at_nodes(topology, p_kw + 1j * q_kvar)[:, None], 2)
    limits = Limits(np.full(14, 0.95), np.full(14, 1.05), 100, np.inf, np.inf)
    return StateFlows(topology, draws_kva, topology.node_of_bus[BUSES].tolist(), limits)


def test_each_state_agrees_with_pandapower(flows):
    outputs = flows.solve(STORAGE_PU, None).outputs
    for state, storage_pu in enumerate(STORAGE_PU.T):
        net = case14()
        pp.create_loads(net, BUSES, storage_pu * BASE_KW / 1000)
        networks.runpp(net)
        loss_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
        assert outputs[[IMPORT, LOSS], state] * BASE_KW / 1000 == pytest.approx([net.res_ext_grid.p_mw.sum(), loss_mw])
        loading = net.res_line.loading_percent.max()
        overloads = outputs[FIRST_LIMIT:, state][flows.kind_of_limit >= 2]
        assert 100 * np.sqrt(overloads.max() + 1) == pytest.approx(loading)


def test_the_derivatives_are_those_of_finite_differences(flows):
    flow, nudge = flows.solve(STORAGE_PU, None), 0.01
    weights = np.zeros(flow.outputs.shape)
    weights[IMPORT], weights[FIRST_LIMIT] = 1, 5
    curvature = flows.curvature(flow, weights)
    for site, unit in enumerate(np.eye(3)):
        ahead, behind = (flows.solve(STORAGE_PU + sign * nudge * unit[:, None], flow) for sign in (1, -1))
        np.testing.assert_allclose(flow.slopes[site], (ahead.outputs - behind.outputs) / (2 * nudge), atol=1e-8)
        second = (weights * (ahead.slopes - behind.slopes)).sum(axis=1) / (2 * nudge)
        np.testing.assert_allclose(curvature[site], second, atol=1e-8)


def test_a_state_beyond_what_the_network_can_carry_has_no_flow(flows):
    assert flows.solve(1000 * STORAGE_PU, None) is None
