"""Makes a local model's solution one that a battery can follow.

Four things are not convex: the charging stages, the ban on charging and discharging at once, an export price above the
import price, and curtailment at a price below zero. The relaxation is solved first, and is the optimum if it abuses
none of them. Otherwise restrictions that touch it lead to a local optimum, and branch and bound looks for a better one.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.scheduling.conic import GaveUpError, Solution
from cosim.studies.scheduling.corridor import Corridor
from cosim.studies.scheduling.local_model import OPEN, LocalModel
from cosim.studies.scheduling.storage import Course

_ABUSE = 1e-5  # less than this, in the model's units, is rounding
_GAP = 1e-5
_MOST_RESTRICTIONS = 6
_SUBPROBLEMS_BETWEEN_DESCENTS = 24


class Node(NamedTuple):
    corridors: tuple[Corridor, ...]
    sides: Ints
    pieces: Ints


class Found(NamedTuple):
    plan: Course
    solution: Solution
    bound: float  # the value of the relaxation
    gave_up: bool  # the solver failed where a better plan may lie


def descend(model: LocalModel, start: Course | None = None) -> Found | None:
    """A local optimum: near `start`, or else near the relaxation."""
    root = _root(model)
    touching = None if start is None else start.stored_kwh[0]
    solution = model.solve(*root, touching)
    return solution and _restrict(model, root, solution, touching)


def branch_and_bound(model: LocalModel, incumbent: Found, subproblems: int) -> Found:
    """Best first. It ends early, with the model's true optimum, once no node can be better.

    A node on which the solver gives up is not ruled out. Its halves are searched, under the bound of its parent.
    """
    best, order = incumbent, itertools.count()
    waiting: list[tuple[float, int, Node, bool]] = [(-np.inf, next(order), _root(model), False)]
    lost = np.inf  # the lowest bound of the nodes that could be neither solved nor split
    for solved in range(subproblems):
        if not waiting or waiting[0][0] >= _worthwhile(best):
            break
        bound, _, node, _ = heapq.heappop(waiting)
        try:
            solution = model.solve(*node)
        except GaveUpError:
            if (halves := _unguided_children(node)) is None:
                lost = min(lost, bound)
            for half in halves or ():
                heapq.heappush(waiting, (bound, next(order), half, True))
            continue
        if solution is None or solution.bound >= _worthwhile(best):
            continue
        children = list(_children(model, node, solution))
        if not children or solved % _SUBPROBLEMS_BETWEEN_DESCENTS == 0:
            found = _restrict(model, node, solution, None)
            if found.solution.value < _worthwhile(best) and _abuses(model, node, found.solution).max() <= _ABUSE:
                best = found
        for child in children:
            heapq.heappush(waiting, (solution.bound, next(order), child, False))
    lost = min([lost, *(bound for bound, _, _, is_unguided in waiting if is_unguided)])
    return best._replace(gave_up=bool(lost < _worthwhile(best)))


def _worthwhile(best: Found) -> float:
    return best.solution.value - _GAP - 1e-8 * abs(best.solution.value)


def _root(model: LocalModel) -> Node:
    steps = len(model.problem.steps)
    return Node(model.problem.corridors, np.zeros(steps, np.int64), np.full(steps, OPEN))


def _abuses(model: LocalModel, node: Node, solution: Solution) -> Floats:
    """[kind, battery, step]"""
    of_batteries = model.wasted(solution), model.overreach(solution)
    of_steps = model.undercharged(solution, node.sides), model.overcurtailed(solution)
    return np.array(np.broadcast_arrays(*of_batteries, *of_steps))


def _restrict(model: LocalModel, node: Node, solution: Solution, touching: Floats | None) -> Found:
    """Each restriction admits the plan before it, so the plans only get better."""
    bound, gave_up = solution.bound, False
    for rounds_left in range(_MOST_RESTRICTIONS, -1, -1):
        plan = model.problem.follow(model.stored_kwh(solution)[None, :, 1:], wants_energy=True)
        abused = _abuses(model, node, solution) > _ABUSE
        if not rounds_left or not (abused.any() or _has_moved_on(node, touching, plan)):
            break
        corridors, touching = node.corridors, plan.stored_kwh[0]
        if abused[0].any():
            corridors = _one_way(model, corridors, plan.power_kw[0], abused[0])
        node = Node(corridors, model.sides_of(solution), model.pieces_of(solution))
        try:
            tighter = model.solve(*node, touching)
        except GaveUpError:
            tighter, gave_up = None, True
        if tighter is None:
            break
        solution = tighter
    return Found(plan, solution, bound, gave_up)


def _one_way(
    model: LocalModel, corridors: tuple[Corridor, ...], power_kw: Floats, wasteful: Bools
) -> tuple[Corridor, ...]:
    """Each step keeps its direction. One that only wasted energy was out to draw power, so it may charge."""
    noise_kw = _ABUSE * model.base_kw
    charges, discharges = power_kw > noise_kw, power_kw < -noise_kw
    charges |= wasteful & ~discharges
    return tuple(c.one_way(down, up) for c, down, up in zip(corridors, discharges, charges, strict=True))


def _has_moved_on(node: Node, touching: Floats | None, plan: Course) -> bool:
    """Whether a step now charges from another piece of the reach, where the restriction was too strict."""
    if touching is None:
        return False
    courses = zip(node.corridors, touching, plan.stored_kwh[0], plan.power_kw[0], strict=True)
    return any(((c.pieces(old) != c.pieces(new)) & (power > 0)).any() for c, old, new, power in courses)


def _children(model: LocalModel, node: Node, solution: Solution) -> Iterator[Node]:
    """Nodes that together hold all true plans of this one, but not the part of the solution that is most unphysical."""
    abuses = _abuses(model, node, solution)
    if abuses.max() <= _ABUSE:
        return
    kind, battery, step = map(int, np.unravel_index(abuses.argmax(), abuses.shape))
    here, corridor = np.arange(len(node.sides)) == step, node.corridors[battery]
    if kind == 2:
        yield from (node._replace(sides=np.where(here, side, node.sides)) for side in (1, -1))
    elif kind == 3:
        yield from (node._replace(pieces=np.where(here, piece, node.pieces)) for piece in model.pieces_in(step))
    elif kind == 1:
        yield from _with_each(node, battery, corridor.split(step, model.stored_kwh(solution)[battery, step]))
    else:
        yield from _each_way(node, battery, step)


def _unguided_children(node: Node) -> list[Node] | None:
    """Without a solution to go by, the first step that is open to both directions is split. None if there is none."""
    places = np.argwhere([corridor.may_charge & corridor.may_discharge for corridor in node.corridors])
    return list(_each_way(node, *places[0].tolist())) if len(places) else None


def _each_way(node: Node, battery: int, step: int) -> Iterator[Node]:
    here, corridor = np.arange(len(node.sides)) == step, node.corridors[battery]
    return _with_each(node, battery, (corridor.one_way(here, here & False), corridor.one_way(here & False, here)))


def _with_each(node: Node, battery: int, halves: tuple[Corridor, Corridor]) -> Iterator[Node]:
    for half in filter(None, (half.narrowed() for half in halves)):
        yield node._replace(corridors=(*node.corridors[:battery], half, *node.corridors[battery + 1 :]))
