"""The keys with which a scenario writes a tariff. A file of the Utility Rate Database is read into the same keys."""

import datetime as dt
import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cosim.device.fields import Varying
from cosim.series.windows import Window
from cosim.spec import Duration, Spec, seconds_of
from cosim.timeline import DAY_S

_LIMITS = ("up_to_kwh", "up_to_kwh_per_day", "up_to_kwh_per_kw", "up_to_kwh_per_kw_day")


class Times(Window):
    """A window, or several that count as one."""

    also: list[Window] = Field([], description="More windows that belong to it, such as other hours at weekends.")

    @property
    def windows(self) -> list[Window]:
        return [self, *self.also]


class EnergyTier(Spec):
    """A price for the month's kWh up to a limit. Of several limits, the lowest holds. The last tier has none."""

    price_per_kwh: float = Field(description="The import price within it.")
    export_price_per_kwh: float | None = Field(None, description="For the month's export within the same limits.")
    up_to_kwh: float = Field(math.inf, ge=0, description="Counted over all periods of the month.")
    up_to_kwh_per_day: float = Field(math.inf, ge=0, description="Times the days of the month.")
    up_to_kwh_per_kw: float = Field(math.inf, ge=0, description="Times the month's billed demand.")
    up_to_kwh_per_kw_day: float = Field(math.inf, ge=0, description="Times both.")

    @property
    def limits(self) -> tuple[float, ...]:
        return tuple(getattr(self, key) for key in _LIMITS)


class DemandTier(Spec):
    """A rate for the billed demand up to a limit. The last tier has none."""

    rate_per_kw: float = Field(description="For each kW within it, each month.")
    up_to_kw: float = Field(math.inf, ge=0, description="Where the next tier begins.")

    @property
    def limits(self) -> tuple[float, ...]:
        return (self.up_to_kw,)


def _in_order(tiers: Sequence[EnergyTier | DemandTier]) -> Any:
    if len({getattr(tier, "export_price_per_kwh", None) is None for tier in tiers}) > 1:
        raise ValueError("only some tiers have an export_price_per_kwh. Give one to all, or to none")
    if tiers and min(tiers[-1].limits) < math.inf:
        raise ValueError("the last tier has a limit, so what lies beyond has no price. Add a tier with no limit")
    for number, (tier, after) in enumerate(itertools.pairwise(tiers)):
        if min(tier.limits) == math.inf:
            raise ValueError(f"tier {number} has no limit, so the next is never reached. Give it one")
        pairs = [pair for pair in zip(tier.limits, after.limits, strict=True) if min(pair) < math.inf]
        if all(later <= limit < math.inf for limit, later in pairs):
            raise ValueError(f"the limit of tier {number + 1} is not above that of tier {number}. Count each from 0")
    return tiers


EnergyTiers = Annotated[list[EnergyTier], AfterValidator(_in_order)]


class Period(Times):
    """A time-of-use price."""

    price_per_kwh: float | None = Field(None, description="The import price within it.")
    export_price_per_kwh: float | None = Field(None, description="The export price within it. By default, the grid's.")
    tiers: EnergyTiers = Field([], description="In place of `price_per_kwh`.")

    @model_validator(mode="after")
    def _has_one_price(self) -> Self:
        if (self.price_per_kwh is None) == (not self.tiers):
            raise ValueError("give exactly one of price_per_kwh and tiers")
        return self

    def first(self, key: str) -> float | None:
        """One of its two prices, for the month's first kWh."""
        of_tier: float | None = getattr(self.tiers[0], key) if self.tiers else None
        return getattr(self, key) if of_tier is None else of_tier


class Ratchet(Spec):
    """The billed demand is at least a share of the highest peak of some earlier months."""

    share: float = Field(gt=0, le=1, description="Such as 0.8.")
    lookback_months: int = Field(11, ge=1, le=120, description="How many months before the billed one count.")
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field([], description="Only the peaks of these months count.")
    earlier_peak_kw: float | None = Field(None, ge=0, description="The peak of each month before the run.")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class DemandCharge(Times):
    """A charge on each month's highest import within a window."""

    rate_per_kw: float | None = Field(None, ge=0, description="For each kW of billed demand, each month.")
    tiers: Annotated[list[DemandTier], AfterValidator(_in_order)] = Field([], description="In place of `rate_per_kw`.")
    ratchet: Annotated[list[Ratchet] | Ratchet, AfterValidator(_listed)] = Field(
        [], description="One, or a list. It looks back at the charge's hours and weekdays, whatever its months."
    )

    @model_validator(mode="after")
    def _has_one_rate(self) -> Self:
        if (self.rate_per_kw is None) == (not self.tiers):
            raise ValueError("give exactly one of rate_per_kw and tiers")
        return self


def _holiday(given: Any) -> str:
    text = given.strftime("%Y-%m-%d") if isinstance(given, dt.date) else str(given)
    year = "2000-" if len(text) == len("12-25") else ""  # a leap year
    try:
        return dt.date.fromisoformat(year + text).isoformat().removeprefix(year)
    except ValueError:
        raise ValueError(f"'{text}' is not a date. Write it as 2025-11-27, or as 12-25 for every year") from None


def _part_of_a_day(interval: str) -> str:
    if not seconds_of(interval) or DAY_S % seconds_of(interval):
        raise ValueError(f"{interval} does not divide a day. Give a length such as 15min, 30min or 1h")
    return interval


class TariffKeys(Spec):
    """The grid's keys that make its tariff."""

    price_per_kwh: Varying = Field(0.0, description="The import price, outside the periods of `tariff`.")
    export_price_per_kwh: Varying = Field(0.0, description="What export earns.")
    tiers: EnergyTiers = Field([], description="In place of `price_per_kwh`: prices by the month's kWh.")
    tariff: list[Period] = Field([], description="Time-of-use periods, which must not overlap.")
    demand_charge_per_kw: float = Field(
        0.0, ge=0, description="On each calendar month's highest import. Part of a month pays its share."
    )
    demand_charges: list[DemandCharge] = Field([], description="Charges by time of use or season. They add up.")
    demand_interval: Annotated[Duration, AfterValidator(_part_of_a_day)] | None = Field(
        None, description="Demand is the mean import in each such interval of the clock. By default, in each step."
    )
    fixed_charge_per_month: float = Field(0.0, description="Due whatever the import.")
    minimum_charge_per_month: float = Field(0.0, ge=0, description="A month's lower bill is topped up to it.")
    minimum_charge_per_year: float = Field(0.0, ge=0, description="The same for a year's bills, at the true-up.")
    holidays: list[Annotated[str, BeforeValidator(_holiday)]] = Field(
        [], description="Days that the tariff takes as Sundays, such as 2025-11-27, or 12-25 for every year."
    )
    metering: Literal["net_billing", "net_metering"] = Field(
        "net_billing", description="Whether export earns the export price, or is set against import kWh for kWh."
    )
    true_up_price_per_kwh: float = Field(0.0, description="Under net metering, what a year's surplus earns.")
    true_up_month: int | None = Field(
        None, ge=1, le=12, description="The last month of the billing year. By default, that of the run's first year."
    )

    @model_validator(mode="after")
    def _prices_are_clear(self) -> Self:
        if self.tiers and "price_per_kwh" in self.model_fields_set:
            raise ValueError("both price_per_kwh and tiers are given. Keep one")
        for (first, one), (second, other) in itertools.combinations(enumerate(self.tariff), 2):
            if any(itertools.starmap(Window.overlaps, itertools.product(one.windows, other.windows))):
                raise ValueError(
                    f"periods {first} and {second} of the tariff overlap. Narrow their hours, weekdays or months"
                )
        return self
