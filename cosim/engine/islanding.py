"""Balances a part of the network that grid-forming storage or generators carry on their own.

After the components have done as their rules asked, what is out of balance, losses included, falls first on the forming
batteries and then on the forming generators. A deficit beyond them sheds load, from the lowest priority up; a surplus
curtails. The losses are those of the last solve, and the step repeats until the island's slack supplies nothing.

The forming units give the reactive power too, each within sqrt(S^2 - P^2). Where that is too little, the active power
is balanced again with every |P| held to c S. One power factor c for all gives the most reactive power for their active
power, so the highest c that is enough sheds the least.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

from cosim import jit
from cosim.arrays import Floats
from cosim.device import Component, roles
from cosim.engine.instances import Instance
from cosim.engine.state import StateVector
from cosim.jit import Call, Clock, compiled

_TOLERANCE_KW, _ROUNDING_KVAR = 1e-6, 1e-9
_A_BATTERY, _NOBODY = -1, -2
_CURTAIL_ORDER = {roles.STORAGE: 0.0, roles.GENERATOR: 2.0}  # all else is 1
# What a cut takes: active power down to generators' minimum or past it, reactive power alone or with its active power.
_KW, _KW_PAST_MINIMUM, _KVAR_ALONE, _KVAR = range(4)
_SCAN_STEP, _RESOLUTION = 1 / 32, 1e-14
_LEAST_WEIGHT = 0.25  # rules that are still converging make the losses swing too, and must not bring them to a halt
_FREE_PASSES = 20  # after these, a generator whose own start changes the losses that called for it stays on
# The search for an island's losses, which starts from zeros. Its kvar are those of lines, shunts and voltage control.
SEARCH_LENGTH = 6
_LOSS_KW, _LOSS_KVAR, _LAST_KW, _LAST_KVAR, _WEIGHT, _PASSES = range(SEARCH_LENGTH)
# What is recorded of each forming unit's island, at addresses that follow its `forming` flag. See `island_notes`.
RECORD = ISLANDED, SHED_KW, SHED_FOR_KVA_KW, GENERATORS_SPARE_KW, OTHERS_SPARE_KW = range(1, 6)


@dataclass(frozen=True)
class OwnPower:
    """Addresses for the network's own loads, generators or storage in one island."""

    offered: int
    taken: int
    offered_kvar: int
    taken_kvar: int
    share: int


@dataclass(frozen=True)
class Island:
    forming_units: dict[
        Instance[Component], int
    ]  # with the address of each one's `forming` flag; the first is the slack
    others: list[Instance[Component]]
    own: list[OwnPower]  # loads, generators and storage
    slack_kw: int  # `slack_kw + 1` is its kvar
    loss_kw: int  # as found so far in the step; the first of SEARCH_LENGTH numbers


class _Job(NamedTuple):
    islands: Any
    forming_units: Any
    members: Any
    own: Any
    numbers: Floats
    again: int


@compiled
def _balance(job: _Job, clock: Clock) -> None:
    numbers = job.numbers
    for own in job.own:
        numbers[own.taken], numbers[own.taken_kvar] = numbers[own.offered], numbers[own.offered_kvar]
    for island in job.islands:
        forming_units, members = (
            job.forming_units[island.first_forming_unit : island.end_forming_unit],
            job.members[island.first : island.end],
        )
        if clock.passes == 0:
            for place in range(SEARCH_LENGTH):
                numbers[island.loss_kw + place] = 0.0
        supply = 0.0
        for forming_unit in forming_units:
            forming_unit.asked_kw, forming_unit.asked_idling = numbers[forming_unit.p], numbers[forming_unit.idling]
            forming_unit.kept_on = forming_unit.ran and numbers[island.loss_kw + _PASSES] > _FREE_PASSES
            supply += numbers[forming_unit.most]
        for member in members:
            member.asked_kw, member.asked_kvar = numbers[member.p], numbers[member.q]
            supply += max(-member.asked_kw, 0.0)
        fits = _try(forming_units, members, numbers, island.loss_kw, 1.0, 0.0)
        shed_kw, can_form = (
            _shed_kw(members, numbers),
            supply > _TOLERANCE_KW and _holder(forming_units, numbers) != _NOBODY,
        )
        if can_form and (fits or _fit(forming_units, members, numbers, island.loss_kw)):
            _share_kvar(forming_units, numbers, _kvar_needed(members, numbers, island.loss_kw))
        else:
            _go_dark(forming_units, members, numbers)
        _record(forming_units, members, numbers, shed_kw if can_form else math.inf)
        for forming_unit in forming_units:
            forming_unit.ran = forming_unit.is_generator and _runs(forming_unit, numbers)
    for own in job.own:
        if numbers[own.offered]:
            numbers[own.share] = numbers[own.taken] / numbers[own.offered]
        else:
            numbers[own.share] = numbers[own.taken_kvar] / numbers[own.offered_kvar] if numbers[own.offered_kvar] else 1


@compiled
def _fit(forming_units: Any, members: Any, numbers: Floats, loss: int) -> bool:
    """Make room for the reactive power, giving up as little as can be. False if there is no way."""
    most_kvar = 0.0
    while not _search(forming_units, members, numbers, loss, most_kvar):
        if most_kvar:
            return False
        if not _start_a_generator(forming_units, numbers):
            need_kvar = _kvar_needed(members, numbers, loss)
            for member in members:
                most_kvar += member.asked_kvar if member.asked_kvar * need_kvar > 0 else 0.0
            if not most_kvar:
                return False
    return True


@compiled
def _start_a_generator(forming_units: Any, numbers: Floats) -> bool:
    for forming_unit in forming_units:
        if forming_unit.is_generator and numbers[forming_unit.most] > 0 and not forming_unit.kept_on:
            forming_unit.kept_on = 1
            return True
    return False


@compiled
def _search(forming_units: Any, members: Any, numbers: Floats, loss: int, most_kvar: float) -> bool:
    """Lower the power factor from 1 to 0, or with `most_kvar` shed up to that, just until the island is balanced.

    It scans before it bisects, because going further may fail again: inductive loads make up for capacitive lines.
    `_try` is called in one place only, since each call is compiled anew.
    """
    way, fails, works = 0.0, 0.0, math.inf
    while way <= 1:
        if not _try(forming_units, members, numbers, loss, 0.0 if most_kvar else (1 - way) ** 2, way * most_kvar):
            fails = way
        elif way - fails < _RESOLUTION:
            return True
        else:
            works = way
        way = works if works - fails < _RESOLUTION else min((fails + works) / 2, fails + _SCAN_STEP)
    return False


@compiled
def _try(forming_units: Any, members: Any, numbers: Floats, loss: int, power_factor: float, shed_kvar: float) -> bool:
    """Start from what was asked, shed some reactive power, and balance the active power. True if all then fits."""
    for member in members:
        numbers[member.p], numbers[member.q] = member.asked_kw, member.asked_kvar
    _cut(members, numbers, shed_kvar, _KVAR)
    need = numbers[loss]
    for member in members:
        need += numbers[member.p]
    for forming_unit in forming_units:
        kva = _kva(forming_unit, numbers)
        most_kw = max(power_factor * kva, numbers[forming_unit.least]) if kva < math.inf else math.inf
        forming_unit.give_kw, forming_unit.take_kw = (
            min(numbers[forming_unit.most], most_kw),
            min(numbers[forming_unit.room], most_kw),
        )
        numbers[forming_unit.p], numbers[forming_unit.idling] = (
            min(max(forming_unit.asked_kw, -most_kw), most_kw),
            forming_unit.asked_idling,
        )
        need += numbers[forming_unit.p]
    need = _supply(forming_units, numbers, need)
    holder = _holder(forming_units, numbers)
    for number in range(len(forming_units)):
        forming_unit = forming_units[number]
        if number == holder or forming_unit.kept_on:
            before, numbers[forming_unit.idling] = numbers[forming_unit.p], 1.0
            numbers[forming_unit.p] = min(before, -numbers[forming_unit.least])
            need += numbers[forming_unit.p] - before
    need = _absorb(forming_units, numbers, need, holder)
    for what in (_KW, _KW_PAST_MINIMUM):
        need = _cut(members, numbers, need, what)
    room_kvar = 0.0
    for forming_unit in forming_units:
        if forming_unit.is_generator and need < 0:  # the last resort: it runs below its minimum
            need = _shift(numbers, forming_unit.p, need, numbers[forming_unit.p], 0.0)
        room_kvar += _room_kvar(forming_unit, numbers)
    need_kvar = _kvar_needed(members, numbers, loss)
    excess_kvar = _cut(members, numbers, need_kvar - min(max(need_kvar, -room_kvar), room_kvar), _KVAR_ALONE)
    return need <= _TOLERANCE_KW and abs(excess_kvar) <= _ROUNDING_KVAR


@compiled
def _shift(numbers: Floats, p: int, need: float, low: float, high: float) -> float:
    """Move a power within limits so as to meet the need. Returns what is left of the need."""
    wanted = numbers[p] - need
    numbers[p] = min(max(wanted, low), high)
    return numbers[p] - wanted  # type: ignore[no-any-return]


@compiled
def _supply(forming_units: Any, numbers: Floats, need: float) -> float:
    for forming_unit in forming_units:  # no battery is drained to charge another
        if need > 0 and numbers[forming_unit.p] > 0:
            need = _shift(numbers, forming_unit.p, need, 0.0, numbers[forming_unit.p])
    for generators in range(2):
        for forming_unit in forming_units:
            if (
                forming_unit.is_generator == generators
                and need > _TOLERANCE_KW * generators
                and numbers[forming_unit.most] > 0
            ):
                high = -numbers[forming_unit.least] if generators else numbers[forming_unit.p]
                need = _shift(numbers, forming_unit.p, need, -forming_unit.give_kw, high)
    return need


@compiled
def _holder(forming_units: Any, numbers: Floats) -> int:
    """The generator that must run to hold the voltage, even if PV could meet the load. With a battery, none need."""
    holder = _NOBODY
    for number in range(len(forming_units)):
        forming_unit = forming_units[number]
        if not forming_unit.is_generator:
            return _A_BATTERY
        if numbers[forming_unit.most] > 0 and (
            holder < 0 or numbers[forming_unit.p] < 0 <= numbers[forming_units[holder].p]
        ):
            holder = number
    return holder


@compiled
def _absorb(forming_units: Any, numbers: Floats, need: float, holder: int) -> float:
    for forming_unit in forming_units:
        if need < 0 and not forming_unit.is_generator:
            need = _shift(numbers, forming_unit.p, need, numbers[forming_unit.p], forming_unit.take_kw)
    for number in range(len(forming_units)):
        forming_unit = forming_units[number]
        if need < 0 and forming_unit.is_generator and numbers[forming_unit.p] < 0:
            may_stop = (
                not (number == holder or forming_unit.kept_on or numbers[forming_unit.must_run])
                and need <= numbers[forming_unit.p]
            )
            need = _shift(
                numbers,
                forming_unit.p,
                need,
                numbers[forming_unit.p],
                0.0 if may_stop else -numbers[forming_unit.least],
            )
    return need


@compiled
def _cut(members: Any, numbers: Floats, need: float, what: int) -> float:
    """Shed loads for a deficit, or curtail sources for a surplus: rank by rank, and in proportion within a rank."""
    while abs(need) > 1e-12:
        rank, total = math.inf, 0.0
        for member in members:
            part, own_rank = _part(member, numbers, need, what)
            if part * need > 0 and own_rank <= rank:
                rank, total = own_rank, part + (total if own_rank == rank else 0.0)
        if not total:
            break
        kept = max(1.0 - need / total, 0.0)
        for member in members:
            part, own_rank = _part(member, numbers, need, what)
            if part * need > 0 and own_rank == rank:
                floor = -numbers[member.least] if what == _KW and need < 0 else 0.0
                numbers[member.q] *= (floor + part * kept) / numbers[member.p] if floor else kept
                if what != _KVAR_ALONE:
                    numbers[member.p] = floor + part * kept if floor else numbers[member.p] * kept
        need = 0.0 if kept else need - total
    return need


@compiled
def _part(member: Any, numbers: Floats, need: float, what: int) -> tuple[float, float]:
    """What a cut could take from a member, and its rank."""
    if what == _KVAR:
        return 0.0 if member.sets_kvar else numbers[member.q], member.shed_rank
    if what == _KVAR_ALONE:
        return numbers[member.q] if member.sets_kvar or not member.asked_kw else 0.0, member.shed_rank
    if need > 0:
        return numbers[member.p], member.shed_rank
    return numbers[member.p] + (numbers[member.least] if what == _KW else 0.0), member.curtail_rank


@compiled
def _kvar_needed(members: Any, numbers: Floats, loss: int) -> float:
    need: float = numbers[loss + _LOSS_KVAR]
    for member in members:
        need += numbers[member.q]
    return need


@compiled
def _runs(forming_unit: Any, numbers: Floats) -> bool:
    return (
        not forming_unit.is_generator
        or numbers[forming_unit.p] < 0
        or numbers[forming_unit.idling] + numbers[forming_unit.must_run] > 0
    )


@compiled
def _kva(forming_unit: Any, numbers: Floats) -> float:
    return numbers[forming_unit.kva] if numbers[forming_unit.kva] < math.inf else numbers[forming_unit.default_kva]  # type: ignore[no-any-return]


@compiled
def _room_kvar(forming_unit: Any, numbers: Floats) -> float:
    room_kvar = math.sqrt(max(_kva(forming_unit, numbers) ** 2 - numbers[forming_unit.p] ** 2, 0.0))
    return min(room_kvar, numbers[forming_unit.most_kvar]) if _runs(forming_unit, numbers) else 0.0


@compiled
def _share_kvar(forming_units: Any, numbers: Floats, need: float) -> None:
    """Each keeps to its rule's request as far as it can, and the largest gives the rest first."""
    for forming_unit in forming_units:
        room_kvar = _room_kvar(forming_unit, numbers)
        numbers[forming_unit.q] = min(max(numbers[forming_unit.q], -room_kvar), room_kvar)
        need += numbers[forming_unit.q]
    for forming_unit in forming_units:
        room_kvar = _room_kvar(forming_unit, numbers)
        need = _shift(numbers, forming_unit.q, need, -room_kvar, room_kvar)


@compiled
def _go_dark(forming_units: Any, members: Any, numbers: Floats) -> None:
    for forming_unit in forming_units:
        numbers[forming_unit.forming] = numbers[forming_unit.p] = numbers[forming_unit.q] = 0.0
    for member in members:
        numbers[member.p] = numbers[member.q] = 0.0


@compiled
def _shed_kw(members: Any, numbers: Floats) -> float:
    shed_kw = 0.0
    for member in members:
        if member.shed_rank > -math.inf:
            shed_kw += max(member.asked_kw - numbers[member.p], 0.0)
    return shed_kw


@compiled
def _record(forming_units: Any, members: Any, numbers: Floats, shed_for_kw: float) -> None:
    shed_kw, generators_kw, others_kw = _shed_kw(members, numbers), 0.0, 0.0
    for member in members:
        spare_kw = max(numbers[member.most] + min(numbers[member.p], 0.0), 0.0)
        generators_kw, others_kw = generators_kw + spare_kw * member.is_generator, others_kw + spare_kw
    for forming_unit in forming_units:
        generators_kw += (numbers[forming_unit.most] + numbers[forming_unit.p]) * forming_unit.is_generator
    for forming_unit in forming_units:
        at = forming_unit.forming
        numbers[at + ISLANDED], numbers[at + SHED_KW] = 1.0, shed_kw
        numbers[at + SHED_FOR_KVA_KW] = max(shed_kw - shed_for_kw, 0.0)
        numbers[at + GENERATORS_SPARE_KW], numbers[at + OTHERS_SPARE_KW] = generators_kw, others_kw


@compiled
def _review(job: _Job, clock: Clock) -> None:
    """Take in what the slack still supplies. If that swings from pass to pass, take in less of it."""
    for island in job.islands:
        kw, kvar = job.numbers[island.slack_kw], job.numbers[island.slack_kw + 1]
        search = job.numbers[island.loss_kw : island.loss_kw + SEARCH_LENGTH]
        swings = kw * search[_LAST_KW] + kvar * search[_LAST_KVAR] < -0.5 * (
            search[_LAST_KW] ** 2 + search[_LAST_KVAR] ** 2
        )
        if search[_PASSES] < 2:
            search[_WEIGHT] = 1.0
        else:
            search[_WEIGHT] = max(0.5 * search[_WEIGHT], _LEAST_WEIGHT) if swings else min(1.2 * search[_WEIGHT], 1.0)
        search[_LOSS_KW] += search[_WEIGHT] * kw
        search[_LOSS_KVAR] += search[_WEIGHT] * kvar
        search[_LAST_KW], search[_LAST_KVAR], search[_PASSES] = kw, kvar, search[_PASSES] + 1
        if max(abs(kw), abs(kvar)) > _TOLERANCE_KW:
            job.numbers[job.again] = 1.0


def island_calls(
    islands: list[Island], vector: StateVector, again: int, stand_ins: tuple[int, int, int]
) -> tuple[Call | None, Call | None]:
    """What balances the islands before a solve, and what takes in their losses after it.

    `stand_ins` are for the fields that a device lacks: the addresses of 0, of infinity, and of a number nobody reads.
    """
    if not islands:
        return None, None
    zero = stand_ins[0]
    island_rows: list[tuple[int, ...]] = []
    forming_units: list[tuple[int, ...]] = []
    members: list[tuple[float, ...]] = []
    for island in islands:
        first_forming_unit, first = len(forming_units), len(members)
        forming_units += [_forming_unit(instance, flag, *stand_ins) for instance, flag in island.forming_units.items()]
        members += [*(_member(instance, zero) for instance in island.others), *_own_members(island.own, zero)]
        island_rows.append(
            (first_forming_unit, len(forming_units), first, len(members), island.slack_kw, island.loss_kw)
        )
    job = _Job(
        _table(island_rows, "first_forming_unit end_forming_unit first end slack_kw loss_kw", ""),
        _table(
            forming_units,
            "p q forming is_generator most room least must_run idling kva default_kva most_kvar kept_on ran",
            "asked_kw asked_idling give_kw take_kw",
        ),
        _table(members, "p q least most is_generator sets_kvar", "shed_rank curtail_rank asked_kw asked_kvar"),
        _table([astuple(own) for i in islands for own in i.own], "offered taken offered_kvar taken_kvar share", ""),
        vector.numbers,
        again,
    )
    return jit.bind(_balance, job), jit.bind(_review, job)


def _forming_unit(
    instance: Instance[Component], forming: int, zero: int, infinity: int, unused: int
) -> tuple[int, ...]:
    def first_of(*keys: str) -> int:
        return next((instance[key] for key in keys if key in instance.layout.offsets), infinity)

    common, kva = (instance["p_kw"], instance["q_kvar"], forming), first_of("inverter_kva", "rated_kva")
    if instance.config.role == roles.GENERATOR:
        limits = (instance["available_kw"], zero, instance["lowest_kw"], instance["must_run"], instance["idling"])
        return (*common, 1, *limits, kva, infinity, first_of("p_max_kw"))
    limits = (instance["discharge_limit_kw"], instance["charge_limit_kw"], zero, zero, unused)
    return (*common, 0, *limits, kva, first_of("power_kw"), infinity)


def _member(instance: Instance[Component], zero: int) -> tuple[float, ...]:
    role = instance.config.role
    least = instance["lowest_kw"] if role == roles.GENERATOR else zero
    most = {roles.GENERATOR: "available_kw", roles.STORAGE: "discharge_limit_kw"}.get(role)
    limits = (least, instance[most] if most else zero, role == roles.GENERATOR)
    sets_kvar = role in (roles.SOURCE, roles.STORAGE, roles.GENERATOR)  # apart from its active power
    shed_rank = -math.inf if role == roles.STORAGE else getattr(instance.config, "priority", 0)
    return instance["p_kw"], instance["q_kvar"], *limits, sets_kvar, shed_rank, _CURTAIL_ORDER.get(role, 1.0)


def _own_members(own: list[OwnPower], zero: int) -> list[tuple[float, ...]]:
    loads, sources, storage = ((power.taken, power.taken_kvar, zero, zero, False, False) for power in own)
    return [(*loads, 0.0, 1.0), (*sources, 0.0, 1.0), (*storage, -math.inf, 0.0)]


def _table(rows: Sequence[tuple[float, ...]], whole: str, real: str) -> Any:
    """The fields that the rows leave out are for the kernels to work in, and start at 0."""
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return jit.listed(fields, [(*row, *[0] * (len(fields) - len(row))) for row in rows])
