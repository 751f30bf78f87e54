"""What a PV array gives in some weather, through pvlib."""

import functools
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.series.record import Record, Site
from cosim.series.store import SeriesStore
from cosim.spec import Spec
from cosim.timeline import HOUR_S, index_of

_THERMAL_MODELS = {"open_rack": "open_rack_glass_polymer", "roof": "close_mount_glass_glass"}
_LIGHT_WIND_M_S = 1.0
_FLAT_DEG = 0.01  # below it, rows hide nothing

# The defaults of PVWatts 8.
_DC_LOSS_SHARE = 0.140757  # soiling, distant shade, mismatch, wiring, ageing and time out of service
_INVERTER_EFFICIENCY = 0.96
_GROUND_COVER = 0.3  # a row's width over the distance from row to row
_NOMINAL_OPERATING_C = {"open_rack": 45.0, "roof": 49.0}
_MODULE_EFFICIENCY = 0.19
_COATING_INDEX = 1.3  # of refraction, of the layer that lessens reflection
# From De Soto, Klein and Beckman, "Improvement and validation of a model for photovoltaic array performance".
_SPECTRUM_BY_AIR_MASS = (-0.000126, 0.002816, -0.024459, 0.086257, 0.918093)
_LOWEST_SUN_DEG = 86.0  # from the zenith: the polynomial holds no further


class Array(Spec):
    """How panels are set up."""

    tilt_deg: float | None = Field(
        None, ge=0, le=90, description="From the horizontal. By default the latitude, or 0 for a tracker's axis."
    )
    azimuth_deg: float | None = Field(
        None, ge=0, le=360, description="Clockwise from north, so south is 180. By default it faces the equator."
    )
    tracking: Literal["fixed", "single_axis", "dual_axis"] = Field(
        "fixed", description="How they follow the sun. `tilt_deg` and `azimuth_deg` are those of a single axis."
    )
    max_rotation_deg: float = Field(45.0, gt=0, le=90, description="How far a single axis turns each way.")
    backtracking: bool = Field(False, description="A single axis turns back so that no row shades the next.")
    temperature_coefficient_per_c: float = Field(-0.0037, ge=-0.02, le=0, description="Change of power per degree.")
    loss_share: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="One share for all that is lost to soiling, shade, wiring and the inverter. "
        "By default these are modelled as in PVWatts 8.",
    )
    albedo: float = Field(0.2, ge=0, le=1, description="The share of light that the ground reflects.")
    mounting: Literal["open_rack", "roof"] = Field(
        "open_rack", description="Panels close to a roof run hotter. Without `loss_share`, racks shade each other."
    )


class _Sky(NamedTuple):
    """The sun and its light in each interval of the weather, and how the panels face them. Angles are in degrees."""

    tilt: Floats | float
    azimuth: Floats | float
    zenith: Floats
    sun_azimuth: Floats
    dni: Floats
    ghi: Floats
    dhi: Floats
    dni_extra: Floats

    def on_panels(self, albedo: float, model: str) -> dict[str, Floats]:
        import pvlib

        return dict(pvlib.irradiance.get_total_irradiance(*self, albedo=albedo, model=model))

    def incidence(self) -> Floats:
        import pvlib

        return np.asarray(pvlib.irradiance.aoi(self.tilt, self.azimuth, self.zenith, self.sun_azimuth))


def output_from_weather(
    store: SeriesStore, name: str, array: Array, inverter_pu: float = 1.0, clip: bool = False
) -> Floats:
    """Power for each step, per unit of the rated DC power, behind an inverter whose rating is `inverter_pu` of that.

    The plant holds each step to its rating. With `clip`, peaks within a step are cut off here.
    """

    def compute(weather: Record, site: Site) -> Floats:
        placed = _at_site(array, site)
        sky = _sky(weather, site, placed)
        air = weather.columns["temp_air"], weather.columns.get("wind_speed", _LIGHT_WIND_M_S)
        if array.loss_share is None:
            power = _through_inverter(_pvwatts_dc_power(sky, *air, site.altitude_m, placed), inverter_pu)
            if clip and store.timeline.step_s > weather.step_s:
                power = np.minimum(power, inverter_pu)
        else:
            power = _lossless_power(sky, *air, array) * (1 - array.loss_share)
        # pvlib turns some missing inputs into zeros, which would pass for darkness.
        power = np.where(weather.missing(weather.columns), np.nan, power)
        return _interval_means(power, site.sample_offset_s, weather.step_s)

    inverter = (inverter_pu, clip and store.timeline.step_s) if array.loss_share is None else ()
    key = ("pv", *(getattr(array, key) for key in Array.model_fields), *inverter)
    return store.from_weather(name, key, _code_version(), compute)


@functools.cache
def _code_version() -> str:
    return cache.code_version(__file__, "pvlib")


def _pvwatts_dc_power(sky: _Sky, air_c: Floats, wind_m_s: Floats | float, altitude_m: float, array: Array) -> Floats:
    """The chain of PVWatts 8, except that power is linear in the light, where that has a diode's curve."""
    import pvlib

    plane = sky.on_panels(array.albedo, "perez")
    # Perez' model is undefined where there is no diffuse light.
    light = np.nan_to_num([plane["poa_direct"], plane["poa_sky_diffuse"], plane["poa_ground_diffuse"]])
    if array.mounting == "open_rack" and array.tracking != "dual_axis" and np.max(sky.tilt) >= _FLAT_DEG:
        light *= _past_the_next_row(sky, array)
    # Brandemuehl and Beckman's angles, at which a beam would be reflected as much as the sky's and the ground's light.
    diffuse_angles = np.polyval([0.001497, -0.1388, 59.7], sky.tilt), np.polyval([0.002693, -0.5788, 90], sky.tilt)
    angles = np.array(np.broadcast_arrays(sky.incidence(), *diffuse_angles))
    through_glass = (light * pvlib.iam.physical(angles, n_ar=_COATING_INDEX)).sum(axis=0)
    air_mass = pvlib.atmosphere.get_absolute_airmass(
        pvlib.atmosphere.get_relative_airmass(np.minimum(sky.zenith, _LOWEST_SUN_DEG)),
        pvlib.atmosphere.alt2pres(altitude_m),
    )
    effective = through_glass * np.polyval(_SPECTRUM_BY_AIR_MASS, air_mass)
    with np.errstate(invalid="ignore"):
        cell_c = pvlib.temperature.noct_sam(
            light.sum(axis=0), air_c, wind_m_s, _NOMINAL_OPERATING_C[array.mounting], _MODULE_EFFICIENCY
        )
    return _module_power(effective, cell_c, array) * (1 - _DC_LOSS_SHARE)


def _past_the_next_row(sky: _Sky, array: Array) -> Floats:
    """The shares of the beam, the sky's light and the ground's light that reach one of many long rows."""
    import pvlib
    from pvlib.bifacial.utils import vf_row_ground_2d_integ, vf_row_sky_2d_integ

    if array.tracking == "fixed":
        axis_tilt, axis_azimuth, rotation = 0.0, sky.azimuth - 90, sky.tilt
    else:
        axis_tilt, axis_azimuth = array.tilt_deg or 0.0, array.azimuth_deg or 0.0
        rotation = _rotation(sky.zenith, sky.sun_azimuth, array)
    shaded = pvlib.shading.shaded_fraction1d(
        sky.zenith, sky.sun_azimuth, axis_azimuth, rotation, collector_width=_GROUND_COVER, pitch=1, axis_tilt=axis_tilt
    )
    slope = np.maximum(np.abs(rotation), _FLAT_DEG)
    open_sky = (1 + np.cos(np.radians(slope))) / 2
    of_sky = vf_row_sky_2d_integ(slope, _GROUND_COVER) / open_sky
    of_ground = vf_row_ground_2d_integ(slope, _GROUND_COVER) / (1 - open_sky)
    return np.array(np.broadcast_arrays(1 - shaded, of_sky, of_ground))


def _rotation(zenith: Floats, sun_azimuth: Floats, array: Array) -> Floats:
    """The angle by which a single-axis tracker has turned. It lies level while the sun is down."""
    import pvlib

    axis = array.tilt_deg, array.azimuth_deg
    turned = pvlib.tracking.singleaxis(
        zenith, sun_azimuth, *axis, max_angle=array.max_rotation_deg, backtrack=array.backtracking, gcr=_GROUND_COVER
    )
    return np.asarray(np.nan_to_num(turned["tracker_theta"]))


def _facing(zenith: Floats, sun_azimuth: Floats, array: Array) -> tuple[Floats | float, Floats | float]:
    """The tilt and azimuth of the panels."""
    import pvlib

    if array.tracking == "dual_axis":
        return np.minimum(zenith, 90.0), sun_azimuth
    if array.tracking == "fixed":
        return array.tilt_deg or 0.0, array.azimuth_deg or 0.0
    rotation = _rotation(zenith, sun_azimuth, array)
    surface = pvlib.tracking.calc_surface_orientation(rotation, array.tilt_deg, array.azimuth_deg)
    return surface["surface_tilt"], surface["surface_azimuth"]


def _at_site(array: Array, site: Site) -> Array:
    """The array with the defaults of its tilt and azimuth filled in."""
    usual = {"tilt_deg": abs(site.latitude) * (array.tracking == "fixed"), "azimuth_deg": 180.0 * (site.latitude >= 0)}
    return array.model_copy(update={key: value for key, value in usual.items() if getattr(array, key) is None})


def _through_inverter(dc_pu: Floats, inverter_pu: float) -> Floats:
    """By PVWatts' curve of efficiency against load, which is carried on beyond the rating."""
    import pvlib

    full_load_pu = inverter_pu / _INVERTER_EFFICIENCY
    beyond = np.maximum(dc_pu - full_load_pu, 0.0) * _INVERTER_EFFICIENCY
    within = pvlib.inverter.pvwatts(np.minimum(dc_pu, full_load_pu), full_load_pu, _INVERTER_EFFICIENCY)
    return np.asarray(within + beyond)


def _lossless_power(sky: _Sky, air_c: Floats, wind_m_s: Floats | float, array: Array) -> Floats:
    """What `loss_share` is taken from: Hay and Davies' sky, the beam's reflection, and Sandia's cell temperature."""
    import pvlib

    plane = sky.on_panels(array.albedo, "haydavies")
    effective = plane["poa_direct"] * pvlib.iam.physical(sky.incidence()) + plane["poa_diffuse"]
    thermal = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"][_THERMAL_MODELS[array.mounting]]
    return _module_power(effective, pvlib.temperature.sapm_cell(plane["poa_global"], air_c, wind_m_s, **thermal), array)


def _module_power(light_w_m2: Floats, cell_c: Floats, array: Array) -> Floats:
    """G / 1000 * (1 + coefficient * (T - 25))."""
    import pvlib

    power = pvlib.pvsystem.pvwatts_dc(light_w_m2, cell_c, 1.0, array.temperature_coefficient_per_c)
    return np.asarray(np.maximum(power, 0.0))


def _sky(weather: Record, site: Site, array: Array) -> _Sky:
    import pvlib

    _check_weather(weather)
    offset_s = weather.step_s // 2 if site.sample_offset_s is None else round(site.sample_offset_s)
    times = index_of(weather.edges_s[:-1] + offset_s, "UTC")
    sun = pvlib.solarposition.get_solarposition(times, site.latitude, site.longitude, site.altitude_m)
    ghi, dni, dhi = _irradiance_parts(weather.columns, sun["zenith"].to_numpy(), times)
    outside = pvlib.irradiance.get_extra_radiation(times).to_numpy()
    position = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    return _Sky(*_facing(*position, array), *position, dni, ghi, dhi, outside)


def _check_weather(weather: Record) -> None:
    has = weather.columns.keys()
    if "ghi" not in has and not {"dni", "dhi"} <= has:
        raise InputError(
            InputIssue(f"{weather.source} has no horizontal irradiance", "Use weather with ghi, or a PVGIS slope of 0")
        )
    if "temp_air" not in has:
        raise InputError(InputIssue(f"{weather.source} has no air temperature", "Use weather with temp_air"))
    if weather.step_s > HOUR_S:
        raise InputError(InputIssue("the sun moves too far in one of its intervals", "Use hourly or finer weather"))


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
