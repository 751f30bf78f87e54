"""A network's shape, from the tables in a result file, and a place on the page for each bus."""

import math
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Floats, Ints

_KINDS = {
    "line": "line",
    "trafo": "transformer",
    "trafo3w": "transformer",
    "impedance": "impedance",
    "switch": "switch",
}
_LEAST_PLACED = 0.8  # of the buses, for their coordinates to be used
_WIDEST_DEGREES = 5


class FeederShape:
    """Buses and branches are positions in its arrays. A three-winding transformer is two branches."""

    def __init__(self, tables: Mapping[str, NDArray[Any]], is_case: bool) -> None:
        self._tables, self._is_case = tables, is_case
        self.ids: Ints = tables["network/bus/id"]
        self.position = {bus: place for place, bus in enumerate(self.ids.tolist())}
        self._parts = [
            (kind, end) for kind in _KINDS for end in ("to_bus", "third_bus") if f"network/{kind}/{end}" in tables
        ]
        pairs = [
            zip(*(tables[f"network/{k}/{key}"] for key in ("from_bus", end)), strict=True) for k, end in self._parts
        ]
        self.ends: Ints = np.array([[self.position[a], self.position[b]] for part in pairs for a, b in part], int)
        self.closed: Bools = self.of_branches("closed", 1) > 0
        self.sources: Ints = np.flatnonzero(self.of_buses("source") > 0)

    @classmethod
    def of(cls, tables: Mapping[str, NDArray[Any]], scenario: Mapping[str, Any]) -> Self | None:
        """None where there is nothing to draw."""
        is_case = str(scenario.get("network", {}).get("case")).startswith("case")
        return cls(tables, is_case) if any(path.endswith("/to_bus") for path in tables) else None

    def of_buses(self, column: str) -> Floats:
        return np.asarray(self._tables.get(f"network/bus/{column}", np.full(len(self.ids), np.nan)), float)

    def of_branches(self, column: str, default: float = math.nan) -> Floats:
        columns = [
            self._tables.get(f"network/{kind}/{column}", np.full(len(self._tables[f"network/{kind}/id"]), default))
            for kind, _ in self._parts
        ]
        return np.concatenate(columns, dtype=float)

    def find_bus(self, bus: int | str) -> int | None:
        """By id or by name, as a scenario gives it."""
        if isinstance(bus, str):
            return next(iter(np.flatnonzero(self._tables["network/bus/name"] == bus).tolist()), None)
        return self.position.get(bus)

    def name(self, kind: str, place: int) -> str:
        """Such as "bus 17 (Mill Road)". `place` counts within the kind."""
        number, name = (str(self._tables[f"network/{kind}/{key}"][place]) for key in ("id", "name"))
        return f"{_KINDS.get(kind, kind)} {number}" + (f" ({name})" if name not in ("", number) else "")

    @cached_property
    def branch_names(self) -> list[str]:
        return [self.name(k, place) for k, _ in self._parts for place in range(len(self._tables[f"network/{k}/id"]))]

    @cached_property
    def tree(self) -> tuple[Ints, Ints, list[int]]:
        """Each bus's upstream bus (-1 at a root), its branches from the root, and the buses from the roots out."""
        neighbours: list[list[int]] = [[] for _ in self.ids]
        for one, other in self.ends[self.closed].tolist():
            neighbours[one].append(other)
            neighbours[other].append(one)
        upstream, depth, order = [-1] * len(self.ids), [-1] * len(self.ids), []
        for roots in (self.sources.tolist(), *([bus] for bus in range(len(self.ids)))):
            queue = deque(root for root in roots if depth[root] < 0)
            for root in queue:
                depth[root] = 0
            while queue:
                order.append(bus := queue.popleft())
                for neighbour in neighbours[bus]:
                    if depth[neighbour] < 0:
                        upstream[neighbour], depth[neighbour] = bus, depth[bus] + 1
                        queue.append(neighbour)
        return np.array(upstream), np.array(depth), order

    @cached_property
    def has_coordinates(self) -> bool:
        """Those of case33bw and its like are no map but a layout, which tangles a radial feeder."""
        if self._is_case and np.count_nonzero(self.closed) < len(self.ids):
            return False
        places = np.column_stack([self.of_buses("x"), self.of_buses("y")])
        known = places[np.isfinite(places).all(1)]
        return len(known) >= _LEAST_PLACED * len(places) and bool(np.ptp(known, axis=0).any())

    @cached_property
    def places(self) -> tuple[Floats, Floats]:
        return self._on_the_map() if self.has_coordinates else self._as_a_tree()

    def _on_the_map(self) -> tuple[Floats, Floats]:
        """From one corner, since the page keeps seven digits. A bus without a place lies on the one that feeds it."""
        x, y = self.of_buses("x"), self.of_buses("y")
        known = np.isfinite(x + y)
        latitude, span = abs(y[known].mean()), max(np.ptp(x[known]), np.ptp(y[known]))
        is_degrees = span < _WIDEST_DEGREES and 2 * _WIDEST_DEGREES < latitude < 85 and abs(x[known]).max() <= 180
        x, y = (x - x[known].min()) * (math.cos(math.radians(latitude)) if is_degrees else 1), y - y[known].min()
        upstream, _, order = self.tree
        for bus in (bus for bus in order if not known[bus]):
            joined = self.ends[(self.ends == bus).any(1)].ravel()
            beside = upstream[bus] if upstream[bus] >= 0 else next(iter(joined[known[joined]]), known.argmax())
            x[bus], y[bus] = x[beside], y[beside]
        return x, y

    def _as_a_tree(self) -> tuple[Floats, Floats]:
        """The source is on the left. The largest branch runs straight on, and each other one gets a row of its own."""
        upstream, depth, order = self.tree
        size = np.ones(len(order), int)
        fed: dict[int, list[int]] = {}
        for bus in reversed(order):
            fed.setdefault(int(upstream[bus]), []).append(bus)
            if upstream[bus] >= 0:
                size[upstream[bus]] += size[bus]
        rows, row, waiting = np.zeros(len(order)), 0, fed[-1]
        while waiting:
            bus = waiting.pop()
            rows[bus] = row
            waiting += sorted(fed.get(bus, ()), key=size.__getitem__)
            row += bus not in fed
        return depth.astype(float), -rows
