"""A commitment problem on one bus, a plan for it, and the check and the cost of that plan.

The last axis of an array is the step. The check goes step by step and shares no code with the formulation, so that a
mistake in either shows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.cache import digest
from cosim.economics.tariff import CostTerms, DemandTerm
from cosim.errors import SolverError

_TOLERANCE = 1e-6  # of the check, as a share of the largest power

_Breaches = Iterator[tuple[int, str]]  # the step, and what is wrong in it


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
    """The connection to the grid: what the exchange costs, and its limits."""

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
        """The largest load or generator, which sets the scale of the problem's powers."""
        return float(max(np.abs(self.load_kw).max(), *(unit.p_max_kw for unit in self.units), 1e-3))

    @cached_property
    def tolerance_kw(self) -> float:
        return _TOLERANCE * self.largest_kw

    @cached_property
    def least_capacity_kw(self) -> Floats:
        """In each step, no plan has less capacity on: load and spinning reserve, less all that others could give."""
        sheddable_kw = 0 if self.lost_load_cost_per_kwh is None else np.maximum(self.load_kw, 0)
        others_kw = sum(store.discharge_kw for store in self.stores) + (self.tie.import_kw if self.tie else 0)
        reserve_kw = self.reserves.up.kw if self.reserves.up else 0
        return self.load_kw + reserve_kw - sheddable_kw - self.renewable_kw - others_kw

    def is_within(self, value: float, low: float, high: float) -> bool:
        return low - self.tolerance_kw <= value <= high + self.tolerance_kw

    def steps_in(self, hours: float) -> int:
        """How many steps it takes for `hours` to pass: rounded up, and at most all the steps."""
        return math.ceil(min(max(hours / self.step_h - 1e-9, 0), self.steps))

    def same_but_for_renewables(self, other: "CommitmentProblem") -> bool:
        return len(self._parts) == len(other._parts) and all(
            np.array_equal(own, theirs) if np.ndarray in (type(own), type(theirs)) else own == theirs
            for own, theirs in zip(self._parts, other._parts, strict=True)
        )

    @property
    def key(self) -> str:
        """Equal for problems with the same solutions."""
        return digest(*self._parts, self.renewable_kw)

    @cached_property
    def _parts(self) -> list[Any]:
        return list(_leaves(replace(self, renewable_kw=np.empty(0), label=str)))

    @property
    def curve_error(self) -> float:
        """The most by which the straight segments of the fuel curves overstate the cost of any plan.

        For each unit and hour that is cost_per_kw2_h x (the width of a segment / 2)^2.
        """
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
    """The values in nested dataclasses, one by one. The repr of the whole would cut long arrays short."""
    if isinstance(value, CommitmentProblem | Tie | CostTerms | Reserves | Requirement):
        for part in fields(value):
            yield from _leaves(getattr(value, part.name))
    elif isinstance(value, DemandTerm | list):
        for item in value:
            yield from _leaves(item)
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


def checked(problem: CommitmentProblem, plan: Plan) -> Plan:
    """Return the plan, or raise SolverError if the solver's rounding has broken a constraint."""
    if found := breaches(problem, plan):
        raise SolverError(
            f"HiGHS returned a plan that fails the check at {found[0]}. The powers may differ too widely."
        )
    return plan


def breaches(problem: CommitmentProblem, plan: Plan) -> list[str]:
    """Every constraint that the plan breaks, in order of time."""
    found = [*_bus_breaches(problem, plan), *_reserve_breaches(problem, plan)]
    for index in range(len(problem.units)):
        found += _unit_breaches(problem, plan, index)
    for index in range(len(problem.stores)):
        found += _store_breaches(problem, plan, index)
    return [f"{problem.label(step)}: {text}" for step, text in sorted(found)]


def costs(problem: CommitmentProblem, plan: Plan) -> dict[str, float]:
    """The cost of a plan, or of its first steps, by kind. Fuel is priced on the exact quadratic curve."""
    fuel = starts = reserve = 0.0
    for unit, on, p_kw, reserve_kw in zip(problem.units, plan.on, plan.generation_kw, plan.reserve_kw, strict=True):
        fuel += unit.fuel_cost_per_h(p_kw[on]).sum() * problem.step_h
        reserve += unit.reserve_cost_per_kwh * reserve_kw.sum() * problem.step_h
        for _, started, hours in _switchings(unit, on.tolist(), problem.step_h):
            cold = hours >= unit.cold_after_h - 1e-9 and unit.cold_start_cost > unit.start_cost
            starts += (unit.cold_start_cost if cold else unit.start_cost) if started else unit.stop_cost
    energy = 0.0
    if tie := problem.tie:
        energy = float(tie.bill.during(0, len(plan.import_kw)).energy_cost_per_h(plan.import_kw).sum() * problem.step_h)
    unserved = (problem.lost_load_cost_per_kwh or 0) * plan.unserved_kw.sum() * problem.step_h
    items = {"fuel": fuel, "start": starts, "reserve": reserve, "energy": energy, "unserved": unserved}
    return {f"{name}_cost": float(cost) for name, cost in items.items()}


def _switchings(unit: GeneratingUnit, on: list[bool], step_h: float) -> Iterator[tuple[int, bool, float]]:
    """The step of each start or stop, whether it is a start, and how long the state before it had lasted."""
    state, hours = unit.initial_on_h > 0, abs(unit.initial_on_h)
    for step, now in enumerate(on):
        if now != state:
            yield step, now, hours
            state, hours = now, 0.0
        hours += step_h


def _unit_breaches(problem: CommitmentProblem, plan: Plan, index: int) -> _Breaches:
    unit, on, step_h = problem.units[index], plan.on[index].tolist(), problem.step_h
    for step, started, hours in _switchings(unit, on, step_h):
        if hours < (unit.min_down_h if started else unit.min_up_h) - 1e-9:
            yield step, f"{unit.name} breaks its minimum {'down' if started else 'up'} time"
    was_on, last_kw = unit.initial_on_h > 0, unit.initial_kw
    for step, (now, p_kw) in enumerate(zip(on, plan.generation_kw[index], strict=True)):
        if not problem.is_within(p_kw, now * unit.p_min_kw, now * unit.p_max_kw):
            yield step, f"{unit.name} is outside its limits"
        if not problem.is_within(plan.reserve_kw[index, step], 0, now * min(unit.reserve_kw, unit.p_max_kw - p_kw)):
            yield step, f"{unit.name} cannot give its reserve"
        if now and not was_on and not problem.is_within(p_kw, 0, unit.start_kw):
            yield step, f"{unit.name} starts too fast"
        if was_on and last_kw is not None:
            down_kw, up_kw = unit.ramp_down_kw_per_h * step_h, unit.ramp_up_kw_per_h * step_h
            if now and not problem.is_within(p_kw - last_kw, -down_kw, up_kw):
                yield step, f"{unit.name} ramps too fast"
            if not now and not problem.is_within(last_kw, 0, unit.stop_kw):
                yield step, f"{unit.name} stops too fast"
        was_on, last_kw = now, p_kw


def _store_breaches(problem: CommitmentProblem, plan: Plan, index: int) -> _Breaches:
    store, stored, (power, energy) = problem.stores[index], plan.stored_kwh[index], plan.rented[index]
    for step, (charge, discharge) in enumerate(zip(plan.charge_kw[index], plan.discharge_kw[index], strict=True)):
        if not problem.is_within(charge, 0, power * store.charge_kw):
            yield step, f"{store.name} charges outside its power limits"
        if not problem.is_within(discharge, 0, power * store.discharge_kw):
            yield step, f"{store.name} discharges outside its power limits"
        if min(charge, discharge) > problem.tolerance_kw:
            yield step, f"{store.name} charges and discharges at once"
        gain = (charge * store.charge_efficiency - discharge / store.discharge_efficiency) * problem.step_h
        if not problem.is_within(stored[step + 1] - stored[step] * store.retention, gain, gain):
            yield step, f"{store.name} does not conserve energy"
        if not problem.is_within(stored[step + 1], energy * store.min_kwh, energy * store.max_kwh):
            yield step, f"{store.name} is outside its charge window"
    if store.initial_kwh is not None and not problem.is_within(stored[0], store.initial_kwh, store.initial_kwh):
        yield 0, f"{store.name} does not begin with its initial charge"
    low, high = (stored[0], stored[0]) if store.final_kwh is None else (store.final_kwh, np.inf)
    if not problem.is_within(stored[-1], low, high):
        yield problem.steps - 1, f"{store.name} does not end with the charge that it must"


def _bus_breaches(problem: CommitmentProblem, plan: Plan) -> _Breaches:
    supply = plan.generation_kw.sum(axis=0) + plan.discharge_kw.sum(axis=0) - plan.charge_kw.sum(axis=0)
    supply += plan.renewable_kw + plan.import_kw + plan.unserved_kw
    export_kw, import_kw = (problem.tie.export_kw, problem.tie.import_kw) if problem.tie else (0, 0)
    exports_kw = np.broadcast_to(export_kw, len(problem.load_kw))
    for step, (load, available) in enumerate(zip(problem.load_kw, problem.renewable_kw, strict=True)):
        holders = [on for unit, on in zip(problem.units, plan.on[:, step], strict=True) if unit.holds_voltage]
        if holders and not any(holders):
            yield step, "no grid-forming generator runs"
        if not problem.is_within(supply[step], load, load):
            yield step, "supply does not equal the load"
        if not problem.is_within(plan.renewable_kw[step], min(available, 0), available):
            yield step, "renewables give what they do not have"
        if not problem.is_within(plan.import_kw[step], -exports_kw[step], import_kw):
            yield step, "the tie is outside its limits"
        if not problem.is_within(
            plan.unserved_kw[step], 0, 0 if problem.lost_load_cost_per_kwh is None else max(load, 0)
        ):
            yield step, "load is shed that may not be"


def _reserve_breaches(problem: CommitmentProblem, plan: Plan) -> _Breaches:
    reserves = problem.reserves
    for step in range(problem.steps):
        states = list(zip(problem.units, plan.on[:, step], plan.generation_kw[:, step], strict=True))
        storage_up, storage_down = _storage_reserve(problem, plan, step)
        spinning = plan.reserve_kw[:, step].sum() + storage_up
        standing = sum(unit.p_max_kw for unit, on, _ in states if unit.quick_start and not on)
        downward = sum(p_kw - unit.p_min_kw for unit, on, p_kw in states if on) + storage_down
        at_stake = plan.generation_kw[:, step] + (0 if reserves.unit_covers_itself else plan.reserve_kw[:, step])
        held: list[tuple[str, Requirement | None, float]] = [
            ("up spinning", reserves.up, spinning),
            ("down spinning", reserves.down, downward),
            ("ten-minute", reserves.ten_minute, spinning + standing),
        ]
        for name, need, held_kw in held:
            if need and held_kw < need.kw[step] + need.largest_unit * at_stake.max(initial=0) - problem.tolerance_kw:
                yield step, f"{name} reserve is short"


def _storage_reserve(problem: CommitmentProblem, plan: Plan, step: int) -> tuple[float, float]:
    """The upward and the downward reserve that all stores hold in a step, in kW."""
    total_up = total_down = 0.0
    for index, store in enumerate(problem.stores):
        power, energy = plan.rented[index]
        net_kw, stored = plan.charge_kw[index, step] - plan.discharge_kw[index, step], plan.stored_kwh[index, step + 1]
        up, down = power * store.discharge_kw + net_kw, power * store.charge_kw - net_kw
        if problem.reserves.backed_by_energy:
            up = min(up, (stored - energy * store.min_kwh) * store.discharge_efficiency / problem.step_h)
            down = min(down, (energy * store.max_kwh - stored) / store.charge_efficiency / problem.step_h)
        total_up, total_down = total_up + up, total_down + down
    return total_up, total_down
