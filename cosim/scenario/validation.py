"""Checks raw data against the schema, and lists all that is wrong with it."""

import functools
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from cosim.device import Device
from cosim.errors import InputError, InputIssue
from cosim.scenario.input_errors import issues_of, shown
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import DEVICE_SECTIONS, NAMED_SECTIONS, child, is_mapping
from cosim.scenario.yaml_text import Keys, dotted
from cosim.spec import Spec

RESERVED_NAMES = ("network", "bus", "line", "trafo", "trafo3w", "switch", "shunt", "ext_grid")
_LONGEST_NAME = 100
_BREAKS_A_PATH = re.compile(r"[./\\\[\]{}*?=\x00-\x1f\x7f\ud800-\udfff]|^\s|\s$")


class Validator:
    """Collects the faults of one scenario's data."""

    def __init__(self, data: dict[str, Any], issues: list[InputIssue]) -> None:
        self._data = data
        self.issues = issues

    def whole(self) -> Scenario:
        scenario: Scenario = self._checked(Scenario.model_validate, self._data, ())
        return self._finished(scenario, None)

    def changes_to(self, scenario: Scenario) -> Scenario:
        """Checks only the sections and entries that are not the very ones of `scenario`."""
        if self._data.keys() - Scenario.model_fields.keys() or "time" not in self._data:
            return self.whole()
        values = {name: self._section(name, value, getattr(scenario, name)) for name, value in self._data.items()}
        if self.issues:
            return self._finished(scenario, scenario)
        changed = scenario.model_copy(update=values)
        for name in scenario.model_fields_set - values.keys():
            vars(changed)[name] = Scenario.model_fields[name].get_default(call_default_factory=True)
            changed.model_fields_set.discard(name)
        self._checked(Scenario.model_validate, changed, ())  # of an instance: only the checks across sections
        return self._finished(changed, scenario)

    def rebuild_devices(self, classes: Mapping[Keys, type[Device]]) -> None:
        """By their classes, which need not be importable here."""
        failed: set[Keys] = set()
        for keys in sorted(classes, key=len, reverse=True):  # a composite's parts before it
            if keys[:2] not in failed and is_mapping(raw := self._at(keys)):
                device = self._checked(classes[keys].model_validate, raw, keys)
                self._at(keys[:-1])[keys[-1]] = raw if device is None else device
                failed |= {keys[:2]} if device is None else set()
        for section, name in failed:
            del self._data[str(section)][name]

    def _at(self, keys: Keys) -> Any:
        return functools.reduce(child, keys, self._data)

    def _section(self, name: str, value: Any, old: Any) -> Any:
        if value is old:
            return old
        if type(value) is not dict or type(old) is not dict:
            return self._checked(_adapter(name).validate_python, value, (name,))
        touched = {key: entry for key, entry in value.items() if key not in old or entry is not old[key]}
        return value | (self._checked(_adapter(name).validate_python, touched, (name,)) or {})

    def _checked(self, validate: Callable[[Any], Any], raw: Any, keys: Keys) -> Any:
        if oversized := list(_oversized(raw, keys)):
            self.issues += oversized
            return None
        try:
            checked = validate(raw)
        except ValidationError as error:
            self.issues += issues_of(error, self._data, keys)
            return None
        self.issues += _truths_as_numbers(raw, checked, keys)
        return checked

    def _finished(self, scenario: Scenario, before: Scenario | None) -> Scenario:
        self.issues += [*_name_issues(self._data, before), *_title_issues(self._data.get("name"))]
        if self.issues:
            raise InputError(*dict.fromkeys(self.issues))
        return scenario


@functools.cache
def _adapter(section: str) -> TypeAdapter[Any]:
    field = Scenario.model_fields[section]
    annotation = field.rebuild_annotation()
    if field.discriminator:
        annotation = Annotated[annotation, field]
    is_model = isinstance(annotation, type) and issubclass(annotation, Spec)
    return TypeAdapter(annotation, config=None if is_model else ConfigDict(**Spec.model_config))


def _oversized(raw: Any, keys: Keys) -> Iterator[InputIssue]:
    """Python's integers have no end, and one beyond the floats can be neither converted nor printed."""
    if isinstance(raw, int) and abs(raw) > sys.float_info.max:
        yield InputIssue("This number is too large", "Check its digits", field=dotted(keys))
    elif type(raw) is dict or type(raw) is list:
        for key, item in raw.items() if isinstance(raw, dict) else enumerate(raw):
            if isinstance(item, int | dict | list):
                yield from _oversized(item, (*keys, key))


def _truths_as_numbers(raw: Any, checked: Any, keys: Keys) -> Iterator[InputIssue]:
    """Pydantic would take `power_kw: true` for 1 kW."""
    if raw is checked:
        return
    if isinstance(raw, bool | np.bool_) and isinstance(checked, int | float) and not isinstance(checked, bool):
        yield InputIssue(f"{shown(bool(raw))} is not a number", "Write a number", field=dotted(keys))
    elif type(raw) is dict or type(raw) is list:
        for key, item in raw.items() if isinstance(raw, dict) else enumerate(raw):
            if isinstance(item, bool | np.bool_ | dict | list):
                yield from _truths_as_numbers(item, child(checked, key), (*keys, key))


def _name_issues(data: dict[str, Any], before: Scenario | None) -> Iterator[InputIssue]:
    """A name becomes part of dotted paths, of patterns and of paths in the result file."""
    names = {section: data[section] for section in NAMED_SECTIONS if is_mapping(data.get(section))}
    for section, entries in names.items():
        for name in sorted(map(str, entries.keys() - getattr(before, section, {}).keys())):
            field, is_device = f"{section}.{name}", section in DEVICE_SECTIONS
            if section == "variants":  # a label only, such as "1.5 MWh"
                continue
            if not 0 < len(name) <= _LONGEST_NAME or _BREAKS_A_PATH.search(name):
                remedy = f"Use up to {_LONGEST_NAME} letters, digits, underscores and hyphens"
                yield InputIssue(f"{shown(name)} cannot be a name", remedy, field=field)
            elif is_device and name in RESERVED_NAMES:
                yield InputIssue(f"'{name}' names the network's own signals", "Choose another name", field=field)
            elif is_device and name in names.get("controllers", ()) and name in ("grid", *names.get("components", ())):
                yield InputIssue(f"'{name}' names a component too", "Rename one of them", field=f"controllers.{name}")


def _title_issues(name: Any) -> Iterator[InputIssue]:
    if isinstance(name, str) and (not name.strip(". ") or re.search(r"[/\\\x00-\x1f]", name)):
        yield InputIssue(
            f"{shown(name)} cannot name a result file", "Leave slashes out, and use -o for a folder", field="name"
        )
