"""`cosim schedule`: plan, replay, and judge the replay.

What `cosim schedule` found: the replay, the runs that it is set beside, and the plan.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.economics.first_charge import with_saving
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.formatting import as_text, unit_of
from cosim.notes import Note, as_json, log, merged
from cosim.progress import Progress
from cosim.results import Results
from cosim.results.breaches import broken_limits, unmet_by_replay
from cosim.results.expectations import Verdict, judge
from cosim.results.files import output_path, replacing
from cosim.results.run_file import write_results
from cosim.results.study_file import write_json, write_table, writing
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.comparison import drain_of
from cosim.studies.scheduling.base_case import under_each_sky
from cosim.studies.scheduling.rules import Dispatch, rules_driving
from cosim.studies.scheduling.storage_dispatch import dispatches, options_of


@dataclass(frozen=True)
class Scheduling:
    """Every figure is from a run of the simulator, but for those of the planner that the replay's summary gains."""

    scenario: Scenario  # whose rules follow the plan; it runs to the same numbers
    plan: pd.DataFrame
    objective: str  # a summary key
    replay: Results
    baseline: Results | None  # with the batteries idle
    baseline_name: str
    own_rules: Results | None  # the scenario as written, if the plan replaced any rule
    unmet: Sequence[Note]  # limits and end states that the replay breaks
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
        broken = [Note("broken_expectation", f"Expected {v.reason}") for v in self.verdicts if not v.holds]
        unmet = [*self.unmet, *broken]
        return {
            **self.summary,
            "objective": self.objective,
            "feasible": self.feasible,
            "unmet": [note.text for note in unmet],
            "unmet_codes": [note.code for note in unmet],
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


def write_schedule(path: str | os.PathLike[str], result: Scheduling, inputs: Inputs) -> None:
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


_SAME = 1e-5  # of an objective
_UNSEEN = 0.005  # a difference that two decimals do not show


def schedule(scenario: Source, output: str | os.PathLike[str] | None = None, *, progress: bool = False) -> Scheduling:
    """Optimise the dispatch of storage, or with a `commitment` section that of the generators too, and replay it.

    With no `output` the results stay in memory.
    """
    scenario = load(scenario)
    return schedule_with(scenario, Inputs(scenario), output, progress)


def schedule_with(
    scenario: Scenario, inputs: Inputs, output: str | os.PathLike[str] | None, progress: bool
) -> Scheduling:
    """The same, with the scenario's inputs already read."""
    output = None if output is None else output_path(output, scenario.name)
    log(checked := _notes_on_inputs(scenario, inputs), at_once=True)
    if output is not None:
        _ = inputs.hashes  # taken here once, so that the replay and the baseline share them
    with Progress(progress) as bar:
        result = _commit(scenario, inputs) if scenario.commitment else _plan_storage(scenario, inputs, bar)
    of_replay = result.replay.notes
    if result.baseline:
        of_replay = with_saving(of_replay, drain_of(result.replay), drain_of(result.baseline), "the baseline")
    result = replace(result, notes=merged(checked, result.notes, of_replay, _notes_on_failed_runs(result)))
    log(note for note in result.notes if note not in checked)
    if output is not None:
        write_schedule(output, result, inputs)
    return result


def _notes_on_inputs(scenario: Scenario, inputs: Inputs) -> list[Note]:
    """Checks the scenario before any planning, so that its input issues are reported at their own places."""
    if not (scenario.schedule or scenario.commitment):
        scenario = scenario.override({"schedule": {}})  # with this section, an idle battery is no mistake
    # The controller `commitment` may exist only in the replay. Rules are known by number, so the list is cut short.
    rules = takewhile(
        lambda r: not any(n.startswith("commitment.") for n in (r.summary or "", *r.signals())), scenario.expect
    )
    return InnerSimulation(scenario.model_copy(update={"expect": list(rules)}), inputs=inputs).check(for_schedule=True)


def _commit(scenario: Scenario, inputs: Inputs) -> Scheduling:
    from cosim.studies.commitment import dispatch

    if scenario.schedule:
        raise InputError(
            InputIssue("The commitment section decides the plan", "Remove one of the two", field="schedule")
        )
    planned = dispatch(scenario, inputs)
    return _with_baseline(_replayed(planned, inputs, keep_limits=True), planned, inputs)


def _plan_storage(scenario: Scenario, inputs: Inputs, progress: Progress) -> Scheduling:
    keep_limits = options_of(scenario)[0].keep_limits
    passes = [(_replayed(d, inputs, keep_limits), d) for d in dispatches(scenario, inputs, progress)]
    result, dispatch = min(passes, key=lambda pair: _rank(pair[0], keep_limits))
    result = _with_baseline(result, dispatch, inputs)
    if rules_driving(scenario, [name.removesuffix(".request_kw") for name in dispatch.plan]):
        result = replace(result, own_rules=_beside(scenario, inputs, dispatch.objective))
    return replace(result, notes=[*result.notes, *_notes_on_better_runs(result)])


def _notes_on_failed_runs(result: Scheduling) -> Iterator[Note]:
    for run, name in ((result.baseline, "the baseline"), (result.own_rules, "the run by the scenario's own rules")):
        if run and (failed := run.summary["failed_steps"]):
            text = f"{failed} steps of {name} have no solution"
            yield Note("run_not_comparable", text, "Its totals leave them out, so do not compare them")


def _notes_on_better_runs(result: Scheduling) -> Iterator[Note]:
    """Unexplained, a plan that loses to a run beside it looks like a fault of the optimiser."""
    key = result.objective
    rivals = [
        (result.baseline, "Idle batteries", "Limits and end states come first, as does refilling after an island"),
        (
            result.own_rules,
            "The scenario's own rules",
            "They keep no end state and no limits. Try a longer horizon, or end_soc",
        ),
    ]
    for run, name, reason in rivals:
        theirs = run.summary.get(key) if run and not run.summary["failed_steps"] else None
        if theirs is not None and result.summary[key] > theirs + max(_SAME * abs(theirs), _UNSEEN):
            text = f"{name} give a lower {key}: {theirs:,.2f} against {result.summary[key]:,.2f}"
            yield Note("plan_is_beaten", text, reason)


def _replayed(dispatch: Dispatch, inputs: Inputs, keep_limits: bool) -> Scheduling:
    replay = _run(dispatch.scenario, inputs, dispatch.objective)
    replay.summary.update(dispatch.figures)
    return Scheduling(
        scenario=dispatch.scenario,
        plan=pd.DataFrame(dict(dispatch.plan), replay.index),
        objective=dispatch.objective,
        replay=replay,
        baseline=None,
        baseline_name=dispatch.baseline_name,
        own_rules=None,
        unmet=[*unmet_by_replay(replay.summary, keep_limits=keep_limits), *dispatch.unmet],
        verdicts=judge(dispatch.scenario.expect, replay),
        notes=dispatch.notes,
    )


def _with_baseline(result: Scheduling, dispatch: Dispatch, inputs: Inputs) -> Scheduling:
    if dispatch.baseline is None:
        return result
    return replace(result, baseline=_beside(dispatch.baseline, inputs, dispatch.objective))


def _beside(scenario: Scenario, inputs: Inputs, objective: str) -> Results:
    """A run for comparison, whose failed steps are counted and do not end the study."""
    network = scenario.network.model_copy(update={"on_failure": "continue"})
    return _run(scenario.model_copy(update={"network": network, "expect": []}), inputs, objective)


def _run(scenario: Scenario, inputs: Inputs, objective: str) -> Results:
    simulation = InnerSimulation(scenario, inputs=inputs)
    simulation.watch_peaks()  # a plan may leave a hidden peak as the highest
    results = simulation.run()
    if objective == "expected_loss_kwh":
        loss_kw = [
            weight * InnerSimulation(sky, record=["network.loss_kw"], inputs=inputs).run().values("network.loss_kw")
            for sky, weight in under_each_sky(scenario, inputs)
        ]
        results.summary[objective] = float(np.nansum(loss_kw)) * inputs.timeline.step_h
    return results


def _rank(result: Scheduling, keep_limits: bool) -> tuple[float, ...]:
    broken = sum(result.summary[key] for key in ("failed_steps", *broken_limits(result.summary))) * keep_limits
    value = result.summary.get(result.objective, 0.0)
    return not result.feasible, broken, -value if result.objective == "satisfaction" else value
