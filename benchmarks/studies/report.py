"""The size of a year's report and the time that `cosim report` takes, from its start, for a small and a large grid.

The large grid's result file, a year of quarter hours with every bus and line, takes 3 GB of the temporary folder.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import cosim

LIMIT_MB, LIMIT_S = 10.0, 5.0
SIMBENCH = "1-MVLV-rural-all-0-sw"
SCENARIOS: dict[str, Any] = {
    "feeder-year": "feeder-year",
    SIMBENCH: {
        "time": {"start": "2016-01-01", "duration": "366d", "step": "15min", "timezone": "Europe/Berlin"},
        "network": {"simbench": SIMBENCH},
    },
}


def measure() -> dict[str, dict[str, float]]:
    """For each scenario: its buses and steps, the megabytes of its result file and its page, and the seconds."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        file, page = Path(folder, "year.h5"), Path(folder, "year.html")
        for name, scenario in SCENARIOS.items():
            results = cosim.run(scenario, file)
            build_s = statistics.median(_report_s(file) for _ in range(3))
            if f"{results.summary['vm_min_pu']:.4f} p.u." not in page.read_text("utf-8"):
                raise AssertionError(f"The page of {name} does not show its lowest voltage")
            figures[name] = {
                "buses": len(results.elements("bus")),
                "steps": results.summary["steps"],
                "file_mb": file.stat().st_size / 1e6,
                "page_mb": page.stat().st_size / 1e6,
                "build_s": build_s,
            }
    return figures


def _report_s(file: Path) -> float:
    start_s = time.perf_counter()
    subprocess.run([sys.executable, "-m", "cosim", "report", file], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start_s


def main() -> int:
    figures = measure()
    for name, own in figures.items():
        print(
            f"{name}: {own['buses']:,} buses, {own['steps']:,} steps, a file of {own['file_mb']:,.0f} MB. "
            f"The page has {own['page_mb']:.1f} MB (limit {LIMIT_MB:g}) "
            f"and takes {own['build_s']:.1f} s (limit {LIMIT_S:g})."
        )
    return int(any(own["page_mb"] >= LIMIT_MB or own["build_s"] >= LIMIT_S for own in figures.values()))


if __name__ == "__main__":
    sys.exit(main())
