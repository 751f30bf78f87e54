"""From weather, as a file or a table gives it, to its record."""

import functools
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim import cache
from cosim.errors import Fault, InputError
from cosim.series import weather
from cosim.series.reading.units import without_unit
from cosim.series.record import Record, Site, even_edges
from cosim.timeline import DAY_S, HOUR_S, fixed_zone, index_of

WEATHER_UNITS = {"ghi": "W/m2", "dni": "W/m2", "dhi": "W/m2", "temp_air": "degC", "wind_speed": "m/s"}


def cached_weather(data: bytes, file: str) -> pd.DataFrame:
    def parsed() -> dict[str, Any]:
        frame = weather.parse_weather(data, file)
        columns = {name: frame[name].to_numpy() for name in WEATHER_UNITS if name in frame}
        return {"times_s": frame.index.as_unit("s").asi8, "attrs": np.array(json.dumps(frame.attrs)), **columns}

    arrays = cache.cached_arrays("weather", cache.digest(data, _parser_version()), parsed)
    attrs, times_s = json.loads(str(arrays.pop("attrs"))), arrays.pop("times_s")
    frame = pd.DataFrame(arrays, index=index_of(times_s, attrs["timezone"]))
    frame.attrs = attrs
    return frame


def weather_record(source: str, frame: pd.DataFrame) -> Record:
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
    return replace(record, notes=(*record.notes, *absent), warnings=(*record.warnings, *_sun_warnings(record, site)))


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


@functools.cache
def _parser_version() -> str:
    return cache.code_version(*map(str, sorted(Path(__file__).parent.rglob("*.py"))))
