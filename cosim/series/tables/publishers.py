"""Formats that are known by their heading, and what each one means without saying it."""

import re
from dataclasses import dataclass, field

from cosim.series.tables.table import cells_under
from cosim.series.tables.zones import StatedZone
from cosim.timeline import HOUR_S, fixed_zone


@dataclass(frozen=True)
class Publisher:
    """A format. Patterns are searched for in a table's heading, whose cells are joined by tabs."""

    name: str = ""
    signs: tuple[str, ...] = ()
    zone: float | str | None = None  # hours from UTC, or the label of a number that gives them
    per_hour: int = 1  # of that number: 3,600 for seconds, and 15 for the longitude of a file in solar time
    ends: str = "(?!)"  # a pattern of the columns whose stamps end their intervals. In the others they are starts
    samples: bool = False  # a stamp is the moment of a sample, somewhere within its interval
    missing: tuple[float, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    is_scaled_by_hand: bool = False  # its files state no unit, so a `scale` is most often their conversion

    def zone_of(self, heading: str) -> StatedZone | None:
        number = stated_number(self.zone, heading) if isinstance(self.zone, str) else self.zone
        if number is None or abs(hours := number / self.per_hour) > 14:
            return None
        return StatedZone(fixed_zone(round(hours) * HOUR_S if self.per_hour == 15 else round(hours * 60) * 60))


SRW_CELLS = r"\A(?:[^\t\n]*\t){{{}}}"  # as a label: this many cells of the first line
_SRW = r"(?im)^(?:(?:Temperature|Pressure|(?:Wind ?)?(?:Speed|Direction))\b[^\t\n]*(?:\t|$)){4}", SRW_CELLS.format(6)
_PVGIS = r"(?im)(^|\t)time(\t|$| ?\(UTC)", r"(?i)\bG[bd]?\([hin]\)|\bT2m\tWS10m", r"(?i)latitude|H_sun|WS10m|\(UTC\)"
_PVGIS_UNITS = {"P": "W", "T2m": "degC", "WS10m": "m/s"}
_PVGIS_UNITS |= {f"G{part}({plane})": "W/m2" for part in ("", "b", "d") for plane in "hin"}
_NOT_BRITISH = r"(?is)\A(?!.*SETTLEMENT.?PERIOD)"  # Elexon has a settlement date too
_AEMO = r"(?i)\bSETTLEMENTDATE\b", r"\b(REGION|(?i:REGIONID|RRP|DUID|TOTALDEMAND))\b", _NOT_BRITISH
_AEMO_UNITS = {"RRP": "AUD/MWh", "TOTALDEMAND": "MW", "SCADAVALUE": "MW"}
_TMY3_STATION = r"\A\d+\t(?:[^\t\n]*\t){1,8}?(?=[-+\d.,]+\t)"  # its number, and the cells before the next number
_MEANS = r"(?:radiation|irradiance|precipitation|rain|snowfall|sunshine_duration)(?!_instant|_probability)"
PUBLISHERS = (
    Publisher("PVGIS", _PVGIS, 0, samples=True, units=_PVGIS_UNITS),
    Publisher("AEMO", _AEMO, 10, ends="", units=_AEMO_UNITS, is_scaled_by_hand=True),
    Publisher("Enedis", (r"\bPRM\b", r"(?i)Courbe de charge|\tValeur\tNature\tPas\b", r"\bHorodate\b"), ends=""),
    Publisher("NASA POWER", ("NASA/POWER", r"\bLST\b"), "longitude|coordinates", 15, missing=(-999,)),
    Publisher("NASA POWER", ("NASA/POWER",), 0, missing=(-999,)),
    Publisher("Open-Meteo", ("utc_offset_seconds",), "utc_offset_seconds", HOUR_S, _MEANS),  # it has no clock changes
    Publisher("Wind Toolkit", ("Data Timezone\t",), "Data Timezone", samples=True),
    Publisher("SRW", (*_SRW, "(?i)WIND Toolkit"), 0),
    Publisher("SRW", _SRW, SRW_CELLS.format(6), 15),
    Publisher("NSRDB", (r"\bLat(itude)?\t", r"(?m)^Year\tMonth\tDay\tHour\tMinute\t.*(GHI|DNI)"), samples=True),
    Publisher("TMY3", (r"Date \(MM/DD/YYYY\)\tTime \(HH:MM\)\t",), _TMY3_STATION, ends=""),
)


def publisher_of(heading: str) -> Publisher:
    """The format of a table, or one with no name that implies nothing."""
    return next((known for known in PUBLISHERS if all(re.search(sign, heading) for sign in known.signs)), Publisher())


def stated_number(label: str, heading: str) -> float | None:
    """The number after a label in a table's heading, or else below it."""
    texts = [*re.findall(rf"(?i)(?:{label})[ \t]*(?<=\s)(\S+)", heading), *cells_under(set(label.split("|")), heading)]
    numbers = (text.replace(",", ".") for text in texts if re.fullmatch(r"[-+]?\d{1,6}([.,]\d+)?(e0)?", text, re.A))
    return next(map(float, numbers), None)
