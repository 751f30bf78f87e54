"""Tells the user why an island shed load, where a change to the scenario would have served it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.engine import roles
from cosim.engine.binding import Live
from cosim.engine.islands import ISLANDED, RECORD
from cosim.engine.totals import Totals

if TYPE_CHECKING:
    from cosim.engine.plant import Plant

_ROUNDING_KWH, _ROUNDING_SOC = 1e-3, 1e-9


def tally(plant: "Plant", count: int, totals: Totals) -> None:
    def traced(address: int) -> Floats:
        return plant.sheets.trace[plant.board.rows[address], :count]

    for live, flag in plant.forming.items():
        own = totals.of(live.name)
        if not traced(flag + ISLANDED).any():
            totals.figures.pop(f"{live.name}._spared_kwh", None)
            continue
        islanded, shed_kw, for_kva_kw, generators_kw, others_kw = (traced(flag + part) for part in RECORD)
        shed_kw = np.minimum(shed_kw, traced(plant.signals["network.unserved_kw"]))  # a rule may have reconnected it
        for_kva_kw = np.minimum(for_kva_kw, shed_kw)
        own.integrate("_shed_kwh", shed_kw)
        own.integrate("_shed_for_kva_kwh", for_kva_kw)
        own.integrate("_shed_beside_idle_kwh", np.minimum(shed_kw - for_kva_kw, others_kw))
        if live.config.role == roles.STORAGE:
            config: Any = live.config
            soc, key = traced(live["soc"]), f"{live.name}._spared_kwh"
            spared_kwh = _sum_since(
                (islanded == 0) | (soc >= config.soc_max - _ROUNDING_SOC),
                np.clip(-traced(live["p_kw"]), 0, generators_kw) * totals.step_h,
                totals.figures.get(key, 0.0),
            )
            totals.figures[key] = float(spared_kwh[-1])
            needlessly_empty = (soc <= config.soc_min + _ROUNDING_SOC) & (spared_kwh > _ROUNDING_KWH)
            own.integrate("_shed_when_empty_kwh", (shed_kw - for_kva_kw) * needlessly_empty)


def _sum_since(restarts: Bools, amounts: Floats, carried: float) -> Floats:
    """A running sum of amounts that are not negative, which is 0 at each restart."""
    sums = carried + np.nancumsum(amounts)
    return sums - np.maximum.accumulate(np.where(restarts, sums, 0.0))


def summarise(plant: "Plant", totals: Totals) -> None:
    """Each kind is noted once, at the forming unit that it concerns most."""

    def note(key: str, formers: list[Live[Any]], code: str, why: str, remedy: str) -> bool:
        kwh, place = max(((totals.figures.get(f"{f.name}.{key}", 0.0), f.place) for f in formers), default=(0.0, ""))
        if kwh > _ROUNDING_KWH:
            amount = f"{kwh:,.0f}" if kwh >= 100 else f"{kwh:.3g}"
            totals.note(code, f"Its island shed {amount} kWh {why}", remedy, place=place)
        return kwh > _ROUNDING_KWH

    formers = list(plant.forming)
    if not note(
        "_shed_when_empty_kwh",
        formers,
        "idle_generator",
        "after this battery had run empty, though a generator had stood idle or at part load while it discharged",
        "Start the generator earlier: drive it with load_following or cycle_charging, and a higher reserve_soc",
    ):
        note(
            "_shed_beside_idle_kwh",
            formers,
            "idle_in_island",
            "that an idle generator or battery could have served. Unless it forms the grid, it only follows its rule",
            "Give it grid_forming: true, or a rule such as load_following or self_consumption",
        )
    note(
        "_shed_for_kva_kwh",
        formers,
        "shed_for_reactive_power",
        "more than active power alone called for, because the forming units must give the reactive power too",
        "Raise a battery's rated_kva, which by default equals its power, or a generator's p_max_kw, or compensate",
    )
    loads = [live.name for live in plant.components if live.config.role == roles.LOAD]
    has_own_loads = len(plant.inputs.network.injections.bus) > 0
    parts = [(live, live.name.rpartition(".")[0]) for live in formers if "." in live.name]
    note(
        "_shed_kwh",
        [live for live, whole in parts if has_own_loads or not all(load.startswith(f"{whole}.") for load in loads)],
        "microgrid_has_no_switch",
        "in all. A microgrid has no switch of its own, so it also feeds the load that lies outside it",
        "To serve its own load first, give that a higher priority, or open the lines around it during the outage",
    )
