"""The value of money over time, and the items of `total_cost`.

Payments fall at the end of a year. Equations 2 to 5 are those of
Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019.
DOI 10.1109/JSYST.2019.2900081.

Equations 13 to 21, whose period is a day, are those of
Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active distribution system based on fuzzy
multi-objective bi-level optimization", Journal of Modern Power Systems and Clean Energy 6(2), 342-355, 2018.
DOI 10.1007/s40565-017-0332-x.
"""

import math
from collections.abc import Mapping

from cosim.economics.ageing import cell_life_years
from cosim.economics.costs import Asset, Costs, EconomicsSpec, Owned, PricedStorage

YEAR_H = 8760.0
# loss_cost is not among them: losses are bought with the rest of the energy.
_OPERATING_ITEMS = (
    "energy_cost",
    "demand_cost",
    "fixed_cost",
    "fuel_cost",
    "start_cost",
    "reserve_cost",
    "unserved_cost",
)
_DEVICE_ITEMS = ("capital_cost", "replacement_cost", "fixed_om_cost", "variable_om_cost")
COST_ITEMS = (*_OPERATING_ITEMS, "loss_growth_cost", *_DEVICE_ITEMS, "deferral_benefit", "total_cost")


def effective_interest(interest_rate: float, inflation_rate: float) -> float:
    """The real rate, which discounts amounts stated in today's money (eq. 3)."""
    return (interest_rate - inflation_rate) / (1 + inflation_rate)


def present_value(amount: float, rate: float, years: float) -> float:
    """Today's worth of one payment after `years` (eq. 4)."""
    return amount * math.exp(-years * math.log1p(rate))


def present_value_factor(rate: float, years: float, growth_rate: float = 0.0) -> float:
    """Today's worth of 1 a year (eq. 2), or of a payment that starts at 1 and grows each year (eq. 5)."""
    net_rate = effective_interest(rate, growth_rate)
    # expm1 keeps the digits where the net rate is near zero.
    level = -math.expm1(-years * math.log1p(net_rate)) / net_rate if net_rate else years
    return level / (1 + growth_rate)


def capital_recovery_factor(rate: float, years: float) -> float:
    """The yearly payment that repays an investment of 1 (eq. 15)."""
    return 1 / present_value_factor(rate, years)


def payback_years(investment: float, yearly_saving: float, rate: float = 0.0) -> float | None:
    """When the savings, discounted at `rate`, have repaid the investment: eq. 2 solved for the years. None if never."""
    if yearly_saving <= 0 or rate * investment >= yearly_saving:
        return None
    simple = max(investment, 0.0) / yearly_saving
    return -math.log1p(-rate * simple) / math.log1p(rate) if rate else simple


def itemise(devices: Owned, economics: EconomicsSpec, summary: Mapping[str, float], hours: float) -> dict[str, float]:
    """The cost figures that follow from the summary of a run of `hours` (eq. 13)."""
    items: dict[str, float] = {}
    if economics.unserved_cost_per_kwh and "unserved_kwh" in summary:
        items["unserved_cost"] = economics.unserved_cost_per_kwh * summary["unserved_kwh"]
    items["operating_cost"] = math.fsum(items.get(key, summary.get(key, 0.0)) for key in _OPERATING_ITEMS)
    by_device = {
        name: _device_items(name, device, costs, economics, summary, hours)
        for name, (device, costs) in priced_devices(devices).items()
    }
    if by_device:
        items |= {key: math.fsum(own[key] for own in by_device.values()) for key in ("investment", *_DEVICE_ITEMS)}
    if economics.loss_growth_rate and "loss_cost" in summary:
        items["loss_growth_cost"] = summary["loss_cost"] * _mean_loss_growth(economics)
    if economics.upgrade_cost_per_kw and "peak_shaved_kw" in summary:
        items["deferral_benefit"] = _yearly_deferral(devices, economics, summary) * hours / YEAR_H
    owed = math.fsum(items.get(key, 0.0) for key in ("operating_cost", "loss_growth_cost", *_DEVICE_ITEMS))
    items["total_cost"] = owed - items.get("deferral_benefit", 0.0)
    return items | {f"{name}.{key}": value for name, own in by_device.items() for key, value in own.items()}


def priced_devices(devices: Owned) -> dict[str, tuple[Asset, Costs]]:
    return {
        name: (device, device.costs)
        for name, device in sorted(devices.items())
        if isinstance(device, Asset) and device.costs is not None
    }


def investment(costs: Costs, power_kw: float, energy_kwh: float) -> float:
    fixed = costs.capital_fixed if power_kw or energy_kwh else 0.0
    return costs.capital_per_kw * power_kw + costs.capital_per_kwh * energy_kwh + fixed


def replacement_price(costs: Costs, power_kw: float, energy_kwh: float) -> float:
    per_kwh = costs.capital_per_kwh if costs.replacement_per_kwh is None else costs.replacement_per_kwh
    return costs.replacement_per_kw * power_kw + per_kwh * energy_kwh


def yearly_costs(
    costs: Costs, economics: EconomicsSpec, power_kw: float, energy_kwh: float, cell_life: float = math.inf
) -> dict[str, float]:
    """What owning a device costs each year, in equal payments over its life (eqs. 14 to 16)."""
    rate = real_rate(economics)
    recovery = capital_recovery_factor(rate, costs.life_years)
    replacement = replacement_price(costs, power_kw, energy_kwh)
    return {
        "capital_cost": investment(costs, power_kw, energy_kwh) * recovery,
        "replacement_cost": replacement * _replacement_factor(costs, rate, cell_life) * recovery,
        "fixed_om_cost": costs.om_per_kw_year * power_kw + costs.om_per_kwh_year * energy_kwh,
    }


def real_rate(economics: EconomicsSpec) -> float:
    return effective_interest(economics.interest_rate, economics.inflation_rate)


def _replacement_factor(costs: Costs, rate: float, cell_life: float) -> float:
    """Today's worth of all the replacements in a device's life, if each costs 1."""
    if costs.replacement_at_years:
        return sum(present_value(1, rate, age) for age in costs.replacement_at_years if age < costs.life_years)
    if cell_life >= costs.life_years:
        return 0.0
    lives = costs.life_years / cell_life
    count = math.ceil(lives) - 1
    bought = present_value_factor(math.expm1(cell_life * math.log1p(rate)), count)
    # Crediting what is left of the last cells keeps the cost from jumping with their life.
    return bought - present_value(count + 1 - lives, rate, costs.life_years)


def _device_items(
    name: str, device: Asset, costs: Costs, economics: EconomicsSpec, summary: Mapping[str, float], hours: float
) -> dict[str, float]:
    years, power_kw, energy_kwh = hours / YEAR_H, device.priced_kw, device.priced_kwh
    items = {"investment": investment(costs, power_kw, energy_kwh)}
    costs, cell_life = worn(costs, yearly_wear(name, device, summary, hours))
    if isinstance(device, PricedStorage) and device.ageing:
        items["cell_life_years"] = min(cell_life, costs.life_years)
    if costs.life_running_hours:
        items["life_years"] = costs.life_years
    items |= {key: v * years for key, v in yearly_costs(costs, economics, power_kw, energy_kwh, cell_life).items()}
    # A model without a chronology cannot count the hours of operation; the paper's tables take them all.
    operating_hours = summary.get(f"{name}.operating_hours", hours)
    output_kwh = delivered_kwh(name, device, summary)
    items["variable_om_cost"] = (
        costs.om_per_kw_hour * power_kw * operating_hours + costs.om_per_kwh_delivered * output_kwh  # eq. 17
    )
    return items


def delivered_kwh(name: str, device: Asset, summary: Mapping[str, float]) -> float:
    return summary.get(f"{name}.{'discharged' if isinstance(device, PricedStorage) else 'generation'}_kwh", 0.0)


def yearly_wear(name: str, device: Asset, summary: Mapping[str, float], hours: float) -> float:
    """The share of a battery's cells, or of a generator's running hours, that a year like this run uses up."""
    if isinstance(device, PricedStorage) and device.ageing:
        return 1 / cell_life_years(device.ageing, _cycle_wear(name, device, summary), hours / YEAR_H)
    if device.costs and device.costs.life_running_hours:
        return summary.get(f"{name}.running_hours", hours) / hours * YEAR_H / device.costs.life_running_hours
    return 0.0


def worn(costs: Costs, wear_per_year: float) -> tuple[Costs, float]:
    """The costs with the life that this wear leaves a generator, and the life in years of a battery's cells."""
    years = 1 / wear_per_year if wear_per_year > 0 else math.inf
    if costs.life_running_hours:
        return costs.model_copy(update={"life_years": min(costs.life_years, years)}), math.inf
    return costs, years


def _cycle_wear(name: str, device: PricedStorage, summary: Mapping[str, float]) -> float:
    """The wear from rainflow counting. Without a chronology, all discharge counts as cycles of the rated depth."""
    if (counted := summary.get(f"{name}.cycle_wear")) is not None:
        return counted
    if not (device.ageing and device.ageing.cycle_life and device.priced_kwh):
        return 0.0
    lifetime_kwh = device.priced_kwh * device.ageing.cycle_depth * device.ageing.cycle_life
    return summary.get(f"{name}.discharged_kwh", 0.0) / lifetime_kwh


def _mean_loss_growth(economics: EconomicsSpec) -> float:
    """By what share growing losses exceed steady ones in present value (Hong and Wu's eq. 5 over their eq. 2)."""
    rate, years = real_rate(economics), economics.horizon_years or 1.0
    return present_value_factor(rate, years, economics.loss_growth_rate) / present_value_factor(rate, years) - 1


def _yearly_deferral(devices: Owned, economics: EconomicsSpec, summary: Mapping[str, float]) -> float:
    """The yearly worth of the network upgrade that peak shaving defers (eq. 21).

    It is spread over the longest life of the batteries that are built, and is negative where charging raises the peak.
    """
    lives = [
        costs.life_years
        for device, costs in priced_devices(devices).values()
        if isinstance(device, PricedStorage) and (device.priced_kw or device.priced_kwh)
    ]
    if not lives:
        return 0.0
    shaved_kw = summary["peak_shaved_kw" if economics.upgrade_peak == "run" else "daily_peak_shaved_kw"]
    return economics.upgrade_cost_per_kw * shaved_kw * capital_recovery_factor(real_rate(economics), max(lives))
