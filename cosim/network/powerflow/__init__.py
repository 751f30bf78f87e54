"""The power flow of one topology: which method solves a step, in how many lanes, on how many threads.

pandapower in the place of our solver, or beside it as a check.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cosim import jit
from cosim.arrays import Complexes
from cosim.jit import Call, Clock, lanes
from cosim.jit.threads import Sharing, cut, threads_worth
from cosim.network.model import BASE_KW, Changes, Network, Topology
from cosim.network.powerflow.arrays import (
    EXCHANGE,
    LOSS,
    STATUS,
    InjectionTerms,
    Job,
    ResultBuffers,
    build_job,
    generator_table,
    measure_excess,
    with_own_lanes,
)
from cosim.network.powerflow.factors import Factors
from cosim.network.powerflow.newton import Pattern, newton_job, pattern_of, solve_by_newton
from cosim.network.powerflow.solver import finish_step, solve_in_lanes, solve_step

if TYPE_CHECKING:
    from cosim.network.pandapower.reference import ReferenceSolution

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
    def __init__(
        self, topology: Topology, factors: Factors, draws: InjectionTerms, buffers: ResultBuffers, threads: int
    ) -> None:
        self._topology, self._factors, self._buffers, self._threads = topology, factors, buffers, threads
        self._job = build_job(topology, factors, draws, buffers)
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
        return jit.bind(solve_by_newton, newton_job(self._job, self._pattern, self._buffers.reactive))

    def _worker(self, number: int) -> Callable[[slice], None]:
        """What solves some columns, with working space of its own."""
        if number == len(self._workers):
            job = with_own_lanes(self._job, 1 if self._needs_newton else lanes.WIDTH)
            if self._needs_newton:
                call = jit.bind(solve_by_newton, newton_job(job, self._pattern, self._buffers.reactive))
            else:
                call = jit.bind(solve_in_lanes, job)
            self._workers.append(functools.partial(_solve_piece, job, call))
        return self._workers[number]


def _solve_piece(job: Job, call: jit.Call, columns: slice) -> None:
    job.steps[0] = columns.stop - columns.start
    call.on(Clock(column=columns.start))()


def draws_by_bus(draws: InjectionTerms, buffers: ResultBuffers, column: int) -> Complexes:
    values = buffers.trace[:, column]
    terms = draws.power_kva * values[draws.row] * np.where(draws.share_row >= 0, values[draws.share_row], 1.0)
    total = np.zeros(len(buffers.vm_pu), complex)
    np.add.at(total, draws.bus, terms)
    return total


class ReferenceFlow:
    def __init__(
        self,
        network: Network,
        changes: Changes,
        forming_units: tuple[int, ...],
        draws: InjectionTerms,
        buffers: ResultBuffers,
    ) -> None:
        from cosim.network.pandapower.reference import Reference

        self._reference, self._state, self._draws, self._buffers = (
            Reference(network),
            (changes, forming_units),
            draws,
            buffers,
        )
        topology = network.topology(changes, forming_units)
        self._generators = generator_table(topology, topology.pv_node).view(np.recarray)
        self.in_step = Call(lambda clock: self.solve(clock.column, clock.column + 1)), None

    def solve(self, first: int, end: int) -> None:
        for column in range(first, end):
            self._write(self._solution(column), column)

    def head_start(self, first: int, end: int) -> int:
        return end

    def begin(self, first: int, ready: int, end: int) -> None:
        """It runs on one thread, so all waits for `solve`."""

    def retry(self, column: int) -> None:
        """pandapower has nothing more to try."""

    def forget(self) -> None:
        """Each step starts afresh."""

    def differences(self, column: int) -> tuple[float, float]:
        """How far a solved column is from pandapower: in voltage, in p.u., and in loss, in kW."""
        solution, ours = self._solution(column), self._buffers.vm_pu[:, column]
        if solution is None or (np.isnan(solution.vm_pu) != np.isnan(ours)).any():
            return math.inf, math.inf
        voltage = np.fmax.reduce(abs(solution.vm_pu - ours), initial=0.0)
        return float(voltage), abs(solution.loss_kw - float(self._buffers.trace[LOSS, column]))

    def _solution(self, column: int) -> "ReferenceSolution | None":
        power = draws_by_bus(self._draws, self._buffers, column)
        return self._reference.solve(*self._state, power.real, power.imag) if np.isfinite(power).all() else None

    def _write(self, solution: "ReferenceSolution | None", column: int) -> None:
        buffers, trace = self._buffers, self._buffers.trace[:, column]
        if solution is None:
            trace[: EXCHANGE + 2 * buffers.islands] = trace[[probe.row for probe in buffers.probes]] = np.nan
            buffers.vm_pu[:, column] = buffers.loading_percent[:, column] = np.nan
            trace[STATUS] = 1
            return
        vm = buffers.vm_pu[:, column] = solution.vm_pu
        buffers.loading_percent[:, column] = solution.loading_percent
        excess = np.fmax.reduce(np.maximum(buffers.vm_min_pu - vm, vm - buffers.vm_max_pu), initial=0.0)
        loading = np.fmax.reduce(solution.loading_percent, initial=np.nan)
        extremes = (np.fmin.reduce(vm), np.fmax.reduce(vm), excess, loading)
        trace[:EXCHANGE] = (0, solution.loss_kw, solution.shunt_kw, *extremes)
        measure_excess(self._generators, solution.generator_q_kvar / BASE_KW, buffers.reactive, column)
        exchange = np.column_stack([solution.slack_p_kw, solution.slack_q_kvar]).ravel()
        trace[EXCHANGE:][: 2 * buffers.islands] = np.pad(exchange, (0, 2 * buffers.islands - len(exchange)))
        for probe in buffers.probes:
            value = getattr(solution, probe.quantity)[probe.position]
            trace[probe.row] = np.nan_to_num(value) if probe.quantity in ("p_kw", "q_kvar") else value
