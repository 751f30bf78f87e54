"""A tariff as it was read, in plain data, for `cosim check`."""

import calendar
import math
from collections.abc import Sequence
from typing import Any

from cosim.device.fields import Varying
from cosim.economics.rates import Charge
from cosim.economics.tariff import Tariff
from cosim.economics.tariff_keys import EnergyTier, Ratchet

_LIMIT_UNITS = ("kWh", "kWh a day", "kWh per kW", "kWh per kW and day")
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def outline(tariff: Tariff, grid: Any) -> dict[str, Any] | None:
    """None if the tariff has no more than one price for import and one for export.

    A schedule has, for each month and each hour, the number of the energy period and those of the demand charges that
    depend on the time. Period 0 is all other times. Weekdays that are alike share one schedule.
    """
    keys, rates, file = tariff.keys, tariff.rates, getattr(grid, "_file", None)
    if tariff.prices_steps_alone and not keys.tariff:
        return None
    schedules: dict[bytes, dict[str, Any]] = {}
    timed = [number for number, charge in enumerate(rates.charges) if not charge.all_day]
    for weekday, day in enumerate(_DAYS if keys.tariff or timed else ()):
        periods, inside = rates.by_hour(weekday)
        demand = [[[n + 1 for n in timed if inside[n, month, hour]] for hour in range(24)] for month in range(12)]
        new = {"days": [], "energy": ((periods + 1) % len(rates.tiers)).tolist(), "demand": demand}
        schedules.setdefault(periods.tobytes() + inside.tobytes(), new)["days"].append(day)
    other_export = None if rates.nets else getattr(grid, "export_price_per_kwh", 0.0)
    energy = {}
    if not schedules or any(0 in hours for own in schedules.values() for hours in own["energy"]):
        energy["0"] = _prices(keys.tiers, getattr(grid, "price_per_kwh", 0.0), other_export, rates.nets)
    for number, period in enumerate(keys.tariff, 1):
        export = other_export if period.export_price_per_kwh is None else period.export_price_per_kwh
        energy[str(number)] = _prices(period.tiers, period.price_per_kwh or 0.0, export, rates.nets)
    return {
        "name": file.name if file else "",
        "energy": energy,
        "demand": {str(number): _charge(charge) for number, charge in enumerate(rates.charges, 1)},
        **{key: getattr(keys, key) for key in ("demand_interval", "fixed_charge_per_month", "holidays", "metering")},
        **{key: getattr(keys, key) for key in ("minimum_charge_per_month", "minimum_charge_per_year")},
        **{key: getattr(keys, key) for key in ("true_up_price_per_kwh", "true_up_month")},
        "not_applied": list(file.not_applied) if file else [],
        "schedules": list(schedules.values()),
    }


def _price(given: Varying | None) -> str:
    return f"{given:.6g}" if isinstance(given, int | float) else "a series"


def _prices(tiers: Sequence[EnergyTier], price: Varying, export_price: Varying | None, nets: bool) -> str:
    texts = []
    for tier in tiers:
        limits = [f"{x:,.10g} {unit}" for x, unit in zip(tier.limits, _LIMIT_UNITS, strict=True) if x < math.inf]
        texts.append(_price(tier.price_per_kwh) + f" up to {' or '.join(limits)}" * bool(limits))
    sold = [_price(tier.export_price_per_kwh) for tier in tiers if tier.export_price_per_kwh is not None]
    export = "" if nets else f"; export earns {', then '.join(sold) or _price(export_price)}"
    return (", then ".join(texts) or _price(price)) + export


def _charge(charge: Charge) -> str:
    limits = [f" up to {start:,.10g} kW" for start in charge.blocks.starts[1:]]
    text = ", then ".join(f"{rate:.6g}{limit}" for rate, limit in zip(charge.blocks.rates, [*limits, ""], strict=True))
    text += ", on all hours" * charge.all_day
    text += f", in {_months([month + 1 for month in sorted(charge.months)])}" * (len(charge.months) < 12)
    return "; ".join([text, *map(_ratchet, charge.ratchets)])


def _ratchet(ratchet: Ratchet) -> str:
    among = f" ({_months(ratchet.months)} only)" * bool(ratchet.months)
    return f"at least {100 * ratchet.share:g}% of the peak of the {ratchet.lookback_months} months before{among}"


def _months(months: Sequence[int]) -> str:
    return " ".join(calendar.month_abbr[month] for month in months)
