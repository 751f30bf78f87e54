"""A sweep of about 2,000 full-year candidates as a whole `cosim size` process, against power-grid-model's batch solver.

The peer solves only the power flows of the best candidate's year, with the battery's powers given and its input arrays
already made. Our time includes starting Python and the workers, dispatch, ageing, costs and the result file.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil
from peers.grid_model import GridModel
from peers.problem import replay

import cosim
from cosim.simulation import InnerSimulation

RATIO_TARGET = 20
MEMORY_LIMIT_MB = 1000
VARY = {
    "components.bess.power_kw": {"min": 100, "max": 1400, "step": 100},
    "components.bess.energy_kwh": {"min": 500, "max": 9000, "step": 500},
    "components.bess.bus": [1, 2, 5, 8, 17, 21, 24, 29],
}


def measure() -> dict[str, float]:
    """Years a second on each side, their ratio, and the peak memory of all our processes together."""
    _sweep({"components.bess.bus": [5]})  # compiles, if this is the first run
    result, seconds, memory_mb = _sweep(VARY)
    peer_s, peer_loss_kwh, peer_vm_min_pu = _peer(result["best"]["parameters"])
    summary = result["best"]["summary"]
    if abs(summary["loss_kwh"] / peer_loss_kwh - 1) > 1e-5 or abs(summary["vm_min_pu"] - peer_vm_min_pu) > 1e-6:
        raise AssertionError(f"the peer has a loss of {peer_loss_kwh} kWh and a lowest voltage of {peer_vm_min_pu}")
    years = sum(candidate["objective"] is not None for candidate in result["candidates"])
    return {
        "candidates": years,
        "cosim_s": seconds,
        "cosim_years_per_s": years / seconds,
        "peer_years_per_s": 1 / peer_s,
        "speed_ratio": years / seconds * peer_s,
        "memory_mb": memory_mb,
    }


def _sweep(vary: dict[str, Any]) -> tuple[dict[str, Any], float, float]:
    command = [str(Path(sys.executable).with_name("cosim")), "size", "size-battery", "--json"]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "result.json").open("w+") as printed:
        start_s, peak_bytes = time.perf_counter(), 0
        process = psutil.Popen([*command, "--set", f"size.vary={json.dumps(vary)}"], cwd=folder, stdout=printed)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
        seconds = time.perf_counter() - start_s
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        printed.seek(0)
        return json.load(printed), seconds, peak_bytes / 1e6


def _peer(parameters: dict[str, Any]) -> tuple[float, float, float]:
    """The seconds for a year at its best setting, the year's loss, and its lowest voltage."""
    simulation = InnerSimulation(cosim.load("size-battery", overrides=parameters))
    results = simulation.run()
    model = GridModel(replay(simulation, results))
    fastest = model.fastest()
    return fastest.seconds, model.mean_loss_kw() * results.summary["hours"], float(fastest.vm_pu.min())


def main() -> int:
    row = measure()
    print(
        f"{row['candidates']:,} years in {row['cosim_s']:.1f} s: {row['cosim_years_per_s']:.0f} a second, "
        f"{row['speed_ratio']:.1f} times power-grid-model's {row['peer_years_per_s']:.1f}, in {row['memory_mb']:.0f} MB"
    )
    return int(row["speed_ratio"] < RATIO_TARGET or row["memory_mb"] > MEMORY_LIMIT_MB)


if __name__ == "__main__":
    sys.exit(main())
