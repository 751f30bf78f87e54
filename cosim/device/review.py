"""How a device, or a section of the scenario, finds its own inputs that cannot do what their author meant."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from cosim.arrays import Floats
from cosim.device import Component, Controller, roles
from cosim.device.fields import SETTINGS, Kind
from cosim.engine.inputs import Inputs
from cosim.engine.instances import signal_names
from cosim.engine.own_power import GENERATORS, LOADS, own_terms
from cosim.notes import Note
from cosim.spec import Spec, kilo_spelling

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

_SECTIONS = ("components", "controllers", "network", "series", "events", "economics", "time")


class Review:
    """A prepared scenario before its first step, seen from one place in it. Keys are relative to that place."""

    def __init__(self, scenario: "Scenario", inputs: Inputs, fed: Mapping[str, Floats]) -> None:
        """The scenario is expanded. `fed` has all that varies in time, by the name of what it feeds."""
        self.scenario, self.inputs, self.timeline, self._fed = scenario, inputs, inputs.timeline, fed
        self.place = self.name = ""
        self.has_network = bool(scenario.network.source())
        self.components = {name: device for name, device in scenario.components.items() if device.in_service}
        self.grid = next(name for name, device in scenario.components.items() if device.role == roles.GRID)
        self.written = {name: signals_of(name, rule, Kind.WRITES) for name, rule in scenario.controllers.items()}
        self._changed = list(_changed_paths(scenario))
        self._powers: dict[str, Floats | None] = {}

    def at(self, place: str, name: str = "") -> "Review":
        """`name` is that of the device at the place."""
        review = copy.copy(self)
        review.place, review.name = place, name
        return review

    def idle(self, key: str, reason: str, remedy: str) -> Note:
        return Note("idle_input", f"This has no effect, since {reason}", remedy, self._path(key))

    def overridden(self, key: str, text: str, remedy: str) -> Note:
        return Note("overridden_input", text, remedy, self._path(key))

    def powerless(self, text: str, remedy: str) -> Note:
        return Note("idle_controller", text, remedy, self.place)

    def is_fixed(self, *keys: str) -> bool:
        """False if an event, a variant or a sizing study changes one of these, and so may give an input its effect."""
        paths = [f"{key if key.partition('.')[0] in _SECTIONS else self._path(key)}." for key in keys]
        return not any(path.startswith(other) or other.startswith(path) for path in paths for other in self._changed)

    def values(self, key: str, name: str = "") -> Floats:
        """A device's parameter or fed signal at each step, or as one value if it is constant. 0 if it has none."""
        name = name or self.name
        if (fed := self._fed.get(f"{name}.{key}")) is not None:
            return fed
        value = getattr(self.scenario.components.get(name) or self.scenario.controllers.get(name), key, None)
        return np.array([value if isinstance(value, int | float) else 0.0], np.float64)

    def with_role(self, *wanted: str) -> dict[str, Component]:
        """Of the components that are in service and exchange power with their bus."""
        return {name: device for name, device in self.components.items() if device.injects and device.role in wanted}

    @property
    def stands_alone(self) -> bool:
        """Whether the grid is away in every step."""
        grid = self.scenario.components[self.grid]
        is_away = not (grid.in_service and getattr(grid, "connected", True))
        return is_away and self.is_fixed(*(f"components.{self.grid}.{key}" for key in ("connected", "in_service")))

    @property
    def keeps_its_supply(self) -> bool:
        """Whether nothing can cut a bus off from the grid."""
        switches = any(name.endswith(SETTINGS[2:]) for names in self.written.values() for name in names)
        cuts = any(event.close is None for event in self.scenario.events)
        return not (switches or cuts or self.stands_alone) and self.is_fixed("events", f"components.{self.grid}")

    def demand_of(self, load: str) -> Floats:
        return self.values("nominal_kw", load) * self.values("profile", load)

    def available_of(self, source: str) -> Floats:
        rated_kw, rated_kva = self.values("rated_kw", source), self.values("rated_kva", source)
        return np.minimum(rated_kw * self.values("output_pu", source), rated_kva if rated_kva < np.inf else rated_kw)

    def demand_kw(self) -> Floats | None:
        """Of all loads, the network's own too. None where only the run can tell."""
        return self._total(roles.LOAD, self.demand_of, LOADS, 1.0)

    def net_load_kw(self) -> Floats | None:
        """Demand less available generation, before losses and controllers. None where only the run can tell."""
        demand_kw, available_kw = self.demand_kw(), self._total(roles.SOURCE, self.available_of, GENERATORS, -1.0)
        return None if demand_kw is None or available_kw is None else demand_kw - available_kw

    def most_loss_kw(self, flow_kw: Floats) -> float:
        """A generous bound on what the network loses of a flow, rounding included."""
        return float(abs(flow_kw).max()) * (0.25 if self.has_network else 1e-9)

    def _total(self, role: str, power_of: Callable[[str], Floats], group: int, sign: float) -> Floats | None:
        if role not in self._powers:
            self._powers[role] = None
            if all(map(is_built_in, self.with_role(role, "").values())):
                own = own_terms(self.scenario.network, self.inputs)
                chosen = own.group == group
                sizes_kw = sign * np.bincount(own.shape[chosen] + 1, own.power_kva.real[chosen], len(own.shapes) + 1)
                shapes = zip(sizes_kw[1:], own.shapes.values(), strict=True)
                terms = [*map(power_of, self.with_role(role)), *(size * shape for size, shape in shapes if size)]
                self._powers[role] = cast(Floats, sum(terms, sizes_kw[:1]))
        return self._powers[role]

    def _path(self, key: str) -> str:
        return f"{self.place}.{key}".strip(".")


_Check = TypeVar("_Check", bound=Callable[[Any, Review], Iterator[Note]])


def input_check(method: _Check) -> _Check:
    """Marks a method that yields notes on its own entry. It is called once before a user's run."""
    vars(method)["is_input_check"] = True
    return method


def is_built_in(entry: Spec) -> bool:
    """A user's own class may give any key a meaning that the checks do not know."""
    return type(entry).__module__.startswith("cosim.")


def signals_of(name: str, rule: Controller, kind: Kind) -> set[str]:
    """The names of the signals that a controller reads, or writes."""
    paths = (field.path for field in rule.declared.values() if field.kind is kind)
    return {signal for path in paths for signal in signal_names(path, name, rule)}


def lowest(values: Floats) -> float:
    """Unlike `min`, this does not bring a long run's series into memory as a whole."""
    return 0.0 - float((-values).max())


def _changed_paths(scenario: "Scenario") -> Iterator[str]:
    paths = [path for changes in scenario.variants.values() for path in changes]
    paths += scenario.size.vary if scenario.size else ()
    for name in (name for event in scenario.events for name in event.set or ()):
        paths.append(f"{'controllers' if name.rpartition('.')[0] in scenario.controllers else 'components'}.{name}")
    for path in paths:
        owner, dot, key = path.rpartition(".")
        yield f"{owner}{dot}{kilo_spelling(key)[0]}."
