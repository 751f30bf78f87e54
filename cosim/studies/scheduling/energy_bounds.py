"""The energies that a battery can pass through on the way to its end state, and lines that bound its charging."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.scheduling.storage import StorageModel, Trajectory, follow

_ROUNDING = 1e-9  # of the capacity
Line = tuple[float, float]  # slope and intercept of a bound on the next energy


@dataclass(frozen=True)
class EnergyBounds:
    """From any energy within it, the battery can stay within it to the end."""

    store: StorageModel
    low_kwh: Floats  # [step + 1], from the start
    high_kwh: Floats
    may_charge: Bools  # [step]
    may_discharge: Bools

    @classmethod
    def between(
        cls, store: StorageModel, start_kwh: float, end_kwh: float | None, may_charge: Bools, may_discharge: Bools
    ) -> "EnergyBounds":
        """An end state that is out of reach gives way to the nearest one."""
        low, high = np.full((2, len(may_charge) + 1), [[store.floor_kwh], [max(store.top_kwh, start_kwh)]])
        low[0] = high[0] = start_kwh
        energy_bounds = cls(store, low, high, may_charge, may_discharge)
        energy_bounds._narrow_forwards()
        if end_kwh is not None:
            low[-1] = high[-1] = min(max(end_kwh, low[-1]), high[-1])
        energy_bounds._narrow_backwards()
        return energy_bounds

    @property
    def charge_kw(self) -> Floats:
        return np.where(self.may_charge, self.store.charge_kw, 0.0)

    @property
    def discharge_kw(self) -> Floats:
        return np.where(self.may_discharge, self.store.discharge_kw, 0.0)

    def follow(self, wanted: Floats, wants_energy: bool) -> Trajectory:
        bounds, most = (self.low_kwh, self.high_kwh), (self.charge_kw, self.discharge_kw)
        return follow(self.store, wanted, wants_energy, bounds, most)

    def one_way(self, no_charge: Bools, no_discharge: Bools) -> "EnergyBounds":
        return replace(self, may_charge=self.may_charge & ~no_charge, may_discharge=self.may_discharge & ~no_discharge)

    def split(self, step: int, stored_kwh: float) -> "tuple[EnergyBounds, EnergyBounds]":
        """Below and above the hollow of the reach that is nearest to an energy at the start of a step."""
        hollows = _hollows(self.store)[0]
        inside = hollows[(hollows > self.low_kwh[step]) & (hollows < self.high_kwh[step])]
        cut = inside[abs(inside - stored_kwh).argmin()] if len(inside) else stored_kwh
        low, high = self.low_kwh.copy(), self.high_kwh.copy()
        low[step] = high[step] = cut
        return replace(self, high_kwh=high), replace(self, low_kwh=low)

    def narrowed(self) -> "EnergyBounds | None":
        """Without the energies that cannot be reached or left; None if no course remains."""
        energy_bounds = replace(self, low_kwh=self.low_kwh.copy(), high_kwh=self.high_kwh.copy())
        energy_bounds._narrow_forwards()
        energy_bounds._narrow_backwards()
        slack = _ROUNDING * self.store.capacity_kwh
        is_within = (energy_bounds.low_kwh >= self.low_kwh - slack) & (energy_bounds.high_kwh <= self.high_kwh + slack)
        return energy_bounds if is_within.all() else None

    def _narrow_forwards(self) -> None:
        store, low, high = self.store, self.low_kwh, self.high_kwh
        falls = self.discharge_kw * store.effective_h / store.discharge_efficiency
        for step, fall in enumerate(falls.tolist()):
            most = np.interp(high[step], *store.reach) if self.may_charge[step] else high[step] * store.kept
            high[step + 1] = min(high[step + 1], most)
            least = low[step] * store.kept - fall
            high[step + 1] = max(high[step + 1], least)
            low[step + 1] = min(max(low[step + 1], least), high[step + 1])  # self-discharge may undercut the floor

    def _narrow_backwards(self) -> None:
        store, low, high = self.store, self.low_kwh, self.high_kwh
        falls = self.discharge_kw * store.effective_h / store.discharge_efficiency
        for step in range(len(falls) - 1, 0, -1):
            least = (
                np.interp(low[step + 1], *store.reach[::-1]) if self.may_charge[step] else low[step + 1] / store.kept
            )
            low[step] = min(max(low[step], least), high[step])
            high[step] = max(min(high[step], (high[step + 1] + falls[step]) / store.kept), low[step])

    def outer_lines(self) -> list[tuple[Line, ...]]:
        """For each step, the concave hull of the reach: it admits every course, and some that are too fast."""
        return [_hull(self.store, *pair) for pair in zip(self.low_kwh[:-1], self.high_kwh[:-1], strict=True)]

    def inner_lines(self, stored_kwh: Floats) -> list[tuple[Line, ...]]:
        """For each step, lines below the reach that touch it at a given course."""
        return [_tangents(self.store, piece) for piece in self.pieces(stored_kwh).tolist()]

    def pieces(self, stored_kwh: Floats) -> Ints:
        """Which concave piece of the reach each step starts in."""
        return np.searchsorted(_hollows(self.store)[0], stored_kwh[:-1])


@functools.lru_cache(256)
def _segments(store: StorageModel) -> tuple[Floats, Floats, Floats]:
    """The inner corners of the reach, and each segment's slope and intercept."""
    before, after = store.reach
    slopes = np.diff(after) / np.diff(before)
    return before[1:-1], slopes, after[:-1] - slopes * before[:-1]


@functools.lru_cache(256)
def _hollows(store: StorageModel) -> tuple[Floats, Floats]:
    """The corners at which the reach is convex, and by how much its slope rises there."""
    corners, slopes, _ = _segments(store)
    rises = np.diff(slopes)
    return corners[rises > 1e-7], rises[rises > 1e-7]


@functools.lru_cache(1024)
def _tangents(store: StorageModel, piece: int) -> tuple[Line, ...]:
    """The reach is a concave function plus a ramp from each hollow. The ramps are replaced by their tangent."""
    corners, slopes, intercepts = _segments(store)
    hollows, rises = _hollows(store)
    lines = []
    for segment in np.flatnonzero(np.diff(slopes, prepend=np.inf) < -1e-7):
        passed = hollows <= (corners[segment - 1] if segment else -np.inf)
        change = rises * (1.0 * (np.arange(len(hollows)) < piece) - passed)
        lines.append((float(slopes[segment] + change.sum()), float(intercepts[segment] - change @ hollows)))
    return tuple(lines)


@functools.lru_cache(4096)
def _hull(store: StorageModel, low_kwh: float, high_kwh: float) -> tuple[Line, ...]:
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
