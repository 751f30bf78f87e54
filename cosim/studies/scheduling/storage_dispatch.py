"""Plans the batteries through a whole run, and turns the plan into a scenario that replays it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from cosim.arrays import Floats
from cosim.device import Controller
from cosim.device.fields import reads_each, writes_each
from cosim.engine.inputs import Inputs
from cosim.errors import DeviceError, InputError, InputIssue, SolverError, under
from cosim.jit import Clock
from cosim.notes import Note
from cosim.progress import Progress
from cosim.results import Results
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.schedule import Planning, ScheduleSpec
from cosim.series.spec import SeriesSpec
from cosim.simulation import InnerSimulation
from cosim.studies.scheduling import rules
from cosim.studies.scheduling.base_case import observe
from cosim.studies.scheduling.omissions import departure, omissions
from cosim.studies.scheduling.planner import Memory, Planner, horizon_starts
from cosim.studies.scheduling.rules import Dispatch

_SUBPROBLEMS, _MOST_DECISIONS_TO_BRANCH = 200, 400
_MOST_PASSES = 3
_END_SOC_TOLERANCE = 1e-3
_SUMMARY_KEYS = {"loss": "loss_kwh", "cost": "total_cost", "peak": "peak_import_kw", "fuzzy": "satisfaction"}


class _Rolling(Controller):
    ask: Callable[[int, Floats, Floats], Floats] = Field(description="The requests, from the step and the state.")

    soc = reads_each("{target}.soc")
    capacity_share = reads_each("{target}.capacity_share")
    request_kw = writes_each("{target}.request_kw")

    def control(self, clock: Clock) -> None:
        self.request_kw = self.ask(clock.step, self.soc, self.capacity_share)


def options_of(scenario: Scenario) -> tuple[ScheduleSpec, str]:
    """The `schedule` section, or else the keys of a `day_ahead` rule; and where they stand in the scenario."""
    planners = sorted((name, rule) for name, rule in scenario.controllers.items() if isinstance(rule, Planning))
    if scenario.schedule or len(planners) != 1:
        return scenario.schedule or ScheduleSpec.model_validate({}), "schedule"
    name, rule = planners[0]
    return ScheduleSpec(**{key: getattr(rule, key) for key in ScheduleSpec.model_fields}), f"controllers.{name}"


def dispatches(scenario: Scenario, inputs: Inputs, progress: Progress) -> Iterator[Dispatch]:
    """A plan against the run with idle batteries. If other rules react to it, more follow, each against the last."""
    whole, (options, place) = expanded(scenario), options_of(scenario)
    with under(place):
        batteries = rules.batteries_of(whole, options.target)
        plans = len(horizon_starts(options.horizon, inputs.timeline, np.arange(inputs.timeline.steps)))
        if options.subproblems is None:
            is_small = inputs.timeline.steps * len(batteries) <= _MOST_DECISIONS_TO_BRANCH
            options = options.model_copy(update={"subproblems": _SUBPROBLEMS * is_small})
        planner = Planner(whole, inputs, batteries, options)
    _refuse_stand_alone(planner)
    options = options.model_copy(update={"objective": planner.objective})
    for _ in range(_MOST_PASSES):
        progress.begin("Plans", plans)
        dispatch = _rolled(scenario, inputs, planner, options, progress)
        yield dispatch
        if not expanded(rules.without_rules(scenario, batteries)).controllers:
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


def _rolled(scenario: Scenario, inputs: Inputs, planner: Planner, options: Planning, progress: Progress) -> Dispatch:
    batteries, starts = planner.batteries, set(planner.starts.tolist())
    request_kw = np.zeros((len(batteries), inputs.timeline.steps))
    memory: Memory = {}

    def ask(step: int, soc: Floats, capacity_share: Floats) -> Floats:
        request_kw[:, step] = planner.requests_kw(step, memory, soc, capacity_share)
        progress.advance(step in starts)
        return request_kw[:, step]

    idle = rules.without_rules(scenario, batteries)
    rule = _Rolling.model_validate({"target": batteries, "priority": 1, "ask": ask})
    controllers = idle.controllers | {rules.plan_name("rolling", {*idle.controllers, *idle.components}): rule}
    network = idle.network.model_copy(update={"solver": "fast"})
    rolling = idle.model_copy(update={"controllers": controllers, "network": network})
    record = ["network.import_kw", *(f"{name}.{key}" for name in batteries for key in ("soc", "p_kw"))]
    try:
        results = InnerSimulation(rolling, record=record, inputs=inputs).run()
    except DeviceError as error:  # the rule is ours, and its name would mean nothing to the user
        if isinstance(error.__cause__, SolverError):
            raise error.__cause__ from None
        raise
    power_kw = np.array([results.values(f"{name}.p_kw") for name in batteries])
    import_kw = results.values("network.import_kw")
    dispatch = Dispatch(
        _replaying(scenario, batteries, request_kw),
        {f"{name}.request_kw": row for name, row in zip(batteries, request_kw, strict=True)},
        planner.figures(memory),
        baseline=idle,
        objective="expected_loss_kwh" if options.expected_loss else _SUMMARY_KEYS[planner.objective],
        notes=[*omissions(planner, memory, results.summary), *departure(planner, power_kw, import_kw, results.summary)],
    )
    missed = list(_missed_end_states(planner, results, inputs))
    # An outage may well keep a battery from its default end state. Only one that was asked for counts as a failure.
    if isinstance(options.end_soc, str):
        return replace(dispatch, notes=[*dispatch.notes, *missed])
    return replace(dispatch, unmet=missed)


def _replaying(scenario: Scenario, batteries: Sequence[str], request_kw: Floats) -> Scenario:
    series, names = dict(scenario.series), {}
    for battery, values in zip(batteries, request_kw, strict=True):
        names[battery] = rules.plan_name(battery, series)
        series[names[battery]] = SeriesSpec.model_validate({"values": values, "unit": "kW"})
    replay = rules.with_rules(scenario, batteries, lambda battery: rules.following(battery, names[battery]))
    return replay.model_copy(update={"series": series})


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
