"""The network's own loads, generators and storage, by the names that a scenario gives them: `load.3`, `sgen.0`."""

from functools import cached_property

import numpy as np

from cosim.network.model import Network
from cosim.network.multiphase import GROUND, Legs

# A `gen` is not among them: it holds a voltage, and so is a part of the power flow.
KINDS = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


class OwnElements:
    """Looks up the elements that are in service. Nothing is worked out until one is asked for."""

    def __init__(self, network: Network) -> None:
        self.network = network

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
        return f"{kind}.{rest}" if self.network.buses.by_name and dot and kind in KINDS else name

    def bus(self, name: str) -> int:
        return int(self.network.injections.bus[self.positions[name]])

    def nominal_kw(self, name: str) -> float:
        """As the network's file states it. Positive for consumption."""
        return float(self.network.injections.p_kw[self.positions[name]])

    def legs(self, name: str) -> Legs | None:
        legs = self.network.legs
        own = np.flatnonzero(legs.injection == self.positions[name]) if legs else []
        return legs[np.asarray(own)] if legs and len(own) else None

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
