"""How long an interval is, and whether a stamp marks its start or its end."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Ints
from cosim.series.reading.options import ReadOptions
from cosim.series.reading.stamps import ABSENT
from cosim.series.reading.table import Report
from cosim.series.reading.time_columns import Label
from cosim.series.reading.wall_time import WallTime
from cosim.series.reading.zones import seasons
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S


def tidied(wall: WallTime, options: ReadOptions, report: Report) -> WallTime:
    """Mend stamps that are a moment off, and the ways of writing the end of an interval or a day."""
    spacing_s = commonest_spacing_s(wall.times_s) or 0
    if spacing_s < 55:
        return wall
    second, ends = wall.second, replace(wall, label=wall.label or "end")
    if spacing_s % 300 == 0 and not wall.length_s and options.stamps != "start":
        for short_s in (1, 60):  # the last second or minute of each interval, or of the day alone
            if ((second + short_s) % spacing_s == 0).all():
                return replace(ends, second=second + short_s)
        if (late := second == DAY_S - 60).any() and not (second[~late] % spacing_s).any():
            return replace(ends, second=np.where(late, DAY_S, second))
    off = (second + 30) % 60 - 30
    if 0 < np.abs(off).max() <= min(10, spacing_s / 20):
        report.notes.append("Stamps were rounded to the minute.")
        second = second - off
    if _midnight_closes_its_day(wall.day, second, spacing_s):
        return replace(ends, second=np.where(second == 0, DAY_S, second))
    return replace(wall, second=second)


def _midnight_closes_its_day(day: Ints, second: Ints, spacing_s: int) -> bool:
    """Whether 23:30 is followed by 00:00 under the same date, which is then 24:00."""
    if np.sign(np.diff(second)).sum() < 0:  # newest first
        day, second = day[::-1], second[::-1]
    midnights = np.flatnonzero(second == 0)
    if not len(midnights) or midnights[0] < 2:
        return False
    before, earlier = second[midnights - 1], second[midnights - 2]
    closing = (day[midnights] == day[midnights - 1]) & (before + spacing_s == DAY_S) & (earlier + spacing_s == before)
    return bool(closing.mean() > 0.9)


def find_step_s(wall: WallTime, options: ReadOptions, report: Report) -> int:
    if options.step:
        return seconds_of(options.step)
    known_offsets = wall.offset_s is not None and (wall.offset_s != ABSENT).all() and wall.second.any()
    spacing_s = commonest_spacing_s(
        wall.times_s - (wall.offset_s if known_offsets and wall.offset_s is not None else 0)
    )
    # An interval may be written with its last minute or second, as 00:00 - 00:14.
    if wall.length_s and spacing_s not in (wall.length_s + 1, wall.length_s + 60):
        if spacing_s is None or spacing_s % wall.length_s == 0:
            return wall.length_s
        if wall.length_s > spacing_s and wall.length_s % spacing_s:
            raise report.error("the intervals overlap", "Correct their ends, or set `step`")
    if spacing_s is None:
        raise report.error("a single stamp does not tell the length of its interval", "Set `step`")
    if spacing_s >= 28 * DAY_S:
        raise report.error("months and years are not steps of one length", "Give values for days or shorter steps")
    return spacing_s


def find_label(wall: WallTime, step_s: int, options: ReadOptions, zone: str | None, report: Report) -> Label:
    if wall.label == "start" and wall.length_s:
        return "start"  # both ends, or a period's number, leave nothing open
    if label := options.stamps or wall.label:
        return label
    times_s = wall.times_s
    first_s, last_s = int(times_s.min()), int(times_s.max())
    if step_s <= HOUR_S and first_s % step_s and wall.offset_s is None and options.readings != "held":
        report.warnings.append("The stamps lie off the round times. They were read as starts, and not as middles.")
    if step_s >= DAY_S or first_s % DAY_S != step_s or last_s % DAY_S:
        return "start"
    # The stamps fill whole days only if they are ends. But so do starts of whole days in a zone one step away.
    sign = "The first stamp is one step after midnight and the last is at midnight"
    if step_s >= HOUR_S:
        if wall.offset_s is not None or (wall.zone and wall.zone.name == "UTC"):
            report.warnings.append(f"{sign}. They were read as starts; if they are ends, set `stamps`.")
            return "start"
        if zone and step_s in seasons(zone).values():
            raise report.error(
                f"{sign.lower()}: they may be ends, or starts of days in UTC", "Set `stamps` to start or end"
            )
    report.warnings.append(f"{sign}, so they were read as ends; if they are starts, set `stamps`.")
    return "end"


def commonest_spacing_s(times_s: Ints) -> int | None:
    spacings = np.diff(np.sort(times_s, kind="stable"))  # linear on rows that are in order
    lengths, counts = np.unique(spacings[spacings > 0], return_counts=True)
    if not len(lengths):
        return None
    if counts[0] >= counts.max() / 4 and not (lengths % lengths[0]).any():
        return int(lengths[0])  # a series with many gaps
    return int(lengths[counts.argmax()])
