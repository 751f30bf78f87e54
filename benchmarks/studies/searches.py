"""The sizing searches side by side, over 30 seeds at an equal number of distinct candidates.

Random sampling is the control, and a chaos DE is the rival that Li et al. set against MHCDEPSO. A search's score is the
share of the best known saving against no storage that it misses. With one battery the whole grid is simulated once, so
the best is the true optimum.
"""

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np

import cosim
from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.studies import searches
from cosim.studies.pool import Pool
from cosim.studies.sizing import size, size_with, strategies
from cosim.studies.sizing.result import Candidate
from cosim.studies.sizing.space import Space, key_of
from cosim.studies.year_model import FullYear, Outcome, Parameters

SEARCHES = ("differential_evolution", "particle_swarm", "mhcdepso", "chaos_de", "random")
SEEDS = 30
BUSES = list(range(1, 33))
Figures = dict[str, dict[str, float]]


def measure(seeds: int = SEEDS) -> dict[str, Figures]:
    """For each problem and search: the mean and worst missed saving in percent, and the runs within 0.1%."""
    return _one_battery(seeds, (100, 300, 600)) | _two_batteries(seeds, 300)


def _one_battery(seeds: int, budgets: Sequence[int]) -> dict[str, Figures]:
    vary = {
        "components.bess.bus": BUSES,
        "components.bess.power_kw": {"min": 0, "max": 1500, "step": 125},
        "components.bess.energy_kwh": {"min": 0, "max": 9000, "step": 750},
    }
    scenario = cosim.load("size-battery", overrides={"size.vary": vary, "size.search": "grid"})
    study, space = size(scenario), _space(scenario)
    table = {key_of(candidate.parameters): candidate for candidate in study.candidates}
    baseline = study.baseline.scores[0]

    def best_found(search: str, budget: int, seed: int) -> float:
        return _best_found(search, space, lambda point: table[key_of(point)], budget, seed)

    return {
        f"one battery, a year, {budget} of {len(table):,} designs": _scored(
            {search: [best_found(search, budget, seed) for seed in range(seeds)] for search in SEARCHES},
            baseline,
            _least(study.candidates),
        )
        for budget in budgets
    }


def _two_batteries(seeds: int, budget: int) -> dict[str, Figures]:
    scenario = cosim.load("size-battery", overrides={"time.duration": "7d"})
    ranges = {"bus": BUSES, "power_kw": {"min": 0, "max": 1500}, "energy_kwh": {"min": 0, "max": 9000}}
    scenario = scenario.override(
        {
            "components.other": scenario.components["bess"],
            "controllers.other_dispatch": scenario.controllers["dispatch"].model_copy(update={"target": "other"}),
            "size.vary": {f"components.{name}.{key}": v for name in ("bess", "other") for key, v in ranges.items()},
        }
    )
    inputs = Inputs(scenario)
    baseline = size_with(scenario.override({"size.evaluations": 1}), inputs).baseline.scores[0]
    runs = [(search, budget, seed) for search in SEARCHES for seed in range(seeds)]
    found: dict[str, list[float]] = {search: [] for search, _, _ in runs}
    with Pool((scenario, inputs)) as pool:
        for index, cost in sorted(pool.map(_simulated_search, runs)):
            found[runs[index][0]].append(cost)
    best = min(map(min, found.values()))
    return {f"two batteries, a week, {budget} designs, continuous sizes": _scored(found, baseline, best)}


def _simulated_search(context: tuple[Scenario, Inputs], run: tuple[str, int, int]) -> float:
    search, budget, seed = run
    return _best_found(search, _space(context[0]), functools.partial(_simulated, *context), budget, seed)


def _simulated(scenario: Scenario, inputs: Inputs, point: Parameters) -> Candidate:
    try:
        outcome = FullYear(inputs).evaluate(scenario.override(point))
    except cosim.SimulationError as error:
        outcome = Outcome(reason=str(error))
    return Candidate(point, outcome, (("total_cost", 1.0),))


def _best_found(search: str, space: Space, judge: Callable[[Parameters], Candidate], budget: int, seed: int) -> float:
    asked: dict[str, Candidate] = {}

    def evaluate(points: Sequence[Parameters]) -> list[Candidate]:
        return [asked.setdefault(key_of(point), judge(point)) for point in points]

    if search == "random":
        rng = np.random.default_rng(seed)
        while len(asked) < budget:
            evaluate([space.at(rng.random(len(space.axes)))])
    else:
        with mock.patch.dict(strategies._SEARCHES, chaos_de=(_chaos_de, 20)):
            strategies.run_search(search, space, evaluate, budget, seed)
    if len(asked) != budget:
        raise AssertionError(f"{search} ran {len(asked)} candidates, not {budget}")
    return _least(list(asked.values()))


def _chaos_de(
    cost: searches.Cost, dimensions: int, rng: np.random.Generator, size: int, iterations: int, start: Floats | None
) -> tuple[Floats, float]:
    """The paper gives no details of it, so this is MHCDEPSO with one group and no swarm."""
    members = searches._Population(cost, rng, searches._joined(searches.tent_points(rng, size, dimensions), start))
    for iteration in range(1, iterations + 1):
        members.evolve(np.arange(size)[None], iteration / iterations)
        members.mutate_if_premature()
    return members.best()


def _scored(found: dict[str, list[float]], baseline: float, best: float) -> Figures:
    missed = {
        name: [100 * (min(c, baseline) - best) / (baseline - best) for c in costs] for name, costs in found.items()
    }
    return {
        name: {"mean_percent": statistics.fmean(v), "worst_percent": max(v), "hits": sum(share <= 0.1 for share in v)}
        for name, v in missed.items()
    }


def _least(candidates: Sequence[Candidate]) -> float:
    return min((candidate.scores[0] for candidate in candidates if candidate.feasible), default=np.inf)


def _space(scenario: Any) -> Space:
    return Space.of(scenario.size)


def main() -> None:
    for problem, figures in measure().items():
        print(f"{problem}: saving missed over {SEEDS} seeds")
        for search, row in figures.items():
            missed = f"mean {row['mean_percent']:6.2f}%, worst {row['worst_percent']:6.2f}%"
            print(f"  {search:24} {missed}, within 0.1% in {row['hits']:.0f}")


if __name__ == "__main__":
    main()
