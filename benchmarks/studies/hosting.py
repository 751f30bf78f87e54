"""The PV hosting capacity of every bus of the 33-bus feeder over a year, against a bisection on power-grid-model."""

import json
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases import year
from peers.grid_model import GridModel
from peers.problem import replay
from table import Difference, Row, Timed, duration, race
from timing import COSIM, median_of, whole_process

import cosim
from cosim.jit.threads import usable_cores
from cosim.scenario.structure import to_plain
from cosim.simulation import InnerSimulation

VM_MIN_PU, VM_MAX_PU, MORE = 0.9, 1.05, 1.02
BUSES = (5, 17, 32)  # the peer's time is scaled from these
FIRST_KW = 1000.0
PROCESS_LIMIT_S = 5


def measure() -> Iterator[Row]:
    scenario = year({"components.west": None, "network.vm_max_pu": VM_MAX_PU, "hosting.component": "east"})
    simulation = InnerSimulation(scenario)
    results = simulation.run()
    flows = replay(simulation, results, leaving_out=["east"])
    model, w_per_kw = GridModel(flows), 1000 * results.values("east.p_kw") / scenario.components["east"].rated_kw

    def bisect(bus: int) -> float:
        def holds(size_kw: float) -> bool:
            column = flows.p_mw.columns.get_loc(bus)
            vm_pu = model.voltages_with(column, size_kw * w_per_kw, "iterative_current", usable_cores())
            return bool(vm_pu.min() >= VM_MIN_PU and vm_pu.max() <= VM_MAX_PU)

        low, high = 0.0, FIRST_KW
        while holds(high):
            low, high = high, 2 * high
        while high > MORE * low:
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        return low

    def peer_s() -> float:
        return median_of(lambda: list(map(bisect, BUSES)), 1, 0)[0] * len(flows.p_mw.columns) / len(BUSES)

    ours = cosim.hosting(scenario).to_dataframe().capacity_kw[list(BUSES)]
    sizes = Difference.largest(ours / list(map(bisect, BUSES)), np.ones(len(BUSES)), MORE - 1, "of a capacity")
    peer = Timed(f"bisection on power-grid-model, from {len(BUSES)} buses", np.nan, again=peer_s)
    yield race("Hosting capacity, 33 buses", lambda: cosim.hosting(scenario), peer, 20, sizes)

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "feeder.yaml").write_text(json.dumps(to_plain(scenario)))
        times_s = [whole_process([COSIM, "hosting", "feeder.yaml"], folder).seconds for _ in range(5)]
    is_met = statistics.median(times_s) < PROCESS_LIMIT_S
    yield Row("`cosim hosting` as a whole process", duration(*times_s), target=f"< {PROCESS_LIMIT_S} s", is_met=is_met)
