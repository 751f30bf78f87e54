"""A stored run and its network, as the words and the charts read them."""

import json
import math
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Floats, Ints
from cosim.device import roles
from cosim.formatting import counted
from cosim.results import Results
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU
from cosim.results.layout import STATUS, TABLES, goes_by_name
from cosim.scenario.schema import Scenario
from cosim.series.record import duration_label
from cosim.timeline import Timeline, wall_clock_s

_KINDS = {
    "line": "line",
    "trafo": "transformer",
    "trafo3w": "transformer",
    "impedance": "impedance",
    "reactor": "reactor",
    "capacitor": "capacitor",
    "switch": "switch",
}
_LEAST_PLACED = 0.8  # of the buses, for their coordinates to be used
_WIDEST_DEGREES = 5


class FeederShape:
    """A network's buses and branches, from the tables in a result file, and a place on the page for each bus.

    A bus or a branch is named by its position in the arrays. A three-winding transformer is two branches.
    """

    def __init__(self, tables: Mapping[str, NDArray[Any]], is_case: bool, by_name: bool = False) -> None:
        self._tables, self._is_case, self._by_name = tables, is_case, by_name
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
    def of(cls, tables: Mapping[str, NDArray[Any]], scenario: Mapping[str, Any], by_name: bool = False) -> Self | None:
        """None where there is nothing to draw."""
        is_case = str(scenario.get("network", {}).get("case")).startswith("case")
        return cls(tables, is_case, by_name) if any(path.endswith("/to_bus") for path in tables) else None

    def of_buses(self, column: str) -> Floats:
        return np.asarray(self._tables.get(f"network/bus/{column}", np.full(len(self.ids), np.nan)), float)

    @property
    def has_phases(self) -> bool:
        return "network/node/vm_min_pu" in self._tables

    def of_nodes(self, column: str) -> NDArray[Any]:
        return self._tables[f"network/node/{column}"]

    @property
    def labels(self) -> NDArray[Any]:
        """What a scenario calls each bus."""
        return self._tables["network/bus/name"] if self._by_name else self.ids

    @property
    def beyond_limits(self) -> Floats:
        """For each bus, by how much its voltage went beyond a limit. Negative if it stayed within; NaN if dead."""
        under = self.of_buses("lower_limit_pu") - self.of_buses("vm_min_pu")
        return np.asarray(np.fmax(under, self.of_buses("vm_max_pu") - self.of_buses("upper_limit_pu")))

    def of_branches(self, column: str, default: float = math.nan) -> Floats:
        columns = [
            self._tables.get(f"network/{kind}/{column}", np.full(len(self._tables[f"network/{kind}/id"]), default))
            for kind, _ in self._parts
        ]
        return np.concatenate(columns, dtype=float)

    def find_bus(self, bus: int | str) -> int | None:
        """By id or by name, as a scenario gives it."""
        if isinstance(bus := str(bus).lower() if self._by_name else bus, str):
            return next(iter(np.flatnonzero(self._tables["network/bus/name"] == bus).tolist()), None)
        return self.position.get(bus)

    def name(self, kind: str, place: int) -> str:
        """Such as "bus 17 (Mill Road)". `place` counts within the kind."""
        number, name = (str(self._tables[f"network/{kind}/{key}"][place]) for key in ("id", "name"))
        number = name if self._by_name or kind == "node" else number
        return f"{_KINDS.get(kind, kind)} {number}" + (f" ({name})" if name not in ("", number) else "")

    def name_extreme(self, bus: int, key: str) -> str:
        """Where a bus had its `vm_min_pu` or `vm_max_pu`. In an unbalanced network that is at one of its nodes."""
        if not self.has_phases:
            return self.name("bus", bus)
        of, neutral, vm_pu = map(self.of_nodes, ("bus", "neutral", key))
        return self.name(
            "node", int(np.argmax((of == self.ids[bus]) & (neutral == 0) & (vm_pu == self.of_buses(key)[bus])))
        )

    @cached_property
    def branch_names(self) -> list[str]:
        return [self.name(k, place) for k, _ in self._parts for place in range(len(self._tables[f"network/{k}/id"]))]

    @cached_property
    def tree(self) -> tuple[Ints, Ints, list[int]]:
        """Each bus's upstream bus (-1 at a root) and depth in branches; and all buses, from the roots outward."""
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
        """Whether the buses can be drawn on a map. The coordinates of a test case, such as case33bw, are not one."""
        if self._is_case and np.count_nonzero(self.closed) < len(self.ids):
            return False
        places = np.column_stack([self.of_buses("x"), self.of_buses("y")])
        known = places[np.isfinite(places).all(1)]
        return len(known) >= _LEAST_PLACED * len(places) and bool(np.ptp(known, axis=0).any())

    @cached_property
    def places(self) -> tuple[Floats, Floats]:
        return self._on_the_map() if self.has_coordinates else self._as_a_tree()

    def _on_the_map(self) -> tuple[Floats, Floats]:
        """Measured from a corner, since a chart keeps seven digits. A bus without a place lies on its upstream bus."""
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


class Run:
    """Reads whatever was recorded, one signal or one row of a table at a time."""

    def __init__(self, results: Results) -> None:
        self.results, self.summary, self.scenario = results, results.summary, results.scenario
        self.attributes = results.store.attributes()
        self.step_s, self.timezone = int(self.attributes["step_s"]), str(self.attributes["timezone"])
        self.devices: dict[str, dict[str, Any]] = json.loads(self.attributes["devices"])
        self._read: dict[str, Floats] = {}

    @property
    def steps(self) -> int:
        return len(self.results.index)

    def signal(self, name: str) -> Floats | None:
        """None if it was not recorded. `grid.import_kw` stands in for `network.import_kw`."""
        paths = self.results.store.paths
        found = next((n for n in (name, name.replace("network.", "grid.", 1)) if n in paths and n not in TABLES), None)
        if found is not None and found not in self._read:
            self._read[found] = np.asarray(self.results.values(found), np.float64)
        return None if found is None else self._read[found]

    def signals_of(self, role: str, field: str) -> dict[str, Floats]:
        """One signal of each device of a role, by the device's name, where it was recorded."""
        found = {name: self.signal(f"{name}.{field}") for name in self.named(role)}
        return {name: values for name, values in found.items() if values is not None}

    def total_of(self, role: str, field: str) -> Floats | None:
        """The sum of a signal over the devices of a role. None unless it was recorded for all of them."""
        found = self.signals_of(role, field)
        return sum(found.values(), np.zeros(self.steps)) if len(found) == len(self.named(role)) else None

    def by_throughput(self) -> list[str]:
        """The batteries, the busiest first, and a group as one. A battery's place here gives it its colour."""
        groups = {name: own["members"] for name, own in self.devices.items() if own.get("group_of") == roles.STORAGE}
        members = {member for names in groups.values() for member in names}
        shown = [
            *(name for name in groups if groups[name]),
            *(n for n in self.named(roles.STORAGE) if n not in members),
        ]
        return sorted(shown, key=lambda name: -self.summary.get(f"{name}.discharged_kwh", 0))

    def named(self, role: str) -> list[str]:
        return [name for name, device in self.devices.items() if device["role"] == role]

    def row(self, table: str, step: int) -> Floats | None:
        store = self.results.store
        return store.read(store.paths[table], step) if table in store.paths else None

    @cached_property
    def failed(self) -> Bools:
        return np.asarray(self.results.values(STATUS) != 0)

    @cached_property
    def feeder(self) -> FeederShape | None:
        """None for a single bus."""
        store = self.results.store
        tables = {path: store.read(path) for path in store.fixed if path.startswith("network/")}
        return FeederShape.of(tables, self.scenario, goes_by_name(store))

    @cached_property
    def edges(self) -> NDArray[np.datetime64]:
        """On the local clock: the start of each step, and the end of the last."""
        index = self.results.index
        index = index.append(index[-1:] + np.timedelta64(self.step_s, "s"))
        return np.asarray(index.tz_localize(None).to_numpy("datetime64[s]"))

    @property
    def currency(self) -> str:
        return str(self.scenario.get("economics", {}).get("currency", ""))

    @property
    def loading_limit_percent(self) -> float:
        return float(self.scenario.get("network", {}).get("loading_max_percent", 100))

    @property
    def period(self) -> str:
        return period_of(self.results)

    def when(self, step: int) -> str:
        return _stamp(self.edges[step])

    def violations(self) -> dict[str, Bools]:
        """By the summary key that counts them: the steps that break a limit, if the signal was recorded."""
        bounds = {
            "unserved_kwh": ("unserved_kw", UNSERVED_SLACK_KW),
            "voltage_violation_hours": ("voltage_excess_pu", VOLTAGE_SLACK_PU),
            "overload_hours": ("loading_max_percent", self.loading_limit_percent + LOADING_SLACK_PERCENT),
        }
        found = {key: (self.signal(f"network.{name}"), bound) for key, (name, bound) in bounds.items()}
        steps = {key: values > bound for key, (values, bound) in found.items() if values is not None}
        if "voltage_violation_hours" in steps:  # as in the summary, a step with no solution is a collapse
            steps["voltage_violation_hours"] |= self.failed
        return steps | {"failed_steps": self.failed}

    def moments(self) -> dict[str, int]:
        """The steps that a reader looks for, the most pressing first."""
        found = {"the first failed step": int(self.failed.argmax())} if self.failed.any() else {}
        for name, key, sign, floor in (
            ("most unserved demand", "unserved_kw", 1, UNSERVED_SLACK_KW),
            ("the worst voltage", "voltage_excess_pu", 1, VOLTAGE_SLACK_PU),
            ("the worst overload", "loading_max_percent", 1, self.loading_limit_percent + LOADING_SLACK_PERCENT),
            ("peak import", "import_kw", 1, UNSERVED_SLACK_KW),
            ("peak export", "import_kw", -1, UNSERVED_SLACK_KW),
        ):
            values = self.signal(f"network.{key}")
            if values is not None and (sign * values > floor).any():
                found[name] = int(np.nanargmax(sign * values))
        return found

    def times(self) -> dict[str, str]:
        """By summary key: when a limit was first broken, and when import and export were at their peak."""
        steps = {key: int(broken.argmax()) for key, broken in self.violations().items() if broken.any()}
        steps |= {f"{name.replace(' ', '_')}_kw": step for name, step in self.moments().items() if "peak" in name}
        return {key: self.when(step) for key, step in steps.items()}


def period_of(source: Results | Scenario) -> str:
    """The first and last moment on the local clock, and the steps."""
    if isinstance(source, Scenario):
        timeline = source.time.timeline()
    else:
        index, given = source.index, source.store.attributes()
        timeline = Timeline(int(index[0].timestamp()), int(given["step_s"]), len(index), str(given["timezone"]))
    ends = wall_clock_s(np.array([timeline.start_s, timeline.end_s]), timeline.timezone).astype("datetime64[s]")
    steps = f"{counted(timeline.steps, 'step')} of {duration_label(timeline.step_s)}"
    return f"{' to '.join(map(_stamp, ends))} ({timeline.timezone}), {steps}"


def _stamp(time: np.datetime64) -> str:
    return f"{time.item():%d %b %Y %H:%M:%S}".removeprefix("0").removesuffix(":00")


def varies(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known)) and float(np.ptp(known)) > 1e-9


def is_used(values: Floats) -> bool:
    return bool((np.abs(values) > 1e-6).any())
