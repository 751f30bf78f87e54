"""Weather from a table that the series reader reads: which columns hold it, in what units, and at what site.

That covers NASA POWER, Open-Meteo, the Wind Toolkit, SAM's SRW, and any table whose columns the user names.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.series.record import Site
from cosim.series.spec import SeriesSpec
from cosim.series.tables import Source, read_columns
from cosim.series.tables.publishers import SRW_CELLS, publisher_of, stated_number
from cosim.series.tables.table import Report, find_name, listed
from cosim.series.tables.units import conversion, unknown_unit, without_unit
from cosim.timeline import DAY_S

WEATHER_UNITS = {"ghi": "W/m2", "dni": "W/m2", "dhi": "W/m2", "temp_air": "degC", "wind_speed": "m/s"}
TABLE_FORMATS = ("NASA POWER", "Open-Meteo", "Wind Toolkit", "SRW")
_PUBLISHED_NAMES = {
    "ghi": r"ALLSKY_SFC_SW_DWN|shortwave_radiation\b",
    "dni": r"ALLSKY_SFC_SW_DNI|direct_normal_irradiance\b",
    "dhi": r"ALLSKY_SFC_SW_DIFF|diffuse_radiation\b",
    "temp_air": r"T\d+M$|(?:air )?temperature",
    "wind_speed": r"WS\d+M$|(?:wind[ _]?)?speed",
}
_HEIGHT = re.compile(r"(?i)(\d+) ?m\b| (\d+)$")
_HUB_M = 100.0


def read_table(source: Source, spec: SeriesSpec, zone: str | None) -> tuple[pd.DataFrame, Site]:
    """As `read_columns`, with the columns of `WEATHER_UNITS` in those units. And the site of the file or the entry."""
    names: Mapping[Any, str] = spec.columns or {}
    # Codes for a missing value are impossible weather, which becomes a gap later.
    options = spec.model_copy(update={"column": None, "missing": spec.missing or []})
    table = read_columns(source, options, every=True, default_timezone=zone)
    facts, publisher = table.attrs, publisher_of(table.attrs["heading"])
    report = Report(facts["source"], facts["notes"])
    header = list(table)
    chosen = {key: header[find_name(name, header, report, facts["titles"])] for key, name in names.items()}
    if publisher.name in TABLE_FORMATS and facts["step_s"] >= DAY_S:
        raise report.error("it has one row a day, which does not tell an hour's weather", "Download hourly weather")
    heights = {name: _height_m(f"{name} {facts['titles'].get(name, '')}".strip()) for name in header}
    for key in WEATHER_UNITS:
        found = [name for name in header if without_unit(name).lower().replace(" ", "_") == key]
        if not found and publisher.name in TABLE_FORMATS:
            found = [name for name in header if re.match(_PUBLISHED_NAMES[key], name, re.I)]
        if found and key not in chosen:
            # PV needs the air near the ground. A file with no sun is for a turbine.
            wanted_m = (spec.wind_height_m or _HUB_M * ("ghi" not in chosen)) if key == "wind_speed" else 0.0
            chosen[key] = min(found, key=lambda name: abs((heights[name] or 0) - wanted_m))
            report.notes += [f"{key} is '{chosen[key]}'. `columns` can name another."] * (len(found) > 1)
    if not chosen:
        remedy = f"Say under `columns` which of {listed(header)} hold {', '.join(WEATHER_UNITS)}"
        raise report.error("it has no weather", remedy)
    weather = pd.DataFrame(index=table.index)
    for key, name in chosen.items():
        stated = facts["units"][name] or unknown_unit(name)
        if not stated:
            report.notes.append(f"'{name}' states no unit, and is taken to be in {WEATHER_UNITS[key]}.")
        if not (factors := conversion(stated or WEATHER_UNITS[key], WEATHER_UNITS[key], facts["step_s"])):
            raise report.error(f"{key} is in {stated}", f"Convert '{name}' to {WEATHER_UNITS[key]}")
        weather[key] = values = table[name].to_numpy() * factors[0] + factors[1]
        is_late = re.search(publisher.ends, name) and not all(re.search(publisher.ends, n) for n in header)
        if is_late and not options.stamps:  # a mean of the interval before its stamp, among values that are not
            day = DAY_S // facts["step_s"]
            weather[key] = np.append(values[1:], values[-day] if 1 < day <= len(values) else np.nan)
            report.notes.append("Irradiance is stamped at its interval's end. The last is that of the day before.")
    weather.attrs = facts | {"units": WEATHER_UNITS, "notes": list(dict.fromkeys(report.notes)), "implied": []}
    stated_m = heights.get(chosen.get("wind_speed", ""))
    if spec.wind_height_m and stated_m not in (None, spec.wind_height_m):
        weather.attrs["warnings"].append(f"wind_height_m replaces the height that it states, {stated_m:g} m.")
    return weather, Site(*_place(facts["heading"], publisher.name, spec, report), spec.wind_height_m or stated_m)


def _height_m(title: str) -> float | None:
    found = _HEIGHT.search(title)
    return float(found[1] or found[2]) if found else None


def _place(heading: str, format_name: str, spec: SeriesSpec, report: Report) -> tuple[float, float, float]:
    """Latitude, longitude and altitude."""
    labels = (r"latitude|coordinates\t\S+", "longitude|coordinates", r"elevation|region =|coordinates\t\S+\t\S+")
    if format_name == "SRW":
        labels = (SRW_CELLS.format(5), SRW_CELLS.format(6), SRW_CELLS.format(7))
    latitude, longitude, altitude_m = (stated_number(label, heading if format_name else "") for label in labels)
    if spec.latitude is not None:
        latitude, longitude = spec.latitude, spec.longitude
    if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 180:
        raise report.error("the file states no proper site", "Set `latitude` and `longitude`")
    return latitude, longitude, altitude_m or 0.0
