"""A dispatchable generator with limits, ramps, minimum up and down times, and costs."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Component, Setup, roles
from cosim.device.fields import request, signal, state
from cosim.device.review import Review, input_check
from cosim.device.roles import Totals
from cosim.economics.costs import PricedGenerator
from cosim.jit import Clock, compiled
from cosim.notes import Note

_ROUNDING = 1e-6  # in hours and in kW


class Generator(Component, PricedGenerator):
    """A dispatchable generator. It is off until it is asked for power, or an island needs it.

    Like every request, its own is a draw, so negative. It may start up to, and stop from, the larger of `p_min_kw` and
    one step's ramp.
    """

    role = roles.GENERATOR

    p_max_kw: float = Field(ge=0, description="Its highest output.")
    p_min_kw: float = Field(0.0, ge=0, description="Its lowest output while it runs.")
    ramp_up_kw_per_h: float = Field(math.inf, gt=0, description="How fast its output may rise.")
    ramp_down_kw_per_h: float = Field(math.inf, gt=0, description="How fast its output may fall.")
    min_up_h: float = Field(0.0, ge=0, description="Once started, it runs at least this long.")
    min_down_h: float = Field(0.0, ge=0, description="Once stopped, it rests at least this long.")
    initial_on_h: float = Field(
        -math.inf, description="How long it has run at the start; negative, how long it has rested."
    )
    initial_kw: float | None = Field(
        None, ge=0, description="Its output before the start. By default no ramp binds at first."
    )
    cost_per_h: float = Field(0.0, ge=0, description="Fuel cost of running: a in a + b P + c P^2.")
    cost_per_kwh: float = Field(0.0, description="b in that cost.")
    cost_per_kw2_h: float = Field(0.0, ge=0, description="c in that cost.")
    fuel_l_per_kwh: float = Field(0.0, ge=0, description="The slope of its fuel curve: litres for each kWh generated.")
    fuel_l_per_kw_hour: float = Field(
        0.0, ge=0, description="What it burns at no load: litres for each hour that it runs, per kW of `p_max_kw`."
    )
    fuel_price_per_l: float = Field(0.0, ge=0, description="The price of that fuel. It adds to a + b P + c P^2.")
    fuel_stock_l: float = Field(math.inf, ge=0, description="All the fuel that it has for the run. Nothing refills it.")
    start_cost: float = Field(0.0, ge=0, description="The cost of a start.")
    cold_start_cost: float = Field(
        0.0, ge=0, description="In place of `start_cost` after a rest of `cold_after_h` or more."
    )
    cold_after_h: float = Field(math.inf, ge=0, description="The rest after which a start is cold.")
    stop_cost: float = Field(0.0, ge=0, description="The cost of a stop.")
    quick_start: bool = Field(False, description="For commitment: it counts as ten-minute reserve while it is off.")
    reserve_kw: float = Field(math.inf, ge=0, description="For commitment: the most spinning reserve that it can give.")
    reserve_cost_per_kwh: float = Field(0.0, ge=0, description="For commitment: the price of holding reserve.")
    grid_forming: bool = Field(False, description="It can carry an island.")
    before_storage: bool = Field(False, description="In an island, it runs before grid-forming batteries discharge.")

    request_kw = request("Power to draw: negative generates, and 0 stops it.")
    request_on = request("1 keeps it running even when asked for nothing.")
    request_kvar = request("Reactive power to draw while it runs, up to `p_max_kw` either way.")
    generation_kw = signal("What it generates.")
    running = signal("1 if it runs.")
    available_kw = signal("The most that it could generate in the step.")
    lowest_kw = signal("The least that it could generate in the step, if it runs.")
    refused_kw = signal("The request less `p_kw`.")
    fuel_cost = signal("In the step.")
    fuel_l = signal("Litres burnt in the step.")
    switching_cost = signal("Of a start or stop in the step. The summary adds both up as `start_cost`.")
    started = signal("1 if it started in the step.")

    on_h = state()  # how long it has run; negative, how long it has rested
    last_kw = state(math.nan)
    burnt_l = state()  # of `fuel_stock_l`
    must_run = state()  # 1 while its minimum up time or its ramp forbids a stop
    idling = state()  # 1 while it runs with no output

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.p_min_kw > self.p_max_kw:
            raise ValueError("p_min_kw is above p_max_kw. Swap them")
        if ("cold_start_cost" in self.model_fields_set) != ("cold_after_h" in self.model_fields_set):
            raise ValueError("give both cold_start_cost and cold_after_h")
        if self.initial_kw is not None and not (
            self.initial_on_h > 0 and self.p_min_kw <= self.initial_kw <= self.p_max_kw
        ):
            raise ValueError("initial_kw needs initial_on_h above 0, and must lie from p_min_kw to p_max_kw")
        if not self._has_fuel_curve and (self.fuel_price_per_l or self.fuel_stock_l < math.inf):
            raise ValueError("it burns no litres. Give fuel_l_per_kwh (0.25 for a diesel) and fuel_l_per_kw_hour")
        return self

    @property
    def _has_fuel_curve(self) -> bool:
        return bool(self.fuel_l_per_kwh or self.fuel_l_per_kw_hour)

    def running_costs(self) -> tuple[float, float]:
        """a and b of its hourly cost a + b P + c P^2, with the fuel that is priced by the litre."""
        return (
            self.cost_per_h + self.fuel_price_per_l * self.fuel_l_per_kw_hour * self.p_max_kw,
            self.cost_per_kwh + self.fuel_price_per_l * self.fuel_l_per_kwh,
        )

    def prepare(self, setup: Setup) -> None:
        self.on_h, self.running = self.initial_on_h, float(self.initial_on_h > 0)
        if self.initial_kw is not None:
            self.last_kw = self.initial_kw

    @compiled
    def offer(self, clock: Clock) -> None:
        up_kw, down_kw = self.ramp_up_kw_per_h * clock.step_h, self.ramp_down_kw_per_h * clock.step_h
        self.lowest_kw, self.available_kw, self.must_run = self.p_min_kw, self.p_max_kw, 0.0
        if not self.online or (self.on_h <= 0 and -self.on_h < self.min_down_h - _ROUNDING):
            self.lowest_kw = self.available_kw = 0.0
        elif self.on_h <= 0:
            self.available_kw = min(self.p_max_kw, max(self.p_min_kw, up_kw))
        else:
            self.must_run = (
                self.on_h < self.min_up_h - _ROUNDING or self.last_kw > max(self.p_min_kw, down_kw) + _ROUNDING
            )
            if not math.isnan(self.last_kw):
                self.available_kw = min(self.p_max_kw, max(self.p_min_kw, self.last_kw + up_kw))
                self.lowest_kw = min(max(self.p_min_kw, self.last_kw - down_kw), self.available_kw)
        if self.fuel_stock_l < math.inf:
            _keep_to_the_fuel(self, clock.step_h)

    @compiled
    def dispatch(self, clock: Clock) -> None:
        runs = self.available_kw > 0 and (self.must_run > 0 or self.request_on > 0 or self.request_kw < -_ROUNDING)
        self.generation_kw = min(max(-self.request_kw, self.lowest_kw), self.available_kw) if runs else 0.0
        self.p_kw, self.idling = 0.0 - self.generation_kw, runs and self.generation_kw == 0
        self.q_kvar = min(max(self.request_kvar, -self.p_max_kw), self.p_max_kw) if runs else 0.0

    @compiled
    def commit(self, clock: Clock) -> None:
        if self.request_kw > 2 * _ROUNDING:  # not in `dispatch`: the control loop may try such a request on its way
            raise ValueError("a generator cannot draw power. Ask for negative kW to generate")
        output_kw = self.last_kw = self.generation_kw = 0.0 - self.p_kw
        idles = (self.idling + self.must_run) * self.online > 0  # an island may need nothing of one that cannot stop
        runs, ran = output_kw > 0 or idles, self.on_h > 0
        self.running, self.started, self.refused_kw = runs, runs and not ran, self.request_kw - self.p_kw
        cost_per_h = self.cost_per_h + (self.cost_per_kwh + self.cost_per_kw2_h * output_kw) * output_kw
        litres_per_h = self.fuel_l_per_kw_hour * self.p_max_kw + self.fuel_l_per_kwh * output_kw
        self.fuel_l = litres_per_h * clock.step_h if runs else 0.0
        self.fuel_cost = cost_per_h * clock.step_h + self.fuel_price_per_l * self.fuel_l if runs else 0.0
        self.burnt_l += self.fuel_l
        self.switching_cost = self.stop_cost if ran and not runs else 0.0
        if self.started:
            is_cold = self.cold_after_h < math.inf and -self.on_h >= self.cold_after_h - _ROUNDING
            self.switching_cost = self.cold_start_cost if is_cold else self.start_cost
        self.on_h = max(self.on_h, 0.0) + clock.step_h if runs else min(self.on_h, 0.0) - clock.step_h

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        totals.integrate("running_hours", signals["running"])
        totals.count("starts", signals["started"])
        totals.count("fuel_cost", signals["fuel_cost"], shared=True)
        totals.count("start_cost", signals["switching_cost"], shared=True)
        if self._has_fuel_curve:
            totals.count("fuel_l", signals["fuel_l"], shared=True)
        too_low = signals["generation_kw"] < signals["lowest_kw"] - _ROUNDING
        totals.integrate("_too_low_hours", too_low & (signals["running"] > 0))

    def summarise(self, totals: Totals) -> None:
        if hours := totals["_too_low_hours"]:
            text = f"For {hours:,g} h it ran below what p_min_kw and its ramp allow, as its island could take no more"
            totals.note("below_minimum_output", text, "Add storage or load to the island, or use a smaller generator")

    @input_check
    def _idle_keys(self, review: Review) -> Iterator[Note]:
        if self.before_storage and not self.grid_forming and review.is_fixed("grid_forming"):
            yield review.idle("before_storage", "only a grid-forming unit balances an island", "Set grid_forming: true")
        if not (review.has_commitment or any(rule.plans_ahead for rule in review.controllers.values())):
            for key in sorted(self.model_fields_set & {"quick_start", "reserve_kw", "reserve_cost_per_kwh"}):
                yield review.idle(key, "only unit commitment holds reserve", "Add a `commitment`, or remove this")


@compiled
def _keep_to_the_fuel(unit: Generator, step_h: float) -> None:
    """Lower its offer to what the fuel lasts for through the whole step. It stops if that is below its minimum."""
    spare_l_per_h = (unit.fuel_stock_l - unit.burnt_l) / step_h - unit.fuel_l_per_kw_hour * unit.p_max_kw
    if spare_l_per_h >= unit.fuel_l_per_kwh * unit.available_kw - _ROUNDING:
        return
    most_kw = spare_l_per_h / unit.fuel_l_per_kwh if unit.fuel_l_per_kwh else 0.0
    if most_kw < max(unit.p_min_kw - _ROUNDING, _ROUNDING):
        most_kw = unit.must_run = 0.0
    unit.available_kw, unit.lowest_kw = most_kw, min(unit.lowest_kw, most_kw)
