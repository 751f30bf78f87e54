"""Reads the day and the time of day of each row, as the file's own clock shows them.

Whether the day or the month comes first in a date is decided from the whole column.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.series.tables import zones
from cosim.series.tables.options import RESAMPLED, ReadOptions
from cosim.series.tables.publishers import publisher_of
from cosim.series.tables.stamps import ABSENT, DOTTED, NO_DATE, SLASHED, UNAMBIGUOUS, Stamps, read_stamps
from cosim.series.tables.table import Report, Table, flags, placeholder_day, placeholder_year
from cosim.series.tables.time_columns import CLOCK_ROLES, Label, TimeColumns, label_of
from cosim.series.tables.zones import StatedZone
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S, dates_of

_RowError = Callable[[int, str, str], InputError]  # of a row, a problem with its stamp, and a remedy
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SERIAL_OF_1970 = 25569  # spreadsheets count days from 30 December 1899
_MOST_STRAYS = 3
_PERIODS_S = (3600, 1800, 900, 600, 300)


@dataclass(frozen=True)
class WallTime:
    """The time of each row on the file's clock, and what the file says about that clock."""

    day: Ints  # since 1970
    second: Ints  # of the day: 86,400 at 24:00, and more on a day of 25 hours
    lines: Ints
    marked: Bools  # as the repeated hour
    offset_s: Ints | None = None
    zone: StatedZone | None = None
    label: Label | None = None
    length_s: int | None = None  # of an interval, where the file says it
    counted: bool = False  # numbered through the day, so perhaps time elapsed since midnight
    dated: bool = True

    @property
    def times_s(self) -> Ints:
        return self.day * DAY_S + self.second

    def take(self, rows: Bools | Ints) -> "WallTime":
        arrays: dict[str, Any] = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)


class WallTimeReader:
    """Combines the columns of a table that tell the time into a `WallTime`."""

    def __init__(self, table: Table, columns: TimeColumns, options: ReadOptions, report: Report) -> None:
        self.table, self.options, self.report = table, options, report
        self.publisher = publisher_of(table.heading)
        self.roles, self.numbers = columns.roles, columns.numbers
        self.date_column = next((self.roles[role] for role in ("datetime", "date", "day") if role in self.roles), None)

    def read(self) -> WallTime:
        dates = self._dates()
        clock = dates if "datetime" in self.roles else self._clock()
        second, label, length_s = self._time_of_day(clock)
        if dates:
            _mend_stray_dates(dates, self.table.lines, self.report)
            day = _resolve_days(dates, self.options.date_order, self._date_error, self.report)
            day, dated = self._typical_year(day, dates)
        else:
            day, dated = np.cumsum(np.diff(second, prepend=0) < 0), False
            day += placeholder_day(day[-1] + 1)
            if day[0] == day[-1]:  # counted on from the first midnight
                day, second = np.divmod(day * DAY_S + second, DAY_S)
        marked = clock.marked if clock else np.zeros(len(day), dtype=bool)
        counted = clock is None or bool((second > DAY_S).any())
        wall = WallTime(day, second, self.table.lines, marked, None, None, label, length_s, counted, dated)
        names = [f"'{self.table.names[column]}'" for column in sorted(self.roles.values())]
        self.report.notes.append(f"The time is in {', '.join(names)}.")
        return self._with_zone(wall, clock or dates or Stamps.empty(len(day)))

    def _dates(self) -> Stamps | None:
        column = self.roles.get("datetime", self.roles.get("date"))
        if column is not None:
            return self._numeric_stamps(column) if column in self.numbers else self._stamps(column, needs_date=True)
        if not (parts := {"year", "month", "day"} & self.roles.keys()):
            return None
        stamps = Stamps.empty(len(self.table))
        stamps.style[:] = UNAMBIGUOUS
        for part in parts:
            getattr(stamps, part)[:] = self.numbers[self.roles[part]]
        if "day" not in parts or ("month" not in parts and stamps.day.max() <= 31):
            raise self.report.error("the dates lack a month or a day", "Give both, or a column of dates")
        if "month" not in parts:  # the day of the year
            ones = np.ones_like(stamps.day)
            year = stamps.year if "year" in parts else ones * placeholder_year(stamps.day.max() == 366)
            new_year, _ = days_of(year, ones, ones)
            _, stamps.month, stamps.day = dates_of(new_year + stamps.day - 1)
        return stamps

    def _stamps(self, column: int, needs_date: bool) -> Stamps:
        cells = self.table.text(column)
        if needs_date and "datetime" not in self.roles:  # a date may be written on the first row of its day only
            cells = cells.take(np.maximum.accumulate(flags(pc.not_equal(cells, "")) * np.arange(len(cells))))
        stamps = read_stamps(cells)
        good = stamps.valid & (stamps.style != NO_DATE if needs_date else stamps.second != ABSENT)
        if not good.all():
            what = "a date with a valid time" if "datetime" in self.roles else "a date" if needs_date else "a time"
            raise self._error(column, int(good.argmin()), f"is not {what}", "Correct or remove the row")
        stamps.second[stamps.second == ABSENT] = 0  # a spreadsheet leaves midnight out
        return stamps

    def _numeric_stamps(self, column: int) -> Stamps:
        """Spreadsheet serials, YYYYMMDD with or without a time, or Unix time."""
        numbers, stamps = self.numbers[column], Stamps.empty(len(self.table))
        stamps.style[:] = UNAMBIGUOUS
        if (extra := len(str(int(numbers.max()))) - 8) in (0, 2, 4, 6):
            date, clock = np.divmod(numbers.astype(np.int64) * 10 ** (6 - extra), 10**6)
            stamps.year, stamps.month, stamps.day = date // 10**4, date // 100 % 100, date % 100
            stamps.second = clock // 10**4 * HOUR_S + clock // 100 % 100 * 60 + clock % 100
            plausible = days_of(stamps.year, stamps.month, stamps.day)[1] & (stamps.second <= DAY_S)
            if plausible.mean() > 0.9 or extra == 0:
                return stamps
        if numbers.max() < 1e7:
            seconds = (numbers - _SERIAL_OF_1970) * DAY_S
        else:
            seconds = numbers / 1000.0 ** max(0, int(np.log10(numbers.max() / 1e7) // 3))
            stamps.offset_s[:] = 0
        days, stamps.second = np.divmod(np.rint(seconds).astype(np.int64), DAY_S)
        stamps.year, stamps.month, stamps.day = dates_of(days)
        return stamps

    def _clock(self) -> Stamps | None:
        column = self.roles.get("clock")
        if column is None or column not in self.numbers:
            return None if column is None else self._stamps(column, needs_date=False)
        numbers, stamps = self.numbers[column], Stamps.empty(len(self.table))
        if numbers.max() <= 1:  # a fraction of a day
            stamps.second = np.rint(numbers * DAY_S).astype(np.int64)
        else:
            stamps.second = (numbers // 100 * HOUR_S + numbers % 100 * 60).astype(np.int64)
        return stamps

    def _time_of_day(self, clock: Stamps | None) -> tuple[Ints, Label | None, int | None]:
        """Each row's seconds since midnight; whether they are starts or ends; and the interval's length, if stated."""
        if clock:
            column = self.roles.get("datetime", self.roles.get("clock", 0))
            lengths = clock.length_s
            if "until" in self.roles:
                ends = read_stamps(self.table.text(self.roles["until"])).second
                lengths = np.where(ends == ABSENT, ABSENT, (ends - clock.second) % DAY_S)
            if (lengths > 0).mean() > 0.5:
                return clock.second, "start", int(np.bincount(lengths[lengths > 0]).argmax())
            label = label_of(self.table.names[column])
            return clock.second, label or ("end" if (clock.second == DAY_S).any() else None), None
        if "hour" in self.roles:
            return self._hours(self.numbers[self.roles["hour"]])
        if "period" in self.roles:
            period = self.numbers[self.roles["period"]]
            step_s = self._period_s(period)
            return ((period - (period.min() > 0)) * step_s).astype(np.int64), "start", step_s
        return np.zeros(len(self.table), dtype=np.int64), None, None

    def _hours(self, hour: Floats) -> tuple[Ints, Label | None, int | None]:
        name = self.table.names[self.roles["hour"]]
        second = np.rint(hour * HOUR_S).astype(np.int64)
        from_one = hour.min() > 0 and hour.max() >= 24
        label = label_of(name) or ("end" if from_one else "start" if hour.min() == 0 or self.publisher.name else None)
        label = label if not self.options.stamps else "end" if self.options.stamps == "end" else "start"
        if "minute" in self.roles:
            minute = self.numbers[self.roles["minute"]].astype(np.int64)
            if from_one and (minute[hour == 24] > 0).any():
                raise self.report.error("hours count from 1 to 24, with minutes", "Give one column of stamps instead")
            return second + minute * 60, "end" if from_one else label_of(name), None
        if label is None:
            raise self.report.error(f"'{name}' may count from 0 or from 1", "Set `stamps` to start or to end")
        if "period" in self.roles and (part := self.numbers[self.roles["period"]]).max() in (2, 4, 6, 12):
            step_s = HOUR_S // int(part.max())
            return second - HOUR_S * (label == "end") + (part.astype(np.int64) - 1) * step_s, "start", step_s
        return second, label, None

    def _period_s(self, period: Floats) -> int:
        most = period.max() + (period.min() == 0)
        told = [step_s for step_s in _PERIODS_S if most * step_s in (DAY_S - HOUR_S, DAY_S, DAY_S + HOUR_S)]
        if self.options.step and not (told and self.options.readings in RESAMPLED):
            return seconds_of(self.options.step)
        if told:
            return told[0]
        raise self.report.error(f"the periods run to {most:g}, which does not tell their length", "Set `step`")

    def _typical_year(self, day: Ints, dates: Stamps) -> tuple[Ints, bool]:
        """The days, and whether they have a real year. Twelve months taken from different years make a typical year."""
        if (yearless := dates.year == ABSENT).any():
            if not yearless.all():
                raise self._date_error(int(yearless.argmax()), "has no year", "Write it like the others")
            if len(day) > 1 and day[-2] - day[-1] >= 364:  # the midnight that closes the year
                day[-1] = day[-2] + 1
            return day, False
        if (np.abs(np.diff(day)) > 300).sum() < 3:
            return day, True
        _, month, day_of_month = dates_of(day)
        typical, _ = days_of(np.full(len(day), ABSENT), month, day_of_month)
        if np.isin(np.diff(typical), (0, 1)).all() and np.ptp(typical) >= 364:
            self.report.notes.append("The months come from different years: a typical year.")
            return typical, False
        return day, True

    def _with_zone(self, wall: WallTime, stamps: Stamps) -> WallTime:
        """Add what the file says of its zone. Offsets in the rows take precedence over a zone in a header or title."""
        offset_s, named = stamps.offset_s.copy(), self._zones_of_rows(stamps)
        if len(named) == 1 and (offset_s == ABSENT).all() and next(iter(named.values())).all():
            return replace(wall, zone=next(iter(named)))
        for zone, rows in named.items():
            offset_s[rows] = ABSENT if zone.offset_s is None else zone.offset_s
        names = [self.table.names[self.roles[role]] for role in (*CLOCK_ROLES, "date") if role in self.roles]
        # A column's own zone comes first: a file may have been edited since it was downloaded.
        in_names = [zones.zone_in(name, self.options.timezone) for name in names]
        in_titles = [zones.zone_stated(name, self.table.preamble, self.options.timezone) for name in names]
        stated = next(filter(None, (*in_names, self.publisher.zone_of(self.table.heading), *in_titles)), None)
        known = offset_s != ABSENT
        if not stated and not known.any() and (unknown := zones.unknown_zone(self.table.preamble)):
            self.report.warnings.append(f"The file's zone, '{unknown}', is not known. See that `timezone` is that one.")
        if known.any() and not known.all() and not (stated or self.options.timezone):
            problem = "has no offset from UTC, as other rows have"
            raise self._date_error(int(known.argmin()), problem, "Set `timezone` for such rows")
        return replace(wall, offset_s=offset_s if known.any() else None, zone=stated)

    def _zones_of_rows(self, stamps: Stamps) -> dict[StatedZone, Bools]:
        """The zones that are named after the stamps or in a column of their own, and the rows of each."""
        given, named = self.options.timezone, dict[StatedZone, Bools]()
        pairs = [
            (zones.abbreviated(list(zones.ABBREVIATIONS)[code], given), stamps.zone == code)
            for code in np.unique(stamps.zone)
            if code != ABSENT
        ]
        if "zone" in self.roles and not pairs and (stamps.offset_s == ABSENT).all():
            cells = self.table.text(self.roles["zone"])
            texts = cells.unique().to_pylist()[:20]
            pairs = [(zone, flags(pc.equal(cells, t))) for t in texts if (zone := zones.zone_of_cell(t, given))]
        for zone, rows in pairs:
            named[zone] = rows | named.get(zone, False)
        return named

    def _date_error(self, row: int, problem: str, remedy: str) -> InputError:
        return self._error(self.date_column or 0, row, problem, remedy)

    def _error(self, column: int, row: int, problem: str, remedy: str) -> InputError:
        return self.report.error(f"'{self.table.cell(column, row)}' {problem}", remedy, self.table.lines[row])


def days_of(year: Ints, month: Ints, day: Ints) -> tuple[Ints, Bools]:
    """Days since 1970, and which dates exist."""
    year = np.where(year == ABSENT, placeholder_year(bool(((month == 2) & (day == 29)).any())), year)
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange("1900-01", "2201-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
    place = np.where(valid, (year - 1900) * 12 + month - 1, 0)
    days = firsts[place] + day - 1
    return days, valid & (days < firsts[place + 1])


def _mend_stray_dates(stamps: Stamps, lines: Ints, report: Report) -> None:
    """Swap day and month in a row that fits its neighbours only then, if all other rows follow each other."""
    day, month = stamps.day, stamps.month
    moves = np.abs(np.diff(day)) + np.abs(np.diff(month)) > 1
    alone = np.flatnonzero(np.append(True, moves) & np.append(moves, True) & (stamps.style > UNAMBIGUOUS))
    for row in alone if len(alone) <= _MOST_STRAYS and len(day) >= 20 else ():
        near = [other for other in (row - 1, row + 1) if 0 <= other < len(day)]
        if (np.abs(day[near] - month[row]) + np.abs(month[near] - day[row])).min() <= 1:
            day[row], month[row] = month[row], day[row]
            report.warnings.append(f"Line {lines[row]} has day and month the other way round, and was read so.")


def _resolve_days(stamps: Stamps, order: str | None, error: _RowError, report: Report) -> Ints:
    """Each row's day since 1970. `order` is the option `date_order`; without it the dates must show their order."""
    days, valid = days_of(stamps.year, stamps.month, stamps.day)
    known = stamps.style == UNAMBIGUOUS
    if (wrong := known & ~valid).any():
        raise error(int(wrong.argmax()), "is not a date between 1900 and 2200", "Correct it")
    for style in sorted((SLASHED, DOTTED), key=lambda style: -int((stamps.style == style).sum())):
        if (rows := stamps.style == style).any():
            readings = _readings(stamps, rows, order, error)
            if style == DOTTED and "dmy" in readings:
                readings.pop("mdy", None)  # no locale writes the month first with dots
            chosen = _choose(readings, days, known, rows, error, report)
            report.notes.append(f"Dates are written {_ORDERS[chosen]}.")
            days, known = np.where(rows, readings[chosen], days), known | rows
    if order is None:
        _refuse_half_swapped(days, error)
    return days


def _readings(stamps: Stamps, rows: Bools, order: str | None, error: _RowError) -> dict[str, Ints]:
    """The days under each order that makes every one of these rows a date."""
    first, second, third = stamps.day, stamps.month, stamps.year
    parts = {"dmy": (third, second, first), "mdy": (third, first, second)}
    if order == "ymd" or ((third[rows] >= 0) & (third[rows] < 100)).all():
        parts["ymd"] = (first, second, third)
    tried = {name: days_of(*parts[name]) for name in parts if order in (None, name)}
    readings = {name: days for name, (days, valid) in tried.items() if valid[rows].all()}
    if not readings:
        best = max(tried, key=lambda name: int(tried[name][1][rows].sum()))
        row = int((rows & ~tried[best][1]).argmax())
        remedy = "Write all dates in one order, and check `date_order`"
        raise error(row, f"is not a date written {_ORDERS[best]}", remedy)
    return readings


def _choose(readings: dict[str, Ints], days: Ints, known: Bools, rows: Bools, error: _RowError, report: Report) -> str:
    """The order under which the dates follow each other with the fewest jumps. It is an error if that is not clear."""
    merged = {name: np.where(rows, reading, days)[known | rows] for name, reading in readings.items()}
    jumps = {name: int(np.ptp(both)) + 1 - len(np.unique(both)) for name, both in merged.items()}
    # A year comes last unless the dates say otherwise.
    year_first_jumps = None
    if "ymd" in jumps and len(jumps) > 1 and jumps["ymd"] >= min(jumps[name] for name in jumps if name != "ymd"):
        year_first_jumps = jumps.pop("ymd")
    best, *others = sorted(jumps, key=jumps.__getitem__)
    if year_first_jumps == jumps[best] and (merged["ymd"] != merged[best]).any():
        report.warnings.append("The year was taken to come last, but it could come first. Set `date_order`.")
    rivals = [name for name in others if (merged[name] != merged[best]).any()]
    if not rivals:
        return best
    if known.any():
        travel = {name: int(np.abs(np.diff(merged[name])).sum()) for name in jumps}
        best, rival, *_ = sorted(travel, key=travel.__getitem__)
        if travel[best] < travel[rival]:
            return best
    else:
        distinct = len(np.unique(merged[best]))
        # The first of every month looks just like the first days of January.
        monthly = distinct in (12, len(merged[best])) and (dates_of(merged[rivals[0]])[2] == 1).all()
        if jumps[best] < distinct and jumps[rivals[0]] > jumps[best] + 20 and not monthly:
            report.warnings.append(f"Dates were read {_ORDERS[best]}, as only then do they run on. Set `date_order`.")
            return best
    row = int((rows & (readings[best] != readings[rivals[0]])).argmax())
    names = sorted({best, rivals[0]})
    problem = f"can be read {' or '.join(_ORDERS[name] for name in names)}"
    raise error(row, problem, f"Set `date_order` to {' or '.join(names)}")


def _refuse_half_swapped(days: Ints, error: _RowError) -> None:
    """Refuse dates that a spreadsheet of another locale has damaged. It swaps day and month only where it can."""
    changes = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
    runs = days[changes]
    year, month, day = dates_of(runs)
    swapped, possible = days_of(year, day, month)
    jumps = np.abs(np.diff(runs)) > 1
    if possible.all() or jumps.sum() < 3:
        return
    if (np.abs(np.diff(np.where(possible, swapped, runs))) > 1).sum() < jumps.sum() / 4:
        row = int(changes[(possible & (swapped != runs)).argmax()])
        remedy = "Export the file again without opening it in a spreadsheet of another locale"
        raise error(row, "has day and month swapped, as have the other dates up to the 12th of a month", remedy)
