"""The lowest limit on a flow that some batteries can hold in each month, for `peak_shaving`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device import roles
from cosim.device.review import is_built_in
from cosim.engine.inputs import Inputs
from cosim.jit import Clock, compiled
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.scheduling.rules import without_rules
from cosim.studies.scheduling.storage import StorageModel, pooled, step_within

_HALVINGS = 20
_ROUNDING_KW = 1e-7
_MARGIN = 1e-3  # of the discharge, for the losses of a network


class _Job(NamedTuple):
    cells: Any
    flow_kw: Floats
    edges: Ints  # the first step of each month, and the end
    limits_kw: Floats  # [month]: at first the peaks
    start_kwh: float
    floor_kwh: float
    top_kwh: float
    discharge_kw: float
    charge_kw: float


def monthly_limits_kw(whole: Scenario, inputs: Inputs, batteries: Sequence[str], flow: Mapping[str, float]) -> Floats:
    """The limit in each step. `flow` has the signals whose sum is limited, each with its factor.

    They come from a run in which the batteries are idle. Each month starts with the energy that the last one left.
    """
    flow_kw, month = _idle_flow_kw(whole, inputs, batteries, flow), inputs.timeline.calendar.month
    configs = [cast(roles.Storage, whole.components[name]) for name in batteries if whole.components[name].in_service]
    store = pooled([StorageModel.of(config, inputs.timeline.step_h) for config in configs]) if configs else None
    edges = np.array([0, *(np.flatnonzero(np.diff(month)) + 1), len(month)], np.int64)
    peaks_kw = np.maximum(np.maximum.reduceat(flow_kw, edges[:-1]), 0.0)
    limits_kw = peaks_kw.copy()
    if store and store.is_usable:
        start_kwh = sum(config.soc_initial * config.energy_kwh for config in configs)
        sizes = map(float, (start_kwh, store.floor_kwh, store.top_kwh, store.discharge_kw, store.charge_kw))
        jit.bind(_lower_limits, _Job(store.cells, flow_kw, edges, limits_kw, *sizes)).on(Clock())()
        limits_kw += _MARGIN * (peaks_kw - limits_kw) * bool(whole.network.source())
    return np.repeat(limits_kw, np.diff(edges))


def _idle_flow_kw(whole: Scenario, inputs: Inputs, batteries: Sequence[str], flow: Mapping[str, float]) -> Floats:
    """The last one is kept for a study's next candidate, if the batteries can have no effect on it."""
    network = whole.network.model_copy(update={"on_failure": "continue"})
    idle = without_rules(whole, batteries).model_copy(update={"network": network, "expect": []})
    others = {name: device for name, device in idle.components.items() if name not in batteries}
    are_inert = not (idle.controllers or idle.events) and all(map(is_built_in, idle.components.values()))
    are_inert &= not any(getattr(whole.components[name], "grid_forming", True) for name in batteries)
    key = dict(flow), id(whole.network), {name: id(device) for name, device in others.items()}
    last: dict[str, Any] = inputs.remember("idle flow", dict) if are_inert else {}
    if last.get("key") != key:
        run = InnerSimulation(idle, record=list(flow), threads=1, inputs=inputs).run()
        flow_kw = np.nan_to_num(np.sum([factor * run.values(name) for name, factor in flow.items()], axis=0))
        last |= {"key": key, "flow_kw": flow_kw, "held": (whole.network, others)}  # so that the ids stay theirs
    return cast(Floats, last["flow_kw"])


@compiled
def _lower_limits(job: _Job, clock: Clock) -> None:
    """Find each month's lowest limit from 0 up that holds if the battery recharges as soon as it can."""
    stored_kwh = job.start_kwh
    for month in range(len(job.limits_kw)):
        flow_kw, high_kw = job.flow_kw[job.edges[month] : job.edges[month + 1]], job.limits_kw[month]
        low_kw = max(high_kw - job.discharge_kw, 0.0)
        if _energy_left(job, flow_kw, stored_kwh, low_kw) >= 0:
            high_kw = low_kw
        for _ in range(_HALVINGS if low_kw < high_kw else 0):
            middle_kw = (low_kw + high_kw) / 2
            if _energy_left(job, flow_kw, stored_kwh, middle_kw) >= 0:
                high_kw = middle_kw
            else:
                low_kw = middle_kw
        job.limits_kw[month], stored_kwh = high_kw, max(_energy_left(job, flow_kw, stored_kwh, high_kw), 0.0)


@compiled
def _energy_left(job: _Job, flow_kw: Floats, stored_kwh: float, limit_kw: float) -> float:
    """The energy after holding the flow at a limit, or -1 if the battery cannot hold it."""
    kwh, kw = (job.floor_kwh, job.top_kwh), (-job.discharge_kw, job.charge_kw)
    for step in range(len(flow_kw)):
        _, stored_kwh, power_kw = step_within(job.cells, stored_kwh, limit_kw - flow_kw[step], kwh, kw)
        if flow_kw[step] + min(power_kw, 0.0) > limit_kw + _ROUNDING_KW:
            return -1.0
    return max(stored_kwh, 0.0)
