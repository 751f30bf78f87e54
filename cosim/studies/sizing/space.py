"""The designs that a study may try, as a grid or as the image of the unit cube."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.formatting import setting
from cosim.scenario.sections.size import Follower, Range, SizeSpec
from cosim.studies.year_model import Parameters

_MAX_GRID_POINTS = 1_000_000
# Each end of a continuous range takes this share of the unit interval, so that a search can land on it exactly.
_END_SHARE = 0.02
_RANGE_DIGITS = 5


@dataclass(frozen=True)
class Axis:
    """One varied path, and the values that it may take."""

    path: str
    values: Range | tuple[Any, ...]

    @property
    def count(self) -> float:
        """The number of values. Infinite for a range without a step. A last, shorter step reaches `max`."""
        if not isinstance(self.values, Range):
            return len(self.values)
        span = _decimal(self.values.max) - _decimal(self.values.min)
        if self.values.step is None:
            return math.inf if span else 1
        return math.ceil(span / _decimal(self.values.step) - Decimal("1e-9")) + 1

    def nth(self, index: int) -> Any:
        if not isinstance(self.values, Range):
            return self.values[index]
        if index == self.count - 1:
            return _plain(self.values.max)
        return _plain(float(_decimal(self.values.min) + index * _decimal(self.values.step or 0)))

    def at(self, share: float) -> Any:
        """The value at a share, 0 to 1, of the way along."""
        count = self.count
        if math.isfinite(count) or not isinstance(self.values, Range):
            return self.nth(min(int(share * count), int(count) - 1))
        low, high = self.values.min, self.values.max
        value = low + (high - low) * (share - _END_SHARE) / (1 - 2 * _END_SHARE)
        rounded = round(float(value), _RANGE_DIGITS - math.ceil(math.log10(high - low)))
        return _plain(min(max(rounded, low), high))

    def share_of(self, value: Any) -> float:
        """A share at which `at` gives this value."""
        if not isinstance(self.values, Range):
            return (self.values.index(value) + 0.5) / self.count
        if self.count < math.inf:
            return float(math.ceil((value - self.values.min) / (self.values.step or 1) - 1e-9) + 0.5) / self.count
        return float(
            _END_SHARE + (1 - 2 * _END_SHARE) * (value - self.values.min) / (self.values.max - self.values.min)
        )

    def around(self, number: float) -> list[Any]:
        """Its values next below and next above a number within its ends. Just one, if it has the number itself."""
        if not isinstance(self.values, Range):
            return sorted({max(v for v in self.values if v <= number), min(v for v in self.values if v >= number)})
        if self.values.step is None:
            return [_plain(number)]
        place = (number - self.values.min) / self.values.step
        return sorted({self.nth(min(index, int(self.count) - 1)) for index in (math.floor(place), math.ceil(place))})

    def bound(self, value: Any) -> str | None:
        """`min` or `max`, if the value is an end of a range."""
        if not isinstance(self.values, Range) or self.count == 1:
            return None
        near = 1e-4 * (self.values.max - self.values.min) if self.values.step is None else 0.0
        return "min" if value <= self.values.min + near else "max" if value >= self.values.max - near else None


@dataclass(frozen=True)
class Space:
    """The designs of a study. The axes are sorted by path, so that the order of a scenario's entries changes nothing.

    A follower is a value that is a multiple of another. The `fixed` values are the same in every design.
    """

    axes: tuple[Axis, ...]
    followers: Mapping[str, Follower] = field(default_factory=dict)
    fixed: Parameters = field(default_factory=dict)

    @classmethod
    def of(cls, spec: SizeSpec) -> "Space":
        axes = [Axis(path, v) for path, v in sorted(spec.vary.items()) if not isinstance(v, Follower)]
        return cls(tuple(axes), {path: v for path, v in spec.vary.items() if isinstance(v, Follower)})

    @property
    def count(self) -> float:
        return math.prod(axis.count for axis in self.axes)

    def split(self, paths: Sequence[str]) -> list["Space"]:
        """One space for each combination of the values of `paths`."""
        chosen = Space(tuple(axis for axis in self.axes if axis.path in paths))
        rest = tuple(axis for axis in self.axes if axis.path not in paths)
        return [replace(self, axes=rest, fixed=fixed) for fixed in chosen.grid()]

    def grid(self) -> list[Parameters]:
        for axis in self.axes:
            if axis.count == math.inf:
                remedy = "Give it a step, or choose a search that needs no grid"
                raise InputError(InputIssue("a grid needs separate values", remedy, field=f"size.vary.{axis.path}"))
        if self.count > _MAX_GRID_POINTS:
            problem = f"a grid of {self.count:,} points is more than the limit of {_MAX_GRID_POINTS:,}"
            raise InputError(InputIssue(problem, "Use longer steps, or another search", field="size.vary"))
        values = [[axis.nth(index) for index in range(int(axis.count))] for axis in self.axes]
        return [self.point(combination) for combination in itertools.product(*values)]

    def at(self, shares: Floats) -> Parameters:
        """The design at a point of the unit cube."""
        return self.point([axis.at(share) for axis, share in zip(self.axes, shares, strict=True)])

    def place_of(self, parameters: Parameters) -> Floats:
        """A design's point in the unit cube."""
        return np.array([axis.share_of(parameters[axis.path]) for axis in self.axes])

    def diagonal(self, share: float) -> Parameters:
        """The design at the same share, 0 to 1, along every axis."""
        return self.at(np.full(len(self.axes), share))

    def covers(self, parameters: Parameters) -> bool:
        """Whether a point has this space's fixed values."""
        return all(parameters.get(path) == value for path, value in self.fixed.items())

    def on_bounds(self, parameters: Parameters) -> dict[str, str]:
        ends = {axis.path: axis.bound(parameters[axis.path]) for axis in self.axes if axis.path in parameters}
        return {path: end for path, end in ends.items() if end}

    def point(self, values: Sequence[Any]) -> Parameters:
        """The design with one value for each axis."""
        point = {**self.fixed, **{axis.path: value for axis, value in zip(self.axes, values, strict=True)}}
        for path, follower in self.followers.items():
            point[path] = _plain(float(_decimal(point[follower.follows]) * _decimal(follower.times)))
        return dict(sorted(point.items()))


def key_of(parameters: Parameters) -> str:
    """Text that is equal for equal points, and from which JSON gives the point back."""
    return json.dumps({path: _plain(value) for path, value in parameters.items()}, sort_keys=True, default=str)


def in_words(parameters: Parameters) -> str:
    shown = {path: setting(path, v) if path.startswith("network.set.") else v for path, v in parameters.items()}
    values = (f"{path.removeprefix('components.').removeprefix('network.set.')} {v}" for path, v in shown.items())
    return ", ".join(values) or "the scenario as it stands"


def _decimal(number: float) -> Decimal:
    """The number as it was written, so that three steps of 0.1 make exactly 0.3."""
    return Decimal(str(number))


def _plain(value: Any) -> Any:
    """A whole number as an int, which a field of either kind accepts."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value
