"""A benchmark's result, and the Markdown table of them."""

import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from timing import Timer, Times, in_turns, timer

_HEADINGS = ("Work", "cosim", "Compared with", "Median ratio (range)", "Target", "Verdict", "Answers differ by")


@dataclass(frozen=True)
class Difference:
    amount: float
    tolerance: float
    unit: str

    @classmethod
    def largest(cls, ours: ArrayLike, theirs: ArrayLike, tolerance: float, unit: str) -> "Difference":
        if np.shape(ours) != np.shape(theirs):
            raise ValueError(f"the answers have the shapes {np.shape(ours)} and {np.shape(theirs)}")
        return cls(float(np.max(np.abs(np.subtract(ours, theirs)))), tolerance, unit)

    @classmethod
    def relative(cls, ours: float, theirs: float, tolerance: float, what: str) -> "Difference":
        return cls(abs(ours / theirs - 1), tolerance, f"of {what}")

    @property
    def is_tolerable(self) -> bool:
        return self.amount <= self.tolerance  # NaN is not

    def __str__(self) -> str:
        amount = f"{self.amount:,.0f}" if self.amount >= 10 else f"{self.amount:.2g}"
        return f"{amount} {self.unit}" + ("" if self.is_tolerable else f" (allowed: {self.tolerance:g})")


@dataclass(frozen=True)
class Timed:
    """Another program, or another run of ours, at one setting."""

    setting: str
    seconds: float
    again: Timer = field(kw_only=True)

    def scaled(self, steps: int, of_steps: int) -> "Timed":
        """For a whole run of `of_steps`, when only some `steps` of it are timed."""
        factor, again = of_steps / steps, self.again
        return Timed(f"{self.setting}, from {steps:,} steps", self.seconds * factor, again=lambda: again() * factor)


@dataclass(frozen=True)
class Ratio:
    """Of two times that were taken in alternating turns."""

    median: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, above_s: Times, below_s: Times) -> "Ratio":
        ratios = [above / below for above, below in zip(above_s, below_s, strict=True)]
        return cls(statistics.median(ratios), min(ratios), max(ratios))

    def __str__(self) -> str:
        digits = 2 if self.median < 10 else 1 if self.median < 100 else 0
        return f"{self.median:,.{digits}f} ({self.lowest:,.{digits}f} to {self.highest:,.{digits}f})"


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    theirs: str = ""
    ratio: Ratio | None = None
    target: str = ""
    is_met: bool = True
    differences: tuple[Difference, ...] = ()

    @property
    def verdict(self) -> str:
        if not all(difference.is_tolerable for difference in self.differences):
            return "FAILED"
        return "missed" if not self.is_met else "met" if self.target else ""


def speed(work: str, ours_s: Times, peer: str, peer_s: Times, at_least: float | None, *differences: Difference) -> Row:
    ratio, target = Ratio.of(peer_s, ours_s), f"≥ {at_least:,g}" if at_least else ""
    is_met = ratio.median >= (at_least or 0)
    return Row(work, duration(*ours_s), f"{duration(*peer_s)}: {peer}", ratio, target, is_met, differences)


def race(work: str, ours: Callable[[], object], peer: Timed, at_least: float | None, *differences: Difference) -> Row:
    """Times our call and the peer's setting anew, in turns."""
    ours_s, peer_s = in_turns(timer(ours), peer.again)
    return speed(work, ours_s, peer.setting, peer_s, at_least, *differences)


def memory(work: str, peak_mb: float, limit_mb: float, *differences: Difference) -> Row:
    return Row(work, f"{peak_mb:,.0f} MB", "", None, f"< {limit_mb:,g} MB", peak_mb < limit_mb, differences)


def duration(*times_s: float) -> str:
    """Their median."""
    seconds = statistics.median(times_s)
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def markdown(rows: Iterable[Row]) -> str:
    lines = [_HEADINGS, ("---",) * len(_HEADINGS), *map(_cells, rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cells(row: Row) -> tuple[str, ...]:
    ratio = str(row.ratio or "")
    return row.work, row.ours, row.theirs, ratio, row.target, row.verdict, "; ".join(map(str, row.differences))
