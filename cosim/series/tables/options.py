"""What a user can say about a file, where the file itself leaves it open."""

from typing import Literal

from pydantic import Field, field_validator

from cosim.series.tables.units import parse_unit
from cosim.series.tables.zones import zone_name
from cosim.spec import Duration, Spec, seconds_of
from cosim.timeline import DAY_S

RESAMPLED = ("held", "cumulative")  # the readings for which `step` is that of the result, and not of the rows


class ReadOptions(Spec):
    """How to read a time series. Each is needed only where the file leaves it open."""

    column: str | int | None = Field(
        None, description="The column of values, or a NEM12 channel. Columns with no name are called 1, 2, ..."
    )
    timezone: str | None = Field(
        None, description="The zone of the stamps, such as Europe/Berlin or UTC+1, unless the file states one."
    )
    unit: str | None = Field(
        None, description="The unit of the values, such as kW, MWh (per interval) or EUR/MWh. Overrides the header."
    )
    sheet: str | int | None = Field(None, description="The name, not the place, of the sheet in a workbook.")
    where: dict[str, str | int | list[str | int]] | None = Field(
        None, description="Keep only the rows with these values in these columns, such as one meter of many."
    )
    time_column: str | list[str] | None = Field(None, description="The column or columns that hold the stamps.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in a date such as 01/02/2024."
    )
    stamps: Literal["start", "middle", "end"] | None = Field(
        None, description="Whether a stamp marks the start, the middle or the end of its interval."
    )
    clock_changes: Literal["ignored", "forced"] | None = Field(
        None,
        description="For a file with 24 hours on every day. `ignored`: it keeps standard time all year. `forced`: it "
        "follows the wall clock, so the made-up spring hour is dropped and the autumn hour counts twice.",
    )
    step: Duration | None = Field(
        None, description="The length of an interval, for a list with no stamps or for irregular readings."
    )
    readings: Literal["intervals", "held", "cumulative"] | None = Field(
        None,
        description="`intervals` (the default): one value an interval. `held`: each value lasts until the next stamp. "
        "`cumulative`: a meter's running total.",
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, where 1.234 could be either.")
    missing: list[str | float] | None = Field(None, description="Further words or codes that mean no value.")
    encoding: str | None = Field(None, description="The code page, such as cp1250, if not Unicode or Windows-1252.")

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        return None if unit is None else parse_unit(unit).symbol

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        return None if name is None else zone_name(name)

    @field_validator("step")
    @classmethod
    def _positive_step(cls, step: str | None) -> str | None:
        if step is not None and not 0 < seconds_of(step) <= 366 * DAY_S:
            raise ValueError("a step must be longer than zero, and a year at most")
        return step
