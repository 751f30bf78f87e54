"""The charts of a feeder.

maps.py     its maps, and the voltage along it
phases.py   the same phase by phase, and its unbalance
taps.py     how its taps and capacitors moved
"""

from collections.abc import Iterator

import numpy as np

from cosim.reporting.feeder_charts import maps, phases
from cosim.reporting.page import Chart
from cosim.reporting.stored import Run


def feeder_charts(run: Run) -> Iterator[Chart]:
    if feeder := run.feeder:
        has_loading = bool(np.isfinite(feeder.of_branches("loading_max_percent")).any())
        yield maps.voltage_map(run, feeder, half=has_loading)
        if has_loading:
            yield maps.loading_map(feeder, run.loading_limit_percent)
        if np.isfinite(feeder.of_buses("vm_min_pu")).any():
            yield from phases.phase_charts(feeder) if feeder.has_phases else [maps.envelope(feeder)]
