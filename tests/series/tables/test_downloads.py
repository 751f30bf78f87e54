"""A known series, written as publishers and programs lay theirs out, across both clock changes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

BERLIN, LONDON, NEW_YORK = "Europe/Berlin", "Europe/London", "America/New_York"


class Row(NamedTuple):
    start: pd.Timestamp
    end: pd.Timestamp
    value: float
    number: int  # from 0
    period: int  # from 1 at local midnight
    total: float  # of this and all earlier values

    @property
    def is_repeat(self):
        return self.start.hour == (self.start - pd.Timedelta("1h")).hour

    @property
    def comma(self):
        return str(self.value).replace(".", ",")

    @property
    def utc(self):
        return self.start.tz_convert("UTC")

    @property
    def us(self):
        return f"{self.start.month}/{self.start.day}/{self.start.year}"

    @property
    def wall_end(self):
        return self.start.tz_localize(None) + (self.end - self.start)


@dataclass
class Layout:
    zone: str
    step: str
    header: str
    row: Callable[[Row], str]
    unit: str | None = None
    options: dict = field(default_factory=dict)
    states_zone: bool = False
    footer: str = ""
    newest_first: bool = False


def with_abbreviation_at_change(stamp):
    near_change = stamp.day in (26, 29) and stamp.hour in (1, 2, 3)
    return f"{stamp:%d/%m/%Y %H:%M:%S}" + f" ({stamp:%Z})" * near_change


# fmt: off
LAYOUTS = {
    "green button": Layout(
        NEW_YORK, "15min",
        'Name,SAMPLE\nAddress,"1 MAIN ST, TOWN"\nAccount Number,1234567890\nService,Service 1\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda r: f"Electric usage,{r.start:%Y-%m-%d,%H:%M},{r.start:%H}:{r.start.minute + 14},{r.value},kWh,$0.15,",
        "kWh", {"column": "usage"}),
    "meter with a duration": Layout(
        NEW_YORK, "15min",
        "Name,SAMPLE\nReading Start,3/1/2023 00:00\nReading End,11/30/2023 23:45\nTotal Usage,512.3\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        lambda r: f'"0612","{r.us}","{r.start:%I:%M %p}","15","{r.value}","","{r.value}"',
        "kWh", {"column": "Consumption"}),
    "interval with words": Layout(
        NEW_YORK, "1h", "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality",
        lambda r: f'"{r.start:%Y-%m-%d %H:%M:%S}\u00a0to {r.end:%Y-%m-%d %H:%M:%S}","{r.value}",""', "kWh"),
    "supplier with offsets": Layout(
        LONDON, "30min", "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        lambda r: f"{r.value}, 3.2, {r.start.isoformat()}, {r.end.isoformat()}",
        "kWh", {"column": "Consumption"}, states_zone=True),
    "prices with no header": Layout(
        LONDON, "30min", "", lambda r: f"{r.utc:%Y-%m-%dT%H:%M:%SZ},{r.start:%H:%M},C,London,{r.value}",
        states_zone=True),
    "settlement periods": Layout(
        LONDON, "30min", "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND",
        lambda r: f"{r.start:%d-%b-%Y},{r.period},{r.value}".upper()),
    "publication time first": Layout(
        LONDON, "30min", "Dataset,PublishTime,StartTime,SettlementDate,SettlementPeriod,Demand",
        lambda r: f"INDO,{r.end.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ},{r.utc:%Y-%m-%dT%H:%M:%SZ},"
                  f"{r.start:%Y-%m-%d},{r.period},{r.value}", states_zone=True),
    "household trial": Layout(
        "UTC", "30min", "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ",
        lambda r: f"MAC000002,Std,{r.start:%Y-%m-%d %H:%M:%S}.0000000, {r.value} ", "kWh/hh"),
    "import and export in turn": Layout(
        "Europe/Dublin", "30min", "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda r: f"10000000000,3499,{r.value},Active Import Interval (kW),{r.end:%d-%m-%Y %H:%M}\n"
                  f"10000000000,3499,0.0,Active Export Interval (kW),{r.end:%d-%m-%Y %H:%M}",
        "kW", {"where": {"Read Type": "Active Import Interval (kW)"}}, newest_first=True),
    "load curve under a table of facts": Layout(
        "Europe/Paris", "30min",
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Unite;Pas en minutes\n"
        "30000000000000;Courbe de charge;01/01/2023;31/12/2023;Energie active;W;30\nHorodate;Valeur",
        lambda r: f"{r.end.isoformat()};{r.value}", "W", states_zone=True),
    "hours counted through the day": Layout(
        "Europe/Madrid", "1h", "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion",
        lambda r: f"ES0021000000000000XX;{r.start:%d/%m/%Y};{r.period};{r.comma};R", "kWh"),
    "market file with no header": Layout(
        "Europe/Madrid", "1h", "MARGINALPDBC;", lambda r: f"{r.start:%Y;%m;%d};{r.period};{r.value};", footer="*"),
    "compact dates": Layout(
        "Europe/Rome", "1h", "Data;Ora;PUN", lambda r: f"{r.start:%Y%m%d};{r.period};{r.comma}"),
    "abbreviations at the change only": Layout(
        BERLIN, "15min", '"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"',
        lambda r: f'"{with_abbreviation_at_change(r.start)} - {with_abbreviation_at_change(r.end)}",'
                  f'"BZN|DE-LU","{r.value}",""', "EUR/MWh", states_zone=True),
    "each row quoted whole": Layout(
        BERLIN, "1h", '"MTU (CET/CEST),""Area"",""Load (MW)"""',
        lambda r: f'"{r.start:%d/%m/%Y %H:%M} - {r.wall_end:%d/%m/%Y %H:%M},""BZN|GR"",""{r.value}"""',
        "MW", states_zone=True),
    "english month names": Layout(
        BERLIN, "15min", "Start date;End date;grid load [MWh] Original resolutions",
        lambda r: f"{r.start:%b %d, %Y %I:%M %p};{r.end:%b %d, %Y %I:%M %p};{r.value}", "MWh"),
    "zone beside each time": Layout(
        BERLIN, "15min", "Datum;von;Zeitzone von;bis;Zeitzone bis;Leistung (MW)",
        lambda r: f"{r.start:%d.%m.%Y;%H:%M;%Z};{r.end:%H:%M;%Z};{r.comma}", "MW", states_zone=True),
    "hours 2A and 2B": Layout(
        BERLIN, "15min", "Datum;Zeit;Last in kW",
        lambda r: f"{r.start:%d.%m.%Y;%H}{'AB'[r.is_repeat] * (r.start.day == 29 and r.start.hour == 2)}"
                  f":{r.start:%M};{r.comma}", "kW"),
    "ranges of hours": Layout(
        "Europe/Oslo", "1h", "Elspot Prices in EUR/MWh\nData was last updated 31-12-2023\n;Hours;Oslo",
        lambda r: f"{r.start:%d-%m-%Y;%H}\u00a0-\u00a0{r.wall_end:%H};{r.comma}", "EUR/MWh"),
    "range of times": Layout(
        BERLIN, "15min", "Datum;Uhrzeit;kW", lambda r: f"{r.start:%d.%m.%y;%H:%M}-{r.wall_end:%H:%M};{r.comma}", "kW"),
    "range of times after the date": Layout(
        BERLIN, "1h", "Zeit;kW", lambda r: f"{r.start:%d.%m.%Y %H:%M}-{r.wall_end:%H:%M};{r.comma}", "kW"),
    "midnight under the old date": Layout(
        BERLIN, "15min", "Datum;Uhrzeit;Wert (kW);Status",
        lambda r: f"{r.start:%d.%m.%Y};{r.wall_end:%H:%M:%S};{r.comma};W", "kW"),
    "date once a day": Layout(
        BERLIN, "1h", "Tag;Zeit;kW",
        lambda r: f"{r.start:%d.%m.%Y}" * (r.period == 1) + f";{r.start:%H:%M};{r.comma}", "kW"),
    "dots in the time": Layout(
        "Europe/Helsinki", "1h", "Alkaa;Kulutus (kWh)",
        lambda r: f"{r.start.day}.{r.start.month}.{r.start.year} {r.start.hour}.00;{r.comma}", "kWh"),
    "weekday names": Layout(
        BERLIN, "1h", "Zeit\tLeistung / kW", lambda r: f"{r.start:%A, %d %B %Y %H:%M}\t{r.comma}", "kW"),
    "utc beside prevailing time": Layout(
        NEW_YORK, "1h", "datetime_beginning_utc,datetime_beginning_ept,zone,mw,is_verified",
        lambda r: f"{r.utc:%m/%d/%Y %I:%M:%S %p},{r.us} {r.start:%I:%M:%S %p},AE,{r.value},True",
        "MW", states_zone=True),
    "zones in turn": Layout(
        NEW_YORK, "1h", '"Time Stamp","Time Zone","Name","PTID","Load"',
        lambda r: "\n".join(f'"{r.start:%m/%d/%Y %H:%M:%S","%Z}","{name}",{number},{value}'
                            for name, number, value in [("CAPITL", 61757, 1.5), ("N.Y.C.", 61761, r.value)]),
        options={"where": {"name": "n.y.c."}}, states_zone=True),
    "hour and quarter": Layout(
        "America/Chicago", "15min", "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Price",
        lambda r: f"{r.start:%m/%d/%Y},{r.start.hour + 1},{r.start.minute // 15 + 1},{'NY'[r.is_repeat]},{r.value}"),
    "hour 02X between record marks": Layout(
        NEW_YORK, "1h", '"C","Hourly demand"\n"C","Report generated 12/01/2023 10:00:00 EST"\n'
        '"H","Date","Hour Ending","Total Load"\n"H","Date","HE","MWh"',
        lambda r: f'"D","{r.start:%m/%d/%Y}","{r.start.hour + 1:02}{"X" * r.is_repeat}",{r.value}',
        "MWh", footer='"T","72 lines"'),
    "operating hours": Layout(
        "America/Los_Angeles", "1h", "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,MW",
        lambda r: f"{r.utc:%Y-%m-%dT%H:%M:%S}-00:00,{r.end.tz_convert('UTC'):%Y-%m-%dT%H:%M:%S}-00:00,"
                  f"{r.start:%Y-%m-%d},{r.period},0,NP15,{r.value}", "MW", states_zone=True),
    "ends in utc and local time": Layout(
        NEW_YORK, "1h", "Authority,Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour,Demand (MW)",
        lambda r: f"PJM,{r.start:%m/%d/%Y},{r.period},{r.end:%m/%d/%Y %I:%M:%S %p},"
                  f"{r.end.tz_convert('UTC'):%m/%d/%Y %I:%M:%S %p},{r.value}", "MW", states_zone=True),
    "unmarked ends": Layout(
        "Etc/GMT-10", "5min", "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        lambda r: f"NSW1,{r.end:%Y/%m/%d %H:%M:%S},{r.value},88.1,TRADE", "MW", states_zone=True,
        options={"column": "totaldemand"}),
    "hours from 1 under comments": Layout(
        "Etc/GMT+5", "1h", "\\\\Hourly Demand Report,,\n\\\\Created at 2024-01-31 08:00:00,,\nDate,Hour,Demand",
        lambda r: f"{r.start:%Y-%m-%d},{r.period},{r.value}"),
    "several header rows": Layout(
        BERLIN, "1h", "region,,DE,DE,FR\nvariable,,load,solar,load\nutc_timestamp,cet_cest_timestamp,,,",
        lambda r: f"{r.utc:%Y-%m-%dT%H:%M:%SZ},{r.start:%Y-%m-%dT%H:%M:%S%z},{r.value},0,1",
        options={"column": "DE load"}, states_zone=True),
    "inverter with a row of units": Layout(
        BERLIN, "5min", "Date and time,Energy | Inverter,PV production\n[dd.MM.yyyy HH:mm],[Wh],[Wh]",
        lambda r: f"{r.start:%d.%m.%Y %H:%M},1.5,{r.value}", "Wh", {"column": "PV production"}),
    "inverter with formulas": Layout(
        BERLIN, "15min", "sep=;\nVersion CSV1|Tool SE|Decimalpoint comma\n\n;SN: 2100\n;Power\ndd.MM.yyyy HH:mm;kW",
        lambda r: f'{r.start:%d.%m.%Y %H:%M};="{r.comma}"', "kW", {"column": "Power"}),
    "units in the cells": Layout(BERLIN, "1h", "Time,Solar", lambda r: f"{r.start:%Y-%m-%d %H:%M},{r.value} kW", "kW"),
    "home automation total": Layout(
        BERLIN, "1h", "entity_id,state,last_changed",
        lambda r: f"sensor.energy,100.0,{r.utc:%Y-%m-%dT%H:%M:%S}.000Z\n" * (r.total == r.value)
                  + f"sensor.energy,{100 + r.total},{r.end.tz_convert('UTC'):%Y-%m-%dT%H:%M:%S}.000Z",
        options={"readings": "cumulative"}, states_zone=True),
    "unix seconds": Layout(
        BERLIN, "10min", "timestamp,power_w", lambda r: f"{r.start.timestamp():.0f},{r.value}", "W", states_zone=True),
    "unix milliseconds with no header": Layout(
        BERLIN, "1h", "", lambda r: f"{r.start.timestamp() * 1000:.0f},{r.value}", states_zone=True),
    "short serials": Layout(
        BERLIN, "15min", "Zeit;kW",
        lambda r: f"{(r.start.tz_localize(None) - pd.Timestamp('1899-12-30')) / pd.Timedelta('1D'):.5f}"
                  .replace(".", ",") + f";{r.comma}", "kW"),
    "serial date and fraction": Layout(
        BERLIN, "30min", "Date,Time,kW",
        lambda r: f"{(r.start.tz_localize(None) - pd.Timestamp('1899-12-30')).days},"
                  f"{(r.start.hour + r.start.minute / 60) / 24:.9f},{r.value}", "kW"),
    "five columns of time": Layout(
        BERLIN, "30min", "Year,Month,Day,Hour,Minute,Load", lambda r: f"{r.start:%Y,%m,%d,%H,%M},{r.value}"),
    "time as hhmm": Layout(BERLIN, "30min", "date,time,load", lambda r: f"{r.start:%Y%m%d,%H%M},{r.value}"),
    "date and hour in one number": Layout(
        "UTC", "1h", "STATIONS_ID;MESS_DATUM;  F;eor", lambda r: f"  433;{r.start:%Y%m%d%H};  {r.value};eor"),
    "saved with its row numbers": Layout(
        BERLIN, "1h", ",time,load", lambda r: f"{r.number},{r.start},{r.value}",
        states_zone=True),
    "lined up with spaces": Layout(
        BERLIN, "1h", "# made by a script\n# time    load_kw", lambda r: f"{r.start:%Y-%m-%d %H:%M}  {r.value:8}",
        "kW"),
    "zone in a title": Layout(
        BERLIN, "1h", "Site 4\nTime zone: Europe/Berlin\nUnit: MW\n\nTime|Load",
        lambda r: f"{r.start:%Y-%m-%d %H:%M}|{r.value}", "MW", states_zone=True, footer="Total|9999.5\n\nPage 1 of 1"),
    "zone in a table of facts": Layout(
        BERLIN, "1h", "latitude,longitude,timezone,timezone_abbreviation\n52.5,13.4,GMT,GMT\n\ntime,wind (m/s)",
        lambda r: f"{r.utc:%Y-%m-%dT%H:%M},{r.value}", "m/s", states_zone=True),
    "offset in a column": Layout(
        NEW_YORK, "1h", "time,UTC offset,kW", lambda r: f"{r.start:%Y-%m-%d %H:%M,%z},{r.value}", "kW",
        states_zone=True),
    "legend below": Layout(
        "UTC", "1h", "Nominal power (kWp):\t1.0\ntime,P,G(i)", lambda r: f"{r.start:%Y%m%d:%H%M},{r.value},1.0",
        "W", {"column": "P"}, footer="\nP: PV system power (W)\nG(i): Irradiance (W/m2)"),
    "quantity under the name": Layout(
        BERLIN, "1h", "Date (GMT+1),Load\n,Power (MW)", lambda r: f"{r.start.isoformat()},{r.value}",
        "MW", {"column": "Load Power"}, states_zone=True),
    "day and night registers": Layout(
        "Europe/Brussels", "15min", "Van (datum);Van (tijdstip);Register;Volume;Eenheid",
        lambda r: f"{r.start:%d-%m-%Y;%H:%M:%S};Afname {'Dag' if 7 < r.start.hour < 22 else 'Nacht'};{r.comma};kWh\n"
                  f"{r.start:%d-%m-%Y;%H:%M:%S};Injectie;0,1;kWh",
        "kWh", {"where": {"Register": ["Afname Dag", "Afname Nacht"]}}),
    "dates from a browser": Layout(
        BERLIN, "1h", "time,kW", lambda r: f"{r.start:%a %b %d %Y %H:%M:%S GMT%z} (Central European Time),{r.value}",
        "kW", states_zone=True),
    "east asian dates": Layout(
        "Asia/Tokyo", "1h", "2023/12/1 5:40 UPDATE\n\nDATE,TIME,実績",
        lambda r: f"{r.start.year}年{r.start.month}月{r.start.day}日,{r.start.hour}:00,{r.value}"),
}
# fmt: on


def three_days(zone, step, season):
    """A series whose middle day is that of a clock change."""
    first = {"spring": "2023-03-11", "autumn": "2023-11-04"} if "America" in zone else {}
    start = pd.Timestamp(first.get(season, {"spring": "2023-03-25", "autumn": "2023-10-28"}[season]))
    index = pd.date_range(start, start + pd.Timedelta("3D"), freq=step, tz=zone, inclusive="left")
    return pd.Series(np.random.default_rng(3).integers(1, 4000, len(index)) / 4, index)


@pytest.mark.parametrize("season", ["spring", "autumn"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_gives_the_series_back(read, name, season):
    layout = LAYOUTS[name]
    known = three_days(layout.zone, layout.step, season)
    periods = known.groupby(known.index.date).cumcount() + 1
    rows = map(
        Row, known.index, known.index + pd.Timedelta(layout.step), known, range(len(known)), periods, known.cumsum()
    )
    body = [layout.row(row) for row in rows][:: -1 if layout.newest_first else 1]

    series = read(
        [layout.header, *body, layout.footer], timezone=None if layout.states_zone else layout.zone, **layout.options
    )

    assert list(series.index) == list(known.index)
    assert list(series) == list(known)
    assert series.attrs["unit"] == layout.unit
