"""A wind turbine or farm: from a per-unit profile, or from wind speed and a power curve."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.device import Setup
from cosim.device.fields import Varying
from cosim.device.review import Review, input_check
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue
from cosim.notes import Note
from cosim.series.store import UNNAMED
from cosim.spec import Scaled

from ._source import Source

_MAST_M, _LARGEST_ON_A_MAST_KW = 10, 10  # a weather station's mast, and a turbine that may stand as low
_SPEEDS = ("cut_in_m_s", "rated_m_s", "cut_out_m_s")
_FOR_SPEED = ("curve", *_SPEEDS, "hub_height_m", "wind_height_m", "shear_exponent")


class Wind(Source):
    """Wind turbines. Give one of `profile`, `weather` and `wind_speed_m_s`."""

    weather: str | None = Field(None, description="The name of a weather series.")
    wind_speed_m_s: Varying | None = Field(None, description="The wind speed.")
    curve: Literal["linear", "cubic"] | list[tuple[float, float]] = Field(
        "cubic",
        description="How output rises from cut-in to rated speed; or a table of [m/s, power], whose highest power "
        "stands for `rated_kw` and outside which there is no output.",
    )
    cut_in_m_s: float = Field(3.0, ge=0, description="Below it there is no output.")
    rated_m_s: float = Field(12.0, gt=0, description="From it on the output is `rated_kw`.")
    cut_out_m_s: float = Field(25.0, gt=0, description="Above it the turbine stops.")
    hub_height_m: float | None = Field(None, gt=0, description="By default, the speed is used as it is.")
    wind_height_m: float | None = Field(
        None, gt=0, description="The height at which the speed holds. By default, that of its series."
    )
    shear_exponent: float = Field(1 / 7, ge=0, le=1, description="Speed grows with height to this power.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if self._one_of("profile", "weather", "wind_speed_m_s") == "profile" and (
            idle := given.intersection(_FOR_SPEED)
        ):
            raise ValueError(f"{min(idle)} has no effect with `profile`. Remove it")
        if not self.hub_height_m and (idle := given & {"wind_height_m", "shear_exponent"}):
            raise ValueError(f"{min(idle)} has no effect without hub_height_m. Give both")
        if isinstance(self.curve, str):
            if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
                raise ValueError("the speeds must rise from cut_in_m_s through rated_m_s to cut_out_m_s")
        elif idle := given.intersection(_SPEEDS):
            raise ValueError(f"{min(idle)} has no effect with a table. Put it into the table")
        elif (
            len(self.curve) < 2
            or any(low[0] >= high[0] for low, high in itertools.pairwise(self.curve))
            or not min(power for _, power in self.curve) >= 0 < max(power for _, power in self.curve)
        ):
            raise ValueError("a curve's table needs two or more rows of rising speeds, and powers of 0 or more")
        return self

    def _output_at(self, hub_m_s: Floats) -> Floats:
        """Per unit. Between cut-in and rated speed it is (v^n - cut_in^n) / (rated^n - cut_in^n), with n = 1 or 3."""
        if not isinstance(self.curve, str):
            speeds, powers = np.array(self.curve).T
            return np.asarray(np.interp(hub_m_s, speeds, powers / powers.max(), left=0, right=0))
        n = 1 if self.curve == "linear" else 3
        rising = (hub_m_s**n - self.cut_in_m_s**n) / (self.rated_m_s**n - self.cut_in_m_s**n)
        return np.where(hub_m_s > self.cut_out_m_s, 0.0, np.clip(rising, 0, 1))

    def prepare(self, setup: Setup) -> None:
        setup.feed("output_pu", self._output_pu(setup))

    def _output_pu(self, setup: Setup) -> Floats:
        """The curve is not linear, so it is applied to a series' own values before they are averaged to the step."""
        given: Any = self.weather or self.wind_speed_m_s
        if given is None:
            return setup.values("profile")
        source, scale = (given.series, given.scale) if isinstance(given, Scaled) else (given, 1.0)
        if isinstance(source, str):
            store, name = inputs_of(setup).series, source
        elif isinstance(source, pd.Series):
            store, name = inputs_of(setup).unnamed_store(source), UNNAMED
        else:
            return self.output_from(setup.values("wind_speed_m_s"), None)
        key = repr([scale, *(getattr(self, option) for option in _FOR_SPEED)])
        return store.from_wind_speed(name, key, lambda speeds, height_m: self.output_from(scale * speeds, height_m))

    def output_from(self, speed_m_s: Floats, height_m: float | None) -> Floats:
        """Per unit, from a speed measured at a height."""
        if not self.hub_height_m:
            return self._output_at(speed_m_s)
        if not (measured_m := self.wind_height_m or height_m):
            raise InputError(
                InputIssue("The height of the wind speed is not known", "Give the turbine a wind_height_m")
            )
        return self._output_at(speed_m_s * (self.hub_height_m / measured_m) ** self.shear_exponent)

    @input_check
    def _hub_height(self, review: Review) -> Iterator[Note]:
        if self.weather and not self.hub_height_m and self.rated_kw > _LARGEST_ON_A_MAST_KW:
            height_m = inputs_of(review).series.wind_height_m(self.weather)
            if height_m and height_m <= _MAST_M:
                text = f"It runs on the wind at {height_m:g} m. At its hub the wind is stronger, and it would give more"
                yield Note("wind_height", text, "Give hub_height_m", review.place)
