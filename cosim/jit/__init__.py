"""The time of the step that is being computed, as devices see it.

Calls to compiled functions by address. With `native`, the only file that handles pointers.

Every compiled function takes (its data, the clock). The data is a device's record on the signal board, or a NamedTuple
of arrays and numbers. The step loop therefore knows no device type, and is compiled once for all scenarios.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray


class Clock(ctypes.Structure):
    """Passed to every hook. The calendar fields are local time at the start of the step."""

    step: int  # from 0
    step_h: float  # the step's length
    time_s: int  # since 1970 UTC
    hour: float  # 0 <= hour < 24; 6.5 is 06:30
    weekday: int  # Monday is 0
    month: int  # January is 1
    # The engine's own:
    passes: int  # how often the network has been solved again within this step
    column: int  # where the step lies in the chunk that is being recorded

    _fields_ = (
        ("step", ctypes.c_int64),
        ("step_h", ctypes.c_double),
        ("time_s", ctypes.c_int64),
        ("hour", ctypes.c_double),
        ("weekday", ctypes.c_int64),
        ("month", ctypes.c_int64),
        ("passes", ctypes.c_int64),
        ("column", ctypes.c_int64),
    )


F = TypeVar("F", bound=Callable[..., Any])
# With no argument types, which ctypes would check at each call. The second keeps the interpreter's lock.
_ENTRY, _BRIEF_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32), ctypes.PYFUNCTYPE(ctypes.c_int32)


def compiled(function: F) -> F:
    """Compile a hook, or a function that hooks call, with numba. It stays a plain function when called from Python."""
    function.is_compiled = True  # type: ignore[attr-defined]
    return function


def is_compiled(function: object) -> bool:
    return getattr(function, "is_compiled", False) is True


@functools.cache
def enabled() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@dataclass(frozen=True)
class Call:
    """A function bound to its data. An `address` of 0 means that it runs in Python."""

    python: Callable[[Clock], object]
    address: int = 0
    data: int = 0
    keep_alive: object = None
    owner: str = ""  # the device, for error messages

    def on(self, clock: Clock, *, is_brief: bool = False) -> Callable[[], object]:
        """Ready to call from Python. Compiled code frees the interpreter's lock, unless it is brief."""
        if not self.address:
            return functools.partial(self.python, clock)
        result, error = (ctypes.byref(ctypes.c_void_p()) for _ in range(2))
        data = ctypes.byref(ctypes.c_char.from_address(self.data))
        entry = (_BRIEF_ENTRY if is_brief else _ENTRY)(self.address)
        return functools.partial(entry, result, error, data, ctypes.byref(clock))


def bind(function: Callable[[Any, Clock], None], job: tuple[Any, ...]) -> Call:
    """One of the engine's own functions, on a NamedTuple of arrays, numbers and other such tuples."""
    python = functools.partial(function, job)
    if not enabled():
        return Call(python)
    words: list[int] = []
    address, laid_out = _address(function, _lay_out(job, words)), np.array(words, np.int64)
    return Call(python, address, _data(laid_out), laid_out)


def bind_hook(function: Callable[[Any, Clock], None], twin: object, record: NDArray[Any], owner: str) -> Call:
    """A device's hook. Compiled, it gets the record as `self`; in Python, the twin."""
    python = functools.partial(function, twin)
    if not (enabled() and is_compiled(function)):
        return Call(python, owner=owner)
    return Call(python, _address(function, record.dtype), _data(record), record, owner)


def call(address: int, data: int, clock: Clock) -> bool:
    """In compiled code, call a function by its address. False if it raised an exception."""
    raise RuntimeError("Addresses are handed out only when the JIT is on")


def rows(dtype: list[tuple[str, Any]], *columns: Any) -> Any:
    """A table for a compiled function, from its columns. Its rows have named fields with the JIT on or off."""
    filled = np.zeros(len(columns[0]), np.dtype(dtype, align=True))
    for (name, _), column in zip(dtype, columns, strict=True):
        filled[name] = column
    return filled if enabled() else filled.view(np.recarray)


def listed(dtype: list[tuple[str, Any]], records: Sequence[tuple[Any, ...]]) -> Any:
    """The same, from its rows."""
    filled = np.array(records, np.dtype(dtype, align=True))
    return filled if enabled() else filled.view(np.recarray)


@functools.cache
def _address(function: Callable[..., Any], layout: Any) -> int:
    from cosim.jit import native

    return native.address_of(function, layout)


def _data(array: NDArray[Any]) -> int:
    return array.ctypes.data


def _lay_out(item: Any, words: list[int]) -> Any:
    """Adds the value's words as numba lays them out, and returns what its type is made of."""
    if isinstance(item, np.ndarray):
        if not item.flags.c_contiguous:
            raise ValueError("Compiled code takes contiguous arrays")
        words += (0, 0, item.size, item.itemsize, _data(item), *item.shape, *item.strides)  # 0: owner, Python object
        return item.dtype, item.ndim
    if isinstance(item, tuple):
        return (type(item), *[_lay_out(part, words) for part in item])
    words.append(int(np.float64(item).view(np.int64)) if isinstance(item, float) else int(item))
    return float if isinstance(item, float) else int
