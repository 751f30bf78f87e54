"""The smallest size at which a method meets a tolerance."""

from collections.abc import Callable

from cosim.scenario.schema import Scenario
from cosim.scenario.tolerance import REGRET
from cosim.studies.reduction.reduced_model import ReducedModel
from cosim.studies.validation.metrics import compare
from cosim.studies.validation.result import Curve, CurvePoint, Tolerance
from cosim.studies.year_model import Outcome

_DEFAULT_TOLERANCE: Tolerance = {"loss_kwh": "1%", "energy_cost": "1%", "vm_min_pu": 0.002, "vm_max_pu": 0.002}
_EVERY_SIZE_UP_TO = 24
_GROWTH = 1.5


def error_curve(
    model: ReducedModel, scenario: Scenario, full: Outcome, tolerance: Tolerance, advance: Callable[[], None]
) -> Curve | None:
    """Tries every small size and ever fewer large ones, then all between the first pass and the failure before."""
    if not (sizes := list(model.sizes())):
        return None
    judged = {key: bound for key, bound in tolerance.items() if key != REGRET}
    judged = judged or {key: bound for key, bound in _DEFAULT_TOLERANCE.items() if key in full.summary}
    points: dict[int, CurvePoint] = {}

    def passes(size: int) -> bool:
        resized = model.resized(size)
        if resized.size not in points:
            points[resized.size] = CurvePoint(resized.size, compare(full, resized.evaluate(scenario), (), judged))
        advance()
        return points[resized.size].passed

    ladder = sizes[:_EVERY_SIZE_UP_TO]
    while ladder[-1] < sizes[-1]:
        ladder.append(min(round(ladder[-1] * _GROWTH), sizes[-1]))
    verdicts = [passes(size) for size in ladder]
    if any(verdicts) and (first := verdicts.index(True)):
        any(passes(size) for size in range(ladder[first - 1] + 1, ladder[first]))
    return Curve(model.unit, judged, [points[size] for size in sorted(points)])
