"""Joins the devices and controllers that a network's file brings to those of the scenario."""

from collections.abc import Iterable
from typing import Any

from cosim.device import Component, Controller, registry, signals_of
from cosim.device.fields import Kind
from cosim.engine.inputs import Inputs
from cosim.network.model import element_spelling
from cosim.network.native import native_of
from cosim.scenario.schema import Scenario, expanded


def with_native(scenario: Scenario, inputs: Inputs, record: Iterable[str] = ()) -> Scenario:
    """The expanded scenario, with the network's native devices. Doing it again changes nothing.

    A native controller is left out if one of the scenario's writes what it would write. With `controls: fixed`, so is
    each one that sets the network itself, such as a tap.
    """
    if inputs.network.buses.by_name:
        spelled = {name: _spelled(rule, scenario) for name, rule in scenario.controllers.items()}
        scenario = scenario.model_copy(update={"controllers": spelled})
    native = native_of(inputs.network)
    entries, rules = native.section("components"), native.section("controllers")
    if not (entries or rules):
        return expanded(scenario, inputs.network, record)
    own = inputs.remember("native", lambda: {name: registry.build(entry, Component) for name, entry in entries.items()})
    whole = expanded(scenario.model_copy(update={"components": own | scenario.components}), inputs.network, record)
    taken = {signal for name, rule in whole.controllers.items() for signal in _written(name, rule)}
    built = {name: registry.build(entry, Controller) for name, entry in rules.items()}
    offered = expanded(whole.model_copy(update={"controllers": built}), inputs.network).controllers
    owners = {name.lower() for name in whole.components}
    kept = {}
    for name, rule in offered.items():
        written = _written(name, rule)
        sets_the_network = any(signal.rpartition(".")[0] not in owners for signal in written)
        if taken.isdisjoint(written) and not (sets_the_network and scenario.network.controls == "fixed"):
            kept[name] = rule
    return whole.model_copy(update={"controllers": kept | whole.controllers})


def _spelled(rule: Controller, scenario: Scenario) -> Controller:
    """The controller, with the network's elements that it drives or watches spelled as the network has them."""

    def spell(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(spell, name))
        is_element = isinstance(name, str) and "." in name and name.partition(".")[0] not in scenario.components
        return element_spelling(name) if is_element else name

    keys = rule.model_fields_set & {"target", "branch"}
    return rule.model_copy(update={key: spell(getattr(rule, key)) for key in keys})


def _written(name: str, rule: Controller) -> set[str]:
    return {signal.lower() for signal in signals_of(name, rule, Kind.WRITES)}
