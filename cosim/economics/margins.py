"""From the bill of an expected import to the convex `CostTerms` that equal it there."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.bill import Bill, MonthBill
from cosim.economics.cost_terms import CostTerms, DemandTerm, Intervals, MonthTerm, NettedPeriod, Rises
from cosim.economics.meter import Reading, floor_kw, looked_back_at, same_month
from cosim.economics.rates import Blocks, Rates, months_of
from cosim.formatting import listed
from cosim.notes import Note
from cosim.timeline import Calendar, Timeline, hours_in_month


class _Convex(NamedTuple):
    """offset + rate x quantity + the rises."""

    rate: float
    rises: Rises
    offset: float


def _convex(blocks: Blocks, expected: float) -> _Convex:
    """The lowest convex cost with these pieces that equals the blocks' at the expected quantity, and is never less."""
    place = int(blocks.place(expected))
    below, above = np.minimum.accumulate(blocks.rates[place::-1])[::-1], np.maximum.accumulate(blocks.rates[place:])
    rates = np.concatenate([below[:-1], above])
    rises = tuple((s, r) for s, r in zip(blocks.starts[1:].tolist(), np.diff(rates).tolist(), strict=True) if r > 0)
    return _Convex(float(rates[0]), rises, float(blocks.cost(expected) - Blocks(blocks.starts, rates).cost(expected)))


class _Tiers(NamedTuple):
    """What a month's tiers add, near the expected kWh of each period."""

    cost: float
    prices: Floats  # by period, apart from the rises
    rises: Rises
    offset: float
    risen: float  # the rises that the expected kWh have passed


def _tiers(blocks: Sequence[Blocks], kwh: Floats, hours: Floats) -> _Tiers:
    """Each period is taken to have its expected share of every tier."""
    total = float(kwh.sum())
    mix = kwh / total if total else hours / hours.sum()
    starts = np.unique(np.concatenate([own.starts for own in blocks]))
    mean = _convex(Blocks(starts, mix @ np.array([own.rates[own.place(starts)] for own in blocks])), total)
    costs = np.array([own.cost(total) for own in blocks])
    prices = mean.rate + (costs - mix @ costs) / (total or 1.0)
    return _Tiers(float(mix @ costs), prices, mean.rises, mean.offset, sum(r for s, r in mean.rises if s <= total))


def _billed_kwh(rates: Rates, month: MonthBill) -> Floats:
    return np.maximum(month.net_kwh, 0) if rates.nets else np.asarray(month.reading.by_period[0])


def demand_terms(
    rates: Rates, timeline: Timeline, sample: Ints | None, expected: Bill | None, repeats: bool = False
) -> list[DemandTerm]:
    """A term for each month and charge. With a `sample` of the run's steps, a term's steps are positions in that.

    If the run `repeats`, ratchets take its own months for those before it.
    """
    if not rates.charges:
        return []
    calendar = timeline.calendar if sample is None else timeline.calendar.at(sample)
    in_month, inside, count = months_of(calendar), rates.in_windows(calendar, timeline.step_s), len(rates.charges)
    months, lengths = (array.tolist() for array in np.unique(months_of(timeline.calendar), return_counts=True))
    intervals = _intervals(rates, calendar, timeline.step_s) if timeline.step_s < rates.interval_s else None
    places, terms = {month: place for place, month in enumerate(months)}, []
    for place, (month, length) in enumerate(zip(months, lengths, strict=True)):
        share = float(length) * timeline.step_h / hours_in_month(month, timeline.timezone)
        by_tiers = _rates_by_tiers(rates, expected.months[place]) if expected else {}
        for number, charge in enumerate(rates.charges):
            counts, own = inside[number] & (in_month == month), None
            if intervals:
                touched = (counts[intervals.steps] & (intervals.shares > 0)).any(axis=0)
                own = Intervals(intervals.steps[:, touched], intervals.shares[:, touched])
            steps = np.unique(own.steps) if own else np.flatnonzero(counts)
            term = DemandTerm(place * count + number, steps, 0.0, intervals=own, month=month)
            if month % 12 in charge.months:
                billed_kw = expected.months[place].reading.billed_kw[number] if expected else 0.0
                cost = _convex(charge.blocks._replace(rates=charge.blocks.rates * share), billed_kw)
                added = max(by_tiers.get(number, 0.0), -cost.rate)  # no program can gain from a higher peak
                ratchet = tuple(
                    (places[other] * count + number, each.share)
                    for each in charge.ratchets
                    for earlier in looked_back_at(each, month)
                    if (other := same_month(earlier, months[0]) if repeats else earlier) in places
                )
                term = term._replace(
                    rate_per_kw=cost.rate + added,
                    rises=cost.rises,
                    offset=cost.offset - added * billed_kw,
                    ratchet=ratchet,
                    least_kw=0.0 if repeats else floor_kw(charge, month, dict.fromkeys(months, 0.0)),
                )
            if term.rate_per_kw or term.rises or charge.ratchets:
                terms.append(term)
    return terms


def _rates_by_tiers(rates: Rates, month: MonthBill) -> dict[int, float]:
    """Tiers in kWh per kW act as a demand charge: what one more kW costs through them, by the charge that sets it."""
    if not rates.has_tiers_per_kw:
        return {}
    reading, kwh = month.reading, _billed_kwh(rates, month)
    higher = reading._replace(demand_kw=reading.demand_kw + 1e-3)
    now, then = (_tiers(each.blocks(rates), kwh, reading.by_period[2]).cost for each in (reading, higher))
    setting = max(range(len(rates.charges)), key=lambda n: (rates.charges[n].all_day, reading.billed_kw[n], n))
    return {setting: (then - now) / 1e-3}


def _intervals(rates: Rates, calendar: Calendar, step_s: int) -> Intervals:
    starts_s = rates.interval_parts(calendar, step_s)[1]
    begins = starts_s.ravel() % rates.interval_s == 0
    begins[0] = True
    firsts = np.flatnonzero(begins)
    lengths = np.diff(firsts, append=len(begins))
    parts = np.arange(lengths.max())[:, None]
    return Intervals((firsts + np.minimum(parts, lengths - 1)) // starts_s.shape[1], (parts < lengths) / lengths)


def with_months(terms: CostTerms, rates: Rates, timeline: Timeline, expected: Bill) -> CostTerms:
    """The terms of all steps of a run, with the prices at the margin and with what depends on whole months."""
    price, export_price = np.array(terms.price_per_kwh, float), np.array(terms.export_price_per_kwh, float)
    in_month, shares = months_of(timeline.calendar), rates.period_shares(timeline.calendar, timeline.step_s)
    months: list[MonthTerm] = []
    # By period of the next month: what a kWh that is carried into it is worth, and the most that it could be.
    worth, most = np.zeros((2, len(rates.tiers)))
    for month in reversed(expected.months):
        reading, steps = month.reading, np.flatnonzero(in_month == month.reading.month)
        least = rates.keys.minimum_charge_per_month * reading.share or -np.inf
        term = MonthTerm(reading.month, steps, price[steps], export_price[steps], (), (), month.fixed, least)
        if rates.has_tiers or rates.nets:
            tiers = _tiers(reading.blocks(rates), _billed_kwh(rates, month), reading.by_period[2])
            term, own = term._replace(rises=tiers.rises, offset=term.offset + tiers.offset), shares[:, steps]
            if rates.nets:
                netted, worth, most = _netted(rates, month, tiers, steps, own, worth, most)
                term = term._replace(netted=netted)
                price[steps] += (worth - [period.price_per_kwh for period in netted]) @ own
                export_price[steps] = price[steps]
            else:
                term = _with_tier_prices(rates, reading, term, tiers, own)
                price[steps] = term.price_per_kwh + tiers.risen
                export_price[steps] = term.export_price_per_kwh
        months.append(term)
    return replace(terms, price_per_kwh=price, export_price_per_kwh=export_price, months=months[::-1])


def _with_tier_prices(rates: Rates, reading: Reading, term: MonthTerm, tiers: _Tiers, shares: Floats) -> MonthTerm:
    """Under net billing."""
    _, sold_kwh, hours, _ = reading.by_period
    sold = _tiers(reading.blocks(rates, export=True), sold_kwh, hours)
    # Tiers that fill in the order of time cost a little more or less than tiers that the periods share.
    offset = term.offset + reading.tier_cost - tiers.cost + float((sold.prices + sold.risen) @ sold_kwh)
    return term._replace(
        price_per_kwh=term.price_per_kwh + tiers.prices @ shares,
        export_price_per_kwh=term.export_price_per_kwh + (sold.prices + sold.risen) @ shares,
        offset=offset,
    )


def _netted(
    rates: Rates, month: MonthBill, tiers: _Tiers, steps: Ints, shares: Floats, later_worth: Floats, later_most: Floats
) -> tuple[list[NettedPeriod], Floats, Floats]:
    """A month's periods under net metering, with the worth of a kWh in each and the most that it could be."""
    _, _, hours, priced = month.reading.by_period
    means, periods = priced / np.maximum(hours, 1e-9), []
    worth, most = np.zeros((2, len(means)))
    for period, (mean, billed_price) in enumerate(zip(means.tolist(), tiers.prices.tolist(), strict=True)):
        target = None if month.settles else rates.carried_to(month.reading.month, period)
        paid = rates.keys.true_up_price_per_kwh * month.settles
        carried, at_most = (paid, paid) if target is None else (later_worth[target], later_most[target])
        has_surplus = bool(month.net_kwh[period] < 0)
        worth[period] = carried if has_surplus else mean + billed_price + tiers.risen
        most[period] = max(at_most, mean + billed_price + sum(rise for _, rise in tiers.rises))
        # A program could pay for kWh now only to carry them into a dearer month. No meter does both, so the one that
        # is not expected costs what that would gain.
        gain = max(float(at_most) - mean - billed_price, 0.0)
        own = shares[period] > 0
        prices = mean, billed_price + gain * has_surplus, gain * (not has_surplus) - paid
        periods.append(NettedPeriod(steps[own], shares[period, own], *prices, target))
    return periods, worth, most


def approximations(rates: Rates, expected: Bill) -> Iterator[Note]:
    """What an optimiser sees only near the expected import."""
    falling = any((np.diff(charge.blocks.rates) < 0).any() for charge in rates.charges)
    parts = {
        "falling demand tiers": falling,
        "energy tiers": rates.has_tiers,
        "the surplus of net metering": rates.nets and any(month.net_kwh.min() < 0 for month in expected.months),
        "the minimum charge": any(month.minimum for month in expected.months),
    }
    if found := [name for name, applies in parts.items() if applies]:
        yield approximated(found)


def approximated(parts: Sequence[str]) -> Note:
    text = f"The plan weighs {listed(parts)} at the margin of an expected import, so a cheaper plan may exist"
    return Note("tariff_approximated", f"{text}. The bill of a simulated run is exact")
