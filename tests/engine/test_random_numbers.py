import random
from random import gauss

import numpy as np
import pytest
from builders import after_each_chunk, battery, run, scenario
from scipy import stats

import cosim
from cosim.engine.random_numbers import _GAMMA, _mixed
from cosim.testing import drive


class Dice(cosim.Controller):
    chance, errors = cosim.random(), cosim.random("normal", count=2)
    uniform, normal, other = cosim.signal(), cosim.signal(), cosim.signal()

    def control(self, clock):
        self.uniform, self.normal, self.other = self.chance, self.errors[0], self.errors[1]


class CompiledDice(Dice):
    @cosim.compiled
    def control(self, clock):
        self.uniform, self.normal, self.other = self.chance, self.errors[0], self.errors[1]


class SettlingDice(Dice):
    settles = True
    import_kw, request_kw = cosim.reads("grid.import_kw"), cosim.writes("bess.request_kw")

    def control(self, clock):
        self.uniform, self.normal, self.other = self.chance, self.errors[0], self.errors[1]
        self.request_kw = self.errors[0] - 0.5 * self.import_kw


def drawn(results, name="dice"):
    return np.array([results.values(f"{name}.{key}") for key in ("uniform", "normal", "other")])


def test_the_hash_gives_the_first_number_of_splitmix64():
    assert _mixed(np.uint64(_GAMMA)) == 0xE220A8397B1DCDAF


def test_the_numbers_have_their_distributions_and_are_independent():
    results = run(5000, controllers={"dice": CompiledDice(), "twin": CompiledDice()})
    reseeded = run(5000, controllers={"dice": CompiledDice(seed=1)})
    rows = np.vstack([drawn(results), drawn(results, "twin"), drawn(reseeded)])
    for row, distribution in zip(rows, ["uniform", "norm", "norm"] * 3, strict=True):
        assert stats.kstest(row, distribution).pvalue > 0.001
    correlation = np.corrcoef(np.vstack([rows[:, 1:], rows[:, :-1]])) - np.eye(18)
    assert abs(correlation).max() < 4 / np.sqrt(5000)
    assert results.notes == []


def test_they_do_not_depend_on_how_the_steps_are_run(monkeypatch):
    expected = drawn(run(300, controllers={"dice": CompiledDice()}))
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    for rule, components in ((Dice(), {}), (SettlingDice(), {"bess": battery()})):
        simulation = cosim.Simulation(scenario(300, components=components, controllers={"dice": rule}), threads=2)
        simulation.step(7)
        np.testing.assert_array_equal(drawn(simulation.run()), expected)
    np.testing.assert_array_equal(drawn(run(5, start="2023-01-03", controllers={"dice": Dice()})), expected[:, 24:29])
    monkeypatch.setattr("cosim.jit.enabled", lambda: False)
    np.testing.assert_array_equal(drawn(run(5, controllers={"dice": Dice()})), expected[:, :5])


def test_a_component_and_a_rule_on_the_bench_get_them_too():
    class Kettle(cosim.Component):
        seed = 3
        chance = cosim.random()

        def dispatch(self, clock):
            self.p_kw = self.chance

    class Follower(cosim.Controller):
        chance, request_kw = cosim.random(), cosim.writes("bess.request_kw")

        def control(self, clock):
            self.request_kw = self.chance

    asked = drive(Follower(seed=3), {"request_kw": [0, 0, 0]})["request_kw"].tolist()
    assert run(3, components={"Follower": Kettle()})["Follower.p_kw"].tolist() == asked
    assert len(set(asked)) == 3


class GlobalDice(Dice):
    def control(self, clock):
        self.uniform = self.roll()

    def roll(self):
        return random.random()


@pytest.mark.parametrize(("rule", "expected"), [(CompiledDice(), []), (GlobalDice(), ["random_not_resumed"])])
def test_a_resumed_run_draws_the_same_or_says_that_it_does_not(tmp_path, monkeypatch, rule, expected):
    def interrupt(done):
        if done > 256:
            raise KeyboardInterrupt

    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    study = scenario(800, controllers={"dice": rule})
    with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
        cosim.run(study, tmp_path / "out.h5")
    resumed, unbroken = cosim.run(study, tmp_path / "out.h5", resume=True), cosim.run(study)
    assert ([note.code for note in resumed.notes], unbroken.notes) == (expected, [])
    assert np.array_equal(drawn(resumed), drawn(unbroken)) == (not expected)


@cosim.compiled
def noise():
    return gauss(0, 1)


class Direct(Dice):
    @cosim.compiled
    def control(self, clock):
        self.uniform = np.random.rand()


class Indirect(Dice):
    @cosim.compiled
    def control(self, clock):
        self.normal = noise()


@pytest.mark.parametrize(("rule", "function"), [(Direct, "Direct.control()"), (Indirect, "noise()")])
def test_a_compiled_hook_that_uses_a_global_generator_runs_with_one_note(rule, function):
    (note,) = run(2, controllers={"dice": rule(), "twin": rule()}).notes
    assert (note.code, note.place) == ("unseeded_random", "controllers.dice")
    assert note.text.startswith(function)
    assert "cosim.random()" in note.remedy


def imports_the_module(self, clock):
    import random as dice

    self.uniform = dice.random()


def imports_from_numpy(self, clock):
    from numpy import random as dice

    self.uniform = sum(dice.rand() for _ in range(2))


def imports_a_dotted_name(self, clock):
    import numpy.random

    self.uniform = numpy.random.rand()


def imports_the_function(self, clock):
    from numpy.random import default_rng, rand

    self.uniform = default_rng(1).random() + rand()


def imports_a_seeded_generator(self, clock):
    from numpy import random as dice

    self.uniform = dice.default_rng(1).random()


@pytest.mark.parametrize(
    "hook",
    [imports_the_module, imports_from_numpy, imports_a_dotted_name, imports_the_function, imports_a_seeded_generator],
)
def test_an_import_within_a_hook_hides_no_global_generator(hook, monkeypatch):
    class Importing(Dice):
        control = cosim.compiled(hook)

    monkeypatch.setattr("cosim.jit.enabled", lambda: False)  # numba compiles no import
    codes = [note.code for note in run(2, controllers={"dice": Importing()}).notes]
    assert codes == ([] if hook is imports_a_seeded_generator else ["unseeded_random"])


@pytest.mark.parametrize(("arguments", "message"), [({"distribution": "beta"}, "'normal'"), ({"count": 0}, "from 1")])
def test_a_wrong_declaration_is_refused(arguments, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.random(**arguments)
