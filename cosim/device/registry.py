"""Finds a device's class from its `type`, and checks it for mistakes that would make it do nothing in silence.

Built-in types and those of plug-in packages are found through entry points, and a user's own by its path.
"""

import functools
import hashlib
import importlib
import importlib.metadata
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

from cosim import jit
from cosim.device import Component, Controller, Device
from cosim.errors import InputError, InputIssue, suggest
from cosim.jit import Clock
from cosim.jit.inspection import attributes_used, names_used, reached

D = TypeVar("D", bound=Device)
_POWERS = {"p_kw", "q_kvar"}


def build(entry: Any, base: type[D]) -> D:
    """A device from its scenario entry. A device passes through."""
    if isinstance(entry, base):
        return entry
    if not isinstance(entry, dict) or not isinstance(entry.get("type"), str):
        raise InputError(InputIssue("An entry is a mapping with a type", suggest("", known_types(base)), field="type"))
    return find(entry["type"], base).model_validate(entry)


def find(type_name: str, base: type[D]) -> type[D]:
    """The class that a `type` names. Only a `type` with a colon runs code that the scenario chose."""
    source, colon, class_name = type_name.rpartition(":")
    if colon:
        module = _import(source)
        found = _devices_in(module, base, imported=True)
        if class_name in found:
            return found[class_name]
        problem = f"{source} has no {base.__name__} named '{class_name}'"
        is_plain = isinstance(getattr(module, class_name, None), type)
        remedy = f"Write class {class_name}(cosim.{base.__name__})" if is_plain else suggest(class_name, found)
        raise InputError(InputIssue(problem, remedy, field="type"))
    if cls := _registered(type_name, base):
        return cls
    problem = f"There is no {base.__name__.lower()} type '{type_name}'"
    remedy = suggest(type_name, known_types(base))
    if not remedy.startswith("Did"):
        remedy = "`cosim list` shows the built-in types. Name a class of your own as file.py:Class"
    raise InputError(InputIssue(problem, remedy, field="type"))


def known_types(base: type[D]) -> dict[str, type[D]]:
    return {name: cls for name in sorted(_locations(_group(base))) if (cls := _registered(name, base))}


def _group(base: type[Device]) -> str:
    return "cosim.components" if issubclass(base, Component) else "cosim.controllers"


@functools.cache
def _locations(group: str) -> dict[str, tuple[str, str | None]]:
    """An entry point names one class, or a package in which each module is a type."""
    locations: dict[str, tuple[str, str | None]] = {}
    for entry in importlib.metadata.entry_points(group=group):
        if entry.attr:
            locations.setdefault(entry.name, (entry.module, entry.attr))
        else:
            modules = pkgutil.iter_modules(importlib.import_module(entry.module).__path__)
            locations |= {m.name: (f"{entry.module}.{m.name}", None) for m in modules if not m.name.startswith("_")}
    return locations


def _registered(type_name: str, base: type[D]) -> type[D] | None:
    if location := _locations(_group(base)).get(type_name):
        module_name, class_name = location
        found = _devices_in(importlib.import_module(module_name), base, imported=class_name is not None)
        return found.get(class_name) if class_name else next(reversed(found.values()), None)
    return None


def _devices_in(module: ModuleType, base: type[D], imported: bool) -> dict[str, type[D]]:
    return {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and base in value.__mro__[1:] and (imported or value.__module__ == module.__name__)
    }


def _import(source: str) -> ModuleType:
    try:
        return _import_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except Exception as error:
        if isinstance(error, FileNotFoundError) and error.filename == source:
            raise InputError(
                InputIssue(f"There is no file {source}", "Paths start at the scenario", field="type")
            ) from None
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
        place = f" at line {lines[-1]}" if lines else ""
        problem = f"{source} could not be imported{place}: {type(error).__name__}: {error}"
        raise InputError(InputIssue(problem, field="type")) from error


def _import_file(path: Path) -> ModuleType:
    """Import a file under a name made from its content, so that it shadows no module and an edit is picked up."""
    source = path.read_bytes()
    name = f"cosim_plugin_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def methods_of(cls: type[Device]) -> dict[str, Any]:
    """A device class's methods by name, without those that it merely inherits from Component or Controller."""
    own = [base for base in reversed(cls.__mro__) if base not in (*Component.__mro__, Controller)]
    return {name: value for base in own for name, value in vars(base).items() if type(value) is FunctionType}


def called_from(names: list[str], methods: dict[str, Any]) -> list[Any]:
    """These methods, and the methods and compiled functions that they call."""
    found = [name for name in names if name in methods]
    for name in found:
        found += [callee for callee in dict.fromkeys(names_used(methods[name])) if callee in methods.keys() - found]
    return [function for name in found for function in reached(methods[name])]


def check_class(cls: type[Device], hooks: list[str], in_vector: set[str]) -> None:
    """Refuse a class whose hooks are missing or use unknown names. `in_vector` are its fields in the state vector."""
    methods = methods_of(cls)
    if issues := [*_missing_hooks(cls, methods), *_unknown_names(cls, methods, hooks, in_vector)]:
        raise InputError(*dict.fromkeys(issues))


def returned_error(returned: object) -> TypeError:
    return TypeError(f"it returned {returned!r}, which would have no effect. Assign it to a field of self")


def _missing_hooks(cls: type[Device], methods: dict[str, Any]) -> Iterator[InputIssue]:
    name = cls.__name__
    if "__post_init__" in methods:
        yield InputIssue(f"{name}.__post_init__ is never called", "Use prepare(self, setup)")
    if issubclass(cls, Controller) and not methods.keys() & {"control", "_bind_control"}:
        yield InputIssue(f"{name} has no method control(self, clock)", "Write the rule there")
    if issubclass(cls, Component) and cls.injects:
        if not any(_POWERS.intersection(names_used(function)) for function in called_from(["dispatch"], methods)):
            yield InputIssue(f"{name} has no method dispatch(self, clock) that sets self.p_kw", "Set its power there")
        if "commit" in methods and any(u.stored and u.name in _POWERS for u in attributes_used(methods["commit"], 0)):
            yield InputIssue(f"{name}.commit changes the power after the network is solved", "Set it in dispatch")


def _unknown_names(
    cls: type[Device], methods: dict[str, Any], hooks: list[str], in_vector: set[str]
) -> Iterator[InputIssue]:
    """Attributes that the hooks use and the class lacks. To set a misspelt signal would only make a new attribute."""
    prepared = {use.name for f in called_from(["prepare"], methods) for use in attributes_used(f, 0) if use.stored}
    in_python = {*in_vector, *cls.model_fields, *dir(cls), *cls.__private_attributes__, *prepared}
    for function in (function for function in called_from(hooks, methods) if function in methods.values()):
        place = function.__code__.co_filename
        for use in attributes_used(function, 0):
            if use.name not in in_python:
                remedy = f"{suggest(use.name, in_vector)} Declare new state in the class, or set it in prepare()"
                yield InputIssue(f"{cls.__name__} has no self.{use.name}", remedy, place, use.line)
            elif use.name not in in_vector and jit.is_compiled(function):
                remedy = "It sees only numbers, signals and state, and calls only a module's @compiled functions"
                yield InputIssue(f"Compiled code cannot use self.{use.name}", remedy, place, use.line)
        for use in attributes_used(function, 1) if function.__name__ in hooks else ():
            if use.name not in Clock.__annotations__:
                yield InputIssue(
                    f"There is no clock.{use.name}", suggest(use.name, Clock.__annotations__), place, use.line
                )
