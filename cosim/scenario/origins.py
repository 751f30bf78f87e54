"""Which file and line each value of a scenario came from."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cosim.errors import Fault, InputError
from cosim.scenario.structure import child, is_mapping
from cosim.scenario.yaml_text import Keys
from cosim.spec import kilo_spelling

_Words = tuple[str, ...]


@dataclass
class _Layer:
    file: str
    data: Any
    lines: Mapping[Keys, int]

    def match(self, words: _Words) -> tuple[int, int | None, bool]:
        """How many of the words it states, the line of the last, and whether it hides the layers below there."""
        node, count, line = self.data, 0, None
        keys: Keys = ()
        while count < len(words) and (step := _step(node, words[count:])):
            keys, count = (*keys, step[0]), count + step[1]
            node, line = child(node, step[0]), self.lines.get(keys, line)
        return count, line, count > 0 and (not is_mapping(node) or any(isinstance(key, int) for key in keys))


@dataclass
class Origins:
    """The scenario's files from the base up, and then its overrides."""

    files: list[Path] = field(default_factory=list)
    _layers: list[_Layer] = field(default_factory=list)

    def add(self, file: Path, data: Any, lines: Mapping[Keys, int]) -> None:
        self.files.append(file)
        self._layers.append(_Layer(shown_path(file), data, lines))

    def add_overrides(self, label: str, overrides: Mapping[str, Any]) -> None:
        self._layers += [_Layer(label, _nested(_words(str(path)), value), {}) for path, value in overrides.items()]

    def locate(self, error: InputError) -> InputError:
        """The same error, in which each fault that names a field but no file has its file and line."""
        return InputError(*self.located(error.faults))

    def located(self, faults: Iterable[Fault]) -> list[Fault]:
        return [self._located(fault) if fault.field and self._layers else fault for fault in faults]

    def _located(self, fault: Fault) -> Fault:
        if not fault.file:
            return self._placed(fault)
        if not os.path.isabs(fault.file) or any(fault.file == layer.file for layer in self._layers):
            return fault
        if fault.line:
            return replace(fault, file=shown_path(fault.file))
        # A data file that is missing, or wrong as a whole: the line to mend is the one that names it.
        named = self._placed(replace(fault, field=f"{fault.field}.file"))
        return replace(named, problem=f"{shown_path(fault.file)}: {fault.problem}", field=fault.field)

    def _placed(self, fault: Fault) -> Fault:
        most, file, line = 0, shown_path(self.files[-1]) if self.files else "", None
        words = _words(fault.field)
        for layer in reversed(self._layers):
            count, at, hides = layer.match(words)
            if count > most and (layer.lines or hides or count == len(words)):
                most, file, line = count, layer.file, at
            if hides:
                break
        return replace(fault, file=file, line=line)


def shown_path(path: str | os.PathLike[str]) -> str:
    """From the working directory, if it lies below it."""
    file = Path(os.path.abspath(path))
    return str(file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file)


def _words(path: str) -> _Words:
    return tuple(kilo_spelling(word)[0] for word in path.split("."))


def _nested(words: _Words, value: Any) -> Any:
    for word in reversed(words):
        value = {word: value}
    return value


def _step(node: Any, words: _Words) -> tuple[str | int, int] | None:
    """The key of `node` that the words start with, and how many of them it takes."""
    if isinstance(node, list):
        is_item = words[0].isdecimal() and int(words[0]) < len(node)
        return (int(words[0]), 1) if is_item else None
    steps = ((key, _words(key)) for key in node if isinstance(key, str)) if is_mapping(node) else ()
    fitting = [(key, min(len(own), len(words))) for key, own in steps if words[: len(own)] == own[: len(words)]]
    return max(fitting, key=lambda step: step[1], default=None)
