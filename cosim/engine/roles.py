"""What a component promises by naming a `role`. Rules, islands and studies rely on nothing else.

LOAD       signals `demand_kw`, `unserved_kw`; parameter `priority` (the lowest is shed first)
SOURCE     signals `available_kw`, `generation_kw`, `inverter_kva`; requests `limit_kw`, `request_kvar`
STORAGE    signals `soc`, `stored_kwh`, `capacity_kwh`, `capacity_share`, `charge_limit_kw`, `discharge_limit_kw`;
           request `request_kw`; the parameters of `Storage`
GENERATOR  signals `generation_kw`, `running`, `lowest_kw`, `available_kw`, `must_run`, `idling`;
           request `request_kw`; parameter `p_max_kw`
GRID       signals `import_kw`, `price_per_kwh`, `export_price_per_kwh`; parameter `connected`

Storage and generators may have a parameter `grid_forming`.
"""

from typing import Protocol

LOAD = "load"
SOURCE = "source"
STORAGE = "storage"
GENERATOR = "generator"
GRID = "grid"


class Storage(Protocol):
    """The configuration of a component whose role is STORAGE."""

    bus: int | str | None
    power_kw: float
    energy_kwh: float
    soc_initial: float
    soc_min: float
    soc_max: float
    charge_efficiency: float
    discharge_efficiency: float
    self_discharge_per_day: float

    @property
    def most_discharge_kw(self) -> float:
        """At the terminals."""
        ...

    def stage_limits(self) -> list[tuple[float, float]]:
        """(until_soc, most charging power in kW) of each stage, within the power rating; the last ends at 1."""
        ...
