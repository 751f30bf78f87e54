"""`cosim schedule`: plans the batteries through a run, replays the plan in the simulator, and judges the replay."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from cosim.arrays import Floats
from cosim.device import Controller, roles
from cosim.device.fields import reads_each, writes_each
from cosim.economics.first_charge import with_saving
from cosim.engine.inputs import Inputs
from cosim.errors import DeviceError, InputError, InputIssue, SolverError, under
from cosim.formatting import as_text, unit_of
from cosim.jit import Clock
from cosim.notebook import Reportable
from cosim.notes import Note, as_json, log, merged
from cosim.progress import Progress
from cosim.results import Results
from cosim.results.breaches import broken_limits, unmet_by_replay
from cosim.results.expectations import Verdict, judge
from cosim.results.files import output_path, replacing
from cosim.results.run_file import write_results
from cosim.results.study_file import write_json, write_table, writing
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.schedule import Planning, ScheduleSpec
from cosim.simulation import InnerSimulation
from cosim.simulation.native import with_native
from cosim.studies.comparison import drain_of
from cosim.studies.scheduling import rules
from cosim.studies.scheduling.base_case import observe, under_each_sky
from cosim.studies.scheduling.omissions import departure, omissions
from cosim.studies.scheduling.planner import Memory, Planner, horizon_starts
from cosim.studies.scheduling.rules import Dispatch

_SAME_SHARE = 1e-5  # two values of an objective that differ by less than this share are equal
_SAME_AMOUNT = 0.005  # so are two whose difference two decimals do not show
_SUBPROBLEMS, _MOST_DECISIONS_TO_BRANCH = 200, 400  # by default, branch and bound is used in short runs only
_MOST_PASSES = 3
_END_SOC_TOLERANCE = 1e-3
_SUMMARY_KEYS = {"loss": "loss_kwh", "cost": "total_cost", "peak": "peak_import_kw", "fuzzy": "satisfaction"}


@dataclass(frozen=True)
class Scheduling(Reportable):
    """The result of `cosim.schedule`: a plan, its replay, and the runs to compare it with.

    Attributes
    ----------
    plan : pandas.DataFrame
        A row for each step, and a column for each request, such as `bess.request_kw`. Charging is positive.
    objective : str
        The summary key that was optimised.
    replay : Results
        The simulator's run of the plan.
    summary : mapping of str to float
        The replay's summary. The planner adds figures of its own, such as `satisfaction`.
    scenario : Scenario
        The scenario of the replay, whose controllers follow the plan.
    baseline : Results or None
        The run with idle batteries, or for a commitment without storage. None if there is no such run.
    baseline_name : str
        "idle" or "no storage".
    own_rules : Results or None
        The scenario as it was written, if the plan replaced any of its controllers.
    feasible : bool
        True if nothing is `unmet`, and every expectation holds.
    unmet : list of str
        The limits and the requested end states that the replay breaks. Each also has a `code`.
    verdicts : list
        One for each rule under `expect`, with `holds` and `reason`.
    notes : list of str
        What a reader must know to trust the answer. Each also has `code`, `text`, `remedy` and `place`.
    """

    scenario: Scenario
    plan: pd.DataFrame
    objective: str
    replay: Results
    baseline: Results | None
    baseline_name: str
    own_rules: Results | None
    unmet: Sequence[Note]
    verdicts: Sequence[Verdict]
    notes: Sequence[Note]
    _write: Callable[[Path], object] | None = field(default=None, repr=False, compare=False)  # its file, for a report

    def __repr__(self) -> str:
        value, state = self.summary.get(self.objective, math.nan), "feasible" if self.feasible else "not feasible"
        return f"<Scheduling of {len(self.plan)} steps, {state}: {self.objective} {value:,.6g}>"

    def to_dataframe(self) -> pd.DataFrame:
        """By time: the plan's requests, and then the signals of its replay."""
        signals = self.replay.to_dataframe()
        return self.plan.join(signals.drop(columns=self.plan.columns, errors="ignore"))

    @property
    def summary(self) -> Mapping[str, float]:
        return self.replay.summary

    @property
    def feasible(self) -> bool:
        return not self.unmet and all(verdict.holds for verdict in self.verdicts)

    def to_dict(self) -> dict[str, Any]:
        """What `cosim schedule --json` prints: the replay's summary, with the other attributes beside its keys."""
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
        """Write the plan as a CSV file, which a `schedule` controller can follow.

        Parameters
        ----------
        path : path
            The file to write. It has a column `time`, and one for each request.
        """
        table = self.plan.set_axis(pd.Index([time.isoformat() for time in self.plan.index], name="time"))
        table = table.rename(columns=as_text)
        with replacing(Path(path)) as temporary:
            table.to_csv(temporary, lineterminator="\n")


def schedule(scenario: Source, output: str | os.PathLike[str] | None = None, *, progress: bool = False) -> Scheduling:
    """Find the best dispatch of storage, and replay it in the simulator.

    The plan takes the place of the controllers that drive the batteries. The scenario's `schedule` section chooses the
    objective and the limits. With a `commitment` section, the generators are planned too.

    Parameters
    ----------
    scenario : path, str, mapping or Scenario
        A scenario file, the name of a bundled scenario, a mapping laid out like the file, or the result of
        `cosim.load`.
    output : path, optional
        An HDF5 file for the replay, the baseline and the plan. Without it, nothing is written.
    progress : bool, default False
        Show a progress bar on a terminal.

    Returns
    -------
    Scheduling
        The `plan` as a DataFrame, the runs `replay` and `baseline`, the replay's `summary`, and `notes`. A plan that
        breaks a limit raises nothing: `feasible` is then false, and `unmet` says why.

    Raises
    ------
    InputError
        If the scenario is not valid, or has nothing to plan.
    SimulationError
        If the optimiser or the replay fails, or a commitment has no solution.

    Examples
    --------
    With one price at all hours, the objective is the peak:

    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2024-01-01", "duration": "2h"},
    ...     "series": {"demand": {"values": [30, 50], "repeat": True}},
    ...     "components": {
    ...         "grid": {"type": "grid", "price_per_kwh": 0.2},
    ...         "house": {"type": "load", "p_kw": "demand"},
    ...         "bess": {"type": "battery", "power_kw": 10, "energy_kwh": 40},
    ...     },
    ... }
    >>> result = cosim.schedule(site)
    >>> result.objective, result.baseline.summary["peak_import_kw"], round(result.summary["peak_import_kw"])
    ('peak_import_kw', 50.0, 41)
    """
    scenario = load(scenario)
    output = None if output is None else output_path(output, scenario.name)
    inputs = Inputs(scenario)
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
        _write(output, result, inputs)
    return replace(result, _write=partial(_write, result=result, inputs=inputs))


def _notes_on_inputs(scenario: Scenario, inputs: Inputs) -> list[Note]:
    """Checks the scenario before any planning, so that its input issues are reported at their own places."""
    if not (scenario.schedule or scenario.commitment):
        scenario = scenario.override({"schedule": {}})  # with this section, an idle battery is no mistake
    # The controller `commitment` may exist only in the replay. The list is cut, not filtered, to keep its numbers.
    known = takewhile(lambda rule: "commitment." not in f"{rule.summary} {rule.signals()}", scenario.expect)
    return InnerSimulation(scenario.model_copy(update={"expect": list(known)}), inputs=inputs).check(for_schedule=True)


def _commit(scenario: Scenario, inputs: Inputs) -> Scheduling:
    from cosim.studies.commitment import dispatch

    if scenario.schedule:
        raise InputError(
            InputIssue("The commitment section decides the plan", "Remove one of the two", field="schedule")
        )
    planned = dispatch(scenario, inputs)
    return _with_baseline(_replayed(planned, inputs, keep_limits=True), planned, inputs)


def _plan_storage(scenario: Scenario, inputs: Inputs, progress: Progress) -> Scheduling:
    """Replays each plan of `dispatches`, keeps the best, and adds the runs to compare it with."""
    keep_limits = _options_of(scenario)[0].keep_limits
    passes = [(_replayed(d, inputs, keep_limits), d) for d in dispatches(scenario, inputs, progress)]
    result, dispatch = min(passes, key=lambda pair: _rank(pair[0], keep_limits))
    result = _with_baseline(result, dispatch, inputs)
    if rules.rules_driving(with_native(scenario, inputs), [name.removesuffix(".request_kw") for name in dispatch.plan]):
        result = replace(result, own_rules=_run_for_comparison(scenario, inputs, dispatch.objective))
    return replace(result, notes=[*result.notes, *_notes_on_better_runs(result)])


def _notes_on_failed_runs(result: Scheduling) -> Iterator[Note]:
    for run, name in ((result.baseline, "the baseline"), (result.own_rules, "the run by the scenario's own rules")):
        if run and (failed := run.summary["failed_steps"]):
            text = f"{failed} steps of {name} have no solution"
            yield Note("run_not_comparable", text, "Its totals leave them out, so do not compare them")


def _notes_on_better_runs(result: Scheduling) -> Iterator[Note]:
    """Explains why the baseline or the own controllers beat the plan. That would else look like a bug."""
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
        if theirs is not None and result.summary[key] > theirs + max(_SAME_SHARE * abs(theirs), _SAME_AMOUNT):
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
    return replace(result, baseline=_run_for_comparison(dispatch.baseline, inputs, dispatch.objective))


def _run_for_comparison(scenario: Scenario, inputs: Inputs, objective: str) -> Results:
    """A run for comparison, whose failed steps are counted and do not end the study."""
    network = scenario.network.model_copy(update={"on_failure": "continue"})
    return _run(scenario.model_copy(update={"network": network, "expect": []}), inputs, objective)


def _run(scenario: Scenario, inputs: Inputs, objective: str) -> Results:
    """Runs a scenario. For the expected loss, it is also run under each sky, and the summary gains that figure."""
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
    """Less is better: a feasible replay first, then the least time beyond the limits, then the objective."""
    broken = sum(result.summary[key] for key in ("failed_steps", *broken_limits(result.summary))) * keep_limits
    value = result.summary.get(result.objective, 0.0)
    return not result.feasible, broken, -value if result.objective == "satisfaction" else value


class _PlanningController(Controller):
    """Hands the state of the batteries to a planner at each step, and applies its requests."""

    ask: Callable[[int, Floats, Floats], Floats] = Field(description="The requests, from the step and the state.")

    soc = reads_each("{target}.soc")
    capacity_share = reads_each("{target}.capacity_share")
    request_kw = writes_each("{target}.request_kw")

    def control(self, clock: Clock) -> None:
        self.request_kw = self.ask(clock.step, self.soc, self.capacity_share)


def _options_of(scenario: Scenario) -> tuple[ScheduleSpec, str]:
    """The `schedule` section, or else the keys of the only `day_ahead` controller; and their place in the scenario."""
    planners = sorted((name, rule) for name, rule in scenario.controllers.items() if isinstance(rule, Planning))
    if scenario.schedule or len(planners) != 1:
        return scenario.schedule or ScheduleSpec.model_validate({}), "schedule"
    name, rule = planners[0]
    return ScheduleSpec(**{key: getattr(rule, key) for key in ScheduleSpec.model_fields}), f"controllers.{name}"


def dispatches(scenario: Scenario, inputs: Inputs, progress: Progress) -> Iterator[Dispatch]:
    """Plans for the whole run. The first takes the run with idle batteries as its base case.

    If other controllers react to a plan, its replay is the base case of another, up to three plans in all.
    """
    whole, (options, place) = with_native(scenario, inputs), _options_of(scenario)
    with under(place):
        # The storage in a network's file keeps its own dispatch, unless it is named or is all that there is.
        own = expanded(scenario)
        has_own = options.target is None and any(device.role == roles.STORAGE for device in own.components.values())
        batteries = rules.batteries_of(own if has_own else whole, options.target)
        plans = len(horizon_starts(options.horizon, inputs.timeline, np.arange(inputs.timeline.steps)))
        if options.subproblems is None:
            is_small = inputs.timeline.steps * len(batteries) <= _MOST_DECISIONS_TO_BRANCH
            options = options.model_copy(update={"subproblems": _SUBPROBLEMS * is_small})
        planner = Planner(whole, inputs, batteries, options)
    _refuse_stand_alone(planner)
    options = options.model_copy(update={"objective": planner.objective})
    for _ in range(_MOST_PASSES):
        progress.begin("Plans", plans)
        dispatch = _planned_run(scenario, inputs, planner, options, progress)
        yield dispatch
        if not with_native(rules.without_rules(scenario, batteries), inputs).controllers:
            return
        base = observe(dispatch.scenario, inputs, None, batteries, options.expected_loss)
        if planner.base.matches(base):
            return
        planner = Planner(whole, inputs, batteries, options, base=base)


def _refuse_stand_alone(planner: Planner) -> None:
    if all(dict(topology.changes).get("grid.in_service") == 0 for topology in planner.base.topologies):
        problem = "The system stands alone, so its batteries do whatever balances it and there is no import to plan"
        remedy = "Connect the grid, or add `commitment: {}` to plan the generators and batteries together"
        raise InputError(InputIssue(problem, remedy, field="components.grid"))


def _planned_run(
    scenario: Scenario, inputs: Inputs, planner: Planner, options: Planning, progress: Progress
) -> Dispatch:
    """Runs the scenario with the planner in control, so that each horizon is planned from the true state."""
    batteries, starts = planner.batteries, set(planner.starts.tolist())
    request_kw = np.zeros((len(batteries), inputs.timeline.steps))
    memory: Memory = {}

    def ask(step: int, soc: Floats, capacity_share: Floats) -> Floats:
        request_kw[:, step] = planner.requests_kw(step, memory, soc, capacity_share)
        progress.advance(step in starts)
        return request_kw[:, step]

    idle = rules.without_rules(scenario, batteries)
    rule = _PlanningController.model_validate({"target": batteries, "priority": 1, "ask": ask})
    controllers = idle.controllers | {rules.plan_name("rolling", {*idle.controllers, *idle.components}): rule}
    network = idle.network.model_copy(update={"solver": "fast"})
    rolling = idle.model_copy(update={"controllers": controllers, "network": network})
    record = ["network.import_kw", *(f"{name}.{key}" for name in batteries for key in ("soc", "p_kw"))]
    try:
        results = InnerSimulation(rolling, record=record, inputs=inputs).run()
    except DeviceError as error:  # the controller is ours, and its name would mean nothing to the user
        if isinstance(error.__cause__, SolverError):
            raise error.__cause__ from None
        raise
    power_kw = np.array([results.values(f"{name}.p_kw") for name in batteries])
    import_kw = results.values("network.import_kw")
    left = expanded(idle, inputs.network).components  # with no controller, the network's storage follows its own course
    native = [name for name in batteries if name not in left or not left[name].injects]
    at_rest = {rules.plan_name(name, controllers): rules.following(name, 0.0) for name in native}
    dispatch = Dispatch(
        rules.replaying(scenario, batteries, request_kw),
        {f"{name}.request_kw": row for name, row in zip(batteries, request_kw, strict=True)},
        planner.figures(memory),
        baseline=idle.model_copy(update={"controllers": idle.controllers | at_rest}),
        objective="expected_loss_kwh" if options.expected_loss else _SUMMARY_KEYS[planner.objective],
        notes=[*omissions(planner, memory, results.summary), *departure(planner, power_kw, import_kw, results.summary)],
    )
    missed = list(_missed_end_states(planner, results, inputs))
    # An outage may well keep a battery from its default end state. Only one that was asked for counts as a failure.
    if isinstance(options.end_soc, str):
        return replace(dispatch, notes=[*dispatch.notes, *missed])
    return replace(dispatch, unmet=missed)


def _missed_end_states(planner: Planner, results: Results, inputs: Inputs) -> Iterator[Note]:
    lasts = np.append(planner.starts[1:], inputs.timeline.steps) - 1
    for name, wanted in planner.end_soc.items():
        soc = results.values(f"{name}.soc")[lasts]
        if wanted is not None and len(missed := np.flatnonzero(abs(soc - wanted) > _END_SOC_TOLERANCE)):
            text = (
                f"{name} misses its end state of {wanted:g} in {len(missed)} of {len(lasts)} plans. The first, from "
                f"{inputs.timeline.label(planner.starts[missed[0]])}, ends at {soc[missed[0]]:.3f}"
            )
            yield Note("end_state_missed", text, "Give a longer horizon, or end_soc: free")


def _write(path: str | os.PathLike[str], result: Scheduling, inputs: Inputs) -> None:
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
