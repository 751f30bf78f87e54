"""The months on which a demand charge is billed."""

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.engine import roles
from cosim.scenario.schema import Scenario
from cosim.timeline import Timeline


def demand_charge_per_kw(whole: Scenario) -> float:
    grid = next(device for device in whole.components.values() if device.role == roles.GRID)
    return float(getattr(grid, "demand_charge_per_kw", 0.0))


def billing_months(timeline: Timeline) -> tuple[Ints, Floats]:
    """The month of each step, from 0, and the share of each month that the run covers."""
    calendar = timeline.calendar
    numbers, months = np.unique(12 * calendar.year + calendar.month - 1, return_inverse=True)
    firsts = pd.DatetimeIndex([pd.Timestamp(int(n // 12), int(n % 12) + 1, 1) for n in (*numbers, numbers[-1] + 1)])
    edges = firsts.tz_localize(timeline.timezone, ambiguous=np.ones(len(firsts), bool), nonexistent="shift_forward")
    return months, np.bincount(months) * timeline.step_s / (edges[1:] - edges[:-1]).total_seconds().to_numpy()
