"""Lets a closed loop on legs use the lanes, though it takes one step at a time. A block is a step in each lane.

There are two ways, and the steps so far choose between them:

- **While taps rest, a block is solved ahead**, with the injections that are expected. A step takes its result only if
  its injections and the positions are exactly those. The first step that differs ends the block, and is solved alone.
- **While steps need several solves, a block is measured late.** Each step is solved alone and leaves its voltages in a
  lane. The results of all buses and branches follow once the lanes are full.

A block never reaches beyond `ResultBuffers.span_end`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Complexes, Floats, Ints
from cosim.jit import Call, Clock, compiled, lanes
from cosim.jit.lanes import WIDTH, Storage, first, get, put, spread
from cosim.network.powerflow import leg_solver
from cosim.network.powerflow.arrays import STATUS, TOLERANCE_PU, ResultBuffers
from cosim.network.powerflow.leg_arrays import LegJob, with_lanes
from cosim.network.powerflow.leg_solver import complete_voltages, measure_buses_and_branches, measure_meters
from cosim.network.powerflow.phase_results import PhaseTables, current_into, measure_phases
from cosim.network.powerflow.prediction import Predictor, learn, predict, predict_in_lanes, predictor_of

# The flags that gate the calls: this pass is solved alone; a block is to be solved; one is to be measured.
FLAGS = ALONE, AHEAD, FULL = range(3)
# In steps that are solved alone before the next block ahead: the wait after a second solve, the most that such waits
# add up to, and the most after blocks that ended early. From `_WAIT_TO_MEASURE_LATE` on, blocks are measured late.
_WAIT, _LONGEST_WAIT, _LONGEST_PENALTY, _WAIT_TO_MEASURE_LATE = 3, 32, 256, 8
_NONE = -1
# The column of the last solve, the first of the block ahead, the first of the late one, and its lanes in use.
_PROGRESS = {"column": _NONE, "ahead": _NONE, "late": _NONE, "filled": 0, "wait": _WAIT, "penalty": 0, "was_rough": 0}


class BlockCalls(NamedTuple):
    """In the order of a step. `choose` sets the flags. The three after it run if `AHEAD` is set, after the preview."""

    choose: Call
    start: Call
    solve: Call
    accept: Call
    learn: Call  # this and the next follow a solve of one step alone
    finish: Call
    measure: Call | None  # if `FULL` is set


class _Choice(NamedTuple):
    progress: Any
    flags: Floats
    span_end: Ints
    effort: Any
    predictor: Predictor
    expected: Floats  # [row of the predictor, lane]
    copied: Any  # the nodes that a solve starts from, and that the predictor leaves out
    iterated: Any
    v: Storage
    parts: Floats  # the same numbers, by [node, real or imaginary, lane]


class _Keeping(NamedTuple):
    legs: LegJob
    progress: Any
    flags: Floats
    span_end: Ints
    moving: Any  # the conductors whose admittance can change
    parts: Floats  # the voltages and then those conductors' currents, by [node, real or imaginary, lane]; or nothing


class _Measuring(NamedTuple):
    progress: Any
    flags: Floats
    tables: PhaseTables
    v: Storage
    y: Complexes
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats


class Blocks:
    """The calls for one flow. `flags` are numbers of the state vector.

    `chosen` has the positions. `moving` are the places in `primitive_y` that these change, or None if the results of
    buses and branches are needed within each step.
    """

    def __init__(self, job: LegJob, buffers: ResultBuffers, flags: Floats, chosen: Ints, moving: Ints | None) -> None:
        flow, wide = job.flow, with_lanes(job, WIDTH)._replace(is_warm=1)
        self._progress = jit.listed([(name, "i8") for name in _PROGRESS], [tuple(_PROGRESS.values())])
        self._predictor = predictor = predictor_of(job, chosen)
        shared = self._progress, flags, buffers.span_end
        unpredicted = np.setdiff1d(job.iterated, predictor.nodes)
        copied = np.append(unpredicted, np.arange(len(flow.nodes), len(flow.v))).astype(np.uint32)
        expected, v = np.zeros((len(predictor.rows), WIDTH)), wide.flow.v
        choice = _Choice(*shared, flow.effort, predictor, expected, copied, job.iterated, v, _parts(v))
        wide.flow.steps[0] = WIDTH
        conductors, late_v, measure = job.phases.conductors[:0], v[:0], None
        if moving is not None and not job.is_balanced:
            conductors, tables = _with_currents_as_nodes(job, moving)
            late_v, y = lanes.storage(len(flow.v) + len(conductors), WIDTH), jit.fixed(np.append(flow.primitive_y, 1))
            results = flow.trace, flow.vm_pu, flow.loading_percent
            measure = jit.bind(_measure, _Measuring(self._progress, flags, tables, late_v, y, *results))
        self.calls = BlockCalls(
            jit.bind(_choose, choice),
            jit.bind(_start, choice),
            jit.bind(leg_solver.solve_legs_in_lanes, wide),
            jit.bind(_accept, choice),
            jit.bind(_learn, choice),
            jit.bind(_finish, _Keeping(job, *shared, conductors, _parts(late_v))),
            measure,
        )

    def close(self) -> None:
        """Measure the steps that wait for that, and drop those that are solved ahead."""
        if self.calls.measure and self._progress["filled"][0]:
            self.calls.measure.on(Clock())()
        self._progress["ahead"] = _NONE

    def forget(self) -> None:
        self._progress[0], self._predictor.slopes[:] = tuple(_PROGRESS.values()), 0


def _parts(v: Storage) -> Floats:
    return np.asarray(v.view(np.float64).reshape(len(v), 2, WIDTH))


def _with_currents_as_nodes(job: LegJob, moving: Ints) -> tuple[Any, PhaseTables]:
    """The conductors whose admittance can change, and tables in which each takes its current from a node of its own.

    The lanes of a late block differ in their taps, so each step finds those few currents itself. The new nodes come
    after ground, and the admittance that leads to them, 1, comes after the others.
    """
    conductors, entries = job.phases.conductors.copy(), job.phases.entries
    before = np.append(0, np.cumsum(np.isin(entries["position"], moving)))
    chosen = np.flatnonzero(before[conductors["end"]] > before[conductors["first"]])
    own, number = conductors[chosen], np.arange(len(chosen))
    conductors["first"][chosen], conductors["end"][chosen] = len(entries) + number, len(entries) + number + 1
    conductors["driven"][chosen] = 0
    node = np.append(entries["node"], len(job.flow.v) + number)
    position = np.append(entries["position"], np.full(len(chosen), len(job.flow.primitive_y)))
    entries = jit.rows([("node", "u4"), ("position", "u4")], node, position)
    return own, job.phases._replace(conductors=jit.fixed(conductors), entries=jit.fixed(entries))


@compiled
def _choose(job: _Choice, clock: Clock) -> None:
    """Before each solve: take its result from the block ahead, ask for a new block, or leave it to be solved alone."""
    progress, column, predictor = job.progress[0], clock.column, job.predictor
    if column != progress.column:
        progress.column, progress.wait = column, max(progress.wait - 1, 0)
    elif progress.wait < _LONGEST_WAIT:
        progress.wait += _WAIT
    if progress.ahead != _NONE:
        if column >= progress.ahead + WIDTH:
            progress.penalty = 0
        elif _is_solved(job, column):
            job.flags[ALONE], job.effort[0].was_rough = 0.0, 0
            return
        else:
            progress.penalty = min(2 * progress.penalty + _WAIT, _LONGEST_PENALTY)
            progress.wait = progress.penalty
        progress.ahead = _NONE
    is_warm = not math.isnan(first(get(predictor.v, len(predictor.v) - 1)).real)
    is_free = not progress.wait and progress.late == _NONE and column + WIDTH <= job.span_end[0]
    if is_free and is_warm and _is_at_rest(predictor):
        job.flags[AHEAD] = 1.0
    else:
        predict(predictor, column)


@compiled
def _is_at_rest(predictor: Predictor) -> bool:
    """Whether the positions are those of the last solution."""
    has_moved = False
    for number in range(len(predictor.chosen)):
        has_moved |= predictor.chosen[number] != predictor.inputs[len(predictor.rows) + number].value
    return not has_moved


@compiled
def _is_solved(job: _Choice, column: int) -> bool:
    """Whether the block ahead has solved a column as it now stands, and as accurately as is asked."""
    predictor, lane = job.predictor, column - job.progress[0].ahead
    differs = predictor.trace[STATUS, column] != 0 or job.effort[0].tolerance_pu < TOLERANCE_PU
    for number in range(len(predictor.rows)):
        differs |= predictor.trace[predictor.rows[number], column] != job.expected[number, lane]
    return not differs and _is_at_rest(predictor)


@compiled
def _start(job: _Choice, clock: Clock) -> None:
    """Note the injections of the block ahead, and give it its first voltages."""
    predictor = job.predictor
    for number in range(len(predictor.rows)):
        for lane in range(WIDTH):
            job.expected[number, lane] = predictor.trace[predictor.rows[number], clock.column + lane]
    for node in job.copied:
        put(job.v, node, spread(first(get(predictor.v, node)), job.v))
    predict_in_lanes(predictor, job.v, clock.column)
    predict(predictor, clock.column + WIDTH - 1)


@compiled
def _accept(job: _Choice, clock: Clock) -> None:
    """Once the block ahead is solved: the next solve starts from its last step."""
    v = job.predictor.v
    for node in job.iterated:
        put(v, node, spread(complex(job.parts[node, 0, WIDTH - 1], job.parts[node, 1, WIDTH - 1]), v))
    put(v, len(v) - 1, spread(complex(job.parts[len(v) - 1, 0, WIDTH - 1], 0.0), v))  # NaN after a failure
    learn(job.predictor)
    job.progress[0].ahead, job.flags[AHEAD] = clock.column, 0.0
    if _is_solved(job, clock.column):
        job.flags[ALONE], job.effort[0].was_rough = 0.0, 0
    else:
        _choose(job, clock)


@compiled
def _learn(job: _Choice, clock: Clock) -> None:
    """A rough solve says little about the slopes, at its end or at the start of the next."""
    if not (job.effort[0].was_rough or job.progress[0].was_rough):
        learn(job.predictor)
    job.progress[0].was_rough = job.effort[0].was_rough


@compiled
def _finish(job: _Keeping, clock: Clock) -> None:
    """For a step that was solved alone: write its remaining results, or leave its voltages in the late block."""
    progress, column, legs, flow = job.progress[0], clock.column, job.legs, job.legs.flow
    is_worth = len(job.parts) and progress.wait >= _WAIT_TO_MEASURE_LATE
    if progress.late == _NONE and is_worth and column + WIDTH <= job.span_end[0]:
        progress.late = column
    complete_voltages(legs)
    measure_meters(legs, column)
    if progress.late == _NONE:
        measure_buses_and_branches(legs, column)
        return
    lane = column - progress.late
    for node in range(len(flow.v)):
        _keep(job.parts, node, lane, first(get(flow.v, node)))
    for number in range(len(job.moving)):
        current = current_into(job.moving[number], legs.phases.entries, flow.primitive_y, flow.v)
        _keep(job.parts, len(flow.v) + number, lane, first(current))
    progress.filled = lane + 1
    job.flags[FULL] = progress.filled == WIDTH


@compiled
def _keep(parts: Floats, node: int, lane: int, value: complex) -> None:
    parts[node, 0, lane], parts[node, 1, lane] = value.real, value.imag


@compiled
def _measure(job: _Measuring, clock: Clock) -> None:
    """Write the results of the late block. Lanes that are not filled write to steps that are still to come."""
    progress = job.progress[0]
    measure_phases(job.tables, job.v, job.y, job.trace, job.vm_pu, job.loading_percent, progress.late)
    progress.late, progress.filled, job.flags[FULL] = _NONE, 0, 0.0
