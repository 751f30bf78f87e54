"""Which way the network answers a device, so that users need not know how a branch or a tap changer is drawn.

The answers come from the unloaded network, which is linear: Y V = I, with the slack voltages given.
"""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.device import Setup
from cosim.engine.inputs import Inputs, inputs_of
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.network.model import Network, Topology, branch_position, bus_label, bus_position, key_of
from cosim.network.powerflow.positions import Movable

BRANCH_KINDS = ("line", "trafo", "trafo3w", "impedance")
_LEAST_FLOW_SHARE = 0.05
_LEAST_VOLTAGE_CHANGE_PU = 1e-6


def meter_of(branch: str | None) -> str:
    """The signal of a branch's flow, or of the grid connection's."""
    return f"{branch}.p_kw" if branch else "grid.import_kw"


def flow_direction(setup: Setup, branch: str, devices: list[str]) -> float:
    """1 if power drawn by the devices enters the branch at its from end, and -1 if it leaves there."""
    shares, signs = flow_shares(_wired(setup), branch), set()
    for name, bus in _buses(setup, devices).items():
        signs.add(np.sign(shares[bus]))
        if abs(shares[bus]) < _LEAST_FLOW_SHARE or len(signs) > 1:
            problem = f"{name} is not behind {branch}, and cannot relieve it"
            raise InputError(InputIssue(problem, "Choose a branch between it and the grid", field="branch"))
    return float(signs.pop()) if signs else 1.0


def lies_between(setup: Setup, inner: str | None, devices: list[str], outer: str | None) -> bool:
    """Whether all the devices' power passes the inner meter, and all that passes there also passes the outer one.

    A meter is a branch, or None for the grid connection.
    """
    if inner == outer:
        return True
    network = _wired(setup).network
    try:
        inside, outside = (
            abs(flow_shares(_wired(setup), meter)) if meter else np.ones(len(network.buses.id))
            for meter in (inner, outer)
        )
        own = list(_buses(setup, devices).values())
        used = [*_buses(setup, list(setup.components)).values(), *network.injections.bus.tolist()]
    except InputError:  # reported where that entry is looked up
        return False
    is_left_out = (inside[used] > _LEAST_FLOW_SHARE) & (outside[used] < 1 - _LEAST_FLOW_SHARE)
    return bool((inside[own] > 1 - _LEAST_FLOW_SHARE).all() and not is_left_out.any())


def raising_direction(setup: Setup, element: str, quantity: str, bus: int) -> float:
    """1 if a higher tap or step raises the voltage at a bus (by position), and -1 if it lowers it."""
    change = voltage_changes(inputs_of(setup), element, quantity)[bus]
    if not abs(change) > _LEAST_VOLTAGE_CHANGE_PU:
        problem = f"{element} does not change the voltage at bus {bus_label(inputs_of(setup).network, bus)}"
        raise InputError(InputIssue(problem, "Check its range and its step in the network, or name another bus"))
    return float(np.sign(change))


def voltage_changes(inputs: Inputs, element: str, quantity: str) -> Floats:
    """At each bus, from the lowest tap or step to the highest."""
    network, (kind, _, label) = inputs.network, element.partition(".")
    if network.buses.by_name:
        element = element.lower()
    elif kind != "shunt" and not label.isdigit():
        element = f"{kind}.{network.branches.id[branch_position(network, kind, label)]}"
    name, settings = f"{element}.{quantity}", network.settings
    if name not in settings.name:
        known = [known.rpartition(".")[0] for known in settings.name.tolist() if known.endswith(f".{quantity}")]
        raise InputError(InputIssue(f"{element} has no {quantity} to move", suggest(element, known), field="target"))
    place = settings.name.tolist().index(name)

    def voltages_at(value: float) -> Floats:
        topology = Movable.of(network, [name]).matrix_at(value) or network.topology(((name, float(value)),))
        vm = np.append(abs(_voltages(topology)), 0.0)  # a dead bus has the node -1
        if not (terminals := network.terminals):
            return vm[topology.node_of_bus]
        total = np.bincount(terminals.bus, vm[topology.node_of_terminal] * ~terminals.is_neutral)
        return np.asarray(total / np.maximum(np.bincount(terminals.bus, ~terminals.is_neutral), 1))

    low, high = settings.lowest[place], settings.highest[place]
    return inputs.remember(("voltage changes", name), lambda: voltages_at(high) - voltages_at(low))


def shared_impedances(topology: Topology, bus: int) -> Floats:
    """For each bus: the impedance of the way to the grid that it shares with this one, in p.u."""
    given = np.zeros(len(topology.y_start) - 1, complex)
    given[topology.node_of_bus[bus]] = 1
    given[topology.slack_node] = 0
    return np.append(abs(_solve(topology, given)), 0.0)[topology.node_of_bus]


def _buses(setup: Setup, devices: list[str]) -> dict[str, int]:
    """By position. A device that is unknown or has no bus is reported where it is looked up."""
    given = {name: getattr(setup.components.get(name), "bus", None) for name in devices}
    return {name: bus_position(_wired(setup).network, bus) for name, bus in given.items() if bus is not None}


def _wired(setup: Setup) -> Inputs:
    """The inputs that have the network. The preview of typical days runs on one bus, which stands for that."""
    return getattr(inputs_of(setup), "stands_for", inputs_of(setup))


def flow_shares(inputs: Inputs, branch: str) -> Floats:
    """For each bus: the share of the power drawn there that enters the branch at its from end."""
    network, (kind, _, label) = inputs.network, branch.partition(".")
    if kind not in BRANCH_KINDS or not label:
        raise InputError(InputIssue(f"'{branch}' is not a branch", "Name one as line.3 or trafo.0", field="branch"))
    with InputIssues() as issues, issues.at("branch"):
        position = branch_position(network, kind, key_of(network, label))
    if network.terminals:
        return inputs.remember(("flow shares", position), lambda: _shares_by_phase(network, position))
    return inputs.remember(("flow shares", position), lambda: _shares_through(network.topology(), position))


def _shares_by_phase(network: Network, branch: int) -> Floats:
    """As `_shares_through`, in an unbalanced network, for power that a bus draws equally on its phases."""
    topology, terminals, primitives = network.topology(), network.terminals, network.primitives
    assert terminals
    assert primitives
    element, row, column = primitives.entries()
    own = (primitives.branch[element] == branch) & (primitives.side[row] == 0)
    idle, node = np.append(_voltages(topology), 0), topology.node_of_conductor  # the last entry is the ground
    weights = np.zeros(len(idle), complex)
    np.add.at(weights, node[column[own]], np.conj(idle[node[row[own]]]) * primitives.y[own])
    response = -_solve(topology, weights[:-1], transposed=True)
    response[topology.slack_node] = 0
    live = ~terminals.is_neutral & (topology.node_of_terminal >= 0)
    at, bus, count = topology.node_of_terminal[live], terminals.bus[live], len(network.buses.id)
    total = np.bincount(bus, (response[at] / np.conj(idle[at])).real, count)
    return np.asarray(total / np.bincount(bus, minlength=count).clip(1))


def _shares_through(topology: Topology, branch: int) -> Floats:
    """The branch's current is c V, so one solve of the transposed equations for c serves all buses."""
    ports = np.flatnonzero(topology.port_branch == branch)
    if not len(ports):
        return np.zeros(len(topology.node_of_bus))
    idle, start, end = _voltages(topology), topology.port_from[ports[0]], topology.port_to[ports[0]]
    row = np.zeros(len(idle), complex)
    np.add.at(row, [start, end], topology.port_y[ports[0], :2])
    current = -_solve(topology, row, transposed=True) * np.conj(1 / idle)  # for 1 p.u. of power at each node
    current[topology.slack_node] = 0
    return np.append((idle[start] * np.conj(current)).real, 0.0)[topology.node_of_bus]  # a dead bus has node -1


def _voltages(topology: Topology) -> Complexes:
    given = np.zeros(len(topology.y_start) - 1, complex)
    given[topology.slack_node] = topology.slack_v
    return _solve(topology, given)


def _solve(topology: Topology, given: Complexes, transposed: bool = False) -> Complexes:
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = len(given)
    is_slack = np.isin(np.arange(count), topology.slack_node).astype(float)
    admittance = sparse.csr_array((topology.y, topology.y_node, topology.y_start), shape=(count, count))
    matrix = sparse.diags_array(1 - is_slack) @ admittance + sparse.diags_array(is_slack)
    return np.atleast_1d(spsolve((matrix.T if transposed else matrix).tocsc(), given))
