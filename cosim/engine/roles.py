"""What a component promises by naming a `role`, and what the summary counts of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cosim.arrays import Floats

if TYPE_CHECKING:
    from cosim.engine.totals import Totals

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


# The signals, requests, parameters and methods that islands, the summary and studies take for granted.
NEEDS = {
    LOAD: ("demand_kw", "unserved_kw", "limit_kw", "priority"),
    SOURCE: ("available_kw", "generation_kw", "limit_kw", "rated_kw"),
    STORAGE: (
        *("soc", "stored_kwh", "capacity_kwh", "capacity_share", "charge_limit_kw", "discharge_limit_kw", "request_kw"),
        *(*Storage.__annotations__, "most_discharge_kw", "stage_limits"),
    ),
    GENERATOR: (
        "generation_kw",
        "running",
        "lowest_kw",
        "available_kw",
        "must_run",
        "idling",
        "request_kw",
        "p_max_kw",
    ),
    GRID: ("import_kw", "price_per_kwh", "export_price_per_kwh", "connected"),
}


def tally_energy(role: str, signals: Mapping[str, Floats], totals: "Totals") -> None:
    """A component's terms in the system's energy balance. The system's demand has all loads' `demand_kw` already."""
    if role == LOAD:
        demand_kw = signals["demand_kw"]
        totals.integrate("demand_kwh", demand_kw)
        totals.integrate("unserved_kwh", signals["unserved_kw"])
        if demand_kw.min() < 0:  # it feeds in, and what an outage or an island holds back never reaches the bus
            held_back_kw = np.maximum(signals["p_kw"] - demand_kw, 0)
            totals.integrate("demand_kwh", held_back_kw, shared=True)
            totals.integrate("curtailed_kwh", held_back_kw, shared=True)
    elif role == SOURCE:
        available_kw, generation_kw = signals["available_kw"], signals["generation_kw"]
        totals.integrate("generation_kwh", generation_kw, shared=True)
        totals.integrate("curtailed_kwh", np.maximum(available_kw - generation_kw, 0), shared=True)
        if available_kw.min() < 0:  # a metered plant draws a little at night
            totals.integrate("demand_kwh", np.maximum(signals["p_kw"], 0), shared=True)
    elif role == STORAGE:
        totals.integrate("charged_kwh", np.maximum(signals["p_kw"], 0), shared=True)
        totals.integrate("discharged_kwh", np.maximum(-signals["p_kw"], 0), shared=True)
        totals.last("soc_final", signals["soc"])
    elif role == GENERATOR:
        totals.integrate("generation_kwh", signals["generation_kw"], shared=True)
