"""The scenarios that ship with the package, and how a name or a path finds its file."""

import importlib
import os
from pathlib import Path

from cosim.errors import Fault, InputError, suggest

SUFFIXES = (".yaml", ".yml")


def bundled() -> dict[str, Path]:
    folders = importlib.import_module("cosim.scenarios").__path__
    files = sorted((file for folder in folders for file in Path(folder).glob("*.yaml")), key=lambda file: file.stem)
    return {file.stem: file for file in files}


def find_scenario(source: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """A file in `folder`, else a bundled scenario, else a file whose suffix was left off."""
    name = os.fspath(source)
    path = folder / os.path.expanduser(name)
    if os.path.isfile(path):
        return path
    if name in bundled():
        return bundled()[name]
    for suffix in SUFFIXES:
        if os.path.isfile(file := Path(f"{path}{suffix}")):
            return file
    if os.path.isdir(path):
        raise InputError(Fault(f"'{name}' is a folder", "Give a scenario file, or the name of a bundled scenario"))
    nearby = [str(Path(name).parent / file) for file in _listed(path.parent) if file.endswith(SUFFIXES)]
    raise InputError(Fault(f"There is no scenario '{name}'", suggest(name, [*nearby, *bundled()])))


def _listed(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (OSError, ValueError):
        return []
