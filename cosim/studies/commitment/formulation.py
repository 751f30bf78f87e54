"""The whole commitment problem as a program: units, storage, the tie, the balance and the reserves.

Equation numbers are those of Xia et al., "Optimal sizing of energy storage system for power grid planning with
intermittent wind generations", and, after a K, of Khorramdel et al., "Optimal battery sizing in microgrids using
probabilistic unit commitment".
"""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.studies.commitment.problem import Plan, Problem, Requirement, Store, Tie
from cosim.studies.commitment.program import Program, Terms, Value, scaled
from cosim.studies.commitment.unit_rows import add_unit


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


class Formulation:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.program = program = Program(problem.steps, 10 ** (np.floor(np.log10(problem.largest_kw)) - 3))
        self.slacks: list[Slack] = []
        self.opposed: list[Opposed] = []
        self.most_renewable_kw = np.inf  # for which its rows hold
        self.units = [add_unit(program, problem, unit) for unit in problem.units]
        self.stores = [self._add_store(store) for store in problem.stores]
        self.renewable = program.amounts(np.minimum(problem.renewable_kw, 0), problem.renewable_kw)
        self.exchange = self._add_tie(problem.tie) if problem.tie else []
        self.unserved = self._add_lost_load()
        self.supply = self._add_balance()
        self._add_upward_reserves()
        self._add_downward_reserve()
        self._keep_a_voltage()

    @property
    def on(self) -> Ints:
        return np.array([unit.on for unit in self.units], dtype=np.int64).reshape(-1, self.problem.steps)

    def plan(self, values: Floats, objective: float, bound: float) -> Plan:
        """Read a solution, given in kW and kWh."""
        steps = self.problem.steps

        def total(terms: Terms) -> Floats:
            return sum((coefficient * values[columns] for coefficient, columns in terms), np.zeros(steps))

        on = values[self.on] > 0.5
        return Plan(
            on=on,
            generation_kw=on * np.reshape([total(unit.output) for unit in self.units], on.shape),
            reserve_kw=on * np.reshape([total(unit.reserve) for unit in self.units], on.shape),
            charge_kw=np.reshape([values[store.charge] for store in self.stores], (-1, steps)),
            discharge_kw=np.reshape([values[store.discharge] for store in self.stores], (-1, steps)),
            stored_kwh=np.reshape([values[store.energy] for store in self.stores], (-1, steps + 1)),
            rented=np.reshape([values[[s.power_share[0], s.energy_share[0]]] for s in self.stores], (-1, 2)),
            renewable_kw=values[self.renewable],
            import_kw=total(self.exchange),
            unserved_kw=values[self.unserved],
            objective=objective,
            bound=bound,
        )

    def _slack(self, failure: str, weight: Value) -> Ints:
        self.slacks.append(Slack(failure, self.program.amounts(upper=0), weight))
        return self.slacks[-1].columns

    def _oppose(self, forward: Ints, forward_kw: float, backward: Ints, backward_kw: float) -> None:
        switch = self.program.switches(integer=False)  # the solver makes it whole if a solution needs that
        self.program.require([(1, forward), (-forward_kw, switch)], upper=0)
        self.program.require([(1, backward), (backward_kw, switch)], upper=backward_kw)
        self.opposed.append(Opposed(forward, backward, switch))

    def _add_store(self, store: Store) -> StoreColumns:
        """Eqs. 14 to 19."""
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
        problem = self.problem
        bought = self.program.amounts(upper=tie.import_kw, cost=tie.price_per_kwh * problem.step_h)
        sold = self.program.amounts(upper=tie.export_kw, cost=-tie.export_price_per_kwh * problem.step_h)
        if np.any(tie.export_price_per_kwh > tie.price_per_kwh):
            # All that the bus could take or give: it bounds an unlimited tie.
            self.most_renewable_kw = float(np.abs(problem.renewable_kw).max())
            reach_kw = float(np.abs(problem.load_kw).max()) + self.most_renewable_kw
            reach_kw += sum(unit.p_max_kw for unit in problem.units)
            reach_kw += sum(store.charge_kw + store.discharge_kw for store in problem.stores)
            self._oppose(bought, min(tie.import_kw, reach_kw), sold, min(float(np.max(tie.export_kw)), reach_kw))
        return [(1, bought), (-1, sold)]

    def _add_lost_load(self) -> Ints:
        price = self.problem.lost_load_cost_per_kwh
        if price is None:
            return self.program.amounts(upper=0)
        return self.program.amounts(upper=np.maximum(self.problem.load_kw, 0), cost=price * self.problem.step_h)

    def _add_balance(self) -> Terms:
        """Eq. 6."""
        supply: Terms = [(1, self.renewable), (1, self.unserved), *self.exchange]
        supply += [term for unit in self.units for term in unit.output]
        supply += [term for store in self.stores for term in ((1, store.discharge), (-1, store.charge))]
        supply.append((1, self._slack("supply falls {} kW short of the load", 1000)))
        supply.append((-1, self._slack("{} kW of generation can be neither used nor turned down", 1000)))
        self.program.require(supply, self.problem.load_kw, self.problem.load_kw)
        return supply

    def _add_upward_reserves(self) -> None:
        """Eq. 7 and K23 to K26."""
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
        """Eq. 8."""
        if need := self.problem.reserves.down:
            held = [term for unit in self.units for term in unit.above_minimum] + self._storage_reserve(upward=False)
            held += [*scaled(self.supply, -1), (1, self._slack("down spinning reserve is {} kW short", 1))]
            self.program.require(held, need.kw - self.problem.load_kw)

    def _keep_a_voltage(self) -> None:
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
