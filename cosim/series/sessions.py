"""The charging sessions of electric cars: read from records, or drawn from distributions."""

import zlib
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_serializer, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from cosim import cache
from cosim.arrays import Floats
from cosim.series.tables.decode import read_bytes
from cosim.series.tables.options import ReadOptions
from cosim.spec import Spec
from cosim.timeline import DAY_S, HOUR_S, Timeline, instants_s

_OPTIONS = ReadOptions.model_fields
_LONGEST_STAY_DAYS = 14


class Sessions(NamedTuple):
    """In the order of their arrivals. Times are seconds since 1970 UTC."""

    arrival_s: Floats
    departure_s: Floats  # NaN where it is not known
    energy_kwh: Floats

    def take(self, rows: Any) -> "Sessions":
        return Sessions(*(column[rows] for column in self))

    def in_order(self) -> "Sessions":
        return self.take(np.argsort(self.arrival_s, kind="stable"))


class SessionRecords(Spec):
    """A table with a row for each charging session. Give one of `file` and `data`."""

    file: str | None = Field(None, description="CSV, text, xlsx, Parquet or JSON.")
    data: SkipJsonSchema[Any] = Field(None, repr=False, description="From Python: a pandas DataFrame.")
    arrival: str | list[str] = Field(description="The column with the time of plugging in, or those of date and time.")
    departure: str | list[str] = Field(description="The same for the time of unplugging.")
    energy: str = Field(description="The column with the energy that the car took from the grid.")
    move_days: int = Field(
        0, ge=-36500, le=36500, description="Moves all sessions on the local calendar. 364 keeps the weekdays."
    )
    timezone: str | None = Field(None, description="Of the times, unless the file states it. By default the run's.")
    unit: str | None = Field(None, description="Of the energy, such as Wh. By default the header's, or else kWh.")
    where: dict[str, str | int | list[str | int]] | None = Field(
        None, description="Keep only the rows with these values in these columns, such as one garage of many."
    )
    sheet: str | int | None = Field(None, description=_OPTIONS["sheet"].description)
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description=_OPTIONS["date_order"].description)
    decimal: Literal[".", ","] | None = Field(None, description=_OPTIONS["decimal"].description)
    missing: list[str | float] | None = Field(None, description=_OPTIONS["missing"].description)
    encoding: str | None = Field(None, description=_OPTIONS["encoding"].description)

    @field_validator("file", mode="before")
    @classmethod
    def _path_as_text(cls, path: Any) -> Any:
        return str(path) if isinstance(path, Path) else path

    @field_serializer("data", when_used="json-unless-none")
    def _named_only(self, data: Any) -> str:
        return f"a pandas DataFrame of {len(data):,} rows"

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if self._one_of("file", "data") == "data" and not isinstance(self.data, pd.DataFrame):
            raise ValueError("`data` takes a pandas DataFrame. A path goes under `file`")
        if not (self.arrival and self.departure):
            raise ValueError("name a column for both arrival and departure")
        return self

    def digest(self) -> str:
        """A hash of the content."""
        if self.file is not None:
            return cache.digest(read_bytes(self.file))
        return cache.digest(pd.util.hash_pandas_object(self.data).to_numpy(), list(map(str, self.data.columns)))


class Spread(Spec):
    """A mean and a standard deviation. One number is a mean with no deviation."""

    mean: float = Field(ge=0, description="Its mean.")
    deviation: float = Field(0.0, ge=0, description="Its standard deviation.")

    @model_validator(mode="before")
    @classmethod
    def _from_a_number(cls, given: Any) -> Any:
        return {"mean": given} if isinstance(given, int | float) else given

    def lognormal(self, normal: Floats) -> Floats:
        """Positive values with this mean and deviation, from standard normal ones."""
        variance = np.log1p((self.deviation / self.mean) ** 2)
        return np.asarray(self.mean * np.exp(np.sqrt(variance) * normal - variance / 2))


class RandomSessions(Spec):
    """Cars that each plug in at most once a day. A car leaves before it next arrives, and within two weeks."""

    cars: int = Field(1, ge=0, le=100_000, description="How many, each with a charging point of its own.")
    probability: float = Field(1.0, ge=0, le=1, description="That a car plugs in on a day.")
    arrival_hour: Spread = Field(description="On the local clock; normally distributed.")
    stay_h: Spread = Field(description="Lognormally distributed.")
    energy_kwh: Spread = Field(description="From the grid in one session; lognormally distributed.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.arrival_hour.mean > 24 or self.arrival_hour.deviation > 24:
            raise ValueError("arrival_hour is a time of day. Give a mean and a deviation of 0 to 24")
        if not (self.stay_h.mean and self.energy_kwh.mean):
            raise ValueError("stay_h and energy_kwh need a mean above 0")
        return self

    def draw(self, seed: int, name: str, timeline: Timeline) -> Sessions:
        """The sessions around a run. Those of a day depend on the seed, the name and the car, and not on the run."""
        margin_s = 2 * _LONGEST_STAY_DAYS * DAY_S
        first, last = np.array([timeline.start_s - margin_s, timeline.end_s + margin_s]) // DAY_S
        blocks = range(first // 256, last // 256 + 1)  # each block of days has a stream of its own
        days = np.arange(256 * blocks.start, 256 * blocks.stop)
        columns = [np.zeros((3, 0))]
        for car in range(self.cars):
            keys = ([seed, zlib.crc32(name.encode()), car, block % 2**32] for block in blocks)
            parts = [(rng.random(256), *rng.standard_normal((3, 256))) for rng in map(np.random.default_rng, keys)]
            chance, early, long, much = np.hstack(parts)
            hour = self.arrival_hour.mean + self.arrival_hour.deviation * early
            arrival_s = instants_s(days * DAY_S + np.rint(hour * HOUR_S).astype(np.int64), timeline.timezone)[0]
            stay_s = np.rint(np.minimum(self.stay_h.lognormal(long), 24 * _LONGEST_STAY_DAYS) * HOUR_S)
            own = Sessions(arrival_s.astype(float), arrival_s + stay_s, self.energy_kwh.lognormal(much))
            own = own.take((chance < self.probability) & (first <= days) & (days <= last)).in_order()
            own.departure_s[:-1] = np.minimum(own.departure_s[:-1], own.arrival_s[1:])
            columns.append(np.array(own))
        return Sessions(*np.hstack(columns)).in_order()
