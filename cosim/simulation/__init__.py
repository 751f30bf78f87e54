"""Running a scenario: at once, or step by step."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np

from cosim.arrays import Floats
from cosim.economics.usage import Usage
from cosim.engine.inputs import Inputs
from cosim.engine.own_power import taken_over
from cosim.engine.system import System
from cosim.errors import InputError, InputIssue, SimulationError
from cosim.jit.threads import usable_cores
from cosim.notes import Note, log
from cosim.progress import Progress
from cosim.results import MemorySink, Results, layout
from cosim.results.files import output_path
from cosim.results.summary import Summary
from cosim.scenario.groups import is_pattern
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.resilience import is_on_survival
from cosim.simulation.hidden_peaks import HiddenPeaks
from cosim.simulation.native import with_native
from cosim.simulation.reuse import SpareSystem
from cosim.simulation.session import Session, run_to_file
from cosim.simulation.survival import Survival, survival
from cosim.simulation.warnings import input_warnings
from cosim.timeline import Sample


class Simulation:
    """A scenario that is read, checked and ready to run, at once or step by step.

    Between steps, `simulation["bess.soc"]` gives a signal's value in the last step. `simulation["bess.power_kw"] = 50`
    changes a parameter or a state, as an event would.

    Parameters
    ----------
    scenario : str, path, mapping or Scenario
        A scenario file, the name of a bundled scenario, or a mapping that is laid out like the file.
    record : iterable of str, optional
        The signals to keep, as names or patterns such as `bess.*`, in place of the scenario's `record`.
    threads : int, optional
        By default, the cores at hand. It never changes a result.

    Attributes
    ----------
    scenario : Scenario
        The checked scenario.

    Examples
    --------
    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2023-01-01", "duration": "2h"},
    ...     "components": {"shop": {"type": "load", "p_kw": 10}},
    ... }
    >>> simulation = cosim.Simulation(site)
    >>> simulation.step()
    >>> simulation["shop.p_kw"]
    10.0
    >>> simulation.step()
    >>> float(simulation.results().summary["import_kwh"])
    20.0
    """

    def __init__(self, scenario: Source, *, record: Iterable[str] | None = None, threads: int | None = None) -> None:
        self._prepare(scenario, record, threads, None, None, None)

    def _prepare(
        self,
        scenario: Source,
        record: Iterable[str] | None,
        threads: int | None,
        inputs: Inputs | None,
        sample: Sample | None,
        spare: SpareSystem | None,
    ) -> None:
        if threads is not None and not (isinstance(threads, int | np.integer) and threads >= 1):
            raise InputError(InputIssue(f"It cannot run on {threads!r} threads", "Give a whole number from 1 on"))
        self._session: Session | None = None
        self._is_checked, self._spare = False, spare
        self.scenario = load(scenario)
        inputs = inputs.serving(self.scenario) if inputs else Inputs(self.scenario)
        is_default = record is None and "record" not in self.scenario.model_fields_set
        record = self.scenario.record if record is None else [record] if isinstance(record, str) else record
        wanted = [(name, "record") for name in record]
        whole = with_native(self.scenario, inputs, [name for name, _ in wanted])
        wanted += [(name, f"expect.{number}") for number, rule in enumerate(whole.expect) for name in rule.signals()]
        tables = [name for name in layout.ALWAYS_COMPUTED if name.partition(".")[0] not in whole.components]
        traced = [(name, field) for name, field in wanted if name not in tables and not is_pattern(name)]
        usage = Usage(whole.components, whole.economics, inputs.timeline.step_h)
        traced += [(name, "economics") for name in usage.signals]
        uncontrolled = _Uncontrolled(_with_taken_elements(self.scenario, whole, inputs), inputs, sample)
        self._system = (spare.system_for if spare else System)(
            whole, inputs, traced=traced, sample=sample, threads=threads or usable_cores(), uncontrolled=uncontrolled
        )
        too_large = layout.too_large(self._system) if is_default else []
        self._recorded = layout.choose(self._system, (name for name, _ in wanted), too_large)
        self._left_out = [name for name in too_large if name not in self._recorded]
        self._summary = Summary(self._system)
        self._survival = partial(survival, whole, inputs, uncontrolled)
        if sample is None and any(map(is_on_survival, whole.expect)):
            self._summary.further = partial(_figures_of, self._survival)
        self._describe = layout.describer(self.scenario, self._system)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Simulation cannot be pickled or copied. Pass its scenario, and make another from that")

    def __del__(self) -> None:
        if system := vars(self).get("_system"):
            getattr(self._session, "__dict__", {}).clear()  # its driver refers back to it
            (self._spare.keep if self._spare else System.release)(system)

    @property
    def steps(self) -> int:
        """The number of steps in the whole run."""
        return self._system.steps

    @property
    def steps_done(self) -> int:
        """The number of steps that have been run since the initial state."""
        return self._session.driver.step if self._session else 0

    def run(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        verify: int = 0,
        resume: bool = False,
        progress: bool = False,
    ) -> Results:
        """Run all steps, from the initial state.

        Parameters
        ----------
        output : str or path, optional
            The HDF5 file to write, or a folder for NAME.h5. By default the results stay in memory.
        verify : int, default 0
            How many steps to solve again with pandapower or OpenDSS. The largest differences join the summary.
        resume : bool, default False
            Go on from the last checkpoint of an interrupted run to the same output.
        progress : bool, default False
            Show a progress bar, if standard error is a terminal.

        Returns
        -------
        Results
            The summary, the recorded signals and the notes. The notes are logged as warnings too.
        """
        if resume and output is None:
            raise InputError(InputIssue("Only a run that writes a file can be resumed", "Name its output"))
        output = None if output is None else output_path(output, self.scenario.name)
        self._before_the_run()
        self.reset()
        with Progress(progress) as bar:
            bar.begin("Steps", self.steps)
            if output is None:
                self._session = Session(self._summary, self._memory_sink(), verify, bar.reach)
            else:
                try:
                    self._session = run_to_file(
                        self._summary, Path(output), self._recorded, self._describe(), verify, resume, bar.reach
                    )
                except BaseException:
                    self.reset()  # or `step` would start from 0 with the state that the failed run left
                    raise
            results = self._session.finish()
        self._after_the_run(results)
        return results

    def reset(self) -> None:
        """Go back to the initial state, before the first step."""
        if self._session:
            vars(self._session).clear()  # its driver refers back to it
        self._session = None
        self._system.reset()

    def step(self, count: int = 1) -> None:
        """Advance by some steps.

        Parameters
        ----------
        count : int, default 1
            How many steps.

        Raises
        ------
        SimulationError
            If fewer steps are left, or one of them cannot be solved.
        """
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(InputIssue(f"It cannot advance by {count!r} steps", "Give a whole number from 0 on"))
        if count > self.steps - self.steps_done:
            raise SimulationError(
                f"{self.steps - self.steps_done} steps are left, not {count}. Call reset() to start again."
            )
        self._before_the_run()
        self._session = self._session or Session(self._summary, self._memory_sink())
        self._session.advance(self.steps_done + count)

    def results(self) -> Results:
        """The results of a simulation that has been stepped to its end.

        Returns
        -------
        Results

        Raises
        ------
        SimulationError
            If steps are still to go.
        """
        if not self._session or self.steps_done < self.steps:
            raise SimulationError(f"{self.steps - self.steps_done} steps are still to go. Step on, or call run().")
        is_first, results = not self._session.is_finished, self._session.finish()
        if is_first:
            self._after_the_run(results)
        return results

    def __getitem__(self, name: str) -> float:
        return self._system.value_of(name)

    def __setitem__(self, name: str, value: float) -> None:
        """Between steps, change a device's state or a parameter, as an event would."""
        self._system.change(name, value)

    def _check(self, for_schedule: bool = False) -> list[Note]:
        if not self._is_checked:
            self._summary.input_notes = input_warnings(self._system, for_schedule) + self._check_step()
            self._summary.input_notes += layout.note_left_out(self._left_out)
            self._is_checked = True
        return self._summary.input_notes

    def _check_step(self) -> list[Note]:
        peaks = HiddenPeaks.of(self._system)
        notes = list(peaks.before_the_run(_Uncontrolled)) if peaks else []
        self._summary.watcher = peaks if peaks and peaks.depend_on_the_run and not notes else None
        return notes

    def _before_the_run(self) -> None:
        if not self._is_checked:
            log(self._check())

    def _after_the_run(self, results: Results) -> None:
        log(note for note in results.notes if note not in self._summary.input_notes)

    def _memory_sink(self) -> MemorySink:
        timezone = self._system.inputs.timeline.timezone
        return MemorySink(self._recorded, self.steps, timezone, self._system.threads, self._describe)


class InnerSimulation(Simulation):
    """A simulation within a study or a command.

    `inputs` shares what another simulation has read, and `sample` runs some steps in place of all. Simulations that
    follow each other and share a `spare` may run on one system. It logs no notes, and checks its inputs only if asked,
    so that a sweep says nothing twice and loses no time.
    """

    def __init__(
        self,
        scenario: Source,
        *,
        record: Iterable[str] | None = None,
        threads: int | None = None,
        inputs: Inputs | None = None,
        sample: Sample | None = None,
        spare: SpareSystem | None = None,
    ) -> None:
        self._prepare(scenario, record, threads, inputs, sample, spare)

    @property
    def inputs(self) -> Inputs:
        return self._system.inputs

    @property
    def series(self) -> dict[str, Floats]:
        """Each time-varying input on the whole timeline, by the name of what it feeds."""
        return self._system.series()

    def check(self, for_schedule: bool = False) -> list[Note]:
        """The notes on its inputs. From here on they are among the notes of its results too.

        `for_schedule` says that the `schedule` section will be used, as it is by `cosim schedule` alone.
        """
        return self._check(for_schedule)

    def survival(self, progress: Progress) -> Survival:
        """The outages of the scenario's `resilience` section."""
        return self._survival(progress)

    def add_survival(self) -> None:
        """Have its summary hold the figures of those outages, even if no expectation names one."""
        self._summary.further = partial(_figures_of, self._survival)

    def leave_out_elements(self) -> None:
        """Before it runs: do without the extremes of each bus and branch, which are not in the summary."""
        self._summary.by_element = False

    def watch_peaks(self) -> None:
        """Have its results note the peaks that its steps hide, where that does not show before the run."""
        self._check_step()

    def hidden_peaks(self) -> list[Note]:
        """The note on peaks that its steps hide, if there are any. It runs if only the run can tell."""
        notes = self._check_step()
        return [note for note in self.run().notes if note.code == "hidden_peak"] if self._summary.watcher else notes

    def _before_the_run(self) -> None:
        pass

    def _after_the_run(self, results: Results) -> None:
        pass


def _figures_of(outages: Callable[[Progress], Survival]) -> tuple[dict[str, float], list[Note]]:
    found = outages(Progress(False))
    return found.figures(), [*found.notes, Note("survival_assumed", " ".join(found.assumptions), place="resilience")]


def _with_taken_elements(scenario: Scenario, whole: Scenario, inputs: Inputs) -> Scenario:
    """With no controller, storage that one has taken from the network is idle, and does not go back to its profile."""
    taken = {name: whole.components[name] for name in taken_over(whole, inputs)}
    return scenario.model_copy(update={"components": scenario.components | taken}) if taken else scenario


class _Uncontrolled:
    """Gives a signal as it would be with no controllers and no events. Forecasts are made from that."""

    def __init__(self, scenario: Scenario, inputs: Inputs, sample: Sample | None) -> None:
        self._scenario, self._inputs, self._sample = scenario, inputs, sample
        self._known: dict[str, Floats] = {}

    def __call__(self, signal: str) -> Floats:
        if signal not in self._known:
            network = self._scenario.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
            bare = self._scenario.model_copy(update={"controllers": {}, "events": [], "expect": [], "network": network})
            simulation = InnerSimulation(bare, record=[signal], threads=1, inputs=self._inputs, sample=self._sample)
            self._known[signal] = np.asarray(simulation.run().values(signal), np.float64)
        return self._known[signal]


def run(
    scenario: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    verify: int = 0,
    resume: bool = False,
    progress: bool = False,
) -> Results:
    """Simulate a scenario from its first step to its last.

    Parameters
    ----------
    scenario : str, path, mapping or Scenario
        A scenario file, the name of a bundled scenario, or a mapping that is laid out like the file.
    output : str or path, optional
        The HDF5 file to write, or a folder for NAME.h5. By default the results stay in memory.
    verify : int, default 0
        How many steps to solve again with pandapower or OpenDSS. The largest differences join the summary.
    resume : bool, default False
        Go on from the last checkpoint of an interrupted run to the same output.
    progress : bool, default False
        Show a progress bar, if standard error is a terminal.

    Returns
    -------
    Results
        The summary, the recorded signals and the notes. The notes are logged as warnings too.

    Raises
    ------
    InputError
        If the scenario or one of its files is wrong.
    SimulationError
        If a step cannot be solved, or a device fails.

    Examples
    --------
    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2023-01-01", "duration": "2h"},
    ...     "components": {"shop": {"type": "load", "p_kw": 10}},
    ... }
    >>> float(cosim.run(site).summary["import_kwh"])
    20.0
    """
    return Simulation(scenario).run(output, verify=verify, resume=resume, progress=progress)
