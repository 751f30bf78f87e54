"""The power flow for several simulations of one network that advance in lockstep, one in each lane.

Each is at another column of the result buffers. Its injections are copied to narrow tables, in which the column is the
lane. The usual solver works on those, from each lane's last solution, and the results are copied back.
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


class Lockstep(NamedTuple):
    """Two calls, like those of `Flow.in_step`, that serve each lane whose `column` in `waiting` is set."""

    waiting: Any  # [lane]: its `column`, and the `tolerance_pu` that it asks for
    solve: Call
    finish: Call
    forget: Callable[[], None]  # drops the injections and the voltages of earlier solves


class _Job(NamedTuple):
    flow: FlowJob
    waiting: Any
    steady_rows: Ints  # of the trace: injections that stay as they are within a step
    changing_rows: Ints
    outcome_rows: Ints  # what `measure_outcome` writes
    element_rows: Ints  # what `measure_elements` writes
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats


@compiled
def _solve(job: _Job, clock: Clock) -> None:
    flow, effort = job.flow, job.flow.effort[0]
    is_cold = is_new = flow.gathered[0] < 0
    flow.gathered[0], effort.tolerance_pu = 0, TOLERANCE_PU
    for lane in range(WIDTH):
        own = job.waiting[lane]
        if own.column != NOT_WAITING:
            _copy(job.changing_rows, job.trace, own.column, flow.trace, lane)
            if own.column != own.gathered:
                _copy(job.steady_rows, job.trace, own.column, flow.trace, lane)
                own.gathered, is_new = own.column, True
            effort.tolerance_pu = min(effort.tolerance_pu, own.tolerance_pu)
    gather_injections(flow, flow.all_injections if is_new else flow.changing_injections, 0, WIDTH, is_cold)
    measure_outcome(flow, 0, iterate(flow, effort))
    for lane in range(WIDTH):
        if job.waiting[lane].column != NOT_WAITING:
            _copy(job.outcome_rows, flow.trace, lane, job.trace, job.waiting[lane].column)
        if flow.trace[STATUS, lane]:  # take its load away, or it would hold the others up in each solve
            for row in range(len(flow.trace)):
                flow.trace[row, lane] = flow.trace[row, lane] if row == STATUS else 0.0
            flow.gathered[0] = job.waiting[lane].gathered = -1


@compiled
def _finish(job: _Job, clock: Clock) -> None:
    flow = job.flow
    measure_elements(flow, 0)
    for lane in range(WIDTH):
        column = job.waiting[lane].column
        if column != NOT_WAITING:
            _copy(job.element_rows, flow.trace, lane, job.trace, column)
            for bus in range(len(flow.buses)):
                job.vm_pu[bus, np.uint64(column)] = flow.vm_pu[bus, lane]
            for branch in range(len(flow.branches) * flow.has_ratings):
                job.loading_percent[branch, np.uint64(column)] = flow.loading_percent[branch, lane]


@compiled
def _copy(rows: Ints, source: Floats, source_column: int, target: Floats, target_column: int) -> None:
    for row in rows:
        target[row, np.uint64(target_column)] = source[row, np.uint64(source_column)]


def in_lockstep(job: FlowJob, buffers: ResultBuffers) -> Lockstep:
    """New lanes for the network of `job`. Each thread needs its own."""
    wide = job.trace, job.vm_pu, job.loading_percent
    trace, vm_pu, loading = (lanes.aligned(len(table) * WIDTH).reshape(-1, WIDTH) for table in wide)
    flow = with_own_lanes(job, WIDTH)._replace(trace=trace, vm_pu=vm_pu, loading_percent=loading)
    read = {*job.terms["row"].tolist(), *job.terms["share_row"].tolist()} - {-1}
    steady = read.intersection(buffers.steady_rows.tolist())
    probed = *job.voltage_probes["row"], *job.flow_probes["row"]
    outcome = {STATUS, *range(EXCHANGE, EXCHANGE + 2 * buffers.islands), *probed}
    elements = {*range(STATUS + 1, EXCHANGE), *job.loading_probes["row"]}
    rows = (np.array(sorted(group), np.uint64) for group in (steady, read - steady, outcome, elements))
    own = _Job._make([flow, waiting_lanes(), *rows, *wide])
    return Lockstep(own.waiting, jit.bind(_solve, own), jit.bind(_finish, own), functools.partial(_forget, own))


def waiting_lanes() -> Any:
    kinds = [("column", "i8"), ("gathered", "i8"), ("tolerance_pu", "f8")]
    return jit.listed(kinds, [(NOT_WAITING, -1, TOLERANCE_PU)] * WIDTH)


def _forget(job: _Job) -> None:
    job.flow.trace[:], job.flow.gathered[0], job.waiting["gathered"] = 0.0, -1, -1
