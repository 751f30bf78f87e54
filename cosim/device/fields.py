"""How a device declares its signals. Each is one number (or a short table) on the signal board."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any, Literal, cast, overload

import pandas as pd
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import core_schema

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.spec import Scaled

# How the names of a network's settings end. They are whole numbers, and stay where they are put.
SETTINGS = (".tap_pos", ".step", ".closed", ".in_service")


class Kind(Enum):
    SIGNAL = auto()
    STATE = auto()
    SCRATCH = auto()
    REQUEST = auto()
    READS = auto()
    WRITES = auto()
    MIRRORS = auto()
    FORECAST = auto()
    ABSENT = auto()
    UNIFORM = auto()
    NORMAL = auto()


@dataclass(frozen=True)
class Declared:
    kind: Kind
    initial: float = 0.0
    meaning: str = ""
    path: str = ""  # of another device's signal; `{name}` stands for a parameter
    length: int = 0  # of a table; 0 is one number
    settable: tuple[float, float] | None = None  # the range within which a user may set it between steps
    each: bool = False  # an array with one number for each signal that the path names


def signal(meaning: str = "", *, initial: float = 0.0) -> float:
    """A value that others can read and that is recorded. It keeps its value from step to step."""
    return cast(float, Declared(Kind.SIGNAL, initial, meaning))


def settable_signal(meaning: str, low: float, high: float) -> float:
    """A built-in device's signal that a user may set between steps, within a range."""
    return cast(float, Declared(Kind.SIGNAL, meaning=meaning, settable=(low, high)))


def state(initial: float = 0.0) -> float:
    """A value that the device keeps for itself from step to step. It is not recorded."""
    return cast(float, Declared(Kind.STATE, initial))


def scratch(initial: float = 0.0) -> float:
    """State that is not put back when a settling rule runs again within a step."""
    return cast(float, Declared(Kind.SCRATCH, initial))


def table(length: int) -> Floats:
    """State that is a fixed number of values, such as a curve."""
    return cast(Floats, Declared(Kind.SCRATCH, length=length))


def request(meaning: str = "", *, default: float = 0.0) -> float:
    """What a component lets controllers ask of it. It returns to its default at each step."""
    return cast(float, Declared(Kind.REQUEST, default, meaning))


def reads(path: str) -> float:
    """Another signal, such as `grid.price_per_kwh` or `{target}.soc`. NaN if a parameter in the path is None."""
    return cast(float, Declared(Kind.READS, float("nan"), path=path))


def writes(path: str) -> float:
    """A component's request or a network setting. It arrives holding what rules of lower priority asked."""
    return cast(float, Declared(Kind.WRITES, path=path))


def reads_each(path: str) -> Floats:
    """For a built-in Python rule with a list in its path, such as `{target}.soc`: an array, in the list's order."""
    return cast(Floats, Declared(Kind.READS, float("nan"), path=path, each=True))


def writes_each(path: str) -> Floats:
    """For a built-in Python rule with a list in its path: an array of requests, in the list's order."""
    return cast(Floats, Declared(Kind.WRITES, path=path, each=True))


def mirrors(path: str, meaning: str = "") -> float:
    """Another signal, recorded under this device's name too. The step's hooks cannot use it."""
    return cast(float, Declared(Kind.MIRRORS, meaning=meaning, path=path))


def absent() -> float:
    """Takes away a signal that a base class declares."""
    return cast(float, Declared(Kind.ABSENT))


def forecast(path: str, steps: int) -> Floats:
    """What the controller's `forecast` expects of a signal in this step and the `steps - 1` after it."""
    if not isinstance(steps, int) or steps < 1:
        raise InputError(InputIssue(f"A forecast of {path} cannot have {steps!r} steps", "Give a whole number from 1"))
    return cast(Floats, Declared(Kind.FORECAST, path=path, length=steps))


@overload
def random(distribution: Literal["uniform", "normal"] = ...) -> float: ...
@overload
def random(distribution: Literal["uniform", "normal"] = ..., *, count: int) -> Floats: ...
def random(distribution: Literal["uniform", "normal"] = "uniform", *, count: int | None = None) -> float | Floats:
    """A new random number in each step, or an array of `count`: uniform between 0 and 1, or standard normal.

    It depends only on the device's parameter `seed`, the names of the device and of this field, and the step's time.
    """
    if distribution not in ("uniform", "normal"):
        raise InputError(InputIssue(f"There is no distribution {distribution!r}", "Give 'uniform' or 'normal'"))
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(InputIssue(f"It cannot draw {count!r} random numbers", "Give a whole number from 1"))
    return cast(float, Declared(Kind[distribution.upper()], length=count or 0))


class NumberOrSeries:
    """Tells pydantic that a parameter takes a number, a series' name or a pandas Series."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        def validate(value: Any, as_number: Any) -> Any:
            if isinstance(value, dict):
                scaled = Scaled.model_validate(value)
                if not isinstance(scaled.series, str | pd.Series):
                    raise ValueError("`series` takes the name of a series")
                return scaled
            return value if isinstance(value, str | Scaled | pd.Series) else as_number(value)

        def dump(value: Any) -> Any:
            return value.model_dump(exclude_unset=True) if isinstance(value, Scaled) else value

        serialization = core_schema.plain_serializer_function_ser_schema(dump)
        return core_schema.no_info_wrap_validator_function(validate, handler(source), serialization=serialization)

    def __get_pydantic_json_schema__(self, schema: core_schema.CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        scaled = {"type": "object", "properties": {"series": {"type": "string"}, "scale": {"type": "number"}}}
        return {"anyOf": [{"type": "number"}, {"type": "string"}, scaled]}


# In a hook it is a number: the value in the present step.
Varying = Annotated[float, NumberOrSeries()]
