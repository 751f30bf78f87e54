"""A sweep of about 2,000 full-year candidates as a whole `cosim size` process, against power-grid-model's batch solver.

The peer solves only the power flows of the best candidate's year, with the battery's powers given and its input arrays
already made. Our time includes starting Python and the workers, dispatch, ageing, costs and the result file.
It is made with two rules: peak shaving, which reads the import and so closes a loop, and a timer, which does not.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from cases import LOSS_TOLERANCE, VOLTAGE_TOLERANCE_PU
from peers.grid_model import GridModel
from peers.problem import replay
from table import Difference, Row, memory, speed

import cosim
from cosim.simulation import InnerSimulation

TURNS = 3
RATIO_TARGET = 30
MEMORY_LIMIT_MB = 1000
VARY = {
    "components.bess.power_kw": {"min": 100, "max": 1400, "step": 100},
    "components.bess.energy_kwh": {"min": 500, "max": 9000, "step": 500},
    "components.bess.bus": [1, 2, 5, 8, 17, 21, 24, 29],
}
RULES = {
    "peak shaving": {"controllers.dispatch": {"type": "peak_shaving", "target": "bess", "limit_kw": 2800}},
    "a timer": {},
}


def measure() -> Iterator[Row]:
    for name, rule in RULES.items():
        yield from _measure(name, rule)


def _measure(name: str, rule: dict[str, Any]) -> Iterator[Row]:
    _sweep(rule, {"components.bess.bus": [5]})  # compiles, if this is the first run
    sweeps = [_sweep(rule, VARY)]
    result = sweeps[0][0]
    simulation = InnerSimulation(cosim.load("size-battery", overrides=rule | result["best"]["parameters"]))
    model = GridModel(replay(simulation, simulation.run()))
    peer = model.fastest()
    year_s = [peer.again()]
    while len(sweeps) < TURNS:
        sweeps.append(_sweep(rule, VARY))
        year_s.append(peer.again())
    _, ours_s, peaks_mb = zip(*sweeps, strict=True)

    summary = result["best"]["summary"]
    loss = Difference.relative(summary["loss_kwh"] / summary["hours"], model.mean_loss_kw(), LOSS_TOLERANCE, "the loss")
    voltage = Difference.largest(summary["vm_min_pu"], peer.vm_pu.min(), VOLTAGE_TOLERANCE_PU, "p.u.")
    years = sum(candidate["objective"] is not None for candidate in result["candidates"])
    work = f"`cosim size`, {years:,} full years with {name}, as a whole process"
    theirs = f"{peer.setting}, from one year"
    yield speed(work, ours_s, theirs, [years * seconds for seconds in year_s], RATIO_TARGET, voltage, loss)
    yield memory("Its peak memory, all processes", max(peaks_mb), MEMORY_LIMIT_MB)


def _sweep(rule: dict[str, Any], vary: dict[str, Any]) -> tuple[dict[str, Any], float, float]:
    command = [str(Path(sys.executable).with_name("cosim")), "size", "size-battery", "--json"]
    command += [f"--set={path}={json.dumps(value)}" for path, value in (rule | {"size.vary": vary}).items()]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "result.json").open("w+") as printed:
        start_s, peak_bytes = time.perf_counter(), 0
        process = psutil.Popen(command, cwd=folder, stdout=printed)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
            with contextlib.suppress(psutil.TimeoutExpired):  # looking more often would take time from the workers
                process.wait(0.5)
        seconds = time.perf_counter() - start_s
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        printed.seek(0)
        return json.load(printed), seconds, peak_bytes / 1e6
