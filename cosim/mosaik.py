"""Any scenario as a simulator in a mosaik world."""

import math
import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cosim.device.fields import Kind
from cosim.engine.inputs import Inputs
from cosim.engine.system import System
from cosim.errors import InputError, InputIssue, SimulationError, under
from cosim.formatting import listed
from cosim.network.model import bus_label, terminal_labels
from cosim.notes import Note, log
from cosim.results import Results
from cosim.results.files import output_path
from cosim.scenario.loading import Source, load
from cosim.scenario.structure import type_name
from cosim.simulation import InnerSimulation
from cosim.simulation.outside import PREFIX, opened_to

try:
    import mosaik_api_v3
except ImportError as error:
    raise ImportError("cosim.mosaik needs mosaik: pip install 'grid-cosim[mosaik]'") from error

__all__ = ["Simulator"]

_POWERS = (".request_kw", ".request_kvar", ".shift_kw", ".p_kw", ".q_kvar")


class Simulator(mosaik_api_v3.Simulator):
    """A scenario as a time-based mosaik simulator. mosaik's time 0 is the scenario's start.

    `world.start` takes the arguments of `init`. The one model, `Scenario`, has the devices, buses and branches as its
    children, under their own names. Their signals are outputs, and the components' requests are inputs.

    Examples
    --------
    >>> import mosaik
    >>> site = {
    ...     "time": {"start": "2025-01-01", "duration": "2h", "step": "1h"},
    ...     "components": {"bess": {"type": "battery", "power_kw": 10, "energy_kwh": 100}},
    ... }
    >>> simulators = {
    ...     "cosim": {"python": "cosim.mosaik:Simulator"},
    ...     "input": {"python": "mosaik.basic_simulators:InputSimulator"},
    ... }
    >>> with mosaik.World(simulators, skip_greetings=True, configure_logging=False) as world:
    ...     grid = world.start("cosim", scenario=site)
    ...     eight = world.start("input", step_size=3600).Constant(constant=8)
    ...     world.connect(eight, grid.Scenario().children_dict["bess"], ("value", "request_kw"))
    ...     world.run(until=7200, print_progress=False)
    ...     summary = grid.results().summary
    >>> float(summary["import_kwh"])
    16.0
    """

    def __init__(self) -> None:
        super().__init__({"type": "time-based", "extra_methods": ["results"]})  # type: ignore[no-untyped-call]

    def init(  # type: ignore[override]
        self,
        sid: str,
        time_resolution: float = 1.0,
        *,
        scenario: Source,
        inputs: Iterable[str] = (),
        output: str | os.PathLike[str] | None = None,
    ) -> mosaik_api_v3.Meta:
        """Read and check the scenario. `world.start` calls this.

        Parameters
        ----------
        sid : str
            mosaik's name for the simulator.
        time_resolution : float
            The world's seconds to a unit of its time. The scenario's step must be a whole number of those units.
        scenario : str, path, mapping or Scenario
            Anything that `cosim.load` takes.
        inputs : iterable of str, optional
            What else mosaik sets: parameters (``house.p_kw``), settings of the network (``trafo.0.tap_pos``), requests
            to its own elements (``sgen.3.limit_kw``), and any request that gets no value in the first step.
        output : str or path, optional
            The result file to write after the last step.

        Returns
        -------
        dict
            The description of its models.
        """
        self._scenario = load(scenario)
        self._inputs = Inputs(self._scenario)
        self._output = None if output is None else output_path(output, self._scenario.name)
        step_s = self._inputs.timeline.step_s
        self._ticks = round(step_s / time_resolution)
        if not math.isclose(self._ticks * time_resolution, step_s):
            problem = f"A step of {step_s} s is no multiple of the world's time_resolution of {time_resolution:g} s"
            raise InputError(InputIssue(problem, "Change either", field="time.step"))
        self._handles: dict[str, str] = {}
        self._open([inputs] if isinstance(inputs, str) else inputs)
        self._latest: dict[str, dict[str, float]] = defaultdict(dict)  # of each input, by source
        self._gaps: Counter[str] = Counter()
        self._entities = list(self._describe(self._simulation._system))
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[mosaik_api_v3.CreateResult]:
        if num != 1 or not self._entities:
            raise InputError(InputIssue("A simulator holds one Scenario", "Start another for each further one"))
        children, self._entities = self._entities, []
        until = self._simulation.steps * self._ticks
        return [{"eid": "<scenario>", "type": model, "children": children, "extra_info": {"until": until}}]

    def step(self, time: int, inputs: mosaik_api_v3.InputData, max_advance: int) -> int:
        given = {f"{eid}.{key}": values for eid, keys in inputs.items() for key, values in keys.items()}
        if not time:
            self._begin(given, until=max_advance)
        simulation = self._simulation
        with under(f"At {self._inputs.timeline.label(simulation.steps_done)}"):
            for name in given.keys() - self._handles:
                raise InputError(InputIssue(f"{name} had no value in the first step", "Name it under `inputs`"))
            for name in self._handles:
                self._set(name, {source: x for source, x in given.get(name, {}).items() if x is not None})
        simulation.step()
        if simulation.steps_done == simulation.steps:
            self._finish()
        return time + self._ticks

    def get_data(self, outputs: mosaik_api_v3.OutputRequest) -> mosaik_api_v3.OutputData:
        return {eid: {key: self._simulation[f"{eid}.{key}"] for key in keys} for eid, keys in outputs.items()}

    def results(self) -> Results:
        """The run's `Results`, once the world has reached the scenario's end. Before, it raises `SimulationError`."""
        if self._simulation.steps_done < self._simulation.steps:
            raise SimulationError(f"There are no results before the scenario's end. {self._how_to_end()}")
        return self._simulation.results()

    def _how_to_end(self) -> str:
        return f"Run the world with until={self._simulation.steps * self._ticks}, or change time.duration"

    def _open(self, names: Iterable[str]) -> None:
        """Prepare a run in which mosaik sets these too."""
        names = list(dict.fromkeys([*self._handles, *names]))
        scenario, handles = opened_to(self._scenario, self._inputs, names, "inputs")
        devices = scenario.components | scenario.controllers
        settings = [h for h, name in zip(handles, names, strict=True) if h == name and h.split(".")[0] not in devices]
        record = [*scenario.record, *settings] if settings else None  # a setting exists only once it is named
        self._simulation = InnerSimulation(scenario, record=record, inputs=self._inputs)
        self._handles = dict(zip(map(self._simulation._system.network.spelled, names), handles, strict=True))

    def _describe(self, system: System) -> Iterator[mosaik_api_v3.CreateResult]:
        """The entities. Each one's model is added to `meta`, so that mosaik refuses an attribute that it lacks."""
        requests = [f"{i.name}.{key}" for i in system.components for key, _ in i.declared(Kind.REQUEST)]
        attributes: dict[str, Any] = defaultdict(lambda: {"public": False, "persistent": [], "non-trigger": []})
        outputs, inputs = [*system.signals, *_of_network(system)], [*requests, *self._handles]
        for side, names in (("persistent", outputs), ("non-trigger", inputs)):
            for eid, _, key in (name.rpartition(".") for name in dict.fromkeys(names)):
                attributes[eid][side].append(key)
        models = self.meta["models"] = {"Scenario": {"public": True, "params": [], "attrs": []}}
        for eid, model in attributes.items():
            kind = type_name(system.devices[eid].config) if eid in system.devices else eid.partition(".")[0]
            if models.setdefault(kind, model) != model:
                models[kind := f"{kind} ({eid})"] = model
            bus = system.network.bus_of.get(eid) if system.scenario.network.source() else None
            related = [] if bus is None else [f"bus.{bus_label(system.inputs.network, bus)}"]
            yield {"eid": eid, "type": kind, "rel": related}

    def _begin(self, given: Iterable[str], until: int) -> None:
        """mosaik does not say what is connected, so the first step's inputs tell."""
        steps = -(-until // self._ticks)
        if steps > self._simulation.steps or (self._output and steps < self._simulation.steps):
            raise InputError(InputIssue(f"The scenario does not end with the world, at {until}", self._how_to_end()))
        if set(given).difference(self._handles):
            self._open(given)
        log(self._simulation.check())

    def _set(self, name: str, values: dict[str, Any]) -> None:
        """Each source's value holds until it sends another."""
        for source, value in values.items():
            if not isinstance(value, numbers.Real | np.bool_) or math.isnan(value):
                raise InputError(InputIssue(f"{source} gave {value!r} for {name}", "Give a number"))
        before, latest = self._latest[name], self._latest[name] | values
        self._latest[name] = latest
        self._gaps[name] += len(values) < max(len(latest), 1)
        if len(latest) > 1 and not name.endswith((*_POWERS, "limit_kw")):
            raise InputError(InputIssue(f"{' and '.join(latest)} each set {name}", "Connect only one of them"))
        if latest != before:
            combined = min if name.endswith("limit_kw") else math.fsum
            value = combined(latest.values())
            if not before and not self._handles[name].startswith(PREFIX):
                _refuse_other_writers(self._simulation._system, name, value)
            self._simulation[self._handles[name]] = value

    def _finish(self) -> None:
        notes, steps = self._simulation.check(), self._simulation.steps
        logged = list(notes)
        if self._handles:
            text = f"mosaik set {listed(self._handles)}. Forecasts and the input checks know only the scenario's values"
            notes.append(Note("outside_inputs", text))
        if gaps := [f"{name} in {count} of {steps} steps" for name, count in self._gaps.items() if count]:
            text = f"A source sent nothing to {listed(gaps)}. Its last value held, or the scenario's before its first"
            notes.append(Note("held_input", text, "If that is not meant, check the connection and its source"))
        log(note for note in self.results().notes if note not in logged)
        if self._output:
            self.results().save(self._output)


def _refuse_other_writers(system: System, name: str, value: float) -> None:
    """A parameter or a setting has no priorities, so the last to write it would win unnoticed."""
    taken = {address for changes in system.changes.values() for address, _ in changes} | system.network.written
    if any(address in taken for address, _ in system.targets.setting(name, value)):
        raise InputError(InputIssue(f"An event or a controller of the scenario sets {name} too", "Keep one"))


def _of_network(system: System) -> Iterator[str]:
    """The results of buses and branches that every power flow gives."""
    network, branches = system.inputs.network, system.inputs.network.branches
    if not system.scenario.network.source():
        return
    yield from (f"bus.{bus_label(network, bus)}.vm_pu" for bus in range(len(network.buses.id)))
    if network.terminals:
        yield from (f"node.{label}.vm_pu" for label in terminal_labels(network))
    labels = branches.name if network.buses.by_name else branches.id
    for kind, label in zip(branches.kind[branches.rated], labels[branches.rated], strict=True):
        if kind in ("line", "trafo", "trafo3w"):
            yield f"{kind}.{label}.loading_percent"
