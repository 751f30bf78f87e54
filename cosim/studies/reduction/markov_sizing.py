"""The sizing of Hong and Wu: batteries' power and energy as variables of one program over the Markov states."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.scenario.expansion import expanded
from cosim.scenario.schema import Scenario
from cosim.scenario.size import Range
from cosim.simulation import InnerSimulation
from cosim.studies.reduction.drivers import stores_of
from cosim.studies.reduction.markov_model import MarkovModel, scheduled, working_stores
from cosim.studies.reduction.reduced_model import unsolved
from cosim.studies.year_model import Outcome, Trials

_REPLAYED = ("total_cost", "loss_kwh", "vm_min_pu", "vm_max_pu", "voltage_violation_hours", "overload_hours")
_SIZES = ("power_kw", "energy_kwh")
_SMALLEST_SIZE = 0.1  # in kW or kWh: sizes are rounded up to it
_NO_STEP_UP = 1.1e-3  # just above the margin that the program leaves to a limit on import or export


class SizingMarkovModel(MarkovModel):
    """For a study that varies only the power and energy of batteries, at least total cost."""

    def search(self, trials: Trials) -> None:
        spec, varied = trials.scenario.size, varied_sizes(trials.scenario)
        fixed = {path: trials.baseline[path] for path in (spec.for_each if spec else ())}
        largest = expanded(trials.scenario.override(fixed | {path: limits.max for path, limits in varied.items()}))
        sizes = {}
        if stores := working_stores(largest):
            solution = self._optimised(largest, {_size_of(path): (r.min, r.max) for path, r in varied.items()})
            # An interior point never quite reaches a bound, so a mere trace of a battery is none.
            built = np.minimum(solution.power_kw, solution.energy_kwh) > _SMALLEST_SIZE / 2
            sizes = {(n, key): v for key in _SIZES for n, v in zip(stores, getattr(solution, key) * built, strict=True)}
        design = fixed | {path: _rounded_up(sizes.get(_size_of(path), 0.0), limits) for path, limits in varied.items()}
        trials.record(dict(sorted(design.items())), self._replayed(expanded(trials.scenario.override(design))))

    def _replayed(self, whole: Scenario) -> Outcome:
        """With the figures of a chronological run in which each battery is asked for the power of each step's state."""
        powers_kw = self._dispatch(whole)
        outcome = self._with_powers(whole, powers_kw, ()).outcome
        plans = {name: pd.Series(kw[self.states.of_step], self._blank.index) for name, kw in powers_kw.items()}
        replay = (
            InnerSimulation(scheduled(whole, plans), record=[], threads=1, inputs=self._drivers.inputs).run().summary
        )
        if unsolved(replay):
            return outcome
        figures = {f"replay_{key}": replay[key] for key in _REPLAYED if key in replay}
        figures["replay_refused_kwh"] = sum(replay[f"{name}.refused_kwh"] for name in plans)
        return replace(outcome, summary={**outcome.summary, **figures})


def varied_sizes(scenario: Scenario) -> dict[str, Range]:
    """The ranges of its study, or none if one optimisation cannot answer that."""
    spec = scenario.size
    if not spec or spec.objectives != (("total_cost", 1.0),):
        return {}
    paths = {f"components.{name}.{key}" for name in stores_of(expanded(scenario)) for key in _SIZES}
    free = {path: values for path, values in spec.vary.items() if path not in spec.for_each}
    ranges = {path: values for path, values in free.items() if path in paths and isinstance(values, Range)}
    return ranges if len(ranges) == len(free) else {}


def _size_of(path: str) -> tuple[str, str]:
    name, _, key = path.removeprefix("components.").rpartition(".")
    return name, key


def _rounded_up(size: float, limits: Range) -> float:
    step = limits.step or _SMALLEST_SIZE
    steps = max(math.ceil((size - limits.min - _NO_STEP_UP) / step), 0)
    return min(round(limits.min + steps * step, 9), limits.max)
