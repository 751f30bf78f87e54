"""The lowest limit on a flow that some batteries can hold in each month, for `peak_shaving`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.scheduling.rules import without_rules
from cosim.studies.scheduling.storage import EnergyBounds, StorageModel, pooled

_TRIED_AT_ONCE, _ROUNDS = 17, 5  # each round narrows the range to a sixteenth
_ROUNDING_KW = 1e-7
_MARGIN = 1e-3  # of the discharge, for the losses of a network


def monthly_limits_kw(whole: Scenario, inputs: Inputs, batteries: Sequence[str], flow: Mapping[str, float]) -> Floats:
    """The limit in each step. `flow` has the signals whose sum is limited, each with its factor.

    They come from a run in which the batteries are idle. Each month starts with the energy that the last one left.
    """
    network = whole.network.model_copy(update={"on_failure": "continue"})
    idle = without_rules(whole, batteries).model_copy(update={"network": network, "expect": []})
    run = InnerSimulation(idle, record=list(flow), threads=1, inputs=inputs).run()
    flow_kw = np.nan_to_num(np.sum([factor * run.values(name) for name, factor in flow.items()], axis=0))
    configs = [cast(roles.Storage, whole.components[name]) for name in batteries if whole.components[name].in_service]
    store = pooled([StorageModel.of(config, inputs.timeline.step_h) for config in configs]) if configs else None
    stored_kwh = sum(config.soc_initial * config.energy_kwh for config in configs)
    limits_kw, month = np.empty(len(flow_kw)), inputs.timeline.calendar.month
    for start, end in itertools.pairwise([0, *(np.flatnonzero(np.diff(month)) + 1), len(month)]):
        limits_kw[start:end] = peak_kw = max(flow_kw[start:end].max(), 0.0)
        if store and store.is_usable:
            limit_kw, stored_kwh = _lowest_limit_kw(store, stored_kwh, flow_kw[start:end])
            limits_kw[start:end] = limit_kw + _MARGIN * (peak_kw - limit_kw) * bool(whole.network.source())
    return limits_kw


def _lowest_limit_kw(store: StorageModel, start_kwh: float, flow_kw: Floats) -> tuple[float, float]:
    """The lowest limit from 0 up that holds if the battery recharges as soon as it can, and the energy at the end."""
    high_kw = max(float(flow_kw.max()), 0.0)
    low_kw, end_kwh, always = max(high_kw - store.discharge_kw, 0.0), start_kwh, np.ones(len(flow_kw), bool)
    low_kwh, high_kwh = np.full((2, len(flow_kw) + 1), [[store.floor_kwh], [store.top_kwh]])
    low_kwh[0] = start_kwh
    bounds = EnergyBounds(store, low_kwh, high_kwh, always, always)
    for _ in range(_ROUNDS):
        limits_kw = np.linspace(low_kw, high_kw, _TRIED_AT_ONCE)
        runs = bounds.follow(limits_kw[:, None] - flow_kw, wants_energy=False)
        holds = (flow_kw + runs.power_kw.clip(max=0)).max(axis=1) <= limits_kw + _ROUNDING_KW
        first = int(holds.argmax())
        low_kw, high_kw, end_kwh = limits_kw[max(first - 1, 0)], limits_kw[first], runs.stored_kwh[first, -1]
    return float(high_kw), float(end_kwh)
