"""The cheapest dispatch of a whole run on one bus, as a linear program in which the sizes may be variables too.

For each battery, with a rating P and a capacity E, and with `stored` counted from its lowest state of charge:

    stored[t + 1] = stored[t] + (charge_efficiency x charge[t] - discharge[t] / discharge_efficiency) x step_h
    charge[t] + discharge[t] <= P,    0 <= stored[t] <= (soc_max - soc_min) x E

It starts and ends at `soc_initial`. The output of a plant is in proportion to its rating.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.device import roles
from cosim.economics.bill_program import BillProgram
from cosim.economics.cost_terms import CostTerms
from cosim.economics.margins import approximations
from cosim.economics.tariff import Tariff
from cosim.engine.inputs import Inputs
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.studies.scheduling.base_case import idle_base_case, placement_of
from cosim.studies.scheduling.conic import ConicProgram, GaveUpError, Terms
from cosim.studies.scheduling.storage import EnergyBounds, StorageModel

SizeKey = tuple[str, str]  # a component's name, and power_kw, energy_kwh or rated_kw
_MOST_ROUNDS = 4
_MOST_SIMPLEX_STEPS = 10_000
_AT_END = 1e-4  # of the highest load: a size this near an end of its range is at that end
_LEAST_GAIN = 1e-4  # of the cost: a round that gains less is the last
_RESTRAINT = 1e-5  # of the dearest price: of equally good plans, the one that cycles least is taken
_PENALTY = 1e3  # times the dearest price, for a kWh beyond a limit of the grid connection
_MARGIN = 1e-7  # of a limit, so that rounding does not break it


class FreeSize(NamedTuple):
    """A variable that sets some sizes, each to a multiple of it."""

    low: float
    high: float
    cost: float  # of one unit, over the run
    factors: Mapping[SizeKey, float]


class Worth(NamedTuple):
    """How the run's figures count in the objective."""

    bill: float = 1.0
    cost_per_kwh: Mapping[str, float] = {}  # by component, of what it delivers
    output: Mapping[str, float] = {}  # by plant: a factor on its output


@dataclass(frozen=True)
class WholeRunPlan:
    sizes: list[float]  # one for each `FreeSize`
    stored_kwh: Floats  # [battery, step]: at the end of each step
    import_kw: Floats
    bill: float  # of that import, exactly
    cost: float  # the objective, with that bill
    notes: Sequence[Note]


class WholeRunProgram:
    """Plans some batteries of an expanded scenario. All else does what it does while they are idle."""

    def __init__(self, whole: Scenario, inputs: Inputs, batteries: Sequence[str]) -> None:
        self._whole, self._timeline, self.batteries = whole, inputs.timeline, list(batteries)
        self._base = base = idle_base_case(whole, inputs, None, batteries, False)
        self._tariff, self._net_load_kw = Tariff.of(whole.components.values()), base.net_load_kw()
        windows = (getattr(whole.schedule, key, None) for key in ("no_charge", "no_discharge"))
        may_charge, may_discharge = (window is None or inputs.share_of(window) == 0 for window in windows)
        self._ways: dict[str, tuple[Bools, Bools]] = {}
        for name in batteries:
            free = base.available(name, placement_of(whole, inputs, [name]))
            free &= name in base.online or whole.components[name].in_service
            self._ways[name] = free & may_charge, free & may_discharge
        self._output_kw = {
            name: -base.table[base.names.index(f"{name}.p_kw")]
            * base.available(name, placement_of(whole, inputs, [name]))
            for name, device in whole.components.items()
            if device.role == roles.SOURCE
        }
        peaks = [rule.at_most for rule in whole.expect if rule.summary == "peak_import_kw"]
        self._most_import_kw = base.grid["import_limit_kw"].clip(max=min(filter(None, peaks), default=math.inf))
        self._bases: dict[tuple[int, int], Any] = {}
        self._unit_kw = float(abs(self._net_load_kw).max()) or 1.0

    def solve(self, free: Sequence[FreeSize], worth: Worth) -> WholeRunPlan:
        """The best plan. A bill that is not convex is made so at the last plan's import, for a few rounds."""
        best, expected_kw, last = None, self._net_load_kw, np.zeros(0)
        repeats = self._tariff.rates.ratchets_next_year(self._timeline)  # as all years of a design but its first do
        for _ in range(_MOST_ROUNDS):
            terms = self._tariff.terms(self._timeline, self._base.grid.__getitem__, expected_kw, repeats=repeats)
            terms = _on_expected_sides(terms, expected_kw)
            if (now := _coefficients(terms)).shape == last.shape and np.allclose(now, last):
                break  # the same program again
            plan, last = self._solve(free, worth, terms), now
            if best and plan.cost > best.cost - _LEAST_GAIN * abs(best.cost):
                return plan if plan.cost < best.cost else best
            best, expected_kw = plan, plan.import_kw
            if not plan.notes:
                break
        assert best
        return best

    def requests_kw(self, plan: WholeRunPlan) -> Floats:
        """[battery, step]: what the batteries, at the scenario's sizes, must be asked for to follow a plan."""
        requests_kw = np.zeros(plan.stored_kwh.shape)
        for number, name in enumerate(self.batteries):
            battery = cast(roles.Storage, self._whole.components[name])
            if (store := StorageModel.of(battery, self._timeline.step_h)).is_usable:
                bounds = EnergyBounds.between(store, battery.soc_initial * battery.energy_kwh, None, *self._ways[name])
                requests_kw[number] = bounds.follow(plan.stored_kwh[number][None], True).request_kw[0]
        return requests_kw

    def _solve(self, free: Sequence[FreeSize], worth: Worth, terms: CostTerms) -> WholeRunPlan:
        unit_kw, step_h, steps = self._unit_kw, self._timeline.step_h, self._timeline.steps
        dearest = float(abs(terms.price_per_kwh).max() + sum(term.rate_per_kw for term in terms.demand) / steps) or 1.0
        per_kwh, unit_cost = step_h / dearest, unit_kw * dearest  # the first turns a price into a cost in the program
        program = ConicProgram()
        chosen = program.variables(len(free))
        program.cost(np.array([size.cost for size in free]) / dearest, chosen)
        program.at_most([(-1.0, chosen)], -np.array([size.low for size in free]) / unit_kw)
        program.at_most([(1.0, chosen)], np.array([size.high for size in free]) / unit_kw)
        sized = {key: (times, chosen[n : n + 1]) for n, size in enumerate(free) for key, times in size.factors.items()}

        def size_of(name: str, key: str) -> tuple[float, Ints]:
            """A size as a factor and a column. One that is given gets a column that is fixed."""
            if (name, key) not in sized:
                sized[name, key] = 1.0, program.variables(1)
                program.equal([sized[name, key]], getattr(self._whole.components[name], key) / unit_kw)
            return sized[name, key]

        imported, load_kw = program.variables(steps), self._net_load_kw + sum(self._output_kw.values())
        balance: Terms = [(1.0, imported)]
        outputs: dict[str, tuple[Floats, Ints]] = {}
        for name, output_kw in self._output_kw.items():
            times, column = size_of(name, "rated_kw")
            rated_kw = vars(self._whole.components[name])["rated_kw"] or 1.0
            outputs[name] = times * worth.output.get(name, 1.0) * output_kw / rated_kw, column
            program.cost(worth.cost_per_kwh.get(name, 0.0) * per_kwh * float(outputs[name][0].sum()), column)
            balance.append(outputs[name])
        stored = []
        for name in self.batteries:
            charge, discharge, energy = self._add_battery(
                program, name, size_of(name, "power_kw"), size_of(name, "energy_kwh")
            )
            program.cost(worth.cost_per_kwh.get(name, 0.0) * per_kwh + _RESTRAINT * step_h, discharge)
            balance += [(-1.0, charge), (1.0, discharge)]
            stored.append(energy)
        balance += self._add_limits(program, imported, outputs)
        program.equal(balance, load_kw / unit_kw)
        apart = program.copy()  # without the bill
        BillProgram(program, imported, unit_kw, unit_cost / worth.bill).add(terms, step_h)
        x = self._optimum(program)
        import_kw = x[imported] * unit_kw
        bill = self._tariff.bill(self._timeline, self._base.grid.__getitem__, import_kw)
        later_bill = bill.total + bill.figures().get("ratchet_carryover_cost", 0.0)
        return WholeRunPlan(
            [_at_an_end(size, kw, _AT_END * unit_kw) for size, kw in zip(free, x[chosen] * unit_kw, strict=True)],
            np.array([sum(factor * x[columns] for factor, columns in energy) for energy in stored]) * unit_kw,
            import_kw,
            bill.total,
            float(apart.costs() @ x[: apart.size]) * unit_cost + worth.bill * later_bill,
            terms.notes or list(approximations(self._tariff.rates, bill)),  # the plan alone may reach a minimum
        )

    def _optimum(self, program: ConicProgram) -> Floats:
        """On a year of quarter hours the simplex method takes minutes, and an interior point takes seconds."""
        if self._timeline.steps > _MOST_SIMPLEX_STEPS:
            with contextlib.suppress(GaveUpError):
                if solution := program.solve():
                    return solution.x
        return program.solve_linear(self._bases)

    def _add_battery(
        self, program: ConicProgram, name: str, rating: tuple[float, Ints], capacity: tuple[float, Ints]
    ) -> tuple[Ints, Ints, Terms]:
        """Returns the columns of charge and of discharge, and the energy at the end of each step."""
        battery: Any = self._whole.components[name]
        unit = battery.model_copy(update={"power_kw": 1.0, "energy_kwh": 1.0, "charge_stages": []})
        store, steps = StorageModel.of(unit, self._timeline.step_h), self._timeline.steps
        charge, discharge, stored = program.variables(steps), program.variables(steps), program.variables(steps + 1)
        for columns, allowed in zip((charge, discharge), self._ways[name], strict=True):
            program.at_most([(1.0, columns[~allowed])], 0.0)
        for columns in (charge, discharge, stored):
            program.at_most([(-1.0, columns)], 0.0)

        def of_capacity(share: float) -> tuple[float, Ints]:
            return share * capacity[0], capacity[1]

        inflow = [
            (-store.effective_h * store.charge_efficiency, charge),
            (store.effective_h / store.discharge_efficiency, discharge),
        ]
        # Self-discharge takes of the energy below the floor too. That is left out while the battery cannot make it up.
        below = np.where(self._ways[name][0], (1 - store.kept) * store.floor_kwh * capacity[0], 0.0), capacity[1]
        program.equal([(1.0, stored[1:]), (-store.kept, stored[:-1]), *inflow, below], 0.0)
        program.at_most(
            [(1 / store.charge_kw, charge), (1 / store.discharge_kw, discharge), (-rating[0], rating[1])], 0.0
        )
        program.at_most([(1.0, stored[1:]), of_capacity(store.floor_kwh - store.top_kwh)], 0.0)
        at_start = battery.soc_initial - store.floor_kwh
        program.equal([(1.0, stored[:1]), of_capacity(-at_start)], 0.0)
        missing = program.variables(1)  # of the end state, which an outage may put out of reach
        program.cost(_PENALTY, missing)
        program.at_most([(-1.0, missing)], 0.0)
        program.at_most([(-1.0, stored[-1:]), (-1.0, missing), of_capacity(at_start)], 0.0)
        return charge, discharge, [(1.0, stored[1:]), of_capacity(store.floor_kwh)]

    def _add_limits(self, program: ConicProgram, imported: Ints, outputs: Mapping[str, tuple[Floats, Ints]]) -> Terms:
        """Adds the limits of the grid connection. Returns the term of the curtailment that keeps one of them."""
        rules, most_export_kw, curtailment = self._base.curtailment, self._base.grid["export_limit_kw"], Terms()
        if rules and (meters := [meter for meter in rules.meters if meter.branch is None]):
            plants = [name for n, name in enumerate(rules.plants) if any(meter.plants[n] for meter in meters)]
            most_export_kw = np.min([most_export_kw, *(meter.limit_kw for meter in meters)], axis=0)
            curtailed = program.variables(len(imported))
            program.at_most([(-1.0, curtailed)], 0.0)
            program.at_most([(1.0, curtailed), *((-outputs[n][0].clip(0), outputs[n][1]) for n in plants)], 0.0)
            curtailment = [(-1.0, curtailed)]
        for sign, limit_kw in ((1.0, self._most_import_kw), (-1.0, most_export_kw)):
            limited = np.flatnonzero(np.isfinite(limit_kw))
            beyond = program.variables(len(limited))
            program.cost(_PENALTY * self._timeline.step_h, beyond)
            program.at_most([(-1.0, beyond)], 0.0)
            program.at_most(
                [(sign, imported[limited]), (-1.0, beyond)], limit_kw[limited] * (1 - _MARGIN) / self._unit_kw
            )
        return curtailment


def _coefficients(terms: CostTerms) -> Floats:
    """All in the terms that depends on the expected import and can move the optimum."""
    has_minimum = any(month.minimum > -math.inf for month in terms.months)
    parts: list[Any] = [terms.price_per_kwh, terms.export_price_per_kwh]
    for term in (*terms.demand, *terms.linked):
        parts += [term.rate_per_kw, term.rises, term.offset * has_minimum]
    for month in terms.months:
        parts += [month.price_per_kwh, month.export_price_per_kwh, month.rises, month.offset * has_minimum]
        parts += [(period.billed_price_per_kwh, period.carried_price_per_kwh) for period in month.netted]
    return np.concatenate([np.ravel(part) for part in parts])


def _at_an_end(size: FreeSize, value: float, tolerance: float) -> float:
    """An interior point stops just short of a bound. A trace of a device would pay its whole fixed price."""
    return next((end for end in (size.low, size.high) if abs(value - end) < tolerance), float(value))


def _on_expected_sides(terms: CostTerms, expected_kw: Floats) -> CostTerms:
    """Where export earns more than import costs, each step has the price of the way that power is expected to flow."""

    def price(own: Any, steps: Ints | slice) -> Floats:
        exports = (expected_kw[steps] < 0) & (own.export_price_per_kwh > own.price_per_kwh)
        return np.asarray(np.where(exports, own.export_price_per_kwh, own.price_per_kwh))

    if not (count := int((terms.export_price_per_kwh > terms.price_per_kwh).sum())):
        return terms
    text = f"In {count:,} steps export earns more than import costs, so the plan is a local optimum"
    return replace(
        terms,
        price_per_kwh=price(terms, slice(None)),
        months=[month._replace(price_per_kwh=price(month, month.steps)) for month in terms.months],
        notes=[*terms.notes, Note("local_optimum", text, "Compare with another search, and a day_ahead controller")],
    )
