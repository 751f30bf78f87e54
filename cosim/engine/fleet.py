"""Lets one rule drive several batteries as if they were one."""

import math
from typing import Any, NamedTuple

from cosim.arrays import Floats
from cosim.engine import jit
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.jit import Call, compiled
from cosim.errors import Fault, InputError

_BY_CAPACITY = ("soc", "soc_min", "soc_max", "charge_efficiency", "discharge_efficiency", "online", "on_grid")
_ADDITIVE = ("_kw", "_kwh", "_kvar", "_kva")
_FADING_SHARE = 0.2


class _Sharing(NamedTuple):
    members: Any
    numbers: Floats
    total: int
    fading: float


class _Adding(NamedTuple):
    members: Any
    sums: Any
    terms: Any
    numbers: Floats


@compiled
def _any_on_grid(members: Any, numbers: Floats) -> bool:
    size_kwh = 0.0
    for member in members:
        size_kwh += numbers[member.on_grid] * numbers[member.energy]
    return size_kwh > 0


@compiled
def _share_out(job: _Sharing, clock: Clock) -> None:
    numbers, asked, charge_kw, discharge_kw, count = job.numbers, 0.0, 0.0, 0.0, 0
    total, takes_all = numbers[job.total], not _any_on_grid(job.members, numbers)
    for member in job.members:
        if takes_all or numbers[member.on_grid]:
            asked, count = asked + numbers[member.request], count + 1
            charge_kw += numbers[member.charge_limit]
            discharge_kw += numbers[member.discharge_limit]
    if total == asked:  # the rule let stand what rules of lower priority asked of each
        return
    room, apart_kw = (charge_kw, discharge_kw, count), 0.0
    for member in job.members:
        if takes_all or numbers[member.on_grid]:
            apart_kw += abs(numbers[member.request] - _part(asked, member, room, numbers))
    # A jump from those requests to the shares could leave a step with no fixed point, so a small change fades them out.
    fading_kw = job.fading * apart_kw
    kept = 1 - abs(total - asked) / fading_kw if abs(total - asked) < fading_kw < math.inf else 0.0
    for member in job.members:
        if takes_all or numbers[member.on_grid]:
            own_kw = kept * (numbers[member.request] - _part(asked, member, room, numbers)) if kept else 0.0
            numbers[member.request] = _part(total, member, room, numbers) + own_kw


@compiled
def _part(total: float, member: Any, room: tuple[float, float, int], numbers: Floats) -> float:
    """`room` is what all can charge and discharge, and their number."""
    own_kw, all_kw = (
        (numbers[member.charge_limit], room[0]) if total > 0 else (numbers[member.discharge_limit], room[1])
    )
    return float(total * (own_kw / all_kw if all_kw > 0 else 1 / room[2]))


@compiled
def _add_up_on_grid(job: _Adding, clock: Clock) -> None:
    numbers, takes_all = job.numbers, not _any_on_grid(job.members, job.numbers)
    for field in job.sums:
        total = weight = 0.0
        for term in job.terms[field.first_term : field.end_term]:
            if takes_all or numbers[term.on_grid]:
                total, weight = total + term.weight * numbers[term.source], weight + term.weight
        numbers[field.address] = total / weight if field.is_mean and weight > 0 else total


def share_out(
    total: int, names: list[str], requests: list[int], board: Board, *, on_grid_only: bool, repeats: bool
) -> Call:
    """Splits a request in proportion to what each battery can take or give, so that all reach their limits at once.

    With `on_grid_only`, those that are cut off get no share while others are on the grid.
    """
    owners = [name.removesuffix(".request_kw") for name in names]
    if not all(f"{owner}.charge_limit_kw" in board.names for owner in owners):
        remedy = "Only batteries' request_kw can be shared. Give each device a rule of its own"
        raise InputError(Fault(f"One rule cannot write {' and '.join(names)} together", remedy, field="target"))
    columns = {"request": requests}
    for way in ("charge", "discharge"):
        columns[f"{way}_limit"] = [board.find(f"{owner}.{way}_limit_kw") for owner in owners]
    columns |= _connections(owners, board)
    if not on_grid_only:
        columns["on_grid"] = [board.constant(1.0)] * len(owners)
    return jit.bind(_share_out, _Sharing(_table(columns), board.numbers, total, _FADING_SHARE * repeats))


def may_be_parted(target: list[str], names: list[str], board: Board) -> bool:
    """Whether the signals are of batteries that an outage could part from the target, or from each other."""
    owners = {name.rpartition(".")[0] for name in names}
    return bool(owners) and len(owners.union(target)) > 1 and all(f"{o}.charge_limit_kw" in board.names for o in owners)


def add_up_on_grid(target: list[str], sums: dict[int, dict[str, int]], board: Board) -> Call | None:
    """Fills each address from its signals. While any battery of the target is on the grid, only those on it count."""
    if not sums:
        return None
    fields, terms = [], list[tuple[int, int, float]]()
    for address, sources in sums.items():
        names = list(sources)
        fields.append((address, len(terms), len(terms) + len(names), not names[0].endswith(_ADDITIVE)))
        on_grid = _connections([name.rpartition(".")[0] for name in names], board)["on_grid"]
        terms += zip(sources.values(), on_grid, weights(names, board), strict=True)
    job = _Adding(
        _table(_connections(target, board)),
        jit.listed([(name, "i8") for name in ("address", "first_term", "end_term", "is_mean")], fields),
        jit.listed([("source", "i8"), ("on_grid", "i8"), ("weight", "f8")], terms),
        board.numbers,
    )
    return jit.bind(_add_up_on_grid, job)


def _connections(owners: list[str], board: Board) -> dict[str, list[int]]:
    """A device of the user's may have no `energy_kwh`."""
    return {
        "on_grid": [board.find(f"{owner}.on_grid") for owner in owners],
        "energy": [board.names.get(f"{owner}.energy_kwh", board.constant(1.0)) for owner in owners],
    }


def _table(columns: dict[str, list[int]]) -> Any:
    return jit.rows([(name, "i8") for name in columns], *columns.values())


def weights(names: list[str], board: Board) -> list[float]:
    """How the batteries' signals make the fleet's: powers and energies add, and a state of charge goes by capacity."""
    if names[0].endswith(_ADDITIVE):
        return [1.0] * len(names)
    if names[0].rpartition(".")[2] not in _BY_CAPACITY:
        remedy = "Give each device a rule of its own"
        raise InputError(Fault(f"{' and '.join(names)} cannot be read as one", remedy, field="target"))
    sizes = [float(board.numbers[board.find(f"{name.rpartition('.')[0]}.energy_kwh")]) for name in names]
    return [size / sum(sizes) if any(sizes) else 1 / len(names) for size in sizes]
