"""What a result keeps of each bus and branch: enough to draw the feeder from the file alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.network.model import Network

Tables = dict[str, NDArray[Any]]


def element_tables(network: Network, of_buses: dict[str, Floats], of_branches: dict[str, Floats]) -> Tables:
    """By path, with further columns. `source` and `closed` are as they stand before any event."""
    buses, branches, topology = network.buses, network.branches, network.topology()
    node, port = topology.node_of_bus, topology.port_branch
    columns: Tables = {key: getattr(buses, key) for key in ("id", "name", "vn_kv", "x", "y")}
    columns["source"] = np.isin(node, topology.slack_node).astype(np.int8)
    tables = {f"network/bus/{key}": values for key, values in (columns | of_buses).items()}
    start, end = node[branches.from_bus], node[branches.to_bus]
    closed = ((branches.kind == "switch") & (start == end) & (start >= 0)).astype(np.int8)
    # A line that is open at one end is still energised, up to a node of its own.
    joins = (topology.port_from == start[port]) & (topology.port_to == end[port])
    closed[port[joins | (branches.kind[port] == "trafo3w")]] = 1
    for kind in dict.fromkeys(branches.kind.tolist()):
        columns = {"id": branches.id, "name": branches.name, "closed": closed, **of_branches}
        for side in ("from_bus", "to_bus", "third_bus")[: 3 if kind == "trafo3w" else 2]:
            columns[side] = buses.id[getattr(branches, side)]
        tables |= {f"network/{kind}/{key}": values[branches.kind == kind] for key, values in columns.items()}
    return tables
