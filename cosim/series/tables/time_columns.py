"""Finds the columns that tell the time, and the role of each. It also unfolds a table that has one row for each day."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np
import pyarrow as pa

from cosim.arrays import Floats
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.stamps import ABSENT, kind_of, month_number, read_stamps
from cosim.series.tables.table import TEXT, Report, Table, find_name, listed, words
from cosim.series.tables.units import match_unit, unit_in_name, without_unit
from cosim.series.tables.values import is_missing, is_number, plain_numbers
from cosim.series.tables.zones import zone_in, zone_of_cell

Label = Literal["start", "end"]
CLOCK_ROLES = ("datetime", "clock", "hour", "period")  # those that tell a time of day

_PARTS = {
    "year": "year yr yyyy jahr année annee año ano anno jaar",
    "month": "month mon mo monat mois mes mese maand",
    "day": "day dy dd doy tag jour día dia giorno dag",
    "hour": "hour hr he hb stunde heure hora ora uur godzina",
    "minute": "minute min minuto minuut",
    "period": "period periode période periodo interval intervall sp hh slot block quarter viertelstunde isp ptu",
}
_RANGES = {
    "year": (1900, 2200),
    "month": (1, 12),
    "day": (1, 366),
    "hour": (0, 25),
    "minute": (0, 59),
    "period": (0, 300),
}
_QUALIFIERS = (
    "of the day delivery settlement trading trade opr operating market local utc gmt number no nr index id half "
    "ending end beginning begin start starting calendar year h s sec seconds hours time est cst mst pst cet ept"
)
_TIME_WORD = re.compile(r"(?:date|time|stamp|datum|uhr|zeit|stempel|punkt|epoch|unix|fecha|tijd|horodate|serial)+")
_TIME_HINT = re.compile(r"time|date|datum|zeit|stamp|^(?:t|ts|dt|data|start|end|utc)$")
_INDEX_WORD = re.compile(
    r"(?i)^(?:\d+|#|no\.?|nr\.?|n|i|t|id|row|idx|index|unnamed.*)$|step|hour|stunde|period|interval"
)
_ZONE_NAME = re.compile(r"(?i)time[ _]?zone|zeitzone|^tz$|(?:utc|gmt)[ _-]?offset")
_START = re.compile(r"start|begin|^(?:von|from|ab|hb|début|debut|van|desde|inicio|od)$")
_END = re.compile(
    r"ending|^(?:end|ends|ended|ende|bis|to|until|he|fin|tot|hasta|einde?)$|end(?:time|date|zeit)|(?:interval|period|hour|time)end"
)
_BOOKKEEPING = re.compile(r"(?i)publi|creat|updat|modif|issued|export|insert|received|run_?date|revis|erstellt")
_CLOCK = re.compile(r"(\D{0,20}?)[ _]*(\d\d?:\d\d.*?)(?: #\d)?")
_COUNT = re.compile(
    r"(?i)(|h|he|hr|hh|hour|hour ?ending|hora|stunde|p|sp|period|interval|v|kwh?|q)[ _.-]*"
    r"(\d{1,3}(?:[.,]\d+)?) ?[abxh*]?(?: #\d)?"
)


@dataclass
class TimeColumns:
    """The column in each role.

    The roles are `datetime`, `date`, `clock` (time of day), `until` (end of the interval), `zone`, `counter` (number of
    the row), and the parts `year`, `month`, `day`, `hour`, `minute` and `period`.
    """

    roles: dict[str, int] = field(default_factory=dict)
    numbers: dict[int, Floats] = field(default_factory=dict)  # of the columns that tell the time in numbers
    taken: set[int] = field(default_factory=set)  # all columns that tell the time, even those that are not used


def label_of(name: str) -> Label | None:
    """Whether a name says that its stamps are starts or ends."""
    starts, ends = (any(pattern.search(word) for word in words(name)) for pattern in (_START, _END))
    return None if starts == ends else "start" if starts else "end"


def names_time(name: str) -> bool:
    """Whether a name speaks of time and of nothing else."""
    own_words = words(name) - (set(_QUALIFIERS.split()) - {"time"})
    return bool(_named_part(name) or (own_words and all(map(_TIME_WORD.fullmatch, own_words))))


def find_time_columns(table: Table, options: ReadOptions, report: Report) -> TimeColumns:
    found = TimeColumns()
    values = set(table.columns_called(options.column)) if options.column is not None else set()
    given = [options.time_column] if isinstance(options.time_column, str) else options.time_column
    chosen = [find_name(name, table.names, report) for name in given or ()]
    candidates: dict[str, list[int]] = {}
    spelled = [_spelled_role(table, column) for column in range(len(table.names))]
    for column, role in enumerate(spelled):
        if role is None and column not in values and len(table.names) > 1:
            role = _counted_role(table, column, column in chosen, found)
            # Beside full stamps, a column called "Min" or "Day" is a part of the time only if it counts like one.
            if role and "datetime" in spelled and not chosen and not _counts(found.numbers[column]):
                role = None
        if role:
            found.taken.add(column)
            if not chosen or column in chosen or role == "zone":
                candidates.setdefault(role, []).append(column)
        elif column in chosen:
            raise report.error(f"column '{table.names[column]}' holds no dates or times", "Check `time_column`")
    _assign(table, candidates, found)
    if not chosen:
        _refuse_side_by_side(table, candidates.get("datetime", []), values, report)
        _add_unnamed_parts(table, found, values)
    return found


def _spelled_role(table: Table, column: int) -> str | None:
    """The role of a column whose cells are written as dates, times or zones."""
    sample = [cell for cell in table.samples[column] if not is_missing(cell)]
    if _ZONE_NAME.search(table.names[column]) and sample and all(zone_of_cell(cell, None) for cell in sample):
        return "zone"
    kinds = Counter(kind_of(cell) for cell in sample)
    if kinds[None] >= len(sample) / 2:
        return None
    if kinds["datetime"] and not _all_midnight(table, column):
        return "datetime"
    return "date" if kinds["date"] or kinds["datetime"] else "clock"


def _counted_role(table: Table, column: int, is_chosen: bool, found: TimeColumns) -> str | None:
    """The role of a column that tells the time in plain numbers, judged by its name and its values."""
    name = table.names[column]
    part = _named_part(name)
    is_named = is_chosen or names_time(name)
    # A "Real-Time Load" or a first column is the time only if it also runs like time.
    is_hinted = column == 0 or any(map(_TIME_HINT.search, words(name)))
    if unit_in_name(name) or not (is_named or is_hinted) or not table.samples[column]:
        return None
    numbers = _part_numbers(table, column, part)
    if numbers is None or not (is_named or (_runs_on(numbers) and _counts(numbers))):
        return None
    role = _role_by_range(numbers, part, is_named)
    if role is None and (is_named or _INDEX_WORD.search(name)) and numbers[0] in (0, 1) and _runs_on(numbers):
        role = "counter"
    if role:
        found.numbers[column] = numbers
    return role


def _role_by_range(numbers: Floats, part: str | None, is_named: bool) -> str | None:
    low, high, whole = numbers.min(), numbers.max(), not (numbers % 1).any()
    if part and _RANGES[part][0] <= low and high <= _RANGES[part][1] and (whole or part == "hour"):
        return part
    if low >= 1e7 and high < 5e18:  # YYYYMMDD, or Unix time
        return "date" if high < 1e8 else "datetime"
    if low > 1e4 and high < 1.1e5 and (is_named or np.median(np.abs(np.diff(numbers))) <= 1):  # a spreadsheet's days
        return "date" if whole else "datetime"
    if not is_named or low < 0:
        return None
    if high <= 25:
        return "clock" if high <= 1 and not whole else "hour"
    is_hhmm = whole and 300 < high <= 2400 and (numbers % 100 < 60).all()
    return "clock" if is_hhmm else None


def _counts(numbers: Floats) -> bool:
    """Whether the numbers mostly change by equal steps."""
    steps = np.abs(np.diff(numbers))
    return not len(steps) or bool(np.isclose(steps, np.median(steps), atol=1e-3).mean() > 0.7)


def _runs_on(numbers: Floats) -> bool:
    """Whether the numbers nearly always move in one direction."""
    steps = np.diff(numbers)
    return bool(len(steps) > 1 and steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9)


def _named_part(name: str) -> str | None:
    name_words = words(re.sub(r"(?i)^(hour|delivery|settlement|trading)(?=[a-z]{4})", r"\1 ", name))
    has_digit = re.search(r"\d", name.split("(")[0])
    for part in ("period", "minute", "hour", "day", "month", "year"):
        own = set(_PARTS[part].split())
        if name_words & own and name_words <= own | set(_QUALIFIERS.split()) and not has_digit:
            return "period" if "half" in name_words else part
    return None


def _part_numbers(table: Table, column: int, part: str | None) -> Floats | None:
    """The numbers of a column, also where a month is spelled out or an hour has a mark, as in HE02 or 2*."""
    numbers = plain_numbers(table, column)
    if numbers is not None or part not in ("month", "hour"):
        return numbers
    coded = table.text(column).dictionary_encode()
    texts = coded.dictionary.to_pylist()
    if part == "month":
        meanings = [month_number(text) for text in texts]
    else:
        hours = [re.fullmatch(r"(?i)(?:HE?)? ?(\d\d?) ?(?:[*abxh]|dst)?", text, re.A) for text in texts]
        meanings = [int(hour[1]) if hour else None for hour in hours]
    return None if None in meanings else np.array(meanings, dtype=np.float64)[coded.indices.to_numpy()]


def _assign(table: Table, candidates: dict[str, list[int]], found: TimeColumns) -> None:
    """Give each role to one column. Prefer the time of the data to that of its export, UTC to local, starts to ends."""

    def preference(column: int) -> tuple[bool, bool, bool, bool]:
        name, sample = table.names[column], table.samples[column]
        zone = zone_in(name, None)
        has_offset = bool(re.search(r"(?:Z|:\d\d ?[-+]\d\d:?\d\d)$", sample[0]))
        is_fixed = has_offset or (zone is not None and zone.name == "UTC")
        is_constant = len(set(sample)) == 1 < len(table)
        return is_constant, bool(_BOOKKEEPING.search(name)), not is_fixed, label_of(name) == "end"

    ranked = {role: sorted(columns, key=preference) for role, columns in candidates.items() if columns}
    has_date = "date" in ranked or {"month", "day"} <= ranked.keys()
    if "datetime" in ranked and has_date and any(preference(ranked["datetime"][0])[:2]):
        del ranked["datetime"]
    main = next((role for role in ("datetime", "clock") if role in ranked), None)
    found.roles = {role: columns[0] for role, columns in ranked.items()}
    if main and label_of(table.names[found.roles[main]]) != "end":
        ends = [column for column in ranked[main][1:] if label_of(table.names[column]) == "end"]
        if ends and ends[0] not in found.numbers:
            found.roles["until"] = ends[0]
    if found.roles.keys() == {"counter", "month"} and found.numbers[found.roles["month"]][0] == 1:
        del found.roles["month"]
    if main == "datetime":
        found.roles = {role: column for role, column in found.roles.items() if role in ("datetime", "until", "zone")}


def _refuse_side_by_side(table: Table, stamped: list[int], values: set[int], report: Report) -> None:
    """Refuse several series that each have their own stamps, as in `time, a, time, b`."""
    outlines = [re.sub(r"[\W\d_]", "", table.names[column]).lower() for column in stamped]
    for (first, name), (second, other) in pairwise(zip(stamped, outlines, strict=True)):
        if name == other and second > first + 1 and not table.columns[first].equals(table.columns[second]):
            own = [column for column in stamped if column < min(values, default=0)][-1:] or [first, second]
            remedy = f"Set `time_column` to the one beside `column`: {listed([table.names[c] for c in own])}"
            raise report.error("there are several series side by side, with stamps that differ", remedy)


def _all_midnight(table: Table, column: int) -> bool:
    """Whether all times are 00:00, which a spreadsheet adds to plain dates."""
    cells = table.text(column)
    return all(np.isin(read_stamps(part).second, (0, ABSENT)).all() for part in (cells[:50], cells))


def _add_unnamed_parts(table: Table, found: TimeColumns, values: set[int]) -> None:
    """Find parts that have no name: year, month and day in the first columns, or a period's number after a date."""
    roles = found.roles
    if not roles.keys() - {"counter"} and len(table.names) > 3 and table.names[:3] == ["1", "2", "3"]:
        parts = [plain_numbers(table, column) for column in range(3)]
        limits = {part: _RANGES[part] for part in ("year", "month", "day")}
        pairs = zip(parts, limits.values(), strict=True)
        if all(part is not None and np.isin(part, np.arange(low, high + 1)).all() for part, (low, high) in pairs):
            roles.update(zip(limits, range(3), strict=True))
            found.numbers |= {column: part for column, part in enumerate(parts) if part is not None}
            found.taken |= {0, 1, 2}
    after = roles.get("date", roles.get("day", len(table.names))) + 1
    if roles.keys() & CLOCK_ROLES or after + 1 >= len(table.names) or after in values:
        return
    count = plain_numbers(table, after) if all(map(is_number, table.samples[after])) else None
    if count is not None and len(count) > 20 and 0 <= count.min() <= 1 and 22 < count.max() <= 300:
        same_day = len(table.text(after - 1).unique()) < len(count) / 10
        if same_day and (np.abs(np.diff(count)) == 1).mean() > 0.8 and not (count % 1).any():
            roles["period"], found.numbers[after] = after, count
            found.taken.add(after)


def unfolded(table: Table) -> Table | None:
    """Turn a table with a column for each time of day into one with a row for each interval. Else give None."""
    names = [without_unit(name) for name in table.names]
    clocks = {i: found for i, name in enumerate(names) if (found := _CLOCK.fullmatch(name)) and kind_of(found[2])}
    counts = {i: found for i, name in enumerate(names) if (found := _COUNT.fullmatch(name))}
    if len(clocks) >= 12:
        times = {column: found[2] for column, found in clocks.items()}
        label = label_of(next(iter(clocks.values()))[1])
        time_name = f"time {label or ''}".strip()
    elif len(counts) >= 23:
        numbers = np.array([float(found[2].replace(",", ".")) for found in counts.values()])
        prefix = next(iter(counts.values()))[1]
        if not prefix and list(numbers) == [column + 1 for column in counts]:  # no header: these are only places
            numbers -= numbers[0] - 1
        if numbers.min() > 1 or (numbers.max() > 25 and len(numbers) not in (48, 50, 96, 100, 144, 288)):
            return None
        times = dict(zip(counts, (f"{number:.8g}" for number in numbers), strict=True))
        time_name = "period" if numbers.max() > 25 else "hour ending" if label_of(prefix) == "end" else "hour"
    else:
        return None
    rows = np.repeat(np.arange(len(table)), len(times))
    within = np.tile(np.arange(len(times)), len(table))
    # Beside the intervals stand the date, labels, and figures for the whole day such as its total.
    kept = [column for column in range(len(names)) if column not in times]
    is_typed = all(table.columns[column].type != TEXT for column in times)
    stacked = pa.concat_arrays([table.columns[column] if is_typed else table.text(column) for column in times])
    first = table.names[next(iter(times))]
    unit = unit_in_name(first) or match_unit(table.units.get(first, ""))
    return Table(
        [*(table.names[column] for column in kept), time_name, f"value [{unit.symbol}]" if unit else "value"],
        [
            *(table.columns[column].take(rows) for column in kept),
            pa.array(times.values(), TEXT).take(within),
            stacked.take(within * len(table) + rows),
        ],
        table.lines[rows],
        table.preamble,
        table.delimiter,
    )
