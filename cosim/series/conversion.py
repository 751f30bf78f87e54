"""From the values that a source holds to those that a device wants."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.series.reading.units import parse_unit
from cosim.series.record import Record

if TYPE_CHECKING:
    from cosim.scenario.series import SeriesSpec

PER_UNIT = "p.u."
_LARGEST = 1e100  # far beyond any real value, and its square is still a number
_BASES = {"per_kWh": "per kWh", "pu": PER_UNIT}
_FOR_A_PROFILE = "Give it to a key in kW (a load's p_kw, network.load_kw), set normalize: true to divide it by its peak"
_KINDS = {"kW": "a power", "kvar": "a reactive power", "per kWh": "a price", PER_UNIT: "a per-unit profile"}


class Converted(NamedTuple):
    values: Floats
    unit: str | None  # kW, kvar, "per kWh" and so on, if the source states one
    factor: float  # from the source's own values


def in_base_unit(record: Record, column: str, spec: "SeriesSpec") -> Converted:
    """A column converted, normalised and scaled."""
    values, base, factor = record.columns[column], None, 1.0
    if column in record.units:
        unit = parse_unit(record.units[column])
        base, factor = unit.base, unit.factor(record.step_s)
    if spec.normalize:
        # An all-zero column, such as an idle plant in a table, stays zero.
        peak = float(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()) or 1.0
        base, factor, values = PER_UNIT, 1 / peak, values / peak
    with np.errstate(over="ignore"):
        values = values * (spec.scale if spec.normalize else factor * spec.scale)
    if (np.abs(values) > _LARGEST).any():
        raise InputError(Fault(f"{record.source} holds a value beyond {_LARGEST:g}", "Mend it, or check `scale`"))
    return Converted(values, base, factor * spec.scale)


def unit_key(base: str | None) -> str | None:
    """A base unit as devices ask for it."""
    return next((key for key, symbol in _BASES.items() if symbol == base), base)


def factor_for(wanted: str | None, base: str | None, unit_factor: float, stated: str | None) -> float:
    """What multiplies values in `base`. A pure number can stand for any unit, and takes that of the key."""
    if base in (None, PER_UNIT):
        return unit_factor
    wanted = _BASES.get(wanted or "", wanted)
    if wanted in (None, base):
        return 1.0
    problem = f"its values are in {stated}, and {_KINDS.get(wanted or '', f'a series in {wanted}')} is needed"
    mend = _FOR_A_PROFILE if wanted == PER_UNIT else "Name another series"
    raise InputError(Fault(problem, f"{mend}, or set `unit` if that is not its unit"))
