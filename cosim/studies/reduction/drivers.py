"""The inputs that drive a scenario.

All of it is known before anything is dispatched or solved.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.device import Component, Controller, roles
from cosim.device.fields import Kind
from cosim.engine.inputs import Inputs
from cosim.engine.own_power import GENERATORS, remaining_terms
from cosim.engine.placement import Placement
from cosim.engine.system import System
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import bus_position
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import Count
from cosim.scenario.structure import type_name
from cosim.simulation import InnerSimulation
from cosim.simulation.native import with_native
from cosim.spec import Spec
from cosim.studies.reduction.one_bus import run_on_one_bus
from cosim.studies.reduction.stress import InjectionShapes, LegShapes

Clustered = Mapping[str, tuple[Floats, Count]]  # by key: the values to cluster, and into how many
_T = TypeVar("_T")
_OWN_LOAD, _OWN_GENERATION = "load", "generation"


class Drivers:
    """The series, events, loads and generation of a scenario, over all steps of its run."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        self.scenario, self.inputs, self.timeline = with_native(scenario, inputs), inputs, inputs.timeline
        steps = self.timeline.steps
        system = System(
            self.scenario, inputs, traced=[], sample=None, threads=1, uncontrolled=lambda _: np.zeros(steps)
        )
        self.series = system.series()
        self.varying = {name: values for name, values in sorted(self.series.items()) if varies(values)}
        self.events = _event_trajectories(system)  # of each thing that events change
        self.vm_limits_pu = system.buffers.vm_min_pu, system.buffers.vm_max_pu
        self.grid = named(self.scenario, roles.GRID)[0]
        self.own = remaining_terms(self.scenario, inputs)
        self._kept: dict[str, tuple[Hashable, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": {}}

    def remember(self, what: str, key: Hashable, make: Callable[[], _T]) -> _T:
        """What `make` gave the last time, if the key is the same. It must depend only on the key and the drivers."""
        if what not in self._kept or self._kept[what][0] != key:
            self._kept[what] = key, make()
        return cast(_T, self._kept[what][1])

    def serving(self, whole: Scenario) -> "Drivers":
        """The drivers of an expanded variant: these same ones, if it differs only in storage and controllers."""

        def driving(scenario: Scenario) -> dict[str, Any]:
            devices = scenario.components.items()
            return {n: d for n, d in devices if d.role == roles.GRID or (d.injects and d.role != roles.STORAGE)}

        ours, theirs = driving(self.scenario), driving(whole)
        same = ours.keys() == theirs.keys() and all(_same_entry(device, theirs[n]) for n, device in ours.items())
        same = same and _same_entry(whole.network, self.scenario.network) and whole.events == self.scenario.events
        return self if same else Drivers(whole, self.inputs)

    def price(self, key: str) -> Floats:
        """One of the grid's prices in each step."""
        constant = getattr(self.scenario.components[self.grid], key, 0.0)
        fed = self.series.get(f"{self.grid}.{key}")
        return np.full(self.timeline.steps, constant) if fed is None else fed

    @cached_property
    def device_kva(self) -> dict[str, Complexes]:
        """The power that each load asks for and each source offers. Consumption is positive."""
        devices = self.scenario.components
        names = [n for n, d in devices.items() if d.injects and d.role not in (roles.STORAGE, roles.GENERATOR)]
        if not names:
            return {}
        # Components with no role may read others, so those stay, with no rule to move them.
        kept = {name: device for name, device in devices.items() if device.role != roles.GRID}
        changes: dict[str, Any] = {"components": kept, "controllers": {}, "events": [], "expect": []}
        bare = without_composites(self.scenario.model_copy(update=changes))
        signals, results = [f"{name}.{key}" for name in names for key in ("p_kw", "q_kvar")], None
        if all(devices[name].role in (roles.LOAD, roles.SOURCE) for name in names):
            with contextlib.suppress(InputError):  # one of them reads the network
                results = run_on_one_bus(bare, self.inputs, signals)
        if results is None:
            network = bare.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
            bare = bare.model_copy(update={"network": network})
            results = InnerSimulation(bare, record=signals, threads=1, inputs=self.inputs).run()
        values = results.values
        return {name: np.nan_to_num(values(f"{name}.p_kw") + 1j * values(f"{name}.q_kvar")) for name in sorted(names)}

    @cached_property
    def kinds_kw(self) -> dict[str, Floats]:
        """The power of each type of device. The network's own elements count as `load` and `generation`."""
        own, kinds = self.own, defaultdict[str, Floats](lambda: np.zeros(self.timeline.steps))
        for kind, chosen in ((_OWN_LOAD, own.group != GENERATORS), (_OWN_GENERATION, own.group == GENERATORS)):
            for shape, values in enumerate([np.ones(1), *own.shapes.values()], start=-1):
                if size_kw := own.power_kva[chosen & (own.shape == shape)].real.sum():
                    kinds[kind] += size_kw * values
        for name, kva in self.device_kva.items():
            kinds[type_name(self.scenario.components[name])] += kva.real
        return dict(sorted(kinds.items()))

    @property
    def net_load_kw(self) -> Floats:
        return sum(self.kinds_kw.values(), np.zeros(self.timeline.steps))

    def injections(
        self,
        series: Mapping[str, Floats],
        device_kva: Mapping[str, Complexes],
        steps: int,
        components: Mapping[str, Component] | None = None,
    ) -> InjectionShapes:
        """The power at the buses, from the network's own elements under `series` and from the given devices.

        The last shapes are the devices' P and Q, in turn.
        """
        own, network = self.own, self.inputs.network
        shapes = [np.ones(steps), *(series[f"network.{name}"] for name in own.shapes)]
        devices = {name: (components or self.scenario.components)[name] for name in device_kva}
        placement = Placement.of(network, bool(self.scenario.network.source()), devices)
        added = [bus for name, bus in placement.bus_of.items() if name not in placement.own]  # others keep their place
        buses = np.array([*network.injections.bus, *added], np.int64)
        sizes = np.zeros((len(buses), len(shapes) + 2 * len(device_kva)), complex)  # by injection
        np.add.at(sizes, (own.element, own.shape + 1), own.power_kva)
        for name, kva in device_kva.items():
            sizes[placement.injection_of[name], len(shapes) : len(shapes) + 2] = 1, 1j
            shapes += [kva.real, kva.imag]
        by_bus = np.zeros((len(network.buses.id), len(shapes)), complex)
        np.add.at(by_bus, buses, sizes)
        legs = network.terminals and placement.all_legs()
        by_leg = LegShapes(network, legs, sizes[legs.injection] * legs.share[:, None]) if legs else None
        return InjectionShapes(by_bus, np.array(shapes), by_leg)

    def bus_of(self, name: str) -> int:
        bus = self.scenario.components[name].bus
        return bus_position(self.inputs.network, bus) if self.scenario.network.source() and bus is not None else 0

    def clustered(self, counts: Count | Mapping[str, Count], field: str) -> Clustered:
        """The values to cluster under each key. A single count applies to each type of device that varies."""
        if isinstance(counts, Mapping):
            return {key: (self._values_of(key, f"{field}.{key}"), count) for key, count in sorted(counts.items())}
        kinds = {kind: (_unsigned(kw), counts) for kind, kw in self.kinds_kw.items() if varies(kw)}
        return kinds or {_OWN_LOAD: (self.net_load_kw, counts)}

    def keys_followed(self, keys: Collection[str]) -> dict[str, str]:
        """For each input that plainly belongs to one of the keys, that key."""
        found = {name: [key for key in self._keys_of(name) if key in keys] for name in self.varying}
        return {name: owners[0] for name, owners in found.items() if owners}

    def _keys_of(self, name: str) -> Iterator[str]:
        """The keys that an input may belong to, closest first: its device, its composite, its series, its type."""
        owner, _, field = name.rpartition(".")
        devices = {**self.scenario.controllers, **self.scenario.components}
        if owner in devices:
            yield from (owner, owner.partition(".")[0])
            yield from _series_named(devices[owner], field)
            yield type_name(devices[owner])
        elif (shape := name.removeprefix("network.")) in self.own.shapes:
            yield from _series_named(self.scenario.network, shape) if shape.endswith("_profile") else ()
            users = self.own.shape == list(self.own.shapes).index(shape)
            yield _OWN_GENERATION if (self.own.group[users] == GENERATORS).all() else _OWN_LOAD

    def _values_of(self, key: str, field: str) -> Floats:
        parts = [name for name in self.device_kva if key == name or name.startswith(f"{key}.")]
        fed = [values for name, values in self.varying.items() if name.startswith(f"{key}.")]
        if key in self.scenario.components:
            power_kw = sum((self.device_kva[name].real for name in parts), np.zeros(self.timeline.steps))
            return _unsigned(power_kw) if varies(power_kw) or not fed else fed[0]
        if key in self.scenario.series:
            try:
                return self.inputs.series.values(key)
            except InputError:
                remedy = "Name a component that uses it, or a type of device such as pv"
                raise InputError(InputIssue(f"series '{key}' has several columns", remedy, field=field)) from None
        if key in self.kinds_kw:
            return _unsigned(self.kinds_kw[key])
        known = {*self.scenario.components, *self.scenario.series, *self.kinds_kw}
        raise InputError(InputIssue(f"there is no component, series or type '{key}'", suggest(key, known), field=field))


def named(scenario: Scenario, role: str) -> list[str]:
    return sorted(name for name, device in scenario.components.items() if device.role == role)


def stores_of(scenario: Scenario) -> dict[str, Any]:
    """The batteries by name. Each has the attributes of `roles.Storage`."""
    return {name: scenario.components[name] for name in named(scenario, roles.STORAGE)}


def steps_ahead(rule: Controller) -> int:
    """How many steps beyond the present one a controller's forecasts reach."""
    return max((field.length - 1 for field in rule.declared.values() if field.kind is Kind.FORECAST), default=0)


def varies(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and np.ptp(values) > 1e-12 * abs(values).max())


def best_explanation(values: Floats, labelings: Mapping[str, Any]) -> str:
    """The labeling whose group means account for most of the variance of `values`, which are [point] or [point, x]."""
    rows = values.reshape(len(values), -1)
    rows = rows - rows.mean(axis=0)

    def explained(key: str) -> float:
        groups = (rows[labelings[key] == label] for label in np.unique(labelings[key]))
        return sum(len(group) * float((group.mean(axis=0) ** 2).sum()) for group in groups)

    return max(labelings, key=explained)


def _series_named(spec: Spec, field: str) -> list[str]:
    """The series that a field names. If `field` is a derived signal, the series that any field names."""
    given = (
        [vars(spec)[field]] if field in type(spec).model_fields else [v for k, v in spec if k not in ("type", "target")]
    )
    return [name for value in given if isinstance(name := getattr(value, "series", value), str)]


def _same_entry(one: Any, other: Any) -> bool:
    """Whether two entries have the same values. Data that is not plain must be one object, as in a copy."""
    pairs = ((value, vars(other).get(key)) for key, value in vars(one).items())
    plain = int, float, str, list
    return type(one) is type(other) and all(
        a is b or (isinstance(a, plain) and type(a) is type(b) and a == b) for a, b in pairs
    )


def _unsigned(power_kw: Floats) -> Floats:
    return -power_kw if power_kw.sum() < 0 else power_kw


def without_composites(scenario: Scenario) -> Scenario:
    """The scenario without its composites, which would add their controllers again. Their parts stay."""
    kept = {name: device for name, device in scenario.components.items() if not any(device.parts(name))}
    return scenario.model_copy(update={"components": kept})


def _event_trajectories(system: System) -> list[Floats]:
    """For each number that events change, its value in every step."""

    trajectories: dict[int, Floats] = {}
    for step, changes in system.changes.items():
        for address, value in changes:
            if address not in trajectories:
                trajectories[address] = np.full(system.steps, system.vector.numbers[address])
            trajectories[address][step:] = value
    return [np.nan_to_num(values, posinf=-1.0) for _, values in sorted(trajectories.items())]
