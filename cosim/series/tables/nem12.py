"""Australian interval meter data, after AEMO's Meter Data File Format Specification NEM12 & NEM13."""

import datetime as dt
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from cosim.arrays import Floats
from cosim.series.tables.options import ReadOptions
from cosim.series.tables.regularise import Regular, Rows, on_steps
from cosim.series.tables.table import CellGrid, Report, find_name, listed
from cosim.series.tables.units import Unit, match_unit
from cosim.timeline import DAY_S, HOUR_S, fixed_zone

_MARKET_OFFSET_S = 10 * HOUR_S  # market time has no summer time
MARKET_ZONE = fixed_zone(_MARKET_OFFSET_S)


@dataclass
class _MeterDay:
    values: Floats
    updated: str
    line: int
    substituted: bool


@dataclass
class _Channel:
    unit: Unit | None
    days: dict[int, _MeterDay] = field(default_factory=dict)


def is_nem12(grid: CellGrid) -> bool:
    """Retailers often leave the 100 record out, so the sign is a 200 record followed by a 300."""
    rows = [row for index in range(min(len(grid), 30)) if any(row := grid.row(index))]
    if rows and rows[0][0] == "100" and "".join(rows[0][1:2]).upper().startswith("NEM1"):
        return True
    pairs = pairwise(rows)
    return any(a[0] == "200" and len(a) > 8 and match_unit(a[7]) and b[0] == "300" and len(b) > 24 for a, b in pairs)


def read_nem12(
    grid: CellGrid, options: ReadOptions, every: bool, report: Report
) -> tuple[Regular, dict[str, Unit | None]]:
    found = _channels(grid, report)
    several = len({meter for meter, _ in found}) > 1
    channels = {f"{meter} {suffix}" if several else suffix: channel for (meter, suffix), channel in found.items()}
    names = list(channels)
    if options.column is not None:
        names = [names[find_name(options.column, names, report)]]
    elif len(names) > 1 and not every:
        raise report.error("the file has several channels", f"Set `column` to one of {listed(names)}")
    chosen = [channels[name] for name in names]
    days = [day for channel in chosen for day in channel.days.values()]
    count = int(np.gcd.reduce([len(day.values) for day in days]))
    if any(len(day.values) != count for day in days):
        report.notes.append(f"Shorter intervals were merged into those of {DAY_S // count // 60} minutes.")
    dates = sorted({date for channel in chosen for date in channel.days})
    values = np.full((len(dates), count, len(chosen)), np.nan)
    lines = np.zeros(len(dates), dtype=np.int64)
    for column, channel in enumerate(chosen):
        merge = np.sum if channel.unit is None or channel.unit.per_interval else np.mean
        for place, day in zip(np.searchsorted(dates, list(channel.days)), channel.days.values(), strict=True):
            values[place, :, column], lines[place] = merge(day.values.reshape(count, -1), axis=1), day.line
    report.notes.append("NEM12 meter data, in market time (UTC+10).")
    if substituted := sum(day.substituted for day in days):
        report.notes.append(f"Days with estimated or substituted values: {substituted}.")
    step_s = DAY_S // count
    times_s = (np.array(dates)[:, None] * DAY_S + np.arange(count) * step_s - _MARKET_OFFSET_S).ravel()
    rows = Rows(times_s, values.reshape(-1, len(chosen)), np.repeat(lines, count))
    return on_steps(rows, step_s, True, report), {name: channels[name].unit for name in names}


def _channels(grid: CellGrid, report: Report) -> dict[tuple[str, str], _Channel]:
    channels: dict[tuple[str, str], _Channel] = {}
    channel, day, count = None, None, 0
    for index in range(len(grid)):
        row, line = grid.row(index), int(grid.lines[index])
        try:
            match row[0] if any(row) else "":
                case "200":
                    count, rest = divmod(1440, int(row[8]) or -1)
                    channel, day = channels.setdefault((row[1], row[4]), _Channel(match_unit(row[7]))), None
                    if rest or count <= 0 or channel.unit != match_unit(row[7]):
                        raise ValueError("its interval does not divide a day, or its unit has changed")
                case "300" if channel:
                    day = _day(row, count, line)
                    _add(channel, row[1], day)
                case "400" if day:
                    day.substituted |= row[3][:1] in "EFS"
                    if row[3].startswith("N"):
                        day.values[int(row[1]) - 1 : int(row[2])] = np.nan
                case "250" | "300" | "400":
                    raise ValueError("it follows no interval data stream")
                case record if record not in ("100", "500", "900") and len(list(filter(None, row))) > 20:
                    raise ValueError("its type is unknown")
        except (ValueError, IndexError) as error:
            reason = "it is too short" if isinstance(error, IndexError) else error
            raise report.error(f"this NEM12 record cannot be read: {reason}", "Download the file again", line) from None
    if not any(channel.days for channel in channels.values()):
        raise report.error("the file has no interval data", "Ask for the detailed (NEM12) format")
    return {key: channel for key, channel in channels.items() if channel.days}


def _day(row: list[str], count: int, line: int) -> _MeterDay:
    quality = row[2 + count]
    if not quality[:1].isalpha():
        raise ValueError(f"it does not hold {count} values and then a quality flag")
    values = np.array([float(cell.replace(",", ".") or "nan") for cell in row[2 : 2 + count]])
    if np.isinf(values).any():
        raise ValueError("a value is not finite")
    if quality.startswith("N"):  # null data are written as zeros
        values[:] = np.nan
    return _MeterDay(values, "".join(row[5 + count : 6 + count]), line, quality[0] in "EFS")


def _add(channel: _Channel, date_text: str, day: _MeterDay) -> None:
    """A day that is sent again replaces the earlier version."""
    if len(date_text) != 8 or not "1900" <= date_text < "2200":
        raise ValueError(f"'{date_text[:20]}' is not a date as YYYYMMDD")
    date = (dt.date.fromisoformat(date_text) - dt.date(1970, 1, 1)).days
    earlier = channel.days.get(date)
    if earlier and earlier.updated == day.updated and not np.array_equal(earlier.values, day.values, equal_nan=True):
        raise ValueError(f"it gives other values for the day of line {earlier.line}, and is no later update")
    if not earlier or day.updated >= earlier.updated:
        channel.days[date] = day
