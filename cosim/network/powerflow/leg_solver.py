"""The current iteration of `solver.py`, for injections that are legs: unbalanced, or dependent on the voltage.

A leg takes a current from one node and returns it to another, or to ground. Where the matrix holds an admittance in
its place (an anchor: see `energise_phases.py`), only the remaining current counts.

The upward sweep leaves zero at each node that no leg's current reaches. So the iteration leaves those nodes out, and
their voltages are found once, after it. On real feeders they are a half of the nodes, or more.
"""

import math
from typing import Any, NamedTuple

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
from cosim.network.powerflow.arrays import STATUS, TOLERANCE_PU, FlowJob, measure_excess
from cosim.network.powerflow.leg_arrays import LegJob
from cosim.network.powerflow.load_models import admittance_factor
from cosim.network.powerflow.newton import NewtonJob, solves_step
from cosim.network.powerflow.phase_results import add_exchange, measure_phase_elements, measure_phase_outcome
from cosim.network.powerflow.solver import ROUGHEST_PU, measure_elements, measure_outcome

_MOST_ITERATIONS = 100  # in a slower iteration a small change does not mean a small error


class LegNewtonJob(NamedTuple):
    """For a balanced network that has both legs and voltage-controlled generators. The two share one `FlowJob`."""

    legs: LegJob
    newton: NewtonJob


@compiled
def solve_legs_in_lanes(job: LegJob, clock: Clock) -> None:
    """Solve `steps` columns. Each starts from no load, so that no result depends on the number of threads."""
    end = clock.column + job.flow.steps[0]
    for column in range(clock.column, end, width(job.flow.v)):
        _gather(job, job.all_legs, column, end)
        _start_from_no_load(job)
        _measure_outcome(job, column, _iterate(job, job.flow.effort[0]))
        _measure_elements(job, column)


@compiled
def solve_legs_step(job: LegJob, clock: Clock) -> None:
    """Solve one column, starting from the last solution. It writes only what controllers usually read."""
    flow = job.flow
    is_cold = math.isnan(first(get(flow.v, len(flow.no_load_v))).real)
    is_gathered = flow.gathered[0] == clock.step and not is_cold
    flow.gathered[0] = clock.step
    _gather(job, job.changing_legs if is_gathered else job.all_legs, clock.column, clock.column + 1)
    if is_cold:
        _start_from_no_load(job)
    _measure_outcome(job, clock.column, _iterate(job, flow.effort[0]))


@compiled
def finish_legs_step(job: LegJob, clock: Clock) -> None:
    """Write the results that `solve_legs_step` leaves out."""
    _measure_elements(job, clock.column)


@compiled
def gather_legs(job: LegJob, clock: Clock) -> None:
    """Set the legs' admittances for a column, and the voltages at no load: the start of another method."""
    _gather(job, job.all_legs, clock.column, clock.column + 1)
    _start_from_no_load(job)
    job.flow.gathered[0] = -1


@compiled
def accept_voltages(job: LegJob, clock: Clock) -> None:
    """Write the first results of a column that another method has solved."""
    _measure_outcome(job, clock.column, spread(0.0, job.flow.v))


@compiled
def solve_legs_by_newton(both: LegNewtonJob, clock: Clock) -> None:
    """Solve by Newton's method with the power that the legs take at the last voltages, until these no longer change."""
    job, newton, flow = both.legs, both.newton, both.legs.flow
    for column in range(clock.column, clock.column + flow.steps[0]):
        _gather(job, job.all_legs, column, column + 1)
        put(flow.v, len(newton.v), spread(0j, flow.v))
        for node in range(len(newton.v)):
            put(flow.v, node, spread(newton.pattern.start_v[node], flow.v))
        nan_mask = math.nan
        for _ in range(_MOST_ITERATIONS):
            _set_powers(job)
            if not solves_step(newton):
                break
            change = 0.0
            for node in range(len(newton.v)):
                change = max(change, abs(newton.v[node] - first(get(flow.v, node))))
                put(flow.v, node, spread(newton.v[node], flow.v))
            if change < TOLERANCE_PU:
                nan_mask = 0.0
                break
        _report_outcome(job, column, spread(nan_mask, flow.v))
        _measure_elements(job, column)
        measure_excess(newton.pattern.generators, newton.q_given, newton.reactive, column)


@compiled
def _set_powers(job: LegJob) -> None:
    """Put the legs' power at the present voltages where Newton's method reads it."""
    flow = job.flow
    for node in range(len(flow.nodes)):
        put(flow.injection, node, spread(0j, flow.v))
    for index in range(len(job.legs)):
        node = job.legs[index].start
        v = get(flow.v, node)
        power = _admittance(job, index, square(v)) * square(v)
        put(flow.injection, node, plus_product(get(flow.injection, node), power, flow.inverse_pivot[node]))


@compiled
def _sum_of_terms(flow: FlowJob, terms: Any, owner: Any, column: int) -> Lanes:
    total = spread(0j, flow.v)
    for index in range(owner.first_term, owner.end_term):
        term = terms[index]
        size = load(flow.trace, term.row, column, flow.v) if term.row >= 0 else spread(1.0, flow.v)
        if term.share_row >= 0:
            size = size * load(flow.trace, term.share_row, column, flow.v)
        total = total + size * term.power
    return total


@compiled
def _gather(job: LegJob, chosen: Any, column: int, end: int) -> None:
    flow = job.flow
    for index in chosen:
        admittance = _sum_of_terms(flow, job.terms, job.legs[index], column)
        if column + width(flow.v) > end:  # the lanes beyond the end hold stale numbers
            admittance = pick(numbered(flow.v), float(end - column), admittance, job.legs[index].anchor)
        put(job.admittance, index, admittance)


@compiled
def _start_from_no_load(job: LegJob) -> None:
    flow = job.flow
    for node in job.iterated:
        put(flow.v, node, spread(flow.no_load_v[node], flow.v))
    for slack in range(len(flow.nodes), len(flow.no_load_v)):
        put(flow.v, slack, spread(flow.no_load_v[slack], flow.v))
    put(flow.v, len(flow.no_load_v), spread(0j, flow.v))


@compiled
def _across(job: LegJob, index: int) -> Lanes:
    return get(job.flow.v, job.legs[index].start) - get(job.flow.v, job.legs[index].end)


@compiled
def _admittance(job: LegJob, index: int, v2: Lanes) -> Lanes:
    """A leg's current over its voltage, whose square is `v2`."""
    leg, rated = job.legs[index], get(job.admittance, index)
    factor = admittance_factor(job.laws[leg.law], v2 * leg.scale)
    return join(rated.real * factor.real, rated.imag * factor.imag)


@compiled
def _remaining_current(job: LegJob, index: int) -> Lanes:
    v = _across(job, index)
    return (_admittance(job, index, square(v)) - job.legs[index].anchor) * v


@compiled
def _iterate(job: LegJob, effort: Any) -> Lanes:
    """Repeat until the voltages converge. Returns the `nan_mask`."""
    enough, change = effort.tolerance_pu**2, spread(0.0, job.flow.v)
    for iteration in range(_MOST_ITERATIONS):
        _draw_currents(job)
        _sweep_up(job)
        change = _sweep_down(job)
        if not any_less(enough, change):
            break
        if iteration == 0 and effort.share:
            enough = max(enough, min(first(change).real * effort.share**2, ROUGHEST_PU**2))
    effort.was_rough = any_less(TOLERANCE_PU**2, change)
    nan_mask = pick(max(enough, TOLERANCE_PU**2), change, math.nan, spread(0.0, job.flow.v))
    for index in range(len(job.legs)):  # the change does not show a NaN
        nan_mask = nan_mask + (get(job.flow.v, job.legs[index].start).real + square(get(job.admittance, index))) * 0.0
    return nan_mask


@compiled
def _draw_currents(job: LegJob) -> None:
    """Add each leg's current, over the pivot, to its nodes."""
    flow = job.flow
    for index in range(len(job.legs)):
        leg, i = job.legs[index], _remaining_current(job, index)
        put(flow.current, leg.start, plus_product(get(flow.current, leg.start), i, flow.inverse_pivot[leg.start]))
        if leg.end < len(flow.nodes):
            put(flow.current, leg.end, plus_product(get(flow.current, leg.end), i, -flow.inverse_pivot[leg.end]))


@compiled
def _sweep_up(job: LegJob) -> None:
    flow = job.flow
    for index in job.iterated:
        node, current = flow.nodes[index], get(flow.current, index)
        put(flow.current, node.parent, plus_product(get(flow.current, node.parent), current, node.up))
        for number in range(node.first_loop, node.end_loop):
            loop = flow.loops[number]
            put(flow.current, loop.parent, plus_product(get(flow.current, loop.parent), current, loop.up))


@compiled
def _from_later_nodes(flow: FlowJob, index: int, v: Lanes) -> Lanes:
    node = flow.nodes[index]
    for number in range(node.first_loop, node.end_loop):
        v = plus_product(v, get(flow.v, flow.loops[number].parent), flow.loops[number].down)
    return plus_product(v, get(flow.v, node.parent), node.down)  # last, since it was found last


@compiled
def _sweep_down(job: LegJob) -> Lanes:
    """Set the voltages, and clear the currents. Returns the square of the largest change in voltage."""
    flow, change = job.flow, spread(0.0, job.flow.v)
    for index in job.iterated[::-1]:
        v = _from_later_nodes(flow, index, flow.nodes[index].offset - get(flow.current, index))
        change = larger(change, square(v - get(flow.v, index)))
        put(flow.v, index, v)
        put(flow.current, index, spread(0j, flow.v))
    return change


@compiled
def _complete(flow: FlowJob, nodes: Any) -> None:
    """Find the voltages of nodes that the iteration leaves out."""
    for index in nodes:
        put(flow.v, index, _from_later_nodes(flow, index, spread(flow.nodes[index].offset, flow.v)))


@compiled
def _measure_outcome(job: LegJob, column: int, nan_mask: Lanes) -> None:
    _complete(job.flow, job.probed)
    _report_outcome(job, column, nan_mask)


@compiled
def _report_outcome(job: LegJob, column: int, nan_mask: Lanes) -> None:
    flow, ground = job.flow, len(job.flow.no_load_v)
    measure_outcome(flow, column, nan_mask)
    nan_mask = pick(0.0, load(flow.trace, STATUS, column, flow.v), math.nan, 0.0)
    put(flow.v, ground, join(nan_mask, nan_mask))  # after a failure, the next start is from no load
    for entry in job.slack_legs:
        power = times_conjugate(get(flow.v, entry.node), _remaining_current(job, entry.leg))
        add_exchange(flow, entry.island, column, power * entry.sign_kw)
    for probe in job.leg_probes:
        total = nan_mask
        for index in job.chosen_legs[probe.first : probe.end]:
            total = total + root(square(_across(job, index)) * job.legs[index].scale)
        store(
            flow.trace,
            probe.row,
            column,
            total * (1 / (probe.end - probe.first) if probe.end > probe.first else math.nan),
        )
    measure_phase_outcome(flow, job.phases, column, nan_mask)


@compiled
def _measure_elements(job: LegJob, column: int) -> None:
    flow = job.flow
    nan_mask = pick(0.0, load(flow.trace, STATUS, column, flow.v), math.nan, 0.0)
    _complete(flow, job.remaining)
    if job.is_balanced:
        measure_elements(flow, column)
    else:
        measure_phase_elements(flow, job.phases, column, nan_mask)
    for meter in job.meters:
        taken, rated = spread(0j, flow.v), _sum_of_terms(flow, job.meter_terms, meter, column)
        for index in job.chosen_legs[meter.first : meter.end]:
            v2 = square(_across(job, index))
            taken = taken + _admittance(job, index, v2) * v2
        store(flow.trace, meter.row, column, taken.real * BASE_KW - rated.real)
        store(flow.trace, meter.row + 1, column, taken.imag * -BASE_KW - rated.imag)
