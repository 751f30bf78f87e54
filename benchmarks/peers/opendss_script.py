"""OpenDSS in yearly mode, on a feeder's own script, with one shape for all its loads."""

import time
from pathlib import Path

import numpy as np
import opendssdirect
from table import Timed

from cosim.arrays import Floats

_ALGORITHMS = ("normal", "newton")
_TRIALS, _LEAST_TRIAL_STEPS = 3, 6


class ScriptEngine:
    """An OpenDSS engine of its own for one script."""

    def __init__(self, script: Path) -> None:
        self._script, self._dss = script, opendssdirect.dss.NewContext()
        self._dss.Basic.AllowEditor(False)
        self._dss.Basic.AllowChangeDir(False)

    def _open(self) -> None:
        self._dss.Text.Commands(["clear", f'compile "{self._script}"'])

    def _seconds(self, algorithm: str, steps: int, from_hour: int | None = None) -> float:
        self._dss.Text.Command(f"set algorithm={algorithm} number={steps}")
        if from_hour is not None:
            self._dss.Solution.Hour(from_hour)
        start_s = time.perf_counter()
        self._dss.Solution.Solve()
        seconds = time.perf_counter() - start_s
        if not self._dss.Solution.Converged():
            raise RuntimeError(f"OpenDSS found no solution with its {algorithm} algorithm")
        return seconds


class ScriptYear(ScriptEngine):
    """The script must leave its loads with the yearly shape that they are to follow."""

    def answers(self, steps: int) -> tuple[list[str], Floats, dict[str, list[int]]]:
        """The nodes, their voltages at each step, and each regulated transformer's taps; at a tight tolerance."""
        dss, vm_pu, taps = self._dss, [], dict[str, list[int]]()
        self._open()
        dss.Text.Command("set mode=yearly stepsize=1h number=1 tolerance=1e-10")
        for _ in range(steps):
            dss.Solution.Solve()
            vm_pu.append(dss.Circuit.AllBusMagPu())
            for control in dss.RegControls:
                taps.setdefault(control.Transformer().lower(), []).append(control.TapNumber())
        return [name.lower() for name in dss.Circuit.AllNodeNames()], np.array(vm_pu), taps

    def fastest(self, steps: int) -> Timed:
        """At its default tolerance, and with nothing recorded. Each turn solves the next `steps` of the year."""
        self._open()
        self._dss.Text.Commands(["batchedit monitor..* enabled=no", "batchedit energymeter..* enabled=no"])
        self._dss.Text.Command("set mode=yearly stepsize=1h tolerance=1e-4")
        self._seconds("normal", 1)  # the first step builds the matrix
        tried = max(steps // 20, _LEAST_TRIAL_STEPS)
        seconds, best = min((self._seconds(one, tried, from_hour=1), one) for one in _ALGORITHMS * _TRIALS)
        seconds *= steps / tried
        return Timed(f"OpenDSS, yearly mode, {best} algorithm", seconds, again=lambda: self._seconds(best, steps))
