"""Any scenario as a Gymnasium environment."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cosim.device.fields import SETTINGS
from cosim.economics.running_bill import RunningBill
from cosim.economics.tariff import PRICE_KEYS, Tariff
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError, suggest
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import expanded
from cosim.simulation import InnerSimulation, Simulation
from cosim.simulation.outside import opened_to

try:
    import gymnasium
except ImportError as error:
    raise ImportError("cosim.environment needs Gymnasium: pip install 'grid-cosim[gymnasium]'") from error

__all__ = ["ScenarioEnv"]

Vector = NDArray[np.float32]
Ranges = Mapping[str, tuple[float, float]]
Reward = Mapping[str, float] | Callable[[Simulation], float]
_LARGEST = float(np.finfo(np.float32).max)


class ScenarioEnv(gymnasium.Env[Vector, Vector]):
    """A scenario as a Gymnasium environment. One episode is the scenario's run, and one action lasts one step.

    Parameters
    ----------
    scenario : str, path, mapping or Scenario
        Anything that `cosim.load` takes.
    observations : iterable of str, or mapping of str to (float, float)
        The signals that the agent sees, perhaps each with its lowest and highest value. They have their values of the
        step just run. A signal that has no value reads 0.
    actions : mapping of str to (float, float)
        The lowest and highest value of each thing that the agent sets: a request (``bess.request_kw``), a parameter
        (``shave.limit_kw``) or a setting of the network.
    reward : mapping of str to float, or callable, optional
        A weight for each of some signals, or a function of the `Simulation`. By default it is minus what the
        step adds to the utility's bill, so an episode's rewards add up to minus `bill_cost`.
    ahead : mapping of str to int, optional
        Inputs that vary in time, such as ``grid.price_per_kwh``, and how many of their coming values to add to the
        observation.
    render_mode : None
        The environment draws nothing.

    Attributes
    ----------
    observation_space, action_space : gymnasium.spaces.Box
        Vectors of float32 in the order given. The values of `ahead` follow the observed signals.

    Raises
    ------
    InputError
        If the scenario, a name or a range is not valid.

    Examples
    --------
    >>> import cosim.environment
    >>> site = {
    ...     "time": {"start": "2025-01-01", "duration": "2h", "step": "1h"},
    ...     "components": {
    ...         "grid": {"type": "grid", "price_per_kwh": 0.25},
    ...         "bess": {"type": "battery", "power_kw": 10, "energy_kwh": 100},
    ...     },
    ... }
    >>> env = cosim.environment.ScenarioEnv(site, ["bess.soc"], {"bess.request_kw": (-10, 10)})
    >>> observation, info = env.reset()
    >>> observation, reward, terminated, truncated, info = env.step([8])
    >>> reward
    -2.0
    """

    def __init__(
        self,
        scenario: Source,
        observations: Iterable[str] | Ranges,
        actions: Ranges,
        *,
        reward: Reward | None = None,
        ahead: Mapping[str, int] | None = None,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                InputIssue("This environment draws nothing", "Give None, or leave it out", field="render_mode")
            )
        listed = [observations] if isinstance(observations, str) else observations
        seen = dict(listed) if isinstance(listed, Mapping) else dict.fromkeys(listed, (-_LARGEST, _LARGEST))
        self._observed, self._ahead = list(seen), dict(ahead or {})
        self._reward = self._earnings if reward is None else reward
        inputs = Inputs(scenario := load(scenario))
        with_agent, self._handles = opened_to(scenario, inputs, actions, "actions")
        self._simulation = InnerSimulation(
            with_agent, record=[*seen, *actions, *(reward if isinstance(reward, Mapping) else ())], inputs=inputs
        )
        self._bill = RunningBill(Tariff.of(expanded(with_agent).components.values()), self._simulation.inputs.timeline)
        series = self._simulation.series
        for name, count in self._ahead.items():
            if name not in series or count < 1:
                problem = f"{name} is not an input that varies in time, or its count is below 1"
                raise InputError(InputIssue(problem, suggest(name, series), field="ahead"))
        self._series = {name: np.asarray(series[name]) for name in self._ahead}
        coming = [(-_LARGEST, _LARGEST)] * sum(self._ahead.values())
        self.observation_space = self._observable = _box([*seen.values(), *coming], "observations")
        self.action_space = self._allowed = _box(list(actions.values()), "actions")
        for extreme in (self._allowed.low, self._allowed.high):  # a range that cannot be set is refused now
            self._act(extreme)
        self._observation()
        self._simulation.reset()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        """Go back to the start of the run.

        Parameters
        ----------
        seed : int, optional
            Seeds Gymnasium's `np_random`. The scenario's own random numbers keep the scenario's seeds.
        options : dict, optional
            Not used.

        Returns
        -------
        observation : numpy.ndarray
            The observation before the first step.
        info : dict
            Empty.
        """
        super().reset(seed=seed)
        self._simulation.reset()
        self._bill.reset()
        return self._observation(), {}

    def step(self, action: ArrayLike) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Apply an action, and run one step.

        Parameters
        ----------
        action : array_like
            One number for each of `actions`. A number outside its range is cut to it.

        Returns
        -------
        observation : numpy.ndarray
            The observation after the step.
        reward : float
            The reward of the step.
        terminated : bool
            Always False.
        truncated : bool
            True after the last step of the run.
        info : dict
            After the last step, it holds the run's ``summary``.

        Raises
        ------
        InputError
            If the action has the wrong length, or holds NaN.
        SimulationError
            If the reward has no finite value, as in a step that could not be solved.
        """
        simulation, chosen = self._simulation, np.asarray(action, float).ravel()
        if chosen.shape != self._allowed.shape or np.isnan(chosen).any():
            raise InputError(InputIssue(f"{action!r} is not an action", f"Give {len(self._handles)} numbers"))
        self._act(chosen.clip(self._allowed.low, self._allowed.high))
        simulation.step()
        if isinstance(self._reward, Mapping):
            reward = sum(weight * simulation[name] for name, weight in self._reward.items())
        else:
            reward = self._reward(simulation)
        if not math.isfinite(reward):
            time = simulation.inputs.timeline.label(simulation.steps_done - 1)
            raise SimulationError(f"The reward is {reward} at {time}. A failed step or a dead bus has no value.")
        is_over = simulation.steps_done == simulation.steps
        info = {"summary": simulation.results().summary} if is_over else {}
        return self._observation(), float(reward), False, is_over, info

    def _act(self, action: NDArray[Any]) -> None:
        for handle, value in zip(self._handles, action.tolist(), strict=True):
            self._simulation[handle] = round(value) if handle.removesuffix(".value").endswith(SETTINGS) else value

    def _observation(self) -> Vector:
        values, done = [self._simulation[name] for name in self._observed], self._simulation.steps_done
        for name, count in self._ahead.items():  # past the end, the last value holds
            values += self._series[name].take(range(done, done + count), mode="clip").tolist()
        return np.nan_to_num(values).clip(self._observable.low, self._observable.high).astype(np.float32)

    def _earnings(self, simulation: Simulation) -> float:
        signals = {key: np.array([simulation[f"grid.{key}"]]) for key in ("import_kw", *PRICE_KEYS)}
        return -self._bill.rise(signals.__getitem__, bool(simulation["grid.connected"]))


def _box(ranges: list[tuple[float, float]], what: str) -> Any:
    if not ranges or not all(np.shape(pair) == (2,) and pair[0] < pair[1] for pair in ranges):
        raise InputError(InputIssue("It needs at least one name, and each range as (lowest, highest)", field=what))
    low, high = np.array(ranges, np.float32).T
    return gymnasium.spaces.Box(low.copy(), high.copy(), dtype=np.float32)


gymnasium.register("cosim/Scenario-v0", entry_point="cosim.environment:ScenarioEnv")
