"""Cuts what is faulty out of a scenario's raw data, so that the faults behind it can be found in the same check."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from cosim.errors import Fault
from cosim.scenario.network import SOURCES
from cosim.scenario.structure import DEVICE_SECTIONS, NAMED_SECTIONS, is_mapping, spelled
from cosim.scenario.validation import RESERVED_NAMES


class Salvage:
    def __init__(self, data: dict[str, Any]) -> None:
        self.data = {key: _copied(value) for key, value in data.items()}
        # Of each item that is left in a list, the index that the user knows it by.
        self._indices = {key: list(range(len(value))) for key, value in data.items() if isinstance(value, list)}
        self._faulty_fields: list[str] = []
        self._gone: set[str] = set()

    def news(self, faults: Iterable[Fault]) -> Iterator[Fault]:
        """Those faults of what is left that are not owed to a cut, with the fields that they have in the whole."""
        for fault in faults:
            fault = replace(fault, field=self._in_the_whole(fault.field))
            if not self._follows_from_a_cut(fault):
                yield fault

    def cut(self, faults: Iterable[Fault]) -> bool:
        """False if no scenario is left, or the same one."""
        fields = list(dict.fromkeys(fault.field for fault in faults))
        self._faulty_fields += map(self._in_the_whole, fields)
        items = {field: item for field in fields if (item := self._item(field))}
        for section, index in sorted(set(items.values()), reverse=True):
            del self.data[section][index], self._indices[section][index]
        cuts = [self._cut(field) for field in fields if field not in items]
        return "time" in self.data and (any(cuts) or bool(items))

    def _item(self, field: str) -> tuple[str, int] | None:
        """The list and the index, if the field lies in an item that is still there."""
        section, index, *_ = (*field.split("."), "")
        left = self._indices.get(section, []) if section in self.data else []
        return (section, int(index)) if index in map(str, range(len(left))) else None

    def _in_the_whole(self, field: str) -> str:
        if item := self._item(field):
            section, index = item
            return ".".join([section, str(self._indices[section][index]), *field.split(".")[2:]])
        return field

    def _cut(self, field: str) -> bool:
        section, _, rest = field.partition(".")
        if section not in self.data:
            return False
        entries = self.data[section]
        if section in NAMED_SECTIONS and is_mapping(entries) and rest:
            name = max((name for name in entries if f"{rest}.".startswith(f"{name}.")), key=str, default=None)
            if name is None:
                return False
            key = rest.removeprefix(f"{name}").removeprefix(".")
            if not (section in DEVICE_SECTIONS and key != "type" and _cut_key(entries[name], key)):
                del entries[name]
                self._gone.add(str(name))
        elif not (section == "network" and rest not in SOURCES and _cut_key(entries, rest)):
            del self.data[section]
            self._gone |= set(RESERVED_NAMES) if section == "network" else set()
            self._gone |= set(map(str, entries)) if section != "network" and is_mapping(entries) else set()
        return True

    def _follows_from_a_cut(self, fault: Fault) -> bool:
        is_again = any(fault.field == field or field.startswith(f"{fault.field}.") for field in self._faulty_fields)
        owner = fault.field.rpartition(".")[0]
        is_lacking = "is missing" in fault.problem and any(f.startswith(f"{owner}.") for f in self._faulty_fields)
        named = (re.search(rf"['\s]{re.escape(name)}['.]", fault.problem) for name in self._gone)
        return is_again or is_lacking or any(named)


def _cut_key(entry: Any, path: str) -> bool:
    key = spelled(path.partition(".")[0], entry) if is_mapping(entry) else None
    if key is not None:
        del entry[key]
    return key is not None


def _copied(value: Any) -> Any:
    if isinstance(value, list):
        return list(value)
    return {key: _copied(item) for key, item in value.items()} if is_mapping(value) else value
