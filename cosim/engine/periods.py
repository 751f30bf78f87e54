"""When a rule with a period wakes."""

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.errors import Fault, InputError
from cosim.spec import seconds_of, split_duration
from cosim.timeline import Calendar, Timeline, calendar_of


def check_period(period: str | None, timeline: Timeline) -> None:
    if period and (not seconds_of(period) or seconds_of(period) % timeline.step_s):
        raise InputError(Fault(f"A period of {period} is not a whole number of steps", "Change either", field="period"))


def begins_a_period(period: str | None, timeline: Timeline, times_s: Ints, calendar: Calendar) -> Bools:
    """For each of some steps, of which the first always does. Whole days begin at local midnight."""
    if not period:
        return np.ones(len(times_s), bool)
    days, seconds = split_duration(period)
    if days and not seconds:
        numbers = (calendar.day - calendar_of(np.array([timeline.start_s]), timeline.timezone).day[0]) // days
    else:
        numbers = (times_s - timeline.start_s) // seconds_of(period)
    return np.asarray(np.diff(numbers, prepend=numbers[0] - 1), bool)
