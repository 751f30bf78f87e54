"""The default optimiser: sequential convex programming, with branch and bound for what is not convex.

Each round builds a `LocalModel` around the last plan and solves it, until the plan converges and keeps the limits.

Four things are not convex: the charging stages, the ban on charging and discharging at once, an export price above the
import price, and curtailment at a price below zero. The model relaxes all four. If its solution violates none of them,
it is the optimum. Otherwise restrictions around that solution lead to a local optimum, and branch and bound looks for a
better one.
"""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import SolverError
from cosim.studies.scheduling.conic import ConicSolution, GaveUpError
from cosim.studies.scheduling.local_model import OPEN, Cuts, LocalModel, Planes, with_cuts_at, with_planes_at
from cosim.studies.scheduling.problem import UNSOLVED, WORST_WEIGHT, HorizonProblem
from cosim.studies.scheduling.storage import EnergyBounds, Trajectory

_VIOLATION = 1e-5  # less than this, in the model's units, is rounding
_GAP = 1e-5  # a plan must be better by this much, in the model's units, to count as better
_WASTED, _OVERCHARGED, _UNDERPRICED, _OVERCURTAILED = range(4)  # the kinds of `_violations`
_MOST_RESTRICTIONS = 6
_SUBPROBLEMS_BETWEEN_DESCENTS = 24
_MOST_ROUNDS = 15
_MOST_TREES = 3  # of branch and bound, which is repeated if its plan meets curtailment that the model did not have
_SMALL_MOVE = 0.02  # of the rating: a plan that moves less has converged. The model's error is near its square.


class _Node(NamedTuple):
    """A subproblem of branch and bound: narrower bounds for the batteries, and the choices made so far."""

    batteries: tuple[EnergyBounds, ...]
    sides: Ints  # see LocalModel.solve
    pieces: Ints


class _Found(NamedTuple):
    """A plan that the batteries can follow, and the solution of the model that it comes from."""

    plan: Trajectory
    solution: ConicSolution
    bound: float  # the value of the relaxation
    gave_up: bool  # the solver failed where a better plan may lie


@dataclass(frozen=True)
class _Scored:
    """A plan with its true objective and its excess over the limits."""

    plan: Trajectory
    value: float
    excess: Floats  # [step]

    @classmethod
    def of(cls, problem: HorizonProblem, plan: Trajectory) -> "_Scored":
        value, excess = problem.score(plan)
        return cls(plan, float(value[0]), excess[0])

    @property
    def unsolved(self) -> int:
        return int((self.excess == UNSOLVED).sum())

    def is_better_than(self, other: "_Scored") -> bool:
        """Less excess is better. The objective decides only between plans with the same excess."""
        ours, theirs = (excess.sum() + WORST_WEIGHT * excess.max() for excess in (self.excess, other.excess))
        return bool(self.value < other.value if np.isclose(ours, theirs, rtol=1e-4, atol=0) else ours < theirs)


class Optimum(NamedTuple):
    plan: Trajectory
    bound: float  # the value of the first relaxation: for the fuzzy objective, minus a bound on the satisfaction
    gave_up: bool  # the solver failed where a better plan may lie
    is_local: bool  # curtailment makes local optima that branch and bound does not search


def optimise(problem: HorizonProblem, subproblems: int) -> Optimum:
    """The best plan found. Each search by branch and bound solves at most `subproblems` programs."""
    idle = _Scored.of(problem, problem.idle())
    first = _Search(problem, idle).run(subproblems)
    best, gave_up = first.best, first.gave_up
    starts_kw, is_local = _other_starts(problem, idle.plan.power_kw, bool(best.excess.any()))
    for power_kw in starts_kw:
        search = _Search(problem, idle, _Scored.of(problem, idle.plan._replace(power_kw=power_kw))).run(subproblems)
        best, gave_up = search.best if search.best.is_better_than(best) else best, gave_up or search.gave_up
    return Optimum(best.plan, first.bound, gave_up, is_local)


def _other_starts(problem: HorizonProblem, idle_kw: Floats, breaks_limits: bool) -> tuple[list[Floats], bool]:
    """Further powers to start a search from, and whether curtailment gives the objective several local optima.

    While a controller curtails, a little charging changes neither the losses nor a broken limit. While it curtails all
    that it can, a little charging frees no generation either. A search from idle batteries then sees no slope. So other
    searches start from full charging: in all such steps, or in the half, quarter or eighth of them where it frees most.
    """
    if not (problem.needs_flows and problem.feeder().curtails):
        return [], False
    feeder, steps = problem.feeder(), problem.steps
    full_kw = np.array([[battery.charge_kw for battery in problem.batteries]])
    cases_kw = np.concatenate([idle_kw, full_kw])
    import_kw = feeder.import_kw(steps, cases_kw)
    curtailed_kw = import_kw - feeder.import_kw(steps, cases_kw, False)
    freed_kw = curtailed_kw[0] - curtailed_kw[1]
    if not (curtails := freed_kw > 1e-6 * problem.base_kw).any():
        return [], False
    starts_kw = [np.where(curtails, full_kw, idle_kw)]
    if problem.objective == "loss":
        return starts_kw, True
    planes = with_planes_at(Planes.none(len(problem.batteries)), problem, idle_kw[0])
    too_high = planes.at(full_kw[0] / problem.base_kw) - import_kw[1, planes.step] / problem.base_kw
    concave = planes.step[too_high > _SMALL_MOVE]
    if problem.objective == "fuzzy" or not len(concave):
        return starts_kw * breaks_limits, False
    ranked = concave[np.argsort(-freed_kw[concave], kind="stable")]
    for count in sorted({len(ranked) // parts for parts in (2, 4, 8)} - {0}):
        starts_kw.append(np.where(np.isin(np.arange(len(steps)), ranked[count:]), idle_kw, starts_kw[0]))
    return starts_kw, True


class _Search:
    """One search for a plan. The first model is built around `start`, which need not be a feasible plan."""

    model: LocalModel

    def __init__(self, problem: HorizonProblem, idle: _Scored, start: _Scored | None = None) -> None:
        self._problem = problem
        self.best, self._now = idle, start or idle
        self.bound, self.gave_up = np.nan, False
        self._cuts: Cuts | None = None
        self._import_prices: Floats | None = None
        self._planes = Planes.none(len(problem.batteries))
        self._has_planes = problem.objective in ("cost", "peak") and problem.feeder().curtails
        # Discharging may lead to curtailment too. To know that from the start saves rounds.
        for share in (1.0, 0.3):
            self._update_planes(-share * np.array([battery.discharge_kw for battery in problem.batteries]))
        self._update_planes(self._now.plan.power_kw[0])

    def run(self, subproblems: int) -> "_Search":
        """Converges to a local optimum, then looks for a better one by branch and bound. The result is in `best`."""
        found = self._converge(None)
        if found is None:
            raise SolverError("The conic solver found no plan. Check the batteries' sizes and units, or try `genetic`.")
        for _ in range(_MOST_TREES if subproblems else 0):
            better, planes = _branch_and_bound(self.model, found, subproblems), self._planes
            self.gave_up |= better.gave_up
            if better.plan is found.plan:
                break
            self._accept(better)
            self._update_planes(self._now.plan.power_kw[0])
            found = self._converge(better.plan)
            if found is None or self._planes is planes:
                break
        return self

    def _converge(self, start: Trajectory | None) -> _Found | None:
        """Builds and solves one model after another, each around the last plan. None if the first is infeasible."""
        problem, found = self._problem, None
        is_exact = problem.objective == "fuzzy" or problem.feeder().is_linear
        for _ in range(_MOST_ROUNDS):
            before, power_kw = self._now, self._now.plan.power_kw[0]
            # The first fuzzy program has no limits, so that its value bounds the satisfaction.
            if problem.keep_limits and not (problem.objective == "fuzzy" and np.isnan(self.bound)):
                self._cuts = with_cuts_at(self._cuts, problem, power_kw, before.excess > 0)
            model = LocalModel(problem, power_kw, self._cuts, self._planes, self._import_prices)
            try:
                step = _descend(model, start)
            except GaveUpError:
                if np.isnan(self.bound):
                    raise
                step, self.gave_up = None, True
            if step is None:
                break
            self.model, self.gave_up = model, self.gave_up or step.gave_up
            self.bound = step.bound if np.isnan(self.bound) else self.bound
            self._accept(step, may_shorten=found is not None)
            found, now = step, self._now
            moved = abs(now.plan.power_kw - power_kw).max() / problem.base_kw
            was_wrong = self._update_planes(now.plan.power_kw[0])
            if now.excess.any():
                if self._cuts and not was_wrong and np.allclose(now.excess, before.excess, rtol=1e-3, atol=0):
                    break
                start = None  # new limits may favour another local optimum
            elif was_wrong:
                start = None
            elif (is_exact and not self._has_loose_cuts()) or moved < _SMALL_MOVE or self._has_stalled(before):
                break
            else:
                start = now.plan
        return found

    def _update_planes(self, power_kw: Floats) -> bool:
        """Makes the planes match the curtailment at these powers. Returns whether they had to change."""
        before = self._planes
        if self._has_planes:
            self._planes = with_planes_at(before, self._problem, power_kw)
        return self._planes is not before

    def _accept(self, found: _Found, may_shorten: bool = False) -> None:
        """Moves to a new plan. The move is halved while it makes a power flow fail, or curtailment raises the loss."""
        problem, before = self._problem, self._now
        self._now = _Scored.of(problem, found.plan)
        has_corners = may_shorten and problem.objective == "loss" and problem.feeder().curtails
        for _ in range(10):
            overshot = has_corners and not before.excess.any() and self._now.value > before.value
            if self._now.unsolved <= before.unsolved and not overshot:
                break
            halfway = (self._now.plan.stored_kwh + before.plan.stored_kwh)[:, :, 1:] / 2
            self._now = _Scored.of(problem, problem.follow(halfway, wants_energy=True))
        self._import_prices = self.model.import_prices(found.solution)
        if self._now.is_better_than(self.best):
            self.best = self._now

    def _has_loose_cuts(self) -> bool:
        """Whether some cut is a tangent to a concave limit, and so may be stricter than that limit."""
        if self._cuts is None:
            return False
        feeder = self._problem.feeder()
        return not (feeder.is_linear or feeder.is_convex[self._cuts.limit].all())

    def _has_stalled(self, before: _Scored) -> bool:
        return not before.excess.any() and abs(self._now.value - before.value) <= 1e-9 * abs(before.value)


def _descend(model: LocalModel, start: Trajectory | None = None) -> _Found | None:
    """A local optimum of one model: near `start`, or else near the solution of its relaxation."""
    root = _root(model)
    touching = None if start is None else start.stored_kwh[0]
    solution = model.solve(*root, touching)
    return solution and _restrict(model, root, solution, touching)


def _branch_and_bound(model: LocalModel, incumbent: _Found, subproblems: int) -> _Found:
    """Looks for a better plan than `incumbent`, always in the node with the lowest bound.

    It ends after `subproblems` nodes, or with the model's global optimum once no node can be better. A node on which
    the solver gives up is not ruled out: it is split, and its halves keep its bound.
    """
    best, order = incumbent, itertools.count()
    waiting: list[tuple[float, int, _Node, bool]] = [(-np.inf, next(order), _root(model), False)]
    lost = np.inf  # the lowest bound of the nodes that could be neither solved nor split
    for solved in range(subproblems):
        if not waiting or waiting[0][0] >= _value_to_beat(best):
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
        if solution is None or solution.bound >= _value_to_beat(best):
            continue
        children = list(_children(model, node, solution))
        if not children or solved % _SUBPROBLEMS_BETWEEN_DESCENTS == 0:
            found = _restrict(model, node, solution, None)
            if (
                found.solution.value < _value_to_beat(best)
                and _violations(model, node, found.solution).max() <= _VIOLATION
            ):
                best = found
        for child in children:
            heapq.heappush(waiting, (solution.bound, next(order), child, False))
    lost = min([lost, *(bound for bound, _, _, is_unguided in waiting if is_unguided)])
    return best._replace(gave_up=bool(lost < _value_to_beat(best)))


def _value_to_beat(best: _Found) -> float:
    return best.solution.value - _GAP - 1e-8 * abs(best.solution.value)


def _root(model: LocalModel) -> _Node:
    steps = len(model.problem.steps)
    return _Node(model.problem.batteries, np.zeros(steps, np.int64), np.full(steps, OPEN))


def _violations(model: LocalModel, node: _Node, solution: ConicSolution) -> Floats:
    """[kind, battery, step]: by how much a solution violates each of the four things that the model relaxes."""
    of_batteries = model.wasted(solution), model.overcharged(solution)
    of_steps = model.underpriced(solution, node.sides), model.overcurtailed(solution)
    return np.array(np.broadcast_arrays(*of_batteries, *of_steps))


def _restrict(model: LocalModel, node: _Node, solution: ConicSolution, touching: Floats | None) -> _Found:
    """Turns a relaxed solution into a real plan, by solving again with the non-convex choices fixed as it has them.

    Each restriction allows the plan before it, so the plans only get better.
    """
    bound, gave_up = solution.bound, False
    for rounds_left in range(_MOST_RESTRICTIONS, -1, -1):
        plan = model.problem.follow(model.stored_kwh(solution)[None, :, 1:], wants_energy=True)
        violated = _violations(model, node, solution) > _VIOLATION
        if not rounds_left or not (violated.any() or _has_changed_piece(node, touching, plan)):
            break
        batteries, touching = node.batteries, plan.stored_kwh[0]
        if violated[_WASTED].any():
            batteries = _one_way(model, batteries, plan.power_kw[0], violated[_WASTED])
        node = _Node(batteries, model.sides_of(solution), model.pieces_of(solution))
        try:
            tighter = model.solve(*node, touching)
        except GaveUpError:
            tighter, gave_up = None, True
        if tighter is None:
            break
        solution = tighter
    return _Found(plan, solution, bound, gave_up)


def _one_way(
    model: LocalModel, batteries: tuple[EnergyBounds, ...], power_kw: Floats, wasteful: Bools
) -> tuple[EnergyBounds, ...]:
    """Holds each step to the direction that it has in `power_kw`.

    A step that charges and discharges equally does so in order to consume power, so it is held to charging.
    """
    noise_kw = _VIOLATION * model.base_kw
    charges, discharges = power_kw > noise_kw, power_kw < -noise_kw
    charges |= wasteful & ~discharges
    return tuple(b.one_way(down, up) for b, down, up in zip(batteries, discharges, charges, strict=True))


def _has_changed_piece(node: _Node, touching: Floats | None, plan: Trajectory) -> bool:
    """Whether a step charges from another piece of the reach curve than the one on which its restriction is exact."""
    if touching is None:
        return False
    trajectories = zip(node.batteries, touching, plan.stored_kwh[0], plan.power_kw[0], strict=True)
    return any(((b.pieces(old) != b.pieces(new)) & (power > 0)).any() for b, old, new, power in trajectories)


def _children(model: LocalModel, node: _Node, solution: ConicSolution) -> Iterator[_Node]:
    """Branches on the largest violation in a solution. Yields nothing if there is none.

    Together the children hold every real plan of the node, and each of them leaves less room for that violation.
    """
    violations = _violations(model, node, solution)
    if violations.max() <= _VIOLATION:
        return
    kind, battery, step = map(int, np.unravel_index(violations.argmax(), violations.shape))
    here, bounds = np.arange(len(node.sides)) == step, node.batteries[battery]
    if kind == _UNDERPRICED:
        yield from (node._replace(sides=np.where(here, side, node.sides)) for side in (1, -1))
    elif kind == _OVERCURTAILED:
        yield from (node._replace(pieces=np.where(here, piece, node.pieces)) for piece in model.pieces_in(step))
    elif kind == _OVERCHARGED:
        yield from _with_each(node, battery, bounds.split(step, model.stored_kwh(solution)[battery, step]))
    else:
        yield from _each_way(node, battery, step)


def _unguided_children(node: _Node) -> list[_Node] | None:
    """For a node without a solution: branches on the first step that may both charge and discharge, if there is one."""
    places = np.argwhere([battery.may_charge & battery.may_discharge for battery in node.batteries])
    return list(_each_way(node, *places[0].tolist())) if len(places) else None


def _each_way(node: _Node, battery: int, step: int) -> Iterator[_Node]:
    """Two children: in one the battery may not charge in this step, and in the other it may not discharge."""
    here, bounds = np.arange(len(node.sides)) == step, node.batteries[battery]
    return _with_each(node, battery, (bounds.one_way(here, here & False), bounds.one_way(here & False, here)))


def _with_each(node: _Node, battery: int, halves: tuple[EnergyBounds, EnergyBounds]) -> Iterator[_Node]:
    """A child for each of a battery's new bounds, unless they leave it no path to its end state."""
    for half in filter(None, (half.narrowed() for half in halves)):
        yield node._replace(batteries=(*node.batteries[:battery], half, *node.batteries[battery + 1 :]))
