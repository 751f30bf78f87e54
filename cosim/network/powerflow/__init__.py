"""The AC power flow. This file chooses the method for each step, and shares the steps among threads.

solver.py         the usual method, a current iteration that solves several steps at once; and the results of a step
newton.py         Newton's method, for voltage-controlled generators and for the steps that the first cannot solve
lockstep.py       the same for several simulations, one in each lane
factors.py        the LU factors of the admittance matrix, and the order of the nodes
positions.py      the positions of taps and capacitor steps
adjusting.py      moves them within the factors
arrays.py         the tables that the compiled solvers read, and the buffers that they write
start.py          the base case from which Newton's method starts, and the test for the high-voltage solution

On an unbalanced network, and for loads that depend on the voltage, the injections are legs:

leg_solver.py     the current iteration for them
leg_arrays.py     its further tables
load_models.py    how a leg's current depends on its voltage
continuation.py   Newton's method, for the steps that the iteration cannot solve
phase_results.py  the results of an unbalanced network
blocks.py         lets a closed loop use the lanes
prediction.py     the voltages from which a solve in a closed loop starts

A lane is one element of the processor's vector registers. Each lane solves another step: see `cosim.jit.lanes`.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from cosim import jit
from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.jit import Call, Clock, lanes
from cosim.jit.threads import Sharing, cut, threads_worth
from cosim.network.model import BASE_KW, Changes, Network, ReferenceSolution, Topology
from cosim.network.multiphase import Legs
from cosim.network.powerflow import adjusting, leg_solver
from cosim.network.powerflow.arrays import (
    EXCHANGE,
    LOSS,
    STATUS,
    FlowJob,
    InjectionTerms,
    ResultBuffers,
    build_job,
    generator_table,
    measure_excess,
    with_own_lanes,
)
from cosim.network.powerflow.blocks import BlockCalls, Blocks
from cosim.network.powerflow.factors import Factors
from cosim.network.powerflow.leg_arrays import LegJob, all_legs, build_leg_job, with_lanes
from cosim.network.powerflow.load_models import beyond_rated_kva
from cosim.network.powerflow.lockstep import Lockstep, Simulations, in_lockstep
from cosim.network.powerflow.newton import Pattern, newton_job, pattern_of, solve_by_newton
from cosim.network.powerflow.positions import Movable
from cosim.network.powerflow.solver import finish_step, solve_in_lanes, solve_step

_NODE_STEPS_PER_THREAD = 50_000  # nodes times steps: less work is not worth another thread
_HEAD_START_SHARE = 0.25  # solving that much takes about as long as stepping the devices through the rest


class Flow:
    """The power flow of one topology. It reads injections from the result buffers, and writes its results there.

    Each column of the buffers is one step.
    """

    adjust: Call | None = None  # moves taps and steps to their chosen positions. No column may be waiting
    lockstep: Callable[[Simulations, Ints], Lockstep] | None = None  # see `in_lockstep`; None if it cannot

    @functools.cached_property
    def in_step(self) -> tuple[Call, Call | None]:
        """For the step loop: a call that solves the clock's column, and one that adds any results that it left out."""
        return Call(lambda clock: self.solve(clock.column, clock.column + 1)), None

    def in_blocks(self, flags: Floats, may_measure_late: bool) -> BlockCalls | None:
        """Further calls for the step loop, if the flow can use its lanes there. See `blocks.py`."""
        return None

    def close_blocks(self) -> None:
        """Complete the results of the steps so far. Call it before anything else writes to the result buffers."""

    def solve(self, first: int, end: int) -> None:
        """Solve the columns from `first` up to, but not including, `end`."""
        raise NotImplementedError

    def retry(self, column: int) -> None:
        """Solve a column that failed again, by a more robust method if there is one."""

    def head_start(self, first: int, end: int) -> int:
        """The column up to which the injections should be ready before `begin`; `end` if `begin` saves no time."""
        return end

    def begin(self, first: int, ready: int, end: int) -> None:
        """Let other threads solve the columns before `ready` while the caller goes on. `solve` does the rest."""

    def forget(self) -> None:
        """Drop the voltages of earlier steps, so that the next solve does not start from them."""


class FastFlow(Flow):
    """Our own solvers: the current iteration, or Newton's method if a generator controls a voltage."""

    def __init__(
        self,
        topology: Topology,
        factors: Factors,
        injections: InjectionTerms,
        buffers: ResultBuffers,
        threads: int,
        movable: Movable | None = None,
        network: Network | None = None,
    ) -> None:
        self._movable = movable if movable and movable.tables else None
        factors = factors.copy() if self._movable else factors
        self._topology, self._factors, self._buffers, self._threads = topology, factors, buffers, threads
        self._legs = build_leg_job(topology, factors, injections, buffers, network) if injections.legs else None
        self._job = self._legs.flow if self._legs else build_job(topology, factors, injections, buffers)
        self._needs_newton = len(topology.pv_node) > 0
        self._workers: list[Callable[[slice], None]] = []
        self._blocks: Blocks | None = None
        self._ahead: tuple[Sharing[slice], int] | None = None
        if not (self._legs or self._needs_newton):
            self.lockstep = lambda *lanes_of: in_lockstep(self._job, buffers, *lanes_of)
        if self._movable:
            self._job = adjusting.with_room(self._job, self._movable, topology, factors)
            self._legs = self._legs and self._legs._replace(flow=self._job)
            self._adjusting = adjusting.adjust_job(self._movable, topology, factors, self._job)
            self.adjust = self._adjust_newton if self._needs_newton else jit.bind(adjusting.adjust, self._adjusting)

    @functools.cached_property
    def in_step(self) -> tuple[Call, Call | None]:
        if self._needs_newton:
            return self._newton, None
        if self._legs:
            return jit.bind(leg_solver.solve_legs_step, self._legs), jit.bind(leg_solver.finish_legs_step, self._legs)
        return jit.bind(solve_step, self._job), jit.bind(finish_step, self._job)

    def in_blocks(self, flags: Floats, may_measure_late: bool) -> BlockCalls | None:
        if self._legs and not (self._needs_newton or self._blocks):
            chosen = moving = np.zeros(0, np.int64)
            if self._movable:
                chosen, moving = self._movable.chosen, self._movable.entries(self._topology).cell
            self._blocks = Blocks(self._legs, self._buffers, flags, chosen, moving if may_measure_late else None)
        return self._blocks.calls if self._blocks else None

    def close_blocks(self) -> None:
        if self._blocks:
            self._blocks.close()

    def retry(self, column: int) -> None:
        self.close_blocks()
        if self._legs and not self._needs_newton:
            from cosim.network.powerflow.continuation import solve_by_continuation

            solve_by_continuation(self._legs, column)
        elif not self._needs_newton:
            if self._adjust_newton:
                self._adjust_newton.on(Clock())()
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
        if self._blocks:
            self._blocks.forget()

    def _sharing(self, threads: int) -> Sharing[slice]:
        return Sharing([self._worker(number) for number in range(threads)])

    def _threads_for(self, first: int, end: int) -> int:
        return threads_worth(self._threads, (end - first) * len(self._job.no_load_v), _NODE_STEPS_PER_THREAD)

    @functools.cached_property
    def _pattern(self) -> Pattern:
        return pattern_of(self._topology, self._factors)

    @functools.cached_property
    def _newton(self) -> Call:
        return self._bind_newton(self._job, self._legs)

    def _bind_newton(self, job: FlowJob, legs: LegJob | None) -> Call:
        newton = newton_job(job, self._pattern, self._buffers.reactive)
        if legs:
            return jit.bind(leg_solver.solve_legs_by_newton, leg_solver.LegNewtonJob(legs, newton))
        return jit.bind(solve_by_newton, newton)

    @functools.cached_property
    def _adjust_newton(self) -> Call | None:
        if not self._movable:
            return None
        job = adjusting.newton_adjust_job(self._adjusting, self._movable, self._topology, self._factors, self._pattern)
        return jit.bind(adjusting.adjust_for_newton, job)

    def _worker(self, number: int) -> Callable[[slice], None]:
        """The function with which one thread solves a range of columns. Each has its own working arrays."""
        if number == len(self._workers):
            width = 1 if self._needs_newton else lanes.WIDTH
            legs = with_lanes(self._legs, width) if self._legs else None
            job = legs.flow if legs else with_own_lanes(self._job, width)
            if self._needs_newton:
                call = self._bind_newton(job, legs)
            elif legs:
                call = jit.bind(leg_solver.solve_legs_in_lanes, legs)
            else:
                call = jit.bind(solve_in_lanes, job)
            self._workers.append(functools.partial(_solve_piece, job, call))
        return self._workers[number]


class ReferenceFlow(Flow):
    """The network's reference solver, pandapower, in the place of ours or beside it as a check."""

    def __init__(
        self,
        network: Network,
        changes: Changes,
        forming_units: tuple[int, ...],
        injections: InjectionTerms,
        buffers: ResultBuffers,
    ) -> None:
        self._solve = functools.partial(network.solve_by_reference, changes, forming_units)
        self._injections, self._buffers = injections, buffers
        self._is_balanced = network.terminals is None
        self._legs = all_legs(injections) if injections.legs and self._is_balanced else injections.legs
        topology = network.topology(changes, forming_units)
        self._generators = generator_table(topology, topology.pv_node).view(np.recarray)

    def solve(self, first: int, end: int) -> None:
        for column in range(first, end):
            self._write(self._solution(column), column)

    def differences(self, column: int) -> tuple[float, float]:
        """How far a solved column is from the reference: the largest gap in voltage (p.u.), and that in loss (kW)."""
        if (solution := self._solution(column)) is None:
            return math.inf, math.inf
        by_node = self._buffers.node_vm_pu
        theirs = solution.vm_pu if by_node is None else solution.node_vm_pu
        ours = (self._buffers.vm_pu if by_node is None else by_node)[:, column]
        if (np.isnan(theirs) != np.isnan(ours)).any():
            return math.inf, math.inf
        voltage = np.fmax.reduce(abs(theirs - ours), initial=0.0)
        return float(voltage), abs(solution.loss_kw - float(self._buffers.trace[LOSS, column]))

    def _solution(self, column: int) -> ReferenceSolution | None:
        power = self._power(column)
        return self._solve(power.real, power.imag, self._legs) if np.isfinite(power).all() else None

    def _power(self, column: int) -> Complexes:
        """By bus or, with legs, by injection."""
        terms = self._injections
        if self._legs is None or terms.injection is None:
            return injections_by_bus(terms, self._buffers, column)
        return _added_up(terms, self._buffers, column, terms.injection, self._legs.injection.max(initial=-1) + 1)

    def _write_legs(self, legs: Legs, vm_pu: Floats, column: int) -> None:
        """The meters and the probes of a balanced network's legs."""
        trace, v_pu = self._buffers.trace[:, column], vm_pu[legs.start] / legs.base_pu
        if (meter_row := self._injections.meter_row) is not None:
            beyond = np.nan_to_num(beyond_rated_kva(legs, self._power(column)[legs.injection] * legs.share, v_pu))
            for row in np.unique(meter_row[meter_row >= 0]):
                total = beyond[meter_row[legs.injection] == row].sum()
                trace[row : row + 2] = total.real, total.imag
        for probe in self._buffers.probes:
            if probe.quantity == "leg_vm_pu":
                trace[probe.row] = v_pu[legs.injection == probe.position].mean()

    def _write(self, solution: ReferenceSolution | None, column: int) -> None:
        """Put a solution into the buffers in the same form as `solver.py` does."""
        if not self._is_balanced:
            problem = "On an unbalanced network the reference solver serves only as a check"
            raise InputError(InputIssue(problem, "Leave network.solver out, and run with --verify"))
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
        if self._legs:
            self._write_legs(self._legs, vm, column)
        for probe in (probe for probe in buffers.probes if probe.quantity != "leg_vm_pu"):
            value = getattr(solution, probe.quantity)[probe.position]
            trace[probe.row] = np.nan_to_num(value) if probe.quantity in ("p_kw", "q_kvar") else value


def _solve_piece(job: FlowJob, call: Call, columns: slice) -> None:
    job.steps[0] = columns.stop - columns.start
    call.on(Clock(column=columns.start))()


def injections_by_bus(injections: InjectionTerms, buffers: ResultBuffers, column: int) -> Complexes:
    """The net consumption P + jQ at each bus in one step, in kVA."""
    return _added_up(injections, buffers, column, injections.bus, len(buffers.vm_min_pu))


def _added_up(injections: InjectionTerms, buffers: ResultBuffers, column: int, group: Ints, count: int) -> Complexes:
    values = buffers.trace[:, column]
    shares = np.where(injections.share_row >= 0, values[injections.share_row], 1.0)
    total = np.zeros(count, complex)
    np.add.at(total, group, injections.power_kva * values[injections.row] * shares)
    return total
