"""What a kernel is written with: the `compiled` mark, the clock, and calls by address.

A kernel is a function that runs as machine code. Each one that is called from outside takes (its data, the clock).
"""

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class Clock(ctypes.Structure):
    """The time of the step that is being computed. The engine passes it to every hook of a device.

    A hook reads the clock and must not change it. The calendar attributes are local time at the start of the step.

    Attributes
    ----------
    step : int
        The number of the step, from 0.
    step_h : float
        The length of the step, in hours.
    time_s : int
        The start of the step, in seconds since 1970-01-01 00:00 UTC.
    hour : float
        The time of day, with 0 <= hour < 24. For example, 6.5 is 06:30.
    weekday : int
        From 0 for Monday to 6 for Sunday.
    month : int
        From 1 for January to 12.

    Examples
    --------
    >>> import cosim
    >>> def is_evening_peak(clock):
    ...     return clock.weekday < 5 and 17 <= clock.hour < 21
    >>> is_evening_peak(cosim.Clock(weekday=0, hour=18.5))
    True
    """

    step: int
    step_h: float
    time_s: int
    hour: float
    weekday: int
    month: int
    # For the engine alone:
    passes: int  # how often the network has been solved again within this step
    column: int  # where the step lies in the chunk that is being recorded

    _fields_ = (
        ("step", ctypes.c_int64),
        ("step_h", ctypes.c_double),
        ("time_s", ctypes.c_int64),
        ("hour", ctypes.c_double),
        ("weekday", ctypes.c_int64),
        ("month", ctypes.c_int64),
        ("passes", ctypes.c_int64),
        ("column", ctypes.c_int64),
    )


def compiled(function: F) -> F:
    """Mark a device's hook, or a function that such a hook calls, to run as machine code.

    numba compiles the hook when a simulation first needs it, and the machine code is cached on disk. The function may
    use only numbers, arrays and other compiled functions. If it uses more, making the simulation raises an
    `InputError`. With the environment variable ``NUMBA_DISABLE_JIT=1`` nothing is compiled, which helps debugging.

    Parameters
    ----------
    function : callable
        A hook, such as a controller's ``control``, or a plain function.

    Returns
    -------
    callable
        The same function. Called from Python, it runs as plain Python.

    Examples
    --------
    >>> import cosim
    >>> class NightCharging(cosim.Controller):
    ...     request_kw = cosim.writes("{target}.request_kw")
    ...
    ...     @cosim.compiled
    ...     def control(self, clock):
    ...         self.request_kw = 5.0 if clock.hour < 6 else 0.0
    """
    function.is_compiled = True  # type: ignore[attr-defined]
    return function


def is_compiled(function: object) -> bool:
    return getattr(function, "is_compiled", False) is True


def call(address: int, data: int, clock: Clock) -> bool:
    """In compiled code, call a kernel by its address. False if it raised an exception. `compiler` has its code."""
    raise RuntimeError("Addresses are handed out only when the JIT is on")
