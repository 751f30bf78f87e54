"""The time of the step that is being computed, as devices see it."""

import ctypes


class Clock(ctypes.Structure):
    """Passed to every hook. The calendar fields are local time at the start of the step."""

    step: int  # from 0
    step_h: float  # the step's length
    time_s: int  # since 1970 UTC
    hour: float  # 0 <= hour < 24; 6.5 is 06:30
    weekday: int  # Monday is 0
    month: int  # January is 1
    # The engine's own:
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
