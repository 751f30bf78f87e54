"""A run's summary, gathered from each chunk of steps."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Floats
from cosim.engine import island_notes
from cosim.engine.device import Device
from cosim.engine.failures import blaming
from cosim.engine.totals import Totals
from cosim.notes import Note
from cosim.results import network_notes
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU
from cosim.results.extremes import Extremes
from cosim.timeline import Calendar

if TYPE_CHECKING:
    from cosim.engine.plant import Plant

_ALWAYS = ("demand_kwh", "generation_kwh", "curtailed_kwh", "import_kwh", "export_kwh", "loss_kwh", "unserved_kwh")
_EXTREMES = ("peak_import_kw", "peak_export_kw", "vm_min_pu", "vm_max_pu")  # NaN if no step had a value


def _is_private(key: str) -> bool:
    return "._" in key or key.rpartition(".")[2].startswith("_")


class ChunkSignals(Mapping[str, Floats]):
    """The signals whose names start with a prefix, over the steps of one chunk."""

    def __init__(self, plant: "Plant", count: int, prefix: str = "") -> None:
        self._plant, self._count, self._prefix = plant, count, prefix

    def __getitem__(self, name: str) -> Floats:
        plant = self._plant
        return plant.sheets.trace[plant.board.rows[plant.signals[self._prefix + name]], : self._count]

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(self._prefix) for name in self._plant.signals if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Summary:
    def __init__(self, plant: "Plant") -> None:
        self.plant = plant
        self.input_notes: list[Note] = []  # from the check before the run
        sheets = plant.sheets
        self.extremes = {"bus": Extremes(sheets.vm_pu, plant.threads)}
        if sheets.rated.any():
            self.extremes["branch"] = Extremes(sheets.loading_percent, plant.threads)

    def reset(self) -> None:
        self.totals = Totals(self.plant.inputs.timeline)
        self.totals.figures |= {"steps": 0, "failed_steps": 0, "hours": 0.0} | dict.fromkeys(_ALWAYS, 0.0)
        self.plant.sheets.reactive[:] = 0
        for extremes in self.extremes.values():
            extremes.reset()

    def add(self, calendar: Calendar, weights: Floats | None) -> None:
        totals, count = self.totals, len(calendar.day)
        totals.calendar, totals.weights = calendar, weights
        self._add_network(ChunkSignals(self.plant, count, "network."), count)
        self._add_devices_with_no_role(count)
        island_notes.tally(self.plant, count, totals)
        for extremes in self.extremes.values():
            extremes.add(count, weights)
        for name, live in self.plant.devices.items():
            if type(live.config).tally is not Device.tally:
                with blaming(name, "while its signals were added up"):
                    live.twin.tally(ChunkSignals(self.plant, count, f"{name}."), totals.of(name))

    def finish(self) -> dict[str, float]:
        for name, live in self.plant.devices.items():
            with blaming(name, "while its summary was made"):
                live.twin.summarise(self.totals.of(name, live.place))
        network_notes.word(self.totals, self.plant.inputs.network)
        island_notes.summarise(self.plant, self.totals)
        figures = {key: value for key, value in self.totals.figures.items() if not _is_private(key)}
        figures |= {key: math.nan for key in _EXTREMES if key not in figures}
        series = self.plant.inputs.series
        if filled := sum(series.filled(name) for name in series.specs):
            figures["filled_steps"] = filled
        return figures

    def _add_devices_with_no_role(self, count: int) -> None:
        """What they draw counts as demand, and what they give as generation."""
        trace, rows = self.plant.sheets.trace, self.plant.board.rows
        for live, unserved in self.plant.supply.unserved.items():
            p_kw, totals = trace[rows[live["p_kw"]], :count], self.totals.of(live.name)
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
        network_notes.count(totals, network, self.plant.sheets.reactive[:, :count])
        if self.plant.sheets.rated.any():
            most = self.plant.scenario.network.loading_max_percent + LOADING_SLACK_PERCENT
            totals.highest("loading_max_percent", network["loading_max_percent"])
            totals.integrate("overload_hours", network["loading_max_percent"] > most)
