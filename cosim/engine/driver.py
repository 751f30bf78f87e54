"""SimPy keeps the clock: it wakes whatever is written in Python between steps, and compiled spans fill the gaps.

Its time is the number of the step, a whole number, so it never drifts. The processes that wake at one instant touch
different things, so their order does not matter.
"""

from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np
import simpy

from cosim.arrays import Ints
from cosim.engine.system import System
from cosim.engine.wiring import begins_a_period
from cosim.series.lazy import LONG_RUN_STEPS
from cosim.timeline import Calendar, calendar_of

Process = Generator[simpy.Event, None, None]


class Driver:
    def __init__(
        self, system: System, start: int, pauses: Iterable[int], on_chunk: Callable[[int, Calendar], None]
    ) -> None:
        """`on_chunk` gets each chunk's first step and calendar once it is solved. A chunk also ends at each pause."""
        self._system, self._on_chunk = system, on_chunk
        self._env = simpy.Environment(initial_time=start)
        self._ends = sorted({*range(0, system.steps, system.chunk_steps), *pauses, system.steps})
        self._open = False
        system.program.clock.step = start
        self._env.process(self._events())
        self._env.process(self._chunks())

    @property
    def step(self) -> int:
        return self._system.program.clock.step

    def advance(self, stop: int) -> None:
        env = self._env
        while self.step < stop:
            self._wake()
            if not self._open:
                self._open_chunk()
            self._system.coupling.run_until(int(min(env.peek(), stop)))
        self._system.coupling.catch_up()
        if self.step == self._system.steps:
            self._wake()

    def _wake(self) -> None:
        while self._env.peek() <= self.step:
            self._env.step()

    def _at(self, steps: Iterable[int]) -> Iterator[simpy.Event]:
        return (self._env.timeout(step - self._env.now) for step in steps if step >= self._env.now)

    def _events(self) -> Process:
        system = self._system
        for due in self._at(step for step in system.changes if step < system.steps):
            yield due
            # After the chunk that ends here is put away: a checkpoint must not see half of this instant.
            yield self._env.timeout(0)
            for address, value in system.changes[self.step]:
                system.vector.numbers[address] = value
            if self._open:
                system.coupling.refresh()

    def _chunks(self) -> Process:
        for due in self._at([end for end in self._ends if end > self.step]):
            yield due
            self._open = False
            self._system.coupling.close_chunk()
            self._on_chunk(self._first, self._calendar)

    def _alarms(self, flag: int, steps: list[int]) -> Process:
        for due in self._at(steps):
            yield due
            self._system.vector.numbers[flag] = 1.0

    def _open_chunk(self) -> None:
        system, first = self._system, self.step
        end = self._ends[np.searchsorted(self._ends, first, "right")]
        times_s, calendar = self._times(first, end)
        self._first, self._calendar, self._open = first, calendar, True
        system.open_chunk(slice(first, end), times_s, calendar)
        for rule, flag in system.wiring.awake.items():
            # The step before the chunk tells whether its first step begins a period.
            times = self._times(max(first - 1, 0), end)
            begins = begins_a_period(rule.instance.config.period, system.inputs.timeline, *times)[min(first, 1) :]
            self._env.process(self._alarms(flag, (first + np.flatnonzero(begins)).tolist()))
        self._wake()

    def _times(self, first: int, end: int) -> tuple[Ints, Calendar]:
        timeline, sample = self._system.inputs.timeline, self._system.sample
        steps = slice(first, end) if sample is None else sample.steps[first:end]
        if timeline.steps <= LONG_RUN_STEPS:
            return timeline.times_s[steps], Calendar._make(column[steps] for column in timeline.calendar)
        times_s = timeline.start_s + timeline.step_s * (np.arange(first, end) if sample is None else np.asarray(steps))
        return times_s, calendar_of(times_s, timeline.timezone)
