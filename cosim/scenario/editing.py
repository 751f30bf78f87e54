"""Changing a scenario's data: making its paths absolute, laying it over a base, and overriding values by dotted path.

The data may be raw, checked, or some of each.
"""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.device import Device
from cosim.errors import InputError, InputIssue, suggest
from cosim.scenario.sections.network import SOURCES as NETWORK_SOURCES
from cosim.scenario.sections.network import NetworkChange, is_net
from cosim.scenario.structure import (
    DEVICE_SECTIONS,
    NAMED_SECTIONS,
    Sections,
    child,
    given,
    is_keyed_by_name,
    is_keyed_by_path,
    is_mapping,
    keys_at,
    nested,
    spelled,
    texts_in,
    unfolded,
)
from cosim.scenario.yaml_text import MAX_DEPTH, Keys, dotted
from cosim.spec import Spec, kilo_spelling

_SERIES_SOURCES = ("file", "builtin", "values", "data")
_IMPLIED: dict[Keys, dict[str, Any]] = {("components", "grid"): {"type": "grid"}}


def anchored(value: Any, keys: Keys, folders: Sequence[Path], issues: list[InputIssue]) -> Any:
    """A copy of `value`, which lies at `keys`, with each path under the first of `folders` that holds its file."""
    if len(keys) > MAX_DEPTH:
        issues.append(
            InputIssue(f"Nesting passes the limit of {MAX_DEPTH} levels", "Remove it", field=dotted(keys[:3]))
        )
        return None
    if type(value) is float:  # a series may list a year of them
        return value
    name = next((key for key in reversed(keys) if isinstance(key, str)), "").rpartition(".")[2]
    if is_mapping(value):
        if name == "where" and len(keys) > 2:  # its keys are a file's column names
            return dict(value)
        return {key: anchored(item, (*keys, str(key)), folders, issues) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [anchored(item, (*keys, index), folders, issues) for index, item in enumerate(value)]
    if is_net(value) or isinstance(value, pd.Series | pd.DataFrame):
        return copy.deepcopy(value)  # its owner may go on to change it, to make another case
    if name in ("file", "urdb") and isinstance(value, str | os.PathLike) and value:
        return _absolute(os.fspath(value), keys, folders, issues)
    if name == "type" and isinstance(value, str):
        source, _, class_name = value.rpartition(":")
        if source.endswith(".py"):
            return f"{_absolute(source, keys, folders, issues)}:{class_name}"
    return value


def files_in(value: Any) -> Iterator[str]:
    """The data files that an anchored scenario names, those of its variants too."""
    return filter(os.path.isabs, texts_in(value))


def _absolute(path: str, keys: Keys, folders: Sequence[Path], issues: list[InputIssue]) -> str:
    if any(character < " " for character in path):
        remedy = "In double quotes a backslash is an escape: use single quotes, or forward slashes"
        issues.append(InputIssue(f"The path {path!r} holds a control character", remedy, field=dotted(keys)))
        return path
    spellings = (path, path.replace("\\", "/"))  # a scenario written on Windows runs elsewhere
    places = [_within(folder, os.path.expanduser(spelling)) for folder in folders for spelling in spellings]
    return next((place for place in places if os.path.exists(place)), places[0])


def _within(folder: Path, path: str) -> str:
    joined = os.path.join(folder, path)
    return os.path.realpath(joined) if ".." in path else os.path.abspath(joined)  # `..` of a link is not its folder


def _kind_keys(keys: Keys) -> tuple[str, ...]:
    """The keys that say what the entry at `keys` is."""
    match keys:
        case ("components" | "controllers", _):
            return ("type",)
        case ("reduce", _):
            return ("method",)
        case ("uncertainty", _):
            return ("distribution",)
        case ("series", _):
            return _SERIES_SOURCES
        case ("network",):
            return NETWORK_SOURCES
    return ()


def _surviving(entry: dict[str, Any], change: Mapping[str, Any], keys: Keys) -> dict[str, Any]:
    """What is left of `entry` if `change` makes it another kind of thing."""
    kinds = _kind_keys(keys)
    named = [key for key in kinds if change.get(key) is not None]
    if not named:
        return entry
    if len(kinds) > 1:
        if all(entry.get(key) is None for key in kinds if key not in named):
            return entry
        # A column, unit or scale describes the old data; a network's limits and solver do not.
        return {key: value for key, value in entry.items() if key not in kinds} if keys == ("network",) else {}
    kind = change[kinds[0]]
    if not isinstance(kind, str) or kind == entry.get(kinds[0]):
        return entry
    allowed = keys_at(nested(keys, {kinds[0]: kind}), keys)
    return {key: value for key, value in entry.items() if kilo_spelling(str(key))[0] in allowed}


def merged(base: dict[str, Any], over: Mapping[str, Any], keys: Keys, issues: list[InputIssue]) -> dict[str, Any]:
    """`over` laid on `base`, which lie at `keys`. Mappings merge, null removes, and anything else replaces."""
    inherited = _surviving(base, over, keys)
    result = dict(inherited)
    for key, value in over.items():
        old_key = _same_key(key, inherited, over, keys)
        old: Any = result.get(old_key)
        if old_key != key:
            del result[old_key]
        if value is None and old is None and is_keyed_by_path(keys):
            result[key] = None  # an override that removes, whether or not the base has it too
        elif value is None:
            if old_key in inherited or _holds_already(key, base, keys):
                result.pop(key, None)
            elif is_keyed_by_name(keys):
                issues.append(
                    InputIssue(f"There is no '{key}' to remove", suggest(key, base), field=dotted((*keys, key)))
                )
            else:
                result[key] = None  # for the schema to judge
        elif is_mapping(value) and old_key == key and not is_keyed_by_path(keys) and is_mapping(old):
            result[key] = merged(old, value, (*keys, key), issues)
        else:
            result[key] = value
    return result


def _same_key(key: Any, inherited: dict[str, Any], over: Mapping[str, Any], keys: Keys) -> Any:
    """The inherited key that `key` replaces: itself, or its spelling in the other unit."""
    other = spelled(key, inherited) if isinstance(key, str) and not is_keyed_by_name(keys) else None
    return key if other is None or other in over else other


def _holds_already(key: Any, base: dict[str, Any], keys: Keys) -> bool:
    """Whether a null is harmless, though there is nothing to remove. It is if the key is no misspelling."""
    if is_keyed_by_name(keys) or not isinstance(key, str):
        return keys == ("components",) and key == "grid"
    return spelled(key, base) is not None or kilo_spelling(key)[0] in keys_at(nested(keys, base), keys)


class Editor:
    """Applies overrides by dotted path, and collects their issues.

    It copies only what lies on a changed path. A checked entry on such a path turns back into raw data.
    """

    def __init__(
        self, data: dict[str, Any], folders: Sequence[Path], types: Mapping[str, type[Device]] | None = None
    ) -> None:
        self.data = data
        self.issues: list[InputIssue] = []
        # The classes of the opened devices, since one made in Python has no `type` to find it by.
        self.classes: dict[Keys, type[Device]] = {}
        self._folders, self._types = folders, types or {}
        self._created: dict[Keys, list[str]] = {}

    def apply(self, changes: Mapping[str, Any]) -> None:
        if not isinstance(changes, Mapping):
            raise InputError(
                InputIssue("The overrides are not a mapping", 'Write {"components.bess.energy_kwh": 2000}')
            )
        for path, value in sorted(changes.items(), key=_order):
            try:
                words = _words(path)
                _check_spelled_once(words, changes)
                self._check_section(words)
                self.data = self._changed(self.data, (), words, value)
            except InputError as error:
                self.issues += error.faults
        for keys, names in self._created.items():
            self._check_created(keys, names)

    def _check_section(self, words: list[str]) -> None:
        """Signals and events name a device without its section, so that is easily left out here too."""
        if words[0] not in Sections.model_fields:
            for section in NAMED_SECTIONS:
                if child(self.data.get(section), words[0]) is not None:
                    path = ".".join(words)
                    raise InputError(
                        InputIssue("A path starts with its section", f"Write {section}.{path}", field=path)
                    )

    def _changed(self, node: Any, keys: Keys, words: list[str], value: Any) -> Any:
        node = self._opened(node, keys)
        if isinstance(node, list):
            return self._changed_list(node, keys, words, value)
        key, rest = _next_key(node, keys, words)
        place = (*keys, key)
        old_key = (key if key in node else None) if is_keyed_by_name(keys) else spelled(key, node)
        if value is None and old_key is None:
            self._check_removable(node, place, rest)
        elif rest:
            if old_key not in (None, key):
                raise InputError(
                    InputIssue(f"This value is held as {old_key}", "Use that spelling", field=dotted(place))
                )
            if old_key is None and is_keyed_by_name(keys):
                self._created[place] = list(node)
            node[key] = self._changed(node.get(key), place, rest, value)
        else:
            node = self._replaced(node, place, old_key, value)
        return node

    def _replaced(self, node: dict[str, Any], place: Keys, old_key: str | None, value: Any) -> dict[str, Any]:
        keys, key = place[:-1], str(place[-1])
        value = anchored(value, place, self._folders, self.issues)
        replaced = keys if key == "type" else place
        self.classes = {path: cls for path, cls in self.classes.items() if path[: len(replaced)] != replaced}
        if self._types and place[0] in DEVICE_SECTIONS:
            self._note_types(value, place)
        if key == "type" and keys in self.classes:
            known = self.classes[keys].keys_to_fields()
            node = {name: item for name, item in node.items() if kilo_spelling(name)[0] in known}
        else:
            node = _surviving(node, {key: value}, keys)
        if old_key is not None and (value is None or old_key != key):
            node.pop(old_key, None)
        return node if value is None else node | {key: value}

    def _note_types(self, value: Any, place: Keys) -> None:
        if is_mapping(value):
            for key, item in value.items():
                self._note_types(item, (*place, key))
        elif place[-1] == "type" and isinstance(value, str) and value in self._types:
            self.classes[place[:-1]] = self._types[value]

    def _changed_list(self, items: list[Any], keys: Keys, words: list[str], value: Any) -> list[Any]:
        word, rest = words[0], words[1:]
        appends = word == str(len(items)) and value is not None
        if not appends and word not in map(str, range(len(items))):
            remedy = f"Items count from 0, and {len(items)} adds one"
            raise InputError(InputIssue(f"The list has no item '{word}'", remedy, field=dotted(keys)))
        index = int(word)
        if rest:
            new = [self._changed(child(items, index), (*keys, index), rest, value)]
        else:
            new = [] if value is None else [anchored(value, (*keys, index), self._folders, self.issues)]
        return items[:index] + new + items[index + 1 :]

    def _opened(self, node: Any, keys: Keys) -> Any:
        if isinstance(node, Device):
            self.classes[keys] = type(node)
        if isinstance(node, Spec):
            return unfolded(given(node))
        if node is None:
            return [] if keys in (("events",), ("expect",)) else dict(_IMPLIED.get(keys, {}))
        if is_mapping(node):
            return dict(node)
        if isinstance(node, list | tuple):
            return list(node)
        if is_net(node) and keys == ("network",):
            return {"net": node}
        if keys[:-1] == ("network", "set"):
            return {"value": node}
        raise InputError(
            InputIssue("This is one value, with no keys under it", "Set it as a whole", field=dotted(keys))
        )

    def _check_removable(self, node: dict[str, Any], place: Keys, rest: list[str]) -> None:
        """Refuse to remove a key that the schema does not know. One that is at its default already is harmless."""
        whole = (*place, *rest)
        if whole[:2] == ("network", "set"):  # null stands for the element as it is
            return
        for depth in range(len(place) - 1, len(whole)):
            keys, key = whole[:depth], str(whole[depth])
            known = self.classes[keys].keys_to_fields() if keys in self.classes else keys_at(self.data, keys)
            if kilo_spelling(key)[0] not in known and (*keys, key) not in _IMPLIED:
                remedy = suggest(key, known or node)
                raise InputError(InputIssue(f"There is no '{key}' to remove", remedy, field=dotted((*keys, key))))
            if (*keys, key) in _IMPLIED:
                return

    def _check_created(self, keys: Keys, names: list[str]) -> None:
        """Refuse a new entry that does not say what it is, since that is a misspelling of an old one."""
        section, name = str(keys[0]), keys[1]
        entry, kinds = child(self.data.get(section), name), _kind_keys(keys)
        if kinds and is_mapping(entry) and not any(key in entry for key in kinds):
            remedy = f"{suggest(name, names)} To add an entry, set its {' or '.join(kinds[:3])}"
            self.issues.append(InputIssue(f"There is no '{name}' in {section}", remedy, field=dotted(keys)))
            del self.data[section][name]


def _order(change: tuple[str, Any]) -> tuple[bool, int, int]:
    """A sort key for overrides, so that the order in which they are given does not matter.

    Outer paths go first, and among those of one entry what it is. List items are removed last and from the end, so
    that each index means the item that it meant before.
    """
    *keys, last = str(change[0]).split(".")
    index = int(last) if last.isdecimal() and len(last) < 10 else None
    if index is not None and change[1] is None:
        return True, -len(keys), -index
    return False, len(keys), -1 if last in _kind_keys(tuple(keys)) else index or 0


def _words(path: Any) -> list[str]:
    words = path.split(".") if isinstance(path, str) else [""]
    if not all(words) or len(words) > MAX_DEPTH:
        raise InputError(InputIssue(f"{path!r} is not a dotted path", "Write it as components.bess.energy_kwh"))
    if words[0] == "extends":
        raise InputError(InputIssue("What a scenario extends cannot be overridden", "Change the file", field="extends"))
    return words


def _check_spelled_once(words: list[str], changes: Mapping[str, Any]) -> None:
    """Refuse a path that is set both in kW and in MW, since the order would then decide."""
    *keys, last = words
    path, in_kilo = ".".join(words), ".".join([*keys, kilo_spelling(last)[0]])
    if in_kilo != path and in_kilo in changes and not is_keyed_by_name(tuple(keys)):
        raise InputError(InputIssue(f"Both {path} and {in_kilo} are set", "Keep one", field=path))


def _next_key(node: dict[str, Any], keys: Keys, words: list[str]) -> tuple[str, list[str]]:
    """One word, or several where the keys are dotted paths themselves."""
    if not is_keyed_by_path(keys):
        return words[0], words[1:]
    lengths = (length for length in range(len(words), 0, -1) if spelled(".".join(words[:length]), node))
    is_range = keys == ("size", "vary") and words[-1] in ("min", "max", "step", "follows", "times")
    is_range |= keys == ("network", "set") and words[-1] in NetworkChange.model_fields
    length = next(lengths, max(len(words) - is_range, 1))
    return ".".join(words[:length]), words[length:]
