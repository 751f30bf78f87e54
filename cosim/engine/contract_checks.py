"""Slips in a device's class that would otherwise make it silently do nothing. They are found before the run."""

from collections.abc import Iterator
from types import FunctionType
from typing import Any

from cosim.engine import jit
from cosim.engine.clock import Clock
from cosim.engine.device import Component, Controller, Device
from cosim.engine.inspection import attributes_used, names_used, reached
from cosim.errors import Fault, InputError, suggest

_POWERS = {"p_kw", "q_kvar"}


def methods_of(cls: type[Device]) -> dict[str, Any]:
    own = [base for base in reversed(cls.__mro__) if base not in (*Component.__mro__, Controller)]
    return {name: value for base in own for name, value in vars(base).items() if type(value) is FunctionType}


def called_from(names: list[str], methods: dict[str, Any]) -> list[Any]:
    """These methods, and the methods and compiled functions that they call."""
    found = [name for name in names if name in methods]
    for name in found:
        found += [callee for callee in dict.fromkeys(names_used(methods[name])) if callee in methods.keys() - found]
    return [function for name in found for function in reached(methods[name])]


def check_class(cls: type[Device], hooks: list[str], on_board: set[str]) -> None:
    methods = methods_of(cls)
    if faults := [*_missing_hooks(cls, methods), *_unknown_names(cls, methods, hooks, on_board)]:
        raise InputError(*dict.fromkeys(faults))


def returned_error(returned: object) -> TypeError:
    return TypeError(f"it returned {returned!r}, which would have no effect. Assign it to a field of self")


def _missing_hooks(cls: type[Device], methods: dict[str, Any]) -> Iterator[Fault]:
    name = cls.__name__
    if "__post_init__" in methods:
        yield Fault(f"{name}.__post_init__ is never called", "Use prepare(self, setup)")
    if issubclass(cls, Controller) and "control" not in methods:
        yield Fault(f"{name} has no method control(self, clock)", "Write the rule there")
    if issubclass(cls, Component) and cls.injects:
        if not any(_POWERS.intersection(names_used(function)) for function in called_from(["dispatch"], methods)):
            yield Fault(f"{name} has no method dispatch(self, clock) that sets self.p_kw", "Set its power there")
        if "commit" in methods and any(u.stored and u.name in _POWERS for u in attributes_used(methods["commit"], 0)):
            yield Fault(f"{name}.commit changes the power after the network is solved", "Set it in dispatch")


def _unknown_names(cls: type[Device], methods: dict[str, Any], hooks: list[str], on_board: set[str]) -> Iterator[Fault]:
    """A misspelt signal would become a new attribute."""
    prepared = {use.name for f in called_from(["prepare"], methods) for use in attributes_used(f, 0) if use.stored}
    in_python = {*on_board, *cls.model_fields, *dir(cls), *cls.__private_attributes__, *prepared}
    for function in (function for function in called_from(hooks, methods) if function in methods.values()):
        place = function.__code__.co_filename
        for use in attributes_used(function, 0):
            if use.name not in in_python:
                remedy = f"{suggest(use.name, on_board)} Declare new state in the class, or set it in prepare()"
                yield Fault(f"{cls.__name__} has no self.{use.name}", remedy, place, use.line)
            elif use.name not in on_board and jit.is_compiled(function):
                remedy = "It sees only numbers, signals and state, and calls only a module's @compiled functions"
                yield Fault(f"Compiled code cannot use self.{use.name}", remedy, place, use.line)
        for use in attributes_used(function, 1) if function.__name__ in hooks else ():
            if use.name not in Clock.__annotations__:
                yield Fault(f"There is no clock.{use.name}", suggest(use.name, Clock.__annotations__), place, use.line)
