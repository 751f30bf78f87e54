"""The power flow: currents, two triangular solves, voltages, until the voltages are still.

With the slack voltages fixed, the other nodes obey V = V0 + Z I, where V0 is the voltage at no load, Z the inverse of
their admittance matrix, and I = -conj(S / V) for a draw S. The iteration holds for radial and meshed grids alike, and
is attracted only by the high-voltage solution. It solves one step in each lane.
"""

import math
from typing import Any

from cosim.engine.clock import Clock
from cosim.engine.jit import compiled
from cosim.engine.lanes import (
    Lanes,
    any_less,
    first,
    get,
    larger,
    load,
    numbered,
    pick,
    plus_product,
    put,
    spread,
    square,
    width,
)
from cosim.network.solver_job import TOLERANCE_PU, Job
from cosim.network.solver_outputs import measure_elements, measure_outcome

_MOST_ITERATIONS = 40  # any slower, and a small change no longer means a small error: Newton's method takes over
_ROUGHEST_PU = 1e-3  # a rough solve goes at least this far


@compiled
def solve_in_lanes(job: Job, clock: Clock) -> None:
    """From no load, so that no result depends on how the steps were shared out."""
    end = clock.column + job.steps[0]
    for column in range(clock.column, end, width(job.v)):
        gather_draws(job, job.all_draws, column, end, True)
        measure_outcome(job, column, _iterate(job, job.effort[0]))
        measure_elements(job, column)


@compiled
def solve_step(job: Job, clock: Clock) -> None:
    """In one lane, from the last solution. It gives only what rules usually read; `finish_step` gives the rest."""
    is_cold = math.isnan(first(get(job.v, 0)).real)
    draws = job.moving_draws if job.gathered[0] == clock.step and not is_cold else job.all_draws
    job.gathered[0] = clock.step
    gather_draws(job, draws, clock.column, clock.column + 1, is_cold)
    measure_outcome(job, clock.column, _iterate(job, job.effort[0]))


@compiled
def finish_step(job: Job, clock: Clock) -> None:
    measure_elements(job, clock.column)


@compiled
def gather_draws(job: Job, draws: Any, column: int, end: int, is_cold: bool) -> None:
    zero, overhangs = spread(0j, job.v), column + width(job.v) > end
    for entry in draws:
        draw = zero
        for index in range(entry.first_term, entry.end_term):
            term = job.terms[index]
            size = load(job.trace, term.row, column, job.v)
            if term.share_row >= 0:
                size = size * load(job.trace, term.share_row, column, job.v)
            draw = draw + size * term.power
        if overhangs:  # the lanes beyond the end hold stale numbers
            draw = pick(numbered(job.v), float(end - column), draw, zero)
        v = spread(job.no_load_v[entry.node], job.v) if is_cold else get(job.v, entry.node)
        put(job.draw, entry.node, draw)
        put(job.v, entry.node, v)
        put(job.current, entry.node, draw * v * (1.0 / square(v)))


@compiled
def _iterate(job: Job, effort: Any) -> Lanes:
    """NaN in the lanes that did not converge, and 0 in the others."""
    enough, change = effort.tolerance_pu**2, spread(0.0, job.v)
    for iteration in range(_MOST_ITERATIONS):
        _sweep_up(job)
        change = _sweep_down(job)
        if not any_less(enough, change):
            break
        if iteration == 0 and effort.share:
            enough = max(enough, min(first(change).real * effort.share**2, _ROUGHEST_PU**2))
    effort.was_rough = any_less(TOLERANCE_PU**2, change)
    return pick(max(enough, TOLERANCE_PU**2), change, math.nan, spread(0.0, job.v))


@compiled
def _sweep_up(job: Job) -> None:
    """The solve with L. On a feeder, each node adds its current to its parent's."""
    for index in range(len(job.nodes)):
        node, current = job.nodes[index], get(job.current, index)
        put(job.current, node.parent, plus_product(get(job.current, node.parent), current, node.up))
        for number in range(node.first_loop, node.end_loop):
            loop = job.loops[number]
            put(job.current, loop.parent, plus_product(get(job.current, loop.parent), current, loop.up))


@compiled
def _sweep_down(job: Job) -> Lanes:
    """The solve with U, and the currents for the next iteration. Returns the square of the largest change."""
    change = spread(0.0, job.v)
    for index in range(len(job.nodes) - 1, -1, -1):
        node = job.nodes[index]
        v = plus_product(node.offset - get(job.current, index), get(job.v, node.parent), node.down)
        for number in range(node.first_loop, node.end_loop):
            v = plus_product(v, get(job.v, job.loops[number].parent), job.loops[number].down)
        change = larger(change, square(v - get(job.v, index)))
        put(job.v, index, v)
        put(job.current, index, get(job.draw, index) * v * (1.0 / square(v)))
    return change
