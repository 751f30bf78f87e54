"""A commitment problem on one bus, and a plan for it, as plain data. An array's last axis is the step."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.cache import digest
from cosim.economics.tariff import CostTerms


@dataclass(frozen=True)
class GeneratingUnit:
    """A generator. Running at p costs cost_per_h + cost_per_kwh p + cost_per_kw2_h p^2 an hour."""

    name: str
    p_min_kw: float
    p_max_kw: float
    cost_per_h: float = 0.0
    cost_per_kwh: float = 0.0
    cost_per_kw2_h: float = 0.0
    start_cost: float = 0.0
    cold_start_cost: float = 0.0
    cold_after_h: float = math.inf
    stop_cost: float = 0.0
    min_up_h: float = 0.0
    min_down_h: float = 0.0
    ramp_up_kw_per_h: float = math.inf
    ramp_down_kw_per_h: float = math.inf
    start_kw: float = math.inf  # the most that it gives in its first step on
    stop_kw: float = math.inf  # and in its last
    initial_on_h: float = -math.inf  # negative: off for so long
    initial_kw: float | None = None  # if unknown, no ramp binds the first step
    quick_start: bool = False
    reserve_kw: float = math.inf  # the most that it can add in ten minutes
    reserve_cost_per_kwh: float = 0.0
    holds_voltage: bool = False  # of the units that do, one must always run

    def fuel_cost_per_h(self, p_kw: Floats) -> Floats:
        return self.cost_per_h + self.cost_per_kwh * p_kw + self.cost_per_kw2_h * p_kw**2


@dataclass(frozen=True)
class StorageUnit:
    """Storage, with its power limits at the terminals."""

    name: str
    charge_kw: float
    discharge_kw: float
    min_kwh: float
    max_kwh: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    retention: float = 1.0  # the share of its energy that survives a step
    initial_kwh: float | None = None  # None: the plan chooses it
    final_kwh: float | None = None  # the least at the end. None: exactly what it began with
    rent: tuple[float, float] | None = None  # of all its power and all its energy. If given, the plan rents a share


@dataclass(frozen=True)
class Tie:
    """The connection to a market."""

    bill: CostTerms
    import_kw: float = math.inf
    export_kw: float | Floats = math.inf


@dataclass(frozen=True)
class Requirement:
    """Reserve to hold in each step: a power, plus a share of the largest unit's output."""

    kw: Floats
    largest_unit: float = 0.0


@dataclass(frozen=True)
class Reserves:
    up: Requirement | None = None
    down: Requirement | None = None
    ten_minute: Requirement | None = None  # as `up`, but stopped quick-start units count too
    backed_by_energy: bool = True  # False credits storage with its power however empty or full it is
    unit_covers_itself: bool = False  # True counts the largest unit's own reserve towards its loss


@dataclass(frozen=True)
class CommitmentProblem:
    load_kw: Floats
    renewable_kw: Floats  # available, and curtailed freely. A negative value is a demand
    units: tuple[GeneratingUnit, ...]
    stores: tuple[StorageUnit, ...] = ()
    tie: Tie | None = None
    reserves: Reserves = field(default_factory=Reserves)
    lost_load_cost_per_kwh: float | None = None  # None: all load must be served
    step_h: float = 1.0
    segments: int = 4
    label: Callable[[int], str] = "step {}".format  # a step's time, for messages

    @property
    def steps(self) -> int:
        return len(self.load_kw)

    @property
    def largest_kw(self) -> float:
        """The scale of its powers."""
        return float(max(np.abs(self.load_kw).max(), *(unit.p_max_kw for unit in self.units), 1e-3))

    def steps_in(self, hours: float) -> int:
        """The whole steps that it takes for some hours to pass, between none and all."""
        return math.ceil(min(max(hours / self.step_h - 1e-9, 0), self.steps))

    def same_but_for_renewables(self, other: "CommitmentProblem") -> bool:
        return self._fingerprint == other._fingerprint

    @property
    def key(self) -> str:
        """Equal for problems with the same solutions."""
        return digest(self._fingerprint, self.renewable_kw)

    @cached_property
    def _fingerprint(self) -> str:
        return digest(*_leaves(replace(self, renewable_kw=np.empty(0), label=str)))

    @property
    def curve_error(self) -> float:
        """The most by which the chords overstate any plan's fuel cost: a (width / 2)^2 for each unit and hour."""
        per_h = sum(u.cost_per_kw2_h * ((u.p_max_kw - u.p_min_kw) / self.segments / 2) ** 2 for u in self.units)
        return per_h * self.steps * self.step_h


@dataclass(frozen=True)
class Plan:
    on: Bools  # [unit, step]
    generation_kw: Floats  # [unit, step]
    reserve_kw: Floats  # [unit, step] spinning, upwards
    charge_kw: Floats  # [store, step]
    discharge_kw: Floats  # [store, step]
    stored_kwh: Floats  # [store, step + 1], beginning with the initial energy
    renewable_kw: Floats
    import_kw: Floats  # negative on export
    unserved_kw: Floats
    rented: Floats  # [store, 2] the shares of its power and of its energy
    objective: float  # the cost with piecewise linear fuel curves
    bound: float  # no plan has a lower objective; -inf if the commitment was given

    def first(self, steps: int) -> "Plan":
        """The plan of the first steps. The objective and the bound stay those of the whole."""
        cut: dict[str, Any] = {
            name: values[..., : steps + (name == "stored_kwh")]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray) and name != "rented"
        }
        return replace(self, **cut)


def _leaves(value: object) -> Iterator[object]:
    """An array's repr is cut short, so it cannot be digested inside another value."""
    if isinstance(value, CommitmentProblem | Tie | CostTerms | Reserves | Requirement):
        for part in fields(value):
            yield from _leaves(getattr(value, part.name))
    else:
        yield value


def carried_over(
    problem: CommitmentProblem, plan: Plan, steps: int
) -> tuple[tuple[GeneratingUnit, ...], tuple[StorageUnit, ...]]:
    """The units and stores in the state in which the plan's first steps leave them."""
    units = []
    for unit, on, p_kw in zip(problem.units, plan.on[:, :steps], plan.generation_kw, strict=True):
        changes = np.flatnonzero(on != on[-1])
        hours = (steps - 1 - int(changes[-1]) if changes.size else steps) * problem.step_h
        if not changes.size and (unit.initial_on_h > 0) == on[-1]:
            hours += abs(unit.initial_on_h)
        units.append(replace(unit, initial_on_h=hours if on[-1] else -hours, initial_kw=float(p_kw[steps - 1])))
    stores = []
    for store, stored_kwh in zip(problem.stores, plan.stored_kwh, strict=True):
        # A charge that the first plan chose to begin with is owed by all later ones.
        final_kwh = float(stored_kwh[0]) if store.final_kwh is None else store.final_kwh
        stores.append(replace(store, initial_kwh=float(stored_kwh[steps]), final_kwh=final_kwh))
    return tuple(units), tuple(stores)
