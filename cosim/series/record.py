"""A series on its own intervals, as its source gives it, and the conversion of its columns to the units of devices.

A base unit is one in which cosim computes: kW, kvar, a price per kWh, or p.u.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError, InputIssue, suggest
from cosim.series.spec import SeriesSpec
from cosim.series.tables.units import conversion, parse_unit
from cosim.timeline import DAY_S, HOUR_S, index_of

# How a record repeats in a run: not at all, after its length, by the local clock, by ISO week, or by date in any year.
Rule = Literal["dated", "cycle", "daily_cycle", "iso_weeks", "typical_year"]

PER_UNIT = "p.u."
_LARGEST = 1e100  # far beyond any real value, and its square is still a number
_BASES = {"per_kWh": "per kWh", "pu": PER_UNIT}
_FOR_A_PROFILE = "Give it to a key in kW (a load's p_kw, network.load_kw), set normalize: true to divide it by its peak"
_KINDS = {"kW": "a power", "kvar": "a reactive power", "per kWh": "a price", PER_UNIT: "a per-unit profile"}


@dataclass(frozen=True)
class Site:
    """Where the weather was measured, and how."""

    latitude: float
    longitude: float
    altitude_m: float = 0.0
    wind_height_m: float | None = None
    sample_offset_s: float | None = None  # from an interval's start to the instant of its irradiance; None for a mean

    @property
    def solar_offset_s(self) -> int:
        """The whole hours from UTC of the clock that is nearest to the sun."""
        return round(self.longitude / 15) * HOUR_S


class Converted(NamedTuple):
    values: Floats
    unit: str | None  # kW, kvar, "per kWh" and so on, if the source states one
    factor: float  # from the source's own values


@dataclass(frozen=True)
class Record:
    """Columns of mean values over equal intervals, with NaN for gaps. Times are seconds since 1970 UTC."""

    source: str
    edges_s: Ints  # one more than there are intervals
    columns: dict[str, Floats]
    units: dict[str, str] = field(default_factory=dict)  # of the columns that state one
    zone: str = "UTC"  # a zone's name, or a fixed offset such as UTC-05:00
    rule: Rule = "dated"
    wall_clock: str | None = None  # set if the edges are no instants, but times on this zone's wall clock
    site: Site | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def step_s(self) -> int:
        return int(self.edges_s[1] - self.edges_s[0])

    @property
    def span_s(self) -> int:
        return int(self.edges_s[-1] - self.edges_s[0])

    def missing(self, names: Iterable[str]) -> Bools:
        """The intervals with a gap in any of these columns."""
        return np.asarray(np.any([np.isnan(self.columns[name]) for name in names], axis=0))

    def span_labels(self) -> tuple[str, str]:
        """Its start and its end, as text for the user."""
        if self.rule == "iso_weeks":
            return "Monday of week 1", "the end of week 52"
        if self.rule == "typical_year" and self.span_s in (365 * DAY_S, 366 * DAY_S):
            return index_of(self.edges_s[:1], self.zone)[0].strftime("%d %b %H:%M"), "a year later"
        stamps = index_of(self.edges_s[[0, -1]], self.zone)
        date = "%d %b" if self.rule == "typical_year" else "%Y-%m-%d"
        start, end = stamps.strftime(f"{date} %H:%M{':%S' * bool(stamps.second.any())}{' %Z' * (not self.wall_clock)}")
        return start, end


def even_edges(start_s: int, step_s: int, intervals: int) -> Ints:
    """The starts of equal intervals, followed by the end of the last."""
    return start_s + step_s * np.arange(intervals + 1, dtype=np.int64)


def duration_label(seconds: int) -> str:
    """A duration in the largest unit that divides it, such as `15min` or `2d`."""
    size, unit = next(pair for pair in ((DAY_S, "d"), (HOUR_S, "h"), (60, "min"), (1, "s")) if seconds % pair[0] == 0)
    return f"{seconds // size}{unit}"


def columns_meant(record: Record, column: str | int | None) -> list[str]:
    """The column that an entry names, or all columns if it names none."""
    return list(record.columns) if column is None else [one_column(record, column)]


def one_column(record: Record, column: str | int | None) -> str:
    """The column to use where a single series is needed. It is an InputError if that is not clear."""
    if len(record.columns) == 1 and (column is None or not record.site):
        return next(iter(record.columns))
    if str(column) in record.columns:
        return str(column)
    if column is not None:
        raise InputError(InputIssue(f"there is no column '{column}'", suggest(column, record.columns), field="column"))
    problem = f"{record.source} holds {'weather' if record.site else 'several columns'}, and one series is needed"
    use = "Give it to a PV or wind plant as `weather`, or set" if record.site else "Set"
    raise InputError(InputIssue(problem, f"{use} `column` to one of {', '.join(list(record.columns)[:20])}"))


def in_base_unit(record: Record, column: str, spec: SeriesSpec) -> Converted:
    """A column in its base unit, then normalised and scaled as the entry asks. An energy becomes a mean power."""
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
        raise InputError(InputIssue(f"{record.source} holds a value beyond {_LARGEST:g}", "Mend it, or check `scale`"))
    return Converted(values, base, factor * spec.scale)


def unit_key(base: str | None) -> str | None:
    """The name by which devices ask for a base unit: `per_kWh` for "per kWh", `pu` for "p.u."."""
    return next((key for key, symbol in _BASES.items() if symbol == base), base)


def factor_for(wanted: str | None, base: str | None, unit_factor: float, stated: str | None) -> float:
    """The factor from values in `base` to the unit that a key wants. It is an InputError if their kinds differ.

    Values with no unit, or in p.u., are taken to be in the key's own unit, whose factor is `unit_factor`. `stated` is
    the unit as the source writes it, for the message.
    """
    if base in (None, PER_UNIT):
        return unit_factor
    wanted = _BASES.get(wanted or "", wanted)
    if wanted in (None, base):
        return 1.0
    if wanted == "m/s" and (factors := conversion(base, wanted)):
        return factors[0]
    problem = f"its values are in {stated}, and {_KINDS.get(wanted or '', f'a series in {wanted}')} is needed"
    mend = _FOR_A_PROFILE if wanted == PER_UNIT else "Name another series"
    raise InputError(InputIssue(problem, f"{mend}, or set `unit` if that is not its unit"))
