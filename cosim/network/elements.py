"""The network's own loads, generators and storage, by the names that a scenario gives them: `load.3`, `sgen.0`."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cosim.network.model import Network
from cosim.network.multiphase import GROUND, Legs

# A `gen` is not among them: it holds a voltage, and so is a part of the power flow.
KINDS = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


class OwnElements:
    """Looks up the elements that are in service. Until one is asked for, the network need not even be opened."""

    def __init__(self, network: Network | Callable[[], Network]) -> None:
        self._network = network

    @cached_property
    def network(self) -> Network:
        return self._network() if callable(self._network) else self._network

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each one's position in `Injections`, by its name."""
        own = self.network.injections
        labels = (own.name if self.network.buses.by_name else own.id).tolist()
        pairs = enumerate(zip(own.kind.tolist(), labels, strict=True))
        return {f"{kind}.{label}": position for position, (kind, label) in pairs if kind in KINDS}

    def __contains__(self, name: str) -> bool:
        kind, dot, _ = name.partition(".")
        return bool(dot) and kind in KINDS and name in self.positions

    def spelled(self, name: str) -> str:
        """In a network that goes by name, letter case does not count, and OpenDSS's `Generator` is an `sgen`."""
        kind, dot, rest = name.lower().partition(".")
        kind = "sgen" if kind == "generator" else kind
        return f"{kind}.{rest}" if dot and kind in KINDS and self.network.buses.by_name else name

    def bus(self, name: str) -> int:
        return int(self.network.injections.bus[self.positions[name]])

    def bus_key(self, position: int) -> int | str:
        """A bus as a component's `bus` names it."""
        buses = self.network.buses
        return str(buses.name[position]) if buses.by_name else int(buses.id[position])

    def stated(self, name: str, column: str, default: float = 0.0) -> float:
        """Its value in a column of `Injections`, or the default if the network gives none."""
        values = getattr(self.network.injections, column)
        value = float(values[self.positions[name]]) if len(values) else math.nan
        return value if math.isfinite(value) else default

    def nominal_kw(self, name: str) -> float:
        """As the network's file states it. Positive for consumption."""
        return self.stated(name, "p_kw")

    def legs(self, name: str) -> Legs | None:
        legs = self.network.legs
        if legs is None or not len(own := np.flatnonzero(legs.injection == self.positions[name])):
            return None
        return legs[own]

    def wiring(self, name: str) -> tuple[list[int] | None, str]:
        """Its phases and its connection, as a component states them. There are no phases in a balanced network."""
        if (terminals := self.network.terminals) is None or (legs := self.legs(name)) is None:
            return None, "wye"
        used = legs[legs.share != 0] if legs.share.any() else legs
        ends = [
            [end for end in side if end != GROUND and not terminals.is_neutral[end]] for side in (used.start, used.end)
        ]
        phases = sorted({int(terminals.phase[end]) for side in ends for end in side})
        return phases, "delta" if len(ends[0]) + len(ends[1]) > len(used.start) else "wye"
