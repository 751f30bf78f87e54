"""Named presets of prices and properties. A name ends in the year of its figures, which never change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

_BILEVEL = (
    "Li, Wang, Chen and Wu, 'Optimal planning of energy storage system in active distribution system based on "
    "fuzzy multi-objective bi-level optimization' (2018), Table 2"
)
_POINT_ESTIMATE = (
    "Xia, Luo, Chan, Bu and Li, 'Optimal sizing of energy storage system for power grid planning with "
    "intermittent wind generations' (2018), Table 2"
)
_MARKOV = "Hong and Wu, 'Markov Model-Based Energy Storage System Planning in Power Systems' (2019), nomenclature"
_ASSUMED = "A round assumption for a first study, not a quotation"


@dataclass(frozen=True)
class Technology:
    """`costs` holds keys of a device's `costs`, and `properties` keys of the device itself."""

    description: str
    currency: str
    source: str
    costs: Mapping[str, Any]
    properties: Mapping[str, float] = field(default_factory=dict)


def _cells(charge: float, discharge: float, soc_min: float, soc_max: float) -> dict[str, float]:
    return {"charge_efficiency": charge, "discharge_efficiency": discharge, "soc_min": soc_min, "soc_max": soc_max}


def _in_yuan(
    description: str, per_kw: float, per_kwh: float, fixed: float, per_mw_hour: float, life: float, *cells: float
) -> Technology:
    efficiency, soc_min, soc_max = cells
    costs = {
        "capital_per_kw": per_kw,
        "capital_per_kwh": per_kwh,
        "om_per_kw_year": fixed,
        "om_per_kw_hour": per_mw_hour / 1000,
        "life_years": life,
    }
    return Technology(description, "CNY", _BILEVEL, costs, _cells(efficiency, efficiency, soc_min, soc_max))


def _in_dollars(
    description: str, per_kw: float, per_kwh: float, per_mwh_year: float, life: float, efficiency: float
) -> Technology:
    costs = {
        "capital_per_kw": per_kw,
        "capital_per_kwh": per_kwh,
        "om_per_kwh_year": per_mwh_year / 1000,
        "life_years": life,
    }
    return Technology(description, "USD", _POINT_ESTIMATE, costs, _cells(efficiency, efficiency, 0.1, 0.9))


STORAGE_TECHNOLOGIES: Mapping[str, Technology] = {
    "lead-acid-cny-2018": _in_yuan("Lead-acid", 2835.0, 4635.0, 25.5, 2.775, 10.0, 0.80, 0.3, 0.7),
    "sodium-sulfur-cny-2018": _in_yuan("Sodium-sulfur", 2745.0, 2145.6, 27.0, 13.5, 15.0, 0.85, 0.1, 0.9),
    "lithium-ion-cny-2018": _in_yuan("Lithium-ion", 3472.5, 5962.5, 51.75, 15.75, 12.5, 0.90, 0.2, 0.8),
    "lead-acid-usd-2018": _in_dollars("Lead-acid", 225.0, 150.0, 155.0, 15.0, 0.90),
    "zinc-bromine-usd-2018": _in_dollars("Zinc-bromine flow", 175.0, 400.0, 100.0, 20.0, 0.85),
    "sodium-sulfur-usd-2018": _in_dollars("Sodium-sulfur", 150.0, 250.0, 100.0, 20.0, 0.85),
    "superconducting-usd-2018": _in_dollars("Superconducting magnetic", 300.0, 500.0, 100.0, 30.0, 0.92),
    "battery-usd-2019": Technology(
        "A battery of unnamed chemistry, overhauled once",
        "USD",
        _MARKOV,
        {
            "capital_per_kw": 175.0,
            "capital_per_kwh": 305.0,
            "om_per_kw_year": 15.0,
            "replacement_per_kwh": 30.0,
            "replacement_at_years": (5.0,),
            "life_years": 20.0,
        },
        {"charge_efficiency": 0.85, "discharge_efficiency": 1.0},
    ),
}

GENERATION_TECHNOLOGIES: Mapping[str, Technology] = {
    "pv-usd-2026": Technology(
        "Commercial PV", "USD", _ASSUMED, {"capital_per_kw": 1200.0, "om_per_kw_year": 18.0, "life_years": 25.0}
    ),
    "wind-usd-2026": Technology(
        "Onshore wind", "USD", _ASSUMED, {"capital_per_kw": 1700.0, "om_per_kw_year": 45.0, "life_years": 25.0}
    ),
}
