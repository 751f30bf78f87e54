"""The fills that a scenario can choose for the gaps of a series."""

from typing import Literal

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import Fault, InputError
from cosim.timeline import DAY_S

Fill = Literal["interpolate", "previous", "nearest_day"] | float


def filled(values: Floats, edges_s: Ints, fill: Fill) -> Floats:
    """`values`, of which at least one is known, with no NaN left."""
    known = ~np.isnan(values)
    if known.all():
        return values
    if fill == "interpolate":
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        return np.where(known, values, np.interp(middles_s, middles_s[known], values[known]))
    if fill == "previous":
        return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]
    if fill == "nearest_day":
        return _from_nearest_day(values, int(np.median(np.diff(edges_s))))
    return np.where(known, values, fill)


def _from_nearest_day(values: Floats, step_s: int) -> Floats:
    """The same time of the nearest day that has a value, the earlier of two."""
    if DAY_S % step_s:
        raise InputError(Fault("nearest_day needs a step that divides a day", "Choose another fill", field="fill"))
    per_day = DAY_S // step_s
    days = np.append(values, np.full(-len(values) % per_day, np.nan)).reshape(-1, per_day)
    known = ~np.isnan(days)
    if not known.any(axis=0).all():
        raise InputError(Fault("some time of day has no value on any day", "Choose another fill", field="fill"))
    day = np.arange(len(days))[:, None]
    earlier = np.maximum.accumulate(np.where(known, day, -2 * len(days)), axis=0)
    later = np.minimum.accumulate(np.where(known, day, 3 * len(days))[::-1], axis=0)[::-1]
    nearest = np.where(day - earlier <= later - day, earlier, later)
    return np.take_along_axis(days, nearest, axis=0).ravel()[: len(values)]
