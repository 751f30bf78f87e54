"""The power flow of one topology: which method solves a step, in how many lanes, on how many threads."""

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from cosim.engine import jit, lanes
from cosim.engine.clock import Clock
from cosim.engine.threads import cut, share_out
from cosim.network.factors import Factors
from cosim.network.model import Topology
from cosim.network.solver import finish_step, solve_in_lanes, solve_step
from cosim.network.solver_arrays import Draws, Sheets, build_job, with_own_lanes
from cosim.network.solver_job import STATUS, Job
from cosim.network.solver_newton import Pattern, newton_job, pattern_of, solve_by_newton

_NODE_STEPS_PER_THREAD = 50_000  # less work than this does not repay waking a thread


class Flow(Protocol):
    """Reads the draws from columns of the sheets, and writes the results there."""

    @property
    def in_step(self) -> tuple[jit.Call, jit.Call | None]:
        """What solves the clock's column, and what then measures its elements, if the first does not."""
        ...

    def retry(self, column: int) -> None:
        """Try harder on a column that failed."""
        ...

    def solve(self, first: int, end: int) -> None: ...

    def forget(self) -> None:
        """Drop what earlier steps left as a starting point."""
        ...


class FastFlow:
    def __init__(self, topology: Topology, factors: Factors, draws: Draws, sheets: Sheets, threads: int) -> None:
        self._topology, self._factors, self._threads = topology, factors, threads
        self._job = build_job(topology, factors, draws, sheets)
        self._needs_newton = len(topology.pv_node) > 0
        self._workers: list[Callable[[slice], None]] = []

    @functools.cached_property
    def in_step(self) -> tuple[jit.Call, jit.Call | None]:
        if self._needs_newton:
            return self._newton, None
        return jit.bind(solve_step, self._job), jit.bind(finish_step, self._job)

    def retry(self, column: int) -> None:
        if not self._needs_newton:
            self._newton.on(Clock(column=column))()

    def solve(self, first: int, end: int) -> None:
        work = (end - first) * len(self._job.no_load_v)
        threads = max(1, min(self._threads, work // _NODE_STEPS_PER_THREAD))
        # Cut between blocks of lanes, so that each step has the same neighbours however many threads there are.
        share_out(cut(first, end, threads, lanes.WIDTH), [self._worker(number) for number in range(threads)])
        for column in np.flatnonzero(self._job.trace[STATUS, first:end]):
            self.retry(first + int(column))

    def forget(self) -> None:
        self._job.v["real"] = np.nan

    @functools.cached_property
    def _pattern(self) -> Pattern:
        return pattern_of(self._topology, self._factors)

    @functools.cached_property
    def _newton(self) -> jit.Call:
        return jit.bind(solve_by_newton, newton_job(self._job, self._pattern))

    def _worker(self, number: int) -> Callable[[slice], None]:
        """What solves some columns, with working space of its own."""
        if number == len(self._workers):
            job = with_own_lanes(self._job, 1 if self._needs_newton else lanes.WIDTH)
            if self._needs_newton:
                call = jit.bind(solve_by_newton, newton_job(job, self._pattern))
            else:
                call = jit.bind(solve_in_lanes, job)
            self._workers.append(functools.partial(_solve_piece, job, call))
        return self._workers[number]


def _solve_piece(job: Job, call: jit.Call, columns: slice) -> None:
    job.steps[0] = columns.stop - columns.start
    call.on(Clock(column=columns.start))()
