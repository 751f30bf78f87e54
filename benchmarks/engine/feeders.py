"""A year of hours on public OpenDSS feeders, against OpenDSS's yearly mode.

COSIM_FEEDERS names a folder that holds them, at any depth. Without it, nothing is measured.
"""

import json
import logging
import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from cases import VOLTAGE_TOLERANCE_PU
from peers.opendss_script import ScriptYear
from table import Difference, Row, duration, memory, speed
from timing import COSIM, in_turns, timer, whole_process

import cosim

HOURS = 8760
MASTERS = {"IEEE 123": "IEEE123Master.dss", "IEEE 8500": "Master-unbal.dss", "EPRI ckt5": "Master_ckt5.dss"}
# The feeder, whether its controls act, the least ratio, the hours of our turn and of OpenDSS's, and the turns.
RACES = (
    ("IEEE 123", False, 15, HOURS, 4368, 7),
    ("IEEE 8500", False, 15, HOURS, 168, 3),
    ("EPRI ckt5", False, 40, HOURS, 336, 3),
    ("IEEE 123", True, 15, HOURS, 2184, 7),
    ("IEEE 8500", True, 5, 2184, 48, 3),
)
CHECKED_HOURS = 24
# A daily swing with noise. All weeks are alike, so a part of the year is a fair sample of it.
_NOISE = 0.04 * np.random.default_rng(0).standard_normal(HOURS)
LOAD = (0.6 + 0.25 * np.sin((np.arange(HOURS) - 10) * np.pi / 12) + _NOISE).round(6)


def measure() -> Iterator[Row]:
    if not (masters := find_masters()):
        return
    logging.getLogger("cosim").setLevel(logging.ERROR)  # each turn would warn of the feeder's overloads again
    with tempfile.TemporaryDirectory() as folder:
        for name, acts, at_least, our_hours, hours, turns in RACES:
            script = _script(masters[name], acts, Path(folder))
            peer = ScriptYear(script)
            differences = list(_differences(script, peer, acts))
            simulation = cosim.Simulation(_scenario(script, our_hours), record=["network.*", "*.tap_pos"][: 1 + acts])
            fastest = peer.fastest(hours).scaled(hours, HOURS)
            ours_s, peer_s = in_turns(timer(simulation.run), fastest.again, turns=turns)
            work = f"{name}, {'controls acting' if acts else 'taps held'}"
            work += f", from {our_hours:,} steps" * (our_hours < HOURS)
            yield speed(
                work,
                [seconds * HOURS / our_hours for seconds in ours_s],
                fastest.setting,
                peer_s,
                at_least,
                *differences,
            )
        yield from _whole_processes(_script(masters["IEEE 8500"], True, Path(folder)))


def find_masters() -> dict[str, Path]:
    """Each feeder's script. Without COSIM_FEEDERS it says so, and finds none."""
    if not (given := os.environ.get("COSIM_FEEDERS")):
        print("Skipped: set COSIM_FEEDERS to a folder of public feeders. See docs/benchmarks.md", file=sys.stderr)
        return {}
    return {name: _found(Path(given), file) for name, file in MASTERS.items()}


def _found(folder: Path, name: str) -> Path:
    for path in sorted(folder.resolve().rglob("*")):
        if path.name.lower() == name.lower():
            return path
    raise FileNotFoundError(f"There is no {name} under {folder}, which COSIM_FEEDERS names")


def _script(master: Path, controls_act: bool, folder: Path) -> Path:
    """What both programs open: the feeder, solved at its nominal load, with one yearly shape for its loads."""
    np.savetxt(folder / "load.csv", LOAD, "%.6f")
    lines = [
        f'redirect "{master}"',
        "set mode=snapshot maxiterations=300 maxcontroliter=300",
        "solve",
        f'new loadshape.benchmark npts={HOURS} interval=1 mult=(file="{folder / "load.csv"}")',
        "batchedit load..* yearly=benchmark status=variable",
        f"set controlmode={'static' if controls_act else 'off'}",
    ]
    path = folder / f"{master.stem}-{'acting' if controls_act else 'held'}.dss"
    path.write_text("\n".join(lines) + "\n")
    return path


def _scenario(script: Path, hours: int) -> dict[str, Any]:
    return {"time": {"start": "2023-01-01", "duration": f"{hours}h", "step": "1h"}, "network": {"file": str(script)}}


def _differences(script: Path, peer: ScriptYear, controls_act: bool) -> Iterator[Difference]:
    nodes, vm_pu, taps = peer.answers(CHECKED_HOURS)
    signals = [f"trafo.{name}.tap_pos" for name in taps if controls_act]
    results = cosim.run(_scenario(script, CHECKED_HOURS) | {"record": ["node.vm_pu", *signals]})
    yield Difference.largest(np.nan_to_num(results["node.vm_pu"][nodes]), vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
    if controls_act:
        yield Difference.largest([results.values(signal) for signal in signals], list(taps.values()), 0, "taps")


def _whole_processes(script: Path) -> Iterator[Row]:
    """The runs before these have filled the cache."""
    for name, hours in (("year", HOURS), ("hour", 1)):
        script.with_name(f"{name}.yaml").write_text(json.dumps(_scenario(script, hours)))
    year = whole_process([COSIM, "run", "year.yaml", "-o", "year.h5"], str(script.parent))
    yield memory(f"The same by `cosim run`, to a file, in {duration(year.seconds)}", year.peak_mb, 1000)
    starts_s = [whole_process([COSIM, "run", "hour.yaml"], str(script.parent)).seconds for _ in range(3)]
    is_met = statistics.median(starts_s) < 3
    yield Row("The start of a second run: `cosim run` for one hour", duration(*starts_s), target="< 3 s", is_met=is_met)
