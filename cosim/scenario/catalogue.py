"""What a scenario can name: bundled scenarios, device types, built-in series and presets."""

import inspect
import re

from cosim.engine import registry
from cosim.scenario.bundled import bundled
from cosim.scenario.structure import DEVICE_SECTIONS
from cosim.scenario.technologies import GENERATION_TECHNOLOGIES, STORAGE_TECHNOLOGIES
from cosim.scenario.yaml_text import read_yaml
from cosim.series.builtin import BUILTINS


def catalogue() -> dict[str, dict[str, str]]:
    """Each name with one sentence about it."""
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
