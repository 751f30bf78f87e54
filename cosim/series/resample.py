"""Means over the steps of a run from means over other intervals, with no energy gained or lost."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import Fault, InputError
from cosim.series.record import even_edges
from cosim.timeline import Timeline

MAX_INTERVALS = 50_000_000


class Shifts(NamedTuple):
    """From each of `starts_s` until the next, the run reads its source `by_s` later than its own time."""

    starts_s: Ints
    by_s: Ints

    def source_spans(self, end_s: int) -> tuple[Ints, Ints]:
        return self.starts_s + self.by_s, np.append(self.starts_s[1:], end_s) + self.by_s

    def within(self, timeline: Timeline) -> "Shifts":
        """For a part of the run."""
        first = int(np.searchsorted(self.starts_s, timeline.start_s, "right")) - 1
        own = slice(first, int(np.searchsorted(self.starts_s, timeline.end_s)))
        return Shifts(np.maximum(self.starts_s[own], timeline.start_s), self.by_s[own])


@dataclass(frozen=True)
class Overlaps:
    """The run cut into pieces, each within one step and one interval of the source."""

    starts_s: Ints
    rows: Ints  # the source's interval; -1 before its first, and their count after its last
    shares: Floats  # of the step
    firsts: Ints  # each step's first piece

    def means(self, values: Floats) -> Floats:
        """NaN for a step that the source does not wholly cover."""
        pieces = np.append(values, np.nan)[self.rows]
        means = np.add.reduceat(pieces * self.shares, self.firsts)
        # Rounding must not lift a constant price over a threshold, or a profile over 1.
        return np.clip(means, np.minimum.reduceat(pieces, self.firsts), np.maximum.reduceat(pieces, self.firsts))

    def lacking(self, missing: Bools) -> Bools:
        """The pieces that fall on a missing interval or outside the source."""
        return np.append(missing, True)[self.rows]

    def steps_with(self, pieces: Bools) -> Bools:
        return np.logical_or.reduceat(pieces, self.firsts)


def overlaps(edges_s: Ints, shifts: Shifts, timeline: Timeline) -> Overlaps:
    begins, ends = shifts.source_spans(timeline.end_s)
    first_rows = np.searchsorted(edges_s, begins, side="right") - 1
    counts = np.searchsorted(edges_s, ends, side="left") - first_rows
    check_size(int(counts.sum()))
    openings = np.cumsum(counts) - counts
    rows = np.arange(counts.sum()) + np.repeat(first_rows - openings, counts)
    cuts = edges_s[rows] - np.repeat(shifts.by_s, counts)
    cuts[openings] = shifts.starts_s

    step_edges = even_edges(timeline.start_s, timeline.step_s, timeline.steps)
    merged = np.sort(np.concatenate([cuts, step_edges]), kind="stable")
    lengths = np.diff(merged)
    starts = merged[:-1][lengths > 0]
    return Overlaps(
        starts_s=starts,
        rows=rows[np.searchsorted(cuts, starts, side="right") - 1],
        shares=lengths[lengths > 0] / timeline.step_s,
        firsts=np.searchsorted(starts, step_edges[:-1]),
    )


def check_size(intervals: int) -> None:
    if intervals > MAX_INTERVALS:
        problem = f"the run takes {intervals:,} of this series' intervals, and the limit is {MAX_INTERVALS:,}"
        raise InputError(Fault(problem, "Shorten the run, or give the series a longer step"))
