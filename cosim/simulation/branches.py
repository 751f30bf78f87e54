"""Branches of a run: a second system takes over its state between two steps, and goes on from there in another way."""

import copy
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cosim.arrays import Ints
from cosim.device.forecasts import Outlook
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.setup import EngineSetup
from cosim.engine.system import Driver, System
from cosim.errors import InputError, InputIssue, under
from cosim.jit import Call, Clock
from cosim.spec import Spec
from cosim.timeline import Calendar, calendar_of

_SHARED = (int, float, str, types.NoneType, Spec, Inputs, Outlook, Path, types.ModuleType, type)
_OF_ONE_SYSTEM = (types.FunctionType, EngineSetup)  # `prepare` has made the branch its own


class _StopError(Exception):
    """Leaves the step loop at the end of a step."""


class Branch:
    """Runs `system` from the states of `trunk`, which is built from the same devices and events.

    Each branch begins with the `writes`, which no later event undoes. After a step with unserved demand, `must_stop`
    says whether the branch ends there.
    """

    def __init__(
        self, trunk: System, system: System, writes: Mapping[int, float], must_stop: Callable[[], bool]
    ) -> None:
        self._trunk, self._system, self._must_stop = trunk, system, must_stop
        self._addresses, self._values = list(writes), list(writes.values())
        self._used = system.vector.used
        self._changes = {
            step: kept
            for step, changes in system.changes.items()
            if (kept := [change for change in changes if change[0] not in writes])
        }
        self._in_python = [(trunk.devices[name], own) for name, own in system.devices.items() if own.runs_in_python]
        system.loop.swap(system.after_unserved, Call(self._consider_stopping))

    def run(self, first: int, count: int, on_steps: Callable[[int], None]) -> None:
        """Run at most `count` steps from the trunk's present state, which is that before step `first`.

        `on_steps` is told each time that some more steps lie in the first columns of the trace. The step at which the
        branch stops is not among them. After the timeline's last step, the series begin again and no event happens.
        """
        system, clock = self._system, self._system.loop.clock
        system.coupling.forget()
        system.vector.numbers[: self._used] = self._trunk.vector.numbers[: self._used]
        system.vector.numbers[self._addresses] = self._values
        for source, target in self._in_python:
            _copy_attributes(source, target)
        lap = 0
        try:
            while count:
                end, system.changes = min(first + count, system.steps), {} if lap else self._changes
                driver = _LapDriver(system, first, end, lap, lambda first, calendar: on_steps(clock.column))
                driver.advance(end)
                driver.wake()
                first, count, lap = 0, count - (end - first), lap + 1
        except _StopError:
            system.coupling.catch_up()
            on_steps(clock.column)

    def _consider_stopping(self, clock: Clock) -> None:
        if self._must_stop():
            raise _StopError


class _LapDriver(Driver):
    """Drives the steps from `first` to `end` after `lap` whole passes through the timeline. Time never goes back."""

    def __init__(
        self, system: System, first: int, end: int, lap: int, on_chunk: Callable[[int, Calendar], None]
    ) -> None:
        super().__init__(system, first, [end], on_chunk)
        self._timeline, self._lap = system.inputs.timeline, lap

    def _times(self, first: int, end: int) -> tuple[Ints, Calendar]:
        times_s, calendar = super()._times(first, end)
        if not self._lap:
            return times_s, calendar
        times_s = times_s + self._lap * self._timeline.steps * self._timeline.step_s
        return times_s, calendar_of(times_s, self._timeline.timezone)


def _copy_attributes(source: Instance[Any], target: Instance[Any]) -> None:
    """Give a device what its counterpart keeps outside the state vector, and nothing else."""
    ours, copies = vars(target.twin), {id(source.twin): target.twin}
    theirs = vars(source.twin)
    for key in ours.keys() - theirs.keys():
        del ours[key]
    for key, value in theirs.items():
        if key in ("_numbers", "_arrays") or (isinstance(value, _OF_ONE_SYSTEM) and key in ours):
            continue
        try:
            ours[key] = value if isinstance(value, _SHARED) else copy.deepcopy(value, copies)
        except InputError:
            with under(source.place):
                raise
        except Exception as error:
            problem = f"It keeps a {type(value).__name__} in self.{key}, which cannot be copied ({error})"
            remedy = "Each outage starts from a copy of its state. Keep that in objects that copy.deepcopy takes"
            raise InputError(InputIssue(problem, remedy, field=source.place)) from None
