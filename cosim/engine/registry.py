"""Finds a device's class from its `type`: ours and plug-in packages' through entry points, a user's by its path."""

import functools
import hashlib
import importlib
import importlib.metadata
import pkgutil
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from cosim.engine.device import Component, Device
from cosim.errors import Fault, InputError, suggest

D = TypeVar("D", bound=Device)


def build(entry: Any, base: type[D]) -> D:
    """A device from its scenario entry. A device passes through."""
    if isinstance(entry, base):
        return entry
    if not isinstance(entry, dict) or not isinstance(entry.get("type"), str):
        raise InputError(Fault("An entry is a mapping with a type", suggest("", known_types(base)), field="type"))
    return find(entry["type"], base).model_validate(entry)


def find(type_name: str, base: type[D]) -> type[D]:
    """Only a `type` with a colon runs code that the scenario chose."""
    source, colon, class_name = type_name.rpartition(":")
    if colon:
        module = _import(source)
        found = _devices_in(module, base, imported=True)
        if class_name in found:
            return found[class_name]
        problem = f"{source} has no {base.__name__} named '{class_name}'"
        raise InputError(Fault(problem, suggest(class_name, found), field="type"))
    if cls := _registered(type_name, base):
        return cls
    problem = f"There is no {base.__name__.lower()} type '{type_name}'"
    raise InputError(Fault(problem, suggest(type_name, known_types(base)), field="type"))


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
            raise InputError(Fault(f"There is no file {source}", "Paths start at the scenario", field="type")) from None
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
        place = f" at line {lines[-1]}" if lines else ""
        problem = f"{source} could not be imported{place}: {type(error).__name__}: {error}"
        raise InputError(Fault(problem, field="type")) from error


def _import_file(path: Path) -> ModuleType:
    """Under a name made from its content, so that it shadows nothing and an edit is picked up."""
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
