"""What a result keeps of each bus, node and branch: enough to draw the feeder from the file alone."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.network.model import Network, Topology, terminal_labels
from cosim.results.layout import Tables

Bounds = tuple[Floats, Floats]  # the lowest and the highest value of each element
_VOLTAGES = ("vm_min_pu", "vm_max_pu")


def element_tables(network: Network, found: Mapping[str, Bounds], limits_pu: Bounds | None = None) -> Tables:
    """The columns by path. `found` has the extremes of a run, if any, as `Summary.extremes` names them.

    `source` and `closed` are as they stand before any event.
    """
    buses, branches, topology = network.buses, network.branches, network.topology()
    columns: Tables = {key: getattr(buses, key) for key in ("id", "name", "vn_kv", "x", "y")}
    columns["source"] = _sources(network, topology).astype(np.int8)
    if limits_pu:
        columns |= dict(zip(_VOLTAGES, found.get("bus") or _by_bus(network, found["node"]), strict=True))
        columns["lower_limit_pu"], columns["upper_limit_pu"] = limits_pu
    if "unbalance" in found:
        columns["unbalance_max_percent"] = found["unbalance"][1]
    tables = {f"network/bus/{key}": values for key, values in columns.items()}
    if terminals := network.terminals:
        columns = {"id": np.arange(len(terminals.bus)), "name": terminal_labels(network)}
        columns |= {"bus": buses.id[terminals.bus], "phase": terminals.phase}
        columns["neutral"] = terminals.is_neutral.astype(np.int8)
        columns |= dict(zip(_VOLTAGES, found.get("node", ()), strict=False))
        tables |= {f"network/node/{key}": values for key, values in columns.items()}
    closed = _closed(network, topology).astype(np.int8)
    loading = found["branch"][1] if "branch" in found else np.full(len(branches.id), np.nan)
    for kind in dict.fromkeys(branches.kind.tolist()):
        columns = {"id": branches.id, "name": branches.name, "closed": closed}
        columns |= {"loading_max_percent": loading} if found else {}
        for side in ("from_bus", "to_bus", "third_bus")[: 3 if kind == "trafo3w" else 2]:
            columns[side] = buses.id[getattr(branches, side)]
        tables |= {f"network/{kind}/{key}": values[branches.kind == kind] for key, values in columns.items()}
    return tables


def _by_bus(network: Network, of_nodes: Bounds) -> Bounds:
    """The extremes of each bus over its phases."""
    assert network.terminals is not None
    is_phase = ~network.terminals.is_neutral
    lowest, highest = np.full((2, len(network.buses.id)), np.nan)
    np.fmin.at(lowest, network.terminals.bus[is_phase], of_nodes[0][is_phase])
    np.fmax.at(highest, network.terminals.bus[is_phase], of_nodes[1][is_phase])
    return lowest, highest


def _sources(network: Network, topology: Topology) -> Bools:
    """Whether the grid feeds in at each bus."""
    if not (network.terminals and network.primitives):
        return np.isin(topology.node_of_bus, topology.slack_node)
    fed = network.primitives.terminal[network.primitives.emf != 0]
    return np.isin(np.arange(len(network.buses.id)), network.terminals.bus[fed[fed >= 0]])


def _closed(network: Network, topology: Topology) -> Bools:
    """Whether each branch joins its buses."""
    branches, port = network.branches, topology.port_branch
    start, end = topology.node_of_bus[branches.from_bus], topology.node_of_bus[branches.to_bus]
    closed: Bools = (branches.kind == "switch") & (start == end) & (start >= 0)
    # A line that is open at one end is still energised, up to a node of its own.
    joins = (topology.port_from == start[port]) & (topology.port_to == end[port])
    closed[port[joins | (branches.kind[port] == "trafo3w")]] = True
    if primitives := network.primitives:
        closed[primitives.branch[topology.element_is_live & (primitives.branch >= 0)]] = True
    return closed
