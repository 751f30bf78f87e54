"""Summary keys, figures and designs in a reader's words."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard, TypeVar

from cosim.device.fields import unit_of

_T = TypeVar("_T")
ABSENT = "\N{EN DASH}"
MONEY = "scenario's currency"
_ROUNDING = 1e-7
_UNIT_ENDINGS = ("_per_kwh", "_kwh", "_kw", "_kvar", "_kva", "_pu", "_percent", "_years")
_SIZES = ("power_kw", "rated_kw", "energy_kwh")
_LABELS = {
    "capital_cost": "capital",
    "charged_kwh": "storage charged",
    "deferral_benefit": "deferred upgrades",
    "demand_cost": "demand charge",
    "discharged_kwh": "storage discharged",
    "fixed_om_cost": "fixed O&M",
    "import_violation_hours": "time over the import limit",
    "export_violation_hours": "time over the export limit",
    "import_violation_kwh": "energy over the import limit",
    "export_violation_kwh": "energy over the export limit",
    "loading_max_percent": "highest loading",
    "loss_cost": "cost of losses",
    "loss_kw": "losses",
    "loss_kwh": "losses",
    "overload_hours": "time overloaded",
    "p_kw": "power",
    "q_kvar": "reactive power",
    "storage_kw": "storage power",
    "soc": "state of charge",
    "soc_final": "final state of charge",
    "unserved_hours": "time with unserved demand",
    "unserved_kwh": "unserved demand",
    "variable_om_cost": "variable O&M",
    "vm_max_pu": "highest voltage",
    "vm_min_pu": "lowest voltage",
    "vm_pu": "voltage",
    "voltage_violation_hours": "time outside voltage limits",
}


def is_known(value: Any) -> TypeGuard[float]:
    return value is not None and not math.isnan(value)


def is_money(key: str) -> bool:
    return key.endswith(("cost", "benefit", "investment", "npv", "saving", "cost_bound"))


def words(key: str) -> str:
    """`bess.charged_kwh` is "bess charged". The device's name is kept as it is."""
    device, _, last = (
        key.removeprefix("components.").removeprefix("controllers.").removeprefix("network.").rpartition(".")
    )
    stem = next((last.removesuffix(ending) for ending in _UNIT_ENDINGS if last.endswith(ending)), last)
    text = _LABELS.get(last, stem.replace("_", " "))
    return f"{device} {text.removeprefix('storage ')}" if device else text


def label(key: str) -> str:
    return words(key) if "." in key.removeprefix("network.") else capitalised(words(key))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def unit(key: str) -> str:
    named = "years" if key.endswith("_years") else unit_of(key)
    return {"1": "", "1/kWh": "per kWh"}.get(named, named)


def titled(key: str) -> str:
    """A label with its unit, for an axis or a column."""
    named = MONEY if is_money(key) else unit(key)
    return f"{label(key)} ({named})" if named else label(key)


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


def moved(key: str, before: float, after: float) -> str:
    """Such as "lowers losses from 200 kWh to 150 kWh (-25.0%)"."""
    if not differs(before, after):
        return f"leaves {words(key)} at {quantity(after, key)}"
    share = None if key.endswith("_pu") else change_percent(before, after)
    text = f"{'lowers' if after < before else 'raises'} {words(key)} from {quantity(before, key, before)} to "
    return text + quantity(after, key, before) + ("" if share is None else f" ({signed(percent(share))})")


def quoted(name: str) -> str:
    """In a headline, a name such as "points" or "no storage" would read as part of the sentence."""
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{number(count)} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Iterable[str], most: int = 6) -> str:
    texts = list(items)
    if len(texts) > most:
        texts = [*texts[: most - 1], f"{len(texts) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def evenly(rows: Sequence[_T], most: int) -> Sequence[_T]:
    """Of a list that is too long to show. Both its ends stay."""
    return rows if len(rows) <= most else [rows[round(n * (len(rows) - 1) / (most - 1))] for n in range(most)]


def setting(path: str, value: Any) -> str:
    """A parameter's value in full, since it is what one would type to run the design."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value if isinstance(value, str) else json.dumps(value)
    return str(value) if path.endswith("bus") else f"{value:,.10g} {unit(path)}".strip()


def design(parameters: Mapping[str, Any]) -> str:
    """Such as "bess with 500 kW and 2,000 kWh at bus 5". Of several devices, those of no size are left out."""
    owners: dict[str, dict[str, Any]] = {}
    for path, value in parameters.items():
        owner, _, key = path.removeprefix("components.").removeprefix("controllers.").rpartition(".")
        owners.setdefault(owner, {})[key] = value
    sized = {owner: [given[key] for key in _SIZES if key in given] for owner, given in owners.items()}
    built = [owner for owner, sizes in sized.items() if any(sizes) or not sizes or len(owners) == 1]
    return "; ".join(_device(owner, owners[owner]) for owner in built) or "nothing built"


def _device(name: str, given: Mapping[str, Any]) -> str:
    sizes = listed(setting(key, given[key]) for key in _SIZES if key in given)
    place = f"at bus {setting('bus', given['bus'])}" if "bus" in given else ""
    rest = ", ".join(f"{words(key)} {setting(key, v)}" for key, v in given.items() if key not in (*_SIZES, "bus"))
    return " ".join(filter(None, [name, sizes and f"with {sizes}", place, rest and f"({rest})"]))
