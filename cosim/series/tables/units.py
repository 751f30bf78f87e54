"""Units: what a symbol means, and finding one in a column's name."""

import re
import unicodedata
from dataclasses import dataclass

from cosim.errors import InputError, InputIssue

_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6, "T": 1e9}
_BASES = {"w": "W", "var": "var", "va": "VA"}
_ELECTRIC = re.compile(r"([kmgt]?)(w|var|va)[-·*]?(h|hr)?(?:_?(?:el?|ac|dc))?", re.I | re.A)
_HUNDREDTH = r"(?:c|cts?|cents?|¢|p|pence|öre|øre|ore|rp|gr|snt)\.?"
_HUNDREDTHS = re.compile(rf"(?i:(?:euro?|usd?|[$€])?-?{_HUNDREDTH}|{_HUNDREDTH}(?:eur|[$€]))|GBp|GBX")
_MONEY = re.compile(
    r"[A-Z]{3}|(?i:eur|euros?|usd|gbp|aud|cad|chf|sek|nok|dkk|kr|zł|dollars?|1|)|(?![KM]\$)[A-Z]{0,2}\$|[€£¥₹]"
)
_CURRENCIES = {"EUR": "(?i)eur|€", "GBP": "(?i)gb[px]|£", "USD": r"(?i)usd|us\$", "CNY": "CNY|RMB"}
_PRICE = re.compile(r"(?i)price|preis|prix")
_MULTIPLE = re.compile(
    r"(?i)10\^|(?<![a-z])[x\u00d7*] ?10+\b|\b10+ ?[x\u00d7]|\b0[.,]0*1\b|['\u2019]000|thousand|million|\b(?:tsd|mio)\b"
)
_INTERVALS = {"hh": 1800, "halfhour": 1800, "15min": 900, "30min": 1800, "h": 3600, "d": 86400, "day": 86400}
# The units of weather. Each has its other spellings, then a, b and the unit of a x value + b. None is converted unless
# that unit is asked for. For an energy per interval, a is that of an hour.
MEASURES = {
    "degC": ("°c ℃ ºc celsius degreesc", 1, 0, "degC"),
    "degF": ("°f ℉ ºf fahrenheit degreesf", 5 / 9, -160 / 9, "degC"),
    "degK": ("°k kelvin", 1, -273.15, "degC"),
    "m/s": ("ms-1 m/sec mps meters/second metres/second", 1, 0, "m/s"),
    "km/h": ("kmh kph km/hr kmh-1", 1 / 3.6, 0, "m/s"),
    "mph": ("mp/h mi/h miles/hour", 0.44704, 0, "m/s"),
    "knots": ("kn knot kts", 1852 / 3600, 0, "m/s"),
    "ft/s": ("", 0.3048, 0, "m/s"),
    "W/m2": ("wm-2 w/sqm", 1, 0, "W/m2"),
    "kW/m2": ("", 1000, 0, "W/m2"),
    "Wh/m2": ("whm-2", 1, 0, "W/m2"),
    "kWh/m2": ("kw-hr/m2", 1000, 0, "W/m2"),
    "J/m2": ("jm-2", 1 / 3600, 0, "W/m2"),
    "kJ/m2": ("", 1 / 3.6, 0, "W/m2"),
    "J/cm2": ("", 10 / 3.6, 0, "W/m2"),
    "MJ/m2": ("", 1000 / 3.6, 0, "W/m2"),
    "MJ/m2/hr": ("mj/hr", 1000 / 3.6, 0, "W/m2"),
}
_OTHERS = {"A": "", "V": "", "kV": "", "Hz": "", "g/kWh": "gco2/kwh gco2eq/kwh", "kg/kWh": "kgco2/kwh"}
_OTHERS |= {"kg/MWh": "kgco2/mwh"} | {symbol: facts[0] for symbol, facts in MEASURES.items()}
_SYMBOLS = {spelling: symbol for symbol, others in _OTHERS.items() for spelling in (symbol.lower(), *others.split())}
_TEMPERATURE = re.compile(r"(?i)temp|t2m|dew|bulb")  # elsewhere C is a phase, and K a thousand
_SPELLED = re.compile(r"(?<![a-z])(kilo|mega|giga|)watt(?:([- _]?(?:hours?|stunden?))|s)?(?![a-z])", re.I | re.A)
_SPELLED_PREFIXES = {"": "", "kilo": "k", "mega": "M", "giga": "G"}
_BRACKETED = re.compile(r"[\[({]([^\[\](){}]{1,40})[\])}]")
# Any word in square brackets. Round ones often hold a remark, so there a quotient, a short symbol or a usual unit.
_QUOTIENT, _SYMBOL = r"[a-zA-Z°µ]{0,5}(?:/\w{1,4}|[23²³])+", r"[a-z°µ]{1,2}|[a-z]*[A-Z][a-z]?"
_LIKE_A_UNIT = re.compile(rf"\[([^\s\]]{{1,12}})\]|\(({_QUOTIENT}|{_SYMBOL}|(?i:beaufort|therms?|ccf|btu))\)")


@dataclass(frozen=True)
class Unit:
    symbol: str
    base: str  # kW, kvar, kVA, "per kWh", "p.u.", or the symbol of a unit that is never converted
    scale: float = 1.0
    per_interval: bool = False  # an energy, which a step's length turns into a power

    def factor(self, step_s: float) -> float:
        """Multiplies a value in this unit to give one in `base`."""
        return self.scale * 3600 / step_s if self.per_interval else self.scale


def conversion(symbol: str | None, wanted: str | None, step_s: int = 3600) -> tuple[float, float] | None:
    """The a and b with which a x value + b is in the wanted unit of weather. None if it is of another kind."""
    _, factor, offset, standard = MEASURES.get(symbol or "", ("", 1, 0, ""))
    is_energy = re.fullmatch(r".*(?:Wh|J)/c?m2", symbol or "")
    return (factor * 3600 / step_s if is_energy else factor, offset) if standard == wanted else None


def currency_code(money: str) -> str | None:
    """Such as EUR for `€` or `c€`. None for what several currencies share, such as `$`, `kr` or `ct`."""
    known = next((code for code, spelling in _CURRENCIES.items() if re.search(spelling, money)), None)
    return known or (money if re.fullmatch("[A-Z]{3}", money) else None)


def unknown_unit(name: str) -> str | None:
    """What stands in brackets in a name and looks like a unit, for a name that has no known one."""
    found = ("".join(groups) for groups in _LIKE_A_UNIT.findall(name))
    return next((text for text in found if re.search(r"[^\W\d]", text) and text not in "BCI"), None)


def parse_unit(text: str) -> Unit:
    """As `match_unit`, but an unknown unit is an InputError."""
    if unit := match_unit(text):
        return unit
    remedy = "Use W, kW, MW, kvar, kWh (per interval), EUR/MWh, ct/kWh, p.u., %, m/s, km/h, degC, W/m2 or the like"
    raise InputError(InputIssue(f"'{text}' is not a known unit", remedy))


def match_unit(text: str, name: str = "") -> Unit | None:
    """The unit that the whole of `text` spells, if any. `name` is that of the values."""
    text = re.sub(r"(?i)(?:^|[ _])(?:per|pro)[ _]", "/", text.strip().strip("[]()")).replace(" ", "")
    folded = text.lower()
    if folded in ("pu", "p.u.", "p.u", "perunit", "/unit", "kw/kwp", "kw/kw", "mw/mw"):
        return Unit("p.u.", "p.u.")
    if folded == "kwh/kwp":
        return Unit("kWh/kWp", "p.u.", per_interval=True)
    if folded in ("%", "percent"):
        return Unit("%", "p.u.", 0.01)
    folded = "deg" * bool(folded in ("c", "f", "k") and _TEMPERATURE.search(name)) + folded
    if other := _SYMBOLS.get(re.sub(r"\^|\*\*", "", folded).replace("²", "2")):
        return Unit(other, other)
    above, slash, below = text.partition("/")
    return _quotient(above, below) if slash else _electric(text)


def unit_in_name(name: str) -> Unit | None:
    """The unit of a column called `Load [MW]`, `load_kw`, `Price in ct/kWh` or the like."""
    name = unicodedata.normalize("NFKC", name)  # East Asian headers have full-width brackets
    name = _SPELLED.sub(lambda found: f"{_SPELLED_PREFIXES[found[1].lower()]}W{'h' * bool(found[2])}", name)
    name = re.sub(r"[ _]([CFK])(?= #\d+$|$)", r" (\1)", name) if _TEMPERATURE.search(name) else name
    found = {unit for text in _BRACKETED.findall(name) if (unit := match_unit(text, name))} or _units_in_words(name)
    unit = found.pop() if len(found) == 1 else None
    if unit and unit.per_interval and _PRICE.search(name) and "/" in name:
        return None  # a price in money that is not known
    if unit and (unit.symbol.startswith("1/") or (unit.per_interval and _PRICE.search(name))):
        # The money may be named apart, as in "Price per kWh (p)".
        money = next(filter(_HUNDREDTHS.fullmatch, re.findall(r"[^\W\d_]+|¢", name)), "")
        return match_unit(f"{money}/{unit.symbol.removeprefix('1/')}")
    return unit


def _units_in_words(name: str) -> set[Unit]:
    if _MULTIPLE.search(name):  # as "kW x 1000"
        return set()
    name = re.sub(r"(?i)[ _]+(?:per|pro)[ _]+| */ *", "/", name)
    name = re.sub(r"(?i)(?<![a-z])(eur|usd|gbp|aud|ct|cents?)[ _]([km]wh)", r"\1/\2", name)
    name = re.sub(r"(?i)(?<![^ _(\[])\d[\d.,]* ?[kmg]wh?(?![a-z/])", " ", name)  # a rating, as in "PV 5 kW"
    words = re.findall(r"[^\s_,;:\[\](){}-]+", name)
    return {unit for place, word in enumerate(words) if (unit := _unit_in_word(word, 0 < place == len(words) - 1))}


def without_unit(name: str) -> str:
    return _BRACKETED.sub(lambda found: "" if match_unit(found[1]) else found[0], name).strip()


def before_unit(name: str) -> str:
    """Publishers add remarks after the unit, as in `Total Load [MW] - Bulgaria (BG)`."""
    return next((name[: found.start()] for found in _BRACKETED.finditer(name) if match_unit(found[1])), name)


def _unit_in_word(word: str, is_last: bool) -> Unit | None:
    if len(word) == 1:
        return match_unit(word) if is_last and word in "Ww%" else None
    if word.lower() in ("va", "var", "tw"):
        return None  # more often Virginia, a variable or a country
    if unit := match_unit(word):
        return unit
    label, slash, rest = word.partition("/")
    if slash and not _electric(label) and (unit := match_unit(rest)):
        is_price = _PRICE.search(label) or re.fullmatch(r"(?i)cost|rate|tariff?", label)
        if is_price and unit.per_interval:
            return match_unit(f"/{rest}")
        # "Load / kW" names a unit, but "t/MWh" is a ratio.
        return unit if len(label) > 3 else None
    joined = re.fullmatch(r"[A-Za-z]*[a-z](kWh?|KWh?|MWh?)", word)
    return match_unit(joined[1]) if joined and "per" not in word.lower() else None


def _electric(text: str) -> Unit | None:
    found = _ELECTRIC.fullmatch(text)
    if not found or text.startswith("mW"):  # milliwatts, or a typing error for megawatts
        return None
    prefix = "k" if found[1] in ("k", "K") else found[1].upper()
    base = _BASES[found[2].lower()]
    return Unit(prefix + base + "h" * bool(found[3]), f"k{base}", _PREFIXES[prefix], bool(found[3]))


def _quotient(above: str, below: str) -> Unit | None:
    """A unit with a slash: an energy per interval, such as kWh/15min, or a price, such as EUR/MWh."""
    energy, interval = _electric(above), below.lower().replace("-", "")
    if energy and energy.per_interval:
        if interval in ("interval", "step"):
            return energy
        if interval in _INTERVALS:
            return Unit(f"{energy.symbol}/{interval}", energy.base, energy.factor(_INTERVALS[interval]))
    energy = _electric(below)
    if not energy or not energy.per_interval or energy.base != "kW":
        return None
    if _HUNDREDTHS.fullmatch(above):
        return Unit(f"{above}/{energy.symbol}", "per kWh", 0.01 / energy.scale)
    if _MONEY.fullmatch(above):
        return Unit(f"{above or 1}/{energy.symbol}", "per kWh", 1 / energy.scale)
    return None
