"""A device within one simulation: its numbers in the state vector, the `self` of its hooks, and their errors."""

import abc
import contextlib
import copy
import functools
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from cosim import jit
from cosim.device import Component, Controller, Device, is_fmu, signal_names
from cosim.device.fields import Declared, Kind
from cosim.device.registry import called_from, check_class, methods_of
from cosim.engine.state import StateVector, Sums
from cosim.errors import CosimError, DeviceError
from cosim.jit.inspection import names_used, reached
from cosim.scenario.groups import Group
from cosim.spec import Spec

D = TypeVar("D", bound=Device, covariant=True)
_UNCHANGING = (int, float, str, type(None), Spec, pd.Series, pd.DataFrame)
_STEP_HOOKS = ("offer", "dispatch", "commit", "control")
_CALLERS_OF_HOOKS = {Path(__file__).parents[1] / package for package in ("engine", "device", "jit")}


@dataclass(frozen=True)
class Layout:
    """Where a device class keeps its numbers: one record with its numeric parameters, then its declared fields."""

    dtype: np.dtype[Any]
    offsets: dict[str, int]
    parameters: tuple[str, ...]
    arrays: tuple[str, ...]  # fields whose length depends on the parameters, and which lie outside the record
    initial: Any
    hooks: dict[str, Callable[..., None]]  # those that the class overrides
    twin_class: Any


class Instance(Generic[D]):
    """A device in one simulation. `instance["p_kw"]` is the address of a field.

    `config` is the device as the scenario gives it, and never changes. `twin` is the `self` of its Python hooks: a copy
    of `config` whose numeric attributes read and write the state vector. A compiled hook gets the record itself.
    """

    def __init__(self, name: str, config: D, vector: StateVector) -> None:
        self.name, self.config, self.layout = name, config, layout_of(type(config))
        self.section = "components" if isinstance(config, Component) else "controllers"
        self.place = f"{self.section}.{name}"  # the device's key in the scenario, for messages
        self.start = vector.allocate(length=len(self.layout.initial))
        self._numbers = vector.numbers[self.start : self.start + len(self.layout.initial)]
        self._write_parameters()
        self._offsets, self._arrays = self.layout.offsets, {}
        for key in self.layout.arrays:
            slots = self.slots(key)
            first = vector.allocate(length=len(slots))
            self._arrays[key] = vector.numbers[first : first + len(slots)]
            self._offsets = self._offsets | {slot: first + k - self.start for k, slot in enumerate(slots)}
        vector.names |= {f"{name}.{key}": self.start + offset for key, offset in self.layout.offsets.items()}
        self.kernels: dict[str, tuple[Callable[..., None], tuple[Any, ...]]] = {}  # by hook: see `EngineSetup.bind`
        self.twin: D = object.__new__(self.layout.twin_class)
        self.renew_twin()

    def __getitem__(self, field: str) -> int:
        return self.start + self._offsets[field]

    def change_to(self, config: Any) -> None:
        """Start again with other parameters, for the same class of device and the same signals."""
        self.config = config
        self._write_parameters()
        for numbers in self._arrays.values():
            numbers[:] = 0.0
        self.renew_twin()

    def _write_parameters(self) -> None:
        self._numbers[:] = self.layout.initial
        self.varying = []  # the parameters that follow a series
        for offset, key in enumerate(self.layout.parameters):
            if isinstance(value := getattr(self.config, key), (int, float)):
                self._numbers[offset] = value
            else:
                self.varying.append(key)

    @property
    def runs_in_python(self) -> bool:
        return not all(map(jit.is_compiled, self.layout.hooks.values()))

    def declared(self, *kinds: Kind) -> Iterator[tuple[str, Declared]]:
        return ((key, field) for key, field in self.config.declared.items() if field.kind in kinds)

    def signal_names(self, path: str) -> list[str]:
        """The signals that a path such as `{target}.soc` stands for.

        A private attribute in the path is taken from the twin, so that `prepare` can choose the signals.
        """
        return signal_names(path, self.name, getattr(self, "twin", self.config) if "{_" in path else self.config)

    def slots(self, key: str) -> dict[str, list[str]]:
        """The signals behind a field that is read or written, by the name of the number that holds them.

        A plain field is one number for all its signals. An array has one for each signal, named `key[0]`, `key[1]`, ...
        """
        field = self.config.declared[key]
        names = self.signal_names(field.path)
        return {f"{key}[{k}]": [name] for k, name in enumerate(names)} if field.each else {key: sorted(names)}

    @property
    def record(self) -> Any:
        """Its numbers, as a table of one row for a kernel's job."""
        return jit.view(self._numbers, self.layout.dtype)

    def hook(self, name: str) -> jit.Call | None:
        if name in self.kernels:
            return jit.bind(*self.kernels[name])
        if function := self.layout.hooks.get(name):
            return jit.bind_hook(function, self.twin, self._numbers.view(self.layout.dtype), self.name)
        return None

    def renew_twin(self) -> None:
        """Forget what Python hooks have kept in attributes of their own."""
        given = dict(vars(self.config))
        if self.runs_in_python:  # a hook may change a parameter that is a list, say, and the next run must not see that
            given |= {key: copy.deepcopy(value) for key, value in given.items() if not isinstance(value, _UNCHANGING)}
        private = copy.deepcopy(self.config.__pydantic_private__) if self.config.__pydantic_private__ else {}
        views = {"_numbers": self._numbers.data, "_arrays": self._arrays}
        object.__setattr__(self.twin, "__dict__", given | private | views)
        for slot in ("__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__"):
            object.__setattr__(self.twin, slot, getattr(self.config, slot))

    def free(self) -> None:
        """End the FMU that it runs, if any."""
        if is_fmu(self.config):
            cast(Any, self.twin)._free()

    def python_state(self) -> dict[str, Any]:
        """The attributes that Python hooks keep outside the state vector."""
        ours = {*vars(self.config), "_numbers", "_arrays"}
        return {key: value for key, value in vars(self.twin).items() if key not in ours}

    def uses_in_steps(self, field: str) -> bool:
        """Whether a change of this parameter during the run can have an effect."""
        return field in self._used_in_steps

    @functools.cached_property
    def _used_in_steps(self) -> set[str]:
        functions = called_from(list(self.layout.hooks), methods_of(type(self.config)))
        functions += [function for kernel, _ in self.kernels.values() for function in reached(kernel)]
        return {*getattr(self.config, "recorded", ()), *(name for f in functions for name in names_used(f))}


def group_totals(devices: Mapping[str, Instance[Any]], vector: StateVector) -> tuple[dict[str, int], Sums]:
    """The addresses of the groups' own signals, such as `roof.p_kw`, and the sums that fill them."""
    signals, sums = {}, Sums()
    for name, instance in devices.items():
        if isinstance(group := instance.config, Group):
            members = [devices[member] for member in group.sites if member in devices]
            for key in group.totals:
                signal = f"{name}.{key}"
                signals[signal] = vector.names[signal] if signal in vector.names else vector.allocate(name=signal)
                weights = _by_capacity(members) if key == "soc" else [1.0] * len(members)
                sums[signals[signal]] = [(member[key], w) for member, w in zip(members, weights, strict=True)]
    return signals, sums


def _by_capacity(batteries: list[Instance[Any]]) -> list[float]:
    sizes = [float(battery.config.energy_kwh) for battery in batteries]
    total = sum(sizes)
    return [size / total if total else 1 / len(sizes) for size in sizes]


def device_error(name: str, when: str, error: Exception) -> DeviceError:
    """The error to raise when a device's hook has failed. Its traceback begins at the device's own code."""
    if type(error) is DeviceError:  # an FMU's failure, of which Python's traceback says nothing
        return DeviceError(f"{name} failed {when}: {error}")
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename).parent not in _CALLERS_OF_HOOKS]
    lines = [f"{name} failed {when}: {type(error).__name__}: {error}", *map(str.rstrip, traceback.format_list(frames))]
    return DeviceError("\n".join(lines))


@contextlib.contextmanager
def blaming(device: str, when: str) -> Iterator[None]:
    """Report an exception within the block as a failure of the device. cosim's own errors pass as they are."""
    try:
        yield
    except CosimError:
        raise
    except Exception as error:
        raise device_error(device, when, error) from error


@functools.cache
def layout_of(cls: type[Device]) -> Layout:
    numeric = {
        key: field.annotation for key, field in cls.model_fields.items() if field.annotation in (float, int, bool)
    }
    declared = {key: field for key, field in cls.declared.items() if field.kind is not Kind.MIRRORS and not field.each}
    arrays = tuple(key for key, field in cls.declared.items() if field.each)
    members: list[Any] = [(key, "f8") for key in numeric]
    members += [(key, "f8", (field.length,)) if field.length else (key, "f8") for key, field in declared.items()]
    dtype: Any = np.dtype(members or [("_nothing", "f8")], align=True)
    offsets = {key: dtype.fields[key][1] // 8 for key in dtype.names}
    initial = np.zeros(dtype.itemsize // 8)
    for key, field in declared.items():
        initial[offsets[key]] = field.initial
    namespace: dict[str, Any] = {key: _number(offsets[key], kind) for key, kind in numeric.items()}
    namespace |= {k: _table(offsets[k], f.length) if f.length else _number(offsets[k]) for k, f in declared.items()}
    namespace |= {key: _array(lambda self, key=key: self._arrays[key]) for key in arrays}  # type: ignore[misc]
    namespace |= {"__setattr__": object.__setattr__, "__module__": cls.__module__}
    # This bypasses pydantic's metaclass, which would turn the properties into fields again.
    twin_class = abc.ABCMeta.__new__(type(cls), cls.__name__, (cls,), namespace)
    base = Component if issubclass(cls, Component) else Controller
    hooks = {h: getattr(cls, h) for h in _STEP_HOOKS if getattr(cls, h, None) is not getattr(base, h, None)}
    check_class(cls, list(hooks), set(offsets))
    return Layout(dtype, offsets, tuple(numeric), arrays, initial, hooks, twin_class)


def _number(offset: int, kind: Any = float) -> property:
    """A property of the twin for one number of the record. A whole number reads as `kind`, such as int or bool."""

    def put(self: Any, value: float) -> None:
        try:
            self._numbers[offset] = value
        except TypeError:
            raise TypeError(f"a signal, state or numeric parameter takes a number, not {value!r}") from None

    def get(self: Any) -> Any:
        number = self._numbers[offset]
        return number if number % 1 else kind(number)

    return property((lambda self: self._numbers[offset]) if kind is float else get, put)


def _table(offset: int, length: int) -> property:
    return _array(lambda self: np.asarray(self._numbers[offset : offset + length]))


def _array(view: Callable[[Any], Any]) -> property:
    return property(view, lambda self, values: view(self).__setitem__(slice(None), values))
