"""Units of measure: that of an FMU's variable, that of a signal, and the conversion between them."""

import math
import re
from typing import NamedTuple

from cosim.errors import InputError, InputIssue
from cosim.fmi.description import Variable
from cosim.formatting import unit_of
from cosim.series.tables.units import MEASURES, match_unit

PURE = "p.u."


class Measure(NamedTuple):
    """A value in this unit, times `factor` plus `offset`, is in `base`."""

    base: str
    factor: float = 1.0
    offset: float = 0.0


# The SI unit of each kind of quantity, with its exponents.
_SI: list[tuple[dict[str, int], Measure]] = [
    ({}, Measure(PURE)),
    ({"kg": 1, "m": 2, "s": -3}, Measure("kVA", 1e-3)),  # W, var and VA are all the same in SI
    ({"kg": 1, "m": 2, "s": -2}, Measure("kWh", 1 / 3.6e6)),
    ({"kg": -1, "m": -2, "s": 2}, Measure("per kWh", 3.6e6)),
    ({"kg": 1, "m": 2, "s": -3, "A": -1}, Measure("kV", 1e-3)),
    ({"kg": 1, "s": -3}, Measure("W/m2")),
    ({"A": 1}, Measure("A")),
    ({"K": 1}, Measure("degC", 1.0, -273.15)),
    ({"s": 1}, Measure("h", 1 / 3600)),
    ({"m": 1, "s": -1}, Measure("m/s")),
    ({"m": 3}, Measure("L", 1e3)),
    ({"rad": 1}, Measure("degree", 180 / math.pi)),
]
# Those that the units of series do not have, or leave unconverted.
_NAMED = {
    "1": Measure(PURE),
    "-": Measure(PURE),
    "K": Measure("degC", 1.0, -273.15),
    "V": Measure("kV", 1e-3),
    "kA": Measure("A", 1e3),
    "mW": Measure("kW", 1e-6),
    **{f"{prefix}J": Measure("kWh", size / 3.6e6) for prefix, size in (("", 1), ("k", 1e3), ("M", 1e6))},
    **{name: Measure("h", seconds / 3600) for name, seconds in (("s", 1), ("min", 60), ("h", 3600))},
    **{name: Measure("L", litres) for name, litres in (("L", 1), ("l", 1), ("m3", 1e3))},
    **{name: Measure("degree", size) for name, size in (("degree", 1), ("deg", 1), ("rad", 180 / math.pi))},
}
_POWERS = ("kW", "kvar", "kVA")


def named(symbol: str) -> Measure | None:
    """The unit that a symbol such as kW, degC or V.A spells, if it is known."""
    symbol = re.sub(r"(?<=[VW])\.(?=[Ah])", "", symbol.strip())  # Modelica writes products with a dot
    if symbol in _NAMED:
        return _NAMED[symbol]
    if not (unit := match_unit(symbol)):
        return None
    if unit.symbol in MEASURES and not re.search("J|Wh", unit.symbol):
        _, factor, offset, base = MEASURES[unit.symbol]
        return Measure(base, factor, offset)
    return Measure(unit.base + "h" * unit.per_interval, unit.scale)


def of_signal(name: str) -> Measure:
    """The unit that ends a signal's name."""
    symbol = "degC" if name.endswith("_c") else unit_of(name)
    return named(symbol) or Measure(symbol)


def is_power_or_energy(measure: Measure | None) -> bool:
    return measure is not None and measure.base in (*_POWERS, "kWh")


def of_variable(variable: Variable, instead: str | None = None) -> Measure | None:
    """A variable's unit, by its name and its definition, or the one given `instead`. None if it states none."""
    if instead is not None:
        if not (measure := named(instead)):
            raise InputError(InputIssue(f"'{instead}' is not a known unit", "Use W, kW, var, J, kWh, K, %, pu or such"))
        return measure
    if not variable.unit:
        return None
    by_name, defined = named(variable.unit), _defined(variable)
    if by_name and defined and not _agree(by_name, defined):
        problem = f"The unit of {variable.name} is called {variable.unit}, but the FMU defines it as another"
        raise InputError(InputIssue(problem, "Say which is true, as in {signal: ..., unit: W}"))
    return by_name or defined or Measure(variable.unit)


def _defined(variable: Variable) -> Measure | None:
    if not variable.base_unit or variable.base_unit == ({}, 1, 0):  # some tools write that for every unit
        return None
    exponents, factor, offset = variable.base_unit
    si = next((measure for known, measure in _SI if known == exponents), Measure(variable.unit))
    return Measure(si.base, si.factor * factor, si.factor * offset + si.offset)


def _agree(one: Measure, other: Measure) -> bool:
    numbers = zip(one[1:], other[1:], strict=True)
    return _fits(one, other) and all(math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-12) for a, b in numbers)


def _fits(one: Measure, other: Measure) -> bool:
    """Active and reactive power do not fit each other, but VA may stand for either."""
    bases = {one.base, other.base}
    return len(bases) == 1 or ("kVA" in bases and bases.issubset(_POWERS))


def converting(source: Measure, target: Measure) -> tuple[float, float] | None:
    """The a and b with which a x value + b is in the target's unit. None if it is another kind of quantity."""
    if not _fits(source, target):
        return None
    return source.factor / target.factor, (source.offset - target.offset) / target.factor
