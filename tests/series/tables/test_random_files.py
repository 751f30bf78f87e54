"""A known series in random dialects comes back; the same files, damaged at random, give a series or our own error."""

import csv
import io
import json
import random
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError

CHANGES = {
    "Europe/Berlin": ["2023-03-25", "2023-10-28"],
    "America/New_York": ["2023-03-11", "2020-10-31"],
    "Australia/Sydney": ["2023-09-30", "2023-04-01"],
    "Asia/Kolkata": ["2024-02-28", "2023-12-31"],
}
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%b %d, %Y", "%d.%m.%y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
SHRAPNEL = [*'",;\t\n -+.:/eE#(%0019Z', "24:00", "N/A", "Total", "DST", "+99:00", "9" * 20, "\0", "é", "\u0663", "hour"]


@dataclass
class Sample:
    known: pd.Series
    text: str
    encoding: str
    options: dict


def known_series(rng):
    zone = rng.choice(list(CHANGES))
    start = pd.Timestamp(rng.choice(CHANGES[zone]))
    step = rng.choice(["15min", "30min", "1h"])
    index = pd.date_range(start, start + pd.Timedelta("3D"), freq=step, tz=zone, inclusive="left")
    scale = rng.choice([1, 100, 10_000])
    return pd.Series([np.nan if rng.random() < 0.03 else rng.randint(-99, 999) * scale / 100 for _ in index], index)


def time_cells(rng, index):
    """The names of the columns of time, and their cells."""
    date, clock = rng.choice(DATES), rng.choice(CLOCKS)
    both, ends = f"{date} {clock}", index + index.freq
    elapsed = index - index.normalize()
    serials = (index.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    return rng.choice(
        [
            lambda: {"Timestamp": index.strftime(both)},
            lambda: {"Date": index.strftime(date), "Time": index.strftime(clock)},
            lambda: {"From": index.strftime(both), "To": ends.strftime(both)},
            lambda: {"Interval": index.strftime(both) + " - " + ends.strftime(both)},
            lambda: {"Interval ending": ends.strftime(both)},
            lambda: {"Date": index.strftime(date), "Period": elapsed // pd.Timedelta(index.freq) + 1},
            lambda: {"time": index.strftime("%Y-%m-%dT%H:%M:%S%z")},
            lambda: {"Time (UTC)": index.tz_convert("UTC").strftime("%Y-%m-%d %H:%M")},
            lambda: {"time": index.strftime(both), "status": ["valid"] * len(index)},
            lambda: {"Time (Greenwich Mean Time)": index.tz_convert("UTC").strftime(both)},
            lambda: {"REGION": ["VIC1"] * len(index), "SETTLEMENTDATE": ends.tz_convert("Etc/GMT-10").strftime(both)},
            lambda: {"Time": [f"{serial:.8f}" for serial in serials]},
            lambda: {name: getattr(index, name) for name in ("year", "month", "day", "hour", "minute")},
        ]
    )()


def random_file(rng):
    known = known_series(rng)
    times = time_cells(rng, known.index)
    marks = rng.choice([",.", ".,", " ,", "'."])
    form, absent = rng.choice([",.2f", ".2f"]), rng.choice(["", "-", "N/A", "Null", "#N/A"])
    cells = [absent if np.isnan(v) else format(v, form).translate(str.maketrans(",.", marks)) for v in known]
    columns = {**times, rng.choice(["Load [kW]", " LOAD (kW) ", "load"]): cells}
    if rng.random() < 0.5:
        columns["Qualität"] = ["gemäß"] * len(known)
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    if rng.random() < 0.3:
        rows.reverse()
    for _ in range(rng.choice([0, 0, 3])):
        place = rng.randrange(12)  # a day away from the clock change, where a repeat is no duplicate
        rows.insert(place, rng.choice([[], rows[place]]))
    titles = rng.choice([[], [["Site 7"], []], [["# made on 2024-01-05"]], [["Meter", "0042"], ["From", "2023-01-01"]]])
    footers = rng.choice([[], [["Total", *[""] * (len(times) - 1), "12345"]], [[], ["All values provisional."]]])
    margin = [""] * (rng.random() < 0.2)
    writer = csv.writer(
        text := io.StringIO(),
        delimiter=rng.choice(",;\t"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    writer.writerows([*titles, *([*margin, *row] for row in [list(columns), *rows, *footers])])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return Sample(known, text.getvalue(), encoding, {"column": "load", "timezone": str(known.index.tz)})


def damaged(rng, text):
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(min(len(text), rng.choice([150, 10**6])) + 1)
        end = start + rng.choice([0, 0, 1, 1, 5, 40, 10**6])
        text = text[:start] + rng.choice(["", rng.choice(SHRAPNEL), text[start:end] * 2]) + text[end:]
    return text


def random_options(rng):
    choices = {
        "column": "load",
        "timezone": rng.choice(list(CHANGES)),
        "step": rng.choice(["15min", "1h", "1d"]),
        "stamps": "end",
        "readings": rng.choice(["held", "cumulative"]),
        "clock_changes": rng.choice(["forced", "ignored"]),
        "date_order": rng.choice(["dmy", "mdy", "ymd"]),
        "decimal": rng.choice(".,"),
    }
    return {name: value for name, value in choices.items() if rng.random() < (0.8 if name == "timezone" else 0.15)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_a_known_series_comes_back_from_any_dialect(read, seed):
    sample = random_file(random.Random(seed))
    series = read(sample.text.encode(sample.encoding), **sample.options)
    assert series.index.equals(sample.known.index)
    np.testing.assert_array_equal(series, sample.known)


@pytest.mark.parametrize("seed", range(20))
def test_a_known_series_comes_back_from_json_and_from_middles(read, seed):
    known = known_series(rng := random.Random(seed))
    index = known.index
    times, options = time_cells(rng, index), {"column": "load", "timezone": str(index.tz)}
    if seed % 3 == 0:
        times, options["stamps"] = {"time": (index + pd.Timedelta(index.freq) / 2).strftime("%Y-%m-%d %X")}, "middle"
    table = pd.DataFrame({**times, "load": known.to_numpy()})
    series = read(json.dumps({"data": table.to_dict(rng.choice(["records", "list"]))}), **options)
    assert series.index.equals(index)
    np.testing.assert_array_equal(series, known)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_damaged_file_gives_a_regular_series_or_our_own_error(read, seed):
    rng = random.Random(seed)
    text = random_file(rng).text
    for _ in range(8):
        try:
            series = read(damaged(rng, text), **random_options(rng))
        except InputError as error:
            assert all(issue.file and issue.remedy for issue in error.faults)
        else:
            assert (np.diff(series.index.asi8) == series.attrs["step_s"] * 10**9).all()
            assert not np.isinf(series).any()
