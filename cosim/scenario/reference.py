"""The keys of a scenario, described twice: as a JSON Schema for editors, and as the manual's scenario reference.

To write the latter: `python -m cosim.scenario.reference > docs/reference/scenario-reference.md`.
"""

import inspect
import json
import math
import re
from collections.abc import Iterator
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from cosim.device import Device, registry
from cosim.device.fields import Kind
from cosim.formatting import unit_of
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import DEVICE_SECTIONS
from cosim.spec import NOT_A_KEY, Spec, kilo_spelling, mega_spelling

Schema = dict[str, Any]

_EXTENDS = "A scenario to start from: a path or a bundled name. Mappings merge, and null removes an entry."
_LEFT_OUT = ("required", "discriminator", "format")
_INTRODUCTION = """# Scenario reference

Every key of a scenario file, and every signal of a built-in device. [Scenario files](scenarios.md) explains how a file
is read. A key in kW, kWh, kvar or kVA may be spelled with `mw`, `mwh`, `mvar` or `mva`. A time is written as
`2023-07-01 14:00`, and a duration as `90s`, `15min`, `6h` or `1d 12h`. A share is a fraction: 0.05 is 5%.

This page is generated from the schema: `python -m cosim.scenario.reference > docs/reference/scenario-reference.md`.
"""
_WORDS = {"string": "text", "integer": "whole number", "boolean": "true or false", "number": "number"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_FORMATS = {"date-time": "time", "duration": "duration"}
_SIGNAL_KINDS = {Kind.SIGNAL: "signal", Kind.MIRRORS: "signal", Kind.REQUEST: "request"}


class _Generator(GenerateJsonSchema):
    ignored_warning_kinds = GenerateJsonSchema.ignored_warning_kinds | {"non-serializable-default"}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def encode_default(self, dft: Any) -> Any:
        if isinstance(dft, Spec):  # pydantic 2.12 and older cannot encode it before its class is built
            type(dft).model_rebuild()
        return super().encode_default(dft)

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Schema:
        return {}


def definitions() -> tuple[dict[str, Schema], dict[type[Spec], str]]:
    """Pydantic's schema of each section and device, and the name under which each of the latter is defined."""
    devices = [cls for base in DEVICE_SECTIONS.values() for cls in registry.known_types(base).values()]
    models: list[type[Spec]] = [Scenario, *DEVICE_SECTIONS.values(), *devices]
    references, schema = models_json_schema([(cls, "validation") for cls in models], schema_generator=_Generator)
    for own in schema["$defs"].values():
        for key in [key for key, item in own.get("properties", {}).items() if item.get("description") == NOT_A_KEY]:
            del own["properties"][key]
    return schema["$defs"], {cls: _defined_as(references[cls, "validation"]) for cls in models}


def _defined_as(reference: Schema) -> str:
    return str(reference["$ref"]).rpartition("/")[2]


def json_schema() -> Schema:
    """The JSON Schema of one scenario file. A file may extend another, so no key is required and any may be null."""
    defined, names = definitions()
    defined = {name: _for_one_file(schema) for name, schema in defined.items()}
    root = defined.pop(names[Scenario])
    root["description"] = _first_paragraph(root["description"])
    root["properties"] = {"extends": {"type": "string", "description": _EXTENDS}, **root["properties"]}
    for section, base in DEVICE_SECTIONS.items():
        types = {name: names[cls] for name, cls in registry.known_types(base).items()}
        root["properties"][section]["additionalProperties"] = {"$ref": f"#/$defs/{names[base]}"}
        defined[names[base]] = _device_entry(defined[names[base]], types)
    return {"$schema": "http://json-schema.org/draft-07/schema#", **root, "title": "cosim scenario", "$defs": defined}


def _device_entry(shared: Schema, types: dict[str, str]) -> Schema:
    """An entry of a known type takes that type's keys; a user's own type, or an inherited one, may have any."""
    description = shared["properties"]["type"]["description"]
    type_key = {"description": description, "anyOf": [{"enum": list(types)}, {"type": "string", "pattern": ".:."}]}
    rules = [
        {
            "if": {"type": "object", "properties": {"type": {"const": name}}, "required": ["type"]},
            "then": {"$ref": f"#/$defs/{definition}"},
        }
        for name, definition in types.items()
    ]
    return {"type": ["object", "null"], "properties": shared["properties"] | {"type": type_key}, "allOf": rules}


def _for_one_file(schema: Any) -> Any:
    if isinstance(schema, list):
        return [_for_one_file(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    result: Schema = {}
    for word, value in schema.items():
        if word == "properties":
            result[word] = _with_mega({key: _nullable(_for_one_file(item)) for key, item in value.items()})
        elif word == "additionalProperties" and isinstance(value, dict):
            result[word] = _nullable(_for_one_file(value))
        elif word == "default":
            result |= {} if isinstance(value, dict | None) or value in (math.inf, -math.inf) else {word: value}
        elif word not in _LEFT_OUT:
            result["anyOf" if word == "oneOf" else word] = _for_one_file(value)
    return result


def _nullable(schema: Schema) -> Schema:
    null = {"type": "null"}
    if "anyOf" in schema:
        return schema if null in schema["anyOf"] else schema | {"anyOf": [*schema["anyOf"], null]}
    if isinstance(schema.get("type"), str) and not schema.keys() & {"enum", "const"}:
        return schema | {"type": [schema["type"], "null"]}
    notes = {word: schema[word] for word in ("description", "default") if word in schema}
    return notes | {"anyOf": [{word: value for word, value in schema.items() if word not in notes}, null]}


def _with_mega(properties: dict[str, Schema]) -> dict[str, Schema]:
    """A key in MW has no bounds here, since those of the key in kW are a thousand times off."""
    mega = {mega_spelling(key): key for key in properties if kilo_spelling(mega_spelling(key))[0] == key}
    extra = {key: {"description": f"`{kilo}` in another unit."} for key, kilo in mega.items() if key not in properties}
    return properties | extra


def reference() -> str:
    return "\n".join(_Page().lines())


class _Page:
    def __init__(self) -> None:
        self._defined, self._names = definitions()
        self._linked: list[str] = []

    def lines(self) -> Iterator[str]:
        yield _INTRODUCTION
        yield "## Sections\n"
        root = self._defined[self._names[Scenario]]
        extends = {"extends": {"type": "string", "description": _EXTENDS}}
        yield from self._keys(root | {"properties": extends | root["properties"]})
        written = {self._names[base] for base in DEVICE_SECTIONS.values()}
        yield from self._linked_parts(written)
        for section, base in DEVICE_SECTIONS.items():
            yield from self._devices(str(section), base)
        yield "## Parts of devices\n"
        yield from self._linked_parts(written)

    def _linked_parts(self, written: set[str]) -> Iterator[str]:
        for name in self._linked:  # which grows meanwhile
            if name not in written:
                written.add(name)
                yield f"### {_title(name)}\n\n{_first_paragraph(self._defined[name].get('description', ''))}\n"
                yield from self._keys(self._defined[name])

    def _devices(self, section: str, base: type[Device]) -> Iterator[str]:
        types = registry.known_types(base)
        shared = self._defined[self._names[base]]
        yield f"## {base.__name__}\n"
        yield f"The types of entries under `{section}`: {', '.join(f'[`{name}`](#type-{name})' for name in types)}."
        yield "Each has these keys.\n"
        yield from self._keys(shared)
        yield from _signals(base, None)
        for name, cls in types.items():
            schema = self._defined[self._names[cls]]
            own = {key: value for key, value in schema["properties"].items() if value != shared["properties"].get(key)}
            yield f"### Type `{name}`\n\n{_first_paragraph(inspect.getdoc(cls) or '')}\n"
            yield from self._keys(schema | {"properties": own})
            yield from _signals(cls, base)
            if written := _written(cls):
                yield f"It writes {', '.join(f'`{signal}`' for signal in written)}.\n"
            if lacking := sorted(_recorded(base) - _recorded(cls)):
                yield f"It has no {' or '.join(f'`{signal}`' for signal in lacking)}.\n"

    def _keys(self, schema: Schema) -> Iterator[str]:
        rows = [
            (f"`{key}`", self._kind(value), _default(value, key in schema.get("required", ())), _meaning(value))
            for key, value in schema.get("properties", {}).items()
        ]
        return _table(("Key", "Value", "Default", "Meaning"), rows)

    def _kind(self, schema: Any) -> str:
        if not isinstance(schema, dict):
            return "any"
        if "$ref" in schema:
            self._linked.append(_defined_as(schema))
            title = _title(_defined_as(schema))
            return f"[{title}](#{title.lower().replace(' ', '-')})"
        if forms := schema.get("anyOf") or schema.get("oneOf"):
            if any("series" in form.get("properties", ()) for form in forms):
                return "number or series"
            return " or ".join(dict.fromkeys(self._kind(form) for form in forms if form.get("type") != "null"))
        if "enum" in schema or "const" in schema:
            return ", ".join(f"`{choice}`" for choice in schema.get("enum") or [schema["const"]])
        return self._kind_by_type(schema)

    def _kind_by_type(self, schema: Schema) -> str:
        if "prefixItems" in schema:
            return f"[{', '.join(map(self._kind, schema['prefixItems']))}]"
        if schema.get("type") == "array":
            return f"list of {self._kind(schema.get('items'))}"
        if schema.get("type") == "object":
            return f"mapping of {self._kind(schema.get('additionalProperties'))}"
        if schema.get("format") in _FORMATS:
            return _FORMATS[schema["format"]]
        bounds = ", ".join(f"{sign} {schema[word]:.10g}" for word, sign in _BOUNDS.items() if word in schema)
        return f"{_WORDS.get(schema.get('type', ''), 'any')} {bounds}".strip()


def _recorded(cls: type[Device]) -> set[str]:
    return {name for name, declared in cls.declared.items() if _SIGNAL_KINDS.get(declared.kind) == "signal"}


def _written(cls: type[Device]) -> list[str]:
    paths = (declared.path for declared in cls.declared.values() if declared.kind is Kind.WRITES)
    return list(dict.fromkeys(path.rpartition(".")[2] for path in paths))


def _signals(cls: type[Device], base: type[Device] | None) -> Iterator[str]:
    rows = []
    for name, declared in cls.declared.items():
        if declared.kind in _SIGNAL_KINDS and not (base and base.declared.get(name) == declared):
            unit = unit_of(name)
            rows.append((f"`{name}`", _SIGNAL_KINDS[declared.kind], "" if unit == "1" else unit, declared.meaning))
    return _table(("Signal", "Kind", "Unit", "Meaning"), rows)


def _table(header: tuple[str, ...], rows: list[tuple[str, str, str, str]]) -> Iterator[str]:
    if rows:
        for row in (header, ("---",) * len(header), *rows):
            yield "| {} |".format(" | ".join(cell.replace("|", "\\|") for cell in row))
        yield ""


def _title(definition: str) -> str:
    """`TimeSpec` gives "Time", and `TypicalDays` "Typical days"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", definition.removesuffix("Spec")).replace("__", " ").capitalize()


def _default(schema: Schema, required: bool) -> str:
    default = schema.get("default")
    if required:
        return "required"
    if isinstance(default, dict | None) or default in ("", [], math.inf, -math.inf):
        return ""
    return f"`{default:g}`" if isinstance(default, float) else f"`{json.dumps(default).strip(chr(34))}`"


def _meaning(schema: Schema) -> str:
    return " ".join(schema.get("description", "").split())


def _first_paragraph(text: str) -> str:
    return " ".join(text.partition("\n\n")[0].split())


if __name__ == "__main__":
    import sys

    sys.stdout.buffer.write(reference().encode())
