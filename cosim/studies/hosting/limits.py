"""A network's limits, element by element, and how near a run comes to each."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats, Ints
from cosim.device import roles
from cosim.device.roles import Totals
from cosim.engine.system import System
from cosim.errors import InputError, InputIssue
from cosim.network.model import bus_label, terminal_labels
from cosim.notes import Note
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU, with_slack_kw
from cosim.scenario.sections.hosting import HostingSpec

POWER_FLOW, CONTROL_LOOP = "power_flow", "control_loop"


class LimitKind(NamedTuple):
    """One kind of limit. It is broken where `sign * value` is above `bound`."""

    name: str
    table: str  # a table of the result buffers, or else a signal
    sign: int
    bound: Floats  # [element], with the slack for rounding; infinite where there is no limit
    elements: list[str]


@dataclass
class NetworkLimits:
    """All limits. Each element's limit of each kind is one row, numbered in the order of `kinds`."""

    kinds: list[LimitKind]
    # By kind: a bit for each element and step that does not count, since the base case breaks the limit there.
    exempt: dict[str, NDArray[np.uint8]] = field(default_factory=dict)

    @classmethod
    def of(cls, system: System, spec: HostingSpec) -> "NetworkLimits":
        return cls(list(_kinds(system, spec)))

    def row(self, number: int) -> tuple[str, str]:
        """Its limit and its element."""
        for kind in self.kinds:
            if number < len(kind.elements):
                return kind.name, kind.elements[number]
            number -= len(kind.elements)
        raise IndexError(number)


def _kinds(system: System, spec: HostingSpec) -> Iterator[LimitKind]:
    network, buffers = system.inputs.network, system.buffers
    buses = [f"bus.{bus_label(network, bus)}" for bus in range(len(network.buses.id))]
    table, places, lowest, highest = "vm_pu", buses, buffers.vm_min_pu, buffers.vm_max_pu
    if terminals := network.terminals:
        table, places = "node_vm_pu", [f"node.{label}" for label in terminal_labels(network)]
        lowest = np.where(terminals.is_neutral, -np.inf, lowest[terminals.bus])
        highest = np.where(terminals.is_neutral, np.inf, highest[terminals.bus])
    yield LimitKind("vm_max_pu", table, 1, highest + VOLTAGE_SLACK_PU, places)
    yield LimitKind("vm_min_pu", table, -1, VOLTAGE_SLACK_PU - lowest, places)
    if buffers.rated.any():
        branches, most = network.branches, system.scenario.network.loading_max_percent + LOADING_SLACK_PERCENT
        labels = branches.name if network.buses.by_name else branches.id
        names = [f"{kind}.{label}" for kind, label in zip(branches.kind, labels, strict=True)]
        yield LimitKind("loading_max_percent", "loading_percent", 1, np.where(buffers.rated, most, np.inf), names)
    if spec.unbalance_max_percent:
        if not terminals:
            remedy = "Remove it, or use an OpenDSS feeder, or a pandapower net with unbalanced: true"
            place = "hosting.unbalance_max_percent"
            raise InputError(InputIssue("A balanced network has no unbalance", remedy, field=place))
        bound = np.full(len(buses), spec.unbalance_max_percent)
        yield LimitKind("unbalance_max_percent", "unbalance_percent", 1, bound, buses)
    grid = next(device for device in system.scenario.components.values() if device.role == roles.GRID)
    for key, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
        if math.isfinite(limit_kw := getattr(grid, key, math.inf)):
            yield LimitKind(key, "network.import_kw", sign, np.array([with_slack_kw(limit_kw)]), ["grid"])
    yield LimitKind("unserved_kw", "network.unserved_kw", 1, np.array([UNSERVED_SLACK_KW]), ["network"])
    yield LimitKind(POWER_FLOW, "network.status", 1, np.array([0.5]), ["network"])


class LimitWatcher:
    """Follows a run, and keeps each row's largest excess over its limit. That is negative while the limit holds.

    `excess` leaves out what is exempt, and `whole_excess` does not. `step` has the worst step of each broken row.
    With `keeps_steps`, `broken` gets the steps in which each row is broken, in the form of `NetworkLimits.exempt`.
    """

    def __init__(self, limits: NetworkLimits, system: System, keeps_steps: bool = False) -> None:
        self._limits, self._buffers, self._sample = limits, system.buffers, system.sample
        rows = sum(len(kind.bound) for kind in limits.kinds)
        self.excess, self.whole_excess = np.full((2, rows), -np.inf)
        self.step: Ints = np.zeros(rows, np.int64)
        self.broken: dict[str, NDArray[np.uint8]] = {}
        self._kept_steps = system.steps * keeps_steps

    def tally(self, signals: Mapping[str, Floats], totals: Totals, steps: slice) -> None:
        on_timeline = self._sample.steps[steps] if self._sample else np.arange(steps.start, steps.stop)
        first = 0
        for kind in self._limits.kinds:
            table = signals[kind.table][None] if "." in kind.table else getattr(self._buffers, kind.table)
            table = table[:, : len(on_timeline)]
            self._take(kind, table, slice(first, first := first + len(kind.bound)), on_timeline)
            if self._kept_steps:
                # Nothing is known of a step that failed, so no limit is known to have held in it.
                failed = (signals["network.status"] != 0) & np.isfinite(kind.bound)[:, None]
                if (broken := (kind.sign * table > kind.bound[:, None]) | failed).any():
                    bits = np.packbits(broken, axis=0)
                    self.broken.setdefault(kind.name, np.zeros((len(bits), self._kept_steps), np.uint8))[:, steps] = (
                        bits
                    )

    def after_the_run(self, figures: Mapping[str, float]) -> Iterator[Note]:
        return iter(())

    def _take(self, kind: LimitKind, table: Floats, rows: slice, steps: Ints) -> None:
        """A dead element's NaN counts for nothing."""
        extreme: Any = np.fmax if kind.sign > 0 else np.fmin
        excess = kind.sign * extreme.reduce(table, axis=1) - kind.bound
        np.fmax(self.whole_excess[rows], excess, out=self.whole_excess[rows])
        closer = excess > 0
        if (bits := self._limits.exempt.get(kind.name)) is not None:
            bits = bits[:, steps]
            closer |= np.unpackbits(np.bitwise_or.reduce(bits, axis=1), count=len(excess)) > 0
        if len(chosen := np.flatnonzero(closer)):
            values = np.fmax(kind.sign * table[chosen] - kind.bound[chosen, None], -np.inf)
            if bits is not None:
                values[np.unpackbits(bits, axis=0)[chosen] > 0] = -np.inf
            excess[chosen] = values.max(axis=1)
            is_worse = excess[chosen] > self.excess[rows][chosen]
            self.step[rows][chosen[is_worse]] = steps[values.argmax(axis=1)[is_worse]]
        np.fmax(self.excess[rows], excess, out=self.excess[rows])
