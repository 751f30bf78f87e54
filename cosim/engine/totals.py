"""The summary's running figures, gathered chunk by chunk from all signals, whichever are recorded."""

import math

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.notes import Note
from cosim.timeline import Calendar, Timeline


class Totals:
    """A step that was not solved is NaN, and adds nothing. A key that starts with `_` stays out of the summary."""

    calendar: Calendar  # of the chunk
    weights: Floats | None = None  # how many steps of the year each step stands for; None is one each

    def __init__(self, timeline: Timeline) -> None:
        self.step_h, self.timezone = timeline.step_h, timeline.timezone
        self.figures: dict[str, float] = {}
        self.notes: list[Note] = []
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
        start = len(self._prefix)
        return {key[start:]: value for key, value in self.figures.items() if key.startswith(self._prefix)}

    def __getitem__(self, key: str) -> float:
        return self.figures[self._prefix + key]

    def add(self, key: str, amount: float, *, shared: bool = False) -> None:
        """`shared` adds it to the whole system's figure of that name too."""
        for name in {self._prefix + key, key} if shared else (self._prefix + key,):
            self.figures[name] = self.figures.get(name, 0.0) + amount

    def count(self, key: str, per_step: Floats | Bools, *, shared: bool = False) -> None:
        self.add(key, self.weighted(per_step), shared=shared)

    def integrate(self, key: str, per_hour: Floats | Bools, *, shared: bool = False) -> None:
        """kW gives kWh, and a condition gives hours."""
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
