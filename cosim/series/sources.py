"""From an entry of the scenario to its record.

From the values that a source holds to those that a device wants.
"""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest
from cosim.series import spec as builtin
from cosim.series.record import Record, Rule, Site, even_edges
from cosim.series.tables import Source, read_columns
from cosim.series.tables.decode import read_bytes
from cosim.series.tables.regularise import UnknownStepError
from cosim.series.tables.units import parse_unit
from cosim.series.weather import WEATHER_UNITS, as_weather, cached_weather, weather_format, weather_record
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, Timeline, fixed_zone, standard_offset_s, wall_clock_s

if TYPE_CHECKING:
    from cosim.series.spec import SeriesSpec

_SAME_SITE_DEG = 0.5
_FOR_WEATHER_FILES = {
    "file", "builtin", "column", "scale", "normalize", "fill", "repeat", "typical_year", "match_weekdays", "local_sun",
    "latitude", "longitude", "wind_height_m",
}  # fmt: skip


def file_of(spec: "SeriesSpec") -> Path | None:
    return Path(spec.file) if spec.file is not None else builtin.weather_file(spec.builtin or "")


def load(spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    """The entry's values in their own units: `every` column, or the one that it means. Weather comes whole."""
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
        raise InputError(
            InputIssue("one number cannot stand for sun, air and wind", "Choose another fill", field="fill")
        )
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


def _as_given(spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    if spec.values is not None:
        edges_s = even_edges(0, seconds_of(spec.step) if spec.step else timeline.step_s, len(spec.values))
        columns, units = {"values": np.array(spec.values, dtype=np.float64)}, {"values": spec.unit} if spec.unit else {}
        return _listed(Record("the list of values", edges_s, columns, units), spec, timeline, bool(spec.step))
    if spec.data is not None:
        return _from_pandas(spec, timeline, every)
    path = file_of(spec)
    if path is None:
        return builtin.reliability_test_load()
    data = read_bytes(path)
    found = weather_format(data, str(path))
    if found and (spec.builtin or found == "EPW" or spec.column is None or spec.column in WEATHER_UNITS):
        if idle := spec.chosen() - _FOR_WEATHER_FILES:
            problem = f"{', '.join(sorted(idle))} cannot be used: the weather file's format settles it"
            raise InputError(InputIssue(problem, "Remove it"))
        return weather_record(spec.builtin or path.name, cached_weather(data, str(path)))
    if found and not spec.timezone:
        # Its other columns, such as the PV power from PVGIS, are plain series on the clock of the format.
        spec = spec.model_copy(update={"timezone": cached_weather(data, str(path)).attrs["timezone"]})
    return _from_table(path, path.name, spec, timeline, every)


def _listed(record: Record, spec: "SeriesSpec", timeline: Timeline, has_step: bool) -> Record:
    """Values with no times count from the start of the run; a repeated shape of whole days, from its first midnight."""
    elapsed_s, zone = record.edges_s - record.edges_s[0], timeline.timezone
    if has_step and spec.repeat and record.span_s % DAY_S == 0:
        midnight_s = wall_clock_s(np.array([timeline.start_s]), zone)[0] // DAY_S * DAY_S
        return replace(record, edges_s=elapsed_s + midnight_s, zone="UTC", wall_clock=zone, rule="daily_cycle")
    rule: Rule = "cycle" if spec.repeat else "dated"
    return replace(record, edges_s=elapsed_s + timeline.start_s, zone=zone, wall_clock=None, rule=rule)


def _require_energy(record: Record) -> None:
    """What a total gains in a step would otherwise pass for a power, which is right only for steps of an hour."""
    for name in record.columns:
        if name not in record.units or not parse_unit(record.units[name]).per_interval:
            problem = f"a running total needs a unit of energy, and '{name}' has {record.units.get(name, 'none')}"
            raise InputError(InputIssue(problem, "Set `unit` to one such as kWh", field="unit"))


def _repeated(record: Record) -> Record:
    wall_s = wall_clock_s(record.edges_s, record.zone)
    if record.span_s % DAY_S or np.ptp(wall_s - record.edges_s):
        return replace(record, rule="cycle")
    return replace(record, edges_s=wall_s, zone="UTC", wall_clock=record.wall_clock or record.zone, rule="daily_cycle")


def _from_pandas(spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    data = spec.data
    if isinstance(data, pd.DataFrame) and {"latitude", "longitude"} <= data.attrs.keys():
        record = weather_record("the DataFrame", data)
        if idle := ", ".join(sorted(spec.chosen() - _FOR_WEATHER_FILES - {"data"})):
            return replace(record, warnings=(*record.warnings, f"{idle} has no effect on weather. Remove it."))
        return record
    source = f"the {type(data).__name__}"
    with contextlib.suppress(UnknownStepError):
        return _from_table(data, source, spec, timeline, every)
    one_a_step = _from_table(data, source, spec.model_copy(update={"step": f"{timeline.step_s}s"}), timeline, every)
    return _listed(one_a_step, spec, timeline, has_step=False)


def _from_table(given: Source, source: str, spec: "SeriesSpec", timeline: Timeline, every: bool) -> Record:
    is_weather = spec.latitude is not None
    options = spec.model_copy(update={"column": None}) if is_weather else spec
    every = is_weather or (every and spec.column is None)
    table = read_columns(given, options, every=every, default_timezone=timeline.timezone)
    facts = table.attrs
    record = Record(
        source=source,
        edges_s=even_edges(int(table.index[0].timestamp()), facts["step_s"], len(table)),
        columns={str(name): values.to_numpy(np.float64) for name, values in table.items()},
        units={name: unit for name, unit in facts["units"].items() if unit},
        zone=facts["timezone"] or timeline.timezone,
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


def columns_meant(record: Record, column: str | int | None) -> list[str]:
    return list(record.columns) if column is None else [one_column(record, column)]


def one_column(record: Record, column: str | int | None) -> str:
    """The name of the column that a single series means."""
    if len(record.columns) == 1 and (column is None or not record.site):
        return next(iter(record.columns))
    if str(column) in record.columns:
        return str(column)
    if column is not None:
        raise InputError(InputIssue(f"there is no column '{column}'", suggest(column, record.columns), field="column"))
    problem = f"{record.source} holds {'weather' if record.site else 'several columns'}, and one series is needed"
    use = "Give it to a PV or wind plant as `weather`, or set" if record.site else "Set"
    raise InputError(InputIssue(problem, f"{use} `column` to one of {', '.join(list(record.columns)[:20])}"))


PER_UNIT = "p.u."
_LARGEST = 1e100  # far beyond any real value, and its square is still a number
_BASES = {"per_kWh": "per kWh", "pu": PER_UNIT}
_FOR_A_PROFILE = "Give it to a key in kW (a load's p_kw, network.load_kw), set normalize: true to divide it by its peak"
_KINDS = {"kW": "a power", "kvar": "a reactive power", "per kWh": "a price", PER_UNIT: "a per-unit profile"}


class Converted(NamedTuple):
    values: Floats
    unit: str | None  # kW, kvar, "per kWh" and so on, if the source states one
    factor: float  # from the source's own values


def in_base_unit(record: Record, column: str, spec: "SeriesSpec") -> Converted:
    """A column converted, normalised and scaled."""
    values, base, factor = record.columns[column], None, 1.0
    if column in record.units:
        unit = parse_unit(record.units[column])
        base, factor = unit.base, unit.factor(record.step_s)
    if spec.normalize:
        # An all-zero column, such as an idle plant in a table, stays zero.
        peak = float(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()) or 1.0
        base, factor, values = PER_UNIT, 1 / peak, values / peak
    with np.errstate(over="ignore"):
        values = values * (spec.scale if spec.normalize else factor * spec.scale)
    if (np.abs(values) > _LARGEST).any():
        raise InputError(InputIssue(f"{record.source} holds a value beyond {_LARGEST:g}", "Mend it, or check `scale`"))
    return Converted(values, base, factor * spec.scale)


def unit_key(base: str | None) -> str | None:
    """A base unit as devices ask for it."""
    return next((key for key, symbol in _BASES.items() if symbol == base), base)


def factor_for(wanted: str | None, base: str | None, unit_factor: float, stated: str | None) -> float:
    """What multiplies values in `base`. A pure number can stand for any unit, and takes that of the key."""
    if base in (None, PER_UNIT):
        return unit_factor
    wanted = _BASES.get(wanted or "", wanted)
    if wanted in (None, base):
        return 1.0
    problem = f"its values are in {stated}, and {_KINDS.get(wanted or '', f'a series in {wanted}')} is needed"
    mend = _FOR_A_PROFILE if wanted == PER_UNIT else "Name another series"
    raise InputError(InputIssue(problem, f"{mend}, or set `unit` if that is not its unit"))
