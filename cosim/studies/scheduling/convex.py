"""The default optimiser: convex programs around the AC solution, until the plan is still and keeps the limits.

Makes a local model's solution one that a battery can follow.

Four things are not convex: the charging stages, the ban on charging and discharging at once, an export price above the
import price, and curtailment at a price below zero. The relaxation is solved first, and is the optimum if it abuses
none of them. Otherwise restrictions that touch it lead to a local optimum, and branch and bound looks for a better one.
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
from cosim.studies.scheduling.energy_bounds import EnergyBounds
from cosim.studies.scheduling.local_model import OPEN, Cuts, LocalModel, Planes, with_cuts_at, with_planes_at
from cosim.studies.scheduling.problem import UNSOLVED, WORST_WEIGHT, HorizonProblem
from cosim.studies.scheduling.storage import Trajectory

_ABUSE = 1e-5  # less than this, in the model's units, is rounding
_GAP = 1e-5
_MOST_RESTRICTIONS = 6
_SUBPROBLEMS_BETWEEN_DESCENTS = 24


class Node(NamedTuple):
    all_energy_bounds: tuple[EnergyBounds, ...]
    sides: Ints
    pieces: Ints


class Found(NamedTuple):
    plan: Trajectory
    solution: ConicSolution
    bound: float  # the value of the relaxation
    gave_up: bool  # the solver failed where a better plan may lie


def descend(model: LocalModel, start: Trajectory | None = None) -> Found | None:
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
    return Node(model.problem.all_energy_bounds, np.zeros(steps, np.int64), np.full(steps, OPEN))


def _abuses(model: LocalModel, node: Node, solution: ConicSolution) -> Floats:
    """[kind, battery, step]"""
    of_batteries = model.wasted(solution), model.overreach(solution)
    of_steps = model.undercharged(solution, node.sides), model.overcurtailed(solution)
    return np.array(np.broadcast_arrays(*of_batteries, *of_steps))


def _restrict(model: LocalModel, node: Node, solution: ConicSolution, touching: Floats | None) -> Found:
    """Each restriction admits the plan before it, so the plans only get better."""
    bound, gave_up = solution.bound, False
    for rounds_left in range(_MOST_RESTRICTIONS, -1, -1):
        plan = model.problem.follow(model.stored_kwh(solution)[None, :, 1:], wants_energy=True)
        abused = _abuses(model, node, solution) > _ABUSE
        if not rounds_left or not (abused.any() or _has_moved_on(node, touching, plan)):
            break
        all_energy_bounds, touching = node.all_energy_bounds, plan.stored_kwh[0]
        if abused[0].any():
            all_energy_bounds = _one_way(model, all_energy_bounds, plan.power_kw[0], abused[0])
        node = Node(all_energy_bounds, model.sides_of(solution), model.pieces_of(solution))
        try:
            tighter = model.solve(*node, touching)
        except GaveUpError:
            tighter, gave_up = None, True
        if tighter is None:
            break
        solution = tighter
    return Found(plan, solution, bound, gave_up)


def _one_way(
    model: LocalModel, all_energy_bounds: tuple[EnergyBounds, ...], power_kw: Floats, wasteful: Bools
) -> tuple[EnergyBounds, ...]:
    """Each step keeps its direction. One that only wasted energy was out to draw power, so it may charge."""
    noise_kw = _ABUSE * model.base_kw
    charges, discharges = power_kw > noise_kw, power_kw < -noise_kw
    charges |= wasteful & ~discharges
    return tuple(c.one_way(down, up) for c, down, up in zip(all_energy_bounds, discharges, charges, strict=True))


def _has_moved_on(node: Node, touching: Floats | None, plan: Trajectory) -> bool:
    """Whether a step now charges from another piece of the reach, where the restriction was too strict."""
    if touching is None:
        return False
    trajectories = zip(node.all_energy_bounds, touching, plan.stored_kwh[0], plan.power_kw[0], strict=True)
    return any(((c.pieces(old) != c.pieces(new)) & (power > 0)).any() for c, old, new, power in trajectories)


def _children(model: LocalModel, node: Node, solution: ConicSolution) -> Iterator[Node]:
    """Nodes that together hold all true plans of this one, but not the part of the solution that is most unphysical."""
    abuses = _abuses(model, node, solution)
    if abuses.max() <= _ABUSE:
        return
    kind, battery, step = map(int, np.unravel_index(abuses.argmax(), abuses.shape))
    here, energy_bounds = np.arange(len(node.sides)) == step, node.all_energy_bounds[battery]
    if kind == 2:
        yield from (node._replace(sides=np.where(here, side, node.sides)) for side in (1, -1))
    elif kind == 3:
        yield from (node._replace(pieces=np.where(here, piece, node.pieces)) for piece in model.pieces_in(step))
    elif kind == 1:
        yield from _with_each(node, battery, energy_bounds.split(step, model.stored_kwh(solution)[battery, step]))
    else:
        yield from _each_way(node, battery, step)


def _unguided_children(node: Node) -> list[Node] | None:
    """Without a solution to go by, the first step that is open to both directions is split. None if there is none."""
    places = np.argwhere(
        [energy_bounds.may_charge & energy_bounds.may_discharge for energy_bounds in node.all_energy_bounds]
    )
    return list(_each_way(node, *places[0].tolist())) if len(places) else None


def _each_way(node: Node, battery: int, step: int) -> Iterator[Node]:
    here, energy_bounds = np.arange(len(node.sides)) == step, node.all_energy_bounds[battery]
    return _with_each(
        node, battery, (energy_bounds.one_way(here, here & False), energy_bounds.one_way(here & False, here))
    )


def _with_each(node: Node, battery: int, halves: tuple[EnergyBounds, EnergyBounds]) -> Iterator[Node]:
    for half in filter(None, (half.narrowed() for half in halves)):
        yield node._replace(
            all_energy_bounds=(*node.all_energy_bounds[:battery], half, *node.all_energy_bounds[battery + 1 :])
        )


_MOST_ROUNDS = 15
_MOST_TREES = 3  # of branch and bound, which is repeated if its plan meets curtailment that the model did not have
_STILL = 0.02  # of the rating. The error that such a step leaves is of the order of its square.


@dataclass(frozen=True)
class _Scored:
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
        ours, theirs = (excess.sum() + WORST_WEIGHT * excess.max() for excess in (self.excess, other.excess))
        return bool(self.value < other.value if np.isclose(ours, theirs, rtol=1e-4, atol=0) else ours < theirs)


class Optimum(NamedTuple):
    plan: Trajectory
    bound: float  # the value of the first relaxation: for the fuzzy objective, minus a bound on the satisfaction
    gave_up: bool  # the solver failed where a better plan may lie
    is_local: bool  # curtailment makes local optima that branch and bound does not search


def optimise(problem: HorizonProblem, subproblems: int) -> Optimum:
    idle = _Scored.of(problem, problem.idle())
    first = _Search(problem, idle).run(subproblems)
    best, gave_up = first.best, first.gave_up
    starts_kw, is_local = _other_starts(problem, idle.plan.power_kw, bool(best.excess.any()))
    for power_kw in starts_kw:
        search = _Search(problem, idle, _Scored.of(problem, idle.plan._replace(power_kw=power_kw))).run(subproblems)
        best, gave_up = search.best if search.best.is_better_than(best) else best, gave_up or search.gave_up
    return Optimum(best.plan, first.bound, gave_up, is_local)


def _other_starts(problem: HorizonProblem, idle_kw: Floats, breaks_limits: bool) -> tuple[list[Floats], bool]:
    """Full charging where plants are curtailed, if a search from idle batteries may be blind to what that gains; and
    whether the objective itself has such local optima.

    While a rule curtails, a little charging changes neither the losses nor a broken limit. While it has curtailed all
    that it can, a little charging frees no generation, and it may be best to charge hard in only some of those steps.
    """
    if not (problem.needs_flows and problem.feeder().curtails):
        return [], False
    feeder, steps = problem.feeder(), problem.steps
    full_kw = np.array([[energy_bounds.charge_kw for energy_bounds in problem.all_energy_bounds]])
    cases_kw = np.concatenate([idle_kw, full_kw])
    import_kw = feeder.import_kw(steps, cases_kw)
    curtailed_kw = import_kw - feeder.import_kw(steps, cases_kw, False)
    freed_kw = curtailed_kw[0] - curtailed_kw[1]
    if not (curtails := freed_kw > 1e-6 * problem.base_kw).any():
        return [], False
    starts_kw = [np.where(curtails, full_kw, idle_kw)]
    if problem.objective == "loss":
        return starts_kw, True
    planes = with_planes_at(Planes.none(len(problem.all_energy_bounds)), problem, idle_kw[0])
    too_high = planes.at(full_kw[0] / problem.base_kw) - import_kw[1, planes.step] / problem.base_kw
    concave = planes.step[too_high > _STILL]
    if problem.objective == "fuzzy" or not len(concave):
        return starts_kw * breaks_limits, False
    ranked = concave[np.argsort(-freed_kw[concave], kind="stable")]
    for count in sorted({len(ranked) // parts for parts in (2, 4, 8)} - {0}):
        starts_kw.append(np.where(np.isin(np.arange(len(steps)), ranked[count:]), idle_kw, starts_kw[0]))
    return starts_kw, True


class _Search:
    """`start` is only where the first model is made. It need not be a plan that the batteries can follow."""

    model: LocalModel

    def __init__(self, problem: HorizonProblem, idle: _Scored, start: _Scored | None = None) -> None:
        self._problem = problem
        self.best, self._now = idle, start or idle
        self.bound, self.gave_up = np.nan, False
        self._cuts: Cuts | None = None
        self._import_prices: Floats | None = None
        self._planes = Planes.none(len(problem.all_energy_bounds))
        self._has_planes = problem.objective in ("cost", "peak") and problem.feeder().curtails
        # Discharging may lead to curtailment too. To know that from the start saves rounds.
        for share in (1.0, 0.3):
            self._mend_planes(
                -share * np.array([energy_bounds.discharge_kw for energy_bounds in problem.all_energy_bounds])
            )
        self._mend_planes(self._now.plan.power_kw[0])

    def run(self, subproblems: int) -> "_Search":
        found = self._converge(None)
        if found is None:
            raise SolverError("The conic solver found no plan. Check the batteries' sizes and units, or try `genetic`.")
        for _ in range(_MOST_TREES if subproblems else 0):
            better, planes = branch_and_bound(self.model, found, subproblems), self._planes
            self.gave_up |= better.gave_up
            if better.plan is found.plan:
                break
            self._accept(better)
            self._mend_planes(self._now.plan.power_kw[0])
            found = self._converge(better.plan)
            if found is None or self._planes is planes:
                break
        return self

    def _converge(self, start: Trajectory | None) -> Found | None:
        problem, found = self._problem, None
        is_exact = problem.objective == "fuzzy" or problem.feeder().is_linear
        for _ in range(_MOST_ROUNDS):
            before, power_kw = self._now, self._now.plan.power_kw[0]
            # The first fuzzy program has no limits, so that its value bounds the satisfaction.
            if problem.keep_limits and not (problem.objective == "fuzzy" and np.isnan(self.bound)):
                self._cuts = with_cuts_at(self._cuts, problem, power_kw, before.excess > 0)
            model = LocalModel(problem, power_kw, self._cuts, self._planes, self._import_prices)
            try:
                step = descend(model, start)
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
            was_wrong = self._mend_planes(now.plan.power_kw[0])
            if now.excess.any():
                if self._cuts and not was_wrong and np.allclose(now.excess, before.excess, rtol=1e-3, atol=0):
                    break
                start = None  # new limits may favour another local optimum
            elif was_wrong:
                start = None
            elif (is_exact and not self._has_loose_cuts()) or moved < _STILL or self._has_stalled(before):
                break
            else:
                start = now.plan
        return found

    def _mend_planes(self, power_kw: Floats) -> bool:
        """Whether they had missed the curtailment at these powers."""
        before = self._planes
        if self._has_planes:
            self._planes = with_planes_at(before, self._problem, power_kw)
        return self._planes is not before

    def _accept(self, found: Found, may_shorten: bool = False) -> None:
        """A step so long that the voltage collapses is halved. So is one that curtailment turns into a higher loss."""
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
        """Whether some limit is drawn too tight, by a tangent from elsewhere."""
        if self._cuts is None:
            return False
        feeder = self._problem.feeder()
        return not (feeder.is_linear or feeder.is_convex[self._cuts.limit].all())

    def _has_stalled(self, before: _Scored) -> bool:
        return not before.excess.any() and abs(self._now.value - before.value) <= 1e-9 * abs(before.value)
