"""All that the author of a device sees: the base classes of components and controllers, and `Setup`.

A device class declares parameters (annotated, as in any pydantic model) and signals (see `fields`). An object of the
class is an immutable configuration. In a run the hooks get a "twin" of it as `self`: an object with the same
attributes, whose numbers lie in the state vector.

Users may rely on what docs/how-to/writing-a-*.md name. The rest serves the built-in types.
"""

import functools
import itertools
import string
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator, model_validator

from cosim.arrays import Floats
from cosim.device import roles
from cosim.device.fields import Declared, Kind, signal, state
from cosim.device.roles import Totals
from cosim.errors import InputError, InputIssue, suggest
from cosim.jit import Clock
from cosim.jit.inspection import names_used
from cosim.spec import NOT_A_KEY, Duration, Phases, Spec

if TYPE_CHECKING:
    from cosim.series.windows import Window
    from cosim.timeline import Timeline

    _ModelMeta = type
else:
    _ModelMeta = type(BaseModel)


# Keys of every component, with their fields. A class may use such a key for something of its own.
_PLACING = {
    "phases": "on_phases",
    "connection": "connected_as",
    "each": "at_each",
    "share": "group_share",
    "seed": "group_seed",
}


def _is_behaviour(value: object) -> bool:
    """A method, a property, a validator or a signal: anything but a parameter's default."""
    return callable(value) or hasattr(value, "__get__") or isinstance(value, Declared)


def _annotate(namespace: dict[str, Any], bases: tuple[type, ...]) -> None:
    """Bring a class's annotations into the form that pydantic wants.

    A user may annotate a signal or a switch such as `settles`, which pydantic would take for a parameter. A user may
    also leave a parameter without annotation, which pydantic would refuse.
    """
    annotations = namespace.setdefault("__annotations__", {})
    parameters = _inherited(bases, "model_fields")
    switches = {key for base in bases for key in getattr(base, "__class_vars__", ())}
    for key, value in namespace.items():
        if isinstance(value, Declared) or key in switches:
            annotations.pop(key, None)
        elif not (key.startswith("_") or key in (*annotations, "model_config") or _is_behaviour(value)):
            plain = {int: float, float: float, bool: bool, str: str}.get(type(value), Any)
            annotations[key] = parameters[key].rebuild_annotation() if key in parameters else plain


def _inherited(bases: tuple[type, ...], table: str) -> dict[str, Any]:
    """The entries of one class-level dict, merged over the base classes."""
    return {key: value for base in reversed(bases) for key, value in getattr(base, table, {}).items()}


@functools.cache
def _seeded() -> type:
    """The base class that a device gains by declaring a random number."""

    class Seeded(BaseModel):
        seed: int = Field(0, ge=0, description="Chooses its random numbers.")

    return Seeded


def _has(bases: tuple[type, ...], field: str) -> bool:
    """Whether a class inherits this field under its key."""
    return bool(getattr(_inherited(bases, "model_fields").get(field), "alias", None))


@functools.cache
def _without(field: str) -> type:
    """The base class that a component gains by using the key of a field in `_PLACING` for something of its own."""
    fields: Any = {field: (Any, Field(Component.model_fields[field].default, description=NOT_A_KEY))}
    return create_model(f"Without_{field}", **fields)


class _DeviceMeta(_ModelMeta):
    """Lets a pydantic model declare signals beside its parameters, and refuses a class that could not work."""

    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        if "__init__" in namespace:
            raise InputError(
                InputIssue(f"{name} has an __init__", "Declare parameters in the class, and set up in prepare")
            )
        own = {key: value for key, value in namespace.items() if isinstance(value, Declared)}
        every = _inherited(bases, "declared") | own
        declared = {key: field for key, field in every.items() if field.kind is not Kind.ABSENT}
        is_random = any(field.kind in (Kind.UNIFORM, Kind.NORMAL) for field in own.values())
        names = {*namespace, *namespace.get("__annotations__", ()), *_inherited(bases, "model_fields")}
        if is_random and "seed" not in names:
            bases, names = (*bases, _seeded()), {*names, "seed"}
        bases = (*(_without(field) for key, field in _PLACING.items() if key in names and _has(bases, field)), *bases)
        if "__annotate_func__" not in namespace:  # from Python 3.14 on, annotations are lazy and stay as written
            _annotate(namespace, bases)
        if taken := declared.keys() & {*_inherited(bases, "model_fields"), *namespace.get("__annotations__", ())}:
            raise InputError(InputIssue(f"{name}.{min(taken)} would be both a parameter and a signal", "Rename yours"))
        cls: Any = super().__new__(mcs, name, bases, namespace, **options)
        cls.declared = declared
        if issues := list(getattr(cls, "_class_issues", tuple)()):
            raise InputError(*issues)
        return cls


if TYPE_CHECKING:
    Declaring: TypeAlias = Spec
else:

    class Declaring(Spec, metaclass=_DeviceMeta):
        model_config = ConfigDict(ignored_types=(Declared,))


Entries = dict[str, Any]


class Device(Declaring):
    """What components and controllers share."""

    model_config = ConfigDict(defer_build=True)
    declared: ClassVar[dict[str, Declared]]

    type: str = Field("", description="A built-in type, or `file.py:Class` or `package.module:Class` for your own.")

    def prepare(self, setup: "Setup") -> None:
        """Set the device up: derive constants, set the initial state, feed series.

        It runs in Python, once before each run. Attributes that it sets are there for the hooks that are not compiled.

        Parameters
        ----------
        setup : Setup
            Gives a parameter's value at each step (``setup.values``), and makes a field follow an array
            (``setup.feed``).
        """

    def labels(self) -> dict[str, list[str]]:
        """For a signal that numbers some cases: the name of each case, from 0."""
        return {}

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        """For each chunk of steps, in Python: add this device's signals to the summary."""

    def summarise(self, totals: Totals) -> None:
        """At the end, in Python: add the figures that need the whole run."""

    def _tallied(self) -> tuple[str, ...]:
        """Its parameters and states that `tally` can see, though they are not recorded."""
        return ()

    def _limits_at_grid(self) -> dict[str, float]:
        """Its parameters that limit the exchange with the grid, each with 1 for import or -1 for export."""
        return {}


class Component(Device):
    """The base class of a device on a bus, such as a load, a PV plant or a battery.

    A subclass declares its parameters as annotated class attributes, and its signals with `request`, `signal`,
    `state`, `reads` and `random`. It has no ``__init__``. Each step calls its hooks `offer`, `dispatch` and `commit`,
    of which only `dispatch` is required. A scenario names it as ``type: file.py:Class``, or holds an object of it.
    Parameters are given by keyword.

    Attributes
    ----------
    bus : int or str, optional
        A bus id or name. Not needed without a network.
    phases : list of int or str, optional
        On an unbalanced network: the phases that share its power equally. By default all of its bus's.
    connection : {"wye", "delta"}, default "wye"
        On an unbalanced network: from phase to neutral, or between phases.
    each : str or list, optional
        Makes it a group, with a member at each of some of the network's own elements or buses, such as ``"load.*"``.
    share, seed : optional
        The share of those places that get a member, and the whole number that chooses them.
    per_element_kw : list of str, optional
        A group's keys that are given for each kW of a member's element.
    in_service : bool, default True
        False takes it off its bus.
    p_kw : float
        Active power drawn from the bus. Negative gives power.
    q_kvar : float
        Reactive power drawn from the bus.

    Raises
    ------
    InputError
        When a subclass is defined that could not work, such as one with an ``__init__`` or with `writes`.

    Examples
    --------
    >>> import cosim
    >>> class Heater(cosim.Component):
    ...     power_kw: float = 2.0
    ...
    ...     def dispatch(self, clock):
    ...         self.p_kw = self.power_kw if clock.hour < 6 else 0.0
    >>> day = {"start": "2023-01-02", "duration": "1d"}
    >>> cosim.run({"time": day, "components": {"heater": Heater(power_kw=3)}}).summary["import_kwh"]
    18.0
    """

    # What studies and islands may assume of its signals: see `roles`.
    role: ClassVar[str] = ""
    # False for a meter or a composite, whose `p_kw` must not be counted again.
    injects: ClassVar[bool] = True
    # Parameters that are recorded as if they were signals.
    recorded: ClassVar[tuple[str, ...]] = ()

    bus: int | str | None = Field(None, description="A bus id or name. Not needed without a network.")
    on_phases: Phases | None = Field(
        None,
        alias="phases",
        description="On an unbalanced network: the phases that share its power equally, as numbers or as a, b and c. "
        "By default all of its bus's.",
    )
    connected_as: Literal["wye", "delta"] = Field(
        "wye", alias="connection", description="On an unbalanced network: from phase to neutral, or between phases."
    )
    at_each: int | str | list[int | str] | None = Field(
        None,
        alias="each",
        description="In place of `bus`, makes it a [group](scenarios.md#groups) with a member at each of these: the "
        "network's own elements, such as `load.*`, buses, or the members of another group.",
    )
    group_share: float | None = Field(
        None, alias="share", ge=0, le=1, description="With `each`: the share of those places that get a member."
    )
    group_seed: int | None = Field(None, alias="seed", ge=0, description="With `share`: chooses them. By default 0.")
    per_element_kw: list[str] | None = Field(
        None, description="With `each`: keys, such as `rated_kw`, that are given for each kW of a member's element."
    )
    in_service: bool = Field(True, description="False takes it off its bus.")

    p_kw = signal("Active power drawn from the bus.")
    q_kvar = signal("Reactive power drawn from the bus.")
    outage = state()  # 1 while an event has taken it out
    online = state(1.0)  # 0 while it is out of service, in an outage or on a dead bus
    on_grid = state(1.0)  # 0 then too, and in an island

    @field_validator("bus", mode="before")
    @classmethod
    def _is_not_a_node(cls, bus: Any) -> Any:
        if isinstance(bus, float) and bus % 1 > 0:
            raise ValueError(f"{bus} is no bus. Give the bus alone, and its phase under phases, or quote a name")
        return bus

    @model_validator(mode="after")
    def _can_be_a_group(self) -> Self:
        if self.at_each is None:
            keys = {"share": self.group_share, "seed": self.group_seed, "per_element_kw": self.per_element_kw}
            if idle := [key for key, value in keys.items() if value is not None]:
                raise ValueError(f"{idle[0]} has an effect only in a group. Give `each`, or remove it")
        elif self.bus is not None:
            raise ValueError("both bus and each are given. Keep one")
        elif self.role == roles.GRID:
            raise ValueError("there is only one grid. Remove each")
        return self

    @classmethod
    def _class_issues(cls) -> Iterator[InputIssue]:
        for key, field in cls.declared.items():
            if field.kind in (Kind.WRITES, Kind.FORECAST) or field.each:
                yield InputIssue(f"{cls.__name__}.{key} is what only a rule can declare", "Move it to a Controller")
        if not cls.role:
            return
        if cls.role not in roles.NEEDS:
            yield InputIssue(f"There is no role '{cls.role}'", suggest(cls.role, roles.NEEDS))
        elif missing := [key for key in roles.NEEDS[cls.role] if key not in cls.model_fields and not hasattr(cls, key)]:
            yield InputIssue(
                f"{cls.__name__} has the role '{cls.role}', but no {', '.join(missing)}", "Add what is missing"
            )
        if cls.tally is not Component.tally and "tally" not in names_used(cls.tally):
            remedy = "Begin it with super().tally(signals, totals)"
            yield InputIssue(f"{cls.__name__}.tally would leave its energy out of the summary", remedy)

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        roles.tally_energy(self.role, signals, totals)

    def _voltage_shares(self) -> tuple[float, float]:
        """The shares of its power that are a constant impedance and a constant current."""
        return 0.0, 0.0

    def parts(self, name: str) -> tuple[Entries, Entries]:
        """The components and controllers that a composite stands for, by name: devices, or scenario entries."""
        return {}, {}

    def offer(self, clock: Clock) -> None:
        """Set the signals that say what the component needs or can do, before the controllers run.

        These are such as its demand, its available power and its limits.

        Parameters
        ----------
        clock : Clock
            The present step: its number, length and time.
        """

    def dispatch(self, clock: Clock) -> None:
        """Set ``self.p_kw`` and ``self.q_kvar`` from the requests, before the network is solved.

        The control loop may call it several times in a step, so it must not change any state.

        Parameters
        ----------
        clock : Clock
            The present step: its number, length and time.
        """

    def commit(self, clock: Clock) -> None:
        """Advance the state to the end of the step, once the network is solved.

        ``self.p_kw`` is final, and must not be set here. An outage or an island may have changed it since `dispatch`.

        Parameters
        ----------
        clock : Clock
            The present step: its number, length and time.
        """


class Forecast(Spec):
    """How well a controller sees ahead."""

    kind: Literal["perfect", "persistence", "noise"] = Field(
        "perfect", description="The true values, those of the day before, or the true values with random errors."
    )
    error: float = Field(0.1, ge=0, description="For `noise`: the standard deviation, as a share of each value.")
    seed: int = Field(0, ge=0, description="For `noise`.")

    @model_validator(mode="after")
    def _errs_only_with_noise(self) -> Self:
        if "kind" not in self.model_fields_set and self.model_fields_set:
            raise ValueError(f"{min(self.model_fields_set)} has no effect on a perfect forecast. Add kind: noise")
        return self


class Controller(Device):
    """The base class of a controller, which reads signals and writes requests to components.

    A subclass declares its parameters as annotated class attributes, and its signals with `reads`, `writes`,
    `forecast`, `signal`, `state` and `random`. It has no ``__init__``, and does its work in `control`. A scenario names
    it as ``type: file.py:Class``, or holds an object of it. Parameters are given by keyword.

    Attributes
    ----------
    target : str or list of str, optional
        The device or devices that it drives. In a signal's path it is written ``{target}``.
    priority : int, optional
        Needed where controllers write one signal. The higher runs later, and may overrule the lower.
    period : str, optional
        How often it wakes, such as ``"15min"``. Its requests hold in between. By default it wakes at every step.
    forecast : dict, optional
        How well it sees ahead: a ``kind`` (``"perfect"``, ``"persistence"`` or ``"noise"``), and for noise an ``error``
        and a ``seed``.
    settles : bool
        Set it to True in the class to join the control loop: `control` then sees this step's power flow, and runs again
        until the requests converge.
    per_target : bool
        Set it to True in the class to get one controller for each of several targets. Otherwise several batteries are
        read and driven as one.

    Raises
    ------
    InputError
        When a subclass is defined that could not work, such as one with an ``__init__`` or with a `request`.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class KeepCharged(cosim.Controller):
    ...     least_soc: float = 0.5
    ...     soc = cosim.reads("{target}.soc")
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     def control(self, clock):
    ...         self.request_kw = 5.0 if self.soc < self.least_soc else 0.0
    >>> cosim.testing.drive(KeepCharged(target="bess"), {"soc": [0.2, 0.8]})["request_kw"].tolist()
    [5.0, 0.0]
    """

    # True runs it after the network is solved, and again until its requests converge.
    settles: ClassVar[bool] = False
    # With several targets: True runs one copy for each, False drives them as one battery.
    per_target: ClassVar[bool] = False
    # True if it makes forecasts of its own, without declaring them.
    plans_ahead: ClassVar[bool] = False

    target: str | list[str] | None = Field(None, description="The device or devices that it drives.")
    priority: int | None = Field(
        None, description="Needed where rules write one signal: the higher runs later, and may overrule."
    )
    period: Duration | None = Field(
        None, description="How often it wakes; its requests hold in between. Whole days start at local midnight."
    )
    forecast: Forecast = Field(Forecast.model_construct(), description="How well it sees ahead.")

    @classmethod
    def _class_issues(cls) -> Iterator[InputIssue]:
        for key, field in cls.declared.items():
            if field.kind is Kind.REQUEST:
                yield InputIssue(
                    f"{cls.__name__}.{key} is a request, which only a component has", "Use writes or signal"
                )

    @model_validator(mode="after")
    def _can_forecast(self) -> Self:
        paths = [field.path for field in self.declared.values() if field.kind is Kind.FORECAST]
        if self.forecast.kind != "perfect" and not (paths or self.plans_ahead):
            raise ValueError("this rule does not look ahead, so a forecast has no effect. Remove it")
        for key in {key for path in paths for _, key, _, _ in string.Formatter().parse(path) if key}:
            names = getattr(self, key, None)
            if isinstance(names, list) and len(names) > 1 and not (key == "target" and self.per_target):
                raise ValueError(f"a forecast is of one signal, but {key} has several names. Give one")
        return self

    def among(self, components: Mapping[str, Component], controllers: Mapping[str, "Controller"]) -> Self:
        """A copy of this controller that knows the other entries of the scenario, if its signals depend on them."""
        return self

    def control(self, clock: Clock) -> None:
        """Read signals and write requests, all as attributes of ``self``. It returns nothing.

        It runs once in each step in which the controller is awake or, with `settles`, once in each pass of the control
        loop. Each pass starts from the signals and state that the step began with.

        Parameters
        ----------
        clock : Clock
            The present step: its number, length and time.
        """

    def _replaced_requests(self) -> tuple[str, ...]:
        """The requests that it sets at every step, whatever a controller of lower priority has asked."""
        return ()


class Setup(Protocol):
    """What a device is given in `prepare`. Users may rely on `values` and `feed`; the rest serves the built-in types.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class Tapered(cosim.Controller):
    ...     cap_kw: cosim.Varying = 10.0
    ...     half_kw = cosim.signal()
    ...
    ...     def prepare(self, setup):
    ...         setup.feed("half_kw", setup.values("cap_kw") / 2)
    ...
    ...     def control(self, clock):
    ...         pass
    >>> cosim.testing.drive(Tapered(cap_kw="cap"), {"cap": [10, 30]})["half_kw"].tolist()
    [5.0, 15.0]
    """

    @property
    def name(self) -> str:
        """The name of the device that is being prepared."""

    @property
    def timeline(self) -> "Timeline":
        """The steps of the run."""

    @property
    def components(self) -> Mapping[str, Component]:
        """All components of the scenario, with the parts of each composite."""

    @property
    def controllers(self) -> Mapping[str, Controller]:
        """All controllers of the scenario. One with `per_target` is there once for each target."""

    def values(self, parameter: str) -> Floats:
        """Get a parameter's value at each step.

        Parameters
        ----------
        parameter : str
            The name of one of the device's parameters. It may hold a number or a series.

        Returns
        -------
        numpy.ndarray
            One value for each step, in the unit that ends the parameter's name.
        """

    def feed(self, field: str, values: Any) -> None:
        """Make a field follow an array: at the start of each step it is set to that step's value.

        Parameters
        ----------
        field : str
            The name of one of the device's signals, states or numeric parameters.
        values : array_like
            One value for each step.

        Raises
        ------
        InputError
            If there is no such field, or the number of values is wrong.
        """

    def share_of(self, window: "Window") -> Floats:
        """The share of each step, from 0 to 1, that lies within a window of time."""

    def is_set_by_event(self, *parameters: str) -> bool:
        """Whether an event changes one of these parameters of the device during the run."""


def signal_names(path: str, name: str, config: Device) -> list[str]:
    """The signals that a path such as `{target}.soc` names, for the device with this name and these parameters.

    There are none if a parameter in the path is None, and several if one is a list.
    """
    path = path.replace("{name}", name)
    keys = [key for _, key, _, _ in string.Formatter().parse(path) if key]
    for key in keys:
        if not hasattr(config, key):
            raise InputError(
                InputIssue(f"The path '{path}' names no parameter", suggest(key, type(config).model_fields))
            )
    values = [getattr(config, key) for key in keys]
    choices = [[] if v is None else dict.fromkeys(v) if isinstance(v, list) else [v] for v in values]
    return [path.format(**dict(zip(keys, choice, strict=True))) for choice in itertools.product(*choices)]


def signals_of(name: str, controller: Controller, kind: Kind) -> set[str]:
    """The names of the signals that a controller reads, or writes."""
    paths = (field.path for field in controller.declared.values() if field.kind is kind)
    return {signal for path in paths for signal in signal_names(path, name, controller)}
