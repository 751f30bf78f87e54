"""Taps and capacitor steps: the settings that change an element's admittance, but not what is connected.

A source describes each by a `Table` or, for a transformer of an unbalanced network, by a `Tap`. The power flow then
follows the setting by itself: see `powerflow/adjusting.py`. Any other setting or position needs a new `Topology`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.multiphase import Primitives

MOST_POSITIONS = 1000  # of one table
SAME_POSITION = 1e-9  # positions that differ by less are one
_SIDES = 3


class Table(NamedTuple):
    """An element's admittance at each position of a setting, the network's own position included.

    In an unbalanced network, `element` is a position in `Primitives`, and `y` has its primitive. In a balanced one, a
    tap has a position in `Branches` and the two-port of each winding, and a step has a bus and one admittance.
    """

    setting: str
    element: int
    position: Any  # [position], rising
    y: Any  # [position, ...] in p.u.


class Tap(NamedTuple):
    """The tap of a transformer in an unbalanced network: it sets the turns of one winding.

    The primitive must have all conductors of each winding, the neutral last, in p.u. of the winding's bus.
    """

    setting: str
    element: int  # position in `Primitives`
    side: int  # of the tapped winding
    neutral: float  # its ratio at position 0
    step: float  # what each position adds to the ratio
    rated_v: tuple[float, ...]  # [side] across one coil
    delta: tuple[int, ...]  # [side] 0 for wye. In a delta, coil k ends at conductor k + this, which is 1 or -1


@dataclass(frozen=True)
class Adjustable:
    """Each `Table` and `Tap` of a network, as arrays for the cache."""

    setting: NDArray[np.str_]  # [table]
    element: Ints
    position_start: Ints  # [table + 1]
    position: Floats
    y_start: Ints  # [table + 1]
    y: Complexes
    tap_setting: NDArray[np.str_]  # [tap]
    tap_numbers: Floats  # [tap, ...] the other fields

    @classmethod
    def of(cls, tables: Sequence[Table] = (), taps: Sequence[Tap] = ()) -> "Adjustable":
        spare = (0,) * _SIDES
        numbers = [(*tap[1:5], *(*tap.rated_v, *spare)[:_SIDES], *(*tap.delta, *spare)[:_SIDES]) for tap in taps]
        return cls(
            np.array([table.setting for table in tables], np.str_),
            np.array([table.element for table in tables], np.int64),
            np.cumsum([0, *(len(table.position) for table in tables)]),
            np.concatenate([np.zeros(0), *(table.position for table in tables)]),
            np.cumsum([0, *(np.size(table.y) for table in tables)]),
            np.concatenate([np.zeros(0, complex), *(np.ravel(table.y) for table in tables)]),
            np.array([tap.setting for tap in taps], np.str_),
            np.array(numbers, float).reshape(-1, 4 + 2 * _SIDES),
        )

    def tap(self, setting: str) -> Tap | None:
        for element, side, neutral, step, *rest in self.tap_numbers[self.tap_setting == setting].tolist():
            delta = tuple(map(int, rest[_SIDES:]))
            return Tap(setting, int(element), int(side), neutral, step, tuple(rest[:_SIDES]), delta)
        return None

    def table(self, setting: str, primitives: Primitives | None, own: float, ends: tuple[float, float]) -> Table | None:
        """A setting's table, with `y` as [position, entry]. `own` is its position in `primitives`, `ends` its range."""
        for k in np.flatnonzero(self.setting == setting):
            position = self.position[self.position_start[k] : self.position_start[k + 1]]
            y = self.y[self.y_start[k] : self.y_start[k + 1]].reshape(len(position), -1)
            return Table(setting, int(self.element[k]), position, y)
        if (tap := self.tap(setting)) and primitives and ends[1] - ends[0] < MOST_POSITIONS:
            # A tap that starts between two positions keeps that fraction, until it meets an end of its range.
            whole = np.arange(np.floor(ends[0]) - 1, ends[1] + 1)
            position = np.concatenate([[own, *ends], *(whole + start % 1 for start in (0, own, *ends))])
            position = np.unique(position[(ends[0] <= position) & (position <= ends[1])])
            return Table(setting, tap.element, position, _tapped(primitives, tap, own, position))
        return None

    def applied(
        self, primitives: Primitives, own: dict[str, float], changes: Sequence[tuple[str, float]]
    ) -> Primitives:
        """The primitives with the taps and steps among `changes` moved. `own` has the settings' values in them now."""
        y, start = primitives.y.copy(), primitives.y_start
        for setting, value in changes:
            if tap := self.tap(setting):
                element, moved = tap.element, _tapped(primitives, tap, own[setting], np.array([value]))[0]
            elif table := self.table(setting, None, value, (value, value)):
                element, moved = table.element, table.y[np.argmin(abs(table.position - value))]
            else:
                continue
            y[start[element] : start[element + 1]] = moved
        return replace(primitives, y=y)


def _tapped(primitives: Primitives, tap: Tap, own: float, position: Floats) -> Complexes:
    """The primitive at each position. More turns divide the rows and columns of the winding's conductors.

    What a conductor has to ground does not change. It is what the winding takes when all its conductors are at 1 p.u.
    """
    is_tapped = primitives.side[primitives.start[tap.element] : primitives.start[tap.element + 1]] == tap.side
    y = primitives.y[primitives.y_start[tap.element] :][: len(is_tapped) ** 2].reshape(len(is_tapped), -1)
    coils = y - np.diag(is_tapped * (y @ is_tapped))
    scale = np.where(is_tapped, ((tap.neutral + tap.step * own) / (tap.neutral + tap.step * position))[:, None], 1.0)
    return np.asarray(y + coils * (scale[:, :, None] * scale[:, None, :] - 1)).reshape(len(position), -1)
