"""How an inverter's rating in kVA is shared between active and reactive power."""

import math
from typing import Protocol

from cosim.jit import compiled


class Inverter(Protocol):
    inverter_kva: float
    p_kw: float
    request_kvar: float
    reactive_first: float


@compiled
def active_room_kw(inverter: Inverter) -> float:
    """The most active power that the rating leaves, if reactive power comes first. Otherwise infinite."""
    if not (inverter.reactive_first and inverter.request_kvar):
        return math.inf
    return math.sqrt(max(inverter.inverter_kva**2 - inverter.request_kvar**2, 0.0))


@compiled
def reactive_kvar(inverter: Inverter) -> float:
    """The reactive power drawn: the request, cut to the rating or, if active power comes first, to what that leaves."""
    if not inverter.request_kvar:
        return 0.0
    room_kvar = inverter.inverter_kva
    if not inverter.reactive_first:
        room_kvar = math.sqrt(max(room_kvar**2 - inverter.p_kw**2, 0.0))
    return min(max(inverter.request_kvar, -room_kvar), room_kvar)
