"""The connection to the upstream grid: its tariff and its limits. It meters all of the network's slack buses."""

import math
import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Setup, roles, signal_names
from cosim.device.fields import Kind, absent, mirrors
from cosim.device.review import Review, input_check, is_built_in, lowest
from cosim.device.roles import Totals
from cosim.economics.tariff import PRICE_KEYS, Tariff
from cosim.economics.tariff_keys import Period, TariffKeys
from cosim.economics.urdb import UrdbRate, read_urdb
from cosim.engine.inputs import Inputs, inputs_of
from cosim.errors import InputError, InputIssue
from cosim.notes import Note
from cosim.results.breaches import with_slack_kw
from cosim.series.lazy import piecewise
from cosim.series.record import duration_label
from cosim.timeline import HOUR_S

__all__ = ["Grid", "Period"]


def _as_text(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


class Grid(TariffKeys, Component):
    """The upstream grid and its tariff. It supplies whatever is needed. Its limits are counted when broken."""

    role = roles.GRID
    injects = False
    recorded = PRICE_KEYS

    connected: bool = Field(True, description="False makes the system stand alone.")
    urdb: Annotated[str | dict[str, Any] | None, BeforeValidator(_as_text)] = Field(
        None, description="A rate's JSON file from the US Utility Rate Database. Keys given here win over it."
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

    _file: UrdbRate | None = PrivateAttr(None)

    @field_validator("urdb")
    @classmethod
    def _can_be_read(cls, urdb: Any) -> Any:
        if urdb is not None:
            read_urdb(urdb)
        return urdb

    @model_validator(mode="after")
    def _read_once(self) -> Self:
        self._file = None if self.urdb is None else read_urdb(self.urdb)
        return self

    def prepare(self, setup: Setup) -> None:
        tariff = Tariff.of([self])
        keys, shares = tariff.keys, _shares(tariff, inputs_of(setup))
        if shares and not ("price_per_kwh" in self.model_fields_set or keys.tiers):
            uncovered = sum(shares[1:], shares[0]) < 1 - 1e-9
            if uncovered.any():
                problem = f"No period has a price for the step from {setup.timeline.label(int(uncovered.argmax()))}"
                raise InputError(
                    InputIssue(problem, "Add one, or give price_per_kwh for all other times", field="tariff")
                )
        for key in PRICE_KEYS:
            if shares or keys.tiers or (tariff.rates.nets and key != "price_per_kwh"):
                source = "price_per_kwh" if tariff.rates.nets else key
                own = getattr(keys.tiers[0], source) if keys.tiers else None
                base = setup.values(source) if own is None else np.broadcast_to(own, setup.timeline.steps)
                setup.feed(key, _blended(base, [period.first(source) for period in keys.tariff], shares))

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        import_kw = signals["import_kw"]
        Tariff.of([self]).tally(signals, totals, self.connected and self.in_service)
        for way, limit_kw, flow_kw in (
            ("import", self.import_limit_kw, import_kw),
            ("export", self.export_limit_kw, -import_kw),
        ):
            if limit_kw < math.inf:
                over = flow_kw > with_slack_kw(limit_kw)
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
        tariff = Tariff.of([self])
        shares = _shares(tariff, inputs_of(review))
        if shares and not any(share.any() for share in shares):
            yield review.idle("tariff", "no step of the run lies in a period", "Check its hours, weekdays and months")
        for key in (key for key in self.recorded if key in given and not _is_zero(getattr(self, key))):
            periods = [period for period in self.tariff if period.first(key) is not None]
            covered = sum(window.share_of_year() for period in periods for window in period.windows)
            if covered > 1 - 1e-9 and review.is_fixed("tariff"):
                text = "The periods of the tariff replace it at all times"
                yield review.overridden(key, text, "Remove it, or narrow the periods")
        yield from self._idle_rules(review, tariff, given)
        if self._file or tariff.rates.nets:
            return
        if review.values("export_price_per_kwh").any() and not _can_export(review):
            key = next(key for key in ("export_price_per_kwh", "tariff", "tiers") if key in given or key == "tiers")
            text = "The export price has no effect, since nothing can feed in"
            yield Note("idle_input", text, "Add generation or storage, or remove it", f"{review.place}.{key}")

    def _idle_rules(self, review: Review, tariff: Tariff, given: set[str]) -> Iterator[Note]:
        keys, nets = tariff.keys, tariff.rates.nets
        sells = [key for key in ("export_price_per_kwh",) if key in given and not _is_zero(self.export_price_per_kwh)]
        sells += ["tariff"] * any(period.first("export_price_per_kwh") for period in self.tariff)
        if nets and sells and review.is_fixed("metering"):
            remedy = "Set metering: net_billing, or give true_up_price_per_kwh for the year's surplus"
            yield review.idle(sells[0], "net metering sets export against import, and has no export price", remedy)
        if keys.true_up_price_per_kwh and not nets and review.is_fixed("metering"):
            yield review.idle("true_up_price_per_kwh", "only net metering has a surplus", "Set metering: net_metering")
        if self.demand_interval and not tariff.charges_demand:
            yield review.idle("demand_interval", "demand is not billed", "Add a demand charge, or remove it")
        if self.holidays and not any(
            w.weekdays for times in (*keys.tariff, *keys.demand_charges) for w in times.windows
        ):
            yield review.idle("holidays", "no period and no demand charge names weekdays", "Remove them")

    @input_check
    def _limits_of_the_bill(self, review: Review) -> Iterator[Note]:
        if review.stands_alone:
            return
        tariff, step_s = Tariff.of([self]), review.timeline.step_s
        if tariff.charges_demand and 0 < tariff.rates.interval_s < step_s:
            interval = duration_label(tariff.rates.interval_s)
            text = (
                f"Demand is billed on intervals of {interval}, and steps of {duration_label(step_s)} even out the "
                "peaks of those. The demand charge is likely too low"
            )
            yield Note("demand_interval", text, f"Set step: {interval}, with data as fine as that", "time.step")
        for name, rule in review.controllers.items() if tariff.rates.has_tiers else ():
            paths = (
                field.path for field in rule.declared.values() if field.kind is Kind.READS and "{_" not in field.path
            )
            if any("grid.price_per_kwh" in signal_names(path, name, rule) for path in paths):
                text = "It reads the price of the first tier, whichever tier the month has reached"
                remedy = "Set its thresholds by that price, or use day_ahead, which weighs the tiers"
                yield Note("tariff_approximated", text, remedy, f"controllers.{name}")
        if not self._file:
            return
        place, taken = f"{review.place}.urdb", self._file.keys_beside(self.model_fields_set)
        if self._file.not_applied:
            text = f"The bill leaves out what the rate says of {'; '.join(self._file.not_applied)}"
            yield Note("charge_not_applied", text, "If that applies to the site, write it with the grid's keys", place)
        matters = {"metering": "metering" in taken and _can_export(review), "tariff": "tariff" in taken}
        matters["netting"] = "metering" in taken and step_s != HOUR_S and _can_export(review)
        for about, text in self._file.assumed.items():
            if matters.get(about, "demand_charges" in taken):
                remedy = "Check the utility's rate sheet. Keys that the grid is given win over the file"
                yield Note("tariff_assumed", text, remedy, place)


def _shares(tariff: Tariff, inputs: Inputs) -> list[Floats]:
    """For each period, how much of each step lies in it."""
    periods, timeline = tariff.keys.tariff, inputs.timeline
    if not (tariff.keys.holidays or any(period.also for period in periods)):
        return list(map(inputs.share_of, periods))

    def share(period: int, first: int, end: int) -> Floats:
        part = timeline if end - first == timeline.steps else timeline.part(first, end)
        return np.asarray(tariff.rates.period_shares(part.calendar, part.step_s)[period])

    return inputs.remember_of(
        tariff, "shares", lambda: [piecewise(timeline.steps, partial(share, number)) for number in range(len(periods))]
    )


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
