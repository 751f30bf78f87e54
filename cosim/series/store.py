"""A scenario's series on the steps of its run. Each is read once, when it is first needed."""

import contextlib
import copy
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest
from cosim.series import sources
from cosim.series.alignment import Alignment
from cosim.series.record import (
    PER_UNIT,
    Record,
    Site,
    columns_meant,
    duration_label,
    factor_for,
    in_base_unit,
    one_column,
    unit_key,
)
from cosim.series.spec import SeriesSpec
from cosim.series.tables.decode import read_bytes
from cosim.series.tables.units import conversion, parse_unit
from cosim.timeline import HOUR_S, Timeline, standard_offset_s

_MUCH_FILLED = 0.1
_FAR_FROM_THE_SUN_H = 3  # civil time is within this of solar time nearly everywhere
_GIVE_WEATHER = "Give an EPW, TMY3, PVGIS or NSRDB file, or a table of ghi and temp_air with latitude and longitude"
_T = TypeVar("_T")
UNNAMED = "given"  # a pandas Series that stands directly under a key is known by this name, in a store of its own
UNNAMED_REMEDY = "To set options, make this Series the `data` of an entry of `series`"


class SeriesStore:
    """The series of one scenario, by name. Each array that it gives is read-only, with a finite value for each step."""

    def __init__(self, specs: Mapping[str, SeriesSpec], timeline: Timeline) -> None:
        self.specs = dict(specs)
        self.timeline = timeline
        self._known: dict[tuple[Hashable, ...], Any] = {}
        self._tables: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Read every file first, for a copy on a machine that cannot see them."""
        for name in (name for name, spec in self.specs.items() if spec.file is not None):
            for every in (False, True):
                with contextlib.suppress(InputError):
                    self.digest(name)
                    self._record(name, every)
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for known in self._known.values():
            for values in known.values() if isinstance(known, dict) else [known]:
                if isinstance(values, np.ndarray):
                    _read_only(values)

    def values(self, name: str, unit: str | None = None, unit_factor: float = 1.0) -> Floats:
        """One series in `unit`, which is kW, kvar, per_kWh, pu, m/s, degC, or None for any.

        If the series states no unit, its values are multiplied by `unit_factor`.
        """

        def make() -> Floats:
            column = one_column(self._record(name, every=False), self.specs[name].column)
            return self._column(name, False, column, unit, unit_factor)

        return self._once(name, ("values", unit, unit_factor), make)

    def base_unit(self, name: str) -> str | None:
        """The unit in which `values` gives a series if any is accepted, such as kW or degF. None if it states none."""
        record, spec = self._record(name, every=False), self.specs[name]
        return None if spec.bands else in_base_unit(record, one_column(record, spec.column), spec).unit

    def carried_unit(self, name: str, unit_factor: float) -> tuple[str, float] | None:
        """The unit that a pandas object states in its name or `attrs`, if that differs from the unit of its key.

        Returns that unit, and the factor by which it changes the values.
        """
        spec = self.specs[name]
        if spec.data is None or spec.unit or spec.normalize or spec.bands:
            return None
        record = self._record(name, every=False)
        if not (stated := record.units.get(one_column(record, spec.column))):
            return None
        unit = parse_unit(stated)
        factor = unit.factor(record.step_s) / (1.0 if unit.base == PER_UNIT else unit_factor)
        return None if math.isclose(factor, 1) else (stated, factor)

    def moves_weekdays(self, name: str) -> bool:
        """Whether it is a single series that is laid on the run by date, whatever the weekday."""
        if self._is_table(name) or self.specs[name].match_weekdays:
            return False
        record = self._record(name, every=False)
        return record.rule == "typical_year" and not record.site

    def table(self, name: str, unit: str | None = None) -> dict[str, Floats]:
        """Every column of a series, by name."""

        def make() -> dict[str, Floats]:
            return {column: self._column(name, True, column, unit) for column in self._record(name, True).columns}

        self._tables.add(name)
        return dict(self._once(name, ("table", unit), make))

    def table_units(self, name: str) -> dict[str, str | None]:
        """The unit of each column that `table` gives, such as kW, kvar, per_kWh or pu, if it states one."""

        def make() -> dict[str, str | None]:
            record, spec = self._record(name, every=True), self.specs[name]
            return {column: unit_key(in_base_unit(record, column, spec).unit) for column in record.columns}

        return dict(self._once(name, ("table_units",), make))

    def from_weather(self, name: str, key: Hashable, version: str, compute: Callable[[Record, Site], Floats]) -> Floats:
        """Compute a value for each of the weather's own intervals, and then align the values to the steps.

        What `compute` gives is cached on disk. So `key` must hold all its parameters, with a `repr` that shows their
        values, and `version` must change with its code.
        """

        def make() -> Floats:
            record, site = self._record(name, every=True), self._site(name)
            disk_key = cache.digest(record.edges_s, *record.columns, *record.columns.values(), site, key, version)
            own = cache.cached_arrays("from-weather", disk_key, lambda: {"values": compute(record, site)})["values"]
            return _read_only(self._alignment(name, True).means(own, "weather"))

        return self._once(name, ("from_weather", key, version), make)

    def wind_height_m(self, name: str) -> float | None:
        """The height at which the series' wind speed was measured, if known."""
        site = self._record(name, every=False).site
        return self.specs[name].wind_height_m or (site.wind_height_m if site else None)

    def from_wind_speed(self, name: str, key: Hashable, compute: Callable[[Floats, float | None], Floats]) -> Floats:
        """Apply `compute` to the series' own wind speeds and their height, and then align the result to the steps.

        A power curve is not linear, so the speeds must not be averaged first. `key` holds the parameters of `compute`.
        """

        def make() -> Floats:
            record, spec = self._record(name, every=False), self.specs[name]
            if spec.bands:
                raise InputError(InputIssue("this does not apply to a wind speed", "Remove it", field="bands"))
            if record.site and "wind_speed" not in record.columns:
                raise InputError(InputIssue(f"{record.source} has no wind speed", "Use weather that has"))
            column = "wind_speed" if record.site else one_column(record, spec.column)
            speeds, base, fill_factor = in_base_unit(record, column, spec)
            to_m_s = factor_for("m/s", base, 1.0, record.units.get(column))
            speeds, fill_factor = speeds * to_m_s, fill_factor * to_m_s
            if base == PER_UNIT and spec.scale == 1:
                problem = "a per-unit series is no wind speed"
                raise InputError(InputIssue(problem, "Give it to the turbine as `profile`"))
            if (speeds < 0).any():
                problem = f"{record.source} holds a wind speed of {np.nanmin(speeds):g}"
                raise InputError(InputIssue(problem, "If that is a code for no value, list it under `missing`"))
            height_m, alignment = self.wind_height_m(name), self._alignment(name, False)
            return _read_only(alignment.means(speeds, "wind speed", fill_factor, lambda own: compute(own, height_m)))

        return self._once(name, ("from_wind_speed", key), make)

    def replacing(self, replacements: Mapping[str, Floats]) -> "SeriesStore":
        """A store in which some series have other values, as `values` gives them. The rest is not read again."""
        other = SeriesStore(self.specs, self.timeline)
        other._known = {key: known for key, known in self._known.items() if key[0] not in replacements}
        for name, values in replacements.items():
            spec, record = self.specs[name], self._record(name, every=False)
            unit = None if spec.normalize or spec.bands else record.units.get(one_column(record, spec.column))
            factor = parse_unit(unit).factor(self.timeline.step_s) if unit else 1.0
            given = type(spec).model_validate({"values": values / factor, "unit": unit})
            other.specs[name] = given.model_copy(update={"wind_height_m": self.wind_height_m(name)})
        return other

    def take_over(self, other: "SeriesStore", names: Collection[str]) -> None:
        """Adopts what a store on the same steps has read of some series, whose specs are the same in both."""
        self._known |= {key: known for key, known in other._known.items() if key[0] in names}
        self._tables |= other._tables.intersection(names)

    def on(self, timeline: Timeline) -> "SeriesStore":
        """A store for other steps from the same start. It shares the records that have been read."""
        other = SeriesStore(self.specs, timeline)
        other._known = {key: known for key, known in self._known.items() if isinstance(known, Record)}
        return other

    def finest_step_s(self) -> int:
        """The shortest interval of what has been read, or the run's step if that is shorter."""
        return min(one.step_s for one in (self.timeline, *self._known.values()) if isinstance(one, Record | Timeline))

    def digest(self, name: str) -> str:
        """A hash of the series' content. A file is not parsed for it."""
        return self._once(name, ("digest",), lambda: _content_digest(self.specs[name]))

    def filled(self, name: str) -> int:
        """How many steps use a filled value, in any column."""

        def make() -> int:
            if self.specs[name].fill is None:
                return 0
            every = self._is_table(name)
            record = self._record(name, every)
            missing = record.missing(columns_meant(record, self.specs[name].column))
            return int(self._alignment(name, every).steps_lacking(missing).sum())

        return self._once(name, ("filled",), make)

    def reading(self, name: str) -> dict[str, Any]:
        """How the series was understood, in plain values for `cosim check` and the report. Gaps raise no error here."""

        def make() -> dict[str, Any]:
            every = self._is_table(name)
            record, alignment = self._record(name, every), self._alignment(name, every)
            return _describe(record, self.specs[name], alignment.rule, self.filled(name), self.timeline)

        return copy.deepcopy(self._once(name, ("reading",), make))

    def _once(self, name: str, what: tuple[Hashable, ...], make: Callable[[], _T]) -> _T:
        """Call `make` the first time, and remember its result or its InputError."""
        key = (name, *what)
        if key not in self._known:
            if name not in self.specs:
                raise InputError(InputIssue(f"there is no series '{name}'", suggest(name, self.specs)))
            try:
                self._known[key] = make()
            except InputError as error:
                is_unnamed = [*self.specs] == [UNNAMED] and self.specs[name].data is not None
                self._known[key] = _about_unnamed(error) if is_unnamed else _about(name, error)
        known = self._known[key]
        if isinstance(known, InputError):
            raise InputError(*known.faults)
        return cast(_T, known)

    def _record(self, name: str, every: bool) -> Record:
        return self._once(name, ("record", every), lambda: sources.load(self.specs[name], self.timeline, every))

    def _is_table(self, name: str) -> bool:
        """Whether the series has been used as a table of columns, or cannot be read as a single column."""
        if name in self._tables:
            return True
        try:
            self._record(name, every=False)
        except InputError:
            return True
        return False

    def _site(self, name: str) -> Site:
        record = self._record(name, every=True)
        if record.site is None:
            raise InputError(InputIssue(f"{record.source} is not weather", _GIVE_WEATHER))
        if idle := self.specs[name].chosen() & {"column", "scale", "normalize", "bands"}:
            raise InputError(InputIssue("this applies to one series, not to weather", "Remove it", field=min(idle)))
        return record.site

    def _alignment(self, name: str, every: bool) -> Alignment:
        def make() -> Alignment:
            spec, record = self.specs[name], self._record(name, every)
            local_sun = spec.builtin is not None if spec.local_sun is None else spec.local_sun
            return Alignment(record, self.timeline, spec.fill, spec.match_weekdays, local_sun)

        return self._once(name, ("alignment", every), make)

    def _column(self, name: str, every: bool, column: str, unit: str | None, unit_factor: float = 1.0) -> Floats:
        record = self._record(name, every)
        values, base, fill_factor = in_base_unit(record, column, self.specs[name])
        bands = self.specs[name].bands
        to_celsius = conversion(base, unit) if unit == "degC" and base != unit and not bands else None
        unit = None if unit == "degC" else unit
        factor = unit_factor if bands else factor_for(unit, base, unit_factor, record.units.get(column))
        what = column if len(record.columns) > 1 else "value"
        means = self._alignment(name, every).means(values, what, fill_factor)
        if bands:
            starts, levels = np.array(sorted(bands.items())).T
            means = levels[np.searchsorted(starts[1:], means, "right")]
        return _read_only(means * to_celsius[0] + to_celsius[1] if to_celsius else means * factor)


def _content_digest(spec: SeriesSpec) -> str:
    if spec.values is not None:
        return cache.digest(np.array(spec.values, dtype=np.float64))
    if spec.data is not None:
        table = spec.data.to_frame() if isinstance(spec.data, pd.Series) else spec.data
        rows = pd.util.hash_pandas_object(table).to_numpy()
        return cache.digest(rows, list(table.columns), str(table.index.dtype), spec.data.attrs)
    path = sources.file_of(spec)
    return cache.digest(read_bytes(path) if path else spec.builtin)


def _about(name: str, error: InputError) -> InputError:
    """Place each issue under `series.NAME`, unless it is there already."""
    place = f"series.{name}"
    return InputError(
        *(
            issue if issue.field.startswith(place) else replace(issue, field=f"{place}.{issue.field}".rstrip("."))
            for issue in error.faults
        )
    )


def _about_unnamed(error: InputError) -> InputError:
    """Remove the place from each issue. A Series that has no name is reported at the key that holds it."""
    remedies = {issue.problem: f"{issue.remedy.rstrip('.')}. {UNNAMED_REMEDY}".lstrip(". ") for issue in error.faults}
    return InputError(*(InputIssue(problem, remedy) for problem, remedy in remedies.items()))


def _read_only(values: Floats) -> Floats:
    values.setflags(write=False)
    return values


def _describe(record: Record, spec: SeriesSpec, rule: str, filled: int, timeline: Timeline) -> dict[str, Any]:
    """The content of `SeriesStore.reading`. Its figures cover the whole series; for weather, its first column."""
    names = columns_meant(record, spec.column)
    shown = names[:1] if record.site else names
    converted = [in_base_unit(record, name, spec) for name in shown]
    values = np.array([column.values for column in converted])
    known = ~np.isnan(values)
    start, end = record.span_labels()
    return {
        "source": record.source,
        "column": shown[0] if len(shown) == 1 else f"{len(shown)} columns",
        "columns": names,
        "unit": _listed([column.unit for column in converted]),
        "stated_unit": _listed([record.units.get(name) for name in shown]),
        "step": duration_label(record.step_s),
        "zone": timeline.timezone if record.rule == "iso_weeks" else record.wall_clock or record.zone,
        "span": f"{start} to {end}",
        "intervals": values.shape[1],
        "gaps": int(record.missing(names).sum()),
        "fill": spec.fill,
        "filled": filled,
        "minimum": float(values[known].min()) if known.any() else None,
        "mean": float(values[known].mean()) if known.any() else None,
        "maximum": float(values[known].max()) if known.any() else None,
        "rule": rule,
        "site": record.site and {"latitude": record.site.latitude, "longitude": record.site.longitude},
        "notes": list(record.notes),
        "warnings": [*record.warnings, *_zone_warnings(record, spec, timeline), *_fill_warnings(filled, timeline)],
    }


def _listed(units: list[str | None]) -> str | None:
    return ", ".join(sorted({unit for unit in units if unit})) or None


def _fill_warnings(filled: int, timeline: Timeline) -> list[str]:
    share = filled / timeline.steps
    return [f"The fill stands in for {share:.0%} of the run's steps."] if share > _MUCH_FILLED else []


def _zone_warnings(record: Record, spec: SeriesSpec, timeline: Timeline) -> list[str]:
    if record.site is None or spec.local_sun is not None or spec.builtin:
        return []
    ahead_s = standard_offset_s(timeline.timezone, timeline.start_s) - record.site.solar_offset_s
    noon_h = (12 + ahead_s // HOUR_S) % 24
    if abs(noon_h - 12) <= _FAR_FROM_THE_SUN_H:
        return []
    return [
        f"The sun is highest near {noon_h:02d}:00 on the scenario's clock ({timeline.timezone}), which tariffs and "
        "loads follow. Set time.timezone to the site's zone, or local_sun: true to move the weather."
    ]
