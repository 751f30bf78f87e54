"""What was understood of a series, for `cosim check` and the report."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.series import sources
from cosim.series.conversion import in_base_unit
from cosim.series.record import Record, duration_label
from cosim.timeline import HOUR_S, Timeline, standard_offset_s

if TYPE_CHECKING:
    from cosim.scenario.series import SeriesSpec

_MUCH_FILLED = 0.1
_FAR_FROM_THE_SUN_H = 3  # civil time is within this of solar time nearly everywhere


def describe(record: Record, spec: "SeriesSpec", rule: str, filled: int, timeline: Timeline) -> dict[str, Any]:
    """Figures are of the whole series, converted and scaled. Those of weather are of its first column, ghi."""
    names = sources.columns_meant(record, spec.column)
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


def _zone_warnings(record: Record, spec: "SeriesSpec", timeline: Timeline) -> list[str]:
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
