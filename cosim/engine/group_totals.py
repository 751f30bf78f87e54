"""A group's own signals, such as `roof.p_kw`: the totals of its members'."""

from collections.abc import Mapping
from typing import Any

from cosim.engine import state
from cosim.engine.instances import Instance
from cosim.engine.state import StateVector
from cosim.scenario.groups import Group


def group_totals(devices: Mapping[str, Instance[Any]], vector: StateVector) -> tuple[dict[str, int], state.Sums]:
    """The addresses of the groups' signals by name, and the sums that fill them."""
    signals, sums = {}, state.Sums()
    for name, instance in devices.items():
        if isinstance(group := instance.config, Group):
            members = [devices[member] for member in group.sites if member in devices]
            for key in group.totals:
                signal = f"{name}.{key}"
                signals[signal] = vector.names[signal] if signal in vector.names else vector.allocate(name=signal)
                weights = _by_capacity(members) if key == "soc" else [1.0] * len(members)
                sums[signals[signal]] = [(member[key], w) for member, w in zip(members, weights, strict=True)]
    return signals, sums


def _by_capacity(batteries: list[Instance[Any]]) -> list[float]:
    sizes = [float(battery.config.energy_kwh) for battery in batteries]
    total = sum(sizes)
    return [size / total if total else 1 / len(sizes) for size in sizes]
