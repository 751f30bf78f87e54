"""What a planner hands over to be replayed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cosim.arrays import Floats
from cosim.scenario.schema import Scenario


@dataclass(frozen=True)
class Dispatch:
    scenario: Scenario  # whose rules follow the plan
    plan: Mapping[str, Floats]  # by signal, one value a step
    figures: Mapping[str, float] = field(default_factory=dict)  # join the replay's summary
    baseline: Scenario | None = None
    baseline_name: str = "idle"
    objective: str = "total_cost"
    unmet: Sequence[str] = ()  # what was asked for and could not be done
    notes: Sequence[str] = ()
