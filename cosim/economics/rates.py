"""A tariff's keys as tables: which period and which demand charges hold at a time, and their tiers."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.tariff_keys import DemandCharge, DemandTier, EnergyTier, Ratchet, TariffKeys
from cosim.series.windows import Window
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S, Calendar, Timeline, dates_of, weekday_of

_SUNDAY = 6
_CARRY_HOURS = (0, 5, 11, 17)  # of a weekday, by which SAM matches the periods of two months


class Blocks(NamedTuple):
    """A cost that is linear in pieces: each rate holds from its start up to the next."""

    starts: Floats  # the first is 0
    rates: Floats

    def cost(self, quantity: Floats | float) -> Floats:
        beyond = np.maximum(np.asarray(quantity)[..., None] - self.starts, 0)
        return np.asarray(beyond @ self.rates - beyond[..., 1:] @ self.rates[:-1])

    def cost_of(self, quantity: float) -> float:
        """As `cost` of one number, and much quicker if there is one rate."""
        return float(self.rates[0]) * max(quantity, 0.0) if len(self.rates) == 1 else float(self.cost(quantity))

    def place(self, quantity: Floats | float) -> Ints:
        """The piece in which one more unit lies."""
        return np.maximum(self.starts.searchsorted(quantity, "right") - 1, 0)


class Charge(NamedTuple):
    """A demand charge."""

    windows: Sequence[Window]  # in which its peak is measured
    months: frozenset[int]  # in which it is billed. January is 0
    blocks: Blocks
    ratchets: Sequence[Ratchet]
    all_day: bool


class Rates:
    """Periods are numbered as in `tariff`. The times outside them are one more period, the last."""

    def __init__(self, keys: TariffKeys, carries_as_sam: bool = False) -> None:
        self.keys, self._carries_as_sam = keys, carries_as_sam
        self.nets = keys.metering == "net_metering"
        self.tiers: list[list[EnergyTier]] = [*(period.tiers for period in keys.tariff), keys.tiers]
        self.has_tiers = any(len(tiers) > 1 for tiers in self.tiers)
        self.has_tiers_per_kw = any(min(tier.limits[2:]) < math.inf for tiers in self.tiers for tier in tiers)
        self.has_minimum = bool(keys.minimum_charge_per_month or keys.minimum_charge_per_year)
        self.interval_s = seconds_of(keys.demand_interval) if keys.demand_interval else 0
        flat = [DemandCharge.model_validate({"rate_per_kw": keys.demand_charge_per_kw})]
        needs_flat = keys.demand_charge_per_kw or self.has_tiers_per_kw
        self.charges = [_charge(given) for given in (*(flat if needs_flat else ()), *keys.demand_charges)]

    def ratchets_next_year(self, timeline: Timeline) -> bool:
        """Whether the run is a whole year, whose peaks a ratchet carries into the next."""
        return any(charge.ratchets for charge in self.charges) and timeline.steps * timeline.step_s >= 364 * DAY_S

    def demand_for_tiers_kw(self, billed_kw: Sequence[float]) -> float:
        """The demand that tiers in kWh per kW go by, given each charge's billed demand."""
        return max((kw for kw, charge in zip(billed_kw, self.charges, strict=True) if charge.all_day), default=0)

    def energy_blocks(self, period: int, share: float, days: float, billed_kw: float, export: bool = False) -> Blocks:
        """What a period's tiers add to its first price, in a month of which the run covers `share`."""
        tiers = self.tiers[period]
        prices = [tier.export_price_per_kwh if export else tier.price_per_kwh for tier in tiers]
        if len(tiers) < 2 or all(price is None for price in prices):
            return Blocks(np.zeros(1), np.zeros(1))
        factors = (1.0, days, billed_kw, billed_kw * days)
        limits = [min(f * x for f, x in zip(factors, t.limits, strict=True) if x < math.inf) for t in tiers[:-1]]
        rates = np.array([price or 0.0 for price in prices])
        return Blocks(np.maximum.accumulate([0.0, *limits]) * share, rates - rates[0])

    def period_shares(self, calendar: Calendar, step_s: int) -> Floats:
        """[period, step]: how much of each step lies in each period."""
        if not self.keys.tariff:
            return np.ones((1, len(calendar.day)))
        periods = self._periods[self._slots(calendar, step_s)]
        return np.asarray((periods == np.arange(len(self.tiers))[:, None, None]).mean(axis=-1))

    def in_windows(self, calendar: Calendar, step_s: int) -> Bools:
        """[charge, step]: whether any of each step lies in each demand charge's window."""
        if all(charge.all_day and not charge.windows[0].months for charge in self.charges):
            return np.ones((len(self.charges), len(calendar.day)), bool)
        return np.asarray(self._windows[:, self._slots(calendar, step_s)].any(axis=-1))

    def interval_parts(self, calendar: Calendar, step_s: int) -> tuple[int, Ints]:
        """Steps cut into equal parts that each lie within a demand interval: their length, and their local starts."""
        return _parts(calendar, step_s, self.interval_s)

    def carried_to(self, month: int, period: int) -> int | None:
        """The period of the next month that takes a period's surplus. None if it is lost."""
        this, following = (self._periods.reshape(12, 7, -1)[number % 12] for number in (month, month + 1))
        if self._carries_as_sam:
            slots = [hour * HOUR_S // self._slot_s for hour in _CARRY_HOURS]
            return next((int(following[0, slot]) for slot in slots if this[0, slot] == period), None)
        if (following == period).any() or not (this == period).any():
            return period
        return int(np.bincount(following[this == period]).argmax())

    def by_hour(self, weekday: int) -> tuple[Ints, Bools]:
        """The period [month, hour] and the demand charges [charge, month, hour] in the middle of a day's hours."""
        slots = (np.arange(24) * HOUR_S + HOUR_S // 2) // self._slot_s
        at = (np.arange(12)[:, None] * 7 + weekday) * (DAY_S // self._slot_s) + slots
        billed = np.array([[month in charge.months for month in range(12)] for charge in self.charges], bool)
        return self._periods[at], self._windows[:, at] & billed.reshape(-1, 12, 1)

    @cached_property
    def _slot_s(self) -> int:
        every = [
            *(w for period in self.keys.tariff for w in period.windows),
            *(w for c in self.charges for w in c.windows),
        ]
        return math.gcd(HOUR_S, *(edge for window in every for edge in window.edges_s))

    def _table(self, windows: Sequence[Window]) -> Bools:
        """Whether one of the windows holds, in each slot of each weekday of each month."""
        month, weekday, slot = np.indices((12, 7, DAY_S // self._slot_s)).reshape(3, -1)
        week = Calendar(weekday, slot * self._slot_s / HOUR_S, weekday, month + 1, weekday)
        return np.asarray(np.any([window.holds(week) for window in windows], axis=0))

    @cached_property
    def _periods(self) -> Ints:
        every = [*(period.windows for period in self.keys.tariff), [Window.model_validate({})]]
        return np.asarray(np.argmax(list(map(self._table, every)), axis=0))

    @cached_property
    def _windows(self) -> Bools:
        return np.array([self._table(charge.windows) for charge in self.charges], bool).reshape(-1, len(self._periods))

    def _slots(self, calendar: Calendar, step_s: int) -> Ints:
        """[step, part]: the places in the tables that each step covers, in equal parts."""
        day, second = np.divmod(_parts(calendar, step_s, self._slot_s)[1], DAY_S)
        days = np.arange(day.min(), day.max() + 1)
        (_, month, day_of_month), weekday = dates_of(days), weekday_of(days)
        for holiday in self.keys.holidays:
            if len(holiday) == len("12-25"):
                weekday[100 * month + day_of_month == int(holiday.replace("-", ""))] = _SUNDAY
            else:
                weekday[days == np.datetime64(holiday, "D").astype(int)] = _SUNDAY
        first_slot = ((month - 1) * 7 + weekday) * (DAY_S // self._slot_s)
        return np.asarray(first_slot[day - days[0]] + second // self._slot_s)


def months_of(calendar: Calendar) -> Ints:
    """The month of each step, counted from January of the year 0."""
    return 12 * calendar.year + calendar.month - 1


def _parts(calendar: Calendar, step_s: int, length_s: int) -> tuple[int, Ints]:
    """Cuts steps so that no part crosses a multiple of `length_s` on the local clock. The starts are [step, part]."""
    start_s = calendar.day * DAY_S + np.rint(calendar.hour * HOUR_S).astype(np.int64)
    part_s = math.gcd(step_s, length_s, int(np.gcd.reduce(start_s % length_s)))
    return part_s, start_s[:, None] + np.arange(0, step_s, part_s)


def _charge(given: DemandCharge) -> Charge:
    tiers = given.tiers or [DemandTier.model_validate({"rate_per_kw": given.rate_per_kw})]
    blocks = Blocks(np.array([0.0, *(t.up_to_kw for t in tiers[:-1])]), np.array([t.rate_per_kw for t in tiers]))
    months = frozenset(month - 1 for window in given.windows for month in window.months or range(1, 13))
    ratchets = given.ratchet if isinstance(given.ratchet, list) else [given.ratchet]
    windows = (
        [Window(hours=given.hours, weekdays=given.weekdays, months=[])]
        if ratchets and not given.also
        else given.windows
    )
    return Charge(windows, months, blocks, ratchets, not (given.hours or given.weekdays or given.also))
