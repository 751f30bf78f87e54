"""A rule's targets, and a plain message when one is the wrong kind of device."""

from cosim.device import Controller, Setup, roles, signals_of
from cosim.device.fields import Kind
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
    return signals_of("", rule, Kind.WRITES)


def check_targets(setup: Setup, targets: str | list[str] | None, *wanted: str) -> None:
    """A device with no role passes: it may have the signals that the rule needs."""
    for name in listed(targets):
        role = getattr(setup.components.get(name), "role", "")
        if role in _KINDS and role not in wanted:
            remedy = f"Name {', or '.join(_KINDS[kind] for kind in wanted)}"
            raise InputError(
                InputIssue(f"This rule cannot drive {name}, which is {_KINDS[role]}", remedy, field="target")
            )
