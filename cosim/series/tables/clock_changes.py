"""From the stamps on the file's clock to the start of each interval in UTC.

First it finds the length of an interval, and whether a stamp marks its start or its end. Then `Placer` converts the
stamps, through the hour that clocks skip in spring and the one that they repeat in autumn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.stamps import ABSENT
from cosim.series.tables.table import Report
from cosim.series.tables.time_columns import Label
from cosim.series.tables.wall_time import WallTime
from cosim.series.tables.zones import StatedZone, seasons
from cosim.spec import seconds_of
from cosim.timeline import DAY_S, HOUR_S, fixed_zone, instants_s, standard_offset_s, wall_clock_s

# Between them, these zones cover the usual nights and hours at which clocks go back.
_CHANGING_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def tidied(wall: WallTime, options: ReadOptions, report: Report) -> WallTime:
    """Round stamps that are a few seconds off, and read ends such as 00:14:59 or 23:59 as 00:15 and 24:00."""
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


def moved_to_starts(wall: WallTime, is_middle: bool) -> WallTime:
    """For stamps that lie within their intervals: in the middle, or else anywhere after a round time."""
    spacing_s = commonest_spacing_s(wall.times_s) or 1
    day, second = np.divmod(wall.times_s - (spacing_s // 2 if is_middle else wall.second % spacing_s), DAY_S)
    return replace(wall, day=day, second=second, label="start")


def find_step_s(wall: WallTime, options: ReadOptions, report: Report) -> int:
    if options.step:
        return seconds_of(options.step)
    times_s = wall.times_s
    if wall.offset_s is not None and (wall.offset_s != ABSENT).all() and wall.second.any():
        times_s = times_s - wall.offset_s
    spacing_s = commonest_spacing_s(times_s)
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
    """Whether a stamp marks the start or the end of its interval."""
    if wall.label == "start" and wall.length_s:
        return "start"  # both ends, or a period's number, leave nothing open
    if label := options.stamps or wall.label:
        return "end" if label == "end" else "start"
    first_s, last_s = int(wall.times_s.min()), int(wall.times_s.max())
    if step_s <= HOUR_S and first_s % step_s and wall.offset_s is None and options.readings != "held":
        report.warnings.append("The stamps lie off the round times, and were read as starts. If not, set `stamps`.")
    opens, closes = first_s % DAY_S == step_s, last_s % DAY_S == 0
    is_long = last_s - first_s >= DAY_S / 2 and (last_s + step_s) % DAY_S and first_s % DAY_S
    if step_s >= DAY_S or not ((opens and closes) or (is_long and (opens or closes))):
        return "start"
    # Only ends begin one step after midnight, or stop at midnight. But so do the starts of days in another zone.
    sign = "The first stamp is one step after midnight" if opens else "The last stamp is at midnight"
    sign += " and the last is at midnight" if opens and closes else ""
    is_in_utc = wall.offset_s is not None or (wall.zone and wall.zone.name == "UTC")
    is_a_step_ahead = zone and step_s in seasons(zone).values()
    if not opens or (step_s >= HOUR_S and (is_in_utc or (is_a_step_ahead and not closes))):
        report.warnings.append(f"{sign}. They were read as starts; if they are ends, set `stamps`.")
        return "start"
    if step_s >= HOUR_S and is_a_step_ahead:
        problem = f"{sign.lower()}: they may be ends, or starts of days in UTC"
        raise report.error(problem, "Set `stamps` to start or end")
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


@dataclass(frozen=True)
class Placed:
    """The start of each interval in seconds since 1970 UTC, and the row that holds its values."""

    times_s: Ints
    rows: Ints
    zone: str | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Placer:
    """Converts stamps to UTC. Where they can be read in several ways, it keeps the way with the fewest breaks."""

    wall: WallTime
    values: Floats  # [row, column]
    step_s: int
    lead_s: int  # from the start of an interval to its stamp
    options: ReadOptions
    report: Report

    def place(self, zone: str | None) -> Placed:
        """Place every row. `zone` applies if the file states none."""
        stated = self.wall.zone
        if self.wall.offset_s is not None:
            return self._by_offsets(self.wall.offset_s, stated.region or stated.name if stated else zone)
        if not self.wall.dated or stated is None:
            return self._in_zone(zone if self.wall.dated else None)
        if stated.region:
            return self._in_loose_zone(stated)
        # A header may give the winter offset of stamps that plainly follow the user's zone into summer time.
        zones = [stated.name, *([zone] if zone and self._standard_offset_s(zone) == stated.offset_s else [])]
        return self._best([partial(self._in_zone, name) for name in dict.fromkeys(zones)])[0]

    def refuse_unplaced_repeat(self, placed: Placed) -> None:
        """Refuse an hour that is there twice on a night when clocks go back, if the zone was only assumed.

        With equal values, as PV has at night, the second hour would otherwise be dropped as duplicate rows.
        """
        wall = self.wall
        is_stated = self.options.timezone or wall.zone or wall.offset_s is not None
        if is_stated or not wall.dated or (np.diff(placed.times_s) > 0).all():
            return
        order = np.argsort(placed.times_s, kind="stable")
        again = placed.rows[order[1:][np.diff(placed.times_s[order]) == 0]]
        readings_s = [wall.times_s[again] - back_s for back_s in {0, self.lead_s}]
        if len(again) and any(np.not_equal(*instants_s(s, zone)).all() for s in readings_s for zone in _CHANGING_ZONES):
            problem = "this hour is there twice, on a night when clocks go back, so the stamps look like local time"
            raise self.report.error(problem, "Set `timezone` to the file's own zone", wall.lines[again[0]])

    def _by_offsets(self, offset_s: Ints, zone: str | None) -> Placed:
        """For stamps that carry their offset from UTC. Any that do not are read in `zone`."""
        wall, bare = self.wall, offset_s == ABSENT
        rows = np.flatnonzero(~bare)
        if self.step_s >= DAY_S and not bare.any() and not wall.second.any():
            first_s = int(offset_s[wall.day.argmin()])
            return Placed(wall.times_s - first_s - self.lead_s, rows, fixed_zone(first_s))
        times_s = (wall.times_s - offset_s)[rows]
        if not bare.any():
            return Placed(times_s - self.lead_s, rows, "UTC", ["The stamps carry their offset from UTC."])
        local = replace(self, wall=wall.take(bare), values=self.values[bare])._on_wall_clock(zone, 0)
        times_s = np.append(times_s - self.lead_s, local.times_s)
        rows = np.append(rows, np.flatnonzero(bare)[local.rows])
        order = np.argsort(rows, kind="stable")
        return Placed(times_s[order], rows[order], zone, local.notes)

    def _in_loose_zone(self, stated: StatedZone) -> Placed:
        """For a zone such as CET, which may mean standard time all year or local time with summer time."""
        if self.options.clock_changes:
            return self._in_zone(stated.region)
        readings = self._best([lambda: self._in_zone(stated.region), lambda: self._in_zone(stated.name)])
        if len(readings) == 1 or np.array_equal(readings[0].times_s, readings[1].times_s):
            return readings[0]
        given = self.options.timezone
        if given and self._standard_offset_s(given) == stated.offset_s:
            return self._in_zone(given)
        problem = f"'{stated.abbreviation}' may mean standard time all year, or local time with summer time"
        raise self.report.error(problem, f"Set `timezone` to {stated.name} for the first, or to {stated.region}")

    def _in_zone(self, zone: str | None) -> Placed:
        if zone and self.step_s >= DAY_S:  # equal steps cannot follow a day of 23 hours
            noon_s = self.wall.day.min(keepdims=True) * DAY_S + DAY_S // 2
            return self._on_wall_clock(fixed_zone((wall_clock_s(noon_s, zone) - noon_s).item()), self.lead_s)
        if zone and self.options.clock_changes == "ignored":
            placed = self._on_wall_clock(fixed_zone(self._standard_offset_s(zone)), self.lead_s)
            if self._best([lambda: placed, lambda: self._on_wall_clock(zone, self.lead_s)])[0] is not placed:
                placed.warnings.append(f"The rows follow the clock changes of {zone}. Remove `clock_changes`.")
            return replace(placed, zone=zone, notes=[f"The stamps are in the standard time of {zone} all year."])
        # The end of the hour before a clock change is written by the old clock, or else by the new.
        readings = [lambda: self._on_wall_clock(zone, self.lead_s)]
        if zone and self.lead_s and self.options.clock_changes is None:
            readings.append(lambda: self._on_wall_clock(zone, 0))
        if zone and self.wall.counted and self.options.clock_changes is None:
            readings.append(lambda: self._since_midnight(zone))
        return self._best(readings)[0]

    def _standard_offset_s(self, zone: str) -> int:
        return standard_offset_s(zone, int(self.wall.day.min()) * DAY_S)

    def _best(self, readings: list[Callable[[], Placed]]) -> list[Placed]:
        """The readings that succeed and have the fewest gaps and repeats. If none succeeds, raise the first error."""
        found, errors = [], []
        for reading in readings:
            try:
                found.append(reading())
            except InputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        if len(found) == 1:
            return found
        breaks = [int((np.diff(np.unique(p.times_s)) != self.step_s).sum()) + _repeats(p.times_s) for p in found]
        return [placed for placed, count in zip(found, breaks, strict=True) if count == min(breaks)]

    def _on_wall_clock(self, zone: str | None, back_s: int) -> Placed:
        """Read each stamp minus `back_s` as a time on the local clock of `zone`."""
        wall = self.wall
        remedy = "Set `timezone` to the file's zone, and check that this day has 25 hours there"
        beyond = (wall.second - self.lead_s >= DAY_S) & (wall.counted | (wall.second > DAY_S))
        kept = self._without(beyond & (self.step_s < DAY_S), "this row lies beyond the 24 hours of its day", remedy)
        local_s = wall.times_s - back_s
        if zone is None:
            return Placed(local_s[kept] - self.lead_s + back_s, np.flatnonzero(kept), None)
        early_s, late_s = instants_s(local_s, zone)
        skipped, notes, warnings = wall_clock_s(early_s, zone) != local_s, [f"The stamps are in {zone}."], list[str]()
        # A day of 23 hours may have the hour from 02:00 and none from 03:00: that hour is named by the old clock.
        if skipped.any() and not np.isin(local_s[skipped] + HOUR_S, local_s).any() and not skipped[local_s.argmax()]:
            early_s, late_s = instants_s(moved_s := local_s + HOUR_S * skipped, zone)
            skipped = wall_clock_s(early_s, zone) != moved_s
            notes.append("The hour after the clocks go forward is written by the old clock.")
        is_forced = self.options.clock_changes == "forced"
        if is_forced:
            kept &= ~skipped
        else:
            remedy = (
                "Check `timezone`. If every day has 24 hours, set `clock_changes` to ignored (the file keeps standard "
                "time all year) or to forced (it follows the wall clock, and this hour is made up)"
            )
            kept &= self._without(skipped & kept, f"this row has a value at a time that clocks in {zone} skip", remedy)
        if (skipped & ~kept).any():
            notes.append(f"Rows left out for the hour that the clock skips: {(skipped & ~kept).sum()}.")
        twofold = np.flatnonzero(kept & (early_s != late_s))
        is_late, alone = self._second_pass(twofold, local_s, warnings)
        times_s = early_s.copy()
        times_s[twofold[is_late]] = late_s[twofold[is_late]]
        twice = twofold[alone & ~is_late] if is_forced else twofold[:0]
        if len(twice):
            notes.append(f"Rows used twice for the hour that the clock repeats: {len(twice)}.")
        elif len(twofold) and alone.all() and local_s[0] != local_s[twofold[0]] and twofold[-1] != len(local_s) - 1:
            warnings.append("The hour that the clock repeats is there only once. See `clock_changes`.")
        times_s, rows = np.append(times_s[kept], late_s[twice]), np.append(np.flatnonzero(kept), twice)
        return Placed(times_s - self.lead_s + back_s, rows, zone, notes, warnings)

    def _second_pass(self, rows: Ints, local_s: Ints, warnings: list[str]) -> tuple[Bools, Bools]:
        """For the rows in a repeated hour: which come after the clock went back, and which are there only once."""
        is_late, alone = np.zeros((2, len(rows)), dtype=bool)
        if not len(rows):
            return is_late, alone
        moves = np.sign(np.diff(local_s))
        direction = -1 if moves.sum() < 0 else 1
        marked = self.wall.marked[rows]
        if self.wall.marked.sum() > 2 * len(rows):  # the mark is on all of summer time, not on the repeat
            marked = ~marked
        twins: dict[int, list[int]] = {}
        latest: dict[int, int] = {}
        turned = set()
        for place in range(len(rows))[::direction]:
            time_s = int(local_s[rows[place]])
            twins.setdefault(time_s, []).append(place)
            if time_s < latest.get(time_s // DAY_S, time_s):
                turned.add(time_s // DAY_S)
            latest[time_s // DAY_S] = time_s
            is_late[place] = time_s // DAY_S in turned
        is_shuffled, is_guessed = (moves == -direction).sum() > 2 + len(moves) / 5, False
        for places in twins.values():
            if len(places) == 1:
                alone[places] = True
                is_late[places] = marked[places] if marked.any() else is_late[places] & (not is_shuffled)
            elif marked[places].any() and not marked[places].all():
                is_late[places] = marked[places]
            else:
                contents = [self.values[rows[place]].tobytes() for place in places]
                differs = [content != contents[0] for content in contents]
                is_late[places] = differs if any(differs) else np.arange(len(places)) > 0
                is_guessed |= is_shuffled and any(differs)
        if is_guessed:
            warnings.append("The rows are in no order, so the two passes of the repeated hour may be swapped.")
        return is_late, alone

    def _since_midnight(self, zone: str) -> Placed:
        """Read the stamps as time elapsed since midnight. A day then has 46 half-hours in spring and 50 in autumn."""
        wall = self.wall
        elapsed_s = wall.second - self.lead_s
        midnight_s, next_midnight_s = (instants_s((wall.day + ahead) * DAY_S, zone)[0] for ahead in (0, 1))
        times_s = midnight_s + elapsed_s
        kept = self._without(times_s >= next_midnight_s, "this row lies beyond the end of its day", "Check `timezone`")
        # Some markets call the repeated hour 25 and put it after hour 2.
        inserted = (elapsed_s[1:-1] >= DAY_S) & (wall.day[2:] == wall.day[:-2]) & (elapsed_s[2:] < DAY_S / 2)
        if inserted.any():
            raise self.report.error("hour 25 is out of order", "Number the hours straight through the day")
        note = f"The periods count from midnight in {zone}."
        return Placed(times_s[kept], np.flatnonzero(kept), zone, [note])

    def _without(self, impossible: Bools, problem: str, remedy: str) -> Bools:
        """A mask of the rows that are possible. It is an error if an impossible row has a value."""
        rows = np.flatnonzero(impossible)
        if len(filled := rows[~np.isnan(self.values[rows]).all(axis=1)]):
            raise self.report.error(problem, remedy, self.wall.lines[filled[0]])
        return ~impossible


def _repeats(times_s: Ints) -> int:
    return int((np.diff(np.sort(times_s)) == 0).sum())
