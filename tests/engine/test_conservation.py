"""Laws that hold for any scenario, and ways of running one that must agree."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from builders import random_scenario

import cosim
from cosim.scenario.schema import expanded

KINDS = {"open loop": {}, "closed loop": {"closed_loop": True}, "outages": {"closed_loop": True, "outages": True}}
KINDS["outages in open loop"] = {"outages": True}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_power_and_stored_energy_balance(seed, kind):
    scenario = random_scenario(seed, **KINDS[kind])
    results = cosim.run(scenario)
    devices = {name: device for name, device in expanded(scenario).components.items() if device.injects}
    drawn_kw = sum(results[f"{name}.p_kw"] for name in devices) + results["network.own_load_kw"]
    np.testing.assert_allclose(results["grid.import_kw"], drawn_kw + results["network.loss_kw"], atol=1e-4)

    summary = results.summary
    supplied = summary["import_kwh"] + summary["generation_kwh"] + summary["discharged_kwh"] + summary["unserved_kwh"]
    used = summary["demand_kwh"] + summary["export_kwh"] + summary["charged_kwh"] + summary["loss_kwh"]
    assert supplied == pytest.approx(used, rel=1e-8)

    for name, device in devices.items():
        if device.role == "storage":
            p_kw = results.values(f"{name}.p_kw")
            into_cells = np.where(p_kw > 0, p_kw * device.charge_efficiency, p_kw / device.discharge_efficiency)
            stored = device.soc_initial * device.energy_kwh + into_cells.cumsum()
            np.testing.assert_allclose(results[f"{name}.stored_kwh"], stored, atol=1e-8)
            assert results[f"{name}.soc"].between(device.soc_min - 1e-12, device.soc_max).all()


def assert_same(one, other, tolerance):
    assert one.signals == other.signals
    for name in one.signals:
        atol = tolerance * (1 if name.endswith(("_pu", "soc")) else 1e4)
        np.testing.assert_allclose(one.values(name), other.values(name), rtol=0, atol=atol, err_msg=name)
    assert one.summary == pytest.approx(other.summary, rel=10 * tolerance, abs=1e4 * tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_one_span_and_spans_of_one_step_agree(kind):
    simulation = cosim.Simulation(random_scenario(1, **KINDS[kind]))
    whole = simulation.run()
    simulation.reset()
    seen = []
    for _ in range(simulation.steps):
        simulation.step()
        seen.append((simulation["bess.soc"], simulation["bus.17.vm_pu"], simulation["network.loss_kw"]))
    assert_same(whole, simulation.results(), 1e-8)
    recorded = [whole.values(name) for name in ("bess.soc", "bus.17.vm_pu", "network.loss_kw")]
    np.testing.assert_allclose(np.transpose(seen), recorded, rtol=1e-6, atol=1e-9)
    assert_same(whole, simulation.run(), 0)


@pytest.mark.parametrize(
    "environment", [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_CPU_NAME": "generic"}], ids=["JIT off", "no wide vectors"]
)
@pytest.mark.slow
def test_other_ways_of_running_the_same_code_agree(tmp_path, environment):
    kinds = [KINDS["open loop"], KINDS["outages"]][: 2 if "NUMBA_DISABLE_JIT" in environment else 1]
    script = f"""
import cosim
from builders import random_scenario
for number, kind in enumerate({kinds}):
    cosim.run(random_scenario(2, 20, **kind), f"{{number}}.h5")
"""
    tests = {"PYTHONPATH": str(Path(__file__).parents[1] / "support")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | tests | environment, check=True)
    for number, kind in enumerate(kinds):
        theirs, ours = cosim.open_results(tmp_path / f"{number}.h5"), cosim.run(random_scenario(2, 20, **kind))
        assert_same(ours, theirs, 1e-9)


def test_two_simulations_stepped_in_turn_do_not_disturb_each_other():
    scenarios = [random_scenario(seed, closed_loop=True) for seed in (3, 4)]
    simulations = [cosim.Simulation(scenario) for scenario in scenarios]
    for _ in range(48):
        for simulation in simulations:
            simulation.step()
    for scenario, simulation in zip(scenarios, simulations, strict=True):
        assert_same(cosim.run(scenario), simulation.results(), 0)


def test_the_order_of_entries_changes_nothing():
    scenario = random_scenario(5, closed_loop=True, outages=True)
    backwards = {key: dict(reversed(getattr(scenario, key).items())) for key in ("components", "controllers", "series")}
    assert_same(cosim.run(scenario), cosim.run(scenario.override(backwards | {"events": scenario.events[::-1]})), 0)


def test_chunks_change_nothing(monkeypatch):
    scenario = random_scenario(6, 600, outages=True)
    whole = cosim.run(scenario)
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    assert_same(whole, cosim.run(scenario), 1e-8)
