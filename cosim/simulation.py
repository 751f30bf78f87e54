"""Running a scenario: at once, or step by step."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.engine import access
from cosim.engine.inputs import Inputs
from cosim.engine.plant import Plant
from cosim.engine.sample import Sample
from cosim.engine.threads import usable_cores
from cosim.errors import Fault, InputError, SimulationError
from cosim.results import layout
from cosim.results.results import Results
from cosim.results.sinks import MemorySink, Sink
from cosim.results.summary import Summary
from cosim.scenario.expansion import expanded
from cosim.scenario.loading import load
from cosim.scenario.schema import Scenario
from cosim.session import Session
from cosim.studies.economics import Usage

Source = Scenario | Mapping[str, Any] | str | os.PathLike[str]
Progress = Callable[[int, int], None]


class Simulation:
    """A scenario, read, checked and ready to run.

    `record` replaces the scenario's own choice of signals. `inputs` shares what another simulation has read, and
    `sample` runs some steps in place of all. `threads` defaults to the cores at hand, and never changes a result.
    """

    def __init__(
        self,
        scenario: Source,
        *,
        record: Iterable[str] | None = None,
        threads: int | None = None,
        inputs: Inputs | None = None,
        sample: Sample | None = None,
    ) -> None:
        self._session: Session | None = None
        self.scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
        self.inputs = inputs.serving(self.scenario) if inputs else Inputs(self.scenario)
        whole = expanded(self.scenario)
        wanted = [(name, "record") for name in (self.scenario.record if record is None else record)]
        wanted += [(name, f"expect.{number}") for number, rule in enumerate(whole.expect) for name in rule.signals()]
        traced = [(name, field) for name, field in wanted if name not in layout.TABLES and not layout.is_pattern(name)]
        traced += [(name, "economics") for name in Usage(whole, self.inputs.timeline.step_h).signals]
        uncontrolled = _Uncontrolled(self.scenario, self.inputs, sample)
        self._plant = Plant(
            whole,
            self.inputs,
            traced=traced,
            sample=sample,
            threads=threads or usable_cores(),
            uncontrolled=uncontrolled,
        )
        self._recorded = layout.choose(self._plant, (name for name, _ in wanted))
        self._summary = Summary(self._plant)
        self._describe = layout.describer(self.scenario, self._plant)

    def __del__(self) -> None:
        # The engine's parts refer to each other. Left to the collector, a sweep's buffers would pile up.
        if plant := vars(self).get("_plant"):
            for part in (self._session, plant.coupling, plant.step, plant.program, plant.board, plant):
                getattr(part, "__dict__", {}).clear()

    @property
    def steps(self) -> int:
        return self._plant.steps

    @property
    def steps_done(self) -> int:
        return self._session.driver.step if self._session else 0

    @property
    def series(self) -> dict[str, Floats]:
        """Each time-varying input on the whole timeline, by the name of what it feeds."""
        return self._plant.series()

    def run(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        verify: int = 0,
        resume: bool = False,
        progress: Progress | None = None,
    ) -> Results:
        """All steps, from the initial state. `progress` is told the steps done and their total now and then."""
        if resume and output is None:
            raise InputError(Fault("Only a run that writes a file can be resumed", "Name its output"))
        self.reset()
        if output is None:
            self._session = Session(self._summary, self._memory_sink(), verify, progress)
        else:
            from cosim.resuming import run_to_file

            self._session = run_to_file(
                self._summary, Path(output), self._recorded, self._describe(), verify, resume, progress
            )
        return self._session.finish()

    def reset(self) -> None:
        """Back to the initial state."""
        if self._session:
            vars(self._session).clear()  # its driver refers back to it
        self._session = None
        self._plant.reset()

    def step(self, count: int = 1) -> None:
        """Advance by some steps. Then `simulation["bess.soc"]` gives a signal's value in the last of them."""
        if not 0 <= count <= self.steps - self.steps_done:
            raise SimulationError(
                f"{self.steps - self.steps_done} steps are left, not {count}. Call reset() to start again."
            )
        self._session = self._session or Session(self._summary, self._memory_sink())
        self._session.advance(self.steps_done + count)

    def results(self) -> Results:
        """Of a simulation that has been stepped to its end."""
        if not self._session or self.steps_done < self.steps:
            raise SimulationError(f"{self.steps - self.steps_done} steps are still to go. Step on, or call run().")
        return self._session.finish()

    def __getitem__(self, name: str) -> float:
        return access.value_of(self._plant, name)

    def __setitem__(self, name: str, value: float) -> None:
        """Between steps, change a device's state or a parameter, as an event would."""
        access.change(self._plant, name, value)

    def _memory_sink(self) -> Sink:
        return MemorySink(
            self._recorded, self.steps, self.inputs.timeline.timezone, self._plant.threads, self._describe
        )


class _Uncontrolled:
    """How a signal goes with no controllers and no events: what forecasts are made from."""

    def __init__(self, scenario: Scenario, inputs: Inputs, sample: Sample | None) -> None:
        self._scenario, self._inputs, self._sample = scenario, inputs, sample
        self._known: dict[str, Floats] = {}

    def __call__(self, signal: str) -> Floats:
        if signal not in self._known:
            network = self._scenario.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
            bare = self._scenario.model_copy(update={"controllers": {}, "events": [], "expect": [], "network": network})
            results = Simulation(bare, record=[signal], threads=1, inputs=self._inputs, sample=self._sample).run()
            self._known[signal] = np.asarray(results.values(signal), np.float64)
        return self._known[signal]


def run(
    scenario: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    verify: int = 0,
    resume: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Simulate a scenario. With no `output` the results stay in memory.

    `verify` solves that many steps again with pandapower, and adds the largest differences to the summary. `resume`
    goes on from the last checkpoint of an interrupted run to the same output.
    """
    results = Simulation(scenario).run(output, verify=verify, resume=resume, progress=progress)
    if failed := results.summary["failed_steps"]:
        logging.getLogger("cosim").warning(
            "%d steps have no solution: imports, losses and costs leave them out.", failed
        )
    return results
