"""A closed loop that solves steps ahead, or measures them late, has the answers of one that takes each step alone."""

import numpy as np
import pytest
from dss_feeders import FOUR_WIRES, REGULATORS, SERVICE, SWITCHED_CAPACITOR, feeder_scenario, write_feeder

import cosim
from cosim.engine.coupling import Coupling
from cosim.engine.stretches import Stretches
from cosim.jit import Call

STEPS = 1700
SECONDS = np.arange(STEPS)
RISING = 0.6 + 0.7 / (1 + np.exp((1200 - SECONDS) / 60)) + 0.01 * np.sin(SECONDS / 50)
JUMPING = 1.0 + 0.5 * np.sin(SECONDS[:300] / 4) + 0.1 * np.random.default_rng(0).standard_normal(300)
CLOUDS = np.interp(SECONDS, [0, 900, 920, 1400, 1420], [0.9, 0.95, 0.3, 0.3, 1.0])
POSITIONS = [*(f"trafo.reg{k}.tap_pos" for k in (1, 2, 3)), "capacitor.bank.step"]
TABLES = ["node.vm_pu", "bus.vm_pu", "bus.unbalance_percent", "line.loading_percent", "trafo.loading_percent"]
ROOF = {"roof": {"type": "pv", "bus": "end", "rated_kw": 900, "profile": "sun"}}
BATTERY = {"bess": {"type": "battery", "bus": "mid", "power_kw": 300, "energy_kwh": 200}}
SUPPORT = {
    "vars": {"type": "volt_var", "target": "roof", "curve": [[0.95, -0.3], [0.995, 0], [1.03, 0], [1.07, 0.3]]},
    "shaver": {"type": "peak_shaving", "target": "bess", "limit_kw": 1700},
}


class Pulsing(cosim.Controller):
    """In Python. No preview knows its requests."""

    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.request_kw = 200.0 * (clock.step % 90 < 37) - 90.0


class Switching(cosim.Controller):
    """Changes the topology in the middle of blocks."""

    closed = cosim.writes("line.lateral.in_service")

    def control(self, clock):
        self.closed = float(clock.step % 101 not in (53, 54))


def scenario(folder, factors, step_s, **sections):
    path = write_feeder(folder, REGULATORS, SWITCHED_CAPACITOR, SERVICE, FOUR_WIRES)
    time = {"step": f"{step_s}s", "duration": f"{step_s * len(factors)}s"}
    series = {"sun": {"values": CLOUDS[: len(factors)].tolist()}}
    record = [*POSITIONS, *TABLES, "network.*", "line.trunk.loading_percent", "roof.*"]
    sections = {"components": ROOF, "record": record} | sections
    return feeder_scenario(path, factors.tolist(), time=time, series=series, **sections)


def events(step_s):
    def at(step):
        return str(np.datetime64("2023-01-01T00:00:00") + step * step_s)

    return [
        {"at": at(107), "duration": f"{9 * step_s}s", "open": "line.tail"},
        {"at": at(203), "set": {POSITIONS[0]: -4, "roof.rated_kw": 700}},
    ]


def assert_as_step_by_step(given, monkeypatch):
    ours = cosim.run(given)
    monkeypatch.setattr("cosim.engine.coupling._COLUMNS_FOR_BLOCKS", np.inf)
    monkeypatch.setattr("cosim.engine.stretches.SHORTEST_STEPS", 10**9)
    plain = cosim.run(given)
    assert len(set(plain.values(POSITIONS[0]))) > 2
    for name in POSITIONS:
        np.testing.assert_array_equal(ours.values(name), plain.values(name), name)
    for name in [*TABLES, *plain.to_dataframe("network.*"), "line.trunk.loading_percent", "roof.p_kw"]:
        np.testing.assert_allclose(ours[name], plain[name], 0, 1e-7 if name.endswith("_pu") else 1e-3, err_msg=name)
    assert ours.summary == pytest.approx(plain.summary, rel=1e-6, abs=1e-5, nan_ok=True)
    return ours


PACES = pytest.mark.parametrize(("factors", "step_s"), [(RISING, 1), (JUMPING, 900)], ids=["seconds", "quarters"])


@PACES
@pytest.mark.parametrize("case", ["sun", "events", "inverters", "python", "switching", "island"])
def test_the_answers_of_each_step_alone(case, factors, step_s, tmp_path, monkeypatch):
    forming = {"bess": BATTERY["bess"] | {"bus": "end", "power_kw": 900, "energy_kwh": 5000, "grid_forming": True}}
    sections = {
        "sun": {},
        "events": {"events": events(step_s)},
        "inverters": {"components": ROOF | BATTERY, "controllers": SUPPORT, "events": events(step_s)},
        "python": {"components": ROOF | BATTERY, "controllers": {"pulse": Pulsing(target="bess")}},
        "switching": {"controllers": {"breaker": Switching()}},
        "island": {"components": ROOF | forming, "events": events(step_s)},
    }
    assert_as_step_by_step(scenario(tmp_path, factors, step_s, **sections[case]), monkeypatch)


@PACES
def test_a_step_without_a_solution_has_no_results_and_spoils_no_other(factors, step_s, tmp_path, monkeypatch):
    failing = [70, 150, 151]
    mill = {"mill": {"type": "load", "bus": "end", "p_kw": 1e6, "profile": "surge"}}
    given = scenario(tmp_path, factors, step_s, components=ROOF | mill, network={"on_failure": "continue"})
    given["series"]["surge"] = {"values": np.isin(np.arange(len(factors)), failing).astype(float).tolist()}
    results = assert_as_step_by_step(given, monkeypatch)
    for name in ("network.loss_kw", "network.vm_min_pu", "bus.vm_pu"):
        assert np.flatnonzero(np.isnan(results.values(name)).reshape(len(factors), -1).any(axis=1)).tolist() == failing


@PACES
def test_most_steps_take_the_lanes(factors, step_s, tmp_path, monkeypatch):
    counts, solve_by = {"solve": 0, "measure": 0}, Coupling._solve_by

    def counting(coupling, flow):
        solve_by(coupling, flow)
        for name in counts:

            def count(clock, name=name):
                counts[name] += 1
                getattr(flow._blocks.calls, name).on(clock)()

            coupling.loop.swap(coupling._in_blocks[name], Call(count))

    monkeypatch.setattr(Coupling, "_solve_by", counting)
    monkeypatch.setattr("cosim.engine.stretches.SHORTEST_STEPS", 10**9)
    cosim.run(scenario(tmp_path, factors, step_s))
    used, unused = ("solve", "measure") if step_s == 1 else ("measure", "solve")
    assert 0.75 < 16 * counts[used] / len(factors) < 1.2 and 16 * counts[unused] / len(factors) < 0.2


def test_the_same_numbers_with_any_threads_and_after_resuming(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 40_000)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    given = scenario(tmp_path, RISING, 1)
    alone, jumps, jump = cosim.Simulation(given, threads=1), [], Stretches._jump
    monkeypatch.setattr(Stretches, "_jump", lambda *arguments: jumps.append(jump(*arguments)))
    assert 768 <= alone._system.chunk_steps < STEPS
    unbroken = alone.run()
    assert jumps  # a replica's stretch was taken

    def interrupt(bar, done):
        if done < STEPS:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cosim.progress.Progress.reach", interrupt)
        cosim.run(given, tmp_path / "out.h5")
    for other in (cosim.Simulation(given, threads=3).run(), cosim.run(given, tmp_path / "out.h5", resume=True)):
        assert other.summary == unbroken.summary
        assert other["node.vm_pu"].equals(unbroken["node.vm_pu"])
