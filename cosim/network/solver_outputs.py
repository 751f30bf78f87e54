"""From solved voltages to results: the exchange with the slacks, losses, loadings and limits."""

import math

from cosim.engine.jit import compiled
from cosim.engine.lanes import (
    Lanes,
    any_less,
    get,
    join,
    larger,
    load,
    pick,
    plus_product,
    put,
    root,
    spread,
    square,
    store,
    times_conjugate,
)
from cosim.network.model import BASE_KW
from cosim.network.solver_job import EXCHANGE, LOADING_MAX, LOSS, SHUNT, STATUS, VM_MAX, VM_MIN, VOLTAGE_EXCESS, Job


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
