"""Notes on the limits of the network model that have changed this run's answer.

Tells the user why an island shed load, where a change to the scenario would have served it.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.device import roles
from cosim.device.roles import Totals
from cosim.engine.instances import Instance
from cosim.engine.islanding import ISLANDED, RECORD
from cosim.formatting import counted, quantity
from cosim.network.model import Network
from cosim.network.powerflow.arrays import COUNT, EXCESS_KVAR, REACTIVE_ROWS

if TYPE_CHECKING:
    from cosim.engine.system import System

_WORST = tuple(f"_reactive_{row}" for row in REACTIVE_ROWS)  # the step with the largest excess
_VERIFY_TOLERANCE_PU = 1e-5


def count(totals: Totals, network: Mapping[str, Floats], reactive: Floats) -> None:
    """For each chunk. It clears `reactive`, since a topology without generators leaves that table as it is."""
    if (storage_kw := network["own_storage_kw"]).any():
        totals.integrate("_own_stored_kwh", storage_kw)
        totals.integrate("_own_discharging_hours", storage_kw < 0)
    if reactive[COUNT].any():
        counts = (reactive[COUNT] > 0) & (network["status"] == 0) & (totals.weights is None or totals.weights > 0)
        totals.integrate("_reactive_hours", counts)
        worst = reactive[:, np.argmax(reactive[EXCESS_KVAR] * counts)]
        if counts.any() and worst[EXCESS_KVAR] > totals.figures.get(_WORST[EXCESS_KVAR], 0):
            totals.figures.update(zip(_WORST, worst.tolist(), strict=True))
        reactive[:] = 0


def word(totals: Totals, network: Network) -> None:
    _reactive_limits(totals)
    _own_storage(totals, network)
    _verification(totals)


def _reactive_limits(totals: Totals) -> None:
    if hours := totals.figures.get("_reactive_hours"):
        nodes, excess_kvar, given_kvar, gen = (totals[key] for key in _WORST)
        others = f", with generators at {counted(nodes - 1, 'other bus', 'other buses')} beyond theirs" * (nodes > 1)
        totals.note(
            "reactive_limit",
            f"Generators held their voltage beyond their reactive limits for {quantity(hours, 'hours')}, since the "
            f"limits are not enforced. At worst gen {gen:.0f} {'gave' if given_kvar > 0 else 'drew'} "
            f"{quantity(abs(given_kvar), 'q_kvar')}, which is {quantity(excess_kvar, 'q_kvar')} beyond the limit at "
            f"its bus{others}. Real voltages and losses would differ",
            "Change its voltage setpoint, or make it an sgen (in MATPOWER, its bus a PQ bus) with Q at the limit",
            place="network",
        )


def _own_storage(totals: Totals, network: Network) -> None:
    """Storage that cycles may take more than it gives, for its losses. A single step is a snapshot."""
    stored_kwh, capacity_kwh = totals.figures.get("_own_stored_kwh", 0.0), network.storage_kwh
    if totals["steps"] == 1 or (stored_kwh >= 0 and totals.figures.get("_own_discharging_hours", 1)):
        return
    if abs(stored_kwh) > capacity_kwh + 1e-6:
        holds = f"holds {quantity(capacity_kwh, 'kwh')}" if capacity_kwh else "states no max_e_mwh"
        totals.note(
            "own_storage",
            f"The network's own storage has no state of charge here: it {'took' if stored_kwh > 0 else 'gave'} "
            f"{quantity(abs(stored_kwh), 'kwh')} on balance, and {holds}",
            "Take it out of service in the network, and add a battery component in its place",
            place="network",
        )


def _verification(totals: Totals) -> None:
    if (error_pu := totals.figures.get("verify_vm_error_pu", 0.0)) > _VERIFY_TOLERANCE_PU:
        found = "found no solution" if math.isinf(error_pu) else f"differs by {error_pu:.1e} p.u."
        totals.note(
            "not_verified",
            f"In a step that was solved again, pandapower {found}, so the result is not confirmed",
            "Check whether the network is close to collapse. A file with solved voltages gives pandapower a start",
            place="network",
        )


_ROUNDING_KWH, _ROUNDING_SOC = 1e-3, 1e-9


def tally(system: "System", count: int, totals: Totals) -> None:
    def traced(address: int) -> Floats:
        return system.buffers.trace[system.vector.rows[address], :count]

    for instance, flag in system.forming.items():
        own = totals.of(instance.name)
        if not traced(flag + ISLANDED).any():
            totals.figures.pop(f"{instance.name}._spared_kwh", None)
            continue
        islanded, shed_kw, for_kva_kw, generators_kw, others_kw = (traced(flag + part) for part in RECORD)
        shed_kw = np.minimum(shed_kw, traced(system.signals["network.unserved_kw"]))  # a rule may have reconnected it
        for_kva_kw = np.minimum(for_kva_kw, shed_kw)
        own.integrate("_shed_kwh", shed_kw)
        own.integrate("_shed_for_kva_kwh", for_kva_kw)
        own.integrate("_shed_beside_idle_kwh", np.minimum(shed_kw - for_kva_kw, others_kw))
        if instance.config.role == roles.STORAGE:
            config: Any = instance.config
            soc, key = traced(instance["soc"]), f"{instance.name}._spared_kwh"
            spared_kwh = _sum_since(
                (islanded == 0) | (soc >= config.soc_max - _ROUNDING_SOC),
                np.clip(-traced(instance["p_kw"]), 0, generators_kw) * totals.step_h,
                totals.figures.get(key, 0.0),
            )
            totals.figures[key] = float(spared_kwh[-1])
            needlessly_empty = (soc <= config.soc_min + _ROUNDING_SOC) & (spared_kwh > _ROUNDING_KWH)
            own.integrate("_shed_when_empty_kwh", (shed_kw - for_kva_kw) * needlessly_empty)


def _sum_since(restarts: Bools, amounts: Floats, carried: float) -> Floats:
    """A running sum of amounts that are not negative, which is 0 at each restart."""
    sums = carried + np.nancumsum(amounts)
    return sums - np.maximum.accumulate(np.where(restarts, sums, 0.0))


def summarise(system: "System", totals: Totals) -> None:
    """Each kind is noted once, at the forming unit that it concerns most."""

    def note(key: str, forming_units: list[Instance[Any]], code: str, why: str, remedy: str) -> bool:
        kwh, place = max(
            ((totals.figures.get(f"{f.name}.{key}", 0.0), f.place) for f in forming_units), default=(0.0, "")
        )
        if kwh > _ROUNDING_KWH:
            amount = f"{kwh:,.0f}" if kwh >= 100 else f"{kwh:.3g}"
            totals.note(code, f"Its island shed {amount} kWh {why}", remedy, place=place)
        return kwh > _ROUNDING_KWH

    forming_units = list(system.forming)
    if not note(
        "_shed_when_empty_kwh",
        forming_units,
        "idle_generator",
        "after this battery had run empty, though a generator had stood idle or at part load while it discharged",
        "Start the generator earlier: drive it with load_following or cycle_charging, and a higher reserve_soc",
    ):
        note(
            "_shed_beside_idle_kwh",
            forming_units,
            "idle_in_island",
            "that an idle generator or battery could have served. Unless it forms the grid, it only follows its rule",
            "Give it grid_forming: true, or a rule such as load_following or self_consumption",
        )
    note(
        "_shed_for_kva_kwh",
        forming_units,
        "shed_for_reactive_power",
        "more than active power alone called for, because the forming units must give the reactive power too",
        "Raise a battery's rated_kva, which by default equals its power, or a generator's p_max_kw, or compensate",
    )
    loads = [instance.name for instance in system.components if instance.config.role == roles.LOAD]
    has_own_loads = len(system.inputs.network.injections.bus) > 0
    parts = [(instance, instance.name.rpartition(".")[0]) for instance in forming_units if "." in instance.name]
    note(
        "_shed_kwh",
        [
            instance
            for instance, whole in parts
            if has_own_loads or not all(load.startswith(f"{whole}.") for load in loads)
        ],
        "microgrid_has_no_switch",
        "in all. A microgrid has no switch of its own, so it also feeds the load that lies outside it",
        "To serve its own load first, give that a higher priority, or open the lines around it during the outage",
    )
