"""The admittances of a pandapower net's transformers at each tap, and of its shunts at each step.

pandapower builds them all in one call, for a net that has a copy of each element for each of its positions.
"""

import copy

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.network.adjustable import MOST_POSITIONS, Adjustable, Table
from cosim.network.model import Net, Settings
from cosim.network.pandapower import unbalanced, zero_sequence
from cosim.network.pandapower.adapter import passive_network

_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
_CURVE = "id_characteristic_table"


def adjustable_of(unpacked: Net, settings: Settings, by_phase: bool = False) -> Adjustable:
    """The tables of a net's taps and steps. With `by_phase`, they are those of its unbalanced model."""
    ranges = dict(
        zip(settings.name.tolist(), zip(settings.value, settings.lowest, settings.highest, strict=True), strict=True)
    )
    net, wanted = zero_sequence.completed(unpacked) if by_phase else copy.copy(unpacked), []
    net.update({kind: net[kind].iloc[:0] for kind in ("line", "impedance", "switch", "ward", "xward")})
    for kind, column in _COLUMNS.items():
        rows, values = list[int](), list[float]()
        for row, id_ in enumerate(net[kind].get("user_id", ())):
            own, lowest, highest = ranges.get(name := f"{kind}.{id_}.{column}", (0, 0, 0))
            if 0 < highest - lowest < MOST_POSITIONS:
                position = np.unique([own, lowest, highest, *np.arange(np.ceil(lowest), highest)])
                wanted.append((kind, name, row, position, len(rows) + np.arange(len(position))))
                rows, values = rows + [row] * len(position), values + position.tolist()
        net[kind] = net[kind].iloc[rows].reset_index(drop=True).assign(**{column: values})
    if not wanted:
        return Adjustable.of()
    _part_curves(net, "trafo_characteristic_table", ("trafo", "trafo3w"))
    _part_curves(net, "shunt_characteristic_table", ("shunt",))
    shunt_bus = len(net.bus) + np.arange(len(net.shunt))  # each copy gets a bus of its own
    net.bus = pd.concat([net.bus, net.bus.iloc[net.shunt.bus]], ignore_index=True).assign(in_service=True)
    net.shunt = net.shunt.assign(bus=shunt_bus)
    try:
        passive = passive_network(net)
    except InputError:  # at some position. It is reported if a run goes there
        return Adjustable.of()
    two, three = np.split(passive.y, [len(net.trafo)])
    y = {
        "trafo": two,
        "trafo3w": three.reshape(3, -1, 4).swapaxes(0, 1),
        "shunt": passive.shunt_y[passive.point_of_bus[shunt_bus]],
    }
    branch = len(unpacked.line) + np.arange(len(unpacked.trafo) + len(unpacked.trafo3w))
    element = {"trafo": branch, "trafo3w": branch[len(unpacked.trafo) :], "shunt": unpacked.shunt.bus.to_numpy()}
    if by_phase:
        y |= {"trafo": unbalanced.branch_primitives(net, two), "shunt": unbalanced.shunt_primitives(y["shunt"])}
        element["shunt"] = len(unpacked.line) + len(unpacked.trafo) + np.arange(len(unpacked.shunt))
    tables = [Table(name, element[kind][row], position, y[kind][at]) for kind, name, row, position, at in wanted]
    return Adjustable.of([table for table in tables if np.isfinite(table.y).all()])


def _part_curves(net: Net, name: str, kinds: tuple[str, ...]) -> None:
    """Give each copy a characteristic of its own: pandapower mixes up elements that share one at different steps."""
    users = [kind for kind in kinds if _CURVE in net[kind] and len(net[kind])]
    if not (users and isinstance(net.get(name), pd.DataFrame) and len(net[name])):
        return
    old = pd.concat([pd.to_numeric(net[kind][_CURVE]) for kind in users], keys=users).astype(float)
    new = pd.Series(np.arange(len(old)), old.index)
    copies = pd.DataFrame({"id_characteristic": old, "new": new}).dropna().merge(net[name], on="id_characteristic")
    net[name] = copies.assign(id_characteristic=copies["new"]).drop(columns="new")
    for kind in users:
        net[kind] = net[kind].assign(**{_CURVE: new[kind].where(old[kind].notna()).astype("Int64")})
