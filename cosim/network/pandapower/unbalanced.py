"""A pandapower net phase by phase, as `runpp_3ph` models it: three conductors, with the neutral and the earth as one.

Each element has an admittance for the zero, positive and negative sequence. They are turned into a primitive over the
phases a, b and c. The terminals of the bus at position k are 3k, 3k + 1 and 3k + 2.
"""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Ints
from cosim.network.energise import PassiveNetwork
from cosim.network.energise_phases import energise_phases
from cosim.network.model import BASE_KW, Net, Topology
from cosim.network.multiphase import GROUND, Legs, Primitive, Primitives, Terminals
from cosim.network.pandapower import adapter, zero_sequence
from cosim.network.pandapower.tables import numbers

_PHASES = np.arange(3)
_TURNS = np.exp(-2j * np.pi / 3 * np.outer(_PHASES, _PHASES))  # [sequence, phase]
_PATTERNS = _TURNS[:, :, None] * _TURNS[:, None, :].conj() / 3  # [sequence] the primitive of an admittance of 1
_VOLTAGE_FACTOR = 1.1  # the c of IEC 60909 that a grid's short-circuit power is taken to include
_STIFF_PU, _STIFF_KV = 1e7, 10.0  # an admittance that stands for an ideal source; above this voltage it grows


def terminals_of(bus_count: int) -> Terminals:
    bus, phase = np.divmod(np.arange(3 * bus_count), 3)
    return Terminals(bus, phase + 1, np.zeros(len(bus), bool))


def primitives_of(unpacked: Net) -> Primitives:
    """Each line, trafo, shunt, ward and external grid, in that order."""
    net = zero_sequence.completed(unpacked)
    return _primitives(net, adapter.passive_network(net))


def topology_of(unpacked: Net, forming_units: tuple[int, ...], legs: Legs) -> Topology:
    """The topology of an unpacked net whose settings have been applied.

    pandapower works out the switches. So the points of its `PassiveNetwork` take the place of the buses here.
    """
    zero_sequence.check(unpacked)
    net = zero_sequence.completed(unpacked)
    passive = adapter.passive_network(net)
    adapter.setpoints(net, passive)  # refuses external grids that contradict each other
    primitives, dead, branches = _primitives(net, passive), len(passive.shunt_y), len(passive.ends)
    point = np.where(passive.point_of_bus >= 0, passive.point_of_bus, dead)
    moved = np.append(_terminals(point), GROUND)
    at_bus = primitives.terminal[primitives.start[branches] :]
    primitives = replace(
        primitives,
        terminal=np.append(_terminals(passive.ends), moved[at_bus]),
        in_service=np.append(passive.closed, primitives.in_service[branches:] & (point[at_bus[::3] // 3] != dead)),
    )
    legs = replace(legs, start=moved[legs.start], end=moved[legs.end])
    # A unit on a bus that is out of service goes to a bus with no terminals.
    units = tuple(int(point[bus]) if point[bus] != dead else dead + 1 for bus in forming_units)
    topology = energise_phases(terminals_of(dead + 1), primitives, legs, dead + 1, forming_units=units)
    return replace(
        topology,
        node_of_bus=topology.node_of_bus[point],
        island_of_bus=topology.island_of_bus[point],
        node_of_terminal=topology.node_of_terminal[moved[:-1]],
        island_of_terminal=topology.island_of_terminal[moved[:-1]],
        is_grounded=topology.is_grounded[moved[:-1]],
    )


def branch_primitives(net: Net, positive: Complexes) -> Complexes:
    """[branch, 6, 6] for a completed net. `positive` has the two-ports of its balanced model."""
    y = positive.reshape(-1, 2, 2) / 3  # from the power base of three phases to that of one
    negative = y.swapaxes(1, 2)  # it is shifted the other way
    sequences = np.array([adapter.zero_sequence_two_ports(net).reshape(-1, 2, 2), y, negative])
    return np.asarray(np.einsum("sbij,spq->bipjq", sequences, _PATTERNS).reshape(-1, 6, 6))


def _terminals(bus: Ints) -> Ints:
    return (3 * np.ravel(bus).astype(np.int64)[:, None] + _PHASES).ravel()


def _primitives(net: Net, passive: PassiveNetwork) -> Primitives:
    y, elements = branch_primitives(net, passive.y), list[Primitive]()
    side, rating = np.repeat([0, 1], 3), 3 * np.repeat(passive.rating, 3, axis=1)
    for kind, columns in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"])):
        terminals = _terminals(net[kind][columns].to_numpy()).reshape(-1, 6)
        for terminal, id_, on in zip(terminals, net[kind].get("user_id", ()), net[kind].in_service, strict=True):
            k, switch = len(elements), f"{kind}.{id_}.in_service"
            elements.append(Primitive(terminal, y[k], side, rating[k], 0j, k, switch, on, is_line=kind == "line"))
    buses, shunt_y = shunt_admittances(net)
    for bus, one in zip(buses, shunt_primitives(shunt_y), strict=True):
        elements.append(Primitive(_terminals(bus), one, is_loss=False))
    return Primitives.of(elements + _grids(net))


def shunt_primitives(y: Complexes) -> Complexes:
    """A shunt is an earthed wye, as in `runpp_3ph`."""
    return np.asarray(y[:, None, None] / 3 * np.eye(3))


def shunt_admittances(net: Net) -> tuple[Ints, Complexes]:
    """The bus and the admittance of each shunt, then each ward. pandapower sums a bus's, so each gets its own bus."""
    buses = np.array([*net.shunt.bus, *net.ward.bus], np.int64)
    if not len(buses):
        return buses, np.zeros(0, complex)
    apart = copy.copy(net)
    apart.update({kind: net[kind].iloc[:0] for kind in ("line", "trafo", "switch", "asymmetric_load")})
    apart.bus = pd.DataFrame({"vn_kv": net.bus.vn_kv[buses].to_numpy(), "in_service": True})
    apart.shunt = net.shunt.assign(bus=np.arange(len(net.shunt)))
    apart.ward = net.ward.assign(bus=np.arange(len(net.shunt), len(buses)))
    passive = adapter.passive_network(apart)
    return buses, passive.shunt_y[passive.point_of_bus]


def _grids(net: Net) -> list[Primitive]:
    """An external grid holds its bus's positive sequence. The other two sequences see its short-circuit impedance."""
    grids, elements = net.ext_grid, []
    angles = numbers(grids, "va_degree") * bool(net.user_pf_options.get("calculate_voltage_angles", True))
    for grid, angle in zip(grids.itertuples(), np.radians(angles), strict=True):
        x = 3 * _VOLTAGE_FACTOR * BASE_KW / (1000 * grid.s_sc_max_mva) / np.hypot(grid.rx_max, 1)
        stiff = _STIFF_PU * max(1.0, net.bus.vn_kv[grid.bus] / _STIFF_KV) ** 2
        sequences = [1 / (grid.x0x_max * x * (grid.r0x0_max + 1j)), stiff, 1 / (x * (grid.rx_max + 1j))]
        y, emf = np.tensordot(sequences, _PATTERNS, 1), grid.vm_pu * np.exp(1j * angle) * _TURNS[1]
        switch = f"ext_grid.{grid.user_id}.in_service"
        elements.append(Primitive(_terminals(grid.bus), y, emf=emf, switch=switch, in_service=grid.in_service))
    return elements
