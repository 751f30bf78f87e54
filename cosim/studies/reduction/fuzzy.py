"""Fuzzy c-means with a fuzzifier of 2, and two rules for the number of clusters.

It minimises J = sum over points x and centres v of u^2 |x - v|^2, where u is the point's membership of the cluster.
That is eq. 18 of
Hong and Wu, "Markov Model-Based Energy Storage System Planning in Power Systems", IEEE Systems Journal, 2019.
DOI 10.1109/JSYST.2019.2900081.

The validity index is the one used by
Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active distribution system based on fuzzy
multi-objective bi-level optimization", Journal of Modern Power Systems and Clean Energy 6(2), 342-355, 2018.
DOI 10.1007/s40565-017-0332-x.
"""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints

VANISHING_PROBABILITY = 0.02  # the least likely state that Hong and Wu keep, in their Table III
_MOST_AUTOMATIC_LEVELS, _MOST_AUTOMATIC_SHAPES = 24, 10
_STARTS, _MOST_ITERATIONS, _TOLERANCE = 3, 3000, 1e-6
_MOST_LEVELS_FITTED = 1024


@dataclass(frozen=True)
class Clusters:
    """Fuzzy clusters, in rising order of the sum of their centre. Each is the nearest to at least one point."""

    centres: Floats  # [cluster, feature]
    memberships: Floats  # [cluster, point]; each column adds up to 1

    @property
    def count(self) -> int:
        return len(self.centres)

    @property
    def labels(self) -> Ints:
        return np.asarray(self.memberships.argmax(axis=0), np.int64)

    @property
    def shares(self) -> Floats:
        return np.asarray(np.bincount(self.labels, minlength=self.count) / self.memberships.shape[1])

    def centres_of(self, values: Floats) -> Floats:
        """Each cluster's weighted mean of another quantity, which is given for each point."""
        weights = self.memberships**2
        means: Floats = (weights / weights.sum(axis=1, keepdims=True)) @ values
        return np.asarray(np.clip(means, values.min(axis=0), values.max(axis=0)))  # rounding must not move a constant


def fuzzy_c_means(points: Floats, count: int, seed: int = 0) -> Clusters:
    """The best of three starts. `points` are values or rows. There are never more clusters than distinct points."""
    rows = points.reshape(len(points), -1)
    distinct, repeats = _condensed(rows)
    if count >= len(distinct):
        centres = distinct
    else:
        rng = np.random.default_rng(seed)
        fits = [_converge(distinct, repeats, _spread_start(distinct, repeats, count, rng)) for _ in range(_STARTS)]
        centres = min(fits, key=lambda fit: fit[1])[0]
    centres = centres[np.unique(_squared_distances(centres, rows).argmin(axis=0))]
    centres = centres[np.argsort(centres.sum(axis=1), kind="stable")]
    return Clusters(centres, _memberships(_squared_distances(centres, rows)))


def validity_index(points: Floats, clusters: Clusters) -> float:
    """I = (E1 / EK x DK / K)^2, after Maulik and Bandyopadhyay, which Li et al. use. Larger is better.

    EK sums the points' distances to K centres, weighted by membership. DK is the widest gap between two centres.
    """
    rows = points.reshape(len(points), -1)
    scatter = float((clusters.memberships * np.sqrt(_squared_distances(clusters.centres, rows))).sum())
    whole = float(np.linalg.norm(rows - rows.mean(axis=0), axis=1).sum())
    widest = float(np.sqrt(_squared_distances(clusters.centres, clusters.centres).max()))
    is_exact = scatter <= 1e-12 * whole
    return np.inf if is_exact else (whole / scatter * widest / clusters.count) ** 2


def by_validity_index(points: Floats, seed: int = 0) -> Clusters:
    fits = (fuzzy_c_means(points, count, seed) for count in range(2, _MOST_AUTOMATIC_SHAPES + 1))
    return max(fits, key=lambda clusters: validity_index(points, clusters))


def by_vanishing_probability(points: Floats, seed: int = 0) -> Clusters:
    """Hong and Wu's Fig. 3: clusters are added until one of them would hardly ever occur."""
    kept = fuzzy_c_means(points, 1, seed)
    for count in range(2, _MOST_AUTOMATIC_LEVELS + 1):
        clusters = fuzzy_c_means(points, count, seed)
        if clusters.count < count or clusters.shares.min() < VANISHING_PROBABILITY:
            break
        kept = clusters
    return kept


def _condensed(rows: Floats) -> tuple[Floats, Floats]:
    """The distinct points, and how often each occurs. Very many single values are merged with close neighbours."""
    if rows.shape[1] > 1:
        distinct, repeats = np.unique(rows, axis=0, return_counts=True)
        return distinct, repeats.astype(float)
    values, repeats = np.unique(rows, return_counts=True)
    if len(values) <= _MOST_LEVELS_FITTED:
        return values[:, None], repeats.astype(float)
    # Bins that are narrow both in value and in rank, so that an outlier cannot crowd all else into one.
    place = (values - values[0]) / np.ptp(values) + np.linspace(0, 1, len(values))
    bins = np.unique((place * _MOST_LEVELS_FITTED / 2).astype(int), return_inverse=True)[1]
    merged = np.bincount(bins, repeats).astype(float)
    return (np.bincount(bins, values * repeats) / merged)[:, None], merged


def _spread_start(rows: Floats, repeats: Floats, count: int, rng: np.random.Generator) -> Floats:
    """As k-means++: each next centre is drawn by its squared distance from those before."""
    chosen, nearest = list[int](), np.full(len(rows), np.inf)
    odds = repeats
    while len(chosen) < count and odds.any():
        chosen.append(rng.choice(len(rows), p=odds / odds.sum()))
        nearest = np.minimum(nearest, ((rows - rows[chosen[-1]]) ** 2).sum(axis=1))
        odds = repeats * nearest
    return rows[chosen]


def _converge(rows: Floats, repeats: Floats, centres: Floats) -> tuple[Floats, float]:
    """Update memberships and centres in turn until the centres stop moving. Returns them, and J."""
    still = _TOLERANCE * np.ptp(rows, axis=0).max()
    for _ in range(_MOST_ITERATIONS):
        distances = _squared_distances(centres, rows)
        weights = _memberships(distances) ** 2 * repeats
        before, centres = centres, weights @ rows / weights.sum(axis=1, keepdims=True)
        if abs(centres - before).max() <= still:
            break
    return centres, float((weights * distances).sum())


def _squared_distances(centres: Floats, rows: Floats) -> Floats:
    if rows.shape[1] == 1:
        return np.asarray((centres - rows.T) ** 2)
    return np.array([np.einsum("ij,ij->i", gaps := rows - centre, gaps) for centre in centres])


def _memberships(squared_distances: Floats) -> Floats:
    closeness = 1 / (squared_distances + 1e-200)  # a point on a centre belongs to it alone
    return np.asarray(closeness / closeness.sum(axis=0))
