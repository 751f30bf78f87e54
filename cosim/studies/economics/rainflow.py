"""Rainflow counting by the four-point rule, with what never closes counted as half cycles (as in ASTM E1049)."""

from typing import NamedTuple

import numba
import numpy as np

from cosim.arrays import Floats


class Cycles(NamedTuple):
    depths: Floats
    counts: Floats  # 1 for a whole cycle and 0.5 for a half, times the weight of its steps


class Rainflow:
    """Counts a series piece by piece. Only the turning points of cycles that are still open are kept."""

    def __init__(self) -> None:
        self.open_points: Floats = np.empty((0, 2))  # value, weight

    def add(self, values: Floats, weights: Floats) -> Cycles:
        """The cycles that these values close. NaN is passed over."""
        self.open_points, depths, counts = _close_cycles(
            self.open_points, np.array(values, dtype=np.float64), np.array(weights, dtype=np.float64)
        )
        return Cycles(depths, counts)

    def half_cycles(self) -> Cycles:
        values, weights = self.open_points.T
        return Cycles(np.abs(np.diff(values)), (weights[1:] + weights[:-1]) / 4)


def count_cycles(values: Floats) -> Cycles:
    counter = Rainflow()
    whole = counter.add(values, np.ones(len(values)))
    return Cycles(*map(np.concatenate, zip(whole, counter.half_cycles(), strict=True)))


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _close_cycles(open_points: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    held, found = len(open_points), 0
    point, weight = np.empty(held + len(values)), np.empty(held + len(values))
    depths, counts = np.empty(len(point) // 2), np.empty(len(point) // 2)
    for i in range(held):
        point[i], weight[i] = open_points[i, 0], open_points[i, 1]
    for step in range(len(values)):
        value = values[step]
        if np.isnan(value) or (held > 0 and value == point[held - 1]):
            continue
        if held < 2 or (value > point[held - 1]) != (point[held - 1] > point[held - 2]):
            held += 1  # a turn; otherwise the last point only moves on
        point[held - 1], weight[held - 1] = value, weights[step]
        while held >= 4:
            inner = abs(point[held - 2] - point[held - 3])
            if inner > abs(value - point[held - 2]) or inner > abs(point[held - 3] - point[held - 4]):
                break
            depths[found], counts[found] = inner, (weight[held - 2] + weight[held - 3]) / 2
            found += 1
            held -= 2
            point[held - 1], weight[held - 1] = value, weights[step]
    still_open = np.empty((held, 2))
    for i in range(held):
        still_open[i, 0], still_open[i, 1] = point[i], weight[i]
    return still_open, depths[:found], counts[:found]
