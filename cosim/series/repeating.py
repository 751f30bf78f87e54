"""Puts a shape that has no dates, and repeats, on the steps of a run."""

import numpy as np

from cosim.arrays import Floats
from cosim.series.lazy import piecewise
from cosim.timeline import DAY_S, Timeline, wall_clock_s


def repeated(interval_s: float, values: Floats, is_yearly: bool, timeline: Timeline) -> Floats:
    """The mean of the shape over each step. It follows the local clock, and starts again on 1 January or at midnight.

    Each value holds for one interval. A shape that ends before the year or the day does is repeated. A daily shape
    that is longer than a day runs on from the day on which the run starts.
    """
    period_s = interval_s * len(values)
    areas = np.append(0.0, np.cumsum(values))
    places = np.arange(len(areas), dtype=float)
    first_midnight_s = wall_clock_s(np.array([timeline.start_s]), timeline.timezone)[0] // DAY_S * DAY_S

    def area_until(place: Floats) -> Floats:
        rounds, rest = np.divmod(place, len(values))
        return np.asarray(rounds * areas[-1] + np.interp(rest, places, areas))

    def piece(first: int, end: int) -> Floats:
        wall_s = wall_clock_s(timeline.start_s + timeline.step_s * np.arange(first, end), timeline.timezone)
        if is_yearly:
            since_s = wall_s - wall_s.astype("datetime64[s]").astype("datetime64[Y]").astype("datetime64[s]").view("i8")
        else:
            since_s = wall_s - first_midnight_s if period_s > DAY_S else wall_s % DAY_S
        start, width = since_s % period_s / interval_s, timeline.step_s / interval_s
        within_one = start + width <= np.floor(start) + 1
        own = values[start.astype(np.int64) % len(values)]
        if within_one.all():
            return np.asarray(own, float)
        return np.where(within_one, own, (area_until(start + width) - area_until(start)) / width)

    return piecewise(timeline.steps, piece)
