"""Fewer points of a long series, with its peaks and gaps kept."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats, Ints


def kept_steps(series: Sequence[Floats], most: int) -> Ints:
    """At most about `most` steps, the same for every series, so that what is stacked still adds up.

    The steps are cut into stretches. Of each, every series keeps its highest, its lowest and its first missing value.
    """
    count = len(series[0])
    kept, width = np.arange(count), max(2 * count // most, 2)
    while len(kept) > most and width < 2 * count:
        width += width // 2  # how much a width saves depends on how many of their extremes the series share
        kept = _extremes(series, width)
    return kept


def _extremes(series: Sequence[Floats], width: int) -> Ints:
    count = len(series[0])
    starts = np.arange(0, count, width)
    is_kept = np.zeros(len(starts) * width, bool)
    is_kept[[0, count - 1]] = True
    for values in series:
        rows = np.pad(values, (0, len(is_kept) - count), mode="edge").reshape(-1, width)
        missing = np.isnan(rows)
        is_kept[starts + np.where(missing, np.inf, rows).argmin(1)] = True
        is_kept[starts + np.where(missing, -np.inf, rows).argmax(1)] = True
        is_kept[(starts + missing.argmax(1))[missing.any(1)]] = True
    return np.flatnonzero(is_kept[:count])


def duration_curve(values: Floats, most: int = 600) -> tuple[Floats, Floats]:
    """The share of the time in percent, and the value that is reached for that long. Missing values do not count."""
    falling = np.sort(values[np.isfinite(values)])[::-1]
    if not len(falling):
        return falling, falling
    ends = np.geomspace(1, len(falling), most // 6).astype(int) - 1  # a curve is steepest at its ends
    ranks = np.unique([*np.linspace(0, len(falling) - 1, 4 * most // 6).astype(int), *ends, *(len(falling) - 1 - ends)])
    return np.append(100 * ranks / len(falling), 100), falling[np.append(ranks, -1)]
