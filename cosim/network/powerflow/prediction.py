"""Predicts the voltages of the next solve from the change in its inputs, so that the iteration starts close to its end.

The inputs are the rows of the trace that the legs' power follows, and the positions of taps and capacitor steps. The
slope of each voltage against each input is learnt from the solves so far, by Broyden's rule. A poor prediction costs
only time, since the iteration goes on to its tolerance from any start.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.jit import compiled, rows
from cosim.jit.lanes import Storage, any_less, first, get, load, put, spread
from cosim.network.powerflow.leg_arrays import LegJob

_MOST_INPUTS = 24  # with more, the slopes cost more time than they save
_POSITION_PU = 0.1  # the change in power that one tap or step counts as
_SMALLEST_PU = 1e-5  # a smaller change in power teaches little, since the solver's own error hides its effect
_LONGEST_PU = 0.1  # a prediction that moves a voltage further is not believed


class Predictor(NamedTuple):
    inputs: Any  # the rows of the trace, and then the positions. Each has its `value` at the last solution
    rows: Ints
    chosen: Ints  # see `Movable`
    nodes: Any  # those of the iteration; none, if nothing is predicted
    slopes: Complexes  # [input, node]
    guess: Complexes  # [node]
    trace: Floats
    v: Storage  # the last solution, in one lane


def predictor_of(job: LegJob, chosen: Ints) -> Predictor:
    terms, size_pu = job.terms, abs(job.terms["power"])
    row, size_pu = np.append(terms["row"], terms["share_row"]), np.append(size_pu, size_pu)
    used, place = np.unique(row[row >= 0], return_inverse=True)
    weight = np.append(np.bincount(place, size_pu[row >= 0], len(used)), np.full(len(chosen), _POSITION_PU))
    inputs = rows([("weight2", "f8"), ("value", "f8"), ("change", "f8")], weight**2, 0.0, 0.0)
    nodes = job.iterated[: None if len(inputs) <= _MOST_INPUTS else 0]
    slopes, guess = np.zeros((len(inputs), len(nodes)), complex), np.zeros(len(nodes), complex)
    return Predictor(inputs, used.astype(np.int64), chosen, nodes, slopes, guess, job.flow.trace, job.flow.v)


@compiled
def predict(job: Predictor, column: int) -> None:
    """Move the last solution to where that of a column is expected."""
    for place in range(len(job.nodes)):
        job.guess[place] = first(get(job.v, job.nodes[place]))
    for number in range(len(job.inputs)):
        own, position = job.inputs[number], number - len(job.rows)
        value = job.trace[job.rows[number], column] if position < 0 else float(job.chosen[position])
        own.value, own.change = value, value - own.value
        if own.change:
            _add_scaled(job.guess, job.slopes[number], own.change)
    longest2 = 0.0
    for place in range(len(job.nodes)):
        longest2 = max(longest2, _square(job.guess[place] - first(get(job.v, job.nodes[place]))))
    for place in range(len(job.nodes)):
        if longest2 < _LONGEST_PU**2 and not math.isnan(job.guess[place].real):
            put(job.v, job.nodes[place], spread(job.guess[place], job.v))


@compiled
def predict_in_lanes(job: Predictor, v: Storage, column: int) -> None:
    """Fill the lanes of `v` with what is expected from a column on. No position may have moved."""
    for node in job.nodes:
        put(v, node, spread(first(get(job.v, node)), v))
    for number in range(len(job.rows)):
        change = load(job.trace, job.rows[number], column, v) - job.inputs[number].value
        for place in range(len(job.nodes) if any_less(0.0, change * change) else 0):
            put(v, job.nodes[place], get(v, job.nodes[place]) + change * job.slopes[number, place])


@compiled
def learn(job: Predictor) -> None:
    """Correct the slopes, so that they would have predicted the solution that has been found since `predict`."""
    size2, error2 = _SMALLEST_PU**2, 0.0
    for own in job.inputs:
        size2 += own.weight2 * own.change**2
    for place in range(len(job.nodes)):
        job.guess[place] = first(get(job.v, job.nodes[place])) - job.guess[place]
        error2 += _square(job.guess[place])
    if not size2 + error2 < math.inf:  # there was no solution, now or before
        return
    for number in range(len(job.inputs)):
        own = job.inputs[number]
        if own.change:
            _add_scaled(job.slopes[number], job.guess, own.weight2 * own.change / size2)


@compiled
def _add_scaled(total: Complexes, values: Complexes, factor: float) -> None:
    for place in range(len(total)):
        total[place] += complex(values[place].real * factor, values[place].imag * factor)


@compiled
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
