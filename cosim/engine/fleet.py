"""Lets one rule drive several batteries as if they were one."""

from typing import Any, NamedTuple

from cosim.arrays import Floats
from cosim.engine import jit
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.jit import Call, compiled
from cosim.errors import Fault, InputError

_BY_CAPACITY = ("soc", "soc_min", "soc_max", "charge_efficiency", "discharge_efficiency", "online", "on_grid")
_ADDITIVE = ("_kw", "_kwh", "_kvar", "_kva")


class _Sharing(NamedTuple):
    members: Any
    numbers: Floats
    total: int


@compiled
def _share_out(job: _Sharing, clock: Clock) -> None:
    numbers, asked, room = job.numbers, 0.0, 0.0
    total = numbers[job.total]
    for member in job.members:
        asked += numbers[member.request]
        room += numbers[member.charge_limit if total > 0 else member.discharge_limit]
    if total == asked:  # the rule let stand what rules of lower priority asked of each
        return
    for member in job.members:
        own_room = numbers[member.charge_limit if total > 0 else member.discharge_limit]
        numbers[member.request] = total * (own_room / room if room > 0 else 1 / len(job.members))


def share_out(total: int, names: list[str], requests: list[int], board: Board) -> Call:
    """Splits a request in proportion to what each battery can take or give, so that all reach their limits at once."""
    owners = [name.removesuffix(".request_kw") for name in names]
    if not all(f"{owner}.charge_limit_kw" in board.names for owner in owners):
        remedy = "Only batteries' request_kw can be shared. Give each device a rule of its own"
        raise InputError(Fault(f"One rule cannot write {' and '.join(names)} together", remedy, field="target"))
    limits = ([board.find(f"{owner}.{way}_limit_kw") for owner in owners] for way in ("charge", "discharge"))
    members = jit.rows([("request", "i8"), ("charge_limit", "i8"), ("discharge_limit", "i8")], requests, *limits)
    return jit.bind(_share_out, _Sharing(members, board.numbers, total))


def weights(names: list[str], board: Board) -> list[float]:
    """How the batteries' signals make the fleet's: powers and energies add, and a state of charge goes by capacity."""
    if names[0].endswith(_ADDITIVE):
        return [1.0] * len(names)
    if names[0].rpartition(".")[2] not in _BY_CAPACITY:
        remedy = "Give each device a rule of its own"
        raise InputError(Fault(f"{' and '.join(names)} cannot be read as one", remedy, field="target"))
    sizes = [float(board.numbers[board.find(f"{name.rpartition('.')[0]}.energy_kwh")]) for name in names]
    return [size / sum(sizes) if any(sizes) else 1 / len(names) for size in sizes]
