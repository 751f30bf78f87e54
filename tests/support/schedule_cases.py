"""Small scheduling cases, and their optima by methods that share nothing with the schedulers."""

import itertools

import numpy as np

STAGES = [
    {"until_soc": 0.60, "c_rate": 0.25},
    {"until_soc": 0.75, "c_rate": 0.15},
    {"until_soc": 0.95, "c_rate": 0.10},
    {"until_soc": 1.00, "c_rate": 0.05},
]


def site(load_kw, price=0.0, export_price=0.0, grid=None, step="1h", **battery):
    """One bus with a load, which may be negative, and a battery of 100 kWh and 25 kW."""
    load_kw = np.array(load_kw, float)
    minutes = len(load_kw) * {"1h": 60, "15min": 15}[step]
    series = {"load": load_kw.clip(0), "sun": (-load_kw).clip(0) / 1000, "price": price, "export": export_price}
    return {
        "time": {"start": "2023-01-02", "duration": f"{minutes}min", "step": step},
        "series": {name: {"values": np.broadcast_to(x, len(load_kw)).tolist()} for name, x in series.items()},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": "price", "export_price_per_kwh": "export", **(grid or {})},
            "house": {"type": "load", "p_kw": "load"},
            "solar": {"type": "pv", "rated_kw": 1000, "profile": "sun"},
            "bess": {"type": "battery", "power_kw": 25, "energy_kwh": 100, **battery},
        },
    }


def feeder(demand, buses=(17,), **battery):
    """The 33-bus feeder, with a battery `bN` of 2,000 kWh and 500 kW at each bus N."""
    entry = {"type": "battery", "power_kw": 500, "energy_kwh": 2000, **battery}
    return {
        "time": {"start": "2023-01-02", "duration": f"{len(demand)}h", "step": "1h"},
        "network": {"case": "case33bw", "load_profile": "demand"},
        "series": {"demand": {"values": list(demand)}},
        "components": {f"b{bus}": {**entry, "bus": bus} for bus in buses},
    }


def hours_to_charge(soc, battery):
    """From empty, at the fastest that the stages and the rating allow."""
    stages = battery.get("charge_stages") or [{"until_soc": 1.0, "c_rate": np.inf}]
    ends = np.array([0, *(stage["until_soc"] for stage in stages)])
    rates = np.minimum([stage["c_rate"] for stage in stages], battery["power_kw"] / battery["energy_kwh"])
    return np.interp(soc, ends, np.append(0, np.cumsum(np.diff(ends) / rates / battery.get("charge_efficiency", 0.95))))


def power_between(before, after, battery):
    """The mean power of an hour that takes the state of charge from one value to another; NaN if none can."""
    change_kwh = (after - before) * battery["energy_kwh"]
    efficiencies = battery.get("charge_efficiency", 0.95), battery.get("discharge_efficiency", 0.95)
    power_kw = np.where(change_kwh > 0, change_kwh / efficiencies[0], change_kwh * efficiencies[1])
    too_slow = hours_to_charge(after, battery) - hours_to_charge(before, battery) > 1 + 1e-9
    return np.where(too_slow | (power_kw < -battery["power_kw"] - 1e-9), np.nan, power_kw)


def least_by_dynamic_programming(cost_of, steps, battery, levels=401, combine=np.add):
    """Over every cyclic trajectory on a grid of states. `cost_of(step, power_kw)` takes arrays."""
    soc = np.linspace(0, 1, levels)
    power_kw = power_between(soc[:, None], soc[None], battery)
    start = np.abs(soc - battery.get("soc_initial", 0.5)).argmin()
    best = np.where(np.arange(levels) == start, 0.0, np.inf)
    for step in range(steps):
        best = np.nan_to_num(combine(best[:, None], cost_of(step, power_kw)), nan=np.inf, posinf=np.inf).min(axis=0)
    return best[start]


def every_trajectory(steps, battery, levels):
    """The powers [n, step] and states [n, step + 1] of every feasible cyclic trajectory on a grid of states."""
    start = battery.get("soc_initial", 0.5)
    soc = np.array([(start, *between, start) for between in itertools.product(levels, repeat=steps - 1)])
    power_kw = power_between(soc[:, :-1], soc[:, 1:], battery)
    feasible = ~np.isnan(power_kw).any(axis=1)
    return power_kw[feasible], soc[feasible]
