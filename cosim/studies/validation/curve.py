"""The smallest size at which a method meets a tolerance."""

from collections.abc import Callable

from cosim.scenario.schema import Scenario
from cosim.scenario.tolerance import REGRET
from cosim.studies.reduction.reduced_model import ReducedModel
from cosim.studies.validation.metrics import compare
from cosim.studies.validation.result import CurvePoint, Smallest, Tolerance
from cosim.studies.validation.traces import trace_model
from cosim.studies.year_model import Outcome

_DEFAULT_TOLERANCE: Tolerance = {"loss_kwh": "1%", "energy_cost": "1%", "vm_min_pu": 0.002, "vm_max_pu": 0.002}
_EVERY_SIZE_UP_TO = 24
_GROWTH = 1.5


def find_smallest(
    model: ReducedModel, scenario: Scenario, full: Outcome, tolerance: Tolerance, advance: Callable[[], None]
) -> Smallest | None:
    """Tries every small size and ever fewer large ones, then all between the first pass and the failure before."""
    if not (sizes := list(model.sizes())):
        return None
    judged = {key: bound for key, bound in tolerance.items() if key != REGRET}
    judged = judged or {key: bound for key, bound in _DEFAULT_TOLERANCE.items() if key in full.summary}
    points: dict[int, CurvePoint] = {}

    def passes(size: int) -> bool:
        resized = model.resized(size)
        if resized.size not in points:
            outcome = trace_model(resized, scenario).outcome
            points[resized.size] = CurvePoint(resized.size, compare(full, outcome, (), judged))
        advance()
        return points[resized.size].passed

    ladder = sizes[:_EVERY_SIZE_UP_TO]
    while ladder[-1] < sizes[-1]:
        ladder.append(min(round(ladder[-1] * _GROWTH), sizes[-1]))
    verdicts = [passes(size) for size in ladder]
    if any(verdicts) and (first := verdicts.index(True)):
        for size in range(ladder[first - 1] + 1, ladder[first]):
            if passes(size):
                break
    return Smallest(model.unit, judged, [points[size] for size in sorted(points)])
