"""Elapsed time of a call, and time and memory of a whole process."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Timer = Callable[[], float]  # does some work, and gives its seconds
Times = Sequence[float]  # in seconds, one for each turn
_TURN_S = 0.5
COSIM = str(Path(sys.executable).with_name("cosim"))

# A process starts with its parent's peak memory as its own, so a small parent is put in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start_s = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - start_s, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def median_of(call: Callable[[], T], repeats: int = 3, at_least_s: float = 2.0) -> tuple[float, T]:
    """The median time, and the last answer. A quick call is repeated until `at_least_s` have passed."""
    times_s, until_s = [], time.perf_counter() + at_least_s
    while True:
        start_s = time.perf_counter()
        answer = call()
        end_s = time.perf_counter()
        times_s.append(end_s - start_s)
        if len(times_s) >= repeats and end_s >= until_s:
            return statistics.median(times_s), answer
        del answer  # it may be large


def timer(call: Callable[[], object]) -> Timer:
    return lambda: median_of(call, 1, _TURN_S)[0]


def in_turns(*timers: Timer, turns: int = 7) -> list[Times]:
    """The times of each, turn by turn. They alternate, so that a machine whose speed drifts favours none."""
    return list(zip(*([take() for take in timers] for _ in range(turns)), strict=True))


@dataclass(frozen=True)
class Process:
    seconds: float
    peak_mb: float
    stdout: str
    stderr: str


def whole_process(command: list[str], folder: str, environment: Mapping[str, str] | None = None) -> Process:
    launcher, variables = [sys.executable, "-S", "-c", _LAUNCHER], {**os.environ, **(environment or {})}
    done = subprocess.run([*launcher, *command], cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stderr}")
    stdout, _, figures = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, figures.split())
    return Process(seconds, peak * _MAXRSS_BYTES / 1e6, stdout, done.stderr)
