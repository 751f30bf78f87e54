"""The solver for legs, against a dense solution and the conservation of power."""

import re

import numpy as np
import pytest
from dss_feeders import FOUR_WIRES, SERVICE, by_opendss, feeder_scenario, write_feeder
from phase_networks import AT, METER_ROW, NAMES, PROBE_ROW, UNBALANCE_ROW, dense_voltages, feeder, run, taken_kva

import cosim
from cosim.network.multiphase import Leg, Legs
from cosim.network.powerflow import arrays
from cosim.network.powerflow.arrays import EXCHANGE, LOSS, SHUNT, STATUS
from cosim.network.powerflow.load_models import beyond_rated_kva

LIMITS = {"v_min_pu": 0.95, "v_max_pu": 1.02, "v_low_pu": 0.6}
COEFFICIENTS = {4: (0.8, 3.0), 8: (0.2, 0.3, 0.5, 0.6, -0.1, 0.5, 0.5)}
PLACES = [  # start, end, kVA, rated voltage
    ("2.1", "2.4", 300 + 100j, 1),
    ("2.3", "2.4", 100 + 20j, 1),
    ("3.2", "0", 150 + 50j, 1),
    ("4.1", "0", 30 + 10j, 1),
    ("4.1", "4.2", 60 + 20j, 2),
    ("6.1", "6.2", 200 + 90j, 3**0.5),
    ("7.1", "0", 80 + 10j, 1),
    ("0", "7.2", 40 + 10j, 1),
]


def loads(model=1, places=PLACES, **limits):
    given = limits | {"model": model, "coefficients": COEFFICIENTS.get(model, ())}
    return [Leg(k, AT[a], AT[b], 1, kva, base_pu=base, **given) for k, (a, b, kva, base) in enumerate(places)]


def assert_matches_dense(legs, sizes, **options):
    network = feeder(legs)
    ours = run(network, sizes, **options)
    for step, size in enumerate(sizes):
        v = dense_voltages(network, legs, size)
        known = ours.topology.node_of_terminal >= 0
        np.testing.assert_allclose(ours.node_vm[known, step], abs(v[:-1])[known], atol=1e-7)
        taken = sum(taken_kva(leg, size, abs(v[leg.start] - v[leg.end]) / leg.base_pu) for leg in legs)
        beyond = taken - size * network.legs.nominal_kva.sum()
        trace = ours.trace[:, step]
        assert complex(*trace[METER_ROW : METER_ROW + 2]) == pytest.approx(beyond, abs=1e-3)
        assert trace[EXCHANGE] == pytest.approx(taken.real + trace[LOSS] + trace[SHUNT], abs=1e-3)
    return ours


def imbalance_kw(ours, rated_kw, islands=(0,)):
    supplied = sum(ours.trace[EXCHANGE + 2 * island] for island in islands)
    return abs(supplied - rated_kw - ours.trace[[METER_ROW, LOSS, SHUNT]].sum(axis=0)).max()


@pytest.mark.parametrize("model", range(1, 9))
def test_each_model_above_within_and_below_its_limits(model):
    ours = assert_matches_dense(loads(model, **LIMITS), [0.1, 0.7, 4.0])
    assert ours.node_vm[AT["3.2"], 0] > LIMITS["v_max_pu"] > LIMITS["v_min_pu"] > ours.node_vm[AT["4.1"], 2]


@pytest.mark.parametrize("model", [1, 6, 8])
def test_an_overload_that_makes_the_plain_iteration_diverge(model):
    ours = assert_matches_dense(loads(model, **LIMITS), [45.0])
    assert ours.node_vm[AT["4.1"], 0] < LIMITS["v_low_pu"]


@pytest.mark.parametrize("exponents", [(0.8, 3.0), (-0.5, 1.0), (0.1, 6.3)])
def test_powers_of_the_voltage(exponents):
    legs = Legs.of([Leg(0, 0, model=4, coefficients=exponents)])
    for v in (0.3, 0.8, 0.89, 1.0, 1.125, 1.5, 3.0):
        (beyond,) = beyond_rated_kva(legs, np.array([1 + 1j]), np.array([v]))
        assert [1 + beyond.real, 1 + beyond.imag] == pytest.approx(v ** np.array(exponents), rel=1e-9)


def test_generators_are_impedances_outside_their_limits():
    assert_matches_dense(loads(v_min_pu=0.9, v_max_pu=1.1), [-0.5, -12.0, 5.0])


@pytest.mark.parametrize("size", [0.05, 1.0, 3.0])
def test_a_neutral_that_only_loads_hold(size):
    star = [(f"7.{phase}", "7.4", kva, 1) for phase, kva in ((1, 100 + 30j), (2, 60 + 5j), (3, 20j))]
    ours = assert_matches_dense(loads(2, star), [size])
    assert ours.node_vm[AT["7.4"], 0] > 0.2
    assert ours.trace[arrays.VM_MIN, 0] > 0.9


@pytest.mark.parametrize("in_step", [False, True])
@pytest.mark.slow
def test_only_the_upper_solution_up_to_the_collapse_and_none_beyond(in_step):
    """One load behind an impedance z and a source E has a solution up to P = E^2 / (2 (|z| + R))."""
    network = feeder(loads(places=[("3.2", "0", 1000, 1)]))
    e = dense_voltages(network, [], 0)[AT["3.2"]]
    shunt = loads(2, [("3.2", "0", 1000, 1)])
    z = e / dense_voltages(network, shunt, 1)[AT["3.2"]] - 1
    power = abs(e) ** 2 / (2 * (abs(z) + z.real)) * np.array([0.5, 0.999, 1.001, 0.9999, 3, 0.2])
    ours = run(network, power, in_step=in_step)
    half = abs(e) ** 2 / 2 - power * z.real
    expected = np.sqrt(half + np.emath.sqrt(half**2 - abs(z * power) ** 2))
    np.testing.assert_allclose(ours.node_vm[AT["3.2"]], np.where(expected.imag, np.nan, expected.real), atol=1e-6)
    failed = [2, 4]
    assert np.flatnonzero(ours.trace[STATUS]).tolist() == failed
    assert np.isnan(ours.node_vm[:, failed]).all()
    assert np.isnan(ours.trace[1 : EXCHANGE + 2, failed]).all()


def test_a_load_whose_jump_at_a_limit_leaves_no_exact_solution():
    """Below 0.95 p.u. this load takes less Q, which lifts it above 0.95 p.u., where it takes more."""
    legs, sizes = loads(6, [("4.1", "0", 100 + 200j, 1)], v_min_pu=0.95), np.linspace(1.0, 2.6, 9)
    ours = run(feeder(legs), sizes)
    v = ours.node_vm[AT["4.1"]]
    assert v[0] > 0.955 > 0.945 > v[-1]
    assert not ours.trace[STATUS].any()
    assert imbalance_kw(ours, 100 * sizes) < 1e-3


def test_a_run_notes_a_load_that_passes_its_jump(tmp_path):
    path = write_feeder(tmp_path, "new load.cvr bus1=end conn=delta kv=12.47 kw=500 model=4 vminpu=0.95 vmaxpu=1.1")
    for factors, is_passed in (([0.1, 0.3], False), ([0.1, 3.0], True)):
        results = cosim.run(feeder_scenario(path, factors))
        assert (results["node.end.1.vm_pu"].min() < 0.95) == is_passed
        assert ("load_model_jump" in [note.code for note in results.notes]) == is_passed


def test_a_power_that_is_not_a_number_fails_its_step_alone():
    ours = run(feeder(loads(**LIMITS)), [1.0, np.nan, 1.0])
    assert ours.trace[STATUS].tolist() == [0, 1, 0]
    assert np.isnan(ours.node_vm[:, 1]).all()


@pytest.mark.parametrize("in_step", [False, True])
def test_results_by_bus_and_branch_and_the_probes(in_step):
    legs = loads(**LIMITS)
    network, conductor = feeder(legs), 3 + 6 + 2  # the third of the four-wire line
    probes = [("vm_pu", 2), ("unbalance_percent", 2), ("node_vm_pu", AT["2.4"]), ("v_imag", AT["5.2"])]
    probes += [("i_real", conductor), ("p_kw", 1), ("q_kvar", 1), ("loading_percent", 1), ("leg_vm_pu", 5)]
    ours, v = run(network, [0.3, 1.0], probes=probes, in_step=in_step), dense_voltages(network, legs, 1.0)
    line, phases = network.elements[2], v[AT["2.1"] : AT["2.4"]]
    current = line.y @ v[line.terminal]
    sequences, flow = abs(np.fft.ifft(phases)), 1000 * np.vdot(current[:4], v[line.terminal[:4]])
    expected = [abs(phases).mean(), 100 * sequences[2] / sequences[1], abs(v[AT["2.4"]]), v[AT["5.2"]].imag]
    expected += [current[2].real, flow.real, flow.imag, 100 * abs(current).max()]
    expected += [abs(v[AT["6.1"]] - v[AT["6.2"]]) / 3**0.5]
    np.testing.assert_allclose(ours.trace[PROBE_ROW:, 1], expected, rtol=2e-6)
    tables = ours.vm_pu[2, 1], ours.unbalance[2, 1], ours.loading[1, 1]
    np.testing.assert_allclose(tables, np.array(expected)[[0, 1, 7]], rtol=2e-6)
    assert np.isnan(ours.unbalance[[3, 4]]).all()
    assert ours.trace[UNBALANCE_ROW, 1] == np.nanmax(ours.unbalance[:, 1])
    lowest = min(abs(v[AT[name]]) for name in NAMES if not name.endswith("4"))
    assert ours.trace[[arrays.VM_MIN, arrays.VOLTAGE_EXCESS], 1] == pytest.approx([lowest, max(0.95 - lowest, 0)])


@pytest.mark.parametrize("after", ["", "open line.cable 2 3", "edit line.cable bus2=shop.1.2.3.0"])
def test_the_loss_in_lines_without_a_rating(after, tmp_path):
    path = write_feeder(tmp_path, FOUR_WIRES, SERVICE, after=after)
    path.write_text(re.sub(r"normamps=\d+", "", path.read_text()))
    results = cosim.run(feeder_scenario(path, [0.5, 1.0]))
    assert results.values("network.loss_kw") == pytest.approx(by_opendss(path, [0.5, 1.0]).loss_kw, rel=1e-6)


def test_no_result_depends_on_the_threads():
    network, sizes = feeder(loads(4, **LIMITS)), np.random.default_rng(0).uniform(0, 2, 5000)
    np.testing.assert_array_equal(run(network, sizes, threads=2).node_vm, run(network, sizes).node_vm)


def test_an_open_fuse_takes_out_one_phase_and_its_load():
    ours = run(feeder(loads()), [1.0], changes=(("fuse", 0.0), ("lateral", 0.0)), probes=[("leg_vm_pu", 6)])
    dead = [name for name, vm in zip(NAMES, ours.node_vm[:, 0], strict=True) if np.isnan(vm)]
    assert dead == ["3.2", "4.1", "4.2", "7.1", "7.4"]
    assert ours.topology.is_grounded[[AT[name] for name in ("1.1", "2.1", "6.1")]].tolist() == [True, True, False]
    assert ours.topology.island_of_bus.tolist() == [0, 0, 0, -1, -1, 0, 0, 0]
    assert ours.vm_pu[7, 0] == pytest.approx(np.nanmean(ours.node_vm[AT["7.1"] :, 0]))
    assert np.isnan(ours.trace[PROBE_ROW, 0])
    assert imbalance_kw(ours, 300 + 100 + 200 + 40) < 1e-3


def test_islands_on_a_delta_system_and_on_a_split_phase_service():
    changes = (("delta", 0.0), ("lateral", 0.0))
    ours = run(feeder(loads()), [1.0], changes=changes, forming=(6, 4), probes=[("leg_vm_pu", 4), ("leg_vm_pu", 5)])
    assert ours.topology.island_of_bus.tolist() == [0, 0, 0, 2, 2, 0, 1, 0]
    assert ours.trace[PROBE_ROW:, 0] == pytest.approx([1, 1])
    assert ours.trace[EXCHANGE + 2 : EXCHANGE + 4, 0] == pytest.approx([200, 90])
    assert imbalance_kw(ours, 960, islands=(0, 1, 2)) < 1e-3


def test_without_the_grid_all_is_dead_unless_a_unit_forms_it():
    network, outage = feeder(loads(**LIMITS)), (("grid.in_service", 0.0),)
    dark, formed = run(network, [1.0], changes=outage), run(network, [1.0], changes=outage, forming=(2, 1))
    assert np.isnan(dark.node_vm).all()
    assert dark.trace[[STATUS, LOSS, EXCHANGE], 0].tolist() == [0, 0, 0]
    assert (formed.topology.island_of_bus == 1).all()
    assert formed.trace[EXCHANGE, 0] == 0
    assert imbalance_kw(formed, 960, islands=(1,)) < 1e-3
