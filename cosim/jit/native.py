"""Machine code for a Python function: compiled by numba, cached on disk, and loaded by address.

numba's own cache misses an edit to a function that a kernel calls, and needs a writable folder beside the source. So
the object code is kept in cosim's cache, under a key made from everything that the function reaches. Where
that fails, the code runs where numba put it.
"""

import ctypes
import enum
import functools
import logging
import os
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import llvmlite.binding as llvm

from cosim import cache
from cosim.errors import CosimError
from cosim.jit.inspection import reached, values_used

if TYPE_CHECKING:
    from cosim.jit.compiler import Kernel

_ENTRY = "cosim_entry"
_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "NUMBA_OPT", "NUMBA_BOUNDSCHECK")
_LOCK = threading.Lock()
_loaded: list[Any] = []  # machine code is freed with the object that holds it, so these are kept
_fallback_noted = threading.Event()


class _UnportableError(Exception):
    """The code refers to objects of this process, so it cannot be stored."""


def address_of(function: Callable[..., Any], layout: Any) -> int:
    """The address of the function's machine code, for data of one type.

    `layout` describes that type: a device's record dtype, or a NamedTuple class followed by the layouts of its items.
    """

    @functools.cache
    def kernel() -> "Kernel":
        from cosim.jit.compiler import Kernel

        return Kernel(function, layout)

    with _LOCK:
        try:
            key = cache.digest(_environment(), _described(layout), *map(_fingerprint, reached(function)))
            return _load(cache.cached_bytes("code", key, lambda: _new_entry(kernel())))
        except _UnportableError:
            pass
        except CosimError:
            raise
        except Exception as error:  # storing and loading rest on parts of numba and LLVM that may change in any way
            kernel()  # code that cannot be compiled at all raises here: the cache is not the cause
            _note_fallback(error)
        _loaded.append(kernel())
        return kernel().address()


def _new_entry(kernel: "Kernel") -> bytes:
    """A line with the symbols that the code imports, and then the code."""
    if not (made := kernel.object_code(_ENTRY)):
        raise _UnportableError
    code, imports = made
    return " ".join(imports).encode() + b"\n" + code


def _load(entry: bytes) -> int:
    imports, _, code = entry.partition(b"\n")
    if not _are_in_process(imports.decode().split()):
        from cosim.jit.compiler import start_runtime

        start_runtime()
    machine = llvm.Target.from_default_triple().create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := int(engine.get_function_address(_ENTRY))):
        raise LookupError("the loaded code has no entry")
    _loaded.append((engine, code))
    return address


def _note_fallback(error: Exception) -> None:
    if not _fallback_noted.is_set():
        _fallback_noted.set()
        logging.getLogger("cosim").warning(
            "Machine code cannot be cached here (%s: %s), so numba compiles it at each start. The results are the "
            "same. For a quick start, try another version of numba.",
            type(error).__name__,
            error,
        )


def _are_in_process(symbols: list[str]) -> bool:
    """Whether the linker will find the symbols without numba. On Linux it finds those of the C library."""
    return sys.platform == "linux" and all(hasattr(ctypes.CDLL(None), symbol) for symbol in symbols)


@functools.cache
def _environment() -> str:
    """The part of the cache key that all functions share: this package, the libraries, the processor and settings."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    sources = sorted(str(path) for path in Path(__file__).parent.iterdir() if path.suffix == ".py")
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), _processor_features()
    settings = [os.environ.get(name) for name in _SETTINGS]
    return cache.digest(cache.code_version(*sources, "numba", "llvmlite"), sys.version, processor, settings)


def _processor_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


def _described(layout: Any) -> Any:
    return tuple(map(_described, layout)) if isinstance(layout, tuple) else getattr(layout, "_fields", layout)


def _fingerprint(function: Any) -> str:
    """The function's bytecode and the constants that numba freezes into it."""

    def of_code(code: types.CodeType) -> str:
        constants = (of_code(c) if isinstance(c, types.CodeType) else c for c in code.co_consts)
        return cache.digest(code.co_code, code.co_names, *constants)

    def of_value(value: Any) -> Any:
        if isinstance(value, tuple):
            return cache.digest(*map(of_value, value))
        if isinstance(value, enum.EnumType):
            return list(value.__members__.items())
        if callable(value) or isinstance(value, types.ModuleType):
            return getattr(value, "__module__", ""), getattr(value, "__name__", "")
        return value

    values = map(of_value, (*values_used(function), *(function.__defaults__ or ())))
    return cache.digest(of_code(function.__code__), *values)
