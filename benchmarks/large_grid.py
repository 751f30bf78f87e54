"""The year of SimBench's rural grid with all its low-voltage feeders, of 5,479 buses: speed, threads and memory."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from cases import VOLTAGE_TOLERANCE_PU, VOLTAGES, simbench_year
from peers import pandapower_series
from peers.grid_model import GridModel
from peers.simbench_year import power_flows
from table import Difference, Row, Timed, duration, memory, speed
from timing import COSIM, best_of, whole_process

import cosim
from cosim.arrays import Floats
from cosim.engine.threads import usable_cores

CODE = "1-MVLV-rural-all-0-sw"
STEPS = 35_136
# The peer starts each step afresh, so its part can be spread over all seasons and times of day.
PART = np.arange(0, STEPS, 67)
SAMPLED = slice(None, None, 47)  # of the part


def measure() -> Iterator[Row]:
    seconds, vm_pu, threads = _in_memory()
    flows = power_flows(CODE, PART)
    part = GridModel(flows).fastest()
    peer = Timed(f"{part.setting}, from {len(PART):,} steps", part.seconds * STEPS / len(PART))
    reference = pandapower_series.voltages_pu(flows.at(SAMPLED))
    yield speed(
        f"SimBench {CODE}, 35,136 steps",
        seconds,
        peer,
        20,
        Difference.largest(vm_pu, part.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u."),
        Difference.largest(vm_pu[SAMPLED], reference, VOLTAGE_TOLERANCE_PU, "p.u. from pandapower"),
    )
    yield threads
    yield _to_file(reference)


def _in_memory() -> tuple[float, Floats, Row]:
    """The time with the default threads, the voltages of the part, and two threads against one."""
    default_s = None if usable_cores() == 2 else _timed(None)[0]
    (two_s, two), (one_s, one) = _timed(2), _timed(1)
    vm_pu = two.values("bus.vm_pu")
    unequal = np.count_nonzero(vm_pu != one.values("bus.vm_pu"))
    unequal += sum(value != one.summary[key] for key, value in two.summary.items())
    threads = speed("The same on two threads", two_s, Timed("one thread", one_s), 1.7, Difference(unequal, 0, "values"))
    return default_s or two_s, vm_pu[PART], threads


def _timed(threads: int | None) -> tuple[float, cosim.Results]:
    return best_of(cosim.Simulation(simbench_year(CODE), record=VOLTAGES, threads=threads).run, 2)


def _to_file(reference: Floats) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "large.yaml").write_text(json.dumps(simbench_year(CODE)))
        process = whole_process([COSIM, "run", "large.yaml", "-o", "large.h5"], folder)
        with h5py.File(Path(folder, "large.h5")) as file:
            vm_pu = np.array([file["network/bus/vm_pu"][step] for step in PART[SAMPLED]])
    voltage = Difference.largest(vm_pu, reference, VOLTAGE_TOLERANCE_PU, "p.u. from pandapower")
    work = f"The same by `cosim run`, every signal to a file, in {duration(process.seconds)}"
    return memory(work, process.peak_mb, 1000, voltage)
