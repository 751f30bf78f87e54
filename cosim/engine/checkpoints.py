"""Saves and restores the state of a system, so that an interrupted run can be resumed.

That state is the state vector, and whatever devices written in Python keep in attributes of their own. The attributes
are stored as JSON and never pickled, because loading a checkpoint must not run code.
"""

import collections
import contextlib
import dataclasses
import inspect
import json
import random
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosim import cache
from cosim.device import is_fmu
from cosim.device.forecasts import Outlook
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.random_numbers import resumed_notes
from cosim.engine.system import System
from cosim.notes import Note
from cosim.spec import Spec

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_UNCHANGING = (Spec, Inputs, Outlook, Path, types.FunctionType, types.ModuleType, type)


class UnstorableError(Exception):
    """A device keeps something that a checkpoint cannot hold."""


def save(system: System) -> dict[str, Any]:
    """The system's state between two chunks, as arrays and texts for `np.savez`. May raise UnstorableError."""
    devices = {name: _attributes(instance) for name, instance in system.devices.items() if instance.runs_in_python}
    return {"vector": system.vector.numbers[: system.vector.used], "devices": json.dumps(devices)}


def restore(system: System, saved: Mapping[str, Any]) -> list[Note]:
    """Put back what `save` gave. Returns a note for each kind of device whose run cannot be resumed exactly."""
    system.vector.numbers[: len(saved["vector"])] = saved["vector"]
    for name, attributes in json.loads(str(saved["devices"])).items():
        twin = system.devices[name].twin
        if is_fmu(twin):
            twin._restore(attributes)
        else:
            vars(twin).update({key: _decoded(value) for key, value in attributes.items()})
    return list(resumed_notes(system.devices.values()))


def digest(system: System) -> str:
    """A hash of the devices' code and the system's size. A checkpoint fits only a system with the same one."""
    code = sorted({_code_digest(type(instance.config)) for instance in system.devices.values()})
    return cache.digest(code, system.steps, system.vector.used)


def _attributes(instance: Instance[Any]) -> dict[str, Any]:
    if is_fmu(instance.config):
        if not (saved := instance.twin._saved()):
            remedy = "Export it with the abilities to get, set and serialise that"
            raise UnstorableError(f"The FMU of {instance.name} cannot save its state. {remedy}.")
        return dict(saved)
    state = {}
    for key, value in instance.python_state().items():
        # `prepare` makes these again.
        if isinstance(value, _UNCHANGING) or (
            dataclasses.is_dataclass(value) and vars(type(value))["__dataclass_params__"].frozen
        ):
            continue
        try:
            state[key] = _encoded(value)
        except (UnstorableError, RecursionError):
            remedy = "Keep state in numbers, text, lists, dicts, arrays or random generators"
            raise UnstorableError(f"{instance.name} keeps a {type(value).__name__} in self.{key}. {remedy}.") from None
    return state


def _code_digest(cls: type) -> str:
    """A hash of the file that defines a device class, or the class's name if there is no file."""
    with contextlib.suppress(OSError, TypeError):
        return cache.digest(Path(inspect.getfile(cls)).read_bytes())
    return cls.__qualname__


def _encoded(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in _CONTAINERS.values():
        return [kind.__name__, list(map(_encoded, value))]
    if kind is dict:
        return ["dict", [list(map(_encoded, item)) for item in value.items()]]
    if kind is collections.deque:
        return ["deque", list(map(_encoded, value)), value.maxlen]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biuf":
        return ["array" if kind is np.ndarray else "scalar", value.tolist(), value.dtype.str, value.shape]
    if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
        return ["generator", value.bit_generator.state]
    if kind is random.Random:
        return ["random", _encoded(value.getstate())]
    raise UnstorableError


def _decoded(value: Any) -> Any:
    match value:
        case ["dict", items]:
            return {_decoded(key): _decoded(item) for key, item in items}
        case ["deque", items, most]:
            return collections.deque(map(_decoded, items), most)
        case ["array", items, dtype, shape]:
            return np.array(items, dtype).reshape(shape)
        case ["scalar", item, dtype, _]:
            return np.array(item, dtype)[()]
        case ["generator", state]:
            generator = np.random.default_rng()
            generator.bit_generator.state = state
            return generator
        case ["random", state]:
            stream = random.Random()
            stream.setstate(_decoded(state))
            return stream
        case [container, items]:
            return _CONTAINERS[container](map(_decoded, items))
    return value
