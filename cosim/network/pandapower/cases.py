"""The networks that come with pandapower, by name."""

import inspect
import random
from collections.abc import Callable

import pandapower.networks

from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Net
from cosim.network.pandapower.adapter import guarded


def build_case(name: str) -> Net:
    cases = _cases()
    if name not in cases:
        words = name.lower().replace("-", "_").replace(" ", "_").split("_")
        likely = [case for case in cases if all(word in case.lower() for word in words)]
        remedy = f"Did you mean '{likely[0]}'?" if len(likely) == 1 else suggest(name, likely or cases)
        raise InputError(InputIssue(f"pandapower has no case '{name}'", remedy))
    state = random.getstate()
    random.seed(0)  # the Kerber networks draw their cable types at random
    try:
        with guarded(f"build its case '{name}'"):
            return cases[name]()
    finally:
        random.setstate(state)


def _cases() -> dict[str, Callable[[], Net]]:
    """The public functions of pandapower's network modules that need no argument."""
    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.") and not name.startswith("_")
        if all(map(_is_optional, inspect.signature(function).parameters.values()))
    }


def _is_optional(parameter: inspect.Parameter) -> bool:
    return parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
