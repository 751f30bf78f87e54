"""Lets a study run its next candidate on the system of the last one, which saves a quarter of a small feeder's year.

That is done only if the two differ in nothing but real-valued parameters of devices. Those lie in the state vector, so
it is enough to write them, and to prepare again the devices that may depend on them. In any doubt, a new system is
built. If the engine comes to build a table from such a parameter, that parameter belongs in an outline below.
"""

import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

from cosim.arrays import Floats
from cosim.device import Component, Device
from cosim.device.fields import Kind
from cosim.device.review import is_built_in
from cosim.engine import events
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.setup import EngineSetup
from cosim.engine.system import System, grid_forming_units
from cosim.errors import CosimError
from cosim.network.model import Network
from cosim.scenario.schema import Scenario
from cosim.timeline import Sample

_CONNECTED = (Kind.READS, Kind.WRITES, Kind.MIRRORS)
_OF_ITS_OWN = {"name", "timeline", "inputs", "values", "share_of", "feed", "is_set_by_event"}
_latest = threading.local()  # `spare`: a weak reference to the one spare of this thread that holds a system


class SpareSystem:
    """Holds the system of a simulation that is no longer used. A copy, as on a worker, starts empty.

    Only one spare of a thread holds a system at a time, so that memory does not grow with their number.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SpareSystem, ()

    def __del__(self) -> None:
        self._release()

    def system_for(
        self,
        scenario: Scenario,
        inputs: Inputs,
        *,
        traced: Sequence[tuple[str, str]],
        sample: Sample | None,
        threads: int,
        uncontrolled: Callable[[str], Floats],
    ) -> System:
        """The same as a new `System` with these arguments, once it has been `reset`."""
        held: _Reusable | None = vars(self).pop("_system", None)
        if held:
            shares_inputs = held.inputs is inputs and held.sample is sample
            is_like = shares_inputs and held.traced == traced and held.threads == threads
            if is_like and held.change_to(scenario, uncontrolled):
                return held
            held.release()
        return _Reusable(scenario, inputs, traced, sample=sample, threads=threads, uncontrolled=uncontrolled)

    def keep(self, system: System) -> None:
        """Take back a system that `system_for` gave."""
        for spare in (self, getattr(_latest, "spare", lambda: None)()):
            if spare:
                spare._release()
        self._system, _latest.spare = system, weakref.ref(self)

    def _release(self) -> None:
        if system := vars(self).pop("_system", None):
            system.release()


class _WatchedSetup:
    """A device's `Setup`, which tells if it is asked for anything that may depend on other devices."""

    def __init__(self, setup: EngineSetup, tell: Callable[[], None]) -> None:
        self._setup, self._tell = setup, tell

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_ITS_OWN:
            self._tell()
        return getattr(self._setup, name)


class _Reusable(System):
    """A system that notes what it was built from."""

    def __init__(self, scenario: Scenario, inputs: Inputs, traced: Sequence[tuple[str, str]], **rest: Any) -> None:
        self.traced, self._dependent = traced, set[Instance[Any]]()  # those whose `prepare` may look at others
        super().__init__(scenario, inputs, traced=traced, **rest)
        self._outline = self._find_outline()
        self._outlines = {i: _outline_of(i, inputs.network) for i in self.devices.values()}

    def change_to(self, scenario: Scenario, uncontrolled: Callable[[str], Floats]) -> bool:
        """Become the system of another expanded scenario. If that fails, the system is of no use any more."""
        before, vector, configs = self.scenario, self.vector, {**scenario.components, **scenario.controllers}
        if not (
            self._outline
            and _is_same(scenario.network, before.network)
            and scenario.events is before.events
            and scenario.components.keys() == before.components.keys()
            and configs.keys() == self.devices.keys()
            and all(_differ_in_numbers(i.config, configs[name]) for name, i in self.devices.items())
        ):
            return False
        self.scenario, self._uncontrolled, self._sampled, used = scenario, uncontrolled, {}, vector.used
        vector.numbers[: len(self._initial)] = self._initial
        due = [i for name, i in self.devices.items() if i.config is not configs[name] or i in self._dependent]
        for instance in due:
            instance.change_to(configs[instance.name])
            for offset in instance.layout.offsets.values():
                vector.feeds.pop(instance.start + offset, None)
        try:
            for instance in due:
                self._prepare(instance)
            if (vector.used, self._find_outline()) != (used, self._outline):
                return False
            if any(_outline_of(instance, self.inputs.network) != self._outlines[instance] for instance in due):
                return False
            sampled = self.sample.steps if self.sample else None
            self.changes = events.schedule(scenario.events, self.targets, self.inputs.timeline, sampled)
        except CosimError:  # a new system reports it, with its place
            return False
        self._initial = vector.numbers[: len(self._initial)].copy()
        return True

    def _setup(self, instance: Instance[Any]) -> EngineSetup:
        if is_built_in(instance.config):
            return cast(EngineSetup, _WatchedSetup(super()._setup(instance), partial(self._dependent.add, instance)))
        self._dependent.add(instance)
        return super()._setup(instance)

    def _find_outline(self) -> list[Any] | None:
        """What the system as a whole was built from, and may follow from a real-valued parameter.

        None if it has tables that may be made from any parameter: those of forecasts, or of a device's own kernel.
        """
        if any(i.kernels or any(i.declared(Kind.FORECAST)) for i in self.devices.values()):
            return None
        sizes_kwh = [vars(i.config)["energy_kwh"] for i in self.components if "energy_kwh" in vars(i.config)]
        weights = sizes_kwh if len(sizes_kwh) > 1 else None  # of the batteries in a fleet or a group
        return [weights, grid_forming_units(self.components), set(self.vector.feeds)]


def _outline_of(instance: Instance[Any], network: Network) -> tuple[Any, ...]:
    """What a device's connections were built from, and may follow from a real-valued parameter."""
    config = instance.config
    signals = [instance.signal_names(field.path) for _, field in instance.declared(*_CONNECTED)]
    own = config._voltage_shares() if isinstance(config, Component) else config.settles
    measures = config._measures(network) if hasattr(type(config), "_measures") else None  # of a relay
    return instance.varying, signals, config._tallied(), own, measures


def _differ_in_numbers(old: Device, new: Device) -> bool:
    """Whether two devices are the same but for parameters that take a real number or a series."""
    if old is new:
        return True
    if type(old) is not type(new) or old.model_fields_set != new.model_fields_set:
        return False
    fields, values = type(old).model_fields, vars(new)
    changed = (key for key, value in vars(old).items() if not _is_same(value, values.get(key)))
    return all(key in fields and fields[key].annotation is float for key in changed)


def _is_same(one: Any, other: Any) -> bool:
    try:
        return one is other or (type(one) is type(other) and bool(one == other))
    except (ValueError, TypeError):  # tables
        return False
