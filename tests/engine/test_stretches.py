"""A closed loop that runs as stretches gives the answer of one that runs step by step, whatever else it holds."""

import contextlib
from unittest import mock

import numpy as np
import pandapower as pp
import pytest
from builders import FEEDER, after_each_chunk, battery, scenario
from networks import case33bw
from random_mixes import EVENTS, random_mix

import cosim
from cosim.engine.stretches import Stretches
from cosim.errors import DeviceError, SolverError

HOURS = 2400
DEMAND = 0.6 + 0.3 * np.sin(np.arange(HOURS) * np.pi / 12) + np.random.default_rng(0).uniform(0, 0.1, HOURS)
SHAVING = {"type": "peak_shaving", "target": "bess", "limit_kw": 3000}

pytestmark = pytest.mark.skipif(not cosim.jit.enabled(), reason="only machine code runs as stretches")


@contextlib.contextmanager
def counting_jumps():
    """Gives a list of the numbers of steps that the system takes over from its replicas."""
    jumps, jump = [], Stretches._jump

    def counted(self, numbers, step):
        jumps.append(step - self._coupling.loop.clock.step)
        jump(self, numbers, step)

    with mock.patch.object(Stretches, "_jump", counted):
        yield jumps


def step_by_step(study):
    with mock.patch("cosim.engine.stretches.SHORTEST_STEPS", 10**9):
        return cosim.run(study)


def share_in_stretches(study):
    """Checks the run against one step by step, and on one thread against three."""
    with counting_jumps() as jumps:
        results = cosim.Simulation(study, threads=1).run()
    plain, shared = step_by_step(study), cosim.Simulation(study, threads=3).run()
    for name in results.signals:
        np.testing.assert_array_equal(shared.values(name), results.values(name), err_msg=name)
        if not name.endswith(".stage"):  # a charge of 1e-7 kW counts as one
            gap = 1e-3 if name.endswith(("_kw", "_kwh", "_kvar", "_percent")) else 1e-6
            np.testing.assert_allclose(results.values(name), plain.values(name), rtol=0, atol=gap, err_msg=name)
    for key in ("import_kwh", "loss_kwh", "total_cost", "vm_min_pu", "bess.refused_kwh"):
        assert results.summary.get(key, 0) == pytest.approx(plain.summary.get(key, 0), rel=1e-6, abs=0.01), key
    return sum(jumps) / len(results.values("network.status"))


def feeder(controllers, demand=DEMAND, network=(), components=(), **sections):
    components = {"bess": battery(bus=17, power_kw=300, energy_kwh=900), **dict(components)}
    network = FEEDER | {"load_profile": "demand"} | dict(network)
    return scenario(
        HOURS, values={"demand": demand}, network=network, components=components, controllers=controllers, **sections
    )


class Counter(cosim.Controller):
    """Never forgets: each hour of low voltage lowers its request for good, by very little."""

    vm_pu = cosim.reads("bus.17.vm_pu")
    request_kvar = cosim.writes("bess.request_kvar")
    first_step: int = 0
    count = cosim.state()

    @cosim.compiled
    def control(self, clock):
        self.count += self.vm_pu < 0.94 and clock.step >= self.first_step
        self.request_kvar = -1e-2 * self.count


class Follower(cosim.Controller):
    """Has no state, but acts on the voltage of the step before. It fails if that step was not the one before."""

    vm_pu = cosim.reads("bus.17.vm_pu")
    request_kvar = cosim.writes("bess.request_kvar")
    fails_at: int = -1
    is_strict: bool = False
    next_step = cosim.state()

    @cosim.compiled
    def control(self, clock):
        if clock.step == self.fails_at or (self.is_strict and clock.step != self.next_step):
            raise ValueError("out of order")
        self.next_step = clock.step + 1.0 if self.is_strict else 0.0
        self.request_kvar = -100.0 if self.vm_pu < 0.925 else 0.0


@pytest.mark.parametrize(
    ("seed", "network", "always"),
    [
        (2, True, ("peak_shaving", "volt_var")),
        (9, True, ("export_limit", "volt_watt", "second_battery")),
        (14, True, ("self_consumption", "tap_changer", "switched_capacitor")),
        (18, True, ("time_of_use", "export_limit", *EVENTS)),
        (2, "unbalanced", ("peak_shaving", "volt_var", "tap_changer")),
        (5, False, ("peak_shaving", "export_limit")),
    ],
)
def test_any_mix_gives_the_answer_of_a_run_step_by_step(seed, network, always):
    mix = random_mix(seed, network, always=always, without=["generator", "ageing"], step="1h", hours=2 * HOURS)
    assert share_in_stretches(cosim.load(mix)) > 0.2


def test_more_inverters_than_lanes_end_each_step_on_their_curve():
    plants = {f"pv{bus}": {"type": "pv", "bus": bus, "rated_kw": 60, "profile": "demand"} for bus in range(5, 25)}
    study = feeder({"vars": {"type": "volt_var", "target": list(plants)}}, components=plants)
    assert share_in_stretches(study) > 0.9
    results = cosim.run(study)
    for name, plant in plants.items():
        share = np.interp(results.values("bus.vm_pu")[:, plant["bus"]], [0.92, 0.98, 1.02, 1.08], [-0.44, 0, 0, 0.44])
        np.testing.assert_allclose(results.values(f"{name}.q_kvar"), 60 * share, atol=1e-4)


@pytest.mark.parametrize("first_step", [0, 1000])
def test_a_state_that_is_never_forgotten_is_carried_through(first_step):
    assert share_in_stretches(feeder({"count": Counter(first_step=first_step)})) <= (first_step + 400) / HOURS


def test_a_guess_never_stands_in_for_the_voltage_of_the_step_before():
    assert share_in_stretches(feeder({"follow": Follower()})) > 0.8


class Halving(cosim.Component):
    """Changes a signal that it has fed."""

    wanted_kw = cosim.signal()

    def prepare(self, setup):
        setup.feed("wanted_kw", 100 * DEMAND)

    @cosim.compiled
    def offer(self, clock):
        self.wanted_kw *= 0.5

    @cosim.compiled
    def dispatch(self, clock):
        self.p_kw = self.wanted_kw


def test_a_step_that_is_run_twice_is_fed_the_same_both_times():
    with counting_jumps() as jumps:
        results = cosim.run(feeder({"shave": SHAVING}, components={"half": Halving(bus=5)}))
    assert sum(jumps) > HOURS / 2
    np.testing.assert_array_equal(results.values("half.p_kw"), 50 * DEMAND)


def test_only_an_error_of_the_true_run_is_raised():
    assert share_in_stretches(feeder({"follow": Follower(is_strict=True)})) == 0
    with pytest.raises(DeviceError, match="follow failed at 2023-03-05 12:00"):
        cosim.run(feeder({"follow": Follower(fails_at=62 * 24 + 12)}))


def test_steps_without_a_solution_are_found_among_the_others():
    demand = np.where(np.isin(np.arange(HOURS), [700, 1212, 1213]), 9.0, DEMAND)
    with pytest.raises(SolverError, match="2023-01-31 04:00"):
        cosim.run(feeder({"shave": SHAVING}, demand))
    study = feeder({"shave": SHAVING}, demand, {"on_failure": "continue"})
    assert share_in_stretches(study) > 0.5
    assert np.flatnonzero(cosim.run(study).values("network.status")).tolist() == [700, 1212, 1213]


class Trip(cosim.Controller):
    """Opens a line for good. A replica that sets out later does not know that."""

    vm_pu = cosim.reads("bus.17.vm_pu")
    closed = cosim.writes("line.30.in_service")

    @cosim.compiled
    def control(self, clock):
        if clock.step == 700:
            self.closed = 0.0


def test_nothing_stays_of_what_replicas_found_under_another_topology():
    net = case33bw()
    pp.create_gen(net, 32, p_mw=0.1, vm_pu=1.0, min_q_mvar=-0.01, max_q_mvar=0.01)
    study = feeder({"trip": Trip()}, network={"case": None, "net": net})
    assert share_in_stretches(study) > 0.1
    (note,) = (note for note in cosim.run(study).notes if note.code == "reactive_limit")
    assert "limits for 700 h" in note


def test_a_python_controller_sees_each_step_once_and_in_order():
    seen = []

    class Witness(cosim.Controller):
        vm_pu = cosim.reads("bus.17.vm_pu")

        def control(self, clock):
            seen.append(clock.step)

    cosim.run(feeder({"shave": SHAVING, "witness": Witness()}))
    assert seen == list(range(HOURS))


def test_a_resumed_run_is_the_same_to_the_last_bit(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 60_000)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    study = feeder({"shave": SHAVING, "vars": {"type": "volt_var", "target": "bess"}})

    def interrupt(done):
        if done > 1000:
            raise KeyboardInterrupt

    with counting_jumps() as jumps:
        whole = cosim.run(study, tmp_path / "whole.h5")
    with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
        cosim.run(study, tmp_path / "parts.h5")
    with counting_jumps() as later_jumps:
        parts = cosim.run(study, tmp_path / "parts.h5", resume=True)
    assert 0 < sum(later_jumps) < sum(jumps)
    for name in whole.signals:
        np.testing.assert_array_equal(parts.values(name), whole.values(name), err_msg=name)


def test_a_full_battery_refuses_nothing():
    """A request that ends a crumb below 0 would make room, and the rule would ask for all its power to fill that."""
    results = step_by_step(feeder({"shave": SHAVING, "vars": {"type": "volt_var", "target": "bess"}}))
    was_full = np.flatnonzero(results.values("bess.soc")[:-1] > 1 - 1e-9) + 1
    assert len(was_full) > 500
    assert results.values("bess.refused_kw")[was_full].max() < 1e-4
