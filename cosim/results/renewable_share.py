"""The share of the energy used on site that comes from PV and wind components, directly or through storage.

In each step all that is supplied mixes, and the loads, the export and the batteries each take that mix. What storage
gives has the mix of all that it took. Import, generators and the first charge count as not renewable.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.device.roles import Totals
from cosim.economics.costs import Devices


def tally_renewables(devices: Devices, signals: Mapping[str, Floats], totals: Totals) -> None:
    def powers_kw(role: str) -> list[Floats]:
        return [signals[f"{name}.p_kw"] for name, device in devices.items() if device.role == role]

    if not (sources := powers_kw(roles.SOURCE)):
        return
    if signals["network.own_generation_kw"].any() or signals["network.own_storage_kw"].any():
        totals.add("_unknown_origin", 1)  # the network does not say what drives its own generators
        return
    import_kw, stores = signals["network.import_kw"], powers_kw(roles.STORAGE)
    zeros = np.zeros(len(import_kw))  # numpy compares two arrays sooner than an array and a number

    def given_kw(powers: list[Floats]) -> Floats:
        return functools.reduce(np.subtract, (np.minimum(p_kw, zeros) for p_kw in powers), zeros)

    renewable_kw, discharge_kw, export_kw = given_kw(sources), given_kw(stores), given_kw([import_kw])
    charge_kw = functools.reduce(np.add, (np.maximum(p_kw, zeros) for p_kw in stores), zeros)
    leaving_kw = charge_kw + export_kw
    served_kw = signals["network.demand_kw"] - signals["network.unserved_kw"] + signals["network.loss_kw"]
    supply_kw = renewable_kw + discharge_kw + given_kw(powers_kw(roles.GENERATOR)) + (import_kw + export_kw)
    supply_kw = np.maximum(supply_kw, served_kw + leaving_kw) + 1e-12  # other devices may supply some too
    sinks = {"used": np.maximum(supply_kw - leaving_kw, zeros)} | ({"stored": charge_kw} if stores else {})
    origins = {"in_all": supply_kw, "renewable": renewable_kw} | ({"from_storage": discharge_kw} if stores else {})
    for sink, taken_kw in sinks.items():
        taken = taken_kw / supply_kw
        for origin, kw in origins.items():
            totals.integrate(f"_{sink}_{origin}_kwh", taken * kw)


def renewable_share(devices: Devices, figures: Mapping[str, float]) -> dict[str, float]:
    """The summary's figure, or nothing if it cannot be told."""
    if figures.get("_used_in_all_kwh", 0.0) < 1e-6 or "_unknown_origin" in figures:
        return {}
    stores: dict[str, Any] = {name: device for name, device in devices.items() if device.role == roles.STORAGE}
    if not stores:
        return {"renewable_share": min(figures["_used_renewable_kwh"] / figures["_used_in_all_kwh"], 1.0)}
    first_charge_kwh = sum(
        max(s.soc_initial - figures[f"{name}.soc_final"], 0) * s.energy_kwh / s.charge_efficiency
        for name, s in stores.items()
    )
    taken_kwh = figures["_stored_in_all_kwh"] - figures["_stored_from_storage_kwh"] + first_charge_kwh
    of_storage = figures["_stored_renewable_kwh"] / taken_kwh if taken_kwh > 1e-9 else 0.0
    renewable_kwh = figures["_used_renewable_kwh"] + of_storage * figures["_used_from_storage_kwh"]
    return {"renewable_share": min(renewable_kwh / figures["_used_in_all_kwh"], 1.0)}
