"""Small scenarios for the tests of reduced models."""

import numpy as np

import cosim
from cosim.engine.inputs import Inputs
from cosim.studies.models import build_model

BATTERY = {"type": "battery", "power_kw": 40, "energy_kwh": 160, "soc_initial": 0.5}
SELF_CONSUMPTION = {"components.bess": BATTERY, "controllers.rule": {"type": "self_consumption", "target": "bess"}}


def site(days=28, changes=None, start="2023-01-02", timezone="UTC", extra_h=0):
    """One bus with a load and PV whose days all differ."""
    rng, hour = np.random.default_rng(1), np.arange(24 * days + 48) % 24
    by_day = rng.random((2, days + 2)).repeat(24, axis=1)
    demand = 40 + 40 * by_day[0] + 25 * np.exp(-((hour - 19) ** 2) / 8) + rng.random(len(hour))
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0).round(12) * (0.2 + 0.8 * by_day[1])
    scenario = {
        "time": {"start": start, "duration": f"{days}d {extra_h}h", "step": "1h", "timezone": timezone},
        "series": {"demand": {"values": demand, "repeat": True}, "sun": {"values": sun, "repeat": True}},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": 0.3, "export_price_per_kwh": 0.05},
            "house": {"type": "load", "p_kw": "demand"},
            "solar": {"type": "pv", "rated_kw": 150, "profile": "sun"},
        },
    }
    return cosim.load(scenario, changes)


def model_of(scenario, **entry):
    scenario = scenario.override({"reduce": {"model": entry}})
    return build_model("model", scenario, Inputs(scenario))


def reduced(scenario, **entry):
    return model_of(scenario, **entry).evaluate(scenario).summary


def full(scenario):
    return cosim.Simulation(scenario, record=[]).run().summary
