import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from cosim.economics.tariff import CostTerms
from cosim.studies.commitment import branching
from cosim.studies.commitment.highs_model import Effort
from cosim.studies.commitment.problem import (
    CommitmentProblem,
    GeneratingUnit,
    Requirement,
    Reserves,
    StorageUnit,
    Tie,
    breaches,
    carried_over,
    costs,
)
from cosim.studies.commitment.screening import screen
from cosim.studies.commitment.solver import InfeasibleError, Solver

EXACT = Effort(gap=0)


def market(price, export_price):
    return Tie(CostTerms(price, export_price))


def problem_of(load, units, renewable=0.0, **more):
    load = np.array(load, dtype=float)
    return CommitmentProblem(load, np.zeros(len(load)) + renewable, tuple(units), **more)


def solved(problem):
    plan = Solver(problem).solve(EXACT)
    assert breaches(problem, plan) == []
    return plan


def random_problem(seed, units=2, steps=4):
    rng = np.random.default_rng(seed)
    step_h = float(rng.choice([0.5, 1.0]))

    def maybe(value, otherwise):
        return value if rng.random() < 0.6 else otherwise

    def unit(name):
        low, high, was_on = rng.uniform(5, 25), rng.uniform(50, 90), rng.random() < 0.6
        return GeneratingUnit(
            name,
            low,
            high,
            cost_per_h=rng.uniform(0, 60),
            cost_per_kwh=rng.uniform(1, 4),
            cost_per_kw2_h=maybe(rng.uniform(0, 0.03), 0),
            start_cost=rng.uniform(0, 20),
            cold_start_cost=rng.uniform(20, 40),
            cold_after_h=maybe(rng.integers(1, 4) * step_h, math.inf),
            stop_cost=rng.uniform(0, 5),
            min_up_h=rng.integers(0, 4) * step_h,
            min_down_h=rng.integers(0, 3) * step_h,
            ramp_up_kw_per_h=maybe(rng.uniform(20, 50) / step_h, math.inf),
            ramp_down_kw_per_h=maybe(rng.uniform(20, 50) / step_h, math.inf),
            start_kw=maybe(rng.uniform(low, high), math.inf),
            stop_kw=maybe(rng.uniform(low, high), math.inf),
            initial_on_h=rng.integers(1, 4) * step_h * (1 if was_on else -1),
            initial_kw=maybe(rng.uniform(low, 50), None) if was_on else None,
            quick_start=rng.random() < 0.5,
            reserve_kw=maybe(rng.uniform(15, 40), math.inf),
            reserve_cost_per_kwh=maybe(0.1, 0),
        )

    def need(largest):
        return maybe(Requirement(rng.uniform(0, 10, steps), maybe(largest, 0)), None)

    price = rng.uniform(1, 7, steps)
    store = StorageUnit("store", 15, 12, 3, 30, 0.9, 0.85, maybe(0.98, 1), maybe(15, None))
    return CommitmentProblem(
        load_kw=rng.uniform(25, 110, steps),
        renewable_kw=rng.uniform(0, 25, steps),
        units=tuple(unit(f"unit{n}") for n in range(units)),
        stores=maybe((store,), ()),
        tie=maybe(Tie(CostTerms(price, 0.8 * price), 35, 20), None),
        reserves=Reserves(need(0.15), need(0), need(0.3), rng.random() < 0.5, rng.random() < 0.5),
        lost_load_cost_per_kwh=maybe(30.0, None),
        step_h=step_h,
        segments=3,
    )


def switching_cost(unit, on, step_h):
    """Infinite if a minimum time is broken."""
    total, state, hours = 0.0, unit.initial_on_h > 0, abs(unit.initial_on_h)
    for now in on:
        if now != state:
            if hours < (unit.min_up_h if state else unit.min_down_h):
                return math.inf
            total += (
                unit.stop_cost if state else unit.cold_start_cost if hours >= unit.cold_after_h else unit.start_cost
            )
            state, hours = now, 0
        hours += step_h
    return total


def dispatch_cost(problem, on):
    """The textbook linear program of a fixed commitment. An expression is its coefficients, then a constant."""
    size, dt, reserves = 120, problem.step_h, problem.reserves
    one, bounds, at_most_zero, zero, cost = np.eye(size + 1)[-1], [], [], [], np.zeros(size + 1)

    def variable(low=0, high=None):
        bounds.append((low, high))
        return np.eye(1, size + 1, len(bounds) - 1)[0]

    last = [None if u.initial_kw is None else u.initial_kw * one for u in problem.units]
    was_on = [u.initial_on_h > 0 for u in problem.units]
    first = stored = [variable(s.initial_kwh or s.min_kwh, s.initial_kwh or s.max_kwh) for s in problem.stores]
    for t in range(problem.steps):
        supply, up, down, standing, at_stake = variable(0, problem.renewable_kw[t]), 0 * one, 0 * one, 0, [0 * one]
        for n, u in enumerate(problem.units):
            p = 0 * one
            if on[n][t]:
                p, fuel, r = variable(u.p_min_kw, u.p_max_kw), variable(), variable(0, u.reserve_kw)
                for a, b in itertools.pairwise(np.linspace(u.p_min_kw, u.p_max_kw, problem.segments + 1)):
                    slope = (u.fuel_cost_per_h(b) - u.fuel_cost_per_h(a)) / (b - a)
                    at_most_zero.append(u.fuel_cost_per_h(a) * one + slope * (p - a * one) - fuel)
                at_most_zero.append(p + r - u.p_max_kw * one)
                cost += dt * (fuel + u.reserve_cost_per_kwh * r)
                supply, up, down = supply + p, up + r, down + p - u.p_min_kw * one
                at_stake.append(p if reserves.unit_covers_itself else p + r)
            standing += u.p_max_kw * (u.quick_start and not on[n][t])
            if on[n][t] and not was_on[n]:
                at_most_zero.append(p - min(u.start_kw, 1e3) * one)
            elif was_on[n] and last[n] is not None:
                fall = u.ramp_down_kw_per_h * dt if on[n][t] else u.stop_kw
                at_most_zero += [
                    last[n] - p - min(fall, 1e3) * one,
                    p - last[n] - min(u.ramp_up_kw_per_h * dt, 1e3) * one,
                ]
            last[n], was_on[n] = p, on[n][t]
        for s in problem.stores:
            c, d, e = variable(0, s.charge_kw), variable(0, s.discharge_kw), variable(s.min_kwh, s.max_kwh)
            zero.append(s.retention * stored[0] + dt * (s.charge_efficiency * c - d / s.discharge_efficiency) - e)
            more, less = variable(), variable()
            at_most_zero += [more + d - c - s.discharge_kw * one, less + c - d - s.charge_kw * one]
            if reserves.backed_by_energy:
                at_most_zero.append(more * dt / s.discharge_efficiency - e + s.min_kwh * one)
                at_most_zero.append(less * dt * s.charge_efficiency + e - s.max_kwh * one)
            supply, up, down, stored = supply + d - c, up + more, down + less, [e]
        if tie := problem.tie:
            bought, sold = variable(0, tie.import_kw), variable(0, tie.export_kw)
            cost += dt * (tie.bill.price_per_kwh[t] * bought - tie.bill.export_price_per_kwh[t] * sold)
            supply = supply + bought - sold
        if problem.lost_load_cost_per_kwh:
            shed = variable(0, problem.load_kw[t])
            cost, supply = cost + dt * problem.lost_load_cost_per_kwh * shed, supply + shed
        zero.append(supply - problem.load_kw[t] * one)
        for need, held in ((reserves.up, up), (reserves.down, down), (reserves.ten_minute, up + standing * one)):
            at_most_zero += [need.kw[t] * one + need.largest_unit * p - held for p in at_stake] if need else []
    zero += [a - b for a, b in zip(first, stored, strict=True)]
    ub, eq, n = np.array([0 * one, *at_most_zero]), np.array(zero), len(bounds)
    result = linprog(cost[:n], ub[:, :n], -ub[:, -1], eq[:, :n], -eq[:, -1], bounds)
    return result.fun if result.success else math.inf


def enumerated_optimum(problem):
    schedules = list(itertools.product([False, True], repeat=problem.steps))
    allowed = [
        [(on, cost) for on in schedules if math.isfinite(cost := switching_cost(unit, on, problem.step_h))]
        for unit in problem.units
    ]
    return min(
        sum(cost for _, cost in choice) + dispatch_cost(problem, [on for on, _ in choice])
        for choice in itertools.product(*allowed)
    )


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_optimum_equals_enumeration(seed):
    problem = random_problem(seed)
    expected = enumerated_optimum(problem)
    if math.isinf(expected):
        with pytest.raises(InfeasibleError, match="at step"):
            Solver(problem).solve(EXACT)
    else:
        assert solved(problem).objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_longer_plans_meet_every_constraint_and_the_chords_err_within_their_bound(seed):
    problem = replace(random_problem(seed, units=3, steps=8), lost_load_cost_per_kwh=30.0)
    problem = replace(problem, units=(*problem.units, GeneratingUnit("spare", 0, 60, 5, 9, initial_on_h=1)))
    problem = replace(problem, tie=market(np.full(8, 8.0), np.zeros(8)))
    plan = solved(problem)
    assert -1e-6 <= plan.objective - sum(costs(problem, plan).values()) <= problem.curve_error + 1e-6


def test_the_curve_error_is_reached_in_the_middle_of_a_chord():
    problem = problem_of([15], [GeneratingUnit("g", 10, 50, cost_per_kw2_h=2, initial_on_h=1)], segments=4)
    assert solved(problem).objective == pytest.approx(2 * 15**2 + problem.curve_error)
    assert problem.curve_error == 2 * 5**2


def test_storage_does_not_burn_energy_even_when_paid_to():
    """At a negative price, charging 10 kW while discharging 2.5 kW would take 7.5 kW for ever."""
    tie = market(np.array([-1.0]), np.array([-1.0]))
    plan = solved(problem_of([5], [], stores=(StorageUnit("s", 10, 10, 0, 20, 0.5, 0.5, initial_kwh=10),), tie=tie))
    assert plan.objective == pytest.approx(-5)


def test_the_tie_does_not_buy_and_sell_at_once():
    plan = solved(problem_of([5, 5], [], renewable=[0, 8], tie=market(np.ones(2), np.full(2, 3.0))))
    assert plan.objective == pytest.approx(5 - 3 * 3)


def test_a_kept_model_can_export_more_than_its_first_profile_had():
    calm = problem_of([5], [], renewable=10, tie=market(np.ones(1), np.full(1, 3.0)))
    windy = replace(calm, renewable_kw=np.array([100.0]))
    assert Solver(calm).turn_to(windy).solve(EXACT).objective == pytest.approx(-3 * 95)


def test_a_plant_without_load_or_units_is_solved_at_any_scale():
    """A farm and a store that sell: a million times the size earn a million times as much."""
    price, wind = np.random.default_rng(0).uniform(0.1, 1, (2, 24))

    def plant(kw):
        store = StorageUnit("s", kw, kw, 0.3 * kw, 3.7 * kw, 0.93, 0.91, 0.999)
        return problem_of([0] * 24, [], renewable=kw * wind, stores=(store,), tie=market(price, price))

    assert solved(plant(1e6)).objective == pytest.approx(1e6 * solved(plant(1)).objective)


def test_an_empty_store_is_reserve_only_when_credited_with_its_power():
    units, empty = (
        [GeneratingUnit("g", 0, 100, cost_per_kwh=1, initial_on_h=1)],
        (StorageUnit("s", 20, 20, 0, 50, initial_kwh=0),),
    )
    need = Requirement(np.array([15.0]))
    assert solved(problem_of([100], units, stores=empty, reserves=Reserves(need, backed_by_energy=False)))
    with pytest.raises(InfeasibleError, match="at step 0 up spinning reserve is 15 kW short"):
        solved(problem_of([100], units, stores=empty, reserves=Reserves(need)))


def test_a_unit_does_not_cover_its_own_loss():
    units = [
        GeneratingUnit("big", 0, 100, cost_per_kwh=1),
        GeneratingUnit("small", 0, 50, cost_per_h=7, cost_per_kwh=2),
    ]
    need = Requirement(np.zeros(1), largest_unit=1)
    assert solved(problem_of([40], units, reserves=Reserves(need))).objective == pytest.approx(47)
    assert solved(problem_of([40], units, reserves=Reserves(need, unit_covers_itself=True))).objective == 40


def test_a_unit_that_holds_the_voltage_runs_although_wind_could_meet_the_load():
    unit = GeneratingUnit("g", 5, 50, cost_per_kwh=2, holds_voltage=True)
    assert solved(problem_of([20], [unit], renewable=30)).objective == pytest.approx(10)
    idle = solved(problem_of([20], [replace(unit, holds_voltage=False)], renewable=30))
    assert breaches(problem_of([20], [unit], renewable=30), idle) == ["step 0: no grid-forming generator runs"]
    with pytest.raises(InfeasibleError, match="at step 0 no grid-forming generator can run"):
        solved(problem_of([20], [replace(unit, initial_on_h=-1, min_down_h=2)], renewable=30))


def test_a_rented_store_is_as_large_as_pays():
    """Shifting the 10 kW of load saves 4 a kW, and the 10 kW and 10 kWh that it takes cost 1 each."""
    tie = market(np.array([1.0, 5.0]), np.zeros(2))
    plan = solved(problem_of([0, 10], [], stores=(StorageUnit("s", 40, 40, 0, 100, rent=(40, 100)),), tie=tie))
    assert plan.rented[0] == pytest.approx([0.25, 0.1])
    assert plan.objective == pytest.approx(30)


ONE_UNIT = GeneratingUnit("g", 20, 100, initial_on_h=1, min_up_h=9)
LABELS = ("08:00", "09:00", "10:00")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load_kw": np.array([50, 130.0, 50])}, "at 09:00 supply falls 30 kW short of the load"),
        ({"load_kw": np.array([50, 50, 5.0])}, "at 10:00 15 kW of generation can be neither used nor turned down"),
        ({"reserves": Reserves(up=Requirement(np.array([0, 60.0, 0])))}, "at 09:00 up spinning reserve is 10 kW short"),
        (
            {"reserves": Reserves(down=Requirement(np.array([35.0, 0, 0])))},
            "at 08:00 down spinning reserve is 5 kW short",
        ),
        (
            {"reserves": Reserves(ten_minute=Requirement(np.array([0, 0, 51.0])))},
            "at 10:00 ten-minute reserve is 1 kW short",
        ),
        (
            {"stores": (StorageUnit("s", 1, 1, 0, 9, 1, 1, 1, 0, 5),)},
            "at 10:00 s lacks 2 kWh of the charge that it must keep",
        ),
    ],
)
def test_an_infeasible_day_names_the_requirement_and_the_hour(changes, message):
    with pytest.raises(InfeasibleError) as raised:
        solved(replace(problem_of([50, 50, 50], [ONE_UNIT], label=LABELS.__getitem__), **changes))
    assert str(raised.value).endswith(f"In the nearest plan, {message}.")


CHECKED = problem_of(
    [30, 60, 60],
    [GeneratingUnit("g", 20, 100, cost_per_kwh=1, initial_on_h=1)],
    stores=(StorageUnit("s", 10, 10, 0, 20, 0.9, 0.9, initial_kwh=10),),
)


@pytest.mark.parametrize(
    ("unit", "problem", "plan", "message"),
    [
        ({"p_max_kw": 55}, {}, {}, "outside its limits"),
        ({"reserve_kw": 5}, {}, {}, "cannot give its reserve"),
        ({"ramp_up_kw_per_h": 20}, {}, {}, "ramps too fast"),
        ({"initial_on_h": -1, "min_down_h": 2}, {}, {}, "minimum down time"),
        ({"initial_on_h": -1, "start_kw": 25}, {}, {}, "starts too fast"),
        ({"min_up_h": 4}, {}, {"on": np.array([[True, True, False]])}, "minimum up time"),
        ({"stop_kw": 50}, {}, {"on": np.array([[True, True, False]])}, "stops too fast"),
        ({}, {"load_kw": np.array([30, 61.0, 60])}, {}, "supply does not equal"),
        ({}, {"reserves": Reserves(up=Requirement(np.full(3, 50.0)))}, {}, "up spinning reserve is short"),
        ({}, {"reserves": Reserves(down=Requirement(np.full(3, 21.0)))}, {}, "down spinning reserve is short"),
        ({}, {"reserves": Reserves(ten_minute=Requirement(np.zeros(3), 1))}, {}, "ten-minute reserve is short"),
        ({}, {}, {"charge_kw": np.ones((1, 3)), "discharge_kw": np.ones((1, 3))}, "charges and discharges at once"),
        ({}, {}, {"charge_kw": np.full((1, 3), 11)}, "charges outside"),
        ({}, {}, {"discharge_kw": np.full((1, 3), 11)}, "discharges outside"),
        ({}, {}, {"stored_kwh": np.array([[10, 11, 10, 10]])}, "does not conserve energy"),
        ({}, {}, {"stored_kwh": np.full((1, 4), 21)}, "charge window"),
        ({}, {}, {"stored_kwh": np.full((1, 4), 9)}, "does not begin"),
        ({}, {}, {"stored_kwh": np.array([[10, 10, 10, 9]])}, "does not end"),
        ({}, {}, {"renewable_kw": np.ones(3)}, "renewables give"),
        ({}, {}, {"import_kw": np.ones(3)}, "tie is outside"),
        ({}, {}, {"unserved_kw": np.ones(3)}, "load is shed"),
    ],
)
def test_the_checker_finds_each_kind_of_breach(unit, problem, plan, message):
    changed = replace(CHECKED, units=(replace(CHECKED.units[0], **unit),), **problem)
    assert any(message in breach for breach in breaches(changed, replace(solved(CHECKED), **plan)))


def test_state_is_carried_over():
    units = [
        GeneratingUnit("base", 10, 50, cost_per_kwh=1, initial_on_h=5),
        GeneratingUnit("peak", 10, 50, cost_per_kwh=2, initial_on_h=-2),
    ]
    problem = problem_of([40, 70, 40, 45], units)
    (base, peak), _ = carried_over(problem, solved(problem), 4)
    assert (base.initial_on_h, base.initial_kw, peak.initial_on_h) == (9, pytest.approx(45), -2)


def test_a_kept_model_gives_what_a_fresh_one_does_and_a_screen_is_never_below_it():
    base = replace(random_problem(3, units=4, steps=6), lost_load_cost_per_kwh=30.0)
    problems = [replace(base, renewable_kw=base.renewable_kw + 40 * (np.arange(6) == hour)) for hour in range(-1, 6)]
    problems.append(replace(base, load_kw=base.load_kw + 9))
    fresh, solver = [solved(problem) for problem in problems], Solver(base)
    screened = screen(problems, EXACT, np.array([[fresh[0].on] * len(problems)]))
    for problem, plan, estimate in zip(problems, fresh, screened, strict=True):
        solver = solver.turn_to(problem)
        assert solver.solve(EXACT, fresh[0].on).objective == pytest.approx(plan.objective)
        assert estimate.objective >= plan.objective - 1e-6
        assert breaches(problem, estimate) == []


@pytest.mark.parametrize("seed", range(5))
def test_the_price_of_a_commitment_is_that_of_the_textbook_program(seed):
    problem = replace(random_problem(seed), lost_load_cost_per_kwh=30.0)
    solver, best = Solver(problem), solved(problem).on
    for on in [best, *(best ^ np.eye(8, dtype=bool).reshape(8, 2, 4))]:
        switching = sum(switching_cost(unit, row, problem.step_h) for unit, row in zip(problem.units, on, strict=True))
        assert solver.price(on) == pytest.approx(switching + dispatch_cost(problem, on))


def test_a_capacity_cut_spares_every_commitment_that_has_the_capacity():
    rng, every = np.random.default_rng(0), np.array(list(itertools.product([0, 1], repeat=6)))
    for p_max_kw in (rng.uniform(1, 100, 6), np.array([455.0, 455, 130, 130, 55, 0])):
        need_kw = np.concatenate([every @ p_max_kw, rng.uniform(-10, p_max_kw.sum(), 60)]) - 1e-4
        weights, least = branching.capacity_cuts(p_max_kw, need_kw, rng.random((4, len(need_kw), 6)) < 0.5)
        assert not np.any((every @ p_max_kw >= need_kw[:, None]) & (weights @ every.T < least[..., None] - 1e-9))
    # 70 kW of two units of 50 kW needs both, where the relaxation would take 1.4.
    weights, least = branching.capacity_cuts(np.array([50.0, 50.0]), np.array([70.0]), np.zeros((1, 1, 2), bool))
    assert (weights.tolist(), least.tolist()) == ([[[1, 1]]], [[2]])


@pytest.mark.parametrize(("seed", "programs"), [(0, 300), (1, 300), (2, 300), (4, 300), (5, 300), (1, 2)])
def test_the_search_from_a_start_finds_what_highs_finds_alone_as_the_wind_rises_and_falls(seed, programs, monkeypatch):
    monkeypatch.setattr(branching, "_MOST_PROGRAMS", programs)  # with 2, it must hand over to HiGHS
    base = random_problem(seed, units=5, steps=5)
    base = replace(base, load_kw=base.load_kw + 60, lost_load_cost_per_kwh=None)
    solver, start = Solver(base), np.ones((5, 5), bool)
    for more_kw in (0, 70, 20):
        problem = replace(base, renewable_kw=base.renewable_kw + more_kw)
        solver, expected = solver.turn_to(problem), solved(problem).objective
        plan, rough = solver.solve(EXACT, start), solver.solve(Effort(gap=0.05), start)
        assert (plan.objective, plan.bound) == pytest.approx((expected, expected))
        assert breaches(problem, plan) == []
        assert rough.objective - 0.05 * abs(rough.objective) <= rough.bound <= expected + 1e-6
