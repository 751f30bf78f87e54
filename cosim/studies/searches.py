"""Population searches for the least cost in the unit cube. A cost function scores a whole population at once.

Each search returns the best point that it found, and its cost. The points in `start` join the first population.

Equation and table numbers are those of Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active
distribution system based on fuzzy multi-objective bi-level optimization", Journal of Modern Power Systems and Clean
Energy 6(2), 2018. DOI 10.1007/s40565-017-0332-x.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from cosim.arrays import Bools, Floats, Ints

Cost = Callable[[Floats], Floats]  # [point, dimension] -> [point]
# A cost from here up marks a point that breaks a constraint: INFEASIBLE * (1 + violation).
INFEASIBLE = 1e100

# Table A3.
_ACCELERATION = 2.05
_INERTIA_MAX, _INERTIA_MIN = 0.9, 0.4
_CROSSOVER_MAX, _CROSSOVER_MIN, _CROSSOVER_EXPONENT = 0.85, 0.25, 2
_DIFFERENCE_SCALE = 1.5
_SUBGROUPS = 5
# The paper gives none of these.
_MAX_SPEED = 0.2
_PREMATURE_SPREAD = 1e-3
_TENT_PEAK = 0.4999  # at exactly one half, each step shifts out a binary digit and the orbit soon ends at zero


def tent_points(rng: Generator, count: int, dimensions: int) -> Floats:
    """Points on an orbit of the tent map, one orbit for each dimension."""
    points, x = np.empty((count, dimensions)), rng.random(dimensions)
    for row in points:
        row[:] = x = np.where(x < _TENT_PEAK, x / _TENT_PEAK, (1 - x) / (1 - _TENT_PEAK))
    return points


def inertia(progress: float) -> float:
    """Eq. 38, with progress = k / k_max."""
    return _INERTIA_MAX - (_INERTIA_MAX - _INERTIA_MIN) * progress**2


def crossover_rate(progress: float) -> float:
    """Eq. 39."""
    return _CROSSOVER_MIN + (_CROSSOVER_MAX - _CROSSOVER_MIN) * math.exp(-30 * (1 - progress) ** _CROSSOVER_EXPONENT)


def differential_evolution(
    cost: Cost, dimensions: int, rng: Generator, population: int, iterations: int, start: Floats | None = None
) -> tuple[Floats, float]:
    """SciPy's best/1/bin from a Latin hypercube. It ends early once the whole population costs the same."""
    from scipy import optimize

    strata = rng.permuted(np.tile(np.arange(population), (dimensions, 1)), axis=1).T
    result = optimize.differential_evolution(
        lambda columns: cost(columns.T),
        [(0, 1)] * dimensions,
        init=_joined((strata + rng.random(strata.shape)) / population, start),
        maxiter=iterations,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=rng,
    )
    return result.x, float(result.fun)


def particle_swarm(
    cost: Cost, dimensions: int, rng: Generator, population: int, iterations: int, start: Floats | None = None
) -> tuple[Floats, float]:
    """Chaos PSO: a tent-map start, falling inertia, and chaotic mutation of a swarm that has converged."""
    swarm = _Population(cost, rng, _joined(tent_points(rng, population, dimensions), start))
    everyone = np.arange(population)
    for iteration in range(1, iterations + 1):
        swarm.fly(everyone, iteration / iterations)
        swarm.mutate_if_premature()
    return swarm.best()


def mhcdepso(
    cost: Cost, dimensions: int, rng: Generator, population: int, iterations: int, start: Floats | None = None
) -> tuple[Floats, float]:
    """Section 5.1: subgroups evolve apart by differential evolution, then the best of each fly as one swarm."""
    size = max(population // _SUBGROUPS, 4)
    groups = np.arange(_SUBGROUPS * size).reshape(_SUBGROUPS, size)
    members = _Population(cost, rng, _joined(tent_points(rng, groups.size, dimensions), start))
    for iteration in range(1, iterations + 1):
        members.evolve(groups, iteration / iterations)
        elite = groups[np.arange(_SUBGROUPS), members.values[groups].argmin(axis=1)]
        members.fly(elite, iteration / iterations)
        members.mutate_if_premature()
    return members.best()


class _Population:
    """Each member's position and speed, and the best point that it has found, with its value."""

    def __init__(self, cost: Cost, rng: Generator, points: Floats) -> None:
        self._cost, self._rng = cost, rng
        self.points, self.values = points, np.array(cost(points), dtype=np.float64)
        self._positions, self._speeds = points.copy(), np.zeros_like(points)
        self._widest_spread = _spread(self.values)

    def best(self) -> tuple[Floats, float]:
        leader = self.values.argmin()
        return self.points[leader].copy(), float(self.values[leader])

    def fly(self, members: Ints, progress: float) -> None:
        """One step of the particle swarm: each member is drawn to its own best point, and to the population's."""
        positions = self._positions[members]
        own, social = _ACCELERATION * self._rng.random((2, *positions.shape))
        pull = own * (self.points[members] - positions) + social * (self.best()[0] - positions)
        self._speeds[members] = np.clip(inertia(progress) * self._speeds[members] + pull, -_MAX_SPEED, _MAX_SPEED)
        self._positions[members] = np.clip(positions + self._speeds[members], 0, 1)
        self._keep_better(members, self._positions[members])

    def evolve(self, groups: Ints, progress: float) -> None:
        """One generation of differential evolution (rand/1/bin) within each row of `groups`."""
        rng, members, size = self._rng, groups.ravel(), groups.shape[1]
        offsets = 1 + rng.random((groups.size, size - 1)).argsort(axis=1)[:, :3]
        others = members[:, None] // size * size + (members[:, None] + offsets) % size
        base, plus, minus = self.points[others.T]
        crossed = rng.random(base.shape) < crossover_rate(progress)
        crossed[members, rng.integers(base.shape[1], size=groups.size)] = True
        trials = np.where(crossed, np.clip(base + _DIFFERENCE_SCALE * (plus - minus), 0, 1), self.points)
        improved = self._keep_better(members, trials)
        self._positions[improved] = trials[improved]

    def mutate_if_premature(self) -> None:
        """If the costs have become nearly equal, the worse half starts again from points of the tent map."""
        spread = _spread(self.values)
        self._widest_spread = max(self._widest_spread, spread)
        if spread > _PREMATURE_SPREAD * self._widest_spread:
            return
        worse = np.argsort(self.values, kind="stable")[(len(self.values) + 1) // 2 :]
        fresh = tent_points(self._rng, len(worse), self.points.shape[1])
        self.points[worse], self._positions[worse], self._speeds[worse] = fresh, fresh, 0.0
        self.values[worse] = self._cost(fresh)

    def _keep_better(self, members: Ints, trials: Floats) -> Bools:
        values = self._cost(trials)
        better = values <= self.values[members]
        self.points[members[better]], self.values[members[better]] = trials[better], values[better]
        return better


def _spread(values: Floats) -> float:
    """The median cost less the least, among the feasible points.

    The paper uses the variance, but a few infeasible points would dominate that.
    """
    feasible = values[values < INFEASIBLE]
    return float(np.median(feasible) - feasible.min()) if len(feasible) else 0.0


def _joined(points: Floats, start: Floats | None) -> Floats:
    """The points, with the first of them replaced by those in `start`."""
    if start is not None:
        given = np.atleast_2d(start)[: len(points)]
        points[: len(given)] = np.clip(given, 0, 1)
    return points
