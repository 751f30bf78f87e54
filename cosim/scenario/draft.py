"""From raw data to a checked scenario: reading its file and those that it extends, and listing all that is wrong."""

import functools
import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from cosim.device import Device
from cosim.errors import InputError, InputIssue, under
from cosim.scenario.bundled import find_scenario
from cosim.scenario.editing import Editor, anchored, merged
from cosim.scenario.input_errors import Origins, issues_of, shown, shown_path
from cosim.scenario.structure import DEVICE_SECTIONS, NAMED_SECTIONS, Sections, child, given, is_mapping
from cosim.scenario.yaml_text import MAX_CHARACTERS, Document, Keys, dotted, read_yaml
from cosim.series.tables.decode import decode, read_bytes
from cosim.spec import SERIES_NAMES, Spec

_S = TypeVar("_S", bound=Sections)

MAX_EXTENDS = 20
RESERVED_NAMES = ("network", "bus", "line", "trafo", "trafo3w", "switch", "shunt", "ext_grid")
_LONGEST_NAME = 100
_BREAKS_A_PATH = re.compile(r"[./\\\[\]{}*?=\x00-\x1f\x7f\ud800-\udfff]|^\s|\s$")


def in_order(issues: Iterable[InputIssue]) -> list[InputIssue]:
    return sorted(dict.fromkeys(issues), key=lambda issue: (issue.file, issue.line or 0))


class Draft:
    """A scenario's raw data, laid over those that it extends and with its overrides applied."""

    def __init__(self, source: Any, overrides: Mapping[str, Any] | None = None, label: str = "") -> None:
        self.origins = Origins()
        self._issues: list[InputIssue] = []
        self._blanks: set[str] = set()  # reported already, and what the schema says of them adds nothing
        self._reading: list[Path] = []
        editor = Editor(self._read(source), [Path(), *(file.parent for file in self.origins.files[-1:])])
        if overrides is not None:
            editor.apply(overrides)
            self.origins.add_overrides(label, overrides)
        self.data = editor.data
        self._validator = _Validator(self.data, self._issues + editor.issues)
        self._validator.rebuild_devices(editor.classes)

    def checked(self, model: type[_S]) -> _S:
        try:
            return self._validator.whole(model)
        except InputError as error:
            issues = (issue for issue in error.faults if issue in self._issues or issue.field not in self._blanks)
            raise InputError(*in_order(self.origins.located(issues))) from None

    def _read(self, source: Any) -> dict[str, Any]:
        if is_mapping(source):
            return self._resolved(Document(dict(source)), None)
        if not isinstance(source, str | os.PathLike):
            remedy = "Give a path, a bundled name or a mapping"
            raise InputError(InputIssue(f"A {type(source).__name__} is not a scenario", remedy))
        return self._from_file(find_scenario(source))

    def _from_file(self, file: Path) -> dict[str, Any]:
        self._reading.append(file.resolve())
        data = self._resolved(_document(file), file)
        return {"name": file.stem} | data

    def _resolved(self, document: Document, file: Path | None) -> dict[str, Any]:
        folder = file.parent if file else Path()
        issues = document.issues + _drop_blanks(document)
        self._blanks |= {dotted(keys) for keys in document.blanks if len(keys) > 1}
        own = anchored(document.data, (), [folder], issues)
        here = Origins()
        if file:
            here.add(file, own, document.lines)
        try:
            base = self._base(own.get("extends"), folder)
        except InputError as error:
            raise here.locate(InputError(*issues, *error.faults)) from None
        data = merged(base, {key: value for key, value in own.items() if key != "extends"}, (), issues)
        self._issues += here.located(issues)
        if file:
            self.origins.add(file, own, document.lines)
        return data

    def _base(self, extends: Any, folder: Path) -> dict[str, Any]:
        if extends is None:
            return {}
        if not isinstance(extends, str | os.PathLike):
            raise InputError(
                InputIssue("This is not a scenario's name", "Give one path or bundled name", field="extends")
            )
        with under("extends"):
            file = find_scenario(extends, folder)
        if file.resolve() in self._reading:
            circle = " extends ".join(path.name for path in (*self._reading, file))
            raise InputError(InputIssue(f"The files extend each other: {circle}", "Break the circle", field="extends"))
        if len(self._reading) > MAX_EXTENDS:
            problem = f"The chain of bases is longer than the limit of {MAX_EXTENDS}"
            raise InputError(InputIssue(problem, "Extend an earlier one", field="extends"))
        data = self._from_file(file)
        del data["name"]  # or its results would replace its base's
        return data


def _document(file: Path) -> Document:
    name = shown_path(file)
    if file.suffix.lower() in (".h5", ".hdf5", ".csv", ".xlsx"):
        raise InputError(InputIssue("This is not a scenario file", "Give the scenario's .yaml file", name))
    if file.stat().st_size > 4 * MAX_CHARACTERS:
        raise InputError(InputIssue("The file is too large to be a scenario", "Give the scenario's .yaml file", name))
    document = read_yaml(_text(name), name)
    if not isinstance(document.data, dict):
        remedy = "A scenario has sections such as `time:` and `components:`. `cosim init my-site` writes one"
        raise InputError(InputIssue("This is not a scenario", remedy, name))
    return document


def _text(file: str) -> str:
    data = read_bytes(file)
    text = decode(data, file)
    if b"\0" not in data and "\ufffd" in data.decode(errors="replace"):
        logging.getLogger("cosim").warning("%s is not UTF-8, and was read as Windows-1252. Check its names.", file)
    return text


def _drop_blanks(document: Document) -> list[InputIssue]:
    """A section whose entries are all commented out says nothing. Any other blank is a value forgotten."""
    issues = []
    for keys in document.blanks:
        if len(keys) == 1:
            document.data.pop(keys[0], None)
        else:
            remedy = "Give it one and check the indentation below it, or write null to remove it"
            issues.append(InputIssue(f"'{keys[-1]}' has no value", remedy, field=dotted(keys)))
    return issues


def override(scenario: _S, changes: Mapping[str, Any], types: Mapping[str, type[Device]] | None = None) -> _S:
    """A copy in which each path has its new value; None removes. Untouched sections and entries are the same objects.

    A relative file path starts at the working directory. `types` gives classes by their `type`, so that their
    files are not read.
    """
    if changes == {}:
        return scenario
    editor = Editor(given(scenario), [Path()], types)
    editor.apply(changes)
    validator = _Validator(editor.data, editor.issues)
    validator.rebuild_devices(editor.classes)
    return validator.changes_to(scenario)


class _Validator:
    """Checks raw data against the schema, and collects all its issues."""

    def __init__(self, data: dict[str, Any], issues: list[InputIssue]) -> None:
        self._data = data
        self.issues = issues

    def whole(self, model: type[_S]) -> _S:
        scenario: _S = self._checked(model.model_validate, self._data, ())
        return self._finished(scenario, None)

    def changes_to(self, scenario: _S) -> _S:
        """Checks only the sections and entries that are not the very ones of `scenario`."""
        if self._data.keys() - Sections.model_fields.keys() or "time" not in self._data:
            return self.whole(type(scenario))
        values = {name: self._section(name, value, getattr(scenario, name)) for name, value in self._data.items()}
        if self.issues:
            return self._finished(scenario, scenario)
        changed = scenario.model_copy(update=values)
        for name in scenario.model_fields_set - values.keys():
            vars(changed)[name] = Sections.model_fields[name].get_default(call_default_factory=True)
            changed.model_fields_set.discard(name)
        self._checked(type(scenario).model_validate, changed, ())  # of an instance: only the checks across sections
        return self._finished(changed, scenario)

    def rebuild_devices(self, classes: Mapping[Keys, type[Device]]) -> None:
        """Build the devices again from their raw data, with the given classes. Those need not be importable here."""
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
        series = self._data.get("series")
        before = SERIES_NAMES.set(set(map(str, series or ())) if is_mapping(series) else ())
        try:
            checked = validate(raw)
        except ValidationError as error:
            self.issues += issues_of(error, self._data, keys)
            return None
        finally:
            SERIES_NAMES.reset(before)
        self.issues += _truths_as_numbers(raw, checked, keys)
        return checked

    def _finished(self, scenario: _S, before: Sections | None) -> _S:
        self.issues += [*_name_issues(self._data, before), *_title_issues(self._data.get("name"))]
        if self.issues:
            raise InputError(*dict.fromkeys(self.issues))
        return scenario


@functools.cache
def _adapter(section: str) -> TypeAdapter[Any]:
    field = Sections.model_fields[section]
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


def _name_issues(data: dict[str, Any], before: Sections | None) -> Iterator[InputIssue]:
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
