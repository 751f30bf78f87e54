"""`cosim resilience`: how long the critical loads survive an outage, by the time at which it starts."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.notebook import Reportable
from cosim.notes import BROKEN_LIMITS, Note, as_json, log, merged
from cosim.progress import Progress
from cosim.results.expectations import Verdict, judge_summary
from cosim.results.files import output_path
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.resilience import ResilienceSpec, is_on_survival
from cosim.simulation import InnerSimulation

_DURATIONS_H = (0.25, 0.5, 1, 2, 4, 8, 12, 24, 48, 72, 120, 168, 336, 720)


@dataclass(frozen=True, eq=False, repr=False)
class Resilience(Reportable):
    """What `cosim.resilience` returns.

    Attributes
    ----------
    survival_hours : pandas.Series
        By the start of each outage, the hours before critical load is first unserved. They count whole steps.
    max_duration_hours : float
        How long an outage is followed. One that is survived for this long may be survived for longer.
    summary : mapping of str to float
        `survival_min_hours`, `survival_mean_hours`, `survival_max_hours`, and `survived_share`, which is the share of
        the outages that are survived for `max_duration_hours`.
    verdicts : list
        One for each rule under `expect` that names one of those keys, with `holds` and `reason`.
    assumptions : list of str
        What the figures rest on.
    notes : list of str
        What a reader must know to trust the answer. Each also has `code`, `text`, `remedy` and `place`.
    """

    survival_hours: "pd.Series[float]"
    max_duration_hours: float
    _step_h: float
    summary: Mapping[str, float]
    verdicts: Sequence[Verdict]
    assumptions: Sequence[str]
    notes: Sequence[Note]
    _write: Callable[[Path], object] | None = None  # its file, for a report

    def __repr__(self) -> str:
        hours = self.survival_hours
        return f"<Resilience: {len(hours):,} outages, survived for {hours.min():g} to {hours.max():g} h>"

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each outage, by its start: its local `month` and `hour`, and its `survival_hours`."""
        starts = pd.DatetimeIndex(self.survival_hours.index)
        return pd.DataFrame({"month": starts.month, "hour": starts.hour, "survival_hours": self.survival_hours}, starts)

    def to_dict(self) -> dict[str, Any]:
        """What `cosim resilience --json` prints."""
        hours, table, longest = self.survival_hours, self.to_dataframe(), self.max_duration_hours
        whole_steps = (h for h in _DURATIONS_H if h < longest and round(h / self._step_h, 9).is_integer())
        means = table.groupby(["month", "hour"])["survival_hours"].mean().to_dict()
        return {
            "outages": len(hours),
            "max_duration_hours": longest,
            "survival_hours": _spread(hours),
            "worst_start": pd.Timestamp(hours.idxmin()).isoformat(),
            "survived": [
                {"duration_hours": h, "share": float((hours >= h - 1e-9).mean())} for h in (*whole_steps, longest)
            ],
            "by_month": [{"month": key, **_spread(own)} for key, own in table.groupby("month")["survival_hours"]],
            "by_hour": [{"hour": key, **_spread(own)} for key, own in table.groupby("hour")["survival_hours"]],
            "mean_by_month_and_hour": [[means.get((month, hour)) for hour in range(24)] for month in range(1, 13)],
            "broken_expectations": [verdict.reason for verdict in self.verdicts if not verdict.holds],
            "assumptions": list(self.assumptions),
            **as_json(self.notes),
        }


def resilience(scenario: Source, output: str | os.PathLike[str] | None = None, *, progress: bool = False) -> Resilience:
    """Start a grid outage at every step, and find how long the critical loads stay supplied.

    Each outage starts from the state that normal operation has there. The scenario's `resilience` section chooses the
    critical loads, the fuel, and how long an outage is followed.

    Parameters
    ----------
    scenario : path, str, mapping or Scenario
        A scenario file, the name of a bundled scenario, a mapping laid out like the file, or the result of
        `cosim.load`.
    output : path, optional
        An HDF5 file for the result. Without it, nothing is written.
    progress : bool, default False
        Show a progress bar on a terminal.

    Returns
    -------
    Resilience
        The `survival_hours` of each outage, their `summary`, the `assumptions` and the `notes`.

    Raises
    ------
    InputError
        If the scenario is not valid.
    SimulationError
        If a step of normal operation cannot be solved, or a device fails.

    Examples
    --------
    >>> import cosim
    >>> battery = {"type": "battery", "power_kw": 10, "energy_kwh": 100, "soc_initial": 1, "grid_forming": True}
    >>> site = {
    ...     "time": {"start": "2023-01-01", "duration": "365d"},
    ...     "components": {"clinic": {"type": "load", "p_kw": 20}, "bess": battery},
    ...     "resilience": {"critical_share": 0.5, "start_every": "7d"},
    ... }
    >>> cosim.resilience(site).summary["survival_min_hours"]
    9.0
    """
    scenario = load(scenario)
    output = None if output is None else output_path(output, scenario.name)
    # With the section, a grid-forming unit is no mistake. Other expectations are for other commands.
    changes = {"resilience": scenario.resilience or ResilienceSpec.model_validate({}), "expect": []}
    normal = InnerSimulation(scenario.model_copy(update=changes), record=[])
    log(checked := normal.check(), at_once=True)
    of_normal = [note.about("normal operation") for note in normal.run().notes if note.code in BROKEN_LIMITS]
    with Progress(progress) as bar:
        found = normal.survival(bar)
    timeline, figures = normal.inputs.timeline, found.figures()
    times = pd.to_datetime(timeline.start_s + timeline.step_s * found.starts, unit="s", utc=True)
    result = Resilience(
        pd.Series(found.hours, times.tz_convert(timeline.timezone).rename("start"), name="survival_hours"),
        found.longest_h,
        timeline.step_h,
        figures,
        judge_summary(filter(is_on_survival, scenario.expect), figures),
        found.assumptions,
        merged(checked, of_normal, found.notes, _on_the_longest(found.hours, found.longest_h)),
    )
    log(note for note in result.notes if note not in checked)
    if output is not None:
        _write(output, result, scenario, normal.inputs)
    return replace(result, _write=partial(_write, result=result, scenario=scenario, inputs=normal.inputs))


def _spread(hours: "pd.Series[float]") -> dict[str, float]:
    return {"min": float(hours.min()), "mean": float(hours.mean()), "max": float(hours.max())}


def _on_the_longest(hours: Floats, longest_h: float) -> list[Note]:
    if not (count := int((hours == longest_h).sum())):
        return []
    text = f"{count:,} of {len(hours):,} outages are survived for all of its {longest_h:,g} h, and count as that long"
    remedy = "So the mean and the most are lower bounds. Raise it to look further"
    return [Note("survival_capped", text, remedy, "resilience.max_duration")]


def _write(path: Path, result: Resilience, scenario: Scenario, inputs: Inputs) -> None:
    from cosim.results.study_file import write_json, write_table, writing

    table = result.to_dataframe()
    seconds = pd.DatetimeIndex(table.index).as_unit("s").astype(np.int64)
    units = {"survival_hours": "h"}
    with writing(path, "resilience", scenario, inputs) as file:
        write_table(file, "outages", "start", {"start": seconds, **{key: table[key] for key in table.columns}}, units)
        file["outages/start"].attrs["units"] = "seconds since 1970-01-01 00:00:00"
        file.attrs["timezone"] = inputs.timeline.timezone
        write_json(file, "result", result.to_dict())
