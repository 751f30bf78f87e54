"""Seeded years of the 33-bus feeder with random profiles, PV, wind and battery, for `reduction.py`.

The profiles are SimBench's, as hourly means. Rules that trade get a made-up spot price: net load plus noise.
"""

import functools
from typing import Any

import numpy as np

import cosim
from cosim.arrays import Floats
from cosim.engine.inputs import Inputs

RULES = (None, "self_consumption", "peak_shaving", "time_of_use", "arbitrage", "day_ahead")
_TIME = {"start": "2016-01-01", "duration": "365d", "step": "1h"}
_HOURS, _PEAK_LOAD_KW = 8760, 3715
_BUSES = (5, 13, 17, 24, 29, 32)
_TARIFF = [{"hours": "8-20", "weekdays": "weekdays", "price_per_kwh": 0.32}]
_TIME_OF_USE = {"type": "grid", "price_per_kwh": 0.25, "export_price_per_kwh": 0.05, "tariff": _TARIFF}
_SPOT = {"type": "grid", "price_per_kwh": "price", "export_price_per_kwh": "price"}


def random_feeder(seed: int, rule: str | None) -> dict[str, Any]:
    """With no rule, it has no battery."""
    rng = np.random.default_rng(seed)

    def profile(*words: str) -> Floats:
        return _profiles()[rng.choice([name for name in _profiles() if all(word in name for word in words)])]

    load = profile("load.lv", "pload") + rng.random() * profile("load.G", "pload")
    series = {"load": load / load.max(), "sun": profile("PV"), "wind": profile("WP")}
    pv_kw, wind_kw = rng.uniform(500, 3000), rng.choice([0, rng.uniform(500, 2000)])
    pv_bus, wind_bus, battery_bus = rng.choice(_BUSES, 3).tolist()
    power_kw, hours = rng.uniform(250, 750), rng.uniform(2, 5)
    net_kw = _PEAK_LOAD_KW * series["load"] - pv_kw * series["sun"] - wind_kw * series["wind"]
    noise = np.convolve(rng.normal(size=_HOURS), np.ones(6) / np.sqrt(6), "same")
    series["price"] = 0.1 + 0.03 * (net_kw - net_kw.mean()) / net_kw.std() + 0.02 * noise
    settings: dict[str | None, dict[str, Any]] = {
        "peak_shaving": {"limit_kw": float(np.quantile(net_kw, 0.97))},
        "time_of_use": {"charge": {"hours": "23-7"}, "discharge": {"hours": "16-21"}},
        "arbitrage": {"charge_below_per_kwh": 0.075, "discharge_above_per_kwh": 0.125},
        "day_ahead": {"keep_limits": False},
    }
    battery = {"type": "battery", "bus": battery_bus, "power_kw": power_kw, "energy_kwh": power_kw * hours}
    return {
        "time": _TIME,
        "network": {"case": "case33bw", "load_profile": "load"},
        "series": {name: {"values": values} for name, values in series.items()},
        "components": {
            "grid": _SPOT if rule in ("arbitrage", "day_ahead") else _TIME_OF_USE,
            "solar": {"type": "pv", "bus": pv_bus, "rated_kw": pv_kw, "profile": "sun"},
            "turbine": {"type": "wind", "bus": wind_bus, "rated_kw": wind_kw, "profile": "wind"},
            **({"bess": battery} if rule else {}),
        },
        "controllers": {"rule": {"type": rule, "target": "bess", **settings.get(rule, {})}} if rule else {},
    }


@functools.cache
def _profiles() -> dict[str, Floats]:
    """Each per unit of its peak."""
    profiles = Inputs(cosim.load({"time": _TIME, "network": {"simbench": "1-MV-rural--0-sw"}})).network.profiles
    if profiles is None:
        raise AssertionError("the SimBench grid has no profiles")
    hourly = profiles.shapes[:, : 4 * _HOURS].reshape(-1, _HOURS, 4).mean(axis=2)
    return dict(zip(profiles.name.tolist(), hourly / hourly.max(axis=1, keepdims=True), strict=True))
