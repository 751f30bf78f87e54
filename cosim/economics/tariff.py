"""The tariff of the grid connection: the one place that says what an import costs.

It has two sides. `Tariff.tally` and `Tariff.summarise` bill a run, chunk by chunk. `CostTerms` gives an optimiser the
same bill as terms over the steps that it plans:

    bill = sum over steps of import x price x step_h  +  sum over demand terms of rate x peak import

Import is negative on export, and then has the export price. The prices are signals of the grid component, since series,
time-of-use periods and events all change them.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device import Component, roles
from cosim.device.roles import Totals
from cosim.economics.cost_terms import PRICE_KEYS, CostTerms, DemandTerm
from cosim.timeline import Calendar, Timeline, hours_in_month

__all__ = ["PRICE_KEYS", "CostTerms", "DemandTerm", "Tariff"]


@dataclass(frozen=True)
class Tariff:
    """The rules of the bill, apart from the energy prices of each step."""

    demand_charge_per_kw: float = 0.0  # on the peak of each calendar month. Part of a month pays its share

    @classmethod
    def of(cls, devices: Iterable[Component]) -> Self:
        """The tariff of the grid among some devices. A user's own class of grid need not have a demand charge."""
        grid = next(device for device in devices if device.role == roles.GRID)
        return cls(float(getattr(grid, "demand_charge_per_kw", 0.0)))

    @property
    def charges_demand(self) -> bool:
        return bool(self.demand_charge_per_kw)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        """Add a chunk of the grid's signals to the bill.

        All that is kept between chunks is in `totals`, which weights the steps and which a checkpoint holds.
        """
        import_kw = signals["import_kw"]
        energy, losses = _costs_per_h(CostTerms.of(signals.__getitem__), import_kw, signals["loss_kw"])
        totals.integrate("energy_cost", energy, shared=True)
        totals.integrate("loss_cost", losses, shared=True)
        if self.charges_demand:
            months = _months(totals.calendar)
            edges = [0, *(np.flatnonzero(months[1:] != months[:-1]) + 1).tolist(), len(months)]
            for start, end in itertools.pairwise(edges):
                of_month = totals.within(slice(start, end))
                of_month.highest(f"_peak_{months[start]}", import_kw[start:end])
                of_month.integrate(f"_hours_{months[start]}", np.ones(end - start, bool))

    def summarise(self, totals: Totals) -> None:
        """Add the charges that are known only when all chunks are in."""
        figures = totals.own()
        for key, peak_kw in figures.items():
            if key.startswith("_peak_"):
                month = int(key.removeprefix("_peak_"))
                rate_per_kw = self._rate_per_kw(month, figures[f"_hours_{month}"], totals.timezone)
                totals.add("demand_cost", rate_per_kw * max(peak_kw, 0), shared=True)

    def demand_terms(self, timeline: Timeline, sample: Ints | None = None) -> list[DemandTerm]:
        """The demand charges of a run. With a `sample` of the run's steps, a term's steps are positions in that."""
        if not self.charges_demand:
            return []
        months, terms = _months(timeline.calendar), []
        sampled = months if sample is None else months[sample]
        for number, (month, count) in enumerate(zip(*np.unique(months, return_counts=True), strict=True)):
            rate_per_kw = self._rate_per_kw(int(month), float(count) * timeline.step_h, timeline.timezone)
            terms.append(DemandTerm(number, np.flatnonzero(sampled == month), rate_per_kw))
        return terms

    def terms(
        self, timeline: Timeline, signal: Callable[[str], Floats], expected_kw: Floats, sample: Ints | None = None
    ) -> CostTerms:
        """The bill for an optimiser. `expected_kw` is a likely import in every step of the timeline.

        `signal` gives the grid's prices in the steps of the `sample`, or else of the timeline.
        """
        return CostTerms.of(signal, self.demand_terms(timeline, sample))

    def demand_cost(self, timeline: Timeline, import_kw: Floats) -> float:
        """The demand charges on an import that is known for every step of a run."""
        return float(sum(term.charge(term.peak(import_kw)) for term in self.demand_terms(timeline)))

    def _rate_per_kw(self, month: int, hours: float, timezone: str) -> float:
        """The charge on the peak of a month, of which the run covers `hours`."""
        return self.demand_charge_per_kw * (hours / hours_in_month(month, timezone))


def _months(calendar: Calendar) -> Ints:
    """The month of each step, counted from January of the year 0."""
    return 12 * calendar.year + calendar.month - 1


def _costs_per_h(terms: CostTerms, import_kw: Floats, loss_kw: Floats) -> tuple[Floats, Floats]:
    """The cost of the energy, and the part of it that the network's losses cause. In an outage that part is 0."""
    price, export_price = terms.price_per_kwh, terms.export_price_per_kwh
    if (import_kw > loss_kw).all():  # the usual case, for speed
        return import_kw * price, loss_kw * price
    bought_kw = np.minimum(np.maximum(import_kw, 0), loss_kw)  # the rest of the losses would have been exported
    losses = (bought_kw * price + (loss_kw - bought_kw) * export_price) * (import_kw != 0)
    return terms.energy_cost_per_h(import_kw), losses
