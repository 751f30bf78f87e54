"""Brings rules that react to the network to a fixed point within a step.

A rule maps the request x that the network was solved for to a proposal g(x). Each request moves along the secant of its
residual g(x) - x, but no further than a bound that halves whenever the residual changes sign. The secant is quick where
the rule is smooth; the bound turns it into bisection where a curve is steep or flat.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from cosim.arrays import Floats
from cosim.engine import jit
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.jit import compiled

MOST_PASSES = 1000
# In kW or kvar, and relative. The power flow's own tolerance allows no finer.
_TOLERANCE, _RELATIVE_TOLERANCE = 1e-6, 1e-7
_BOUND_GROWTH = 1.2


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
    numbers: Floats
    again: int
    stuck: int


@compiled
def _relax(job: _Job, clock: Clock) -> None:
    numbers = job.numbers
    for signal in job.signals:
        x, proposed = numbers[signal.actual], numbers[signal.proposed]
        signal.moving = not (proposed == x or abs(proposed - x) <= _TOLERANCE + _RELATIVE_TOLERANCE * min(abs(x), 1e9))
        if signal.moving:
            numbers[job.again] = 1.0
    if not numbers[job.again]:
        return
    for signal in job.signals:
        x, proposed = numbers[signal.actual], numbers[signal.proposed]
        if signal.is_setting or math.isinf(x) or math.isinf(proposed):
            numbers[signal.actual], signal.step = proposed, -1
        else:
            numbers[signal.actual] = x + _move(signal, x, proposed - x, clock.step)
    clock.passes += 1
    numbers[job.stuck] = clock.passes >= MOST_PASSES


@compiled
def _move(signal: Any, x: float, residual: float, step: int) -> float:
    move = residual
    if signal.step != step:
        signal.step, signal.bound = step, math.inf
    elif x != signal.last_x:
        slope = (residual - signal.last_residual) / (x - signal.last_x)
        if slope < -0.5:
            move = -residual / slope
        if residual * signal.last_residual < 0:
            signal.bound = min(signal.bound, 2 * abs(x - signal.last_x)) / 2
        else:
            signal.bound *= _BOUND_GROWTH
    signal.last_x, signal.last_residual = x, residual
    return max(-signal.bound, min(move, signal.bound))  # type: ignore[no-any-return]


class Settling:
    def __init__(self, signals: list[Settled], board: Board, again: int) -> None:
        self.signals, self.stuck, self._numbers = signals, board.allocate(), board.numbers
        whole = [(name, "i8") for name in ("actual", "proposed", "is_setting", "moving", "step")]
        self._table = jit.rows(
            whole + [(name, "f8") for name in ("last_x", "last_residual", "bound")],
            *([getattr(signal, name) for signal in signals] for name, _ in whole[:3]),
            *[0] * 5,
        )
        self.call = jit.bind(_relax, _Job(self._table, board.numbers, again, self.stuck))

    def forget(self) -> None:
        self._table["step"] = -1

    def moving(self) -> list[Settled]:
        return [signal for signal, moving in zip(self.signals, self._table["moving"], strict=True) if moving]

    def drop_guess(self) -> bool:
        """A step starts from the last one's requests. Go back to none; False if that changes nothing."""
        stale = [signal for signal in self.signals if self._numbers[signal.actual] != self._numbers[signal.base]]
        for signal in stale:
            self._numbers[signal.actual] = self._numbers[signal.base]
        return bool(stale)
