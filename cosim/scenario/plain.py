"""A scenario as JSON data, for result files and for keys that tell two scenarios apart."""

import datetime as dt
import functools
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.cache import digest
from cosim.device import Component, Controller, Device, registry
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.network import is_net
from cosim.scenario.structure import given
from cosim.spec import Spec


def to_plain(scenario: Scenario) -> dict[str, Any]:
    """What was set, after `extends` and overrides, in kW and with absolute paths. It loads to an equal scenario.

    An object in memory becomes `<Series 1f0c...>`, with a digest of its content.
    """
    return {"name": scenario.name, **_plain(scenario)}


def type_name(device: Device) -> str:
    """A device made in Python need not state its type."""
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
    if isinstance(value, pd.Series):
        return digest(_content(value.to_frame()), value.attrs.get("unit"))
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
