"""The base class of a device on a bus."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

import cosim.device.roles as roles
from cosim.arrays import Floats
from cosim.device.base import Device
from cosim.device.fields import Kind, signal, state
from cosim.device.roles import Totals
from cosim.errors import InputIssue, suggest
from cosim.jit import Clock
from cosim.jit.inspection import names_used
from cosim.spec import Phases

Entries = dict[str, Any]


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
