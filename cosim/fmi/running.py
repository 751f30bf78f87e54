"""One instance of an FMU, from its start to its freeing. Only this module loads an FMU's binary."""

import collections
import contextlib
import ctypes
import functools
import os
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Self

from cosim.errors import DeviceError, InputError, InputIssue
from cosim.fmi.description import Description, Variable
from cosim.fmi.unpacking import Unpacked, unpacked

Assignment = tuple[Variable, Sequence[Any]]  # an array has several values
_STATUSES = ("ok", "warning", "discard", "error", "fatal", "pending")
_WARNING, _DISCARD, _FATAL = 1, 2, 4
_FMI2_TERMINATED = 3
_LINES_KEPT = 10
_CALLED = ContextVar["RunningFmu | None"]("called", default=None)
_MAY_LOAD = ContextVar("may_load", default=True)
_ONLY_INSTANCES = weakref.WeakValueDictionary[str, "RunningFmu"]()


@contextlib.contextmanager
def without_binaries() -> Iterator[None]:
    """For a check: no FMU is loaded in this block, and all their outputs are 0.

    Preparing a forecast or a plan runs the components, and a check must do that without running a stranger's code.
    """
    before = _MAY_LOAD.set(False)
    try:
        yield
    finally:
        _MAY_LOAD.reset(before)


class RunningFmu:
    """An FMU with its start values. It is loaded by `start`, so making one, or a copy of one, runs no code."""

    def __init__(self, description: Description, name: str, start_values: Sequence[Assignment]) -> None:
        self.description, self._name, self._start_values = description, name, start_values
        self.time_s = 0.0
        self.warnings: list[Any] = [0, ""]  # how many it has logged, and the first
        self._saved: bytes | None = None  # the state to go on from, until it is started
        self._fmu: Any = None
        self._folder: Unpacked | None = None
        self._log = collections.deque[str](maxlen=_LINES_KEPT)
        self._status = 0  # of the call that failed

    @property
    def has_begun(self) -> bool:
        return self._fmu is not None or self._saved is not None

    def start(self, inputs: Iterable[Assignment]) -> None:
        """Load and initialise it, with the inputs of its first step."""
        description = self.description
        if not _MAY_LOAD.get():
            return
        if description.is_one_per_process and _ONLY_INSTANCES.setdefault(description.token, self) is not self:
            raise DeviceError(f"{description.name} allows one instance in a process, and another is running")
        with self._calling():
            fmu = self._fmu = self._instantiated()
            if description.version == 2:
                fmu.setupExperiment(startTime=0.0)
            self._set(self._start_values)
            fmu.enterInitializationMode()
            self._set(inputs)
            fmu.exitInitializationMode()
            if self._saved is not None:
                state = fmu.deserializeFMUState(self._saved)
                fmu.setFMUState(state)
                fmu.freeFMUState(state)
                self._saved = None

    def advance(self, inputs: Sequence[Assignment], step_s: float) -> None:
        if not _MAY_LOAD.get():
            return
        if self._fmu is None:
            self.start(inputs)
        self._log.clear()
        with self._calling():
            self._set(inputs)
            if outcome := self._fmu.doStep(self.time_s, step_s):  # only FMI 3 has one
                _, terminates, is_early, _ = outcome
                if terminates or is_early:
                    raise RuntimeError("asked to end the simulation" if terminates else "did not finish its step")
        self.time_s += step_s

    def get(self, variables: Iterable[Variable]) -> list[float]:
        if not _MAY_LOAD.get():
            return [0.0 for _ in variables]
        with self._calling():
            return [float(getattr(self._fmu, f"get{v.type}")([v.reference])[0]) for v in variables]

    def saved(self) -> dict[str, Any]:
        """Its state, as plain data for `restore`. The description must say that it can save that."""
        state = self._saved
        if self._fmu is not None:
            with self._calling():
                pointer = self._fmu.getFMUState()
                state = self._fmu.serializeFMUState(pointer)
                self._fmu.freeFMUState(pointer)
        return {"state": None if state is None else state.hex(), "time_s": self.time_s, "warnings": list(self.warnings)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.free()
        self._saved = None if saved["state"] is None else bytes.fromhex(saved["state"])
        self.time_s, self.warnings = saved["time_s"], saved["warnings"]

    def __deepcopy__(self, memo: object) -> Self:
        description = self.description
        if not description.saves_state or description.is_one_per_process:
            reason = "allows one instance in a process" if description.saves_state else "cannot save its state"
            problem = f"Each outage starts from a copy of the FMU, and {description.name} {reason}"
            raise InputError(InputIssue(problem, "Export it so that it can be copied, or run single outages as events"))
        other = type(self)(description, self._name, self._start_values)
        other.restore(self.saved())
        return other

    def free(self) -> None:
        """End the instance and unload the binary. The standard forbids the first after an error, both if fatal."""
        fmu, self._fmu = self._fmu, None
        if fmu is not None and self._status != _FATAL:
            with contextlib.suppress(DeviceError), self._calling():  # its results are complete, or another error counts
                try:
                    if self._status <= _DISCARD:
                        fmu.terminate()
                finally:
                    fmu.freeInstance()
        if _ONLY_INSTANCES.get(self.description.token) is self:
            del _ONLY_INSTANCES[self.description.token]
        self._folder = None

    __del__ = free

    def _instantiated(self) -> Any:
        import fmpy.fmi2
        import fmpy.fmi3

        description = self.description
        folder = self._folder = unpacked(description)
        kind = fmpy.fmi2.FMU2Slave if description.version == 2 else fmpy.fmi3.FMU3Slave
        with contextlib.chdir(os.getcwd()):  # FMPy stays in the binary's folder if it cannot load that
            fmu = kind(
                guid=description.token,
                modelIdentifier=description.identifier,
                unzipDirectory=folder.name,
                instanceName=self._name,
            )
        # With logging off, an FMU need not say why it fails.
        with folder.own_modules():
            if description.version == 2:
                fmu.instantiate(callbacks=_fmi2_callbacks(), loggingOn=True)
            else:
                fmu.instantiate(logMessage=lambda _, status, category, text: _take(status, text), loggingOn=True)
        return fmu

    def _set(self, assignments: Iterable[Assignment]) -> None:
        for variable, values in assignments:
            getattr(self._fmu, f"set{variable.type}")([variable.reference], values)

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        """Calls to the FMU, whose messages are kept. A failure becomes a DeviceError that shows them."""
        before = _CALLED.set(self)
        try:
            yield
        except Exception as error:  # FMPy raises plain exceptions
            raise DeviceError(self._explained(error)) from None
        finally:
            _CALLED.reset(before)

    def _explained(self, error: Exception) -> str:
        what = str(error) if isinstance(error, RuntimeError) else f"could not be run: {error}"
        if status := getattr(error, "status", 0):
            self._status, function = status, vars(error)["function"]
            what = f"returned '{_status_name(status)}' from {function}"
            if status == _DISCARD and function.endswith("DoStep"):
                what = "discarded the step"
                with contextlib.suppress(Exception):
                    if self.description.version == 2 and self._fmu.getBooleanStatus(_FMI2_TERMINATED):
                        what += ", and asked to end the simulation"
        log = "".join(f"\n  {line}" for line in self._log)
        told = f"Its log ends:{log}" if log else "It logged nothing."
        return f"{self.description.name} {what.rstrip('.')} (at {self.time_s:,.0f} s of its own time). {told}"


def _status_name(status: int) -> str:
    return _STATUSES[status] if 0 <= status < len(_STATUSES) else str(status)


def _take(status: int, message: bytes | None) -> None:
    """Give a message to the FMU that is being called."""
    text = (message or b"").decode(errors="replace").strip()
    if not (running := _CALLED.get()):  # it is from an FMU that the user's own program runs through FMPy
        print(f"[{_status_name(status).upper()}] {text}")
        return
    running._log.append(f"[{_status_name(status)}] {text}")
    if status >= _WARNING:
        running.warnings = [running.warnings[0] + 1, running.warnings[1] or text]


def _fmi2_callbacks() -> Any:
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = _fmi2_logger()
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    with contextlib.suppress(OSError):  # the proxy fills in a message's printf arguments. Some platforms lack it
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


@functools.cache
def _fmi2_logger() -> Any:
    """FMPy's proxy sends the messages of all instances to the logger that it got last. So there is one, for ever."""
    from fmpy.fmi2 import fmi2CallbackLoggerTYPE

    return fmi2CallbackLoggerTYPE(lambda environment, name, status, category, text: _take(status, text))
