"""The classes from users' files that only a study's own values name. A worker may not have those files."""

from collections.abc import Iterator, Mapping
from typing import Any

from cosim.engine import registry
from cosim.engine.device import Device
from cosim.scenario.size import SizeSpec


def plug_ins_of(spec: SizeSpec) -> dict[str, type[Device]]:
    """By their `type`."""
    return {name: registry.find(name, Device) for name in _types_in([spec.vary, spec.baseline], "")}


def _types_in(value: Any, path: str) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _types_in(item, str(key))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _types_in(item, path)
    elif isinstance(value, str) and path.rpartition(".")[2] == "type" and value.rpartition(":")[0].endswith(".py"):
        yield value
