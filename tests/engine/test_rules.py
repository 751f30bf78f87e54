"""Who runs when, and with which inputs."""

import enum
import re
import subprocess
import sys
import types

import numpy as np
import pytest
from builders import FEEDER, Droop, battery, run, scenario, schedule

import cosim
from cosim.device.fields import reads_each, writes_each

BESS = {"bess": battery(energy_kwh=10000)}


class Ask(cosim.Controller):
    p_kw = 0.0
    above_hour = -1.0
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        if clock.hour > self.above_hour:
            self.request_kw = self.p_kw


class Heater(cosim.Component):
    power_kw: float
    limit_kw = cosim.request(default=1000)
    used_kwh = cosim.signal()

    def dispatch(self, clock):
        self.p_kw = min(self.power_kw, self.limit_kw)

    def commit(self, clock):
        self.used_kwh += self.p_kw * clock.step_h


class CompiledHeater(Heater):
    @cosim.compiled
    def dispatch(self, clock):
        self.p_kw = min(self.power_kw, self.limit_kw)


@pytest.mark.parametrize("kind", [Heater, CompiledHeater])
def test_a_users_component_plugs_in_as_ours_do(kind):
    results = run(
        3,
        values={"limit": [9, 2, 9]},
        components={"heater": kind(power_kw=5)},
        controllers={"cap": {"type": "schedule", "target": "heater", "limit_kw": "limit"}},
        events=[{"at": "2023-01-02 02:00", "outage": "grid"}],
    )
    assert results["grid.import_kw"].tolist() == [5, 2, 0]
    assert results["heater.used_kwh"].tolist() == [5, 7, 7]
    assert results.summary["unserved_kwh"] == 5


def test_the_higher_priority_has_the_last_word_and_may_pass():
    rules = {"a": Ask(target="bess", p_kw=0, above_hour=0.5, priority=2), "b": schedule("bess", 30, priority=1)}
    assert run(2, components=BESS, controllers=rules)["bess.p_kw"].tolist() == [30, 0]


@pytest.mark.parametrize("priorities", [(None, None), (1, None), (1, 1)])
def test_two_writers_need_different_priorities(priorities):
    rules = {name: Ask(target="bess", priority=priority) for name, priority in zip("ab", priorities, strict=True)}
    with pytest.raises(cosim.InputError, match=r"a and b each write bess\.request_kw"):
        run(components=BESS, controllers=rules)


class Relay(cosim.Controller):
    source: str
    seen = cosim.reads("{source}")
    value = cosim.signal()

    def control(self, clock):
        self.value = self.seen + 1


def test_a_rule_runs_after_those_whose_signals_it_reads():
    rules = {"a": Relay(source="b.value"), "b": Relay(source="bess.request_kw"), "c": schedule("bess", "plan")}
    results = run(2, values={"plan": [10, 20]}, components=BESS, controllers=rules)
    assert results["a.value"].tolist() == [12, 22]
    with pytest.raises(cosim.InputError, match="wait for each other"):
        run(controllers={"a": Relay(source="b.value"), "b": Relay(source="a.value")})


def test_a_rule_outside_the_control_loop_sees_the_step_befores_network():
    components = {"site": {"type": "load", "p_kw": "demand"}}
    results = run(
        3, values={"demand": [10, 20, 30]}, components=components, controllers={"a": Relay(source="grid.import_kw")}
    )
    assert results["a.value"].tolist() == [1, 11, 21]


def test_a_rule_above_one_in_the_control_loop_has_the_last_word_and_its_state_advances_once():
    class Zero(cosim.Controller):
        settles = True
        import_kw, p_kw = cosim.reads("grid.import_kw"), cosim.reads("bess.p_kw")
        request_kw = cosim.writes("bess.request_kw")

        def control(self, clock):
            self.request_kw = self.p_kw - self.import_kw

    class Cap(cosim.Controller):
        import_kw = cosim.reads("grid.import_kw")
        request_kw = cosim.writes("bess.request_kw")
        steps, last_import_kw = cosim.signal(), cosim.signal()

        def control(self, clock):
            self.steps, self.last_import_kw = self.steps + 1, self.import_kw
            self.request_kw = max(self.request_kw, -25)

    components = BESS | {"site": {"type": "load", "p_kw": "demand"}}
    rules = {"zero": Zero(priority=1), "cap": Cap(priority=2)}
    results = run(3, values={"demand": [10, 40, -5]}, components=components, controllers=rules)
    assert results["bess.p_kw"].tolist() == pytest.approx([-10, -25, 5])
    assert results["cap.steps"].tolist() == [1, 2, 3]
    assert results["cap.last_import_kw"].tolist() == pytest.approx([0, 0, 15])


@pytest.mark.parametrize("kvar_per_pu", [5e3, 1e5, 1e6])
@pytest.mark.parametrize("buses", [[17], [15, 16, 17], [5, 9, 12, 13, 14, 17, 21, 24, 30, 31, 32]], ids=len)
def test_steep_curves_converge_on_the_curve(buses, kvar_per_pu):
    rng = np.random.default_rng(0)
    plants = {
        f"pv{bus}": {"type": "pv", "bus": bus, "rated_kw": 400, "rated_kva": 900, "profile": "sun"} for bus in buses
    }
    results = run(
        100,
        values={"sun": rng.random(100), "demand": rng.random(100)},
        network=FEEDER | {"load_profile": "demand"},
        components=plants,
        controllers={"droop": Droop(target=list(plants), kvar_per_pu=kvar_per_pu)},
    )
    for bus in buses:
        on_curve = np.clip(kvar_per_pu * (results[f"bus.{bus}.vm_pu"] - 1), -400, 400)
        np.testing.assert_allclose(results[f"pv{bus}.q_kvar"], on_curve, atol=1e-3)
        assert results[f"droop.pv{bus}.calls"].tolist() == list(range(1, 101))


def test_a_rule_with_no_fixed_point_ends_with_its_name_and_the_time():
    class Flip(cosim.Controller):
        settles = True
        import_kw = cosim.reads("grid.import_kw")
        request_kw = cosim.writes("bess.request_kw")

        def control(self, clock):
            if clock.step:
                self.request_kw = 50 if self.import_kw < 10 else -50

    with pytest.raises(cosim.SimulationError, match=r"flip did not converge at 2023-01-02 01:00 UTC: bess\.request_kw"):
        run(2, components=BESS, controllers={"flip": Flip()})


class Counter(cosim.Controller):
    request_kw = cosim.writes("bess.request_kw")

    def prepare(self, setup):
        self.woken = []

    def control(self, clock):
        self.woken.append(clock.step)
        self.request_kw = len(self.woken)


def test_a_rule_wakes_by_its_period_and_its_request_holds():
    simulation = cosim.Simulation(scenario(5, components=BESS, controllers={"count": Counter(period="2h")}))
    for _ in range(2):  # each run starts afresh
        assert simulation.run()["bess.p_kw"].tolist() == [1, 1, 2, 2, 3]


def test_a_daily_rule_wakes_at_local_midnight_across_a_clock_change():
    rules = {"count": Counter(period="1d")}
    results = run(72, start="2023-03-25 12:00", timezone="Europe/Berlin", components=BESS, controllers=rules)
    assert results["bess.p_kw"].value_counts(sort=False).tolist() == [12, 23, 24, 13]


def test_a_period_must_fit_the_step():
    with pytest.raises(cosim.InputError, match=r"controllers\.count\.period"):
        run(components=BESS, controllers={"count": Counter(period="90min")})


def test_one_rule_shares_its_request_among_batteries_by_their_room():
    fleet = {"big": battery(power_kw=300, energy_kwh=3000, soc_initial=0.1), "small": battery(soc_initial=0.5)}
    rules = {"go": schedule(["small", "big"], "plan"), "soc": Relay(source="big.soc")}
    results = run(2, values={"plan": [70, -1000]}, components=fleet, controllers=rules)
    assert results["big.p_kw"].tolist() == pytest.approx([60, -300])
    assert results["small.p_kw"].tolist() == pytest.approx([10, -60])


def test_a_python_rule_can_read_and_write_each_of_its_targets():
    class Level(cosim.Controller):
        soc = reads_each("{target}.soc")
        request_kw = writes_each("{target}.request_kw")

        def control(self, clock):
            self.request_kw = 100 * (self.soc.mean() - self.soc)
            self.request_kw[0] += 1

    fleet = {"a": battery(soc_initial=0.2), "b": battery(soc_initial=0.8)}
    results = run(components=fleet, controllers={"level": Level(target=["b", "a"])})
    assert (results["a.p_kw"].item(), results["b.p_kw"].item()) == pytest.approx((30, -29))


def test_a_rule_needs_no_fields(capsys):
    class Talk(cosim.Controller):
        def control(self, clock):
            print(clock.hour, clock.weekday, clock.month)

    run(1, "30min", controllers={"talk": Talk()})
    assert capsys.readouterr().out == "0.0 0 1\n0.5 0 1\n"


class Peek(cosim.Controller):
    demand_kw = cosim.forecast("site.demand_kw", 6)
    soon_kw, later_kw = cosim.signal(), cosim.signal()

    @cosim.compiled
    def control(self, clock):
        self.soon_kw, self.later_kw = self.demand_kw[1], self.demand_kw[5]


def peek(**forecast):
    components = {"site": {"type": "load", "p_kw": "demand"}}
    return run(
        72, "6h", values={"demand": range(1, 13)}, components=components, controllers={"p": Peek(forecast=forecast)}
    )


def test_forecasts():
    assert peek()["p.soon_kw"].tolist() == [*range(2, 13), 12]
    persistence = peek(kind="persistence")
    assert persistence["p.soon_kw"].tolist()[4:] == persistence["p.later_kw"].tolist()[4:] == list(range(2, 10))
    noisy = [peek(kind="noise", error=0.1, seed=seed)["p.soon_kw"].to_numpy() for seed in (1, 1, 2)]
    assert (noisy[0] == noisy[1]).all() and (noisy[0] != noisy[2]).all()
    assert 0.03 < (noisy[0][:11] / np.arange(2, 13)).std() < 0.2


@pytest.mark.parametrize("decorate", [lambda hook: hook, cosim.compiled], ids=["python", "compiled"])
def test_an_exception_names_the_rule_the_time_and_the_users_line(decorate):
    class Broken(cosim.Controller):
        value = cosim.signal()

        @decorate
        def control(self, clock):
            self.value = 1 / (2 - clock.step)

    simulation = cosim.Simulation(scenario(3, controllers={"mine": Broken()}))
    with pytest.raises(cosim.SimulationError) as caught:
        simulation.step(3)
    assert "mine failed at 2023-01-02 02:00 UTC: ZeroDivisionError" in str(caught.value)
    assert "self.value = 1 / (2 - clock.step)" in str(caught.value)
    with pytest.raises(cosim.SimulationError, match="reset"):
        simulation.step()


@pytest.mark.parametrize("hook", ["prepare", "control"])
def test_a_traceback_shows_only_the_users_code(hook):
    def fail(self, argument):
        self.value = "text"

    broken = type(
        "Broken",
        (cosim.Controller,),
        {"value": cosim.signal(), "control": lambda self, clock: None, hook: fail, "__module__": __name__},
    )
    with pytest.raises(cosim.SimulationError, match="takes a number") as caught:
        run(1, controllers={"mine": broken()})
    assert re.findall(r'File "(.*)"', str(caught.value)) == [__file__]


def test_a_request_that_is_not_a_number_is_an_error():
    class Careless(cosim.Controller):
        request_kw = cosim.writes("bess.request_kw")

        def control(self, clock):
            self.request_kw = np.nan

    with pytest.raises(cosim.SimulationError, match=r"mine failed at .*request_kw to NaN"):
        run(components=BESS, controllers={"mine": Careless()})


def test_misspellings_are_caught_before_the_run():
    class Typo(cosim.Controller):
        request_kw = cosim.writes("bess.request_kw")

        def control(self, clock):
            self.reqest_kw = clock.huor

    with pytest.raises(cosim.InputError, match=r"(?s)line \d+.*Did you mean 'request_kw'.*Did you mean 'hour'"):
        cosim.Simulation(scenario(components=BESS, controllers={"mine": Typo()}))
    for rule, message in [
        (Relay(source="bess.sco"), "Did you mean 'soc'"),
        (Ask(target="bes"), "target.*Did you mean 'bess'"),
        (Ask(), "has no target"),
        (Relay(source="bus.7.vm_pu"), "There is no bus 7"),
    ]:
        with pytest.raises(cosim.InputError, match=rf"controllers\.mine.*{message}"):
            cosim.Simulation(scenario(components=BESS, controllers={"mine": rule}))


def test_an_edit_to_a_helper_or_a_constant_is_compiled_anew(tmp_path):
    source = """
import cosim
from cosim.device.fields import reads_each, writes_each
SIZE = {size}

@cosim.compiled
def helper():
    return {sign}SIZE

class Rule(cosim.Controller):
    request_kw = cosim.writes("bess.request_kw")

    @cosim.compiled
    def control(self, clock):
        self.request_kw = helper()
"""
    for size, sign, expected in ((5, "", 5), (6, "", 6), (6, "-", -6)):
        (tmp_path / "controllers.py").write_text(source.format(size=size, sign=sign))
        rules = {"mine": {"type": f"{tmp_path}/controllers.py:Rule"}}
        assert run(components=BESS, controllers=rules)["bess.p_kw"].item() == expected


def test_an_edit_to_a_submodules_constant_or_an_enum_is_compiled_anew():
    package, limits = types.ModuleType("package"), types.ModuleType("package.limits")
    package.limits = limits
    for limits.size_kw, extra_kw in ((5, 0), (6, 0), (6, 1)):
        extras = enum.IntEnum("Extras", {"SMALL": extra_kw})

        class Rule(cosim.Controller):
            request_kw = cosim.writes("bess.request_kw")

            @cosim.compiled
            def control(self, clock):
                self.request_kw = package.limits.size_kw + extras.SMALL.value  # noqa: B023

        assert run(components=BESS, controllers={"mine": Rule()})["bess.p_kw"].item() == limits.size_kw + extra_kw


@pytest.mark.slow
def test_a_compiled_rule_can_print():
    script = """
import cosim, numpy
@cosim.compiled
def show(step):
    print(step, numpy.arange(2))
class Talk(cosim.Controller):
    @cosim.compiled
    def control(self, clock):
        print("at", clock.hour)
        show(clock.step)
cosim.run({"time": {"start": "2023-01-02", "duration": "2h"}, "controllers": {"talk": Talk()}})
"""
    # In a process of its own: code that returns without freeing the interpreter's lock hangs all threads.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "at 0.0\n0 [0 1]\nat 1.0\n1 [0 1]\n", done.stderr


@pytest.mark.parametrize("count", [1.5, -1, "2"])
def test_only_whole_steps_can_be_taken(count):
    with pytest.raises(cosim.InputError, match="whole number"):
        cosim.Simulation(scenario(3)).step(count)


def test_a_default_that_a_rule_changes_does_not_reach_the_next_run():
    class Hoarder(cosim.Controller):
        history = {"steps": []}  # noqa: RUF012
        last = None
        count = cosim.signal()

        def control(self, clock):
            self.history["steps"].append(clock.step)
            self.count = len(self.history["steps"])

    simulation = cosim.Simulation(scenario(2, controllers={"mine": Hoarder()}))
    assert simulation.run()["mine.count"].tolist() == simulation.run()["mine.count"].tolist() == [1, 2]


def test_a_component_with_no_role_is_in_the_summary():
    components = {"heater": Heater(power_kw=5), "turbine": Heater(power_kw=-2)}
    summary = run(4, components=components, events=[{"at": "2023-01-02 03:00", "outage": "grid"}]).summary
    assert [summary[f"{key}_kwh"] for key in ("demand", "generation", "import", "unserved")] == [20, 6, 9, 5]


def test_hooks_that_could_do_nothing_are_refused():
    class Idle(cosim.Component):
        def step(self, clock):
            self.p_kw = 5

    class Late(Heater):
        def commit(self, clock):
            self.p_kw = 6

    class Indirect(cosim.Controller):
        request_kw = cosim.writes("bess.request_kw")

        def control(self, clock):
            self.ask()

        def ask(self):
            self.reqest_kw = 5

    for sections, message in [
        ({"components": {"mine": Idle()}}, "no method dispatch"),
        ({"components": {"mine": Late(power_kw=1)}}, "after the network is solved"),
        ({"components": BESS, "controllers": {"mine": Indirect()}}, "Did you mean 'request_kw'"),
    ]:
        with pytest.raises(cosim.InputError, match=message):
            run(**sections)


@pytest.mark.parametrize(("name", "value"), [("soc", 50), ("soc", "full"), ("stored_kwh", 10), ("p_kw", 3)])
def test_only_what_can_take_effect_may_be_set_between_steps(name, value):
    simulation = cosim.Simulation(scenario(2, components={"bess": battery()}))
    with pytest.raises(cosim.InputError, match=rf"bess\.{name}"):
        simulation[f"bess.{name}"] = value
    simulation["bess.soc"], simulation["bess.request_kw"] = 0.1, 30
    simulation.step()
    assert simulation["bess.soc"] == pytest.approx(0.4)
