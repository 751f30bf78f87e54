"""Weather files: EPW, TMY3, PVGIS and NSRDB, told apart by their content."""

import os

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import Fault, InputError
from cosim.series.reading.dates import days_of
from cosim.series.reading.decode import decode, read_bytes
from cosim.series.reading.year import placeholder_year
from cosim.series.weather_cells import cells_of
from cosim.series.weather_formats import Reader, Rows, pvgis_json_cells, recognise
from cosim.timeline import DAY_S, HOUR_S, fixed_zone, index_of

MAX_WEATHER_BYTES = 200_000_000
MAX_WEATHER_ROWS = 5_000_000

# Every format's missing-value codes (99.9, 999, 9999, -9900, -9999) lie outside what the weather can do.
_POSSIBLE = {
    "ghi": (-50, 2000),
    "dni": (-50, 2000),
    "dhi": (-50, 2000),
    "temp_air": (-90, 70),
    "wind_speed": (0, 98),
    "wind_direction": (0, 360),
    "temp_dew": (-98, 70),
    "relative_humidity": (0, 110),
    "pressure": (30_000, 120_000),
}


def read_weather(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read an EPW, TMY3, PVGIS or NSRDB file.

    The index holds the starts of equal intervals, on the file's clock. A year made of months from several years is
    dated 2001, or 2004 if it has a 29 February. The columns are those of `ghi`, `dni`, `dhi` (W/m2), `temp_air`,
    `temp_dew` (degC), `wind_speed` (m/s), `wind_direction`, `relative_humidity` and `pressure` (Pa) that the file
    has, with NaN for gaps.

    `attrs` holds `latitude`, `longitude`, `altitude_m`, `wind_height_m`, `format`, `timezone`, `step_s`, `notes`,
    `typical_year`, and `sample_offset_s`: how far into its interval irradiance was sampled, or None for a mean.
    """
    return parse_weather(read_bytes(path), str(path))


def weather_format(data: bytes, file: str) -> str | None:
    """EPW, TMY3, PVGIS or NSRDB, or None for any other file."""
    try:
        reader = _reader(data, file, head_only=True)
    except InputError:
        return None
    return reader.format if reader else None


def parse_weather(data: bytes, file: str) -> pd.DataFrame:
    if len(data) > MAX_WEATHER_BYTES:
        problem = f"the file holds more than the limit of {MAX_WEATHER_BYTES:,} bytes for weather"
        raise InputError(Fault(problem, "Keep only the years that are needed", file))
    reader = _reader(data, file, head_only=False)
    if reader is None:
        remedy = "Give the file with its heading. In a scenario, a plain table with latitude and longitude also serves"
        raise InputError(Fault("this is not an EPW, TMY3, PVGIS or NSRDB weather file", remedy, file))
    rows = reader.read()
    _check_site(rows)
    return _regular(rows, reader.format)


def possible(name: str, values: Floats) -> Floats:
    """NaN for a missing-value code. A sensor's small negative irradiance at night is zero."""
    low, high = _POSSIBLE[name]
    values = np.where((values >= low) & (values <= high), values, np.nan)
    return np.maximum(values, 0.0) + 0.0 if name in ("ghi", "dni", "dhi") else values


def _reader(data: bytes, file: str, head_only: bool) -> Reader | None:
    if data[:16].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n").startswith(b"{"):
        cells = pvgis_json_cells(decode(data, file), file)
    else:
        cells = cells_of(data, file, head_only=head_only)
    return recognise(cells) if cells else None


def _check_site(rows: Rows) -> None:
    for what, value, limit in (
        ("latitude", rows.latitude, 90),
        ("longitude", rows.longitude, 180),
        ("time zone", rows.utc_offset_h, 14),
        ("elevation", rows.altitude_m, 9999),
    ):
        if abs(value) > limit:
            raise InputError(Fault(f"the {what} cannot be {value:g}", "Mend the heading", rows.cells.file))


def _regular(rows: Rows, format_name: str) -> pd.DataFrame:
    years, typical = _years(rows)
    stamps_s = _stamps_s(rows, years)
    step_s = _step_s(rows, stamps_s)
    sample_offset_s = int(np.median(stamps_s % step_s))
    places, off_step = np.divmod(stamps_s - sample_offset_s, step_s)
    _refuse(rows, off_step != 0, f"this row is off the file's step of {step_s / 60:g} minutes")
    start_s = int(places.min()) * step_s + (sample_offset_s if rows.stamps == "start" else 0)
    places -= places.min()
    _refuse(rows, places >= MAX_WEATHER_ROWS, f"this row is over {MAX_WEATHER_ROWS:,} steps from the first")

    columns = {}
    for name, written in rows.columns.items():
        values = possible(name, written)
        column = np.full(places.max() + 1, np.nan)
        column[places[::-1]] = values[::-1]
        differs = (column[places] != values) & ~(np.isnan(column[places]) & np.isnan(values))
        _refuse(rows, differs, f"an earlier row has the same time and another {name}")
        if not np.isnan(column).all():
            columns[name] = column

    offset_s = round(rows.utc_offset_h * 60) * 60
    times_s = start_s - offset_s + step_s * np.arange(places.max() + 1)
    weather = pd.DataFrame(columns, index=index_of(times_s, fixed_zone(offset_s)))
    weather.attrs = {
        "latitude": rows.latitude,
        "longitude": rows.longitude,
        "altitude_m": rows.altitude_m,
        "format": format_name,
        "timezone": fixed_zone(offset_s),
        "step_s": step_s,
        "typical_year": typical,
        "wind_height_m": rows.wind_height_m,
        "sample_offset_s": sample_offset_s if rows.stamps == "instant" else None,
        "notes": rows.notes,
    }
    return weather


def _years(rows: Rows) -> tuple[Floats, bool]:
    """The year to give each row, and whether the rows are a typical year."""
    _refuse(rows, ~np.isfinite(rows.dates).all(axis=1) | ~np.isfinite(rows.seconds), "the date or time cannot be read")
    years, months, days = rows.dates.T
    # Several years of one month are a history, unless the others are an hour that strayed over a month's end.
    _, counts = np.unique(years * 12 + months, return_counts=True)
    if (counts > counts.max() / 2).sum() > len(np.unique(months)):
        return years, False
    in_sequence = bool((np.diff(np.unique(years * 12 + months)) == 1).all())
    has_leap_day = bool(((months == 2) & (days == 29)).any())
    skips_leap_day = not has_leap_day and bool(((months == 2) & (years % 4 == 0)).any())
    if not rows.typical and (in_sequence or len(np.unique(years)) == 1):
        return years, False
    if in_sequence and not skips_leap_day and 1900 <= years.min() <= years.max() <= 2200:
        return years, True
    return np.full_like(years, placeholder_year(has_leap_day)), True


def _stamps_s(rows: Rows, years: Floats) -> Ints:
    dates = np.column_stack([years, rows.dates[:, 1:]])
    days, exists = days_of(*dates.clip(0, 9999).astype(np.int64).T)
    _refuse(rows, ~exists | (rows.dates % 1 != 0).any(axis=1) | (years < 1900), "there is no such date")
    earliest_s = -HOUR_S if rows.stamps == "instant" else 0  # a sample's offset may be negative
    _refuse(rows, (rows.seconds < earliest_s) | (rows.seconds >= DAY_S), "there is no such hour")
    return days * DAY_S + np.round(rows.seconds).astype(np.int64)


def _step_s(rows: Rows, stamps_s: Ints) -> int:
    steps_s, counts = np.unique(np.diff(np.unique(stamps_s)), return_counts=True)
    if not len(steps_s) or HOUR_S % (step_s := int(steps_s[counts.argmax()])):
        raise rows.cells.fault(0, "the rows are not an hour, or an equal part of one, apart", "Download hourly weather")
    return step_s


def _refuse(rows: Rows, wrong: Bools, problem: str) -> None:
    if wrong.any():
        raise rows.cells.fault(int(wrong.argmax()), problem)
