"""Changes to a checked scenario, by dotted path."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.engine.device import Device
from cosim.errors import Fault, InputError
from cosim.scenario.editing import Editor
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import given
from cosim.scenario.validation import Validator
from cosim.scenario.yaml_text import plain_value, read_yaml


def override(
    scenario: Scenario, changes: Mapping[str, Any], types: Mapping[str, type[Device]] | None = None
) -> Scenario:
    """A copy in which each path has its new value; None removes. Untouched sections and entries are the same objects.

    A relative file path starts at the working directory. `types` gives classes by their `type`, so that their
    files are not read.
    """
    if changes == {}:
        return scenario
    editor = Editor(given(scenario), [Path()], types)
    editor.apply(changes)
    validator = Validator(editor.data, editor.faults)
    validator.rebuild_devices(editor.classes)
    return validator.changes_to(scenario)


def parse_override(text: str) -> tuple[str, Any]:
    """`dotted.path=value`, with the value written as in a scenario file."""
    path, _, value = (part.strip() for part in text.partition("="))
    if not path or not value:
        remedy = "Write path=value, as in components.bess.energy_kwh=2000; the value null removes"
        raise InputError(Fault(f"{text!r} sets nothing", remedy, "--set"))
    if value[0] not in "[{'\"":
        return path, plain_value(value)  # in which #, : and * are text
    try:
        document = read_yaml(value)
        faults = [*document.faults, *(Fault(f"'{keys[-1]}' has no value", "Give one") for keys in document.blanks)]
    except InputError as error:
        faults = list(error.faults)
    if faults:
        raise InputError(*(Fault(fault.problem, fault.remedy, "--set", field=path) for fault in faults))
    return path, document.data
