"""Discrete-time co-simulation of distribution grids with storage.

A scenario describes a network, its devices, their controllers and the time to run them for. It is a YAML file, the
name of a bundled scenario (`cosim list` shows them), or a dict that is laid out like the file.

- Scenarios: `load`, `Scenario`, `read_series`, `read_weather`.
- Runs: `run`, or `Simulation` to go step by step. They give `Results`, which `open_results` reads from a file.
- Studies: `compare`, `schedule`, `size`, `hosting`, `validate`, `resilience`.
- Pages and charts: `report`, `figures`.
- Your own devices: `Component` and `Controller`, with `signal`, `state`, `request`, `reads`, `writes`, `forecast`,
  `random`, `Varying`, `Clock` and `compiled`. `cosim.testing` tests them.
- Errors: `CosimError`, and its kinds `InputError` and `SimulationError`.

Every name ends in its unit, such as `_kw`. A device's power is positive when it draws from its bus.

Examples
--------
>>> import cosim
>>> site = {
...     "time": {"start": "2023-01-01", "duration": "1d"},
...     "components": {
...         "shop": {"type": "load", "p_kw": 10},
...         "roof": {"type": "pv", "rated_kw": 8, "profile": 0.5},
...     },
... }
>>> float(cosim.run(site).summary["import_kwh"])
144.0
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from cosim import notebook

# Run from a checkout, this folder hides the installed one, which alone holds components, controllers and scenarios.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from cosim.device import Component, Controller
    from cosim.device.fields import Varying, forecast, random, reads, request, signal, state, writes
    from cosim.errors import CosimError, InputError, SimulationError
    from cosim.jit import Clock, compiled
    from cosim.reporting.reports import figures, report
    from cosim.results import Results, open_results
    from cosim.scenario.loading import load
    from cosim.scenario.schema import Scenario
    from cosim.series.tables import read_series
    from cosim.series.weather import read_weather
    from cosim.simulation import Simulation, run
    from cosim.studies.comparison import compare
    from cosim.studies.hosting import hosting
    from cosim.studies.resilience import resilience
    from cosim.studies.schedule import schedule
    from cosim.studies.sizing import size
    from cosim.studies.validation import validate

# Imported when first used, so that `cosim --help` is quick.
_HOMES = {
    "jit": ("Clock", "compiled"),
    "device": ("Component", "Controller"),
    "device.fields": ("Varying", "forecast", "random", "reads", "request", "signal", "state", "writes"),
    "errors": ("CosimError", "InputError", "SimulationError"),
    "studies.comparison": ("compare",),
    "reporting.reports": ("figures", "report"),
    "results": ("Results", "open_results"),
    "scenario.loading": ("load",),
    "scenario.schema": ("Scenario",),
    "series.tables": ("read_series",),
    "series.weather": ("read_weather",),
    "simulation": ("Simulation", "run"),
    "studies.hosting": ("hosting",),
    "studies.resilience": ("resilience",),
    "studies.schedule": ("schedule",),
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
    "hosting",
    "load",
    "open_results",
    "random",
    "read_series",
    "read_weather",
    "reads",
    "report",
    "request",
    "resilience",
    "run",
    "schedule",
    "signal",
    "size",
    "state",
    "validate",
    "writes",
]

notebook.Reportable._reports = lambda: importlib.import_module("cosim.reporting.reports")


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"cosim.{home}"), name)
    raise AttributeError(f"module 'cosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
