"""The numbers behind `cosim.random`, and notes on hooks that draw from a global generator instead.

A number is a hash of a key and the step's time, so no state passes from step to step, and any step can be run alone.
The hash is that of SplitMix64: Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators", with the
constants of Stafford's variant 13. It is written out because NumPy's generators cannot be reached from a compiled step.
"""

import functools
import hashlib
import math
import random
import sys
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.device import Device
from cosim.device.fields import Kind
from cosim.device.registry import called_from, methods_of
from cosim.engine.instances import Instance, layout_of
from cosim.engine.state import StateVector
from cosim.jit import Call, Clock, compiled
from cosim.jit.inspection import values_named
from cosim.notes import Note

_GAMMA, _FIRST_FACTOR, _SECOND_FACTOR = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_LIBRARIES = {"cosim", "numpy", "pandas", "scipy", *sys.stdlib_module_names}
_REMEDY = "Declare `noise = cosim.random()` in the class and read self.noise; its parameter `seed` chooses the numbers"


class _Job(NamedTuple):
    draws: Any
    numbers: Floats


@compiled
def _mixed(bits: np.uint64) -> np.uint64:
    """SplitMix64's hash. `np.multiply` and `np.add` wrap around in Python too, where the operators would warn."""
    bits = np.multiply(bits ^ (bits >> np.uint64(30)), np.uint64(_FIRST_FACTOR))
    bits = np.multiply(bits ^ (bits >> np.uint64(27)), np.uint64(_SECOND_FACTOR))
    return np.uint64(bits ^ (bits >> np.uint64(31)))


@compiled
def _uniform(bits: np.uint64) -> float:
    """A number between 0 and 1, but never 0 or 1, from the top 52 bits."""
    return (float(bits >> np.uint64(12)) + 0.5) / 2.0**52


@compiled
def _draw(job: _Job, clock: Clock) -> None:
    moment = _mixed(np.multiply(np.uint64(clock.time_s + 2**62), np.uint64(_GAMMA)))  # also before 1970
    for row in job.draws:
        bits = _mixed(moment ^ row.key)
        number = _uniform(bits)
        if row.is_normal:  # by Box and Muller
            angle = math.tau * _uniform(_mixed(np.add(bits, np.uint64(_GAMMA))))
            number = math.sqrt(-2 * math.log(number)) * math.cos(angle)
        job.numbers[row.address] = number


def draw(devices: Iterable[Instance[Any]], vector: StateVector) -> Call | None:
    """The call that gives the devices their random numbers at the start of a step. None if they declare none."""
    rows = [
        (_key(instance, key, place), instance[key] + place, field.kind is Kind.NORMAL)
        for instance in devices
        for key, field in instance.declared(Kind.UNIFORM, Kind.NORMAL)
        for place in range(field.length or 1)
    ]
    if not rows:
        return None
    return jit.bind(
        _draw, _Job(jit.listed([("key", "u8"), ("address", "i8"), ("is_normal", "i8")], rows), vector.numbers)
    )


def _key(instance: Instance[Any], field: str, place: int) -> int:
    seed = instance.config.seed
    text = f"{int(seed) if isinstance(seed, float) and seed.is_integer() else seed} {instance.name} {field} {place}"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def unseeded_notes(devices: Iterable[Instance[Any]]) -> Iterator[Note]:
    """Notes on compiled hooks that use a global generator. Compiled code has its own, which Python cannot seed."""
    for instance, place in _drawing(devices, is_compiled=True):
        text = f"{place} draws from np.random or random in compiled code, which ignores a seed that is set in Python"
        yield Note("unseeded_random", f"{text}, so no run can be repeated or resumed exactly", _REMEDY, instance.place)


def resumed_notes(devices: Iterable[Instance[Any]]) -> Iterator[Note]:
    """Notes on Python hooks that use a global generator, whose state is not in a checkpoint."""
    for instance, place in _drawing(devices, is_compiled=False):
        text = f"{place} draws from np.random or random, so this resumed run differs from one that was not interrupted"
        yield Note("random_not_resumed", text, _REMEDY, instance.place)


def _drawing(devices: Iterable[Instance[Any]], *, is_compiled: bool) -> Iterator[tuple[Instance[Any], str]]:
    """One device of each class whose hooks draw from a global generator, and the function that does."""
    first: dict[Any, Instance[Any]] = {type(instance.config): instance for instance in reversed(list(devices))}
    return ((instance, place) for cls, instance in first.items() if (place := _global_draw(cls, is_compiled)))


@functools.cache
def _global_draw(cls: type[Device], is_compiled: bool) -> str | None:
    hooks = [name for name, hook in layout_of(cls).hooks.items() if jit.is_compiled(hook) == is_compiled]
    functions = list(filter(_is_the_users, called_from(hooks, methods_of(cls))))
    for function in functions:
        for value in values_named(function):
            if _is_global_generator(getattr(value, "__self__", None)):
                return f"{function.__qualname__}()"
            if _is_the_users(value) and value not in functions:
                functions.append(value)
    return None


def _is_the_users(value: object) -> bool:
    return isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] not in _LIBRARIES


def _is_global_generator(owner: object) -> bool:
    return owner is not None and any(
        owner is getattr(known, "__self__", None) for known in (random.gauss, np.random.rand)
    )
