"""Charge electric cars within a limit, at the cheapest times, or both."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from cosim import jit
from cosim.arrays import Floats
from cosim.device import Controller, Setup, roles
from cosim.device.cars import CAR, all_cars, cut_to, planned_kwh
from cosim.device.fields import Varying, reads, reads_each, scratch, signal, state, writes_each
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.engine.inputs import inputs_of
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError, InputIssue
from cosim.formatting import quantity
from cosim.jit import Clock, compiled
from cosim.notes import Note
from cosim.timeline import HOUR_S

from ._checks import check_targets, listed, without_grid
from ._directions import flow_direction, meter_of
from ._site import or_zero
from .peak_shaving import PeakShaving

_ROUNDING = 1e-3  # in kW or kWh


class SmartCharging(Controller):
    """Holds a flow to a limit by serving the most urgent cars first, charges them at the cheapest times, or both."""

    plans_ahead = True

    limit_kw: Varying = Field(math.inf, description="The most that may flow, other loads and losses included.")
    branch: str | None = Field(None, description="Such as line.3 or trafo.0, in place of the grid connection.")
    loads: str | list[str] | None = Field(
        None, description="The limit holds for these loads and the cars, in place of a flow. `[]` is the cars alone."
    )
    cheapest: bool = Field(False, description="Each car waits for the cheapest times before it leaves.")
    price: str = Field("grid.price_per_kwh", description="With `cheapest`: the signal that it goes by.")

    _shaving: list[str] = PrivateAttr([])  # the batteries that hold the same flow, and so act first
    _flexible: list[str] = PrivateAttr([])  # those of its loads that other controllers can shift

    metered_kw = reads("{meter}")
    loads_kw, loads_shift_kw = reads("{other_loads}.demand_kw"), reads("{_flexible}.shift_kw")
    battery_kw, battery_limit_kw = reads("{_shaving}.p_kw"), reads("{_shaving}.discharge_limit_kw")
    cars_kw = reads_each("{target}.p_kw")
    shift_kw = writes_each("{target}.shift_kw")
    excess_kw = signal("What still flows above the limit.")
    held_back_kw = signal("What the limit keeps from the cars.")
    direction, planned_s = state(1.0), scratch(-math.inf)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if not (self._has_limit or "cheapest" in given):
            raise ValueError("give limit_kw, or cheapest: true, or both")
        if self.branch and self.loads is not None:
            raise ValueError("it watches either a branch or some loads. Keep one")
        if not self._has_limit and (idle := given & {"branch", "loads"}):
            raise ValueError(f"{min(idle)} has no effect without limit_kw. Give both")
        if "cheapest" not in given and (idle := given & {"price", "forecast"}):
            raise ValueError(f"{min(idle)} has no effect without cheapest: true. Give both")
        if self.period:
            raise ValueError("it acts at every step. Remove period")
        return self

    @property
    def _has_limit(self) -> bool:
        return "limit_kw" in self.model_fields_set

    @property
    def meter(self) -> str | None:
        return meter_of(self.branch) if self._has_limit and self.loads is None else None

    @property
    def other_loads(self) -> list[str]:
        return [name for name in listed(self.loads) if name not in listed(self.target)]

    @property
    def settles(self) -> bool:  # type: ignore[override]
        return self.meter is not None

    def prepare(self, setup: Setup) -> None:
        targets = list(dict.fromkeys(listed(self.target)))
        for name in targets:
            if "rows_reserved" not in getattr(setup.components.get(name), "declared", ()):
                raise InputError(InputIssue(f"{name} charges no cars", "Name an ev_charging", field="target"))
        check_targets(setup, self.other_loads, roles.LOAD)
        known = setup.components
        self._flexible = [name for name in self.other_loads if name in known and roles.is_flexible(known[name])]
        if self.branch:
            self.direction = flow_direction(setup, self.branch, targets)
        for name, other in setup.controllers.items() if self.meter else ():
            if isinstance(other, SmartCharging) and other.meter == self.meter and name < setup.name:
                remedy = "Give one controller all the cars as its target, so that the most urgent come first"
                raise InputError(InputIssue(f"It and {name} hold the same flow", remedy))
            shaves = isinstance(other, PeakShaving) and other.meter == self.meter
            if shaves and (inputs_of(setup).values(vars(other)["limit_kw"], "kW") <= setup.values("limit_kw")).all():
                self._shaving = self._shaving + listed(other.target)
        self._bind_control(cast(EngineSetup, setup), targets)

    def _bind_control(self, setup: EngineSetup, targets: list[str]) -> None:
        find, keys = setup.vector.find, ("first_row", "rows_used", "demand_kw", "limit_kw", "online", "on_grid")
        rows = [
            (*(find(f"{name}.{key}") for key in keys), setup.address(f"cars_kw[{k}]"), setup.address(f"shift_kw[{k}]"))
            for k, name in enumerate(targets)
        ]
        sites = jit.listed([(key, "i8") for key in (*keys, "p_kw", "shift_kw")], rows)
        price = setup.foreseen(self.price) if self.cheapest else np.zeros(1)
        changes, timeline = np.flatnonzero(np.diff(price, prepend=np.nan)), setup.timeline
        edges_s = np.append(timeline.start_s + timeline.step_s * changes, timeline.end_s).astype(float)
        most = sum(int(setup.vector.numbers[find(f"{name}.rows_reserved")]) for name in targets)
        together = jit.view(np.zeros(most * CAR.itemsize // 8), CAR)
        cars = (all_cars(setup.vector.numbers), together, setup.vector.numbers)
        setup.bind("control", _control, _Job(setup.record, sites, *cars, edges_s, price[changes]))

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        if self._has_limit:
            totals.integrate("limiting_hours", signals["held_back_kw"] > _ROUNDING)
            totals.integrate("excess_hours", signals["excess_kw"] > _ROUNDING)
            totals.highest("_excess_kw", signals["excess_kw"])

    def summarise(self, totals: Totals) -> None:
        own = totals.own()
        if hours := own.get("excess_hours"):
            text = (
                f"The flow was above its limit for {quantity(hours, 'hours')}, by up to "
                f"{quantity(own['_excess_kw'], 'kw')}. Holding the cars back was not enough"
            )
            totals.note("limit_not_held", text, "Raise limit_kw, or add a battery with peak_shaving")
        lost_kwh = sum(totals.figures.get(f"{name}.unserved_kwh", 0.0) for name in listed(self.target))
        if own.get("limiting_hours") and lost_kwh > _ROUNDING:
            why = "They wait for cheap times and ignore the limit" if self.cheapest else "It does not look ahead"
            text = f"Cars left without {quantity(lost_kwh, 'kwh')}. {why}, so a plan with foresight may deliver more"
            totals.note("cars_left_short", text, "Raise limit_kw" + ", or remove cheapest" * self.cheapest)

    @input_check
    def _has_work(self, review: Review) -> Iterator[Note]:
        if self.meter or self.cheapest:
            yield from without_grid(review)
        is_flat = np.ptp(review.values("price_per_kwh", review.grid)) == 0 and self.price == "grid.price_per_kwh"
        if self.cheapest and is_flat and review.is_fixed(f"components.{review.grid}"):
            yield review.idle("cheapest", "the price never changes", "Give the grid a tariff or a series of prices")


class _Job(NamedTuple):
    rule: Any  # one row
    sites: Any  # addresses
    cars: Any
    together: Any  # room for a copy of all its sites' cars
    numbers: Floats
    edges_s: Floats  # between which the price is constant
    prices: Floats


@compiled
def _control(job: _Job, clock: Clock) -> None:
    rule, numbers, count, drawn_kw = job.rule[0], job.numbers, 0, 0.0
    is_metered = not math.isnan(rule.metered_kw)
    for site in job.sites:
        if not numbers[site.on_grid if is_metered else site.online]:
            continue
        cars = job.cars[int(numbers[site.first_row]) :][: int(numbers[site.rows_used])]
        if rule.cheapest and numbers[site.on_grid] and rule.planned_s != clock.time_s:
            _wait_for_cheaper(cars, job, clock)
        own = job.together[count : count + len(cars)]
        for k in range(len(cars)):
            own[k] = cars[k]
        # What controllers of lower priority have held back stays held back.
        cut_to(own, min(numbers[site.demand_kw] + numbers[site.shift_kw], numbers[site.limit_kw]) * clock.step_h)
        count, drawn_kw = count + len(cars), drawn_kw + numbers[site.p_kw]
    rule.planned_s = clock.time_s
    others_kw = rule.direction * rule.metered_kw - drawn_kw if is_metered else or_zero(rule.loads_kw)
    others_kw += or_zero(rule.loads_shift_kw)
    reserve_kw = or_zero(rule.battery_kw + rule.battery_limit_kw)
    wanted_kwh = planned_kwh(job.together[:count])
    cut_to(job.together[:count], (rule.limit_kw - others_kw + reserve_kw) * clock.step_h)
    allowed_kwh = planned_kwh(job.together[:count])
    rule.held_back_kw = (wanted_kwh - allowed_kwh) / clock.step_h
    rule.excess_kw = max(others_kw + (drawn_kw if is_metered else allowed_kwh / clock.step_h) - rule.limit_kw, 0.0)
    count = 0
    for site in job.sites:
        if numbers[site.on_grid if is_metered else site.online]:
            own = job.together[count : count + int(numbers[site.rows_used])]
            shift_kw = planned_kwh(own) / clock.step_h - numbers[site.demand_kw]
            numbers[site.shift_kw], count = shift_kw if shift_kw < -1e-9 else 0.0, count + len(own)


@compiled
def _wait_for_cheaper(cars: Any, job: _Job, clock: Clock) -> None:
    """Plan for each car only what it cannot get at a lower price later, before it leaves and before the run ends."""
    now = np.searchsorted(job.edges_s, clock.time_s + 0.5) - 1
    for car in cars:
        later_kwh, k = 0.0, now + 1
        while k < len(job.prices) and job.edges_s[k] < car.departure_s and later_kwh < car.need_kwh:
            if job.prices[k] < job.prices[now]:
                later_kwh += car.power_kw * (min(job.edges_s[k + 1], car.departure_s) - job.edges_s[k]) / HOUR_S
            k += 1
        car.planned_kwh = min(max(car.need_kwh - later_kwh, 0.0), car.planned_kwh)
