"""The power flow: currents, two triangular solves, voltages, until the voltages are still.

With the slack voltages fixed, the other nodes obey V = V0 + Z I, where V0 is the voltage at no load, Z the inverse of
their admittance matrix, and I = -conj(S / V) for a draw S. The iteration holds for radial and meshed grids alike, and
is attracted only by the high-voltage solution. It solves one step in each lane.
"""

import math
from typing import Any, NamedTuple

from cosim.arrays import Complexes, Floats
from cosim.engine.clock import Clock
from cosim.engine.jit import compiled
from cosim.engine.lanes import (
    Lanes,
    Storage,
    any_less,
    first,
    get,
    join,
    load,
    numbered,
    pick,
    put,
    root,
    spread,
    store,
    width,
)
from cosim.network.model import BASE_KW

TOLERANCE_PU = 1e-8
_MOST_ITERATIONS = 40  # any slower, and a small change no longer means a small error: Newton's method takes over

# The first rows of the trace. Then come P and Q of the slack of each island, from island 0, which is the grid.
OUTPUTS = ("status", "loss_kw", "shunt_kw", "vm_min_pu", "vm_max_pu", "voltage_excess_pu", "loading_max_percent")
STATUS, LOSS, SHUNT, VM_MIN, VM_MAX, VOLTAGE_EXCESS, LOADING_MAX, EXCHANGE = range(len(OUTPUTS) + 1)
# While rules settle, a solve gives only the exchange and the probes. The rest is measured once they are still.
FULL, BRIEF, REST = range(3)


class Job(NamedTuple):
    """Nodes are in the order of elimination, with the slacks last. `solver_arrays` describes the tables."""

    steps: Any  # [1]: how many to solve, from the clock's column on
    tolerance_pu: Floats  # [1]; while rules settle it follows their progress
    extent: int  # FULL, BRIEF or REST
    has_ratings: int
    free: int  # the nodes that are not slacks
    no_load_v: Complexes
    inverse_pivot: Complexes
    eliminations: Any
    terms: Any
    buses: Any
    branches: Any
    ports: Any
    shunts: Any
    slacks: Any
    slack_admittances: Any
    probes: Any
    v: Storage
    draw: Storage
    work: Storage
    exchange: Storage
    trace: Floats
    vm_pu: Floats
    loading_percent: Floats


@compiled
def solve_by_currents(job: Job, clock: Clock) -> None:
    end = clock.column + job.steps[0]
    for column in range(clock.column, end, width(job.v)):
        poison = spread(0.0, job.v)
        if job.extent != REST:
            gather_draws(job, column, end)
            poison = _iterate(job, job.tolerance_pu[0])
        measure(job, column, poison)


@compiled
def square(z: Lanes) -> Lanes:
    return z.real * z.real + z.imag * z.imag


@compiled
def times_conjugate(a: Lanes, b: Lanes) -> Lanes:
    return join(a.real * b.real + a.imag * b.imag, a.imag * b.real - a.real * b.imag)


@compiled
def larger(value: Lanes, other: Lanes) -> Lanes:
    """Ignores NaN in `other`."""
    return pick(value, other, other, value)


@compiled
def gather_draws(job: Job, column: int, end: int) -> None:
    zero = spread(0j, job.v)
    for node in range(len(job.no_load_v)):
        put(job.draw, node, zero)
    for term in job.terms:
        size = load(job.trace, term.row, column, job.v)
        if term.share_row >= 0:
            size = size * load(job.trace, term.share_row, column, job.v)
        put(job.draw, term.node, get(job.draw, term.node) + size * term.power)
    if column + width(job.v) > end:  # lanes that overhang hold stale numbers
        for node in range(len(job.no_load_v)):
            put(job.draw, node, pick(numbered(job.v), float(end - column), get(job.draw, node), zero))


@compiled
def _iterate(job: Job, tolerance: float) -> Lanes:
    """0 in the lanes that converged, and NaN in the others."""
    # A batch starts from no load, so that no result depends on how the steps were shared out. One lane starts warm.
    if width(job.v) > 1 or math.isnan(first(get(job.v, 0)).real):
        for node in range(len(job.no_load_v)):
            put(job.v, node, spread(job.no_load_v[node], job.v))
    for node in range(job.free):
        # From here on a free node's draw is conj(S) over its pivot, which saves a product in each iteration.
        v, scaled = get(job.v, node), times_conjugate(spread(job.inverse_pivot[node], job.v), get(job.draw, node))
        put(job.draw, node, scaled)
        put(job.work, node, scaled * v * (1.0 / square(v)))
    zero = change = spread(0.0, job.v)
    for _ in range(_MOST_ITERATIONS):
        for step in job.eliminations:
            put(job.work, step.row, get(job.work, step.row) - get(job.work, step.column) * step.factor)
        change = zero
        for node in range(job.free):
            v = job.no_load_v[node] - get(job.work, node)
            change = larger(change, square(v - get(job.v, node)))
            put(job.v, node, v)
            put(job.work, node, get(job.draw, node) * v * (1.0 / square(v)))
        if not any_less(tolerance * tolerance, change):
            break
    total = zero  # `change` does not show NaN
    for node in range(job.free):
        total = total + get(job.work, node).real
    return pick(max(tolerance, TOLERANCE_PU) ** 2, change, math.nan, total * 0.0)


@compiled
def measure(job: Job, column: int, poison: Lanes) -> None:
    """Write the results. `poison` is NaN in the lanes that failed, and makes all of their results NaN."""
    for slack in job.slacks:
        poison = poison + square(get(job.draw, slack.node)) * 0.0
    status = pick(poison, 1.0, 0.0, 1.0)
    store(job.trace, STATUS, column, status)
    if any_less(0.0, status):
        for node in range(len(job.no_load_v)):
            put(job.v, node, get(job.v, node) + poison)
    if job.extent != BRIEF or any_less(0.0, status):
        _measure_buses(job, column, poison)
        _measure_branches(job, column, poison)
    _measure_exchange(job, column, poison)
    for probe in job.probes:
        if probe.bus >= 0:
            node = job.buses[probe.bus].node
            value = root(square(get(job.v, node))) if node >= 0 else spread(math.nan, job.v)
        elif probe.branch >= 0:
            value = load(job.loading_percent, probe.branch, column, job.v)
        elif probe.port >= 0:
            port = job.ports[probe.port]
            v = get(job.v, port.start)
            value = (times_conjugate(v, v * port.y_ff + get(job.v, port.end) * port.y_ft) * probe.turn).real
        else:
            value = poison  # nothing flows in an open branch
        store(job.trace, probe.row, column, value)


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
            i_start, i_end = v_start * port.y_ff + v_end * port.y_ft, v_start * port.y_tf + v_end * port.y_tt
            loss = loss + (times_conjugate(v_start, i_start).real + times_conjugate(v_end, i_end).real)
            if branch.has_loading:
                worst = larger(worst, larger(square(i_start) * port.start_rating2, square(i_end) * port.end_rating2))
        if job.has_ratings:
            loading = root(worst) if branch.has_loading else spread(math.nan, job.v)
            highest = larger(highest, loading)
            store(job.loading_percent, position, column, loading)
    store(job.trace, LOSS, column, loss * BASE_KW)
    store(job.trace, LOADING_MAX, column, pick(highest, 0.0, math.nan, highest))


@compiled
def _measure_exchange(job: Job, column: int, poison: Lanes) -> None:
    consumed = poison
    for shunt in job.shunts:
        consumed = consumed + square(get(job.v, shunt.node)) * shunt.conductance
    store(job.trace, SHUNT, column, consumed * BASE_KW)
    for island in range(len(job.exchange)):
        put(job.exchange, island, join(poison, poison))
    for slack in job.slacks:
        put(job.exchange, slack.island, get(job.exchange, slack.island) + get(job.draw, slack.node))
    for entry in job.slack_admittances:
        power = times_conjugate(get(job.v, entry.node), get(job.v, entry.other) * entry.y)
        put(job.exchange, entry.island, get(job.exchange, entry.island) + power)
    for island in range(len(job.exchange)):
        power = get(job.exchange, island) * BASE_KW
        store(job.trace, EXCHANGE + 2 * island, column, power.real)
        store(job.trace, EXCHANGE + 2 * island + 1, column, power.imag)
