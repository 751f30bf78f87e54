"""Machine code for the hot loops. This is the only package that knows numba's internals.

A kernel takes (its data, the clock). The data is a device's record in the state vector, or a "job": a NamedTuple of
arrays and numbers. Kernels are called by address, so the step loop knows no device type and is compiled once for all
scenarios. This module binds a kernel to its data. Below it are:

- `kernels`: the `compiled` mark and the clock.
- `lanes`: arithmetic on several steps at once, with the processor's vector instructions.
- `inspection`: what a function's bytecode uses.
- `compiler`: from a Python function to object code, with numba.
- `native`: the cache of object code, and its loading.
- `threads`: work shared out among threads.
- `copies`: copies of bound kernels, each with data of its own.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.jit.kernels import Clock, call, compiled, is_compiled

__all__ = ["Call", "Clock", "bind", "bind_hook", "call", "compiled", "enabled", "is_compiled", "listed", "rows"]

# With no argument types, which ctypes would check at each call. The second keeps Python's lock (the GIL).
_ENTRY, _BRIEF_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32), ctypes.PYFUNCTYPE(ctypes.c_int32)


@functools.cache
def enabled() -> bool:
    """Whether kernels run as machine code. If not, the same functions run in Python."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@dataclass(frozen=True)
class Call:
    """A function bound to its data. An `address` of 0 means that it runs in Python."""

    python: Callable[[Clock], object]
    address: int = 0
    data: int = 0
    keep_alive: Any = None  # what `data` points at
    owner: str = ""  # the device, for error messages
    arrays: Sequence[tuple[int, NDArray[Any]]] = ()  # of a job, each after the word of `data` that has its address

    def on(self, clock: Clock, *, is_brief: bool = False) -> Callable[[], object]:
        """A function of no arguments that makes the call. Machine code releases the GIL, unless `is_brief`."""
        if not self.address:
            return functools.partial(self.python, clock)
        result, error = (ctypes.byref(ctypes.c_void_p()) for _ in range(2))
        data = ctypes.byref(ctypes.c_char.from_address(self.data))
        entry = (_BRIEF_ENTRY if is_brief else _ENTRY)(self.address)
        return functools.partial(entry, result, error, data, ctypes.byref(clock))


def bind(function: Callable[[Any, Clock], None], job: tuple[Any, ...]) -> Call:
    """Bind one of cosim's own kernels to its job: a NamedTuple of arrays, numbers and other such tuples."""
    python = functools.partial(function, job)
    if not enabled():
        return Call(python)
    words, arrays = list[int](), list[tuple[int, NDArray[Any]]]()
    address, laid_out = _address(function, _lay_out(job, words, arrays)), np.array(words, np.int64)
    return Call(python, address, laid_out.ctypes.data, laid_out, arrays=arrays)


def bind_hook(function: Callable[[Any, Clock], None], twin: object, record: NDArray[Any], owner: str) -> Call:
    """Bind a device's hook. Its `self` is the `record` in machine code, and the `twin` object in Python."""
    python = functools.partial(function, twin)
    if not (enabled() and is_compiled(function)):
        return Call(python, owner=owner)
    return Call(python, _address(function, record.dtype), record.ctypes.data, record, owner)


def rows(dtype: list[tuple[str, Any]], *columns: Any) -> Any:
    """A table for a compiled function, from its columns. Its rows have named fields with the JIT on or off."""
    filled = np.zeros(len(columns[0]), np.dtype(dtype, align=True))
    for (name, _), column in zip(dtype, columns, strict=True):
        filled[name] = column
    return filled if enabled() else filled.view(np.recarray)


def listed(dtype: list[tuple[str, Any]], records: Sequence[tuple[Any, ...]]) -> Any:
    """A table for a compiled function, like that of `rows`, from a list of its rows."""
    filled = np.array(records, np.dtype(dtype, align=True))
    return filled if enabled() else filled.view(np.recarray)


def fixed(table: Any) -> Any:
    """Mark a table that no kernel changes, so that `copies` of its kernel can share it."""
    table.flags.writeable = False
    return table


def view(numbers: NDArray[Any], dtype: Any) -> Any:
    """A table for a compiled function, like that of `rows`, that shares its memory with some numbers."""
    return numbers.view(dtype) if enabled() else numbers.view(dtype).view(np.recarray)


@functools.cache
def _address(function: Callable[..., Any], layout: Any) -> int:
    from cosim.jit import native

    return native.address_of(function, layout)


def _lay_out(item: Any, words: list[int], arrays: list[tuple[int, NDArray[Any]]]) -> Any:
    """Append the item to `words` as numba holds it in memory, 64 bits a word. Returns a description of its type."""
    if isinstance(item, np.ndarray):
        if not item.flags.c_contiguous:
            raise ValueError("Compiled code takes contiguous arrays")
        arrays.append((len(words) + 4, item))
        words += (0, 0, item.size, item.itemsize, item.ctypes.data, *item.shape, *item.strides)  # 0, 0: no owner
        return item.dtype, item.ndim
    if isinstance(item, tuple):
        return (type(item), *[_lay_out(part, words, arrays) for part in item])
    words.append(int(np.float64(item).view(np.int64)) if isinstance(item, float) else int(item))
    return float if isinstance(item, float) else int
