"""The least and the most energy that a battery may hold at each step, if it is still to reach its end state.

The fastest charging is described by the reach curve, `StorageModel.reach`: the energy E[t + 1] after a step, as a
piecewise linear function of the energy E[t] before it. With charging stages that curve is not concave, so a convex
program cannot use it as it is. This module gives straight lines that replace it, from above or from below.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.scheduling.storage import StorageModel, Trajectory, follow

_ROUNDING = 1e-9  # of the capacity
Line = tuple[float, float]  # (a, b) of the constraint E[t + 1] <= a E[t] + b


@dataclass(frozen=True)
class EnergyBounds:
    """One battery over one horizon. From any energy between the bounds, it can stay between them to the end."""

    store: StorageModel
    low_kwh: Floats  # [step + 1], from the start
    high_kwh: Floats
    may_charge: Bools  # [step]
    may_discharge: Bools

    @classmethod
    def between(
        cls, store: StorageModel, start_kwh: float, end_kwh: float | None, may_charge: Bools, may_discharge: Bools
    ) -> "EnergyBounds":
        """The widest bounds from a start to an end energy. An end out of reach is moved to the nearest in reach."""
        low, high = np.full((2, len(may_charge) + 1), [[store.floor_kwh], [max(store.top_kwh, start_kwh)]])
        low[0] = high[0] = start_kwh
        bounds = cls(store, low, high, may_charge, may_discharge)
        bounds._narrow_forwards()
        if end_kwh is not None:
            low[-1] = high[-1] = min(max(end_kwh, low[-1]), high[-1])
        bounds._narrow_backwards()
        return bounds

    @property
    def charge_kw(self) -> Floats:
        return np.where(self.may_charge, self.store.charge_kw, 0.0)

    @property
    def discharge_kw(self) -> Floats:
        return np.where(self.may_discharge, self.store.discharge_kw, 0.0)

    def follow(self, wanted: Floats, wants_energy: bool) -> Trajectory:
        """The trajectories within the bounds that come nearest to the wanted requests, or energies, [plan, step]."""
        bounds, most = (self.low_kwh, self.high_kwh), (self.charge_kw, self.discharge_kw)
        return follow(self.store, wanted, wants_energy, bounds, most)

    def one_way(self, no_charge: Bools, no_discharge: Bools) -> "EnergyBounds":
        """With charging, and discharging, forbidden in the marked steps."""
        return replace(self, may_charge=self.may_charge & ~no_charge, may_discharge=self.may_discharge & ~no_discharge)

    def split(self, step: int, stored_kwh: float) -> "tuple[EnergyBounds, EnergyBounds]":
        """Divides the range of energy at the start of `step` into a lower and an upper part, for branch and bound.

        The cut is at the convex corner of the reach curve that is nearest to `stored_kwh`, so that the hull of each
        part lies closer to the curve. If the range has no such corner, the cut is at `stored_kwh`.
        """
        convex = _convex_corners(self.store)[0]
        inside = convex[(convex > self.low_kwh[step]) & (convex < self.high_kwh[step])]
        cut = inside[abs(inside - stored_kwh).argmin()] if len(inside) else stored_kwh
        low, high = self.low_kwh.copy(), self.high_kwh.copy()
        low[step] = high[step] = cut
        return replace(self, high_kwh=high), replace(self, low_kwh=low)

    def narrowed(self) -> "EnergyBounds | None":
        """Without the energies that lie on no path from the start to the end. None if there is no such path."""
        bounds = replace(self, low_kwh=self.low_kwh.copy(), high_kwh=self.high_kwh.copy())
        bounds._narrow_forwards()
        bounds._narrow_backwards()
        slack = _ROUNDING * self.store.capacity_kwh
        is_within = (bounds.low_kwh >= self.low_kwh - slack) & (bounds.high_kwh <= self.high_kwh + slack)
        return bounds if is_within.all() else None

    def _narrow_forwards(self) -> None:
        """Removes the energies that cannot be reached from the step before."""
        store, low, high = self.store, self.low_kwh, self.high_kwh
        falls = self.discharge_kw * store.effective_h / store.discharge_efficiency
        for step, fall in enumerate(falls.tolist()):
            most = np.interp(high[step], *store.reach) if self.may_charge[step] else high[step] * store.kept
            high[step + 1] = min(high[step + 1], most)
            least = low[step] * store.kept - fall
            high[step + 1] = max(high[step + 1], least)
            low[step + 1] = min(max(low[step + 1], least), high[step + 1])  # self-discharge may undercut the floor

    def _narrow_backwards(self) -> None:
        """Removes the energies from which the bounds of the next step cannot be reached."""
        store, low, high = self.store, self.low_kwh, self.high_kwh
        falls = self.discharge_kw * store.effective_h / store.discharge_efficiency
        for step in range(len(falls) - 1, 0, -1):
            least = (
                np.interp(low[step + 1], *store.reach[::-1]) if self.may_charge[step] else low[step + 1] / store.kept
            )
            low[step] = min(max(low[step], least), high[step])
            high[step] = max(min(high[step], (high[step + 1] + falls[step]) / store.kept), low[step])

    def outer_lines(self) -> list[tuple[Line, ...]]:
        """For each step, the concave hull of the reach curve between the bounds.

        This is a relaxation: it allows every real trajectory, and some that charge too fast.
        """
        return [_hull(self.store, *pair) for pair in zip(self.low_kwh[:-1], self.high_kwh[:-1], strict=True)]

    def inner_lines(self, stored_kwh: Floats) -> list[tuple[Line, ...]]:
        """For each step, lines that lie below the reach curve, and touch it at the energies `stored_kwh`.

        This is a restriction: every trajectory that it allows is real.
        """
        return [_tangents(self.store, piece) for piece in self.pieces(stored_kwh).tolist()]

    def pieces(self, stored_kwh: Floats) -> Ints:
        """For each step, the number of the concave piece of the reach curve in which it starts."""
        return np.searchsorted(_convex_corners(self.store)[0], stored_kwh[:-1])


@functools.lru_cache(256)
def _segments(store: StorageModel) -> tuple[Floats, Floats, Floats]:
    """The inner corners of the reach curve, and the slope and intercept of each segment."""
    before, after = store.reach
    slopes = np.diff(after) / np.diff(before)
    return before[1:-1], slopes, after[:-1] - slopes * before[:-1]


@functools.lru_cache(256)
def _convex_corners(store: StorageModel) -> tuple[Floats, Floats]:
    """The energies at which the slope of the reach curve rises, and by how much. It is concave between them."""
    corners, slopes, _ = _segments(store)
    rises = np.diff(slopes)
    return corners[rises > 1e-7], rises[rises > 1e-7]


@functools.lru_cache(1024)
def _tangents(store: StorageModel, piece: int) -> tuple[Line, ...]:
    """Lines whose minimum equals the reach curve on one concave piece, and is below it elsewhere.

    The curve is a concave function plus a term rise x max(E - corner, 0) for each convex corner. Each term is replaced
    by the straight line that it follows on the piece.
    """
    corners, slopes, intercepts = _segments(store)
    convex, rises = _convex_corners(store)
    lines = []
    for segment in np.flatnonzero(np.diff(slopes, prepend=np.inf) < -1e-7):
        passed = convex <= (corners[segment - 1] if segment else -np.inf)
        change = rises * (1.0 * (np.arange(len(convex)) < piece) - passed)
        lines.append((float(slopes[segment] + change.sum()), float(intercepts[segment] - change @ convex)))
    return tuple(lines)


@functools.lru_cache(4096)
def _hull(store: StorageModel, low_kwh: float, high_kwh: float) -> tuple[Line, ...]:
    """Lines whose minimum is the least concave function above the reach curve, between two energies."""
    gap = 1e-7 * store.capacity_kwh
    if high_kwh - low_kwh < gap:
        return ((0.0, float(np.interp(high_kwh, *store.reach))),)
    corners = store.reach[0]
    x = np.array([low_kwh, *corners[(corners > low_kwh + gap) & (corners < high_kwh - gap)], high_kwh])
    y, lines, at = np.interp(x, *store.reach), [], 0
    while at < len(x) - 1:
        slopes = (y[at + 1 :] - y[at]) / (x[at + 1 :] - x[at])
        lines.append((float(slopes.max()), float(y[at] - slopes.max() * x[at])))
        at += 1 + int(np.flatnonzero(slopes >= slopes.max() - 1e-12)[-1])
    return tuple(lines)
