"""The network's own loads, generators and storage that a scenario names, as components.

One that is only watched stays a part of the network, and gets a `Watched` with its signals. One that a controller
drives or an event switches is taken over by a real component, on the element's own phases and with its load model.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cosim.device import Component, Controller, Device, registry, signal_names
from cosim.device.fields import Kind, signal
from cosim.errors import InputError, InputIssue
from cosim.network.elements import KINDS, OwnElements
from cosim.network.multiphase import FIXED_Q, FIXED_REACTANCE
from cosim.scenario.groups import is_pattern, matches
from cosim.scenario.structure import Sections
from cosim.scenario.targets import named_by

OWN_GENERATOR = "cosim.components._own_generator:OwnGenerator"


class Watched(Component):
    """The signals of one of the network's own elements. Its power is counted with the network's."""

    injects = False


class WatchedLoad(Watched):
    demand_kw = signal("What it asks for.")
    unserved_kw = signal("What it asked for and did not get.")


class WatchedGenerator(Watched):
    available_kw = signal("What it could generate.")
    generation_kw = signal("What it generates.")


def with_own_elements(
    scenario: Sections,
    components: Mapping[str, Component],
    controllers: Mapping[str, Controller],
    record: Iterable[str],
    own: OwnElements,
) -> dict[str, Component]:
    """The components, and one for each of the network's own elements that is named. `record` has further signals."""

    def elements(owners: Iterable[str]) -> Iterator[str]:
        for owner in owners:
            if not is_pattern(owner):
                yield from [own.spelled(owner)] * (own.spelled(owner) in own)
            elif (kind := owner.partition(".")[0]) in KINDS and kind not in components:
                yield from (name for name in own.positions if matches(name, own.spelled(owner)))

    devices = {**components, **controllers}
    named = [*_signals(devices, Kind.READS, Kind.FORECAST), *record]
    named += [name for rule in scenario.expect for name in (*rule.signals(), rule.summary or "")]
    owners = [name.rpartition(".")[0] if name.count(".") > 1 or not is_pattern(name) else name for name in named]
    owners += [name for rule in controllers.values() for names in named_by(rule).values() for name in names]
    switched = [event.outage or event.open or event.close or "" for event in scenario.events]
    switched += [name.rpartition(".")[0] for event in scenario.events for name in event.set or ()]
    switched += list(scenario.resilience.critical_loads or ()) if scenario.resilience else []
    requests: dict[str, set[str]] = defaultdict(set)
    for owner, _, key in (name.rpartition(".") for name in _signals(controllers, Kind.WRITES)):
        for name in elements([owner]):
            requests[name].add(key)
    # Storage that is only switched goes on with its profile, which a battery could not follow for ever.
    taken = {*requests, *(name for name in elements(switched) if not name.startswith("storage."))}
    whole = dict(components)
    for name in sorted({*taken, *elements(dict.fromkeys([*owners, *switched]))}):
        if name in taken and (name not in whole or isinstance(whole[name], Watched)):
            whole[name] = _taken_over(name, requests[name], own)
        elif name not in whole:
            cls = WatchedGenerator if "sgen." in name else Watched if name.startswith("storage.") else WatchedLoad
            whole[name] = cls.model_validate({"type": name.partition(".")[0], "bus": own.bus_key(own.bus(name))})
    return whole


def _signals(devices: Mapping[str, Device], *kinds: Kind) -> Iterator[str]:
    for name, device in devices.items():
        for field in device.declared.values():
            if field.kind in kinds and "{_" not in field.path:
                with contextlib.suppress(InputError):  # a wrong path is reported where it is looked up
                    yield from signal_names(field.path, name, device)


def _taken_over(name: str, requests: set[str], own: OwnElements) -> Component:
    kind, legs = name.partition(".")[0], own.legs(name)
    if legs and np.isin(legs.model, (FIXED_Q, FIXED_REACTANCE)).any():
        problem = f"{name} cannot be controlled or switched, since its model fixes its reactive power"
        raise InputError(InputIssue(problem, "Give it model=1 in the script", field="network"))
    entry: dict[str, Any] = {"bus": own.bus_key(own.bus(name))}
    if kind == "storage":
        return registry.build(entry | _battery(name, requests, own), Component)
    powers = {"p_kw": f"{name}.p_kw", "q_kvar": f"{name}.q_kvar"}
    if not kind.endswith("sgen"):
        return registry.build(entry | powers | {"type": "load"}, Component)
    nominal_kva = math.hypot(own.nominal_kw(name), own.stated(name, "q_kvar"))
    entry |= {
        "type": OWN_GENERATOR,
        "rated_kw": abs(own.nominal_kw(name)) or 1.0,
        "rated_kva": own.stated(name, "rated_kva") or nominal_kva,
        "keeps_its_kvar": "request_kvar" not in requests,
    }
    return registry.build(entry | powers, Component).model_copy(update={"type": kind})


def _battery(name: str, requests: set[str], own: OwnElements) -> dict[str, Any]:
    energy_kwh, power_kw = own.stated(name, "energy_kwh"), own.stated(name, "rated_kva") or abs(own.nominal_kw(name))
    if not (energy_kwh > 0 and power_kw > 0):
        problem = f"A controller takes {name}, which states no {'sn_mva' if energy_kwh > 0 else 'max_e_mwh'}"
        raise InputError(InputIssue(problem, "Give it one in the network", field="network"))
    if "request_kw" not in requests:
        problem = f"{name} no longer follows its profile once a controller takes it, and none sets its active power"
        raise InputError(InputIssue(problem, "Add one that does, such as self_consumption", field="controllers"))
    soc_min = min(max(own.stated(name, "least_kwh") / energy_kwh, 0.0), 1.0)
    soc = min(max(own.stated(name, "soc", 0.5), soc_min), 1.0)
    return {"type": "battery", "power_kw": power_kw, "energy_kwh": energy_kwh, "soc_min": soc_min, "soc_initial": soc}
