"""Lays one scenario's raw data over another's, for `extends`."""

from collections.abc import Mapping
from typing import Any

from cosim.errors import Fault, suggest
from cosim.scenario.network import SOURCES as NETWORK_SOURCES
from cosim.scenario.structure import is_keyed_by_name, is_keyed_by_path, is_mapping, keys_at, spelled
from cosim.scenario.yaml_text import Keys, dotted
from cosim.spec import kilo_spelling

SERIES_SOURCES = ("file", "builtin", "values", "data")


def kind_keys(keys: Keys) -> tuple[str, ...]:
    """The keys that say what the entry at `keys` is."""
    match keys:
        case ("components" | "controllers", _):
            return ("type",)
        case ("reduce", _):
            return ("method",)
        case ("uncertainty", _):
            return ("distribution",)
        case ("series", _):
            return SERIES_SOURCES
        case ("network",):
            return NETWORK_SOURCES
    return ()


def surviving(entry: dict[str, Any], change: Mapping[str, Any], keys: Keys) -> dict[str, Any]:
    """What is left of `entry` if `change` makes it another kind of thing."""
    kinds = kind_keys(keys)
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
    allowed = keys_at({keys[0]: {keys[1]: {kinds[0]: kind}}}, keys)
    return {key: value for key, value in entry.items() if kilo_spelling(str(key))[0] in allowed}


def merged(base: dict[str, Any], over: Mapping[str, Any], keys: Keys, faults: list[Fault]) -> dict[str, Any]:
    """Mappings merge, null removes, and anything else replaces."""
    inherited = surviving(base, over, keys)
    result = dict(inherited)
    for key, value in over.items():
        old_key = _same_key(key, inherited, over, keys)
        old: Any = result.get(old_key)
        if old_key != key:
            del result[old_key]
        if value is None and old is None and is_keyed_by_path(keys):
            result[key] = None  # an override that removes, whether or not the base has it too
        elif value is None:
            if old_key in inherited or _is_settled(key, base, keys):
                result.pop(key, None)
            elif is_keyed_by_name(keys):
                faults.append(Fault(f"There is no '{key}' to remove", suggest(key, base), field=dotted((*keys, key))))
            else:
                result[key] = None  # for the schema to judge
        elif is_mapping(value) and old_key == key and not is_keyed_by_path(keys) and is_mapping(old):
            result[key] = merged(old, value, (*keys, key), faults)
        else:
            result[key] = value
    return result


def _same_key(key: Any, inherited: dict[str, Any], over: Mapping[str, Any], keys: Keys) -> Any:
    """The inherited key that `key` replaces: itself, or its spelling in the other unit."""
    other = spelled(key, inherited) if isinstance(key, str) and not is_keyed_by_name(keys) else None
    return key if other is None or other in over else other


def _is_settled(key: Any, base: dict[str, Any], keys: Keys) -> bool:
    """Whether a null asks for what already holds: a key of the old kind gone, or a known key at its default."""
    if is_keyed_by_name(keys) or not isinstance(key, str):
        return keys == ("components",) and key == "grid"
    nested: Any = base
    for outer in reversed(keys):
        nested = {outer: nested}
    return spelled(key, base) is not None or kilo_spelling(key)[0] in keys_at(nested, keys)
