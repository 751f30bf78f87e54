"""`cosim compare --seeds`: each case again and again, with the members of its groups drawn anew."""

import math
from collections.abc import Iterator, Mapping

from cosim.device.review import is_built_in
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError
from cosim.progress import Progress
from cosim.results import Results
from cosim.results.breaches import breaches, comparable
from cosim.results.expectations import judge
from cosim.results.group_figures import without_members
from cosim.scenario.groups import seed_of
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.pool import Pool

SEED_STEP = 1000  # between draws. Groups with one seed keep one, and groups with different seeds stay apart
Draw = dict[str, float]
_Cases = Mapping[str, tuple[Scenario, Inputs]]
_NORMAL_95 = 1.959964


def seeds_in(scenario: Scenario) -> dict[str, int]:
    """The seed of each group that draws anything, by its path."""
    groups = {name: device for name, device in scenario.components.items() if device.at_each is not None}
    return {
        f"components.{name}.seed": seed_of(group)
        for name, group in groups.items()
        if group.group_share is not None or "seed" in type(group).model_fields
    }


def check_seeds(seeds: int, sources: list[object]) -> None:
    if not isinstance(seeds, int) or seeds < 2:
        raise InputError(InputIssue(f"{seeds!r} seeds give no distribution", "Give 2 or more, such as 100"))
    scenarios = [source for source in sources if isinstance(source, Scenario)]
    if len(scenarios) < len(sources):
        raise InputError(InputIssue("A finished run cannot be drawn again", "Name its scenario, or leave out seeds"))
    if not any(map(seeds_in, scenarios)):
        raise InputError(InputIssue("No case has a group that a seed would change", "Give a component each and share"))


def run_draws(cases: _Cases, seeds: int, bar: Progress) -> dict[str, list[Draw]]:
    """Each case's figures under each seed. A case that no seed changes is run once."""
    items = [(name, k) for name, (scenario, _) in cases.items() for k in range(seeds if seeds_in(scenario) else 1)]
    devices = (d for scenario, _ in cases.values() for d in (scenario.components | scenario.controllers).values())
    found: dict[int, Draw] = {}
    bar.begin("Draws", len(items))
    with Pool(cases, None if all(map(is_built_in, devices)) else 1) as pool:  # a worker may not find a user's class
        for index, draw in pool.map(_run, items):
            found[index] = draw
            bar.advance()
    return {name: [found[index] for index, item in enumerate(items) if item[0] == name] for name in cases}


def _run(cases: _Cases, item: tuple[str, int]) -> Draw:
    (scenario, inputs), number = cases[item[0]], item[1]
    changes = {path: seed + SEED_STEP * number for path, seed in seeds_in(scenario).items()}
    # A draw with which the network collapses is an outcome like any other.
    drawn = scenario.override(changes | ({"network.on_failure": "continue"} if changes else {}))
    try:
        results = InnerSimulation(drawn, record=[], inputs=inputs, threads=1).run()
    except SimulationError as error:
        raise type(error)(f"In {item[0]}, with each seed raised by {SEED_STEP * number}: {error}") from error.__cause__
    verdicts = {"breaks_a_limit": bool(breaches(results.summary))}
    if drawn.expect:
        verdicts["breaks_an_expectation"] = not all(_holding(drawn, results))
    return {key: float(value) for key, value in (verdicts | without_members(comparable(results.summary))).items()}


def _holding(scenario: Scenario, results: Results) -> Iterator[bool]:
    """An expectation of a figure that the draw lacks does not hold."""
    for rule in scenario.expect:
        is_known = rule.summary is None or results.summary.keys() >= {rule.summary, *rule.names()}
        yield is_known and judge([rule], results)[0].holds


def likely_range(count: int, draws: int) -> tuple[float, float]:
    """Wilson's 95% interval for a chance, from how often it came up."""
    middle = count + _NORMAL_95**2 / 2
    half = _NORMAL_95 * math.sqrt(count * (draws - count) / draws + _NORMAL_95**2 / 4)
    return max((middle - half) / (draws + _NORMAL_95**2), 0.0), min((middle + half) / (draws + _NORMAL_95**2), 1.0)
