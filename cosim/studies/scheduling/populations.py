"""The two population optimisers of the papers: a genetic algorithm and a particle swarm.

Both search over the requests for power. Each candidate is then clipped to what the battery can do.

The genetic algorithm: Teng, Luan, Lee and Huang, "Optimal Charging/Discharging Scheduling of Battery Storage Systems
for Distribution Systems Interconnected With Sizeable PV Generation Systems", IEEE Transactions on Power Systems, 2013.
DOI 10.1109/TPWRS.2012.2230276.

The particle swarm: Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active distribution system
based on fuzzy multi-objective bi-level optimization", Journal of Modern Power Systems and Clean Energy 6(2), 2018. DOI
10.1007/s40565-017-0332-x.
"""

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
# Section III-C of Teng et al.
_CROSSOVER_RATE, _MUTATION_RATE, _PENALTY = 0.5, 0.03, 10_000.0


def _genetic(problem: HorizonProblem, rng: Generator, population: int, iterations: int) -> Trajectory:
    """Where the paper is silent, it uses tournaments of two, uniform crossover, and survival of the best."""
    shape = (len(problem.batteries), len(problem.steps), _BITS)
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


def _swarm(problem: HorizonProblem, rng: Generator, population: int, iterations: int) -> Trajectory:
    """The chaos PSO of Li et al., over each step's power."""
    shape = (-1, len(problem.batteries), len(problem.steps))

    def shares(points: Floats) -> Floats:
        return 2 * points.reshape(shape) - 1

    best, _ = particle_swarm(lambda x: _fitness(problem, shares(x)), shape[1] * shape[2], rng, population, iterations)
    return _finished(problem, shares(best))


# By name: the optimiser, and the size of its population in its paper.
SEARCHES = {"genetic": (_genetic, 200), "particle_swarm": (_swarm, 30)}


def _cross(children: Bools, rng: Generator) -> None:
    """Uniform crossover in place: pairs of children swap all five bits of some steps."""
    pairs = len(children) // 2
    mothers, fathers = children[:pairs], children[pairs : 2 * pairs]
    swapped = (rng.random((pairs, 1, 1)) < _CROSSOVER_RATE) & (rng.random(mothers.shape[:-1]) < 0.5)
    mothers[swapped], fathers[swapped] = fathers[swapped], mothers[swapped]


def _decoded(genes: Bools) -> Floats:
    """Each five bits as a signed share of the rating."""
    return np.asarray(LEVELS[genes @ (1 << np.arange(_BITS, dtype=np.uint8)[::-1])])


def _plans(problem: HorizonProblem, shares: Floats) -> Trajectory:
    """The feasible plans nearest to requests that are given as shares of the ratings, [plan, battery, step]."""
    charge_kw = [[battery.store.charge_kw] for battery in problem.batteries]
    discharge_kw = [[battery.store.discharge_kw] for battery in problem.batteries]
    return problem.follow(shares * np.where(shares > 0, charge_kw, discharge_kw))


def _finished(problem: HorizonProblem, shares: Floats) -> Trajectory:
    """The same plan, with each request lowered to the least that stores the same energy."""
    return problem.follow(_plans(problem, shares).stored_kwh[:, :, 1:], wants_energy=True)


def _fitness(problem: HorizonProblem, shares: Floats) -> Floats:
    """Eq. 12 of Teng et al.: the objective plus a penalty for each step that breaks a limit.

    The penalty grows with the excess, to lead the search towards the limit, and with the objective, to always outweigh
    it.
    """
    value, excess = problem.score(_plans(problem, shares))
    return np.asarray(value + (_PENALTY + abs(value)) * ((excess > 0) + excess).sum(axis=1))
