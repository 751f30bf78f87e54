"""The structure of a scenario: its sections, the keys allowed at each place, and the way back to raw data.

Raw data is the dicts, lists and values that a file holds, before they are checked.
"""

import datetime as dt
import functools
import math
import os
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, SerializeAsAny

from cosim.cache import digest
from cosim.device import Component, Controller, Device, registry
from cosim.economics.costs import EconomicsSpec
from cosim.errors import InputError
from cosim.scenario.sections.expect import Expectation
from cosim.scenario.sections.hosting import HostingSpec
from cosim.scenario.sections.network import NetworkSpec, is_net
from cosim.scenario.sections.resilience import ResilienceSpec
from cosim.scenario.sections.schedule import ScheduleSpec
from cosim.scenario.sections.size import SizeSpec
from cosim.scenario.sections.time import Event, TimeSpec
from cosim.scenario.sections.year_models import Commitment, ReduceEntry, Uncertain
from cosim.scenario.yaml_text import Keys
from cosim.series.spec import SeriesSpec
from cosim.spec import Scaled, Spec, kilo_spelling

DEVICE_SECTIONS: dict[str | int, type[Device]] = {"components": Component, "controllers": Controller}
NAMED_SECTIONS = ("series", "components", "controllers", "reduce", "uncertainty", "variants")

_ComponentEntry = Annotated[SerializeAsAny[Component], BeforeValidator(lambda entry: registry.build(entry, Component))]
_ControllerEntry = Annotated[SerializeAsAny[Controller], BeforeValidator(lambda e: registry.build(e, Controller))]


class Sections(Spec):
    """The keys of a scenario. `Scenario` adds the ways to make and to change one, which need these first."""

    name: str = Field("scenario", description="Names the result file. By default, the scenario file's name.")
    description: str = Field("", description="What the scenario is for.")
    time: TimeSpec = Field(description="The run's start, duration and step.")
    network: NetworkSpec = Field(
        NetworkSpec.model_construct(), description="The network. Leave it out for a single bus."
    )
    series: dict[str, SeriesSpec] = Field({}, description="Time series and weather, by name.")
    components: dict[str, _ComponentEntry] = Field({}, description="Devices, by name.")
    controllers: dict[str, _ControllerEntry] = Field({}, description="Controllers, by name.")
    events: list[Event] = Field([], description="Outages, switching and changes of parameters.")
    record: list[str] = Field(["*"], description="The signals to keep, as names or patterns such as `bess.*`.")
    expect: list[Expectation] = Field([], description="What must hold of a run. For sizing, the constraints.")
    variants: dict[str, dict[str, Any]] = Field({}, description="What-if cases by name, each a set of overrides.")
    n_minus_1: bool | str | tuple[str, ...] = Field(
        False,
        description="Adds a variant for each line and transformer, which is out in it. `true`, or names and patterns.",
    )
    economics: EconomicsSpec = Field(
        EconomicsSpec.model_construct(), description="Interest, inflation and the price of lost load."
    )
    schedule: ScheduleSpec | None = Field(None, description="For `cosim schedule`: what dispatch is optimised for.")
    size: SizeSpec | None = Field(None, description="For `cosim size`: what is varied, and what is minimised.")
    hosting: HostingSpec | None = Field(None, description="For `cosim hosting`: what is connected, and where.")
    resilience: ResilienceSpec | None = Field(None, description="For `cosim resilience`: the outages to try.")
    reduce: dict[str, ReduceEntry] = Field({}, description="Models of the year, by name.")
    commitment: Commitment | None = Field(None, description="The terms of unit commitment.")
    uncertainty: dict[str, Uncertain] = Field({}, description="How series are distributed, by their names.")


def is_mapping(value: Any) -> bool:
    """Whether this is a mapping of keys. A pandapower net is a dict too, but counts as one value."""
    return type(value) is dict or (isinstance(value, Mapping) and not is_net(value))


def is_keyed_by_path(keys: Keys) -> bool:
    """Whether the mapping here has whole dotted paths for keys."""
    match keys:
        case ("size", "vary" | "baseline") | ("events", _, "set") | ("variants", _) | ("network", "set"):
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


def texts_in(value: Any) -> Iterator[str]:
    """Every key and every text within raw or checked data."""
    if isinstance(value, Spec):
        value = given(value)
    if isinstance(value, str):
        yield value
    elif is_mapping(value) or isinstance(value, list | tuple):
        for item in [*value, *value.values()] if is_mapping(value) else value:
            yield from texts_in(item)


def nested(keys: Keys, value: Any) -> Any:
    """Raw data that has only `value`, at `keys`."""
    for key in reversed(keys):
        value = {key: value}
    return value


def keys_at(data: Any, keys: Keys) -> set[str]:
    """The keys that the mapping at `keys` may have. Empty where the user chooses them, or the schema cannot say."""
    return {key for model in models_at(data, keys) for key in model.keys_to_fields()}


def models_at(data: Any, keys: Keys) -> list[type[Spec]]:
    """The classes that the entry at `keys` may have, as far as the data tells its type or method."""
    forms: list[Any] = [Sections]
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
    """The value under a key or an index, in either spelling of its unit. None if there is none."""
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


def to_plain(scenario: Sections) -> dict[str, Any]:
    """The scenario as JSON data, for result files and cache keys. It loads to an equal scenario.

    It holds what was set, after `extends` and overrides, in kW and with absolute paths.
    An object in memory becomes `<Series 1f0c...>`, with a digest of its content.
    """
    return {"name": scenario.name, **_plain(scenario)}


def type_name(device: Device) -> str:
    """The `type` that a scenario would give this device. One made in Python need not state it."""
    return device.type or _name_of(type(device))


@functools.cache
def _name_of(cls: type[Device]) -> str:
    base: type[Device] = Component if issubclass(cls, Component) else Controller
    names = (name for name, known in registry.known_types(base).items() if known is cls)
    return next(names, f"{cls.__module__}:{cls.__qualname__}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Device):
        return _plain({**given(value), "type": type_name(value)})
    if isinstance(value, Spec):
        return _plain(given(value))
    if isinstance(value, Mapping) and not is_net(value):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=repr)
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return f"<{type(value).__name__} {_content(value)[:16]}>"


def _content(value: Any) -> str:
    """A digest of the data in an object, such as a Series or a network."""
    if isinstance(value, pd.Series):
        return digest(
            _content(value.to_frame()), value.attrs.get("unit"), *["each_step"] * ("each_step" in value.attrs)
        )
    if isinstance(value, pd.DataFrame):
        text = {name: str for name, kind in value.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)}
        rows = pd.util.hash_pandas_object(value.astype(text)).to_numpy()
        return digest(rows, list(value.columns), str(getattr(value.index, "tz", "")), value.attrs.get("units"))
    if is_net(value):
        # Results and pandapower's working arrays change with each power flow, and the network does not.
        tables = [name for name in sorted(value) if not name.startswith(("res_", "_")) and "converged" not in name]
        return digest(*((name, _content(value[name])) for name in tables))
    if isinstance(value, Mapping):
        return digest(*((key, _content(item)) for key, item in value.items()))
    return digest(value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value)
