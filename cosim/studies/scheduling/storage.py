"""A battery as a planner sees it: what one step can do, and the energies that it may hold over a horizon.

The physics is that of the battery itself: see `cosim.device.charging`. The fastest charging is described by the reach
curve, `StorageModel.reach`: the energy E[t + 1] after a step, as a piecewise linear function of the energy E[t] before
it. With charging stages that curve is not concave, so a convex program cannot use it as it is. `EnergyBounds` gives
straight lines that replace it, from above or from below.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Bools, Floats, Ints
from cosim.device import roles
from cosim.device.charging import charge, decay_per_h, effective_h, stored_after
from cosim.jit import Clock, compiled

_HALVINGS = 48
_NOISE = 1e-6  # of the rating: a smaller request is a solver's rounding
_ROUNDING = 1e-9  # of the capacity
Line = tuple[float, float]  # (a, b) of the constraint E[t + 1] <= a E[t] + b


class _Constants(NamedTuple):
    """What compiled code needs of a `StorageModel`."""

    step_h: float
    decay_per_h: float
    charge_efficiency: float
    discharge_efficiency: float
    until_kwh: Floats
    stage_kw: Floats


@dataclass(frozen=True)
class StorageModel:
    """A battery's limits and losses, in kW and kWh, for steps of one length."""

    step_h: float
    capacity_kwh: float
    floor_kwh: float
    top_kwh: float
    discharge_kw: float
    stages: tuple[tuple[float, float], ...]  # (until_kwh, most kW); the last never ends
    charge_efficiency: float
    discharge_efficiency: float
    decay_per_h: float

    @classmethod
    def of(cls, battery: roles.Storage, step_h: float, capacity_share: float = 1.0) -> "StorageModel":
        capacity = battery.energy_kwh * capacity_share
        limits = battery.stage_limits()
        reached = 1 + sum(until < battery.soc_max for until, _ in limits[:-1])
        stages = [(until * capacity, float(power_kw)) for until, power_kw in limits[:reached]]
        return cls(
            float(step_h),
            capacity,
            battery.soc_min * capacity,
            battery.soc_max * capacity,
            float(battery.most_discharge_kw),
            (*stages[:-1], (math.inf, stages[-1][1])),
            float(battery.charge_efficiency),
            float(battery.discharge_efficiency),
            decay_per_h(battery.self_discharge_per_day),
        )

    @property
    def is_usable(self) -> bool:
        return self.top_kwh > self.floor_kwh and self.discharge_kw > 0

    @functools.cached_property
    def charge_kw(self) -> float:
        return max(power_kw for _, power_kw in self.stages)

    @functools.cached_property
    def kept(self) -> float:
        """The share of its energy that an idle step leaves."""
        return math.exp(-self.decay_per_h * self.step_h)

    @functools.cached_property
    def effective_h(self) -> float:
        """The step's length, less what self-discharge takes of a steady inflow."""
        return effective_h(self.decay_per_h, self.step_h)

    @functools.cached_property
    def cells(self) -> _Constants:
        until_kwh, stage_kw = np.array(self.stages).T.copy()
        return _Constants(
            self.step_h, self.decay_per_h, self.charge_efficiency, self.discharge_efficiency, until_kwh, stage_kw
        )

    @functools.cached_property
    def reach(self) -> tuple[Floats, Floats]:
        """The energy after a step of fastest charging, as a function of the energy before it, ignoring `top_kwh`.

        Returns the corners of that piecewise linear function: the energies before, and those after. It has a corner
        wherever a stage ends exactly at the start or at the end of the step.
        """
        ends = [until for until, _ in self.stages[:-1]]
        corners = [0.0, *ends, *map(self._start_that_reaches, ends), self.capacity_kwh]
        before = np.unique(corners)
        before = before[np.diff(before, prepend=-math.inf) > 1e-9 * self.capacity_kwh]
        return before, np.array([_charged(self.cells, stored, math.inf)[0] for stored in before])

    def needed_kwh(self, power_kw: Floats) -> Floats:
        """[step + 1]: the least energy before each step from which these powers never take it below its floor.

        Charging stages are left out, and self-discharge is taken as that of a full battery.
        """
        inflow_kw = np.minimum(power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)
        gained_kwh = np.append(0.0, np.cumsum(inflow_kw - self.decay_per_h * self.top_kwh)) * self.step_h
        return np.asarray(self.floor_kwh + gained_kwh - np.minimum.accumulate(gained_kwh[::-1])[::-1])

    def power_between(self, before_kwh: float, after_kwh: float) -> float:
        """The steady power that takes it from one energy to another in a step, whatever its limits."""
        inflow_kw = (after_kwh - before_kwh * self.kept) / self.effective_h
        return max(inflow_kw / self.charge_efficiency, inflow_kw * self.discharge_efficiency)

    def _start_that_reaches(self, target_kwh: float) -> float:
        low, high = 0.0, self.capacity_kwh
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if _charged(self.cells, middle, math.inf)[0] < target_kwh else (low, middle)
        return low


def pooled(stores: Sequence[StorageModel]) -> StorageModel:
    """Several batteries as one, with their sizes added up, their worst losses, and no charging stages."""
    if len(stores) == 1:
        return stores[0]
    sizes = np.sum([(s.capacity_kwh, s.floor_kwh, s.top_kwh, s.discharge_kw, s.charge_kw) for s in stores], axis=0)
    capacity_kwh, floor_kwh, top_kwh, discharge_kw, charge_kw = sizes.tolist()
    return StorageModel(
        stores[0].step_h,
        capacity_kwh,
        floor_kwh,
        top_kwh,
        discharge_kw,
        ((math.inf, charge_kw),),
        min(store.charge_efficiency for store in stores),
        min(store.discharge_efficiency for store in stores),
        max(store.decay_per_h for store in stores),
    )


class Trajectory(NamedTuple):
    """Each is [plan, step]; `stored_kwh` has the start as a further, first step."""

    request_kw: Floats
    power_kw: Floats
    stored_kwh: Floats


@dataclass(frozen=True)
class EnergyBounds:
    """The least and the most energy that a battery may hold at each step of a horizon.

    From any energy between the bounds, it can stay between them, and so reach its end state.
    """

    store: StorageModel
    low_kwh: Floats  # [step + 1], from the start
    high_kwh: Floats
    may_charge: Bools  # [step]
    may_discharge: Bools

    @classmethod
    def between(
        cls,
        store: StorageModel,
        start_kwh: float,
        end_kwh: float | None,
        may_charge: Bools,
        may_discharge: Bools,
        reserve: Floats | None = None,
    ) -> "EnergyBounds":
        """The widest bounds from a start to an end energy. An end out of reach is moved to the nearest in reach.

        `reserve` is the share of the window of charge to keep in the first steps, as far as that is in reach.
        """
        low, high = np.full((2, len(may_charge) + 1), [[store.floor_kwh], [max(store.top_kwh, start_kwh)]])
        if reserve is not None:
            low[: len(reserve)] += reserve[: len(low)] * (store.top_kwh - store.floor_kwh)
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
        """Runs the battery through each row of `wanted`, as closely as the bounds on its energy and power allow.

        A row holds a request in kW for each step or, with `wants_energy`, the energy in kWh at the end of each step.
        """
        plans, steps = wanted.shape
        trajectory = Trajectory(np.empty((plans, steps)), np.empty((plans, steps)), np.empty((plans, steps + 1)))
        wanted = np.ascontiguousarray(wanted, np.float64)
        limits = (self.low_kwh, self.high_kwh, self.charge_kw, self.discharge_kw)
        jit.bind(_follow, _FollowJob(self.store.cells, wanted, int(wants_energy), *limits, trajectory)).on(Clock())()
        return trajectory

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


class _FollowJob(NamedTuple):
    cells: _Constants
    wanted: Floats
    wants_energy: int
    low_kwh: Floats
    high_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    trajectory: Trajectory


@compiled
def _follow(job: _FollowJob, clock: Clock) -> None:
    cells, trajectory = job.cells, job.trajectory
    for plan in range(job.wanted.shape[0]):
        stored = trajectory.stored_kwh[plan, 0] = job.low_kwh[0]
        for step in range(job.wanted.shape[1]):
            kwh, kw = (job.low_kwh[step + 1], job.high_kwh[step + 1]), (-job.discharge_kw[step], job.charge_kw[step])
            if job.wants_energy:
                request = _request_for(cells, stored, min(max(job.wanted[plan, step], kwh[0]), kwh[1]), kw[0], kw[1])
                stored, power_kw = _after(cells, stored, request)
            else:
                request, stored, power_kw = step_within(cells, stored, job.wanted[plan, step], kwh, kw)
            trajectory.request_kw[plan, step], trajectory.power_kw[plan, step] = request, power_kw
            trajectory.stored_kwh[plan, step + 1] = stored


@compiled
def step_within(
    cells: _Constants, stored: float, wanted_kw: float, kwh: tuple[float, float], kw: tuple[float, float]
) -> tuple[float, float, float]:
    """The request nearest to the wanted one that keeps bounds on energy and power; the energy after it; the power."""
    request = min(max(wanted_kw, kw[0]), kw[1])
    after, power_kw = _after(cells, stored, request)
    allowed = min(max(after, kwh[0]), kwh[1])
    if allowed == after:
        return request, after, power_kw
    within = _request_for(cells, stored, allowed, kw[0], kw[1])
    outcome = _after(cells, stored, within)
    return within, outcome[0], outcome[1]


@compiled
def _after(cells: _Constants, stored: float, request_kw: float) -> tuple[float, float]:
    """The energy after a step, and the mean power."""
    if request_kw > 0:
        return _charged(cells, stored, request_kw)
    return stored_after(stored, request_kw / cells.discharge_efficiency, cells.decay_per_h, cells.step_h), request_kw


@compiled
def _charged(cells: _Constants, stored: float, request_kw: float) -> tuple[float, float]:
    """The same for a charge. It does not stop when the battery is full: a plan's own bounds see to that."""
    stages = (cells.until_kwh, cells.stage_kw, 1.0)
    mean_kw, final, _ = charge(
        stored, request_kw, cells.step_h, cells.charge_efficiency, cells.decay_per_h, math.inf, stages
    )
    return final, mean_kw


@compiled
def _request_for(cells: _Constants, stored: float, target: float, lowest_kw: float, highest_kw: float) -> float:
    """The request, within its limits, that brings the energy nearest to a target in one step."""
    inflow_kw = (target - stored) / effective_h(cells.decay_per_h, cells.step_h) + cells.decay_per_h * stored
    if abs(inflow_kw) <= _NOISE * max(highest_kw, -lowest_kw):
        return 0.0
    if inflow_kw < 0:
        return max(inflow_kw * cells.discharge_efficiency, lowest_kw) + 0.0
    low, high = min(inflow_kw / cells.charge_efficiency, highest_kw), highest_kw
    if _charged(cells, stored, low)[1] >= low * (1 - 1e-12):
        return low
    # A stage cuts in, so the request must be above the mean power.
    target = min(target, _charged(cells, stored, high)[0])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if _charged(cells, stored, middle)[0] < target:
            low = middle
        else:
            high = middle
    return high
