"""How time zones are written: as names, abbreviations and offsets, in cells, headers and titles."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from zoneinfo import available_timezones

import pandas as pd

from cosim.series.tables.table import cells_under
from cosim.timeline import fixed_zone

# Hours from UTC, and for a standard time the region that it may loosely stand for, summer time included.
ABBREVIATIONS: dict[str, tuple[float, str | None]] = {
    **dict.fromkeys(("UTC", "GMT", "Z"), (0, None)),
    "WET": (0, "Europe/Lisbon"),
    **dict.fromkeys(("WEST", "BST"), (1, None)),
    **dict.fromkeys(("CET", "MEZ"), (1, "Europe/Brussels")),
    **dict.fromkeys(("CEST", "MESZ"), (2, None)),
    "EET": (2, "Europe/Athens"),
    "EEST": (3, None),
    "JST": (9, None),
    "AWST": (8, None),
    "ACST": (9.5, "Australia/Adelaide"),
    "ACDT": (10.5, None),
    "AEST": (10, "Australia/Sydney"),
    "AEDT": (11, None),
    "NZST": (12, "Pacific/Auckland"),
    "NZDT": (13, None),
    "EST": (-5, "America/New_York"),
    "EDT": (-4, None),
    "CST": (-6, "America/Chicago"),
    "CDT": (-5, None),
    "MST": (-7, "America/Denver"),
    "MDT": (-6, None),
    "PST": (-8, "America/Los_Angeles"),
    "PDT": (-7, None),
    "HST": (-10, None),
}
_PREVAILING = {
    "Europe/London": r"GMT ?/ ?BST",
    "Europe/Lisbon": r"WET ?/ ?WEST",
    "Europe/Brussels": r"CET ?/ ?CEST|MEZ ?/ ?MESZ|CE\(S\)T",
    "Europe/Athens": r"EET ?/ ?EEST",
    "America/New_York": r"EST ?/ ?EDT|EPT|Eastern(?: Prevailing)? Time",
    "America/Chicago": r"CST ?/ ?CDT|CPT|Central(?: Prevailing)? Time",
    "America/Denver": r"MST ?/ ?MDT|MPT|Mountain(?: Prevailing)? Time",
    "America/Los_Angeles": r"PST ?/ ?PDT|PPT|Pacific(?: Prevailing)? Time",
}
_FIXED = r"(?:UTC|GMT) ?([-+]) ?(\d\d?)(?::?(\d\d))?(?!\d)"
# What follows "Time zone:" or "all times are in", up to the end of that sentence.
_ZONE_LABEL = r"time ?zone|zeitzone|fuseau horaire|\btz\b"
_TIMES_ARE_IN = r"(?:time|stamp|date|data|hour|value|zeit|heure)[^\n\t]{0,60}? (?:in|en|are|is|as|to|use)\b"
_STATEMENT = re.compile(rf"(?i)(?:{_ZONE_LABEL}|{_TIMES_ARE_IN})\W{{0,4}}(?=((?:(?!\. ).){{2,50}}))")
_ZONE_ALONE = re.compile(r"(?m)(?:^|[\t(\[])([A-Z]{3,4}(?:/[A-Z]{3,4}|[-+][\d:]+)?|[\w ]{5,30} Time)(?=[\t)\]]|$)")
_NOT_OF_STAMPS = re.compile(
    r"(?im:^(?=.*\b(?:creat|generat|export|download|updat|print|retriev|access)ed\b).*\d:\d\d.*)"  # when it was made
    r"|(?im:^(?:site|name|customer|address|store|account)(?: name)?(?::|\t)\s?[\w ]*$)"  # a place, whatever its name
    r"|(?<!: )(?<!\t)\b(?:[Ee]st|[Ww]et)\b"  # ordinary words
)
_OTHER_ZONE = re.compile(
    rf"(?i:{_ZONE_LABEL})[:\t ]+([A-Z]{{3,4}})\b|((?:[A-Z][a-z]+ ){{1,2}}(?:Standard|Summer) Time)"
)
_COUNTRY_HOURS = {"India": 5.5, "China": 8, "Singapore": 8, "Korea": 9, "South Africa": 2, "Atlantic": -4, "Alaska": -9}
_SPELLED_ZONE = re.compile(
    r"(?i)(?:(Australian )?(Eastern|Central|Mountain|Pacific|Western|Hawaii|Japan)(?: (Europe)an)?"
    r"(?: (Standard|Daylight|Summer)(?: Savings?)?)?|(?:Coordinated )?Universal|Greenwich Mean|Zulu) Time"
)


@dataclass(frozen=True)
class StatedZone:
    """A time zone as a file states it."""

    name: str
    region: str | None = None  # may be meant instead: a header often says "CET" of stamps that follow summer time
    abbreviation: str = ""

    @property
    def offset_s(self) -> int | None:
        """The one offset from UTC, if the zone has no summer time."""
        offsets = set(seasons(self.name).values())
        return offsets.pop() if len(offsets) == 1 else None


def zone_name(text: str) -> str:
    """The name that pandas knows for a zone or an offset such as UTC+1."""
    text = text.strip()
    if fixed := re.fullmatch(_FIXED.replace("GMT)", "GMT|)"), text, re.I | re.A):
        if name := _offset_name(fixed):
            return name
    elif name := _zones().get(text.lower()):
        return name
    cities = {name.rpartition("/")[2]: name for key, name in _zones().items() if "/" in key}
    nearest = not re.search(r"\d", text) and get_close_matches(text.rpartition("/")[2].title(), cities, n=1)
    remedy = f"Did you mean '{cities[nearest[0]]}'?" if nearest else "Write one such as Europe/Berlin or UTC+1"
    raise ValueError(f"'{text}' is not a time zone. {remedy}")


def seasons(zone: str) -> dict[str, int]:
    """The abbreviations that a zone uses nowadays, each with its seconds from UTC."""
    stamps = [pd.Timestamp(2024, month, 15, tz="UTC").tz_convert(zone) for month in (1, 7)]
    return {stamp.tzname(): int(stamp.utcoffset().total_seconds()) for stamp in stamps}


def abbreviated(abbreviation: str, given: str | None) -> StatedZone:
    """The zone that an abbreviation means. If the user's zone uses it, that decides: CST is also China's."""
    hours, region = ABBREVIATIONS[abbreviation]
    offset_s = (seasons(given) if given else {}).get(abbreviation)
    if region and offset_s is not None:
        return StatedZone(fixed_zone(offset_s), given, abbreviation)
    return StatedZone(fixed_zone(int(hours * 3600)), region, abbreviation)


def zone_in(text: str, given: str | None) -> StatedZone | None:
    """The zone that a column's name or a short text mentions."""
    for candidate in re.findall(r"[A-Za-z]+(?:/[A-Za-z_]+(?:[-+]\d+)?){1,2}", text):
        if name := _zones().get(candidate.lower()):
            return StatedZone(name)
    for country, hours in _COUNTRY_HOURS.items():  # their abbreviations, such as IST, have several meanings
        if re.search(rf"(?i){country}n? Standard Time", text):
            return StatedZone(fixed_zone(int(hours * 3600)))
    text = re.sub(r"_|(?<=[a-z])(?=[A-Z])|\bEst\.", " ", text)
    text = _SPELLED_ZONE.sub(_initials, text)
    for name, spelling in _PREVAILING.items():
        if re.search(rf"(?<![a-z])(?<!australian )(?:{spelling.replace(' ?/ ?', ' ?[/ ] ?')})(?![a-z])", text, re.I):
            return StatedZone(name)
    if (fixed := re.search(_FIXED, text, re.I | re.A)) and (name := _offset_name(fixed)):
        # Windows names a zone by its winter offset, as in "(UTC+01:00) Amsterdam, Berlin".
        return None if re.match(r"\) ?[A-Z]", text[fixed.end() :]) else StatedZone(name)
    found = (set(re.findall(r"[A-Z]+", text.upper())) & ABBREVIATIONS.keys()) - {"Z", "WEST"}
    return abbreviated(found.pop(), given) if len(found) == 1 else None


def _initials(spelled: re.Match[str]) -> str:
    """CET for `Central European Time`. One that says standard or summer in full leaves no doubt, and is an offset."""
    _, region, europe, season = spelled.groups()
    initials = "".join(word[0] for word in spelled.groups() if word).upper() + "T"
    if europe and (season or "").lower() == "standard":  # the S in CEST is for summer
        initials = initials.replace("ST", "T")
    if season and initials in ABBREVIATIONS:
        return fixed_zone(int(ABBREVIATIONS[initials][0] * 3600))
    return initials if europe else spelled[0] if region else "UTC"


def zone_of_cell(text: str, given: str | None) -> StatedZone | None:
    """The zone in a cell that is expected to hold one. There, a bare offset such as -7 or +01:00 counts too."""
    is_offset = re.fullmatch(r"[-+]?\d\d?(?::?\d\d)?", text)
    return zone_in(f"UTC{'+' * text[0].isdigit()}{text}" if is_offset else text, given)


def zone_stated(column: str, preamble: str, given: str | None) -> StatedZone | None:
    """A column's zone, from a statement such as `Time zone: UTC` or `time in UTC` around the table."""
    preamble = _NOT_OF_STAMPS.sub("", preamble)
    texts = re.findall(rf"(?<!\w){re.escape(column)} in ([\w/+:-]+)", preamble)
    if not texts and "local" not in column.lower():
        texts = cells_under({"timezone", "time zone", "tz"}, preamble)
        texts += _STATEMENT.findall(preamble) + _ZONE_ALONE.findall(preamble)
    return next(filter(None, (zone_of_cell(text, given) for text in texts)), None)


def unknown_zone(preamble: str) -> str | None:
    """What is written like a zone, for the text around a table in which `zone_stated` finds none."""
    found = _OTHER_ZONE.search(_NOT_OF_STAMPS.sub("", preamble))
    return found[1] or found[2] if found and "local" not in found[0].lower() else None


def _offset_name(fixed: re.Match[str]) -> str | None:
    hours, minutes = int(fixed[2]), int(fixed[3] or 0)
    return fixed_zone(int(f"{fixed[1]}1") * (hours * 3600 + minutes * 60)) if hours <= 14 and minutes < 60 else None


@cache
def _zones() -> dict[str, str]:
    return {name.lower(): name for name in sorted(available_timezones() - {"Factory", "localtime"})}
