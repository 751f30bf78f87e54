"""What the input checks of devices and sections may ask about a prepared scenario."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import numpy as np

from cosim.arrays import Floats
from cosim.device import Component, review, roles, signals_of
from cosim.device.fields import SETTINGS, Kind
from cosim.device.review import is_built_in
from cosim.engine.inputs import Inputs
from cosim.engine.own_power import GENERATORS, LOADS, remaining_terms
from cosim.scenario.groups import group_of
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.resilience import is_on_survival, shows_survival
from cosim.spec import kilo_spelling

_SECTIONS = ("components", "controllers", "network", "series", "events", "economics", "time")


class Review(review.Review):
    """A prepared scenario before its first step, seen from one place in it. Keys are relative to that place."""

    def __init__(self, scenario: Scenario, inputs: Inputs, fed: Mapping[str, Floats]) -> None:
        """The scenario is expanded. `fed` has all that varies in time, by the name of what it feeds."""
        self.scenario, self.inputs, self.timeline, self._fed = scenario, inputs, inputs.timeline, fed
        self.place = self.name = ""
        self.controllers, self.has_commitment = scenario.controllers, scenario.commitment is not None
        self.has_network = bool(scenario.network.source())
        self.components = {name: device for name, device in scenario.components.items() if device.in_service}
        self.grid = next(name for name, device in scenario.components.items() if device.role == roles.GRID)
        self.written = {name: signals_of(name, rule, Kind.WRITES) for name, rule in scenario.controllers.items()}
        self._changed = list(_changed_paths(scenario))
        self._powers: dict[str, Floats | None] = {}

    def at(self, place: str, name: str = "") -> "Review":
        """`name` is that of the device at the place."""
        moved = copy.copy(self)
        moved.place, moved.name = place, name
        return moved

    def is_fixed(self, *keys: str) -> bool:
        paths = [f"{key if key.partition('.')[0] in _SECTIONS else self._path(key)}." for key in keys]
        paths += [f"components.{words[1]}.{'.'.join(words[3:])}" for words in map(self._of_member, paths) if words]
        return not any(path.startswith(other) or other.startswith(path) for path in paths for other in self._changed)

    def varies_only(self, *paths: str) -> bool:
        return all(other.startswith(tuple(f"{path}." for path in paths)) for other in self._changed)

    def _of_member(self, path: str) -> list[str]:
        """The words of a path that leads to a member of a group, which changes when its group does."""
        words = path.split(".")
        return words if words[0] == "components" and group_of(self.scenario.components, ".".join(words[1:3])) else []

    def values(self, key: str, name: str = "") -> Floats:
        name = name or self.name
        if (fed := self._fed.get(f"{name}.{key}")) is not None:
            return fed
        value = getattr(self.scenario.components.get(name) or self.scenario.controllers.get(name), key, None)
        return np.array([value if isinstance(value, int | float) else 0.0], np.float64)

    def with_role(self, *wanted: str) -> dict[str, Component]:
        return {name: device for name, device in self.components.items() if device.injects and device.role in wanted}

    @property
    def stands_alone(self) -> bool:
        grid = self.scenario.components[self.grid]
        is_away = not (grid.in_service and getattr(grid, "connected", True))
        return is_away and self.is_fixed(*(f"components.{self.grid}.{key}" for key in ("connected", "in_service")))

    @property
    def keeps_its_supply(self) -> bool:
        switches = any(name.endswith(SETTINGS[2:]) for names in self.written.values() for name in names)
        cuts = any(event.close is None for event in self.scenario.events)
        cuts |= bool(self.scenario.resilience) or any(map(is_on_survival, self.scenario.expect))
        cuts |= shows_survival(self.scenario.size)
        return not (switches or cuts or self.stands_alone) and self.is_fixed("events", f"components.{self.grid}")

    def demand_of(self, load: str) -> Floats:
        return self.values("nominal_kw", load) * self.values("profile", load)

    def available_of(self, source: str) -> Floats:
        rated_kw, rated_kva = self.values("rated_kw", source), self.values("rated_kva", source)
        return np.minimum(rated_kw * self.values("output_pu", source), rated_kva if rated_kva < np.inf else rated_kw)

    def demand_kw(self) -> Floats | None:
        return self._total(roles.LOAD, self.demand_of, LOADS, 1.0)

    def net_load_kw(self) -> Floats | None:
        demand_kw, available_kw = self.demand_kw(), self._total(roles.SOURCE, self.available_of, GENERATORS, -1.0)
        return None if demand_kw is None or available_kw is None else demand_kw - available_kw

    def limits_at_grid(self) -> Iterator[tuple[str, float, float]]:
        """Each limit on the exchange with the grid: its name, its size in kW, and 1 for import or -1 for export."""
        for name, device in (*self.components.items(), *self.scenario.controllers.items()):
            for key, direction in device._limits_at_grid().items():
                if (limit_kw := float(self.values(key, name).max())) < np.inf:
                    yield f"{name}.{key}", limit_kw, direction

    def _total(self, role: str, power_of: Callable[[str], Floats], group: int, sign: float) -> Floats | None:
        if role not in self._powers:
            self._powers[role] = None
            if all(is_built_in(d) and not roles.is_flexible(d) for d in self.with_role(role, "").values()):
                own = remaining_terms(self.scenario, self.inputs)
                chosen = own.group == group
                sizes_kw = sign * np.bincount(own.shape[chosen] + 1, own.power_kva.real[chosen], len(own.shapes) + 1)
                shapes = zip(sizes_kw[1:], own.shapes.values(), strict=True)
                terms = [*map(power_of, self.with_role(role)), *(size * shape for size, shape in shapes if size)]
                self._powers[role] = cast(Floats, sum(terms, sizes_kw[:1]))
        return self._powers[role]


def _changed_paths(scenario: Scenario) -> Iterator[str]:
    paths = [path for changes in scenario.variants.values() for path in changes]
    paths += scenario.size.vary if scenario.size else ()
    for name in (name for event in scenario.events for name in event.set or ()):
        paths.append(f"{'controllers' if name.rpartition('.')[0] in scenario.controllers else 'components'}.{name}")
    for path in paths:
        owner, dot, key = path.rpartition(".")
        yield f"{owner}{dot}{kilo_spelling(key)[0]}."
