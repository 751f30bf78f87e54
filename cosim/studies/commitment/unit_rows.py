"""The columns and rows of one generator.

On, start and stop variables with the minimum-time rows of Rajan and Takriti describe the hull of a unit's schedules.
Output is counted above the minimum, and each chord of the fuel curve is bounded by those variables on its own,
so that the relaxation prices a unit that is partly on at no less than its true cost.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.studies.commitment.problem import Problem, Unit
from cosim.studies.commitment.program import Program, Terms, scaled, shifted


@dataclass(frozen=True)
class UnitColumns:
    on: Ints
    above_minimum: Terms
    output: Terms
    reserve: Terms


def add_unit(program: Program, problem: Problem, unit: Unit) -> UnitColumns:
    on, start, stop = _add_states(program, problem, unit)
    _add_cold_starts(program, problem, unit, start, stop)
    above = _add_chords(program, problem, unit, on, start, stop)
    _add_ramps(program, problem, unit, above, on, start, stop)
    reserve = _add_reserve(program, problem, unit, above, on)
    return UnitColumns(on, above, [(unit.p_min_kw, on), *above], reserve)


def _add_states(program: Program, problem: Problem, unit: Unit) -> tuple[Ints, Ints, Ints]:
    was_on = unit.initial_on_h > 0
    held = problem.steps_in((unit.min_up_h if was_on else unit.min_down_h) - abs(unit.initial_on_h))
    if was_on and unit.initial_kw is not None and unit.initial_kw > unit.stop_kw + 1e-6 * unit.p_max_kw:
        held = max(held, 1)
    lower, upper = np.zeros(problem.steps), np.ones(problem.steps)
    lower[:held] = upper[:held] = was_on
    on = program.switches(lower, upper, unit.fuel_cost_per_h(np.array(unit.p_min_kw)) * problem.step_h)
    start = program.switches(cost=unit.start_cost, integer=False)
    stop = program.switches(cost=unit.stop_cost, integer=False)
    before = _in_first_step(problem, was_on)
    program.require([(1, on), (-1, shifted(on, 1)), (-1, start), (1, stop)], before, before)
    program.require([*_within(start, problem.steps_in(unit.min_up_h)), (-1, on)], upper=0)
    program.require([*_within(stop, problem.steps_in(unit.min_down_h)), (1, on)], upper=1)
    return on, start, stop


def _add_cold_starts(program: Program, problem: Problem, unit: Unit, start: Ints, stop: Ints) -> None:
    """A start pays the surcharge unless the unit stopped recently enough."""
    if math.isinf(unit.cold_after_h) or unit.cold_start_cost <= unit.start_cost:
        return
    cold = program.switches(cost=unit.cold_start_cost - unit.start_cost, integer=False)
    recent_stops: Terms = [(1, shifted(stop, lag)) for lag in range(1, problem.steps_in(unit.cold_after_h))]
    still_warm = np.zeros(problem.steps)
    if unit.initial_on_h <= 0:
        still_warm[: problem.steps_in(unit.cold_after_h + unit.initial_on_h)] = 1
    program.require([(1, cold), (-1, start), *recent_stops], lower=-still_warm)


def _add_chords(program: Program, problem: Problem, unit: Unit, on: Ints, start: Ints, stop: Ints) -> Terms:
    edges = np.linspace(unit.p_min_kw, unit.p_max_kw, (problem.segments if unit.cost_per_kw2_h else 1) + 1)
    chords: Terms = []
    for low, high in itertools.pairwise(edges):
        slope = unit.cost_per_kwh + unit.cost_per_kw2_h * (low + high)
        chord = program.amounts(upper=high - low, cost=slope * problem.step_h)
        chords.append((1, chord))
        # The parts of the chord that are out of reach in the first and in the last step on.
        first, last = (high - min(max(limit, low), high) for limit in (unit.start_kw, unit.stop_kw))
        cuts = [(first, last)]
        if problem.steps_in(unit.min_up_h) < 2 and first and last:  # one step can be both
            cuts = [(first, max(last - first, 0)), (max(first - last, 0), last)]
        for at_start, at_stop in cuts:
            program.require([(1, chord), (low - high, on), (at_start, start), (at_stop, shifted(stop, -1))], upper=0)
    return chords


def _add_ramps(program: Program, problem: Problem, unit: Unit, above: Terms, on: Ints, start: Ints, stop: Ints) -> None:
    span = unit.p_max_kw - unit.p_min_kw
    rise: Terms = [*above, *((-1, shifted(chord, 1)) for _, chord in above)]
    before = np.zeros(problem.steps)
    unbound = np.zeros(problem.steps)
    if unit.initial_on_h > 0 and unit.initial_kw is None:
        unbound[0] = np.inf
    elif unit.initial_on_h > 0 and unit.initial_kw is not None:
        before[0] = unit.initial_kw - unit.p_min_kw
    if (up := unit.ramp_up_kw_per_h * problem.step_h) < span:
        at_start = min(unit.start_kw - unit.p_min_kw, span)
        program.require([*rise, (-up, on), (up - at_start, start)], upper=unbound + before)
    if (down := unit.ramp_down_kw_per_h * problem.step_h) < span:
        at_stop = min(unit.stop_kw - unit.p_min_kw, span)
        program.require([*scaled(rise, -1), (-down, on), (down, start), (-at_stop, stop)], upper=unbound - before)


def _add_reserve(program: Program, problem: Problem, unit: Unit, above: Terms, on: Ints) -> Terms:
    span = unit.p_max_kw - unit.p_min_kw
    headroom: Terms = [(span, on), *scaled(above, -1)]
    if unit.reserve_kw >= span and not unit.reserve_cost_per_kwh:
        return headroom
    reserve = program.amounts(cost=unit.reserve_cost_per_kwh * problem.step_h)
    program.require([*headroom, (-1, reserve)], lower=0)
    program.require([(min(unit.reserve_kw, span), on), (-1, reserve)], lower=0)
    return [(1, reserve)]


def _within(columns: Ints, steps: int) -> Terms:
    return [(1, shifted(columns, lag)) for lag in range(max(steps, 1))]


def _in_first_step(problem: Problem, value: float) -> Floats:
    values = np.zeros(problem.steps)
    values[0] = value
    return values
