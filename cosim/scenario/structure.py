"""What the schema allows at a place in a scenario's raw data, and the way back from checked entries to raw data."""

import typing
from collections.abc import Iterator, Mapping
from typing import Any

from cosim.device import Component, Controller, Device, registry
from cosim.errors import InputError
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.network import is_net
from cosim.scenario.yaml_text import Keys
from cosim.spec import Scaled, Spec, kilo_spelling

DEVICE_SECTIONS: dict[str | int, type[Device]] = {"components": Component, "controllers": Controller}
NAMED_SECTIONS = ("series", "components", "controllers", "reduce", "uncertainty", "variants")


def is_mapping(value: Any) -> bool:
    """A pandapower net is a dict too, but is one value."""
    return type(value) is dict or (isinstance(value, Mapping) and not is_net(value))


def is_keyed_by_path(keys: Keys) -> bool:
    """Whether the mapping here has whole dotted paths for keys."""
    match keys:
        case ("size", "vary" | "baseline") | ("events", _, "set") | ("variants", _):
            return True
    return False


def is_keyed_by_name(keys: Keys) -> bool:
    return len(keys) == 1 and keys[0] in NAMED_SECTIONS


def spelled(key: str, mapping: Mapping[str, Any]) -> str | None:
    """The key of `mapping` that means `key`, in kW or in MW."""
    if key in mapping:
        return key
    kilo = kilo_spelling(key)[0]
    alike = (other for other in mapping if isinstance(other, str) and len(other) == len(key))
    return next((other for other in alike if kilo_spelling(other)[0] == kilo), None)


def given(spec: Spec) -> dict[str, Any]:
    """The keys that were set, without defaults and without what a preset filled in.

    A series keeps its key in MW, since its `scale` counts in that unit.
    """
    values, were_set = vars(spec), spec.model_fields_set
    return dict(_as_written(key, values[name]) for key, name in spec.keys_to_fields().items() if name in were_set)


def _as_written(key: str, value: Any) -> tuple[str, Any]:
    return (value.mega_key, given(value)) if type(value) is Scaled and value.mega_key else (key, value)


def unfolded(value: Any) -> Any:
    """Raw data from which the same entry is built again. A device within it stays whole, and so keeps its class."""
    if isinstance(value, Spec) and not isinstance(value, Device):
        value = given(value)
    if type(value) is dict:
        return {key: unfolded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [unfolded(item) for item in value]
    return value


def keys_at(data: Any, keys: Keys) -> set[str]:
    """The keys that the mapping at `keys` may have. Empty where the user chooses them, or the schema cannot say."""
    return {key for model in models_at(data, keys) for key in model.keys_to_fields()}


def models_at(data: Any, keys: Keys) -> list[type[Spec]]:
    forms: list[Any] = [Scenario]
    for depth, key in enumerate(keys, start=1):
        data = child(data, key)
        if depth == 2 and keys[0] in DEVICE_SECTIONS:
            forms = _device_class(data, DEVICE_SECTIONS[keys[0]])
        else:
            forms = [inner for form in forms for inner in _forms(_annotation_under(form, key))]
            forms = [form for form in forms if _fits(form, data)] or forms
            if depth > 2 and forms and forms[0] in DEVICE_SECTIONS.values():
                forms = _part_classes(data, key, forms[0])
    return [form for form in forms if _is_model(form)]


def child(data: Any, key: str | int) -> Any:
    if isinstance(data, Spec):
        data = given(data)
    if is_mapping(data):
        return data.get(spelled(str(key), data))
    if isinstance(data, list | tuple) and isinstance(key, int) and -len(data) <= key < len(data):
        return data[key]
    return None


def _device_class(entry: Any, base: type[Device]) -> list[Any]:
    if isinstance(entry, Device):
        return [type(entry)]
    try:
        return [registry.find(name, base)] if isinstance(name := child(entry, "type"), str) else []
    except InputError:
        return []


def _part_classes(entry: Any, key: str | int, base: type[Device]) -> list[Any]:
    """A composite's part need not state its type: it is then that of its key, or else may be any."""
    by_key = _device_class(entry, base) or _device_class({"type": key}, base)
    return by_key or list(registry.known_types(base).values())


def _is_model(form: Any) -> bool:
    return typing.get_origin(form) is None and isinstance(form, type) and issubclass(form, Spec)


def _annotation_under(form: Any, key: str | int) -> Any:
    if _is_model(form):
        name = form.keys_to_fields().get(kilo_spelling(str(key))[0])
        return form.model_fields[name].annotation if name else None
    arguments = [argument for argument in typing.get_args(form) if argument is not ...]
    return arguments[-1] if arguments else None


def _forms(annotation: Any) -> Iterator[Any]:
    """The alternatives of a union."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        yield from _forms(arguments[0])
    elif origin in (typing.Union, type(int | str)):
        for argument in arguments:
            yield from _forms(argument)
    else:
        yield Scaled if annotation is float else annotation  # a number that is a mapping is a scaled series


def _fits(form: Any, data: Any) -> bool:
    if not _is_model(form):
        return not is_mapping(data) or typing.get_origin(form) in (dict, Mapping)
    method = form.model_fields.get("method")
    return method is None or child(data, "method") in typing.get_args(method.annotation)
