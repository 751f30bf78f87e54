"""What a scenario's devices are likely to do in every step of its run, found without the power flow.

A battery that follows the clock or a price makes its extreme on an ordinary day, which no input marks. So the devices
and controllers run through the whole year on one bus, and the network's answer to them is estimated.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.device.fields import Kind
from cosim.device.registry import called_from, methods_of
from cosim.device.review import is_built_in
from cosim.errors import CosimError, InputError
from cosim.jit.inspection import names_used
from cosim.notes import Note
from cosim.results import Results
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.schedule import Planning
from cosim.scenario.structure import type_name
from cosim.spec import seconds_of
from cosim.studies.reduction.drivers import Drivers, stores_of
from cosim.studies.reduction.estimate import NetworkEstimate, read_by
from cosim.studies.reduction.one_bus import is_on_devices, rules_setting_the_network, run_on_one_bus
from cosim.studies.reduction.rough_plan import rough_plans_kw
from cosim.studies.reduction.stress import Stress
from cosim.timeline import DAY_S

_NOT_ESTIMATED = ("network.loss_kw", "network.shunt_kw", "network.loading_max_percent", "network.voltage_excess_pu")
_TAKE_THE_FULL_RUN = "Take peaks and voltages from the full run"


class Preview(NamedTuple):
    """Each array has a value for every step of the run."""

    import_kw: Floats
    stress: Stress
    moved_kw: Mapping[str, Floats] = {}  # what controllers and events change of the power of each type of device
    states: Mapping[str, Floats] = {}  # by signal, at the end of the step: what a day must start with
    has_rules: bool = False  # whether the controllers acted
    is_rough: bool = False  # whether the real ones may act quite differently
    notes: Sequence[Note] = ()


def preview_of(whole: Scenario, drivers: Drivers, with_rules: bool) -> Preview:
    """`whole` is expanded, and `drivers` are its own."""
    estimate, setting = NetworkEstimate.serving(drivers, whole), rules_setting_the_network(whole)
    if not with_rules:
        return Preview(*estimate.idle)
    if len(setting) == len(whole.controllers) and not whole.events:
        return Preview(*estimate.idle, has_rules=True, is_rough=bool(setting) or estimate.is_rough)
    planners = {name: rule for name, rule in whole.controllers.items() if isinstance(rule, Planning)}
    powers = [f"{name}.{key}" for name in estimate.idle_kva for key in ("p_kw", "q_kvar")]
    carried = _carried(whole, setting)

    def run(plans_kw: Mapping[str, Mapping[str, Floats]]) -> tuple[dict[str, Complexes], Results]:
        record = [*powers, *carried, "network.import_kw"]
        results = run_on_one_bus(whole, drivers.inputs, record, estimate.response_to, plans_kw)
        values = np.nan_to_num(np.array([results.values(name) for name in powers]))
        return dict(zip(estimate.idle_kva, values[::2] + 1j * values[1::2], strict=True)), results

    try:
        plans_kw: dict[str, Mapping[str, Floats]] = {name: {} for name in planners}
        around = run(plans_kw)[0] if planners and len(whole.controllers) > len(planners) + len(setting) else {}
        for name, rule in planners.items():
            plans_kw[name] = rough_plans_kw(rule, whole, drivers, estimate, around)
            around |= {battery: power_kw.astype(complex) for battery, power_kw in plans_kw[name].items()}
        device_kva, results = run(plans_kw)
    except CosimError as error:
        why = error.faults[0].problem if isinstance(error, InputError) else str(error).rstrip(".")
        text = f"The days are chosen without the controllers, which need more of the network than its estimate ({why})"
        return Preview(*estimate.idle, notes=[Note("model_limit", text, _TAKE_THE_FULL_RUN)])
    moved_kw = defaultdict[str, Floats](lambda: np.zeros(drivers.timeline.steps))
    for name, kva in device_kva.items():
        moved_kw[type_name(whole.components[name])] += (kva - estimate.idle_kva[name]).real
    import_kw, stress = estimate.of(device_kva)
    import_kw[results.values("network.import_kw") == 0] = 0.0  # as in an outage
    notes = list(_notes(whole, planners.values()))
    is_limited = any(note.code == "model_limit" for note in notes)
    is_rough = bool(setting or planners or estimate.signals or estimate.is_rough or is_limited)
    states = {name: results.values(name) for name in carried}
    return Preview(import_kw, stress, dict(moved_kw), states, True, is_rough, notes)


def _notes(whole: Scenario, planners: Collection[Planning]) -> Iterator[Note]:
    if whole.network.source() and (unknown := [name for name in read_by(whole) if name in _NOT_ESTIMATED]):
        text = f"The days are chosen from a preview in which {unknown[0]}, which a device reads, is not known"
        yield Note("model_limit", text, _TAKE_THE_FULL_RUN)
    if not all(is_on_devices(event, whole) for event in whole.events):
        text = "The choice of days knows when the network's events happen, but not what they do to voltages and losses"
        yield Note("model_limit", text, _TAKE_THE_FULL_RUN)
    if any(seconds_of(rule.horizon) > DAY_S for rule in planners):
        text = "A plan's horizon is longer than a day, and each typical day cuts it short"
        yield Note("model_limit", text, "Raise warm_up_days, and see the error with `cosim validate`")
    if not (planners or whole.network.source()):
        text = "With no network, the preview from which the days are chosen is the full run, so they save no time"
        yield Note("model_choice", text, "Use the full year, or set preview: false")


def _carried(whole: Scenario, left_out: Collection[str]) -> list[str]:
    """Each store's charge, and the states of the user's controllers.

    Not those of a controller that counts steps, since the steps of some days have other numbers than those of the run.
    """
    signals = [f"{name}.soc" for name, store in stores_of(whole).items() if store.energy_kwh]
    for name, rule in whole.controllers.items():
        if name not in left_out and not is_built_in(rule):
            hooks = called_from(["control"], methods_of(type(rule)))
            if not any("step" in names_used(hook) for hook in hooks):
                signals += [f"{name}.{key}" for key, field in rule.declared.items() if field.kind is Kind.STATE]
    return signals
