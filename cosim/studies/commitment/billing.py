"""The tariff in a day's commitment, which cannot see the rest of the month.

A day's plan has the prices at the margin of the month's net load. For each demand charge it has a target, and pays the
charge's rate on import above that. With no target it would run units every day, to save a charge that is due once.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.economics.tariff import CostTerms, Tariff
from cosim.notes import Note
from cosim.studies.commitment.conditions import Conditions
from cosim.studies.commitment.problem import GeneratingUnit, StorageUnit
from cosim.timeline import Timeline

_HALVINGS = 30


def terms_with_targets(
    tariff: Tariff,
    timeline: Timeline,
    conditions: Conditions,
    units: Sequence[GeneratingUnit],
    stores: Sequence[StorageUnit],
) -> CostTerms:
    """The terms of a whole run. Each demand term's `peak_kw` is its target, and its rate is that at the target."""
    net_kw = conditions.demand_kw - conditions.uncurtailable_kw - sum(conditions.available_kw.values())
    terms = tariff.terms(timeline, lambda key: getattr(conditions, key), net_kw)
    days = timeline.calendar.day - timeline.calendar.day[0]
    targets = {}
    for term in terms.demand:
        load_kw, price = net_kw[term.steps], terms.price_per_kwh[term.steps]
        rate = float(term.charge(load_kw.max() + 1) - term.charge(load_kw.max()))
        level_kw = _with_units(load_kw, price * timeline.step_h, rate, units, timeline.step_h)
        targets[term.number] = _with_stores(load_kw, days[term.steps], level_kw, stores, timeline.step_h)
    terms = terms.with_peaks(targets)
    billed_kw = terms.billed_kw(np.zeros(timeline.steps))
    demand = [
        term._replace(peak_kw=kw, rate_per_kw=float(term.charge(kw + 1) - term.charge(kw)))
        for term in terms.demand
        if (kw := float(billed_kw[term.number])) >= 0 and (term.rate_per_kw or term.rises)
    ]
    notes = list(terms.notes)
    if demand:
        text = (
            "Each day's plan holds the import to a target for the month, which is estimated from the month's net load. "
            "Another target may cost less. planned_cost has no demand charge, and the bill has"
        )
        notes.append(Note("tariff_approximated", text))
    return replace(terms, demand=demand, notes=notes)


def _with_units(load_kw: Floats, prices: Floats, rate: float, units: Sequence[GeneratingUnit], step_h: float) -> float:
    """The level down to which one kW less saves more than running a unit in all steps above it costs."""
    level_kw, order = float(load_kw.max()), np.argsort(-load_kw)
    at_full_load = [(float(unit.fuel_cost_per_h(np.array(unit.p_max_kw))) / unit.p_max_kw, unit) for unit in units]
    given_kw = 0.0  # by the cheaper units
    for cost_per_kwh, unit in sorted(at_full_load, key=lambda pair: pair[0]):
        affordable = int(np.maximum(cost_per_kwh * step_h - prices[order], 0).cumsum().searchsorted(rate))
        worth_kw = float(load_kw[order[affordable]]) - given_kw if affordable < len(order) else 0.0
        level_kw = min(level_kw, max(worth_kw, level_kw - unit.p_max_kw))
        given_kw += unit.p_max_kw
    return level_kw


def _with_stores(load_kw: Floats, days: Ints, level_kw: float, stores: Sequence[StorageUnit], step_h: float) -> float:
    """The level to which the stores can bring that on every day, with one full charge a day."""
    energy_kwh = sum((store.max_kwh - store.min_kwh) * store.discharge_efficiency for store in stores)
    low_kw, high_kw = level_kw - sum(store.discharge_kw for store in stores), level_kw
    for _ in range(_HALVINGS * bool(stores)):
        middle_kw = (low_kw + high_kw) / 2
        needed_kwh = np.bincount(days, np.clip(load_kw - middle_kw, 0, level_kw - middle_kw)).max() * step_h
        low_kw, high_kw = (low_kw, middle_kw) if needed_kwh <= energy_kwh else (middle_kw, high_kw)
    return high_kw
