"""The taps and steps that a run may move, and the row of each one's table that its setting chooses.

A position that its table lacks, such as half a tap, is a change of topology like any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.jit import Clock, compiled
from cosim.network.adjustable import SAME_POSITION, Table
from cosim.network.model import Network, Topology
from cosim.network.powerflow.factors import matrix_rows


@dataclass(frozen=True)
class Movable:
    """The taps and steps that a run may move. Their tables hold the change from the network's own position.

    `chosen` has the row of each table that is to apply. Whoever moves a setting writes it, and all solvers read it.
    """

    network: Network
    tables: tuple[Table, ...]
    chosen: Ints

    @classmethod
    def of(cls, network: Network, names: Sequence[str]) -> "Movable":
        """Those of the settings that have a table, each at its own position."""
        settings, tables, chosen = network.settings, [], []
        for place in np.flatnonzero(np.isin(settings.name, names)) if network.adjustable else ():
            own, ends = settings.value[place], (settings.lowest[place], settings.highest[place])
            table = network.adjustable and network.adjustable.table(
                str(settings.name[place]), network.primitives, own, ends
            )
            if table and _may_disconnect(network, table):
                continue
            if table and (distance := abs(table.position - own)).min() < SAME_POSITION:
                chosen.append(np.argmin(distance))
                tables.append(table._replace(y=table.y - table.y[chosen[-1]]))
        return cls(network, tuple(tables), np.array(chosen, np.int64))

    def entries(self, topology: Topology) -> Any:
        """For each number of the tables' rows, side by side: its `row` and `column` in the matrix, and its `cell`.

        That is its place in `Primitives.y` or in `Topology.port_y`. All three are -1 where there is none.
        """
        parts = [np.zeros((3, 0), np.int64), *(self._entries(table, topology) for table in self.tables)]
        return np.rec.fromarrays(np.concatenate(parts, axis=1), formats="i8,i8,i8", names="row,column,cell")

    def matrix_at(self, position: float) -> Topology | None:
        """For one table: the network's own topology with only its matrix at that position. None if there is none."""
        if not self.tables or not len(rows := np.flatnonzero(self.tables[0].position == position)):
            return None
        topology = self.network.topology()
        y, row = topology.y.copy(), matrix_rows(topology)
        for entry, change in zip(self.entries(topology), self.tables[0].y[rows[0]], strict=True):
            y[(row == entry.row) & (topology.y_node == entry.column)] += change
        return replace(topology, y=y)

    def _entries(self, table: Table, topology: Topology) -> Ints:
        found, element = np.full((3, table.y.shape[1]), -1), table.element
        if primitives := self.network.primitives:
            nodes = topology.node_of_conductor[primitives.start[element] : primitives.start[element + 1]]
            cells = primitives.y_start[element] + np.arange(len(nodes) ** 2)
            found[:] = np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes)), cells
        elif table.setting.endswith(".step"):
            found[:2] = topology.node_of_bus[element]
        else:
            for port in np.flatnonzero(topology.port_branch == element):
                ends = np.array([topology.port_from[port], topology.port_to[port]])
                if ends[0] != ends[1] or table.y.shape[1] == 4:  # else it is a trafo3w's winding whose bus is out
                    first = 4 * topology.port_winding[port]
                    found[:, first : first + 4] = ends.repeat(2), np.tile(ends, 2), 4 * port + np.arange(4)
        found[:, ~table.y.any(axis=0)] = -1
        return found


def _may_disconnect(network: Network, table: Table) -> bool:
    """True for a series capacitor: with no step closed it parts the network, which takes a new topology."""
    return bool(network.primitives and network.primitives.branch[table.element] >= 0 and not table.y.any(axis=1).all())


class _Job(NamedTuple):
    settings: Any
    positions: Floats
    chosen: Ints
    numbers: Floats


@compiled
def _look_up(job: _Job, clock: Clock) -> None:
    for number in range(len(job.settings)):
        setting = job.settings[number]
        value = job.numbers[setting.address]
        if value != setting.seen:
            setting.seen, setting.unlisted, job.chosen[number] = value, value, setting.own_row
            for row in range(setting.first, setting.end):
                if abs(job.positions[row] - value) < SAME_POSITION:
                    setting.unlisted, job.chosen[number] = setting.own, row - setting.first
        job.numbers[setting.in_topology] = setting.unlisted


class Positions:
    """Follows the taps and steps among some `settings`, each of which has an address in `numbers`.

    `in_topology` has, for each of those, the address of the value that the topology must have. `allocate` gives it.
    """

    def __init__(
        self, network: Network, settings: dict[str, int], numbers: Floats, allocate: Callable[[float], int]
    ) -> None:
        self.movable = movable = Movable.of(network, list(settings))
        self.addresses = {table.setting: settings[table.setting] for table in movable.tables}
        self.in_topology, rows, first = dict[str, int](), [], 0
        for table, own_row in zip(movable.tables, movable.chosen, strict=True):
            address = self.addresses[table.setting]
            own = numbers[address]
            self.in_topology[table.setting] = allocate(own)
            rows.append((address, self.in_topology[table.setting], first, first + len(table.y), own_row, own, own, own))
            first += len(table.y)
        kinds = [(name, "i8") for name in ("address", "in_topology", "first", "end", "own_row")]
        listed = jit.listed(kinds + [(name, "f8") for name in ("own", "seen", "unlisted")], rows)
        positions = np.concatenate([np.zeros(0), *(table.position for table in movable.tables)])
        self.look_up = jit.bind(_look_up, _Job(listed, positions, movable.chosen, numbers)) if rows else None

    def update(self, clock: Clock) -> bool:
        """Look the positions up from Python. Returns whether any has moved."""
        if not self.look_up:
            return False
        before = self.movable.chosen.tobytes()
        self.look_up.on(clock)()
        return before != self.movable.chosen.tobytes()
