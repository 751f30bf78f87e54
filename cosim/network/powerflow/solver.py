"""The power flow: currents, two triangular solves, voltages, until the voltages are still.

With the slack voltages fixed, the other nodes obey V = V0 + Z I, where V0 is the voltage at no load, Z the inverse of
their admittance matrix, and I = -conj(S / V) for a draw S. The iteration holds for radial and meshed grids alike, and
is attracted only by the high-voltage solution. It solves one step in each lane.

From solved voltages to results: the exchange with the slacks, losses, loadings and limits.
"""

import math
from typing import Any

from cosim.jit import Clock, compiled
from cosim.jit.lanes import (
    Lanes,
    any_less,
    first,
    get,
    join,
    larger,
    load,
    numbered,
    pick,
    plus_product,
    put,
    root,
    spread,
    square,
    store,
    times_conjugate,
    width,
)
from cosim.network.model import BASE_KW
from cosim.network.powerflow.arrays import (
    EXCHANGE,
    LOADING_MAX,
    LOSS,
    SHUNT,
    STATUS,
    TOLERANCE_PU,
    VM_MAX,
    VM_MIN,
    VOLTAGE_EXCESS,
    Job,
)


@compiled
def measure_outcome(job: Job, column: int, poison: Lanes) -> None:
    """The status, the exchange, and single voltages and flows. `poison` is NaN in the lanes that failed, else 0."""
    for entry in job.slack_admittances:  # a NaN anywhere has reached a slack or its neighbours
        poison = poison + (get(job.v, entry.other).real + square(get(job.draw, entry.node))) * 0.0
    status = pick(poison, 1.0, 0.0, 1.0)
    store(job.trace, STATUS, column, status)
    if any_less(0.0, status):
        for node in range(len(job.no_load_v)):
            put(job.v, node, get(job.v, node) + poison)
    _measure_exchange(job, column, poison)
    for probe in job.voltage_probes:
        vm = root(square(get(job.v, probe.node))) if probe.node >= 0 else spread(math.nan, job.v)
        store(job.trace, probe.row, column, vm)
    for probe in job.flow_probes:
        flow = poison  # nothing flows in an open branch
        if probe.port >= 0:
            port = job.ports[probe.port]
            v = get(job.v, port.start)
            flow = (times_conjugate(v, plus_product(v * port.y_ff, get(job.v, port.end), port.y_ft)) * probe.turn).real
        store(job.trace, probe.row, column, flow)


@compiled
def measure_elements(job: Job, column: int) -> None:
    """All that takes a walk through the whole network. It follows `measure_outcome`."""
    poison = pick(0.0, load(job.trace, STATUS, column, job.v), math.nan, 0.0)
    _measure_buses(job, column, poison)
    _measure_branches(job, column, poison)
    consumed = poison
    for shunt in job.shunts:
        consumed = consumed + square(get(job.v, shunt.node)) * shunt.conductance
    store(job.trace, SHUNT, column, consumed * BASE_KW)
    for probe in job.loading_probes:
        store(job.trace, probe.row, column, load(job.loading_percent, probe.branch, column, job.v))


@compiled
def _measure_exchange(job: Job, column: int, poison: Lanes) -> None:
    for island in range(len(job.islands)):
        power, own = join(poison, poison), job.islands[island]
        for index in range(own.first_entry, own.end_entry):
            entry = job.slack_admittances[index]
            power = power + times_conjugate(get(job.v, entry.node), get(job.v, entry.other) * entry.y)
            if entry.other == entry.node:
                power = power + get(job.draw, entry.node)
        store(job.trace, EXCHANGE + 2 * island, column, power.real * BASE_KW)
        store(job.trace, EXCHANGE + 2 * island + 1, column, power.imag * BASE_KW)


@compiled
def _measure_buses(job: Job, column: int, poison: Lanes) -> None:
    lowest, highest, excess = spread(math.inf, job.v), spread(0.0, job.v), poison
    for position in range(len(job.buses)):
        bus = job.buses[position]
        vm = spread(math.nan, job.v)
        if bus.node >= 0:
            vm = root(square(get(job.v, bus.node)))
            lowest, highest = pick(vm, lowest, vm, lowest), larger(highest, vm)
            excess = larger(excess, larger(bus.vm_min_pu - vm, vm - bus.vm_max_pu))
        store(job.vm_pu, position, column, vm)
    store(job.trace, VM_MIN, column, pick(0.0, highest, lowest, math.nan))
    store(job.trace, VM_MAX, column, pick(0.0, highest, highest, math.nan))
    store(job.trace, VOLTAGE_EXCESS, column, excess)


@compiled
def _measure_branches(job: Job, column: int, poison: Lanes) -> None:
    loss, highest = poison, spread(-1.0, job.v)
    for position in range(len(job.branches)):
        branch = job.branches[position]
        worst = poison
        for index in range(branch.first_port, branch.end_port):
            port = job.ports[index]
            v_start, v_end = get(job.v, port.start), get(job.v, port.end)
            i_start = plus_product(v_start * port.y_ff, v_end, port.y_ft)
            i_end = plus_product(v_start * port.y_tf, v_end, port.y_tt)
            loss = loss + (times_conjugate(v_start, i_start).real + times_conjugate(v_end, i_end).real)
            if branch.has_loading:
                worst = larger(worst, larger(square(i_start) * port.start_rating2, square(i_end) * port.end_rating2))
        if job.has_ratings:
            loading = root(worst) if branch.has_loading else spread(math.nan, job.v)
            highest = larger(highest, loading)
            store(job.loading_percent, position, column, loading)
    store(job.trace, LOSS, column, loss * BASE_KW)
    store(job.trace, LOADING_MAX, column, pick(highest, 0.0, math.nan, highest))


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
