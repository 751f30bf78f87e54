"""Shares pieces of work out among threads. It pays for compiled code and numpy, which free the interpreter's lock."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Piece = TypeVar("Piece")
_PIECES_PER_THREAD = 8  # so that a thread that starts late, or gets the heavy hours, holds nobody up
_NUMBERS_PER_THREAD = 500_000  # the least that is worth a thread, where numbers are only read or copied


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def threads_worth(most: int, work: int, per_thread: int = _NUMBERS_PER_THREAD) -> int:
    """How many threads to use, up to `most`. Less work than `per_thread` does not repay waking a thread."""
    return max(1, min(most, work // per_thread))


def cut(first: int, end: int, threads: int, grain: int = 1) -> list[slice]:
    """Cut a range into pieces for `threads` threads. Each piece but the last is a multiple of `grain` long."""
    pieces = _PIECES_PER_THREAD * threads if threads > 1 else 1
    size = max(-(-(end - first) // (pieces * grain)), 1) * grain
    return [slice(start, min(start + size, end)) for start in range(first, end, size)]


class Sharing(Generic[Piece]):
    """A queue of pieces of work. Each worker takes the next piece until none is left.

    The first worker runs in the calling thread, during `finish`. The others start in their own threads at `add`.
    """

    def __init__(self, workers: Sequence[Callable[[Piece], object]]) -> None:
        self._workers = workers
        self._waiting: deque[Piece] = deque()
        self._running: dict[int, Future[None]] = {}

    def add(self, pieces: Iterable[Piece]) -> None:
        self._waiting.extend(pieces)
        for number, work in enumerate(self._workers[1:]):
            if last := self._running.get(number):
                if not last.done():
                    continue
                last.result()
            try:
                self._running[number] = _pool(os.getpid()).start(functools.partial(self._take_pieces, work))
            except RuntimeError as error:
                if "shutdown" not in str(error):  # once the main thread has ended, the caller does it all
                    raise

    def finish(self) -> None:
        try:
            self._take_pieces(self._workers[0])
        finally:
            self.stop()

    def stop(self) -> None:
        """Drop what is waiting. No thread may go on writing after this."""
        self._waiting.clear()
        for future in self._running.values():
            if not future.cancel():
                future.result()
        self._running.clear()

    def _take_pieces(self, work: Callable[[Piece], object]) -> None:
        while True:
            try:
                piece = self._waiting.popleft()
            except IndexError:
                return
            work(piece)


def share_out(pieces: Iterable[Piece], work: Callable[[Piece], object], threads: int) -> None:
    sharing = Sharing([work] * threads)
    sharing.add(pieces)
    sharing.finish()


class _Pool:
    def __init__(self) -> None:
        self._ids: list[int] = []
        self._executor = ThreadPoolExecutor(None, "cosim", lambda: self._ids.append(threading.get_native_id()))

    def start(self, task: Callable[[], None]) -> Future[None]:
        # Linux tends to wake a thread on its waker's core, and takes longer to move it than a short run lasts.
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                elsewhere = os.sched_getaffinity(0) - {_core_now()()}
                for thread in self._ids if elsewhere else ():
                    os.sched_setaffinity(thread, elsewhere)
        return self._executor.submit(task)


@functools.cache
def _core_now() -> Callable[[], int]:
    return ctypes.PyDLL(None).sched_getcpu


@functools.cache
def _pool(process: int) -> _Pool:
    """One for each process, since a fork does not bring the threads along."""
    return _Pool()
