"""The wear of a battery's cells. A wear of 1 is the end of their life.

Rainflow counting by the four-point rule, with what never closes counted as half cycles (as in ASTM E1049).
"""

import math
from typing import NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.economics.costs import Ageing
from cosim.jit import Clock


class Cycles(NamedTuple):
    depths: Floats
    counts: Floats  # 1 for a whole cycle and 0.5 for a half, times the weight of its steps


class Rainflow:
    """Counts the cycles of a series, piece by piece. It keeps only the turning points of open cycles."""

    def __init__(self) -> None:
        self.open_points: Floats = np.empty((0, 2))  # value, weight

    def add(self, values: Floats, weights: Floats) -> Cycles:
        """The cycles that these values close. NaN is passed over."""
        held = len(self.open_points)
        rows = np.empty((2, held + len(values)))
        rows[:, :held], rows[0, held:], rows[1, held:] = self.open_points.T, values, weights
        points, weights = rows
        job = _Job(points, weights, Cycles(*np.empty((2, len(points) // 2))), np.array([held, 0]))
        jit.bind(_close_cycles, job).on(Clock())()
        held, found = job.lengths
        self.open_points = rows[:, :held].T.copy()
        return Cycles(job.closed.depths[:found], job.closed.counts[:found])

    def half_cycles(self) -> Cycles:
        values, weights = self.open_points.T
        return Cycles(abs(values[1:] - values[:-1]), (weights[1:] + weights[:-1]) / 4)


class _Job(NamedTuple):
    points: Floats  # the open turning points, then the new values. The first grow into the place of the second.
    weights: Floats
    closed: Cycles
    lengths: Ints  # of the open turning points, and of the closed cycles


@jit.compiled
def _close_cycles(job: _Job, clock: Clock) -> None:
    point, weight, held, found = job.points, job.weights, job.lengths[0], 0
    for step in range(held, len(point)):
        value, own_weight = point[step], weight[step]
        if math.isnan(value) or (held > 0 and value == point[held - 1]):
            continue
        if held < 2 or (value > point[held - 1]) != (point[held - 1] > point[held - 2]):
            held += 1  # a turn; otherwise the last point only moves on
        point[held - 1], weight[held - 1] = value, own_weight
        while held >= 4:
            inner = abs(point[held - 2] - point[held - 3])
            if inner > abs(value - point[held - 2]) or inner > abs(point[held - 3] - point[held - 4]):
                break
            job.closed.depths[found], job.closed.counts[found] = inner, (weight[held - 2] + weight[held - 3]) / 2
            found += 1
            held -= 2
            point[held - 1], weight[held - 1] = value, own_weight
    job.lengths[0], job.lengths[1] = held, found


def cycle_wear(ageing: Ageing, cycles: Cycles) -> float:
    """Miner's sum over a power-law cycle life, N(depth) = cycle_life (cycle_depth / depth) ^ depth_exponent."""
    if ageing.cycle_life is None:
        return 0.0
    relative_depths = cycles.depths / ageing.cycle_depth
    return float((cycles.counts * relative_depths**ageing.depth_exponent).sum()) / ageing.cycle_life


def total_wear(ageing: Ageing, wear_of_cycles: float, years: float) -> float:
    return wear_of_cycles + years / (ageing.calendar_life_years or math.inf)


def cell_life_years(ageing: Ageing, wear_of_cycles: float, years: float) -> float:
    """How long the cells last if they go on as they did for `years`."""
    wear = total_wear(ageing, wear_of_cycles, years)
    return years / wear if wear else math.inf


def capacity_share(ageing: Ageing, wear: float) -> float:
    """Capacity falls in proportion to wear, and is new again when worn-out cells are replaced."""
    return 1 - (1 - ageing.end_of_life_capacity) * (wear % 1)
