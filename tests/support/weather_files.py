"""One made-up sky, written as each weather format would record it."""

import json

import numpy as np
import pandas as pd
import pvlib

LATITUDE, LONGITUDE, ALTITUDE_M, OFFSET_H = 40.0, 22.0, 120.0, 2
PVGIS_OFFSET_H = 0.1761
HOUR = pd.Timedelta(hours=1)


def sky(local_times):
    """The sky at these instants of standard time. Haze thickens through each day, so a wrong clock shows."""
    times = (local_times - OFFSET_H * HOUR).tz_localize("UTC")
    zenith = pvlib.solarposition.ephemeris(times, LATITUDE, LONGITUDE)["zenith"].to_numpy()
    height = np.maximum(np.cos(np.radians(zenith)), 0)
    hour = (local_times.hour + local_times.minute / 60).to_numpy()
    dni, dhi = (1100 - 25 * hour) * height**0.5, 110 * height
    columns = {"ghi": dni * height + dhi, "dni": dni, "dhi": dhi, "temp_air": 12.5 + 9 * height, "wind_speed": 3.5}
    return pd.DataFrame(columns, index=local_times).round(1)


def hourly_means(start, days):
    minutes = pd.date_range(start, periods=days * 24 * 12, freq="5min") + pd.Timedelta(seconds=150)
    return sky(minutes).resample("1h").mean().round(1)


def epw(start="2021-06-10", days=3, weather=None, comment="", minutes=60):
    weather = hourly_means(start, days) if weather is None else weather
    lines = [
        f"LOCATION,Lakeside,-,GRC,made up,000000,{LATITUDE},{LONGITUDE},{OFFSET_H}.0,{ALTITUDE_M}",
        "DESIGN CONDITIONS,0",
        "TYPICAL/EXTREME PERIODS,0",
        "GROUND TEMPERATURES,0",
        "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0",
        'COMMENTS 1,"A quote that never closes',
        f"COMMENTS 2,{comment}",
        f"DATA PERIODS,1,{60 // minutes},Data,Sunday, 1/ 1,12/31",
    ]
    lines += [
        f"{t.year},{t.month},{t.day},{t.hour + 1},{t.minute + minutes},?9?9,{air},5.0,60,100000,9999,9999,300,"
        f"{ghi},{dni},{dhi},999999,999999,999999,9999,180,{wind},99,99,9999,99999,9,999999999,999,0.999,999,99,999,999,99"
        for t, ghi, dni, dhi, air, wind in weather.itertuples()
    ]
    return "\n".join(lines) + "\n"


def tmy3(start="2021-06-10", days=3):
    lines = [
        f'000000,"LAKESIDE, NORTH",XX,{OFFSET_H}.0,{LATITUDE:.3f},{LONGITUDE:.3f},{ALTITUDE_M:.0f}',
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source,DNI (W/m^2),DHI (W/m^2),Dry-bulb (C),Wspd (m/s)",
    ]
    lines += [
        f"{t:%m/%d/%Y},{t.hour + 1:02d}:00,{ghi},1,{dni},{dhi},{air},{wind}"
        for t, ghi, dni, dhi, air, wind in hourly_means(start, days).itertuples()
    ]
    return "\n".join(lines) + "\n"


def nsrdb(start="2021-06-10", days=3, minutes=30, first_minute=0, offset_h=OFFSET_H, weather=None):
    if weather is None:
        times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min")
        weather = sky(times + pd.Timedelta(minutes=first_minute)).shift(offset_h - OFFSET_H, freq="h")
    lines = [
        "Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Version",
        f"NSRDB,1,-,-,-,{LATITUDE},{LONGITUDE},{offset_h},{ALTITUDE_M:.0f},{OFFSET_H},v3.2.2",
        "Year,Month,Day,Hour,Minute,DHI,GHI,DNI,Clearsky GHI,Wind Speed,Temperature,Pressure,,,",
    ]
    lines += [
        f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{dhi},{ghi},{dni},999,{wind},{air},1000,,,"
        for t, ghi, dni, dhi, air, wind in weather.itertuples()
    ]
    return "\n".join(lines) + "\n"


def _pvgis_samples(start, days):
    """Indexed by the hour in UTC."""
    hours = pd.date_range(start, periods=days * 24, freq="h")
    return sky(hours + PVGIS_OFFSET_H * HOUR).set_axis(hours - OFFSET_H * HOUR)


def _pvgis_records(start, days):
    return [
        {"time(UTC)": f"{t:%Y%m%d:%H%M}", "T2m": air, "G(h)": ghi, "Gb(n)": dni, "Gd(h)": dhi, "WS10m": wind}
        for t, ghi, dni, dhi, air, wind in _pvgis_samples(start, days).itertuples()
    ]


_PVGIS_SITE = f"""\
Latitude (decimal degrees): {LATITUDE:.3f}
Longitude (decimal degrees): {LONGITUDE:.3f}
Elevation (m): {ALTITUDE_M}
"""


def pvgis_csv(start="2021-06-10", days=3):
    table = pd.DataFrame(_pvgis_records(start, days)).to_csv(index=False, lineterminator="\n")
    months = "".join(f"{month},2021\n" for month in range(1, 13))
    heading = f"{_PVGIS_SITE}Irradiance Time Offset (h): {PVGIS_OFFSET_H}\nmonth,year\n{months}"
    return f"{heading}{table}\nT2m: air temperature\n\nA footer, 2001-2025\n"


def pvgis_json(start="2021-06-10", days=3):
    site = {"latitude": LATITUDE, "longitude": LONGITUDE, "elevation": ALTITUDE_M}
    inputs = {"location": {**site, "irradiance_time_offset": PVGIS_OFFSET_H}}
    return json.dumps({"inputs": inputs, "outputs": {"tmy_hourly": _pvgis_records(start, days)}})


def pvgis_epw(start="2021-06-10", days=3):
    """UTC rows under a heading that gives the local zone."""
    return epw(weather=_pvgis_samples(start, days), comment=f"Irradiance Time Offset (h):{PVGIS_OFFSET_H - 1:.4f}")


def pvgis_hourly(start="2021-06-10", days=3, slope=0):
    weather = sky(pd.date_range(start, periods=days * 24, freq="h") + pd.Timedelta(minutes=10))
    lines = [f"{_PVGIS_SITE}Slope: {slope} deg. \nAzimuth: 0 deg. \ntime,P,Gb(i),Gd(i),Gr(i),T2m,WS10m,Int"]
    lines += [
        f"{t - OFFSET_H * HOUR:%Y%m%d:%H%M},{ghi / 2},{ghi - dhi:.1f},{dhi},0.0,{air},{wind},0.0"
        for t, ghi, _, dhi, air, wind in weather.itertuples()
    ]
    return "\n".join(lines) + "\n"


FORMATS = {
    "epw": epw,
    "tmy3": tmy3,
    "nsrdb half-hourly": nsrdb,
    "nsrdb hourly": lambda **when: nsrdb(minutes=60, first_minute=30, **when),
    "nsrdb in UTC": lambda **when: nsrdb(offset_h=0, **when),
    "pvgis csv": pvgis_csv,
    "pvgis json": pvgis_json,
    "pvgis epw": pvgis_epw,
    "pvgis hourly": pvgis_hourly,
}


def saved(folder, text, name="site.dat", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return path
