"""IEEE 123 in steps of one second, with passing clouds and the regulators' delays, against OpenDSS's time mode.

COSIM_FEEDERS names a folder that holds the feeder, at any depth. Without it, nothing is measured.
"""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases import VOLTAGE_TOLERANCE_PU
from peers.opendss_seconds import ScriptSeconds
from scipy.interpolate import CubicSpline
from table import Difference, Row, speed
from timing import in_turns, timer

import cosim
from cosim.arrays import Floats
from engine.feeders import find_masters

DAY_S = 86_400
WEEK_S = 7 * DAY_S
START = "2023-01-01"
# Each plant's bus, its rating in kW, and the seconds that a cloud needs to get there.
PLANTS = {"pv1": ("18", 400, 0), "pv2": ("48", 500, 25), "pv3": ("76", 600, 70), "pv4": ("101", 300, 95)}
_CHECKED_EVERY_S = 601  # the voltages; the taps are checked at each step


def measure() -> Iterator[Row]:
    if not (masters := find_masters()):
        return
    logging.getLogger("cosim").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        script = write_script(masters["IEEE 123"], Path(folder))
        plants = {name: (bus, kw, sun(lag_s)) for name, (bus, kw, lag_s) in PLANTS.items()}
        peer = ScriptSeconds(script, load()[:WEEK_S], plants)
        differences = list(_differences(scenario(script, WEEK_S), peer))
        simulation = cosim.Simulation(scenario(script, WEEK_S), record=["*.tap_pos"])
        fastest = peer.fastest(DAY_S).scaled(DAY_S, WEEK_S)
        ours_s, peer_s = in_turns(timer(simulation.run), fastest.again, turns=7)  # so OpenDSS solves each day once
        yield speed("IEEE 123, a week of seconds with clouds", ours_s, fastest.setting, peer_s, 20, *differences)


def load() -> Floats:
    """Eleven days: a daily swing, and a smooth curve through noise at each quarter of an hour."""
    seconds = np.arange(11 * DAY_S)
    noise = 0.02 * np.random.default_rng(0).standard_normal(11 * 96)
    curve = CubicSpline(900 * np.arange(len(noise) + 1), np.append(noise, noise[0]), bc_type="periodic")
    return np.asarray(0.6 + 0.25 * np.sin((seconds / 3600 - 10) * np.pi / 12) + curve(seconds))


def sun(lag_s: int) -> Floats:
    """A week of a plant's output in p.u. Gaps and clouds last some minutes, and a cloud's edge passes in 20 seconds."""
    seconds, random = np.arange(WEEK_S), np.random.default_rng(1)
    edges_s = np.cumsum(20 + random.exponential(np.tile([400, 150], WEEK_S // 400)))
    light = np.where(np.arange(len(edges_s)) % 2, 1.0, random.uniform(0.2, 0.7, len(edges_s)))  # after each edge
    knots_s, levels = np.add.outer(edges_s, [0, 20]).ravel(), np.append(1.0, light.repeat(2)[:-1])
    clear_sky = np.maximum(np.sin((seconds % DAY_S / 3600 - 6) * np.pi / 12), 0)
    return np.asarray(clear_sky * np.interp(seconds - lag_s, knots_s, levels))


def write_script(master: Path, folder: Path) -> Path:
    """What both programs open: the feeder, solved at its nominal load."""
    lines = [f'redirect "{master}"', "set mode=snapshot maxiterations=300 maxcontroliter=300", "solve"]
    (path := folder / "seconds.dss").write_text("\n".join([*lines, "batchedit load..* status=variable"]) + "\n")
    return path


def scenario(script: Path, steps: int) -> dict[str, Any]:
    """In a longer run the load and the clouds repeat, each with its own period."""
    shapes = {"demand": load()} | {name: sun(lag_s) for name, (_, _, lag_s) in PLANTS.items()}
    return {
        "time": {"start": START, "duration": f"{steps}s", "step": "1s"},
        "series": {
            name: {"data": pd.Series(values, pd.date_range(START, periods=len(values), freq="s")), "repeat": True}
            for name, values in shapes.items()
        },
        "network": {"file": str(script), "load_profile": "demand"},
        "components": {
            name: {"type": "pv", "bus": bus, "rated_kw": kw, "profile": name} for name, (bus, kw, _) in PLANTS.items()
        },
    }


def _differences(week: dict[str, Any], peer: ScriptSeconds) -> Iterator[Difference]:
    nodes, vm_pu, taps = peer.answers(WEEK_S, _CHECKED_EVERY_S)
    signals = [f"trafo.{name}.tap_pos" for name in taps]
    results = cosim.run(week | {"record": signals})
    yield Difference.largest([results.values(signal) for signal in signals], list(taps.values()), 0, "taps")
    simulation, ours = cosim.Simulation(week, record=[]), []
    for number in range(len(vm_pu)):
        simulation.step(_CHECKED_EVERY_S if number else 1)
        ours.append([simulation[f"node.{node}.vm_pu"] for node in nodes])
    yield Difference.largest(ours, vm_pu, VOLTAGE_TOLERANCE_PU, "p.u.")
