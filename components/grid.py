"""The connection to the upstream grid: its tariff and its limits. It meters all of the network's slack buses."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Setup, roles
from cosim.device.fields import Varying, absent, mirrors
from cosim.device.review import Review, input_check, is_built_in, lowest
from cosim.device.roles import Totals
from cosim.economics.tariff import PRICE_KEYS, Tariff
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue
from cosim.notes import Note
from cosim.series.windows import Window

_ROUNDING = 1e-6  # of a limit, and in kW


class Period(Window):
    """A time-of-use price."""

    price_per_kwh: float = Field(description="The import price within it.")
    export_price_per_kwh: float | None = Field(None, description="The export price within it. By default, the grid's.")


class Grid(Component):
    """The upstream grid and its tariff. It supplies whatever is needed. Its limits are counted when broken."""

    role = roles.GRID
    injects = False
    recorded = PRICE_KEYS

    connected: bool = Field(True, description="False makes the system stand alone.")
    price_per_kwh: Varying = Field(0.0, description="The import price, outside the periods of `tariff`.")
    export_price_per_kwh: Varying = Field(0.0, description="What export earns.")
    tariff: list[Period] = Field([], description="Time-of-use periods, which must not overlap.")
    demand_charge_per_kw: float = Field(
        0.0, ge=0, description="On each calendar month's highest import. Part of a month pays its share."
    )
    import_limit_kw: float = Field(
        math.inf,
        ge=0,
        description="Import beyond it is counted as a violation, not prevented: `peak_shaving` does that.",
    )
    export_limit_kw: float = Field(
        math.inf,
        ge=0,
        description="Export beyond it is counted as a violation, not prevented: `export_limit` does that.",
    )

    import_kw = mirrors("network.import_kw", "Negative on export.")
    import_kvar = mirrors("network.import_kvar", "Reactive power from the grid.")
    loss_kw = mirrors("network.loss_kw", "The network's losses.")
    p_kw = q_kvar = absent()  # it would always be 0, and be taken for the import

    @model_validator(mode="after")
    def _periods_are_apart(self) -> Self:
        for (first, one), (second, other) in itertools.combinations(enumerate(self.tariff), 2):
            if one.overlaps(other):
                raise ValueError(
                    f"periods {first} and {second} of the tariff overlap. Narrow their hours, weekdays or months"
                )
        return self

    def prepare(self, setup: Setup) -> None:
        if self.tariff:
            shares = [setup.share_of(period) for period in self.tariff]
            uncovered = sum(shares[1:], shares[0]) < 1 - 1e-9
            if uncovered.any() and "price_per_kwh" not in self.model_fields_set:
                problem = f"No period has a price for the step from {setup.timeline.label(int(uncovered.argmax()))}"
                raise InputError(
                    InputIssue(problem, "Add one, or give price_per_kwh for all other times", field="tariff")
                )
            for key in self.recorded:
                setup.feed(key, _blended(setup.values(key), [getattr(period, key) for period in self.tariff], shares))

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        import_kw = signals["import_kw"]
        Tariff.of([self]).tally(signals, totals)
        for way, limit_kw, flow_kw in (
            ("import", self.import_limit_kw, import_kw),
            ("export", self.export_limit_kw, -import_kw),
        ):
            if limit_kw < math.inf:
                over = flow_kw > limit_kw * (1 + _ROUNDING) + _ROUNDING
                totals.integrate(f"{way}_violation_hours", over, shared=True)
                totals.integrate(f"{way}_violation_kwh", np.where(over, flow_kw - limit_kw, 0), shared=True)

    def summarise(self, totals: Totals) -> None:
        Tariff.of([self]).summarise(totals)

    def _limits_at_grid(self) -> dict[str, float]:
        return {"import_limit_kw": 1.0, "export_limit_kw": -1.0}

    @input_check
    def _idle_keys(self, review: Review) -> Iterator[Note]:
        given = self.model_fields_set - {"type", "bus", "connected", "in_service"}
        if review.stands_alone:
            watched = any(not is_built_in(rule) for rule in review.controllers.values())
            if keys := [key for key in sorted(given) if not (watched or _is_zero(getattr(self, key)))]:
                text = f"It is not connected, so there is no effect of {', '.join(keys)}"
                yield Note("idle_input", text, "Remove that, or set connected: true", review.place)
            return
        if self.tariff and not any(inputs_of(review).share_of(period).any() for period in self.tariff):
            yield review.idle("tariff", "no step of the run lies in a period", "Check its hours, weekdays and months")
        for key in (key for key in self.recorded if key in given and not _is_zero(getattr(self, key))):
            periods = [period for period in self.tariff if getattr(period, key) is not None]
            if sum(map(Period.share_of_year, periods)) > 1 - 1e-9 and review.is_fixed("tariff"):
                text = "The periods of the tariff replace it at all times"
                yield review.overridden(key, text, "Remove it, or narrow the periods")
        if review.values("export_price_per_kwh").any() and not _can_export(review):
            key = "export_price_per_kwh" if "export_price_per_kwh" in given else "tariff"
            text = "The export price has no effect, since nothing can feed in"
            yield Note("idle_input", text, "Add generation or storage, or remove it", f"{review.place}.{key}")


def _is_zero(value: object) -> bool:
    return isinstance(value, float | list) and not value


def _can_export(review: Review) -> bool:
    if review.with_role(roles.SOURCE, roles.STORAGE, roles.GENERATOR) or not review.is_fixed("components", "network"):
        return True
    net_kw = review.net_load_kw()
    return net_kw is None or lowest(net_kw) < 0 or bool((inputs_of(review).network.injections.p_kw < 0).any())


def _blended(base: Floats, prices: list[float | None], shares: list[Floats]) -> Floats:
    """The price in each step, given each period's share of it. A step that straddles periods pays their mean."""
    given = [(price, share) for price, share in zip(prices, shares, strict=True) if price is not None]
    if not given:
        return base
    rest = 1 - sum(share for _, share in given)
    return sum((price * share for price, share in given), base * rest)
