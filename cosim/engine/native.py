"""Machine code for a Python function: compiled by numba, cached on disk, and loaded by address.

numba's own cache misses an edit to a function that a kernel calls, and needs a writable folder beside the source. So
the object code is kept in cosim's cache, under a key made from everything that the function reaches.
"""

import functools
import logging
import os
import re
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from cosim import cache
from cosim.engine.clock import Clock
from cosim.engine.inspection import reached, values_used
from cosim.engine.jit import is_compiled
from cosim.errors import Fault, InputError

_ENTRY = "cosim_entry"
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_LOCK = threading.Lock()
_loaded: list[Any] = []  # the code lives as long as its engine does


class _UncacheableError(Exception):
    """The code holds an address that is valid in this process alone."""


def address_of(function: Callable[..., Any], layout: Any) -> int:
    """`layout` is a device's record type, or a NamedTuple class followed by the kinds of its items."""
    with _LOCK:
        _start_runtime()
        key = cache.digest(_environment(), _described(layout), *map(_fingerprint, reached(function)))
        try:
            code = cache.cached_bytes("code", key, lambda: _compile(function, layout))
        except _UncacheableError as error:
            code = error.args[0]
        machine = llvm.Target.from_default_triple().create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded.append((engine, code))
        return int(engine.get_function_address(_ENTRY))


@functools.cache
def _start_runtime() -> None:
    """Makes numba's C helpers known to the linker."""
    rtsys.initialize(cpu_target.target_context)


@functools.cache
def _environment() -> str:
    here = Path(__file__).parent
    sources = (str(here / name) for name in ("native.py", "lowering.py", "clock.py"))
    processor = cpu_target.target_context.codegen().magic_tuple()
    settings = [os.environ.get(name) for name in ("NUMBA_OPT", "NUMBA_BOUNDSCHECK")]
    return cache.digest(cache.code_version(*sources), numba.__version__, sys.version, processor, settings)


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
        if callable(value) or isinstance(value, types.ModuleType):
            return getattr(value, "__module__", ""), getattr(value, "__name__", "")
        return value

    values = map(of_value, (*values_used(function), *(function.__defaults__ or ())))
    return cache.digest(of_code(function.__code__), *values)


@functools.cache
def _announce() -> None:
    logging.getLogger("cosim").warning("Compiling for this machine. It happens once for each type of device.")


@functools.cache
def _make_callable(function: Any, options: tuple[tuple[str, Any], ...]) -> None:
    numba.extending.register_jitable(forceinline=True, **dict(options))(function)


def _compile(function: Callable[..., Any], layout: Any) -> bytes:
    from cosim.engine import lowering  # noqa: F401  (teaches numba the lanes and `call`)

    _announce()
    ours = isinstance(layout, tuple)
    # The engine's functions allocate nothing and index by construction. A device's hook raises as Python would.
    options: dict[str, Any] = {"_nrt": False, "error_model": "numpy"} if ours else {"boundscheck": True}
    for helper in filter(is_compiled, reached(function)):
        _make_callable(helper, tuple(options.items()))
    data = numba.types.CPointer(_job_type(layout)) if ours else numba.from_dtype(layout)
    entry = (lambda job, clock: function(job[0], clock)) if ours else function
    compiler = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(entry)
    try:
        compiler.compile(numba.void(data, numba.from_dtype(np.dtype(Clock))))
    except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError) as error:
        if ours:
            raise
        place = function.__code__
        problem = f"{function.__qualname__} cannot be compiled: {_COLOURS.sub('', str(error))}".strip()
        remedy = "Use only numbers, tables and compiled functions in it, or remove @compiled"
        raise InputError(Fault(problem, remedy, place.co_filename, place.co_firstlineno)) from None
    (result,) = compiler.overloads.values()
    module = llvm.parse_assembly(result.library.get_llvm_str())
    module.get_function(result.fndesc.llvm_func_name).name = _ENTRY
    code = bytes(result.library.codegen._tm.emit_object(module))
    if result.library.has_dynamic_globals:
        raise _UncacheableError(code)
    return code


def _job_type(layout: Any) -> Any:
    if not isinstance(layout, tuple):
        return numba.float64 if layout is float else numba.int64
    head, *rest = layout
    if isinstance(head, np.dtype):
        return numba.types.Array(numba.from_dtype(head), rest[0], "C")
    return numba.types.BaseTuple.from_types(list(map(_job_type, rest)), head)
