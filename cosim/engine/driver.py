"""SimPy keeps the clock: it wakes whatever is written in Python between steps, and compiled spans fill the gaps.

Its time is the number of the step, a whole number, so it never drifts. The processes that wake at one instant touch
different things, so their order does not matter.
"""

from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np
import simpy

from cosim.arrays import Ints
from cosim.engine.periods import begins_a_period
from cosim.engine.plant import Plant
from cosim.series.course import LONG_RUN_STEPS
from cosim.timeline import Calendar, calendar_of

Process = Generator[simpy.Event, None, None]


class Driver:
    def __init__(
        self, plant: Plant, start: int, pauses: Iterable[int], on_chunk: Callable[[int, Calendar], None]
    ) -> None:
        """`on_chunk` gets each chunk's first step and calendar once it is solved. A chunk also ends at each pause."""
        self._plant, self._on_chunk = plant, on_chunk
        self._env = simpy.Environment(initial_time=start)
        self._ends = sorted({*range(0, plant.steps, plant.chunk_steps), *pauses, plant.steps})
        self._open = False
        plant.program.clock.step = start
        self._env.process(self._events())
        self._env.process(self._chunks())

    @property
    def step(self) -> int:
        return self._plant.program.clock.step

    def advance(self, stop: int) -> None:
        env = self._env
        while self.step < stop:
            self._wake()
            if not self._open:
                self._open_chunk()
            self._plant.coupling.run_until(int(min(env.peek(), stop)))
        self._plant.coupling.catch_up()
        if self.step == self._plant.steps:
            self._wake()

    def _wake(self) -> None:
        while self._env.peek() <= self.step:
            self._env.step()

    def _at(self, steps: Iterable[int]) -> Iterator[simpy.Event]:
        return (self._env.timeout(step - self._env.now) for step in steps if step >= self._env.now)

    def _events(self) -> Process:
        plant = self._plant
        for due in self._at(step for step in plant.changes if step < plant.steps):
            yield due
            # After the chunk that ends here is put away: a checkpoint must not see half of this instant.
            yield self._env.timeout(0)
            for address, value in plant.changes[self.step]:
                plant.board.numbers[address] = value
            if self._open:
                plant.coupling.refresh()

    def _chunks(self) -> Process:
        for due in self._at([end for end in self._ends if end > self.step]):
            yield due
            self._open = False
            self._plant.coupling.close_chunk()
            self._on_chunk(self._first, self._calendar)

    def _alarms(self, flag: int, steps: list[int]) -> Process:
        for due in self._at(steps):
            yield due
            self._plant.board.numbers[flag] = 1.0

    def _open_chunk(self) -> None:
        plant, first = self._plant, self.step
        end = self._ends[np.searchsorted(self._ends, first, "right")]
        times_s, calendar = self._times(first, end)
        self._first, self._calendar, self._open = first, calendar, True
        plant.open_chunk(slice(first, end), times_s, calendar)
        for rule, flag in plant.wiring.awake.items():
            # The step before the chunk tells whether its first step begins a period.
            times = self._times(max(first - 1, 0), end)
            begins = begins_a_period(rule.live.config.period, plant.inputs.timeline, *times)[min(first, 1) :]
            self._env.process(self._alarms(flag, (first + np.flatnonzero(begins)).tolist()))
        self._wake()

    def _times(self, first: int, end: int) -> tuple[Ints, Calendar]:
        timeline, sample = self._plant.inputs.timeline, self._plant.sample
        steps = slice(first, end) if sample is None else sample.steps[first:end]
        if timeline.steps <= LONG_RUN_STEPS:
            return timeline.times_s[steps], Calendar._make(column[steps] for column in timeline.calendar)
        times_s = timeline.start_s + timeline.step_s * (np.arange(first, end) if sample is None else np.asarray(steps))
        return times_s, calendar_of(times_s, timeline.timezone)
