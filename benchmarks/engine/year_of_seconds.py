"""A whole year of the `seconds` benchmark, each step solved to the full tolerance: its time and its peak memory.

Run as a script, with a feeder's script and a number of days, it is the process that is measured.
"""

import json
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from table import Difference, Row, duration
from timing import whole_process

import cosim
from engine.feeders import find_masters
from engine.growth import MEMORY_LIMIT
from engine.seconds import DAY_S, scenario, write_script

DAYS = int(os.environ.get("COSIM_DAYS", 365))  # fewer for a trial
_SHORT_DAYS = 7


def measure() -> Iterator[Row]:
    if not (masters := find_masters()):
        return
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", __name__, str(write_script(masters["IEEE 123"], Path(folder)))]
        benchmarks = str(Path(__file__).parents[1])
        # The first fills the cache.
        _, short, long = (whole_process([*command, str(days)], benchmarks) for days in (1, _SHORT_DAYS, DAYS))
    summary = json.loads(long.stdout)
    taps = sum(value for key, value in summary.items() if key.endswith(".operations"))
    used_kwh = summary["demand_kwh"] + summary["loss_kwh"] + summary["shunt_kwh"] + summary["export_kwh"]
    yield Row(
        f"IEEE 123, {summary['steps']:,} steps of a second with {taps:,.0f} tap changes, as a whole process",
        f"{duration(long.seconds)}, {long.peak_mb:,.0f} MB",
        f"{short.peak_mb:,.0f} MB: a week",
        target=f"≤ {MEMORY_LIMIT} times the memory",
        is_met=long.peak_mb <= MEMORY_LIMIT * short.peak_mb,
        differences=(
            Difference(summary["failed_steps"], 0, "failed steps"),
            Difference.relative(summary["import_kwh"] + summary["generation_kwh"], used_kwh, 1e-6, "the energy"),
        ),
    )


if __name__ == "__main__":
    logging.getLogger("cosim").setLevel(logging.ERROR)
    script, days = Path(sys.argv[1]), int(sys.argv[2])
    results = cosim.run(scenario(script, days * DAY_S) | {"record": ["network.import_kw"]}, script.with_suffix(".h5"))
    print(json.dumps({"shunt_kwh": 0.0} | dict(results.summary)))
