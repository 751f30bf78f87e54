"""The power flow for several simulations of one network that advance in lockstep, one in each lane.

Each simulation has its own state vector, and is at its own column of the result buffers. Its injections are copied to
narrow tables, in which the column is the lane. The usual solver works on those, from each lane's last solution.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.jit import Call, Clock, compiled, lanes
from cosim.network.powerflow.arrays import EXCHANGE, STATUS, TOLERANCE_PU, FlowJob, ResultBuffers, with_own_lanes
from cosim.network.powerflow.solver import gather_injections, iterate, measure_elements, measure_outcome

WIDTH = 8  # half the usual, so that the state of all simulations fits the processor's nearest cache
NOT_WAITING = -1
_TOLERANCE, _SHARE, _WAS_ROUGH = range(3)  # the numbers of `arrays.full_effort`


class Simulations(NamedTuple):
    """Where the lanes' simulations keep their numbers."""

    numbers: Floats  # [lane, address]
    columns: Ints  # [lane]: that of the step for which it waits, or NOT_WAITING
    effort: int  # the address of the accuracy that each asks for


class Lockstep(NamedTuple):
    """Two calls, like those of `Flow.in_step`, that serve each simulation that waits."""

    solve: Call
    finish: Call
    forget: Callable[[], None]  # drops the injections and the voltages of earlier solves


class _Job(NamedTuple):
    flow: FlowJob
    simulations: Simulations
    gathered: Ints  # [lane]: the column whose steady injections it holds
    change: Floats  # [1, lane]: the square of the last iteration's largest change in voltage
    steady: Any  # these four have rows of the trace, with their addresses: the injections that stay within a step,
    changing: Any  # the other injections,
    outcome: Any  # what `measure_outcome` writes,
    elements: Any  # and what `measure_elements` writes
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats


@compiled
def _solve(job: _Job, clock: Clock) -> None:
    flow, effort, columns, asked = job.flow, job.flow.effort[0], job.simulations.columns, job.simulations.effort
    is_cold = is_new = flow.gathered[0] < 0
    flow.gathered[0], effort.tolerance_pu, share, for_rough = 0, TOLERANCE_PU, 0.0, 0
    for lane in range(WIDTH):
        if columns[lane] != NOT_WAITING:
            numbers = job.simulations.numbers[lane]
            _take(job.changing, numbers, flow.trace, lane)
            if columns[lane] != job.gathered[lane]:
                _take(job.steady, numbers, flow.trace, lane)
                job.gathered[lane], is_new = columns[lane], True
            effort.tolerance_pu = min(effort.tolerance_pu, numbers[asked + _TOLERANCE])
            share, for_rough = max(share, numbers[asked + _SHARE]), for_rough + (1 if numbers[asked + _SHARE] else -1)
    effort.share = share if for_rough > 0 and effort.tolerance_pu == TOLERANCE_PU else 0.0  # the majority decides
    gather_injections(flow, flow.all_injections if is_new else flow.changing_injections, 0, WIDTH, is_cold)
    nan_mask, change = iterate(flow, effort)
    measure_outcome(flow, 0, nan_mask)
    lanes.store(job.change, 0, 0, change)
    for lane in range(WIDTH):
        if columns[lane] != NOT_WAITING:
            numbers = job.simulations.numbers[lane]
            _give(job.outcome, flow.trace, lane, numbers)
            numbers[asked + _WAS_ROUGH] = job.change[0, lane] > TOLERANCE_PU**2
        if flow.trace[STATUS, lane]:  # take its load away, or it would hold the others up in each solve
            for row in range(STATUS + 1, len(flow.trace)):
                flow.trace[row, lane] = 0.0
            flow.gathered[0] = -1


@compiled
def _finish(job: _Job, clock: Clock) -> None:
    flow = job.flow
    measure_elements(flow, 0)
    for lane in range(WIDTH):
        if job.simulations.columns[lane] != NOT_WAITING:
            numbers, column = job.simulations.numbers[lane], np.uint64(job.simulations.columns[lane])
            _give(job.elements, flow.trace, lane, numbers)
            for rows in (job.outcome, job.elements):
                for entry in rows:
                    job.trace[entry.row, column] = numbers[entry.address]
            for bus in range(len(flow.buses)):
                job.vm_pu[bus, column] = flow.vm_pu[bus, lane]
            for branch in range(len(flow.branches) * flow.has_ratings):
                job.loading_percent[branch, column] = flow.loading_percent[branch, lane]


@compiled
def _take(rows: Any, numbers: Floats, narrow: Floats, lane: int) -> None:
    for entry in rows:
        narrow[entry.row, lane] = numbers[entry.address]


@compiled
def _give(rows: Any, narrow: Floats, lane: int, numbers: Floats) -> None:
    for entry in rows:
        numbers[entry.address] = narrow[entry.row, lane]


def in_lockstep(job: FlowJob, buffers: ResultBuffers, simulations: Simulations, addresses: Ints) -> Lockstep:
    """New lanes for the network of `job`. `addresses` has, for each row of the trace, its place in a state vector."""
    wide = job.trace, job.vm_pu, job.loading_percent
    trace, vm_pu, loading = (lanes.aligned(len(table) * WIDTH).reshape(-1, WIDTH) for table in wide)
    flow = with_own_lanes(job, WIDTH)._replace(trace=trace, vm_pu=vm_pu, loading_percent=loading)
    read = {*job.terms["row"].tolist(), *job.terms["share_row"].tolist()} - {-1}
    steady = read.intersection(buffers.steady_rows.tolist())
    probed = *job.voltage_probes["row"], *job.flow_probes["row"]
    outcome = {STATUS, *range(EXCHANGE, EXCHANGE + 2 * buffers.islands), *probed}
    elements = {*range(STATUS + 1, EXCHANGE), *job.loading_probes["row"]}
    groups = (sorted(rows) for rows in (steady, read - steady, outcome, elements))
    tables = (jit.rows([("row", "u4"), ("address", "u4")], rows, addresses[rows]) for rows in groups)
    own = _Job._make([flow, simulations, np.zeros(WIDTH, np.int64), np.zeros((1, WIDTH)), *tables, *wide])
    return Lockstep(jit.bind(_solve, own), jit.bind(_finish, own), functools.partial(_forget, own))


def _forget(job: _Job) -> None:
    job.flow.trace[:], job.flow.gathered[0], job.gathered[:] = 0.0, -1, -1
