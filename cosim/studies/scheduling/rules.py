"""Removes the controllers that drive the planned batteries from a scenario, and adds those that follow the plan."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

from cosim.arrays import Floats
from cosim.device import Controller, registry, roles, signal_names, signals_of
from cosim.device.fields import Kind
from cosim.errors import InputError, InputIssue, suggest
from cosim.notes import Note
from cosim.scenario.groups import groups_in, is_pattern, matches
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.targets import named_by
from cosim.series.spec import SeriesSpec


@dataclass(frozen=True)
class Dispatch:
    """A finished plan, of storage or of a commitment, as it is handed over to be replayed."""

    scenario: Scenario  # whose controllers follow the plan
    plan: Mapping[str, Floats]  # by signal, one value a step
    figures: Mapping[str, float] = field(default_factory=dict)  # are added to the replay's summary
    baseline: Scenario | None = None
    baseline_name: str = "idle"
    objective: str = "total_cost"  # a summary key
    unmet: Sequence[Note] = ()  # what was asked for and could not be done
    notes: Sequence[Note] = ()


def batteries_of(whole: Scenario, target: str | Sequence[str] | None) -> list[str]:
    """The batteries to plan in an expanded scenario: those in `target`.

    Without a target, all that are no part of a composite; if there are none, those within composites.
    """
    known = sorted(name for name, device in whole.components.items() if device.role == roles.STORAGE)
    if not known:
        raise InputError(InputIssue("There is no battery to schedule", "Add a component of type battery"))
    members = {member for group in groups_in(whole.components).values() for member in group.sites}
    if target is None:
        alone = (n for n in known if n in members or n.rpartition(".")[0] not in whole.components)
        target = list(alone) or known
    names = []
    for item in [target] if isinstance(target, str) else target:
        found = [n for n in known if matches(n, item) or (n in members and n.startswith(f"{item}."))]
        names += [name for name in found or [item] if name not in names]
    if inner := [name for name in names if name.rpartition(".")[0] in members]:
        problem = f"{inner[0]} is within a member of a group, and cannot be scheduled"
        raise InputError(InputIssue(problem, "Make the batteries a group of their own", field="target"))
    issues = [
        InputIssue(f"There is no battery '{n}'", suggest(n, known), field="target") for n in names if n not in known
    ]
    if issues or not names:
        raise InputError(*issues or [InputIssue("The list is empty", "Name a battery", field="target")])
    return names


def rules_driving(scenario: Scenario, devices: Collection[str]) -> list[str]:
    """The names of the controllers that ask these devices for active power, including those within composites."""
    rules = _own_rules(scenario) | _written_out(scenario)
    return sorted(name for name, rule in rules.items() if _writes(name, rule, devices, "request_kw"))


def rules_limiting(whole: Scenario, devices: Collection[str]) -> list[str]:
    """The names of the controllers that limit these devices' power. The scenario is expanded."""
    return sorted(name for name, rule in whole.controllers.items() if _writes(name, rule, devices, "limit_kw"))


def rules_moving_taps(whole: Scenario) -> list[str]:
    """The names of the controllers that write a tap or a capacitor step. The scenario is expanded."""
    written = {name: signals_of(name, rule, Kind.WRITES) for name, rule in sorted(whole.controllers.items())}
    return [name for name, signals in written.items() if any(one.endswith((".tap_pos", ".step")) for one in signals)]


def without(whole: Scenario, rules: Collection[str]) -> Scenario:
    """An expanded scenario without some controllers, and without all that names them."""
    kept = {name: rule for name, rule in whole.controllers.items() if name not in rules}
    return _forgetting(whole, tuple(f"{name}." for name in rules)).model_copy(update={"controllers": kept})


def without_rules(scenario: Scenario, devices: Collection[str]) -> Scenario:
    """The scenario with some devices left idle. Events, expectations and records of a removed controller go too."""
    controllers, components, own = _written_out(scenario), dict(scenario.components), _own_rules(scenario)
    gone = [f"{name}." for name in scenario.controllers if name not in controllers]
    for name in rules_driving(scenario, devices):
        rule = controllers.pop(name, None) or own[name]
        if isinstance(rule.target, list) and (others := [other for other in rule.target if other not in devices]):
            controllers[name] = rule.model_copy(update={"target": others})
            continue
        gone.append(f"{name}.")
        if name in own:
            owner, _, part = name.rpartition(".")
            gone += [f"{owner}.{key}" for key, f in components[owner].declared.items() if f.kind is Kind.MIRRORS]
            idle = following(cast(str, rule.target), 0.0).model_copy(update={"priority": 0})
            components[owner] = components[owner].model_copy(update={part: idle})
    return _forgetting(scenario, tuple(gone)).model_copy(update={"controllers": controllers, "components": components})


def with_rules(scenario: Scenario, batteries: Sequence[str], rule_for: Callable[[str], Controller]) -> Scenario:
    """The scenario with a new controller for each battery, in place of those that drove it."""
    idle = without_rules(scenario, batteries)
    controllers, components = dict(idle.controllers), dict(idle.components)
    for battery in batteries:
        if own := rules_driving(idle, [battery]):
            owner, _, part = own[0].rpartition(".")
            components[owner] = components[owner].model_copy(update={part: rule_for(battery)})
        else:
            controllers[plan_name(battery, {*controllers, *components})] = rule_for(battery)
    return idle.model_copy(update={"controllers": controllers, "components": components})


def replaying(scenario: Scenario, batteries: Sequence[str], request_kw: Floats) -> Scenario:
    """The scenario with each battery's requests as a series, and a controller that follows it."""
    series, names = dict(scenario.series), {}
    for battery, values in zip(batteries, request_kw, strict=True):
        names[battery] = plan_name(battery, series)
        series[names[battery]] = SeriesSpec.model_validate({"values": values, "unit": "kW"})
    replay = with_rules(scenario, batteries, lambda battery: following(battery, names[battery]))
    return replay.model_copy(update={"series": series})


def plan_name(battery: str, taken: Collection[str]) -> str:
    """A name for a battery's plan that is not taken yet."""
    name = f"{battery.replace('.', '_')}_plan"
    while name in taken:
        name += "_"
    return name


def following(battery: str, p_kw: float | str) -> Controller:
    """A controller that asks a battery for a constant power, or for that of a series."""
    return registry.build({"type": "schedule", "target": battery, "p_kw": p_kw}, Controller)


def _own_rules(scenario: Scenario) -> dict[str, Controller]:
    """The controllers within composites."""
    return expanded(scenario.model_copy(update={"controllers": {}})).controllers


def _written_out(scenario: Scenario) -> dict[str, Controller]:
    """The scenario's controllers. One that asks a group or a pattern for active power is given with single names."""
    groups = {name for name, device in scenario.components.items() if device.at_each is not None}
    rules: dict[str, Controller] = {}
    for name, rule in scenario.controllers.items():
        several = [one for one in named_by(rule).get("target", ()) if one in groups or is_pattern(one)]
        if _writes(name, rule, several, "request_kw"):
            copies = expanded(scenario.model_copy(update={"controllers": {name: rule}})).controllers
            rules |= {own: copy for own, copy in copies.items() if f"{own}.".startswith(f"{name}.")}
        else:
            rules[name] = rule
    return rules


def _writes(name: str, rule: Controller, devices: Collection[str], request: str) -> bool:
    paths = [field.path for field in rule.declared.values() if field.kind is Kind.WRITES]
    written = {signal for path in paths for signal in signal_names(path, name, rule)}
    return any(f"{device}.{request}" in written for device in devices)


def _forgetting(scenario: Scenario, prefixes: tuple[str, ...]) -> Scenario:
    """Without the events, expectations and recorded signals whose names start with one of the prefixes."""

    def is_gone(name: str | None) -> bool:
        return bool(name and name.startswith(prefixes))

    events = []
    for event in scenario.events:
        if event.set is None:
            events.append(event)
        elif kept := {name: value for name, value in event.set.items() if not is_gone(name)}:
            events.append(event.model_copy(update={"set": kept}))
    expect = [rule for rule in scenario.expect if not any(map(is_gone, (rule.summary, *rule.signals())))]
    record = [name for name in scenario.record if not is_gone(name)]
    return scenario.model_copy(update={"events": events, "expect": expect, "record": record})
