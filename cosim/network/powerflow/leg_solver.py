"""The current iteration of `solver.py`, for injections that are legs: unbalanced, or dependent on the voltage.

A leg takes a current from one node and returns it to another, or to ground. Where the matrix holds an admittance in
its place (an anchor: see `energise_phases.py`), only the remaining current counts.

The upward sweep leaves zero at each node that no leg's current reaches. So the iteration leaves those nodes out, and
their voltages are found once, after it. On real feeders they are a half of the nodes, or more.

Small functions take single arrays, since the time to compile one grows with the size of its arguments.
"""

import math
from typing import Any, NamedTuple

from cosim.arrays import Floats
from cosim.jit import Clock, compiled
from cosim.jit.lanes import (
    Lanes,
    Storage,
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
from cosim.network.powerflow.arrays import STATUS, TOLERANCE_PU, measure_excess
from cosim.network.powerflow.leg_arrays import LegJob
from cosim.network.powerflow.load_models import admittance_factor
from cosim.network.powerflow.newton import NewtonJob, solves_step
from cosim.network.powerflow.phase_results import (
    add_exchange,
    measure_phase_outcome,
    measure_phases,
)
from cosim.network.powerflow.solver import ROUGHEST_PU, measure_elements, measure_outcome

_MOST_ITERATIONS = 200  # in a slower iteration a small change does not mean a small error
# Loads that sag below their limits act as impedances, and make the iteration swing. So where a round leaves more than
# `_SLOW` of the change, new currents get a weight below 1. No such weight lets a solution beyond a collapse attract.
_FREE_ITERATIONS, _SLOW, _WEIGHT, _LEAST_WEIGHT = 2, 0.6, 0.7, 0.2


class LegNewtonJob(NamedTuple):
    """For a balanced network that has both legs and voltage-controlled generators. The two share one `FlowJob`."""

    legs: LegJob
    newton: NewtonJob


@compiled
def solve_legs_in_lanes(job: LegJob, clock: Clock) -> None:
    """Solve `steps` columns. Unless `is_warm`, each starts from no load, so no result depends on the threads."""
    end = clock.column + job.flow.steps[0]
    for column in range(clock.column, end, width(job.flow.v)):
        _gather(job, job.all_legs, column, end, not job.is_warm)
        _measure_outcome(job, column, _iterate(job))
        _measure_elements(job, column)


@compiled
def solve_legs_step(job: LegJob, clock: Clock) -> None:
    """Solve one column, starting from the last solution. It writes only what controllers usually read."""
    flow = job.flow
    is_cold = math.isnan(first(get(flow.v, len(flow.no_load_v))).real)
    is_gathered = flow.gathered[0] == clock.step and not is_cold
    flow.gathered[0] = clock.step
    _gather(job, job.changing_legs if is_gathered else job.all_legs, clock.column, clock.column + 1, is_cold)
    _measure_outcome(job, clock.column, _iterate(job))


@compiled
def finish_legs_step(job: LegJob, clock: Clock) -> None:
    """Write the results that `solve_legs_step` leaves out."""
    _measure_elements(job, clock.column)


@compiled
def gather_legs(job: LegJob, clock: Clock) -> None:
    """Set the legs' admittances for a column, and the voltages at no load: the start of another method."""
    _gather(job, job.all_legs, clock.column, clock.column + 1, True)
    job.flow.gathered[0] = -1


@compiled
def accept_voltages(job: LegJob, clock: Clock) -> None:
    """Write the first results of a column that another method has solved at the iterated nodes."""
    flow = job.flow
    _complete(flow.nodes, flow.loops, flow.v, job.probed)
    _measure_outcome(job, clock.column, spread(0.0, flow.v))


@compiled
def solve_legs_by_newton(both: LegNewtonJob, clock: Clock) -> None:
    """Solve by Newton's method with the power that the legs take at the last voltages, until these no longer change."""
    job, newton, flow = both.legs, both.newton, both.legs.flow
    for column in range(clock.column, clock.column + flow.steps[0]):
        _gather(job, job.all_legs, column, column + 1, True)
        for node in range(len(newton.v)):
            put(flow.v, node, spread(newton.pattern.start_v[node], flow.v))
        nan_mask = math.nan
        for _ in range(_MOST_ITERATIONS):
            for node in range(len(flow.nodes)):
                put(flow.injection, node, spread(0j, flow.v))
            for index in range(len(job.legs)):
                leg = job.legs[index]
                power = _conjugate_power(job.laws, leg, get(job.admittance, index), flow.v)
                _add(flow.injection, leg.start, power, flow.inverse_pivot[leg.start])
            if not solves_step(newton):
                break
            change = 0.0
            for node in range(len(newton.v)):
                change = max(change, abs(newton.v[node] - first(get(flow.v, node))))
                put(flow.v, node, spread(newton.v[node], flow.v))
            if change < TOLERANCE_PU:
                nan_mask = 0.0
                break
        _measure_outcome(job, column, spread(nan_mask, flow.v) + _nan_mask(job.legs, job.admittance, flow.v))
        _measure_elements(job, column)
        measure_excess(newton.pattern.generators, newton.q_given, newton.reactive, column)


@compiled
def _gather(job: LegJob, chosen: Any, column: int, end: int, is_cold: bool) -> None:
    """Add up the admittance of each chosen leg from the trace. A cold start is from no load."""
    flow = job.flow
    for index in chosen:
        admittance = _sum_of_terms(job.terms, job.legs[index], flow.trace, column, flow.v)
        if column + width(flow.v) > end:  # the lanes beyond the end hold stale numbers
            admittance = pick(numbered(flow.v), float(end - column), admittance, job.legs[index].anchor)
        put(job.admittance, index, admittance)
    if is_cold:
        for node in job.iterated:
            put(flow.v, node, spread(flow.no_load_v[node], flow.v))
        for slack in range(len(flow.nodes), len(flow.no_load_v)):
            put(flow.v, slack, spread(flow.no_load_v[slack], flow.v))
        put(flow.v, len(flow.no_load_v), spread(0j, flow.v))


@compiled
def _sum_of_terms(terms: Any, owner: Any, trace: Floats, column: int, like: Storage) -> Lanes:
    total = spread(0j, like)
    for index in range(owner.first_term, owner.end_term):
        term = terms[index]
        size = load(trace, term.row, column, like) if term.row >= 0 else spread(1.0, like)
        if term.share_row >= 0:
            size = size * load(trace, term.share_row, column, like)
        total = total + size * term.power
    return total


@compiled
def _admittance(laws: Any, leg: Any, rated: Lanes, v2: Lanes) -> Lanes:
    """A leg's current over its voltage, whose square is `v2`."""
    factor = admittance_factor(laws[leg.law], v2 * leg.scale)
    return join(rated.real * factor.real, rated.imag * factor.imag)


@compiled
def _remaining_current(laws: Any, leg: Any, rated: Lanes, v: Storage) -> Lanes:
    across = get(v, leg.start) - get(v, leg.end)
    return (_admittance(laws, leg, rated, square(across)) - leg.anchor) * across


@compiled
def _conjugate_power(laws: Any, leg: Any, rated: Lanes, v: Storage) -> Lanes:
    v2 = square(get(v, leg.start) - get(v, leg.end))
    return _admittance(laws, leg, rated, v2) * v2


@compiled
def _iterate(job: LegJob) -> Lanes:
    """Repeat until the voltages converge, and find those that the probes need. Returns the `nan_mask`."""
    flow, effort = job.flow, job.flow.effort[0]
    enough, change = effort.tolerance_pu**2, spread(0.0, flow.v)
    weight, slow_rounds = spread(1.0, flow.v), 0
    for iteration in range(_MOST_ITERATIONS):
        for index in range(len(job.legs)):
            leg = job.legs[index]
            current = _remaining_current(job.laws, leg, get(job.admittance, index), flow.v)
            if slow_rounds:
                if slow_rounds > 1:
                    current = current * weight + get(job.drawn, index) * (1.0 - weight)
                put(job.drawn, index, current)
            _add(flow.current, leg.start, current, flow.inverse_pivot[leg.start])
            if leg.end < len(flow.nodes):
                _add(flow.current, leg.end, current, -flow.inverse_pivot[leg.end])
        _sweep_up(flow.nodes, flow.loops, flow.current, job.iterated)
        before = change
        change = _sweep_down(flow.nodes, flow.loops, flow.v, flow.current, job.iterated) / (weight * weight)
        if not any_less(enough, change):
            break
        if iteration == 0 and effort.share:
            enough = max(enough, min(first(change).real * effort.share**2, ROUGHEST_PU**2))
        if slow_rounds or (iteration >= _FREE_ITERATIONS and any_less(before * _SLOW**2 + enough, change)):
            slow_rounds += 1
            if slow_rounds > 1:
                weight = pick(before * _SLOW**2 + enough, change, pick(weight, _WEIGHT, weight, _WEIGHT), weight)
                weight = larger(pick(before + enough, change, weight * _WEIGHT, weight), _LEAST_WEIGHT)
    effort.was_rough = any_less(TOLERANCE_PU**2, change)
    _complete(flow.nodes, flow.loops, flow.v, job.probed)
    return pick(max(enough, TOLERANCE_PU**2), change, math.nan, _nan_mask(job.legs, job.admittance, flow.v))


@compiled
def _nan_mask(legs: Any, admittance: Storage, v: Storage) -> Lanes:
    """NaN in the lanes where a leg's power or voltage is not finite, which the largest change does not show."""
    total = spread(0.0, v)
    for index in range(len(legs)):
        total = total + (get(v, legs[index].start).real + square(get(admittance, index)))
    return total * 0.0


@compiled
def _add(values: Storage, node: int, value: Lanes, factor: complex) -> None:
    put(values, node, plus_product(get(values, node), value, factor))


@compiled
def _sweep_up(nodes: Any, loops: Any, current: Storage, chosen: Any) -> None:
    for index in chosen:
        node, own = nodes[index], get(current, index)
        _add(current, node.parent, own, node.up)
        for number in range(node.first_loop, node.end_loop):
            _add(current, loops[number].parent, own, loops[number].up)


@compiled
def _sweep_down(nodes: Any, loops: Any, v: Storage, current: Storage, chosen: Any) -> Lanes:
    """Set the voltages, and clear the currents. Returns the square of the largest change in voltage."""
    change = spread(0.0, v)
    for index in chosen[::-1]:
        found = _from_later_nodes(nodes[index], loops, v, nodes[index].offset - get(current, index))
        change = larger(change, square(found - get(v, index)))
        put(v, index, found)
        put(current, index, spread(0j, v))
    return change


@compiled
def _complete(nodes: Any, loops: Any, v: Storage, chosen: Any) -> None:
    """Find the voltages of nodes that the iteration leaves out."""
    for index in chosen:
        put(v, index, _from_later_nodes(nodes[index], loops, v, spread(nodes[index].offset, v)))


@compiled
def _from_later_nodes(node: Any, loops: Any, v: Storage, total: Lanes) -> Lanes:
    for number in range(node.first_loop, node.end_loop):
        total = plus_product(total, get(v, loops[number].parent), loops[number].down)
    return plus_product(total, get(v, node.parent), node.down)


@compiled
def _measure_outcome(job: LegJob, column: int, nan_mask: Lanes) -> None:
    flow, v = job.flow, job.flow.v
    measure_outcome(flow, column, nan_mask)
    nan_mask = pick(0.0, load(flow.trace, STATUS, column, v), math.nan, 0.0)
    put(v, len(flow.no_load_v), join(nan_mask, nan_mask))  # ground is NaN after a failure, so the next start is cold
    for entry in job.slack_legs:
        current = _remaining_current(job.laws, job.legs[entry.leg], get(job.admittance, entry.leg), v)
        add_exchange(flow.trace, entry.island, column, times_conjugate(get(v, entry.node), current) * entry.sign_kw, v)
    for probe in job.leg_probes:
        total = nan_mask if probe.end > probe.first else spread(math.nan, v)
        for number in range(probe.first, probe.end):
            leg = job.legs[job.chosen_legs[number]]
            total = total + root(square(get(v, leg.start) - get(v, leg.end)) * leg.scale) / (probe.end - probe.first)
        store(flow.trace, probe.row, column, total)
    measure_phase_outcome(job.phases, v, flow.primitive_y, flow.trace, column, nan_mask)


@compiled
def _measure_elements(job: LegJob, column: int) -> None:
    complete_voltages(job)
    measure_meters(job, column)
    measure_buses_and_branches(job, column)


@compiled
def complete_voltages(job: LegJob) -> None:
    _complete(job.flow.nodes, job.flow.loops, job.flow.v, job.remaining)


@compiled
def measure_buses_and_branches(job: LegJob, column: int) -> None:
    flow = job.flow
    if job.is_balanced:
        measure_elements(flow, column)
    else:
        measure_phases(job.phases, flow.v, flow.primitive_y, flow.trace, flow.vm_pu, flow.loading_percent, column)


@compiled
def measure_meters(job: LegJob, column: int) -> None:
    flow, v = job.flow, job.flow.v
    nan_mask = pick(0.0, load(flow.trace, STATUS, column, v), math.nan, 0.0)
    for meter in job.meters:
        taken, rated = join(nan_mask, nan_mask), _sum_of_terms(job.meter_terms, meter, flow.trace, column, v)
        for number in range(meter.first, meter.end):
            index = job.chosen_legs[number]
            taken = taken + _conjugate_power(job.laws, job.legs[index], get(job.admittance, index), v)
        store(flow.trace, meter.row, column, taken.real * BASE_KW - rated.real)
        store(flow.trace, meter.row + 1, column, taken.imag * -BASE_KW - rated.imag)
