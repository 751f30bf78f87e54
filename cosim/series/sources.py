"""Reads what an entry under `series:` names, and gives it as a `Record`. The built-in series are here too."""

import contextlib
import importlib.util
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError, InputIssue
from cosim.series.record import Record, Rule, Site, even_edges
from cosim.series.spec import SeriesSpec
from cosim.series.tables import Source, read_columns
from cosim.series.tables.decode import read_bytes
from cosim.series.tables.regularise import UnknownStepError
from cosim.series.tables.units import MEASURES, parse_unit
from cosim.series.weather import as_weather, cached_weather, weather_format, weather_record
from cosim.series.weather.tables import TABLE_FORMATS, WEATHER_UNITS, read_table
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S, Timeline, fixed_zone, standard_offset_s, wall_clock_s

_SAME_SITE_DEG = 0.5
_FOR_WEATHER_FILES = {
    "file", "builtin", "column", "scale", "normalize", "fill", "repeat", "typical_year", "match_weekdays", "local_sun",
    "latitude", "longitude", "wind_height_m",
}  # fmt: skip

_PVLIB_FILES = {"tmy3-greensboro": "723170TYA.CSV", "tmy3-sand-point": "703165TY.csv"}

# IEEE Reliability Test System, IEEE Transactions on Power Apparatus and Systems 98(6), 1979, Tables 1 to 3.
_WEEK_PERCENT_OF_YEAR = (
    86.2, 90.0, 87.8, 83.4, 88.0, 84.1, 83.2, 80.6, 74.0, 73.7, 71.5, 72.7, 70.4,
    75.0, 72.1, 80.0, 75.4, 83.7, 87.0, 88.0, 85.6, 81.1, 90.0, 88.7, 89.6, 86.1,
    75.5, 81.6, 80.1, 88.0, 72.2, 77.6, 80.0, 72.9, 72.6, 70.5, 78.0, 69.5, 72.4,
    72.4, 74.3, 74.4, 80.0, 88.1, 88.5, 90.9, 94.0, 89.0, 94.2, 97.0, 100.0, 95.2,
)  # fmt: skip
_DAY_PERCENT_OF_WEEK = (93, 100, 98, 96, 94, 77, 75)  # from Monday
_HOUR_PERCENT_OF_DAY = {  # weekdays, then weekends
    "winter": (
        (67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63),
        (78, 72, 68, 66, 64, 65, 66, 70, 80, 88, 90, 91, 90, 88, 87, 87, 91, 100, 99, 97, 94, 92, 87, 81),
    ),
    "summer": (
        (64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93, 87, 72),
        (74, 70, 66, 65, 64, 62, 62, 66, 81, 86, 91, 93, 93, 92, 91, 91, 92, 94, 95, 95, 100, 93, 88, 80),
    ),
    "spring_fall": (
        (63, 62, 60, 58, 59, 65, 72, 85, 95, 99, 100, 99, 93, 92, 90, 88, 90, 92, 96, 98, 96, 90, 80, 70),
        (75, 73, 69, 66, 65, 65, 68, 74, 83, 89, 92, 94, 91, 90, 90, 86, 85, 88, 92, 100, 97, 95, 90, 85),
    ),
}


def file_of(spec: SeriesSpec) -> Path | None:
    """The file that an entry reads, if it reads one."""
    return Path(spec.file) if spec.file is not None else weather_file(spec.builtin or "")


def load(spec: SeriesSpec, timeline: Timeline, every: bool) -> Record:
    """The entry's values in their own units, with the rule by which they repeat.

    With `every`, the record has all columns of a table. Without, it has only the one that the entry means. Weather
    always has all of its columns.
    """
    record = _as_given(spec, timeline, every)
    site = record.site
    if spec.latitude is not None and spec.longitude is not None:
        if site and max(abs(site.latitude - spec.latitude), abs(site.longitude - spec.longitude)) > _SAME_SITE_DEG:
            stated = f"{site.latitude:g}, {site.longitude:g}"
            warning = f"latitude and longitude replace the site that it states, {stated}. Remove them to keep that."
            record = replace(record, warnings=(*record.warnings, warning))
        site = replace(site or Site(0, 0), latitude=spec.latitude, longitude=spec.longitude)
    if site:
        record = as_weather(record, site)
    if spec.readings == "cumulative" and not spec.normalize:
        _require_energy(record)
    if record.site and spec.column is None and isinstance(spec.fill, float) and spec.fill != 0:
        problem = "one number cannot stand for sun, air and wind"
        raise InputError(InputIssue(problem, "Choose another fill", field="fill"))
    if spec.local_sun and not record.site:
        raise InputError(InputIssue("only weather has a sun to move", "Remove it", field="local_sun"))
    if spec.match_weekdays and record.rule != "dated":
        raise InputError(InputIssue(f"{record.source} has no weekdays of its own", "Remove it", field="match_weekdays"))
    if spec.typical_year or spec.match_weekdays:
        return replace(record, rule="typical_year")
    if spec.typical_year is False and record.rule == "typical_year":
        return replace(record, rule="dated")
    is_part_year = record.rule == "typical_year" and record.span_s < 365 * DAY_S
    return _repeated(record) if spec.repeat and (record.rule == "dated" or is_part_year) else record


def _as_given(spec: SeriesSpec, timeline: Timeline, every: bool) -> Record:
    """The record before the entry's site, `repeat` and `typical_year` are applied."""
    if spec.values is not None:
        edges_s = even_edges(0, seconds_of(spec.step) if spec.step else timeline.step_s, len(spec.values))
        columns, units = {"values": np.array(spec.values, dtype=np.float64)}, {"values": spec.unit} if spec.unit else {}
        return _listed(Record("the list of values", edges_s, columns, units), spec, timeline, bool(spec.step))
    if spec.data is not None:
        return _from_pandas(spec, timeline, every)
    path = file_of(spec)
    if path is None:
        return _reliability_test_load()
    data = read_bytes(path)
    found = weather_format(data, str(path))
    if found in TABLE_FORMATS:
        is_weather = not spec.unit and (spec.column is None or spec.column in WEATHER_UNITS)
        return _from_table(path, path.name, spec, timeline, every, is_weather)
    if found and (spec.builtin or found == "EPW" or spec.column is None or spec.column in WEATHER_UNITS):
        if idle := spec.chosen() - _FOR_WEATHER_FILES:
            problem = f"{', '.join(sorted(idle))} cannot be used: the weather file's format determines it"
            raise InputError(InputIssue(problem, "Remove it"))
        return weather_record(spec.builtin or path.name, cached_weather(data, str(path)))
    return _from_table(path, path.name, spec, timeline, every)


def _listed(record: Record, spec: SeriesSpec, timeline: Timeline, has_step: bool) -> Record:
    """Give times to values that have none. They start with the run, or at its first midnight if they repeat by days."""
    elapsed_s, zone = record.edges_s - record.edges_s[0], timeline.timezone
    if has_step and spec.repeat and record.span_s % DAY_S == 0:
        midnight_s = wall_clock_s(np.array([timeline.start_s]), zone)[0] // DAY_S * DAY_S
        return replace(record, edges_s=elapsed_s + midnight_s, zone="UTC", wall_clock=zone, rule="daily_cycle")
    rule: Rule = "cycle" if spec.repeat else "dated"
    return replace(record, edges_s=elapsed_s + timeline.start_s, zone=zone, wall_clock=None, rule=rule)


def _require_energy(record: Record) -> None:
    """Refuse a running total that is not an energy. Its rise in a step would be mistaken for a power."""
    for name in record.columns:
        if name not in record.units or not parse_unit(record.units[name]).per_interval:
            problem = f"a running total needs a unit of energy, and '{name}' has {record.units.get(name, 'none')}"
            raise InputError(InputIssue(problem, "Set `unit` to one such as kWh", field="unit"))


def _repeated(record: Record) -> Record:
    """Whole days with no clock change in them repeat by the local clock. Anything else repeats after its length."""
    wall_s = wall_clock_s(record.edges_s, record.zone)
    if record.span_s % DAY_S or np.ptp(wall_s - record.edges_s):
        return replace(record, rule="cycle")
    return replace(record, edges_s=wall_s, zone="UTC", wall_clock=record.wall_clock or record.zone, rule="daily_cycle")


def _from_pandas(spec: SeriesSpec, timeline: Timeline, every: bool) -> Record:
    data = spec.data
    if isinstance(data, pd.DataFrame) and {"latitude", "longitude"} <= data.attrs.keys():
        record = weather_record("the DataFrame", data)
        if idle := ", ".join(sorted(spec.chosen() - _FOR_WEATHER_FILES - {"data"})):
            return replace(record, warnings=(*record.warnings, f"{idle} has no effect on weather. Remove it."))
        return record
    source = f"the {type(data).__name__}"
    if data.attrs.get("each_step"):  # an array that was given in the place of a series
        return _as_given(spec.model_copy(update={"values": data.tolist(), "data": None}), timeline, every)
    with contextlib.suppress(UnknownStepError):
        return _from_table(data, source, spec, timeline, every)
    one_a_step = _from_table(data, source, spec.model_copy(update={"step": f"{timeline.step_s}s"}), timeline, every)
    return _listed(one_a_step, spec, timeline, has_step=False)


def _from_table(
    given: Source, source: str, spec: SeriesSpec, timeline: Timeline, every: bool, is_weather: bool = False
) -> Record:
    site = None
    if is_weather := is_weather or spec.latitude is not None or bool(spec.columns):
        table, site = read_table(given, spec, timeline.timezone)
    else:
        table = read_columns(given, spec, every=every and spec.column is None, default_timezone=timeline.timezone)
        _leave_to_scale(table.attrs, spec)
    facts = table.attrs
    record = Record(
        source=source,
        edges_s=even_edges(int(table.index[0].timestamp()), facts["step_s"], len(table)),
        columns={str(name): values.to_numpy(np.float64) for name, values in table.items()},
        units={name: unit for name, unit in facts["units"].items() if unit},
        zone=facts["timezone"] or timeline.timezone,
        site=site,
        notes=tuple(facts["notes"]),
        warnings=tuple(facts["warnings"]),
    )
    if facts["dated"]:
        return record
    if not facts["stamped"] and record.span_s not in (365 * DAY_S, 366 * DAY_S):
        return _listed(record, spec, timeline, has_step=True)
    is_daily_shape = spec.repeat and record.span_s % DAY_S == 0 and record.span_s < 365 * DAY_S and not is_weather
    if spec.clock_changes == "forced" or (is_daily_shape and spec.clock_changes is None):
        return replace(record, zone="UTC", wall_clock=record.zone, rule="typical_year")
    # Every day has 24 hours, so the year keeps standard time.
    offset_s = standard_offset_s(record.zone, timeline.start_s)
    return replace(record, edges_s=record.edges_s - offset_s, zone=fixed_zone(offset_s), rule="typical_year")


def _leave_to_scale(facts: dict[str, Any], spec: SeriesSpec) -> None:
    """A `scale` on values in km/h, or in a unit that only their format tells, is most often their conversion."""
    for name, unit in facts["units"].items() if spec.scale != 1 and not (spec.unit or spec.normalize) else ():
        if (unit and name in facts["implied"]) or (unit in MEASURES and unit not in ("degF", *WEATHER_UNITS.values())):
            facts["units"][name] = None
            facts["warnings"].append(f"`scale` is taken to convert it from {unit}. If it does not, set `unit: {unit}`.")


def weather_file(name: str) -> Path | None:
    """The file in pvlib's data behind a built-in name, found without importing pvlib, which takes a second."""
    if name not in _PVLIB_FILES:
        return None
    package = importlib.util.find_spec("pvlib")
    path = Path(package.origin).parent / "data" / _PVLIB_FILES[name] if package and package.origin else None
    if path is None or not path.is_file():
        problem = f"{name} is read from pvlib's data, and this installation lacks {_PVLIB_FILES[name]}"
        raise InputError(
            InputIssue(problem, "Install pvlib again, or give a weather file of your own", field="builtin")
        )
    return path


def _reliability_test_load() -> Record:
    """The hourly load of the IEEE Reliability Test System, per unit of its peak: 52 weeks from a Monday."""
    days = [
        week_percent * day_percent * np.array(_HOUR_PERCENT_OF_DAY[_season(week)][weekday >= 5])
        for week, week_percent in enumerate(_WEEK_PERCENT_OF_YEAR, start=1)
        for weekday, day_percent in enumerate(_DAY_PERCENT_OF_WEEK)
    ]
    load = np.concatenate(days) / 100**3
    return Record("ieee-rts", even_edges(0, HOUR_S, len(load)), {"load": load}, {"load": "pu"}, rule="iso_weeks")


def _season(week: int) -> str:
    if week <= 8 or week >= 44:
        return "winter"
    return "summer" if 18 <= week <= 30 else "spring_fall"
