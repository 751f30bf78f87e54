"""The tariff of the grid connection: the one place that says what an import costs.

It has two sides. `Tariff.tally` and `Tariff.summarise` bill a run, chunk by chunk. `CostTerms` gives an optimiser the
same bill as terms over the steps that it plans:

    bill = sum over steps of import x price x step_h  +  sum over demand terms of rate x peak import

Import is negative on export, and then has the export price. The prices are signals of the grid component, since series,
time-of-use periods and events all change them.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device import Component, roles
from cosim.device.roles import Totals
from cosim.timeline import Calendar, Timeline, hours_in_month

PRICE_KEYS = ("price_per_kwh", "export_price_per_kwh")


class DemandTerm(NamedTuple):
    """A charge on the highest import in some steps: rate_per_kw x max(peak_kw, the import in each of the steps)."""

    number: int  # names the term, whichever of its steps are kept
    steps: Ints  # in rising order
    rate_per_kw: float
    peak_kw: float = 0.0  # the peak so far: import up to it costs nothing more

    def cost(self, import_kw: Floats) -> Floats:
        """The charge on an import whose last axis is the step."""
        return np.asarray(self.rate_per_kw * import_kw[..., self.steps].max(axis=-1, initial=self.peak_kw))


@dataclass(frozen=True)
class CostTerms:
    """What the import in some steps costs. The last axis of every array is the step."""

    price_per_kwh: Floats
    export_price_per_kwh: Floats
    demand: Sequence[DemandTerm] = ()

    @classmethod
    def of(cls, signal: Callable[[str], Floats], demand: Iterable[DemandTerm] = ()) -> Self:
        """`signal` gives the values of one of the grid's signals, such as `price_per_kwh`, in the steps."""
        price, export_price = map(signal, PRICE_KEYS)
        return cls(price, export_price, [term for term in demand if len(term.steps)])

    def during(self, start: int, end: int) -> Self:
        """The terms of the steps from `start` up to `end`, which are numbered from 0 again."""
        demand = (t._replace(steps=t.steps[slice(*t.steps.searchsorted([start, end]))] - start) for t in self.demand)
        return self.of(lambda key: getattr(self, key)[start:end], demand)

    def with_peaks(self, peaks_kw: Mapping[int, float]) -> Self:
        """The same terms once the import has reached some peaks, which are given by the number of their term."""
        demand = [term._replace(peak_kw=max(term.peak_kw, peaks_kw.get(term.number, 0.0))) for term in self.demand]
        return replace(self, demand=demand)

    def marginal_price(self, import_kw: Floats) -> Floats:
        """What one more kWh costs in each step: the export price while power is exported."""
        return np.where(import_kw < 0, self.export_price_per_kwh, self.price_per_kwh)

    def energy_cost_per_h(self, import_kw: Floats) -> Floats:
        """The cost of the energy in each step, per hour. It is negative where export earns money."""
        return import_kw * self.marginal_price(import_kw)

    def cost(self, import_kw: Floats, step_h: float) -> Floats:
        """The cost of energy and demand over all steps."""
        energy = self.energy_cost_per_h(import_kw).sum(axis=-1) * step_h
        return np.asarray(energy + sum(term.cost(import_kw) for term in self.demand))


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

    def demand_cost(self, timeline: Timeline, import_kw: Floats) -> float:
        """The demand charges on an import that is known for every step of a run."""
        return float(sum(term.cost(import_kw) for term in self.demand_terms(timeline)))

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
