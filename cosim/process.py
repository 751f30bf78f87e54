"""Settings for a process that cosim owns: the `cosim` command and its workers. A user's program keeps its own."""

import contextlib
import ctypes
import gc

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of glibc's mallopt
_usual_thresholds: list[tuple[int, ...]] = []  # of the garbage collector, while it is held back


def begin_start_up() -> None:
    """Holds the garbage collector back. Imports make many objects and no garbage, and it would search them often."""
    _usual_thresholds.append(gc.get_threshold())
    gc.set_threshold(500_000)


def end_start_up() -> None:
    """Lets it work again, but never on what has been imported. That also saves most of the time to exit."""
    if _usual_thresholds:
        gc.freeze()
        gc.set_threshold(*_usual_thresholds.pop())


def keep_freed_memory() -> None:
    """Tells glibc to keep freed memory.

    Otherwise the arrays of each run go back to the operating system, and getting them again takes a third of the time.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, 128 << 20)
        library.mallopt(_MMAP_THRESHOLD, 32 << 20)
