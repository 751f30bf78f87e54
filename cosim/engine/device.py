"""The contracts of components and controllers.

A device class declares parameters (annotated, as in any pydantic model) and signals (see `fields`). An instance is its
immutable configuration. In a run the hooks get a live twin as `self`, whose numbers lie on the signal board.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from cosim.arrays import Floats
from cosim.engine.clock import Clock
from cosim.engine.fields import Declared, Kind, signal, state
from cosim.spec import Duration, Spec

if TYPE_CHECKING:
    from cosim.engine.setup import Setup
    from cosim.engine.totals import Totals

    _ModelMeta = type
else:
    _ModelMeta = type(BaseModel)

Entries = dict[str, Any]


def _is_behaviour(value: object) -> bool:
    """A method, a property, a validator or a signal: anything but a parameter's default."""
    return callable(value) or hasattr(value, "__get__") or isinstance(value, Declared)


class _DeviceMeta(_ModelMeta):
    """Spares a rule's author two pydantic rules: a signal may be annotated, and a parameter need not be."""

    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        inherited = {key: value for base in reversed(bases) for key, value in getattr(base, "declared", {}).items()}
        own = {key: value for key, value in namespace.items() if isinstance(value, Declared)}
        if "__annotate_func__" not in namespace:  # from Python 3.14 on, annotations are lazy and stay as written
            annotations = namespace.setdefault("__annotations__", {})
            for key in own:
                annotations.pop(key, None)
            for key, value in namespace.items():
                if not (key.startswith("_") or key in (*annotations, "model_config") or _is_behaviour(value)):
                    if field := next((f[key] for b in bases if key in (f := getattr(b, "model_fields", {}))), None):
                        annotations[key] = field.rebuild_annotation()
                    elif not any(key in getattr(base, "__class_vars__", ()) for base in bases):
                        annotations[key] = {int: float, float: float, bool: bool, str: str}.get(type(value), Any)
        cls: Any = super().__new__(mcs, name, bases, namespace, **options)
        cls.declared = {key: field for key, field in (inherited | own).items() if field.kind is not Kind.ABSENT}
        return cls


if TYPE_CHECKING:
    _Model = Spec
else:

    class _Model(Spec, metaclass=_DeviceMeta):
        model_config = ConfigDict(ignored_types=(Declared,))


class Device(_Model):
    """What components and controllers share."""

    model_config = ConfigDict(defer_build=True)
    declared: ClassVar[dict[str, Declared]]

    type: str = Field("", description="A built-in type, or `file.py:Class` or `package.module:Class` for your own.")

    def prepare(self, setup: "Setup") -> None:
        """Once, before the run, in Python: derive constants, set the initial state, feed series."""

    def labels(self) -> dict[str, list[str]]:
        """For a signal that numbers some cases: the name of each case, from 0."""
        return {}

    def tally(self, signals: Mapping[str, Floats], totals: "Totals") -> None:
        """For each chunk of steps, in Python: add this device's signals to the summary."""

    def summarise(self, totals: "Totals") -> None:
        """At the end, in Python: add the figures that need the whole run."""


class Component(Device):
    """A device on a bus. It says what it can do, and does what it is asked within that."""

    # What studies and islands may assume of its signals: see `cosim.engine.roles`.
    role: ClassVar[str] = ""
    # False for a meter or a composite, whose `p_kw` must not be counted again.
    injects: ClassVar[bool] = True
    # Parameters that are recorded as if they were signals.
    recorded: ClassVar[tuple[str, ...]] = ()

    bus: int | str | None = Field(None, description="A bus id or name. Not needed without a network.")
    in_service: bool = Field(True, description="False takes it off its bus.")

    p_kw = signal("Active power drawn from the bus.")
    q_kvar = signal("Reactive power drawn from the bus.")
    outage = state()  # 1 while an event has taken it out
    online = state(1.0)  # 0 while it is out of service, in an outage or on a dead bus
    on_grid = state(1.0)  # 0 then too, and in an island

    def parts(self, name: str) -> tuple[Entries, Entries]:
        """The components and controllers that a composite stands for, by name: devices, or scenario entries."""
        return {}, {}

    def offer(self, clock: Clock) -> None:
        """Publish demand, available generation and limits."""

    def dispatch(self, clock: Clock) -> None:
        """Set `p_kw` and `q_kvar` from the requests. It may be repeated, so it changes no state."""

    def commit(self, clock: Clock) -> None:
        """Advance the state. `p_kw` is final: an outage or an island may have changed it since `dispatch`."""


class Forecast(Spec):
    """How well a controller sees ahead."""

    kind: Literal["perfect", "persistence", "noise"] = Field(
        "perfect", description="The true values, those of the day before, or the true values with random errors."
    )
    error: float = Field(0.1, ge=0, description="For `noise`: the standard deviation, as a share of each value.")
    seed: int = Field(0, ge=0, description="For `noise`.")


class Controller(Device):
    """A rule. It reaches devices only through the signals that it reads and writes."""

    # True runs it after the network is solved, and again until its requests are still.
    settles: ClassVar[bool] = False
    # With several targets: True runs one copy for each, False drives them as one battery.
    per_target: ClassVar[bool] = False

    target: str | list[str] | None = Field(None, description="The device or devices that it drives.")
    priority: int | None = Field(
        None, description="Needed where rules write one signal: the higher runs later, and may overrule."
    )
    period: Duration | None = Field(
        None, description="How often it wakes; its requests hold in between. Whole days start at local midnight."
    )
    forecast: Forecast = Field(Forecast.model_construct(), description="How well it sees ahead.")

    def among(self, components: Mapping[str, Component]) -> Self:
        """This rule, once it has seen the scenario's components: for one that drives all devices of a role."""
        return self

    def control(self, clock: Clock) -> None:
        """Read signals and write requests."""
