"""An unbalanced network as plain arrays: terminals, the primitive admittances that join them, and the legs of loads.

A voltage is to ground, in p.u. of its bus's `vn_kv` / sqrt(3). The power base is `BASE_KW` for each conductor, so
V conj(I) times `BASE_KW` is kVA, and 1 p.u. of current is sqrt(3) `BASE_KW` / `vn_kv` amperes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Complexes, Floats, Ints

GROUND = -1  # in place of a terminal

# How a leg's power depends on its voltage v. The numbers are those of OpenDSS's load models.
CONSTANT_POWER = 1
CONSTANT_IMPEDANCE = 2
QUADRATIC_Q = 3  # constant P, and Q as an impedance
EXPONENTIAL = 4  # P goes with v ** coefficients[0], and Q with v ** coefficients[1]
CONSTANT_CURRENT = 5
FIXED_Q = 6  # constant P; Q is that of `nominal_kva`, whatever the terms say
FIXED_REACTANCE = 7  # the same, with Q as an impedance
ZIP = 8  # coefficients: the shares Z, I and P of P, the same of Q, and the voltage below which the load drops out


@dataclass(frozen=True)
class Terminals:
    """The conductors of each bus, sorted by bus. OpenDSS calls them nodes. Elsewhere a terminal is a position here."""

    bus: Ints
    phase: Ints  # 1, 2 and 3 are a, b and c
    is_neutral: Bools


class Primitive(NamedTuple):
    """One line, transformer, shunt or source. The currents that flow into its conductors are y (V - emf)."""

    terminal: Any  # [conductor]; may be GROUND
    y: Any  # [conductor, conductor] in p.u.: siemens times the two voltage bases in volts, over 1000 `BASE_KW`
    side: Any = 0  # [conductor]: 0 at the branch's `from_bus`, 1 at its `to_bus`, 2 at a third winding
    rating: Any = 0.0  # [conductor]: loading in percent for 1 p.u. of current; 0 does not count
    emf: Any = 0j  # [conductor]. An element with an emf is a source of the grid. If its y is all zero, it is ideal
    branch: int = -1  # position in `Branches`; -1 for a shunt or a source
    switch: str = ""  # the setting that takes it out when 0, such as `line.sw1.in_service`
    in_service: bool = True  # the value of that setting in the network as it came
    is_line: bool = False  # conductor k of one side leads to conductor k of the other, and to no other
    is_loss: bool = True  # False if the power that it takes is consumption, as a pandapower shunt's is


@dataclass(frozen=True)
class Primitives:
    """Each `Primitive` of a network. Elsewhere an element is a position here, and so is a conductor."""

    start: Ints  # [element + 1] its first conductor
    terminal: Ints  # [conductor]
    side: Ints
    rating: Floats
    emf: Complexes
    y: Complexes  # the matrices, one after the other and row by row: see `y_start`
    branch: Ints  # [element]
    switch: NDArray[np.str_]
    in_service: Bools
    is_line: Bools
    is_loss: Bools

    @classmethod
    def of(cls, elements: Sequence[Primitive]) -> "Primitives":
        start = np.cumsum([0, *(len(element.terminal) for element in elements)])
        kinds = {"terminal": np.int64, "side": np.int64, "rating": np.float64, "emf": np.complex128}
        columns: dict[str, Any] = {name: np.zeros(start[-1], kind) for name, kind in kinds.items()}
        for element, first, end in zip(elements, start[:-1].tolist(), start[1:].tolist(), strict=True):
            for name, column in columns.items():
                column[first:end] = getattr(element, name)
        for name in ("branch", "switch", "in_service", "is_line", "is_loss"):
            columns[name] = np.array([getattr(element, name) for element in elements])
        return cls(start, y=np.concatenate([np.ravel(element.y) for element in elements]).astype(complex), **columns)

    @property
    def y_start(self) -> Ints:
        """[element + 1] where its matrix begins in `y`."""
        return np.append(0, np.cumsum(np.diff(self.start) ** 2))

    @property
    def element_of_conductor(self) -> Ints:
        return np.repeat(np.arange(len(self.branch)), np.diff(self.start))

    def entries(self) -> tuple[Ints, Ints, Ints]:
        """For each number in `y`: its element, and the conductors of its row and its column."""
        size = np.diff(self.start)
        element = np.repeat(np.arange(len(size)), size**2)
        row, column = np.divmod(np.arange(len(element)) - self.y_start[element], size[element])
        return element, self.start[element] + row, self.start[element] + column


class Leg(NamedTuple):
    """One phase of a load or a generator, between two terminals. In a balanced network, a terminal is a bus.

    Its voltage v is in p.u. of `base_pu`. Above `v_max_pu` it is an impedance. Below `v_min_pu` its current runs
    linearly to that of its nominal impedance at `v_low_pu`, and it is that impedance further down. With a `v_low_pu` of
    0 that is one impedance all the way, which is how OpenDSS's generators behave.
    """

    injection: int  # position in `Injections`; the devices of a run are numbered on from there
    start: int
    end: int = GROUND
    share: complex = 1.0  # a factor on the injection's complex power
    nominal_kva: complex = 0j  # what this leg consumes at v = 1 with no profile; 0 for a device
    model: int = CONSTANT_POWER
    base_pu: float = 1.0  # its rated voltage, in p.u. of the bus's base: sqrt(3) between two phases
    v_min_pu: float = 0.0
    v_max_pu: float = np.inf
    v_low_pu: float = 0.0
    coefficients: tuple[float, ...] = (0.0,) * 7


@dataclass(frozen=True)
class Legs:
    """Several of `Leg`, as columns."""

    injection: Ints
    start: Ints
    end: Ints
    share: Complexes
    nominal_kva: Complexes
    model: Ints
    base_pu: Floats
    v_min_pu: Floats
    v_max_pu: Floats
    v_low_pu: Floats
    coefficients: Floats  # [leg, 7]

    @classmethod
    def of(cls, legs: Sequence[Leg]) -> "Legs":
        kinds = (np.int64, np.int64, np.int64, complex, complex, np.int64, float, float, float, float)
        columns: list[Any] = [np.array([leg[place] for leg in legs], kind) for place, kind in enumerate(kinds)]
        columns.append(np.array([(*leg.coefficients, *(0.0,) * 7)[:7] for leg in legs], float).reshape(-1, 7))
        return cls(*columns)

    def __add__(self, other: "Legs") -> "Legs":
        return Legs(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def __getitem__(self, chosen: Ints | Bools) -> "Legs":
        return Legs(*(getattr(self, column.name)[chosen] for column in fields(self)))
