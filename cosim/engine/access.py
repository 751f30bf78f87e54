"""Reading and changing a simulation's numbers between steps."""

import math
import numbers
from typing import Any

import numpy as np

from cosim.engine.device import Component
from cosim.engine.fields import Kind
from cosim.engine.plant import Plant
from cosim.errors import Fault, InputError, suggest

_POWERS = ("p_kw", "q_kvar")
_KEPT_BY_A_DEVICE = (Kind.SIGNAL, Kind.STATE, Kind.SCRATCH, Kind.REQUEST)


def value_of(plant: Plant, name: str) -> float:
    """In the last step that was run."""
    column = plant.program.clock.column - 1
    if name not in plant.board.names and (located := plant.network.locate(name)):
        quantity, position = located
        if quantity not in ("vm_pu", "loading_percent"):
            raise InputError(Fault(f"{name} is not computed", "Name it under record"))
        return float(getattr(plant.sheets, quantity)[position, column]) if column >= 0 else math.nan
    address = _address(plant, name)
    if address in plant.network.computed and column >= 0:
        return float(plant.sheets.trace[plant.board.rows[address], column])
    return float(plant.board.numbers[address])


def change(plant: Plant, name: str, value: Any) -> None:
    """A device's state is set as it is. A parameter or a setting is checked as an event's would be."""
    owner, _, key = name.rpartition(".")
    if not isinstance(value, numbers.Real | np.bool_) or math.isnan(value):
        raise InputError(Fault(f"{name} cannot be set to {value!r}", "Give a number"))
    if owner not in plant.devices:
        _address(plant, name)
    elif (field := (config := plant.devices[owner].config).declared.get(key)) and key not in config.keys_to_fields():
        is_output = field.kind is Kind.SIGNAL and isinstance(config, Component) and (config.role or key in _POWERS)
        if field.kind not in _KEPT_BY_A_DEVICE or (is_output and not field.settable):
            open_to = [k for k, f in config.declared.items() if f.settable or f.kind is Kind.REQUEST]
            raise InputError(Fault(f"{name} is computed at each step, and cannot be set", suggest("", open_to)))
        if field.settable and not field.settable[0] <= float(value) <= field.settable[1]:
            raise InputError(Fault(f"{name} cannot be {value}", "Give {:g} to {:g}".format(*field.settable)))
        plant.board.numbers[_address(plant, name)] = value
        return
    for address, number in plant.targets.setting(name, float(value)):
        plant.board.numbers[address] = number
    if plant.coupling.now:
        plant.coupling.refresh()


def _address(plant: Plant, name: str) -> int:
    if name not in plant.board.names:
        remedy = f"{suggest(name, plant.board.names)} A network's setting must be named under record"
        raise InputError(Fault(f"There is no signal '{name}'", remedy))
    return plant.board.names[name]
