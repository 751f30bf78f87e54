"""What a PV array gives: from weather through pvlib, or from a module's datasheet."""

import functools
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.series.record import Record, Site
from cosim.series.store import SeriesStore
from cosim.spec import Spec
from cosim.timeline import HOUR_S, index_of

Mounting = Literal["open_rack", "roof"]

_THERMAL_MODELS = {"open_rack": "open_rack_glass_polymer", "roof": "close_mount_glass_glass"}
_LIGHT_WIND_M_S = 1.0


def output_from_weather(
    store: SeriesStore,
    name: str,
    *,
    tilt_deg: float | None = None,
    azimuth_deg: float | None = None,
    temperature_coefficient_per_c: float = -0.0037,
    losses: float = 0.14,
    albedo: float = 0.2,
    mounting: Mounting = "open_rack",
) -> Floats:
    """Power for each step, per unit of the rated DC power and before any inverter limit.

    The azimuth is clockwise from north. Left out, the array faces the equator and tilts by its latitude.
    The chain is pvlib's: Hay and Davies' transposition, reflection at the glass, Sandia's cell temperature,
    and PVWatts' power, G / 1000 * (1 + coefficient * (T - 25)), less the share of `losses`.
    """

    def compute(weather: Record, site: Site) -> Floats:
        tilt = abs(site.latitude) if tilt_deg is None else tilt_deg
        azimuth = (180.0 if site.latitude >= 0 else 0.0) if azimuth_deg is None else azimuth_deg
        power = _dc_power(weather, site, tilt, azimuth, temperature_coefficient_per_c, albedo, mounting)
        return _interval_means(power, site.sample_offset_s, weather.step_s) * (1 - losses)

    key = ("pv", tilt_deg, azimuth_deg, temperature_coefficient_per_c, losses, albedo, mounting)
    return store.from_weather(name, key, _code_version(), compute)


@functools.cache
def _code_version() -> str:
    return cache.code_version(__file__, "pvlib")


def _dc_power(
    weather: Record, site: Site, tilt: float, azimuth: float, coefficient: float, albedo: float, mounting: Mounting
) -> Floats:
    import pvlib

    _check_weather(weather)
    offset_s = weather.step_s // 2 if site.sample_offset_s is None else round(site.sample_offset_s)
    times = index_of(weather.edges_s[:-1] + offset_s, "UTC")
    sun = pvlib.solarposition.get_solarposition(times, site.latitude, site.longitude, site.altitude_m)
    zenith, sun_azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    ghi, dni, dhi = _irradiance_parts(weather.columns, sun["zenith"].to_numpy(), times)
    outside = pvlib.irradiance.get_extra_radiation(times).to_numpy()
    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, zenith, sun_azimuth, dni, ghi, dhi, dni_extra=outside, albedo=albedo, model="haydavies"
    )
    through_glass = pvlib.iam.physical(pvlib.irradiance.aoi(tilt, azimuth, zenith, sun_azimuth))
    effective = plane["poa_direct"] * through_glass + plane["poa_diffuse"]
    cell_c = pvlib.temperature.sapm_cell(
        plane["poa_global"],
        weather.columns["temp_air"],
        weather.columns.get("wind_speed", _LIGHT_WIND_M_S),
        **pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"][_THERMAL_MODELS[mounting]],
    )
    power = np.maximum(pvlib.pvsystem.pvwatts_dc(effective, cell_c, 1.0, coefficient), 0.0)
    # pvlib turns some missing inputs into zeros, which would pass for darkness.
    return np.where(weather.missing(weather.columns), np.nan, power)


def _check_weather(weather: Record) -> None:
    has = weather.columns.keys()
    if "ghi" not in has and not {"dni", "dhi"} <= has:
        raise InputError(
            Fault(f"{weather.source} has no horizontal irradiance", "Use weather with ghi, or a PVGIS slope of 0")
        )
    if "temp_air" not in has:
        raise InputError(Fault(f"{weather.source} has no air temperature", "Use weather with temp_air"))
    if weather.step_s > HOUR_S:
        raise InputError(Fault("the sun moves too far in one of its intervals", "Use hourly or finer weather"))


def _irradiance_parts(given: dict[str, Floats], zenith: Floats, times: pd.DatetimeIndex) -> tuple[Floats, ...]:
    """Global, direct and diffuse. Any two give the third; global alone is split by Erbs' correlation."""
    import pvlib

    if {"ghi", "dni", "dhi"} <= given.keys():
        return given["ghi"], given["dni"], given["dhi"]
    height = np.maximum(np.cos(np.radians(zenith)), 0.0)
    if "ghi" not in given:
        return given["dni"] * height + given["dhi"], given["dni"], given["dhi"]
    ghi = given["ghi"]
    if "dni" in given:
        return ghi, given["dni"], np.maximum(ghi - given["dni"] * height, 0.0)
    if "dhi" in given:
        # The floor keeps a sun on the horizon from making a beam out of rounding.
        dni = np.where(zenith < 90, np.maximum(ghi - given["dhi"], 0.0) / np.maximum(height, 0.05), 0.0)
        return ghi, dni, ghi - dni * height
    split = pvlib.irradiance.erbs(ghi, zenith, times.dayofyear.to_numpy())
    return ghi, split["dni"], split["dhi"]


def _interval_means(samples: Floats, offset_s: float | None, step_s: int) -> Floats:
    """Interpolate samples to the middles of their intervals, so that the day is neither early nor late."""
    if offset_s is None:
        return samples
    weight = 0.5 - offset_s / step_s
    neighbours = np.roll(samples, -1 if weight > 0 else 1)
    neighbours[-1 if weight > 0 else 0] = np.nan
    return np.where(np.isnan(neighbours), samples, samples + abs(weight) * (neighbours - samples))


class Module(Spec):
    """A PV module, by its datasheet."""

    open_circuit_v: float = Field(gt=0, description="Open-circuit voltage.")
    short_circuit_a: float = Field(gt=0, description="Short-circuit current.")
    max_power_v: float = Field(gt=0, description="Voltage at the maximum power point.")
    max_power_a: float = Field(gt=0, description="Current at the maximum power point.")
    voltage_coefficient_v_per_c: float = Field(
        ge=0, description="Fall in voltage for each degree, as a positive number."
    )
    current_coefficient_a_per_c: float = Field(description="Rise in current for each degree.")
    nominal_operating_c: float = Field(ge=20, description="Cell temperature at 0.8 kW/m2 in air at 20 degC (NOCT).")

    @model_validator(mode="after")
    def _maximum_power_is_inside(self) -> Self:
        if self.max_power_v > self.open_circuit_v or self.max_power_a > self.short_circuit_a:
            raise ValueError("the maximum power point must be below the open-circuit voltage and short-circuit current")
        return self

    @property
    def rated_w(self) -> float:
        return self.max_power_v * self.max_power_a


def module_power_w(module: Module, irradiance_kw_m2: ArrayLike, ambient_c: ArrayLike) -> Floats:
    """Output at the maximum power point: eq. 7 of Teng et al.

    Eq. 7c lowers the voltage from 0 degC, not from the datasheet's 25 degC. It is kept as published,
    so the output is below the datasheet's: by 9% for the paper's module.
    """
    irradiance = np.asarray(irradiance_kw_m2, dtype=np.float64)
    linear, square, cube = _power_polynomial(module, ambient_c)
    return np.asarray(irradiance * (linear + irradiance * (square + irradiance * cube)))


def expected_module_power_w(module: Module, mean: ArrayLike, deviation: ArrayLike, ambient_c: ArrayLike) -> Floats:
    """Mean output under Beta-distributed irradiance of this mean and deviation in kW/m2: eqs. 6 and 8 of Teng et al.

    The output is a cubic in irradiance, so three moments give the integral exactly, even of an unbounded density.
    """
    first, spread = np.broadcast_arrays(np.asarray(mean, dtype=np.float64), np.asarray(deviation, dtype=np.float64))
    variance, widest = spread**2, first * (1 - first)
    possible = (widest >= 0) & (spread >= 0) & ((variance < widest) | (spread == 0))
    if not possible.all():
        pair = f"mean {first[~possible].flat[0]:g} and deviation {spread[~possible].flat[0]:g} kW/m2"
        remedy = "The mean must lie from 0 to 1, and the deviation from 0 to below the root of mean * (1 - mean)"
        raise InputError(Fault(f"no Beta distribution has {pair}", remedy))
    # 1 / (alpha + beta) of eq. 6, which stays finite as the deviation vanishes.
    looseness = variance / np.where(spread > 0, widest - variance, 1.0)
    second = first**2 + variance
    third = second * (first + 2 * looseness) / (1 + 2 * looseness)
    linear, square, cube = _power_polynomial(module, ambient_c)
    return np.asarray(linear * first + square * second + cube * third)


def _power_polynomial(module: Module, ambient_c: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The coefficients of s, s**2 and s**3 in eq. 7e, for irradiance s."""
    ambient = np.asarray(ambient_c, dtype=np.float64)
    heating = (module.nominal_operating_c - 20) / 0.8  # 7a
    current = module.short_circuit_a + module.current_coefficient_a_per_c * (ambient - 25)  # 7b
    current_slope = module.current_coefficient_a_per_c * heating
    voltage = module.open_circuit_v - module.voltage_coefficient_v_per_c * ambient  # 7c
    voltage_slope = -module.voltage_coefficient_v_per_c * heating
    fill_factor = module.rated_w / (module.open_circuit_v * module.short_circuit_a)  # 7d
    return (
        fill_factor * voltage * current,
        fill_factor * (voltage * current_slope + current * voltage_slope),
        np.full_like(ambient, fill_factor * voltage_slope * current_slope),
    )
