"""A network as plain arrays: all that the engine knows of it.

Per-unit values are on a base of `BASE_KW`, whatever base the user's network has.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Complexes, Floats, Ints

BASE_KW = 1000.0
Texts = NDArray[np.str_]
Changes = tuple[tuple[str, float], ...]  # of settings, by name
Net = Any  # a pandapowerNet


@dataclass(frozen=True)
class Buses:
    """In the order of the user's bus table. Everywhere else, a bus is a position in these arrays."""

    id: Ints
    name: Texts
    vn_kv: Floats
    in_service: Bools
    vm_min_pu: Floats  # NaN where the network states no limit
    vm_max_pu: Floats
    x: Floats  # NaN where the network has no coordinates
    y: Floats


@dataclass(frozen=True)
class Branches:
    """Every line, then trafo, trafo3w, impedance and bus-bus switch, each in its table's order."""

    kind: Texts  # pandapower's table name
    id: Ints
    name: Texts
    from_bus: Ints  # a transformer's high-voltage side
    to_bus: Ints  # a transformer's low-voltage side
    third_bus: Ints  # a trafo3w's middle-voltage side, else -1
    rated: Bools  # False where there is no real rating, and so no loading


@dataclass(frozen=True)
class Injections:
    """The network's own loads, generators and storage that are in service, with their scaling applied."""

    kind: Texts  # pandapower's table name: load, sgen, gen, storage, motor, ward, ...
    id: Ints
    name: Texts
    bus: Ints
    p_kw: Floats  # positive draws from the bus
    q_kvar: Floats


@dataclass(frozen=True)
class Settings:
    """What a run may change, named as signals: `line.5.in_service`, `trafo.0.tap_pos`, `switch.3.closed`, ..."""

    name: Texts
    value: Floats
    lowest: Floats
    highest: Floats


@dataclass(frozen=True)
class Profiles:
    """Time series that came with the network, as a few shapes. An injection is its `p_kw` times its shape."""

    start_s: int
    step_s: int
    name: Texts  # [shape]
    shapes: Floats  # [shape, interval]
    p_shape: Ints  # [injection]; -1 is constant
    q_shape: Ints


@dataclass(frozen=True)
class Topology:
    """The electrical model under one choice of settings. A node is a set of fused, energised buses."""

    node_of_bus: Ints  # -1 where the bus is not energised
    island_of_bus: Ints  # -1 dead, 0 fed by the grid, k > 0 carried by the k-th former (see `Network.topology`)

    # The admittance matrix, in compressed rows. Every diagonal entry is present and the pattern is symmetric.
    y_start: Ints
    y_node: Ints
    y: Complexes
    shunt_g: Floats  # [node] conductance of shunt and ward elements: consumption, not loss

    slack_node: Ints  # distinct
    slack_v: Complexes
    slack_island: Ints
    pv_node: Ints  # distinct, and no slack node among them
    pv_vm: Floats
    pv_gen: Ints  # the id of the first generator there
    pv_q_limits: Floats  # [pv node, 2] the least and the most that its generators can give; infinite if not stated
    unloaded_v: Complexes  # [node] a linear estimate at no load
    start_v: Complexes  # [node] where Newton's method starts: the base case's solution, or else that at no load

    # Energised two-ports, with currents flowing in: i_from = y_ff v_from + y_ft v_to, i_to = y_tf v_from + y_tt v_to.
    # A trafo3w is three of them. Sorted by `port_branch`; a branch's first one starts at its `from_bus`.
    port_branch: Ints  # position in `Branches`
    port_from: Ints
    port_to: Ints
    port_y: Complexes  # [two-port, 4]: ff, ft, tf, tt
    port_rating: Floats  # [two-port, 2]: loading in percent for 1 p.u. of current at each end; 0 does not count


class Network(Protocol):
    buses: Buses
    branches: Branches
    injections: Injections
    settings: Settings
    profiles: Profiles | None
    storage_kwh: float  # the capacity that its own storage states
    digest: str  # of the content
    notes: tuple[str, ...]  # what a user should know about how it was read

    def topology(self, changes: Changes = (), formers: tuple[int, ...] = ()) -> Topology:
        """The model with some settings changed.

        `formers` are the buses of grid-forming devices, in order of precedence. In each connected part that has
        no slack, the first of them becomes one, at 1 p.u.; counting from 1, its place is the island's number.
        """
        ...
