"""Runs compiled calls side by side."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_together(tasks: Sequence[Callable[[], object]]) -> None:
    others = [_executor(os.getpid()).submit(task) for task in tasks[1:]]
    try:
        tasks[0]()
    finally:  # no thread may outlive the arrays that it writes to
        for future in others:
            future.result()


@functools.cache
def _executor(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not bring the threads along."""
    return ThreadPoolExecutor(thread_name_prefix="cosim")
