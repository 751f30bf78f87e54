"""What a controller expects of a signal in the steps ahead."""

import zlib
from typing import NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.device import Forecast
from cosim.errors import InputError, InputIssue
from cosim.jit import Call, Clock, compiled
from cosim.timeline import DAY_S


class Outlook(NamedTuple):
    """A forecast for each step of the run."""

    values: Floats
    lag: int  # for persistence, the steps in a day; else 0

    def ahead(self, step: int, count: int) -> Floats:
        """What is expected, at `step`, of that step and the `count - 1` after it."""
        return self.values[[_known_step(step, k, self.lag, len(self.values)) for k in range(count)]]


class _Filling(NamedTuple):
    outlook: Outlook
    window: Floats


@compiled
def _known_step(step: int, ahead: int, lag: int, steps: int) -> int:
    """The step whose value serves as the forecast for `ahead` steps after `step`.

    Persistence repeats the last day that has passed. On the first day there is none, so the forecast is perfect. Past
    the end of the run the last value holds.
    """
    if not lag:
        return min(step + ahead, steps - 1)
    same_time_today = step + ahead % lag
    return same_time_today - lag if same_time_today >= lag else min(same_time_today, steps - 1)


@compiled
def _fill_window(job: _Filling, clock: Clock) -> None:
    values = job.outlook.values
    for ahead in range(len(job.window)):
        job.window[ahead] = values[_known_step(clock.step, ahead, job.outlook.lag, len(values))]


def outlook(name: str, truth: Floats, forecast: Forecast, step_s: int) -> Outlook:
    """The forecast of a signal whose true values are known. Each `name` has random errors of its own."""
    if forecast.kind == "noise":
        random = np.random.default_rng([forecast.seed, zlib.crc32(name.encode())])
        return Outlook(truth * np.maximum(1 + forecast.error * random.standard_normal(len(truth)), 0), 0)
    if forecast.kind == "persistence" and DAY_S % step_s:
        raise InputError(InputIssue("Persistence needs a step that divides a day", field="forecast"))
    return Outlook(np.ascontiguousarray(truth), DAY_S // step_s if forecast.kind == "persistence" else 0)


def fill_window(source: Outlook, window: Floats) -> Call:
    """A call that fills a controller's forecast array in each step."""
    return jit.bind(_fill_window, _Filling(source._replace(values=jit.fixed(source.values.view())), window))
