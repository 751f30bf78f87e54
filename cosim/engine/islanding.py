"""Balances an island: a part of the network that grid-forming batteries or generators carry on their own.

First the components follow their controllers. The power that is then out of balance, losses included, falls on the
grid-forming batteries, and next on the grid-forming generators. If a deficit is left, load is shed, from the lowest
priority up. If a surplus is left, sources are curtailed. The losses are those of the last power flow, and the step
repeats until the island's slack bus supplies nothing.

The grid-forming units give the reactive power too, each within sqrt(S^2 - P^2), where S is its rating in kVA. Where
that is too little, the active power is balanced again with every |P| held to c S. One power factor c for all gives the
most reactive power for their active power, so the highest c that is enough sheds the least.

In the compiled functions, `units` are an island's grid-forming units and `members` all its other loads and sources.
Power drawn is positive, so a `need` above 0 is a deficit in kW or kvar, and one below 0 is a surplus.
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
_LEAST_WEIGHT = 0.25  # of an update of the losses: converging controllers make them swing, but must not halt them
_FREE_PASSES = 20  # then a running generator stays on: its start may remove the very losses that called for it
# The iteration on an island's losses starts from 0 each step. Their kvar are from lines, shunts and voltage control.
SEARCH_LENGTH = 6
_LOSS_KW, _LOSS_KVAR, _LAST_KW, _LAST_KVAR, _WEIGHT, _PASSES = range(SEARCH_LENGTH)
# What is recorded of a grid-forming unit's island, at the addresses after its flag. `results` makes notes of it.
RECORD = ISLANDED, SHED_KW, SHED_FOR_KVA_KW, GENERATORS_SPARE_KW, OTHERS_SPARE_KW = range(1, 6)
_UNIT_FIELDS = "p q forming is_generator most room least must_run idling kva default_kva most_kvar leads kept_on ran"


@dataclass(frozen=True)
class OwnPower:
    """Addresses for the network's own loads, generators or storage in one island.

    `offered` is the power before any shedding or curtailment, `taken` that after it, and `share` their ratio.
    """

    offered: int
    taken: int
    offered_kvar: int
    taken_kvar: int
    share: int


@dataclass(frozen=True)
class Island:
    units: dict[Instance[Component], int]  # the grid-forming ones, each with its flag's address; the first is the slack
    others: list[Instance[Component]]
    own: list[OwnPower]  # loads, generators and storage
    slack_kw: int  # `slack_kw + 1` is its kvar
    loss_kw: int  # as found so far in the step; the first of SEARCH_LENGTH numbers


class _Job(NamedTuple):
    islands: Any
    units: Any
    members: Any
    own: Any
    numbers: Floats
    again: int


@compiled
def _balance(job: _Job, clock: Clock) -> None:
    """Set the power of all devices in each island so that it is balanced, or black the island out if it cannot be."""
    numbers = job.numbers
    for own in job.own:
        numbers[own.taken], numbers[own.taken_kvar] = numbers[own.offered], numbers[own.offered_kvar]
    for island in job.islands:
        units, members = job.units[island.first_unit : island.end_unit], job.members[island.first : island.end]
        if clock.passes == 0:
            for place in range(SEARCH_LENGTH):
                numbers[island.loss_kw + place] = 0.0
        supply = 0.0
        for unit in units:
            unit.asked_kw, unit.asked_idling = numbers[unit.p], numbers[unit.idling]
            unit.kept_on = unit.ran and numbers[island.loss_kw + _PASSES] > _FREE_PASSES
            supply += numbers[unit.most]
        for member in members:
            member.asked_kw, member.asked_kvar = numbers[member.p], numbers[member.q]
            supply += max(-member.asked_kw, 0.0)
        fits = _try_balance(units, members, numbers, island.loss_kw, 1.0, 0.0)
        shed_kw = _shed_kw(members, numbers)
        can_form = supply > _TOLERANCE_KW and _voltage_holder(units, numbers) != _NOBODY
        if can_form and (fits or _fit_kvar(units, members, numbers, island.loss_kw)):
            _share_kvar(units, numbers, _kvar_needed(members, numbers, island.loss_kw))
        else:
            _black_out(units, members, numbers)
        _record(units, members, numbers, shed_kw if can_form else math.inf)
        for unit in units:
            unit.ran = unit.is_generator and _runs(unit, numbers)
    for own in job.own:
        if numbers[own.offered]:
            numbers[own.share] = numbers[own.taken] / numbers[own.offered]
        else:
            numbers[own.share] = numbers[own.taken_kvar] / numbers[own.offered_kvar] if numbers[own.offered_kvar] else 1


@compiled
def _fit_kvar(units: Any, members: Any, numbers: Floats, loss: int) -> bool:
    """Make room for the reactive power, giving up as little as possible. False if there is no way.

    In turn it lowers the units' power factor, starts one more generator, and sheds loads for their reactive power.
    """
    most_kvar = 0.0
    while not _search(units, members, numbers, loss, most_kvar):
        if most_kvar:
            return False
        if not _start_a_generator(units, numbers):
            need_kvar = _kvar_needed(members, numbers, loss)
            for member in members:
                most_kvar += member.asked_kvar if member.asked_kvar * need_kvar > 0 else 0.0
            if not most_kvar:
                return False
    return True


@compiled
def _start_a_generator(units: Any, numbers: Floats) -> bool:
    for unit in units:
        if unit.is_generator and numbers[unit.most] > 0 and not unit.kept_on:
            unit.kept_on = 1
            return True
    return False


@compiled
def _search(units: Any, members: Any, numbers: Floats, loss: int, most_kvar: float) -> bool:
    """Find the smallest concession that balances the island, and leave it so. False if none does.

    `way` runs from 0 to 1. It lowers the power factor from 1 to 0 or, if `most_kvar` is given, sheds that share of it.
    The search scans before it bisects, because going further may fail again: inductive loads make up for capacitive
    lines. `_try_balance` is called in one place only, since each call is compiled anew.
    """
    way, fails, works = 0.0, 0.0, math.inf
    while way <= 1:
        if not _try_balance(units, members, numbers, loss, 0.0 if most_kvar else (1 - way) ** 2, way * most_kvar):
            fails = way
        elif way - fails < _RESOLUTION:
            return True
        else:
            works = way
        way = works if works - fails < _RESOLUTION else min((fails + works) / 2, fails + _SCAN_STEP)
    return False


@compiled
def _try_balance(units: Any, members: Any, numbers: Floats, loss: int, power_factor: float, shed_kvar: float) -> bool:
    """Start from what was asked, shed some reactive power, and balance the active power. True if all then fits."""
    for member in members:
        numbers[member.p], numbers[member.q] = member.asked_kw, member.asked_kvar
    _cut(members, numbers, shed_kvar, _KVAR)
    need = numbers[loss]
    for member in members:
        need += numbers[member.p]
    for unit in units:
        kva = _kva(unit, numbers)
        most_kw = max(power_factor * kva, numbers[unit.least]) if kva < math.inf else math.inf
        unit.give_kw, unit.take_kw = min(numbers[unit.most], most_kw), min(numbers[unit.room], most_kw)
        numbers[unit.p], numbers[unit.idling] = min(max(unit.asked_kw, -most_kw), most_kw), unit.asked_idling
        need += numbers[unit.p]
    need = _supply(units, numbers, need)
    holder = _voltage_holder(units, numbers)
    for number in range(len(units)):
        unit = units[number]
        if number == holder or unit.kept_on:
            before, numbers[unit.idling] = numbers[unit.p], 1.0
            numbers[unit.p] = min(before, -numbers[unit.least])
            need += numbers[unit.p] - before
    need = _absorb(units, numbers, need, holder)
    for what in (_KW, _KW_PAST_MINIMUM):
        need = _cut(members, numbers, need, what)
    room_kvar = 0.0
    for unit in units:
        if unit.is_generator and need < 0:  # the last resort: it runs below its minimum
            need = _shift(numbers, unit.p, need, numbers[unit.p], 0.0)
        room_kvar += _room_kvar(unit, numbers)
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
def _supply(units: Any, numbers: Floats, need: float) -> float:
    """Meet a deficit: stop the units' charging, then discharge batteries, then raise generators. Returns the rest.

    A generator that `leads` comes before the batteries, and also takes over what controllers have asked of those.
    """
    is_led = False
    for unit in units:
        is_led = is_led or (numbers[unit.leads] > 0 and numbers[unit.most] > 0)
    for unit in units:
        if is_led and not unit.is_generator and numbers[unit.p] < 0:
            need, numbers[unit.p] = need - numbers[unit.p], 0.0
    for unit in units:  # no battery is drained to charge another
        if need > 0 and numbers[unit.p] > 0:
            need = _shift(numbers, unit.p, need, 0.0, numbers[unit.p])
    for turn in range(3):
        for unit in units:
            own_turn = 0 if numbers[unit.leads] else 1 + unit.is_generator
            if own_turn == turn and need > _TOLERANCE_KW * unit.is_generator and numbers[unit.most] > 0:
                high = -numbers[unit.least] if unit.is_generator else numbers[unit.p]
                need = _shift(numbers, unit.p, need, -unit.give_kw, high)
    return need


@compiled
def _voltage_holder(units: Any, numbers: Floats) -> int:
    """The index of the generator that must run to hold the voltage, even if PV could meet the load.

    It is `_A_BATTERY` if a battery holds the voltage, and `_NOBODY` if no unit can.
    """
    holder = _NOBODY
    for number in range(len(units)):
        unit = units[number]
        if not unit.is_generator:
            return _A_BATTERY
        if numbers[unit.most] > 0 and (holder < 0 or numbers[unit.p] < 0 <= numbers[units[holder].p]):
            holder = number
    return holder


@compiled
def _absorb(units: Any, numbers: Floats, need: float, holder: int) -> float:
    """Take up a surplus: charge the batteries, then lower or stop the generators. Returns the rest."""
    for unit in units:
        if need < 0 and not unit.is_generator:
            need = _shift(numbers, unit.p, need, numbers[unit.p], unit.take_kw)
    for number in range(len(units)):
        unit = units[number]
        if need < 0 and unit.is_generator and numbers[unit.p] < 0:
            may_stop = not (number == holder or unit.kept_on or numbers[unit.must_run]) and need <= numbers[unit.p]
            need = _shift(
                numbers,
                unit.p,
                need,
                numbers[unit.p],
                0.0 if may_stop else -numbers[unit.least],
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
def _runs(unit: Any, numbers: Floats) -> bool:
    return not unit.is_generator or numbers[unit.p] < 0 or numbers[unit.idling] + numbers[unit.must_run] > 0


@compiled
def _kva(unit: Any, numbers: Floats) -> float:
    return numbers[unit.kva] if numbers[unit.kva] < math.inf else numbers[unit.default_kva]  # type: ignore[no-any-return]


@compiled
def _room_kvar(unit: Any, numbers: Floats) -> float:
    """The reactive power that a unit can give or take at its present active power."""
    room_kvar = math.sqrt(max(_kva(unit, numbers) ** 2 - numbers[unit.p] ** 2, 0.0))
    return min(room_kvar, numbers[unit.most_kvar]) if _runs(unit, numbers) else 0.0


@compiled
def _share_kvar(units: Any, numbers: Floats, need: float) -> None:
    """Share out the reactive power. Each unit starts from its request, and the largest gives the rest first."""
    for unit in units:
        room_kvar = _room_kvar(unit, numbers)
        numbers[unit.q] = min(max(numbers[unit.q], -room_kvar), room_kvar)
        need += numbers[unit.q]
    for unit in units:
        room_kvar = _room_kvar(unit, numbers)
        need = _shift(numbers, unit.q, need, -room_kvar, room_kvar)


@compiled
def _black_out(units: Any, members: Any, numbers: Floats) -> None:
    for unit in units:
        numbers[unit.forming] = numbers[unit.p] = numbers[unit.q] = 0.0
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
def _record(units: Any, members: Any, numbers: Floats, shed_for_kw: float) -> None:
    """Write RECORD for each unit. `shed_for_kw` is the load that active power alone would have had shed."""
    shed_kw, generators_kw, others_kw = _shed_kw(members, numbers), 0.0, 0.0
    for member in members:
        spare_kw = max(numbers[member.most] + min(numbers[member.p], 0.0), 0.0)
        generators_kw, others_kw = generators_kw + spare_kw * member.is_generator, others_kw + spare_kw
    for unit in units:
        generators_kw += (numbers[unit.most] + numbers[unit.p]) * unit.is_generator
    for unit in units:
        at = unit.forming
        numbers[at + ISLANDED], numbers[at + SHED_KW] = 1.0, shed_kw
        numbers[at + SHED_FOR_KVA_KW] = max(shed_kw - shed_for_kw, 0.0)
        numbers[at + GENERATORS_SPARE_KW], numbers[at + OTHERS_SPARE_KW] = generators_kw, others_kw


@compiled
def _update_losses(job: _Job, clock: Clock) -> None:
    """Add to each island's losses what its slack bus still supplies. Damp the update if it swings between passes."""
    for island in job.islands:
        kw, kvar = job.numbers[island.slack_kw], job.numbers[island.slack_kw + 1]
        search = job.numbers[island.loss_kw : island.loss_kw + SEARCH_LENGTH]
        last_kw, last_kvar = search[_LAST_KW], search[_LAST_KVAR]
        swings = kw * last_kw + kvar * last_kvar < -0.5 * (last_kw**2 + last_kvar**2)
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
    """The call that balances the islands before a power flow, and the one that updates their losses after it.

    `stand_ins` are for the fields that a device lacks: the addresses of 0, of infinity, and of a number nobody reads.
    """
    if not islands:
        return None, None
    zero = stand_ins[0]
    island_rows: list[tuple[int, ...]] = []
    units: list[tuple[int, ...]] = []
    members: list[tuple[float, ...]] = []
    for island in islands:
        first_unit, first = len(units), len(members)
        units += [_unit_row(instance, flag, *stand_ins) for instance, flag in island.units.items()]
        members += [*(_member_row(instance, zero) for instance in island.others), *_own_rows(island.own, zero)]
        island_rows.append((first_unit, len(units), first, len(members), island.slack_kw, island.loss_kw))
    job = _Job(
        _table(island_rows, "first_unit end_unit first end slack_kw loss_kw"),
        _table(units, _UNIT_FIELDS, "asked_kw asked_idling give_kw take_kw"),
        _table(members, "p q least most is_generator sets_kvar", "shed_rank curtail_rank asked_kw asked_kvar"),
        _table([astuple(own) for i in islands for own in i.own], "offered taken offered_kvar taken_kvar share"),
        vector.numbers,
        again,
    )
    return jit.bind(_balance, job), jit.bind(_update_losses, job)


def _unit_row(instance: Instance[Component], forming: int, zero: int, infinity: int, unused: int) -> tuple[int, ...]:
    """A grid-forming unit's row, as in _UNIT_FIELDS. All but `is_generator` are addresses.

    `most` is the kW that it can give, `room` the kW that it can take, and `least` its minimum output while it runs.
    """

    def first_of(*keys: str) -> int:
        return next((instance[key] for key in keys if key in instance.layout.offsets), infinity)

    common, kva = (instance["p_kw"], instance["q_kvar"], forming), first_of("inverter_kva", "rated_kva")
    if instance.config.role == roles.GENERATOR:
        limits = (instance["available_kw"], zero, instance["lowest_kw"], instance["must_run"], instance["idling"])
        leads = instance["before_storage"] if "before_storage" in instance.layout.offsets else zero
        return (*common, 1, *limits, kva, infinity, first_of("p_max_kw"), leads)
    limits = (instance["discharge_limit_kw"], instance["charge_limit_kw"], zero, zero, unused)
    return (*common, 0, *limits, kva, first_of("power_kw"), infinity, zero)


def _member_row(instance: Instance[Component], zero: int) -> tuple[float, ...]:
    """The row of any other component. Members of a lower rank are shed or curtailed first."""
    role = instance.config.role
    least = instance["lowest_kw"] if role == roles.GENERATOR else zero
    most = {roles.GENERATOR: "available_kw", roles.STORAGE: "discharge_limit_kw"}.get(role)
    limits = (least, instance[most] if most else zero, role == roles.GENERATOR)
    sets_kvar = role in (roles.SOURCE, roles.STORAGE, roles.GENERATOR)  # apart from its active power
    shed_rank = -math.inf if role == roles.STORAGE else getattr(instance.config, "priority", 0)
    return instance["p_kw"], instance["q_kvar"], *limits, sets_kvar, shed_rank, _CURTAIL_ORDER.get(role, 1.0)


def _own_rows(own: list[OwnPower], zero: int) -> list[tuple[float, ...]]:
    loads, sources, storage = ((power.taken, power.taken_kvar, zero, zero, False, False) for power in own)
    return [(*loads, 0.0, 1.0), (*sources, 0.0, 1.0), (*storage, -math.inf, 0.0)]


def _table(rows: Sequence[tuple[float, ...]], whole: str, real: str = "") -> Any:
    """A table with the integer fields `whole` and the float fields `real`. Those that the rows leave out are 0."""
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return jit.listed(fields, [(*row, *[0] * (len(fields) - len(row))) for row in rows])
