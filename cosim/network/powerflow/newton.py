"""Newton's method, for voltage-controlled buses and for the steps that the current iteration cannot solve.

At each node i that is not a slack, with consumption S_i, it solves

    f_i = V_i conj(sum_k Y_ik V_k) + S_i = 0

Where a generator holds the voltage, |V_i| = setpoint takes the place of the imaginary part. Each iteration solves
J x = -f, where J is the Jacobian and x holds each node's change of angle and relative change of magnitude.

A node's two unknowns are stored as one complex number, and so are its two equations. A 2 x 2 block of J is then two
complex numbers, its columns. The determinant of a node's diagonal block, when it is eliminated, is its pivot.

A solution counts only if each pivot has the same sign as in the base case. `start.py` explains why.

Reactive limits are enforced as in pandapower. All generators that are beyond a limit give that limit and let go of
their voltage. The step is then solved again, until no more are beyond one. None takes its voltage back in that step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Complexes, Floats, Ints
from cosim.jit import Clock, compiled
from cosim.jit.lanes import first, get, put, spread
from cosim.network.model import Topology
from cosim.network.powerflow.arrays import (
    LONGEST_MOVE,
    SHORTEST_STRIDE,
    TOLERANCE_PU,
    FlowJob,
    generator_table,
    measure_excess,
)
from cosim.network.powerflow.factors import Factors, later_links, matrix_rows
from cosim.network.powerflow.solver import gather_injections, measure_elements, measure_outcome

_MOST_ITERATIONS = 30
_FREE_ITERATIONS = 3  # after these, a move that is longer than the one before means divergence


class Pattern(NamedTuple):
    """What is the same in every step: the places of the Jacobian's blocks, the setpoints and the start.

    With n nodes that are not slacks, block k < n is the diagonal of node k. Link p joins a node to a later one. Its
    block below the diagonal is n + 2p, and that above is n + 2p + 1.
    """

    admittances: Any
    link_start: Ints  # [node + 1]
    link_node: Ints  # the later nodes that each node is linked to when it is eliminated
    fill: Ints  # the block that each pair of a node's links updates
    vm_set: Floats  # 0 where the voltage is not controlled
    start_v: Complexes
    pivot: Complexes
    generators: Any  # see `generator_table`
    enforces_q_limits: int


class NewtonJob(NamedTuple):
    """A pattern with the working arrays of one thread."""

    flow: FlowJob
    pattern: Pattern
    v: Complexes
    mismatch: Complexes
    blocks: Complexes
    reached_v: Complexes  # where the last stride of a continuation ended
    start_mismatch: Complexes  # the consumption of the start minus that of the step
    is_negative: Ints  # whether each node's pivot was negative when the stride began
    vm_set: Floats  # the pattern's, but 0 where the generators have reached a reactive limit
    q_given: Floats  # by the generators at each node
    reactive: Floats  # see `ResultBuffers`


def pattern_of(topology: Topology, factors: Factors) -> Pattern:
    free, place = len(factors.pivot), factors.place
    rows, columns = place[matrix_rows(topology)], place[topology.y_node]
    links = later_links(rows, columns, free)
    block = {(node, node): node for node in range(free)}
    for number, (node, other) in enumerate((k, far) for k in range(free) for far in links[k]):
        block[other, node], block[node, other] = free + 2 * number, free + 2 * number + 1
    blocks = np.array([block.get(pair, -1) for pair in zip(rows.tolist(), columns.tolist(), strict=True)])
    vm_set, start_v = np.zeros(len(place)), np.empty(len(place), complex)
    vm_set[place[topology.pv_node]], start_v[place] = topology.pv_vm, topology.start_v
    start_v[place[topology.slack_node]] = topology.slack_v
    kinds = [("row", "i8"), ("column", "i8"), ("block", "i8"), ("y", "c16")]
    return Pattern(
        jit.rows(kinds, *(column[rows < free] for column in (rows, columns, blocks, topology.y))),
        np.cumsum([0, *map(len, links)], dtype=np.int64),
        np.array([other for linked in links for other in linked], np.int64),
        np.array([block[row, column] for linked in links for row in linked for column in linked], np.int64),
        vm_set,
        start_v,
        factors.pivot,
        generator_table(topology, place[topology.pv_node]),
        int(topology.enforces_q_limits),
    )


def newton_job(flow: FlowJob, pattern: Pattern, reactive: Floats) -> NewtonJob:
    free = len(flow.nodes)
    blocks = np.zeros((free + 2 * len(pattern.link_node), 2), complex)
    v, mismatch = pattern.start_v.copy(), np.zeros(free, complex)
    continuation = v.copy(), mismatch.copy(), np.zeros(free, np.int64)
    return NewtonJob(flow, pattern, v, mismatch, blocks, *continuation, pattern.vm_set.copy(), np.zeros(free), reactive)


@compiled
def solve_by_newton(job: NewtonJob, clock: Clock) -> None:
    flow = job.flow
    for column in range(clock.column, clock.column + flow.steps[0]):
        gather_injections(flow, flow.all_injections, column, column + 1, True)
        flow.gathered[0] = -1  # the currents that it leaves are not those of its solution
        nan_mask = 0.0 if solves_step(job) else math.nan
        for node in range(len(job.v)):
            put(flow.v, node, spread(job.v[node], flow.v))
        measure_outcome(flow, column, spread(nan_mask, flow.v))
        measure_elements(flow, column)
        measure_excess(job.pattern.generators, job.q_given, job.reactive, column)


@compiled
def solves_step(job: NewtonJob) -> bool:
    for generator in job.pattern.generators:
        job.vm_set[generator.node], job.q_given[generator.node] = job.pattern.vm_set[generator.node], 0.0
    start = job.pattern.start_v
    while _reaches_solution(job, start):
        if not (job.pattern.enforces_q_limits and _limits_generators(job)):
            return True
        _linearise(job)
        if _eliminate(job, False) % 2:  # without the generators' hold, these voltages lie beyond a collapse
            return False
        start = job.v
    return False


@compiled
def _limits_generators(job: NewtonJob) -> bool:
    """Fix the reactive power of the generators that are beyond a limit. Returns whether there were any."""
    found = False
    for generator in job.pattern.generators:
        allowed = min(max(job.q_given[generator.node], generator.lowest), generator.highest)
        if allowed != job.q_given[generator.node]:
            job.vm_set[generator.node], job.q_given[generator.node], found = 0.0, allowed, True
    return found


@compiled
def _reaches_solution(job: NewtonJob, start: Complexes) -> bool:
    """Move the injections from those of `start` to those of the step, and follow the solution (continuation).

    Each part of the way is a stride. The first stride is the whole way, which nearly always succeeds. A stride that
    fails is halved.
    """
    for node in range(len(job.v)):
        job.reached_v[node] = start[node]
    done, stride = 0.0, 1.0
    while stride >= SHORTEST_STRIDE:
        changed = _stride(job, done, done + stride)
        # Beside a negative reactance two pivots can change sign together, with no collapse between.
        if changed == 0 or (changed % 2 == 0 and stride < 2 * SHORTEST_STRIDE):
            done += stride
            if done == 1.0:
                return True
            stride = min(2 * stride, 1.0 - done)
            for node in range(len(job.v)):
                job.reached_v[node] = job.v[node]
        else:
            stride /= 2
    return False


@compiled
def _stride(job: NewtonJob, done: float, goal: float) -> int:
    """Solve at the share `goal` of the way, from the solution at `done`.

    Returns how many pivots changed sign, or -1 if it found no solution.
    """
    for node in range(len(job.v)):
        job.v[node] = job.reached_v[node]
    before = math.inf
    for iteration in range(_MOST_ITERATIONS):
        _linearise(job)
        if goal < 1.0:
            for node in range(len(job.mismatch)):
                if done == 0.0 and iteration == 0:
                    job.start_mismatch[node] = job.mismatch[node]
                job.mismatch[node] -= job.start_mismatch[node] * (1.0 - goal)
        changed = _eliminate(job, iteration == 0)
        longest = 0.0
        for move in job.mismatch:
            if not abs(move.real) + abs(move.imag) < math.inf:
                return -1
            longest = max(longest, abs(move.real), abs(move.imag))
        if iteration >= _FREE_ITERATIONS and longest > before:
            return -1
        for node in range(len(job.mismatch)):
            move = job.mismatch[node] * (LONGEST_MOVE / max(longest, LONGEST_MOVE))
            half = 0.5 * move.real  # a rotation with no sine or cosine
            job.v[node] *= complex(1.0 - half * half, move.real) * ((1.0 + move.imag) / (1.0 + half * half))
        if longest < TOLERANCE_PU:
            return changed
        before = longest
    return -1


@compiled
def _linearise(job: NewtonJob) -> None:
    """Fill `blocks` with the Jacobian and `mismatch` with -f, at the present voltages."""
    for index in range(len(job.blocks)):
        job.blocks[index, 0] = job.blocks[index, 1] = 0j
    for node in range(len(job.mismatch)):
        job.mismatch[node] = -(first(get(job.flow.injection, node)) * job.pattern.pivot[node]).conjugate()
    for entry in job.pattern.admittances:
        power = job.v[entry.row] * (entry.y * job.v[entry.column]).conjugate()
        if job.vm_set[entry.row]:
            by_angle, by_magnitude = complex(-power.imag, 0.0), complex(power.real, 0.0)
        else:
            by_angle, by_magnitude = 1j * power, power
        job.mismatch[entry.row] -= power
        job.blocks[entry.row, 0] += by_angle
        job.blocks[entry.row, 1] += by_magnitude
        if entry.block >= 0:
            job.blocks[entry.block, 0] -= by_angle
            job.blocks[entry.block, 1] += by_magnitude
    for node in range(len(job.mismatch)):
        if job.vm_set[node]:  # the equation for Q gives way to one for the magnitude
            job.q_given[node] = -job.mismatch[node].imag
            job.blocks[node, 1] += 1j
            job.mismatch[node] = complex(job.mismatch[node].real, job.vm_set[node] / abs(job.v[node]) - 1.0)
        else:
            job.mismatch[node] += 1j * job.q_given[node]


@compiled
def _apply(blocks: Complexes, index: int, vector: complex) -> Any:
    """A 2 x 2 block times a vector of two."""
    return blocks[index, 0] * vector.real + blocks[index, 1] * vector.imag


@compiled
def _eliminate(job: NewtonJob, begins: bool) -> int:
    """Solve J x = -f by block Gaussian elimination, with x left in `mismatch`. Returns how many pivots changed sign."""
    blocks, x, pattern, free = job.blocks, job.mismatch, job.pattern, len(job.mismatch)
    filled = changed = 0
    for node in range(free):
        left, right = blocks[node, 0], blocks[node, 1]
        scale = 1.0 / (left.real * right.imag - right.real * left.imag)
        if begins:
            job.is_negative[node] = scale < 0
        changed += job.is_negative[node] != (scale < 0)
        blocks[node, 0] = complex(right.imag, -left.imag) * scale
        blocks[node, 1] = complex(-right.real, left.real) * scale
        x[node] = _apply(blocks, node, x[node])
        start, end = pattern.link_start[node], pattern.link_start[node + 1]
        for link in range(start, end):
            for side in range(2):
                blocks[free + 2 * link + 1, side] = _apply(blocks, node, blocks[free + 2 * link + 1, side])
        for below in range(start, end):
            x[pattern.link_node[below]] -= _apply(blocks, free + 2 * below, x[node])
            for above in range(start, end):
                for side in range(2):
                    change = _apply(blocks, free + 2 * below, blocks[free + 2 * above + 1, side])
                    blocks[pattern.fill[filled], side] -= change
                filled += 1
    for node in range(free - 1, -1, -1):
        for link in range(pattern.link_start[node], pattern.link_start[node + 1]):
            x[node] -= _apply(blocks, free + 2 * link + 1, x[pattern.link_node[link]])
    return changed
