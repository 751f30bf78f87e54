"""Summary keys, changes and designs in a reader's words."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from cosim.formatting import (
    change_percent,
    differs,
    is_money,
    listed,
    network_changes,
    percent,
    quantity,
    setting,
    signed,
    unit,
)

_T = TypeVar("_T")
MONEY = "scenario's currency"
_UNIT_ENDINGS = ("_per_kwh", "_kwh", "_kw", "_kvar", "_kva", "_pu", "_percent", "_years", "_l")
SIZES = ("power_kw", "rated_kw", "p_max_kw", "energy_kwh")
_LABELS = {
    "bill_cost": "utility bill",
    "capital_cost": "capital",
    "charged_kwh": "storage charged",
    "deferral_benefit": "deferred upgrades",
    "demand_cost": "demand charge",
    "discharged_kwh": "storage discharged",
    "expected_vm_max_pu": "highest expected voltage",
    "expected_vm_min_pu": "lowest expected voltage",
    "fixed_cost": "fixed charge",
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
    "ratchet_carryover_cost": "added by the ratchet in later years",
    "storage_kw": "storage power",
    "soc": "state of charge",
    "soc_final": "final state of charge",
    "unbalance_max_percent": "highest unbalance",
    "unserved_hours": "time with unserved demand",
    "unserved_kwh": "unserved demand",
    "variable_om_cost": "variable O&M",
    "vm_max_pu": "highest voltage",
    "vm_min_pu": "lowest voltage",
    "vm_pu": "voltage",
    "voltage_violation_hours": "time outside voltage limits",
}


def words(key: str) -> str:
    """`bess.charged_kwh` is "bess charged". The device's name is kept as it is."""
    device, _, last = (
        key.removeprefix("components.").removeprefix("controllers.").removeprefix("network.").rpartition(".")
    )
    stem = next((last.removesuffix(ending) for ending in _UNIT_ENDINGS if last.endswith(ending)), last)
    text = _LABELS.get(last, stem.replace("_", " "))
    return f"{device} {text.removeprefix('storage ')}" if device else text


def label(key: str) -> str:
    """The words for a key, with a capital letter unless they start with a device's name."""
    return words(key) if "." in key.removeprefix("network.") else capitalised(words(key))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def titled(key: str, currency: str = MONEY) -> str:
    """A label with its unit, for an axis or a column."""
    named = currency if is_money(key) else unit(key)
    return f"{label(key)} ({named})" if named else label(key)


def moved(key: str, before: float, after: float) -> str:
    """Such as "lowers losses from 200 kWh to 150 kWh (-25.0%)"."""
    if not differs(before, after):
        return f"leaves {words(key)} at {quantity(after, key)}"
    share = None if key.endswith("_pu") else change_percent(before, after)
    text = f"{'lowers' if after < before else 'raises'} {words(key)} from {quantity(before, key)} to "
    return text + quantity(after, key) + ("" if share is None else f" ({signed(percent(share))})")


def amount(value: float, currency: str = "") -> str:
    """In whole units, such as "12,500 EUR"."""
    return f"{round(value):,} {currency}".strip()


def quoted(name: str) -> str:
    """In a headline, a name such as "points" or "no storage" would read as part of the sentence."""
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"


def evenly(rows: Sequence[_T], most: int) -> Sequence[_T]:
    """At most `most` rows, evenly spaced, with the first and the last."""
    return rows if len(rows) <= most else [rows[round(n * (len(rows) - 1) / (most - 1))] for n in range(most)]


def design(parameters: Mapping[str, Any]) -> str:
    """Such as "bess with 500 kW and 2,000 kWh at bus 5". Of several devices, those of no size are left out."""
    owners: dict[str, dict[str, Any]] = {}
    changes = [text for path, value in parameters.items() for text in network_changes(path, value)]
    for path, value in parameters.items():
        if f"{path}.".startswith("network.set."):
            continue
        owner, _, key = path.removeprefix("components.").removeprefix("controllers.").rpartition(".")
        owners.setdefault(owner, {})[key] = value
    sized = {owner: [given[key] for key in SIZES if key in given] for owner, given in owners.items()}
    built = [owner for owner, sizes in sized.items() if any(sizes) or not sizes or len(owners) + len(changes) == 1]
    return "; ".join([*(_device(owner, owners[owner]) for owner in built), *changes]) or "nothing built"


def _device(name: str, given: Mapping[str, Any]) -> str:
    sizes = listed(setting(key, given[key]) for key in SIZES if key in given)
    place = f"at bus {setting('bus', given['bus'])}" if "bus" in given else ""
    rest = ", ".join(f"{words(key)} {setting(key, v)}" for key, v in given.items() if key not in (*SIZES, "bus"))
    return " ".join(filter(None, [name, sizes and f"with {sizes}", place, rest and f"({rest})"]))
