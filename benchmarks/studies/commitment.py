"""`cosim size ten-unit` against Table 4 of Xia et al., and against solving each of its 81 x 49 problems afresh.

Afresh means a new model for each problem, with our own formulation and HiGHS's own search, on the same workers. By
default it is timed on a random sample of the problems and scaled up. `--every-size` solves them all, and checks the
best size. `--twenty-six` adds that system's study, beside Table 8.

If the environment variable COSIM_BEFORE names the `cosim` command of another installation, such as the first release,
the two commands are also timed as whole processes, in turns. They must find the same best sizes at the same costs.

The paper's best size is not ours (docs/papers.md says why), so both are set beside the table.
The exit status is 1 if a target is missed.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from typing import Any

import numpy as np
from timing import COSIM, whole_process

import cosim
from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import PointEstimate
from cosim.studies.commitment.expected_cost import ExpectedCommitment
from cosim.studies.commitment.solver import Solver
from cosim.studies.pool import Pool
from cosim.studies.sizing import size
from cosim.studies.sizing.result import Sizing
from cosim.studies.year_model import Parameters

RATIO_TARGET = 10
BEFORE_RATIO_TARGET = 2
TIME_TARGET_S = 120
TOLERANCE_PERCENT = 0.05
SAMPLE = 300
POWER, ENERGY = "components.bess.power_mw", "components.bess.energy_mwh"
# Total cost without storage; the best lead-acid battery's MW and MWh, and the total cost with it.
PRINTED = {"ten-unit": (4_495_641.6, 20, 50, 4_494_903.3), "twenty-six-unit": (5_954_752.0, 40, 70, 5_950_636.4)}


def measure(every_size: bool = False) -> dict[str, float]:
    """The best size, its cost and the baseline's against the paper, our seconds, and those of solving afresh."""
    scenario = cosim.load("ten-unit")
    study, figures = _study(scenario)
    afresh_s = _afresh_s(scenario, study, every_size)
    return figures | {"afresh_s": afresh_s, "speed_ratio": afresh_s / figures["cosim_s"]}


def _study(scenario: Scenario) -> tuple[Sizing, dict[str, float]]:
    start = time.perf_counter()
    study = size(scenario)
    seconds = time.perf_counter() - start
    best, (printed_baseline, power_mw, energy_mwh, printed_best) = study.best, PRINTED[scenario.name]
    if best is None or best.objective is None or study.baseline.objective is None or not study.complete:
        raise AssertionError(f"the study did not finish: {study.notes}")
    printed_size = scenario.override({POWER: power_mw, ENERGY: energy_mwh})
    printed_size_cost = _model(scenario).evaluate(printed_size).summary["total_cost"]
    return study, {
        "best_mw": best.parameters[POWER],
        "best_mwh": best.parameters[ENERGY],
        "baseline_cost": study.baseline.objective,
        "baseline_error_percent": 100 * (study.baseline.objective / printed_baseline - 1),
        "best_cost": best.objective,
        "best_error_percent": 100 * (best.objective / printed_best - 1),
        "printed_size_cost": printed_size_cost,
        "printed_size_error_percent": 100 * (printed_size_cost / printed_best - 1),
        "cosim_s": seconds,
    }


def _model(scenario: Scenario) -> ExpectedCommitment:
    return ExpectedCommitment(PointEstimate(method="point_estimate"), scenario, Inputs(scenario))


def _afresh_s(scenario: Scenario, study: Sizing, every_size: bool) -> float:
    model = _model(scenario)
    profiles = model.case(scenario).profiles
    everything = [(size, profile) for size in range(len(study.candidates)) for profile in range(len(profiles.weights))]
    chosen = np.random.default_rng(0).permutation(everything)[: None if every_size else SAMPLE]
    tasks = [(study.candidates[size].parameters, profile) for size, profile in chosen.tolist()]
    objectives = np.array([candidate.outcome.memo["objectives"] for candidate in study.candidates])
    afresh = np.full_like(objectives, np.nan)
    with Pool(model, None, None) as pool:
        list(pool.map(_solve_afresh, tasks[:20]))  # starts the workers
        start = time.perf_counter()
        for place, objective in pool.map(_solve_afresh, tasks):
            afresh[tuple(chosen[place])] = objective
        seconds = time.perf_counter() - start
    tight = [not candidate.outcome.screened for candidate in study.candidates]
    if np.any(objectives < afresh * (1 - 2e-6)) or np.any(np.abs(objectives / afresh - 1)[tight] > 2e-6):
        raise AssertionError("a problem solved afresh has another optimum")
    if every_size:
        totals = [candidate.objective for candidate in study.candidates] + (afresh - objectives) @ profiles.weights
        if study.best is None or (best := study.candidates[int(np.argmin(totals))].parameters) != study.best.parameters:
            raise AssertionError(f"solved afresh, the best size is {best}")
    return seconds * len(everything) / len(tasks)


def _solve_afresh(model: Any, task: tuple[Parameters, int]) -> float:
    case = model.variant(task[0])
    return Solver(case.problem(task[1])).solve(case.system.effort).objective


def beside(before: str, turns: int) -> dict[str, float]:
    """Median seconds of `cosim size ten-unit` here and with the command `before`, and the median of their ratios."""
    ours_s, before_s = [], []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            ours = whole_process([COSIM, "size", "ten-unit", "--json"], one)
            theirs = whole_process([os.path.abspath(before), "size", "ten-unit", "--json"], other)
        _require_same(json.loads(ours.stdout), json.loads(theirs.stdout))
        ours_s.append(ours.seconds)
        before_s.append(theirs.seconds)
    ratio = float(np.median(np.divide(before_s, ours_s)))
    return {"command_s": statistics.median(ours_s), "before_s": statistics.median(before_s), "before_ratio": ratio}


def _require_same(*studies: dict[str, Any]) -> None:
    """The baseline, the best and the runners-up are the same designs, and the intervals of their costs overlap."""
    for ours, theirs in zip(*([s["baseline"], s["best"], *s["runners_up"]] for s in studies), strict=True):
        lows, highs = zip(ours["interval"], theirs["interval"], strict=True)
        if ours["parameters"] != theirs["parameters"] or max(lows) > min(highs) + 0.01:
            raise AssertionError(f"the commands differ: {ours} against {theirs}")


def verdicts(figures: dict[str, float]) -> dict[str, bool]:
    """Whether each target of the ten-unit study is met."""
    costs = {"baseline": "without storage", "printed_size": "at the paper's best size", "best": "at our best size"}
    errors = {where: figures[f"{key}_error_percent"] for key, where in costs.items()}
    ratio, seconds = figures["speed_ratio"], figures["cosim_s"]
    targets = {
        f"cost {where} within {TOLERANCE_PERCENT}% of Table 4: {error:+.3f}%": abs(error) <= TOLERANCE_PERCENT
        for where, error in errors.items()
    } | {
        f"at least {RATIO_TARGET} times as fast as afresh: {ratio:.1f}": ratio >= RATIO_TARGET,
        f"under {TIME_TARGET_S} s: {seconds:.0f} s": seconds < TIME_TARGET_S,
    }
    if ratio := figures.get("before_ratio", 0):
        targets[f"at least {BEFORE_RATIO_TARGET} times as fast as before: {ratio:.1f}"] = ratio >= BEFORE_RATIO_TARGET
    return targets


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every-size", action="store_true", help="solve all problems afresh")
    parser.add_argument("--twenty-six", action="store_true", help="add the 26-unit study")
    parser.add_argument("--turns", type=int, default=3, help="how often to time the command beside COSIM_BEFORE")
    options = parser.parse_args()
    results = {"ten-unit": measure(options.every_size)}
    if before := os.environ.get("COSIM_BEFORE"):
        results["ten-unit"] |= beside(before, options.turns)
    if options.twenty_six:
        results["twenty-six-unit"] = _study(cosim.load("twenty-six-unit"))[1]
    for name, figures in results.items():
        print(name, *(f"  {key:<28}{value:>16,.3f}" for key, value in figures.items()), sep="\n")
    targets = verdicts(results["ten-unit"])
    print("Targets for ten-unit", *(f"  {'met' if met else 'MISSED':<8}{t}" for t, met in targets.items()), sep="\n")
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
