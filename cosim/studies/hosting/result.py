"""The result of a hosting study, and its file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.engine.inputs import Inputs
from cosim.notebook import Reportable
from cosim.notes import Note, as_json
from cosim.results.study_file import write_feeder, write_json, write_table, writing
from cosim.scenario.schema import Scenario

# In the place of a limit's name.
MAX_KW, NOT_CONNECTED = "max_kw", "not_connected"


@dataclass(frozen=True)
class BusCapacity:
    """One bus's answer. `capacity_kw` is infinite if nothing binds, and NaN if the component cannot stand there."""

    bus: int | str
    capacity_kw: float
    limit: str | None
    element: str | None = None
    time: pd.Timestamp | None = None
    curtailed_kwh: float = math.nan
    worsens: bool = False
    reason: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"time": self.time and self.time.isoformat()}


@dataclass(frozen=True, repr=False)
class HostingCapacity(Reportable):
    """The result of `cosim.hosting`.

    Attributes
    ----------
    component : str
        The component that was moved and resized.
    buses : sequence
        For each bus: `bus`, `capacity_kw`, the `limit`, `element` and `time` that bind, `curtailed_kwh`, `worsens` and
        `reason`.
    already_broken : sequence of tuple
        The limit and the element of each limit that is broken even without the component.
    notes : sequence of Note
        What a reader must know to trust the answer.
    path : pathlib.Path or None
        The result's file, if one was written.
    """

    component: str
    buses: Sequence[BusCapacity]
    already_broken: Sequence[tuple[str, str]]
    notes: Sequence[Note]
    path: Path | None = None
    _write: Callable[[Path], object] | None = field(default=None, compare=False)  # its file, for a report

    def __repr__(self) -> str:
        sizes = [bus.capacity_kw for bus in self.buses if not math.isnan(bus.capacity_kw)]
        return f"<HostingCapacity of {self.component} at {len(sizes)} buses: {min(sizes):g} to {max(sizes):g} kW>"

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each bus."""
        return pd.DataFrame(map(vars, self.buses)).set_index("bus")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        broken = [{"limit": limit, "element": element} for limit, element in self.already_broken]
        buses = [bus.to_dict() for bus in self.buses]
        return {"component": self.component, "buses": buses, "already_broken": broken, **as_json(self.notes)}


def write_hosting(result: HostingCapacity, path: Path, scenario: Scenario, inputs: Inputs) -> None:
    rows = [bus.to_dict() for bus in result.buses]
    columns = {key: ["" if row[key] is None else row[key] for row in rows] for key in rows[0]}
    with writing(path, "hosting", scenario, inputs) as file:
        write_json(file, "result", result.to_dict())
        write_table(file, "buses", "bus", columns, {"capacity_kw": "kW", "curtailed_kwh": "kWh"})
        write_feeder(file, inputs.network)
