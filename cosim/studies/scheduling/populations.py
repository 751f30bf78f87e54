"""The papers' optimisers. Both search over requests, which the battery's stages, window and end state then clip."""

import numpy as np
from numpy.random import Generator

from cosim.arrays import Bools, Floats
from cosim.studies.scheduling.problem import HorizonProblem
from cosim.studies.scheduling.storage import Trajectory
from cosim.studies.searches import particle_swarm

# Table I of Teng et al., in tenths of the rating. The first of the five bits says whether to charge.
_MAGNITUDES = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 2, 2, 1, 1, 0])
LEVELS = np.concatenate([-_MAGNITUDES, _MAGNITUDES]) / 10
_BITS = 5
# Section III-C.
_CROSSOVER_RATE, _MUTATION_RATE, _PENALTY = 0.5, 0.03, 10_000.0


def genetic(problem: HorizonProblem, rng: Generator, population: int, iterations: int) -> Trajectory:
    """The algorithm of Teng et al. Where it is silent: tournaments of two, uniform crossover, survival of the best."""
    shape = (len(problem.all_energy_bounds), len(problem.steps), _BITS)
    genes = rng.random((population, *shape)) < 0.5
    fitness = _fitness(problem, _decoded(genes))
    for _ in range(iterations):
        rivals = rng.integers(population, size=(2, population))
        children = genes[np.where(fitness[rivals[0]] <= fitness[rivals[1]], *rivals)]
        _cross(children, rng)
        children ^= rng.random(children.shape, np.float32) < _MUTATION_RATE
        both = np.concatenate([fitness, _fitness(problem, _decoded(children))])
        fittest = np.argsort(both, kind="stable")[:population]
        genes, fitness = np.concatenate([genes, children])[fittest], both[fittest]
    return _finished(problem, _decoded(genes[:1]))


def swarm(problem: HorizonProblem, rng: Generator, population: int, iterations: int) -> Trajectory:
    """The chaos PSO of Li et al., over each step's power."""
    shape = (-1, len(problem.all_energy_bounds), len(problem.steps))

    def shares(points: Floats) -> Floats:
        return 2 * points.reshape(shape) - 1

    best, _ = particle_swarm(lambda x: _fitness(problem, shares(x)), shape[1] * shape[2], rng, population, iterations)
    return _finished(problem, shares(best))


# Each with its paper's population.
SEARCHES = {"genetic": (genetic, 200), "particle_swarm": (swarm, 30)}


def _cross(children: Bools, rng: Generator) -> None:
    """Neighbours swap whole hours."""
    pairs = len(children) // 2
    mothers, fathers = children[:pairs], children[pairs : 2 * pairs]
    swapped = (rng.random((pairs, 1, 1)) < _CROSSOVER_RATE) & (rng.random(mothers.shape[:-1]) < 0.5)
    mothers[swapped], fathers[swapped] = fathers[swapped], mothers[swapped]


def _decoded(genes: Bools) -> Floats:
    return np.asarray(LEVELS[genes @ (1 << np.arange(_BITS, dtype=np.uint8)[::-1])])


def _plans(problem: HorizonProblem, shares: Floats) -> Trajectory:
    """`shares` of the ratings are [plan, battery, step]."""
    charge_kw = [[energy_bounds.store.charge_kw] for energy_bounds in problem.all_energy_bounds]
    discharge_kw = [[energy_bounds.store.discharge_kw] for energy_bounds in problem.all_energy_bounds]
    return problem.follow(shares * np.where(shares > 0, charge_kw, discharge_kw))


def _finished(problem: HorizonProblem, shares: Floats) -> Trajectory:
    """With requests no higher than they need be."""
    return problem.follow(_plans(problem, shares).stored_kwh[:, :, 1:], wants_energy=True)


def _fitness(problem: HorizonProblem, shares: Floats) -> Floats:
    """Eq. 12. The penalty grows with the excess, so that the search is led to the limit, and with the objective."""
    value, excess = problem.score(_plans(problem, shares))
    return np.asarray(value + (_PENALTY + abs(value)) * ((excess > 0) + excess).sum(axis=1))
