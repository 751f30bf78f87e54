"""An entry under `series:` in a scenario: its keys, and which of them go together."""

from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_serializer, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from cosim.series.tables.options import ReadOptions
from cosim.spec import known

BUILTINS = {
    "ieee-rts": "Hourly load of the IEEE Reliability Test System (1979), per unit of its peak.",
    "tmy3-greensboro": "Typical weather year of Greensboro, North Carolina (36.1 N).",
    "tmy3-sand-point": "Typical weather year of Sand Point, Alaska (55.3 N): windy and dull.",
}


_FILLS = ("interpolate", "previous", "nearest_day")
_FOR_ALL = {"scale", "normalize", "column", "bands"}
_APPLIES_TO = {
    "builtin": _FOR_ALL | {"local_sun"},
    "values": _FOR_ALL - {"column"} | {"unit", "step", "repeat", "fill"},
}


class SeriesSpec(ReadOptions):
    """Values over time, or weather. Give one of `builtin`, `file`, `values` and `data`."""

    builtin: str | None = Field(None, description=f"A series that comes with cosim: {', '.join(BUILTINS)}.")
    file: str | None = Field(None, description="A time series, a table of them, or weather in a known format.")
    values: list[float | None] | None = Field(
        None, min_length=1, description="One value for each step of the run, or for each `step` if that is given."
    )
    data: SkipJsonSchema[Any] = Field(None, repr=False, description="From Python: a pandas Series or DataFrame.")
    repeat: bool = Field(
        False, description="Start again at the end. Whole days with a `step` or times follow the local clock."
    )
    normalize: bool = Field(False, description="Divide by the largest magnitude, to give a per-unit profile.")
    scale: float = Field(1.0, description="Multiplies the values, after `normalize`.")
    bands: dict[float, float] | None = Field(
        None,
        min_length=1,
        description="Last of all, replaces each step's value with that of the highest key that it reaches, or of the "
        "lowest key. It makes a tariff from a load: `{0: 0.018, 2200: 0.027}`.",
    )
    fill: Literal["interpolate", "previous", "nearest_day"] | float | None = Field(
        None,
        description="What stands in for gaps and for time that is not covered; a number is in the series' own unit. "
        "Without it they are errors.",
    )
    typical_year: bool | None = Field(
        None,
        description="Use the same dates and times of day in any year. The default for EPW, TMY and files with no year.",
    )
    match_weekdays: bool = Field(False, description="As `typical_year`, moved up to three days so that weekdays match.")
    local_sun: bool | None = Field(
        None,
        description="Move weather by whole hours so that the sun is highest near 12:00 in the scenario's standard "
        "time, as if the site were there. The default for built-in weather.",
    )
    latitude: float | None = Field(None, ge=-90, le=90, description="Degrees north, for weather that states no site.")
    longitude: float | None = Field(None, ge=-180, le=180, description="Degrees east, for weather that states no site.")
    columns: dict[Literal["ghi", "dni", "dhi", "temp_air", "wind_speed"], str] | None = Field(
        None, description="For a table of weather: its own names for these columns, such as `{ghi: Sun, temp_air: T}`."
    )
    wind_height_m: float | None = Field(
        None, gt=0, description="The height at which wind speed was measured, if not the weather format's own."
    )

    @model_validator(mode="before")
    @classmethod
    def _bare_data(cls, given: Any) -> Any:
        if isinstance(given, np.ndarray):
            return {"values": given}
        if isinstance(given, dict) and isinstance(given.get("data"), np.ndarray):
            return {"values" if key == "data" else key: value for key, value in given.items()}
        return {"data": given} if isinstance(given, pd.Series | pd.DataFrame) else given

    @field_validator("builtin")
    @classmethod
    def _known_builtin(cls, name: str | None) -> str | None:
        return None if name is None else known(name, BUILTINS, "built-in series")

    @field_validator("file", mode="before")
    @classmethod
    def _path_as_text(cls, path: Any) -> Any:
        return str(path) if isinstance(path, Path) else path

    @field_validator("values", mode="before")
    @classmethod
    def _plain_numbers(cls, values: Any) -> Any:
        if isinstance(values, pd.Series):
            raise ValueError("a pandas Series goes under `data`, which keeps its times")
        if isinstance(values, np.ndarray):
            values = values.tolist()
        if not isinstance(values, list | tuple):
            return values
        return [None if isinstance(value, float) and value != value else value for value in values]

    @field_validator("data")
    @classmethod
    def _own_copy(cls, data: Any) -> Any:
        if data is not None and not isinstance(data, pd.Series | pd.DataFrame):
            raise ValueError("this takes a pandas Series or DataFrame. A list of numbers goes under `values`")
        return None if data is None else data.copy()

    @field_serializer("data", when_used="json-unless-none")
    def _named_only(self, data: Any) -> str:
        return f"a pandas {type(data).__name__} of {len(data):,} rows"

    @field_validator("fill", mode="before")
    @classmethod
    def _known_fill(cls, fill: Any) -> Any:
        if isinstance(fill, bool) or (isinstance(fill, str) and fill not in _FILLS):
            raise ValueError(f"{fill!r} is not a fill. Choose {', '.join(_FILLS)}, or a number")
        return fill

    @model_validator(mode="after")
    def _options_fit_the_source(self) -> Self:
        source = self._one_of("builtin", "file", "values", "data")
        if source in _APPLIES_TO and (idle := self.chosen() - _APPLIES_TO[source] - {source}):
            raise ValueError(f"{', '.join(sorted(idle))} cannot be used with {source}. Remove it")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude")
        if self.repeat and (self.typical_year or self.match_weekdays):
            raise ValueError("a series is either repeated or a typical year. Keep one")
        if self.match_weekdays and self.typical_year is False:
            raise ValueError("match_weekdays makes a typical year. Remove typical_year: false")
        return self

    def chosen(self) -> set[str]:
        """The keys that differ from their defaults."""
        fields = type(self).model_fields
        given = {name: value for name in fields if (value := getattr(self, name)) is not None}
        return {name for name, value in given.items() if name == "data" or value != fields[name].default}
