"""A scenario on one bus: its own devices and controllers, with an estimate in place of the network."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.device import Component, Device, Setup, registry, signals_of
from cosim.device.fields import Kind
from cosim.engine.inputs import Inputs
from cosim.engine.instances import layout_of
from cosim.engine.own_power import GENERATORS, LOADS, remaining_terms, values_of
from cosim.engine.setup import EngineSetup
from cosim.errors import InputError
from cosim.jit import Clock, compiled
from cosim.network.elements import OwnElements
from cosim.network.model import SingleBus
from cosim.results import Results
from cosim.scenario.own_elements import OWN_GENERATOR, Watched
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.network import NetworkSpec
from cosim.scenario.sections.time import Event
from cosim.simulation import InnerSimulation
from cosim.spec import Scaled
from cosim.studies.scheduling.rules import following, without

_D = TypeVar("_D", bound=Device)
_MARK = "~"  # begins the names that are added. It sorts after all others, and components act in the order of names
_NO_NETWORK = NetworkSpec.model_validate({})


class Linear(NamedTuple):
    """A quantity in each step: `base + slopes @ powers`, where `powers` are the P and Q of some devices in turn."""

    base: Floats
    slopes: Floats


class Response(NamedTuple):
    """How a network answers some devices."""

    devices: Sequence[str]
    signals: Mapping[str, Linear]  # the voltages and flows that are read
    # What the import exceeds the drawn power by, mostly losses: a series, plus the squares of some quantities.
    rest_kw: Floats
    squared: Sequence[Linear]


class _OneBusInputs(Inputs):
    """A scenario's inputs without its network, and with further series."""

    response: Response  # what stands for the network, if there is one

    def __init__(self, stands_for: Inputs) -> None:
        vars(self).update(vars(stands_for), network=SingleBus(), _source={})
        self._remembered = stands_for.remember("one bus", dict)
        self.stands_for = stands_for
        self.added: dict[str, Floats] = {}

    def add(self, values: Floats) -> str:
        self.added[name := f"{_MARK}{len(self.added)}"] = values
        return name

    def values(self, given: Any, unit: str | None = None) -> Floats:
        return self.added[given] if isinstance(given, str) and given in self.added else super().values(given, unit)


class _Job(NamedTuple):
    numbers: Floats
    powers: Ints  # addresses, as are the next three
    bases: Ints
    results: Ints  # of the first quantities. The squares of the others add to `p_kw`
    p_kw: int
    slopes: Floats  # [quantity, power]


@compiled
def _estimate(job: _Job, clock: Clock) -> None:
    drawn_kw = job.numbers[job.bases[len(job.slopes)]]
    for row in range(len(job.slopes)):
        value = job.numbers[job.bases[row]]
        for column in range(len(job.powers)):
            value += job.slopes[row, column] * job.numbers[job.powers[column]]
        if row < len(job.results):
            job.numbers[job.results[row]] = value
        else:
            drawn_kw += value * value
    job.numbers[job.p_kw] = drawn_kw


class _EstimatedNetwork(Component):
    """Draws the losses, and gives the voltages and flows that others read, after each dispatch."""

    def prepare(self, setup: Setup) -> None:
        engine = cast(EngineSetup, setup)
        response, vector = cast(_OneBusInputs, engine.inputs).response, engine.vector
        quantities = [*response.signals.values(), *response.squared]
        bases = [vector.allocate(name=f"{setup.name}.base {number}") for number in range(len(quantities) + 1)]
        for address, values in zip(bases, [*(one.base for one in quantities), response.rest_kw], strict=True):
            vector.feed(address, values)
        results = [vector.allocate(float(name.endswith("_pu")), name) for name in response.signals]
        names = (f"{name}.{key}" for name in response.devices for key in ("p_kw", "q_kvar"))
        powers = [vector.names.get(name) or vector.constant(0.0) for name in names]  # a nested run may lack a device
        slopes = np.array([one.slopes for one in quantities], float).reshape(len(quantities), len(powers))
        at_powers, at_bases, at_results = (np.array(some, np.int64) for some in (powers, bases, results))
        job = _Job(vector.numbers, at_powers, at_bases, at_results, engine.address("p_kw"), slopes)
        engine.bind("dispatch", _estimate, job)

    @compiled
    def dispatch(self, clock: Clock) -> None:
        self.p_kw = 0.0  # the kernel that `prepare` binds takes the place of this


def run_on_one_bus(
    whole: Scenario,
    given: Inputs,
    record: Sequence[str],
    response_to: Callable[[list[str]], Response] | None = None,
    plans_kw: Mapping[str, Mapping[str, Floats]] = {},
) -> Results:
    """Run every step of an expanded scenario. Events of the network and controllers that set it are left out.

    `plans_kw` has, for some controllers, the power of each of their batteries, which is asked for in their place.
    """
    inputs = _OneBusInputs(given)
    planners, whole = whole.controllers, without(whole, [*rules_setting_the_network(whole), *plans_kw])
    controllers = {name: _rewired(rule, whole, inputs) for name, rule in whole.controllers.items()}
    for name, plans in plans_kw.items():
        for battery, power_kw in plans.items():
            rule = following(battery, 0.0)
            asked = {"p_kw": inputs.add(power_kw), "priority": planners[name].priority}
            controllers[f"{name}{_MARK}{len(controllers)}"] = rule.model_copy(update=asked)
    unwired = {"on_phases": None, "connected_as": "wye"}
    components = {
        name: _rewired(one, whole, inputs).model_copy(update=unwired)
        for name, one in whole.components.items()
        # A composite would bring back those of its rules that are left out. Its parts stay.
        if all(f"{name}.{part}" in controllers for part in one.parts(name)[1])
    }
    if whole.network.source():
        own, stored_kw = _own_elements(whole, inputs)
        components |= own
        if response_to:
            written = (signal for name, rule in controllers.items() for signal in signals_of(name, rule, Kind.WRITES))
            response = response_to(sorted({signal.rpartition(".")[0] for signal in written}))
            inputs.response = response._replace(rest_kw=response.rest_kw + stored_kw)
            components[f"{_MARK}network"] = _EstimatedNetwork.model_validate({})
    events = [event for event in whole.events if is_on_devices(event, whole)]
    changes = {"components": components, "controllers": controllers, "events": events}
    alone = whole.model_copy(update=changes | {"network": _NO_NETWORK, "expect": []})
    return InnerSimulation(alone, record=record, threads=1, inputs=inputs).run()


def rules_setting_the_network(whole: Scenario) -> list[str]:
    """The controllers that write a tap, a step or a switch."""
    owners = {*whole.components, "grid"}
    written = {name: signals_of(name, rule, Kind.WRITES) for name, rule in whole.controllers.items()}
    return [name for name, signals in written.items() if any(s.rpartition(".")[0] not in owners for s in signals)]


def is_on_devices(event: Event, whole: Scenario) -> bool:
    named = [name.rpartition(".")[0] for name in event.set] if event.set else [event.outage]
    return all(name in whole.components or name in whole.controllers or name == "grid" for name in named)


def _rewired(device: _D, whole: Scenario, inputs: _OneBusInputs) -> _D:
    """The device, with each series that came with the network replaced by its values."""
    changes = {}
    for key, value in device:
        name = value.series if isinstance(value, Scaled) else value
        may_vary = key in layout_of(type(device)).parameters or key.endswith("profile")
        if may_vary and isinstance(name, str) and name not in inputs.series.specs:
            with contextlib.suppress(InputError):
                unit = "pu" if key.endswith("profile") else "kvar" if key.endswith("kvar") else "kW"
                changes[key] = inputs.add(values_of(value, unit, whole.network, inputs.stands_for))
    return device.model_copy(update=changes) if changes else device


def _own_elements(whole: Scenario, inputs: _OneBusInputs) -> tuple[dict[str, Component], Floats]:
    """The network's own loads and generators as components, and the power of its own storage.

    There is one for each element that the scenario names, and one for all other loads and for all other generators.
    """
    own, components = remaining_terms(whole, inputs.stands_for), {}
    shapes = np.array([*own.shapes.values(), np.ones(inputs.timeline.steps)])

    def power_kva(terms: Bools) -> tuple[Floats, Floats]:
        sizes = np.zeros(len(shapes), complex)
        np.add.at(sizes, own.shape[terms], own.power_kva[terms])
        return sizes.real.copy() @ shapes, sizes.imag.copy() @ shapes

    watched = [name for name, device in whole.components.items() if isinstance(device, Watched)]
    positions = OwnElements(inputs.stands_for.network).positions if watched else {}
    parts = {name: own.element == positions[name] for name in watched}
    others = ~np.isin(own.element, [positions[name] for name in watched])
    parts |= {f"{_MARK}loads": others & (own.group == LOADS), f"{_MARK}generators": others & (own.group == GENERATORS)}
    for name, terms in parts.items():
        if terms.any():
            p_kw, q_kvar = power_kva(terms)
            entry: dict[str, Any] = {"type": "load", "p_kw": inputs.add(p_kw), "q_kvar": inputs.add(q_kvar)}
            if own.group[terms][0] == GENERATORS:
                rating = float(np.hypot(p_kw, q_kvar).max()) + 1.0
                entry |= {"type": OWN_GENERATOR, "rated_kw": rating, "rated_kva": rating, "keeps_its_kvar": True}
            components[name] = registry.build(entry, Component)
    return components, power_kva(others & (own.group > GENERATORS))[0]
