"""Finds a bus or a branch by the id or the name that it has in the user's network."""

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.errors import Fault, InputError, suggest
from cosim.network.model import Network, Texts


def bus_position(network: Network, bus: int | str) -> int:
    """A number is an id, and a string is a name."""
    buses = network.buses
    return _position("bus", bus, buses.id, buses.name, np.ones(len(buses.id), bool))


def branch_position(network: Network, kind: str, branch: int | str) -> int:
    branches = network.branches
    return _position(kind, branch, branches.id, branches.name, branches.kind == kind)


def id_or_name(text: str) -> int | str:
    """Within a signal's name, digits are an id."""
    return int(text) if text.isascii() and text.isdigit() else text


def _position(kind: str, key: int | str, ids: Ints, names: Texts, among: Bools) -> int:
    (found,) = np.nonzero(among & (names == key if isinstance(key, str) else ids == key))
    if len(found) == 1:
        return int(found[0])
    if len(found):
        raise InputError(Fault(f"Several of the network's {kind} table are named '{key}'", suggest("", ids[found])))
    if not among.any():
        raise InputError(Fault(f"The network has no {kind}"))
    if isinstance(key, str):
        remedy = "Write an id without quotes" if key.isdigit() else suggest(key, filter(None, names[among]))
        raise InputError(Fault(f"No {kind} is named '{key}'", remedy))
    raise InputError(Fault(f"There is no {kind} {key}", f"The ids run from {ids[among].min()} to {ids[among].max()}"))
