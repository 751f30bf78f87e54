import cosim
from cosim.studies.sizing import size

TECHNOLOGY, ENERGY = "components.bess.technology", "components.bess.energy_kwh"


def test_the_findings_of_li_et_al():
    """Total cost pushes sizes down, operating cost pushes energy up, and sodium-sulfur is the cheapest."""
    scenario = cosim.load("bilevel-planning", overrides={"time.duration": "2d", "size.model": "full"})
    vary = {TECHNOLOGY: scenario.size.vary[TECHNOLOGY], ENERGY: [500, 3000]}
    scenario = scenario.override({"size.vary": vary, "size.search": "grid"})
    total = size(scenario, workers=1)
    assert total.best.parameters[TECHNOLOGY] == "sodium-sulfur-cny-2018"
    assert [best.parameters[ENERGY] for best in total.best_for_each] == [500] * 3
    assert total.baseline.objective < total.best.objective
    operating = size(scenario.override(scenario.variants["operating-cost"]), workers=1)
    assert [best.parameters[ENERGY] for best in operating.best_for_each] == [3000] * 3
