"""The one home of the bill as the rows and costs of a linear program."""

from collections import defaultdict
from typing import Protocol

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.cost_terms import CostTerms, MonthTerm, Rises

Value = float | Floats
# A coefficient and its columns. Their last axis runs over the rows, and any axes before it are added up.
Terms = list[tuple[Value, Ints]]


class LinearRows(Protocol):
    """A program that is minimised. Its variables have no bounds but the rows."""

    def variables(self, *shape: int) -> Ints: ...

    def cost(self, coefficient: Value, columns: Ints) -> None: ...

    def at_most(self, terms: Terms, bound: Value) -> None: ...


class BillProgram:
    """Adds a bill to a program whose columns `imported` are the import in each step, in units of `unit_kw`.

    A cost of 1 in the program stands for `unit_cost` in money.
    """

    def __init__(self, program: LinearRows, imported: Ints, unit_kw: float = 1.0, unit_cost: float = 1.0) -> None:
        self._program, self._imported, self._unit_kw, self._unit_cost = program, imported, unit_kw, unit_cost
        self._costs: dict[int, Terms] = defaultdict(list)  # by month: money for each kW or kWh in the columns
        self.peaks: dict[int, int] = {}  # the column of each demand term's own peak, by the term's number

    def add(self, terms: CostTerms, hours: Value) -> float:
        """Adds the whole bill. `hours` is the length of a step, or of each. Returns the part that no plan changes.

        Where export earns more than import costs, which is not convex, it earns the import price here.
        """
        hours = np.broadcast_to(hours, self._imported.shape)
        self._add_demand(terms)
        constants: dict[int, float] = defaultdict(float)
        for term in (*terms.demand, *terms.linked):
            constants[term.month] += term.offset
        if not terms.months:
            self._add_energy(0, np.arange(len(hours)), terms.price_per_kwh, terms.export_price_per_kwh, hours)
        carried: list[tuple[int | None, Ints]] = []
        for month in terms.months:
            carried = self._add_month(month, hours, carried)
            constants[month.month] += month.offset
            if month.minimum > -np.inf:
                self._add_minimum(month, constants.pop(month.month))
        self._pay()
        return sum(constants.values())

    def add_demand(self, terms: CostTerms) -> None:
        """Adds the demand charges alone, for a program that prices the energy of each step by itself."""
        self._add_demand(terms)
        self._pay()

    def _add_demand(self, terms: CostTerms) -> None:
        program, every = self._program, (*terms.demand, *terms.linked)
        if not every:
            return
        peaks = program.variables(len(every))
        self.peaks = {term.number: int(column) for term, column in zip(every, peaks, strict=True)}
        for term, peak in zip(terms.demand, peaks[:, None], strict=False):
            steps, shares = term.intervals or (term.steps, 1.0)
            program.at_most([(shares, self._imported[steps]), (-1.0, peak.repeat(steps.shape[-1]))], 0.0)
        program.at_most([(-1.0, peaks)], -np.array([term.peak_kw for term in every]) / self._unit_kw)
        for term, billed in zip(every, peaks[:, None], strict=True):
            if term.ratchet or term.least_kw:
                numbers, parts = zip((term.number, 1.0), *term.ratchet, strict=True)
                sources, billed = np.array([self.peaks[number] for number in numbers]), program.variables(1)
                program.at_most([(np.array(parts), sources), (-1.0, billed.repeat(len(sources)))], 0.0)
                program.at_most([(-1.0, billed)], -term.least_kw / self._unit_kw)
            self._costs[term.month].append((term.rate_per_kw, billed))
            self._add_rises(term.month, [(1.0, billed)], term.rises)

    def _add_energy(self, month: int, steps: Ints, price: Floats, export_price: Floats, hours: Floats) -> None:
        """Prices the import in some steps, and the export in those where it earns less."""
        apart = export_price < price
        exported = self._not_negative(int(apart.sum()))
        self._program.at_most([(-1.0, self._imported[steps[apart]]), (-1.0, exported)], 0.0)
        self._costs[month] += [
            (price * hours, self._imported[steps]),
            (((price - export_price) * hours)[apart], exported),
        ]

    def _add_month(
        self, month: MonthTerm, hours: Floats, carried_in: list[tuple[int | None, Ints]]
    ) -> list[tuple[int | None, Ints]]:
        """Returns the columns of the kWh that it carries on, each with the period that takes them."""
        program, steps, costs = self._program, month.steps, self._costs[month.month]
        self._add_energy(month.month, steps, month.price_per_kwh, month.export_price_per_kwh, hours[steps])
        billed_kwh: Terms = []
        carried_on = []
        for place, period in enumerate(month.netted):
            billed, carried = self._not_negative(2)[:, None]
            credits = [column for to, column in carried_in if to == place]
            balance: Terms = [(period.shares * hours[period.steps], self._imported[period.steps]), (1.0, carried)]
            balance += [(-1.0, column) for column in (billed, *credits)]
            for sign in (1.0, -1.0):
                program.at_most(_one_row([(sign * factor, columns) for factor, columns in balance]), 0.0)
            # The steps have paid for all net import. What is carried on, or comes in, is put right at the mean price.
            costs += [(period.billed_price_per_kwh, billed), *((-period.price_per_kwh, column) for column in credits)]
            costs.append((period.price_per_kwh + period.carried_price_per_kwh, carried))
            billed_kwh.append((1.0, billed))
            carried_on.append((period.carried_to, carried))
        if month.rises and not month.netted:
            bought = self._not_negative(len(steps))
            program.at_most([(1.0, self._imported[steps]), (-1.0, bought)], 0.0)
            billed_kwh = [(hours[steps], bought)]
        self._add_rises(month.month, billed_kwh, month.rises)
        return carried_on

    def _add_rises(self, month: int, quantity: Terms, rises: Rises) -> None:
        for start, rise in rises:
            beyond = self._not_negative(1)
            self._program.at_most(_one_row([*quantity, (-1.0, beyond)]), start / self._unit_kw)
            self._costs[month].append((rise, beyond))

    def _add_minimum(self, month: MonthTerm, constant: float) -> None:
        paid = self._program.variables(1)
        self._program.at_most(_one_row([*self._costs[month.month], (-1.0, paid)]), -constant / self._unit_kw)
        self._program.at_most([(-1.0, paid)], -month.minimum / self._unit_kw)
        self._costs[month.month] = [(1.0, paid)]

    def _not_negative(self, count: int) -> Ints:
        columns = self._program.variables(count)
        self._program.at_most([(-1.0, columns)], 0.0)
        return columns

    def _pay(self) -> None:
        for terms in self._costs.values():
            for money, columns in terms:
                self._program.cost(money * self._unit_kw / self._unit_cost, columns)
        self._costs.clear()


def _one_row(terms: Terms) -> Terms:
    """The sum of all the terms' columns, as a single row."""
    factors = np.concatenate([np.broadcast_to(factor, columns.shape) for factor, columns in terms])
    return [(factors[:, None], np.concatenate([columns for _, columns in terms])[:, None])]
