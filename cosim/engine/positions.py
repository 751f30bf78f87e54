"""Finds the row of each tap's and step's table from its setting, so that the power flow can follow it by itself.

A position that its table lacks, such as half a tap, is a change of topology like any other.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.engine.network_signals import NetworkSignals
from cosim.jit import Clock, compiled
from cosim.network.adjustable import SAME_POSITION
from cosim.network.model import Changes, Network
from cosim.network.powerflow.adjusting import Movable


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
    """The taps and steps among the settings that a scenario names. With `follows` False, it has none.

    `in_topology` has, for each setting, the address of the value that the topology must have.
    """

    def __init__(self, network: Network, signals: NetworkSignals, follows: bool) -> None:
        self._vector = vector = signals.vector
        self.movable = movable = Movable.of(network, list(signals.settings) * follows)
        self.addresses = {table.setting: signals.settings[table.setting] for table in movable.tables}
        self.in_topology, rows, first = dict(signals.settings), [], 0
        for table, own_row in zip(movable.tables, movable.chosen, strict=True):
            address = self.addresses[table.setting]
            own = vector.numbers[address]
            self.in_topology[table.setting] = vector.allocate(own)
            rows.append((address, self.in_topology[table.setting], first, first + len(table.y), own_row, own, own, own))
            first += len(table.y)
        kinds = [(name, "i8") for name in ("address", "in_topology", "first", "end", "own_row")]
        settings = jit.listed(kinds + [(name, "f8") for name in ("own", "seen", "unlisted")], rows)
        positions = np.concatenate([np.zeros(0), *(table.position for table in movable.tables)])
        self.look_up = jit.bind(_look_up, _Job(settings, positions, movable.chosen, vector.numbers)) if rows else None

    def update(self, clock: Clock) -> bool:
        """Look the positions up from Python. Returns whether any has moved."""
        if not self.look_up:
            return False
        before = self.movable.chosen.tobytes()
        self.look_up.on(clock)()
        return before != self.movable.chosen.tobytes()

    def recorded(self, trace: Floats, column: int) -> Changes:
        """The positions in a step that has been run."""
        return tuple((name, float(trace[self._vector.rows[at], column])) for name, at in self.addresses.items())
