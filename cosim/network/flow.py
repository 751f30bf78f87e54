"""The power flow of one topology: which method solves a step, in how many lanes, on how many threads."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from cosim.engine import jit, lanes
from cosim.engine.clock import Clock
from cosim.engine.threads import Sharing, cut, threads_worth
from cosim.network.factors import Factors
from cosim.network.model import Topology
from cosim.network.solver import finish_step, solve_in_lanes, solve_step
from cosim.network.solver_arrays import Draws, Sheets, build_job, with_own_lanes
from cosim.network.solver_job import STATUS, Job
from cosim.network.solver_newton import Pattern, newton_job, pattern_of, solve_by_newton

_NODE_STEPS_PER_THREAD = 50_000
_HEAD_START_SHARE = 0.25  # solving that much takes about as long as stepping the devices through the rest


class Flow(Protocol):
    """Reads the draws from columns of the sheets, and writes the results there."""

    @property
    def in_step(self) -> tuple[jit.Call, jit.Call | None]:
        """What solves the clock's column, and what then measures its elements, if the first does not."""
        ...

    def retry(self, column: int) -> None:
        """Try harder on a column that failed."""
        ...

    def head_start(self, first: int, end: int) -> int:
        """How far these columns should be ready for `begin` to pay; `end` if it would not."""
        ...

    def begin(self, first: int, ready: int, end: int) -> None:
        """Have other threads solve the columns before `ready`, while the caller goes on. `solve` takes up the rest."""
        ...

    def solve(self, first: int, end: int) -> None: ...

    def forget(self) -> None:
        """Drop what earlier steps left as a starting point."""
        ...


class FastFlow:
    def __init__(self, topology: Topology, factors: Factors, draws: Draws, sheets: Sheets, threads: int) -> None:
        self._topology, self._factors, self._sheets, self._threads = topology, factors, sheets, threads
        self._job = build_job(topology, factors, draws, sheets)
        self._needs_newton = len(topology.pv_node) > 0
        self._workers: list[Callable[[slice], None]] = []
        self._ahead: tuple[Sharing[slice], int] | None = None

    @functools.cached_property
    def in_step(self) -> tuple[jit.Call, jit.Call | None]:
        if self._needs_newton:
            return self._newton, None
        return jit.bind(solve_step, self._job), jit.bind(finish_step, self._job)

    def retry(self, column: int) -> None:
        if not self._needs_newton:
            self._newton.on(Clock(column=column))()

    def head_start(self, first: int, end: int) -> int:
        if self._ahead or self._threads_for(first, end) == 1:
            return end
        return first + math.ceil((end - first) * _HEAD_START_SHARE / lanes.WIDTH) * lanes.WIDTH

    def begin(self, first: int, ready: int, end: int) -> None:
        threads = self._threads_for(first, end)
        self._ahead = self._sharing(threads), ready
        self._ahead[0].add(cut(first, ready, threads - 1, lanes.WIDTH))

    def solve(self, first: int, end: int) -> None:
        threads = self._threads_for(first, end)
        sharing, start = self._ahead or (self._sharing(threads), first)
        self._ahead = None
        # Cut between blocks of lanes, so that each step has the same neighbours however many threads there are.
        sharing.add(cut(start, end, threads, lanes.WIDTH))
        sharing.finish()
        for column in np.flatnonzero(self._job.trace[STATUS, first:end]):
            self.retry(first + int(column))

    def forget(self) -> None:
        if self._ahead:
            self._ahead[0].stop()
        self._ahead, self._job.v["real"] = None, np.nan

    def _sharing(self, threads: int) -> Sharing[slice]:
        return Sharing([self._worker(number) for number in range(threads)])

    def _threads_for(self, first: int, end: int) -> int:
        return threads_worth(self._threads, (end - first) * len(self._job.no_load_v), _NODE_STEPS_PER_THREAD)

    @functools.cached_property
    def _pattern(self) -> Pattern:
        return pattern_of(self._topology, self._factors)

    @functools.cached_property
    def _newton(self) -> jit.Call:
        return jit.bind(solve_by_newton, newton_job(self._job, self._pattern, self._sheets.reactive))

    def _worker(self, number: int) -> Callable[[slice], None]:
        """What solves some columns, with working space of its own."""
        if number == len(self._workers):
            job = with_own_lanes(self._job, 1 if self._needs_newton else lanes.WIDTH)
            if self._needs_newton:
                call = jit.bind(solve_by_newton, newton_job(job, self._pattern, self._sheets.reactive))
            else:
                call = jit.bind(solve_in_lanes, job)
            self._workers.append(functools.partial(_solve_piece, job, call))
        return self._workers[number]


def _solve_piece(job: Job, call: jit.Call, columns: slice) -> None:
    job.steps[0] = columns.stop - columns.start
    call.on(Clock(column=columns.start))()
