"""OpenDSS in yearly mode, on a network of lines at one voltage.

A balanced feeder can be given to it in three phases, as is usual, or as one phase that carries the whole power at the
line voltage. The answers are the same, and one phase is faster.
"""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import opendssdirect as dss
from table import Timed

from cosim.arrays import Floats

from .problem import PowerFlows

# Outside these voltages it would turn a constant power into an impedance.
_CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=1.5"
_REPEATS = 3


@dataclass(frozen=True)
class Year(Timed):
    import_kw: Floats
    vm_pu: Floats  # at the watched bus


class Feeder:
    """The commands that build a circuit. `drawn` is as in `PowerFlows`, and each bus of it becomes one load."""

    def __init__(self, drawn: PowerFlows, phases: int, watched_bus: int) -> None:
        self._phases, self._kv, self._steps = phases, float(drawn.net.bus.vn_kv.iloc[0]), len(drawn.p_mw)
        self._shapes: dict[str, tuple[Floats, Floats | None]] = {}
        self._commands = [*self._lines(drawn.net), *self._loads(drawn)]
        feeding = drawn.net.line.query(f"in_service and to_bus == {watched_bus}").index[0]
        self._commands += [
            "new monitor.import element=line.0 terminal=1 mode=1 ppolar=no",
            f"new monitor.voltage element=line.{feeding} terminal=2 mode=32",
        ]

    def add_pv(self, name: str, plant: Any, output_pu: Floats) -> None:
        self._shapes[name] = (output_pu, None)
        self._commands.append(
            f"new pvsystem.{name} {self._at(plant.bus)} pmpp={plant.rated_kw} kva={plant.rated_kva} irradiance=1 "
            f"kvarmax={plant.rated_kva} kvarmaxabs={plant.rated_kva} %pmpp=200 %cutin=0 %cutout=0 yearly={name}"
        )

    def add_volt_var(self, curve: Iterable[Iterable[float]], settings: str) -> None:
        """On every PV plant. In `curve` drawing is positive, as in cosim."""
        voltages, shares = np.array(curve).T
        voltages, shares = [0.5, *voltages.tolist(), 1.5], (-np.pad(shares, 1, "edge")).tolist()
        self._commands += [
            f"new xycurve.vars npts={len(shares)} xarray={voltages} yarray={shares}",
            "new invcontrol.vars mode=voltvar vvc_curve1=vars voltage_curvex_ref=rated refreactivepower=varmax "
            f"derlist=[{' '.join(self._plants())}] eventlog=no {settings}",
        ]

    def add_storage(self, battery: Any, control: str) -> None:
        """With a StorageController that meters the grid connection."""
        self._commands += [
            f"new storage.bess {self._at(battery.bus)} kwrated={battery.power_kw} kva={battery.power_kw} "
            f"kwhrated={battery.energy_kwh} %stored={100 * battery.soc_initial} %reserve={100 * battery.soc_min} "
            f"%effcharge={100 * battery.charge_efficiency} %effdischarge={100 * battery.discharge_efficiency} "
            "%idlingkw=0 %r=0",
            f"new storagecontroller.bess element=line.0 terminal=1 %reserve={100 * battery.soc_min} eventlog=no "
            + control,
        ]

    def year(self, setting: str) -> Year:
        seconds = min(self._time_year() for _ in range(_REPEATS))
        import_kw = _monitored("import")[0 : 2 * self._phases : 2].sum(axis=0)
        vm_pu = _monitored("voltage")[0] / (1000 * self._kv / math.sqrt(self._phases))
        model = "one-phase equivalent" if self._phases == 1 else "three phases"
        return Year(f"OpenDSS, {model}, {setting}", seconds, import_kw, vm_pu, again=self._time_year)

    def _time_year(self) -> float:
        """Only the one call that solves all steps is timed."""
        self._build()
        start_s = time.perf_counter()
        dss.Solution.Solve()
        return time.perf_counter() - start_s

    def _build(self) -> None:
        dss.Text.Command("clear")
        dss.Text.Command(
            f"new circuit.feeder bus1=0 basekv={self._kv} pu=1 phases={self._phases} {_impedance(0, 1e-6)}"
        )
        for name, (p, q) in self._shapes.items():
            dss.Text.Command(f"new loadshape.{name} npts={self._steps} interval=1")
            dss.LoadShape.Name(name)
            dss.LoadShape.PMult(p)
            if q is not None:
                dss.LoadShape.QMult(q)
        for command in self._commands:
            dss.Text.Command(command)
        dss.Text.Command(f"set mode=yearly stepsize=1h number={self._steps} maxiterations=100 maxcontroliter=1000")
        dss.YMatrix.SolverOptions(dss.enums.SparseSolverOptions.ReuseNumericFactorization)

    def _lines(self, net: Any) -> Iterator[str]:
        for line in net.line[net.line.in_service].itertuples():
            ends = f"bus1={line.from_bus} bus2={line.to_bus} phases={self._phases}"
            ohms = _impedance(line.r_ohm_per_km, line.x_ohm_per_km)
            yield f"new line.{line.Index} {ends} {ohms} c1=0 c0=0 length={line.length_km}"

    def _loads(self, drawn: PowerFlows) -> Iterator[str]:
        for bus in drawn.p_mw:
            p_kw, q_kvar = 1000 * drawn.p_mw[bus].to_numpy(), 1000 * drawn.q_mvar[bus].to_numpy()
            # It puts each load's nominal admittance into its matrix, and converges soonest if that is the mean.
            self._shapes[f"bus{bus}"] = (p_kw / p_kw.mean(), q_kvar / q_kvar.mean())
            yield f"new load.{bus} {self._at(bus)} kw={p_kw.mean()} kvar={q_kvar.mean()} yearly=bus{bus}"

    def _plants(self) -> list[str]:
        return [command.split()[1] for command in self._commands if command.startswith("new pvsystem.")]

    def _at(self, bus: int) -> str:
        return f"bus1={bus} phases={self._phases} kv={self._kv} {_CONSTANT_POWER}"


def _impedance(r_ohm: float, x_ohm: float) -> str:
    return f"r1={r_ohm} x1={x_ohm} r0={r_ohm} x0={x_ohm}"


def _monitored(name: str) -> Floats:
    """[channel, step]"""
    dss.Monitors.Name(name)
    return np.array(dss.Monitors.AsMatrix(), dtype=float)[:, 2:].T
