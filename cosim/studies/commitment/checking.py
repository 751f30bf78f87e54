"""Check a plan against its problem, and cost it, step by step. It shares no code with the formulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.errors import SolverError
from cosim.studies.commitment.problem import CommitmentProblem, GeneratingUnit, Plan, Requirement

_TOLERANCE = 1e-6  # of the largest power

Breaches = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class _Limits:
    slack: float

    def within(self, value: float, low: float, high: float) -> bool:
        return low - self.slack <= value <= high + self.slack


def checked(problem: CommitmentProblem, plan: Plan) -> Plan:
    """The plan, unless the solver's rounding has broken a constraint."""
    if found := breaches(problem, plan):
        raise SolverError(
            f"HiGHS returned a plan that fails the check at {found[0]}. The powers may differ too widely."
        )
    return plan


def breaches(problem: CommitmentProblem, plan: Plan) -> list[str]:
    """Every constraint that the plan breaks, in order of time."""
    limits = _Limits(_TOLERANCE * problem.largest_kw)
    found = [*_bus(problem, plan, limits), *_reserves(problem, plan, limits)]
    for index in range(len(problem.units)):
        found += _unit(problem, plan, index, limits)
    for index in range(len(problem.stores)):
        found += _store(problem, plan, index, limits)
    return [f"{problem.label(step)}: {text}" for step, text in sorted(found)]


def costs(problem: CommitmentProblem, plan: Plan) -> dict[str, float]:
    """What a plan, or its first steps, really costs: fuel is taken from the quadratic itself."""
    fuel = starts = reserve = 0.0
    for unit, on, p_kw, reserve_kw in zip(problem.units, plan.on, plan.generation_kw, plan.reserve_kw, strict=True):
        fuel += unit.fuel_cost_per_h(p_kw[on]).sum() * problem.step_h
        reserve += unit.reserve_cost_per_kwh * reserve_kw.sum() * problem.step_h
        for _, started, hours in _switchings(unit, on.tolist(), problem.step_h):
            cold = hours >= unit.cold_after_h - 1e-9 and unit.cold_start_cost > unit.start_cost
            starts += (unit.cold_start_cost if cold else unit.start_cost) if started else unit.stop_cost
    energy = 0.0
    if tie := problem.tie:
        energy = float(tie.bill.during(0, len(plan.import_kw)).cost(plan.import_kw, problem.step_h))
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


def _unit(problem: CommitmentProblem, plan: Plan, index: int, limits: _Limits) -> Breaches:
    unit, on, step_h = problem.units[index], plan.on[index].tolist(), problem.step_h
    for step, started, hours in _switchings(unit, on, step_h):
        if hours < (unit.min_down_h if started else unit.min_up_h) - 1e-9:
            yield step, f"{unit.name} breaks its minimum {'down' if started else 'up'} time"
    was_on, last_kw = unit.initial_on_h > 0, unit.initial_kw
    for step, (now, p_kw) in enumerate(zip(on, plan.generation_kw[index], strict=True)):
        if not limits.within(p_kw, now * unit.p_min_kw, now * unit.p_max_kw):
            yield step, f"{unit.name} is outside its limits"
        if not limits.within(plan.reserve_kw[index, step], 0, now * min(unit.reserve_kw, unit.p_max_kw - p_kw)):
            yield step, f"{unit.name} cannot give its reserve"
        if now and not was_on and not limits.within(p_kw, 0, unit.start_kw):
            yield step, f"{unit.name} starts too fast"
        if was_on and last_kw is not None:
            down_kw, up_kw = unit.ramp_down_kw_per_h * step_h, unit.ramp_up_kw_per_h * step_h
            if now and not limits.within(p_kw - last_kw, -down_kw, up_kw):
                yield step, f"{unit.name} ramps too fast"
            if not now and not limits.within(last_kw, 0, unit.stop_kw):
                yield step, f"{unit.name} stops too fast"
        was_on, last_kw = now, p_kw


def _store(problem: CommitmentProblem, plan: Plan, index: int, limits: _Limits) -> Breaches:
    store, stored, (power, energy) = problem.stores[index], plan.stored_kwh[index], plan.rented[index]
    for step, (charge, discharge) in enumerate(zip(plan.charge_kw[index], plan.discharge_kw[index], strict=True)):
        if not limits.within(charge, 0, power * store.charge_kw):
            yield step, f"{store.name} charges outside its power limits"
        if not limits.within(discharge, 0, power * store.discharge_kw):
            yield step, f"{store.name} discharges outside its power limits"
        if min(charge, discharge) > limits.slack:
            yield step, f"{store.name} charges and discharges at once"
        gain = (charge * store.charge_efficiency - discharge / store.discharge_efficiency) * problem.step_h
        if not limits.within(stored[step + 1] - stored[step] * store.retention, gain, gain):
            yield step, f"{store.name} does not conserve energy"
        if not limits.within(stored[step + 1], energy * store.min_kwh, energy * store.max_kwh):
            yield step, f"{store.name} is outside its charge window"
    if store.initial_kwh is not None and not limits.within(stored[0], store.initial_kwh, store.initial_kwh):
        yield 0, f"{store.name} does not begin with its initial charge"
    low, high = (stored[0], stored[0]) if store.final_kwh is None else (store.final_kwh, np.inf)
    if not limits.within(stored[-1], low, high):
        yield problem.steps - 1, f"{store.name} does not end with the charge that it must"


def _bus(problem: CommitmentProblem, plan: Plan, limits: _Limits) -> Breaches:
    supply = plan.generation_kw.sum(axis=0) + plan.discharge_kw.sum(axis=0) - plan.charge_kw.sum(axis=0)
    supply += plan.renewable_kw + plan.import_kw + plan.unserved_kw
    export_kw, import_kw = (problem.tie.export_kw, problem.tie.import_kw) if problem.tie else (0, 0)
    exports_kw = np.broadcast_to(export_kw, len(problem.load_kw))
    for step, (load, available) in enumerate(zip(problem.load_kw, problem.renewable_kw, strict=True)):
        holders = [on for unit, on in zip(problem.units, plan.on[:, step], strict=True) if unit.holds_voltage]
        if holders and not any(holders):
            yield step, "no grid-forming generator runs"
        if not limits.within(supply[step], load, load):
            yield step, "supply does not equal the load"
        if not limits.within(plan.renewable_kw[step], min(available, 0), available):
            yield step, "renewables give what they do not have"
        if not limits.within(plan.import_kw[step], -exports_kw[step], import_kw):
            yield step, "the tie is outside its limits"
        if not limits.within(plan.unserved_kw[step], 0, 0 if problem.lost_load_cost_per_kwh is None else max(load, 0)):
            yield step, "load is shed that may not be"


def _reserves(problem: CommitmentProblem, plan: Plan, limits: _Limits) -> Breaches:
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
            if need and held_kw < need.kw[step] + need.largest_unit * at_stake.max(initial=0) - limits.slack:
                yield step, f"{name} reserve is short"


def _storage_reserve(problem: CommitmentProblem, plan: Plan, step: int) -> tuple[float, float]:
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
