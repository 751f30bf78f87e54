"""A scenario as a Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from builders import FEEDER, battery, scenario
from gymnasium.utils.env_checker import check_env

import cosim
from cosim.environment import ScenarioEnv

ACTIONS = {"bess.request_kw": (-100, 100)}


def site(**sections):
    components = {
        "grid": {"type": "grid", "price_per_kwh": "price", "export_price_per_kwh": 0.5},
        "house": {"type": "load", "p_kw": 20},
        "bess": battery(),
    }
    return scenario(3, values={"price": [1, 2, 3]}, components=components, **sections)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")  # actions are in kW
def test_it_passes_gymnasiums_checker():
    feeder = scenario(24, network=FEEDER, components={"bess": battery(bus=17)})
    options = {"observations": ["bess.soc", "bus.17.vm_pu"], "actions": ACTIONS, "reward": {"network.loss_kw": -1}}
    env = gymnasium.make("cosim/Scenario-v0", scenario=feeder, render_mode=None, **options)
    check_env(env.unwrapped)
    env.reset()
    observation, reward, *_ = env.step([0])
    assert observation == pytest.approx([0.5, 0.9131], abs=1e-4)  # the feeder's published figures
    assert reward == pytest.approx(-202.68, abs=0.01)


def test_it_says_that_it_draws_nothing():
    with pytest.raises(cosim.InputError, match="draws nothing"):
        ScenarioEnv(scenario(components={"bess": battery()}), ["bess.soc"], ACTIONS, render_mode="human")


def test_an_episode_follows_its_actions_and_can_be_repeated():
    env = ScenarioEnv(site(), {"bess.soc": (0, 1)}, ACTIONS, ahead={"grid.price_per_kwh": 2})
    for _ in range(2):
        assert env.reset()[0] == pytest.approx([0.5, 1, 2])
        observations, rewards, _, truncated, infos = zip(*(env.step([kw]) for kw in (30, -10, -500)), strict=True)
        assert np.array(observations) == pytest.approx(np.array([[0.8, 2, 3], [0.7, 3, 3], [0, 3, 3]]))
        assert rewards == pytest.approx((-50, -20, 25))
        assert truncated == (False, False, True)
        assert infos[-1]["summary"]["energy_cost"] == pytest.approx(45)


def test_a_rule_with_a_priority_guards_the_agent():
    guarded = site(controllers={"shave": {"type": "peak_shaving", "target": "bess", "limit_kw": 25, "priority": 1}})
    env = ScenarioEnv(guarded, ["bess.p_kw"], ACTIONS)
    env.reset()
    assert [env.step([kw])[0][0] for kw in (50, -10)] == pytest.approx([5, -10])


def test_an_action_may_be_a_rules_parameter_and_the_reward_a_function():
    shaved = site(controllers={"shave": {"type": "peak_shaving", "target": "bess", "limit_kw": 25}})
    env = ScenarioEnv(
        shaved, ["bess.soc"], {"shave.limit_kw": (0, 50)}, reward=lambda sim: -(sim["grid.import_kw"] ** 2)
    )
    env.reset()
    assert env.step([12])[1] == pytest.approx(-144)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observations": ["bess.sco"]}, "Did you mean 'soc'"),
        ({"actions": {"bess.p_kw": (-1, 1)}}, "is an outcome"),
        ({"actions": {"bess.power_kw": (-1, 1)}}, "cannot be -1"),
        ({"actions": {"bess.request_kw": (1, -1)}}, "lowest, highest"),
        ({"ahead": {"bess.soc": 2}}, "not an input that varies"),
        ({"scenario": site(controllers={"own": {"type": "self_consumption", "target": "bess"}})}, "each write"),
    ],
)
def test_what_would_silently_do_nothing_is_refused(options, message):
    with pytest.raises(cosim.InputError, match=message):
        ScenarioEnv(**{"scenario": site(), "observations": ["bess.soc"], "actions": ACTIONS} | options)


def test_a_reward_with_no_value_stops_the_episode():
    dark = scenario(
        network=FEEDER, components={"bess": battery(bus=17)}, events=[{"at": "2023-01-02", "outage": "grid"}]
    )
    env = ScenarioEnv(dark, ["bess.soc"], ACTIONS, reward={"bus.17.vm_pu": 1})
    env.reset()
    with pytest.raises(cosim.SimulationError, match="The reward is nan"):
        env.step([0])
