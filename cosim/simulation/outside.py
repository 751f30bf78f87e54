"""Lets a program outside the scenario set requests, parameters and network settings between steps."""

import math
from collections.abc import Iterable

from cosim.device import Controller, signals_of
from cosim.device.fields import SETTINGS, Kind, state, writes
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, suggest
from cosim.jit import Clock, compiled
from cosim.network.elements import OwnElements
from cosim.network.model import element_spelling
from cosim.scenario.groups import Group
from cosim.scenario.schema import Scenario, expanded
from cosim.simulation.native import with_native
from cosim.spec import kilo_spelling

PREFIX = "outside:"  # of the rules' names


class OutsideRequest(Controller):
    """Passes a value from outside to a device, as the controller of lowest priority."""

    signal: str
    value = state(math.nan)  # until the first one comes
    request = writes("{signal}")

    @compiled
    def control(self, clock: Clock) -> None:
        if not math.isnan(self.value):
            self.request = self.value


def opened_to(scenario: Scenario, inputs: Inputs, names: Iterable[str], field: str) -> tuple[Scenario, list[str]]:
    """The scenario with a rule for each request among the names, and the name by which each of them is then set.

    A setting gets a rule too if a controller in the network's file moves it, which the rule then replaces. `field` is
    the argument that gave the names.
    """
    whole, own = with_native(scenario, inputs), expanded(scenario, inputs.network).controllers
    native = (signals_of(name, rule, Kind.WRITES) for name, rule in whole.controllers.items() if name not in own)
    moved = {signal for signals in native for signal in signals if signal.endswith(SETTINGS)}
    lowest = min((rule.priority or 0 for rule in whole.controllers.values()), default=0) - 1
    rules, handles, elements = dict(scenario.controllers), [], OwnElements(inputs.network)
    for name in names:
        owner, _, key = name.rpartition(".")
        device = (whole.components | whole.controllers).get(owner)
        kind = device.entry if isinstance(device, Group) else device
        declared = kind.declared.get(key) if kind and key not in kind.keys_to_fields() else None
        if declared and (declared.kind is not Kind.REQUEST or kind is not device):
            problem = f"{name} is an outcome, and cannot be set" if kind is device else f"{owner} is a group"
            remedy = "Name a single device's request, such as request_kw, or a parameter"
            raise InputError(InputIssue(problem, remedy, field=field))
        if kind and not declared and kilo_spelling(key)[0] not in kind.keys_to_fields() and owner not in elements:
            known = [*kind.keys_to_fields(), *(k for k, one in kind.declared.items() if one.kind is Kind.REQUEST)]
            raise InputError(
                InputIssue(f"{owner} has no request or parameter '{key}'", suggest(key, known), field=field)
            )
        is_moved = element_spelling(name) in moved
        if is_moved or declared or (elements.spelled(owner) in elements and not name.endswith(SETTINGS)):
            signal = element_spelling(name) if is_moved else name if declared else elements.spelled(name)
            rules[PREFIX + name] = OutsideRequest.model_validate({"signal": signal, "priority": lowest})
            name = f"{PREFIX}{name}.value"
        handles.append(name)
    return scenario.model_copy(update={"controllers": rules}), handles
