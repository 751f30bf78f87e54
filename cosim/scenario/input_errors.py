"""Input issues of a scenario: pydantic's errors in plain words with a remedy, and the file and line of each."""

import functools
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from cosim.errors import InputError, InputIssue, suggest, suggest_key
from cosim.scenario.sections.network import is_net
from cosim.scenario.structure import DEVICE_SECTIONS, child, is_mapping, keys_at, models_at, nested, spelled
from cosim.scenario.yaml_text import Keys, dotted, plain_value
from cosim.spec import Spec, kilo_spelling, mega_spelling

_Words = tuple[str, ...]

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_KINDS = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "list": "a list",
    "tuple": "a list",
    "dict": "a mapping",
    "model": "a mapping",
}
_OTHER_WORDS = {"max": "at_most", "min": "at_least"}
_REMEDIES = {
    "text": "Put it in quotes",
    "a list": "Write it in brackets, as [a, b], or as lines that start with a dash",
    "a mapping": "Write `key: value` pairs, indented below it or in braces",
}


def issues_of(error: ValidationError, data: Any, under: Keys = ()) -> list[InputIssue]:
    """Pydantic's errors as input issues. `data` is the whole scenario's, and `under` the place of what was checked."""
    by_place: dict[Keys, list[ErrorDetails]] = {}
    for details in error.errors(include_url=False):
        by_place.setdefault(_place(details, data, under), []).append(details)
    outer = {keys[:depth] for keys in by_place for depth in range(len(keys))}
    issues: list[InputIssue] = []
    for keys, group in by_place.items():
        # Each form of a union reports. The one that got past the kind of value is the one that was meant.
        specific = [details for details in group if not _kind(details)]
        if specific and not (keys in outer and specific[0]["type"] == "too_short"):
            issues += _issues(specific[0], data, keys)
        elif keys not in outer:
            issues.append(_wrong_kind(group, data, keys))
    misspelled = set(map(_field_meant, issues))
    return [issue for issue in issues if not (issue.problem.endswith("is missing") and issue.field in misspelled)]


def _field_meant(issue: InputIssue) -> str | None:
    found = re.match(r"Did you mean '(\w+)'", issue.remedy)
    return found and ".".join([*issue.field.split(".")[:-1], kilo_spelling(found[1])[0]])


def _place(details: ErrorDetails, data: Any, under: Keys) -> Keys:
    """The error's location as the user spelled it, without the labels of a union's forms."""
    keys: list[str | int] = []
    location = (*under, *details["loc"])
    for depth, key in enumerate(location, start=1):
        if (written := _key_in(data, key)) is not None:
            keys.append(written)
            data = child(data, key)
        elif depth == len(location) and details["type"] == "missing":
            keys.append(key)
    return tuple(keys)


def _key_in(data: Any, key: str | int) -> str | int | None:
    if isinstance(key, str):
        return spelled(key, data) if is_mapping(data) else None
    return key if isinstance(data, list | tuple) or (is_mapping(data) and key in data) else None


def _kind(details: ErrorDetails) -> str:
    first, _, rest = details["type"].partition("_")
    is_kind = rest.endswith("type") or rest in ("parsing", "from_float", "number")
    return _KINDS.get(first, "") if is_kind else ""


def _wrong_kind(group: list[ErrorDetails], data: Any, keys: Keys) -> InputIssue:
    kinds, value = list(dict.fromkeys(map(_kind, group))), group[0]["input"]
    if isinstance(value, dict) and "mega_key" in value:  # text under a key in MW was taken for a series' name
        value = functools.reduce(child, keys, data)
    remedy = _REMEDIES.get(kinds[0], "Correct the value")
    if value is None:
        remedy = "Give a value, or leave the key out"
    elif advice := _where_it_goes(value, kinds[0], keys):
        remedy = advice
    elif kinds[0] == "text" and isinstance(value, list | dict):
        remedy = "Give one value"
    elif "number" in kinds[0] and isinstance(value, str):
        remedy = _number_remedy(value)
    return InputIssue(f"{shown(value)} is not {' or '.join(kinds)}", remedy, field=dotted(keys))


def _where_it_goes(value: Any, kind: str, keys: Keys) -> str:
    """A remedy for data, such as a Series or a network, that stands where its name or its entry belongs."""
    if is_net(value):
        return "A pandapower net goes under network.net"
    if keys == ("network",) and isinstance(value, str):
        return "Say what it is, as in {case: case33bw} or {file: feeder.json}"
    if keys[-1:] == ("tariff",) and isinstance(value, str):
        return "List its periods. A Utility Rate Database file goes under urdb, and a series under price_per_kwh"
    if not isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame):
        return ""
    entry = "{data: ...}" if isinstance(value, pd.Series | pd.DataFrame) else "{values: [...]}"
    if len(keys) == 2 and keys[0] == "series":
        return f"Write it as {entry}"
    takes_a_name = kind == "a number" or (kind == "text" and not isinstance(value, list))
    if takes_a_name and keys[0] in ("network", *DEVICE_SECTIONS):
        return f"For a series, put {entry} under `series` and give its name here"
    return ""


def _number_remedy(text: str) -> str:
    if re.fullmatch(r"[\d.,]+ ?%", text):
        return "Write it without the sign, and a share as a fraction: 0.95 for 95%"
    if isinstance(plain_value(text), int | float):
        return "Write it without quotes"
    if re.fullmatch(r"[-+]?[\d.,' ]+", text):
        return "Write a decimal point, and no thousands separator"
    return "Write the number alone: its unit is in the key" if re.match(r"[-+]?\d", text) else "Write a number"


def _issues(details: ErrorDetails, data: Any, keys: Keys) -> list[InputIssue]:
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return [issue if issue.file else _within(issue, keys) for issue in cause.faults]
    problem, remedy = _split(str(cause)) if isinstance(cause, Exception) else _explained(details, data, keys)
    return [InputIssue(problem, remedy, field=dotted(keys))]


def _within(issue: InputIssue, keys: Keys) -> InputIssue:
    return replace(issue, field=dotted((*keys, issue.field) if issue.field else keys))


def _split(message: str) -> tuple[str, str]:
    """A validator's message is the problem, a full stop, and the remedy."""
    problem, _, remedy = message.partition(". ")
    first = problem.partition(" ")[0]
    is_prose = first in ("a", "an", "both", "give", "the", "there", "this", "nothing")  # not a key, whose case counts
    return problem[:1].upper() + problem[1:] if is_prose else problem, remedy


def _explained(details: ErrorDetails, data: Any, keys: Keys) -> tuple[str, str]:
    context, value = details.get("ctx", {}), details["input"]
    match details["type"]:
        case "extra_forbidden":
            return f"There is no key '{keys[-1]}' here", _nearest_key(data, keys)
        case "missing":
            return f"'{keys[-1]}' is missing", f"Add it. {_description(data, keys)}".strip()
        case "literal_error":
            return f"{shown(value)} is not a choice", suggest(value, _choices(context["expected"]))
        case "union_tag_invalid":
            key, tag = context["discriminator"].strip("'"), context["tag"]
            return f"There is no {key} '{tag}'", suggest(tag, _choices(context["expected_tags"]))
        case "union_tag_not_found":
            return f"{context['discriminator']} is not given", "Add it"
        case "too_short" | "string_too_short":
            return "It has too few items", f"Give at least {context['min_length']}"
        case "too_long":
            return "It has too many items", f"Give at most {context['max_length']}"
    for name, words in _BOUNDS.items():
        if name in context:
            return f"{shown(value)} is out of range", _bound_remedy(words, context[name], value, data, keys)
    return f"{shown(value)} is not valid", details["msg"]


def _choices(listed: str) -> list[str]:
    """Pydantic lists them as `'a', 'b' or 'c'`."""
    return [choice.strip("'") for choice in re.split(r", | or ", listed)]


def _bound_remedy(words: str, bound: Any, value: Any, data: Any, keys: Keys) -> str:
    remedy = f"Make it {words} {bound:g}" if isinstance(bound, int | float) else f"Make it {words} {bound}"
    if bound == 1 and isinstance(value, int | float) and 2 <= value <= 100:
        return f"{remedy}: for {value:g}%, write {value / 100:g}"
    return f"{remedy}. {_description(data, keys)}".removesuffix(". ")


def _nearest_key(data: Any, keys: Keys) -> str:
    key, known = str(keys[-1]), keys_at(data, keys[:-1]) | ({"extends"} if len(keys) == 1 else set())
    if not known:
        return "Remove it"
    if (meant := _OTHER_WORDS.get(key)) in known:
        return f"Did you mean '{meant}'?"
    remedy = suggest_key(kilo_spelling(key.lower())[0], known)
    if kilo_spelling(key.lower())[1] != 1 and remedy.startswith("Did"):  # the value is in MW: keep it so
        return re.sub(r"\w+", lambda word: mega_spelling(word[0]), remedy)
    if len(keys) > 1 and key in keys_at(data, keys[:-2]) | keys_at(data, ()):
        return f"It belongs further out: check its indentation. {remedy}"
    return remedy


def _description(data: Any, keys: Keys) -> str:
    models: list[type[Spec]] = models_at(data, keys[:-1])
    names = [(model, model.keys_to_fields().get(str(keys[-1]))) for model in models]
    return next((model.model_fields[name].description or "" for model, name in names if name), "")


def shown(value: Any) -> str:
    """A value as the scenario spells it, kept short."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, str | int | float):
        text = repr(value)
        return text if len(text) <= 60 else f"{text[:57]}..."
    if isinstance(value, np.ndarray):
        return "An array"
    return "A mapping" if is_mapping(value) else f"A {type(value).__name__}"


@dataclass
class _Layer:
    """One source of values: a file with the line of each key, or one override."""

    file: str
    data: Any
    lines: Mapping[Keys, int]

    def match(self, words: _Words) -> tuple[int, int | None, bool]:
        """Follow a dotted path, given as `words`, into this layer.

        Returns how many of the words were found, the line of the last one, and whether the value there replaces that
        of the layers below.
        """
        node, count, line = self.data, 0, None
        keys: Keys = ()
        while count < len(words) and (step := _step(node, words[count:])):
            keys, count = (*keys, step[0]), count + step[1]
            node, line = child(node, step[0]), self.lines.get(keys, line)
        return count, line, count > 0 and (not is_mapping(node) or any(isinstance(key, int) for key in keys))


@dataclass
class Origins:
    """Where each value of a scenario came from: its files from the base up, and then its overrides."""

    files: list[Path] = field(default_factory=list)
    _layers: list[_Layer] = field(default_factory=list)

    def add(self, file: Path, data: Any, lines: Mapping[Keys, int]) -> None:
        self.files.append(file)
        self._layers.append(_Layer(shown_path(file), data, lines))

    def add_overrides(self, label: str, overrides: Mapping[str, Any]) -> None:
        self._layers += [_Layer(label, nested(_words(str(path)), value), {}) for path, value in overrides.items()]

    def locate(self, error: InputError) -> InputError:
        """The same error, in which each issue that names a field but no file has its file and line."""
        return InputError(*self.located(error.faults))

    def located(self, issues: Iterable[InputIssue]) -> list[InputIssue]:
        return [self._located(issue) if issue.field and self._layers else issue for issue in issues]

    def _located(self, issue: InputIssue) -> InputIssue:
        if not issue.file:
            return self._placed(issue)
        if not os.path.isabs(issue.file) or any(issue.file == layer.file for layer in self._layers):
            return issue
        if issue.line:
            return replace(issue, file=shown_path(issue.file))
        # A data file that is missing, or wrong as a whole: the line to mend is the one that names it.
        named = self._placed(replace(issue, field=f"{issue.field}.file"))
        return replace(named, problem=f"{shown_path(issue.file)}: {issue.problem}", field=issue.field)

    def _placed(self, issue: InputIssue) -> InputIssue:
        most, file, line = 0, shown_path(self.files[-1]) if self.files else "", None
        words = _words(issue.field)
        for layer in reversed(self._layers):
            count, at, hides = layer.match(words)
            if count > most and (layer.lines or hides or count == len(words)):
                most, file, line = count, layer.file, at
            if hides:
                break
        return replace(issue, file=file, line=line)


def shown_path(path: str | os.PathLike[str]) -> str:
    """A path for a message: relative to the working directory, if it lies below that."""
    file = Path(os.path.abspath(path))
    return str(file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file)


def _words(path: str) -> _Words:
    return tuple(kilo_spelling(word)[0] for word in path.split("."))


def _step(node: Any, words: _Words) -> tuple[str | int, int] | None:
    """The key of `node` that the words start with, and how many of them it takes."""
    if isinstance(node, list):
        is_item = words[0].isdecimal() and int(words[0]) < len(node)
        return (int(words[0]), 1) if is_item else None
    steps = ((key, _words(key)) for key in node if isinstance(key, str)) if is_mapping(node) else ()
    fitting = [(key, min(len(own), len(words))) for key, own in steps if words[: len(own)] == own[: len(words)]]
    return max(fitting, key=lambda step: step[1], default=None)
