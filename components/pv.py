"""A PV plant: from a per-unit profile, from weather, or from a module's datasheet."""

import math
from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Setup
from cosim.device.fields import Varying
from cosim.device.review import Review, input_check
from cosim.economics.costs import Degrading
from cosim.engine.inputs import inputs_of
from cosim.notes import Note

from ._pv_module import Module, expected_module_power_w
from ._pv_weather import Array, output_from_weather
from ._source import Source

_FOR_MODULE = ("modules", "irradiance_kw_m2", "irradiance_deviation_kw_m2", "ambient_c")


class Pv(Degrading, Array, Source):
    """Solar panels behind an inverter. Give one of `profile`, `weather` and `module`."""

    rated_kw: float = Field(0.0, ge=0, description="The panels' rated DC power. Needed unless `modules` is given.")
    dc_ac_ratio: float | None = Field(
        None, ge=0.5, le=3, description="`rated_kw` over the inverter's rating, in place of `rated_kva`."
    )

    weather: str | None = Field(None, description="The name of a weather series.")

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
        for needs, keys in (("weather", Array.model_fields), ("module", _FOR_MODULE)):
            if model != needs and (idle := self.model_fields_set.intersection(keys)):
                raise ValueError(f"{min(idle)} has an effect only with `{needs}`. Remove it")
        if ("rated_kw" in self.model_fields_set) == (self.modules is not None):
            raise ValueError("give its size as rated_kw" + " or as modules" * (model == "module"))
        if self.module and (self.irradiance_kw_m2 is None or self.ambient_c is None):
            raise ValueError("a module needs irradiance_kw_m2 and ambient_c")
        if self.module and self.modules is not None:
            vars(self)["rated_kw"] = self.modules * self.module.rated_w / 1000
        if self.dc_ac_ratio:
            if "rated_kva" in self.model_fields_set:
                raise ValueError("both dc_ac_ratio and rated_kva size the inverter. Keep one")
            vars(self)["rated_kva"] = self.rated_kw / self.dc_ac_ratio
        if self.tracking != "single_axis" and (idle := self.model_fields_set & {"backtracking", "max_rotation_deg"}):
            raise ValueError(f"{min(idle)} has an effect only with `tracking: single_axis`. Remove it")
        if self.tracking == "dual_axis" and (idle := self.model_fields_set & {"tilt_deg", "azimuth_deg"}):
            raise ValueError(f"a dual-axis tracker faces the sun. Remove {min(idle)}")
        if self.tracking != "fixed" and self.mounting == "roof":
            raise ValueError("a tracker stands in the open. Remove mounting")
        return self

    def prepare(self, setup: Setup) -> None:
        setup.feed("output_pu", self._output_pu(setup) * self.output_share)

    def _output_pu(self, setup: Setup) -> Floats:
        if self.weather:
            # If an event changes a rating, only the run knows where the inverter clips.
            clip = not setup.is_set_by_event("rated_kw", "rated_kva")
            return output_from_weather(inputs_of(setup).series, self.weather, self, self._inverter_pu(), clip=clip)
        if self.module:
            deviation = 0.0 if self.irradiance_deviation_kw_m2 is None else setup.values("irradiance_deviation_kw_m2")
            mean, ambient_c = setup.values("irradiance_kw_m2"), setup.values("ambient_c")
            return expected_module_power_w(self.module, mean, deviation, ambient_c) / self.module.rated_w
        return setup.values("profile")

    @input_check
    def _idle_keys(self, review: Review) -> Iterator[Note]:
        if self.age_years and not self.degradation_per_year and review.is_fixed("degradation_per_year"):
            yield review.idle("age_years", "the panels do not degrade", "Give degradation_per_year, or remove this")
        if self.tilt_deg == 0 and self.tracking == "fixed" and review.is_fixed("tilt_deg"):
            for key in sorted(self.model_fields_set & {"azimuth_deg", "albedo"}):
                yield review.idle(key, "the panels lie flat", "Give tilt_deg above 0, or remove this")

    def _inverter_pu(self) -> float:
        if self.dc_ac_ratio:
            return 1 / self.dc_ac_ratio
        return self.rated_kva / self.rated_kw if self.rated_kw and 0 < self.rated_kva < math.inf else 1.0
