"""What `cosim schedule` found: the replay, the runs that it is set beside, and the plan."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.engine.fields import unit_of
from cosim.engine.inputs import Inputs
from cosim.notes import as_json
from cosim.results.atomic import replacing
from cosim.results.expectations import Verdict
from cosim.results.export import as_text
from cosim.results.results import Results
from cosim.results.run_file import write_results
from cosim.results.study_file import write_json, write_table, writing
from cosim.scenario.schema import Scenario


@dataclass(frozen=True)
class Schedule:
    """Every figure is from a run of the simulator, but for those of the planner that the replay's summary gains."""

    scenario: Scenario  # whose rules follow the plan; it runs to the same numbers
    plan: pd.DataFrame
    objective: str  # a summary key
    replay: Results
    baseline: Results | None  # with the batteries idle
    baseline_name: str
    own_rules: Results | None  # the scenario as written, if the plan replaced any rule
    unmet: Sequence[str]  # limits and end states that the replay breaks
    verdicts: Sequence[Verdict]
    notes: Sequence[str]

    @property
    def summary(self) -> Mapping[str, float]:
        return self.replay.summary

    @property
    def feasible(self) -> bool:
        return not self.unmet and all(verdict.holds for verdict in self.verdicts)

    def to_dict(self) -> dict[str, Any]:
        """The replay's summary, with the rest beside its keys."""
        return {
            **self.summary,
            "objective": self.objective,
            "feasible": self.feasible,
            "unmet": [*self.unmet, *(f"Expected {verdict.reason}" for verdict in self.verdicts if not verdict.holds)],
            **as_json(self.notes),
            "baseline": self.baseline.summary if self.baseline else None,
            "own_rules": self.own_rules.summary if self.own_rules else None,
        }

    def save_plan(self, path: str | os.PathLike[str]) -> None:
        """As a CSV file with a column for each request, which a `schedule` controller can follow."""
        table = self.plan.set_axis(pd.Index([time.isoformat() for time in self.plan.index], name="time"))
        table = table.rename(columns=as_text)
        with replacing(Path(path)) as temporary:
            table.to_csv(temporary, lineterminator="\n")


def write_schedule(path: str | os.PathLike[str], result: Schedule, inputs: Inputs) -> None:
    """The replay is a run at the root, so that whatever reads a run's file reads this one."""
    with writing(path, "schedule", result.scenario, inputs) as file:
        write_results(file, result.replay)
        file.attrs["kind"] = "schedule"
        for name, run in (("baseline", result.baseline), ("own_rules", result.own_rules)):
            if run:
                write_results(file.create_group(name), run)
        columns = {name: column.to_numpy() for name, column in result.plan.items()}
        write_table(file, "plan", "time", columns, {name: unit_of(name) for name in columns})
        write_json(file, "result", result.to_dict())
