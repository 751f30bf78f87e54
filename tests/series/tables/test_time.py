import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.series.tables import read_columns
from cosim.series.tables.options import ReadOptions

BERLIN = "Europe/Berlin"


def lines_of(stamps, header="time,value", values=None):
    values = [n * 7 % 11 + 0.5 for n in range(len(stamps))] if values is None else values
    return [header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True))]


def hours(start, count, form="%Y-%m-%d %H:%M", zone=None, step="1h"):
    return list(pd.date_range(start, periods=count, freq=step, tz=zone).strftime(form))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I %p",
        "%d.%m.%y %H:%M Uhr",
        "%y-%m-%d %H:%M",
        "%d-%b-%y %H:%M",
        "%a %d %B %Y %H:%M",
        "%Y%m%d:%H%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
        "%Y-%m-%d %H",
        "%H:%M %d/%m/%Y",
    ],
)
def test_spellings_of_stamps_across_a_leap_day(read, form):
    series = read(lines_of(hours("2024-02-28", 72, form)))
    assert list(series.index) == list(pd.date_range("2024-02-28", periods=72, freq="1h"))
    assert series.attrs["timezone"] is None


def test_one_day_cannot_tell_its_order(read):
    lines = lines_of(hours("2024-02-01", 24, "%d/%m/%Y %H:%M"))
    with pytest.raises(InputError, match=r"line 2: '01/02/2024 00:00' can be read .*`date_order` to dmy or mdy"):
        read(lines)
    assert [read(lines, date_order=order).index[0].month for order in ("dmy", "mdy")] == [2, 1]


def test_days_that_run_on_tell_their_order_with_a_warning(read, caplog):
    series = read(lines_of(hours("2024-02-01", 72, "%d/%m/%Y %H:%M")))
    assert (str(series.index[-1]), series.isna().sum()) == ("2024-02-03 23:00:00", 0)
    assert "`date_order`" in caplog.text
    assert "`date_order`" in series.attrs["warnings"][0]


@pytest.mark.parametrize(("count", "start"), [(24, "2013-01-23"), (72, "2023-01-13")])
def test_a_year_of_two_digits_that_could_come_first_or_last_gets_a_warning(read, count, start):
    series = read(lines_of(hours("2023-01-13", count, "%y-%m-%d %H:%M")))
    assert series.index[0] == pd.Timestamp(start)
    assert "`date_order`" in series.attrs["warnings"][0]


def test_a_stray_row_follows_its_neighbours(read):
    stamps = hours("2024-02-01", 72)
    stamps[5], stamps[48] = "2/1/24 5:00", "2024-02-03"
    assert list(read(lines_of(stamps)).index) == list(pd.date_range("2024-02-01", periods=72, freq="1h"))


HALF_SWAPPED = [
    f"{day:%d/%m/%Y}" if day.day <= 12 else f"{day:%m/%d/%Y}" for day in pd.date_range("2023", "2023-12-31")
]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([f"01/{month:02}/2023" for month in range(1, 13)], "`date_order`"),
        ([f"2023-{month:02}-01" for month in range(1, 13)], "months and years"),
        (["13/01/2023", "14/01/2023", "01/15/2023"], "line 4: '01/15/2023' is not a date written day first"),
        (["2023-02-28", "2023-02-29"], "line 3: '2023-02-29' is not a date"),
        (["2023-01-01 00:00", "2023-01-01 00:61"], "line 3: '2023-01-01 00:61' is not a date"),
        (HALF_SWAPPED, "day and month swapped"),
        (["2023-01-01 00:00"], "single stamp.*`step`"),
        ([*hours("2023", 9), "2023-01-01 03:00"], "line 11: this row has the time of line 5 but another value"),
        ([*hours("2023", 9), "2023-01-01 03:17"], "line 11: .*does not fit a step of 3600 s"),
        ([*hours("2023", 24), *hours("2023-01-02", 96, step="15min")], "line 2: from here the rows are 3600 s apart"),
        (["2023-01-01 00:00Z", "2023-01-01 01:00"], "line 3.*no offset.*`timezone`"),
    ],
)
def test_doubtful_stamps_are_refused(read, stamps, message):
    with pytest.raises(InputError, match=message):
        read(lines_of(stamps))


@pytest.mark.parametrize(
    ("header", "stamps", "options"),
    [
        ("time", [f"2023-01-01 {hour:02}:00" for hour in range(1, 25)], {}),
        ("Hour Ending", hours("2023-01-01 01:00", 5), {}),
        ("interval_end", hours("2023-01-01 01:00", 5), {}),
        ("time", hours("2023-01-01 01:00", 5), {"stamps": "end"}),
        ("time", hours("2023-01-01 01:00", 48), {}),
        ("time", hours("2023-01-01 00:59", 5), {}),
        ("time", hours("2023-01-01 00:59:59", 5, "%Y-%m-%d %H:%M:%S"), {}),
        ("time", [*hours("2023-01-01 01:00", 23), "2023-01-01 23:59"], {}),
        ("date,hour", [f"2023-01-01,{hour}" for hour in range(1, 25)], {}),
        ("date,HE", [f"2023-01-01,{hour}" for hour in range(1, 5)], {}),
    ],
)
def test_ends_become_starts(read, header, stamps, options):
    series = read(lines_of(stamps, f"{header},value"), **options)
    assert list(series.index) == list(pd.date_range("2023", periods=len(stamps), freq="1h"))


def test_starts_or_ends_are_left_to_the_user_where_both_fit(read):
    with pytest.raises(InputError, match="`stamps`"):
        read(lines_of(hours("2023-01-01 01:00", 48)), timezone=BERLIN)
    with pytest.raises(InputError, match="`stamps`"):
        read(lines_of([f"2023-01-01,{hour}" for hour in range(6, 20)], "date,hour,value"))


def test_stamps_a_moment_early_are_rounded(read):
    stamps = ["2023-01-01 22:00:00.000", "2023-01-01 22:59:59.997", "2023-01-01 23:59:59.997", "2023-01-02 01:00:02.0"]
    assert list(read(lines_of(stamps)).index) == list(pd.date_range("2023-01-01 22:00", periods=4, freq="1h"))


def test_disorder_duplicates_and_gaps(read):
    stamps = hours("2023", 6)
    series = read(lines_of([stamps[n] for n in (4, 0, 1, 1, 5, 2, 2)], values=[4, 0, 1, 1, 5, "", 2]))
    np.testing.assert_array_equal(series, [0, 1, 2, np.nan, 4, 5])


@pytest.mark.parametrize(
    ("header", "start", "timezone", "utc"),
    [
        ("Time (UTC)", "2023-07-01", BERLIN, "2023-07-01 00:00"),
        ("Time (UTC+01:00)", "2023-07-01", None, "2023-06-30 23:00"),
        ("Time", "2023-07-01", "UTC+5:30", "2023-06-30 18:30"),
        ("Time", "2023-07-01", "europe/berlin", "2023-06-30 22:00"),
        ("Time (CET)", "2023-01-01", None, "2022-12-31 23:00"),
        ("Time (CET)", "2023-07-01", BERLIN, "2023-06-30 22:00"),
        ("Time (CET)", "2023-07-01", "Etc/GMT-1", "2023-06-30 23:00"),
        ("Time (CET/CEST)", "2023-07-01", "Europe/Helsinki", "2023-06-30 22:00"),
        ("Time (EST)", "2023-03-12", "America/New_York", "2023-03-12 05:00"),
        ("Time (CST)", "2023-07-01", "Asia/Shanghai", "2023-06-30 16:00"),
    ],
)
def test_zones(read, header, start, timezone, utc):
    series = read(lines_of(hours(start, 5), f"{header},value"), timezone=timezone)
    assert list(series.index) == list(pd.date_range(utc, periods=5, freq="1h", tz="UTC"))


def test_cet_in_summer_is_left_to_the_user(read):
    with pytest.raises(InputError, match=r"`timezone` to UTC\+01:00 .* Europe/Brussels"):
        read(lines_of(hours("2023-07-01", 5), "Time (CET),value"))


def test_the_default_zone_serves_only_where_no_other_is_known(write):
    def start(header, **options):
        path = write(lines_of(hours("2023-07-01", 3), header))
        return read_columns(path, ReadOptions(**options), default_timezone=BERLIN).index[0].isoformat()

    assert start("time,kW") == "2023-07-01T00:00:00+02:00"
    assert start("time_utc,kW") == start("time,kW", timezone="UTC") == "2023-07-01T00:00:00+00:00"


def test_an_unmarked_repeated_hour_needs_the_zone(read):
    lines = lines_of(hours("2023-10-29", 6, zone=BERLIN), values=range(6))
    with pytest.raises(InputError, match=r"line 5: .* set `timezone`"):
        read(lines)
    assert list(read(lines, timezone=BERLIN)) == list(range(6))
    assert list(read([*lines, *lines[1:]], timezone=BERLIN)) == list(range(6))


@pytest.mark.parametrize(
    ("zone", "start", "step"), [(BERLIN, "2023-10-28", "15min"), ("America/Chicago", "2023-11-04", "1h")]
)
def test_a_repeated_hour_of_equal_values_is_not_taken_for_duplicates(write, zone, start, step):
    path = write(lines_of(hours(start, 200, zone=zone, step=step), values=[0.5] * 200))
    for assumed in ("UTC", None):
        with pytest.raises(InputError, match="look like local time"):
            read_columns(path, ReadOptions(), default_timezone=assumed)
    assert len(read_columns(path, ReadOptions(), default_timezone=zone)) == 200
    assert len(read_columns(path, ReadOptions(timezone="UTC"))) == 200 - pd.Timedelta("1h") // pd.Timedelta(step)


def test_a_mark_places_the_repeated_hour_in_any_order(read):
    stamps = [f"11/06/2022 {time}" for time in ("02:00 DST", "03:00", "01:00", "02:00")]
    lines = lines_of(stamps, "Hour Ending,value", [2, 3, 0, 1])
    assert list(read(lines, timezone="America/Chicago", date_order="mdy")) == [0, 1, 2, 3]


def test_a_blank_row_for_the_skipped_hour_is_no_gap(read):
    assert list(read(lines_of(hours("2023-03-26", 4), values=[0, 1, "", 3]), timezone=BERLIN)) == [0, 1, 3]


def test_a_year_with_24_hours_on_every_day(read):
    wall = pd.date_range("2023", periods=8760, freq="1h")
    lines = lines_of(wall.strftime("%Y-%m-%d %H:%M"), values=wall.hour)
    with pytest.raises(InputError, match=r"line 2020: .*`clock_changes` to ignored .* forced"):
        read(lines, timezone=BERLIN)
    ignored, forced = (read(lines, timezone=BERLIN, clock_changes=rule) for rule in ("ignored", "forced"))
    assert list(ignored.index) == list(forced.index) == list(wall.tz_localize("Etc/GMT-1"))
    assert list(ignored) == list(wall.hour)
    assert list(forced) == list(forced.index.hour)


def test_a_repeated_hour_that_is_there_once_leaves_a_gap_and_a_warning(read):
    series = read(lines_of(hours("2023-10-29", 5), values=range(5)), timezone=BERLIN)
    np.testing.assert_array_equal(series, [0, 1, 2, np.nan, 3, 4])
    assert "only once" in series.attrs["warnings"][0]


def test_fifty_periods_need_a_zone_that_has_them(read):
    lines = lines_of([f"2023-10-29,{period}" for period in range(1, 51)], "date,period,value")
    for timezone in (None, "UTC"):
        with pytest.raises(InputError, match=r"line 50: .*`timezone`"):
            read(lines, timezone=timezone)


def test_days_keep_their_length_across_a_clock_change(read):
    series = read(lines_of(hours("2023-10-28", 3, "%Y-%m-%d", step="1D")), timezone=BERLIN)
    assert [stamp.isoformat() for stamp in series.index] == [f"2023-10-{day}T00:00:00+02:00" for day in (28, 29, 30)]


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Month,Day,Hour", lambda t: f"{t.month},{t.day},{t.hour}"),
        ("Day,Hour", lambda t: f"{t.dayofyear},{t.hour + 1}"),
        ("Date/Time", lambda t: f" {t:%m/%d}  {t.hour + 1:02}:00:00"),
        ("Time stamp", lambda t: f'"{t:%b} {t.day}, {t:%I:%M %p}"'),
        ("time", lambda t: f"{2005 + t.month * 5 % 12}{t:%m%d:%H%M}"),
        ("time", lambda t: f"{t:%H:%M}"),
    ],
)
def test_a_year_that_has_no_date(read, header, stamp):
    year = pd.date_range("2001", periods=8760, freq="1h")
    series = read(lines_of([stamp(t) for t in year], f"{header},value", year.hour), timezone=BERLIN)
    assert (series.index == year).all()
    assert (list(series), series.attrs["dated"]) == (list(year.hour), False)


@pytest.mark.parametrize(("header", "form"), [("year,month,day,hour", "%Y,%m,%d,%H"), ("time", "%Y%m%d%H")])
def test_one_damaged_year_does_not_make_the_series_undated(read, header, form):
    stamps = hours("2023", 24, form)
    stamps[7] = "9" * 20 + stamps[7]
    with pytest.raises(InputError, match="seems to hold dates"):
        read(lines_of(stamps, f"{header},value"), column="value", step="1h")


def test_time_column_picks_among_several(read):
    stamps = [f"{a},{b}" for a, b in zip(hours("2023-01-01", 3), hours("2023-06-01", 3), strict=True)]
    assert read(lines_of(stamps, "a,b,value"), time_column="b").index[0].month == 6


@pytest.mark.parametrize(("unit", "values"), [("kW", [8, 8, 4, 2, 6]), ("kWh", [4, 4, 4, 2, 6])])
def test_a_changing_step_is_held_or_shared_out(read, unit, values):
    stamps = ["2023-01-01 00:00", "2023-01-01 01:00", "2023-01-01 01:30", "2023-01-01 02:00"]
    series = read(lines_of(stamps, f"time,{unit}", [8, 4, 2, 6]), readings="held", step="30min")
    assert list(series) == values


def test_held_readings_are_understood_at_their_own_spacing(read):
    ends = lines_of(hours("2023-01-01 00:15", 96, step="15min"), values=range(96))
    assert list(read(ends, readings="held", step="1h")) == [4 * hour + 1.5 for hour in range(24)]
    periods = lines_of([f"2023-01-01,{n + 1}" for n in range(24)], "date,period,value", range(24))
    assert list(read(periods, readings="held", step="30min")) == [n // 2 for n in range(48)]


def test_changes_of_state_are_averaged_over_time(read):
    changes = [("00:00", 4), ("00:15", 8), ("01:30", "unavailable"), ("01:40", 2), ("03:10", 9)]
    lines = ["entity_id,state,last_changed", *(f"sensor.a,{state},2023-01-01T{time}:00Z" for time, state in changes)]
    np.testing.assert_array_equal(read(lines, readings="held", step="1h"), [7, np.nan, 2])
    with pytest.raises(InputError, match="`readings`: held"):
        read(lines)
    with pytest.raises(InputError, match=r"\{'entity_id': 'sensor.a'\}"):
        read([*lines, "sensor.b,230,2023-01-01T00:20:00Z"], readings="held", step="1h")


def test_a_running_total_is_never_taken_for_energy_per_interval(read):
    gains = [n % 3 for n in range(30)]
    lines = lines_of(hours("2023", 31), "time,kWh", 5000 + np.cumsum([0, *gains]))
    with pytest.raises(InputError, match="`readings` to cumulative"):
        read(lines)
    assert list(read(lines, readings="cumulative")) == gains
    assert list(read(lines, readings="cumulative", step="3h")) == [3] * 10


def test_a_total_that_is_reset_leaves_a_gap(read):
    series = read(lines_of(hours("2023", 4), values=[5, 7, 0, 1]), readings="cumulative")
    np.testing.assert_array_equal(series, [2, np.nan, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "Berlin"}, "timezone: .*Did you mean 'Europe/Berlin'"),
        ({"timezone": "../etc"}, "not a time zone"),
        ({"sep": ";"}, "no such option. Choose from"),
        ({"colum": "a"}, "Did you mean 'column'"),
        ({"unit": "kg"}, "not a known unit"),
        ({"step": "0s"}, "longer than zero"),
        ({"encoding": "rot13"}, "`encoding`"),
    ],
)
def test_a_wrong_option_is_named(read, options, message):
    with pytest.raises(InputError, match=message):
        read(lines_of(hours("2023", 3)), **options)
