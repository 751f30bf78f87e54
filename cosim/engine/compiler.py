"""Turns a Python function into object code, with numba. It is slow to import, and a warm cache does without it."""

import functools
import logging
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np

from cosim.engine import lowering  # noqa: F401  (teaches numba the lanes and `call`)
from cosim.engine.clock import Clock
from cosim.engine.inspection import reached
from cosim.engine.jit import is_compiled
from cosim.engine.native import UnportableError
from cosim.errors import Fault, InputError

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_USES_PYTHON_OBJECTS = re.compile(r"= load .*NumbaEnv")  # as `print` does


class ObjectCode(NamedTuple):
    code: bytes
    imports: list[str]  # the symbols that it takes from elsewhere


@functools.cache
def start_runtime() -> None:
    """Makes numba's C helpers known to the linker."""
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)


@functools.cache
def _announce() -> None:
    logging.getLogger("cosim").warning("Compiling for this machine. It happens once for each type of device.")


@functools.cache
def _make_callable(function: Any, options: tuple[tuple[str, Any], ...]) -> None:
    numba.extending.register_jitable(forceinline=True, **dict(options))(function)


class Kernel:
    """A function that numba has compiled in this process."""

    def __init__(self, function: Callable[..., Any], layout: Any) -> None:
        self._dispatcher = _compile(function, layout)
        (result,) = self._dispatcher.overloads.values()
        self._library, self._symbol = result.library, result.fndesc.llvm_func_name

    def address(self) -> int:
        """It holds as long as this object lives."""
        return int(self._library.get_pointer_to_function(self._symbol))

    def object_code(self, name: str) -> ObjectCode:
        """For other processes, with the function under a new name. This needs numba's private parts."""
        assembly = self._library.get_llvm_str()
        if self._library.has_dynamic_globals or _USES_PYTHON_OBJECTS.search(assembly):
            raise UnportableError
        module = llvm.parse_assembly(assembly)
        module.get_function(self._symbol).name = name
        declared = (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration)
        imports = [symbol for symbol in declared if not symbol.startswith("llvm.")]
        return ObjectCode(bytes(self._library.codegen._tm.emit_object(module)), imports)


def _compile(function: Callable[..., Any], layout: Any) -> Any:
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
    return compiler


def _job_type(layout: Any) -> Any:
    if not isinstance(layout, tuple):
        return numba.float64 if layout is float else numba.int64
    head, *rest = layout
    if isinstance(head, np.dtype):
        return numba.types.Array(numba.from_dtype(head), rest[0], "C")
    return numba.types.BaseTuple.from_types(list(map(_job_type, rest)), head)
