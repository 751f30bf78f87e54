"""The tariff of the grid connection: the one place to ask what an import costs.

    tariff_keys, urdb    what the user gives
    rates                the same as tables
    meter, bill          the exact bill, chunk by chunk
    margins, cost_terms  the bill as an optimiser sees it; bill_program makes rows of that

The prices of each step are signals of the grid component, since series, time-of-use periods and events all change
them. They are those of the first tier. All else is worked out by the month.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device import Component, roles
from cosim.device.roles import Totals
from cosim.economics import margins
from cosim.economics.bill import Bill
from cosim.economics.cost_terms import PRICE_KEYS, CostTerms, DemandTerm
from cosim.economics.meter import Meter
from cosim.economics.rates import Rates
from cosim.economics.tariff_keys import TariffKeys
from cosim.economics.urdb import UrdbRate
from cosim.timeline import Timeline

__all__ = ["PRICE_KEYS", "CostTerms", "DemandTerm", "Tariff"]

Signal = Callable[[str], Floats]  # gives one of the grid's signals, such as `price_per_kwh`, in some steps
_RULES = tuple(key for key in TariffKeys.model_fields if key not in PRICE_KEYS)
_MOST_KEPT = 64
_kept: dict[tuple[Any, ...], "Tariff"] = {}


class Tariff:
    """The rules of the bill, apart from the energy prices of each step."""

    def __init__(self, keys: TariffKeys, carries_as_sam: bool = False) -> None:
        self.keys, self.rates = keys, Rates(keys, carries_as_sam)

    @classmethod
    def of(cls, devices: Iterable[Component]) -> "Tariff":
        """The tariff of the grid among some devices. A user's own class of grid has at most a demand charge."""
        grid = next(device for device in devices if device.role == roles.GRID)
        file: UrdbRate | None = None
        if isinstance(grid, TariffKeys):
            file = getattr(grid, "_file", None)
            given = {key: getattr(grid, key) for key in _RULES}
        else:
            given = {"demand_charge_per_kw": float(getattr(grid, "demand_charge_per_kw", 0.0))}
        # By the identity of the lists, which is quick. A kept tariff holds them, so that no other takes their ids.
        name = (
            id(file),
            *grid.model_fields_set,
            *((v and id(v)) or 0 if type(v) is list else v for v in given.values()),
        )
        if (tariff := _kept.get(name)) is None:
            if len(_kept) >= _MOST_KEPT:
                _kept.clear()
            taken = file.keys_beside(grid.model_fields_set) if file else {}
            tariff = cls(TariffKeys.model_construct(**given | taken), "tariff" in taken)
            vars(tariff)["_sources"] = file, given
            _kept[name] = tariff
        return tariff

    @property
    def charges_demand(self) -> bool:
        return bool(self.rates.charges)

    @property
    def prices_months(self) -> bool:
        """Whether the cost of a kWh depends on the rest of its month."""
        return self.rates.has_tiers or self.rates.nets or self.rates.has_minimum

    @property
    def prices_steps_alone(self) -> bool:
        """Whether the bill is no more than the sum of what each step's energy costs."""
        return not (self.prices_months or self.charges_demand or self.keys.fixed_charge_per_month)

    def meter(self, timeline: Timeline, state: dict[str, float] | None = None, prefix: str = "") -> Meter:
        return Meter(self.rates, timeline, {} if state is None else state, prefix)

    def step_terms(self, signal: Signal) -> CostTerms:
        """The prices of the steps alone. Under net metering, export earns the import price."""
        return CostTerms.of((lambda _: signal("price_per_kwh")) if self.rates.nets else signal)

    def tally(self, signals: Mapping[str, Floats], totals: Totals, connected: bool) -> None:
        """Add a chunk of the grid's signals to the bill.

        All that is kept between chunks is in `totals`, which weights the steps and which a checkpoint holds.
        """
        import_kw, terms = signals["import_kw"], self.step_terms(signals.__getitem__)
        energy, losses = _costs_per_h(terms, import_kw, signals["import_kvar"], signals["loss_kw"])
        totals.integrate("energy_cost", energy, shared=True)
        totals.integrate("loss_cost", losses, shared=True)
        totals.add("_connected", connected or bool((abs(import_kw) > 0).any()))
        meter = self.meter(totals.timeline, totals.figures, totals.key("_meter_"))
        meter.add(totals.calendar, import_kw, terms.price_per_kwh, energy, totals.weights)

    def summarise(self, totals: Totals) -> None:
        """Add the charges that are known only when all chunks are in."""
        if totals.key("_connected") not in totals.figures:  # a class of grid that does its own tally
            return
        meter = self.meter(totals.timeline, totals.figures, totals.key("_meter_"))
        bill = Bill(self.rates, totals.timeline, meter.readings(), bool(totals["_connected"]))
        figures = bill.figures()
        figures["energy_cost"] -= bill.step_cost  # which `tally` has added
        for key, cost in figures.items():
            totals.add(key, cost, shared=True)
        totals.tables |= {f"bill/{column}": values for column, values in bill.table().items()}
        if totals.weights is None:
            for note in bill.notes():
                totals.note(note.code, note.text, note.remedy)

    def bill(
        self,
        timeline: Timeline,
        signal: Signal,
        import_kw: Floats,
        connected: bool = True,
        peak_kw: Floats | None = None,
    ) -> Bill:
        """The exact bill of an import. It and the signals are given for every step of the timeline.

        A reduced model may give another estimate of the import as `peak_kw`, for the demand charges.
        """
        meter, terms = self.meter(timeline), self.step_terms(lambda key: np.broadcast_to(signal(key), timeline.steps))
        import_kw = np.asarray(import_kw)
        meter.add(
            timeline.calendar, import_kw, terms.price_per_kwh, terms.energy_cost_per_h(import_kw), peak_kw=peak_kw
        )
        return Bill(self.rates, timeline, meter.readings(), connected)

    def terms(
        self, timeline: Timeline, signal: Signal, expected_kw: Floats, sample: Ints | None = None, repeats: bool = False
    ) -> CostTerms:
        """The bill for an optimiser. `expected_kw` is a likely import in every step of the timeline.

        `signal` gives the grid's prices in the steps of the `sample`, or else of the timeline. With `repeats`, the
        terms are those of a year that follows one like itself.
        """
        own = self.step_terms(signal)
        prices = {key: getattr(own, key) for key in PRICE_KEYS}
        if not (self.prices_months or self.keys.demand_charges or self.keys.fixed_charge_per_month):
            return CostTerms.of(prices.__getitem__, self.demand_terms(timeline, sample))
        whole = prices if sample is None else {key: self._spread(timeline, sample, prices[key]) for key in prices}
        expected = self.bill(timeline, whole.__getitem__, expected_kw)
        terms = CostTerms.of(whole.__getitem__, margins.demand_terms(self.rates, timeline, sample, expected, repeats))
        terms = margins.with_months(terms, self.rates, timeline, expected)
        if sample is not None:
            at_margin = {key: prices[key] + (getattr(terms, key) - whole[key])[sample] for key in prices}
            terms = replace(terms, months=(), **at_margin)
        return replace(terms, notes=list(margins.approximations(self.rates, expected)))

    def demand_terms(self, timeline: Timeline, sample: Ints | None = None) -> Sequence[DemandTerm]:
        """The steps on which demand is billed. The rates are right only where tiers do not fall: see `terms`."""
        return [term for term in margins.demand_terms(self.rates, timeline, sample, None) if len(term.steps)]

    def demand_cost(self, timeline: Timeline, import_kw: Floats) -> float:
        """The demand charges on an import that is known for every step of a run."""
        if not self.charges_demand:
            return 0.0
        return self.bill(timeline, lambda _: np.zeros(1), import_kw).figures()["demand_cost"]

    def fixed_cost(self, timeline: Timeline) -> float:
        """The fixed charges of a run."""
        if not self.keys.fixed_charge_per_month:
            return 0.0
        return sum(month.fixed for month in self.bill(timeline, lambda _: np.zeros(1), np.zeros(timeline.steps)).months)

    def _spread(self, timeline: Timeline, sample: Ints, prices: Floats) -> Floats:
        """A price for every step of the timeline: the mean of the sample's in its period."""
        shares = self.rates.period_shares(timeline.calendar, timeline.step_s)
        seen = shares[:, sample].sum(axis=1)
        means = np.where(seen > 0, shares[:, sample] @ prices / np.maximum(seen, 1e-9), prices.mean())
        return np.asarray(means @ shares)


def _costs_per_h(terms: CostTerms, import_kw: Floats, import_kvar: Floats, loss_kw: Floats) -> tuple[Floats, Floats]:
    """The cost of the energy, and the part of it that the network's losses cause. In an outage that part is 0."""
    price, export_price = terms.price_per_kwh, terms.export_price_per_kwh
    if (import_kw > loss_kw).all():  # the usual case, for speed
        return import_kw * price, loss_kw * price
    bought_kw = np.minimum(np.maximum(import_kw, 0), loss_kw)  # the rest of the losses would have been exported
    is_joined = (import_kw != 0) | (import_kvar != 0)  # a controller may hold the active power at exactly 0
    losses = (bought_kw * price + (loss_kw - bought_kw) * export_price) * is_joined
    return terms.energy_cost_per_h(import_kw), losses
