"""What a network's file brings besides its circuit: devices and controllers of its own, and load shapes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.arrays import Bools, Floats, Ints
from cosim.network.model import Network, Texts

Entries = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Native:
    """It holds only arrays and text, so that it can be cached. Make one with `of`.

    A shape repeats from 1 January if it is yearly, and else from midnight. It is a factor on an injection's power, and
    an entry may name it in place of a series.
    """

    entries: str  # JSON: the `components` and `controllers` sections, as a scenario would have them
    shape_name: Texts
    shape_interval_s: Floats
    shape_is_yearly: Bools
    shape_start: Ints  # [shape + 1] where its values lie in `shape_values`
    shape_values: Floats
    follows: Texts  # [P or Q, injection] a shape's name, or ""; empty if no injection has a shape
    exempt: Bools  # [injection] True for a load that a load profile leaves alone; empty if there is none

    @classmethod
    def of(
        cls,
        components: Entries | None = None,
        controllers: Entries | None = None,
        shapes: Mapping[str, tuple[float, ArrayLike, bool]] | None = None,
        follows: tuple[Sequence[str], Sequence[str]] = ((), ()),
        exempt: ArrayLike = (),
        limits: Mapping[str, Mapping[str, float]] | None = None,
        unfollowed_limits: Mapping[str, Mapping[str, float]] | None = None,
    ) -> "Native":
        """`shapes` has each one's interval in seconds, its values, and whether it is yearly.

        `limits` has `v_min_pu` and `v_max_pu`, on its bus's base, for each component that is an impedance beyond them.
        `unfollowed_limits` has the same for those that keep their power all the same.
        """
        shapes = shapes or {}
        values = [np.asarray(own, np.float64) for _, own, _ in shapes.values()]
        entries = {"components": components, "controllers": controllers}
        entries |= {"limits": limits, "unfollowed_limits": unfollowed_limits}
        return cls(
            json.dumps({name: own or {} for name, own in entries.items()}),
            np.array(list(shapes), np.str_),
            np.array([interval_s for interval_s, _, _ in shapes.values()], np.float64),
            np.array([is_yearly for _, _, is_yearly in shapes.values()], bool),
            np.cumsum([0, *map(len, values)]),
            np.concatenate([[], *values]),
            np.array(follows, np.str_),
            np.array(exempt, bool),
        )

    def section(self, name: str) -> dict[str, dict[str, Any]]:
        """The entries of `components`, `controllers`, `limits` or `unfollowed_limits`."""
        return dict(json.loads(self.entries)[name])

    def shape(self, name: str) -> tuple[float, Floats, bool]:
        """A shape as `of` took it."""
        (row,) = np.flatnonzero(self.shape_name == name)
        values = self.shape_values[self.shape_start[row] : self.shape_start[row + 1]]
        return float(self.shape_interval_s[row]), values, bool(self.shape_is_yearly[row])


_NOTHING = Native.of()


def native_of(network: Network) -> Native:
    """Empty for a network whose source has no such things."""
    return getattr(network, "native", None) or _NOTHING
