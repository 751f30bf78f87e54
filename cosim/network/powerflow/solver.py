"""The usual power flow, a fixed-point iteration on the currents, and the results that follow from its voltages.

Take the nodes that are not slacks. Let Y be their admittance matrix, V0 their voltages at no load, and S the complex
power that each consumes. Starting from V = V0, or from the last solution, repeat

    I = conj(S / V)        the current that each node takes
    V = V0 - Y^-1 I        the voltages that these currents cause

until no voltage changes by more than the tolerance. Y is factorised once, as Y = D L U (see `factors.py`), so the
second line is two triangular solves:

    L x = I / D            `_sweep_up`
    U V = U V0 - x         `_sweep_down`

On a radial feeder these are the well-known backward and forward sweeps, but they hold for meshed grids too. The
iteration is attracted only by the high-voltage solution. Each lane solves another step.

A `nan_mask` is NaN in the lanes that have no solution and 0 in the others. Adding it to a result makes sure that a
failed step never shows a number.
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
    total,
    width,
)
from cosim.network.model import BASE_KW
from cosim.network.powerflow.arrays import (
    EXCHANGE,
    INTO_START,
    LARGEST_CURRENT,
    LOADING_MAX,
    LOSS,
    SHUNT,
    STATUS,
    TOLERANCE_PU,
    VM_MAX,
    VM_MIN,
    VOLTAGE_EXCESS,
    FlowJob,
)

_MOST_ITERATIONS = 40  # in a slower iteration a small change does not mean a small error, so Newton takes over
ROUGHEST_PU = 1e-3  # even a rough solve goes on until the change is below this


@compiled
def solve_in_lanes(job: FlowJob, clock: Clock) -> None:
    """Solve `job.steps` columns. Each starts from no load, so that no result depends on the number of threads."""
    end = clock.column + job.steps[0]
    for column in range(clock.column, end, width(job.v)):
        gather_injections(job, job.all_injections, column, end, True)
        measure_outcome(job, column, iterate(job, job.effort[0])[0])
        measure_elements(job, column)


@compiled
def solve_step(job: FlowJob, clock: Clock) -> None:
    """Solve one column, starting from the last solution. It writes only what controllers usually read."""
    is_cold = math.isnan(first(get(job.v, 0)).real)
    injections = job.changing_injections if job.gathered[0] == clock.step and not is_cold else job.all_injections
    job.gathered[0] = clock.step
    gather_injections(job, injections, clock.column, clock.column + 1, is_cold)
    measure_outcome(job, clock.column, iterate(job, job.effort[0])[0])


@compiled
def finish_step(job: FlowJob, clock: Clock) -> None:
    """Write the results that `solve_step` leaves out."""
    measure_elements(job, clock.column)


@compiled
def gather_injections(job: FlowJob, injections: Any, column: int, end: int, is_cold: bool) -> None:
    """Add up each node's power from the trace, and set its first current. A cold start is from no load."""
    zero, overhangs = spread(0j, job.v), column + width(job.v) > end
    for entry in injections:
        injection = zero
        for index in range(entry.first_term, entry.end_term):
            term = job.terms[index]
            size = load(job.trace, term.row, column, job.v)
            if term.share_row >= 0:
                size = size * load(job.trace, term.share_row, column, job.v)
            injection = injection + size * term.power
        if overhangs:  # the lanes beyond the end hold stale numbers
            injection = pick(numbered(job.v), float(end - column), injection, zero)
        v = spread(job.no_load_v[entry.node], job.v) if is_cold else get(job.v, entry.node)
        put(job.injection, entry.node, injection)
        put(job.v, entry.node, v)
        put(job.current, entry.node, injection * v * (1.0 / square(v)))


@compiled
def iterate(job: FlowJob, effort: Any) -> tuple[Lanes, Lanes]:
    """Repeat the two sweeps until the voltages converge. Returns the `nan_mask` and the last change's square."""
    enough, change = effort.tolerance_pu**2, spread(0.0, job.v)
    for iteration in range(_MOST_ITERATIONS):
        _sweep_up(job)
        change = _sweep_down(job)
        if not any_less(enough, change):
            break
        if iteration == 0 and effort.share:
            enough = max(enough, min(total(change) * effort.share**2, ROUGHEST_PU**2))
    effort.was_rough = any_less(TOLERANCE_PU**2, change)
    return pick(max(enough, TOLERANCE_PU**2), change, math.nan, spread(0.0, job.v)), change


@compiled
def _sweep_up(job: FlowJob) -> None:
    """Solve L x = I / D in place. On a radial feeder, each node adds its current to that of its parent."""
    for index in range(len(job.nodes)):
        node, current = job.nodes[index], get(job.current, index)
        put(job.current, node.parent, plus_product(get(job.current, node.parent), current, node.up))
        for number in range(node.first_loop, node.end_loop):
            loop = job.loops[number]
            put(job.current, loop.parent, plus_product(get(job.current, loop.parent), current, loop.up))


@compiled
def _sweep_down(job: FlowJob) -> Lanes:
    """Solve U V = U V0 - x, and set the next currents. Returns the square of the largest change in voltage."""
    change = spread(0.0, job.v)
    for index in range(len(job.nodes) - 1, -1, -1):
        node = job.nodes[index]
        v = plus_product(node.offset - get(job.current, index), get(job.v, node.parent), node.down)
        for number in range(node.first_loop, node.end_loop):
            v = plus_product(v, get(job.v, job.loops[number].parent), job.loops[number].down)
        change = larger(change, square(v - get(job.v, index)))
        put(job.v, index, v)
        put(job.current, index, get(job.injection, index) * v * (1.0 / square(v)))
    return change


@compiled
def measure_outcome(job: FlowJob, column: int, nan_mask: Lanes) -> None:
    """Write the results that are quick to find: the status, the slacks' power, and probed voltages and flows."""
    for entry in job.slack_admittances:  # a NaN anywhere has reached a slack or its neighbours
        nan_mask = nan_mask + (get(job.v, entry.other).real + square(get(job.injection, entry.node))) * 0.0
    status = pick(nan_mask, 1.0, 0.0, 1.0)
    store(job.trace, STATUS, column, status)
    if any_less(0.0, status):
        for node in range(len(job.no_load_v)):
            put(job.v, node, get(job.v, node) + nan_mask)
    _measure_exchange(job, column, nan_mask)
    for probe in job.voltage_probes:
        vm = root(square(get(job.v, probe.node))) if probe.node >= 0 else spread(math.nan, job.v)
        if probe.turn != 0 and probe.node >= 0:
            vm = (get(job.v, probe.node) * probe.turn).real
        store(job.trace, probe.row, column, vm)
    for probe in job.flow_probes:
        flow = nan_mask  # nothing flows in an open branch
        if probe.port >= 0:
            port = job.ports[probe.port]
            v, v_end = get(job.v, port.start), get(job.v, port.end)
            i = plus_product(v * port.y_ff, v_end, port.y_ft)
            flow = (times_conjugate(v, i) * probe.turn).real
            if probe.kind != INTO_START:
                i_end = plus_product(v * port.y_tf, v_end, port.y_tt)
                flow = flow + (times_conjugate(v_end, i_end) * probe.turn).real
                if probe.kind == LARGEST_CURRENT:
                    flow = root(larger(square(i), square(i_end))) + nan_mask
        store(job.trace, probe.row, column, flow)


@compiled
def measure_elements(job: FlowJob, column: int) -> None:
    """Write the results that need every bus and branch: voltages, loadings, losses. Call `measure_outcome` first."""
    nan_mask = pick(0.0, load(job.trace, STATUS, column, job.v), math.nan, 0.0)
    _measure_buses(job, column, nan_mask)
    _measure_branches(job, column, nan_mask)
    consumed = nan_mask
    for shunt in job.shunts:
        consumed = consumed + square(get(job.v, shunt.node)) * shunt.conductance
    store(job.trace, SHUNT, column, consumed * BASE_KW)
    for probe in job.loading_probes:
        store(job.trace, probe.row, column, load(job.loading_percent, probe.branch, column, job.v))


@compiled
def _measure_exchange(job: FlowJob, column: int, nan_mask: Lanes) -> None:
    """The power that the slacks of each island supply: V conj(Y V), plus the consumption at their own nodes."""
    for island in range(len(job.islands)):
        power, own = join(nan_mask, nan_mask), job.islands[island]
        for index in range(own.first_entry, own.end_entry):
            entry = job.slack_admittances[index]
            power = power + times_conjugate(get(job.v, entry.node), get(job.v, entry.other) * entry.y)
            if entry.other == entry.node:
                power = power + get(job.injection, entry.node)
        store(job.trace, EXCHANGE + 2 * island, column, power.real * BASE_KW)
        store(job.trace, EXCHANGE + 2 * island + 1, column, power.imag * BASE_KW)


@compiled
def _measure_buses(job: FlowJob, column: int, nan_mask: Lanes) -> None:
    lowest, highest, excess = spread(math.inf, job.v), spread(0.0, job.v), nan_mask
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
def _measure_branches(job: FlowJob, column: int, nan_mask: Lanes) -> None:
    loss, highest = nan_mask, spread(-1.0, job.v)
    for position in range(len(job.branches)):
        branch = job.branches[position]
        worst = nan_mask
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
