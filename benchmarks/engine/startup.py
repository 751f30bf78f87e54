"""`cosim run feeder-year` as a whole process: with an empty cache, and again."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from table import Difference, Row, duration, memory, speed
from timing import COSIM, whole_process

REPEATS = 7
FIRST_LIMIT_S = 40
MEMORY_LIMIT_MB = 500


def measure() -> Iterator[Row]:
    command, importing = [COSIM, "run", "feeder-year", "--json"], [sys.executable, "-c", "import pandapower"]
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name)) for name in ("COSIM_CACHE_DIR", "NUMBA_CACHE_DIR")}
        first = whole_process(command, folder, caches)
        pairs = [(whole_process(command, folder, caches), whole_process(importing, folder)) for _ in range(REPEATS)]
    second_s, import_s = ([process.seconds for process in side] for side in zip(*pairs, strict=True))
    before, after = json.loads(first.stdout), json.loads(pairs[-1][0].stdout)
    changed = Difference(sum(after[key] != value for key, value in before.items()), 0, "values from the first")
    says_so = "compiling" in first.stderr.lower()

    work, took = "First `cosim run feeder-year`", duration(first.seconds) + ("" if says_so else ", silently")
    target = f"< {FIRST_LIMIT_S} s, says that it is compiling"
    yield Row(work, took, target=target, is_met=says_so and first.seconds < FIRST_LIMIT_S)
    yield memory("Its peak memory", first.peak_mb, MEMORY_LIMIT_MB)
    yield speed("Second `cosim run feeder-year`", second_s, "importing pandapower", import_s, 1, changed)
    yield memory("Its peak memory", max(ours.peak_mb for ours, _ in pairs), MEMORY_LIMIT_MB)
