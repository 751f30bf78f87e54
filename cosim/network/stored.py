"""A `Network` that is restored from cached arrays. It imports pandapower only for what no cache holds."""

import functools
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.adjustable import Adjustable
from cosim.network.model import (
    Branches,
    Buses,
    Changes,
    Injections,
    Net,
    Profiles,
    ReferenceSolution,
    Settings,
    Topology,
)
from cosim.network.multiphase import Legs, Primitives, Terminals
from cosim.network.native import Native

Arrays = dict[str, NDArray[Any]]
_Part = TypeVar("_Part")

_TOPOLOGIES_IN_MEMORY = 256


@functools.cache
def code_version() -> str:
    """A part of each cache key, which changes with pandapower's version and with the code of this package."""
    return cache.code_version("pandapower", *map(str, sorted(Path(__file__).parent.rglob("*.py"))))


def flatten(prefix: str, part: Any) -> Arrays:
    """The fields of a dataclass as arrays named `prefix.field`, for the cache."""
    return {f"{prefix}.{item.name}": np.asarray(getattr(part, item.name)) for item in fields(part)}


def _restore(kind: type[_Part], prefix: str, arrays: Arrays) -> _Part:
    """The inverse of `flatten`."""
    found = {name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}
    return kind(**{name: array if array.ndim else array.item() for name, array in found.items()})


@dataclass(eq=False)
class StoredNetwork:
    buses: Buses
    branches: Branches
    injections: Injections
    settings: Settings
    profiles: Profiles | None
    storage_kwh: float
    digest: str
    notes: tuple[str, ...]
    packed: bytes = field(repr=False)  # the pandapower net: see `pandapower/tables.py`
    terminals: Terminals | None = None
    primitives: Primitives | None = None
    legs: Legs | None = None
    adjustable: Adjustable | None = None
    native: Native | None = None
    circuits: Floats | None = None  # [branch] how many stand in parallel, where one branch can be several
    _topologies: dict[tuple[Changes, tuple[int, ...]], Topology] = field(default_factory=dict, repr=False)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(
            buses=_restore(Buses, "buses", arrays),
            branches=_restore(Branches, "branches", arrays),
            injections=_restore(Injections, "injections", arrays),
            settings=_restore(Settings, "settings", arrays),
            profiles=_restore(Profiles, "profiles", arrays) if "profiles.name" in arrays else None,
            storage_kwh=float(arrays["storage_kwh"]),
            digest=str(arrays["digest"]),
            notes=tuple(arrays["notes"].tolist()),
            packed=arrays["packed"].tobytes(),
            terminals=_restore(Terminals, "terminals", arrays) if "terminals.bus" in arrays else None,
            primitives=_restore(Primitives, "primitives", arrays) if "primitives.y" in arrays else None,
            legs=_restore(Legs, "legs", arrays) if "legs.start" in arrays else None,
            adjustable=_restore(Adjustable, "adjustable", arrays) if "adjustable.y" in arrays else None,
            native=_restore(Native, "native", arrays) if "native.entries" in arrays else None,
            circuits=arrays.get("circuits"),
            _topologies={((), ()): _restore(Topology, "topology", arrays)},
        )

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the topologies without changes, which every run needs, and no pandapower object."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return state | {"_topologies": {key: value for key, value in self._topologies.items() if not key[0]}}

    def topology(self, changes: Changes = (), forming_units: tuple[int, ...] = ()) -> Topology:
        key = self._effective(changes), tuple(map(int, forming_units))
        if key not in self._topologies:
            if len(self._topologies) >= _TOPOLOGIES_IN_MEMORY:
                del self._topologies[list(self._topologies)[1]]  # the oldest but for the base case
            name = cache.digest(code_version(), self.digest, key)
            arrays = cache.cached_arrays("topology", name, lambda: flatten("topology", self._build(*key)))
            self._topologies[key] = _restore(Topology, "topology", arrays)
        return self._topologies[key]

    def solve_by_reference(
        self, changes: Changes, forming_units: tuple[int, ...], p_kw: Floats, q_kvar: Floats, legs: Legs | None = None
    ) -> ReferenceSolution | None:
        from cosim.network.pandapower import reference, reference_legs

        case = self._changed_net(changes), self.topology(changes, forming_units), self.branches, forming_units
        if legs is None:
            return reference.solve(*case, p_kw, q_kvar)
        solve = reference_legs.solve_unbalanced if self.terminals else reference_legs.solve_balanced
        return solve(*case, p_kw + 1j * q_kvar, legs)

    def _effective(self, changes: Changes) -> Changes:
        """The changes that differ from the network's own settings, checked and in one order."""
        kept = []
        for name, value in sorted(dict(changes).items()):
            if name not in self._setting_rows:
                raise InputError(InputIssue(f"The network has no setting '{name}'", self._remedy(name)))
            row = self._setting_rows[name]
            lowest, highest = self.settings.lowest[row], self.settings.highest[row]
            if not lowest <= value <= highest or (name.endswith(("in_service", "closed")) and value not in (0, 1)):
                problem = f"{name} cannot be {value:g}"
                raise InputError(InputIssue(problem, f"Its steps run from {lowest:g} to {highest:g}"))
            if value != self.settings.value[row]:
                kept.append((str(name), float(value)))
        return tuple(kept)

    def _remedy(self, name: str) -> str:
        if name.endswith(".tap_pos") and name.replace(".tap_pos", ".in_service") in self._setting_rows:
            return "pandapower ignores this tap: give the transformer a tap_changer_type, a tap_side and a step size"
        return suggest(name, self._setting_rows)

    @functools.cached_property
    def _setting_rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.settings.name.tolist())}

    @functools.cached_property
    def _net(self) -> Net:
        from cosim.network.pandapower import tables

        return tables.unpack(self.packed)

    def _changed_net(self, changes: Changes) -> Net:
        """A copy of the net with these settings. It shares its tables: replace them, and never write into them."""
        from cosim.network.pandapower import tables

        return tables.with_changes(self._net, self._effective(changes))

    def _build(self, changes: Changes, forming_units: tuple[int, ...]) -> Topology:
        from cosim.network.pandapower import adapter, unbalanced

        net = self._changed_net(changes)
        if self.terminals and self.legs:
            return unbalanced.topology_of(net, forming_units, self.legs)
        return adapter.topology_of(net, forming_units, self.buses, self.branches, self.injections)
