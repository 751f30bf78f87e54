"""Which way the network answers a device, so that users need not know how a branch or a tap changer is drawn.

Both answers come from the unloaded network, which is linear: Y V = I, with the slack voltages given.
"""

import numpy as np

from cosim.arrays import Complexes
from cosim.engine.setup import Setup
from cosim.errors import Fault, Faults, InputError, suggest
from cosim.network.lookup import branch_position, bus_position, id_or_name
from cosim.network.model import Topology

_BRANCH_KINDS = ("line", "trafo", "trafo3w", "impedance")
_LEAST_FLOW_SHARE = 0.05
_LEAST_VOLTAGE_CHANGE_PU = 1e-6


def meter_of(branch: str | None) -> str:
    """The signal of a branch's flow, or of the grid connection's."""
    return f"{branch}.p_kw" if branch else "grid.import_kw"


def flow_direction(setup: Setup, branch: str, devices: list[str]) -> float:
    """1 if power drawn by the devices enters the branch at its from end, and -1 if it leaves there."""
    network, (kind, _, label) = setup.inputs.network, branch.partition(".")
    if kind not in _BRANCH_KINDS or not label:
        raise InputError(Fault(f"'{branch}' is not a branch", "Name one as line.3 or trafo.0", field="branch"))
    with Faults() as faults, faults.at("branch"):
        position = branch_position(network, kind, id_or_name(label))
    signs = set()
    for name in devices:
        device = setup.scenario.components.get(name)
        if device is None or device.bus is None:
            continue  # reported where the device is looked up
        bus = bus_position(network, device.bus)
        share = setup.inputs.remember(("flow share", position, bus), lambda bus=bus: _flow_share(setup, position, bus))  # type: ignore[misc]
        signs.add(np.sign(share))
        if abs(share) < _LEAST_FLOW_SHARE or len(signs) > 1:
            problem = f"{name} is not behind {branch}, and cannot relieve it"
            raise InputError(Fault(problem, "Choose a branch between it and the grid", field="branch"))
    return float(signs.pop()) if signs else 1.0


def raising_direction(setup: Setup, element: str, quantity: str, bus: int) -> float:
    """1 if a higher tap or step raises the voltage at a bus (by position), and -1 if it lowers it."""
    network, (kind, _, label) = setup.inputs.network, element.partition(".")
    if kind != "shunt" and not label.isdigit():
        element = f"{kind}.{network.branches.id[branch_position(network, kind, label)]}"
    name, settings = f"{element}.{quantity}", network.settings
    if name not in settings.name:
        known = [known.rpartition(".")[0] for known in settings.name.tolist() if known.endswith(f".{quantity}")]
        raise InputError(Fault(f"{element} has no {quantity} to move", suggest(element, known), field="target"))
    place = settings.name.tolist().index(name)

    def voltage_at(value: float) -> float:
        topology = network.topology(((name, float(value)),))
        node = topology.node_of_bus[bus]
        return float(abs(_voltages(topology)[node])) if node >= 0 else 0.0

    low, high = settings.lowest[place], settings.highest[place]
    change = setup.inputs.remember(("voltage change", name, bus), lambda: voltage_at(high) - voltage_at(low))
    if not abs(change) > _LEAST_VOLTAGE_CHANGE_PU:
        problem = f"{element} does not change the voltage at bus {network.buses.id[bus]}"
        raise InputError(Fault(problem, "Check its range and its step in the network, or name another bus"))
    return float(np.sign(change))


def _flow_share(setup: Setup, branch: int, bus: int) -> float:
    topology = setup.inputs.network.topology()
    node, ports = topology.node_of_bus[bus], np.flatnonzero(topology.port_branch == branch)
    if node < 0 or not len(ports):
        return 0.0
    idle, port = _voltages(topology), ports[0]
    drawn = np.zeros(len(idle), complex)
    drawn[node] = np.conj(1 / idle[node])  # the current of 1 p.u. of power
    ends = [topology.port_from[port], topology.port_to[port]]
    current = topology.port_y[port, :2] @ (_voltages(topology, drawn) - idle)[ends]
    return float((idle[ends[0]] * np.conj(current)).real)


def _voltages(topology: Topology, drawn: Complexes | None = None) -> Complexes:
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = len(topology.y_start) - 1
    is_slack = np.isin(np.arange(count), topology.slack_node).astype(float)
    admittance = sparse.csr_array((topology.y, topology.y_node, topology.y_start), shape=(count, count))
    matrix = sparse.diags_array(1 - is_slack) @ admittance + sparse.diags_array(is_slack)
    given = np.zeros(count, complex) if drawn is None else -drawn
    given[topology.slack_node] = topology.slack_v
    return np.atleast_1d(spsolve(matrix.tocsc(), given))
