"""The cars that are plugged in, and how they share power. `ev_charging` and its controller both work on them.

Each car that is plugged in has a row in the state vector. Its slack is the time that it could still wait and yet get
its energy. Where power is short, the cars with the least slack come first: least laxity first, smoothed so that cars
with equal slack share, as in Chen, Kurniawan, Nakahira, Chen and Low, "Smoothed Least-Laxity-First Algorithm for
Electric Vehicle Charging", IEEE Transactions on Smart Grid 13(3), 2022.
"""

import math
from typing import Any

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.jit import compiled

# In this step a car can take `most_kwh`, and is to take `planned_kwh`. `slack_h` is what is left if it takes nothing.
_FIELDS = "arrival_s departure_s power_kw need_kwh most_kwh planned_kwh slack_h spare"
CAR = np.dtype([(name, "f8") for name in _FIELDS.split()], align=True)
_ROUNDING_KWH = 1e-9


def all_cars(numbers: Floats) -> Any:
    """The whole state vector, seen as rows of cars. Only the rows that a component has reserved are cars."""
    return jit.view(numbers, CAR)


@compiled
def planned_kwh(cars: Any) -> float:
    total = 0.0
    for car in cars:
        total += car.planned_kwh
    return total


@compiled
def _part_kwh(car: Any, slack_h: float) -> float:
    """What lifts a car's slack to a level, within its plan."""
    return float(min(max(car.power_kw * (slack_h - car.slack_h), 0.0), car.planned_kwh))


@compiled
def cut_to(cars: Any, total_kwh: float) -> None:
    """Lower the plans to a total, so that the least slack after the step is as large as it can be."""
    low_h, high_h, low_kwh, high_kwh, total_kwh = math.inf, -math.inf, 0.0, planned_kwh(cars), max(total_kwh, 0.0)
    if high_kwh <= total_kwh + 1e-3 * _ROUNDING_KWH:
        return
    for car in cars:
        low_h, high_h = min(low_h, car.slack_h), max(high_h, car.slack_h + car.planned_kwh / car.power_kw)
    for turn in range(80):  # the total is piecewise linear in the level: interpolate, and halve in turn to be safe
        if min(total_kwh - low_kwh, high_kwh - total_kwh) < _ROUNDING_KWH:
            break
        weight = 0.5 if turn % 2 else (total_kwh - low_kwh) / (high_kwh - low_kwh)
        middle_h, middle_kwh = low_h + weight * (high_h - low_h), 0.0
        for car in cars:
            middle_kwh += _part_kwh(car, middle_h)
        if middle_kwh > total_kwh:
            high_h, high_kwh = middle_h, middle_kwh
        else:
            low_h, low_kwh = middle_h, middle_kwh
    weight = (total_kwh - low_kwh) / (high_kwh - low_kwh)
    for car in cars:
        car.planned_kwh = (1 - weight) * _part_kwh(car, low_h) + weight * _part_kwh(car, high_h)
