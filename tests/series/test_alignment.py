import numpy as np
import pandas as pd
import pytest
import weather_files as files
from series_stores import aligned, dated, store_of, timeline

from cosim.errors import InputError
from cosim.series.tables import read_series

BERLIN = "Europe/Berlin"


@pytest.mark.parametrize("seed", range(25))
def test_resampling_equals_a_mean_taken_second_by_second(seed):
    random = np.random.default_rng(seed)
    own_s, step_s = (int(step) for step in random.choice([1, 7, 60, 300, 420, 900, 3600], 2))
    late_s, steps = int(random.integers(2 * own_s)), int(random.integers(2, 12))
    values = random.normal(size=(late_s + steps * step_s) // own_s + 2)
    run = timeline(pd.Timestamp("2023-01-01") + pd.Timedelta(seconds=late_s), steps, step_s)
    by_second = np.repeat(values, own_s)[late_s : late_s + steps * step_s]
    got = aligned(run, data=dated(values, step=f"{own_s}s"))
    np.testing.assert_allclose(got, by_second.reshape(steps, step_s).mean(axis=1), atol=1e-12)


def test_a_constant_stays_exactly_constant():
    assert (aligned(timeline(step_s=4200), values=[0.1], step="7s", repeat=True) == 0.1).all()


def test_one_value_a_step():
    assert list(aligned(timeline(steps=5, step_s=900), values=[0, 50, -50], repeat=True)) == [0, 50, -50, 0, 50]
    assert list(aligned(timeline(steps=2), values=[0, 50, -50])) == [0, 50]


def test_daily_shape_follows_the_local_clock_through_both_changes():
    got = aligned(timeline("2023-03-25 06:00", 220 * 48, 1800, BERLIN), values=range(24), step="1h", repeat=True)
    np.testing.assert_array_equal(got, got.index.hour)


@pytest.mark.parametrize(("header", "time"), [("time", "{:02}:00"), ("hour", "{}")])
def test_a_daily_shape_in_a_file_follows_the_local_clock(tmp_path, header, time):
    path = files.saved(tmp_path, "\n".join([f"{header},price", *(f"{time.format(h)},{h}" for h in range(24))]))
    run = timeline("2023-03-25", 72, zone=BERLIN)
    got = aligned(run, file=str(path), repeat=True)
    np.testing.assert_array_equal(got, got.index.hour)
    standard = aligned(run, file=str(path), repeat=True, clock_changes="ignored")
    np.testing.assert_array_equal(standard, np.arange(72) % 24)


def test_a_list_keeps_its_own_step_in_a_run_with_another(tmp_path):
    path = files.saved(tmp_path, "\n".join(["hour,kW", *(f"{hour},{hour % 7}" for hour in range(168))]))
    for entry in ({"file": str(path)}, {"data": read_series(path)}):
        assert list(aligned(timeline("2023-05-05", 6, 1800), **entry)) == [0, 0, 1, 1, 2, 2]


def test_a_repeated_week_keeps_its_weekdays():
    week = dated(np.arange(168), "2019-01-07", zone=BERLIN)
    got = aligned(timeline("2023-03-22", 400, zone=BERLIN), data=week, repeat=True)
    np.testing.assert_array_equal(got, got.index.weekday * 24 + got.index.hour)


def coded_year(start, days, zone="UTC"):
    """Each value spells its own month, day and hour."""
    index = pd.date_range(start, periods=days * 24, freq="h", tz=zone)
    return pd.Series(code(index), index)


def code(index):
    return np.asarray(index.month * 10_000 + index.day * 100 + index.hour, dtype=float)


def test_29_february_repeats_the_28th():
    got = aligned(timeline("2024-01-01", 8784), data=coded_year("2021-01-01", 365), typical_year=True)
    np.testing.assert_array_equal(got, code(got.index) - 100 * (got.index.dayofyear == 60))


@pytest.mark.parametrize("year", [2023, 2024])
def test_a_leap_day_is_used_in_leap_years_only(year):
    got = aligned(timeline(f"{year}-02-20", 500), data=coded_year("2019-07-01", 366), typical_year=True)
    np.testing.assert_array_equal(got, code(got.index))


def test_typical_year_keeps_local_hours_where_clock_changes_fall_on_other_dates():
    got = aligned(
        timeline("2022-01-01", 17520, zone=BERLIN), data=coded_year("2021-01-01", 365, BERLIN), typical_year=True
    )
    skipped_in_2021 = code(got.index) == 3_28_02
    np.testing.assert_array_equal(got, code(got.index) - skipped_in_2021)


def test_typical_year_in_its_own_year_is_itself():
    year = dated(np.arange(8760), "2021-01-01", zone=BERLIN)
    np.testing.assert_array_equal(
        aligned(timeline("2021-01-01", 8760, zone=BERLIN), data=year, typical_year=True), year
    )


def test_a_spare_last_row_does_not_shift_the_wrap():
    year = dated(np.arange(8761), "2021-01-01 01:00")
    assert list(aligned(timeline(steps=2), data=year, typical_year=True)) == [8759, 0]


def test_match_weekdays():
    index = pd.date_range("2021-01-01", periods=8760, freq="h", tz="UTC")
    got = aligned(timeline("2024-01-01", 8784), data=pd.Series(np.arange(8760.0), index), match_weekdays=True)
    source = index[got.to_numpy(dtype=int)]
    assert (source.weekday == got.index.weekday).all()
    assert (source.hour == got.index.hour).all()
    assert np.abs(source.dayofyear - got.index.dayofyear).max() <= 7


def test_two_years_are_no_typical_year():
    with pytest.raises(InputError, match="holds 730 days"):
        aligned(data=coded_year("2021-01-01", 730), typical_year=True)


@pytest.mark.parametrize("zone", [BERLIN, "Australia/Sydney", "Asia/Kolkata"])
def test_bare_year_keeps_standard_time_and_its_energy(tmp_path, zone):
    path = files.saved(tmp_path, "\n".join(str(hour % 24 + 0.5) for hour in range(8760)))
    got = aligned(timeline("2023-01-01", 35040, 900, zone), file=str(path))
    standard = got.index.tz_localize(None) - pd.to_timedelta([stamp.dst() for stamp in got.index[::4]]).repeat(4)
    np.testing.assert_array_equal(got, standard.hour + 0.5)
    assert got.mean() == 12


def test_bare_year_can_follow_the_wall_clock():
    got = aligned(timeline("2023-03-25", 72, zone=BERLIN), data=pd.Series(np.arange(8760) % 24), clock_changes="forced")
    np.testing.assert_array_equal(got, got.index.hour)


def test_reliability_test_load_has_its_published_figures():
    load = aligned(timeline("2024-01-01", 8736), builtin="ieee-rts")
    assert load.mean() == pytest.approx(0.6144, abs=5e-5)
    assert load.iloc[0] == pytest.approx(0.862 * 0.93 * 0.67)
    assert load.max() == 1


def test_reliability_test_load_follows_weeks_weekdays_and_local_hours():
    load = aligned(timeline("2020-06-01", 9000, zone="America/Chicago"), builtin="ieee-rts")
    assert load.idxmax() == pd.Timestamp("2020-12-15 17:00", tz="America/Chicago")  # Tuesday of week 51
    assert load["2020-07-04 20:00"] == pytest.approx(0.755 * 0.77 * 1.00)  # Saturday of week 27, in summer time
    np.testing.assert_array_equal(load["2020-12-28":"2021-01-03"], load["2020-12-21":"2020-12-27"])


def test_a_gap_names_the_series_and_the_time():
    with pytest.raises(InputError, match=r"series.x: .* from 2023-01-01 03:00 CET to 2023-01-01 05:00 CET.*fill"):
        aligned(timeline(steps=6, zone=BERLIN), data=dated([1, 1, 1, None, None, 1], zone=BERLIN))


def test_a_gap_outside_the_run_is_no_error():
    assert list(aligned(timeline(steps=2), values=[1, 2, None, 4])) == [1, 2]


def test_short_cover_names_the_time():
    with pytest.raises(InputError, match=r"series.x: .* not cover.* from 2023-01-01 03:00 UTC.*repeat"):
        aligned(values=[1, 2, 3])


@pytest.mark.parametrize("fill", [None, "interpolate", 0])
def test_no_fill_invents_another_year(fill):
    with pytest.raises(InputError, match=r"goes from 2021-01-01.*typical_year: true"):
        aligned(data=coded_year("2021-01-01", 365), fill=fill)


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("interpolate", [2, 2, 4, 6, 8, 3, 3]),
        ("previous", [2, 2, 2, 2, 8, 3, 3]),
        ("nearest_day", [8, 2, 8, 2, 8, 3, 8]),
        (0, [0, 2, 0, 0, 8, 3, 0]),
    ],
)
def test_fills_serve_gaps_and_both_ends_and_are_counted(fill, expected):
    store = store_of(
        timeline(steps=7, step_s=43200), data=dated([2, None, None, 8, 3], "2023-01-01 12:00", "12h"), fill=fill
    )
    assert list(store.values("x")) == expected
    assert store.filled("x") == 4
    assert store.reading("x")["warnings"] == ["The fill stands in for 57% of the run's steps."]


def test_a_number_fills_in_the_unit_of_the_series():
    store = store_of(timeline(steps=2), values=[80, None], unit="EUR/MWh", fill=50)
    np.testing.assert_allclose(store.values("x", "per_kWh"), [0.08, 0.05])


def test_a_fill_keeps_the_known_part_of_a_step():
    store = store_of(timeline(steps=2), values=[4, None, 4, 4, 1, 1, 1, 1], step="15min", fill=0)
    assert (list(store.values("x")), store.filled("x")) == ([3, 1], 1)


def test_too_many_intervals_are_refused():
    with pytest.raises(InputError, match="limit is 50,000,000"):
        aligned(timeline(steps=3650, step_s=86400), values=[1, 2], step="1s", repeat=True)


def ghi(run, **entry):
    return aligned(run, column="ghi", **entry)


def peak_hour(values):
    return values.groupby(values.index.hour).mean().idxmax()


@pytest.mark.parametrize("zone", ["UTC", BERLIN, "America/New_York", "Pacific/Auckland", "Asia/Kathmandu"])
def test_built_in_sun_is_local_and_the_year_keeps_its_energy(zone):
    year = ghi(timeline("2023-01-01", 8760, zone=zone), builtin="tmy3-greensboro")
    assert year.sum() == pytest.approx(
        ghi(timeline("2001-01-01", 8760, zone="Etc/GMT+5"), builtin="tmy3-greensboro").sum()
    )
    winter = year[[not stamp.dst() for stamp in year.index]]
    assert peak_hour(winter) == 12


def test_a_file_keeps_its_instants_and_warns_of_a_far_clock(tmp_path):
    path = str(files.saved(tmp_path, files.epw()))
    athens, denver = (timeline("2030-06-11", zone=zone) for zone in ("Europe/Athens", "America/Denver"))
    assert peak_hour(ghi(athens, file=path)) == 13
    assert peak_hour(ghi(denver, file=path)) == 4
    assert peak_hour(ghi(denver, file=path, local_sun=True)) == 12
    assert store_of(athens, file=path).reading("x")["warnings"] == []
    assert "near 04:00" in store_of(denver, file=path).reading("x")["warnings"][0]


def test_a_day_of_weather_can_be_repeated(tmp_path):
    path = str(files.saved(tmp_path, files.epw(days=1)))
    got = ghi(timeline("2023-06-20", 48, zone="Etc/GMT-2"), file=path, repeat=True)
    np.testing.assert_array_equal(got, np.tile(files.hourly_means("2021-06-10", 1)["ghi"], 2))


def test_repeated_weather_is_moved_to_the_local_sun_too(tmp_path):
    path = str(files.saved(tmp_path, files.epw(days=1)))
    assert peak_hour(ghi(timeline(zone="America/Denver"), file=path, repeat=True, local_sun=True)) in (11, 12)


def test_leap_day_of_weather_is_spliced_at_night():
    year = ghi(timeline("2024-02-28", 72, zone="Etc/GMT+11"), builtin="tmy3-sand-point", local_sun=False)
    np.testing.assert_array_equal(year["2024-02-29"], year["2024-02-28"])
    assert year["2024-03-01"].sum() != year["2024-02-28"].sum()


def test_leap_year_downloaded_without_its_leap_day(tmp_path):
    hours = pd.date_range("2020-01-01", periods=8784, freq="h")
    sky = pd.DataFrame({"ghi": hours.dayofyear, "dni": 0, "dhi": 0, "air": 10, "wind": 1}, hours)
    path = str(files.saved(tmp_path, files.nsrdb(weather=sky[hours.dayofyear != 60])))
    run = timeline("2020-02-28", 72, zone="Etc/GMT-2")
    with pytest.raises(InputError, match="no ghi from 2020-02-29 00:00"):
        ghi(run, file=path)
    np.testing.assert_array_equal(ghi(run, file=path, typical_year=True), np.repeat([59, 59, 61], 24))


def test_a_wrong_longitude_is_noticed(tmp_path):
    text = files.nsrdb(days=30, minutes=60)
    run = timeline("2021-06-11")
    assert store_of(run, file=str(files.saved(tmp_path, text))).reading("x")["warnings"] == []
    wrong = files.saved(tmp_path, text.replace("40.0,22.0", "40.0,-22.0"))
    assert "before solar noon" in store_of(run, file=str(wrong)).reading("x")["warnings"][0]
