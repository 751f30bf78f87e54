"""Runs a search over a space, within a budget of distinct candidates."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.studies import searches
from cosim.studies.sizing.result import Candidate, ranked
from cosim.studies.sizing.space import Space, key_of
from cosim.studies.year_model import Parameters

Evaluate = Callable[[Sequence[Parameters]], Sequence[Candidate | None]]  # None: cut off by the time limit

_LARGEST_AUTOMATIC_GRID = 5000
_EVALUATIONS_PER_AXIS = 200
_FRUITLESS_RESTARTS = 20
_WORST_VIOLATION = 1e9
# The weight of the first objective in each pass along a front. The two ends come first: they give it its scale.
_FRONT_WEIGHTS = (1.0, 0.0, 0.5, 0.75, 0.25)
# Each search, and its smallest useful population.
_SEARCHES = {
    "differential_evolution": (searches.differential_evolution, 10),
    "particle_swarm": (searches.particle_swarm, 10),
    "mhcdepso": (searches.mhcdepso, 20),
}
_GENERATIONS = 25  # that a budget should last
_LARGEST_POPULATION = 45


class _BudgetSpent(Exception):
    """The budget, or the time, has run out."""


def choose_search(space: Space, evaluations: int | None) -> str:
    """A grid where that is affordable, since only a grid is sure to find the best."""
    return "grid" if space.count <= (evaluations or _LARGEST_AUTOMATIC_GRID) else "differential_evolution"


def budget_of(space: Space, evaluations: int | None) -> int:
    return int(min(space.count, evaluations or _EVALUATIONS_PER_AXIS * max(len(space.axes), 1)))


def run_search(
    name: str,
    space: Space,
    evaluate: Evaluate,
    budget: int,
    seed: int,
    objectives: int = 1,
    start: Floats | None = None,
) -> None:
    """Searches until `budget` distinct candidates are evaluated. A search that ends with budget left starts again.

    With two objectives, the budget is shared among several searches, each with its own weight between them.
    `start` is a point of the unit cube that joins the first population.
    """
    if name == "grid" or space.count == 1:
        evaluate(space.grid())
        return
    search, rng = _BudgetedSearch(space, evaluate), np.random.default_rng(seed)
    weights = _FRONT_WEIGHTS[: 1 if objectives == 1 else None]
    for done, weight in enumerate(weights, start=1):
        with contextlib.suppress(_BudgetSpent):
            search.run(name, rng, math.ceil(budget * done / len(weights)), weight, start)


class _BudgetedSearch:
    """Runs population searches over a space. A candidate that comes again is not evaluated or counted again."""

    def __init__(self, space: Space, evaluate: Evaluate) -> None:
        self._space, self._evaluate = space, evaluate
        self._seen: dict[str, Candidate] = {}
        self._places: dict[str, Floats] = {}

    def run(self, name: str, rng: np.random.Generator, limit: int, weight: float, first: Floats | None) -> None:
        """Searches until `limit` candidates are known in all. `weight` is that of the first objective."""
        search, smallest = _SEARCHES[name]
        score, share = self._scorer(weight), limit - len(self._seen)
        population = min(max(share // _GENERATIONS, smallest), _LARGEST_POPULATION)
        fruitless = 0
        while (left := limit - len(self._seen)) and fruitless < _FRUITLESS_RESTARTS:
            # With much of the budget left a fresh start may find another valley; with little, go on from the best.
            leader = min(self._seen, key=lambda key: score(self._seen[key]), default=None)
            start = self._places[leader] if leader and not share / 2 < left < share else first
            iterations = max(math.ceil(left / population), 5)
            search(lambda x: self._cost(x, limit, score), len(self._space.axes), rng, population, iterations, start)
            fruitless = fruitless + 1 if limit - len(self._seen) == left else 0

    def _cost(self, places: Floats, limit: int, score: Callable[[Candidate], float]) -> Floats:
        points = [self._space.at(place) for place in places]
        keys = [key_of(point) for point in points]
        new = {key: row for row, key in enumerate(keys) if key not in self._seen}
        rows = list(new.values())[: limit - len(self._seen)]
        for row, candidate in zip(rows, self._evaluate([points[row] for row in rows]), strict=True):
            if candidate is None:
                raise _BudgetSpent
            self._seen[keys[row]], self._places[keys[row]] = candidate, places[row].copy()
        if len(self._seen) >= limit:
            raise _BudgetSpent
        return np.array([score(self._seen[key]) for key in keys])

    def _scorer(self, weight: float) -> Callable[[Candidate], float]:
        """The cost of a candidate for the search. Any feasible candidate costs less than any infeasible one.

        For a weight between 0 and 1, it is the weighted Chebyshev distance from the best known value of both
        objectives.
        """
        known = np.array([candidate.scores for candidate in ranked(self._seen.values())])
        ideal, span = np.zeros(2), np.ones(2)
        if 0 < weight < 1 and len(known):
            ideal = known.min(axis=0)
            span = np.maximum(known[known.argmin(axis=0)].max(axis=0) - ideal, 1e-12)

        def score(candidate: Candidate) -> float:
            if not candidate.feasible:
                violation = candidate.outcome.violation or _WORST_VIOLATION
                return searches.INFEASIBLE * (1 + min(violation, _WORST_VIOLATION))
            if weight in (0, 1):
                return candidate.scores[0 if weight else 1]
            return float(np.max((weight, 1 - weight) * (np.array(candidate.scores) - ideal) / span))

        return score
