"""The commitment problem as a mixed-integer linear program: units, storage, the grid, the balance and the reserves.

Plain equation numbers are those of
Xia, Luo, Chan, Bu and Li, "Optimal sizing of energy storage system for power grid planning with intermittent wind
generations" (a manuscript that names no journal, year or DOI).

Numbers after a K are those of
Khorramdel, Aghaei, Khorramdel and Siano, "Optimal Battery Sizing in Microgrids Using Probabilistic Unit Commitment",
IEEE Transactions on Industrial Informatics, accepted in 2015. DOI 10.1109/TII.2015.2509424.

Each generator has on, start and stop variables. With the minimum-time rows of Rajan and Takriti, they describe the
convex hull of its schedules. Output is counted above the minimum. Each chord (straight segment) of the fuel curve is
bounded by those variables on its own, so that the relaxation never prices a unit that is partly on too low.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.commitment.problem import CommitmentProblem, GeneratingUnit, Plan, Requirement, StorageUnit, Tie
from cosim.studies.commitment.program import LinearProgram, Terms, Value, scaled, shifted


class UnitColumns:
    """Adds the columns and rows of one generator to a program, and keeps those that the system's rows need."""

    def __init__(self, program: LinearProgram, problem: CommitmentProblem, unit: GeneratingUnit) -> None:
        self._program, self._problem, self._unit = program, problem, unit
        self.on, self.start, self.stop = self._add_states()
        self._add_cold_starts()
        self.above_minimum = self._add_chords()
        self.output: Terms = [(unit.p_min_kw, self.on), *self.above_minimum]
        self._add_ramps()
        self.reserve = self._add_reserve()

    def _add_states(self) -> tuple[Ints, Ints, Ints]:
        program, problem, unit = self._program, self._problem, self._unit
        was_on = unit.initial_on_h > 0
        held = problem.steps_in((unit.min_up_h if was_on else unit.min_down_h) - abs(unit.initial_on_h))
        if was_on and unit.initial_kw is not None and unit.initial_kw > unit.stop_kw + 1e-6 * unit.p_max_kw:
            held = max(held, 1)
        lower, upper = np.zeros(problem.steps), np.ones(problem.steps)
        lower[:held] = upper[:held] = was_on
        on = program.switches(lower, upper, unit.fuel_cost_per_h(np.array(unit.p_min_kw)) * problem.step_h)
        start = program.switches(cost=unit.start_cost, integer=False)
        stop = program.switches(cost=unit.stop_cost, integer=False)
        before = np.zeros(problem.steps)
        before[0] = was_on
        program.require([(1, on), (-1, shifted(on, 1)), (-1, start), (1, stop)], before, before)
        program.require([*_within(start, problem.steps_in(unit.min_up_h)), (-1, on)], upper=0)
        program.require([*_within(stop, problem.steps_in(unit.min_down_h)), (1, on)], upper=1)
        return on, start, stop

    def _add_cold_starts(self) -> None:
        """A start pays the surcharge unless the unit stopped recently enough."""
        program, problem, unit = self._program, self._problem, self._unit
        if math.isinf(unit.cold_after_h) or unit.cold_start_cost <= unit.start_cost:
            return
        cold = program.switches(cost=unit.cold_start_cost - unit.start_cost, integer=False)
        recent_stops: Terms = [(1, shifted(self.stop, lag)) for lag in range(1, problem.steps_in(unit.cold_after_h))]
        still_warm = np.zeros(problem.steps)
        if unit.initial_on_h <= 0:
            still_warm[: problem.steps_in(unit.cold_after_h + unit.initial_on_h)] = 1
        program.require([(1, cold), (-1, self.start), *recent_stops], lower=-still_warm)

    def _add_chords(self) -> Terms:
        program, problem, unit = self._program, self._problem, self._unit
        edges = np.linspace(unit.p_min_kw, unit.p_max_kw, (problem.segments if unit.cost_per_kw2_h else 1) + 1)
        chords: Terms = []
        for low, high in itertools.pairwise(edges):
            slope = unit.cost_per_kwh + unit.cost_per_kw2_h * (low + high)
            chord = program.amounts(upper=high - low, cost=slope * problem.step_h)
            chords.append((1, chord))
            # The parts of the chord that are out of reach in the first and in the last step on.
            first, last = (high - min(max(limit, low), high) for limit in (unit.start_kw, unit.stop_kw))
            cuts = [(first, last)]
            if problem.steps_in(unit.min_up_h) < 2 and first and last:  # one step can be both
                cuts = [(first, max(last - first, 0)), (max(first - last, 0), last)]
            for at_start, at_stop in cuts:
                program.require(
                    [(1, chord), (low - high, self.on), (at_start, self.start), (at_stop, shifted(self.stop, -1))],
                    upper=0,
                )
        return chords

    def _add_ramps(self) -> None:
        program, problem, unit = self._program, self._problem, self._unit
        span = unit.p_max_kw - unit.p_min_kw
        rise: Terms = [*self.above_minimum, *((-1, shifted(chord, 1)) for _, chord in self.above_minimum)]
        before = np.zeros(problem.steps)
        unbound = np.zeros(problem.steps)
        if unit.initial_on_h > 0 and unit.initial_kw is None:
            unbound[0] = np.inf
        elif unit.initial_on_h > 0 and unit.initial_kw is not None:
            before[0] = unit.initial_kw - unit.p_min_kw
        if (up := unit.ramp_up_kw_per_h * problem.step_h) < span:
            at_start = min(unit.start_kw - unit.p_min_kw, span)
            program.require([*rise, (-up, self.on), (up - at_start, self.start)], upper=unbound + before)
        if (down := unit.ramp_down_kw_per_h * problem.step_h) < span:
            at_stop = min(unit.stop_kw - unit.p_min_kw, span)
            program.require(
                [*scaled(rise, -1), (-down, self.on), (down, self.start), (-at_stop, self.stop)],
                upper=unbound - before,
            )

    def _add_reserve(self) -> Terms:
        program, problem, unit = self._program, self._problem, self._unit
        span = unit.p_max_kw - unit.p_min_kw
        headroom: Terms = [(span, self.on), *scaled(self.above_minimum, -1)]
        if unit.reserve_kw >= span and not unit.reserve_cost_per_kwh:
            return headroom
        reserve = program.amounts(cost=unit.reserve_cost_per_kwh * problem.step_h)
        program.require([*headroom, (-1, reserve)], lower=0)
        program.require([(min(unit.reserve_kw, span), self.on), (-1, reserve)], lower=0)
        return [(1, reserve)]


def _within(columns: Ints, steps: int) -> Terms:
    """The sum of the columns over the last `steps` steps."""
    return [(1, shifted(columns, lag)) for lag in range(max(steps, 1))]


@dataclass(frozen=True)
class Opposed:
    """Two flows of which only one may run in a step, and the switch that chooses."""

    forward: Ints
    backward: Ints
    switch: Ints


@dataclass(frozen=True)
class StoreColumns:
    charge: Ints
    discharge: Ints
    energy: Ints  # one more than there are steps
    power_share: Ints  # 1 unless the store is rented
    energy_share: Ints


@dataclass(frozen=True)
class Slack:
    """By how much a requirement is missed. Held at zero, except to explain an infeasible problem."""

    failure: str  # with a place for the amount
    columns: Ints
    weight: Value  # a heavier one gives way later


class CommitmentFormulation:
    def __init__(self, problem: CommitmentProblem) -> None:
        self.problem = problem
        self.program = program = LinearProgram(problem.steps, 10 ** (np.floor(np.log10(problem.largest_kw)) - 3))
        self.slacks: list[Slack] = []
        self.opposed: list[Opposed] = []
        self.most_renewable_kw = np.inf  # for which its rows hold
        self.units = [UnitColumns(program, problem, unit) for unit in problem.units]
        self.stores = [self._add_store(store) for store in problem.stores]
        self.renewable = program.amounts(np.minimum(problem.renewable_kw, 0), problem.renewable_kw)
        self.exchange = self._add_tie(problem.tie) if problem.tie else []
        self.unserved = self._add_lost_load()
        self.supply = self._add_balance()
        self._add_upward_reserves()
        self._add_downward_reserve()
        self._keep_a_voltage()

    @cached_property
    def on(self) -> Ints:
        return np.array([unit.on for unit in self.units], dtype=np.int64).reshape(-1, self.problem.steps)

    @property
    def state_columns(self) -> Ints:
        """The on, start and stop variables, in the order of `states`."""
        columns = np.array([(unit.on, unit.start, unit.stop) for unit in self.units], dtype=np.int64)
        return columns.reshape(-1, 3, self.problem.steps).swapaxes(0, 1).ravel()

    def states(self, on: Bools) -> Floats:
        """The values of the on, start and stop variables in a commitment."""
        before = np.column_stack([[unit.initial_on_h > 0 for unit in self.problem.units], on[:, :-1]])
        return np.array([on, on > before, on < before], dtype=float).ravel()

    def plan(self, values: Floats, objective: float, bound: float) -> Plan:
        """Read a solution, given in kW and kWh."""
        steps = self.problem.steps
        on, (places, columns, coefficients) = values[self.on] > 0.5, self._totals
        totals = np.bincount(places, coefficients * values[columns], 2 * on.size + steps).astype(float)
        generation_kw, reserve_kw = on * totals[:-steps].reshape(2, *on.shape)
        return Plan(
            on=on,
            generation_kw=generation_kw,
            reserve_kw=reserve_kw,
            charge_kw=np.reshape([values[store.charge] for store in self.stores], (-1, steps)),
            discharge_kw=np.reshape([values[store.discharge] for store in self.stores], (-1, steps)),
            stored_kwh=np.reshape([values[store.energy] for store in self.stores], (-1, steps + 1)),
            rented=np.reshape([values[[s.power_share[0], s.energy_share[0]]] for s in self.stores], (-1, 2)),
            renewable_kw=values[self.renewable],
            import_kw=totals[-steps:],
            unserved_kw=values[self.unserved],
            objective=objective,
            bound=bound,
        )

    @cached_property
    def _totals(self) -> tuple[Ints, Ints, Floats]:
        """The units' outputs, their reserves and the import, step by step, as the entries of a sparse matrix."""
        sums = [*(unit.output for unit in self.units), *(unit.reserve for unit in self.units), self.exchange]
        steps, entries = self.problem.steps, [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for place, terms in enumerate(sums):
            entries += [(place * steps + np.arange(steps), columns, np.full(steps, value)) for value, columns in terms]
        places, columns, coefficients = map(np.concatenate, zip(*entries, strict=True))
        return places, columns, coefficients

    def _slack(self, failure: str, weight: Value) -> Ints:
        self.slacks.append(Slack(failure, self.program.amounts(upper=0), weight))
        return self.slacks[-1].columns

    def _oppose(self, forward: Ints, forward_kw: float, backward: Ints, backward_kw: float) -> None:
        switch = self.program.switches(integer=False)  # the solver makes it whole if a solution needs that
        self.program.require([(1, forward), (-forward_kw, switch)], upper=0)
        self.program.require([(1, backward), (backward_kw, switch)], upper=backward_kw)
        self.opposed.append(Opposed(forward, backward, switch))

    def _add_store(self, store: StorageUnit) -> StoreColumns:
        """The power limits and the energy balance of a store (eqs. 14 to 19)."""
        program, steps, step_h = self.program, self.problem.steps, self.problem.step_h
        charge, discharge = program.amounts(), program.amounts()
        self._oppose(charge, store.charge_kw, discharge, store.discharge_kw)
        lower, upper = np.full(steps + 1, 0.0 if store.rent else store.min_kwh), np.full(steps + 1, store.max_kwh)
        if store.initial_kwh is not None:
            lower[0] = upper[0] = store.initial_kwh
        energy = program.amounts(lower, upper, count=steps + 1)
        as_late_as_possible = np.linspace(31, 30, steps)
        missing = self._slack(f"{store.name} lacks {{}} kWh of the charge that it must keep", as_late_as_possible)
        change: Terms = [
            (store.charge_efficiency * step_h, charge),
            (-step_h / store.discharge_efficiency, discharge),
            (1, missing),
        ]
        program.require([(store.retention, energy[:-1]), *change, (-1, energy[1:])], 0, 0)
        if store.final_kwh is None:
            program.require([(1, energy[-1:]), (-1, energy[:1])], 0, 0)
        else:
            program.require([(1, energy[-1:])], lower=store.final_kwh)
        power_share, energy_share = (program.share(0 if store.rent else 1, cost) for cost in store.rent or (0, 0))
        if store.rent:
            program.require([(1, charge), (-store.charge_kw, power_share)], upper=0)
            program.require([(1, discharge), (-store.discharge_kw, power_share)], upper=0)
            program.require([(1, energy[1:]), (-store.max_kwh, energy_share)], upper=0)
            program.require([(1, energy[1:]), (-store.min_kwh, energy_share)], lower=0)
        return StoreColumns(charge, discharge, energy, power_share, energy_share)

    def _add_tie(self, tie: Tie) -> Terms:
        problem, bill = self.problem, tie.bill
        bought = self.program.amounts(upper=tie.import_kw, cost=bill.price_per_kwh * problem.step_h)
        sold = self.program.amounts(upper=tie.export_kw, cost=-bill.export_price_per_kwh * problem.step_h)
        if np.any(bill.export_price_per_kwh > bill.price_per_kwh):
            # All that the bus could take or give: it bounds an unlimited tie.
            self.most_renewable_kw = float(np.abs(problem.renewable_kw).max())
            reach_kw = float(np.abs(problem.load_kw).max()) + self.most_renewable_kw
            reach_kw += sum(unit.p_max_kw for unit in problem.units)
            reach_kw += sum(store.charge_kw + store.discharge_kw for store in problem.stores)
            self._oppose(bought, min(tie.import_kw, reach_kw), sold, min(float(np.max(tie.export_kw)), reach_kw))
        for term in bill.demand:  # only what exceeds its target, so that the solver's gap stays one of the day's cost
            excess = self.program.amounts(cost=term.rate_per_kw, count=1).repeat(len(term.steps))
            self.program.require([(1, bought[term.steps]), (-1, excess)], upper=term.peak_kw)
        return [(1, bought), (-1, sold)]

    def _add_lost_load(self) -> Ints:
        price = self.problem.lost_load_cost_per_kwh
        if price is None:
            return self.program.amounts(upper=0)
        return self.program.amounts(upper=np.maximum(self.problem.load_kw, 0), cost=price * self.problem.step_h)

    def _add_balance(self) -> Terms:
        """Supply equals load (eq. 6). Returns the terms of the supply."""
        supply: Terms = [(1, self.renewable), (1, self.unserved), *self.exchange]
        supply += [term for unit in self.units for term in unit.output]
        supply += [term for store in self.stores for term in ((1, store.discharge), (-1, store.charge))]
        supply.append((1, self._slack("supply falls {} kW short of the load", 1000)))
        supply.append((-1, self._slack("{} kW of generation can be neither used nor turned down", 1000)))
        self.program.require(supply, self.problem.load_kw, self.problem.load_kw)
        return supply

    def _add_upward_reserves(self) -> None:
        """The spinning and the ten-minute reserve (eq. 7, and K23 to K26)."""
        reserves = self.problem.reserves
        if not (reserves.up or reserves.ten_minute):
            return
        spinning = [term for unit in self.units for term in unit.reserve] + self._storage_reserve(upward=True)
        if reserves.up:
            self._cover("up spinning reserve", reserves.up, spinning, 0.0)
        if reserves.ten_minute:
            quick = [(unit, c.on) for unit, c in zip(self.problem.units, self.units, strict=True) if unit.quick_start]
            running: Terms = [(-unit.p_max_kw, on) for unit, on in quick]
            self._cover(
                "ten-minute reserve", reserves.ten_minute, spinning + running, sum(u.p_max_kw for u, _ in quick)
            )

    def _cover(self, name: str, need: Requirement, held: Terms, standing_kw: float) -> None:
        # Adding the balance cancels the outputs. What is left is a knapsack in the on variables, which cuts well.
        held = [*held, *self.supply, (1, self._slack(f"{name} is {{}} kW short", 1))]
        lower = need.kw + self.problem.load_kw - standing_kw
        self.program.require(held, lower)
        for unit in self.units if need.largest_unit else ():
            lost = unit.output if self.problem.reserves.unit_covers_itself else unit.output + unit.reserve
            self.program.require(held + scaled(lost, -need.largest_unit), lower)

    def _add_downward_reserve(self) -> None:
        """The reserve for a fall of the net load (eq. 8)."""
        if need := self.problem.reserves.down:
            held = [term for unit in self.units for term in unit.above_minimum] + self._storage_reserve(upward=False)
            held += [*scaled(self.supply, -1), (1, self._slack("down spinning reserve is {} kW short", 1))]
            self.program.require(held, need.kw - self.problem.load_kw)

    def _keep_a_voltage(self) -> None:
        """Where only generators can form the grid, one of them always runs."""
        one = self.program.base_kw  # a slack is an amount, so the row is written in its scale
        units = zip(self.problem.units, self.units, strict=True)
        running: Terms = [(one, columns.on) for unit, columns in units if unit.holds_voltage]
        if running:
            self.program.require([*running, (1, self._slack("no grid-forming generator can run", 1e5))], one)

    def _storage_reserve(self, upward: bool) -> Terms:
        program, step_h = self.program, self.problem.step_h
        held: Terms = []
        for store, columns in zip(self.problem.stores, self.stores, strict=True):
            sign, limit_kw = (1, store.discharge_kw) if upward else (-1, store.charge_kw)
            headroom: Terms = [(limit_kw, columns.power_share), (sign, columns.charge), (-sign, columns.discharge)]
            if not self.problem.reserves.backed_by_energy:
                held += headroom
                continue
            reserve = program.amounts()
            program.require([*headroom, (-1, reserve)], lower=0)
            edge_kwh = store.min_kwh if upward else store.max_kwh
            kwh_per_kw = step_h / store.discharge_efficiency if upward else step_h * store.charge_efficiency
            room: Terms = [(sign, columns.energy[1:]), (-sign * edge_kwh, columns.energy_share)]
            program.require([*room, (-kwh_per_kw, reserve)], lower=0)
            held.append((1, reserve))
        return held
