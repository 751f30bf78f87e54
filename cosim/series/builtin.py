"""The series that a scenario can name without a file."""

import importlib.util
from pathlib import Path

import numpy as np

from cosim.errors import Fault, InputError
from cosim.series.record import Record, even_edges
from cosim.timeline import HOUR_S

BUILTINS = {
    "ieee-rts": "Hourly load of the IEEE Reliability Test System (1979), per unit of its peak.",
    "tmy3-greensboro": "Typical weather year of Greensboro, North Carolina (36.1 N).",
    "tmy3-sand-point": "Typical weather year of Sand Point, Alaska (55.3 N): windy and dull.",
}

_PVLIB_FILES = {"tmy3-greensboro": "723170TYA.CSV", "tmy3-sand-point": "703165TY.csv"}

# IEEE Reliability Test System, IEEE Transactions on Power Apparatus and Systems 98(6), 1979, Tables 1 to 3.
_WEEK_PERCENT_OF_YEAR = (
    86.2, 90.0, 87.8, 83.4, 88.0, 84.1, 83.2, 80.6, 74.0, 73.7, 71.5, 72.7, 70.4,
    75.0, 72.1, 80.0, 75.4, 83.7, 87.0, 88.0, 85.6, 81.1, 90.0, 88.7, 89.6, 86.1,
    75.5, 81.6, 80.1, 88.0, 72.2, 77.6, 80.0, 72.9, 72.6, 70.5, 78.0, 69.5, 72.4,
    72.4, 74.3, 74.4, 80.0, 88.1, 88.5, 90.9, 94.0, 89.0, 94.2, 97.0, 100.0, 95.2,
)  # fmt: skip
_DAY_PERCENT_OF_WEEK = (93, 100, 98, 96, 94, 77, 75)  # from Monday
_HOUR_PERCENT_OF_DAY = {  # weekdays, then weekends
    "winter": (
        (67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63),
        (78, 72, 68, 66, 64, 65, 66, 70, 80, 88, 90, 91, 90, 88, 87, 87, 91, 100, 99, 97, 94, 92, 87, 81),
    ),
    "summer": (
        (64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93, 87, 72),
        (74, 70, 66, 65, 64, 62, 62, 66, 81, 86, 91, 93, 93, 92, 91, 91, 92, 94, 95, 95, 100, 93, 88, 80),
    ),
    "spring_fall": (
        (63, 62, 60, 58, 59, 65, 72, 85, 95, 99, 100, 99, 93, 92, 90, 88, 90, 92, 96, 98, 96, 90, 80, 70),
        (75, 73, 69, 66, 65, 65, 68, 74, 83, 89, 92, 94, 91, 90, 90, 86, 85, 88, 92, 100, 97, 95, 90, 85),
    ),
}


def weather_file(name: str) -> Path | None:
    """The file in pvlib's data behind a built-in name, found without importing pvlib, which takes a second."""
    if name not in _PVLIB_FILES:
        return None
    package = importlib.util.find_spec("pvlib")
    path = Path(package.origin).parent / "data" / _PVLIB_FILES[name] if package and package.origin else None
    if path is None or not path.is_file():
        problem = f"{name} is read from pvlib's data, and this installation lacks {_PVLIB_FILES[name]}"
        raise InputError(Fault(problem, "Install pvlib again, or give a weather file of your own", field="builtin"))
    return path


def reliability_test_load() -> Record:
    """52 weeks of hours from a Monday."""
    days = [
        week_percent * day_percent * np.array(_HOUR_PERCENT_OF_DAY[_season(week)][weekday >= 5])
        for week, week_percent in enumerate(_WEEK_PERCENT_OF_YEAR, start=1)
        for weekday, day_percent in enumerate(_DAY_PERCENT_OF_WEEK)
    ]
    load = np.concatenate(days) / 100**3
    return Record("ieee-rts", even_edges(0, HOUR_S, len(load)), {"load": load}, {"load": "pu"}, rule="iso_weeks")


def _season(week: int) -> str:
    if week <= 8 or week >= 44:
        return "winter"
    return "summer" if 18 <= week <= 30 else "spring_fall"
