"""Workbooks, Parquet, pandas objects and NEM12."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.series.tables import read_series

HOURS = pd.date_range("2023-01-01", periods=24, freq="1h")
ROWS = [[stamp.to_pydatetime(), 1.234 + stamp.hour] for stamp in HOURS]
VALUES = [value for _, value in ROWS]


def workbook(number_format=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        for cell in page["B"] if number_format else ():
            cell.number_format = number_format
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        [["Load of 2023"], [], ["Datum", "kW"], ["Checksum", sum(VALUES)], *ROWS],
        [["Date", "Time", "kW"], *([t.date(), t.time(), value] for t, value in ROWS)],
        [["Date", "Time", "kW"], *([t.date(), dt.timedelta(hours=t.hour + 1), value] for t, value in ROWS)],
        [["Time", "kW"], *([44927 + t.hour / 24, value] for t, value in ROWS)],
        [["Date", *(t.time() for t, _ in ROWS)], [dt.date(2023, 1, 1), *VALUES]],
        [["Zeit", "kW"], *([f"{t:%d.%m.%Y %H:%M}", value] for t, value in ROWS[:-1]), [ROWS[-1][0], "24,234"]],
        [["time,kW"], *([f"{t},{value}"] for t, value in ROWS)],
    ],
    ids=["checksum", "date and time", "durations", "serials", "wide", "numbers and text", "lines in one column"],
)
def test_workbooks(read, rows):
    series = read(workbook(Cover=[["Made in", 2024]], Data=rows))
    assert list(series.index) == list(HOURS)
    assert list(series) == pytest.approx(VALUES, rel=1e-14)


def test_one_of_several_sheets_is_chosen_by_its_name_or_its_column(read):
    data = workbook(A=[["time", "load"], *ROWS], B=[["time", "price"], *([t, 7] for t, _ in ROWS)])
    assert set(read(data, sheet="b")) == set(read(data, column="price")) == {7}
    with pytest.raises(InputError, match="`sheet` to one of 'A', 'B'"):
        read(data)
    with pytest.raises(InputError, match="no sheet 'C'"):
        read(data, sheet="C")


def test_a_cell_shown_as_percent_holds_a_fraction(read):
    series = read(workbook("0.0%", A=[["time", "Output [%]"], *([t, 0.5] for t, _ in ROWS)]))
    assert (set(series), series.attrs["unit"]) == ({0.5}, "p.u.")


AUTUMN = pd.Series([1.234, np.nan, 3, 4, 5], pd.date_range("2023-10-29", periods=5, freq="1h", tz="Europe/Berlin"))


@pytest.mark.parametrize(
    "source",
    [
        AUTUMN,
        AUTUMN.iloc[::-1].dropna(),
        AUTUMN.astype("Float64").to_frame("p_kw"),
        AUTUMN.astype(object).rename_axis("time").reset_index(name="load").assign(site="A"),
    ],
)
def test_pandas_objects_and_parquet(read, source):
    parquet = pd.DataFrame(source).rename(columns=str).to_parquet()
    for series in (read_series(source), read(parquet)):
        assert list(series.index) == list(AUTUMN.index)
        np.testing.assert_array_equal(series, AUTUMN)
        assert series.attrs["timezone"] == "Europe/Berlin"


def test_an_index_holds_starts_whatever_it_spans():
    index = pd.date_range("2023-01-01 00:30", periods=48, freq="30min")
    for labels in (index, index.to_period()):
        assert list(read_series(pd.Series(1.0, labels)).index) == list(index)


def test_what_was_read_can_be_read_again(read):
    first = read(["MW", *["1.5"] * 8760])
    again = read_series(first, timezone="Europe/Berlin")
    pd.testing.assert_series_equal(first, again)
    assert (again.attrs["unit"], again.attrs["dated"]) == ("MW", False)


def test_an_energy_is_shared_out_when_only_attrs_give_its_unit():
    energy = pd.Series([8.0, 4.0, 2.0], HOURS[:3])
    energy.attrs["unit"] = "kWh"
    assert list(read_series(energy, readings="held", step="30min")) == [4, 4, 2, 2, 1, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([1, 2], "a list cannot be read"),
        (pd.Series([], dtype=float), "empty"),
        (pd.Series([1.0, np.inf], HOURS[:2]), "not a finite number"),
        (pd.Series([1.0, 2.0, 3.0], pd.DatetimeIndex([HOURS[0], None, HOURS[2]])), "is not a date"),
        (pd.DataFrame([[1.0, 2.0]] * 2, HOURS[:2], ["a", "a"]), "one name"),
    ],
)
def test_bad_objects_are_refused(read_table, source, message):
    with pytest.raises(InputError, match=message):
        read_table(source)


def stream(suffix, minutes=30, meter="NMI0000001"):
    return f"200,{meter},E1B1,{suffix},{suffix},N1,01009,kWh,{minutes},"


def day(date, value, count=48, quality="A", updated="20230401000000"):
    return f"300,{date},{','.join([str(value)] * count)},{quality},,,{updated},"


def test_nem12_channels_nulls_and_updates(read, read_table, write):
    lines = [
        "100,NEM12,202304010000,SENDER,RECEIVER",
        *(stream("E1"), day(20230301, 0.5), day(20230302, 0.25, quality="V"), "400,1,46,A,,", "400,47,48,N,,"),
        *(stream("B1"), day(20230301, 2), day(20230302, 0, quality="N")),
        *(stream("E1", 15), day(20230304, 1, 96), stream("E1"), day(20230301, 0.75, updated="20230402000000")),
        "900",
    ]
    series = read(lines, column="e1")
    np.testing.assert_array_equal(series, [0.75] * 48 + [0.25] * 46 + [np.nan] * 50 + [2] * 48)
    assert (series.index[0].isoformat(), series.attrs["unit"]) == ("2023-03-01T00:00:00+10:00", "kWh")
    assert read_table(write(lines))["B1"].sum() == 96
    with pytest.raises(InputError, match="`column` to one of 'E1', 'B1'"):
        read(lines)


def test_nem12_of_two_meters_with_no_header_record(read):
    lines = [stream("E1"), day(20230301, 1), stream("E1", meter="NMI0000002"), day(20230301, 2)]
    series = read(lines, column="NMI0000002 E1", timezone="Australia/Sydney")
    assert (series.sum(), series.index[0].isoformat()) == (96, "2023-03-01T01:00:00+11:00")


@pytest.mark.parametrize(
    "record", [day(20230302, 1, 47), day(20230302, 1, 96), day(20230230, 1), day(20230301, 2), stream("E1", 0), "300"]
)
def test_a_damaged_nem12_record_is_refused_with_its_line(read, record):
    with pytest.raises(InputError, match="line 3: this NEM12 record"):
        read([stream("E1"), day(20230301, 1), record])
