"""The JSON Schema of scenario files, with which editors complete and check them."""

import math
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from cosim.engine import registry
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import DEVICE_SECTIONS
from cosim.spec import Spec, kilo_spelling, mega_spelling

Schema = dict[str, Any]

EXTENDS = "A scenario to start from: a path or a bundled name. Mappings merge, and null removes an entry."
_LEFT_OUT = ("required", "discriminator", "format")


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
    return schema["$defs"], {cls: defined_as(references[cls, "validation"]) for cls in models}


def defined_as(reference: Schema) -> str:
    return str(reference["$ref"]).rpartition("/")[2]


def json_schema() -> Schema:
    """It describes one file, which may extend another: so it requires no key, and any key may be null."""
    defined, names = definitions()
    defined = {name: _for_one_file(schema) for name, schema in defined.items()}
    root = defined.pop(names[Scenario])
    root["properties"] = {"extends": {"type": "string", "description": EXTENDS}, **root["properties"]}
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
