"""The weather formats. A file is split into cells, and a reader for its format then says what the cells mean.

The formats differ in their columns, in their clock, and in the moment that a stamp marks. A file may be as its
publisher wrote it, or as a spreadsheet saved it again.
"""

import csv
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.series.record import Site
from cosim.series.tables.decode import ARCHIVE_ERRORS, decode
from cosim.timeline import DAY_S, HOUR_S

_HEAD_ROWS = 60
_HEAD_BYTES = 65536
_EPW_COLUMNS = {
    "ghi": 13, "dni": 14, "dhi": 15, "temp_air": 6, "wind_speed": 21,
    "wind_direction": 20, "temp_dew": 7, "relative_humidity": 8, "pressure": 9,
}  # fmt: skip
_NAMES = {
    "ghi": ("ghi", "g(h)", "gh"),
    "dni": ("dni", "gb(n)", "dn"),
    "dhi": ("dhi", "gd(h)", "df"),
    "temp_air": ("drybulb", "t2m", "temperature", "tdry"),
    "wind_speed": ("wspd", "ws10m", "windspeed"),
    "wind_direction": ("wdir", "wd10m", "winddirection"),
    "temp_dew": ("dewpoint", "tdew"),
    "relative_humidity": ("rhum", "rh", "relativehumidity"),
    "pressure": ("pressure", "sp", "pres"),
}
_PA_PER_MBAR = 100.0
_USUAL_WIND_HEIGHT_M = 10.0
_LATITUDE = r".*\bLat(itude)?\b"
_TIME_OFFSET = "Irradiance Time Offset"


@dataclass(frozen=True)
class WeatherCells:
    """The rows that are not empty, with their line numbers."""

    file: str
    rows: list[list[str]]
    lines: list[int]

    def find(self, pattern: str) -> int | None:
        """The first row near the top that begins with the pattern, once its cells are joined by commas."""
        joined = (",".join(row) for row in self.rows[:_HEAD_ROWS])
        return next((place for place, text in enumerate(joined) if re.match(pattern, text, re.I)), None)

    def stated(self, label: str) -> float | None:
        """The number after a label such as `Elevation (m):` near the top."""
        head = "\n".join(",".join(row) for row in self.rows[:_HEAD_ROWS])
        found = re.search(rf"{label}[^:\n]{{0,30}}:[,\s]*([-+]?\d+(?:[.,]\d+)?)", head, re.I)
        return float(found[1].replace(",", ".")) if found else None

    def number(self, place: int, column: int, what: str) -> float:
        """A number of the heading, where a comma can only be a decimal mark."""
        text = self.rows[place][column] if 0 <= column < len(self.rows[place]) else ""
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text := text.replace("\u2212", "-")):
            raise self.issue(place, f"the {what} should be a number, and is '{text[:40]}'")
        return float(text.replace(",", "."))

    def records_after(self, place: int) -> "WeatherCells":
        """The rows that begin with a digit: footers and repeated headings do not."""
        kept = [at for at in range(place + 1, len(self.rows)) if self.rows[at][0][:1].isdigit()]
        if len(kept) < 2:
            raise self.issue(place, "fewer than two rows of weather follow the heading")
        return WeatherCells(self.file, [self.rows[at] for at in kept], [self.lines[at] for at in kept])

    def texts(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, column: int) -> Floats:
        """NaN where a cell holds no number."""
        texts = self.texts(column)
        text = re.sub(r"[ '\u2019]", "", "\n".join(texts)).replace("\u2212", "-")
        text = re.sub(r"(?m)^\((.+)\)$|^(.+)-$", r"-\1\2", text)
        decimal = _decimal_mark(text) or self._usual_decimal_mark
        text = text.replace(".", "").replace(",", ".") if decimal == "," else text.replace(",", "")
        numbers = np.asarray(pd.to_numeric(text.split("\n"), errors="coerce"), dtype=np.float64)
        if np.isnan(numbers).all() and re.search(r"\d", texts[0]):
            raise self.issue(0, f"column {column + 1} holds '{texts[0][:40]}', not a number", "Save plain numbers")
        return numbers

    def issue(self, place: int, problem: str, remedy: str = "Download the file again, or mend the line") -> InputError:
        return InputError(InputIssue(problem, remedy, self.file, self.lines[place]))

    @cached_property
    def _usual_decimal_mark(self) -> str | None:
        return _decimal_mark("\n".join(itertools.chain.from_iterable(self.rows[:: len(self.rows) // 500 + 1])))


@dataclass(frozen=True)
class WeatherRows:
    """A file's rows, with their dates as written."""

    cells: WeatherCells
    dates: Floats  # [row, (year, month, day)]
    seconds: Floats  # from midnight
    stamps: Literal["start", "instant"]  # of a mean over the interval, or of a sample
    columns: dict[str, Floats]
    site: Site
    utc_offset_h: float
    typical: bool = False  # by its format, whatever its years
    notes: list[str] = field(default_factory=list)


class Reader(NamedTuple):
    format: str
    read: Callable[[], WeatherRows]


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that these numbers show, if any. A mark before three digits may separate thousands instead."""
    found = re.search(r"(?m)\d([.,])(\d{1,2}|\d{4,})$", text)
    return found[1] if found else None


def cells_of(data: bytes, file: str, *, head_only: bool = False) -> WeatherCells:
    """Split a text file or a workbook into cells. `head_only` reads just enough to recognise the format."""
    if data.startswith(b"PK\x03\x04"):
        rows = _sheet_rows(data, file, _HEAD_ROWS if head_only else None)
    else:
        text = decode(data[:_HEAD_BYTES] if head_only else data, file)
        rows = _text_rows(unicodedata.normalize("NFKC", text).split("\n"), file)
    rows = [_trimmed(row) for row in rows]
    # A spreadsheet that expected another separator keeps each whole line in one cell.
    if sum(len(row) == 1 and row[0].count(",") > 3 for row in rows) > len(rows) / 2:
        rows = [_trimmed(row) for row in _text_rows([",".join(row) for row in rows], file)]
    margin = min((next(at for at, cell in enumerate(row) if cell) for row in rows if row), default=0)
    return WeatherCells(
        file, [row[margin:] for row in rows if row], [line for line, row in enumerate(rows, start=1) if row]
    )


def _text_rows(lines: list[str], file: str) -> list[list[str]]:
    sample = lines[:: len(lines) // 50 + 1]
    separator = next((mark for mark in "\t;|" if sum(line.count(mark) > 2 for line in sample) > len(sample) / 3), ",")
    try:
        # Line by line, so that a stray quote in a comment cannot swallow the rows after it.
        return [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
            for line in lines
        ]
    except csv.Error as error:
        raise InputError(InputIssue(f"the file is not a table ({error})", "Download it again", file)) from None


def _sheet_rows(data: bytes, file: str, most: int | None) -> list[list[str]]:
    import openpyxl

    try:
        sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets[0]
        rows = itertools.islice(sheet.iter_rows(values_only=True), most)
        return [["" if cell is None else str(cell).replace("\n", " ") for cell in row] for row in rows]
    except (*ARCHIVE_ERRORS, LookupError, SyntaxError, TypeError) as error:
        raise InputError(InputIssue(f"the workbook cannot be read ({error})", "Save it again as .xlsx", file)) from None


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def recognise(cells: WeatherCells) -> Reader | None:
    """The reader for these cells, or None if they are not in a weather format."""
    for name, heading, read in (
        ("EPW", r"LOCATION,(?:[^,]*,){5}", _epw),
        ("TMY3", r"Date \(MM/DD/YYYY\),Time \(HH:MM\),.*GHI", _tmy3),
        ("PVGIS", r"time ?(\(UTC\))?,.*\b(G[bd]?\([hin]\)|T2m,WS10m)", _pvgis),
        ("NSRDB", r"Year,Month,Day,Hour,.*\b(GHI|DNI|Wind Speed(?! at))\b", _nsrdb),
    ):
        place = cells.find(heading)
        if place is not None and _has_site(cells, place, name):
            return Reader(name, partial(read, cells, place))
    return None


def _has_site(cells: WeatherCells, place: int, name: str) -> bool:
    """Whether the heading states a site. If not, this is a plain table that happens to have the same column names."""
    if name == "EPW":
        return cells.find("DATA PERIODS|DESIGN CONDITIONS") is not None
    return place > 0 if name == "TMY3" else cells.find(_LATITUDE) is not None


def _epw(cells: WeatherCells, place: int) -> WeatherRows:
    """Hour 1 is the mean from 00:00 to 01:00 in local standard time."""
    # A comma in the name of the place adds a cell, so the numbers are counted from the end.
    width = max(len(cells.rows[place]), 10)
    latitude, longitude, offset_h, altitude_m = (
        cells.number(place, width - 4 + at, what)
        for at, what in enumerate(("latitude", "longitude", "time zone", "elevation"))
    )
    records = cells.records_after(cells.find("DATA PERIODS") or place)
    hours, minutes = records.numbers(3), records.numbers(4)
    seconds = (hours - 1) * HOUR_S
    marks = np.unique(minutes[hours == hours[0]])
    if len(marks) > 1 and hours[0] == hours[1]:
        seconds += (minutes - marks[0]) * 60
    stamps: Literal["start", "instant"] = "start"
    notes = []
    sample_h = cells.stated(_TIME_OFFSET)
    is_from_era = cells.find("LOCATION,.*,ECMWF/ERA,") is not None and cells.find("COMMENTS 1,Weather A")
    if sample_h is not None or is_from_era:
        # PVGIS writes its UTC rows unmoved under a local zone, and counts the offset from the hour's end.
        stamps, offset_h = "instant", 0.0
        seconds += 0 if sample_h is None else round((sample_h % 1) * HOUR_S)
        notes.append("Made by PVGIS, whose rows are in UTC whatever zone the heading gives.")
    return WeatherRows(
        cells=records,
        dates=np.column_stack([records.numbers(at) for at in range(3)]),
        seconds=seconds,
        stamps=stamps,
        columns={name: records.numbers(at) for name, at in _EPW_COLUMNS.items()},
        site=Site(latitude, longitude, altitude_m, _USUAL_WIND_HEIGHT_M),
        utc_offset_h=offset_h,
        typical=True,
        notes=notes,
    )


def _tmy3(cells: WeatherCells, place: int) -> WeatherRows:
    """01:00 is the mean from 00:00 to 01:00 in local standard time."""
    station = cells.find(r"\d+,") or 0
    # A comma in the name adds a cell before the numbers, and some publishers add cells after them.
    is_number = [bool(re.fullmatch(r"[-+\u2212]?[\d.,]+", cell)) for cell in cells.rows[station]]
    first = next((at for at in range(3, len(is_number) - 3) if all(is_number[at : at + 4])), max(len(is_number) - 4, 3))
    offset_h, latitude, longitude, altitude_m = (
        cells.number(station, first + at, what)
        for at, what in enumerate(("time zone", "latitude", "longitude", "elevation"))
    )
    records = cells.records_after(place)
    dates, ends_s = _written_dates(records.texts(0)), _written_times_s(records.texts(1))
    # The day's last hour is 24:00, or 00:00 under either date.
    midnights = np.flatnonzero((ends_s == 0) & (np.roll(ends_s, 1) == DAY_S - HOUR_S))
    dates[midnights], ends_s[midnights] = dates[midnights - 1], DAY_S
    return WeatherRows(
        cells=records,
        dates=dates,
        seconds=ends_s - HOUR_S,
        stamps="start",
        columns=_named_columns(cells.rows[place], records, _PA_PER_MBAR),
        site=Site(latitude, longitude, altitude_m, _USUAL_WIND_HEIGHT_M),
        utc_offset_h=offset_h,
        typical=True,
    )


def _pvgis(cells: WeatherCells, place: int) -> WeatherRows:
    """Stamps are UTC, and irradiance is a sample: at the stamp, plus the offset that a typical year states."""
    latitude, longitude = cells.stated("Latitude"), cells.stated("Longitude")
    if latitude is None or longitude is None:
        raise cells.issue(0, "the heading gives no latitude and longitude", "Download the file again")
    records = cells.records_after(place)
    pattern = r"^(\d{4})-?(\d\d)-?(\d\d)[: T](\d\d):?(\d\d)"
    stamps = pd.Series(records.texts(0)).str.extract(pattern).to_numpy(dtype=np.float64)
    heading = [name.lower() for name in cells.rows[place]]
    columns, notes = _named_columns(heading, records, 1.0), []
    on_plane = [records.numbers(at) for at, name in enumerate(heading) if name in ("g(i)", "gb(i)", "gd(i)", "gr(i)")]
    if on_plane and cells.stated("Slope") == 0:
        columns["ghi"] = np.sum(on_plane, axis=0)
        if "gd(i)" in heading:
            columns["dhi"] = records.numbers(heading.index("gd(i)"))
    elif on_plane:
        notes.append("Its irradiance is on a tilted plane, and is left out: download it with a slope of 0.")
    return WeatherRows(
        cells=records,
        dates=stamps[:, :3],
        seconds=stamps[:, 3] * HOUR_S + stamps[:, 4] * 60 + round((cells.stated(_TIME_OFFSET) or 0) * HOUR_S),
        stamps="instant",
        columns=columns,
        site=Site(latitude, longitude, cells.stated("Elevation") or 0.0, _USUAL_WIND_HEIGHT_M),
        utc_offset_h=0.0,
        typical=cells.find("month,year") is not None,
        notes=notes,
    )


def pvgis_json_cells(text: str, file: str) -> WeatherCells | None:
    """PVGIS's JSON, as the cells of its CSV."""
    try:
        content = json.loads(text)
        site, outputs = content["inputs"]["location"], content["outputs"]
        records = outputs.get("tmy_hourly") or outputs["hourly"]
        plane = content["inputs"].get("mounting_system", {}).get("fixed", {})
        slope = plane.get("slope", {}).get("value")
        stated = {**site, _TIME_OFFSET: site.get("irradiance_time_offset"), "Slope": slope}
        rows = [[f"{label}: {value}"] for label, value in stated.items()]
        rows += [["month", "year"]] * ("tmy_hourly" in outputs)
        rows += [list(records[0]), *([str(record.get(name)) for name in records[0]] for record in records)]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return WeatherCells(file, rows, [0] * len(rows))


def _nsrdb(cells: WeatherCells, place: int) -> WeatherRows:
    """Values are samples at their stamps, in the heading's `Time Zone`. With no Minute column they are hourly means."""
    at = cells.find(_LATITUDE) or 0
    labels = [label.lower() for label in cells.rows[at]]

    def stated(*names: str) -> float:
        column = next((labels.index(name) for name in names if name in labels), -1)
        return cells.number(min(at + 1, place), column, names[0])

    records = cells.records_after(place)
    wind_height_m = 2.0 if cells.rows[min(at + 1, place)][0].upper() == "NSRDB" else _USUAL_WIND_HEIGHT_M
    has_minute = cells.rows[place][4].lower() == "minute"
    return WeatherRows(
        cells=records,
        dates=np.column_stack([records.numbers(at) for at in range(3)]),
        seconds=records.numbers(3) * HOUR_S + (records.numbers(4) * 60 if has_minute else 0),
        stamps="instant" if has_minute else "start",
        columns=_named_columns(cells.rows[place], records, _PA_PER_MBAR),
        site=Site(stated("latitude", "lat"), stated("longitude", "lon"), stated("elevation", "elev"), wind_height_m),
        utc_offset_h=stated("time zone", "tz"),
    )


def _named_columns(heading: list[str], records: WeatherCells, pressure_factor: float) -> dict[str, Floats]:
    names = [re.sub(r" +\(.*|[-_ ]", "", name).lower() for name in heading]
    columns = {
        column: records.numbers(names.index(name)) * (pressure_factor if column == "pressure" else 1.0)
        for column, spellings in _NAMES.items()
        for name in spellings
        if name in names
    }
    if not columns:
        raise InputError(InputIssue("no column holds irradiance, temperature or wind", "Download them", records.file))
    return columns


def _written_dates(texts: list[str]) -> Floats:
    """[row, (year, month, day)] from TMY3 dates. The month comes first, unless the whole column shows another order."""
    parts: Floats = pd.Series(texts).str.extract(r"^(\d{1,4})\D(\d\d?)\D(\d{1,4})").to_numpy(dtype=np.float64)
    if (parts[:, 0] > 31).all():
        return parts
    day_first = (parts[:, 0] > 12).any() or len(np.unique(parts[:, 0])) > 1 == len(np.unique(parts[:, 1]))
    dates = parts[:, [2, 1, 0] if day_first else [2, 0, 1]]
    dates[:, 0] += np.where(dates[:, 0] < 50, 2000, np.where(dates[:, 0] < 100, 1900, 0))
    return dates


def _written_times_s(texts: list[str]) -> Floats:
    parts = pd.Series(texts).str.extract(r"(?i)(\d\d?):(\d\d)(?::\d\d)? ?([ap]m)?$")
    hours, minutes = parts[0].to_numpy(dtype=np.float64), parts[1].to_numpy(dtype=np.float64)
    half = parts[2].fillna("").astype(str).str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    return np.asarray(hours * HOUR_S + minutes * 60)
