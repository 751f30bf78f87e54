"""A heat pump in a building with one thermal mass.

The indoor temperature T follows C dT/dt = Q + G - H (T - T_out), with the heat Q, the other gains G, the heat loss H
and the thermal mass C. All but T are constant within a step, so each step is solved exactly.

The default COP is the fit to air-source heat pumps in Staffell, Brett, Brandon and Hawkes, "A review of domestic heat
pumps", Energy & Environmental Science 5, 2012, doi:10.1039/c2ee22653g. It was fitted for lifts of 15 to 60 K.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Setup
from cosim.device.fields import Varying, signal, state
from cosim.device.roles import Totals
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue, under
from cosim.formatting import quantity
from cosim.jit import Clock, compiled
from cosim.series.record import Record, Site

from ._flexible import FlexibleLoad, correct_demand, draw

_LEAST_LIFT_K, _MOST_LIFT_K = 15, 96  # at the second, the fit has fallen to a COP of 1
_ROUNDING_K = 1e-9


class HeatPump(FlexibleLoad):
    """Heats a building with one thermal mass. Give one of `weather` and `ambient_c`."""

    power_kw: float = Field(ge=0, description="The most electric power of its compressor.")
    backup_kw: float = Field(0.0, ge=0, description="A resistance heater, which runs only to keep the comfort band.")
    heat_loss_kw_per_k: float = Field(gt=0, description="Through walls and ventilation, per kelvin above outdoors.")
    thermal_mass_kwh_per_k: float = Field(gt=0, description="The heat that warms the building by one kelvin.")
    gains_kw: Varying = Field(0.0, description="Heat from people, appliances and the sun.")
    weather: str | None = Field(None, description="The name of a weather series.")
    ambient_c: Varying | None = Field(None, description="The outdoor temperature.")
    setpoint_c: Varying = Field(21.0, description="The indoor temperature that it holds if left alone.")
    band_k: float = Field(1.0, ge=0, description="The comfort band reaches this far to each side of the setpoint.")
    initial_c: float | None = Field(None, description="Indoors at the start. By default the setpoint.")
    supply_c: float = Field(45.0, ge=20, le=80, description="The heating water's temperature, for the default COP.")
    cop_curve: list[tuple[float, float]] | None = Field(
        None, min_length=1, description="Rows of [outdoor °C, COP], in place of the default. The ends hold beyond it."
    )

    indoor_c = signal("The indoor temperature at the end of the step.")
    outdoor_c = signal("The outdoor temperature.")
    cop = signal("The compressor's heat over its electric power.")
    heat_kw = signal("The heat of the compressor and the backup heater.")
    heater_kw = signal("The backup heater's part of `p_kw`.")
    cold_share = signal("The share of the step below the comfort band.")
    warm_share = signal("The share of the step above it.")
    lowest_kw, highest_kw = state(), state()  # with which the step ends at the edges of the band

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("weather", "ambient_c")
        if curve := self.cop_curve:
            if "supply_c" in self.model_fields_set:
                raise ValueError("supply_c has no effect with cop_curve. Keep one")
            if any(low[0] >= high[0] for low, high in itertools.pairwise(curve)) or min(c for _, c in curve) < 1:
                raise ValueError("cop_curve needs rows of rising temperatures, each with a COP of 1 or more")
        return self

    def prepare(self, setup: Setup) -> None:
        if self.weather:
            with under("weather"):
                outdoor_c = inputs_of(setup).series.from_weather(self.weather, "temp_air", "", _air_temperature_c)
        else:
            outdoor_c = setup.values("ambient_c")
        outdoor_c, setpoint_c = np.asarray(outdoor_c), np.asarray(setup.values("setpoint_c"))
        for what, values in (("An outdoor temperature", outdoor_c), ("A setpoint", setpoint_c)):
            if values.max() > 60 or values.min() < -90:
                problem = f"{what} of {values[abs(values).argmax()]:g} °C cannot be right"
                raise InputError(InputIssue(problem, "Give it in °C"))
        setup.feed("outdoor_c", outdoor_c)
        setup.feed("cop", self._cop_at(outdoor_c))
        self.indoor_c = setpoint_c[0] if self.initial_c is None else self.initial_c

    def _cop_at(self, outdoor_c: Floats) -> Floats:
        if self.cop_curve:
            temperatures_c, cops = np.array(self.cop_curve).T
            return np.asarray(np.interp(outdoor_c, temperatures_c, cops))
        lift_k = np.clip(self.supply_c - outdoor_c, _LEAST_LIFT_K, _MOST_LIFT_K)
        return np.asarray(6.81 - 0.121 * lift_k + 0.00063 * lift_k**2)

    @compiled
    def offer(self, clock: Clock) -> None:
        self.lowest_kw = _power_kw(self, _heat_kw(self, self.setpoint_c - self.band_k, clock), self.backup_kw)
        self.demand_kw = max(_power_kw(self, _heat_kw(self, self.setpoint_c, clock), 0.0), self.lowest_kw)
        highest_kw = _power_kw(self, _heat_kw(self, self.setpoint_c + self.band_k, clock), 0.0)
        self.highest_kw = max(highest_kw, self.lowest_kw)

    @compiled
    def dispatch(self, clock: Clock) -> None:
        draw(self, self.lowest_kw, self.highest_kw)

    @compiled
    def commit(self, clock: Clock) -> None:
        self.heater_kw = max(self.p_kw - self.power_kw, 0.0)
        self.heat_kw = self.cop * (self.p_kw - self.heater_kw) + self.heater_kw
        final_c = self.outdoor_c + (self.heat_kw + self.gains_kw) / self.heat_loss_kw_per_k
        start_c, decay = self.indoor_c, _decay(self, clock)
        low_c, high_c = self.setpoint_c - self.band_k, self.setpoint_c + self.band_k
        self.indoor_c = start_c - (final_c - start_c) * math.expm1(-decay)
        self.cold_share = _share_below(low_c - _ROUNDING_K, start_c, self.indoor_c, final_c, decay)
        self.warm_share = 1 - _share_below(high_c + _ROUNDING_K, start_c, self.indoor_c, final_c, decay)
        # A cold building asks for full power in each step, but lacks only what would have kept it in the band.
        steady_kw = _power_kw(self, self.heat_loss_kw_per_k * (low_c - self.outdoor_c) - self.gains_kw, self.backup_kw)
        is_cut = self.p_kw < self.lowest_kw
        correct_demand(self, max(steady_kw - self.p_kw, 0.0) * self.cold_share if is_cut else 0.0)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        super().tally(signals, totals)
        totals.integrate("heat_kwh", signals["heat_kw"])
        totals.integrate("backup_kwh", signals["heater_kw"])
        totals.integrate("too_cold_hours", signals["cold_share"])
        totals.integrate("too_warm_hours", signals["warm_share"])
        totals.lowest("indoor_min_c", signals["indoor_c"])

    def summarise(self, totals: Totals) -> None:
        if self.in_service and (hours := totals["too_cold_hours"]) > 0.01:
            text = (
                f"The building was below its comfort band for {quantity(hours, 'hours')}, down to "
                f"{totals['indoor_min_c']:.1f} °C. A warm one would have drawn more"
            )
            totals.note("building_cold", text, "If it had power all the time, raise power_kw or backup_kw")


def _air_temperature_c(weather: Record, site: Site) -> Floats:
    if "temp_air" not in weather.columns:
        raise InputError(InputIssue(f"{weather.source} has no air temperature", "Give ambient_c in place of weather"))
    return weather.columns["temp_air"]


@compiled
def _decay(pump: HeatPump, clock: Clock) -> float:
    """The step's length over the building's time constant."""
    return clock.step_h * pump.heat_loss_kw_per_k / pump.thermal_mass_kwh_per_k


@compiled
def _heat_kw(pump: HeatPump, end_c: float, clock: Clock) -> float:
    """The constant heat with which the step ends at a temperature."""
    final_c = pump.indoor_c - (end_c - pump.indoor_c) / math.expm1(-_decay(pump, clock))
    return pump.heat_loss_kw_per_k * (final_c - pump.outdoor_c) - pump.gains_kw


@compiled
def _power_kw(pump: HeatPump, heat_kw: float, backup_kw: float) -> float:
    """The electric power that comes nearest to giving this heat."""
    compressor_kw = min(max(heat_kw / pump.cop, 0.0), pump.power_kw)
    return (compressor_kw + min(max(heat_kw - pump.cop * pump.power_kw, 0.0), backup_kw)) * pump.in_service


@compiled
def _share_below(edge_c: float, start_c: float, end_c: float, final_c: float, decay: float) -> float:
    """The share of a step below a temperature. Within it the building moves from `start_c` towards `final_c`."""
    if (start_c < edge_c) == (end_c < edge_c) or edge_c == final_c:
        return 1.0 if start_c < edge_c else 0.0
    crossing = min(math.log((start_c - final_c) / (edge_c - final_c)) / decay, 1.0)
    return crossing if start_c < edge_c else 1 - crossing
