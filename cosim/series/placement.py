"""Which moment of a series each moment of a run reads."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import Fault, InputError
from cosim.series.record import Record
from cosim.series.resample import Shifts, check_size
from cosim.timeline import DAY_S, HOUR_S, Timeline, dates_of, fixed_zone, standard_offset_s, wall_clock_s, weekday_of

_TICK_S = 900  # midnights and clock changes fall on quarter hours in every zone
_THURSDAY = 3
_LEAP_DAY = 229  # as month and day


@dataclass(frozen=True)
class Placement:
    shifts: Shifts
    rule: str  # in words, for the user
    period_s: int | None = None  # if the source is whole, so that its start follows its end


def place(record: Record, timeline: Timeline, *, match_weekdays: bool = False, local_sun: bool = False) -> Placement:
    moved_s = _move_to_zone_s(record, timeline) if local_sun else 0
    moved = replace(timeline, start_s=timeline.start_s + moved_s)
    match record.rule:
        case "dated":
            placement = Placement(Shifts(np.array([moved.start_s]), np.array([0])), "at its own times")
        case "cycle":
            placement = _cycle(record, moved)
        case "daily_cycle":
            placement = _daily_cycle(record, moved)
        case "iso_weeks":
            placement = _iso_weeks(record, moved)
        case "typical_year":
            placement = _typical_year(record, moved, match_weekdays)
    starts_s, by_s = placement.shifts
    note = f"; moved {-moved_s / HOUR_S:+g} h to put the sun on the scenario's clock" if moved_s else ""
    return Placement(Shifts(starts_s - moved_s, by_s + moved_s), placement.rule + note, placement.period_s)


def _move_to_zone_s(record: Record, timeline: Timeline) -> int:
    return standard_offset_s(timeline.timezone, timeline.start_s) - record.site.solar_offset_s if record.site else 0


def _cycle(record: Record, timeline: Timeline) -> Placement:
    check_size((timeline.end_s - timeline.start_s) // record.step_s)
    phase_s = (timeline.start_s - int(record.edges_s[0])) % record.span_s
    starts_s = np.arange(timeline.start_s - phase_s, timeline.end_s, record.span_s)
    return Placement(Shifts(np.maximum(starts_s, timeline.start_s), record.edges_s[0] - starts_s), "repeated")


def _daily_cycle(record: Record, timeline: Timeline) -> Placement:
    ticks_s = _ticks_s(timeline)
    wall_s = wall_clock_s(ticks_s, record.wall_clock or record.zone)
    phase_s = (wall_s - record.edges_s[0]) % record.span_s
    return Placement(_shifts(ticks_s, record.edges_s[0] + phase_s), "repeated by the local clock", record.span_s)


def _iso_weeks(record: Record, timeline: Timeline) -> Placement:
    ticks_s = _ticks_s(timeline)
    day, second = np.divmod(wall_clock_s(ticks_s, timeline.timezone), DAY_S)
    weekday = weekday_of(day)
    thursday = (day - weekday + _THURSDAY).astype("datetime64[D]")  # a week belongs to the year of its Thursday
    week = np.minimum((thursday - thursday.astype("datetime64[Y]")).astype(np.int64) // 7, 51)
    source_s = record.edges_s[0] + (7 * week + weekday) * DAY_S + second
    return Placement(_shifts(ticks_s, source_s), "by ISO week, weekday and local hour; week 53 repeats week 52")


def _typical_year(record: Record, timeline: Timeline, match_weekdays: bool) -> Placement:
    """The same date and time of day. Weather's dates turn at the site's night, whatever clock its file keeps."""
    first_s, end_s = (int(edge) for edge in wall_clock_s(record.edges_s[[0, -1]], record.zone))
    year_s = int((pd.Timestamp(first_s, unit="s") + pd.DateOffset(years=1)).timestamp()) - first_s
    if end_s - first_s > year_s + DAY_S:
        problem = f"a typical year must hold at most one year, and this holds {(end_s - first_s) / DAY_S:.0f} days"
        raise InputError(Fault(problem, "Cut it to one year, or set typical_year: false"))
    is_whole, has_leap_day = end_s - first_s >= year_s, _has_leap_day(record)
    has_every_day = is_whole and (has_leap_day or year_s == 365 * DAY_S)
    zone = fixed_zone(record.site.solar_offset_s) if record.site and has_every_day else record.zone
    ticks_s = _ticks_s(timeline)
    wall_s = wall_clock_s(ticks_s, record.wall_clock or zone)
    day, second = np.divmod(wall_s, DAY_S)
    first_day = first_s // DAY_S
    source_day = _same_dates(day, first_day, has_leap_day)
    if match_weekdays:
        source_day = _same_weekdays(day, source_day, first_day, year_s // DAY_S)
    source_s = _instants_s(source_day * DAY_S + second, zone, wall_s - ticks_s)
    dates = "the nearest date with the same weekday" if match_weekdays else "the same date"
    leap_day = "it has a 29 February for leap years" if has_leap_day else "29 February repeats the 28th"
    rule = f"a typical year: {dates} and the same time of day in {record.wall_clock or record.zone}; {leap_day}"
    return Placement(_shifts(ticks_s, source_s), rule, min(year_s, record.span_s) if is_whole else None)


def _has_leap_day(record: Record) -> bool:
    """Whether most of a 29 February has values. Some publishers leave the day out of a leap year."""
    on_leap_day = _month_and_day(wall_clock_s(record.edges_s[:-1], record.zone) // DAY_S) == _LEAP_DAY
    if not on_leap_day.any():
        return False
    return any(np.isfinite(values[on_leap_day]).mean() > 0.5 for values in record.columns.values())


def _month_and_day(days: Ints) -> Ints:
    _, month, day = dates_of(days)
    return month * 100 + day


def _same_dates(days: Ints, first_day: int, has_leap_day: bool) -> Ints:
    """For each day, the one with its date in the year from `first_day` on."""
    year = first_day + np.arange(366)
    dates, places = np.unique(_month_and_day(year), return_index=True)
    by_date = np.zeros(dates.max() + 1, dtype=np.int64)
    by_date[dates] = year[places]
    if not (has_leap_day and _LEAP_DAY in dates):
        by_date[_LEAP_DAY] = by_date[_LEAP_DAY - 1]
    return by_date[_month_and_day(days)]


def _same_weekdays(days: Ints, source_days: Ints, first_day: int, length: int) -> Ints:
    nearest = source_days + (days - source_days + 3) % 7 - 3
    matched: Ints = nearest + 7 * (nearest < first_day) - 7 * (nearest >= first_day + length)
    return matched


def _ticks_s(timeline: Timeline) -> Ints:
    """The start of the run, and every later moment at which a date or a clock may change."""
    ticks_s = np.arange(timeline.start_s // _TICK_S * _TICK_S, timeline.end_s, _TICK_S)
    ticks_s[0] = timeline.start_s
    return ticks_s


def _shifts(ticks_s: Ints, source_s: Ints) -> Shifts:
    by_s = source_s - ticks_s
    changes = np.append(True, by_s[1:] != by_s[:-1])
    return Shifts(ticks_s[changes], by_s[changes])


def _instants_s(wall_s: Ints, zone: str, offsets_s: Ints) -> Ints:
    """When the zone's clocks showed these times. A time shown twice keeps its offset; one skipped is an hour early."""
    before, after = (wall_clock_s(wall_s + margin, zone) - wall_s - margin for margin in (-DAY_S, DAY_S))
    fits_before = wall_clock_s(wall_s - before, zone) == wall_s
    fits_after = wall_clock_s(wall_s - after, zone) == wall_s
    return wall_s - np.where(fits_before & ~(fits_after & (offsets_s == after)), before, after)
