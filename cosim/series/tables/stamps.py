"""How dates and times are written.

A stamp is a cell that holds a date, a time of day, or both. Its shape is its text with each digit replaced by 0, such
as `00.00.0000 00:00`. However long a column is, it has few shapes. Each shape is parsed once, and the digits are then
picked from all rows of that shape at once. So any mix of spellings is read, and quickly.
"""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa

from cosim.arrays import Bools, Ints
from cosim.series.tables.table import TEXT, Cells
from cosim.series.tables.zones import ABBREVIATIONS
from cosim.timeline import DAY_S

Kind = Literal["date", "clock", "datetime"]
ABSENT = -(10**6)
# How a date is written. With slashes or dots, as in 01/02/2024, the order of day and month is open.
NO_DATE, UNAMBIGUOUS, SLASHED, DOTTED = range(4)

_MONTHS = (
    "january januar janvier enero gennaio januari janeiro jänner",
    "february februar février fevrier febrero febbraio februari fevereiro",
    "march märz maerz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_WEEKDAY = (
    r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so|lu|ma|me|je|ve|wo|vr|za|zo)"
    r"(?:[a-z]{0,2}|[a-z]*(?:day|tag|di|dag|woch|che))\.?,? )?"
)
_MONTH = r"(?P<name>[^\W\d_]{3,10})"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_DATES = (
    r"(?P<year>0000)(?:[-/.年] ?)(?P<month>00?)(?:[-/.月] ?)(?P<day>00?)[.日]?",
    r"(?P<day>00?)(?P<open>[-/.]) ?(?P<month>00?)(?P=open) ?(?P<year>0000|00)",
    rf"{_DAY}[-/. ]*{_MONTH}[-/., ]*(?P<year>0000|00)",
    rf"{_MONTH}[-/. ]*{_DAY}[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/. ]{_MONTH}[-/. ]{_DAY}",
)
_DATES_BEFORE_A_CLOCK = (
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<day>00?)(?P<open>[/.])(?P<month>00?)\.?(?= )",
    rf"{_MONTH}[-. ]*{_DAY}(?=[ ,])",
    rf"{_DAY}[-. ]*{_MONTH}\.?(?=[ ,])",
)
_SECONDS = r"(?P<second>00)(?:[.,](?P<tenths>0)0*)?"
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\.?)"
_CLOCK = rf"(?P<hour>00?)(?P<letter>[ab])?[:h](?P<minute>00)(?::{_SECONDS})?{_HALF}?(?: ?uhr| ?h)?"
_CLOCKS_AFTER_A_DATE = (
    _CLOCK,
    rf"(?P<hour>00?)(?:[.-](?P<minute>00)(?:[.-]{_SECONDS})?)?{_HALF}?",
    rf"(?P<hour>00)(?P<minute>00)(?:{_SECONDS})?",
)
_MARK = r"(?: ?\(?(?P<mark>dst|[*abx])\)?)?"
_NAMED = rf"(?: ?\(?(?P<zone>{'|'.join(ABBREVIATIONS)})\)?)?"
_OFFSET = (
    r"(?: ?\(?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?\)?"
    r"(?: ?\[[\w/+-]+\]| [a-z]{3,4}| \([a-z ]+\))?)"
)
_ZONE = rf"(?:{_OFFSET}|{_NAMED})"
_JOIN = r"(?:[t_:]|,? (?:- |at |klo |kl\.? )?|,|-)"
_FORMS = (
    *(_WEEKDAY + date for date in _DATES),
    _CLOCK + _MARK + _ZONE,
    rf"(?P<hour>00?){_HALF}",
    *(_WEEKDAY + date + _JOIN + _CLOCK + _MARK + _ZONE for date in _DATES_BEFORE_A_CLOCK),
    *(_WEEKDAY + date + _JOIN + clock + _MARK + _ZONE for date in _DATES for clock in _CLOCKS_AFTER_A_DATE),
    _DATES_BEFORE_A_CLOCK[0] + _JOIN + _CLOCKS_AFTER_A_DATE[2] + _ZONE,
    rf"{_CLOCK},? {_DATES[1]}",
)
_HOUR_RANGE = re.compile(r"(?P<hour>00?)[ab]?\s*[-\u2013]\s*(?P<end>00?)[ab]?", re.I)
_RANGE = re.compile(r"\s*(?:[-\u2013\u2014/~]|\b(?:to|bis|à|tot)\b)\s*", re.I)
_ZEROED = bytes.maketrans(b"123456789", b"000000000")
_LONGEST = 100


@dataclass(frozen=True)
class _Shape:
    digits: dict[str, range]  # the bytes that hold each number
    words: dict[str, str]

    @property
    def kind(self) -> Kind:
        return "clock" if "day" not in self.digits else "datetime" if "hour" in self.digits else "date"


@dataclass
class Stamps:
    """The parts of each stamp of a column, ABSENT where it has none. An open order is stored as day first."""

    style: Ints
    year: Ints
    month: Ints
    day: Ints
    second: Ints  # of the day
    length_s: Ints  # where the cell gives both ends
    offset_s: Ints
    zone: Ints  # a place in ABBREVIATIONS
    marked: Bools  # as the repeated hour
    valid: Bools

    @classmethod
    def empty(cls, count: int) -> "Stamps":
        year, month, day, second, length_s, offset_s, zone = np.full((7, count), ABSENT, dtype=np.int64)
        marked, valid = np.zeros((2, count), dtype=bool)
        style = np.full(count, NO_DATE, dtype=np.int64)
        return cls(style, year, month, day, second, length_s, offset_s, zone, marked, valid)


def kind_of(cell: str) -> Kind | None:
    """Whether a cell is written like a date, a time of day (`clock`), or both. None if it is no stamp."""
    if not 3 <= len(cell) <= _LONGEST:
        return None
    shapes = _parse(cell.encode(errors="replace").translate(_ZEROED).decode(), False)
    return shapes[0].kind if shapes else None


def are_stamps(cells: Cells) -> Bools:
    shapes = _shapes(cells)
    known = np.array([kind_of(shape) is not None for shape in shapes.dictionary.to_pylist()], dtype=bool)
    return np.asarray(known[shapes.indices.to_numpy()])


def read_stamps(cells: Cells) -> Stamps:
    stamps = _read(cells, dash_is_range=False)
    # `2024-01-01 04:00-05:00` is an offset if it stays so all day, and an interval if it moves with the clock.
    if len(np.unique(stamps.offset_s[(stamps.offset_s < 0) & (stamps.offset_s != ABSENT)])) > 2:
        return _read(cells, dash_is_range=True)
    return stamps


def unambiguous_time(text: str) -> dt.datetime | None:
    """A single stamp such as `12 Jan 2024 14:00`, if it has a whole year and can be read in one way only."""
    one = read_stamps(pa.array([text.strip()], TEXT))
    year, month, day, offset_s = (int(part[0]) for part in (one.year, one.month, one.day, one.offset_s))
    if not one.valid[0] or year < 1000 or one.zone[0] != ABSENT or one.length_s[0] != ABSENT:
        return None
    if one.style[0] == SLASHED and day != month:
        if max(day, month) <= 12:
            return None
        month, day = sorted((day, month))
    zone = None if offset_s == ABSENT else dt.timezone(dt.timedelta(seconds=offset_s))
    return dt.datetime(year, month, day, tzinfo=zone) + dt.timedelta(seconds=max(int(one.second[0]), 0))


def month_number(word: str) -> int | None:
    word = word.lower().rstrip(".")
    months = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def _read(cells: Cells, dash_is_range: bool) -> Stamps:
    stamps = Stamps.empty(len(cells))
    offsets, data = _buffers(cells)
    for text, rows in _groups(cells):
        if len(text) > _LONGEST or not (shapes := _parse(text, dash_is_range)):
            continue
        shape, *ends = shapes
        numbers = _numbers(shape, data, offsets[rows])
        stamps.valid[rows] = True
        if "day" in numbers:
            stamps.style[rows] = {"": UNAMBIGUOUS, ".": DOTTED}.get(shape.words.get("open", ""), SLASHED)
            stamps.day[rows], stamps.year[rows] = numbers["day"], numbers.get("year", ABSENT)
            stamps.month[rows] = numbers.get("month", month_number(shape.words.get("name", "")) or ABSENT)
        if "hour" in numbers:
            stamps.second[rows], stamps.valid[rows] = _seconds(shape, numbers)
        for end in ends:
            end_s, _ = _seconds(end, _numbers(end, data, offsets[rows]))
            stamps.length_s[rows] = (end_s - stamps.second[rows]) % DAY_S
        if "sign" in shape.words:
            offset_s = numbers["zone_hour"] * 3600 + numbers.get("zone_minute", 0) * 60
            stamps.offset_s[rows] = -offset_s if shape.words["sign"] == "-" else offset_s
        if "zone" in shape.words:
            stamps.zone[rows] = list(ABBREVIATIONS).index(shape.words["zone"].upper())
        stamps.marked[rows] = shape.words.get("mark", shape.words.get("letter", "a")) != "a"
    stamps.valid &= (stamps.offset_s == ABSENT) | (np.abs(stamps.offset_s) <= 14 * 3600)
    return stamps


def _seconds(shape: _Shape, numbers: dict[str, Ints]) -> tuple[Ints, Bools]:
    """The seconds since midnight, and whether each is a valid time."""
    hour = numbers["hour"]
    minute, second, tenths = (numbers.get(name, 0 * hour) for name in ("minute", "second", "tenths"))
    valid = (hour <= (12 if "half" in shape.words else 25)) & (minute < 60) & (second < 60)
    if "half" in shape.words:
        hour = hour % 12 + 12 * (shape.words["half"] == "p")
    whole_s = hour * 3600 + minute * 60 + second
    return whole_s + ((tenths >= 5) & (whole_s != DAY_S - 1)), valid  # 24:00 would say that stamps are ends


def _numbers(shape: _Shape, data: np.ndarray, starts: Ints) -> dict[str, Ints]:
    numbers = {}
    for name, places in shape.digits.items():
        number = np.zeros(len(starts), dtype=np.int64)
        for place in places:
            number = number * 10 + (data[starts + place] - ord("0"))
        numbers[name] = number
    return numbers


def _buffers(cells: Cells) -> tuple[Ints, np.ndarray]:
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, dtype=np.int64)[cells.offset : cells.offset + len(cells) + 1]
    return bounds, np.frombuffer(data or b"", dtype=np.uint8)


def _shapes(cells: Cells) -> Cells:
    offsets, data = _buffers(cells)
    zeroed = pa.py_buffer(data.tobytes().translate(_ZEROED))
    return pa.LargeStringArray.from_buffers(len(cells), pa.py_buffer(offsets), zeroed).dictionary_encode()


def _groups(cells: Cells) -> Iterator[tuple[str, Ints]]:
    shapes = _shapes(cells)
    codes = shapes.indices.to_numpy()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return zip(shapes.dictionary.to_pylist(), rows, strict=True)


@lru_cache(maxsize=4096)
def _parse(text: str, dash_is_range: bool) -> tuple[_Shape, ...]:
    """The shape of a stamp, or of both ends of an interval; nothing if the text is neither."""
    if "0" not in text or re.fullmatch(r"-?0*[.,]?0*", text):
        return ()
    if hours := _HOUR_RANGE.fullmatch(text):
        return tuple(_Shape({"hour": _bytes(text, *hours.span(name))}, {}) for name in ("hour", "end"))
    whole = _match(text, 0, len(text))
    is_doubtful = whole and whole.words.get("sign") == "-" and (dash_is_range or whole.kind == "clock")
    if whole and not is_doubtful:
        return (whole,)
    for dash in _RANGE.finditer(text):
        start, end = _match(text, 0, dash.start()), _match(text, dash.end(), len(text))
        if start and end and "hour" in start.digits and "hour" in end.digits:
            return start, end
    return (whole,) if whole else ()


def _match(text: str, start: int, end: int) -> _Shape | None:
    spaced = re.sub(r"\s", " ", text)
    for form in _FORMS:
        found = _compiled(form).fullmatch(spaced, start, end)
        if found and ("name" not in found.groupdict() or month_number(found["name"])):
            parts = {name: part for name, part in found.groupdict().items() if part}
            digits = {name: _bytes(text, *found.span(name)) for name, part in parts.items() if part[0] == "0"}
            return _Shape(digits, {name: part.lower() for name, part in parts.items() if name not in digits})
    return None


@lru_cache
def _compiled(form: str) -> re.Pattern[str]:
    # Cells are often padded within, to line up.
    return re.compile(form.replace(",? ", ",? {1,3}"), re.I)


def _bytes(text: str, start: int, end: int) -> range:
    """The positions in UTF-8 of these characters of the text."""
    return range(len(text[:start].encode()), len(text[:end].encode()))
