"""The pandas objects that come out, with their units and what was understood."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.series.reading.options import ReadOptions
from cosim.series.reading.regularise import Regular
from cosim.series.reading.table import Report
from cosim.series.reading.units import Unit, parse_unit
from cosim.timeline import index_of

_REGISTER = re.compile(r"(?i)cumul|kumul|register|reading|z.{1,2}hlerstand|meterstand|total|lifetime|index|state")


@dataclass(frozen=True)
class Result:
    regular: Regular
    units: dict[str, Unit | None]
    timezone: str | None
    dated: bool = True
    stamped: bool = True


def frame_of(result: Result, options: ReadOptions, report: Report) -> pd.DataFrame:
    regular, values = result.regular, result.regular.values
    if not len(values):
        raise report.error("a running total needs two readings or more", "Check `readings`")
    units = {name: _final_unit(name, unit, options, report) for name, unit in result.units.items()}
    if options.readings is None:
        for (name, unit), column in zip(units.items(), values.T, strict=True):
            _check_not_cumulative(name, column, unit, report)
    zone = result.timezone if result.dated else None
    index = index_of(regular.start_s + regular.step_s * np.arange(len(values)), zone or "UTC")
    frame = pd.DataFrame(values, index if zone else index.tz_localize(None), list(units))
    frame.attrs = {
        "source": report.source,
        "units": {name: unit and unit.symbol for name, unit in units.items()},
        "step_s": regular.step_s,
        "timezone": result.timezone,
        "dated": result.dated,
        "stamped": result.stamped,
        "notes": list(dict.fromkeys(report.notes)),
        "warnings": list(dict.fromkeys(report.warnings)),
    }
    return frame


def _final_unit(name: str, stated: Unit | None, options: ReadOptions, report: Report) -> Unit | None:
    if not options.unit:
        return stated
    given = parse_unit(options.unit)
    if stated and report.is_file and replace(stated, symbol=given.symbol) != given:  # pandas' may well be out of date
        report.warnings.append(f"The file gives '{name}' in {stated.symbol}, but `unit` says {given.symbol}.")
    return given


def _check_not_cumulative(name: str, values: Floats, unit: Unit | None, report: Report) -> None:
    """An energy that only ever rises is a meter's register, and summing it would be wildly wrong."""
    is_named = _REGISTER.search(name)
    if not (unit.per_interval if unit else is_named):
        return
    gains = np.diff(values[~np.isnan(values)])
    if len(gains) >= 20 and (gains >= 0).all() and (gains > 0).mean() > 0.2:
        problem = f"'{name}' only ever rises, like a meter's running total"
        remedy = "Set `readings` to cumulative if it is one, or else to intervals"
        is_ramp = np.ptp(gains) < 1e-6 * gains.max()  # made by hand, as no meter rises so evenly
        if not is_ramp and (is_named or np.nanmin(values) > 100 * gains.max()):
            raise report.error(problem, remedy)
        report.warnings.append(f"{problem}. {remedy}.")
