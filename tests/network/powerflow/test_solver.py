import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from builders import FEEDER, Droop, run, scenario
from networks import CASES, case33bw, feeder, random_net, runpp

import cosim

KINDS_OF_DRAW = ("own_load_kw", "own_generation_kw", "own_storage_kw", "shunt_kw", "loss_kw")


def assert_as_runpp(results, net, step=0):
    runpp(net)
    np.testing.assert_allclose(
        results.values("bus.vm_pu")[step], net.res_bus.vm_pu.loc[net.bus.index], atol=1e-6, rtol=0
    )
    loss_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    if "p_from_mw" in net.res_switch:
        loss_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    assert results.values("network.loss_kw")[step] == pytest.approx(1000 * loss_mw, rel=1e-5)
    supply_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
    assert results.values("grid.import_kw")[step] == pytest.approx(1000 * supply_mw, rel=1e-6)
    for kind in ("line", "trafo", "trafo3w"):
        if len(net[kind]):
            ours = results[f"{kind}.loading_percent"].iloc[step].dropna()
            np.testing.assert_allclose(ours, net[f"res_{kind}"].loading_percent[ours.index], atol=1e-3)


def test_case33bw_gives_the_published_figures():
    summary = run(network=FEEDER).summary
    assert summary["loss_kwh"] == pytest.approx(202.677, abs=5e-4)
    assert summary["vm_min_pu"] == pytest.approx(0.91309, abs=5e-6)
    assert "loading_max_percent" not in summary  # its ratings are placeholders


class Watcher(cosim.Controller):
    """Reading the network makes each step be solved on its own."""

    vm_pu = cosim.reads("network.vm_min_pu")

    def control(self, clock):
        pass


@pytest.mark.parametrize("controllers", [{}, {"watch": Watcher()}], ids=["in lanes", "step by step"])
@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_runpp(case, controllers):
    factors = [1.0, 0.3, 1.15]
    network = {"net": CASES[case](), "load_profile": "demand"}
    results = run(3, values={"demand": factors}, network=network, controllers=controllers)
    for step, factor in enumerate(factors):
        net = CASES[case]()
        net.load.scaling *= factor
        net.xward[["ps_mw", "qs_mvar"]] *= factor
        assert_as_runpp(results, net, step)
    if case != "case33bw" and case != "case33bw_meshed":
        assert results["line.loading_percent"].notna().any().any() or case == "case14"


@pytest.mark.slow
@pytest.mark.parametrize("voltage_control", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_runpp_on_nets_with_every_element(seed, voltage_control):
    net = random_net(seed)
    net.gen["in_service"] &= net.gen.slack | voltage_control
    results = run(network={"net": net})
    assert_as_runpp(results, net)
    at = {key: results.values(f"network.{key}")[0] for key in KINDS_OF_DRAW}
    drawn_kw = at["own_load_kw"] + at["own_storage_kw"] - at["own_generation_kw"] + at["shunt_kw"] + at["loss_kw"]
    assert results.values("grid.import_kw")[0] == pytest.approx(drawn_kw, abs=1e-3)


def test_devices_draw_from_their_own_bus_by_id_or_name():
    net = CASES["cigre_mv"]()
    components = {
        "plant": {"type": "load", "bus": 7, "p_kw": 400, "power_factor": 0.8},
        "solar": {"type": "pv", "bus": "Bus 13", "rated_kw": 900, "profile": 1},
    }
    results = run(network={"net": net}, components=components, record=["*", "line.3.p_kw", "trafo.0.q_kvar"])
    pp.create_load(net, 7, 0.4, 0.3)
    pp.create_sgen(net, 13, 0.9)
    assert_as_runpp(results, net)
    assert results.values("line.3.p_kw")[0] == pytest.approx(1000 * net.res_line.p_from_mw[3], abs=1e-3)
    assert results.values("trafo.0.q_kvar")[0] == pytest.approx(1000 * net.res_trafo.q_hv_mvar[0], abs=1e-2)


@pytest.mark.parametrize("controllers", [{}, {"watch": Watcher()}])
def test_newton_finishes_a_step_close_to_collapse(controllers):
    network = FEEDER | {"load_profile": "demand"}
    results = run(2, values={"demand": [3.6, 1]}, network=network, controllers=controllers)
    net = case33bw()
    net.load.scaling = 3.6
    assert_as_runpp(results, net)
    assert results.summary["vm_min_pu"] < 0.5


@pytest.mark.parametrize("controllers", [{}, {"watch": Watcher()}])
@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_a_step_with_no_solution_stops_the_run_or_is_nan(controllers, solver):
    network = FEEDER | {"load_profile": "demand", "solver": solver}
    overloaded = scenario(3, values={"demand": [1, 9, 1]}, network=network, controllers=controllers)
    with pytest.raises(cosim.SimulationError, match=r"2023-01-02 01:00 UTC.*more power than.*33,435 kW"):
        cosim.run(overloaded)

    results = cosim.run(overloaded.override({"network.on_failure": "continue"}))
    assert results.values("network.status").tolist() == [0, 1, 0]
    assert results.summary["failed_steps"] == 1
    for name in ("bus.vm_pu", "network.loss_kw", "grid.import_kw", "network.vm_max_pu"):
        assert np.isnan(results.values(name)[1]).all()
    assert results.values("network.loss_kw")[[0, 2]] == pytest.approx(202.677, abs=5e-4)
    assert results.summary["loss_kwh"] == pytest.approx(2 * 202.677, abs=1e-3)


def test_a_run_with_no_solved_step_has_no_totals():
    summary = run(2, network=FEEDER | {"load_scale": 9, "on_failure": "continue"}).summary
    assert summary["failed_steps"] == 2
    assert np.isnan(
        [summary[key] for key in ("import_kwh", "peak_import_kw", "loss_kwh", "vm_min_pu", "total_cost")]
    ).all()


def test_a_request_that_collapsed_one_step_does_not_spoil_the_next():
    class Follow(cosim.Controller):
        settles = True
        wanted_kvar: cosim.Varying = 0.0
        vm_pu = cosim.reads("solar.vm_pu")
        request_kvar = cosim.writes("solar.request_kvar")

        def control(self, clock):
            self.request_kvar = self.wanted_kvar

    results = run(
        3,
        values={"wanted": [0, 50000, 0]},
        network=FEEDER | {"on_failure": "continue"},
        components={"solar": {"type": "pv", "bus": 17, "rated_kw": 50000, "profile": 0}},
        controllers={"follow": Follow(wanted_kvar="wanted")},
    )
    assert results.values("network.status").tolist() == [0, 1, 0]
    assert results.values("network.loss_kw")[2] == pytest.approx(202.677, abs=5e-4)


def test_the_pandapower_solver_and_verify_agree_with_ours():
    ours = scenario(
        4,
        values={"sun": [0, 0.5, 1, 0.2]},
        network={"net": CASES["cigre_mv"]()},
        components={"solar": {"type": "pv", "bus": 9, "rated_kw": 3000, "profile": "sun"}},
        controllers={"droop": Droop(target="solar")},
        events=[{"at": "2023-01-02 03:00", "outage": "line.10"}],
    )
    fast, slow = cosim.run(ours, verify=4), cosim.run(ours.override({"network.solver": "pandapower"}))
    for name in ("bus.vm_pu", "line.loading_percent", "solar.q_kvar", "grid.import_kw"):
        np.testing.assert_allclose(fast.values(name), slow.values(name), rtol=1e-6)
    assert fast.summary["verified_steps"] == 4
    assert 0 < fast.summary["verify_vm_error_pu"] < 1e-6


def test_violations_are_counted_against_the_limits():
    network = {"net": CASES["cigre_mv"](), "load_profile": "demand", "vm_min_pu": 0.96, "loading_max_percent": 80}
    results = run(3, "30min", values={"demand": [1, 0.2, 0.2, 1, 1, 0.2]}, network=network)
    assert results.summary["voltage_violation_hours"] == results.summary["overload_hours"] == 1.5
    assert results.elements("bus").vm_min_pu.tolist() == results["bus.vm_pu"].min().tolist()


class OpenInJune(cosim.Controller):
    in_service = cosim.writes("line.17.in_service")

    @cosim.compiled
    def control(self, clock):
        self.in_service = clock.month != 6


@pytest.mark.parametrize(
    "changes",
    [{}, {"events": [{"at": "2023-05-01 03:00", "outage": "line.17"}]}, {"controllers.open": OpenInJune()}],
    ids=["one span", "an event", "a rule that switches"],
)
def test_threads_change_no_digit(changes):
    year = cosim.load("feeder-year", overrides=changes)
    one, two = (cosim.Simulation(year, threads=threads).run() for threads in (1, 3))
    assert one.summary == two.summary
    assert np.array_equal(one.values("bus.vm_pu"), two.values("bus.vm_pu"), equal_nan=True)


def test_a_run_that_failed_while_other_threads_were_solving_leaves_nothing_behind():
    class FailsOnce(cosim.Controller):
        def control(self, clock):
            if clock.month == 5 and failures:
                raise failures.pop()

    failures = [ValueError()]
    simulation = cosim.Simulation(cosim.load("feeder-year", overrides={"controllers.fails": FailsOnce()}), threads=2)
    with pytest.raises(cosim.SimulationError):
        simulation.run()
    assert simulation.run().summary == cosim.Simulation("feeder-year", threads=1).run().summary


def test_a_tap_does_not_repeat_its_last_move_in_a_step_with_no_solution():
    results = run(
        3,
        values={"demand": [1, 99, 1]},
        network={"net": feeder(), "load_profile": "demand", "on_failure": "continue"},
        controllers={"tap": {"type": "tap_changer", "target": "trafo.0", "setpoint_pu": 1.025}},
    )
    assert results.values("network.status").tolist() == [0, 1, 0]
    assert results["trafo.0.tap_pos"].tolist() == [-1, -1, -1]
    assert results["tap.operations"].tolist() == [1, 0, 0]


def test_controllers_converge_on_the_curve_where_only_newton_can_solve():
    factors = [3.5, 3.63, 1, 3.62]
    results = run(
        4,
        values={"demand": factors},
        network=FEEDER | {"load_profile": "demand"},
        components={"solar": {"type": "pv", "bus": 17, "rated_kw": 900, "profile": 0}},
        controllers={"droop": Droop(target="solar", kvar_per_pu=100)},
    )
    for step, factor in enumerate(factors):
        net = case33bw()
        net.load.scaling = factor
        pp.create_load(net, 17, 0, 0.1 * (results["bus.17.vm_pu"].iloc[step] - 1))
        assert_as_runpp(results, net, step)


@pytest.mark.parametrize("controllers", [{}, {"watch": Watcher()}])
@pytest.mark.parametrize("bus", [0, 5, 21, 24])
def test_a_power_that_is_not_a_number_fails_its_step_wherever_it_is(bus, controllers):
    class Glitch(cosim.Component):
        def dispatch(self, clock):
            self.p_kw = np.nan if clock.step == 1 else 0

    net = case33bw()
    net.line.loc[[33, 35], "in_service"] = True
    pp.create_ext_grid(net, 20)
    network = {"net": net, "on_failure": "continue"}
    results = run(3, network=network, components={"glitch": Glitch(bus=bus)}, controllers=controllers)
    assert results.values("network.status").tolist() == [0, 1, 0]
    assert np.isnan(results.values("bus.vm_pu")[1]).all()
    assert_as_runpp(results, net, 2)


def test_a_thread_that_outlives_the_main_one_can_still_run():
    script = """
import cosim, threading
simulation = cosim.Simulation("feeder-year", threads=2)
def late():
    threading.main_thread().join()
    print(simulation.run().summary["steps"])
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == str(cosim.Simulation("feeder-year").steps), done.stderr
