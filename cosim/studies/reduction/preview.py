"""What a scenario's devices are likely to do in every step of its run, found without the power flow.

A battery that follows the clock or a price makes its extreme on an ordinary day, which no input marks. So the devices
and controllers run through the whole year on one bus, and the network's answer to them is estimated.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import InputError, SimulationError
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.schedule import Planning
from cosim.scenario.structure import type_name
from cosim.studies.reduction.drivers import Drivers, stores_of
from cosim.studies.reduction.estimate import NetworkEstimate
from cosim.studies.reduction.one_bus import rules_setting_the_network, run_on_one_bus
from cosim.studies.reduction.rough_plan import rough_plans_kw
from cosim.studies.reduction.stress import Stress


class Preview(NamedTuple):
    """Each array has a value for every step of the run."""

    import_kw: Floats
    stress: Stress
    moved_kw: Mapping[str, Floats] = {}  # what the controllers change of the power of each type of device
    soc: Mapping[str, Floats] = {}  # of each store, at the end of the step
    has_rules: bool = False  # whether the controllers acted
    is_rough: bool = False  # whether the real controllers may act quite differently
    notes: Sequence[Note] = ()


def preview_of(whole: Scenario, drivers: Drivers, with_rules: bool) -> Preview:
    """`whole` is expanded, and `drivers` are its own."""
    estimate, setting = NetworkEstimate.serving(drivers, whole), rules_setting_the_network(whole)
    idle = Preview(*estimate.idle, is_rough=bool(whole.controllers))
    if not with_rules:
        return idle
    if len(setting) == len(whole.controllers) and not whole.events:
        return idle._replace(has_rules=True)
    planners = {name: rule for name, rule in whole.controllers.items() if isinstance(rule, Planning)}
    stores = list(stores_of(whole))

    def run(plans_kw: Mapping[str, Mapping[str, Floats]]) -> tuple[dict[str, Complexes], dict[str, Floats]]:
        powers = [f"{name}.{key}" for name in estimate.idle_kva for key in ("p_kw", "q_kvar")]
        values = run_on_one_bus(
            whole, drivers, estimate, plans_kw, [*powers, *(f"{name}.soc" for name in stores)]
        ).values
        kva = {
            name: np.nan_to_num(values(f"{name}.p_kw") + 1j * values(f"{name}.q_kvar")) for name in estimate.idle_kva
        }
        return kva, {name: values(f"{name}.soc") for name in stores}

    try:
        plans_kw: dict[str, Mapping[str, Floats]] = {name: {} for name in planners}
        around = run(plans_kw)[0] if planners and len(whole.controllers) > len(planners) + len(setting) else {}
        for name, rule in planners.items():
            plans_kw[name] = rough_plans_kw(rule, whole, drivers, estimate, around)
            around |= {battery: power_kw + 0j for battery, power_kw in plans_kw[name].items()}
        device_kva, soc = run(plans_kw)
    except (InputError, SimulationError) as error:
        why = error.faults[0].problem if isinstance(error, InputError) else str(error).rstrip(".")
        text = (
            f"The controllers cannot run without the network ({why}), so the days may miss the extremes that they cause"
        )
        return idle._replace(notes=[Note("model_limit", text, "Take peaks and voltages from the full run")])
    moved_kw = defaultdict[str, Floats](lambda: np.zeros(drivers.timeline.steps))
    for name, kva in device_kva.items():
        moved_kw[type_name(whole.components[name])] += (kva - estimate.idle_kva[name]).real
    return Preview(*estimate.of(device_kva), dict(moved_kw), soc, True, bool(setting or planners or estimate.signals))
