import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import weather_files as files
from pydantic import ValidationError
from series_stores import aligned, dated, store_of, timeline

from cosim.errors import InputError
from cosim.series.spec import SeriesSpec
from cosim.series.weather import read_weather

ONE_HOUR = timeline(steps=1)
JUNE_DAY = timeline("2021-06-11")


@pytest.mark.parametrize(
    ("entry", "wanted", "unit_factor", "expected"),
    [
        ({"unit": "MW"}, "kW", 1, 2000),
        ({"unit": "MW"}, "kW", 1000, 2000),
        ({"unit": "W"}, None, 1, 0.002),
        ({}, "kW", 1000, 2000),
        ({"unit": "kWh", "step": "15min"}, "kW", 1, 8),
        ({"unit": "Mvarh", "step": "2h"}, "kvar", 1, 1000),
        ({"unit": "EUR/MWh"}, "per_kWh", 0.001, 0.002),
        ({"unit": "%"}, "pu", 1, 0.02),
        ({"unit": "kW", "normalize": True}, "pu", 1, 1),
        ({"unit": "MW", "normalize": True, "scale": 500}, "kW", 1, 500),
    ],
)
def test_units(entry, wanted, unit_factor, expected):
    store = store_of(ONE_HOUR, values=[2], repeat=True, **entry)
    assert store.values("x", wanted, unit_factor)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("stated", "wanted", "message"),
    [
        ("EUR/MWh", "kW", "a power is needed"),
        ("kWh", "per_kWh", "a price is needed"),
        ("kW", "pu", "normalize: true"),
        ("kW", "m/s", "in m/s is needed"),
    ],
)
def test_wrong_kind_of_unit(stated, wanted, message):
    with pytest.raises(InputError, match=f"series.x: .*{message}"):
        store_of(ONE_HOUR, values=[2], unit=stated).values("x", wanted)


def test_normalising_takes_the_peak_of_the_whole_series():
    assert list(aligned(timeline(steps=2), values=[1, 2, -8], normalize=True)) == [0.125, 0.25]


def test_a_running_total_needs_a_unit_of_energy():
    entry = {"data": dated(range(5), step="15min"), "readings": "cumulative"}
    assert list(aligned(ONE_HOUR, unit="kWh", **entry)) == [4]
    for unit in (None, "kW"):
        with pytest.raises(InputError, match=r"series\.x\.unit: a running total needs a unit of energy"):
            aligned(ONE_HOUR, unit=unit, **entry)


def test_replaced_bands_lose_the_unit_of_what_was_banded():
    store = store_of(ONE_HOUR, values=[5], unit="MW", bands={0: 0.1, 3000: 0.2})
    assert store.values("x", "per_kWh") == [0.2]
    assert store.replacing({"x": np.array([0.3])}).values("x", "per_kWh") == [0.3]


def test_values_are_made_once_and_cannot_be_changed():
    store = store_of(values=[1], repeat=True)
    assert store.values("x") is store.values("x")
    assert not store.values("x").flags.writeable


def test_a_copy_of_the_store_needs_no_files(meters):
    store = store_of(ONE_HOUR, file=meters, fill=0)
    store.table("x")
    pickled = pickle.dumps(store)
    Path(meters).unlink()
    copy = pickle.loads(pickled)
    assert list(copy.table("x", "kW")["Mill [MW]"]) == [2000]
    assert not copy.table("x")["Mill [MW]"].flags.writeable
    assert copy.digest("x") == store.digest("x")


def test_unknown_name():
    with pytest.raises(InputError, match=r"no series 'xx'. Did you mean 'x'"):
        store_of(values=[1]).values("xx")


@pytest.fixture
def meters(tmp_path):
    rows = ["time,Mill [MW],Shop [kWh]", "2023-01-01 00:00,1,5", "2023-01-01 00:30,3,N/A", "2023-01-01 01:00,8,7"]
    return str(files.saved(tmp_path, "\n".join(rows), "meters.csv"))


def test_a_table_gives_each_column_in_its_own_unit(meters):
    store = store_of(ONE_HOUR, file=meters, fill="interpolate")
    assert {name: list(values) for name, values in store.table("x", "kW").items()} == {
        "Mill [MW]": [2000],
        "Shop [kWh]": [11],
    }
    assert store.filled("x") == 1


def test_units_of_a_table():
    table = pd.DataFrame({"p [MW]": 1.0, "q [kvar]": 2.0, "share [%]": 3.0, "bare": 4.0}, timeline().index())
    assert list(store_of(data=table).table_units("x").values()) == ["kW", "kvar", "pu", None]
    assert set(store_of(data=table, normalize=True).table_units("x").values()) == {"pu"}


def test_a_gap_in_a_table_names_its_column(meters):
    with pytest.raises(InputError, match=r"no Shop \[kWh\] from 2023-01-01 00:30"):
        store_of(ONE_HOUR, file=meters).table("x")


def test_stamps_with_no_zone_are_in_that_of_the_scenario(meters):
    assert list(aligned(timeline(steps=1, zone="Asia/Tokyo"), file=meters, column="mill")) == [2000]


def test_reading(meters):
    reading = json.loads(json.dumps(store_of(ONE_HOUR, file=meters, column="shop").reading("x")))
    expected = {
        "source": "meters.csv", "column": "Shop [kWh]", "unit": "kW", "stated_unit": "kWh", "step": "30min",
        "zone": "UTC", "span": "2023-01-01 00:00 UTC to 2023-01-01 01:30 UTC", "gaps": 1, "filled": 0,
        "minimum": 10, "mean": 12, "maximum": 14, "rule": "at its own times",
    }  # fmt: skip
    assert {key: reading[key] for key in expected} == expected
    assert store_of(ONE_HOUR, file=meters).reading("x")["column"] == "2 columns"


def test_digest_follows_content_and_parses_nothing(tmp_path):
    def digest(text, name):
        return store_of(file=str(files.saved(tmp_path, text, name))).digest("x")

    assert digest("no table", "a") == digest("no table", "b") != digest("no table!", "a")
    entries = [dated([1, 2]), dated([1, 3]), dated([1, 2], "2024-01-01"), dated([1, 2]).tz_localize(None)]
    assert len({store_of(data=data).digest("x") for data in entries}) == 4


def test_a_bare_pandas_object_is_an_entry_and_is_copied():
    data = dated([1, 2])
    spec = SeriesSpec.model_validate(data)
    data.iloc[0] = 9
    assert list(spec.data) == [1, 2]
    assert json.loads(spec.model_dump_json())["data"] == "a pandas Series of 2 rows"


def test_a_pandas_series_with_no_times_gives_one_value_a_step():
    assert list(aligned(timeline("2023-05-05 07:00", 3, 900), data=pd.Series([4.0, 5.0, 6.0]))) == [4, 5, 6]
    day = pd.Series(range(24), name="hourly_load")
    assert list(aligned(timeline("2023-05-05 07:00", 26), data=day, repeat=True)) == [*range(24), 0, 1]


def test_a_frame_with_a_column_of_stamps_keeps_its_own_step():
    frame = pd.DataFrame({"Zeit": ["2023-01-01 00:00", "2023-01-01 01:00"], "kWh": [4, 8]})
    assert list(aligned(timeline(steps=4, step_s=1800), data=frame, fill="previous")) == [4, 4, 8, 8]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({}, "exactly one of builtin, file, values, data"),
        ({"values": [1], "file": "a.csv"}, "not file and values"),
        ({"builtin": "ieee-rst"}, "Did you mean 'ieee-rts'"),
        ({"builtin": "ieee-rts", "unit": "kW"}, "unit cannot be used with builtin"),
        ({"values": [1], "timezone": "UTC"}, "timezone cannot be used with values"),
        ({"values": [1], "fill": "linear"}, "not a fill"),
        ({"values": [1], "fill": True}, "not a fill"),
        ({"values": [float("inf")]}, "finite"),
        ({"file": "a.csv", "latitude": 4}, "both latitude and longitude"),
        ({"file": "a.csv", "repeat": True, "typical_year": True}, "Keep one"),
    ],
)
def test_entries_that_make_no_sense(entry, message):
    with pytest.raises(ValidationError, match=message):
        SeriesSpec(**entry)


@pytest.mark.parametrize(
    ("entry", "use", "message"),
    [
        ({}, "values", "holds weather, and one series is needed"),
        ({"timezone": "UTC"}, "table", "timezone cannot be used"),
        ({"fill": 5}, "table", "one number cannot stand for"),
        ({"column": "gih"}, "values", "Did you mean 'ghi'"),
    ],
)
def test_misuse_of_weather(tmp_path, entry, use, message):
    store = store_of(JUNE_DAY, file=str(files.saved(tmp_path, files.epw())), **entry)
    with pytest.raises(InputError, match=message):
        getattr(store, use)("x")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"builtin": "ieee-rts"}, "is not weather"),
        ({"builtin": "tmy3-greensboro", "scale": 2}, "series.x.scale: this applies to one series"),
        ({"builtin": "tmy3-greensboro", "column": "ghi"}, "series.x.column: this applies to one series"),
    ],
)
def test_a_series_is_not_weather(entry, message):
    with pytest.raises(InputError, match=message):
        store_of(**entry).from_weather("x", "ghi", "1", lambda weather, _: weather.columns["ghi"])


def test_weather_from_a_file_a_frame_and_a_plain_table_agree(tmp_path):
    path = files.saved(tmp_path, files.epw())
    frame = read_weather(path)
    frame.rename(columns=str.upper).to_csv(tmp_path / "plain.csv")
    expected = pd.DataFrame(store_of(JUNE_DAY, file=str(path)).table("x"))
    for entry in ({"data": frame}, {"file": str(tmp_path / "plain.csv"), "latitude": 40, "longitude": 22}):
        pd.testing.assert_frame_equal(pd.DataFrame(store_of(JUNE_DAY, **entry).table("x")), expected)


def test_a_plain_table_of_weather_keeps_the_warnings_of_its_reading():
    table = pd.DataFrame({"time": pd.date_range("2021-06-11 01:00", periods=24, freq="h"), "ghi": 1, "temp_air": 2})
    assert "read as ends" in store_of(JUNE_DAY, data=table, latitude=40, longitude=0).reading("x")["warnings"][0]


@pytest.mark.parametrize("zone", ["UTC", "Europe/Athens"])
def test_pvgis_power_column_is_a_plain_series_in_utc(tmp_path, zone):
    path = str(files.saved(tmp_path, files.pvgis_hourly(slope=35)))
    sky = files.sky(pd.date_range("2021-06-11 02:10", periods=24, freq="h"))
    power = aligned(timeline("2021-06-11", zone=zone), file=path, column="P", unit="W")
    assert power.sum() == pytest.approx(sky["ghi"].sum() / 2000)
    assert power.idxmax() == pd.Timestamp("2021-06-11 10:00Z")  # noon at 22 degrees east is at 10:32


def wind_speeds(store):
    return store.from_wind_speed("x", "speed", lambda speeds, _: speeds)


@pytest.mark.parametrize(
    ("write", "entry", "height_m"), [(files.epw, {}, 10), (files.nsrdb, {}, 2), (files.epw, {"wind_height_m": 30}, 30)]
)
def test_wind_speed_of_weather(tmp_path, write, entry, height_m):
    store = store_of(JUNE_DAY, file=str(files.saved(tmp_path, write())), **entry)
    assert (set(wind_speeds(store)), store.wind_height_m("x")) == ({3.5}, height_m)


def test_wind_power_is_computed_before_it_is_averaged():
    store = store_of(ONE_HOUR, values=[2, 4], step="30min")
    assert (wind_speeds(store), store.wind_height_m("x")) == ([3], None)
    assert store.from_wind_speed("x", "cube", lambda speeds, _: speeds**3) == [(8 + 64) / 2]


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"values": [-999]}, "wind speed of -999"), ({"values": [0.5], "unit": "pu"}, "as `profile`")],
)
def test_what_is_no_wind_speed(entry, message):
    with pytest.raises(InputError, match=message):
        wind_speeds(store_of(ONE_HOUR, **entry))
