"""Balances a part of the network that grid-forming storage or generators carry on their own.

After the components have done as their rules asked, what is out of balance, losses included, falls first on the forming
batteries and then on the forming generators. A deficit beyond them sheds load, from the lowest priority up; a surplus
curtails. The losses are those of the last solve, and the step repeats until the island's slack supplies nothing.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.engine import jit, roles
from cosim.engine.binding import Live
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.device import Component
from cosim.engine.jit import Call, compiled

_TOLERANCE_KW = 1e-6
_A_BATTERY, _NOBODY = -1, -2
_CURTAIL_ORDER = {roles.STORAGE: 0.0, roles.GENERATOR: 2.0}  # all else is 1


@dataclass(frozen=True)
class OwnPower:
    """Addresses for the network's own loads, generators or storage in one island."""

    offered: int
    taken: int
    share: int


@dataclass(frozen=True)
class Island:
    formers: dict[Live[Component], int]  # with the address of each one's `forming` flag; the first is the slack
    others: list[Live[Component]]
    own: list[OwnPower]  # loads, generators and storage
    slack_kw: int  # `slack_kw + 1` is its kvar
    loss_kw: int  # as found so far in the step


class _Job(NamedTuple):
    islands: Any
    formers: Any
    members: Any
    own: Any
    numbers: Floats
    again: int


@compiled
def _balance(job: _Job, clock: Clock) -> None:
    numbers = job.numbers
    for own in job.own:
        numbers[own.taken] = numbers[own.offered]
    for island in job.islands:
        formers, members = job.formers[island.first_former : island.end_former], job.members[island.first : island.end]
        if clock.passes == 0:
            numbers[island.loss_kw] = 0.0
        need, supply = numbers[island.loss_kw], 0.0
        for former in formers:
            need, supply = need + numbers[former.p], supply + numbers[former.most]
        for member in members:
            need, supply = need + numbers[member.p], supply + max(-numbers[member.p], 0.0)
        need = _supply(formers, numbers, need)
        holder = _holder(formers, numbers)
        if holder >= 0:
            former = formers[holder]
            before, numbers[former.idling] = numbers[former.p], 1.0
            numbers[former.p] = min(before, -numbers[former.least])
            need += numbers[former.p] - before
        need = _absorb(formers, numbers, need, holder)
        need = _cut(members, numbers, need)
        for former in formers:  # the last resort: a generator runs below its minimum
            if former.is_generator and need < 0:
                need = _shift(numbers, former.p, need, numbers[former.p], 0.0)
        if need > _TOLERANCE_KW or supply <= _TOLERANCE_KW or holder == _NOBODY:
            _go_dark(formers, members, numbers)
    for own in job.own:
        numbers[own.share] = numbers[own.taken] / numbers[own.offered] if numbers[own.offered] else 1.0


@compiled
def _shift(numbers: Floats, p: int, need: float, low: float, high: float) -> float:
    """Move a power within limits so as to meet the need. Returns what is left of the need."""
    wanted = numbers[p] - need
    numbers[p] = min(max(wanted, low), high)
    return numbers[p] - wanted  # type: ignore[no-any-return]


@compiled
def _supply(formers: Any, numbers: Floats, need: float) -> float:
    for generators in range(2):
        for former in formers:
            if former.is_generator == generators and need > _TOLERANCE_KW * generators and numbers[former.most] > 0:
                high = -numbers[former.least] if generators else numbers[former.p]
                need = _shift(numbers, former.p, need, -numbers[former.most], high)
    return need


@compiled
def _holder(formers: Any, numbers: Floats) -> int:
    """The generator that must run to hold the voltage, even if PV could meet the load. With a battery, none need."""
    holder = _NOBODY
    for number in range(len(formers)):
        former = formers[number]
        if not former.is_generator:
            return _A_BATTERY
        if numbers[former.most] > 0 and (holder < 0 or numbers[former.p] < 0 <= numbers[formers[holder].p]):
            holder = number
    return holder


@compiled
def _absorb(formers: Any, numbers: Floats, need: float, holder: int) -> float:
    for former in formers:
        if need < 0 and not former.is_generator:
            need = _shift(numbers, former.p, need, numbers[former.p], numbers[former.room])
    for number in range(len(formers)):
        former = formers[number]
        if need < 0 and former.is_generator and numbers[former.p] < 0:
            may_stop = number != holder and not numbers[former.must_run] and need <= numbers[former.p]
            need = _shift(numbers, former.p, need, numbers[former.p], 0.0 if may_stop else -numbers[former.least])
    return need


@compiled
def _cut(members: Any, numbers: Floats, need: float) -> float:
    """Shed loads for a deficit, or curtail sources for a surplus: rank by rank, and in proportion within a rank."""
    while abs(need) > 1e-12:
        rank, total = math.inf, 0.0
        for member in members:
            own_rank = member.shed_rank if need > 0 else member.curtail_rank
            if numbers[member.p] * need > 0 and own_rank <= rank:
                rank, total = own_rank, numbers[member.p] + (total if own_rank == rank else 0.0)
        if not total:
            break
        kept = max(1.0 - need / total, 0.0)
        for member in members:
            if numbers[member.p] * need > 0 and (member.shed_rank if need > 0 else member.curtail_rank) == rank:
                numbers[member.p] *= kept
                numbers[member.q] *= kept
        need = 0.0 if kept else need - total
    return need


@compiled
def _go_dark(formers: Any, members: Any, numbers: Floats) -> None:
    for former in formers:
        numbers[former.forming] = numbers[former.p] = numbers[former.q] = 0.0
    for member in members:
        numbers[member.p] = numbers[member.q] = 0.0


@compiled
def _review(job: _Job, clock: Clock) -> None:
    for island in job.islands:
        job.numbers[island.loss_kw] += job.numbers[island.slack_kw]
        job.numbers[job.formers[island.first_former].q] -= job.numbers[island.slack_kw + 1]
        if abs(job.numbers[island.slack_kw]) > _TOLERANCE_KW:
            job.numbers[job.again] = 1.0


def island_calls(islands: list[Island], board: Board, again: int, unused: int) -> tuple[Call | None, Call | None]:
    """What balances the islands before a solve, and what takes in their losses after it."""
    if not islands:
        return None, None
    members = [[*map(_member, i.others), *_own_members(i.own, unused)] for i in islands]
    former_start = np.cumsum([0, *(len(island.formers) for island in islands)])
    member_start = np.cumsum([0, *map(len, members)])
    formers = [_former(live, flag, unused) for island in islands for live, flag in island.formers.items()]
    own = [(power.offered, power.taken, power.share) for island in islands for power in island.own]
    job = _Job(
        jit.rows(
            _whole("first_former", "end_former", "first", "end", "slack_kw", "loss_kw"),
            *(former_start[:-1], former_start[1:], member_start[:-1], member_start[1:]),
            *([island.slack_kw for island in islands], [island.loss_kw for island in islands]),
        ),
        jit.listed(_whole("p", "q", "forming", "is_generator", "most", "room", "least", "must_run", "idling"), formers),
        jit.listed(
            [*_whole("p", "q"), ("shed_rank", "f8"), ("curtail_rank", "f8")],
            [member for of_island in members for member in of_island],
        ),
        jit.listed(_whole("offered", "taken", "share"), own),
        board.numbers,
        again,
    )
    return jit.bind(_balance, job), jit.bind(_review, job)


def _former(live: Live[Component], forming: int, unused: int) -> tuple[int, ...]:
    common = (live["p_kw"], live["q_kvar"], forming)
    if live.config.role == roles.GENERATOR:
        return (*common, 1, live["available_kw"], unused, live["lowest_kw"], live["must_run"], live["idling"])
    return (*common, 0, live["discharge_limit_kw"], live["charge_limit_kw"], unused, unused, unused)


def _member(live: Live[Component]) -> tuple[int, int, float, float]:
    role = live.config.role
    shed_rank = -math.inf if role == roles.STORAGE else getattr(live.config, "priority", 0)
    return live["p_kw"], live["q_kvar"], shed_rank, _CURTAIL_ORDER.get(role, 1.0)


def _own_members(own: list[OwnPower], unused: int) -> list[tuple[int, int, float, float]]:
    loads, sources, storage = (power.taken for power in own)
    return [(loads, unused, 0.0, 1.0), (sources, unused, 0.0, 1.0), (storage, unused, -math.inf, 0.0)]


def _whole(*names: str) -> list[tuple[str, str]]:
    return [(name, "i8") for name in names]
