"""How a device declares its signals. Each is one number, or a short array, in the state vector."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any, Literal, cast, overload

import numpy as np
import pandas as pd
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import core_schema

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.spec import Scaled, unquoted

# How the names of a network's settings end. They are whole numbers, and stay where they are put.
SETTINGS = (".tap_pos", ".step", ".closed", ".in_service")


class Kind(Enum):
    """What a declared field is. Each is explained at the function that declares it."""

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
    """What stands in a device's class for a field, until a run gives the field a place in the state vector.

    The functions below return it typed as a number or an array, since that is what a hook sees.
    """

    kind: Kind
    initial: float = 0.0
    meaning: str = ""
    path: str = ""  # of another device's signal; `{name}` stands for a parameter
    length: int = 0  # of a table; 0 is one number
    settable: tuple[float, float] | None = None  # the range within which a user may set it between steps
    each: bool = False  # an array with one number for each signal that the path names


def signal(meaning: str = "", *, initial: float = 0.0) -> float:
    """Declare a value that is recorded as ``NAME.FIELD``, and that other devices can read.

    It keeps its value from step to step, until a hook sets it.

    Parameters
    ----------
    meaning : str, optional
        What it is, in a few words.
    initial : float, default 0.0
        Its value before the first step.

    Returns
    -------
    float
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is a number.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class NightWatch(cosim.Controller):
    ...     is_night = cosim.signal("1 before 02:00.")
    ...
    ...     def control(self, clock):
    ...         self.is_night = clock.hour < 2
    >>> day = {"start": "2023-01-02", "duration": "3h"}
    >>> cosim.run({"time": day, "controllers": {"watch": NightWatch()}}).values("watch.is_night").tolist()
    [1.0, 1.0, 0.0]
    """
    return cast(float, Declared(Kind.SIGNAL, initial, meaning))


def settable_signal(meaning: str, low: float, high: float) -> float:
    """A built-in device's signal that a user may set between steps, within a range."""
    return cast(float, Declared(Kind.SIGNAL, meaning=meaning, settable=(low, high)))


def state(initial: float = 0.0) -> float:
    """Declare a value that a device keeps for itself from step to step. It is not recorded.

    Parameters
    ----------
    initial : float, default 0.0
        Its value before the first step.

    Returns
    -------
    float
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is a number.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class Meter(cosim.Controller):
    ...     import_kw = cosim.reads("grid.import_kw")
    ...     total_kwh = cosim.state()
    ...
    ...     def control(self, clock):
    ...         self.total_kwh += self.import_kw * clock.step_h
    >>> cosim.testing.drive(Meter(), {"import_kw": [2, 3]})["total_kwh"].tolist()
    [2.0, 5.0]
    """
    return cast(float, Declared(Kind.STATE, initial))


def scratch(initial: float = 0.0) -> float:
    """State that keeps its value from one pass of the control loop to the next, where `state` is put back."""
    return cast(float, Declared(Kind.SCRATCH, initial))


def table(length: int) -> Floats:
    """State that is a fixed number of values, such as a curve."""
    return cast(Floats, Declared(Kind.SCRATCH, length=length))


def request(meaning: str = "", *, default: float = 0.0) -> float:
    """Declare, in a component, what controllers may ask of it.

    Parameters
    ----------
    meaning : str, optional
        What it is, in a few words.
    default : float, default 0.0
        Its value in each step in which no controller asks for another.

    Returns
    -------
    float
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is a number.

    Examples
    --------
    >>> import cosim
    >>> class Pump(cosim.Component):
    ...     request_kw = cosim.request("Power to draw.", default=1.0)
    ...
    ...     def dispatch(self, clock):
    ...         self.p_kw = min(self.request_kw, 4.0)
    >>> day = {"start": "2023-01-02", "duration": "2h"}
    >>> cosim.run({"time": day, "components": {"pump": Pump()}}).values("pump.p_kw").tolist()
    [1.0, 1.0]
    """
    return cast(float, Declared(Kind.REQUEST, default, meaning))


def reads(path: str) -> float:
    """Declare that a device reads a signal of another device, or of the network.

    A controller sees prices, demand and limits as of this step, and states such as ``soc`` as of its start. It sees
    powers, flows and voltages as of the step before or, if it `settles`, as of this step.

    Parameters
    ----------
    path : str
        The signal's name, such as ``"grid.price_per_kwh"``. A name in braces stands for the device's parameter of that
        name, as in ``"{target}.soc"``. If that parameter is None, the value is NaN.

    Returns
    -------
    float
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is a number.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class BuyCheaply(cosim.Controller):
    ...     price = cosim.reads("grid.price_per_kwh")
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     def control(self, clock):
    ...         self.request_kw = 5.0 if self.price < 0.1 else 0.0
    >>> cosim.testing.drive(BuyCheaply(), {"price": [0.05, 0.3]})["request_kw"].tolist()
    [5.0, 0.0]
    """
    return cast(float, Declared(Kind.READS, float("nan"), path=path))


def writes(path: str) -> float:
    """Declare that a controller sets a component's request, or a setting of the network.

    When `control` begins, the attribute holds what controllers of lower priority have asked. Left alone, that stands.

    Parameters
    ----------
    path : str
        The name of the request or setting, such as ``"{target}.request_kw"`` or ``"trafo.0.tap_pos"``. A name in braces
        stands for the controller's parameter of that name.

    Returns
    -------
    float
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is a number.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class NeverDischarge(cosim.Controller):
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     def control(self, clock):
    ...         self.request_kw = max(self.request_kw, 0.0)
    >>> cosim.testing.drive(NeverDischarge(), {"request_kw": [-3, 4]})["request_kw"].tolist()
    [0.0, 4.0]
    """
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
    """Declare that a controller looks ahead at a signal, as that would go with no controllers and no events.

    The controller's own parameter ``forecast`` says how well it sees. Past the end of the run the last value holds.

    Parameters
    ----------
    path : str
        The signal's name, as for `reads`.
    steps : int
        How many steps it sees: the present one, and the ``steps - 1`` after it.

    Returns
    -------
    numpy.ndarray
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is an array.

    Raises
    ------
    InputError
        If `steps` is not a whole number from 1.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class BuyAtTheLow(cosim.Controller):
    ...     prices = cosim.forecast("grid.price_per_kwh", 2)
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     def control(self, clock):
    ...         self.request_kw = 5.0 if self.prices[0] < self.prices[1] else 0.0
    >>> cosim.testing.drive(BuyAtTheLow(), {"prices": [0.3, 0.1, 0.2]})["request_kw"].tolist()
    [0.0, 5.0, 0.0]
    """
    if not isinstance(steps, int) or steps < 1:
        raise InputError(InputIssue(f"A forecast of {path} cannot have {steps!r} steps", "Give a whole number from 1"))
    return cast(Floats, Declared(Kind.FORECAST, path=path, length=steps))


@overload
def random(distribution: Literal["uniform", "normal"] = ...) -> float: ...
@overload
def random(distribution: Literal["uniform", "normal"] = ..., *, count: int) -> Floats: ...
def random(distribution: Literal["uniform", "normal"] = "uniform", *, count: int | None = None) -> float | Floats:
    """Declare a random number that is new in each step.

    The class gains a parameter ``seed``, 0 by default, unless it has one. A number depends only on that seed, the names
    of the device and of this field, and the time of the step. So it is the same compiled or not, and after a resume.

    Parameters
    ----------
    distribution : {"uniform", "normal"}, default "uniform"
        Uniform between 0 and 1, or normal with a mean of 0 and a standard deviation of 1.
    count : int, optional
        Makes it an array of so many numbers.

    Returns
    -------
    float or numpy.ndarray
        A declaration, to be assigned to a name in the class. In a hook, that attribute of ``self`` is the draw.

    Raises
    ------
    InputError
        If the distribution is unknown, or `count` is not a whole number from 1.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class Unreliable(cosim.Controller):
    ...     chance = cosim.random()
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     def control(self, clock):
    ...         if self.chance < 0.1:
    ...             self.request_kw = 0.0
    >>> once, again = (cosim.testing.drive(Unreliable(seed=1), {"request_kw": [5] * 24}) for _ in range(2))
    >>> once.equals(again)
    True
    """
    if distribution not in ("uniform", "normal"):
        raise InputError(InputIssue(f"There is no distribution {distribution!r}", "Give 'uniform' or 'normal'"))
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(InputIssue(f"It cannot draw {count!r} random numbers", "Give a whole number from 1"))
    return cast(float, Declared(Kind[distribution.upper()], length=count or 0))


def _as_series(value: Any) -> Any:
    """An array has a value for each step of the run."""
    if not isinstance(value, np.ndarray) or value.ndim == 0:
        return value
    if value.ndim > 1 or value.dtype.kind not in "biuf" or not value.size:
        raise ValueError("an array must have one number for each step")
    series = pd.Series(value, dtype=float, copy=True)
    series.attrs["each_step"] = True
    return series


class NumberOrSeries:
    """Tells pydantic that a parameter takes a number, a series' name or a pandas Series."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        def validate(value: Any, as_number: Any) -> Any:
            if isinstance(value, dict):
                scaled = Scaled.model_validate({key: _as_series(item) for key, item in value.items()})
                if not isinstance(scaled.series, str | pd.Series):
                    raise ValueError("`series` takes the name of a series")
                return scaled
            value = _as_series(unquoted(value))
            return value if isinstance(value, str | Scaled | pd.Series) else as_number(value)

        def dump(value: Any) -> Any:
            return value.model_dump(exclude_unset=True) if isinstance(value, Scaled) else value

        serialization = core_schema.plain_serializer_function_ser_schema(dump)
        return core_schema.no_info_wrap_validator_function(validate, handler(source), serialization=serialization)

    def __get_pydantic_json_schema__(self, schema: core_schema.CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        scaled = {"type": "object", "properties": {"series": {"type": "string"}, "scale": {"type": "number"}}}
        return {"anyOf": [{"type": "number"}, {"type": "string"}, scaled]}


Varying = Annotated[float, NumberOrSeries()]
"""The type of a device's parameter that takes a number or a series.

A scenario gives it a number, the name of a series, ``{series: NAME, scale: FACTOR}`` or, from Python, a pandas Series
or a NumPy array with a value for each step.
In a hook it is always a number: the value in the present step. A series is converted to the unit that ends the
parameter's name.

Examples
--------
>>> import cosim, cosim.testing
>>> class Follow(cosim.Controller):
...     plan_kw: cosim.Varying = 0.0
...     request_kw = cosim.writes("{target}.request_kw")
...
...     def control(self, clock):
...         self.request_kw = self.plan_kw
>>> cosim.testing.drive(Follow(plan_kw="plan"), {"plan": [1, -2]})["request_kw"].tolist()
[1.0, -2.0]
"""
