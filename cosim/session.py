"""One pass through a simulation's steps: hands each solved chunk to the summary, the costs and the sink."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.engine import access
from cosim.engine.driver import Driver
from cosim.errors import Fault, InputError, SimulationError
from cosim.network.solver_job import STATUS
from cosim.notes import Note, merged
from cosim.results.breaches import comparable, notes_on
from cosim.results.element_tables import element_tables
from cosim.results.results import Results
from cosim.results.sinks import Sink
from cosim.results.summary import ChunkSignals, Summary
from cosim.studies.economics import Usage, itemise
from cosim.studies.economics.first_charge import notes_on_cost
from cosim.timeline import DAY_S, Calendar

_FADE_PERIOD_S = 30 * DAY_S


class Session:
    def __init__(
        self,
        summary: Summary,
        sink: Sink,
        verify: int = 0,
        progress: Callable[[int], None] = lambda steps_done: None,
        start: int = 0,
    ) -> None:
        plant = summary.plant
        if not isinstance(verify, int | np.integer) or verify < 0 or (verify and not plant.scenario.network.source()):
            raise InputError(Fault(f"{verify} steps cannot be verified", "It takes a network and a count above 0"))
        timeline = plant.inputs.timeline
        self._plant, self._sink, self._progress = plant, sink, progress
        self.summary, self.usage = summary, Usage(plant.scenario, timeline.step_h)
        summary.reset()
        self.after_chunk: Callable[[int], None] = lambda step: None
        count = min(verify, plant.steps)
        self._verified = {round(k * (plant.steps - 1) / max(count - 1, 1)) for k in range(count)}
        every = _FADE_PERIOD_S // timeline.step_s
        self._fading = range(every, plant.steps, every) if self.usage.fades else range(0)
        self.driver = Driver(plant, start, self._fading, self._take_chunk)
        self._results: Results | None = None
        self._interrupted = False

    @property
    def is_finished(self) -> bool:
        return self._results is not None

    def advance(self, stop: int) -> None:
        if self._interrupted:
            raise SimulationError("The simulation stopped in the middle of a step. Call reset() or run().")
        self._interrupted = True
        try:
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # NaN marks a step that failed
                self.driver.advance(stop)
        except BaseException:
            self._plant.coupling.forget()  # other threads may still be solving
            raise
        self._interrupted = False

    def finish(self) -> Results:
        if self._results is None:
            self.advance(self._plant.steps)
            summary = self.summary.finish() | self.usage.figures()
            summary |= itemise(self._plant.scenario, summary, summary["hours"])
            if summary["failed_steps"] == summary["steps"]:  # a total over no steps would read as 0
                summary = comparable(summary)
            summary = dict(sorted(summary.items(), key=lambda item: item[0].rpartition(".")[0]))
            notes = merged(
                self.summary.input_notes, self.summary.totals.notes, self._notes_on_costs(summary), notes_on(summary)
            )
            self._results = self._sink.finish(summary, self._elements(), notes)
        return self._results

    def _notes_on_costs(self, summary: dict[str, float]) -> list[Note]:
        if self._plant.sample:  # its steps are no chronology
            return []
        return [*notes_on_cost(self._plant.scenario, summary), *self.usage.notes(summary)]

    def _elements(self) -> Callable[[], dict[str, Any]]:
        sheets, extremes = self._plant.sheets, self.summary.extremes
        of_buses = dict(zip(("vm_min_pu", "vm_max_pu"), extremes["bus"].found(), strict=True))
        of_buses |= {"lower_limit_pu": sheets.vm_min_pu, "upper_limit_pu": sheets.vm_max_pu}
        unrated = np.full(len(sheets.rated), np.nan)
        of_branches = {"loading_max_percent": extremes["branch"].found()[1] if "branch" in extremes else unrated}
        return functools.partial(element_tables, self._plant.inputs.network, of_buses, of_branches)

    def _take_chunk(self, first: int, calendar: Calendar) -> None:
        plant, count = self._plant, len(calendar.day)
        end = first + count
        weights = plant.sample.weights[first:end] if plant.sample else None
        self.summary.add(calendar, weights)
        if self.usage.signals:
            self.usage.add(ChunkSignals(plant, count), calendar.day, weights)
        if end in self._fading:
            for name, share in self.usage.capacity_shares().items():
                access.change(plant, f"{name}.capacity_share", share)
        for step in self._verified.intersection(range(first, end)) if self._verified else ():
            self._verify(step - first)
        self._sink.write(first, plant.times_s)
        self.after_chunk(end)
        self._progress(end)

    def _verify(self, column: int) -> None:
        figures = self.summary.totals.figures
        figures.setdefault("verified_steps", 0)
        if not self._plant.sheets.trace[STATUS, column]:
            differences = self._plant.coupling.reference_at(column).differences(column)
            figures["verified_steps"] += 1
            for key, value in zip(("verify_vm_error_pu", "verify_loss_error_kw"), differences, strict=True):
                figures[key] = max(figures.get(key, 0.0), value)
