"""A cheap, close estimate of the optimum of many similar problems, from commitments that are already known.

A problem that differs from the first in a few steps mostly needs another commitment only around those steps, and the
same few commitments recur from one storage size to the next. So a screen splices pieces of known commitments into
the first problem's, switches single units, ranks the results at the energy prices of the last dispatch, and
dispatches the best few. Each cost belongs to a feasible plan, so it is never too low, but it carries no bound.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.studies.commitment.highs_model import Effort
from cosim.studies.commitment.problem import CommitmentProblem, Plan
from cosim.studies.commitment.solver import InfeasibleError, Solver

_REACHES = (0, 1, 2, 4)  # how many steps a splice extends to either side
_SPANS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))  # the steps before and after that a switch covers
_TRIES = 4
_ROUNDS = 12


def screen(problems: Sequence[CommitmentProblem], effort: Effort, known: Bools) -> Iterator[Plan]:
    """A plan for each problem. The first is solved to the full gap, and the others are estimated.

    `known` holds the commitments of similar designs, as [design, problem, unit, step].
    """
    solver = Solver(problems[0])
    first = solver.solve(effort, min(_distinct(known[:, 0]), key=solver.price, default=None))
    ranking = _Ranking(problems[0])
    net_costs = ranking.net_costs(solver.energy_prices())
    yield first
    for index, problem in enumerate(problems[1:], 1):
        solver = solver.turn_to(problem)
        changed = (problem.renewable_kw != problems[0].renewable_kw) | (problem.load_kw != problems[0].load_kw)
        donors = _distinct(np.concatenate([known[:, index], known[:, 0]]))
        splices = [np.where(_around(changed, reach), donors, first.on) for reach in _REACHES]
        search = _BestPlan(solver, ranking, net_costs)
        search.consider(np.concatenate([first.on[None], donors, *splices, _moves(first.on, changed)]))
        if search.best is None:
            search.best = _repair(solver, effort, first.on, changed)
        for _ in range(_ROUNDS):
            if np.array_equal(search.best.on, first.on) or not search.consider(_moves(search.best.on, changed)):
                break
        yield search.best


class _Ranking:
    """Judges commitments without dispatching them."""

    def __init__(self, problem: CommitmentProblem) -> None:
        units = problem.units
        self._p_max_kw = np.array([unit.p_max_kw for unit in units])
        self._was_on = np.array([unit.initial_on_h > 0 for unit in units], dtype=bool)[:, None]
        self._up_steps = np.array([problem.steps_in(unit.min_up_h) for unit in units])[:, None]
        self._down_steps = np.array([problem.steps_in(unit.min_down_h) for unit in units])[:, None]
        # A unit's state in a step: off, just stopped, on, in its first step, in its last, in both.
        self._output_kw = np.zeros((problem.segments + 1, 6, len(units), 1))
        self._cost = np.zeros_like(self._output_kw)
        for place, unit in enumerate(units):
            caps = [unit.p_max_kw, unit.start_kw, unit.stop_kw, min(unit.start_kw, unit.stop_kw)]
            output = np.minimum(np.linspace(unit.p_min_kw, unit.p_max_kw, problem.segments + 1)[:, None], caps)
            self._output_kw[:, 2:, place, 0] = output
            self._cost[:, 2:, place, 0] = unit.fuel_cost_per_h(output) * problem.step_h
            self._cost[:, :, place, 0] += [0, unit.stop_cost, 0, unit.start_cost, 0, unit.start_cost]

    def plausible(self, problem: CommitmentProblem, candidates: Bools) -> Bools:
        """The candidates that have the capacity for load and reserve, and keep the minimum up and down times."""
        has_capacity = np.all(self._p_max_kw @ candidates >= problem.least_capacity_kw - 1e-6, axis=1)
        candidates = _distinct(candidates[has_capacity])
        switched, steps = candidates != self._before(candidates), np.arange(problem.steps)
        held_until = switched * (steps + np.where(candidates, self._up_steps, self._down_steps))
        too_soon = switched[..., 1:] & (steps[1:] < np.maximum.accumulate(held_until, axis=2)[..., :-1])
        return np.asarray(candidates[~too_soon.any(axis=(1, 2))])

    def places(self, candidates: Bools) -> Ints:
        """For each commitment, where the state of each unit in each step lies in a table of `net_costs`."""
        before, after = self._before(candidates), np.concatenate([candidates[..., 1:], candidates[..., -1:]], axis=2)
        state = np.where(candidates, np.int8(2) + ~before + np.int8(2) * ~after, before).reshape(len(candidates), -1)
        return state.astype(np.int64) * state.shape[1] + np.arange(state.shape[1])

    def net_costs(self, prices: Floats) -> Floats:
        """By state, unit and step: what the unit costs, less what its best output earns at the prices."""
        return np.asarray((self._cost - prices * self._output_kw).min(axis=0).ravel())

    def _before(self, candidates: Bools) -> Bools:
        initial = np.broadcast_to(self._was_on, (*candidates.shape[:2], 1))
        return np.concatenate([initial, candidates[..., :-1]], axis=2)


class _BestPlan:
    """The cheapest plan found so far for one problem."""

    def __init__(self, solver: Solver, ranking: _Ranking, net_costs: Floats) -> None:
        self.best: Plan | None = None
        self._solver, self._ranking, self._net_costs = solver, ranking, net_costs
        self._tried: set[bytes] = set()
        self._cuts: list[tuple[float, Floats]] = []  # offset and net costs: an optimistic cost of any commitment

    def consider(self, candidates: Bools) -> bool:
        """Dispatch the few commitments with the lowest estimated cost. True if one beats the best plan so far."""
        candidates = self._ranking.plausible(self._solver.problem, candidates)
        candidates = candidates[[key not in self._tried for key in _keys(candidates)]]
        if not len(candidates):
            return False
        before, places = self.best, self._ranking.places(candidates)
        floor = np.full(len(candidates), -math.inf)
        for offset, net_costs in self._cuts:
            floor = np.maximum(floor, offset + net_costs[places].sum(axis=1))
        for _ in range(_TRIES):
            order = floor if self._cuts else np.maximum(floor, self._net_costs[places].sum(axis=1))
            pick = int(np.argmin(order))
            to_beat = self.best.objective - 1e-9 * abs(self.best.objective) if self.best else math.inf
            if floor[pick] >= to_beat:
                break
            self._tried.update(_keys(candidates[[pick]]))
            floor[pick] = math.inf
            if math.isfinite(cost := self._solver.price(candidates[pick])):
                net_costs = self._ranking.net_costs(self._solver.energy_prices())
                priced = net_costs[places].sum(axis=1)
                self._cuts.append((cost - priced[pick], net_costs))
                floor = np.maximum(floor, priced + cost - priced[pick])
                if cost < to_beat:
                    self.best = self._solver.plan(cost)
        return self.best is not before


def _moves(on: Bools, changed: Bools) -> Bools:
    """Commitments that differ from `on` by one unit in one changed step.

    If only one step changed, a unit may also switch for longer or in the step beside it, and two may switch at once.
    """
    blocks, switches = _move_masks(len(on), tuple(changed.tolist()))
    return np.concatenate([on | blocks, on & ~blocks, on ^ switches])


@functools.lru_cache(maxsize=128)
def _move_masks(unit_count: int, changed: tuple[bool, ...]) -> tuple[Bools, Bools]:
    """The entries that a move turns all on or all off, and those that a move switches over."""
    units, steps, at = np.eye(unit_count, dtype=bool)[:, :, None], np.arange(len(changed)), np.flatnonzero(changed)

    def each_unit(spans: Bools) -> Bools:
        return (units[:, None] & spans[:, None]).reshape(unit_count * len(spans), unit_count, len(steps))

    if len(at) != 1:
        switches = each_unit(at[:, None] == steps)
        return switches[:0], switches
    blocks = each_unit(np.array([(steps >= at - before) & (steps <= at + after) for before, after in _SPANS]))
    beside = each_unit(np.array([steps == at - 1, steps == at + 1]))
    first, second = np.triu_indices(unit_count, 1)
    return blocks, np.concatenate([beside, (units[first] | units[second]) & (steps == at)])


def _repair(solver: Solver, effort: Effort, on: Bools, changed: Bools) -> Plan:
    """Solve with only the steps near the changed ones free. If that is infeasible, solve the whole."""
    try:
        return solver.solve(effort, on, free=np.broadcast_to(_around(changed, 2), on.shape))
    except InfeasibleError:
        return solver.solve(effort)


def _around(changed: Bools, reach: int) -> Bools:
    steps = np.arange(len(changed))
    return np.asarray(np.any(np.abs(steps[:, None] - steps[changed]) <= reach, axis=1))


def _distinct(commitments: Bools) -> Bools:
    return commitments[list({key: place for place, key in enumerate(_keys(commitments))}.values())]


def _keys(commitments: Bools) -> list[bytes]:
    """Bytes that tell the commitments apart."""
    bits = np.packbits(commitments.reshape(len(commitments), math.prod(commitments.shape[1:])), axis=1)
    return bits.view(f"V{bits.shape[1]}").ravel().tolist() if bits.size else [b""] * len(bits)
