"""Lays a series on the steps of a run: place it, fill or refuse its gaps, and resample it."""

from collections.abc import Callable

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import Fault, InputError
from cosim.series import gaps
from cosim.series.course import pieces, piecewise
from cosim.series.placement import Placement
from cosim.series.record import Record
from cosim.series.resample import Overlaps, check_size, overlaps
from cosim.timeline import DAY_S, Timeline, time_label

_FILLS = "fill: interpolate, previous, nearest_day or a number"


class Alignment:
    """How one record falls on one run. It serves every column, and whatever is computed from them row by row."""

    def __init__(self, record: Record, placement: Placement, timeline: Timeline, fill: gaps.Fill | None) -> None:
        self.rule = placement.rule
        self._record, self._timeline, self._fill = record, timeline, fill
        self._edges_s, self._rows = record.edges_s, np.arange(len(record.edges_s) - 1)
        begins_s, ends_s = placement.shifts.source_spans(timeline.end_s)
        touches = (begins_s < self._edges_s[-1]) & (ends_s > self._edges_s[0])
        self._is_outside = not (placement.period_s or touches.any())
        if placement.period_s:
            self._wrap(placement.period_s)
        elif fill is not None and not self._is_outside:
            self._pad(int(begins_s.min()), int(ends_s.max()))
        self._shifts = placement.shifts
        self._last: tuple[tuple[int, int], Overlaps] | None = None
        self._overlaps(*pieces(timeline.steps)[0])

    def means(
        self,
        values: Floats,
        what: str = "value",
        fill_factor: float = 1.0,
        through: Callable[[Floats], Floats] | None = None,
    ) -> Floats:
        """One finite mean for each step, from a value for each interval.

        `fill_factor` converts a number that fills gaps. `through` turns the filled values into what is averaged.
        """
        values = np.append(values, np.nan)[self._rows]
        steps, missing = self._timeline.steps, np.isnan(values)
        if any(self._overlaps(*span).lacking(missing).any() for span in pieces(steps)):
            if self._fill is None or missing.all() or self._is_outside:
                raise InputError(self._fault(missing, what))
            fill = self._fill if isinstance(self._fill, str) else self._fill * fill_factor
            values = gaps.filled(values, self._edges_s, fill)
        own = through(np.nan_to_num(values)) if through else values
        return piecewise(steps, lambda first, end: self._overlaps(first, end).means(own))

    def steps_lacking(self, missing: Bools) -> Bools:
        """The steps that touch a missing interval, or time that the record does not cover."""
        parts = (self._overlaps(*span) for span in pieces(self._timeline.steps))
        return np.concatenate([part.steps_with(part.lacking(np.append(missing, True)[self._rows])) for part in parts])

    def _overlaps(self, first: int, end: int) -> Overlaps:
        last = self._last
        if not last or last[0] != (first, end):
            part = self._timeline.part(first, end)
            last = self._last = (first, end), overlaps(self._edges_s, self._shifts.within(part), part)
        return last[1]

    def _wrap(self, period_s: int) -> None:
        """Put the last days of the period before its first and the first after its last, for a run on another clock."""
        starts_s = self._edges_s[self._edges_s < self._edges_s[0] + period_s]
        edges_s = np.append(starts_s, starts_s[0] + period_s)
        tail = np.flatnonzero(edges_s[1:] > edges_s[-1] - 2 * DAY_S)
        head = np.flatnonzero(starts_s < starts_s[0] + 2 * DAY_S)
        self._edges_s = np.concatenate([edges_s[tail] - period_s, edges_s, edges_s[head + 1] + period_s])
        self._rows = np.concatenate([tail, np.arange(len(starts_s)), head])

    def _pad(self, begin_s: int, end_s: int) -> None:
        """Add empty intervals out to the ends of the run, for the fill to work on."""
        edges_s, step_s = self._edges_s, self._record.step_s
        before, after = (max(0, -(-int(short_s) // step_s)) for short_s in (edges_s[0] - begin_s, end_s - edges_s[-1]))
        check_size(before + after)
        earlier: Ints = edges_s[0] - step_s * np.arange(before, 0, -1)
        self._edges_s = np.concatenate([earlier, edges_s, edges_s[-1] + step_s * np.arange(1, after + 1)])
        self._rows = np.pad(self._rows, (before, after), constant_values=-1)

    def _fault(self, missing: Bools, what: str) -> Fault:
        whole, timeline = self._overlaps(0, self._timeline.steps), self._timeline
        lacking = whole.lacking(missing)
        first = int(lacking.argmax())
        end = first + int(np.append(lacking[first:], False).argmin())
        start, stop = self._label(whole.starts_s[first]), self._label(np.append(whole.starts_s, timeline.end_s)[end])
        steps = f"{whole.steps_with(lacking).sum():,} of the run's {timeline.steps:,} steps"
        row = whole.rows[first]
        if 0 <= row < len(self._rows) and self._rows[row] >= 0:
            problem = f"{self._record.source} has a gap: no {what} from {start} to {stop}. Gaps touch {steps}"
            return Fault(problem, f"Mend the data, or choose a {_FILLS}" if self._fill is None else "Mend the data")
        own_start, own_end = self._record.span_labels()
        problem = (
            f"{self._record.source} does not cover the run: it goes from {own_start} to {own_end}, "
            f"and has no {what} from {start} to {stop} ({steps})"
        )
        remedies = ["Change the run's time"]
        if self._record.rule == "dated":
            whole_year = 365 * DAY_S <= self._record.span_s <= 367 * DAY_S
            remedies.append("set typical_year: true to use it in any year" if whole_year else "set repeat: true")
        if not self._is_outside:
            remedies.append(f"choose a {_FILLS}")
        return Fault(problem, ", or ".join(remedies))

    def _label(self, time_s: int) -> str:
        return time_label(time_s, self._timeline.timezone)
