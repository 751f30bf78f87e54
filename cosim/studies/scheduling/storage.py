"""A battery as a planner sees it: where a step can take its energy, and which request takes it there.

The physics is that of the battery itself: see `cosim.device.charging`.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.device import roles
from cosim.device.charging import charge, decay_per_h, effective_h, stored_after
from cosim.jit import Clock, compiled

_HALVINGS = 48
_NOISE = 1e-6  # of the rating: a smaller request is a solver's rounding


class StorageConstants(NamedTuple):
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
    def cells(self) -> StorageConstants:
        until_kwh, stage_kw = np.array(self.stages).T.copy()
        return StorageConstants(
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

    def _start_that_reaches(self, target_kwh: float) -> float:
        low, high = 0.0, self.capacity_kwh
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if _charged(self.cells, middle, math.inf)[0] < target_kwh else (low, middle)
        return low


class Trajectory(NamedTuple):
    """Each is [plan, step]; `stored_kwh` has the start as a further, first step."""

    request_kw: Floats
    power_kw: Floats
    stored_kwh: Floats


class _Job(NamedTuple):
    cells: StorageConstants
    wanted: Floats
    wants_energy: int
    low_kwh: Floats
    high_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    trajectory: Trajectory


def follow(
    store: StorageModel,
    wanted: Floats,
    wants_energy: bool,
    bounds_kwh: tuple[Floats, Floats],
    most_kw: tuple[Floats, Floats],
) -> Trajectory:
    """Run the battery through each row of `wanted`, as closely as the bounds on its energy and power allow.

    A row holds a request in kW for each step or, with `wants_energy`, the energy in kWh at the end of each step.
    """
    plans, steps = wanted.shape
    trajectory = Trajectory(np.empty((plans, steps)), np.empty((plans, steps)), np.empty((plans, steps + 1)))
    wanted = np.ascontiguousarray(wanted, np.float64)
    jit.bind(_follow, _Job(store.cells, wanted, int(wants_energy), *bounds_kwh, *most_kw, trajectory)).on(Clock())()
    return trajectory


@compiled
def _follow(job: _Job, clock: Clock) -> None:
    cells, trajectory = job.cells, job.trajectory
    for plan in range(job.wanted.shape[0]):
        stored = trajectory.stored_kwh[plan, 0] = job.low_kwh[0]
        for step in range(job.wanted.shape[1]):
            lowest_kw, highest_kw, target = -job.discharge_kw[step], job.charge_kw[step], job.wanted[plan, step]
            request = 0.0
            if not job.wants_energy:
                request = min(max(target, lowest_kw), highest_kw)
                target = _after(cells, stored, request)[0]
            allowed = min(max(target, job.low_kwh[step + 1]), job.high_kwh[step + 1])
            if job.wants_energy or allowed != target:
                request = _request_for(cells, stored, allowed, lowest_kw, highest_kw)
            stored, power_kw = _after(cells, stored, request)
            trajectory.request_kw[plan, step], trajectory.power_kw[plan, step] = request, power_kw
            trajectory.stored_kwh[plan, step + 1] = stored


@compiled
def _after(cells: StorageConstants, stored: float, request_kw: float) -> tuple[float, float]:
    """The energy after a step, and the mean power."""
    if request_kw > 0:
        return _charged(cells, stored, request_kw)
    return stored_after(stored, request_kw / cells.discharge_efficiency, cells.decay_per_h, cells.step_h), request_kw


@compiled
def _charged(cells: StorageConstants, stored: float, request_kw: float) -> tuple[float, float]:
    """The same for a charge. It does not stop when the battery is full: a plan's own bounds see to that."""
    stages = (cells.until_kwh, cells.stage_kw, 1.0)
    mean_kw, final, _ = charge(
        stored, request_kw, cells.step_h, cells.charge_efficiency, cells.decay_per_h, math.inf, stages
    )
    return final, mean_kw


@compiled
def _request_for(cells: StorageConstants, stored: float, target: float, lowest_kw: float, highest_kw: float) -> float:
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
