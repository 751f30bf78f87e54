"""All that the author of a device sees: the base classes of components and controllers, and `Setup`.

A device class declares parameters (annotated, as in any pydantic model) and signals (see `fields`). An object of the
class is an immutable configuration. In a run the hooks get a "twin" of it as `self`: an object with the same
attributes, whose numbers lie in the state vector.

Users may rely on what docs/how-to/writing-a-*.md name. The rest serves the built-in types.
"""

from cosim.device.base import Device, is_fmu, signal_names
from cosim.device.component import Component, Entries
from cosim.device.controller import Controller, Forecast, signals_of
from cosim.device.setup import Setup

__all__ = ["Component", "Controller", "Device", "Entries", "Forecast", "Setup", "is_fmu", "signal_names", "signals_of"]
