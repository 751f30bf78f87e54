"""The search at one bus: for a size that keeps all limits, while 2% more breaks one.

A limit's excess is nearly linear in the size. So the line through the last two runs, taken for each limit on its own,
says well where the first will break. Those lines only choose the next size: runs prove both sides of the answer.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.notes import Note

MORE = 1.02
SMALLEST_KW = 0.01  # if even this breaks a limit, the capacity is 0
_NEAR = 1.005  # a size this close below the expected limit is good enough
_AIM = 0.999  # of the expected limit, so that the size is likely to hold
_MOST_GROWTH = 6.0  # far beyond the limits a power flow is slow to fail, and its results may bend back
_GUIDED_RUNS = 6  # after these, two runs in three halve the interval


@dataclass(frozen=True)
class SizeTrial:
    """What a run with one size showed. The arrays are as in `LimitWatcher`."""

    excess: Floats
    whole_excess: Floats
    step: Ints
    curtailed_kwh: float = 0.0
    notes: list[Note] = field(default_factory=list)
    diverged_at: int | None = None  # the step in which the control loop did not converge

    @property
    def holds(self) -> bool:
        return self.diverged_at is None and not (self.excess > 0).any()


class SizeSearch:
    """`run` tries a size, and `base` is what it would give for 0 kW. No answer is above `most_kw`."""

    def __init__(self, run: Callable[[float], SizeTrial], base: SizeTrial, most_kw: float) -> None:
        self._run, self._most_kw = run, most_kw
        self.tried = {0.0: base}

    def at(self, size_kw: float) -> SizeTrial:
        if (size_kw := _tidy(size_kw)) not in self.tried:
            self.tried[size_kw] = self._run(size_kw)
        return self.tried[size_kw]

    def find(self, start_kw: float) -> tuple[float, float]:
        """The capacity, and the size above it that breaks a limit. That is infinite if `most_kw` breaks none."""
        self.at(min(start_kw, self._most_kw))
        while True:
            broken = [size for size, trial in self.tried.items() if not trial.holds]
            high = min(broken, default=math.inf)
            below = sorted((size for size in self.tried if size < high), reverse=True)
            for size, more in itertools.product(below, broken):
                if math.isclose(size * MORE, more):
                    return size, more
            if below[0] >= _tidy(self._most_kw):
                return self._most_kw, math.inf
            if high <= SMALLEST_KW:
                return 0.0, high
            self.at(self._next_kw(below[0], high))

    def binding_row(self, capacity_kw: float, broken_kw: float) -> int:
        """Of the rows that are broken, the one that a straight line from the capacity breaks first."""
        rows = np.flatnonzero(self.at(broken_kw).excess > 0)
        before, after = self.at(capacity_kw).excess[rows], self.at(broken_kw).excess[rows]
        return int(rows[np.argmin((1 - after / (after - before)).round(6))])

    def _next_kw(self, low: float, high: float) -> float:
        """A size that has not been tried. All those up to `low` hold, and `high` is the first that does not."""
        if high <= low * MORE:  # it may hold again beyond `high`
            return high / MORE if _tidy(low * MORE) in self.tried else low * MORE
        expected = self._expected_kw(low, high)
        is_slow = len(self.tried) > _GUIDED_RUNS and len(self.tried) % 3 > 0
        aim = _rounded(max(expected * _AIM, SMALLEST_KW))
        if expected < low * _NEAR and not is_slow:
            return min(low * MORE, self._most_kw)
        if high == math.inf:
            return min(max(aim, _rounded(2 * low * is_slow)), _rounded(low * _MOST_GROWTH), self._most_kw)
        if is_slow or not low < aim < high:
            return _rounded(math.sqrt(low * high) if low else max(high / 10, SMALLEST_KW))
        return aim

    def _expected_kw(self, low: float, high: float) -> float:
        """Where the first limit will break, by the last two runs or else by those on either side. Or infinite."""
        for one, other in (list(self.tried)[-2:], (low, high)):
            if other in self.tried:
                first, second = self.tried[one].excess, self.tried[other].excess
                with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                    slope = (second - first) / (other - one)
                    crossing = (other - second / slope)[np.isfinite(slope) & (slope > 0)]
                if (expected := float(crossing[crossing >= low / _NEAR].min(initial=math.inf))) < high:
                    return expected
        return math.inf


def _rounded(size_kw: float) -> float:
    """To four digits, so that the size that is printed is the one that was run."""
    return float(f"{size_kw:.4g}")


def _tidy(size_kw: float) -> float:
    return float(f"{size_kw:.12g}")
