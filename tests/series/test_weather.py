import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import pvlib
import pytest
import weather_files as files
from weather_files import FORMATS, saved

from cosim.errors import InputError
from cosim.series.sources import weather_file
from cosim.series.weather import read_weather

TEXT_FORMATS = ["epw", "tmy3", "nsrdb half-hourly", "pvgis csv", "pvgis epw"]
FIVE = ["ghi", "dni", "dhi", "temp_air", "wind_speed"]


def assert_same(got, expected):
    pd.testing.assert_frame_equal(got, expected)
    assert got.attrs == expected.attrs


@pytest.mark.parametrize("name", FORMATS)
def test_site_and_interval_starts(tmp_path, name):
    weather = read_weather(saved(tmp_path, FORMATS[name]()))
    assert [weather.attrs[key] for key in ("latitude", "longitude", "altitude_m")] == [40, 22, 120]
    assert weather.index[0] == pd.Timestamp("2021-06-10 00:00+02:00")
    assert weather.index[-1] + pd.Timedelta(seconds=weather.attrs["step_s"]) == pd.Timestamp("2021-06-13 00:00+02:00")
    assert weather["ghi"].mean() == pytest.approx(files.hourly_means("2021-06-10", 3)["ghi"].mean(), rel=0.003)


@pytest.mark.parametrize(
    ("name", "offset_s"),
    {
        "epw": None,
        "tmy3": None,
        "nsrdb half-hourly": 0,
        "nsrdb hourly": 1800,
        "pvgis epw": 634,
        "pvgis hourly": 600,
    }.items(),
)
def test_sampling_instant(tmp_path, name, offset_s):
    assert read_weather(saved(tmp_path, FORMATS[name]())).attrs["sample_offset_s"] == offset_s


def test_real_tmy3_year_agrees_with_pvlib():
    path = weather_file("tmy3-sand-point")
    peer, _ = pvlib.iotools.read_tmy3(path, coerce_year=2001)
    weather = read_weather(path)
    assert (weather.index == peer.index - files.HOUR).all()
    np.testing.assert_array_equal(weather[FIVE], peer[FIVE])
    np.testing.assert_allclose(weather["pressure"], peer["pressure"] * 100)
    assert weather.attrs["typical_year"]


def test_epw_agrees_with_pvlib(tmp_path):
    path = saved(tmp_path, files.epw().replace('"', ""))
    peer, _ = pvlib.iotools.read_epw(path)
    weather = read_weather(path)
    assert (weather.index == peer.index).all()
    np.testing.assert_array_equal(weather, peer.rename(columns={"atmospheric_pressure": "pressure"})[weather.columns])


def test_quarter_hourly_epw(tmp_path):
    sky = files.sky(pd.date_range("2021-06-10", periods=96, freq="15min"))
    weather = read_weather(saved(tmp_path, files.epw(weather=sky, minutes=15)))
    pd.testing.assert_frame_equal(weather[FIVE].tz_localize(None), sky, check_names=False, check_freq=False)


def with_semicolons(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def padded(text):
    return "".join(line + "," * (40 - line.count(",")) + "\r\n" for line in text.splitlines())


def in_one_cell(text):
    return "".join('"{}"\n'.format(line.replace('"', '""')) for line in text.splitlines())


def with_title_and_blank_rows(text):
    return "Weather for the site\n\n" + text.replace("\n", "\n\n")


@pytest.mark.parametrize("name", TEXT_FORMATS)
@pytest.mark.parametrize(
    ("rewrite", "encoding"),
    [
        (with_semicolons, "cp1252"),
        (padded, "utf-8-sig"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (lambda text: re.sub("(?m)^", ",", text), "utf-8"),
        (in_one_cell, "utf-8"),
        (with_title_and_blank_rows, "utf-8"),
    ],
)
def test_saved_again_by_a_spreadsheet(tmp_path, name, rewrite, encoding):
    text = FORMATS[name](days=1)
    assert_same(read_weather(saved(tmp_path, rewrite(text), "again", encoding)), read_weather(saved(tmp_path, text)))


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r"06/(\d\d)/2021,0?(\d+):00", r"6/\1/21,\2:00"),
        (r"06/(\d\d)/2021", r"\1.06.2021"),
        (r"06/(\d\d)/2021", r"2021-06-\1"),
        (",24:00", ",24:00:00"),
        (",24:00", ",0:00"),
        ("06/10/2021,24:00", "06/11/2021,00:00"),
        (",13:00", ",1:00 PM"),
    ],
)
def test_tmy3_stamps_as_spreadsheets_rewrite_them(tmp_path, pattern, replacement):
    text = files.tmy3()
    again = saved(tmp_path, re.sub(pattern, replacement, text), "again")
    assert_same(read_weather(again), read_weather(saved(tmp_path, text)))


def test_thousands_separator_is_no_decimal_mark(tmp_path):
    text = files.nsrdb(days=1)
    for written in (text.replace(",1000,", ',"1,000",'), with_semicolons(text).replace(";1000;", ";1.000;")):
        assert (read_weather(saved(tmp_path, written))["pressure"] == 100_000).all()


@pytest.mark.parametrize("written", ["-4,5", "-4.5", "(4,5)", "4,5-", "\u22124,5"])
def test_each_column_has_its_own_way_with_numbers(tmp_path, written):
    text = with_semicolons(files.nsrdb(weather=files.hourly_means("2021-06-10", 1).assign(temp_air=-4.5)))
    weather = read_weather(saved(tmp_path, text.replace("-4,5", written)))
    assert (set(weather["temp_air"]), set(weather["wind_speed"])) == ({-4.5}, {3.5})


def test_workbook_and_archive(tmp_path):
    text = files.nsrdb(days=1)
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([float(cell) if re.fullmatch(r"[\d.]+", cell) else cell for cell in line.split(",")])
    book.save(tmp_path / "site.xlsx")
    (tmp_path / "site.gz").write_bytes(gzip.compress(text.encode()))
    for name in ("site.xlsx", "site.gz"):
        assert_same(read_weather(tmp_path / name), read_weather(saved(tmp_path, text)))


@pytest.mark.parametrize(
    ("write", "column", "code"),
    [
        (files.epw, "ghi", 9999),
        (files.epw, "temp_air", 99.9),
        (files.epw, "wind_speed", 999),
        (files.nsrdb, "dni", -9999),
        (files.nsrdb, "temp_air", -9900),
    ],
)
def test_missing_value_codes_are_gaps(tmp_path, write, column, code):
    sky = files.hourly_means("2021-06-10", 1)
    sky.loc[sky.index[12], column] = code
    missing = read_weather(saved(tmp_path, write(weather=sky))).isna()
    assert missing[column].iloc[12]
    assert missing.to_numpy().sum() == 1


def test_absent_unsorted_and_repeated_rows(tmp_path):
    sky = files.hourly_means("2021-06-10", 1)
    weather = read_weather(saved(tmp_path, files.epw(weather=sky.iloc[[*range(23, 12, -1), *range(12), 9]])))
    np.testing.assert_array_equal(weather["ghi"], sky["ghi"].mask(sky.index.hour == 12))


def test_months_of_several_years_make_a_typical_year(tmp_path):
    sky = files.sky(
        pd.date_range("2012-01-31", periods=24, freq="h").append(pd.date_range("2008-02-01", periods=24, freq="h"))
    )
    weather = read_weather(saved(tmp_path, files.nsrdb(weather=sky)))
    assert weather.attrs["typical_year"]
    assert list(weather.index.strftime("%Y-%m-%d")[[0, -1]]) == ["2001-01-31", "2001-02-01"]


def test_new_year_in_a_history_keeps_its_dates(tmp_path):
    weather = read_weather(saved(tmp_path, files.nsrdb("2020-12-31", days=2)))
    assert not weather.attrs["typical_year"]
    assert list(weather.index.year[[0, -1]]) == [2020, 2021]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2021,6,10,5,", "2021,6,31,5,", "line 13: there is no such date"),
        ("2021,6,10,5,", "2021,6,10,0,", "line 13: there is no such hour"),
        ("2021,6,10,5,", "2021,June,10,5,", "line 13: the date or time cannot be read"),
        ("2021,6,10,13,", "2021,6,10,12,", "line 21: an earlier row has the same time"),
        (",3.5,", ",3.5 kn,", "line 9: column 22 holds '3.5 kn'"),
        ("40.0,22.0", "140.0,22.0", "latitude cannot be 140"),
        ("40.0,22.0", "40.0,east", "line 1: the longitude should be a number"),
        ("LOCATION", "PLACE", "not an EPW, TMY3, PVGIS or NSRDB"),
    ],
)
def test_issues_name_their_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_weather(saved(tmp_path, files.epw(days=1).replace(old, new)))


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.series.weather.MAX_WEATHER_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read_weather(saved(tmp_path, files.epw(days=1)))


@pytest.mark.parametrize("name", ["epw", "tmy3", "nsrdb hourly", "pvgis csv", "pvgis json"])
def test_damaged_files_give_weather_or_our_own_error(tmp_path, name):
    random, text = np.random.default_rng(3), FORMATS[name](days=1)
    scraps = ["", ",", "\n", '"', "-", "9" * 30, "1e999", "nan", ";", ".", "²", "0"]
    outcomes = set()
    for _ in range(60):
        start = int(len(text) * random.random() ** 3)
        damaged = text[:start] + random.choice(scraps) + text[start + random.choice([0, 1, 5, 80, len(text)]) :]
        try:
            outcomes.add(type(read_weather(saved(tmp_path, damaged))))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {pd.DataFrame, InputError}
