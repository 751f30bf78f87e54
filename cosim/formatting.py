"""Numbers, units and lists as text. The name of a figure, such as `loss_kwh`, decides how it is written."""

import json
import math
from collections.abc import Iterable
from typing import Any, TypeGuard

ABSENT = "-"
_ROUNDING = 1e-7
_UNITS = {
    "kw": "kW",
    "current_a": "A",
    "degree": "degree",
    "kwh": "kWh",
    "kvar": "kvar",
    "kva": "kVA",
    "kv": "kV",
    "pu": "p.u.",
    "percent": "%",
    "m_s": "m/s",
    "l": "L",
    "h": "h",
    "hours": "h",
}
_MONEY_ENDINGS = ("cost", "benefit", "investment", "revenue", "npv", "saving", "cost_bound")
_ID_ENDINGS = ("bus", "_id", "seed", "_line", "_trafo")
_FORMULA_STARTS = tuple(
    "=+-@\N{FULLWIDTH EQUALS SIGN}\N{FULLWIDTH PLUS SIGN}\N{FULLWIDTH HYPHEN-MINUS}\N{FULLWIDTH COMMERCIAL AT}"
)


def unit_of(name: str) -> str:
    """The unit that ends a name, such as kW or 1/kWh; "1" for a pure number."""
    last = "_" + name.rpartition(".")[2]
    above, _, below = last.rpartition("_per_")
    if below in _UNITS:
        return f"{unit_of(above)}/{_UNITS[below]}"
    return next((unit for ending, unit in _UNITS.items() if last.endswith("_" + ending)), "1")


def unit(key: str) -> str:
    """The unit as it is written after a number. It is empty for a pure number and for money."""
    named = "years" if key.endswith("_years") else unit_of(key)
    return {"1": "", "1/kWh": "per kWh"}.get(named, named)


def is_money(key: str) -> bool:
    return key.endswith(_MONEY_ENDINGS)


def is_known(value: Any) -> TypeGuard[float]:
    return value is not None and not math.isnan(value)


def differs(before: float | None, after: float | None) -> bool:
    """Whether two figures differ by more than rounding, or only one of them is known."""
    if not (is_known(before) and is_known(after)):
        return is_known(before) != is_known(after)
    return not math.isclose(before, after, rel_tol=1e-9, abs_tol=_ROUNDING)


def change_percent(before: float | None, after: float | None) -> float | None:
    """The change as a share of `before`. None if a figure is unknown, or `before` is zero."""
    if not (is_known(before) and is_known(after)) or abs(before) < 1e-6:
        return None
    return 100 * (after - before) / abs(before)


def number(value: float | None, key: str = "") -> str:
    """A figure, with four significant digits or all its whole units.

    By its `key`, a voltage has four decimals, money has two, and an id has no thousands separator.
    """
    if not is_known(value):
        return ABSENT
    if value == 0 or (abs(value) < _ROUNDING and not key.endswith("_pu")):
        return "0"
    if key.endswith(_ID_ENDINGS) and float(value).is_integer():
        return str(int(value))
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.2e}"
    if key.endswith("_pu"):
        return f"{value:.4f}"
    if is_money(key) and abs(value) >= 1:
        return f"{value:,.2f}"
    text = f"{value:,.{max(0, 3 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def money(value: float) -> str:
    """An amount of money that has no key, written as a cost is."""
    return number(value, "cost")


def quantity(value: float | None, key: str) -> str:
    """A figure with its unit, such as "1,235 kWh"."""
    if not is_known(value):
        return ABSENT
    return f"{number(value, key)}{'' if unit(key) == '%' else ' '}{unit(key)}".strip()


def percent(value: float | None) -> str:
    """A share that is given in percent, with one decimal, or two significant digits if it is under 1."""
    if not is_known(value):
        return ABSENT
    return f"{value:,.1f}%" if abs(value) >= 1 else f"{value:.2g}%" if abs(value) >= 1e-4 else "0%"


def signed(text: str) -> str:
    """A formatted number, with a plus sign if it is above zero."""
    return f"+{text}" if text[0].isdigit() and text.partition(" ")[0].strip("0.%") else text


def setting(path: str, value: Any) -> str:
    """A parameter's value with its unit. It is not rounded, since one would type it to run the design."""
    if path.startswith("network.set.") and (value is None or isinstance(value, dict)):
        return "as it is" if value is None else setting(path, value.get("value"))
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value if isinstance(value, str) else json.dumps(value, default=str)
    return str(value) if path.endswith(_ID_ENDINGS) else f"{value:,.10g} {unit(path)}".strip()


def network_changes(path: str, value: Any) -> list[str]:
    """What a value under `network.set` changes, such as "line.5.parallel 2". Empty for any other path."""
    if path == "network.set":
        return [text for key, one in (value or {}).items() for text in network_changes(f"{path}.{key}", one)]
    is_change = path.startswith("network.set.") and value is not None
    return [f"{path.removeprefix('network.set.')} {setting(path, value)}"] if is_change else []


def counted(count: float, noun: str, plural: str = "") -> str:
    """Such as "1 step" or "8,760 steps"."""
    return f"{number(count)} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Iterable[str], most: int = 6) -> str:
    """Such as "a, b and c". A list of more than `most` items ends in "and 5 more"."""
    texts = list(items)
    if len(texts) > most:
        texts = [*texts[: most - 1], f"{len(texts) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def as_text(text: str) -> str:
    """A cell of a CSV file, with an apostrophe before it if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n")) else text
