"""Downloads that a format's conventions, a title or a status column must explain. Each has a value known by hand."""

import json
import logging
import random

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.errors import InputError


def stamped(start, count, step="1h", form="%Y-%m-%d %H:%M", value=lambda n: n % 7 + 0.5):
    return [f"{t:{form}},{value(n)}" for n, t in enumerate(pd.date_range(start, periods=count, freq=step))]


def utc(series):
    return f"{series.index[0].tz_convert('UTC'):%d %H:%M}"


@pytest.mark.parametrize(
    ("title", "start"),
    [
        ("Dates (month/day/year): 06/01/2020 through 06/02/2020 in UTC", "01 00:00"),
        ("All times are Eastern Standard Time", "01 05:00"),
        ("Times are in Australian Eastern Standard Time", "31 14:00"),
        ("Timestamps use Coordinated Universal Time", "01 00:00"),
        ("Hourly load (GMT+3)", "31 21:00"),
        ("Generated at 2024-01-05 10:00 in UTC", "31 18:30"),
        ("Hourly data in the west", "31 18:30"),
    ],
)
def test_a_zone_in_a_title_holds(read, title, start):
    rows = [row.replace("06-0", "01-0") for row in stamped("2020-06-01", 48)]
    assert utc(read([title, "time,load", *rows], timezone="Asia/Kolkata")) == start


def test_aemo_keeps_market_time_and_stamps_ends(read):
    rows = [f"VIC1,{row}" for row in stamped("2025-01-14 07:05", 9, "5min", "%Y/%m/%d %H:%M:%S")]
    prices = read(["REGION,SETTLEMENTDATE,RRP", *rows], timezone="Australia/Melbourne")
    assert (utc(prices), prices.attrs["unit"]) == ("13 21:00", "AUD/MWh")


@pytest.mark.parametrize(
    ("heading", "first", "options", "start"),
    [
        (["time,kW"], "00:30", {}, "01 00:00"),
        (["time,kW"], "07:15", {"stamps": "middle"}, "01 07:00"),
        (["Stamps mark the end of each interval", "time,kW"], "07:30", {}, "01 07:00"),
        (["Identifiant PRM,Type", "0,Courbe de charge", "Horodate,Valeur"], "07:30", {}, "01 07:00"),
        (["time,kW"], "07:30", {}, "01 07:30"),
    ],
)
def test_where_a_stamp_lies_in_its_interval(read, heading, first, options, start):
    assert utc(read([*heading, *stamped(f"2024-02-01 {first}", 40, "30min")], timezone="UTC", **options)) == start


@pytest.mark.parametrize(
    "options", [{}, {"readings": "held", "step": "1h"}, {"readings": "held", "step": "1h", "unit": "kWh"}]
)
def test_a_running_total_is_never_summed(read, options):
    minutes = [0, 7, 60, 95, 120, 170, 180, 200, 240]
    rows = [f"2024-02-01T{m // 60:02}:{m % 60:02}:00Z,{5000 + m / 30}" for m in minutes]
    with pytest.raises(InputError, match="cumulative"):
        read(["time,value", *rows], **options)
    np.testing.assert_allclose(read(["time,value", *rows], readings="cumulative", step="1h"), [2, 2, 2, 2])


def test_a_total_that_starts_again_each_day_is_warned_of(read):
    series = read(["time,kWh", *stamped("2024-02-01", 72, value=lambda n: (n % 24) ** 1.5)])
    assert "running total" in series.attrs["warnings"][0]


def test_invalid_rows_are_gaps_in_their_own_column_only(read):
    rows = [f"2024-02-01 0{n}:00,{n},{'invalid' if n == 2 else 'valid'},{n}" for n in range(5)]
    lines = ["time,electricity,electricity_status,gas", *rows]
    assert read(lines, column="electricity").isna().tolist() == [False, False, True, False, False]
    assert read(lines, column="gas").tolist() == [0, 1, 2, 3, 4]


def test_a_header_of_numbers_is_no_data(read):
    rows = [f"{n % 5 + 0.5},{n % 3 + 0.5},{n % 4}" for n in range(24)]
    assert read(["0,1,2", *rows], column="1", step="1h").tolist() == [n % 3 + 0.5 for n in range(24)]
    assert len(read(["4711", *(str(n % 9 + 0.5) for n in range(8760))])) == 8760


def test_an_unknown_unit_is_named(read):
    assert "'furlong/h'" in read(["time,wind [furlong/h]", *stamped("2024-02-01", 5)]).attrs["warnings"][0]


@pytest.mark.parametrize("options", [{}, {"clock_changes": "forced"}])
def test_a_spring_day_may_name_its_hour_by_the_old_clock(read, options):
    rows = [f"2024-03-10 {hour:02}:00,{hour}" for hour in range(24) if hour != 3]
    series = read(["time,kW", *rows], timezone="America/Los_Angeles", **options)
    assert series.tolist() == [hour for hour in range(24) if hour != 3]


def test_ignoring_clock_changes_that_the_rows_follow_is_warned_of(read):
    rows = [f"2024-03-10 {hour:02}:00,{hour}" for hour in range(24) if hour != 2]
    series = read(["time,kW", *rows], timezone="America/Los_Angeles", clock_changes="ignored")
    assert "Remove `clock_changes`" in series.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda rows: rows.insert(31, "12/02/2024 06:20,99"), "Line 33 is off the steps of 3600 s, and was left out"),
        (
            lambda rows: rows.__setitem__(30, "12/02/2024 06:07,2.5"),
            "Line 32 is off the steps of 3600 s, and was moved",
        ),
        (lambda rows: rows.__setitem__(30, "02/12/2024 06:00,2.5"), "Line 32 has day and month the other way round"),
        (lambda rows: rows.__setitem__(51, "02/13/2024 03:00,2.5"), "Line 53 has day and month the other way round"),
    ],
)
def test_one_stray_row_is_mended_and_named(read, change, said):
    rows = stamped("2024-02-11", 96, form="%d/%m/%Y %H:%M")
    change(rows)
    series = read(["time,kW", *rows])
    assert series.tolist() == [n % 7 + 0.5 for n in range(96)]
    assert said in series.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("labels", "where"),
    [
        (lambda hour: ["R1,AA", "R1,AB", "R2,AC"], {"area": "AA"}),
        (lambda hour: ["R1,AA", "R1,AB", "R2,AA"], {"region": "R1", "area": "AA"}),
        (
            lambda hour: [f"R,{way} {'Day' if hour > 6 else 'Night'}" for way in ("In", "Out")],
            {"area": ["In Night", "In Day"]},
        ),
    ],
)
def test_the_where_that_an_error_gives_works(read, labels, where):
    rows = [f"2024-02-01 {h:02}:00,{label},{h + n / 4}" for h in range(12) for n, label in enumerate(labels(h))]
    with pytest.raises(InputError) as caught:
        read(["time,region,area,mw", *rows])
    assert f"`where: {where}`" in str(caught.value) and labels(0)[1].split(",")[1] in str(caught.value)
    assert read(["time,region,area,mw", *rows], where=where).tolist() == list(range(12))


def test_a_column_goes_by_any_part_of_its_header(read):
    header = [",Inverter 7,Inverter 7", ",Grid.Power,Grid.Energy", ",Analog,Analog", "time,[W],[Wh]"]
    lines = [*header, *(f"{row},9" for row in stamped("2024-02-01", 3))]
    assert read(lines, column="grid.power").tolist() == [0.5, 1.5, 2.5]
    with pytest.raises(InputError, match="several columns are called 'Inverter 7'"):
        read(lines, column="Inverter 7")


def test_daily_blocks_of_two_channels(read):
    lines = []
    for day in ("2024-02-01", "2024-02-02"):
        for name, value in (("Delivered", 2), ("Received", 1)):
            header = f"Energy {name} time period,Usage {name}(Real energy in kilowatt-hours)"
            lines += [f"Data for {day},", header, *stamped(day, 24, value=lambda n, value=value: value), ""]
    series = read(lines, column="Usage Received")
    assert (len(series), series.sum(), series.attrs["unit"]) == (48, 48, "kWh")


def green_button(channels):
    """Each channel is a flow direction, a power of ten and its values. The types come last, so links must be used."""
    entry = '<entry><link rel="self" href="/{}"/><link rel="related" href="/{}"/><content>{}</content></entry>'
    reading = "<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>{}</e:start></e:timePeriod>"
    reading += "<e:value>{}</e:value></e:IntervalReading>"
    blocks, kinds = "", ""
    for way, power, values in channels:
        readings = "".join(reading.format(1_706_745_600 + 900 * n, value) for n, value in enumerate(values))
        blocks += entry.format(f"Meter/{way}", f"Type/{way}", "<e:MeterReading/>")
        blocks += entry.format(f"Meter/{way}/IntervalBlock/1", "", f"<e:IntervalBlock>{readings}</e:IntervalBlock>")
        facts = f"<e:flowDirection>{way}</e:flowDirection><e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier>"
        kinds = entry.format(f"Type/{way}", "", f"<e:ReadingType>{facts}<e:uom>72</e:uom></e:ReadingType>") + kinds
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{blocks}{kinds}</feed>'


def test_green_button_channels_have_their_own_units(read):
    text = green_button([(1, 3, [1, 2, 3]), (19, -1, [40, 50, 60])])
    with pytest.raises(InputError, match=r"'Delivered \[Wh\]', 'Received \[Wh\]'"):
        read(text)
    delivered, received = read(text, column="delivered"), read(text, column="received")
    assert (delivered.tolist(), received.tolist()) == ([1000, 2000, 3000], [4, 5, 6])
    assert (utc(received), received.attrs["step_s"], received.attrs["unit"]) == ("01 00:00", 900, "Wh")


@pytest.mark.parametrize("definition", ['<!ENTITY a "7">', '<!ENTITY a SYSTEM "secret.txt">'])
def test_no_entity_is_expanded(read, definition):
    with pytest.raises(InputError, match="DOCTYPE"):
        read(f'<?xml version="1.0"?><!DOCTYPE feed [{definition}]>' + green_button([(1, 0, ["&a;", 2])]))


TIMES = [f"2024-02-01T{hour:02}:00:00Z" for hour in range(12)]
VALUES = [1.234 + hour % 3 for hour in range(12)]
RECORDS = [{"time": t, "kw": v} for t, v in zip(TIMES, VALUES, strict=True)]
DOCUMENTS = {
    "records": json.dumps({"site": {"id": 7, "box": [1, 2]}, "data": RECORDS}),
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "arrays": json.dumps({"hourly": {"time": TIMES, "kw": VALUES}}, indent=1),
    "pairs": json.dumps({"series": [[1_706_745_600_000 + 3_600_000 * n, v] for n, v in enumerate(VALUES)]}),
    "by stamp": json.dumps({"kw": dict(zip(TIMES, VALUES, strict=True))}),
    "nested": json.dumps({"meters": [{"type": "Import", "values": RECORDS}]}),
}


@pytest.mark.parametrize("shape", DOCUMENTS)
def test_json_in_its_usual_shapes(read, shape):
    series = read(DOCUMENTS[shape])
    assert (series.tolist(), utc(series)) == (VALUES, "01 00:00")


@pytest.mark.parametrize("seed", range(8))
def test_damaged_documents_give_a_series_or_our_own_error(read, seed, caplog):
    caplog.set_level(logging.ERROR)
    rng = random.Random(seed)
    pieces = [*'<>/&"[]{},:-.e09 ', "null", "1e999", "9" * 30, "\\ud800", "[]", "{}", "[[1]]", "NaN", "true", "<a/>"]
    for _ in range(25):
        text = rng.choice([*DOCUMENTS.values(), *[green_button([(1, 0, [1, 2, 3])])] * 3])
        start = rng.choice([n for n in range(1, len(text)) if not text[n - 1].isalpha()])
        text = text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 1, 3, 22]) :]
        try:
            assert not np.isinf(read(text)).any()
        except InputError as error:
            assert all(issue.file and issue.remedy for issue in error.faults)


@pytest.mark.parametrize(
    "text", ["[" * 100_000, '{"a":' * 900 + "1" + "}" * 900, "<feed>" + "<a>" * 100_000, "[[]]", "{}"]
)
def test_deep_or_empty_documents_are_refused(read, text):
    with pytest.raises(InputError):
        read(text)


SUN = [max(0, 800 - 150 * abs(hour - 12)) for hour in range(24)]
NASA = [
    "-BEGIN HEADER-",
    "NASA/POWER Source Native Resolution Hourly Data",
    "Dates (month/day/year): 06/01/2020 through 06/01/2020 in LST",
    "Location: Latitude  25.0   Longitude 78.0",
    "ALLSKY_SFC_SW_DWN     Shortwave Downward Irradiance (MJ/hr)",
    "T2M                   Temperature at 2 Meters (C)",
    "WS50M                 Wind Speed at 50 Meters (m/s)",
    "-END HEADER-",
    "YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN,T2M,WS50M",
    *(f"2020,6,1,{hour},{sun * 0.0036:.4f},20.0,5.0" for hour, sun in enumerate(SUN)),
]
OPEN_METEO = [
    "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation",
    "25.0,78.0,80.0,18000,Asia/Karachi,PKT",
    "",
    "time,temperature_2m (°F),shortwave_radiation (W/m²),wind_speed_50m (km/h)",
    *(f"2020-06-01T{hour:02}:00,68.0,{SUN[hour - 1]},18.0" for hour in range(24)),
]
OPEN_METEO_JSON = {
    "latitude": 25.0,
    "longitude": 78.0,
    "utc_offset_seconds": 18000,
    "hourly_units": {"temperature_2m": "°F", "shortwave_radiation": "W/m²", "wind_speed_50m": "km/h"},
    "hourly": {
        "time": [f"2020-06-01T{hour:02}:00" for hour in range(24)],
        "temperature_2m": [68.0] * 24,
        "shortwave_radiation": [0, *SUN[:-1]],
        "wind_speed_50m": [18.0] * 24,
    },
}
NASA_JSON = {
    "geometry": {"coordinates": [78.0, 25.0, 300.0]},
    "properties": {
        "parameter": {
            name: {f"20200601{hour:02}": value for hour, value in enumerate(values)}
            for name, values in {"ALLSKY_SFC_SW_DWN": SUN, "T2M": [20.0] * 24, "WS50M": [5.0] * 24}.items()
        }
    },
    "header": {"title": "NASA/POWER Source Native Resolution Hourly Data", "time_standard": "LST"},
}
OWN = [
    "Zeit,Sonne [kWh/m2],Temp [K],Wind 50 m [mph]",
    *stamped("2020-06-01", 24, value=lambda n: f"{SUN[n] / 1000},293.15,11.18468"),
]
NAMES = {"ghi": "Sonne", "temp_air": "Temp", "wind_speed": "Wind 50 m"}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (NASA, {}),
        (json.dumps(NASA_JSON), {}),
        (OPEN_METEO, {}),
        (json.dumps(OPEN_METEO_JSON), {}),
        (OWN, {"latitude": 25, "longitude": 78, "timezone": "UTC+5", "columns": NAMES}),
    ],
    ids=["NASA", "NASA JSON", "Open-Meteo", "Open-Meteo JSON", "named columns"],
)
def test_the_same_weather_from_each_publisher(write, content, options):
    path = write(content)
    weather = cosim.read_weather(path, **options)
    np.testing.assert_allclose(weather[["ghi", "temp_air", "wind_speed"]], [[sun, 20, 5] for sun in SUN], rtol=1e-6)
    assert (utc(weather), weather.attrs["latitude"], weather.attrs["wind_height_m"]) == ("31 19:00", 25, 50)

    def solar_kw(entry):
        time = {"start": "1 June 2020", "duration": "1d", "timezone": "UTC+5"}
        plant = {"type": "pv", "rated_kw": "10", "weather": "site"}
        return cosim.run({"time": time, "series": {"site": entry}, "components": {"pv": plant}}).values("pv.p_kw")

    in_scenario = solar_kw({"file": str(path), **options})
    np.testing.assert_allclose(in_scenario, solar_kw({"data": weather}))
    assert in_scenario.argmin() == 12


WIND_TOOLKIT = [
    "SiteID,7,Site Timezone,-6,Data Timezone,0,Longitude,-95.0,Latitude,35.0",
    "Year,Month,Day,Hour,Minute,wind speed at 40m (m/s),wind speed at 100m (m/s),air temperature at 40m (C)",
    *(f"2012,1,1,{hour},30,{hour % 3 + 4.5},{hour % 3 + 6.5},10.5" for hour in range(24)),
]
SRW = [
    "7,Town,XX,USA,2012,35.0,-95.0,300,1,24",
    "A site",
    "Temperature,Pressure,Direction,Speed,Speed",
    "C,atm,degrees,m/s,m/s",
    "40,40,40,40,100",
    *(f"{hour % 2 + 10.5},0.95,{hour * 10},{hour % 3 + 4.5},{hour % 3 + 6.5}" for hour in range(24)),
]


@pytest.mark.parametrize(("lines", "start"), [(WIND_TOOLKIT, "01 00:00"), (SRW, "01 06:00")])
@pytest.mark.parametrize(("options", "height_m", "lowest"), [({}, 100, 6.5), ({"wind_height_m": 40}, 40, 4.5)])
def test_wind_files_know_their_heights(write, lines, start, options, height_m, lowest):
    weather = cosim.read_weather(write(lines), **options)
    assert weather["wind_speed"].tolist() == [hour % 3 + lowest for hour in range(24)]
    assert (utc(weather), weather.attrs["wind_height_m"], weather.attrs["longitude"]) == (start, height_m, -95)


@pytest.mark.parametrize("entry", [{}, {"scale": 1 / 3.6}, {"scale": 1, "unit": "km/h"}])
def test_a_turbine_gets_metres_a_second(write, entry):
    def power_kw(speed, series):
        turbine = {"type": "wind", "rated_kw": 100, "wind_speed_m_s": speed}
        scenario = {"time": {"start": "2024/02/01", "duration": "3h"}, "series": series, "components": {"w": turbine}}
        return cosim.run(scenario).values("w.p_kw")

    path = write(["time,wind (km/h)", *stamped("2024-02-01", 3, value=lambda n: 28.8)])
    np.testing.assert_allclose(power_kw("wind", {"wind": {"file": str(path), **entry}}), power_kw(8, {}))


def test_tmy3_may_have_more_cells_and_keeps_its_zone_as_a_series(write):
    rows = [f"01/01/1990,{hour + 1:02}:00,{sun},7.5" for hour, sun in enumerate(SUN)]
    path = write(
        [
            "723170,TOWN,NC,-5.0,36.1,-79.95,273,Version 3,2",
            "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C)",
            *rows,
        ]
    )
    weather = cosim.read_weather(path)
    assert (weather.attrs["latitude"], weather.attrs["altitude_m"], utc(weather)) == (36.1, 273, "01 05:00")
    assert utc(cosim.read_series(path, column="GHI", timezone="Europe/Berlin")) == "01 05:00"
