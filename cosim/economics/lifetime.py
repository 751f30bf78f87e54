"""What one design costs in each year of a horizon, in today's money.

Row 0 of a ledger is the start, and row n the end of year n. If all years are alike, and there is no incentive and no
salvage, its present value is that of `total_cost` paid every year.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.economics import cash_flows
from cosim.economics.cash_flows import YEAR_H, present_value_factor, priced_devices, real_rate
from cosim.economics.costs import Asset, Costs, EconomicsSpec, Owned

# How a design runs: for each figure, its amount in years 1, 2 and on, at the first year's prices. The last one repeats.
Operation = Mapping[str, Sequence[float]]
ITEMS = ("investment", "incentives", "electricity", "fuel", "om", "replacement", "other", "salvage", "timing")
_ROUNDING_YEARS = 1e-9


def operation_of(devices: Owned, summary: Mapping[str, float], hours: float) -> dict[str, float]:
    """The figures of an `Operation` for a year that is like a run of `hours`."""

    def yearly(*keys: str) -> float:
        return math.fsum(summary.get(key, 0.0) for key in keys) * YEAR_H / hours

    figures = {
        "electricity": yearly("operating_cost") - yearly("fuel_cost", "start_cost", "reserve_cost", "unserved_cost"),
        "ratchet": yearly("ratchet_carryover_cost"),
        "fuel": yearly("fuel_cost"),
        "om": yearly("variable_om_cost", "start_cost", "reserve_cost"),
        "other": yearly("unserved_cost", "loss_growth_cost") - yearly("deferral_benefit"),
        "served_kwh": yearly("demand_kwh") - yearly("unserved_kwh"),
        "unserved_kwh": yearly("unserved_kwh"),
    }
    for name, device in devices.items():
        if isinstance(device, Asset):
            if wear := cash_flows.yearly_wear(name, device, summary, hours):
                figures[f"{name}.wear"] = wear
            if device.costs and device.costs.incentive_per_kwh_delivered:
                figures[f"{name}.delivered_kwh"] = cash_flows.delivered_kwh(name, device, summary) * YEAR_H / hours
    return figures


def mean_wear(operation: Operation, name: str) -> float:
    return float(np.mean(operation.get(f"{name}.wear", 0.0)))


def replacement_ages(costs: Costs, cell_life: float) -> Floats:
    """The ages at which parts are replaced within one life of a device."""
    if costs.replacement_at_years:
        return np.array(sorted(age for age in costs.replacement_at_years if age < costs.life_years))
    return cell_life * np.arange(1.0, math.ceil(costs.life_years / cell_life - _ROUNDING_YEARS))


class Ledger:
    """Payments by item and year. A cost is positive.

    One that falls within a year is listed in that year, and `timing` has its interest until the year's end. So each
    row is discounted by whole years, and the present value does not jump when a date passes a year's end.
    """

    def __init__(self, economics: EconomicsSpec, horizon_years: float) -> None:
        self.rate, self.horizon_years = real_rate(economics), horizon_years
        self.years = np.arange(math.ceil(horizon_years - _ROUNDING_YEARS) + 1)
        self.discount: Floats = (1 + self.rate) ** -self.years.astype(float)
        ends = np.minimum(self.years, horizon_years)
        self.shares: Floats = np.diff(ends, prepend=0)  # of each year, that lies within the horizon
        self.worth: Floats = np.diff([present_value_factor(self.rate, end) for end in ends], prepend=0)  # of 1 a year
        self.items = {item: np.zeros(len(self.years)) for item in ITEMS}
        self.served_kwh = np.zeros(len(self.years))  # at the rate of a whole year

    @classmethod
    def of(cls, devices: Owned, economics: EconomicsSpec, operation: Operation, horizon_years: float) -> "Ledger":
        ledger = cls(economics, horizon_years)
        rises = {"electricity": economics.electricity_escalation_rate, "fuel": economics.fuel_escalation_rate}
        paid = {item: ledger.by_year(operation[item]) for item in ("electricity", "fuel", "om", "other")}
        paid["electricity"] += ledger.by_year(operation.get("ratchet", [0])) * (ledger.years > 1)
        for item, amounts in paid.items():
            ledger.pay_yearly(item, amounts * (1 + rises.get(item, 0)) ** (ledger.years - 1.0))
        ledger.served_kwh = ledger.by_year(operation["served_kwh"])
        for name, (device, costs) in priced_devices(devices).items():
            costs, cell_life = cash_flows.worn(costs, mean_wear(operation, name))
            ledger.own(costs, device.priced_kw, device.priced_kwh, cell_life)
            paid_kwh = ledger.by_year(operation.get(f"{name}.delivered_kwh", [0]))
            paid_kwh *= ledger.years <= costs.incentive_years
            ledger.pay_yearly("incentives", -costs.incentive_per_kwh_delivered * paid_kwh)
        return ledger

    @property
    def total(self) -> Floats:
        return np.asarray(sum(self.items.values()))

    @property
    def present_cost(self) -> float:
        return float(self.total @ self.discount)

    @property
    def level_cost(self) -> float:
        """The equal yearly payment that has the same present value."""
        return self.present_cost / float(self.worth.sum())

    @property
    def cost_per_kwh(self) -> float | None:
        """The levelised cost: all costs over the demand that is served, both discounted."""
        kwh = float(self.served_kwh @ self.worth)
        return self.present_cost / kwh if kwh > 0 else None

    def by_year(self, amounts: Sequence[float]) -> Floats:
        return np.array(amounts, float)[np.clip(self.years - 1, 0, len(amounts) - 1)]

    def pay_yearly(self, item: str, amounts: Floats | float) -> None:
        self.items[item] += amounts * self.shares
        if self.shares[-1] < 1:
            self.items["timing"][-1] += (amounts * (self.worth / self.discount - self.shares))[-1]

    def pay_at(self, item: str, dates: Floats | Sequence[float], amount: float) -> None:
        rows = np.ceil(np.subtract(dates, _ROUNDING_YEARS)).astype(int)
        early = rows - np.asarray(dates)
        np.add.at(self.items[item], rows, amount)
        np.add.at(self.items["timing"], rows, amount * ((1 + self.rate) ** (early * (early > _ROUNDING_YEARS)) - 1))

    def own(self, costs: Costs, power_kw: float, energy_kwh: float, cell_life: float = math.inf) -> None:
        """Enter a device: its purchases, replacements, fixed O&M, grant and salvage."""
        life, horizon, before = costs.life_years, self.horizon_years, self.present_cost
        price = cash_flows.investment(costs, power_kw, energy_kwh)
        part_price = cash_flows.replacement_price(costs, power_kw, energy_kwh)
        ages = replacement_ages(costs, cell_life)
        cells_left = len(ages) + 1 - life / cell_life if len(ages) and not costs.replacement_at_years else 0.0
        at_the_end = costs.salvage_share * price + cells_left * part_price

        bought = np.asarray(life * np.arange(math.ceil(horizon / life - _ROUNDING_YEARS)), np.float64)
        replaced, ended = np.add.outer(bought, ages).ravel(), bought + life
        self.pay_at("investment", bought[:1], price)
        self.pay_at("replacement", bought[1:], price)
        self.pay_at("replacement", replaced[replaced < horizon - _ROUNDING_YEARS], part_price)
        self.pay_at("salvage", np.minimum(ended[ended < horizon + _ROUNDING_YEARS], horizon), -at_the_end)
        if ended[-1] >= horizon + _ROUNDING_YEARS:
            # Credit what has been paid beyond level payments for the years of use.
            growth = 1 + self.rate
            one_life = price + part_price * float(np.sum(growth**-ages)) - at_the_end * growth**-life
            used = one_life / present_value_factor(self.rate, life) * float(self.worth.sum())
            # What a grant paid for is not credited. Else a short horizon would make a useless device pay.
            used += costs.incentive_share * price * max(1 - self.worth.sum() / present_value_factor(self.rate, life), 0)
            self.pay_at("salvage", [horizon], (used - (self.present_cost - before)) * growth**horizon)
        self.pay_at("incentives", [0.0], -costs.incentive_share * price)
        self.pay_yearly("om", costs.om_per_kw_year * power_kw + costs.om_per_kwh_year * energy_kwh)


def level_cost_of_owning(
    costs: Costs, economics: EconomicsSpec, horizon_years: float, power_kw: float, energy_kwh: float
) -> float:
    """For an optimiser: a device's yearly cost, without what depends on its use."""
    ledger = Ledger(economics, horizon_years)
    ledger.own(costs, power_kw, energy_kwh)
    return ledger.level_cost


def level_factor(economics: EconomicsSpec, horizon_years: float, growth_rate: float) -> float:
    """For an optimiser: the level yearly amount that is worth as much as one that starts at 1 and grows."""
    ledger = Ledger(economics, horizon_years)
    return float(np.average((1 + growth_rate) ** (ledger.years - 1.0), weights=ledger.worth))
