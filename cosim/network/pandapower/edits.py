"""Applies `network.set` to a pandapower net, as the same edits in pandapower would."""

import copy
from collections.abc import Iterator
from typing import Any

import pandas as pd
from pandapower import std_types

from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Edits, Net
from cosim.network.pandapower.tables import BUS_COLUMNS, NUMBER_COLUMNS

_TAP = ("tap_pos", "tap_min", "tap_max", "tap_step_percent")
_ZERO_SEQUENCE = {"line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"), "trafo": ("vk0_percent", "vkr0_percent")}
_FURTHER = {"line": ("max_i_ka", "df"), "trafo": _TAP, "trafo3w": _TAP}
_KEYS = {
    kind: (
        "std_type",
        "in_service",
        *(c.lstrip("+") for c in NUMBER_COLUMNS[kind]),
        *more,
        *_ZERO_SEQUENCE.get(kind, ()),
    )
    for kind, more in _FURTHER.items()
} | {"switch": ("closed",)}
_POSITIVE = ("max_i_ka", "df", "parallel", "length_km", "sn_mva")
_MOST_VOLTAGE_RATIO = 1.25  # between a winding and its bus


def edited(net: Net, edits: Edits, by_phase: bool) -> tuple[Net, tuple[str, ...]]:
    """A copy of the net with the edits, and notes on them. Types go first, so that other values win over theirs."""
    net, notes = copy.copy(net), list[str]()
    for kind in {path.partition(".")[0] for path, _ in edits} & _KEYS.keys():
        net[kind] = net[kind].copy()
    targets: dict[tuple[str, int, str], str] = {}
    for path, value in sorted(edits, key=lambda edit: not edit[0].endswith(".std_type")):
        try:
            kind, id_, key = _target(net, path)
            if (other := targets.setdefault((kind, id_, key), path)) != path:
                raise ValueError(f"{other} sets the same thing", "Keep one")
            if key != "std_type":
                _write(net[kind], id_, key, _checked(key, value))
                continue
            data = _type(net, kind, id_, str(value))
        except ValueError as error:
            problem, remedy = error.args
            raise InputError(InputIssue(problem, remedy, field=f"network.set.{path}")) from None
        for column, one in {**data, "std_type": value}.items():
            if column in net[kind] or column in _ZERO_SEQUENCE.get(kind, ()):
                _write(net[kind], id_, column, one)
        given = {other.rpartition(".")[2] for other, _ in edits if other.startswith(path.removesuffix(key))}
        if by_phase and (kept := [c for c in _ZERO_SEQUENCE.get(kind, ()) if data.get(c) is None and c not in given]):
            notes.append(f"{kind} {id_}: its new type has no {', '.join(kept)}, so the old values stay. Set them too.")
    return net, tuple(notes)


def _target(net: Net, path: str) -> tuple[str, int, str]:
    kind, _, rest = path.partition(".")
    label, _, key = rest.rpartition(".")
    if kind not in _KEYS:
        raise ValueError(f"A {kind} cannot be changed here", suggest(kind, _KEYS))
    if key not in _KEYS[kind]:
        raise ValueError(f"A {kind} has no '{key}' to set", suggest(key, _KEYS[kind]))
    table = net[kind]
    ids = table.index[table.index.astype(str) == label]
    if not len(ids) and "name" in table:
        ids = table.index[table["name"].astype(str) == label]
    if len(ids) != 1:
        remedy = f"Their indices run from {table.index.min()} to {table.index.max()}" if len(table) else "It has none"
        raise ValueError(f"The network has {'more than one' if len(ids) else 'no'} {kind} '{label}'", remedy)
    return kind, ids[0], key


def _checked(key: str, value: float | str) -> float | bool:
    if key in ("in_service", "closed"):
        if value not in (0, 1):
            raise ValueError(f"{value!r} is neither true nor false", "Write true or false")
        return bool(value)
    if isinstance(value, str | bool):
        raise ValueError(f"{value!r} is not a number", "Write a number, without a unit")
    if key in _POSITIVE and value <= 0:
        raise ValueError(f"{key} cannot be {value:g}", "Give a positive number. `in_service: false` takes it out")
    if key == "parallel" and value % 1:
        raise ValueError(f"There cannot be {value:g} circuits", "Give a whole number")
    return value


def _type(net: Net, kind: str, id_: int, name: str) -> dict[str, Any]:
    """The data of a standard type: one of the net's own, or else one of pandapower's."""
    library = dict(_library(net, kind))
    if name not in library:
        raise ValueError(f"There is no {kind} type '{name}'", suggest(name, library))
    for column in BUS_COLUMNS[kind] if kind != "line" else ():
        rated_kv = library[name].get(f"vn_{column.removesuffix('_bus')}_kv")
        bus_kv = net.bus.vn_kv.get(net[kind].at[id_, column])
        if rated_kv and bus_kv and not 1 / _MOST_VOLTAGE_RATIO < rated_kv / bus_kv < _MOST_VOLTAGE_RATIO:
            problem = f"'{name}' has a winding of {rated_kv:g} kV where the bus has {bus_kv:g} kV"
            raise ValueError(problem, "Choose a type for this voltage")
    return library[name]


def _library(net: Net, kind: str) -> Iterator[tuple[str, dict[str, Any]]]:
    yield from std_types.basic_std_types()[kind].items()
    if isinstance(sheet := net.get(f"{kind}_std_types"), pd.DataFrame):  # as an Excel file has them
        yield from ((str(name), row.dropna().to_dict()) for name, row in sheet.iterrows())
    if isinstance(own := net.get("std_types"), dict) and isinstance(own.get(kind), dict):
        yield from ((name, data) for name, data in own[kind].items() if isinstance(data, dict))


def _write(table: pd.DataFrame, id_: int, column: str, value: Any) -> None:
    values = table[column].astype(object) if column in table else pd.Series(float("nan"), table.index, object)
    values.at[id_] = value
    table[column] = values.infer_objects()
