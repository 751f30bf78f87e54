"""From the values that a source holds to those that a device wants."""

from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.series.reading.units import parse_unit
from cosim.series.record import Record

if TYPE_CHECKING:
    from cosim.scenario.series import SeriesSpec

PER_UNIT = "p.u."
_BASES = {"per_kWh": "per kWh", "pu": PER_UNIT}
_KINDS = {"kW": "a power", "kvar": "a reactive power", "per kWh": "a price", PER_UNIT: "a per-unit profile"}


def in_base_unit(record: Record, column: str, spec: "SeriesSpec") -> tuple[Floats, str | None]:
    """A column in kW, kvar, money per kWh and so on, normalised and scaled, and that unit if it states one."""
    values, base = record.columns[column], None
    if np.isinf(values).any():
        raise InputError(Fault(f"{record.source} holds an infinite value", "Mend it, or leave a gap"))
    if column in record.units:
        unit = parse_unit(record.units[column])
        base, values = unit.base, values * unit.scale
        if unit.per_interval:
            values = values * (3600 / np.diff(record.edges_s))
    if spec.normalize:
        # An all-zero column, such as an idle plant in a table, stays zero.
        base, values = PER_UNIT, values / (np.abs(np.nan_to_num(values)).max() or 1.0)
    with np.errstate(over="ignore"):
        values = values * spec.scale
    if np.isinf(values).any():
        raise InputError(Fault("the scaled values are too large for a number", "Check it", field="scale"))
    return values, base


def factor_for(wanted: str | None, base: str | None, unit_factor: float, stated: str | None) -> float:
    """What multiplies values in `base`. A pure number can stand for any unit, and takes that of the key."""
    if base in (None, PER_UNIT):
        return unit_factor
    wanted = _BASES.get(wanted or "", wanted)
    if wanted in (None, base):
        return 1.0
    problem = f"its values are in {stated}, and {_KINDS.get(wanted or '', f'a series in {wanted}')} is needed"
    mend = "Set normalize: true to divide it by its peak" if wanted == PER_UNIT else "Name another series"
    raise InputError(Fault(problem, f"{mend}, or set `unit` if that is not its unit"))
