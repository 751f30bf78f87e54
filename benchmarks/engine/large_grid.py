"""The year of SimBench's rural grid with all its low-voltage feeders, of 5,479 buses: speed, threads and memory."""

import json
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from cases import VOLTAGE_TOLERANCE_PU, VOLTAGES, simbench_year
from peers import pandapower_series
from peers.grid_model import GridModel
from peers.simbench_year import power_flows
from table import Difference, Row, duration, memory, race, speed
from timing import COSIM, in_turns, timer, whole_process

import cosim
from cosim.arrays import Floats

CODE = "1-MVLV-rural-all-0-sw"
STEPS = 35_136
# The peer starts each step afresh, so its part can be spread over all seasons and times of day.
PART = np.arange(0, STEPS, 67)
SAMPLED = slice(None, None, 47)  # of the part


def measure() -> Iterator[Row]:
    flows = power_flows(CODE, PART)
    part = GridModel(flows).fastest()
    reference = pandapower_series.voltages_pu(flows.at(SAMPLED))
    run = _prepared(None)
    vm_pu = run().values("bus.vm_pu")[PART]
    yield race(
        f"SimBench {CODE}, 35,136 steps",
        run,
        part.scaled(len(PART), STEPS),
        20,
        Difference.largest(vm_pu, part.vm_pu, VOLTAGE_TOLERANCE_PU, "p.u."),
        Difference.largest(vm_pu[SAMPLED], reference, VOLTAGE_TOLERANCE_PU, "p.u. from pandapower"),
    )
    yield from _threads()
    yield _to_file(reference)


def _prepared(threads: int | None) -> Callable[[], cosim.Results]:
    return cosim.Simulation(simbench_year(CODE), record=VOLTAGES, threads=threads).run


def _threads() -> Iterator[Row]:
    """Two runs that share nothing show what the machine's two cores can give at all."""
    two, one, another = _prepared(2), _prepared(1), _prepared(1)

    def side_by_side() -> None:
        with ThreadPoolExecutor(1) as executor:
            second = executor.submit(another)
            one()
            second.result()

    unequal = Difference(_unequal(two(), one()), 0, "values")
    two_s, one_s, both_s = in_turns(timer(two), timer(one), timer(side_by_side), turns=5)
    yield speed("The same on two threads", two_s, "one thread", one_s, 1.7, unequal)
    yield speed("Two one-thread runs side by side, each", [s / 2 for s in both_s], "one alone", one_s, None)


def _unequal(one: cosim.Results, other: cosim.Results) -> int:
    voltages = int(np.count_nonzero(one.values("bus.vm_pu") != other.values("bus.vm_pu")))
    return voltages + sum(value != other.summary[key] for key, value in one.summary.items())


def _to_file(reference: Floats) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "large.yaml").write_text(json.dumps(simbench_year(CODE)))
        process = whole_process([COSIM, "run", "large.yaml", "-o", "large.h5"], folder)
        with h5py.File(Path(folder, "large.h5")) as file:
            vm_pu = np.array([file["network/bus/vm_pu"][step] for step in PART[SAMPLED]])
    voltage = Difference.largest(vm_pu, reference, VOLTAGE_TOLERANCE_PU, "p.u. from pandapower")
    work = f"The same by `cosim run`, every signal to a file, in {duration(process.seconds)}"
    return memory(work, process.peak_mb, 1000, voltage)
