"""A scenario with what it implies written out."""

from typing import Any, TypeVar

from cosim.device import Component, Controller, Device, registry, roles
from cosim.errors import InputError, InputIssue, InputIssues
from cosim.scenario.schema import Scenario

D = TypeVar("D", bound=Device)


def expanded(scenario: Scenario) -> Scenario:
    """With the grid, each composite's parts as `NAME.PART`, and a rule for several inverters as one for each.

    Expanding it again changes nothing.
    """
    components, controllers = dict(scenario.components), dict(scenario.controllers)
    waiting = sorted(components)
    with InputIssues() as issues:
        for name in waiting:
            with issues.at(f"components.{name}"):
                parts, rules = components[name].parts(name)
                waiting += _add(components, name, parts, Component)
                _add(controllers, name, rules, Controller)
    grids = [name for name, device in components.items() if device.role == roles.GRID]
    if len(grids) > 1 or ("grid" in components | controllers and grids != ["grid"]):
        problem = f"Only one of {', '.join(sorted({*grids, 'grid'} & {*components, *controllers}))} can be the grid"
        raise InputError(
            InputIssue(problem, "Keep one component of type grid, and call nothing else `grid`", field="components")
        )
    if not grids:
        components["grid"] = registry.build({"type": "grid"}, Component)
    controllers = {name: rule.among(components, controllers) for name, rule in controllers.items()}
    for name, rule in list(controllers.items()):
        if rule.per_target and isinstance(rule.target, list):
            del controllers[name]
            controllers |= {f"{name}.{target}": rule.model_copy(update={"target": target}) for target in rule.target}
    return scenario.model_copy(update={"components": components, "controllers": controllers})


def _add(devices: dict[str, D], owner: str, entries: dict[str, Any], base: type[D]) -> list[str]:
    new = {f"{owner}.{part}": entry for part, entry in entries.items() if f"{owner}.{part}" not in devices}
    devices |= {name: registry.build(entry, base) for name, entry in new.items()}
    return list(new)
