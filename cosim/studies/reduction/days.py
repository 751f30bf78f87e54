"""A run's calendar days, and some days standing for all of them."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.engine.sample import Sample
from cosim.errors import Fault, InputError
from cosim.timeline import DAY_S, Timeline

_EPOCH = dt.date(1970, 1, 1)


class Diary:
    """A day is whole if it has all its steps. The first and last may be cut, and the clock may change in others."""

    def __init__(self, timeline: Timeline, field: str) -> None:
        if DAY_S % timeline.step_s:
            remedy = "Use a step that divides a day, or Markov states"
            raise InputError(Fault(f"a day is not a whole number of {timeline.step_s} s steps", remedy, field=field))
        calendar, self.timeline, self.steps_a_day = timeline.calendar, timeline, DAY_S // timeline.step_s
        self.starts = np.flatnonzero(np.diff(np.maximum.accumulate(calendar.day), prepend=calendar.day[0] - 1))
        self.lengths = np.diff(self.starts, append=timeline.steps)
        self.count = len(self.starts)
        self.whole = self.lengths == self.steps_a_day
        self.day_of_step = np.repeat(np.arange(self.count), self.lengths)
        self.slot_of_step = np.rint(calendar.hour * 3600).astype(np.int64) // timeline.step_s

    def steps(self, day: int) -> Ints:
        return np.arange(self.starts[day], self.starts[day] + self.lengths[day], dtype=np.int64)

    def date(self, day: int) -> str:
        return (_EPOCH + dt.timedelta(int(self.timeline.calendar.day[self.starts[day]]))).isoformat()

    def shapes(self, values: Floats) -> Floats:
        """[day, time of day] by the local clock. A time that a day lacks is NaN."""
        table = np.full((self.count, self.steps_a_day), np.nan)
        table[self.day_of_step, self.slot_of_step] = values
        return table

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts)

    def need_whole_days(self, field: str) -> None:
        if not self.whole.any():
            raise InputError(Fault("the run has no whole day", "Make it longer, or use Markov states", field=field))


class Margins(NamedTuple):
    """How many days are run, and not counted."""

    before_each: int
    after_each: int
    after_last: int


@dataclass(frozen=True)
class Days:
    """Each runs on the calendar and the events of a real day, with that day's inputs or with made ones."""

    diary: Diary
    numbers: Ints  # of the real days, from 0
    weights: Floats  # how many days each stands for
    reasons: Sequence[str]  # why each was chosen; may be empty text
    stands_for: Ints | None = None  # for each real day, the place in `numbers` of the one that is most like it
    made: Mapping[str, Floats] | None = None  # [day, time of day] of each input that varies; None for real days
    notes: Sequence[str] = ()
    # Rows over these days -> weights under which each row also adds up to nearly 0. None if weights are fixed.
    reweigh: Callable[[Floats], Floats] | None = None

    @property
    def are_real(self) -> bool:
        return self.made is None

    @property
    def steps(self) -> list[Ints]:
        return [self.diary.steps(number) for number in self.numbers]

    def sample(self, margins: Margins) -> Sample:
        """Each day after those that bring storage to its state. They have no weight, so they add to no total.

        A real day follows the days that really came before it, and a made day follows itself. The days after it are
        added likewise.
        """
        places, numbers, weights = self._itinerary(margins)
        steps = np.concatenate([self.diary.steps(number) for number in numbers])
        step_weights = np.repeat(np.array(weights, float), self.diary.lengths[numbers])
        if self.made is None:
            return Sample(steps, step_weights)
        return Sample(steps, step_weights, _MadeInputs({n: v[places].ravel() for n, v in self.made.items()}, steps))

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"date": self.diary.date(number) if self.are_real else None, "weight": float(weight), "reason": reason}
            for number, weight, reason in zip(self.numbers, self.weights, self.reasons, strict=True)
        ]

    def _itinerary(self, margins: Margins) -> tuple[list[int], list[int], list[float]]:
        """Of each day that is run: the place in `numbers` of the day that it serves, its own number, and its weight."""
        visits: list[tuple[int, int, float]] = []
        done, some_whole = -1, np.flatnonzero(self.diary.whole)[:3].tolist()
        for place, (number, weight) in enumerate(zip(self.numbers.tolist(), self.weights.tolist(), strict=True)):
            if not self.are_real:
                for _ in range(margins.before_each):  # on another date, or a daily planner would not wake
                    done = next((day for day in some_whole if day not in (done, number)), number)
                    visits.append((place, done, 0.0))
            else:
                # The initial charge is had once. A first day that stands for others follows the end of the run.
                first = max(number - margins.before_each, done + 1 if place or weight == 1 else -self.diary.count)
                visits += [(place, day % self.diary.count, 0.0) for day in range(first, number)]
            visits.append((place, number, weight))
            done = number
            for _ in range(margins.after_last if place == len(self.numbers) - 1 else margins.after_each):
                if not self.are_real:
                    done = next((day for day in some_whole if day not in (done, number)), number)
                elif done + 1 in self.numbers or (done + 1 == self.diary.count and weight == 1):
                    break
                else:
                    done += 1
                visits.append((place, done % self.diary.count, 0.0))
        places, numbers, weights = zip(*visits, strict=True)
        return list(places), list(numbers), list(weights)


@dataclass(frozen=True)
class _MadeInputs:
    values: Mapping[str, Floats]
    steps: Ints

    def __call__(self, name: str, whole_run: Floats) -> Floats:
        return self.values[name] if name in self.values else whole_run[self.steps]
