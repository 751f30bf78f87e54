"""From an entry of the scenario to its record."""

import functools
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import Fault, InputError, suggest
from cosim.series import builtin, weather
from cosim.series.placement import standard_offset_s, wall_clock_s
from cosim.series.reading import read_columns
from cosim.series.reading.decode import read_bytes
from cosim.series.reading.units import without_unit
from cosim.series.reading.year import year_step_s
from cosim.series.record import Record, Site, even_edges, fixed_zone
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S, Timeline, index_of

if TYPE_CHECKING:
    from cosim.scenario.series import SeriesSpec

WEATHER_UNITS = {"ghi": "W/m2", "dni": "W/m2", "dhi": "W/m2", "temp_air": "degC", "wind_speed": "m/s"}
_FOR_WEATHER_FILES = {
    "file", "builtin", "column", "scale", "normalize", "fill", "repeat", "typical_year", "match_weekdays", "local_sun",
    "latitude", "longitude", "wind_height_m",
}  # fmt: skip
_TIME_WORDS = "(?i)time|date|stamp|year|month|day|hour"


@functools.cache
def _parser_version() -> str:
    folder = Path(__file__).parent
    return cache.code_version(*map(str, sorted([*folder.glob("*.py"), folder / "reading" / "decode.py"])))


def file_of(spec: "SeriesSpec") -> Path | None:
    return Path(spec.file) if spec.file is not None else builtin.weather_file(spec.builtin or "")


def load(spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    """The entry's values in their own units: `every` column, or the one that it means. Weather comes whole."""
    record = _as_given(spec, timeline, every)
    if spec.latitude is not None and spec.longitude is not None:
        site = replace(record.site or Site(0, 0), latitude=spec.latitude, longitude=spec.longitude)
        record = _as_weather(record, site)
    if record.site and spec.column is None and isinstance(spec.fill, float) and spec.fill != 0:
        raise InputError(Fault("one number cannot stand for sun, air and wind", "Choose another fill", field="fill"))
    if spec.local_sun and not record.site:
        raise InputError(Fault("only weather has a sun to move", "Remove it", field="local_sun"))
    if spec.match_weekdays and record.rule != "dated":
        raise InputError(Fault(f"{record.source} has no weekdays of its own", "Remove it", field="match_weekdays"))
    if spec.typical_year or spec.match_weekdays:
        return replace(record, rule="typical_year")
    if spec.typical_year is False and record.rule == "typical_year":
        return replace(record, rule="dated")
    is_part_year = record.rule == "typical_year" and record.span_s < 365 * DAY_S
    return _repeated(record) if spec.repeat and (record.rule == "dated" or is_part_year) else record


def _as_given(spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    if spec.values is not None:
        return _listed("the list of values", {"values": np.array(spec.values, dtype=np.float64)}, spec, timeline)
    if spec.data is not None:
        return _from_pandas(spec, timeline, every)
    path = file_of(spec)
    if path is None:
        return builtin.reliability_test_load()
    data = read_bytes(path)
    found = weather.weather_format(data, str(path))
    # Other columns that the file names, such as the PV power in one from PVGIS, are plain series.
    if found and (spec.builtin or found == "EPW" or spec.column is None or spec.column in WEATHER_UNITS):
        if idle := spec.chosen() - _FOR_WEATHER_FILES:
            problem = f"{', '.join(sorted(idle))} cannot be used: the weather file's format settles it"
            raise InputError(Fault(problem, "Remove it"))
        return _weather_record(spec.builtin or path.name, _cached_weather(data, str(path)))
    return _from_table(path, path.name, spec, timeline, every)


def _listed(source: str, columns: dict[str, Floats], spec: "SeriesSpec", timeline: Timeline) -> Record:
    """Values with no times count from the start of the run; a repeated shape of whole days, from its first midnight."""
    step_s = seconds_of(spec.step) if spec.step else timeline.step_s
    edges_s = even_edges(0, step_s, len(next(iter(columns.values()))))
    units = dict.fromkeys(columns, spec.unit) if spec.unit else {}
    if spec.step and spec.repeat and edges_s[-1] % DAY_S == 0:
        midnight_s = wall_clock_s(np.array([timeline.start_s]), timeline.timezone)[0] // DAY_S * DAY_S
        return Record(source, edges_s + midnight_s, columns, units, rule="daily_cycle", wall_clock=timeline.timezone)
    rule: Any = "cycle" if spec.repeat else "dated"
    return Record(source, edges_s + timeline.start_s, columns, units, timeline.timezone, rule)


def _repeated(record: Record) -> Record:
    wall_s = wall_clock_s(record.edges_s, record.zone)
    if record.span_s % DAY_S or np.ptp(wall_s - record.edges_s):
        return replace(record, rule="cycle")
    return replace(record, edges_s=wall_s, zone="UTC", wall_clock=record.wall_clock or record.zone, rule="daily_cycle")


def _from_pandas(spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    data = spec.data
    if isinstance(data, pd.DataFrame) and {"latitude", "longitude"} <= data.attrs.keys():
        return _weather_record("the DataFrame", data)
    source = f"the {type(data).__name__}"
    table = data.to_frame() if isinstance(data, pd.Series) else data
    is_list = isinstance(table.index, pd.RangeIndex) and not re.search(_TIME_WORDS, str(list(table.columns)))
    if is_list and len(table) and not (spec.step or spec.time_column or year_step_s(len(table))):
        spec = spec.model_copy(update={"step": f"{timeline.step_s}s"})
    return _from_table(data, source, spec, timeline, every)


def _from_table(given: Any, source: str, spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    is_weather = spec.latitude is not None
    options = spec.model_copy(update={"normalize": False, "column": None if is_weather else spec.column})
    every = is_weather or (every and spec.column is None)
    table = read_columns(given, options, every=every, default_timezone=timeline.timezone)
    facts = table.attrs
    columns = {str(name): values.to_numpy(np.float64) for name, values in table.items()}
    record = Record(
        source=source,
        edges_s=even_edges(int(table.index[0].timestamp()), facts["step_s"], len(table)),
        columns=columns,
        units={name: unit for name, unit in facts["units"].items() if unit},
        zone=facts["timezone"] or timeline.timezone,
        notes=tuple(facts["notes"]),
        warnings=tuple(facts["warnings"]),
    )
    if facts["dated"]:
        return record
    if not facts["stamped"] and record.span_s not in (365 * DAY_S, 366 * DAY_S):
        return replace(_listed(source, columns, spec, timeline), units=record.units, notes=record.notes)
    if spec.clock_changes == "forced":
        return replace(record, zone="UTC", wall_clock=record.zone, rule="typical_year")
    # Every day has 24 hours, so the year keeps standard time.
    offset_s = standard_offset_s(record.zone, timeline)
    return replace(record, edges_s=record.edges_s - offset_s, zone=fixed_zone(offset_s), rule="typical_year")


def _cached_weather(data: bytes, file: str) -> pd.DataFrame:
    def parsed() -> dict[str, Any]:
        frame = weather.parse_weather(data, file)
        columns = {name: frame[name].to_numpy() for name in WEATHER_UNITS if name in frame}
        return {"times_s": frame.index.as_unit("s").asi8, "attrs": np.array(json.dumps(frame.attrs)), **columns}

    arrays = cache.cached_arrays("weather", cache.digest(data, _parser_version()), parsed)
    attrs, times_s = json.loads(str(arrays.pop("attrs"))), arrays.pop("times_s")
    frame = pd.DataFrame(arrays, index=index_of(times_s, attrs["timezone"]))
    frame.attrs = attrs
    return frame


def _weather_record(source: str, frame: pd.DataFrame) -> Record:
    """From what `read_weather` returns, which a user may have cut, scaled or resampled since."""
    facts, index = frame.attrs, frame.index
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None or len(index) < 2:
        raise InputError(Fault(f"{source} needs an index of times with a zone", "Keep that of read_weather"))
    times_s = index.as_unit("s").asi8
    step_s = int(times_s[1] - times_s[0])
    if step_s <= 0 or (np.diff(times_s) != step_s).any():
        raise InputError(Fault(f"the times of {source} are not equal steps", "Keep the rows of gaps, as NaN"))
    site = Site(
        latitude=facts["latitude"],
        longitude=facts["longitude"],
        altitude_m=facts.get("altitude", 0.0),
        wind_height_m=facts.get("wind_height_m"),
        sample_offset_s=facts.get("sample_offset_s") if facts.get("step_s") == step_s else None,
    )
    record = Record(
        source=source,
        edges_s=even_edges(int(times_s[0]), step_s, len(times_s)),
        columns={str(name): frame[name].to_numpy(np.float64) for name in frame.select_dtypes("number")},
        zone=fixed_zone(int(min(stamp.utcoffset() for stamp in index[:: len(index) // 4 + 1]).total_seconds())),
        rule="typical_year" if facts.get("typical_year") else "dated",
        notes=(*([f"{facts['format']} weather."] if "format" in facts else []), *facts.get("notes", ())),
    )
    return _as_weather(record, site)


def _as_weather(record: Record, site: Site) -> Record:
    """Keep the columns that have pvlib's names, in any case."""
    named = {without_unit(name).lower().replace(" ", "_"): name for name in record.columns}
    for name, unit in WEATHER_UNITS.items():
        if (stated := record.units.get(named.get(name, ""), unit)) != unit:
            raise InputError(Fault(f"{name} is in {stated}", f"Convert it to {unit}"))
    columns = {name: weather.possible(name, record.columns[named[name]]) for name in WEATHER_UNITS if name in named}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    if not columns:
        raise InputError(Fault(f"{record.source} has no weather", f"Name its columns {', '.join(WEATHER_UNITS)}"))
    record = replace(record, columns=columns, units={name: WEATHER_UNITS[name] for name in columns}, site=site)
    absent = [f"It has no {name}." for name in WEATHER_UNITS if name not in columns]
    return replace(record, notes=(*record.notes, *absent), warnings=_sun_warnings(record, site))


def _sun_warnings(record: Record, site: Site) -> tuple[str, ...]:
    """Over weeks, irradiance centres on solar noon. If it does not, the zone or the longitude is wrong."""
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


def columns_meant(record: Record, column: str | int | None) -> list[str]:
    return list(record.columns) if column is None else [one_column(record, column)]


def one_column(record: Record, column: str | int | None) -> str:
    """The name of the column that a single series means."""
    if len(record.columns) == 1 and (column is None or not record.site):
        return next(iter(record.columns))
    if str(column) in record.columns:
        return str(column)
    if column is not None:
        raise InputError(Fault(f"there is no column '{column}'", suggest(column, record.columns), field="column"))
    problem = f"{record.source} holds {'weather' if record.site else 'several columns'}, and one series is needed"
    use = "Give it to a PV or wind plant as `weather`, or set" if record.site else "Set"
    raise InputError(Fault(problem, f"{use} `column` to one of {', '.join(list(record.columns)[:20])}"))
