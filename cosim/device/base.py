"""What components and controllers share."""

import functools
import itertools
import string
from collections.abc import Mapping
from typing import ClassVar

from pydantic import ConfigDict, Field

from cosim.arrays import Floats
from cosim.device.declaring import Declaring
from cosim.device.fields import Declared
from cosim.device.roles import Totals
from cosim.device.setup import Setup
from cosim.errors import InputError, InputIssue, suggest


class Device(Declaring):
    """What components and controllers share."""

    model_config = ConfigDict(defer_build=True)
    declared: ClassVar[dict[str, Declared]]

    type: str = Field("", description="A built-in type, or `file.py:Class` or `package.module:Class` for your own.")

    def prepare(self, setup: Setup) -> None:
        """Set the device up: derive constants, set the initial state, feed series.

        It runs in Python, once before each run. Attributes that it sets are there for the hooks that are not compiled.

        Parameters
        ----------
        setup : Setup
            Gives a parameter's value at each step (``setup.values``), and makes a field follow an array
            (``setup.feed``).
        """

    def labels(self) -> dict[str, list[str]]:
        """For a signal that numbers some cases: the name of each case, from 0."""
        return {}

    def tally(self, signals: Mapping[str, Floats], totals: Totals) -> None:
        """For each chunk of steps, in Python: add this device's signals to the summary."""

    def summarise(self, totals: Totals) -> None:
        """At the end, in Python: add the figures that need the whole run."""

    def _tallied(self) -> tuple[str, ...]:
        """Its parameters and states that `tally` can see, though they are not recorded."""
        return ()

    def _limits_at_grid(self) -> dict[str, float]:
        """Its parameters that limit the exchange with the grid, each with 1 for import or -1 for export."""
        return {}


def is_fmu(device: object) -> bool:
    """Whether a device runs an FMU. That advances once a step, and keeps its state outside the state vector."""
    return getattr(type(device), "is_fmu", False) is True


@functools.lru_cache(maxsize=1024)
def _keys_in(path: str) -> tuple[str, ...]:
    return tuple(key for _, key, _, _ in string.Formatter().parse(path) if key)


def signal_names(path: str, name: str, config: Device) -> list[str]:
    """The signals that a path such as `{target}.soc` names, for the device with this name and these parameters.

    There are none if a parameter in the path is None, and several if one is a list.
    """
    path = path.replace("{name}", name)
    if not (keys := _keys_in(path)):
        return [path.format()]
    for key in keys:
        if not hasattr(config, key):
            raise InputError(
                InputIssue(f"The path '{path}' names no parameter", suggest(key, type(config).model_fields))
            )
    values = [getattr(config, key) for key in keys]
    choices = [[] if v is None else dict.fromkeys(v) if isinstance(v, list) else [v] for v in values]
    return [path.format(**dict(zip(keys, choice, strict=True))) for choice in itertools.product(*choices)]
