"""Lazy series: the values of a long run are computed a piece at a time, so that memory does not grow with the run."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from cosim.arrays import Floats

# A run of up to this many steps keeps each series as a plain array. It is also the length of a piece.
LONG_RUN_STEPS = 2**17


def piecewise(steps: int, piece: Callable[[int, int], Floats]) -> Floats:
    """A series from `piece(first, end)`, which gives the values of those steps. It is lazy only for a long run."""
    return piece(0, steps) if steps <= LONG_RUN_STEPS else cast(Floats, LazySeries(steps, piece))


def pieces(steps: int) -> list[tuple[int, int]]:
    """The first step and the end of each piece of a run."""
    return [(first, min(first + LONG_RUN_STEPS, steps)) for first in range(0, steps, LONG_RUN_STEPS)]


class LazySeries(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a read-only array with one value for each step, without holding the values.

    Slices, arithmetic, `any`, `max` and `mean` are computed piece by piece. Anything else builds the whole array first.
    """

    ndim = 1

    def __init__(self, steps: int, piece: Callable[[int, int], Floats]) -> None:
        self.size, self.shape, self._piece = steps, (steps,), piece
        self._last: tuple[tuple[int, int], Floats] | None = None  # kept, since many devices may read the same piece

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Any) -> Any:
        span = range(self.size)[key] if isinstance(key, slice) else None
        if not span or span.step != 1:
            return np.asarray(self)[key]
        last = self._last
        if not last or last[0] != (span.start, span.stop):
            last = self._last = (span.start, span.stop), self._piece(span.start, span.stop)
        return last[1]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.concatenate([self._piece(*span) for span in pieces(self.size)], dtype=dtype)

    def __array_ufunc__(self, function: np.ufunc, method: Any, *operands: Any, **options: Any) -> Any:
        operands = tuple(x[0] if np.shape(x) == (1,) else x for x in operands)
        by_step = all(np.shape(operand) in ((), self.shape) for operand in operands)
        if method != "__call__" or options or function.nout != 1 or function.signature or not by_step:
            if any(isinstance(target, LazySeries) for target in options.get("out", ())):
                raise ValueError("a series is read-only")
            whole = (np.asarray(operand) if isinstance(operand, LazySeries) else operand for operand in operands)
            return getattr(function, method)(*whole, **options)
        # A writable array is copied, because it could change before the piece is computed.
        kept = [np.array(x) if isinstance(x, np.ndarray) and x.flags.writeable else x for x in operands]
        return LazySeries(self.size, lambda first, end: function(*(x[first:end] if np.ndim(x) else x for x in kept)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def any(self, **options: Any) -> Any:
        if _are_set(options):
            return np.asarray(self).any(**options)
        return any(self._piece(*span).any() for span in pieces(self.size))

    def max(self, **options: Any) -> Any:
        if _are_set(options):
            return np.asarray(self).max(**options)
        return float(np.max([self._piece(*span).max() for span in pieces(self.size)]))

    def mean(self, **options: Any) -> Any:
        if _are_set(options):
            return np.asarray(self).mean(**options)
        return float(sum(self._piece(*span).sum() for span in pieces(self.size)) / self.size)

    def setflags(self, write: bool) -> None:
        """It is always read-only."""


def _are_set(options: dict[str, Any]) -> bool:
    """Whether any option has a value. numpy's functions pass `axis=None` and the like even if the caller does not."""
    return any(value is not None for value in options.values())
