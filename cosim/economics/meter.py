"""The utility's meter: all that the bill needs to know of each month, gathered a chunk of steps at a time.

Its whole state is a few numbers a month in a dict, which a checkpoint holds. Only the open month keeps more.
"""

import calendar as calendars
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.rates import Blocks, Charge, Rates, months_of
from cosim.economics.tariff_keys import Ratchet
from cosim.timeline import HOUR_S, Calendar, Timeline, hours_in_month

_BY_PERIOD = ("import", "export", "hours", "price")
_NO_PERIODS = np.zeros((len(_BY_PERIOD), 0))


class Reading(NamedTuple):
    """One month."""

    month: int  # counted from January of the year 0
    share: float  # of the month that the run covers
    cost: float  # of the energy at the prices of the steps
    peaks_kw: list[float]  # by demand charge
    billed_kw: list[float]  # the same, after ratchets
    demand_kw: float  # for tiers in kWh per kW
    by_period: Floats  # [import kWh, export kWh, hours, price x hours; period], if tiers or netting need it
    tier_cost: float  # what the tiers add under net billing

    def blocks(self, rates: Rates, export: bool = False) -> list[Blocks]:
        """What each period's tiers add to its first price."""
        days = calendars.monthrange(self.month // 12, self.month % 12 + 1)[1]
        return [rates.energy_blocks(p, self.share, days, self.demand_kw, export) for p in range(len(rates.tiers))]


def looked_back_at(ratchet: Ratchet, month: int) -> list[int]:
    earlier = range(month - ratchet.lookback_months, month)
    return [other for other in earlier if not ratchet.months or other % 12 + 1 in ratchet.months]


def same_month(month: int, first: int) -> int:
    """The month that stands for this one, in a run that begins with the month `first` and repeats each year."""
    return month if month >= first else first + (month - first) % 12


def floor_kw(charge: Charge, month: int, peaks_kw: Mapping[int, float]) -> float:
    """The least billed demand that a charge's ratchets allow, given its peak in each month of the run so far."""
    floors = (
        ratchet.share * peaks_kw.get(other, ratchet.earlier_peak_kw or 0.0)
        for ratchet in charge.ratchets
        for other in looked_back_at(ratchet, month)
    )
    return max(floors, default=0.0)


class Meter:
    """`state` may hold other keys too: the meter's own begin with `prefix`."""

    def __init__(self, rates: Rates, timeline: Timeline, state: dict[str, float], prefix: str = "") -> None:
        self._rates, self._timeline, self._state, self._prefix = rates, timeline, state, prefix

    def add(
        self,
        calendar: Calendar,
        import_kw: Floats,
        price: Floats,
        cost_per_h: Floats,
        weights: Floats | None = None,
        peak_kw: Floats | None = None,
    ) -> None:
        """Take in some steps. A step that is NaN adds nothing. Demand is read from `peak_kw`, if that is given.

        Steps with `weights` make no true months, so their tiers and netting are left to the model that chose them.
        """
        months, step_h = months_of(calendar), self._timeline.step_h
        edges = np.concatenate([[0], (months[1:] != months[:-1]).nonzero()[0] + 1, [len(months)]])
        starts, peak_kw = edges[:-1], import_kw if peak_kw is None else peak_kw
        if weights is not None:
            peak_kw, cost_per_h = np.where(weights > 0, peak_kw, np.nan), cost_per_h * weights
        counts = (edges[1:] - starts if weights is None else np.add.reduceat(weights, starts)).tolist()
        costs = np.add.reduceat(cost_per_h, starts).tolist()
        peaks_kw = self._peaks_of_steps(calendar, peak_kw, starts)
        has_periods = (self._rates.has_tiers or self._rates.nets) and weights is None
        for part, month in enumerate(months[starts].tolist()):
            if has_periods and self._get("runs") and month != self._get("last"):
                self._close()
            steps, cost = slice(*edges[part : part + 2].tolist()), costs[part]
            self._put("first", min(self._get("first", month), month))
            self._put("last", max(self._get("last"), month))
            self._add(f"{month}_hours", step_h * counts[part])
            self._add(f"{month}_cost", step_h * (np.nansum(cost_per_h[steps]) if math.isnan(cost) else cost))
            if self._rates.charges:
                found = peaks_kw[part] if peaks_kw else self._peaks_of_intervals(calendar.at(steps), peak_kw[steps])
                for number, kw in enumerate(found):
                    self._put(f"{month}_peak{number}", max(self._get(f"{month}_peak{number}"), kw))
            if has_periods:
                self._add_periods(month, calendar.at(steps), import_kw[steps], price[steps])

    def readings(self, hours: Mapping[int, float] | None = None, known: list[Reading] | None = None) -> list[Reading]:
        """Each month so far. `hours` overrides what the run covers of them. The `known` ones are not read again."""
        found = list(known or ())
        first = found[-1].month + 1 if found else int(self._get("first", 1))
        for month in range(first, int(self._get("last")) + 1):
            if covered := self._get(f"{month}_hours"):
                found.append(self._reading(month, hours[month] if hours else covered, found))
        return found

    def _reading(self, month: int, hours: float, earlier: list[Reading]) -> Reading:
        rates, is_open = self._rates, month == self._get("last")
        peaks_kw, billed_kw = [], []
        for number, charge in enumerate(rates.charges):
            peak_kw = self._get(f"{month}_peak{number}")
            if is_open and self._get(f"open{number}") and self._get("open_s"):
                peak_kw = max(peak_kw, self._get("open_kws") / self._get("open_s"))
            peaks_kw.append(peak_kw)
            if charge.ratchets:
                peak_kw = max(peak_kw, floor_kw(charge, month, {one.month: one.peaks_kw[number] for one in earlier}))
            billed_kw.append(peak_kw if month % 12 in charge.months else 0.0)
        demand_kw, by_period = rates.demand_for_tiers_kw(billed_kw) if billed_kw else 0.0, _NO_PERIODS
        if rates.has_tiers or rates.nets:
            periods = range(len(rates.tiers))
            by_period = np.array([[self._get(f"{month}_{what}{period}") for period in periods] for what in _BY_PERIOD])
        share = hours / hours_in_month(month, self._timeline.timezone)
        cost, tier_cost = self._get(f"{month}_cost"), self._get(f"{month}_tiers")
        reading = Reading(month, share, cost, peaks_kw, billed_kw, demand_kw, by_period, tier_cost)
        return reading._replace(tier_cost=self._tier_cost(reading)) if is_open and self._get("runs") else reading

    def _peaks_of_steps(self, calendar: Calendar, import_kw: Floats, starts: Ints) -> list[list[float]]:
        """The peak for each demand charge, from each start to the next. Empty if an interval has several steps."""
        if not self._rates.charges or self._timeline.step_s < self._rates.interval_s:
            return []
        counted_kw = np.where(self._rates.in_windows(calendar, self._timeline.step_s), import_kw, 0.0)
        return list(np.fmax(np.fmax.reduceat(counted_kw, starts, axis=1), 0.0).T.tolist())

    def _peaks_of_intervals(self, calendar: Calendar, import_kw: Floats) -> list[float]:
        inside = self._rates.in_windows(calendar, self._timeline.step_s)
        import_kw, inside = self._whole_intervals(calendar, import_kw, inside)
        return [np.fmax.reduce(import_kw[counts], initial=0.0) for counts in inside]

    def _whole_intervals(self, calendar: Calendar, import_kw: Floats, inside: Bools) -> tuple[Floats, Bools]:
        """The mean import in each interval that ends in these steps, and the windows that it touches."""
        part_s, starts_s = self._rates.interval_parts(calendar, self._timeline.step_s)
        ends = (starts_s.ravel() + part_s) % self._rates.interval_s == 0
        interval, count = ends.cumsum() - ends, int(ends.sum()) + 1
        rows = {"open_kws": np.nan_to_num(import_kw), "open_s": ~np.isnan(import_kw)}
        rows |= {f"open{number}": row for number, row in enumerate(inside)}
        sums = np.array([np.bincount(interval, part_s * row.repeat(starts_s.shape[1]), count) for row in rows.values()])
        for key, row in zip(rows, sums, strict=True):
            row[0] += self._get(key)
            self._put(key, row[-1])
        return sums[0, :-1] / np.maximum(sums[1, :-1], 1), sums[2:, :-1] > 0

    def _add_periods(self, month: int, calendar: Calendar, import_kw: Floats, price: Floats) -> None:
        hours = self._rates.period_shares(calendar, self._timeline.step_s) * (self._timeline.step_s / HOUR_S)
        bought_kw, sold_kw = np.fmax(import_kw, 0), np.fmax(-import_kw, 0)
        sums = hours @ np.stack([bought_kw, sold_kw, np.ones(len(price)), np.nan_to_num(price)], axis=1)
        for period in np.flatnonzero(sums[:, 2]).tolist():
            for what, amount in zip(_BY_PERIOD, sums[period].tolist(), strict=True):
                self._add(f"{month}_{what}{period}", amount)
        if self._rates.nets:
            return
        # Under net billing the tiers fill in the order of time, and their limits are known only when the month ends.
        # Until then the meter keeps each run of steps that lie in one period.
        step, periods = np.nonzero(hours.T)
        firsts = np.flatnonzero(np.diff(periods, prepend=-1))
        bought, sold = (
            np.add.reduceat(kw[step] * hours[periods, step], firsts).tolist() for kw in (bought_kw, sold_kw)
        )
        run = int(self._get("runs")) - 1
        for period, bought_kwh, sold_kwh in zip(periods[firsts].tolist(), bought, sold, strict=True):
            run += self._get(f"run{run}_period", -1) != period
            self._put(f"run{run}_period", period)
            self._add(f"run{run}_import", bought_kwh)
            self._add(f"run{run}_export", sold_kwh)
        self._put("runs", run + 1)

    def _tier_cost(self, reading: Reading) -> float:
        runs, cost = range(int(self._get("runs"))), 0.0
        periods = np.array([self._get(f"run{run}_period") for run in runs])
        for way, sign in (("import", 1), ("export", -1)):
            so_far_kwh = np.cumsum([0.0, *(self._get(f"run{run}_{way}") for run in runs)])
            for period, blocks in enumerate(reading.blocks(self._rates, export=sign < 0)):
                if blocks.rates.any():
                    cost += sign * float(np.diff(blocks.cost(so_far_kwh))[periods == period].sum())
        return cost

    def _close(self) -> None:
        reading = self.readings()[-1]
        self._put(f"{reading.month}_tiers", reading.tier_cost)
        for run, what in itertools.product(range(int(self._get("runs"))), ("period", "import", "export")):
            del self._state[f"{self._prefix}run{run}_{what}"]
        self._put("runs", 0)

    def _get(self, key: str, default: float = 0.0) -> float:
        return self._state.get(self._prefix + key, default)

    def _put(self, key: str, value: float) -> None:
        self._state[self._prefix + key] = float(value)

    def _add(self, key: str, amount: float) -> None:
        self._put(key, self._get(key) + amount)
