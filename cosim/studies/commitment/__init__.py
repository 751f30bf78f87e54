"""Unit commitment: which generators run when, beside storage, renewables and a grid connection.

`dispatch` does the work of `cosim schedule` for a scenario with a `commitment` section.
"""

from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.device import Controller, registry, roles
from cosim.engine.inputs import Inputs
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.simulation.native import with_native
from cosim.studies.commitment.conditions import devices
from cosim.studies.commitment.days import DayPlan, RunConditions, outcome_of_days, plan_days
from cosim.studies.commitment.rolling import requests_of
from cosim.studies.commitment.solver import InfeasibleError
from cosim.studies.commitment.system import CommitmentSystem
from cosim.studies.scheduling.rules import Dispatch, without_rules

_RULE = "commitment"
_FIGURES = ("solver_gap", "fuel_curve_error", "firm_share", "shortfall_risk", "shortfall_frequency", "total_benefit")


def dispatch(scenario: Scenario, inputs: Inputs) -> Dispatch:
    """Plan each day, and make a scenario that follows the plans. Raises InfeasibleError if a day has none."""
    scenario = with_native(scenario, inputs)
    run = RunConditions.of(scenario, inputs)
    system = CommitmentSystem(scenario, inputs.timeline, run.conditions)
    days = plan_days(system, run.conditions)
    summary, tables = outcome_of_days(system, run, days).summary, [_table(day) for day in days]
    notes = []
    if scenario.events:
        text = "The plan takes no account of the events; the replay meets them"
        remedy = "Use `cosim run` with a commitment controller, which plans each day from the real state"
        notes.append(Note("events_not_planned", text, remedy))
    if scenario.network.source():
        text = "The plan is for one bus. The replay adds the network's losses and checks its limits"
        notes.append(Note("network_not_planned", text, "Take the costs from the replay, and not from planned_cost"))
    try:
        baseline = _without_storage(system, run) if system.stores else None
    except InfeasibleError as error:
        baseline = None
        notes.append(Note("no_baseline", f"Without storage: {error}"))
    return Dispatch(
        scenario=_following(system, run, days),
        plan={key: np.concatenate([table[key] for table in tables]) for key in tables[0]},
        figures={key: summary[key] for key in _FIGURES if key in summary},
        baseline=baseline,
        baseline_name="no storage",
        notes=notes,
    )


def _without_storage(system: CommitmentSystem, run: RunConditions) -> Scenario:
    """The scenario that follows the best plans with all batteries at size zero."""
    emptied = {
        name: battery.model_copy(update={"power_kw": 0.0, "energy_kwh": 0.0})
        for name, battery in devices(system.scenario, roles.STORAGE).items()
    }
    bare = system.scenario.model_copy(update={"components": system.scenario.components | emptied, "expect": []})
    system = CommitmentSystem(bare, system.timeline, run.conditions)
    return _following(system, run, plan_days(system, run.conditions))


def _following(system: CommitmentSystem, run: RunConditions, days: list[DayPlan]) -> Scenario:
    """The scenario with one controller that requests what was planned, and batteries that start as planned."""
    own = {name: rule for name, rule in system.scenario.controllers.items() if rule.type != _RULE}
    driven = [*devices(system.scenario, roles.GENERATOR), *devices(system.scenario, roles.STORAGE)]
    scenario = without_rules(system.scenario.model_copy(update={"controllers": own}), driven)
    components: dict[str, Any] = dict(scenario.components)
    for store, stored_kwh in zip(system.stores, days[0].plan.stored_kwh, strict=True):
        if store.initial_kwh is None and (battery := components[store.name]).energy_kwh:
            soc = float(np.clip(stored_kwh[0] / battery.energy_kwh, battery.soc_min, battery.soc_max))
            components[store.name] = battery.model_copy(update={"soc_initial": soc})
    # It comes last, and keeps the limits that other rules have set.
    others = {
        name: own.model_copy(update={"priority": own.priority or 0}) for name, own in scenario.controllers.items()
    }
    last = max([0, *(own.priority or 0 for own in others.values())]) + 1
    rule: Any = registry.build({"type": _RULE, "priority": last}, Controller)
    rule = rule.following({day.day.start: requests_of(system, run, day) for day in days})
    return scenario.model_copy(update={"components": components, "controllers": others | {_RULE: rule}})


def _table(day: DayPlan) -> dict[str, Floats]:
    plan, columns = day.plan, dict[str, Floats]()
    for unit, on, p_kw in zip(day.problem.units, plan.on, plan.generation_kw, strict=True):
        columns |= {f"{unit.name}.request_on": on.astype(float), f"{unit.name}.request_kw": 0.0 - np.maximum(p_kw, 0)}
    for store, p_kw in zip(day.problem.stores, plan.charge_kw - plan.discharge_kw, strict=True):
        columns[f"{store.name}.request_kw"] = p_kw
    curtailed_kw = day.problem.renewable_kw[: len(plan.import_kw)] - plan.renewable_kw
    return columns | {"curtailed_kw": curtailed_kw, "import_kw": plan.import_kw, "unserved_kw": plan.unserved_kw}
