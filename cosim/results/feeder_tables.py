"""What a result file keeps of its network's shape, so that the feeder can be drawn from the file alone."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cosim.network.model import Network, Topology
from cosim.results.study_file import write_table


def normal_state(network: Network, topology: Topology) -> dict[str, NDArray[Any]]:
    """By path: which buses the grid feeds directly, and which branches join their ends, before any event."""
    branches, node = network.branches, topology.node_of_bus
    ends = node[branches.from_bus], node[branches.to_bus]
    port = topology.port_branch
    # A line that is open at one end is still energised, up to a node of its own.
    joins = (topology.port_from == ends[0][port]) & (topology.port_to == ends[1][port])
    closed = (branches.kind == "switch") & (ends[0] == ends[1]) & (ends[0] >= 0)
    closed[port[joins | (branches.kind[port] == "trafo3w")]] = True
    columns = {f"network/{kind}/closed": closed[branches.kind == kind] for kind in set(branches.kind.tolist())}
    columns["network/bus/source"] = np.isin(node, topology.slack_node)
    return {path: flags.astype(np.int8) for path, flags in sorted(columns.items())}


def write_feeder(file: h5py.File, network: Network) -> None:
    """The buses and branches, where a run's file has them, for a study that holds no run."""
    buses, branches = network.buses, network.branches
    state = normal_state(network, network.topology())
    columns = {key: getattr(buses, key) for key in ("id", "name", "vn_kv", "x", "y")}
    write_table(file, "network/bus", "id", columns | {"source": state["network/bus/source"]}, {"vn_kv": "kV"})
    for kind in dict.fromkeys(branches.kind.tolist()):
        own = branches.kind == kind
        columns = {"id": branches.id[own], "name": branches.name[own], "closed": state[f"network/{kind}/closed"]}
        for end in ("from_bus", "to_bus", "third_bus")[: 3 if kind == "trafo3w" else 2]:
            columns[end] = buses.id[getattr(branches, end)[own]]
        write_table(file, f"network/{kind}", "id", columns)
