"""Makes a local model's solution one that a battery can follow.

Three things are not convex: the charging stages, the ban on charging and discharging at once, and an export price above
the import price. The relaxation is solved first, and is the optimum if it abuses none of them. Otherwise restrictions
that touch it lead to a local optimum, and branch and bound looks for a better one.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.scheduling.conic import Solution
from cosim.studies.scheduling.corridor import Corridor
from cosim.studies.scheduling.local_model import LocalModel
from cosim.studies.scheduling.storage import Course

_ABUSE = 1e-5  # less than this, in the model's units, is rounding
_GAP = 1e-5
_MOST_RESTRICTIONS = 6
_SUBPROBLEMS_BETWEEN_DESCENTS = 24


class Node(NamedTuple):
    corridors: tuple[Corridor, ...]
    sides: Ints


class Found(NamedTuple):
    plan: Course
    solution: Solution
    bound: float  # the value of the relaxation


def descend(model: LocalModel, start: Course | None = None) -> Found | None:
    """A local optimum: near `start`, or else near the relaxation."""
    root = _root(model)
    touching = None if start is None else start.stored_kwh[0]
    solution = model.solve(*root, touching)
    return solution and _restrict(model, root, solution, touching)


def branch_and_bound(model: LocalModel, incumbent: Found, subproblems: int) -> Found:
    """Best first. It ends early, with the model's true optimum, once no node can be better."""
    best, order = incumbent, itertools.count()
    waiting: list[tuple[float, int, Node]] = [(-np.inf, next(order), _root(model))]
    for solved in range(subproblems):
        worthwhile = best.solution.value - _GAP - 1e-8 * abs(best.solution.value)
        if not waiting or waiting[0][0] >= worthwhile:
            break
        node = heapq.heappop(waiting)[2]
        solution = model.solve(*node)
        if solution is None or solution.value >= worthwhile:
            continue
        children = list(_children(model, node, solution))
        if not children or solved % _SUBPROBLEMS_BETWEEN_DESCENTS == 0:
            found = _restrict(model, node, solution, None)
            if found.solution.value < worthwhile and _abuses(model, node, found.solution).max() <= _ABUSE:
                best = found
        for child in children:
            heapq.heappush(waiting, (solution.value, next(order), child))
    return best


def _root(model: LocalModel) -> Node:
    return Node(model.problem.corridors, np.zeros(len(model.problem.steps), np.int64))


def _abuses(model: LocalModel, node: Node, solution: Solution) -> Floats:
    """[kind, battery, step]"""
    undercharged = np.broadcast_to(model.undercharged(solution, node.sides), model.power.shape)
    return np.array([model.wasted(solution), model.overreach(solution), undercharged])


def _restrict(model: LocalModel, node: Node, solution: Solution, touching: Floats | None) -> Found:
    """Each restriction admits the plan before it, so the plans only get better."""
    bound = solution.value
    for rounds_left in range(_MOST_RESTRICTIONS, -1, -1):
        plan = model.problem.follow(model.stored_kwh(solution)[None, :, 1:], wants_energy=True)
        abused = _abuses(model, node, solution) > _ABUSE
        if not rounds_left or not (abused.any() or _has_moved_on(node, touching, plan)):
            break
        corridors, touching = node.corridors, plan.stored_kwh[0]
        if abused[0].any():
            corridors = _one_way(model, corridors, plan.power_kw[0], abused[0])
        node = Node(corridors, model.sides_of(solution))
        tighter = model.solve(*node, touching)
        if tighter is None:
            break
        solution = tighter
    return Found(plan, solution, bound)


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
    """Two halves that both exclude the worst abuse."""
    abuses = _abuses(model, node, solution)
    if abuses.max() <= _ABUSE:
        return
    kind, battery, step = map(int, np.unravel_index(abuses.argmax(), abuses.shape))
    here, corridor = np.arange(len(node.sides)) == step, node.corridors[battery]
    if kind == 2:
        yield from (node._replace(sides=np.where(here, side, node.sides)) for side in (1, -1))
        return
    if kind == 1:
        halves = corridor.split(step, model.stored_kwh(solution)[battery, step])
    else:
        halves = corridor.one_way(here, here & False), corridor.one_way(here & False, here)
    for half in filter(None, (half.narrowed() for half in halves)):
        yield node._replace(corridors=(*node.corridors[:battery], half, *node.corridors[battery + 1 :]))
