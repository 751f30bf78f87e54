"""Discrete-time co-simulation of distribution grids with storage."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# Run from a checkout, this folder hides the installed one, which alone holds components, controllers and scenarios.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from cosim.engine.clock import Clock
    from cosim.engine.device import Component, Controller
    from cosim.engine.fields import Varying, forecast, random, reads, request, signal, state, writes
    from cosim.engine.jit import compiled
    from cosim.errors import CosimError, InputError, SimulationError
    from cosim.results.comparison import compare
    from cosim.results.report import figures, report
    from cosim.results.results import Results
    from cosim.results.run_file import open_results
    from cosim.scenario.loading import load
    from cosim.scenario.schema import Scenario
    from cosim.series.reading import read_series
    from cosim.series.weather import read_weather
    from cosim.simulation import Simulation, run
    from cosim.studies.scheduling import schedule
    from cosim.studies.sizing import size
    from cosim.studies.validation import validate

# Imported when first used, so that `cosim --help` is quick.
_HOMES = {
    "engine.clock": ("Clock",),
    "engine.device": ("Component", "Controller"),
    "engine.fields": ("Varying", "forecast", "random", "reads", "request", "signal", "state", "writes"),
    "engine.jit": ("compiled",),
    "errors": ("CosimError", "InputError", "SimulationError"),
    "results.comparison": ("compare",),
    "results.report": ("figures", "report"),
    "results.results": ("Results",),
    "results.run_file": ("open_results",),
    "scenario.loading": ("load",),
    "scenario.schema": ("Scenario",),
    "series.reading": ("read_series",),
    "series.weather": ("read_weather",),
    "simulation": ("Simulation", "run"),
    "studies.scheduling": ("schedule",),
    "studies.sizing": ("size",),
    "studies.validation": ("validate",),
}

__all__ = [
    "Clock",
    "Component",
    "Controller",
    "CosimError",
    "InputError",
    "Results",
    "Scenario",
    "Simulation",
    "SimulationError",
    "Varying",
    "compare",
    "compiled",
    "figures",
    "forecast",
    "load",
    "open_results",
    "random",
    "read_series",
    "read_weather",
    "reads",
    "report",
    "request",
    "run",
    "schedule",
    "signal",
    "size",
    "state",
    "validate",
    "writes",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"cosim.{home}"), name)
    raise AttributeError(f"module 'cosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
