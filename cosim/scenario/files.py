"""Makes the paths in a scenario absolute, so that it means the same wherever it is used."""

import copy
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import Fault
from cosim.scenario.network import is_net
from cosim.scenario.structure import given, is_mapping
from cosim.scenario.yaml_text import MAX_DEPTH, Keys, dotted
from cosim.spec import Spec


def anchored(value: Any, keys: Keys, folders: Sequence[Path], faults: list[Fault]) -> Any:
    """A copy of `value`, which lies at `keys`, with each path under the first of `folders` that holds its file."""
    if len(keys) > MAX_DEPTH:
        faults.append(Fault(f"Nesting passes the limit of {MAX_DEPTH} levels", "Remove it", field=dotted(keys[:3])))
        return None
    name = next((key for key in reversed(keys) if isinstance(key, str)), "").rpartition(".")[2]
    if is_mapping(value):
        if name == "where" and len(keys) > 2:  # its keys are a file's column names
            return dict(value)
        return {key: anchored(item, (*keys, str(key)), folders, faults) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [anchored(item, (*keys, index), folders, faults) for index, item in enumerate(value)]
    if is_net(value) or isinstance(value, pd.Series | pd.DataFrame):
        return copy.deepcopy(value)  # its owner may go on to change it, to make another case
    if name == "file" and isinstance(value, str | os.PathLike) and value:
        return _absolute(os.fspath(value), keys, folders, faults)
    if name == "type" and isinstance(value, str):
        source, _, class_name = value.rpartition(":")
        if source.endswith(".py"):
            return f"{_absolute(source, keys, folders, faults)}:{class_name}"
    return value


def files_in(value: Any) -> Iterator[str]:
    """The data files that an anchored scenario names, those of its variants too."""
    if isinstance(value, Spec):
        value = given(value)
    if isinstance(value, str) and os.path.isabs(value):
        yield value
    elif is_mapping(value) or isinstance(value, list | tuple):
        for item in value.values() if is_mapping(value) else value:
            yield from files_in(item)


def _absolute(path: str, keys: Keys, folders: Sequence[Path], faults: list[Fault]) -> str:
    if any(character < " " for character in path):
        remedy = "In double quotes a backslash is an escape: use single quotes, or forward slashes"
        faults.append(Fault(f"The path {path!r} holds a control character", remedy, field=dotted(keys)))
        return path
    spellings = (path, path.replace("\\", "/"))  # a scenario written on Windows runs elsewhere
    places = [_within(folder, os.path.expanduser(spelling)) for folder in folders for spelling in spellings]
    return next((place for place in places if os.path.exists(place)), places[0])


def _within(folder: Path, path: str) -> str:
    joined = os.path.join(folder, path)
    return os.path.realpath(joined) if ".." in path else os.path.abspath(joined)  # `..` of a link is not its folder
