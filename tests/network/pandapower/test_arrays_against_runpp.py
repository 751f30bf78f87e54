"""The arrays, solved by a dense Newton's method, give what `runpp` gives for the user's own net."""

import dense_flow
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from networks import CASES, bus_injections, feeder, random_net, runpp
from numpy.testing import assert_allclose

from cosim.network.sources import open_network


def assert_as_runpp(network, net, changes=(), forming_units=()):
    """`net` has the changes made in its tables."""
    topology, powers = network.topology(changes, forming_units), bus_injections(network)
    dense = dense_flow.solve(network, topology, *powers)
    runpp(net)
    assert_allclose(dense.vm_pu, net.res_bus.vm_pu.loc[network.buses.id], atol=1e-8, rtol=0)
    turn = (dense.va_degree - net.res_bus.va_degree.loc[network.buses.id] + 180) % 360 - 180
    assert np.nanmax(abs(turn)) < 1e-6
    assert_allclose(np.append(abs(topology.start_v), np.nan)[topology.node_of_bus], dense.vm_pu, atol=1e-8)
    losses = [net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance")]
    switch_loss = (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"].sum()
    assert dense.loss_kw == pytest.approx(1000 * (sum(losses) + switch_loss), rel=1e-7)
    supply = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
    assert dense.slack_p_kw.sum() == pytest.approx(1000 * supply, abs=1e-3)
    for position in np.flatnonzero(network.branches.rated):
        expected = net[f"res_{network.branches.kind[position]}"].loading_percent[network.branches.id[position]]
        assert np.nan_to_num(dense.loading_percent[position]) == pytest.approx(np.nan_to_num(expected), abs=1e-5)
    assert_same_solution(network.solve_by_reference(changes, forming_units, *powers), dense)
    return dense


def assert_same_solution(reference, dense):
    assert_allclose(reference.vm_pu, dense.vm_pu, atol=1e-8, rtol=0)
    for name in ("loading_percent", "p_kw", "q_kvar", "loss_kw", "shunt_kw"):
        assert_allclose(getattr(reference, name), getattr(dense, name), atol=1e-3, rtol=0, err_msg=name)
    for name in ("slack_p_kw", "slack_q_kvar"):
        expected = np.zeros(len(getattr(reference, name)))
        expected[: len(getattr(dense, name))] = getattr(dense, name)
        assert_allclose(getattr(reference, name), expected, atol=1e-3, rtol=0, err_msg=name)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_published_cases(name):
    net = CASES[name]()
    dense = assert_as_runpp(open_network(net=net), net)
    if name == "case33bw":  # Baran and Wu's feeder
        assert dense.loss_kw == pytest.approx(202.677, abs=5e-4)
        assert dense.vm_pu.min() == pytest.approx(0.91309, abs=5e-6)


def change_at_random(network, net, rng):
    settings, changes = network.settings, []
    for row in rng.choice(len(settings.name), 6, replace=False):
        name = str(settings.name[row])
        if not name.startswith(("grid", "gen", "ext_grid")):
            kind, id_, column = name.split(".")
            is_flag = column in ("in_service", "closed")
            value = (
                not settings.value[row] if is_flag else rng.integers(settings.lowest[row], settings.highest[row] + 1)
            )
            net[kind].loc[int(id_), column] = value
            changes.append((name, float(value)))
    return tuple(changes)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_nets_before_and_after_changes(seed):
    net = random_net(seed)
    network = open_network(net=net)
    assert_as_runpp(network, net)
    assert_as_runpp(network, net, change_at_random(network, net, np.random.default_rng(seed)))


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi", "switch_rx_ratio": 0.5, "neglect_open_switch_branches": True, "trafo3w_losses": "lv"},
        {"calculate_voltage_angles": False, "consider_line_temperature": True, "trafo3w_losses": "star"},
    ],
)
def test_the_nets_own_options_apply(options):
    net = random_net(0)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.trafo3w = net.trafo3w.drop(columns="loss_side", errors="ignore")
    pp.set_user_pf_options(net, **options)
    assert_as_runpp(open_network(net=net), net)


def test_every_tap_and_step_setting_takes_effect():
    net = random_net(1)
    network, changes = open_network(net=net), []
    for name, highest in zip(network.settings.name.tolist(), network.settings.highest, strict=True):
        if name.endswith(("tap_pos", "step")):
            kind, id_, column = name.split(".")
            net[kind].loc[int(id_), column] = highest
            changes.append((name, highest))
    assert sorted(name.split(".")[0] for name, _ in changes) == ["shunt", "trafo", "trafo", "trafo3w"]
    assert_as_runpp(network, net, tuple(changes))


def test_tabulated_taps_and_shunt_steps():
    net = feeder()
    steps = {"id_characteristic": 0, "step": [-1, 0, 1]}
    tap = {"voltage_ratio": [0.97, 1, 1.04], "angle_deg": [-1.0, 0, 2], "vk_percent": [5.5, 6, 7], "vkr_percent": 1.2}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | tap)
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0, tap_min=-1, tap_max=1)
    net["shunt_characteristic_table"] = pd.DataFrame(
        steps | {"step": [0, 1, 2], "q_mvar": [0, -0.01, -0.05], "p_mw": 0}
    )
    pp.create_shunt(net, 3, 0, step=1, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    network = open_network(net=net)
    net.trafo["tap_pos"], net.shunt["step"] = 1, 2
    assert_as_runpp(network, net, (("trafo.0.tap_pos", 1), ("shunt.0.step", 2)))


def test_a_grid_forming_unit_feeds_its_island_as_an_external_grid_would():
    net = feeder()
    network = open_network(net=net)
    changes, forming_units = (("line.0.in_service", 0),), (1, 3, 2)
    net.line.loc[0, "in_service"] = False
    pp.create_ext_grid(net, 3)
    assert_as_runpp(network, net, changes, forming_units)
    assert network.topology(changes, forming_units).island_of_bus.tolist() == [0, 0, 2, 2]


def test_a_grid_forming_unit_overrules_a_generator_on_its_bus_and_feeds_back_through_the_transformer():
    net = feeder()
    pp.create_gen(net, 2, 0.02, vm_pu=0.99)
    network, changes = open_network(net=net), (("grid.in_service", 0),)
    dense = dense_flow.solve(network, network.topology(changes, (2,)), *bus_injections(network))
    assert dense.vm_pu[2] == 1
    assert dense.slack_p_kw[1] == pytest.approx(100 - 20 + dense.loss_kw)
    assert_same_solution(network.solve_by_reference(changes, (2,), *bus_injections(network)), dense)


def test_no_supply_passes_through_a_bus_out_of_service():
    net = feeder()
    dark, beyond, mv, lv = pp.create_buses(net, 4, [110, 20, 20, 10], in_service=[False, True, True, True])
    for bus in (0, beyond):
        pp.create_transformer(net, dark, bus, "25 MVA 110/20 kV")
    pp.create_switch(net, 0, mv, "b")
    pp.create_transformer3w(net, dark, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [beyond, lv], 1.0)
    network = open_network(net=net)
    dense = dense_flow.solve(network, network.topology(), *bus_injections(network))
    assert np.flatnonzero(np.isnan(dense.vm_pu)).tolist() == [dark, beyond]
    assert dense.p_kw[network.branches.kind == "trafo3w"] == 0
    assert_same_solution(network.solve_by_reference((), (), *bus_injections(network)), dense)


def test_a_line_without_reactance_follows_ohms_law():
    net = feeder()
    net.line = net.line.assign(x_ohm_per_km=0.0, c_nf_per_km=0.0)
    network = open_network(net=net)
    solution = network.solve_by_reference((), (), *bus_injections(network))
    current_ka = np.hypot(0.05, 0.01) / (np.sqrt(3) * 0.4 * solution.vm_pu[3])
    assert solution.p_kw[1] - 50 == pytest.approx(3000 * current_ka**2 * 0.1 * net.line.r_ohm_per_km[1])
    assert_same_solution(solution, dense_flow.solve(network, network.topology(), *bus_injections(network)))


def test_a_base_case_without_a_solution_still_opens():
    net = feeder()
    net.load["scaling"] = 100.0
    network = open_network(net=net)
    p_kw, q_kvar = bus_injections(network)
    assert network.solve_by_reference((), (), p_kw, q_kvar) is None
    dense = dense_flow.solve(network, network.topology(), p_kw / 100, q_kvar / 100)
    assert_allclose(dense.vm_pu, runpp(feeder()).res_bus.vm_pu, atol=1e-8)
    assert_same_solution(network.solve_by_reference((), (), p_kw / 100, q_kvar / 100), dense)


def test_the_matrix_has_every_diagonal_and_a_symmetric_pattern():
    topology = open_network(net=random_net(2)).topology()
    rows = np.repeat(np.arange(len(topology.start_v)), np.diff(topology.y_start))
    entries = set(zip(rows, topology.y_node, strict=True))
    assert len(entries) == len(rows)
    assert entries == {(column, row) for row, column in entries} | {(row, row) for row in rows}
    assert np.all(np.diff(topology.port_branch) >= 0)
