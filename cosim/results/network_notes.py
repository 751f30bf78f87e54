"""Notes on the limits of the network model that have changed this run's answer."""

import math
from collections.abc import Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.engine.totals import Totals
from cosim.network.model import Network
from cosim.network.reactive_limits import COUNT, EXCESS_KVAR, REACTIVE_ROWS
from cosim.results.wording import counted, quantity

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
