"""Of the power flow's many solutions, only the one that grows from no load is a result."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from builders import run, scenario
from networks import empty_net

import cosim
from cosim.network.powerflow import start
from cosim.network.sources import open_network

Z_PU = 0.1 + 0.3j  # at 1 kV and 1 MVA, ohms are p.u. and so are MW
# Lagging, with a false solution near 0; close to collapse; and leading, with a false solution above 0.9 p.u.
LIGHT, HEAVY, LEADING = 0.1 + 0.05j, 1.2 + 0j, 2.05 - 3.35j


class Watcher(cosim.Controller):
    vm_pu = cosim.reads("network.vm_min_pu")

    def control(self, clock):
        pass


def both_solutions(load):
    """Behind Z from 1 p.u.: |V|^2 - V = -S conj(Z), a quadratic in the real part of V."""
    drop = load * np.conj(Z_PU)
    return 0.5 + np.array([1, -1]) * np.sqrt(0.25 - drop.real - drop.imag**2) + 1j * drop.imag


def star(*loads, generator=False):
    """Each load on a line of its own from the slack, bus 0. A generator on another makes Newton solve each step."""
    net = empty_net()
    pp.create_buses(net, 1 + len(loads) + generator, 1.0)
    pp.create_ext_grid(net, 0)
    for bus in net.bus.index[1:]:
        pp.create_line_from_parameters(net, 0, bus, 1, Z_PU.real, Z_PU.imag, 0, 1e5)
    for bus, load in enumerate(loads, 1):
        pp.create_load(net, bus, load.real, load.imag)
    if generator:
        pp.create_gen(net, len(loads) + 1, 0.0)
    return net


def with_stored(net, v):
    net.res_bus = pd.DataFrame({"vm_pu": np.abs(v), "va_degree": np.angle(v, deg=True)}, net.bus.index)
    return net


def test_the_test_of_a_solution_is_no_voltage_threshold():
    (low_true, low_false), (high_true, high_false) = both_solutions(HEAVY), both_solutions(LEADING)
    assert abs(low_true) < 0.65 < 0.9 < abs(high_false)
    topology = open_network(net=star(HEAVY, LEADING)).topology()
    pairs = [(low_true, high_true), (low_true, high_false), (low_false, high_true), (low_false, high_false)]
    assert [start.collapses_passed(topology, np.array([1, *pair])) for pair in pairs] == [0, 1, 1, 2]


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
@pytest.mark.parametrize("load", [LIGHT, HEAVY, LEADING])
def test_a_file_that_brings_the_false_solution_gets_the_true_one(load, solver):
    true, false = both_solutions(load)
    net = with_stored(star(load, load, generator=True), [1, false, false, 1])  # two keep the determinant's sign
    results = run(network={"net": net, "solver": solver})
    assert results.values("bus.vm_pu")[0, 1:3] == pytest.approx(abs(true), abs=1e-7)


def test_stored_voltages_are_the_last_resort_and_are_tested_too(monkeypatch):
    monkeypatch.setattr(start._Equations, "follow", lambda self, load: None)
    topology, load = open_network(net=star(HEAVY)).topology(), np.array([0, HEAVY])
    true, false = both_solutions(HEAVY)
    for stored, expected in ((true, true), (false, 1)):
        turned = 1j * np.array([1, stored])
        assert start.start_voltages(topology, load, np.array([1, false]), turned)[1] == pytest.approx(expected)


@pytest.mark.parametrize("controllers", [{}, {"watch": Watcher()}], ids=["batched", "step by step"])
@pytest.mark.parametrize("generator", [False, True], ids=["sweeps", "newton"])
@pytest.mark.parametrize("base", [0j, HEAVY, LEADING, 9 + 0j], ids=["idle", "heavy", "leading", "unsolvable"])
@pytest.mark.slow
def test_jumps_between_heavy_steps_stay_on_the_true_solution(base, generator, controllers):
    rng = np.random.default_rng(0)
    drop_imag, margin = rng.uniform(-1.2, 1.2, 60), 10 ** rng.uniform(-4, 0, 60)
    loads = (0.25 - drop_imag**2 - margin + 1j * drop_imag) / np.conj(Z_PU)
    added = {"type": "load", "p_kw": "p", "q_kvar": "q"}
    results = run(
        len(loads),
        values={"p": 1000 * (loads - base).real, "q": 1000 * (loads - base).imag},
        network={"net": star(base, base, generator=generator)},
        components={"one": added | {"bus": 1}, "two": added | {"bus": 2}},
        controllers=controllers,
    )
    expected = [[abs(both_solutions(load)[0])] * 2 for load in loads]
    np.testing.assert_allclose(results.values("bus.vm_pu")[:, 1:3], expected, atol=1e-6, rtol=0)


def test_after_an_outage_and_in_an_island():
    net = star(HEAVY, generator=True)
    pp.create_line_from_parameters(net, 0, 1, 1, Z_PU.real, Z_PU.imag, 0, 1e5)
    true, false = both_solutions(HEAVY)
    battery = {"type": "battery", "bus": 0, "power_kw": 9000, "energy_kwh": 90000, "grid_forming": True}
    events = [{"at": "2023-01-02 01:00", "outage": "line.2"}, {"at": "2023-01-02 02:00", "outage": "grid"}]
    plan = scenario(3, network={"net": with_stored(net, [1, false, 1])}, components={"bess": battery}, events=events)
    results = cosim.run(plan, verify=3)
    expected = np.abs([both_solutions(HEAVY / 2)[0], true, true])
    assert results.values("bus.vm_pu")[:, 1] == pytest.approx(expected, abs=1e-7)
    assert results.values("bess.p_kw")[2] < -1200
    assert results.summary["verify_vm_error_pu"] < 1e-7


@pytest.mark.parametrize("shift_degree", [0, 150])
def test_a_generator_behind_a_charged_phase_shifter_takes_the_smaller_angle(tmp_path, shift_degree):
    """P = sin(angle) / x at both 30 and 150 degrees, where the voltages are the same and Q = (1 - cos) / x is not."""
    (path := tmp_path / "case.m").write_text(f"""function mpc = case
        mpc.baseMVA = 1;
        mpc.bus = [1 3 0 0 0 0 1 1 0 1; 2 2 0 0 0 0 1 1 {150 - shift_degree} 1];
        mpc.gen = [1 0 0 9 -9 1 1 1; 2 0.5 0 9 -9 1 1 1];
        mpc.branch = [1 2 0 1 0.02 0 0 0 1.0000001 {shift_degree} 1];""")
    for solver in ("fast", "pandapower"):
        results = run(network={"file": str(path), "solver": solver})
        assert results.values("grid.import_kvar")[0] == pytest.approx(1000 * (1 - np.sqrt(0.75) - 0.01), abs=1e-3)


def test_verify_does_not_confirm_a_false_start_of_ours(monkeypatch):
    false = both_solutions(HEAVY)[1]
    monkeypatch.setattr("cosim.network.energise.start_voltages", lambda *_: np.array([1, false, 1]))
    net = star(HEAVY, generator=True)
    net.line["x_ohm_per_km"] = [Z_PU.imag, 0.01]
    pp.create_line_from_parameters(net, 0, 2, 1, 1, 0, 0, 1e5)  # with no reactance, runpp cannot make its own start
    results = cosim.run(scenario(network={"net": net}), verify=1)
    assert results.summary["verify_vm_error_pu"] == pytest.approx(-np.diff(abs(both_solutions(HEAVY)))[0])
    assert "not_verified" in [note.code for note in results.notes]


def test_a_transmission_grid_with_no_stored_voltages():
    net = pn.case145()  # Newton's method diverges from our linear estimate
    pp.runpp(net, numba=False)
    expected, net.res_bus = net.res_bus.vm_pu, net.res_bus.iloc[:0]
    np.testing.assert_allclose(run(network={"net": net}).values("bus.vm_pu")[0], expected, atol=1e-7, rtol=0)
