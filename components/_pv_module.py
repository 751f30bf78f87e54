"""What a PV module gives, from its datasheet: eqs. 6 to 8 of the paper below.

Teng et al., "Optimal Charging/Discharging Scheduling of Battery Storage Systems for Distribution Systems
Interconnected With Sizeable PV Generation Systems", IEEE Transactions on Power Systems, 2013,
DOI 10.1109/TPWRS.2012.2230276.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.spec import Spec

_BRIGHTEST_KW_M2 = 2.0  # more is a figure in W/m2


class Module(Spec):
    """A PV module, by its datasheet."""

    open_circuit_v: float = Field(gt=0, description="Open-circuit voltage.")
    short_circuit_a: float = Field(gt=0, description="Short-circuit current.")
    max_power_v: float = Field(gt=0, description="Voltage at the maximum power point.")
    max_power_a: float = Field(gt=0, description="Current at the maximum power point.")
    voltage_coefficient_v_per_c: float = Field(
        ge=0, description="Fall in voltage for each degree, as a positive number."
    )
    current_coefficient_a_per_c: float = Field(description="Rise in current for each degree.")
    nominal_operating_c: float = Field(ge=20, description="Cell temperature at 0.8 kW/m2 in air at 20 degC (NOCT).")

    @model_validator(mode="after")
    def _maximum_power_is_inside(self) -> Self:
        if self.max_power_v > self.open_circuit_v or self.max_power_a > self.short_circuit_a:
            raise ValueError("the maximum power point must be below the open-circuit voltage and short-circuit current")
        return self

    @property
    def rated_w(self) -> float:
        return self.max_power_v * self.max_power_a


def expected_module_power_w(module: Module, mean: ArrayLike, deviation: ArrayLike, ambient_c: ArrayLike) -> Floats:
    """Mean output under Beta-distributed irradiance of this mean and deviation in kW/m2: eqs. 6 and 8.

    The output is a cubic in irradiance, so three moments give the integral exactly, even of an unbounded density.
    """
    first, spread = np.broadcast_arrays(np.asarray(mean, dtype=np.float64), np.asarray(deviation, dtype=np.float64))
    variance, widest = spread**2, first * (1 - first)
    if (wrong := (first < 0) | (first > _BRIGHTEST_KW_M2)).any():
        raise InputError(InputIssue(f"an irradiance of {first[wrong].flat[0]:g} is not possible", "Give it in kW/m2"))
    if (wrong := (spread != 0) & ~((spread > 0) & (variance < widest))).any():
        pair = f"mean {first[wrong].flat[0]:g} and deviation {spread[wrong].flat[0]:g} kW/m2"
        remedy = "The mean must lie from 0 to 1, and the deviation from 0 to below the root of mean * (1 - mean)"
        raise InputError(InputIssue(f"no Beta distribution has {pair}", remedy))
    # 1 / (alpha + beta) of eq. 6, which stays finite as the deviation vanishes.
    looseness = variance / np.where(spread > 0, widest - variance, 1.0)
    second = first**2 + variance
    third = second * (first + 2 * looseness) / (1 + 2 * looseness)
    linear, square, cube = _power_polynomial(module, ambient_c)
    return np.asarray(linear * first + square * second + cube * third)


def _power_polynomial(module: Module, ambient_c: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The coefficients of s, s**2 and s**3 in eq. 7e, for irradiance s.

    Eq. 7c lowers the voltage from 0 degC, not from the datasheet's 25 degC. It is kept as published,
    so the output is below the datasheet's: by 9% for the paper's module.
    """
    ambient = np.asarray(ambient_c, dtype=np.float64)
    heating = (module.nominal_operating_c - 20) / 0.8  # 7a
    current = module.short_circuit_a + module.current_coefficient_a_per_c * (ambient - 25)  # 7b
    current_slope = module.current_coefficient_a_per_c * heating
    voltage = module.open_circuit_v - module.voltage_coefficient_v_per_c * ambient  # 7c
    voltage_slope = -module.voltage_coefficient_v_per_c * heating
    fill_factor = module.rated_w / (module.open_circuit_v * module.short_circuit_a)  # 7d
    return (
        fill_factor * voltage * current,
        fill_factor * (voltage * current_slope + current * voltage_slope),
        np.full_like(ambient, fill_factor * voltage_slope * current_slope),
    )
