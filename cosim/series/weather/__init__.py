"""Weather files, told apart by their content.

formats.py   splits EPW, TMY3, PVGIS and NSRDB files into cells, and knows what their rows mean
tables.py    takes the other formats, and any table, from the series reader
this file    puts rows on equal intervals, caches them, and makes a `Record` of any weather
"""

import functools
import json
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim import cache
from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.series.record import Record, Site, even_edges
from cosim.series.spec import SeriesSpec
from cosim.series.tables import checked_options
from cosim.series.tables.decode import decode, read_bytes
from cosim.series.tables.publishers import publisher_of
from cosim.series.tables.table import placeholder_year
from cosim.series.tables.units import without_unit
from cosim.series.tables.wall_time import days_of
from cosim.series.weather.formats import Reader, WeatherRows, cells_of, pvgis_json_cells, recognise
from cosim.series.weather.tables import TABLE_FORMATS, WEATHER_UNITS, read_table
from cosim.timeline import DAY_S, HOUR_S, fixed_zone, index_of, standard_offset_s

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


def read_weather(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    r"""Read weather: EPW, TMY3, PVGIS, NSRDB, NASA POWER, Open-Meteo, the Wind Toolkit, SRW, or any table.

    The format is recognised by the content. The file may be packed with gzip or zip, or saved again by a spreadsheet.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    **options
        For a table in none of the formats: `latitude`, `longitude`, `columns` such as `{"ghi": "Sun"}`,
        and the options of `read_series`. `columns` or `wind_height_m` also choose among a format's heights.

    Returns
    -------
    pandas.DataFrame
        The index holds the starts of equal intervals, on the file's clock. A year made of months from several years is
        dated 2001, or 2004 if it has a 29 February.

        The columns are those that the file has of `ghi`, `dni` and `dhi` (W/m2), `temp_air` and `temp_dew` (degC),
        `wind_speed` (m/s), `wind_direction` (degrees), `relative_humidity` (%) and `pressure` (Pa). Gaps are NaN.

        `attrs` holds `latitude`, `longitude`, `altitude_m`, `wind_height_m`, `format`, `timezone`, `step_s`, `notes`,
        `typical_year`, and `sample_offset_s`: how far into its interval irradiance was sampled, or None for a mean.

    Raises
    ------
    InputError
        If the file is missing, is in none of these formats, or has a row that cannot be read.

    Examples
    --------
    >>> from pathlib import Path
    >>> import cosim
    >>> _ = Path("site.csv").write_text(
    ...     "Source,Latitude,Longitude,Time Zone,Elevation\n"
    ...     "NSRDB,39.7,-105.2,-7,1820\n"
    ...     "Year,Month,Day,Hour,Minute,GHI,Temperature\n"
    ...     "2020,6,1,11,30,910,24\n"
    ...     "2020,6,1,12,30,940,25\n"
    ... )
    >>> weather = cosim.read_weather("site.csv")
    >>> weather["ghi"].tolist(), str(weather.index[0]), weather.attrs["latitude"]
    ([910.0, 940.0], '2020-06-01 11:00:00-07:00', 39.7)
    """
    data, spec = read_bytes(path), checked_options(SeriesSpec, file=str(path), **options)
    found = weather_format(data, str(path))
    if found not in TABLE_FORMATS and (found or spec.latitude is None):
        if found and options:
            raise InputError(InputIssue(f"the {found} format leaves nothing open", "Give no options", str(path)))
        return _parse_weather(data, str(path))
    table, site = read_table(path, spec, None)
    facts = table.attrs
    if not facts["timezone"]:
        raise InputError(InputIssue("the file states no time zone", "Set `timezone`", str(path)))
    for warning in facts["warnings"]:
        logging.getLogger("cosim").warning("%s: %s", path, warning)
    index = table.index
    if not facts["dated"]:  # a typical year keeps standard time
        index = index.tz_localize(fixed_zone(standard_offset_s(facts["timezone"], int(index[0].timestamp()))))
    weather = pd.DataFrame({name: _possible(name, values.to_numpy()) for name, values in table.items()}, index)
    weather.attrs = vars(site) | {key: facts[key] for key in ("timezone", "step_s", "notes")}
    weather.attrs |= {"format": found or "table", "typical_year": not facts["dated"]}
    return weather


def weather_format(data: bytes, file: str) -> str | None:
    """The name of a file's weather format, or None for any other file."""
    try:
        if reader := _reader(data, file, head_only=True):
            return reader.format
        head = "\n".join(map("\t".join, cells_of(data, file, head_only=True).rows[:60]))
    except InputError:
        head = ""
    # NASA POWER's JSON has its heading at the end.
    name = publisher_of(head[:20_000] + data[-20_000:].decode("latin-1") * _is_json(data)).name
    return name if name in TABLE_FORMATS else None


def _is_json(data: bytes) -> bool:
    return data[:16].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n").startswith(b"{")


def _parse_weather(data: bytes, file: str) -> pd.DataFrame:
    if len(data) > MAX_WEATHER_BYTES:
        problem = f"the file holds more than the limit of {MAX_WEATHER_BYTES:,} bytes for weather"
        raise InputError(InputIssue(problem, "Keep only the years that are needed", file))
    reader = _reader(data, file, head_only=False)
    if reader is None:
        remedy = "Give the file with its heading, or give `latitude`, `longitude` and `columns` for a plain table"
        raise InputError(InputIssue("this is not an EPW, TMY3, PVGIS or NSRDB file, nor other weather", remedy, file))
    rows = reader.read()
    _check_site(rows)
    return _regular(rows, reader.format)


def _possible(name: str, values: Floats) -> Floats:
    """The values with NaN for each that is impossible. A sensor's small negative irradiance at night becomes 0."""
    low, high = _POSSIBLE[name]
    values = np.where((values >= low) & (values <= high), values, np.nan)
    return np.maximum(values, 0.0) + 0.0 if name in ("ghi", "dni", "dhi") else values


def _reader(data: bytes, file: str, head_only: bool) -> Reader | None:
    cells = pvgis_json_cells(decode(data, file), file) if _is_json(data) else cells_of(data, file, head_only=head_only)
    return recognise(cells) if cells else None


def _check_site(rows: WeatherRows) -> None:
    for what, value, limit in (
        ("latitude", rows.site.latitude, 90),
        ("longitude", rows.site.longitude, 180),
        ("time zone", rows.utc_offset_h, 14),
        ("elevation", rows.site.altitude_m, 9999),
    ):
        if abs(value) > limit:
            raise InputError(InputIssue(f"the {what} cannot be {value:g}", "Mend the heading", rows.cells.file))


def _regular(rows: WeatherRows, format_name: str) -> pd.DataFrame:
    """The frame that `read_weather` returns: the rows on equal intervals, with NaN where a row is missing."""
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
        values = _possible(name, written)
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
        "latitude": rows.site.latitude,
        "longitude": rows.site.longitude,
        "altitude_m": rows.site.altitude_m,
        "format": format_name,
        "timezone": fixed_zone(offset_s),
        "step_s": step_s,
        "typical_year": typical,
        "wind_height_m": rows.site.wind_height_m,
        "sample_offset_s": sample_offset_s if rows.stamps == "instant" else None,
        "notes": rows.notes,
    }
    return weather


def _years(rows: WeatherRows) -> tuple[Floats, bool]:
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


def _stamps_s(rows: WeatherRows, years: Floats) -> Ints:
    dates = np.column_stack([years, rows.dates[:, 1:]])
    days, exists = days_of(*dates.clip(0, 9999).astype(np.int64).T)
    _refuse(rows, ~exists | (rows.dates % 1 != 0).any(axis=1) | (years < 1900), "there is no such date")
    earliest_s = -HOUR_S if rows.stamps == "instant" else 0  # a sample's offset may be negative
    _refuse(rows, (rows.seconds < earliest_s) | (rows.seconds >= DAY_S), "there is no such hour")
    return days * DAY_S + np.round(rows.seconds).astype(np.int64)


def _step_s(rows: WeatherRows, stamps_s: Ints) -> int:
    steps_s, counts = np.unique(np.diff(np.unique(stamps_s)), return_counts=True)
    if not len(steps_s) or HOUR_S % (step_s := int(steps_s[counts.argmax()])):
        raise rows.cells.issue(0, "the rows are not an hour, or an equal part of one, apart", "Download hourly weather")
    return step_s


def _refuse(rows: WeatherRows, wrong: Bools, problem: str) -> None:
    """Raise an InputError at the first row that is wrong, if there is one."""
    if wrong.any():
        raise rows.cells.issue(int(wrong.argmax()), problem)


def cached_weather(data: bytes, file: str) -> pd.DataFrame:
    """As `read_weather`, through the disk cache, with only the columns that devices use."""

    def parsed() -> dict[str, Any]:
        frame = _parse_weather(data, file)
        columns = {name: frame[name].to_numpy() for name in WEATHER_UNITS if name in frame}
        return {"times_s": frame.index.as_unit("s").asi8, "attrs": np.array(json.dumps(frame.attrs)), **columns}

    arrays = cache.cached_arrays("weather", cache.digest(data, _parser_version()), parsed)
    attrs, times_s = json.loads(str(arrays.pop("attrs"))), arrays.pop("times_s")
    frame = pd.DataFrame(arrays, index=index_of(times_s, attrs["timezone"]))
    frame.attrs = attrs
    return frame


def weather_record(source: str, frame: pd.DataFrame) -> Record:
    """A record from a frame of `read_weather`, which the user may since have cut, scaled or resampled."""
    facts, index = frame.attrs, frame.index
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None or len(index) < 2:
        raise InputError(InputIssue(f"{source} needs an index of times with a zone", "Keep that of read_weather"))
    times_s = index.as_unit("s").asi8
    step_s = int(times_s[1] - times_s[0])
    if step_s <= 0 or (np.diff(times_s) != step_s).any():
        raise InputError(InputIssue(f"the times of {source} are not equal steps", "Keep the rows of gaps, as NaN"))
    site = Site(
        latitude=facts["latitude"],
        longitude=facts["longitude"],
        altitude_m=facts.get("altitude_m", 0.0),
        wind_height_m=facts.get("wind_height_m"),
        sample_offset_s=facts.get("sample_offset_s") if facts.get("step_s") == step_s else None,
    )
    return Record(
        source=source,
        edges_s=even_edges(int(times_s[0]), step_s, len(times_s)),
        columns={str(name): frame[name].to_numpy(np.float64) for name in frame.select_dtypes("number")},
        zone=fixed_zone(int(min(stamp.utcoffset() for stamp in index[:: len(index) // 4 + 1]).total_seconds())),
        rule="typical_year" if facts.get("typical_year") else "dated",
        site=site,
        notes=(*([f"{facts['format']} weather."] if "format" in facts else []), *facts.get("notes", ())),
    )


def as_weather(record: Record, site: Site) -> Record:
    """Make a record weather at this site. It keeps the columns that have pvlib's names, in any letter case."""
    named = {without_unit(name).lower().replace(" ", "_"): name for name in record.columns}
    columns = {name: _possible(name, record.columns[named[name]]) for name in WEATHER_UNITS if name in named}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    if not columns:
        raise InputError(InputIssue(f"{record.source} has no weather", f"Name its columns {', '.join(WEATHER_UNITS)}"))
    record = replace(record, columns=columns, units={name: WEATHER_UNITS[name] for name in columns}, site=site)
    absent = [f"It has no {name}." for name in WEATHER_UNITS if name not in columns]
    return replace(record, notes=(*record.notes, *absent), warnings=(*record.warnings, *_sun_warnings(record, site)))


def _sun_warnings(record: Record, site: Site) -> tuple[str, ...]:
    """Warn if the irradiance of several weeks does not centre on solar noon: its zone or longitude is wrong."""
    if "ghi" not in record.columns or record.step_s > HOUR_S or record.span_s < 28 * DAY_S:
        return ()
    offset_s = record.step_s / 2 if site.sample_offset_s is None else site.sample_offset_s
    from_noon = 2 * np.pi * ((record.edges_s[:-1] + offset_s) / DAY_S - 0.5) + np.radians(site.longitude)
    ghi = np.nan_to_num(record.columns["ghi"])
    centre = (ghi * np.exp(1j * from_noon)).sum()
    late_h = float(np.angle(centre)) * 12 / np.pi
    if abs(late_h) < 0.7 or abs(centre) <= 0.1 * ghi.sum():
        return ()
    when = f"{abs(late_h):.1f} h {'after' if late_h > 0 else 'before'}"
    return (f"Its irradiance centres {when} solar noon at the stated site. Check its time zone and longitude.",)


@functools.cache
def _parser_version() -> str:
    return cache.code_version(*map(str, sorted(Path(__file__).parents[1].rglob("*.py"))))
