"""A PV plant: from a per-unit profile, from weather, or from a module's datasheet."""

from typing import Any, Self

from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.engine.fields import Varying
from cosim.engine.setup import Setup

from ._source import Source
from .pv_models import Module, Mounting, expected_module_power_w, output_from_weather

_FOR_WEATHER = ("tilt_deg", "azimuth_deg", "temperature_coefficient_per_c", "losses", "albedo", "mounting")
_FOR_MODULE = ("modules", "irradiance_kw_m2", "irradiance_deviation_kw_m2", "ambient_c")


class Pv(Source):
    """Solar panels behind an inverter. Give one of `profile`, `weather` and `module`."""

    rated_kw: float = Field(0.0, ge=0, description="The panels' rated DC power. Needed unless `modules` is given.")

    weather: str | None = Field(None, description="The name of a weather series.")
    tilt_deg: float | None = Field(None, ge=0, le=90, description="From the horizontal. By default, the latitude.")
    azimuth_deg: float | None = Field(
        None, ge=0, le=360, description="Clockwise from north, so south is 180. By default it faces the equator."
    )
    temperature_coefficient_per_c: float = Field(-0.0037, ge=-0.02, le=0, description="Change of power per degree.")
    losses: float = Field(0.14, ge=0, lt=1, description="The share lost to soiling, wiring and the inverter.")
    albedo: float = Field(0.2, ge=0, le=1, description="The share of light that the ground reflects.")
    mounting: Mounting = Field("open_rack", description="Panels close to a roof run hotter.")

    module: Module | None = Field(None, description="A datasheet, for eqs. 6 to 8 of Teng et al.")
    modules: int | None = Field(None, ge=0, description="How many, in place of `rated_kw`.")
    irradiance_kw_m2: Varying | None = Field(None, description="With `module`: the mean irradiance.")
    irradiance_deviation_kw_m2: Varying | None = Field(
        None, description="Its standard deviation. The output is then the mean over a Beta distribution."
    )
    ambient_c: Varying | None = Field(None, description="With `module`: the air temperature.")

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        model = self._one_of("profile", "weather", "module")
        for needs, keys in (("weather", _FOR_WEATHER), ("module", _FOR_MODULE)):
            if model != needs and (idle := self.model_fields_set.intersection(keys)):
                raise ValueError(f"{min(idle)} has an effect only with `{needs}`. Remove it")
        if ("rated_kw" in self.model_fields_set) == (self.modules is not None):
            raise ValueError("give its size as rated_kw" + " or as modules" * (model == "module"))
        if self.module and (self.irradiance_kw_m2 is None or self.ambient_c is None):
            raise ValueError("a module needs irradiance_kw_m2 and ambient_c")
        if self.module and self.modules is not None:
            vars(self)["rated_kw"] = self.modules * self.module.rated_w / 1000
        return self

    def prepare(self, setup: Setup) -> None:
        setup.feed("output_pu", self._output_pu(setup))

    def _output_pu(self, setup: Setup) -> Floats:
        if self.weather:
            options: dict[str, Any] = {key: getattr(self, key) for key in _FOR_WEATHER}
            return output_from_weather(setup.inputs.series, self.weather, **options)
        if self.module:
            deviation = 0.0 if self.irradiance_deviation_kw_m2 is None else setup.values("irradiance_deviation_kw_m2")
            mean, ambient_c = setup.values("irradiance_kw_m2"), setup.values("ambient_c")
            return expected_module_power_w(self.module, mean, deviation, ambient_c) / self.module.rated_w
        return setup.values("profile")
