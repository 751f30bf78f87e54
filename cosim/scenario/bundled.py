"""What ships with the package: bundled scenarios, how a name finds one and copies it, and what `cosim list` shows."""

import importlib
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cosim.device import registry
from cosim.economics.costs import GENERATION_TECHNOLOGIES, STORAGE_TECHNOLOGIES
from cosim.errors import InputError, InputIssue, suggest
from cosim.scenario.structure import DEVICE_SECTIONS, texts_in
from cosim.scenario.yaml_text import read_yaml
from cosim.series.spec import BUILTINS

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
        raise InputError(InputIssue(f"'{name}' is a folder", "Give a scenario file, or the name of a bundled scenario"))
    nearby = [str(Path(name).parent / file) for file in _listed(path.parent) if file.endswith(SUFFIXES)]
    raise InputError(InputIssue(f"There is no scenario '{name}'", suggest(name, [*nearby, *bundled()])))


def _listed(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (OSError, ValueError):
        return []


def copy_bundled(name: str, target: Path) -> list[Path]:
    """Copy a bundled scenario and the files that it names. Returns the files written, the scenario first.

    If any of them would replace another file, none is written.
    """
    if name not in bundled():
        raise InputError(InputIssue(f"There is no bundled scenario '{name}'", suggest(name, bundled())))
    source = bundled()[name]
    copies = {target: source.read_bytes()}
    for companion in _companions(source):
        place, content = target.parent / companion.name, companion.read_bytes()
        if not (place.is_file() and place.read_bytes() == content):
            copies[place] = content
    if taken := [place for place in copies if place.exists() or place.is_symlink()]:
        remedy = "Move it, or choose another place with -o"
        raise InputError(*(InputIssue("The file exists, and was left as it is", remedy, str(place)) for place in taken))
    target.parent.mkdir(parents=True, exist_ok=True)
    for place, content in copies.items():
        with place.open("xb") as file:
            file.write(content)
    return list(copies)


def _companions(scenario: Path) -> Iterator[Path]:
    named = {text.partition(":")[0] for text in texts_in(read_yaml(scenario.read_text("utf-8")).data)}
    for file in sorted(scenario.parent.iterdir()):
        if file.name in named and file.is_file() and file != scenario:
            yield file
            yield from _companions(file) if file.suffix in SUFFIXES else ()


def catalogue() -> dict[str, dict[str, str]]:
    """By section, each name that a scenario can use, with one sentence about it."""
    files = {name: read_yaml(file.read_text("utf-8")).data for name, file in bundled().items()}
    texts = {"scenarios": {name: data.get("description", "") for name, data in files.items()}}
    for section, base in DEVICE_SECTIONS.items():
        texts[str(section)] = {name: inspect.getdoc(cls) or "" for name, cls in registry.known_types(base).items()}
    texts["series"] = dict(BUILTINS)
    texts["technologies"] = {
        name: f"{preset.description}, in {preset.currency}."
        for name, preset in {**STORAGE_TECHNOLOGIES, **GENERATION_TECHNOLOGIES}.items()
    }
    return {section: {name: _first_sentence(text) for name, text in named.items()} for section, named in texts.items()}


def _first_sentence(text: str) -> str:
    return re.split(r"(?<=\w\w\.) (?=[A-Z`])", " ".join(text.partition("\n\n")[0].split()))[0]
