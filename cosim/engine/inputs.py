"""What a scenario reads from outside: its series and its network. Simulations of its variants share them."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.device import Setup
from cosim.device.review import Review
from cosim.errors import under
from cosim.network.model import Network, SingleBus
from cosim.network.native import Native, native_of
from cosim.series.repeating import repeated
from cosim.series.spec import SeriesSpec
from cosim.series.store import UNNAMED, SeriesStore
from cosim.series.windows import Window
from cosim.spec import Scaled

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

T = TypeVar("T")
_MOST_REMEMBERED = 256


class Inputs:
    """A scenario's timeline, series and network. Each is read when first needed, and only once."""

    def __init__(self, scenario: "Scenario") -> None:
        self.timeline = scenario.time.timeline()
        self.series = SeriesStore(scenario.series, self.timeline)
        self._source = scenario.network.opening()
        self._remembered: dict[Hashable, Any] = {}
        self._files: dict[str, bytes] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "network": self.network, "_remembered": {}}

    @cached_property
    def network(self) -> Network:
        if not self._source:
            return SingleBus()
        from cosim.network.sources import open_network

        with under(f"network.{next(iter(self._source))}"):
            return open_network(**self._source)

    def file(self, path: str) -> bytes:
        """A device's file, such as an FMU. All of a study's runs get the same content, on any machine."""
        if path not in self._files:
            self._files[path] = Path(path).read_bytes()
        return self._files[path]

    @property
    def hashes(self) -> dict[str, str]:
        """Of the content of the network and of each series."""
        return {"network": self.network.digest} | {f"series.{n}": self.series.digest(n) for n in self.series.specs}

    def serving(self, scenario: "Scenario") -> "Inputs":
        """Inputs for another scenario: these, if it reads the same data, or else new ones that share what they can."""
        same_network = _same(self._source, scenario.network.opening())
        same_series = self.timeline == scenario.time.timeline() and _same(self.series.specs, scenario.series)
        if same_network and same_series:
            return self
        other = Inputs(scenario)
        other._files = self._files
        if same_network:
            other.network = self.network
        if same_series:
            other.series = self.series
        elif self.timeline == other.timeline:
            kept = [name for name, spec in self.series.specs.items() if _equal(spec, scenario.series.get(name))]
            other.series.take_over(self.series, kept)
        return other

    def values(self, given: Any, unit: str | None = None) -> Floats:
        """One value for each step, from a number, a series' name, a scaled series or a pandas Series."""
        scaled = given if isinstance(given, Scaled) else None
        source, unit_factor = (scaled.series, scaled.unit_factor) if scaled else (given, 1.0)
        if isinstance(source, pd.Series):
            values: Floats = self.unnamed_store(source).values(UNNAMED, unit, unit_factor)
        elif isinstance(source, str) and source not in self.series.specs and source in self._native.shape_name:
            values = self.shape(source) * unit_factor
        elif isinstance(source, str):
            values = self.series.values(source, unit, unit_factor)
        else:
            values = np.broadcast_to(float(source) * unit_factor, self.timeline.steps)
        return values * scaled.scale if scaled and scaled.scale != 1 else values

    def shape(self, name: str) -> Floats:
        """One of the shapes that came with the network, at each step."""
        return self.remember(("shape", name, self.timeline), lambda: repeated(*self._native.shape(name), self.timeline))

    @property
    def _native(self) -> Native:
        return native_of(self.network)

    def share_of(self, window: Window) -> Floats:
        """How much of each step lies within a window of time."""
        key = ("share", *(tuple(values) for values in (window.hours, window.weekdays, window.months)))
        return self.remember(key, lambda: window.share(self.timeline))

    def finest_step_s(self) -> int:
        """The shortest interval of the data that has been read, or the run's step if that is shorter."""
        stores = (self.series, *(store for _, store in self._unnamed_stores()))
        profiles = self.network.profiles
        of_shapes = np.ceil(self._native.shape_interval_s).astype(int).tolist()
        return min(*(store.finest_step_s() for store in stores), *of_shapes, (profiles or self.timeline).step_s)

    def on_steps_of(self, step_s: int) -> "Inputs":
        """The same data on steps that divide the run's. No file is read again."""
        other, steps = copy.copy(self), self.timeline.steps * self.timeline.step_s // step_s
        other.timeline = replace(self.timeline, step_s=step_s, steps=steps)
        other.series = self.series.on(other.timeline)
        for series, store in self._unnamed_stores():
            other.remember_of(series, "store", partial(store.on, other.timeline))
        return other

    def _unnamed_stores(self) -> list[tuple[pd.Series, SeriesStore]]:
        return [kept for key, kept in self._remembered.items() if isinstance(key, tuple) and key[0] == "store"]

    def store_of(self, name: str, data: Any) -> SeriesStore:
        return SeriesStore({name: SeriesSpec.model_validate(data)}, self.timeline)

    def unnamed_store(self, series: pd.Series) -> SeriesStore:
        """The store for a pandas Series that is given as a parameter's value, and so has no name."""
        return self.remember_of(series, "store", lambda: self.store_of(UNNAMED, series))

    def remember_of(self, owner: object, what: str, make: Callable[[], T]) -> T:
        """Like `remember`, keyed by the identity of an object. The object is kept, so that its id stays its own."""
        return self.remember((what, id(owner)), lambda: (owner, make()))[1]

    def remember(self, key: Hashable, make: Callable[[], T]) -> T:
        """Cache the result of `make`, which must depend only on the key and these inputs. Old entries are dropped."""
        found: T = self._remembered.pop(key) if key in self._remembered else make()
        self._remembered[key] = found
        if len(self._remembered) > _MOST_REMEMBERED:
            del self._remembered[next(iter(self._remembered))]
        return found


class _HasInputs(Protocol):
    inputs: Inputs


def inputs_of(view: Setup | Review) -> Inputs:
    """For a built-in device: the network and the series, which the protocols of `cosim.device` do not show."""
    return cast(_HasInputs, view).inputs


def _same(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
    return ours.keys() == theirs.keys() and all(_equal(value, theirs[key]) for key, value in ours.items())


def _equal(one: Any, other: Any) -> bool:
    """Whether two entries name the same data. Tables in memory do so only if they are one object."""
    comparable = all(isinstance(x, str | tuple) or (isinstance(x, SeriesSpec) and x.data is None) for x in (one, other))
    return one is other or (comparable and one == other)
