"""The calendar days of a run, and sets of weighted days that stand for all of them."""

import datetime as dt
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device.roles import Storage
from cosim.economics.tariff import Tariff
from cosim.errors import InputError, InputIssue
from cosim.notes import Note
from cosim.scenario.sections.year_models import GivenDays
from cosim.timeline import DAY_S, Sample, Timeline

_EPOCH = dt.date(1970, 1, 1)


class DayIndex:
    """Where each calendar day lies among the steps of a run.

    A day is whole if it has the usual number of steps. The first and last may be cut, and in others the clock changes.
    """

    def __init__(self, timeline: Timeline, field: str) -> None:
        if DAY_S % timeline.step_s:
            remedy = "Use a step that divides a day, or Markov states"
            raise InputError(
                InputIssue(f"a day is not a whole number of {timeline.step_s} s steps", remedy, field=field)
            )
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
            raise InputError(
                InputIssue("the run has no whole day", "Make it longer, or use Markov states", field=field)
            )


class Margins(NamedTuple):
    """How many days are run, and not counted."""

    before_each: int
    after_each: int
    after_last: int


@dataclass(frozen=True)
class WeightedDays:
    """Weighted days. Each has the calendar and the events of a real day, and that day's inputs or made ones."""

    day_index: DayIndex
    numbers: Ints  # of the real days, from 0
    weights: Floats  # how many days each stands for
    reasons: Sequence[str]  # why each was chosen; may be empty text
    stands_for: Ints | None = None  # for each real day, the place in `numbers` of the one that is most like it
    made: Mapping[str, Floats] | None = None  # [day, time of day] of each input that varies; None for real days
    notes: Sequence[Note] = ()
    # Rows over these days -> weights under which each row also adds up to nearly 0. None if weights are fixed.
    reweigh: Callable[[Floats], Floats] | None = None
    states: Mapping[str, Floats] | None = None  # those of the `Preview`, if the days were chosen from one

    @property
    def are_real(self) -> bool:
        return self.made is None

    @property
    def steps(self) -> list[Ints]:
        return [self.day_index.steps(number) for number in self.numbers]

    def sample(self, margins: Margins) -> Sample:
        """The steps to run: each day, with its margins. Those have no weight, so they add to no total.

        The margins of a real day are the days that really came before and after it. Those of a made day repeat it.
        """
        places, numbers, weights = self._itinerary(margins)
        steps = np.concatenate([self.day_index.steps(number) for number in numbers])
        step_weights = np.repeat(np.array(weights, float), self.day_index.lengths[numbers])
        if self.made is None:
            return Sample(steps, step_weights)
        return Sample(steps, step_weights, _MadeInputs({n: v[places].ravel() for n, v in self.made.items()}, steps))

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"date": self.day_index.date(number) if self.are_real else None, "weight": float(weight), "reason": reason}
            for number, weight, reason in zip(self.numbers, self.weights, self.reasons, strict=True)
        ]

    def _itinerary(self, margins: Margins) -> tuple[list[int], list[int], list[float]]:
        """Of each day that is run: the place in `numbers` of the day that it serves, its own number, and its weight."""
        visits: list[tuple[int, int, float]] = []
        done, some_whole = -1, np.flatnonzero(self.day_index.whole)[:3].tolist()
        for place, (number, weight) in enumerate(zip(self.numbers.tolist(), self.weights.tolist(), strict=True)):
            if not self.are_real:
                for _ in range(margins.before_each):  # on another date, or a daily planner would not wake
                    done = next((day for day in some_whole if day not in (done, number)), number)
                    visits.append((place, done, 0.0))
            else:
                # The initial charge is had once. A first day that stands for others follows the end of the run, unless
                # a preview has allowed for it in the weights.
                wraps = not place and weight != 1 and self.states is None
                first = max(number - margins.before_each, -self.day_index.count if wraps else done + 1)
                visits += [(place, day % self.day_index.count, 0.0) for day in range(first, number)]
            visits.append((place, number, weight))
            done = number
            for _ in range(margins.after_last if place == len(self.numbers) - 1 else margins.after_each):
                if not self.are_real:
                    done = next((day for day in some_whole if day not in (done, number)), number)
                elif done + 1 in self.numbers or (done + 1 == self.day_index.count and weight == 1):
                    break
                else:
                    done += 1
                visits.append((place, done % self.day_index.count, 0.0))
        places, numbers, weights = zip(*visits, strict=True)
        return list(places), list(numbers), list(weights)


@dataclass(frozen=True)
class _MadeInputs:
    values: Mapping[str, Floats]
    steps: Ints

    def __call__(self, name: str, whole_run: Floats) -> Floats:
        return self.values[name] if name in self.values else whole_run[self.steps]


def given_days(entry: GivenDays, timeline: Timeline, field: str) -> WeightedDays:
    """The days that the user chose, with their weights scaled to cover the run."""
    day_index = DayIndex(timeline, field)
    known = {name: day for day in range(day_index.count) for name in (str(day), day_index.date(day))}
    last = day_index.count - 1
    remedy = f"Give a date from {day_index.date(0)} to {day_index.date(last)}, or a number from 0 to {last}"
    if outside := [name for name in entry.weights if name not in known]:
        issues = (
            InputIssue(f"day {name} is not in the run", remedy, field=f"{field}.weights.{name}") for name in outside
        )
        raise InputError(*issues)
    by_day = {known[name]: weight for name, weight in entry.weights.items()}
    if len(by_day) < len(entry.weights):
        raise InputError(InputIssue("a day is given both by date and by number", "Keep one", field=f"{field}.weights"))
    numbers = np.array(sorted(by_day))
    weights = np.array([by_day[number] for number in numbers]) / (largest := max(by_day.values()))
    scale = timeline.steps / (weights @ day_index.lengths[numbers])
    notes = []
    for number, weight in zip(numbers, weights * scale, strict=True):
        if not day_index.whole[number] and weight > 1.001:
            steps = f"{day_index.lengths[number]} of a day's {day_index.steps_a_day} steps"
            text = f"{day_index.date(number)} has {steps}, yet stands for others"
            notes.append(Note("model_limit", text, "Give its weight to a whole day"))
    if abs(scale / largest - 1) > 1e-3:
        text = f"The weights were multiplied by {scale / largest:.4g} to cover the run"
        notes.append(Note("model_choice", text, "To keep them as given, make them add up to the run's days"))
    return WeightedDays(day_index, numbers, weights * scale, [""] * len(numbers), notes=notes)


def estimated_import_kw(days: WeightedDays, net_load_kw: Floats, sampled_kw: Floats) -> Floats:
    """The import in every step of the run: the net load, plus what storage and losses add on the most similar day."""
    day_index, size = days.day_index, len(days.numbers)
    net_kw = day_index.shapes(net_load_kw)
    import_kw = np.full((size, day_index.steps_a_day), np.nan)
    places = np.repeat(np.arange(size), day_index.lengths[days.numbers])
    import_kw[places, day_index.slot_of_step[np.concatenate(days.steps)]] = sampled_kw
    alike_kw, stands_for = net_kw[days.numbers], days.stands_for
    if stands_for is None:
        stands_for = np.array([np.nansum((net_kw - day) ** 2, axis=1) for day in alike_kw]).argmin(axis=0)
    at = stands_for[day_index.day_of_step], day_index.slot_of_step
    if not days.are_real:  # its inputs are not those of its date
        return np.asarray(np.nan_to_num(import_kw)[at])
    return np.asarray(net_load_kw + np.nan_to_num(import_kw - alike_kw)[at])


def peak_days(
    day_index: DayIndex, tariff: Tariff, likely_kw: Sequence[Floats], stores: Collection[Storage], each: int = 1
) -> WeightedDays:
    """For each demand term: the days that are highest by each estimate of the import.

    With `stores`, also the day that is hardest to shave. That has most energy, by the first estimate, above the lowest
    peak that the stores' power allows.
    """
    rating_kw, chosen = sum(store.most_discharge_kw for store in stores), set[int]()
    for term in tariff.demand_terms(day_index.timeline):
        days = day_index.day_of_step[term.steps if term.intervals is None else term.intervals.steps[0]]
        for import_kw in likely_kw:
            ranked = days[np.argsort(-term.demand_kw(import_kw), kind="stable")]
            chosen.update(list(dict.fromkeys(ranked.tolist()))[:each])
        if rating_kw:
            demand_kw = term.demand_kw(likely_kw[0])
            chosen.add(int(np.bincount(days, np.maximum(demand_kw - demand_kw.max() + rating_kw, 0)).argmax()))
    return WeightedDays(day_index, np.array(sorted(chosen)), np.ones(len(chosen)), [""] * len(chosen))
