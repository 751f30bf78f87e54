"""Finds what a function uses by reading its bytecode, without running it."""

import dis
import enum
import inspect
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from cosim.jit.kernels import is_compiled

_GETS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


class Use(NamedTuple):
    """An attribute of one of a function's arguments."""

    name: str
    stored: bool
    line: int | None


def names_used(function: Any) -> list[str]:
    """The names of all the globals and attributes in the function."""
    return [name for code in _codes(function.__code__) for name in code.co_names]


def values_used(function: Any) -> list[Any]:
    """The globals, modules' attributes and enclosed variables that the function names."""
    names = names_used(function)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    # A library's namespace fills as it loads lazily, so only its numbers count.
    modules = [value for value in values if isinstance(value, types.ModuleType)]
    for module in modules:
        for member in (vars(module)[name] for name in names if name in vars(module)):
            if isinstance(member, types.ModuleType):
                modules += [member] * (member not in modules)
            elif not callable(member) or _is_kernel(member) or isinstance(member, enum.EnumType):
                values.append(member)
    return values


def reached(function: Any) -> list[Any]:
    """The function, and every compiled function that it calls, however indirectly."""
    found = [function]
    for caller in found:
        for value in filter(_is_kernel, values_used(caller)):
            callee = getattr(value, "py_func", value)
            if callee not in found:
                found.append(callee)
    return found


def attributes_used(function: Any, argument: int) -> list[Use]:
    """What the function gets from or sets on its argument at a position, such as `self`."""
    code = function.__code__
    if code.co_argcount <= argument:
        return []
    uses = []
    for load, access in itertools.pairwise(_instructions(code)):
        if _variable_loaded(load) == code.co_varnames[argument] and access.opname in (*_GETS_ATTRIBUTE, "STORE_ATTR"):
            uses.append(Use(access.argval, access.opname == "STORE_ATTR", access.positions and access.positions.lineno))
    return uses


def values_named(function: Any) -> Iterator[Any]:
    """What the function's dotted names stand for, as far as modules lead: `np.random.rand` gives that function.

    An import within the function is followed if the module is loaded already. Nothing is imported here.
    """
    variables = dict(inspect.getclosurevars(function).nonlocals)
    for code in _codes(function.__code__):
        value = imported = None
        for before, instruction in itertools.pairwise(_instructions(code)):
            kind, name = instruction.opname, instruction.argval
            if kind in ("STORE_FAST", "STORE_DEREF") and value is not None:
                variables[name] = value
            if kind == "IMPORT_NAME":  # `import a.b` gives a; `from a.b import c` has loaded ("c",), and gives a.b
                value = imported = sys.modules.get(name if before.argval else name.partition(".")[0])
            elif kind == "IMPORT_FROM":
                value = getattr(imported, name, None)
            elif kind in _GETS_ATTRIBUTE:
                value = getattr(value, name, None) if isinstance(value, types.ModuleType) else None
            elif kind == "LOAD_GLOBAL":
                value = function.__globals__.get(name)
            else:
                value = variables.get(_variable_loaded(instruction))
            if value is not None:
                yield value


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    return (instruction for instruction in dis.get_instructions(code) if instruction.opname != "EXTENDED_ARG")


def _variable_loaded(instruction: dis.Instruction) -> Any:
    """The name of the local or enclosed variable that the instruction loads last, or None."""
    if "LOAD_FAST" in instruction.opname or instruction.opname == "LOAD_DEREF":
        return instruction.argval[-1] if isinstance(instruction.argval, tuple) else instruction.argval
    return None


def _is_kernel(value: Any) -> bool:
    return callable(value) and (is_compiled(value) or hasattr(value, "py_func"))
