"""The bill step by step, for an agent that is rewarded as it goes."""

import numpy as np

from cosim.economics.bill import Bill
from cosim.economics.rates import months_of
from cosim.economics.tariff import Signal, Tariff
from cosim.timeline import Timeline


class RunningBill:
    """What each step adds to the bill that would be due if the site drew nothing for the rest of the month.

    So a new peak costs its whole charge at once, and a month's first step has its fixed charge.
    """

    def __init__(self, tariff: Tariff, timeline: Timeline) -> None:
        self._tariff, self._timeline = tariff, timeline
        self._hours: dict[int, float] = {}
        if not tariff.prices_steps_alone:
            months, steps = np.unique(months_of(timeline.calendar), return_counts=True)
            self._hours = dict(zip(months.tolist(), (steps * timeline.step_h).tolist(), strict=True))
        self.reset()

    def reset(self) -> None:
        self._meter, self._step, self._total = self._tariff.meter(self._timeline), 0, 0.0
        self._bill = Bill(self._tariff.rates, self._timeline, [], connected=False)  # of the months that are over

    def rise(self, signal: Signal, connected: bool) -> float:
        """`signal` gives the grid's signals in the next step, as arrays of one value."""
        import_kw, terms = signal("import_kw"), self._tariff.step_terms(signal)
        cost_per_h = terms.energy_cost_per_h(import_kw)
        if not self._hours:
            return float(cost_per_h[0]) * self._timeline.step_h
        calendar = self._timeline.calendar.at(slice(self._step, self._step + 1))
        self._meter.add(calendar, import_kw, terms.price_per_kwh, cost_per_h)
        self._step += 1
        if not self._bill.connected and (connected or import_kw[0]):
            self._bill = Bill(self._tariff.rates, self._timeline, [])
        bill, before = self._bill, self._total
        for reading in self._meter.readings(self._hours, [month.reading for month in bill.months])[len(bill.months) :]:
            bill.add(reading, is_last=reading.month == max(self._hours))
        self._total = bill.total
        bill.months.pop()
        return self._total - before if np.isfinite(import_kw[0]) else np.nan
