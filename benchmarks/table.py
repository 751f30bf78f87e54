"""A benchmark's result, and the Markdown table of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from timing import Timer, in_turns, timer

_HEADINGS = ("Work", "cosim", "Compared with", "Ratio", "Target", "Verdict", "Answers differ by")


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
    again: Timer | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    theirs: str = ""
    ratio: float | None = None
    target: str = ""
    is_met: bool = True
    differences: tuple[Difference, ...] = ()

    @property
    def verdict(self) -> str:
        if not all(difference.is_tolerable for difference in self.differences):
            return "FAILED"
        return "missed" if not self.is_met else "met" if self.target else ""


def speed(work: str, ours_s: float, peer: Timed, at_least: float | None, *differences: Difference) -> Row:
    ratio, theirs = peer.seconds / ours_s, f"{duration(peer.seconds)}: {peer.setting}"
    target = f"≥ {at_least:,g}" if at_least else ""
    return Row(work, duration(ours_s), theirs, ratio, target, ratio >= (at_least or 0), differences)


def race(work: str, ours: Callable[[], object], peer: Timed, at_least: float | None, *differences: Difference) -> Row:
    """Times our call and the peer's setting anew, in turns."""
    if peer.again is None:
        raise ValueError(f"{peer.setting} cannot be timed again")
    ours_s, peer_s = in_turns(timer(ours), peer.again)
    return speed(work, ours_s, replace(peer, seconds=peer_s), at_least, *differences)


def memory(work: str, peak_mb: float, limit_mb: float, *differences: Difference) -> Row:
    return Row(work, f"{peak_mb:,.0f} MB", "", None, f"< {limit_mb:,g} MB", peak_mb < limit_mb, differences)


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def markdown(rows: Iterable[Row]) -> str:
    lines = [_HEADINGS, ("---",) * len(_HEADINGS), *map(_cells, rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cells(row: Row) -> tuple[str, ...]:
    ratio = "" if row.ratio is None else f"{row.ratio:,.{2 if row.ratio < 10 else 1 if row.ratio < 100 else 0}f}"
    return row.work, row.ours, row.theirs, ratio, row.target, row.verdict, "; ".join(map(str, row.differences))
