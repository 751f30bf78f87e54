"""Runs a long span of a closed loop as stretches side by side, with the answer of a run in the order of time.

Devices forget their past: a battery when it is full or empty, a regulator soon after it moves. So:

1. A replica of the system runs each stretch from a guessed state, and its state is noted at some marks on the way.
2. Each replica runs on into the next stretch and writes over it, until its state meets the one noted there.
3. The system itself goes through the stretches in order. Where its true state meets the one noted, the steps from there
   on are right, and it jumps to the stretch's end. Elsewhere it runs the steps, as it would without stretches.

States meet if they agree to the accuracy of the solvers. The stretches depend on the span alone, never on the threads.

In steps of seconds a tap rests for many steps, and once it has moved the states do not meet again. So there the
stretches go in pairs, each pair from the true state: see `Stretches._in_pairs`.
"""

import functools
from typing import Any

import numpy as np

from cosim import jit
from cosim.arrays import Bools, Floats, Ints
from cosim.device.fields import Kind
from cosim.engine.coupling import Coupling
from cosim.engine.instances import Instance
from cosim.engine.network_signals import NetworkSignals
from cosim.engine.replicas import Replicas
from cosim.engine.state import StateVector
from cosim.jit.threads import Sharing, share_out

SHORTEST_STEPS = 256  # in a shorter stretch, too large a share of the steps is run twice
_MARKS = (0, 16, 32, 64, 96, 144, 208, 304, 448, 672, 1008)  # in steps from a stretch's start
_PILOT_STEPS = 32  # not whole days, which would make the guess too good
_PAIRS_BELOW_S, _PAIRED_STEPS = 15, 384  # the step below which taps call for pairs, and their least length
_SHARE, _LARGEST_GAP = 1e-7, 1e-3  # by which two numbers may differ; the second keeps times in seconds apart
_POWERS, _POWER_GAP = ("_kw", "_kvar", "_kva", "_kwh"), 2e-5  # near 0, a power still has the power flow's error
_CARRIED = (Kind.SIGNAL, Kind.STATE, Kind.SCRATCH, Kind.REQUEST, Kind.WRITES)


class Stretches:
    """Takes a system through spans of steps: in stretches where that is possible and pays, and else step by step."""

    def __init__(
        self,
        coupling: Coupling,
        vector: StateVector,
        devices: list[Instance[Any]],
        signals: NetworkSignals,
        threads: int,
    ) -> None:
        self._coupling, self._vector, self._devices, self._signals = coupling, vector, devices, signals
        self._threads = threads
        self._replicas: tuple[object, Replicas] | None = None  # with the operating state that they are for

    def run_until(self, stop: int) -> None:
        """Run the steps before number `stop`, which must lie within the open chunk."""
        coupling, now = self._coupling, self._coupling.now
        if now and stop - coupling.loop.clock.step >= 3 * SHORTEST_STEPS and self._is_possible():
            if not self._replicas or self._replicas[0] is not now:
                self._replicas = now, Replicas(coupling, now.circuit.flow, self._vector)
            replicas = self._replicas[1]
            if coupling.moves_taps and 3600 * coupling.loop.clock.step_h < _PAIRS_BELOW_S:
                self._in_pairs(replicas, stop)
            elif self._pilot(replicas, stop):
                self._in_stretches(replicas, stop)
        coupling.run_until(stop)

    def _is_possible(self) -> bool:
        """All state must lie in the state vector, and no step may need Python or be in an island."""
        coupling, now = self._coupling, self._coupling.now
        if not (jit.enabled() and coupling.closed_loop and now) or now.calls.balance:
            return False
        is_compiled = all(call.address for call in now.circuit.flow.in_step if call)
        return is_compiled and not any(device.runs_in_python or device.kernels for device in self._devices)

    def _pilot(self, replicas: Replicas, stop: int) -> bool:
        """Whether the system forgets its past soon enough. One that counts its fuel never does, for instance.

        A replica sets out from the true state, and another from the same state but some steps ahead of it. If the first
        meets the states of the second, the system goes on from where the first has come to.
        """
        first, numbers = self._coupling.loop.clock.step, self._vector.numbers[: replicas.used]
        teams = replicas.teams(1 if replicas.lockstep else 2)
        starts = first + _PILOT_STEPS * (np.arange(len(teams) * teams[0].size) == 1)
        for team, own in zip(teams, starts.reshape(len(teams), -1), strict=True):
            team.start(numbers, own)
        ahead = numbers
        for _ in range(min((stop - first) // 16, SHORTEST_STEPS) // _PILOT_STEPS + 1):
            starts[:2] += _PILOT_STEPS
            for team, own in zip(teams, starts.reshape(len(teams), -1), strict=True):
                team.run_until(own)
            if any(team.stopped.any() for team in teams):
                return False
            if self._meet(teams[0].numbers[0], ahead):
                self._jump(teams[0].numbers[0], int(starts[0]))
                return True
            ahead = teams[-1].numbers[1 if replicas.lockstep else 0].copy()
        return False

    def _in_stretches(self, replicas: Replicas, stop: int) -> None:
        first, numbers = self._coupling.loop.clock.step, self._vector.numbers[: replicas.used]
        size = replicas.teams(1)[0].size
        count = 2 * max((stop - first) // (4 * SHORTEST_STEPS * size), 1)  # of teams: even, to suit two cores
        teams, marks = replicas.teams(count), self._marks(first, stop, count * size)
        noted = np.empty((count * size + 1, marks.shape[1], replicas.used))  # the last is spare
        is_whole = np.zeros(count * size + 1, bool)  # the buffers hold all of the stretch, as noted

        def guess(number: int) -> None:
            team, own = teams[number], slice(number * size, (number + 1) * size)
            team.start(numbers, marks[own, 0])
            for place, steps in enumerate(marks[own].T):
                team.run_until(steps)
                noted[own, place] = team.numbers
            is_whole[own] = ~team.stopped

        def run_on(number: int) -> None:
            team, following = teams[number], np.arange(number * size, (number + 1) * size) + 1
            goes_on = ~team.stopped & (following < count * size)
            for place, steps in enumerate(marks[following % len(marks)].T):
                team.run_until(steps * goes_on)
                is_whole[following[goes_on & team.stopped]] = False
                goes_on &= ~team.stopped
                meets = is_whole[following] & self._meet(team.numbers, noted[following, place])
                noted[following[goes_on], place] = team.numbers[goes_on]
                if not (goes_on := goes_on & ~meets).any():
                    return
            is_whole[following[goes_on]] = True

        share_out(range(count), guess, min(self._threads, count))
        noted[1:, 0] = -np.inf  # nothing may meet a guess itself, since it holds the power flow of another step
        share_out(range(count), run_on, min(self._threads, count))
        for steps, states, whole in zip(marks.tolist(), noted, is_whole, strict=False):
            now = self._coupling.now
            for step, state in zip(steps, states, strict=True):
                self._coupling.run_until(step)
                if self._coupling.now is not now:  # the replicas know nothing of another topology
                    return
                if whole and self._meet(numbers, state):
                    self._jump(states[-1], steps[-1])
                    break

    def _marks(self, first: int, stop: int, count: int) -> Ints:
        """[stretch, mark]: the steps at which states are noted, from each stretch's start to its end.

        Long stretches begin at the same time of day, so that their controllers are busy in the same solves.
        """
        length, day = (stop - first) / count, max(round(24 / self._coupling.loop.clock.step_h), 1)
        grain = day if length > 10 * day else 1
        starts = first + grain * np.round(np.arange(count) * length / grain).astype(np.int64)
        ends = np.append(starts[1:], stop)
        return np.column_stack([*(starts + mark for mark in _MARKS if mark < (ends - starts).min()), ends])

    def _in_pairs(self, replicas: Replicas, stop: int) -> None:
        """The system runs one stretch, and a replica the next from the same state. Pairs grow while they meet.

        A single thread runs the replica's stretch only once it is known to be right.
        """
        coupling, numbers, (team,) = self._coupling, self._vector.numbers[: replicas.used], replicas.teams(1)
        clock, now, longest, overlap = coupling.loop.clock, coupling.now, _PAIRED_STEPS, _MARKS[1]
        while coupling.now is now and (length := min(longest, (stop - clock.step) // 32 * 16)) >= SHORTEST_STEPS:
            mark, end = clock.step + length, clock.step + 2 * length
            team.start(numbers, np.array([mark - overlap]))
            team.run_until(np.array([mark]))
            noted, rest = team.numbers[0].copy(), Sharing([team.run_until] * min(self._threads, 2))
            try:
                rest.add([np.array([end])])
                coupling.run_until(mark)
                if meets := coupling.now is now and bool(self._meet(numbers, noted)):
                    rest.finish()
            finally:
                rest.stop()
            if meets and not team.stopped[0]:
                self._jump(team.numbers[0], end)
            longest = 2 * longest if clock.step == end else _PAIRED_STEPS

    def _jump(self, numbers: Floats, step: int) -> None:
        clock = self._coupling.loop.clock
        self._vector.numbers[: len(numbers)] = numbers
        clock.step, clock.column = step, clock.column + step - clock.step

    def _meet(self, one: Floats, other: Floats) -> Bools:
        """Whether two state vectors agree, or each of several."""
        if one.ndim == 1 and one.tobytes() == other.tobytes():
            return np.array(True)
        addresses, least_gap = self._compared
        one, other = one[..., addresses], other[..., addresses]
        with np.errstate(invalid="ignore"):
            is_near = abs(one - other) <= least_gap + np.minimum(_SHARE * abs(one), _LARGEST_GAP)
        return np.asarray((is_near | (one == other) | (np.isnan(one) & np.isnan(other))).all(axis=-1))

    @functools.cached_property
    def _compared(self) -> tuple[Ints, Floats]:
        """The numbers that a step hands to the next, and the gap that each may have even at 0.

        They are the network's settings, and the devices' own fields. The rest follows from those.
        """
        gaps = dict.fromkeys(self._signals.settings.values(), 0.0)
        for device in self._devices:
            lengths = dict.fromkeys(device.layout.parameters, 1)
            for key, field in device.declared(*_CARRIED):
                lengths |= dict.fromkeys(device.slots(key) if field.each else [key], field.length or 1)
            for key, length in lengths.items():
                gaps |= dict.fromkeys(range(device[key], device[key] + length), _POWER_GAP * key.endswith(_POWERS))
        for address in self._signals.computed:
            gaps.pop(address, None)
        return np.array(list(gaps), np.int64), np.array(list(gaps.values()))
