"""Load shapes, as values that repeat at a steady interval."""

import math
from typing import NamedTuple

import numpy as np

from cosim import cache
from cosim.arrays import Floats
from cosim.network.opendss.circuit import Circuit, Record, refused
from cosim.timeline import DAY_S

_HOUR_S, _LONGEST_S = 3600, 366 * DAY_S
_MOST_POINTS = 40_000_000


class Repeating(NamedTuple):
    """Value k holds over interval k. OpenDSS puts the same value at that interval's end."""

    interval_s: float
    values: Floats

    @classmethod
    def steady(cls, value: float) -> "Repeating":
        return cls(DAY_S, np.array([value], float))

    def times(self, factor: float) -> "Repeating":
        return Repeating(self.interval_s, self.values * factor)


class ShapeLibrary:
    """Reads the script's shapes, and keeps those that the network uses, as `Native.of` takes them."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.kept: dict[str, tuple[float, Floats, bool]] = {}
        self._first: dict[str, str] = {}  # names, by the digest of their values

    def followed(self, element: Record, prefix: str = "") -> str:
        """The name of the element's yearly shape, else of its daily one, else nothing."""
        return str(element[f"{prefix}yearly"] or element[f"{prefix}daily"] or "").lower()

    def read(self, kind: str, name: str, key: str) -> Repeating:
        """One array of a `loadshape` or a `tshape`."""
        shape = self.circuit.described[kind][name]
        values, interval_s = np.asarray(shape[key], float), round(shape["sinterval"], 6)
        times_s = np.round(_HOUR_S * np.asarray(shape["hour"] if not interval_s else [], float))
        has_times = times_s.shape == values.shape and (np.diff(times_s) >= 0).all() and times_s.min(initial=0) >= 0
        has_times = has_times and 0 < times_s.max(initial=0) <= _MOST_POINTS
        if not (values.size and np.isfinite(values).all() and (interval_s > 0 or has_times)):
            remedy = "Give it numbers, with an interval or with hours that rise"
            raise refused(f"{kind}.{name} has no usable points", remedy)
        if interval_s:
            return Repeating(interval_s, values)
        interval_s = math.gcd(_HOUR_S, *times_s.astype(int).tolist())
        ends_s = np.arange(interval_s, times_s[-1] + 1, interval_s)
        if shape.get("interpolation") == "edge":
            return Repeating(interval_s, values[np.searchsorted(times_s, ends_s, "right") - 1])
        return Repeating(interval_s, np.interp(ends_s, np.append(0, times_s), np.append(values[-1], values)))

    def keep(self, name: str, shape: Repeating) -> str:
        fits_a_day = DAY_S % round(shape.interval_s * len(shape.values), 3) == 0
        self.kept[name] = shape.interval_s, shape.values, not fits_a_day
        return name

    def number_or_series(self, name: str, shape: Repeating) -> float | str:
        """For a key of a device's entry. Devices with the same values share the first one's series."""
        if np.ptp(shape.values) == 0:
            return float(shape.values[0])
        return self.keep(self._first.setdefault(cache.digest(shape.interval_s, shape.values.round(12)), name), shape)


def aligned(*shapes: Repeating) -> tuple[float, list[Floats]]:
    """One interval, and each shape's values on it until they all repeat together, or for a year."""
    varying = [shape for shape in shapes if len(shape.values) > 1] or shapes
    interval_ms = math.gcd(*(round(1000 * shape.interval_s) for shape in varying))
    periods_ms = [round(1000 * shape.interval_s) * len(shape.values) for shape in varying]
    count = min(math.lcm(*periods_ms), max(1000 * _LONGEST_S, *periods_ms)) // interval_ms
    if count > _MOST_POINTS:
        raise refused("its shapes have no interval in common", "Give them the same interval")
    starts_ms = np.arange(count) * interval_ms
    return interval_ms / 1000, [s.values[starts_ms // round(1000 * s.interval_s) % len(s.values)] for s in shapes]
