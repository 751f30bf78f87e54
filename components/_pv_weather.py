"""What a PV array gives in some weather, through pvlib."""

import functools
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.series.record import Record, Site
from cosim.series.store import SeriesStore
from cosim.spec import Spec
from cosim.timeline import HOUR_S, index_of

_THERMAL_MODELS = {"open_rack": "open_rack_glass_polymer", "roof": "close_mount_glass_glass"}
_LIGHT_WIND_M_S = 1.0


class Array(Spec):
    """How panels are set up."""

    tilt_deg: float | None = Field(None, ge=0, le=90, description="From the horizontal. By default, the latitude.")
    azimuth_deg: float | None = Field(
        None, ge=0, le=360, description="Clockwise from north, so south is 180. By default it faces the equator."
    )
    temperature_coefficient_per_c: float = Field(-0.0037, ge=-0.02, le=0, description="Change of power per degree.")
    loss_share: float = Field(0.14, ge=0, lt=1, description="The share lost to soiling, wiring and the inverter.")
    albedo: float = Field(0.2, ge=0, le=1, description="The share of light that the ground reflects.")
    mounting: Literal["open_rack", "roof"] = Field("open_rack", description="Panels close to a roof run hotter.")


def output_from_weather(store: SeriesStore, name: str, array: Array) -> Floats:
    """Power for each step, per unit of the rated DC power and before any inverter limit.

    The chain is pvlib's: Hay and Davies' transposition, reflection at the glass, Sandia's cell temperature,
    and PVWatts' power, G / 1000 * (1 + coefficient * (T - 25)), less the `loss_share`.
    """

    def compute(weather: Record, site: Site) -> Floats:
        power = _dc_power(weather, site, array)
        return _interval_means(power, site.sample_offset_s, weather.step_s) * (1 - array.loss_share)

    key = ("pv", *(getattr(array, key) for key in Array.model_fields))
    return store.from_weather(name, key, _code_version(), compute)


@functools.cache
def _code_version() -> str:
    return cache.code_version(__file__, "pvlib")


def _dc_power(weather: Record, site: Site, array: Array) -> Floats:
    import pvlib

    _check_weather(weather)
    tilt = abs(site.latitude) if array.tilt_deg is None else array.tilt_deg
    azimuth = (180.0 if site.latitude >= 0 else 0.0) if array.azimuth_deg is None else array.azimuth_deg
    offset_s = weather.step_s // 2 if site.sample_offset_s is None else round(site.sample_offset_s)
    times = index_of(weather.edges_s[:-1] + offset_s, "UTC")
    sun = pvlib.solarposition.get_solarposition(times, site.latitude, site.longitude, site.altitude_m)
    zenith, sun_azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    ghi, dni, dhi = _irradiance_parts(weather.columns, sun["zenith"].to_numpy(), times)
    outside = pvlib.irradiance.get_extra_radiation(times).to_numpy()
    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, zenith, sun_azimuth, dni, ghi, dhi, dni_extra=outside, albedo=array.albedo, model="haydavies"
    )
    through_glass = pvlib.iam.physical(pvlib.irradiance.aoi(tilt, azimuth, zenith, sun_azimuth))
    effective = plane["poa_direct"] * through_glass + plane["poa_diffuse"]
    cell_c = pvlib.temperature.sapm_cell(
        plane["poa_global"],
        weather.columns["temp_air"],
        weather.columns.get("wind_speed", _LIGHT_WIND_M_S),
        **pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"][_THERMAL_MODELS[array.mounting]],
    )
    power = np.maximum(pvlib.pvsystem.pvwatts_dc(effective, cell_c, 1.0, array.temperature_coefficient_per_c), 0.0)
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
