"""The component whose size is sought: the scenario with it at another bus, and of another size."""

import math
from typing import Any

import numpy as np

from cosim.device import Component, roles
from cosim.engine.inputs import Inputs
from cosim.engine.placement import Placement
from cosim.errors import InputError, InputIssue, suggest, under
from cosim.scenario.groups import GROUP_FIELDS
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import given, type_name
from cosim.scenario.targets import named_by
from cosim.spec import Scaled, kilo_spelling

Bus = int | str
_PLACE = "hosting.component"


class HostedPlant:
    """Its size is a source's `rated_kw` or a load's `p_kw`, or the peak of that if it is a series.

    An inverter's rating and a load's reactive power keep their ratio to it.
    """

    def __init__(self, scenario: Scenario, name: str, inputs: Inputs) -> None:
        if name not in scenario.components:
            raise InputError(
                InputIssue(f"There is no component '{name}'", suggest(name, scenario.components), field=_PLACE)
            )
        self.name, self._scenario = name, scenario
        config: Any = scenario.components[name]
        self.is_load = config.role == roles.LOAD and hasattr(config, "nominal_kw")
        if not (self.is_load or (config.role == roles.SOURCE and hasattr(config, "rated_kw"))):
            problem = f"{name} is of type {type_name(config)}, which has no one size to search"
            raise InputError(InputIssue(problem, "Name a component of type pv, wind or load", field=_PLACE))
        keys = ("p_kw", "q_kvar") if self.is_load else ("rated_kw", "rated_kva")
        _refuse_resizing_events(scenario, [f"{name}.{key}" for key in keys])
        own = {kilo_spelling(key)[0] for key in given(config)}
        values = (config.nominal_kw, config.nominal_kvar) if self.is_load else (config.rated_kw, config.rated_kva)
        self._sized = {key: value for key, value in zip(keys, values, strict=True) if key in own or key == keys[0]}
        self._removed = dict.fromkeys(own & {"modules"})
        with under(f"components.{name}.{keys[0]}"):
            self.own_kw = float(np.max(inputs.values(values[0], "kW")))
        if self.own_kw == 0 and len(self._sized) == 1 and isinstance(values[0], float):
            self.own_kw, self._sized = 1.0, {keys[0]: 1.0}
        if not self.own_kw > 0:
            remedy = "Give it any size above 0" + ". For a generator, use a pv with a profile" * self.is_load
            raise InputError(InputIssue(f"{name} has no size to scale", remedy, field=f"components.{name}.{keys[0]}"))

    def scenario_at(self, bus: Bus, size_kw: float) -> Scenario:
        keys = {key: self._scaled(value, size_kw) for key, value in self._sized.items()} | self._removed | {"bus": bus}
        return self._scenario.override({f"components.{self.name}.{key}": value for key, value in keys.items()})

    def _scaled(self, value: Any, size_kw: float) -> Any:
        factor = size_kw / self.own_kw
        if isinstance(value, float):
            return size_kw * (value / self.own_kw) if math.isfinite(value) else value
        if isinstance(value, Scaled):
            return value.model_copy(update={"scale": value.scale * factor})
        return {"series": value, "scale": factor}


def check_place(name: str, config: Component, bus: Bus, inputs: Inputs) -> None:
    placed = config.model_copy(update={"bus": bus})
    Placement(inputs.network, has_network=True).add(name, placed, is_grid_forming=False)


def with_hosted(scenario: Scenario, name: str) -> tuple[Scenario, str]:
    """The scenario that the study runs, and the name of the device that it moves."""
    quiet = scenario.override({"expect": None, "record": None, "hosting": None})
    is_group = name in scenario.components and scenario.components[name].at_each is not None
    return _with_one_more(quiet, name) if is_group else (quiet, name)


def _with_one_more(scenario: Scenario, group: str) -> tuple[Scenario, str]:
    """The scenario with one more device like a group's members, under the same controllers; and that device's name."""
    entry, name = scenario.components[group], f"{group}_new"
    while name in scenario.components | scenario.controllers:
        name += "_new"
    single = entry.model_copy(update=dict.fromkeys(GROUP_FIELDS))
    single.model_fields_set.difference_update(GROUP_FIELDS)
    changes: dict[str, Any] = {f"components.{name}": single}
    for key, rule in scenario.controllers.items():
        targets = named_by(rule).get("target", [])
        if {group, f"{group}.*"}.intersection(targets):
            changes[f"controllers.{key}.target"] = [*targets, name]
    return scenario.override(changes), name


def _refuse_resizing_events(scenario: Scenario, names: list[str]) -> None:
    for number, event in enumerate(scenario.events):
        for key in event.set or ():
            if kilo_spelling(key)[0] in names:
                problem = f"This event sets {key}, which the study has to choose"
                raise InputError(InputIssue(problem, "Remove it, or use an outage", field=f"events.{number}"))
