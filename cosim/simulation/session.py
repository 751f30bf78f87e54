"""One pass through a simulation's steps, and the checkpoints from which an interrupted one is resumed."""

import functools
import json
import logging
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim import cache
from cosim.economics.cash_flows import itemise
from cosim.economics.first_charge import notes_on_cost
from cosim.economics.usage import Usage
from cosim.engine import checkpoints
from cosim.engine.own_power import taken_over
from cosim.engine.system import Driver, System
from cosim.errors import InputError, InputIssue, SimulationError
from cosim.network.powerflow.arrays import STATUS
from cosim.notes import Note, merged
from cosim.results import Results
from cosim.results.breaches import comparable, notes_on
from cosim.results.elements import element_tables
from cosim.results.files import replacing
from cosim.results.group_figures import group_figures
from cosim.results.layout import Recorded, Sink
from cosim.results.summary import ChunkSignals, Summary
from cosim.scenario.schema import owned
from cosim.timeline import DAY_S, Calendar

if TYPE_CHECKING:
    from cosim.results.run_file import FileSink

CHECKPOINT_EVERY_S = 2.0
_LOG = logging.getLogger("cosim")
_FADE_PERIOD_S = 30 * DAY_S  # how often the capacity of an ageing battery is updated


class Session:
    """Drives the engine from step `start` on, and hands each solved chunk to the summary, the costs and the sink."""

    def __init__(
        self,
        summary: Summary,
        sink: Sink,
        verify: int = 0,
        progress: Callable[[int], None] = lambda steps_done: None,
        start: int = 0,
    ) -> None:
        system = summary.system
        if not isinstance(verify, int | np.integer) or verify < 0 or (verify and not system.scenario.network.source()):
            raise InputError(InputIssue(f"{verify} steps cannot be verified", "It takes a network and a count above 0"))
        timeline = system.inputs.timeline
        self._system, self._sink, self._progress = system, sink, progress
        self.summary = summary
        self.usage = Usage(system.scenario.components, system.scenario.economics, timeline.step_h)
        summary.reset()
        self.after_chunk: Callable[[int], None] = lambda step: None
        count = min(verify, system.steps)
        self._verified = {round(k * (system.steps - 1) / max(count - 1, 1)) for k in range(count)}
        every = _FADE_PERIOD_S // timeline.step_s
        self._fading = range(every, system.steps, every) if self.usage.fades else range(0)
        self.driver = Driver(system, start, self._fading, self._take_chunk)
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
            self._system.coupling.forget()  # other threads may still be solving
            self._system.free_devices()
            raise
        if stop == self._system.steps:
            self._system.free_devices()
        self._interrupted = False

    def finish(self) -> Results:
        if self._results is None:
            self.advance(self._system.steps)
            summary = self.summary.finish() | self.usage.figures()
            scenario = self._system.scenario
            summary |= itemise(owned(scenario), scenario.economics, summary, summary["hours"])
            summary |= group_figures(scenario.components, taken_over(scenario, self._system.inputs), summary)
            further, on_further = self.summary.further()
            summary |= further
            if summary["failed_steps"] == summary["steps"]:  # a total over no steps would read as 0
                summary = comparable(summary)
            summary = dict(sorted(summary.items(), key=lambda item: item[0].rpartition(".")[0]))
            found = (self.summary.totals.notes, self._notes_on_costs(summary), on_further, notes_on(summary))
            notes = merged(self.summary.input_notes, *found)
            self._results = Results(*self._sink.finish(summary, self._elements(), self.summary.totals.tables, notes))
        return self._results

    def _notes_on_costs(self, summary: dict[str, float]) -> list[Note]:
        if self._system.sample:  # its steps do not follow each other in time
            return []
        return [*notes_on_cost(self._system.scenario.components, summary), *self.usage.notes(summary)]

    def _elements(self) -> Callable[[], dict[str, Any]]:
        buffers, network = self._system.buffers, self._system.inputs.network
        found = {name: extremes.found() for name, extremes in self.summary.extremes.items()}
        limits_pu = (buffers.vm_min_pu, buffers.vm_max_pu) if self.summary.by_element else None
        return functools.partial(element_tables, network, found, limits_pu)

    def _take_chunk(self, first: int, calendar: Calendar) -> None:
        system, count = self._system, len(calendar.day)
        end = first + count
        weights = system.sample.weights[first:end] if system.sample else None
        self.summary.add(calendar, weights)
        if self.usage.signals:
            self.usage.add(ChunkSignals(system, count), calendar.day, weights)
        if end in self._fading:
            for name, share in self.usage.capacity_shares().items():
                system.change(f"{name}.capacity_share", share)
        for step in self._verified.intersection(range(first, end)) if self._verified else ():
            self._verify(step - first)
        for table in system.tables.values():
            table.update(system.buffers.trace)
        self._sink.write(first, system.times_s)
        self.after_chunk(end)
        self._progress(end)

    def _verify(self, column: int) -> None:
        figures = self.summary.totals.figures
        figures.setdefault("verified_steps", 0)
        if not self._system.buffers.trace[STATUS, column]:
            differences = self._system.coupling.reference_at(column).differences(column)
            figures["verified_steps"] += 1
            for key, value in zip(("verify_vm_error_pu", "verify_loss_error_kw"), differences, strict=True):
                figures[key] = max(figures.get(key, 0.0), value)


def run_to_file(
    summary: Summary,
    path: Path,
    recorded: dict[str, Recorded],
    attributes: Mapping[str, Any],
    verify: int,
    resume: bool,
    progress: Callable[[int], None],
) -> Session:
    """A whole run into a file, with checkpoints from which an interrupted one goes on to the same answer."""
    from cosim.results.run_file import FileSink  # a run in memory need not wait for h5py

    system = summary.system
    identity = _identity(system, attributes, recorded, verify)
    with FileSink(path, recorded) as sink:
        saved = _load(sink.checkpoint) if resume else None
        if saved and str(saved["identity"]) != identity:
            problem = "The scenario, its inputs or the code have changed since this run was interrupted"
            raise InputError(InputIssue(problem, "Run it afresh, without --resume", file=str(path)))
        if saved and sink.reopen():
            session = Session(summary, sink, verify, progress, int(saved["step"]))
            _restore(system, session, saved)
        else:
            if resume:
                _LOG.warning("There is no checkpoint to resume from: starting at the first step.")
            session = Session(summary, sink, verify, progress)
            sink.begin(attributes, system.steps)
        session.after_chunk = _Checkpoints(system, session, sink, identity).consider
        session.finish()
    return session


class _Checkpoints:
    def __init__(self, system: System, session: Session, sink: "FileSink", identity: str) -> None:
        self._system, self._session, self._sink, self._identity = system, session, sink, identity
        self._due = time.monotonic() + CHECKPOINT_EVERY_S

    def consider(self, step: int) -> None:
        if step == self._system.steps or time.monotonic() < self._due:
            return
        system, summary = self._system, self._session.summary
        try:
            state = checkpoints.save(system)
        except checkpoints.UnstorableError as error:
            _LOG.warning("This run cannot be resumed: %s", error)
            self._due = np.inf
            return
        arrays = {f"extremes.{key}": found.bounds for key, found in summary.extremes.items()}
        arrays |= {f"usage.{key}": values for key, values in self._session.usage.state().items()}
        texts = {"identity": self._identity, "figures": json.dumps(summary.totals.figures)}
        self._sink.make_durable()
        with replacing(self._sink.checkpoint) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, step=step, **state, **texts, **arrays)
        self._due = time.monotonic() + CHECKPOINT_EVERY_S


def _load(path: Path) -> dict[str, Any] | None:
    """A checkpoint, or None if it is missing or damaged. A zip file carries checksums."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            return dict(saved) if "identity" in saved else None
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile):
        return None


def _restore(system: System, session: Session, saved: dict[str, Any]) -> None:
    def group(prefix: str) -> dict[str, Any]:
        return {key.removeprefix(prefix): values for key, values in saved.items() if key.startswith(prefix)}

    session.summary.totals.figures = json.loads(str(saved["figures"]))
    session.summary.totals.notes += checkpoints.restore(system, saved)
    for key, bounds in group("extremes.").items():
        session.summary.extremes[key].bounds[:] = bounds
    session.usage.restore(group("usage."))


def _identity(system: System, attributes: Mapping[str, Any], recorded: dict[str, Recorded], verify: int) -> str:
    """A digest of all that must be the same for a run to go on from a checkpoint."""
    described = [attributes[key] for key in ("scenario", "input_hashes", "versions")]
    return cache.digest(*described, list(recorded), verify, checkpoints.digest(system))
