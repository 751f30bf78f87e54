"""OpenDSS in steps of one second, on a feeder's own script, with its controls in time mode."""

from pathlib import Path

import numpy as np
from table import Timed

from cosim.arrays import Floats
from peers.opendss_script import ScriptEngine

_TRIAL_STEPS, _TRIAL_HOUR = 3600, 11


class ScriptSeconds(ScriptEngine):
    """All loads follow `load`. Each plant has a bus, a rating in kW and a shape.

    A plant is a generator, which OpenDSS solves sooner than a PVSystem.
    """

    def __init__(self, script: Path, load: Floats, plants: dict[str, tuple[str, int, Floats]]) -> None:
        super().__init__(script)
        self._load, self._plants = load, plants

    def answers(self, steps: int, every: int) -> tuple[list[str], Floats, dict[str, Floats]]:
        """At a tight tolerance: the nodes, their voltages at `every` steps, and each regulator's taps at all steps."""
        dss, vm_pu = self._dss, []
        self._prepare(tolerance=1e-10)
        names = [control.Transformer().lower() for control in dss.RegControls]
        dss.Text.Commands([f"new monitor.{name} element=transformer.{name} terminal=2 mode=2" for name in names])
        for first in range(0, steps, every):
            self._seconds("normal", 1)
            vm_pu.append(dss.Circuit.AllBusMagPu())
            self._seconds("normal", min(every, steps - first) - 1)
        taps = {}
        for name in names:
            dss.Monitors.Name(name)
            dss.Transformers.Name(name)
            ratio_a_tap = (dss.Transformers.MaxTap() - dss.Transformers.MinTap()) / dss.Transformers.NumTaps()
            taps[name] = np.rint((np.array(dss.Monitors.Channel(1)) - 1) / ratio_a_tap)
        return [name.lower() for name in dss.Circuit.AllNodeNames()], np.array(vm_pu), taps

    def fastest(self, steps: int) -> Timed:
        """At its default tolerance, and with nothing recorded. Each turn solves the next `steps`, in one Solve."""
        trials = []
        for algorithm in ("normal", "newton"):
            self._prepare(tolerance=1e-4)
            self._dss.Solution.Hour(_TRIAL_HOUR)
            self._seconds(algorithm, 1)  # the first step builds the matrix
            trials.append((self._seconds(algorithm, _TRIAL_STEPS) * steps / _TRIAL_STEPS, algorithm))
        seconds, best = min(trials)
        self._prepare(tolerance=1e-4)
        return Timed(f"OpenDSS, time mode, {best} algorithm", seconds, again=lambda: self._seconds(best, steps))

    def _prepare(self, tolerance: float) -> None:
        dss = self._dss
        self._open()
        for name, values in {"demand": self._load, **{name: plant[2] for name, plant in self._plants.items()}}.items():
            dss.Text.Command(f"new loadshape.{name} npts={len(values)} sinterval=1")
            dss.LoadShape.Name(name)
            dss.LoadShape.PMult(values)
        dss.Text.Command("batchedit load..* yearly=demand")
        for name, (bus, kw, _) in self._plants.items():
            limits = "vminpu=0.5 vmaxpu=1.5"
            dss.Text.Command(f"new generator.{name} bus1={bus} kv=4.16 kw={kw} pf=1 {limits} yearly={name}")
        dss.Text.Command(f"set mode=yearly stepsize=1s controlmode=time tolerance={tolerance}")
