"""What is public is listed in public-surface.txt. A name may be added there on purpose, and is never taken out."""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import h5py
import pytest
import typer
from result_files import result_file

import cosim
import cosim.environment
import cosim.mosaik
import cosim.testing
from cosim.cli import main
from cosim.cli.app import build_app
from cosim.device import registry
from cosim.device.fields import Kind
from cosim.results.study_file import read_json
from cosim.scenario.reference import definitions
from cosim.scenario.schema import expanded
from cosim.scenario.structure import DEVICE_SECTIONS, type_name

DOCS = Path(__file__).parents[2] / "docs/reference"
PAGE = (DOCS / "python.md").read_text("utf-8")
INNER = ("anyOf", "oneOf", "allOf", "items", "additionalProperties")
# Between them, these have every type of component.
SUMMARISED = ("commercial-site", "island", "microgrid-rules", "neighbourhood", "off-grid", "unbalanced-feeder")
SUMMARISED += ("feeder-year", "voltage-control")
# The keys within these are the user's own names or summary keys. Those within the tariff are private.
BY_NAME = {"models", "metrics"}
OPAQUE = {"cases", "differences", "differences_percent", "broken_expectations", "parameters", "summary", "on_bounds"}
OPAQUE |= {"objectives", "baseline_keeps", "tolerance", "series", "tariff"}


def arguments(item):
    function = vars(item).get("__init__") if inspect.isclass(item) else item
    return [name for name in inspect.signature(function).parameters if name != "self"] if function else []


def python():
    """The modules' names, and the members that the manual lists."""
    for module in (cosim, cosim.testing, cosim.environment, cosim.mosaik):
        yield module.__name__, module.__all__
        for name in module.__all__:
            assert f"`{module.__name__}.{name}" in PAGE
            if name not in ("Results", "Clock", "Varying", "InputError"):
                yield f"{name}()", arguments(getattr(module, name))
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("cosim.")]
    for name, listed in re.findall(r"(?m)^\| (\w+) \|.*\| (`\w+`.*) \|$", PAGE):
        (cls,) = {item for module in ours if inspect.isclass(item := vars(module).get(name))}
        yield name, (members := re.findall(r"`(\w+)`", listed))
        source = "".join(inspect.getsource(base) for base in cls.__mro__ if base.__module__.startswith("cosim"))
        for member in members:
            assert re.search(rf"(?m)(^    |def |self\.){member}\b[:(, ]", source), f"{name} has no {member}"
            if name != "Totals" and inspect.isfunction(method := getattr(cls, member, None)):
                yield f"{name}.{member}()", arguments(method)


def options():
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield name, [spelling for option in command.params for spelling in option.opts if spelling.startswith("-")]


def keys():
    """Each section under the first path that leads to it, with its keys and their choices."""
    (defined, names), seen = definitions(), set()

    def within(schema, path, but=()):
        if isinstance(schema, list):
            for item in schema:
                yield from within(item, path)
        elif isinstance(schema, dict):
            if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in seen:
                seen.add(name)
                yield from within(defined[name], path)
            own = {key: value for key, value in schema.get("properties", {}).items() if key not in but}
            yield "series_times_scale" if own.keys() == {"series", "scale"} else path or "scenario", own
            yield f"{path}=", [str(choice) for choice in [*schema.get("enum", ()), schema.get("const")] if choice]
            for key, value in own.items():
                yield from within(value, f"{path}.{key}".lstrip("."))
            yield from within([schema.get(word) for word in INNER], path)

    yield from within(defined[names[cosim.Scenario]], "")
    for section, base in DEVICE_SECTIONS.items():
        yield from within(defined[names[base]], section)
        for kind, cls in sorted(registry.known_types(base).items()):
            yield from within(defined[names[cls]], f"{section}.{kind}", but=defined[names[base]]["properties"])


def signals():
    yield "network", [name[8:] for name in cosim.run("feeder-year").signals if name.startswith("network.")]
    for base in DEVICE_SECTIONS.values():
        for kind, cls in registry.known_types(base).items():
            shown = (Kind.SIGNAL, Kind.MIRRORS, Kind.REQUEST)
            yield kind, [key for key, field in cls.declared.items() if field.kind in shown]


def notes():
    page = (DOCS / "notes.md").read_text("utf-8")
    yield "code", re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (`.*?`) \|", page)))


def summary():
    for name in SUMMARISED:
        scenario = cosim.load(name, {"expect": []})
        whole = expanded(scenario)
        types = {name: type_name(device) for name, device in (whole.components | whole.controllers).items()}
        for owner, _, key in (key.rpartition(".") for key in cosim.run(scenario).summary):
            if not owner or owner in types:
                yield types.get(owner, "run"), [key]


def keys_within(value, by_name=False):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        if isinstance(key, str) and not by_name:
            yield key
        if by_name or key not in OPAQUE:
            yield from keys_within(item, key in BY_NAME)


def printed():
    for kind in ("compare", "schedule", "size", "validate", "hosting", "resilience"):
        with h5py.File(result_file(kind)) as file:
            result = read_json(file, "result")
            own = {*cosim.open_results(file.filename).summary} if kind == "schedule" else set()
            yield kind, set(keys_within(result)) - own
    for command in (["list"], ["check", "commercial-site"], ["test", "feeder-year"]):
        with contextlib.redirect_stdout(io.StringIO()) as text:
            main([*command, "--json"])
        yield command[0], keys_within(json.loads(text.getvalue()))


PARTS = {"python": python, "option": options, "key": keys, "signal": signals, "note": notes}
PARTS |= {"summary": summary, "json": printed}


@pytest.mark.parametrize(
    "part", [pytest.param(part, marks=[pytest.mark.slow] * (part in ("summary", "json"))) for part in PARTS]
)
def test_the_public_surface_is_the_listed_one(part):
    lines = [line.split() for line in Path(__file__).with_name("public-surface.txt").read_text("utf-8").splitlines()]
    listed = {f"{part} {line[1]} {name}" for line in lines if line[:1] == [part] for name in line[2:]}
    found = {f"{part} {owner} {name}" for owner, names in PARTS[part]() for name in names}
    assert not listed - found, "Users rely on these. Bring them back"
    assert not found - listed, "These would be public for ever. If that is meant, add them to public-surface.txt"
