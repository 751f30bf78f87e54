"""Seeded years with other networks, rules, devices, steps and tariffs, for `reduction.py`.

Each is a year of `random_feeders.py` with some changes. The IEEE feeders are taken from the folder COSIM_FEEDERS.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from studies.random_feeders import random_feeder

Changes = dict[str, Any]
_WEATHER = {"series.site": {"builtin": "tmy3-greensboro"}}
_SPREAD = {"arrival_hour": (18, 2), "stay_h": (12, 3), "energy_kwh": (15, 8)}
_SESSIONS = {key: {"mean": mean, "deviation": deviation} for key, (mean, deviation) in _SPREAD.items()}
_HEAT_PUMP = {"power_kw": 400, "backup_kw": 400, "heat_loss_kw_per_k": 35, "thermal_mass_kwh_per_k": 1500}
DEMAND_CHARGES = {
    "components.grid.demand_charges": [
        {"rate_per_kw": 6, "ratchet": {"share": 0.8}},
        {
            "hours": "16-21",
            "weekdays": "weekdays",
            "tiers": [{"up_to_kw": 1500, "rate_per_kw": 14}, {"rate_per_kw": 9}],
        },
    ],
    "components.grid.fixed_charge_per_month": 300,
}
_QUARTER_HOURS = {"time.step": "15min"} | {f"series.{name}.step": "1h" for name in ("load", "sun", "wind", "price")}
_EVENTS = [
    {"outage": "grid", "failures_per_year": 4, "repair_time": "3h"},
    {"at": "2016-02-08", "duration": "10d", "open": "line.6"},
    {"at": "2016-02-08", "duration": "10d", "close": "line.32"},
]
_TIERS = {"components.grid.tiers": [{"up_to_kwh": 400_000, "price_per_kwh": 0.25}, {"price_per_kwh": 0.18}]}


class VoltageSupport(cosim.Controller):
    """In Python: discharges while its voltage is low, and charges while it is high."""

    vm_pu = cosim.reads("{target}.vm_pu")
    usual_pu = cosim.state(0.98)
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock: cosim.Clock) -> None:
        self.usual_pu += 0.02 * (self.vm_pu - self.usual_pu)
        self.request_kw = 8_000 * (self.vm_pu - self.usual_pu)


def year(seed: int, rule: str, changes: Callable[[dict[str, Any]], Changes] | Changes) -> cosim.Scenario:
    base = random_feeder(seed, rule)
    return cosim.load(base, changes(base) if callable(changes) else changes)


def _rule(kind: str, target: Any = "bess", **keys: Any) -> dict[str, Any]:
    return {"type": kind, "target": target, **keys}


def _load_kw(base: dict[str, Any], share: float) -> float:
    return 3715 * float(np.quantile(base["series"]["load"]["values"], share))


def _moved(network: dict[str, Any], buses: list[Any], size: float = 1.0) -> Callable[[dict[str, Any]], Changes]:
    """To another network, with the devices' sizes scaled."""

    def changes(base: dict[str, Any]) -> Changes:
        moved: Changes = {"network": network}
        for name in ("solar", "turbine", "bess"):
            device = base["components"][name]
            moved[f"components.{name}.bus"] = buses[device["bus"] % len(buses)]
            moved |= {f"components.{name}.{key}": size * device[key] for key in device if "_kw" in key}
        return moved

    return changes


def ieee(file: str, controls: str) -> dict[str, Any] | None:
    found = sorted(Path(folder).rglob(file)) if (folder := os.environ.get("COSIM_FEEDERS")) else []
    return {"file": str(found[0]), "load_profile": "load", "controls": controls} if found else None


def cases() -> dict[str, tuple[str, Any]]:
    """By name: the rule of `random_feeder`, and the changes."""
    european = {"case": "ieee_european_lv_asymmetric", "unbalanced": True, "load_profile": "load"}
    cigre = {"case": "create_cigre_network_mv", "load_profile": {"series": "load", "scale": 0.8}}
    simbench = _moved({"simbench": "1-MV-rural--0-sw"}, [15, 40, 60, 68, 90], 3)
    plants = ["solar", "turbine"]
    found: dict[str, tuple[str, Any]] = {
        "volt-var and volt-watt": (
            "time_of_use",
            {"controllers.var": _rule("volt_var", plants), "controllers.watt": _rule("volt_watt", plants)},
        ),
        "export limit": ("self_consumption", {"controllers.cap": _rule("export_limit", plants, limit_kw=100)}),
        "demand_threshold": (
            "time_of_use",
            lambda base: {"controllers.rule": _rule("demand_threshold", threshold_kw=_load_kw(base, 0.8))},
        ),
        "dess": ("arbitrage", {"controllers.rule": _rule("dess", contract_price_per_kwh=0.08, preset_soc=0.3)}),
        "peak shaving on a line": (
            "peak_shaving",
            {"components.bess.bus": 29, "controllers.rule": _rule("peak_shaving", branch="line.4")},
        ),
        "a Python rule on the voltage": ("time_of_use", {"controllers.rule": VoltageSupport(target="bess")}),
        "three batteries, two rules": (
            "arbitrage",
            {
                "components.second": {"type": "battery", "bus": 17, "power_kw": 200, "energy_kwh": 2400},
                "components.third": {"type": "battery", "bus": 30, "power_kw": 400, "energy_kwh": 400},
                "controllers.own": _rule("self_consumption", ["second", "third"]),
            },
        ),
        "cars and heat pumps, controlled": (
            "time_of_use",
            _WEATHER
            | {
                "components.cars": {
                    "type": "ev_charging",
                    "bus": 16,
                    "power_kw": 11,
                    "random_sessions": {"cars": 80, "probability": 0.6, **_SESSIONS},
                },
                "components.heat": {"type": "heat_pump", "bus": 30, "weather": "site", **_HEAT_PUMP},
                "controllers.charging": _rule("smart_charging", "cars", cheapest=True),
                "controllers.heating": _rule("preheating", "heat"),
            },
        ),
        "day_ahead within limits": ("day_ahead", {"controllers.rule.keep_limits": True, "network.vm_min_pu": 0.92}),
        "day_ahead for loss, on persistence": (
            "day_ahead",
            {"controllers.rule.objective": "loss", "controllers.rule.forecast": {"kind": "persistence"}},
        ),
        "day_ahead, free end": ("day_ahead", {"controllers.rule.end_soc": "free"}),
        "outages and switching": ("arbitrage", {"events": _EVENTS}),
        "CIGRE MV": ("arbitrage", _moved(cigre, [3, 6, 9, 11, 14], 2)),
        "SimBench MV, 15 min": ("self_consumption", lambda base: simbench(base) | _QUARTER_HOURS),
        "European LV, unbalanced": ("arbitrage", _moved(european, [225, 502, 629, 817, 906], 0.02)),
        "demand charges, time_of_use": (
            "time_of_use",
            DEMAND_CHARGES | _TIERS | {"components.grid.price_per_kwh": None},
        ),
        "demand charges, peak_shaving": ("peak_shaving", DEMAND_CHARGES | {"controllers.rule.limit_kw": None}),
        "demand charges, day_ahead": ("day_ahead", DEMAND_CHARGES),
        "net metering": (
            "time_of_use",
            {"components.grid.metering": "net_metering", "components.grid.export_price_per_kwh": None},
        ),
    }
    for name, controls in (("taps held", "fixed"), ("regulators", "native")):
        if network := ieee("IEEE123Master.dss", controls):
            found[f"IEEE 123, {name}"] = "arbitrage", _moved(network, [48, 65, 76, 300, 83], 0.8)
        if network := ieee("IEEE13Nodeckt.dss", controls):
            found[f"IEEE 13, {name}"] = "time_of_use", _moved(network, [671, 675, 680, 633, 692], 0.8)
    if network := ieee("Master-unbal.dss", "fixed"):
        found["IEEE 8500, taps held"] = "arbitrage", _moved(network, ["m1047515", "m1069310", "l2879062"], 0.3)
    return found
