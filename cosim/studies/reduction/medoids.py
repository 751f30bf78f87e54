"""k-medoids in which some points are medoids from the start, and a point is served only within its own type."""

import numpy as np

from cosim.arrays import Bools, Floats, Ints

_MOST_ROUNDS = 50


def squared_distances(features: Floats) -> Floats:
    """Between rows. Where either has NaN the feature is left out, and the rest scaled up."""
    known, values = np.isfinite(features).astype(float), np.nan_to_num(features)
    one_sided = values**2 @ known.T
    shared = np.maximum(known @ known.T, 1) / features.shape[1]
    distances: Floats = np.maximum(one_sided + one_sided.T - 2 * values @ values.T, 0) / shared
    distances[distances < 1e-11 * one_sided.max(initial=0)] = 0  # rounding
    return distances


def choose_medoids(distances: Floats, types: Ints, eligible: Bools, fixed: list[int], count: int) -> list[int]:
    """The fixed points, then others up to `count`: fewer, if every eligible point then has an equal among them."""
    costs = across_types(distances, types)
    chosen, candidates = list(fixed), np.flatnonzero(eligible)
    serving = [point for point in chosen if eligible[point]]
    nearest = costs[serving].min(axis=0, initial=2 * costs.max() + 1)
    while len(chosen) < count and nearest[eligible].any():
        chosen.append(int(candidates[np.minimum(costs[candidates], nearest).sum(axis=1).argmin()]))
        nearest = np.minimum(nearest, costs[chosen[-1]])
    for _ in range(_MOST_ROUNDS):
        before, owners = list(chosen), assign(costs, eligible, chosen)
        for place in range(len(fixed), len(chosen)):
            members = np.flatnonzero(owners == place)
            options = members[eligible[members]]
            chosen[place] = int(options[costs[np.ix_(options, members)].sum(axis=1).argmin()])
        if chosen == before:
            break
    return chosen


def across_types(distances: Floats, types: Ints) -> Floats:
    """Distances in which one point served by another type costs more than all others together."""
    return np.asarray(distances + (distances.max() + 1) * len(distances) * (types[:, None] != types))


def assign(costs: Floats, eligible: Bools, chosen: list[int]) -> Ints:
    """For each point, the place in `chosen` of what serves it. A medoid that is not eligible serves itself alone."""
    owners = np.where(eligible[chosen, None], costs[chosen], np.inf).argmin(axis=0)
    owners[chosen] = np.arange(len(chosen))
    return np.asarray(owners, np.int64)
