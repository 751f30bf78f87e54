import pytest
from pydantic import ValidationError

from cosim.errors import InputError
from cosim.scenario.sections.size import SizeSpec
from cosim.studies.sizing.result import Candidate
from cosim.studies.sizing.space import Space, key_of
from cosim.studies.sizing.strategies import choose_search, run_search
from cosim.studies.year_model import Outcome

SEARCHES = ["differential_evolution", "particle_swarm", "mhcdepso"]


def space(**vary):
    return Space.of(SizeSpec(vary=vary))


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"min": 0, "max": 0.3, "step": 0.1}, [0, 0.1, 0.2, 0.3]),
        ({"min": 0, "max": 1000, "step": 400}, [0, 400, 800, 1000]),
        ({"min": 0, "max": 1, "step": 1 / 3}, [0, 1 / 3, 2 / 3, 1]),
        ({"min": 5, "max": 5}, [5]),
        (["north", 7], ["north", 7]),
    ],
)
def test_a_grid_includes_both_ends(given, values):
    assert [point["x"] for point in space(x=given).grid()] == values


def test_a_continuous_range_reaches_its_ends_and_carries_its_follower():
    designs = space(x={"min": 10, "max": 30}, y={"follows": "x", "times": 0.5})
    assert [designs.diagonal(share) for share in (0.01, 0.5, 0.99)] == [{"x": x, "y": x / 2} for x in (10, 20, 30)]
    assert [designs.on_bounds({"x": x}) for x in (10, 20, 30)] == [{"x": "min"}, {}, {"x": "max"}]
    with pytest.raises(InputError, match="Give it a step"):
        designs.grid()


def test_a_huge_grid_is_refused_at_once_and_never_chosen():
    designs = space(x={"min": 0, "max": 1e12, "step": 1})
    with pytest.raises(InputError, match="limit"):
        designs.grid()
    assert choose_search(designs, None) != "grid"
    assert choose_search(space(x=list(range(50))), None) == "grid"
    assert choose_search(space(x=list(range(50))), 20) != "grid"


@pytest.mark.parametrize(
    "spec",
    [
        {"vary": {}},
        {"vary": {"x": []}},
        {"vary": {"x": 3}},
        {"vary": {"x": {"min": 2, "max": 1}}},
        {"vary": {"x": {"follows": "x"}}},
        {"vary": {"x": ["a"], "y": {"follows": "x"}}},
        {"vary": {"x": {"min": 0, "max": 1}}, "for_each": ["x"]},
        {"vary": {"size.seed": [1]}},
        {"vary": {"x": [1]}, "minimize": ["a", "b"], "maximize": "c"},
    ],
)
def test_a_senseless_section_is_refused(spec):
    with pytest.raises(ValidationError):
        SizeSpec(**spec)


def explore(search, designs, figures, budget, seed, objectives=(("cost", 1),)):
    asked = []

    def evaluate(points):
        candidates = [Candidate(point, figures(point), objectives) for point in points]
        asked.extend(candidates)
        return candidates

    run_search(search, designs, evaluate, budget, seed, len(objectives))
    return asked


def constrained(point):
    shortfall = 30 - point["x"] - point["y"]
    cost = (point["x"] - 6) ** 2 + 2 * (point["y"] - 12) ** 2 + {"a": 9, "b": 0, "c": 20}[point["kind"]]
    return Outcome({"cost": cost}, "too small" * (shortfall > 0), max(shortfall, 0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("search", SEARCHES)
def test_each_search_finds_the_optimum_of_an_enumerated_space_without_repeats(search, seed):
    steps = {"min": 0, "max": 30, "step": 1}
    designs = space(x=steps, y=steps, kind=["a", "b", "c"])
    asked = explore(search, designs, constrained, 500, seed)
    assert len({key_of(candidate.parameters) for candidate in asked}) == len(asked) == 500
    best = min((c for c in asked if c.feasible), key=lambda c: c.objective)
    # On x + y = 30, equal slopes give x - 6 = 2 (y - 12).
    assert best.parameters == {"kind": "b", "x": 14, "y": 16}


@pytest.mark.parametrize("search", SEARCHES)
def test_two_objectives_are_searched_along_their_whole_front(search):
    def figures(point):
        return Outcome({"f": point["x"] + point["y"], "g": (1 - point["x"]) ** 2 + point["y"]})

    unit = {"min": 0, "max": 1}
    asked = explore(search, space(x=unit, y=unit), figures, 1000, 0, (("f", 1), ("g", 1)))
    for x in (0, 0.25, 0.5, 0.75, 1):  # the front is y = 0
        assert min(max(c.scores[0] - x, c.scores[1] - (1 - x) ** 2) for c in asked) < 0.05
