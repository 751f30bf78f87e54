"""Numbers, units and lists as text. The name of a figure, such as `loss_kwh`, decides how it is written."""

import json
import math
from collections.abc import Iterable
from typing import Any, TypeGuard

ABSENT = "\N{EN DASH}"
_ROUNDING = 1e-7
_UNITS = {
    "kw": "kW",
    "kwh": "kWh",
    "kvar": "kvar",
    "kva": "kVA",
    "kv": "kV",
    "pu": "p.u.",
    "percent": "%",
    "m_s": "m/s",
    "h": "h",
    "hours": "h",
}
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


def is_known(value: Any) -> TypeGuard[float]:
    return value is not None and not math.isnan(value)


def unit(key: str) -> str:
    named = "years" if key.endswith("_years") else unit_of(key)
    return {"1": "", "1/kWh": "per kWh"}.get(named, named)


def number(value: float | None, key: str = "") -> str:
    """Four significant digits or the whole units; a voltage keeps four decimals."""
    if not is_known(value):
        return ABSENT
    if abs(value) < _ROUNDING:
        return "0"
    if key.endswith("_pu") and abs(value) >= 1e-4:
        return f"{value:.4f}"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.2g}"
    text = f"{value:,.{max(0, 3 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def quantity(value: float | None, key: str, beside: float = 0.0) -> str:
    """With its unit: kW and kWh, or MW and MWh for large values. Figures `beside` the same value get the same one."""
    named = unit(key)
    if not is_known(value):
        return ABSENT
    if named in ("kW", "kWh") and abs(beside or value) >= 100_000:
        value, named = value / 1000, named.replace("k", "M")
    return f"{number(value, key)}{'' if named == '%' else ' '}{named}".strip()


def signed(text: str) -> str:
    return f"+{text}" if text[0].isdigit() and text.partition(" ")[0].strip("0.%") else text


def percent(value: float | None) -> str:
    if not is_known(value):
        return ABSENT
    return f"{value:,.1f}%" if abs(value) >= 1 else f"{value:.2g}%" if abs(value) >= 1e-4 else "0%"


def change_percent(before: float | None, after: float | None) -> float | None:
    """None where there is nothing to take a share of."""
    if not (is_known(before) and is_known(after)) or abs(before) < 1e-6:
        return None
    return 100 * (after - before) / abs(before)


def differs(before: float | None, after: float | None) -> bool:
    if not (is_known(before) and is_known(after)):
        return is_known(before) != is_known(after)
    return not math.isclose(before, after, rel_tol=1e-9, abs_tol=_ROUNDING)


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{number(count)} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Iterable[str], most: int = 6) -> str:
    texts = list(items)
    if len(texts) > most:
        texts = [*texts[: most - 1], f"{len(texts) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def setting(path: str, value: Any) -> str:
    """A parameter's value in full, since it is what one would type to run the design."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value if isinstance(value, str) else json.dumps(value)
    return str(value) if path.endswith("bus") else f"{value:,.10g} {unit(path)}".strip()


def as_text(text: str) -> str:
    """With an apostrophe before it, if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n")) else text
