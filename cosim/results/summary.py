"""A run's summary, gathered from each chunk of steps.

The lowest and highest value of each bus or branch. Compiled, since on a large grid it is much of the work.
"""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.device import Device
from cosim.device.roles import Totals
from cosim.engine.instances import blaming
from cosim.jit import Clock, compiled, lanes
from cosim.jit.lanes import Storage, load, pick, spread, store
from cosim.jit.threads import cut, share_out, threads_worth
from cosim.notes import Note
from cosim.results import run_notes
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU
from cosim.timeline import Calendar

if TYPE_CHECKING:
    from cosim.engine.system import System

_LIKE = lanes.storage(0, lanes.WIDTH)


class _Job(NamedTuple):
    table: Floats
    left_out: Floats  # [1, step]: NaN for a step that does not count, else 0
    lowest: Floats
    highest: Floats
    spare: Floats  # [2, lane]
    like: Storage


@compiled
def _widen(job: _Job, clock: Clock) -> None:
    """Over the steps before the clock's column."""
    for row in range(len(job.table)):
        low, high = spread(job.lowest[row], job.like), spread(job.highest[row], job.like)
        for column in range(0, clock.column, lanes.WIDTH):
            value = load(job.table, row, column, job.like) + load(job.left_out, 0, column, job.like)
            low, high = pick(value, low, value, low), pick(high, value, value, high)
        store(job.spare, 0, 0, low)
        store(job.spare, 1, 0, high)
        for lane in range(lanes.WIDTH):
            job.lowest[row] = min(job.lowest[row], job.spare[0, lane])
            job.highest[row] = max(job.highest[row], job.spare[1, lane])


class Extremes:
    """Of each row of a chunk's table, over all chunks."""

    def __init__(self, table: Floats, threads: int) -> None:
        self.bounds = np.empty((2, len(table)))
        self._left_out = np.empty((1, table.shape[1]))
        self._threads = threads_worth(threads, table.size)
        self._calls = []
        for rows in cut(0, len(table), self._threads):
            lowest, highest = self.bounds[:, rows]
            job = _Job(table[rows], self._left_out, lowest, highest, np.empty((2, lanes.WIDTH)), _LIKE)
            self._calls.append(jit.bind(_widen, job))

    def reset(self) -> None:
        self.bounds[0], self.bounds[1] = math.inf, -math.inf

    def add(self, count: int, weights: Floats | None) -> None:
        self._left_out[0, :count] = 0.0 if weights is None else np.where(weights > 0, 0.0, np.nan)
        self._left_out[0, count:] = np.nan
        share_out(self._calls, lambda call: call.on(Clock(column=count))(), self._threads)

    def found(self) -> tuple[Floats, Floats]:
        """NaN for a row that never had a value."""
        lowest, highest = np.where(np.isinf(self.bounds), np.nan, self.bounds)
        return lowest, highest


_ALWAYS = ("demand_kwh", "generation_kwh", "curtailed_kwh", "import_kwh", "export_kwh", "loss_kwh", "unserved_kwh")
_EXTREMES = ("peak_import_kw", "peak_export_kw", "vm_min_pu", "vm_max_pu")  # NaN if no step had a value


def _is_private(key: str) -> bool:
    return "._" in key or key.rpartition(".")[2].startswith("_")


class ChunkSignals(Mapping[str, Floats]):
    """The signals whose names start with a prefix, over the steps of one chunk."""

    def __init__(self, system: "System", count: int, prefix: str = "") -> None:
        self._system, self._count, self._prefix = system, count, prefix

    def __getitem__(self, name: str) -> Floats:
        system, name = self._system, self._prefix + name
        address = system.signals[name] if name in system.signals else system.vector.names[name]
        return system.buffers.trace[system.vector.rows[address], : self._count]

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(self._prefix) for name in self._system.signals if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Watcher(Protocol):
    """A check that needs the run's own signals."""

    def tally(self, signals: Mapping[str, Floats], totals: Totals, steps: slice) -> None: ...

    def after_the_run(self, figures: Mapping[str, float]) -> Iterator[Note]: ...


class Summary:
    def __init__(self, system: "System") -> None:
        self.system = system
        self.input_notes: list[Note] = []  # from the check before the run
        self.watcher: Watcher | None = None
        buffers = system.buffers
        self.extremes = {"bus": Extremes(buffers.vm_pu, system.threads)}
        if buffers.rated.any():
            self.extremes["branch"] = Extremes(buffers.loading_percent, system.threads)

    def reset(self) -> None:
        self.totals = Totals(self.system.inputs.timeline)
        self.totals.figures |= {"steps": 0, "failed_steps": 0, "hours": 0.0} | dict.fromkeys(_ALWAYS, 0.0)
        self.system.buffers.reactive[:] = 0
        for extremes in self.extremes.values():
            extremes.reset()

    def add(self, calendar: Calendar, weights: Floats | None) -> None:
        totals, count = self.totals, len(calendar.day)
        totals.calendar, totals.weights, totals.signals = calendar, weights, ChunkSignals(self.system, count)
        if self.watcher:
            first = int(totals["steps"])
            self.watcher.tally(totals.signals, totals, slice(first, first + count))
        self._add_network(ChunkSignals(self.system, count, "network."), count)
        self._add_devices_with_no_role(count)
        run_notes.tally(self.system, count, totals)
        for extremes in self.extremes.values():
            extremes.add(count, weights)
        for name, instance in self.system.devices.items():
            if type(instance.config).tally is not Device.tally:
                with blaming(name, "while its signals were added up"):
                    instance.twin.tally(ChunkSignals(self.system, count, f"{name}."), totals.of(name))

    def finish(self) -> dict[str, float]:
        for name, instance in self.system.devices.items():
            with blaming(name, "while its summary was made"):
                instance.twin.summarise(self.totals.of(name, instance.place))
        run_notes.word(self.totals, self.system.inputs.network)
        run_notes.summarise(self.system, self.totals)
        if self.watcher:
            self.totals.notes += self.watcher.after_the_run(self.totals.figures)
        figures = {key: value for key, value in self.totals.figures.items() if not _is_private(key)}
        figures |= {key: math.nan for key in _EXTREMES if key not in figures}
        series = self.system.inputs.series
        if filled := sum(series.filled(name) for name in series.specs):
            figures["filled_steps"] = filled
        return figures

    def _add_devices_with_no_role(self, count: int) -> None:
        """What they draw counts as demand, and what they give as generation."""
        trace, rows = self.system.buffers.trace, self.system.vector.rows
        for instance, unserved in self.system.supply.unserved.items():
            p_kw, totals = trace[rows[instance["p_kw"]], :count], self.totals.of(instance.name)
            totals.integrate("demand_kwh", np.maximum(p_kw, 0) + trace[rows[unserved], :count], shared=True)
            totals.integrate("generation_kwh", np.maximum(-p_kw, 0), shared=True)

    def _add_network(self, network: Mapping[str, Floats], count: int) -> None:
        totals, figures = self.totals, self.totals.figures
        figures["steps"] += count
        figures["failed_steps"] += int(np.count_nonzero(network["status"]))
        totals.add("hours", totals.step_h * (count if totals.weights is None else float(totals.weights.sum())))
        drawn, fed_in = np.maximum(network["import_kw"], 0), np.maximum(-network["import_kw"], 0)
        totals.integrate("demand_kwh", network["demand_kw"])
        totals.integrate("generation_kwh", network["own_generation_kw"])
        totals.integrate("curtailed_kwh", network["own_curtailed_kw"])
        if (storage_kw := network["own_storage_kw"]).any():
            totals.integrate("charged_kwh", np.maximum(storage_kw, 0))
            totals.integrate("discharged_kwh", np.maximum(-storage_kw, 0))
        totals.integrate("import_kwh", drawn)
        totals.integrate("export_kwh", fed_in)
        totals.integrate("loss_kwh", network["loss_kw"])
        totals.integrate("unserved_kwh", network["unserved_kw"])
        totals.integrate("unserved_hours", network["unserved_kw"] > UNSERVED_SLACK_KW)
        if shunt_kwh := totals.weighted(network["shunt_kw"]) * totals.step_h:
            totals.add("shunt_kwh", shunt_kwh)
        totals.highest("peak_import_kw", drawn)
        totals.highest("peak_export_kw", fed_in)
        totals.lowest("vm_min_pu", network["vm_min_pu"])
        totals.highest("vm_max_pu", network["vm_max_pu"])
        # A step with no solution, which is NaN, is a collapse: the worst violation there is.
        totals.integrate("voltage_violation_hours", ~(network["voltage_excess_pu"] <= VOLTAGE_SLACK_PU))
        run_notes.count(totals, network, self.system.buffers.reactive[:, :count])
        if self.system.buffers.rated.any():
            most = self.system.scenario.network.loading_max_percent + LOADING_SLACK_PERCENT
            totals.highest("loading_max_percent", network["loading_max_percent"])
            totals.integrate("overload_hours", network["loading_max_percent"] > most)
