"""The `cosim.device.Setup` that a device is given in `prepare`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Floats
from cosim.device import Component, Controller
from cosim.device.forecasts import Outlook, outlook
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.own_power import values_of
from cosim.engine.state import StateVector
from cosim.errors import InputError, InputIssue, suggest, under
from cosim.formatting import unit_of
from cosim.jit import Clock
from cosim.series.lazy import LazySeries
from cosim.series.windows import Window
from cosim.spec import kilo_spelling
from cosim.timeline import Sample, Timeline

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

_SERIES_UNITS = {"kW": "kW", "kvar": "kvar", "1/kWh": "per_kWh", "p.u.": "pu", "m/s": "m/s"}


@dataclass(frozen=True)
class EngineSetup:
    scenario: "Scenario"  # with composites expanded
    inputs: Inputs
    sample: Sample | None  # the steps that are run, if not all of them
    _instance: Instance[Any]
    _vector: StateVector
    _uncontrolled: Callable[[str], Floats]

    @property
    def timeline(self) -> Timeline:
        return self.inputs.timeline

    @property
    def name(self) -> str:
        return self._instance.name

    @property
    def components(self) -> Mapping[str, Component]:
        return self.scenario.components

    @property
    def controllers(self) -> Mapping[str, Controller]:
        return self.scenario.controllers

    def is_set_by_event(self, *parameters: str) -> bool:
        names = {f"{self.name}.{key}" for key in parameters}
        return any(kilo_spelling(key)[0] in names for event in self.scenario.events for key in event.set or ())

    def values(self, parameter: str) -> Floats:
        """A parameter that is a number or a series, for each step of the timeline and in the unit of its name."""
        config = self._instance.config
        unit = "pu" if parameter.endswith("profile") else _SERIES_UNITS.get(unit_of(parameter))
        unit = "degC" if parameter.endswith("_c") else unit
        with under(type(config).model_fields[parameter].alias or parameter):
            return values_of(getattr(config, parameter), unit, self.scenario.network, self.inputs)

    def share_of(self, window: Window) -> Floats:
        """How much of each step lies within a window of time."""
        return self.inputs.share_of(window)

    def feed(self, field: str, values: Any) -> None:
        """Give a signal or a parameter its value at each step of the timeline."""
        if field not in self._instance.layout.offsets:
            raise InputError(
                InputIssue(f"There is no '{field}' to feed", suggest(field, self._instance.layout.offsets))
            )
        array: Any = values if isinstance(values, LazySeries) else np.asarray(values, np.float64)
        if array.shape != (self.timeline.steps,):
            raise InputError(
                InputIssue(f"{field} is fed {array.size} values", f"Give {self.timeline.steps}: one a step")
            )
        self._vector.feed(self._instance[field], array)

    @property
    def record(self) -> Any:
        """The device's own numbers, as a table of one row."""
        return self._instance.record

    @property
    def vector(self) -> StateVector:
        return self._vector

    def address(self, field: str) -> int:
        return self._instance[field]

    def bind(self, hook: str, kernel: Callable[[Any, Clock], None], job: tuple[Any, ...]) -> None:
        """Run a kernel in place of a hook, for a built-in device whose data has no fixed size.

        What the kernel keeps from step to step must lie in the state vector, or a run could not be resumed.
        """
        self._instance.kernels[hook] = kernel, job

    def foreseen(self, signal: str) -> Floats:
        """For a controller: its forecast of a signal at each step of the timeline, even if only a sample is run."""
        forecast, fed = self._instance.config.forecast, self._vector.feeds.get(self._vector.find(signal))
        truth = np.asarray(self._uncontrolled(signal) if fed is None else fed)
        if forecast.kind == "persistence":
            raise InputError(InputIssue("It cannot plan on persistence", "Choose perfect or noise", field="forecast"))
        if self.sample and fed is None:
            if np.ptp(truth):
                raise InputError(InputIssue(f"{signal} is not known between typical days", "Go by the grid's price"))
            truth = np.full(self.timeline.steps, truth[0])
        return outlook(signal, truth, forecast, self.timeline.step_s).values

    def outlook(self, signal: str) -> Outlook:
        """For a controller: its forecast of how a signal would go with no controllers and no events."""
        return outlook(signal, self._uncontrolled(signal), self._instance.config.forecast, self.timeline.step_s)
