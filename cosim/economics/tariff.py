"""The months on which a demand charge is billed."""

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device import roles
from cosim.scenario.schema import Scenario
from cosim.timeline import Timeline, hours_in_month


def demand_charge_per_kw(whole: Scenario) -> float:
    grid = next(device for device in whole.components.values() if device.role == roles.GRID)
    return float(getattr(grid, "demand_charge_per_kw", 0.0))


def billing_months(timeline: Timeline) -> tuple[Ints, Floats]:
    """The month of each step, from 0, and the share of each month that the run covers."""
    calendar = timeline.calendar
    numbers, months = np.unique(12 * calendar.year + calendar.month - 1, return_inverse=True)
    hours = [hours_in_month(number, timeline.timezone) for number in numbers.tolist()]
    return months, np.bincount(months) * timeline.step_h / hours
