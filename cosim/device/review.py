"""Input checks: how a device warns, before the run, of its own keys that cannot do what their author meant."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

from cosim.arrays import Floats
from cosim.device import Component, Controller, is_fmu
from cosim.notes import Note
from cosim.spec import Spec
from cosim.timeline import Timeline


class Review(Protocol):
    """A prepared scenario before its first step, seen from one place in it. Keys are relative to that place."""

    place: str  # such as `controllers.shaver`
    name: str  # of the device at the place
    timeline: Timeline
    grid: str  # the name of the grid connection
    components: Mapping[str, Component]  # those in service
    controllers: Mapping[str, Controller]
    written: Mapping[str, set[str]]  # for each controller, the signals that it writes
    has_network: bool
    has_commitment: bool

    @property
    def stands_alone(self) -> bool:
        """Whether the grid is disconnected in every step."""

    @property
    def keeps_its_supply(self) -> bool:
        """Whether nothing can cut a bus off from the grid."""

    def is_fixed(self, *keys: str) -> bool:
        """False if an event, a variant or a sizing study changes one of these, and so may give an input its effect."""

    def varies_only(self, *paths: str) -> bool:
        """Whether all that events, variants and a sizing study change lies within these whole dotted paths."""

    def values(self, key: str, name: str = "") -> Floats:
        """A device's parameter or fed signal at each step, or as one value if it is constant. 0 if it has none."""

    def with_role(self, *wanted: str) -> dict[str, Component]:
        """The components with one of these roles that are in service and exchange power with their bus."""

    def available_of(self, source: str) -> Floats:
        """What a PV or wind plant could generate, in kW."""

    def demand_kw(self) -> Floats | None:
        """The demand of all loads, the network's own too. None where only the run can tell."""

    def net_load_kw(self) -> Floats | None:
        """Demand less available generation, before losses and controllers. None where only the run can tell."""

    def most_loss_kw(self, flow_kw: Floats) -> float:
        """A generous bound on what the network loses of a flow, rounding included."""
        return float(abs(flow_kw).max()) * (0.25 if self.has_network else 1e-9)

    def idle(self, key: str, reason: str, remedy: str) -> Note:
        """A warning that a key has no effect."""
        return Note("idle_input", f"This has no effect, since {reason}", remedy, self._path(key))

    def overridden(self, key: str, text: str, remedy: str) -> Note:
        """A warning that a key is replaced, cut or rescaled."""
        return Note("overridden_input", text, remedy, self._path(key))

    def powerless(self, text: str, remedy: str) -> Note:
        """A warning that the controller at this place cannot act."""
        return Note("idle_controller", text, remedy, self.place)

    def _path(self, key: str) -> str:
        return f"{self.place}.{key}".strip(".")


_Check = TypeVar("_Check", bound=Callable[[Any, Review], Iterator[Note]])


def input_check(method: _Check) -> _Check:
    """Marks a method that yields notes on its own entry. It is called once before a user's run."""
    vars(method)["is_input_check"] = True
    return method


def is_built_in(entry: Spec) -> bool:
    """Whether an entry's model is cosim's own. A user's class or an FMU may do what no check knows."""
    return type(entry).__module__.startswith("cosim.") and not is_fmu(entry)


def lowest(values: Floats) -> float:
    """The least value. Unlike `min`, this does not bring a long run's series into memory as a whole."""
    return 0.0 - float((-values).max())
