"""Where the chunks of a run go."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.engine.threads import cut, share_out, threads_worth
from cosim.notes import Note
from cosim.results.element_tables import Tables
from cosim.results.layout import STATUS, Recorded
from cosim.results.results import MemoryStore, Results


class Sink(Protocol):
    def write(self, first: int, times_s: NDArray[np.int64]) -> None:
        """Take the chunk that starts at step `first`."""
        ...

    def finish(self, summary: dict[str, float], elements: Callable[[], Tables], notes: list[Note]) -> Results: ...


class MemorySink:
    def __init__(
        self,
        recorded: dict[str, Recorded],
        steps: int,
        timezone: str,
        threads: int,
        attributes: Callable[[], dict[str, Any]],
    ) -> None:
        self._recorded, self._timezone, self._attributes = recorded, timezone, attributes
        self._times_s = np.empty(steps, np.int64)
        kept = [item for item in recorded.values() if item.chunk is not None]
        # One allocation, since fresh memory costs more by the piece. Tables keep the chunk's order, [element, step].
        block = np.empty((sum(item.elements or 1 for item in kept), steps))
        parts = np.split(block, np.cumsum([item.elements or 1 for item in kept])[:-1])
        self._threads, self._rows = threads, len(block)
        self._parts = list(zip(kept, parts, strict=True))
        self._tables = [(np.atleast_2d(item.chunk), part) for item, part in self._parts if item.chunk is not None]

    def write(self, first: int, times_s: NDArray[np.int64]) -> None:
        count = len(times_s)
        self._times_s[first : first + count] = times_s
        threads = threads_worth(self._threads, self._rows * count)

        def copy(piece: tuple[Floats, Floats]) -> None:
            chunk, part = piece
            part[:, first : first + count] = chunk[:, :count]

        pieces = [(chunk[rows], part[rows]) for chunk, part in self._tables for rows in cut(0, len(part), threads)]
        share_out(pieces, copy, threads)

    def finish(self, summary: dict[str, float], elements: Callable[[], Tables], notes: list[Note]) -> Results:
        steps = len(self._times_s)
        arrays = {
            i.path: np.broadcast_to(np.nan, (steps, i.elements or 1))
            for i in self._recorded.values()
            if i.chunk is None
        }
        arrays |= {item.path: part.T if item.elements else part[0] for item, part in self._parts}
        paths = {name: item.path for name, item in self._recorded.items()}
        arrays[paths[STATUS]] = arrays[paths[STATUS]].astype(np.int8)
        store = MemoryStore(arrays | {"time": self._times_s}, paths, self._attributes, elements)
        return Results(summary, store, self._timezone, notes)
