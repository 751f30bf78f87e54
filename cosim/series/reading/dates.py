"""From the parts of dates to days, with their order settled from the whole column."""

from collections.abc import Callable

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.errors import InputError
from cosim.series.reading.stamps import ABSENT, DOTTED, SETTLED, SLASHED, Stamps
from cosim.series.reading.table import Report
from cosim.series.reading.year import placeholder_year
from cosim.timeline import dates_of

RowError = Callable[[int, str, str], InputError]  # of a row, a problem with its stamp, and a remedy
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def days_of(year: Ints, month: Ints, day: Ints) -> tuple[Ints, Bools]:
    """Days since 1970, and which dates exist."""
    year = np.where(year == ABSENT, placeholder_year(bool(((month == 2) & (day == 29)).any())), year)
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange("1900-01", "2201-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
    place = np.where(valid, (year - 1900) * 12 + month - 1, 0)
    days = firsts[place] + day - 1
    return days, valid & (days < firsts[place + 1])


def settle_days(stamps: Stamps, order: str | None, error: RowError, report: Report) -> Ints:
    days, valid = days_of(stamps.year, stamps.month, stamps.day)
    known = stamps.style == SETTLED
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


def _readings(stamps: Stamps, rows: Bools, order: str | None, error: RowError) -> dict[str, Ints]:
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
        raise error(
            row, f"is not a date written {_ORDERS[best]}", "Write all dates in one order, and check `date_order`"
        )
    return readings


def _choose(readings: dict[str, Ints], days: Ints, known: Bools, rows: Bools, error: RowError, report: Report) -> str:
    """The order under which the dates run on without jumps."""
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


def _refuse_half_swapped(days: Ints, error: RowError) -> None:
    """A spreadsheet in another locale swaps day and month wherever it can, and leaves the other dates alone."""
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
