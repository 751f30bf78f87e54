"""Charging sessions for tests, and slow, obvious ways to serve them."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

START = pd.Timestamp("2023-01-02")
HABITS = {
    "cars": 6,
    "arrival_hour": {"mean": 18, "deviation": 2},
    "stay_h": {"mean": 11, "deviation": 3},
    "energy_kwh": {"mean": 14, "deviation": 8},
}


def cars(rows, power_kw=10, **keys):
    """`rows` has the arrival and the departure in hours from the start, and the energy in kWh."""
    arrival, departure, kwh = np.array(rows, float).T
    times = (START + pd.to_timedelta(np.rint(hours * 3600), "s") for hours in (arrival, departure))
    data = pd.DataFrame(dict(zip(("in", "out", "kWh"), (*times, kwh), strict=True)))
    sessions = {"data": data, "arrival": "in", "departure": "out", "energy": "kWh"}
    return {"type": "ev_charging", "power_kw": power_kw, "sessions": sessions, **keys}


def random_rows(seed, count, hours):
    """Sessions to the second, that end within so many hours and fit into their stays at 10 kW."""
    rng = np.random.default_rng(seed)
    arrival, departure = np.sort(rng.integers(0, hours * 3600, (2, count)), axis=0) / 3600
    return np.column_stack([arrival, departure, np.minimum(rng.uniform(2, 40, count), 9 * (departure - arrival))])


def best_plan(rows, hours, value, room_kw=None, power_kw=10):
    """By a linear program on hourly steps: the highest sum of the energies times their `value` in each hour."""
    arrival, departure, kwh = np.array(rows, float).T[:, :, None]
    present = np.clip(np.minimum(departure, np.arange(hours) + 1) - np.maximum(arrival, np.arange(hours)), 0, 1)
    matrix, most = np.kron(np.eye(len(kwh)), np.ones(hours)), kwh.ravel()
    if room_kw is not None:
        matrix, most = np.vstack([matrix, np.tile(np.eye(hours), len(kwh))]), [*most, *np.broadcast_to(room_kw, hours)]
    bounds = [(0, power_kw * share) for share in present.ravel()]
    return -linprog(-np.tile(np.broadcast_to(value, hours), len(kwh)), matrix, most, bounds=bounds).fun
