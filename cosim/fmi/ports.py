"""The connections between an FMU's variables and a scenario: how each is written, checked and converted."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from cosim.errors import DeviceError, InputError, InputIssue
from cosim.fmi import measures
from cosim.fmi.description import REALS, Description, Variable
from cosim.fmi.measures import PURE, Measure
from cosim.fmi.running import Assignment
from cosim.spec import Spec


class VariableLink(Spec):
    """What a variable of an FMU is connected to. The name alone may stand for this mapping."""

    signal: str = Field(min_length=1, description="A signal or, for an input, a series.")
    unit: str | None = Field(None, description="The variable's unit, in place of what the FMU states.")
    scale: float = Field(1.0, description="Multiplies the value on its way. -1 turns the sign.")

    @field_validator("signal")
    @classmethod
    def _has_known_braces(cls, signal: str) -> str:
        if re.search("[{}]", re.sub(r"^\{(target|name)\}\.", "", signal)):
            raise ValueError("braces can only begin a signal, as {target}. or {name}. Write the name out")
        return signal


def _as_mapping(given: Any) -> Any:
    if isinstance(given, bool | int | float):
        raise ValueError("this takes the name of a signal. Give a constant under parameters")
    return {"signal": given} if isinstance(given, str) else given


Connection = Annotated[VariableLink, BeforeValidator(_as_mapping, json_schema_input_type=str | VariableLink)]


@dataclass(frozen=True)
class Port:
    """A variable, and the device's field that it is copied from or to, as factor x value + offset."""

    variable: Variable
    field: str
    factor: float
    offset: float

    def to_fmu(self, value: float) -> Assignment:
        # A dead bus or line has no voltage or flow, and an FMU has no way to be told so.
        value = (0.0 if math.isnan(value) else value) * self.factor + self.offset
        if self.variable.type not in REALS:
            value = value != 0 if self.variable.type == "Boolean" else round(value, 0)
        try:
            return self.variable, [self.variable.typed(value)]
        except ValueError as error:
            raise DeviceError(str(error)) from None

    def from_fmu(self, value: float) -> float:
        if math.isnan(value) or (math.isinf(value) and self.field in ("p_kw", "q_kvar")):
            raise DeviceError(f"its output {self.variable.name} is {value}")
        return value * self.factor + self.offset


def input_port(fmu: Description, name: str, link: VariableLink, field: str, source: Measure | None) -> Port:
    """`source` is the unit of the signal or series, or None for a series that states none."""
    variable = _connectable(fmu.variable(name, "input"))
    if not variable.takes_steps:
        remedy = "Give it under parameters" if variable.takes_a_start else "Connect an input"
        raise InputError(InputIssue(f"{name} is no input of {fmu.name}, and cannot change during a run", remedy))
    own = measures.of_variable(variable, link.unit)
    if own and not source and own != Measure(own.base):  # such as W, where the series may as well be in kW
        problem = f"{name} is in {link.unit or variable.unit}, and the series {link.signal} states no unit"
        raise InputError(InputIssue(problem, f"Give the series its `unit`, or pass it as it is with unit: {PURE}"))
    factor, offset = _conversion(source, own, variable, link, source) if own and source else (1.0, 0.0)
    return Port(variable, field, factor * link.scale, offset)


def output_port(fmu: Description, name: str, link: VariableLink, field: str) -> Port:
    variable = _connectable(fmu.variable(name, "output"))
    if variable.causality == "input":
        raise InputError(InputIssue(f"{name} is an input of {fmu.name}", "Give it under inputs"))
    own, wanted = measures.of_variable(variable, link.unit), measures.of_signal(link.signal)
    is_as_it_comes = own and "." not in link.signal and wanted.base == PURE != own.base
    if not own or (is_as_it_comes and not link.signal.endswith(("soc", "_pu", "_percent"))):
        return Port(variable, field, link.scale, 0.0)
    factor, offset = _conversion(own, wanted, variable, link, wanted)
    return Port(variable, field, factor * link.scale, offset * link.scale)


def start_value(fmu: Description, name: str, given: Any) -> Assignment:
    """A parameter's value, which is in the FMU's own unit."""
    variable, values = fmu.variable(name, "parameter", "input"), given if isinstance(given, list) else [given]
    if not variable.takes_a_start or variable.type == "Binary" or variable.is_clocked:
        kind = variable.type if variable.takes_a_start else variable.causality
        raise InputError(InputIssue(f"{name} cannot be set, since it is of the kind '{kind}'", "Remove it"))
    if len(values) != (size := variable.size or 1):
        remedy = f"Give a list of {size}, row by row" if size > 1 else "Give one"
        raise InputError(InputIssue(f"{name} has {size} value{'s' * (size > 1)}, not {len(values)}", remedy))
    try:
        values = list(map(variable.typed, values))
    except ValueError as error:
        raise InputError(InputIssue(str(error), "Correct it")) from None
    low, high = variable.bounds
    if beyond := [value for value in values if not isinstance(value, str) and not low <= value <= high]:
        raise InputError(InputIssue(f"{name} cannot be {beyond[0]:g}", f"The FMU allows {low:g} to {high:g}"))
    return variable, values


def _connectable(variable: Variable) -> Variable:
    kinds = {"an array": variable.size, "clocked": variable.is_clocked}
    kinds[f"of type {variable.type}"] = variable.type in ("String", "Binary")
    if found := [kind for kind, applies in kinds.items() if applies]:
        problem = f"{variable.name} is {found[0]}, and a signal is one plain number"
        raise InputError(InputIssue(problem, "Export the model with a scalar variable for it"))
    return variable


def _conversion(
    source: Measure, target: Measure, variable: Variable, link: VariableLink, of_signal: Measure
) -> tuple[float, float]:
    if found := measures.converting(source, target):
        return found
    theirs = "is a pure number" if of_signal.base == PURE else f"is in {of_signal.base}"
    problem = f"{variable.name} is in {link.unit or variable.unit}, and {link.signal} {theirs}"
    remedy = f"Connect another signal, or convert it yourself with {{signal: ..., unit: {of_signal.base}, scale: ...}}"
    raise InputError(InputIssue(problem, remedy))
