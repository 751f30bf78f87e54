"""A controller whose logic is an FMU."""

from dataclasses import replace

import numpy as np

from cosim.device import Controller, Setup
from cosim.device.fields import Declared, Kind
from cosim.engine.control.wiring import begins_a_period
from cosim.errors import InputError, InputIssue
from cosim.fmi.device import FmuDevice
from cosim.jit import Clock
from cosim.spec import seconds_of, split_duration
from cosim.timeline import DAY_S, calendar_of


class FmuController(FmuDevice, Controller):
    """A co-simulation unit of FMI 2 or 3 as a controller. See
    [Couple to other simulators](../how-to/other-simulators.md#fmi-run-an-fmu).

    At each step its inputs are set, it advances by that step, and its outputs apply to that step. With a `period` it
    advances by a period at a time.
    """

    def _output_field(self, signal: str) -> Declared:
        return Declared(Kind.WRITES, path=signal) if "." in signal else Declared(Kind.SIGNAL)

    def prepare(self, setup: Setup) -> None:
        self._connect(setup)
        timeline = self._timeline = replace(setup.timeline)  # without its arrays, since each outage copies it
        self._period_s = seconds_of(self.period) if self.period else timeline.step_s
        self._goes_by_days = bool(self.period) and not split_duration(self.period)[1]
        if self._goes_by_days and not self._fmu.description.varies_step:
            problem = "Periods of days begin at local midnight and so vary in length, and the FMU needs equal steps"
            raise InputError(InputIssue(problem, f"Write {self._period_s // 3600}h", field="period"))

    def control(self, clock: Clock) -> None:
        self._advance(clock, self._until_it_wakes_s(clock) if self._goes_by_days else self._period_s)

    def _until_it_wakes_s(self, clock: Clock) -> float:
        timeline = self._timeline
        times_s = clock.time_s + np.arange(0, self._period_s + DAY_S + 1, timeline.step_s)
        wakes = begins_a_period(self.period, timeline, times_s, calendar_of(times_s, timeline.timezone))
        return float(times_s[wakes][1] - clock.time_s)
