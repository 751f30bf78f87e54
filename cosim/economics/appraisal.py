"""Whether a design pays: its cash flow against a baseline, and the NPV, IRR, paybacks and levelised cost of that."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.economics.cash_flows import YEAR_H, payback_years, present_value_factor, priced_devices
from cosim.economics.costs import EconomicsSpec, Owned
from cosim.economics.lifetime import ITEMS, Ledger, Operation, operation_of

CashFlow = dict[str, list[float]]  # columns, with a row for the start and one for each year
_ROUNDING = 1e-9  # of the largest amount


class CostedDesign(NamedTuple):
    """A design, and the summary of a run of `hours`. Without an `operation`, every year is like that run."""

    devices: Owned
    economics: EconomicsSpec
    summary: Mapping[str, float]
    hours: float
    operation: Operation | None = None

    def ledger(self, horizon_years: float) -> Ledger:
        operation = self.operation or {k: [v] for k, v in operation_of(self.devices, self.summary, self.hours).items()}
        return Ledger.of(self.devices, self.economics, operation, horizon_years)


def appraise(
    design: CostedDesign, baseline: CostedDesign, horizon_years: float | None = None
) -> tuple[dict[str, float | None], CashFlow]:
    """The figures, of which one that does not exist is None, and the cash flow. A gain is positive."""

    def excess(key: str) -> float:
        return design.summary.get(key, 0.0) - baseline.summary.get(key, 0.0)

    baseline = baseline._replace(economics=design.economics)
    life_years = _life_of_additions(design, baseline)
    horizon_years = horizon_years or design.economics.horizon_years or life_years
    own, other = design.ledger(horizon_years), baseline.ledger(horizon_years)
    flow = _cash_flow(own, other)
    npv = flow["cumulative_present_value"][-1]
    real_irr = internal_rate(np.array(flow["net"]), own.rate)
    saving = (excess("capital_cost") - excess("total_cost")) * YEAR_H / design.hours

    # The credit for the life that a short horizon leaves over repays nothing, so paybacks look at the whole life.
    whole = (design.ledger(life_years), baseline.ledger(life_years)) if life_years > horizon_years else (own, other)
    net, timing = whole[1].total - whole[0].total, whole[1].items["timing"] - whole[0].items["timing"]
    simple = _payback(net - timing, whole[0].shares, 0.0)
    if (
        simple is None
        and (at_this_pace := payback_years(float(-net[0]), saving))
        and at_this_pace > whole[0].horizon_years
    ):
        simple = at_this_pace
    figures = {
        "investment": excess("investment"),
        "yearly_saving": saving,
        "npv": npv,
        "irr": None if real_irr is None else (1 + real_irr) * (1 + design.economics.inflation_rate) - 1,
        "real_irr": real_irr,
        "payback_years": simple,
        "discounted_payback_years": _payback(net, whole[0].shares, own.rate),
        "levelised_cost_per_kwh": own.cost_per_kwh,
        "baseline_levelised_cost_per_kwh": other.cost_per_kwh,
        "horizon_years": horizon_years,
    }
    return figures, flow


def _cash_flow(own: Ledger, other: Ledger) -> CashFlow:
    columns = {item: other.items[item] - own.items[item] for item in ITEMS}
    noise = 1e-12 * np.abs(own.total).max()  # what rounding leaves of two equal amounts
    columns = {item: np.where(np.abs(amounts) > noise, amounts, 0.0) for item, amounts in columns.items()}
    net = np.sum(list(columns.values()), axis=0)
    columns |= {"net": net, "cumulative": np.cumsum(net), "present_value": net * own.discount}
    columns["cumulative_present_value"] = np.cumsum(columns["present_value"])
    columns |= {"design_cost": own.total, "baseline_cost": other.total, "served_kwh": own.served_kwh * own.shares}
    return {key: values.tolist() for key, values in {"year": own.years, **columns}.items()}


def internal_rate(net: Floats, rate: float) -> float | None:
    """The rate at which an investment's NPV is 0. Of several, the nearest to `rate` on the side that the NPV shows."""
    if net[0] >= 0:
        return None
    roots = np.roots(net[::-1])  # in the discount factor
    rates = 1 / roots.real[(roots.real > 0) & (np.abs(roots.imag) < _ROUNDING)] - 1
    side = 1 if np.polyval(net[::-1], 1 / (1 + rate)) > 0 else -1
    rates = rates[side * (rates - rate) > -_ROUNDING]
    return float(rates[np.abs(rates - rate).argmin()]) if len(rates) else None


def _payback(net: Floats, shares: Floats, rate: float) -> float | None:
    """When the discounted sum of the cash flow turns positive for the last time. None if it does not end so."""
    balance = np.cumsum(net * (1 + rate) ** -np.arange(float(len(net))))
    noise = _ROUNDING * np.abs(net).max()
    if not len(owing := np.flatnonzero(balance < -noise)):
        return 0.0 if balance[-1] > noise else None
    if (year := int(owing[-1])) == len(net) - 1:
        return None
    share = float(shares[year + 1])
    per_year = net[year + 1] / (1 + rate) / present_value_factor(rate, share)
    return year + min(payback_years(float(-balance[year] * (1 + rate) ** year), float(per_year), rate) or share, share)


def _life_of_additions(design: CostedDesign, baseline: CostedDesign) -> float:
    """The longest life of what the design buys beyond the baseline, or else of all that is priced, or else a year."""
    lives = {name: costs.life_years for name, (_, costs) in priced_devices(design.devices).items()}
    added = [n for n in lives if design.summary.get(f"{n}.investment") != baseline.summary.get(f"{n}.investment")]
    return max((lives[name] for name in added or lives), default=1.0)
