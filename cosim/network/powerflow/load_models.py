"""How a leg's current depends on its voltage: OpenDSS's load models 1 to 8, within and outside their limits.

A leg that would consume S at its rated voltage is the admittance g + jb = conj(S). At another voltage it is
g f.real + jb f.imag, where f is its `admittance_factor`. So each complex number here is a pair: one for P, one for Q.
"""

from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.jit import compiled, listed
from cosim.jit.lanes import Lanes, any_less, join, pick, root
from cosim.network import multiphase as models
from cosim.network.multiphase import Legs

# A load with a fixed Q becomes two legs. The second has only that Q, and its model's number has a minus sign.
FIXED_MODELS = (models.FIXED_Q, models.FIXED_REACTANCE)

_BOTH = 1 + 1j
_SHARES: dict[int, tuple[complex, complex, complex]] = {  # of constant impedance, current and power
    models.CONSTANT_POWER: (0, 0, _BOTH),
    models.CONSTANT_IMPEDANCE: (_BOTH, 0, 0),
    models.QUADRATIC_Q: (1j, 0, 1),
    models.EXPONENTIAL: (0, 0, _BOTH),
    models.CONSTANT_CURRENT: (0, _BOTH, 0),
    models.FIXED_Q: (0, 0, 1),
    models.FIXED_REACTANCE: (0, 0, 1),
    -models.FIXED_Q: (0, 0, 1j),
    -models.FIXED_REACTANCE: (1j, 0, 0),
}
_DROP_OUT_STEEPNESS = 1000.0  # of the logistic curve by which a ZIP load drops out, per p.u.
_NEAR, _DEPTH_NEAR, _DEPTH_FAR = 0.12, 3, 16  # `_powers` is then within 1e-9 from 0.3 to 3 p.u.
_LAW = [
    *((name, "f8") for name in ("v_min2", "v_max2", "v_low2", "drop_out")),
    *((name, "u4") for name in ("has_current", "has_exponent")),
    *((name, "c16") for name in ("impedance", "current", "power", "exponent", "above", "slope", "offset", "lowest")),
]


def law_table(legs: Legs) -> tuple[Any, Ints]:
    """The distinct laws of some legs, and the place of each leg's."""
    described = np.column_stack([legs.model, legs.v_min_pu, legs.v_max_pu, legs.v_low_pu, legs.coefficients])
    places: dict[tuple[float, ...], int] = {}
    place = [places.setdefault(tuple(row), len(places)) for row in described.tolist()]
    return listed(_LAW, [_law(int(model), *rest) for model, *rest in places]), np.array(place, np.int64)


def beyond_rated_kva(legs: Legs, rated_kva: Complexes, v_pu: Floats) -> Complexes:
    """What each leg takes at a voltage, less what it would at its rated one. Not for the models with a fixed Q."""
    taken = factors_of(*law_table(legs), v_pu**2) * v_pu**2
    return np.asarray(rated_kva.real * taken.real + 1j * rated_kva.imag * taken.imag - rated_kva)


def factors_of(laws: Any, place: Ints, v2: Floats) -> Complexes:
    """`admittance_factor` of many legs, in numpy. `place` is that of each leg's law."""
    factors = np.zeros(len(v2), complex)
    for number, law in enumerate(laws.view(np.recarray)):
        factors[place == number] = admittance_factor(law, v2[place == number])
    return factors


def _law(model: int, v_min: float, v_max: float, v_low: float, *given: float) -> tuple[Any, ...]:
    is_zip = model == models.ZIP
    z, i, p = inside = tuple(map(complex, given[:3], given[3:6])) if is_zip else _SHARES[model]
    if model == models.QUADRATIC_Q:  # outside its limits it is like constant power, as the exponential model is
        z, i, p = _SHARES[models.CONSTANT_POWER]
    if model < 0:
        z, i, p = _SHARES[-models.FIXED_REACTANCE]
    slope, offset = 0j, 0j
    if v_min > v_low:  # the current is slope v + offset
        knee = 0.0 if abs(model) in FIXED_MODELS else v_low
        slope = (z * v_min + i + p / v_min - (z + i + p) * knee) / (v_min - knee)
        offset = (z + i + p - slope) * knee
    limits = max(v_min, v_low) ** 2, v_max**2, v_low**2, given[6] * is_zip
    exponent, above = complex(*given[:2]) / 2 - _BOTH, z + i / v_max + p / v_max**2
    flags = inside[1] != 0, model == models.EXPONENTIAL
    return (*limits, *flags, *inside, exponent, above, slope, offset, _BOTH * (model > 0))


@compiled
def admittance_factor(law: Any, v2: Lanes) -> Lanes:
    """A leg's admittance over that at its rated voltage. `v2` is the square of its voltage, in p.u. of the rated."""
    if law.has_exponent:
        z = (v2 - 1.0) / (v2 + 1.0)
        if any_less(_NEAR**2, z * z):
            factor = _powers(z, law.exponent, _DEPTH_FAR)
        else:
            factor = _powers(z, law.exponent, _DEPTH_NEAR)
    else:
        factor = (1.0 / v2) * law.power + law.impedance
        if law.has_current:
            factor = factor + (1.0 / root(v2)) * law.current
    if any_less(law.v_max2, v2):
        factor = pick(law.v_max2, v2, law.above, factor)
    if any_less(v2, law.v_min2):
        factor = pick(v2, law.v_min2, (1.0 / root(v2)) * law.offset + law.slope, factor)
        factor = pick(v2, law.v_low2, law.lowest, factor)
    if law.drop_out:
        factor = pick(v2, law.v_low2, factor, factor * _logistic((root(v2) - law.drop_out) * _DROP_OUT_STEEPNESS))
    return factor


@compiled
def _powers(z: Lanes, exponent: complex, depth: int) -> Lanes:
    """(1 + z) / (1 - z) to the power of each part of `exponent`: vector registers have no such instruction."""
    p_top, p_bottom = _fraction(z, exponent.real, depth)
    q_top, q_bottom = _fraction(z, exponent.imag, depth)
    return join(p_top * q_bottom, q_top * p_bottom) * (1.0 / (p_bottom * q_bottom))


@compiled
def _fraction(z: Lanes, exponent: float, depth: int) -> tuple[Lanes, Lanes]:
    """One of those powers as a numerator and a denominator, by Euler's continued fraction."""
    z2, bottom = z * z, z * z * (exponent * exponent - depth * depth) * (1.0 / (2 * depth + 1)) + (2 * depth - 1.0)
    top = bottom * (2 * depth - 3.0) + z2 * (exponent * exponent - (depth - 1) ** 2)
    for k in range(depth - 2, 0, -1):
        top, bottom = top * (2 * k - 1.0) + z2 * bottom * (exponent * exponent - k * k), top
    part = z * bottom * exponent
    return top + part, top - part


@compiled
def _logistic(x: Lanes) -> Lanes:
    """1 / (1 + exp(-x)). The exponential is that of x / 1024, squared ten times."""
    small = pick(x, -40.0, -40.0, pick(40.0, x, 40.0, x)) * (1.0 / 1024)
    even = small * small * (1.0 / 12) + 1.0
    grown = (even + small * 0.5) / (even - small * 0.5)
    for _ in range(10):
        grown = grown * grown
    return grown / (grown + 1.0)
