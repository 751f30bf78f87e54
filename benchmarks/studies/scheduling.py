"""The default scheduler beside the papers' optimisers, on both days of `loss-schedule`.

The genetic algorithm has the settings of Teng et al. (200 strings, 300 generations) and the swarm those of Li et al.
(30 particles, 300 iterations). Each time is of the whole study: the plan, its replay and the runs beside it. Every
objective is the replay's.
"""

import functools
import statistics
from collections.abc import Iterator

from table import Ratio, Row, duration
from timing import median_of

import cosim
from cosim.scenario.schema import Scenario
from cosim.studies.schedule import schedule

SEEDS = 5
GENETIC_LIMIT_S = 5.0


def measure() -> Iterator[Row]:
    summer = cosim.load("loss-schedule")
    for season, scenario in (("summer", summer), ("winter", summer.override(summer.variants["winter"]))):
        yield from _beside_the_default(f"Least loss, {season}", scenario, "genetic")
    expected = summer.override({"schedule.expected_loss": True})
    yield from _beside_the_default("Least expected loss, summer", expected, "genetic")
    fuzzy = {"schedule.objective": "fuzzy", "schedule.keep_limits": False, "time.duration": "1d"}
    day = cosim.load("feeder-year", fuzzy)
    yield from _beside_the_default(
        "Fuzzy max-min, as day_ahead plans it", day.override({"schedule.subproblems": 0}), "particle_swarm"
    )
    # The charging stages keep the global search going for all of its subproblems, which takes longer than the swarm.
    yield from _beside_the_default("Fuzzy max-min, with 200 subproblems", day, "particle_swarm", must_be_faster=False)
    year = cosim.load("feeder-year")
    seconds, result = median_of(lambda: schedule(year), repeats=1)
    costs = (f"{run.summary['total_cost']:,.0f}" for run in (result.replay, result.own_rules) if run)
    yield Row("Least cost, 365 plans", f"{duration(seconds)}, {next(costs)}", f"{next(costs)} by the clock")


def _beside_the_default(work: str, scenario: Scenario, optimiser: str, must_be_faster: bool = True) -> Iterator[Row]:
    default = schedule(scenario)
    key, default_s, theirs_s, values = default.objective, [], [], []
    for seed in range(SEEDS):
        seeded = scenario.override({"schedule.optimiser": optimiser, "schedule.seed": seed})
        default_s.append(median_of(lambda: schedule(scenario), 1, 0.3)[0])
        seconds, result = median_of(functools.partial(schedule, seeded), 1, 0)
        theirs_s.append(seconds)
        values.append(result.summary[key])
    sign, ours, ratio = -1 if key == "satisfaction" else 1, default.summary[key], Ratio.of(theirs_s, default_s)
    is_as_good = all(sign * ours <= sign * value for value in values)
    theirs = f"{duration(*theirs_s)}, {min(values):.5g} to {max(values):.5g}: {optimiser}, {SEEDS} seeds"
    target, is_met = (
        "as good" + ", faster" * must_be_faster,
        is_as_good and (ratio.median > 1 or not must_be_faster),
    )
    yield Row(f"{work}: {key}", f"{duration(*default_s)}, {ours:.5g}", theirs, ratio, target, is_met)
    if optimiser == "genetic":
        target, is_met = f"< {GENETIC_LIMIT_S:g} s", statistics.median(theirs_s) < GENETIC_LIMIT_S
        yield Row(f"{work}: genetic algorithm", duration(*theirs_s), target=target, is_met=is_met)
