"""Brings rules that react to the network to a fixed point within a step.

The rules map the requests x that the network was solved for to proposals g(x). One step is much like the last, so the
first moves are Broyden's, with what the steps before have taught. Where those fall short, as at a kink of a steep
curve, a safe search takes over. It moves along the residual g(x) - x with a weight that halves whenever the residual
turns around, and tries Anderson's extrapolation from the last few passes, which it takes back if it does not deliver.
Taps and switches are slower than inverters: they move once those are still.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.engine import jit
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.jit import compiled
from cosim.network.solver import TOLERANCE_PU

MOST_PASSES = 1000
_TOLERANCE, _RELATIVE_TOLERANCE = 1e-6, 1e-7  # in kW or kvar, and relative: about the power flow's own
_PASSES_REMEMBERED = 12
_MOST_LEARNT = 16  # signals; with more, Broyden's matrix costs more than it saves
_MOST_MISSES = 2
# While requests are still far off, a rough power flow will do; a step never ends on one. Rules that are slow to settle
# are steep, and would amplify the solver's own error, so they get a finer one.
_ROUGH_PU, _FINE_PU, _QUICK_PASSES = 1e-4, 1e-13, 8


@dataclass(frozen=True)
class Settled:
    """A request or setting that settling rules write."""

    name: str
    actual: int  # what the device or the network goes by
    base: int  # what it would be without them
    proposed: int
    is_setting: bool  # moves in whole steps, so it is taken as proposed
    writers: tuple[str, ...]


class _Job(NamedTuple):
    signals: Any
    search: Any  # one row
    moves: Floats  # [pass, signal]: changes of x ...
    effects: Floats  # ... and what they did to the residual, made orthonormal
    inverse: Floats  # [signal, signal]: the move that undoes a residual, as learnt over the steps
    tolerance_pu: Floats  # [1]: the power flow's, in the next pass
    numbers: Floats
    again: int
    stuck: int


@compiled
def _settle(job: _Job, clock: Clock) -> None:
    numbers, search = job.numbers, job.search[0]
    smooth = jumps = settings = 0
    for signal in job.signals:
        x, proposed = numbers[signal.actual], numbers[signal.proposed]
        signal.moving = not (proposed == x or abs(proposed - x) <= _TOLERANCE + _RELATIVE_TOLERANCE * min(abs(x), 1e9))
        signal.is_smooth = not (signal.is_setting or math.isinf(x) or math.isinf(proposed))
        signal.x, signal.residual = (x, proposed - x) if signal.is_smooth else (0.0, 0.0)
        if signal.is_smooth:
            smooth += signal.moving
        elif signal.is_setting:
            settings += signal.moving
        else:  # a limit is set or lifted
            numbers[signal.actual], jumps = proposed, jumps + signal.moving
    if job.tolerance_pu[0] > TOLERANCE_PU:
        numbers[job.again] = 1.0
    if clock.passes == 0:
        search.misses = 0 if len(job.inverse) else _MOST_MISSES
    if smooth:
        has_history = search.step == clock.step and not jumps
        if search.misses < _MOST_MISSES:
            _move_as_learnt(job, search, has_history)
            has_history = False
        if search.misses >= _MOST_MISSES:
            _move_safely(job, search, has_history)
    elif settings and not jumps and not numbers[job.again]:  # `again` is set while an island's losses move
        for signal in job.signals:
            if signal.is_setting:
                numbers[signal.actual] = numbers[signal.proposed]
    search.step = clock.step if smooth and not jumps else -1
    search.moves += smooth > 0
    if smooth or jumps or settings or numbers[job.again]:
        clock.passes += 1
        numbers[job.again], numbers[job.stuck] = 1.0, clock.passes >= MOST_PASSES
        job.tolerance_pu[0] = max(job.tolerance_pu[0] / 100, TOLERANCE_PU) if clock.passes < _QUICK_PASSES else _FINE_PU
    else:
        job.tolerance_pu[0], search.moves = _ROUGH_PU if search.moves >= 3 else TOLERANCE_PU, 0


@compiled
def _move_as_learnt(job: _Job, search: Any, has_history: bool) -> None:
    """Broyden's method, with the inverse Jacobian that the steps before have left."""
    signals, inverse, size, change = job.signals, job.inverse, 0.0, 0.0
    for signal in signals:
        size += signal.residual * signal.residual
        change += (signal.residual - signal.last_residual) ** 2
    if has_history and change > 0:
        search.misses += size > 0.1 * search.last_size
        for row in range(len(signals)):
            error = signals[row].x - signals[row].last_x
            for k in range(len(signals)):
                error += inverse[row, k] * (signals[k].residual - signals[k].last_residual)
            error /= change
            for k in range(len(signals)):
                inverse[row, k] -= error * (signals[k].residual - signals[k].last_residual)
    elif has_history:
        search.misses = _MOST_MISSES
    search.last_size, longest = size, 2 * math.sqrt(size)
    for row in range(len(signals)):
        signal, move = signals[row], 0.0
        for k in range(len(signals)):
            move += inverse[row, k] * signals[k].residual
            if search.misses >= _MOST_MISSES:
                inverse[row, k] = row == k
        signal.last_x, signal.last_residual = signal.x, signal.residual
        if signal.residual:
            job.numbers[signal.actual] = signal.x + min(max(move, -longest), longest)


@compiled
def _move_safely(job: _Job, search: Any, has_history: bool) -> None:
    size = agreement = 0.0
    for signal in job.signals:
        size += signal.residual * signal.residual
        agreement += signal.residual * signal.last_residual
    if has_history and search.on_trial and size > 0.9 * search.last_size:
        search.depth = search.on_trial = 0
    else:
        if not has_history:
            search.weight, search.depth = 1.0, 0
        else:
            if not search.on_trial:
                search.weight = 0.5 * search.weight if agreement < 0 else min(1.0, 1.2 * search.weight)
            _remember(job, search)
        search.last_size = size
        for signal in job.signals:
            signal.last_x, signal.last_residual = signal.x, signal.residual
        search.on_trial = _extrapolate(job, search.depth) < 0.5 * size
    for signal in job.signals:
        if signal.is_smooth:
            x, residual = (signal.x, signal.residual) if search.on_trial else (signal.last_x, signal.last_residual)
            job.numbers[signal.actual] = x + search.weight * residual


@compiled
def _remember(job: _Job, search: Any) -> None:
    count, new = len(job.signals), search.depth % len(job.moves)
    before = 0.0
    for k in range(count):
        signal = job.signals[k]
        job.moves[new, k], job.effects[new, k] = signal.x - signal.last_x, signal.residual - signal.last_residual
        before += job.effects[new, k] ** 2
    for old in range(new):
        shared = _dot(job.effects[old], job.effects[new])
        for k in range(count):
            job.moves[new, k] -= shared * job.moves[old, k]
            job.effects[new, k] -= shared * job.effects[old, k]
    left = _dot(job.effects[new], job.effects[new])
    search.depth = new + 1 if left > 1e-16 * before else 0
    if search.depth:
        for k in range(count):
            job.moves[new, k] /= math.sqrt(left)
            job.effects[new, k] /= math.sqrt(left)


@compiled
def _extrapolate(job: _Job, depth: int) -> float:
    """Replaces x and the residual by the best mix of the passes remembered. Returns that residual's square."""
    for old in range(depth):
        share = 0.0
        for k in range(len(job.signals)):
            share += job.effects[old, k] * job.signals[k].residual
        for k in range(len(job.signals)):
            job.signals[k].x -= share * job.moves[old, k]
            job.signals[k].residual -= share * job.effects[old, k]
    size = 0.0
    for signal in job.signals:
        size += signal.residual * signal.residual
    return size


@compiled
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


class Settling:
    def __init__(self, signals: list[Settled], board: Board, again: int, tolerance_pu: Floats) -> None:
        self.signals, self.stuck, self._numbers = signals, board.allocate(), board.numbers
        given = ("actual", "proposed", "is_setting")
        self._table = jit.rows(
            [(name, "i8") for name in (*given, "is_smooth", "moving")]
            + [(name, "f8") for name in ("x", "residual", "last_x", "last_residual")],
            *([getattr(signal, name) for signal in signals] for name in given),
            *[0] * 6,
        )
        kinds = [
            ("step", "i8"),
            ("depth", "i8"),
            ("on_trial", "i8"),
            ("misses", "i8"),
            ("moves", "i8"),
            ("weight", "f8"),
            ("last_size", "f8"),
        ]
        self._search = jit.rows(kinds, [-1], *[0] * 6)
        depth = min(sum(not signal.is_setting for signal in signals), _PASSES_REMEMBERED)
        moves, effects = np.zeros((2, max(depth, 1), len(signals)))
        inverse = np.eye(len(signals) if len(signals) <= _MOST_LEARNT else 0)
        self._job = _Job(
            self._table, self._search, moves, effects, inverse, tolerance_pu, board.numbers, again, self.stuck
        )
        self.call = jit.bind(_settle, self._job)

    def forget(self) -> None:
        self._search["step"], self._search["moves"] = -1, 0
        self._job.inverse[:], self._job.tolerance_pu[0] = np.eye(len(self._job.inverse)), TOLERANCE_PU

    def moving(self) -> list[Settled]:
        return [signal for signal, moving in zip(self.signals, self._table["moving"], strict=True) if moving]

    def drop_guess(self) -> bool:
        """A step starts from the last one's requests. Go back to none; False if that changes nothing."""
        stale = [signal for signal in self.signals if self._numbers[signal.actual] != self._numbers[signal.base]]
        for signal in stale:
            self._numbers[signal.actual] = self._numbers[signal.base]
        return bool(stale)
