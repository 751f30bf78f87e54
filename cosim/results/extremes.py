"""The lowest and highest value of each bus or branch. Compiled, since on a large grid it is much of the work."""

import math
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.engine import jit, lanes
from cosim.engine.clock import Clock
from cosim.engine.jit import compiled
from cosim.engine.lanes import Storage, load, pick, spread, store
from cosim.engine.threads import cut, share_out, threads_worth

_LIKE = lanes.storage(0, lanes.WIDTH)


class _Job(NamedTuple):
    table: Floats
    left_out: Floats  # [1, step]: NaN for a step that does not count, else 0
    lowest: Floats
    highest: Floats
    spare: Floats  # [2, lane]
    like: Storage


@compiled
def _widen(job: _Job, clock: Clock) -> None:
    """Over the steps before the clock's column."""
    for row in range(len(job.table)):
        low, high = spread(job.lowest[row], job.like), spread(job.highest[row], job.like)
        for column in range(0, clock.column, lanes.WIDTH):
            value = load(job.table, row, column, job.like) + load(job.left_out, 0, column, job.like)
            low, high = pick(value, low, value, low), pick(high, value, value, high)
        store(job.spare, 0, 0, low)
        store(job.spare, 1, 0, high)
        for lane in range(lanes.WIDTH):
            job.lowest[row] = min(job.lowest[row], job.spare[0, lane])
            job.highest[row] = max(job.highest[row], job.spare[1, lane])


class Extremes:
    """Of each row of a chunk's table, over all chunks."""

    def __init__(self, table: Floats, threads: int) -> None:
        self.bounds = np.empty((2, len(table)))
        self._left_out = np.empty((1, table.shape[1]))
        self._threads = threads_worth(threads, table.size)
        self._calls = []
        for rows in cut(0, len(table), self._threads):
            lowest, highest = self.bounds[:, rows]
            job = _Job(table[rows], self._left_out, lowest, highest, np.empty((2, lanes.WIDTH)), _LIKE)
            self._calls.append(jit.bind(_widen, job))

    def reset(self) -> None:
        self.bounds[0], self.bounds[1] = math.inf, -math.inf

    def add(self, count: int, weights: Floats | None) -> None:
        self._left_out[0, :count] = 0.0 if weights is None else np.where(weights > 0, 0.0, np.nan)
        self._left_out[0, count:] = np.nan
        share_out(self._calls, lambda call: call.on(Clock(column=count))(), self._threads)

    def found(self) -> tuple[Floats, Floats]:
        """NaN for a row that never had a value."""
        lowest, highest = np.where(np.isinf(self.bounds), np.nan, self.bounds)
        return lowest, highest
