"""Small systems for the tests of commitment and of expected costs."""

import builders

from cosim.engine.inputs import Inputs
from cosim.studies.models import build_model

DEMAND = [60, 50, 90, 150, 170, 110]


def generator(**keys):
    return {"type": "generator", **keys}


def island(hours=6, step="1h", demand=DEMAND, **sections):
    """Three units, wind and a battery on their own. `components` adds to them, or replaces one."""
    components = {
        "grid": {"type": "grid", "connected": False},
        "town": {"type": "load", "p_kw": "demand"},
        "farm": {"type": "wind", "rated_kw": 60, "profile": "wind"},
        "base": generator(
            p_min_kw=20, p_max_kw=110, cost_per_h=8, cost_per_kwh=1, cost_per_kw2_h=0.002, ramp_up_kw_per_h=70,
            initial_on_h=3, min_up_h=2, grid_forming=True,
        ),
        "middle": generator(
            p_min_kw=15, p_max_kw=60, cost_per_h=20, cost_per_kwh=2, start_cost=10, cold_start_cost=25, cold_after_h=3,
            stop_cost=2, min_up_h=3, min_down_h=2, reserve_cost_per_kwh=0.05,
        ),
        "peak": generator(p_max_kw=50, cost_per_h=30, cost_per_kwh=4, start_cost=5, quick_start=True),
        "bess": {
            "type": "battery", "power_kw": 20, "energy_kwh": 40, "charge_efficiency": 0.9, "soc_min": 0.1,
            "costs": {"capital_per_kw": 5000, "capital_per_kwh": 7000},
        },
    }  # fmt: skip
    series = {
        "demand": {"values": demand, "step": "1h", "repeat": True},
        "wind": {"values": [0.5, 0.9, 0.2, 0.1, 0.3], "step": "1h", "repeat": True},
    }
    defaults = {
        "commitment": {"reserve": {"up": {"load_share": 0.1}}},
        "controllers": {"operator": {"type": "commitment"}},
    }
    merged = {"components": components | sections.get("components", {}), "series": series | sections.get("series", {})}
    return builders.scenario(hours, step, **(defaults | sections | merged))


def model_of(scenario, **entry):
    scenario = scenario.override({"reduce.model": entry})
    return build_model("model", scenario, Inputs(scenario))


def outcome_of(scenario, **entry):
    return model_of(scenario, **entry).evaluate(scenario)
