"""Small scenarios for tests."""

from unittest import mock

import numpy as np

import cosim

STAGES = [
    {"until_soc": 0.60, "c_rate": 0.25},
    {"until_soc": 0.75, "c_rate": 0.15},
    {"until_soc": 0.95, "c_rate": 0.10},
    {"until_soc": 1.00, "c_rate": 0.05},
]
FEEDER = {"case": "case33bw"}


def scenario(hours=1, step="1h", start="2023-01-02", timezone="UTC", values=None, **sections):
    """`values` gives series as lists, one value a step."""
    series = {name: {"values": list(listed)} for name, listed in (values or {}).items()}
    time = {"start": start, "duration": f"{hours}h", "step": step, "timezone": timezone}
    return cosim.load({"time": time, **sections, "series": series | sections.get("series", {})})


def run(*arguments, **sections):
    return cosim.run(scenario(*arguments, **sections))


def after_each_chunk(act):
    """Within the block, a run calls `act` with the steps that it has done."""
    return mock.patch("cosim.progress.Progress.reach", lambda bar, done: act(done))


def battery(**keys):
    """Lossless unless the keys say otherwise."""
    sizes = {"power_kw": 100, "energy_kwh": 100, "charge_efficiency": 1, "discharge_efficiency": 1}
    return {"type": "battery", **sizes, **keys}


def schedule(target, p_kw, **keys):
    return {"type": "schedule", "target": target, "p_kw": p_kw, **keys}


def random_scenario(seed, hours=48, closed_loop=False, outages=False):
    """Every kind of device on the 33-bus feeder, with random sizes, places and requests."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(rng.uniform(low, high))

    def store(**keys):
        efficiencies = {"charge_efficiency": between(0.8, 1), "discharge_efficiency": between(0.8, 1)}
        window = {"soc_min": between(0, 0.3), "soc_max": between(0.7, 1), "soc_initial": between(0.3, 0.7)}
        return {"power_kw": between(50, 400), "energy_kwh": between(100, 1500), **efficiencies, **window, **keys}

    values = {name: rng.uniform(0, 1, hours) for name in ("demand", "sun", "breeze")}
    values |= {"plan": rng.uniform(-500, 500, hours), "output": rng.uniform(-400, 200, hours).clip(max=0)}
    components = {
        "plant": {"type": "load", "p_kw": between(0, 300), "profile": "breeze", "power_factor": between(0.8, 1)},
        "solar": {"type": "pv", "rated_kw": between(100, 1500), "rated_kva": 1600, "profile": "sun"},
        "turbine": {"type": "wind", "rated_kw": between(0, 800), "profile": "breeze"},
        "bess": {"type": "battery", **store(charge_stages=STAGES, grid_forming=outages)},
        "engine": {"type": "generator", "p_min_kw": 50, "p_max_kw": 300, "min_up_h": 2, "ramp_up_kw_per_h": 150},
        "village": {
            "type": "microgrid",
            "load": {"p_kw": between(50, 200), "profile": "demand"},
            "pv": {"rated_kw": between(50, 300), "profile": "sun"},
            "battery": store(),
            "rules": {"preset_soc": 0.4},
        },
    }
    components["engine"]["grid_forming"] = outages and bool(rng.integers(2))
    for entry in components.values():
        entry["bus"] = int(rng.integers(1, 33))
    controllers = {"dispatch": schedule("bess", "plan"), "commit": schedule("engine", "output")}
    if closed_loop:
        controllers["droop"] = Droop(target="solar")
    lines = [f"line.{number}" for number in rng.choice(32, 3, replace=False)]
    failing = ["grid", "solar", "bess", *lines] if outages else []
    events = [{"outage": name, "failures_per_year": 700, "repair_time": "4h", "seed": seed} for name in failing]
    network = FEEDER | {"load_profile": "demand"}
    return scenario(
        hours, values=values, network=network, components=components, controllers=controllers, events=events
    )


class Droop(cosim.Controller):
    """Reactive power in proportion to the voltage's error."""

    settles = True
    per_target = True
    kvar_per_pu: float = 5000.0
    most_kvar: float = 400.0

    vm_pu = cosim.reads("{target}.vm_pu")
    request_kvar = cosim.writes("{target}.request_kvar")
    calls = cosim.signal()

    @cosim.compiled
    def control(self, clock):
        self.calls += 1
        if self.vm_pu > 0:
            self.request_kvar = min(max(self.kvar_per_pu * (self.vm_pu - 1), -self.most_kvar), self.most_kvar)
