"""The bill: from the meter's readings to each month's charges. Where a rule is open, it is that of NREL's SAM."""

import datetime as dt
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.economics.meter import Reading, floor_kw, same_month
from cosim.economics.rates import Rates
from cosim.formatting import money, number
from cosim.notes import Note
from cosim.timeline import Timeline, zone_info

KINDS = ("energy", "demand", "fixed", "minimum")
_NOT_NETTED = np.zeros(0)
_NOTABLE_KWH = 0.5
_NOTABLE_SHARE = 0.001  # of the bill


class MonthBill(NamedTuple):
    reading: Reading
    energy: float
    demand: float
    fixed: float
    minimum: float  # the top-up to a minimum charge
    net_kwh: Floats  # under net metering, by period: import less export and what was carried in
    settles: bool  # whether the billing year, or the run, ends with it


class Bill:
    """The charges of each month. The last month settles the year, as if the account were closed."""

    def __init__(self, rates: Rates, timeline: Timeline, readings: Sequence[Reading], connected: bool = True) -> None:
        self._rates, self._timeline, self.connected = rates, timeline, connected
        self._year_ends = _true_up_months(rates, timeline)
        self.months: list[MonthBill] = []
        for reading in readings:
            self.add(reading, reading is readings[-1])

    def add(self, reading: Reading, is_last: bool) -> None:
        """Bill the next month."""
        rates, keys = self._rates, self._rates.keys
        settles, share = is_last or reading.month in self._year_ends, reading.share * self.connected
        energy, net_kwh = reading.cost + reading.tier_cost, _NOT_NETTED
        if rates.nets:
            net_kwh, change = self._netted(reading)
            energy += change
        demand = 0.0
        for charge, kw in zip(rates.charges, reading.billed_kw, strict=True):
            demand += share * charge.blocks.cost_of(kw)
        fixed = share * keys.fixed_charge_per_month
        # As in SAM, a credit for export is not lost to the minimum.
        minimum = max(share * keys.minimum_charge_per_month - max(energy + demand + fixed, 0), 0.0)
        month = MonthBill(reading, energy, demand, fixed, minimum, net_kwh, settles)
        if settles and keys.minimum_charge_per_year and self.connected:
            since = max((place + 1 for place, other in enumerate(self.months) if other.settles), default=0)
            year = [*self.months[since:], month]
            due = keys.minimum_charge_per_year * sum(other.reading.share for other in year) / 12
            minimum += max(due - sum(max(m.energy + m.demand + m.fixed, 0) + m.minimum for m in year), 0.0)
        if settles and rates.nets:
            energy += keys.true_up_price_per_kwh * float(np.minimum(net_kwh, 0).sum())
        self.months.append(month._replace(energy=energy, minimum=minimum) if settles else month)

    @property
    def total(self) -> float:
        return sum(month.energy + month.demand + month.fixed + month.minimum for month in self.months)

    @property
    def step_cost(self) -> float:
        """The energy at the prices of the steps alone: before tiers, netting and the true-up."""
        return sum(month.reading.cost for month in self.months)

    def figures(self) -> dict[str, float]:
        """For the summary."""
        energy, demand, fixed, minimum = (float(sum(map(attrgetter(kind), self.months))) for kind in KINDS)
        figures = {"energy_cost": energy} | ({"demand_cost": demand} if self._rates.charges else {})
        if self.months and self._rates.ratchets_next_year(self._timeline):
            figures["ratchet_carryover_cost"] = self._repeated(range(len(self._rates.charges))).total - self.total
        return figures | {"fixed_cost": fixed + minimum, "bill_cost": energy + demand + fixed + minimum}

    def table(self) -> dict[str, np.ndarray]:
        """For the results: each month's number since January 1970, and its charges."""
        months = {"month": np.array([month.reading.month - 12 * 1970 for month in self.months], np.int64)}
        return months | {kind: np.array([*map(attrgetter(kind), self.months)], float) for kind in KINDS}

    def notes(self) -> Iterator[Note]:
        """Where the ends of the run, or a rule that the tariff leaves open, change the bill."""
        if self._rates.nets and self.months:
            yield from self._notes_on_surplus()
        charges = enumerate(self._rates.charges)
        unknown = [place for place, charge in charges if any(r.earlier_peak_kw is None for r in charge.ratchets)]
        more = self._repeated(unknown).total - self.total if unknown and self.months else 0.0
        if more > _NOTABLE_SHARE * abs(self.total):
            text = f"The ratchet knows no peaks from before the run. Peaks like the run's own would add {money(more)}"
            yield Note(
                "ratchet_history", text, "Give the ratchet an earlier_peak_kw, or run two years and take the last"
            )

    def _netted(self, reading: Reading) -> tuple[Floats, float]:
        """Each period's balance in kWh, and what netting and tiers add to the cost at the prices of the steps."""
        bought_kwh, sold_kwh, hours, priced = reading.by_period
        net_kwh = bought_kwh - sold_kwh
        if self.months and not (before := self.months[-1]).settles:
            for period in np.flatnonzero(before.net_kwh < 0).tolist():
                if (target := self._rates.carried_to(before.reading.month, period)) is not None:
                    net_kwh[target] += before.net_kwh[period]
        billed_kwh = np.maximum(net_kwh, 0)
        change = float(priced / np.maximum(hours, 1e-9) @ (billed_kwh - bought_kwh + sold_kwh))
        return net_kwh, change + self._shared_tiers(reading, billed_kwh)

    def _shared_tiers(self, reading: Reading, kwh: Floats) -> float:
        """What the tiers add to the kWh of each period, if each period has its share of each tier."""
        if not (self._rates.has_tiers and (total_kwh := kwh.sum())):
            return 0.0
        return float(kwh / total_kwh @ [blocks.cost(total_kwh) for blocks in reading.blocks(self._rates)])

    def _notes_on_surplus(self) -> Iterator[Note]:
        rates, lost_kwh, left_kwh = self._rates, 0.0, 0.0
        for month in self.months:
            for period in np.flatnonzero(month.net_kwh < 0).tolist():
                if month.settles:
                    left_kwh -= month.net_kwh[period]
                elif rates.carried_to(month.reading.month, period) is None:
                    lost_kwh -= month.net_kwh[period]
        if left_kwh > _NOTABLE_KWH:
            price = rates.keys.true_up_price_per_kwh
            text = (
                f"Net metering leaves a surplus of {number(left_kwh)} kWh, which earns {price:g} a kWh at the true-up"
            )
            if self.months[-1].reading.month not in self._year_ends and self.months[-1].net_kwh.min() < 0:
                text += ". The run ends before the billing year does, and later months might have used some of it"
            yield Note("surplus_left", text, "Check true_up_price_per_kwh and true_up_month")
        if lost_kwh > _NOTABLE_KWH:
            text = (
                f"A surplus of {number(lost_kwh)} kWh is not carried on. As in SAM, the file's periods carry theirs "
                "only if they hold on weekdays at 0, 5, 11 or 17 o'clock"
            )
            yield Note("surplus_left", text, "If the utility does carry it, write the periods under `tariff`")

    def _repeated(self, places: Iterable[int]) -> "Bill":
        """The bill if, for the demand charges at these places, the months before the run had the run's own peaks."""
        rates, readings = self._rates, [month.reading for month in self.months]
        billed_kw, first = [list(reading.billed_kw) for reading in readings], readings[0].month
        for place in places:
            charge, peaks_kw = rates.charges[place], {reading.month: reading.peaks_kw[place] for reading in readings}
            longest = max((ratchet.lookback_months for ratchet in charge.ratchets), default=0)
            highest_kw = max(peaks_kw.values())  # for a month of the year that the run lacks
            peaks_kw |= {m: peaks_kw.get(same_month(m, first), highest_kw) for m in range(first - longest, first)}
            for reading, own_kw in zip(readings, billed_kw, strict=True):
                if reading.month % 12 in charge.months:
                    own_kw[place] = max(reading.peaks_kw[place], floor_kw(charge, reading.month, peaks_kw))
        repeated = []
        for old, own_kw in zip(readings, billed_kw, strict=True):
            new = old._replace(billed_kw=own_kw, demand_kw=rates.demand_for_tiers_kw(own_kw))
            if not rates.nets:  # the order of the steps is no longer known, so the periods share the change
                before, after = (self._shared_tiers(each, old.by_period[0]) for each in (old, new))
                new = new._replace(tier_cost=old.tier_cost + after - before)
            repeated.append(new)
        return Bill(rates, self._timeline, repeated, self.connected)


def _true_up_months(rates: Rates, timeline: Timeline) -> range:
    """The months with which a billing year ends, counted from January of the year 0."""
    if rates.keys.true_up_month:
        return range(rates.keys.true_up_month - 1, 12 * 10_000, 12)
    before = dt.datetime.fromtimestamp(timeline.start_s - 1, zone_info(timeline.timezone))
    return range(12 * (before.year + 1) + before.month - 1, 12 * 10_000, 12)
