"""What a component promises by naming a `role`, and the running totals to which devices add their figures."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Floats
from cosim.notes import Note
from cosim.timeline import Calendar, Timeline

LOAD = "load"
SOURCE = "source"
STORAGE = "storage"
GENERATOR = "generator"
GRID = "grid"


class Storage(Protocol):
    """The configuration of a component whose role is STORAGE."""

    bus: int | str | None
    power_kw: float
    energy_kwh: float
    soc_initial: float
    soc_min: float
    soc_max: float
    charge_efficiency: float
    discharge_efficiency: float
    self_discharge_per_day: float

    @property
    def most_discharge_kw(self) -> float:
        """At the terminals."""
        ...

    def stage_limits(self) -> list[tuple[float, float]]:
        """(until_soc, most charging power in kW) of each stage, within the power rating; the last ends at 1."""
        ...


# The signals, requests, parameters and methods that islands, the summary and studies take for granted.
NEEDS = {
    LOAD: ("demand_kw", "unserved_kw", "limit_kw", "priority"),
    SOURCE: ("available_kw", "generation_kw", "limit_kw", "rated_kw"),
    STORAGE: (
        *("soc", "stored_kwh", "capacity_kwh", "capacity_share", "charge_limit_kw", "discharge_limit_kw", "request_kw"),
        *(*Storage.__annotations__, "most_discharge_kw", "stage_limits"),
    ),
    GENERATOR: (
        "generation_kw",
        "running",
        "lowest_kw",
        "available_kw",
        "must_run",
        "idling",
        "request_kw",
        "p_max_kw",
    ),
    GRID: ("import_kw", "price_per_kwh", "export_price_per_kwh", "connected"),
}


def is_flexible(device: Any) -> bool:
    """Whether a component is a load that can draw earlier or later, so that its demand depends on its past.

    It offers as `demand_kw` what it would draw if left alone, and controllers add their `shift_kw` to that. At the end
    of the step it corrects `demand_kw` to what was drawn or lost for good, and has the correction in `shifted_kw`.
    """
    return bool(device.role == LOAD and {"shift_kw", "shifted_kw"} <= device.declared.keys())


def tally_energy(role: str, signals: Mapping[str, Floats], totals: "Totals") -> None:
    """A component's terms in the system's energy balance. The system's demand has all loads' `demand_kw` already."""
    if role == LOAD:
        demand_kw = signals["demand_kw"]
        totals.integrate("demand_kwh", demand_kw)
        totals.integrate("unserved_kwh", signals["unserved_kw"])
        if demand_kw.min() < 0:  # it feeds in, and what an outage or an island holds back never reaches the bus
            held_back_kw = np.maximum(signals["p_kw"] - demand_kw, 0)
            totals.integrate("demand_kwh", held_back_kw, shared=True)
            totals.integrate("curtailed_kwh", held_back_kw, shared=True)
    elif role == SOURCE:
        available_kw, generation_kw = signals["available_kw"], signals["generation_kw"]
        totals.integrate("generation_kwh", generation_kw, shared=True)
        totals.integrate("curtailed_kwh", np.maximum(available_kw - generation_kw, 0), shared=True)
        if available_kw.min() < 0:  # a metered plant draws a little at night
            totals.integrate("demand_kwh", np.maximum(signals["p_kw"], 0), shared=True)
    elif role == STORAGE:
        charged_kw = np.maximum(p_kw := signals["p_kw"], 0)
        totals.integrate("charged_kwh", charged_kw, shared=True)
        totals.integrate("discharged_kwh", charged_kw - p_kw, shared=True)
        totals.last("soc_final", signals["soc"])
    elif role == GENERATOR:
        totals.integrate("generation_kwh", signals["generation_kw"], shared=True)


class Totals:
    """The summary's figures so far. They are gathered from all signals, recorded or not, a chunk of steps at a time.

    A step that was not solved is NaN, and adds nothing. A key that starts with `_` stays out of the summary.
    """

    calendar: Calendar  # of the chunk
    signals: Mapping[str, Floats]  # of all devices in the chunk, by their full names
    weights: Floats | None = None  # how many steps of the year each step stands for; None is one each

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.step_h, self.timezone = timeline, timeline.step_h, timeline.timezone
        self.figures: dict[str, float] = {}
        self.notes: list[Note] = []
        self.tables: dict[str, NDArray[Any]] = {}  # made at the end of the run, and kept in its results by their paths
        self._prefix = self._place = ""

    def of(self, device: str, place: str = "") -> "Totals":
        """The same figures, with keys under a device's name, and notes at its place in the scenario."""
        return self._but(_prefix=f"{device}.", _place=place)

    def note(self, code: str, text: str, remedy: str = "", *, place: str = "") -> None:
        """Tell the user what the figures show. Call it at the end of the run: a checkpoint keeps only the figures."""
        self.notes.append(Note(code, text, remedy, place or self._place))

    def within(self, steps: slice) -> "Totals":
        """The same figures, for the values of some of the chunk's steps."""
        return self if self.weights is None else self._but(weights=self.weights[steps])

    def own(self) -> dict[str, float]:
        """The figures of the device that these totals are `of`, without its name in the keys."""
        start = len(self._prefix)
        return {key[start:]: value for key, value in self.figures.items() if key.startswith(self._prefix)}

    def key(self, key: str) -> str:
        """The name in `figures` of one of the device's own keys."""
        return self._prefix + key

    def __getitem__(self, key: str) -> float:
        return self.figures[self._prefix + key]

    def add(self, key: str, amount: float, *, shared: bool = False) -> None:
        """Add an amount to a figure. `shared` adds it to the whole system's figure of that name too."""
        for name in {self._prefix + key, key} if shared else (self._prefix + key,):
            self.figures[name] = self.figures.get(name, 0.0) + amount

    def count(self, key: str, per_step: Floats | Bools, *, shared: bool = False) -> None:
        """Add the sum over the chunk's steps."""
        self.add(key, self.weighted(per_step), shared=shared)

    def integrate(self, key: str, per_hour: Floats | Bools, *, shared: bool = False) -> None:
        """Add the integral over time: kW gives kWh, and a condition gives hours."""
        self.add(key, self.weighted(per_hour) * self.step_h, shared=shared)

    def weighted(self, values: Floats | Bools) -> float:
        terms = values if self.weights is None else values * self.weights
        total = float(np.count_nonzero(terms) if terms.dtype == bool else terms.sum())
        return float(np.nansum(terms)) if math.isnan(total) else total

    def highest(self, key: str, values: Floats) -> None:
        self._extreme(key, values, np.fmax)

    def lowest(self, key: str, values: Floats) -> None:
        self._extreme(key, values, np.fmin)

    def last(self, key: str, values: Floats) -> None:
        self.figures[self._prefix + key] = float(values[-1])

    def _but(self, **changes: object) -> "Totals":
        other = object.__new__(Totals)
        vars(other).update(vars(self), **changes)
        return other

    def _extreme(self, key: str, values: Floats, choose: np.ufunc) -> None:
        counted = values if self.weights is None else values[self.weights > 0]
        found = float(choose.reduce(counted, initial=self.figures.get(self._prefix + key, math.nan)))
        if not math.isnan(found):
            self.figures[self._prefix + key] = found
