"""A rule's targets, and a plain message when one is the wrong kind of device."""

from cosim.device import Controller, roles
from cosim.device.fields import Kind
from cosim.engine.instances import signal_names
from cosim.engine.setup import Setup
from cosim.errors import InputError, InputIssue

_KINDS = {
    roles.STORAGE: "a battery",
    roles.SOURCE: "a PV plant or turbine",
    roles.GENERATOR: "a generator",
    roles.LOAD: "a load",
    roles.GRID: "the grid",
}


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def written(rule: Controller) -> set[str]:
    """The signals that a rule writes."""
    paths = (field.path for field in rule.declared.values() if field.kind is Kind.WRITES)
    return {name for path in paths for name in signal_names(path, "", rule)}


def check_targets(setup: Setup, targets: str | list[str] | None, *wanted: str) -> None:
    """A device with no role passes: it may have the signals that the rule needs."""
    for name in listed(targets):
        role = getattr(setup.scenario.components.get(name), "role", "")
        if role in _KINDS and role not in wanted:
            remedy = f"Name {', or '.join(_KINDS[kind] for kind in wanted)}"
            raise InputError(
                InputIssue(f"This rule cannot drive {name}, which is {_KINDS[role]}", remedy, field="target")
            )
