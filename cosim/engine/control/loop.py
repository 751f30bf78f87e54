"""The control loop: within a step, it brings the controllers that react to the network to a fixed point.

The power flow is solved for the requests x, and the controllers answer with proposals g(x). The loop has converged when
the residual g(x) - x is about 0. It moves x by these means, in this order:

1. Broyden's method. One step is much like the last, so its inverse Jacobian is kept from step to step.
2. A safe search, where that falls short, as at a kink of a steep curve. It moves along the residual, with a weight that
   halves whenever the residual turns around. It also tries Anderson's extrapolation from the last few passes, and
   takes that back if the residual does not shrink. With many signals this comes first, and it is these passes that are
   kept from step to step.
3. Longer and longer strides, if the search stalls. Two controllers that hold one flow at slightly different limits
   hand power to each other in small amounts, until a device reaches its limit. No extrapolation finds that point.

Taps and switches are slower than inverters, so they move only once the inverters have converged.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.engine.state import StateVector
from cosim.errors import DivergenceError
from cosim.jit import Clock, compiled, lanes
from cosim.jit.lanes import Storage, load, pick, spread, store, total
from cosim.network.powerflow.arrays import TOLERANCE_PU, full_effort

_MOST_PASSES = 1000
_TOLERANCE, _RELATIVE_TOLERANCE = 1e-6, 1e-7  # in kW or kvar, and relative: about the power flow's own
_PASSES_REMEMBERED = 12
_PASSES_RECYCLED, _QUICK_MOVES = 6, 5  # after a step of at most so many moves, the next starts with those passes
_MOST_MISSES = 2  # Broyden moves in a step that gain too little, before the safe search takes over
_PASSES_TO_STALL, _PASSES_A_STRIDE, _LONGEST_STRIDE = 16, 6, 1e10
# While requests are still far off, a rough power flow will do; a step never ends on one. Controllers that converge
# slowly are steep, and would amplify the solver's own error, so they get a finer one.
_ROUGH_SHARE, _FINE_PU, _QUICK_PASSES = 0.1, 1e-13, 8
_WIDTH = lanes.WIDTH
# The rows of a job's `vectors`. The last two each begin a row for each pass remembered: a change of x, and what that
# did to the residual, made orthonormal.
_ZERO, _IS_SMOOTH, _X, _RESIDUAL, _LAST_X, _LAST_RESIDUAL, _NEXT_X, _CHANGE, _DRIFT, _MOVES = range(10)
_EFFECTS = _MOVES + _PASSES_REMEMBERED


@dataclass(frozen=True)
class LoopSignal:
    """A request or a network setting that controllers in the control loop write."""

    name: str
    actual: int  # this and the next two are addresses: the value that the device or the network follows
    base: int  # the value without those controllers
    proposed: int  # the value that they ask for in this pass
    is_setting: bool  # moves in whole steps, so it is taken as proposed
    writers: tuple[str, ...]


class _Job(NamedTuple):
    signals: Any
    search: Any  # one row
    vectors: Floats  # [row, signal]; 0 for the signals that are not smooth
    inverse: Floats  # [signal, lane]: the move that undoes each signal's residual, as learnt over the steps
    like: Storage
    effort: Any  # [1]: the power flow's, in the next pass
    numbers: Floats
    most_depth: int
    again: int
    stuck: int


@compiled
def _next_pass(job: _Job, clock: Clock) -> None:
    """Compare the proposals with the requests. If they differ, move the requests and ask for another pass."""
    numbers, vectors, search, effort = job.numbers, job.vectors, job.search[0], job.effort[0]
    smooth = jumps = settings = 0
    for k in range(len(job.signals)):
        signal = job.signals[k]
        x, proposed = numbers[signal.actual], numbers[signal.proposed]
        residual = proposed - x
        if abs(residual) < math.inf and not signal.is_setting:
            smooth += abs(residual) > _TOLERANCE + _RELATIVE_TOLERANCE * min(abs(x), 1e9)
            vectors[_X, k], vectors[_RESIDUAL, k], vectors[_IS_SMOOTH, k] = x, residual, 1.0
            continue
        vectors[_X, k] = vectors[_RESIDUAL, k] = vectors[_IS_SMOOTH, k] = 0.0
        if signal.is_setting:
            settings += abs(residual) > _TOLERANCE
        else:  # a limit is set or lifted
            numbers[signal.actual], jumps = proposed, jumps + (proposed != x)
    if effort.was_rough:
        numbers[job.again], effort.was_rough = 1.0, 0
    if clock.passes == 0:
        search.misses = 0 if len(job.inverse) else _MOST_MISSES
    if smooth:
        has_history = search.step == clock.step and not jumps
        if search.misses < _MOST_MISSES:
            _move_as_learnt(job, search, has_history)
            has_history = False
        if search.misses >= _MOST_MISSES:
            recycles = not (len(job.inverse) or clock.passes) and search.last_moves <= _QUICK_MOVES
            _move_safely(job, search, has_history, recycles)
        _request(job)
    elif settings and not jumps and not numbers[job.again]:  # `again` is set while an island's losses move
        for signal in job.signals:
            if signal.is_setting:
                numbers[signal.actual] = numbers[signal.proposed]
    search.step = clock.step if smooth and not jumps else -1
    search.moves += smooth > 0
    if smooth or jumps or settings or numbers[job.again]:
        clock.passes += 1
        numbers[job.again], numbers[job.stuck] = 1.0, clock.passes >= _MOST_PASSES
        if clock.passes >= _QUICK_PASSES:
            effort.tolerance_pu, effort.share = _FINE_PU, 0.0
        elif not smooth:
            effort.share = 0.0
    else:
        search.last_moves = search.moves
        effort.tolerance_pu, effort.share, search.moves = TOLERANCE_PU, _ROUGH_SHARE if search.moves >= 3 else 0.0, 0


@compiled
def _request(job: _Job) -> None:
    """Make the new requests. One that is all but the proposal takes that, so that a 0 does not end as a crumb."""
    for k in range(len(job.signals)):
        if job.vectors[_IS_SMOOTH, k]:
            x, proposed = job.vectors[_NEXT_X, k], job.numbers[job.signals[k].proposed]
            job.numbers[job.signals[k].actual] = proposed if proposed == 0 and abs(x) <= _TOLERANCE else x


@compiled
def _move_as_learnt(job: _Job, search: Any, has_history: bool) -> None:
    """Broyden's method, with the inverse Jacobian that the steps before have left. All signals fit one set of lanes."""
    vectors, inverse, like = job.vectors, job.inverse, job.like
    x, residual = load(vectors, _X, 0, like), load(vectors, _RESIDUAL, 0, like)
    change = residual - load(vectors, _LAST_RESIDUAL, 0, like)
    store(vectors, _CHANGE, 0, change)
    size, change_size = total(residual * residual), total(change * change)
    error = move = spread(0.0, like)
    if has_history and change_size > 0:
        search.misses += size > 0.1 * search.last_size
        for k in range(len(inverse)):
            error = error + load(inverse, k, 0, like) * vectors[_CHANGE, k]
        error = (error + x - load(vectors, _LAST_X, 0, like)) * (1.0 / change_size)
    elif has_history:
        search.misses = _MOST_MISSES
    for k in range(len(inverse)):
        column = load(inverse, k, 0, like) - error * vectors[_CHANGE, k]
        store(inverse, k, 0, column)
        move = move + column * vectors[_RESIDUAL, k]
    search.last_size, longest = size, 2 * math.sqrt(size)
    move = pick(longest, move, longest, pick(move, -longest, -longest, move))
    store(vectors, _NEXT_X, 0, pick(0.0, residual * residual, x + move, x))
    store(vectors, _LAST_X, 0, x)
    store(vectors, _LAST_RESIDUAL, 0, residual)
    if search.misses >= _MOST_MISSES:  # the learnt matrix has failed, so start again from the identity
        for k in range(len(inverse)):
            store(inverse, k, 0, spread(0.0, like))
            inverse[k, k] = 1.0


@compiled
def _move_safely(job: _Job, search: Any, has_history: bool, recycles: bool) -> None:
    """One move of the safe search: a damped move, from the extrapolated point if that promises a smaller residual."""
    size = _dot(job, _RESIDUAL, _RESIDUAL)
    if has_history and search.on_trial and size > 0.9 * search.last_size:
        search.depth = search.on_trial = 0
    else:
        if not has_history:
            search.weight, search.depth = 1.0, min(search.depth, _PASSES_RECYCLED) * recycles
            search.stride, search.count, search.marked_size = 0.0, 0, size
        else:
            if not search.on_trial:
                turns_around = _dot(job, _RESIDUAL, _LAST_RESIDUAL) < 0
                search.weight = 0.5 * search.weight if turns_around else min(1.0, 1.2 * search.weight)
            _remember(job, search)
        search.last_size = size
        _combine(job, _LAST_X, _ZERO, 1.0, _X)
        _combine(job, _LAST_RESIDUAL, _ZERO, 1.0, _RESIDUAL)
        search.on_trial = not search.stride and _extrapolate(job, search.depth) < 0.5 * size
    x, residual = (_X, _RESIDUAL) if search.on_trial else (_LAST_X, _LAST_RESIDUAL)
    _combine(job, _NEXT_X, x, _reach(job, search), residual)


@compiled
def _reach(job: _Job, search: Any) -> float:
    """The factor on the residual in the next move: the weight, or a long stride if the search has stalled.

    Between two strides come damped passes, which leave only the slow drift in the residual.
    """
    search.count += 1
    if not search.stride:
        if search.count >= _PASSES_TO_STALL:
            search.stride = 1.0 if search.last_size > 0.5 * search.marked_size else 0.0
            search.count, search.marked_size = 0, search.last_size
        return float(search.weight)
    search.weight = weight = float(min(search.weight, 0.5))
    if search.count % _PASSES_A_STRIDE:
        return weight
    _combine(job, _CHANGE, _LAST_RESIDUAL, -1.0, _DRIFT)
    _combine(job, _DRIFT, _ZERO, 1.0, _LAST_RESIDUAL)
    if search.count > _PASSES_A_STRIDE:
        search.stride *= 4
        is_no_drift = _dot(job, _CHANGE, _CHANGE) > 0.25 * search.last_size  # or it has ended
        if is_no_drift or search.stride > _LONGEST_STRIDE:
            search.stride, search.count, search.depth, search.marked_size = 0.0, 0, 0, search.last_size
    return weight * float(max(search.stride, 1.0))


@compiled
def _remember(job: _Job, search: Any) -> None:
    """Keep the last move and its effect on the residual, made orthonormal to the earlier ones by Gram-Schmidt."""
    new = search.depth % job.most_depth
    move, effect = _MOVES + new, _EFFECTS + new
    _combine(job, move, _X, -1.0, _LAST_X)
    _combine(job, effect, _RESIDUAL, -1.0, _LAST_RESIDUAL)
    before = _dot(job, effect, effect)
    for old in range(new):
        shared = _dot(job, _EFFECTS + old, effect)
        _combine(job, move, move, -shared, _MOVES + old)
        _combine(job, effect, effect, -shared, _EFFECTS + old)
    left = _dot(job, effect, effect)
    search.depth = new + 1 if left > 1e-16 * before else 0
    if search.depth:
        _combine(job, move, _ZERO, 1 / math.sqrt(left), move)
        _combine(job, effect, _ZERO, 1 / math.sqrt(left), effect)


@compiled
def _extrapolate(job: _Job, depth: int) -> float:
    """Replaces x and the residual by the best mix of the passes remembered. Returns that residual's square."""
    for old in range(depth):
        share = _dot(job, _EFFECTS + old, _RESIDUAL)
        _combine(job, _X, _X, -share, _MOVES + old)
        _combine(job, _RESIDUAL, _RESIDUAL, -share, _EFFECTS + old)
    return _dot(job, _RESIDUAL, _RESIDUAL)


@compiled
def _dot(job: _Job, one: int, other: int) -> float:
    """The scalar product of two rows of `vectors`."""
    products = spread(0.0, job.like)
    for k in range(0, len(job.signals), _WIDTH):
        products = products + load(job.vectors, one, k, job.like) * load(job.vectors, other, k, job.like)
    return total(products)


@compiled
def _combine(job: _Job, target: int, one: int, factor: float, other: int) -> None:
    """target = one + factor * other, for rows of `vectors`."""
    for k in range(0, len(job.signals), _WIDTH):
        value = load(job.vectors, one, k, job.like) + load(job.vectors, other, k, job.like) * factor
        store(job.vectors, target, k, value)


class ControlLoop:
    """The control loop of one system. Its `call` ends a pass, and sets the flag `again` if another is needed.

    The flag `stuck` is set when the step has taken too many passes. `effort` sets the accuracy of the next power flow.
    """

    def __init__(self, signals: list[LoopSignal], vector: StateVector, again: int, effort: Any) -> None:
        self.signals, self.stuck, self._numbers = signals, vector.allocate(), vector.numbers
        kinds = [(name, "u4") for name in ("actual", "proposed", "is_setting")]
        table = jit.fixed(jit.listed(kinds, [(s.actual, s.proposed, s.is_setting) for s in signals]))
        kinds = [(name, "i8") for name in ("step", "depth", "on_trial", "misses", "moves", "last_moves", "count")]
        kinds += [(name, "f8") for name in ("weight", "last_size", "marked_size", "stride")]
        self._search = jit.listed(kinds, [(-1, *[0] * 10)])
        depth = min(max(sum(not signal.is_setting for signal in signals), 1), _PASSES_REMEMBERED)
        columns = -(-len(signals) // _WIDTH) * _WIDTH
        vectors = lanes.aligned((_EFFECTS + depth) * columns).reshape(_EFFECTS + depth, columns)
        # With more signals than lanes, Broyden's matrix would cost more than it saves.
        learning = np.eye(len(signals) if len(signals) <= _WIDTH else 0, _WIDTH), lanes.storage(0, _WIDTH)
        self._job = _Job(table, self._search, vectors, *learning, effort, vector.numbers, depth, again, self.stuck)
        self.call = jit.bind(_next_pass, self._job)

    def forget(self) -> None:
        """Drop what was learnt from earlier passes and steps."""
        self._search["step"], self._search["moves"], self._search["depth"] = -1, 0, 0
        self._job.inverse[:], self._job.effort[:] = np.eye(*self._job.inverse.shape), full_effort()

    def drop_warm_start(self) -> bool:
        """Set each request, which is still the last step's, to its base value. False if that changes nothing."""
        stale = [signal for signal in self.signals if self._numbers[signal.actual] != self._numbers[signal.base]]
        for signal in stale:
            self._numbers[signal.actual] = self._numbers[signal.base]
        return bool(stale)


def search_conflict(
    left_out: dict[str, int], signals: list[LoopSignal], numbers: Floats
) -> Generator[None, bool, list[str]]:
    """Find the controllers that keep a step from converging, by trials. Returns their names.

    When one controller oscillates, all others that react to the network move with it. So the step is solved again with
    some left out. If it still does not converge, those are not the cause, and they stay out. This generator sets up a
    trial, yields, and is sent True if the trial failed to converge.

    `left_out` has the address of the flag that skips each controller. A signal with no writer left keeps its value.
    """
    start = [(signal, numbers[signal.actual], numbers[signal.base]) for signal in signals]
    suspects, groups = set(left_out), [sorted(left_out)] if left_out else []
    while groups:
        group = groups.pop()
        running = suspects.difference(group)
        for name, flag in left_out.items():
            numbers[flag] = name not in running
        for signal, actual, base in start:
            numbers[signal.base] = actual if running.isdisjoint(signal.writers) else base
            numbers[signal.actual] = actual
        if (yield):
            suspects = running
        elif half := len(group) // 2:
            groups += [group[:half], group[half:]]
    return sorted(suspects)


def divergence_error(time: str, rules: list[str], signals: list[LoopSignal]) -> DivergenceError:
    """`rules` are the controllers in conflict: none, if the step does not converge without controllers either."""
    if not rules:
        return DivergenceError(
            f"The losses of an island did not converge at {time}. It is probably loaded close to collapse."
        )
    moved = ", ".join(signal.name for signal in signals if set(rules).intersection(signal.writers))
    remedy = "Widen the band, or give the controller a slope in place of a jump."
    if len(rules) > 1:
        remedy = "They work against each other. Give them bands or limits that can all hold at once, or remove one."
    problem = f"{' and '.join(rules)} did not converge at {time}: {moved} still moved after {_MOST_PASSES} power flows"
    return DivergenceError(f"{problem}. {remedy}")
