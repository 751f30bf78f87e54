"""Copies a bundled scenario, with the files that it names, for a user to edit."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cosim.errors import Fault, InputError, suggest
from cosim.scenario.bundled import SUFFIXES, bundled
from cosim.scenario.yaml_text import read_yaml


def copy_bundled(name: str, target: Path) -> list[Path]:
    """Gives the files written, the scenario first. If any of them would replace another, none is written."""
    if name not in bundled():
        raise InputError(Fault(f"There is no bundled scenario '{name}'", suggest(name, bundled())))
    source = bundled()[name]
    copies = {target: source.read_bytes()}
    for companion in _companions(source):
        place, content = target.parent / companion.name, companion.read_bytes()
        if not (place.is_file() and place.read_bytes() == content):
            copies[place] = content
    if taken := [place for place in copies if place.exists() or place.is_symlink()]:
        remedy = "Move it, or choose another place with -o"
        raise InputError(*(Fault("The file exists, and was left as it is", remedy, str(place)) for place in taken))
    target.parent.mkdir(parents=True, exist_ok=True)
    for place, content in copies.items():
        with place.open("xb") as file:
            file.write(content)
    return list(copies)


def _companions(scenario: Path) -> Iterator[Path]:
    named = {text.partition(":")[0] for text in _texts(read_yaml(scenario.read_text("utf-8")).data)}
    for file in sorted(scenario.parent.iterdir()):
        if file.name in named and file.is_file() and file != scenario:
            yield file
            yield from _companions(file) if file.suffix in SUFFIXES else ()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
