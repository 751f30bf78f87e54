"""From a file, a bundled name or a mapping to a checked scenario.

Changes to a checked scenario, by dotted path.
"""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cosim.device import Device
from cosim.errors import InputError, InputIssue, under
from cosim.scenario.bundled import find_scenario
from cosim.scenario.editing import Editor, anchored, merged
from cosim.scenario.input_errors import Origins, shown_path
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import given, is_mapping
from cosim.scenario.validation import Validator
from cosim.scenario.yaml_text import MAX_CHARACTERS, Document, dotted, plain_value, read_yaml
from cosim.series.tables.decode import decode, read_bytes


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
    validator = Validator(editor.data, editor.issues)
    validator.rebuild_devices(editor.classes)
    return validator.changes_to(scenario)


def parse_override(text: str) -> tuple[str, Any]:
    """`dotted.path=value`, with the value written as in a scenario file."""
    path, _, value = (part.strip() for part in text.partition("="))
    if not path or not value:
        remedy = "Write path=value, as in components.bess.energy_kwh=2000; the value null removes"
        raise InputError(InputIssue(f"{text!r} sets nothing", remedy, "--set"))
    if value[0] not in "[{'\"":
        return path, plain_value(value)  # in which #, : and * are text
    try:
        document = read_yaml(value)
        issues = [*document.issues, *(InputIssue(f"'{keys[-1]}' has no value", "Give one") for keys in document.blanks)]
    except InputError as error:
        issues = list(error.faults)
    if issues:
        raise InputError(*(InputIssue(issue.problem, issue.remedy, "--set", field=path) for issue in issues))
    return path, document.data


MAX_EXTENDS = 20

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario: a path, a bundled name, or a mapping laid out like the file.

    `overrides` maps dotted paths to new values; None removes. A relative file path in them starts at the working
    directory or, if the file is not there, at the scenario's folder. All faults come in one `InputError`.
    """
    return load_with_origins(source, overrides)[0]


def load_with_origins(
    source: Source, overrides: Mapping[str, Any] | None = None, label: str = "overrides"
) -> tuple[Scenario, Origins]:
    """The origins add file and line to faults that are found later. `label` stands for the file of an override."""
    if isinstance(source, Scenario):
        return source if overrides is None else override(source, overrides), Origins()
    draft = Draft(source, overrides, label)
    return draft.checked(), draft.origins


def in_order(issues: Iterable[InputIssue]) -> list[InputIssue]:
    return sorted(dict.fromkeys(issues), key=lambda issue: (issue.file, issue.line or 0))


class Draft:
    """A scenario's raw data, laid over those that it extends and with its overrides applied."""

    def __init__(self, source: Any, overrides: Mapping[str, Any] | None, label: str) -> None:
        self.origins = Origins()
        self._issues: list[InputIssue] = []
        self._blanks: set[str] = set()  # reported already, and what the schema says of them adds nothing
        self._reading: list[Path] = []
        editor = Editor(self._read(source), [Path(), *(file.parent for file in self.origins.files[-1:])])
        if overrides is not None:
            editor.apply(overrides)
            self.origins.add_overrides(label, overrides)
        self.data = editor.data
        self._validator = Validator(self.data, self._issues + editor.issues)
        self._validator.rebuild_devices(editor.classes)

    def checked(self) -> Scenario:
        try:
            return self._validator.whole()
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
