"""The bill as an optimiser sees it: convex terms over the steps that it plans.

    cost = sum over steps of import x price x step_h  +  sum over demand terms of rate x billed demand

Import is negative on export, and then has the export price. Tiers, net metering and minimum charges depend on a whole
month. They enter twice: as prices at the margin, for a plan of some days, and as `MonthTerm`s, for a program of the
whole run. What is not convex is replaced by a convex cost that equals it at an expected import. `Tariff.terms` makes
the terms, and `bill_program` turns them into rows.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.notes import Note

PRICE_KEYS = ("price_per_kwh", "export_price_per_kwh")
Rises = tuple[tuple[float, float], ...]  # (a quantity, by how much the rate rises beyond it)


class Intervals(NamedTuple):
    """Demand intervals of several steps each. Both arrays are [part, interval], and an interval's shares sum to 1."""

    steps: Ints
    shares: Floats

    def during(self, start: int, end: int) -> "Intervals":
        shares = self.shares * ((start <= self.steps) & (self.steps < end))
        kept = shares.any(axis=0)
        return Intervals(self.steps[:, kept].clip(start, end - 1) - start, shares[:, kept] / shares.sum(axis=0)[kept])


class DemandTerm(NamedTuple):
    """One month's charge on the highest import in some steps.

    The billed demand is the highest of `peak_kw`, the import in each step or interval, and what the ratchet carries
    over from other terms.
    """

    number: int  # names the term, whichever of its steps are kept
    steps: Ints  # in rising order
    rate_per_kw: float  # 0 for a peak that only a ratchet looks back at
    peak_kw: float = 0.0  # the peak so far: import up to it costs nothing more
    intervals: Intervals | None = None  # None if each step counts by itself
    rises: Rises = ()  # tiers
    ratchet: tuple[tuple[int, float], ...] = ()  # (the number of another term, the share of its peak)
    least_kw: float = 0.0  # what the ratchet carries over from before the run
    offset: float = 0.0  # makes the cost equal the charge at the expected import
    month: int = 0  # counted from January of the year 0

    def demand_kw(self, import_kw: Floats) -> Floats:
        """The import in each of its steps or intervals. The last axis of `import_kw` is the step."""
        if self.intervals is None:
            return import_kw[..., self.steps]
        return np.asarray((import_kw[..., self.intervals.steps] * self.intervals.shares).sum(axis=-2))

    def peak(self, import_kw: Floats) -> Floats:
        """Its own peak, `peak_kw` included. A step that is NaN does not count."""
        return np.asarray(np.fmax.reduce(self.demand_kw(import_kw), axis=-1, initial=self.peak_kw))

    def charge(self, billed_kw: Floats | float) -> Floats:
        tiers = sum(rise * np.maximum(billed_kw - from_kw, 0) for from_kw, rise in self.rises)
        return np.asarray(self.offset + self.rate_per_kw * billed_kw + tiers)

    def during(self, start: int, end: int) -> "DemandTerm":
        steps = self.steps[slice(*self.steps.searchsorted([start, end]))] - start
        intervals = self.intervals.during(start, end) if self.intervals and len(steps) else None
        return self._replace(steps=steps, intervals=intervals)


class NettedPeriod(NamedTuple):
    """Under net metering, a period of one month. Its export is set against its import, and a surplus is carried on."""

    steps: Ints
    shares: Floats  # of each step that lies in the period
    price_per_kwh: float  # its mean
    billed_price_per_kwh: float  # of a kWh that is left to pay, on top of `price_per_kwh`
    carried_price_per_kwh: float  # of a kWh that is carried on. Negative if the true-up pays for it
    carried_to: int | None  # a position among the next month's periods


class MonthTerm(NamedTuple):
    """What depends on the import of a whole month."""

    month: int
    steps: Ints
    price_per_kwh: Floats  # of those steps, apart from `rises` and `netted`
    export_price_per_kwh: Floats
    rises: Rises  # tiers on the month's billed kWh
    netted: Sequence[NettedPeriod]
    offset: float  # the fixed charge, and what makes the cost equal the bill at the expected import
    minimum: float  # -inf if there is none


@dataclass(frozen=True)
class CostTerms:
    """What the import in some steps costs. The last axis of every array is the step."""

    price_per_kwh: Floats  # at the margin
    export_price_per_kwh: Floats
    demand: Sequence[DemandTerm] = ()  # each has steps
    linked: Sequence[DemandTerm] = ()  # terms with no step here, which a ratchet ties to those
    months: Sequence[MonthTerm] = ()  # only of a whole run, and only if the tariff needs them
    notes: Sequence[Note] = ()  # what is approximate

    @classmethod
    def of(cls, signal: Callable[[str], Floats], demand: Iterable[DemandTerm] = ()) -> Self:
        """`signal` gives the values of one of the grid's signals, such as `price_per_kwh`, in the steps."""
        price, export_price = map(signal, PRICE_KEYS)
        terms = list(demand)
        here = [term for term in terms if len(term.steps)]
        numbers = {term.number for term in here}
        later = [t for t in terms if not len(t.steps) and any(number in numbers for number, _ in t.ratchet)]
        wanted = {number for term in here + later for number, _ in term.ratchet} - {term.number for term in later}
        # An earlier month's own charge is settled. Only its peak matters.
        earlier = [DemandTerm(t.number, t.steps, 0.0, t.peak_kw) for t in terms if t.number in wanted - numbers]
        return cls(price, export_price, here, earlier + later)

    def during(self, start: int, end: int) -> Self:
        """The terms of the steps from `start` up to `end`, which are numbered from 0 again."""
        demand = (term.during(start, end) for term in (*self.demand, *self.linked))
        return replace(self.of(lambda key: getattr(self, key)[start:end], demand), notes=self.notes)

    def with_peaks(self, peaks_kw: Mapping[int, float]) -> Self:
        """The same terms once the import has reached some peaks, which are given by the number of their term."""
        demand, linked = (
            [term._replace(peak_kw=max(term.peak_kw, peaks_kw.get(term.number, 0.0))) for term in terms]
            for terms in (self.demand, self.linked)
        )
        return replace(self, demand=demand, linked=linked)

    def billed_kw(self, import_kw: Floats) -> dict[int, Floats]:
        """The billed demand of each term, by its number: import up to it costs that term nothing more."""
        terms = (*self.demand, *self.linked)
        peaks = {term.number: term.peak(import_kw) for term in terms}
        billed = {term.number: np.maximum(peaks[term.number], term.least_kw) for term in terms}
        for term in terms:
            for number, share in term.ratchet:
                billed[term.number] = np.maximum(billed[term.number], share * peaks[number])
        return billed

    def marginal_price(self, import_kw: Floats) -> Floats:
        """What one more kWh costs in each step: the export price while power is exported."""
        return np.where(import_kw < 0, self.export_price_per_kwh, self.price_per_kwh)

    def energy_cost_per_h(self, import_kw: Floats) -> Floats:
        """The cost of the energy in each step, per hour. It is negative where export earns money."""
        return import_kw * self.marginal_price(import_kw)

    def cost(self, import_kw: Floats, step_h: float) -> Floats:
        """The cost of energy, at the margin, and of demand. It ranks plans; `Tariff.bill` gives the bill."""
        energy, billed = self.energy_cost_per_h(import_kw).sum(axis=-1) * step_h, self.billed_kw(import_kw)
        return np.asarray(energy + sum(term.charge(billed[term.number]) for term in (*self.demand, *self.linked)))
