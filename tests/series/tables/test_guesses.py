"""Files that only look like something special, and special ones that are easily taken for plain."""

import json

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.errors import InputError


def rows(values, start="2024-02-01", step="1h"):
    times = pd.date_range(start, periods=len(values), freq=step)
    return [f"{time:%Y-%m-%d %H:%M},{value}" for time, value in zip(times, values, strict=True)]


DAY = rows([f"{hour % 7}.5,a" for hour in range(24)])


@pytest.mark.parametrize(
    ("title", "hours_from_utc"),
    [
        ("Values are est. from bills", 9),
        ("Data in wet season", 9),
        ("Values are in kW. Call 9-5 EST", 9),
        ("Site: Mountain Time", 9),
        ("Customer,CET", 9),
        ("Billing period ending 2024-02-29", 9),
        ("Time of use data to end of the month", 9),
        ("Stamps are not the end of the interval", 9),
        ("Time zone: est", -5),
        ("Times are in India Standard Time", 5.5),
        ("Times in Atlantic Standard Time", -4),
    ],
)
def test_a_title_moves_the_stamps_only_if_it_speaks_of_them(read, title, hours_from_utc):
    series = read([title, "", "time,kW,note", *DAY], timezone="Asia/Tokyo")
    assert series.index[0] == pd.Timestamp("2024-02-01", tz="UTC") - pd.Timedelta(hours=hours_from_utc)


def test_a_zone_that_is_not_known_is_named(read):
    assert "'IST'" in read(["Time zone: IST", "time,kW,note", *DAY], timezone="UTC").attrs["warnings"][0]


def test_one_name_does_not_make_a_table_pvgis(read):
    series = read(["time,G(i),note", *DAY], timezone="Europe/Berlin")
    assert series.index[0] == pd.Timestamp("2024-02-01", tz="Europe/Berlin")


@pytest.mark.parametrize("first", ["500,103,102", "0,0,0"])
@pytest.mark.parametrize(("header", "column"), [([], 1), (["a,b,c"], "a")])
def test_an_odd_first_row_is_data(read, header, column, first):
    lines = [*header, first, *(f"{100 + n % 9},{100 + n % 4},{100 + n % 3}" for n in range(47))]
    series = read(lines, column=column, step="1h", decimal=".")
    assert (len(series), series.iloc[0]) == (48, float(first.split(",")[0]))


@pytest.mark.parametrize(
    ("name", "usual", "odd", "gaps"),
    [
        ("Status", "fehlerfrei", "ok", 0),
        ("Status", "Run", "Fault", 0),
        ("invalid", "False", "True", 1),
        ("Meter status", "ok", "invalid", 1),
    ],
)
def test_only_a_status_that_says_invalid_makes_a_gap(read, name, usual, odd, gaps):
    lines = [f"time,kW,{name},Meter", *rows([f"0,{odd},A" if n == 4 else f"3,{usual},A" for n in range(24)])]
    assert read(lines).isna().sum() == gaps


@pytest.mark.parametrize(
    "gained", [[0, 1, 4, 9, 16], range(30), [n // 10 for n in range(200)], [n - 3 * (n == 20) for n in range(60)]]
)
def test_a_short_slow_or_dipping_total_is_not_held(read, gained):
    with pytest.raises(InputError, match="cumulative"):
        read(["time,kWh", *rows([5000 + n for n in gained], step="37min")], readings="held", step="1h")


def test_a_total_that_drops_out_to_zero_gains_nothing_by_coming_back(read):
    series = read(["time,kWh", *rows([5000, 5001, 0, 0, 5004, 5006])], readings="cumulative")
    np.testing.assert_array_equal(series, [1, np.nan, np.nan, np.nan, 2])


def test_the_long_form_of_enedis_has_ends(read):
    lines = [f"30001,W,{row},B,PT30M" for row in rows([300, 310, 305], "2024-02-01 07:30", "30min")]
    series = read(["Identifiant PRM,Unité,Horodate,Valeur,Nature,Pas", *lines])
    assert (series.index[0], series.attrs["unit"]) == (pd.Timestamp("2024-02-01 07:00"), "W")


def test_a_history_from_home_assistant(read):
    state = {"entity_id": "sensor.power", "attributes": {"unit_of_measurement": "W"}}
    history = [state | {"state": f"{n % 2}.5", "last_changed": f"2024-02-01T0{n}:00:00+00:00"} for n in range(4)]
    series = read(json.dumps([history]))
    assert (series.tolist(), series.attrs["unit"]) == ([0.5, 1.5, 0.5, 1.5], "W")


def test_records_with_nothing_in_common_are_refused_early(read):
    with pytest.raises(InputError, match="few fields in common"):
        read(json.dumps([{f"field {n}": 1} for n in range(1000)]))


def test_green_button_readings_of_several_lengths_are_warned_of(read):
    reading = "<IntervalReading><start>{}</start><duration>{}</duration><value>1</value></IntervalReading>"
    periods = [(0, 3600), (3600, 900), (4500, 900), (5400, 900)]
    readings = "".join(reading.format(1_706_745_600 + start, length) for start, length in periods)
    assert "3600 s" in read(f"<feed><ReadingType><uom>72</uom></ReadingType>{readings}</feed>").attrs["warnings"][0]


def test_daily_sums_are_no_weather(write):
    heading = ["NASA/POWER Daily Data", "Location: Latitude  25.0   Longitude 78.0", "YEAR,MO,DY,ALLSKY_SFC_SW_DWN"]
    with pytest.raises(InputError, match="Download hourly weather"):
        cosim.read_weather(write([*heading, *(f"2020,1,{day},4.5" for day in range(1, 31))]))


def test_an_srw_file_of_one_height(write):
    heading = ["7,city??,TX,country??,2012,35.2,-101.9,Not Available,1,8760", "WIND Toolkit data from NREL"]
    heading += ["Temperature,Pressure,Speed,Direction", "C,atm,m/s,Degrees", "100,100,100,100"]
    lines = [f"{n % 30}.5,0.8{n % 9},{n % 17}.25,{n % 360}" for n in range(8760)]
    weather = cosim.read_weather(write([*heading, *lines]))
    assert (len(weather), weather.attrs["wind_height_m"]) == (8760, 100)
    assert weather[["temp_air", "wind_speed"]].iloc[1].tolist() == [1.5, 1.25]


@pytest.mark.parametrize(("written", "unit"), [("miles per hour", "mph"), ("W/sqm", "W/m2"), ("Beaufort", None)])
def test_a_unit_of_weather_is_known_or_named(read, written, unit):
    series = read([f"time,x ({written}),note", *DAY])
    assert (series.attrs["unit"], written in str(series.attrs["warnings"])) == (unit, unit is None)


def test_british_settlement_periods_are_not_in_australia(read):
    lines = ["SettlementDate,SettlementPeriod,TotalDemand", *(f"2024-02-01,{n},{n % 7}.5" for n in range(1, 49))]
    assert read(lines, timezone="Europe/London").index[0] == pd.Timestamp("2024-02-01", tz="UTC")
