"""The summary of a run that was planned, under the keys of one that was simulated."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.studies.commitment.days import DayPlan, Outlook
from cosim.studies.commitment.system import System
from cosim.studies.economics.items import itemise
from cosim.studies.economics.usage import Usage
from cosim.studies.year_model import Outcome


def outcome_of_days(system: System, outlook: Outlook, days: Sequence[DayPlan]) -> Outcome:
    totals: Counter[str] = Counter()
    usage = Usage(system.scenario, system.timeline.step_h)
    for planned in days:
        totals.update(system.figures(planned.problem, planned.conditions, planned.plan))
        totals.update({"solver_gap": planned.plan.objective - planned.plan.bound})
        signals, steps = _signals(system, planned), slice(planned.day.start, planned.day.end)
        usage.add({name: signals[name] for name in usage.signals}, system.timeline.calendar.day[steps])
    figures = {**totals, **usage.figures()}
    if firm := outlook.firm:
        # Certain sources can make up for uncertain ones as far as the plan curtails them.
        certain_kw = sum(kw for name, kw in outlook.conditions.available_kw.items() if name not in firm.firm_kw)
        figures |= firm.figures(np.concatenate([planned.plan.renewable_kw for planned in days]) - certain_kw)
    return priced(system, figures, below=figures["solver_gap"])


def priced(system: System, figures: Mapping[str, float], *, below: float = 0.0, above: float = 0.0) -> Outcome:
    """The outcome of a run's operating figures, whose cost may be less or more by the given amounts."""
    hours = system.timeline.steps * system.timeline.step_h
    summary = {**figures, "hours": hours, **itemise(system.scenario, figures, hours)}
    intervals = {key: (summary[key] - below, summary[key] + above) for key in ("operating_cost", "total_cost")}
    if system.connected:
        # After eqs. 29 and 30 of Khorramdel et al., which leave out what renewables and storage supply.
        summary["total_benefit"] = benefit = summary.pop("demand_value") - summary["total_cost"]
        intervals["total_benefit"] = (benefit - above, benefit + below)
    return Outcome(summary, intervals=intervals)


def _signals(system: System, planned: DayPlan) -> dict[str, Floats]:
    """Those that hours of operation, wear and the shaved peak are counted from."""
    plan, powers_kw = planned.plan, planned.powers_kw(system)
    stored_kwh = {store.name: kwh[1:] for store, kwh in zip(system.stores, plan.stored_kwh, strict=True)}
    idle = np.zeros(len(plan.import_kw))
    signals = {"grid.import_kw": plan.import_kw}
    for name, device in system.scenario.components.items():
        signals |= {f"{name}.p_kw": powers_kw.get(name, idle), f"{name}.on_grid": idle + system.connected}
        if device.role == roles.STORAGE:
            battery = cast(roles.Storage, device)
            moves = name in stored_kwh and battery.energy_kwh
            signals[f"{name}.soc"] = stored_kwh[name] / battery.energy_kwh if moves else idle + battery.soc_initial
    return signals
