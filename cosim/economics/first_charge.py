"""The energy that a battery starts with and does not put back. No cost counts it, so it can pass for a saving."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cosim.device import roles
from cosim.economics.costs import Devices
from cosim.economics.tariff import PRICE_KEYS
from cosim.formatting import money, number
from cosim.notes import Note

Summary = Mapping[str, float]
REMEDY = "Set soc_initial to where the battery ends, or run for longer"
_SHARE_OF_A_SAVING = 0.2  # a week of daily cycles from half full stays below this
_LEAST_SHARE_OF_COST, _LEAST_SHARE_OF_IMPORT = 0.001, 0.05
_SHARE_OF_SUPPLY = 0.2
_SHORTEST_RUN_H = 24  # nobody takes the cost of a few hours as typical


class Drain(NamedTuple):
    """A run's summary, and by how many kWh each battery ends emptier than it starts."""

    summary: Summary
    by_battery_kwh: Mapping[str, float]

    @classmethod
    def of(cls, devices: Devices, summary: Summary) -> "Drain":
        stores = {name: vars(device) for name, device in devices.items() if device.role == roles.STORAGE}
        return cls.of_stores(stores, summary)

    @classmethod
    def of_stores(cls, stores: Mapping[str, Mapping[str, Any]], summary: Summary) -> "Drain":
        """From each battery's parameters. Where they are unknown, as in an older file, net discharge stands in."""

        def drained_kwh(name: str, store: Mapping[str, Any]) -> float:
            if not all(isinstance(store.get(key), int | float) for key in ("soc_initial", "energy_kwh")):
                return summary[f"{name}.discharged_kwh"] - summary[f"{name}.charged_kwh"]
            return float((store["soc_initial"] - summary[f"{name}.soc_final"]) * store["energy_kwh"])

        known = {name: store for name, store in stores.items() if f"{name}.soc_final" in summary}
        return cls(summary, {name: max(drained_kwh(name, store), 0.0) for name, store in known.items()})

    @property
    def kwh(self) -> float:
        return sum(self.by_battery_kwh.values())

    def note(self, consequence: str) -> Note:
        name = max(self.by_battery_kwh, key=self.by_battery_kwh.__getitem__)
        subject = "It ends" if self.by_battery_kwh[name] == self.kwh else "It and the other batteries end"
        text = f"{subject} {number(self.kwh)} kWh below the first charge, which is free. {consequence}"
        return Note("first_charge", text, REMEDY, f"components.{name}")


def notes_on_cost(devices: Devices, summary: Summary) -> Iterator[Note]:
    """Warn if energy has a price, and the first charge supplies much of the run's energy for free."""
    if summary["hours"] < _SHORTEST_RUN_H or not summary.get("discharged_kwh"):
        return
    drain, used_kwh = Drain.of(devices, summary), summary["demand_kwh"] + summary["export_kwh"]
    if drain.kwh > _SHARE_OF_SUPPLY * used_kwh > 0 and (summary.get("fuel_cost") or _has_prices(devices)):
        share = min(drain.kwh / used_kwh, 1)
        yield drain.note(f"That is about {share:.0%} of the demand and export, so the run's cost is too low")


def with_saving(notes: list[Note], own: Drain, other: Drain, other_name: str) -> list[Note]:
    """A run's notes, and one more if much of what it saves beside another run is only its first charge.

    That one takes the place of the note on the run's own cost.
    """
    found = list(_notes_on_saving(own, other, other_name))
    return [*(note for note in notes if note.code != "first_charge"), *found] if found else notes


def _notes_on_saving(own: Drain, other: Drain, other_name: str) -> Iterator[Note]:
    def fall(key: str) -> float:
        return other.summary.get(key, 0.0) - own.summary.get(key, 0.0)

    if own.summary["failed_steps"] or other.summary["failed_steps"] or not (free_kwh := own.kwh - other.kwh) > 0:
        return
    if cost := max(abs(run.summary["operating_cost"]) for run in (own, other)):
        # A free kWh is worth the mean price, or else its share of all that the extra discharge saves.
        saving = fall("operating_cost")
        price = max(_mean_price(other.summary), saving / max(-fall("discharged_kwh"), free_kwh))
        worth, least, what = free_kwh * price, _LEAST_SHARE_OF_COST * cost, f"{money(saving)} in operating cost"
    else:
        saving = fall("import_kwh")
        worth, least = free_kwh, _LEAST_SHARE_OF_IMPORT * other.summary["import_kwh"]
        what = f"{number(saving)} kWh of import"
    if saving > least and worth > _SHARE_OF_A_SAVING * saving:
        share = "all" if worth >= 0.995 * saving else f"about {worth / saving:.0%}"
        yield own.note(f"That explains {share} of the saving of {what} against {other_name}")


def _mean_price(summary: Summary) -> float:
    return summary.get("energy_cost", 0.0) / summary["import_kwh"] if summary["import_kwh"] > 0 else 0.0


def _has_prices(devices: Devices) -> bool:
    grids = (vars(device) for device in devices.values() if device.role == roles.GRID)
    prices = (grid.get(key, 0) for grid in grids for key in (*PRICE_KEYS, "tariff", "tiers", "urdb"))
    return any(not (isinstance(price, int | float | list | None) and not price) for price in prices)
