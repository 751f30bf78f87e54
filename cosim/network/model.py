"""A network as plain arrays, whatever its source. This is all that the engine and the studies know of it.

Per-unit values are on a base of `BASE_KW`, whatever base the user's network has. The power of an injection has the sign
of a load: consumption is positive.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.adjustable import Adjustable
from cosim.network.multiphase import Legs, Primitives, Terminals

BASE_KW = 1000.0
Texts = NDArray[np.str_]
Changes = tuple[tuple[str, float], ...]  # the name and the new value of each setting that is changed
Edits = tuple[tuple[str, float | str], ...]  # `network.set`: each path, such as `line.5.parallel`, with its value
Net = Any  # a pandapowerNet

# Limits on the size of a network. Each is far above real use, and is checked before the work that it guards.
MAX_BUSES = 200_000
MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 2**30  # of a compressed file: .xlsx and .mat
MAX_CELLS = 50_000_000  # in a workbook or a MATPOWER file, with those that its statements compute
MAX_NESTING = 40
MAX_NAME_LENGTH = 256  # a longer name is cut, since every name in an array takes the room of the longest

# Arrays with no element, and with one, for `SingleBus`.
_TEXT, _INT, _FLOAT = np.array([], np.str_), np.array([], np.int64), np.array([])
_ZERO, _ONE, _UNKNOWN = np.zeros(1, np.int64), np.ones(1), np.full(1, np.nan)


@dataclass(frozen=True)
class Buses:
    """The buses, in the order of the user's bus table. Everywhere else, a bus is a position in these arrays."""

    id: Ints
    name: Texts
    vn_kv: Floats
    in_service: Bools
    vm_min_pu: Floats  # NaN where the network states no limit
    vm_max_pu: Floats
    x: Floats  # NaN where the network has no coordinates
    y: Floats
    by_name: bool = False  # the network's buses and elements go by their names, which are in lower case, and not by id


@dataclass(frozen=True)
class Branches:
    """Every line, then trafo, trafo3w, impedance, xward and bus-bus switch, each in its table's order."""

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
    p_kw: Floats  # positive for consumption, negative for generation
    q_kvar: Floats
    # For an element that a controller takes over. NaN where the network does not say, and empty if its source cannot.
    rated_kva: Floats = field(default_factory=_FLOAT.copy)
    energy_kwh: Floats = field(default_factory=_FLOAT.copy)
    least_kwh: Floats = field(default_factory=_FLOAT.copy)
    soc: Floats = field(default_factory=_FLOAT.copy)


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
    """The electrical model under one choice of settings. A node is a set of fused, energised buses.

    In an unbalanced network a node is a set of fused terminals, or the emf behind a source's conductor, which is a
    slack. A bus has the node of its first energised phase. There are no two-ports: flows follow from `Primitives`.
    """

    node_of_bus: Ints  # -1 where the bus is not energised
    island_of_bus: Ints  # -1 dead, 0 fed by the grid, k > 0 fed by the k-th grid-forming unit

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
    port_winding: Ints = field(default_factory=_INT.copy)  # 0, or 1 and 2 for a trafo3w's middle and low voltage

    # Only in an unbalanced network.
    node_of_terminal: Ints = field(default_factory=_INT.copy)  # -1 where the terminal is not energised
    island_of_terminal: Ints = field(default_factory=_INT.copy)
    is_grounded: Bools = field(default_factory=lambda: _INT > 0)  # [terminal] False in a three-wire delta system
    node_of_conductor: Ints = field(default_factory=_INT.copy)  # -1 at ground, and in a dead element
    element_is_live: Bools = field(default_factory=lambda: _INT > 0)
    primitive_y: Complexes = field(default_factory=lambda: _FLOAT + 0j)  # `Primitives.y` at these taps and steps
    leg_y: Complexes = field(default_factory=lambda: _FLOAT + 0j)  # [the network's leg] its part in `y`
    order: Ints = field(default_factory=_INT.copy)  # in which to eliminate the nodes that are not slacks

    enforces_q_limits: bool = False  # a generator at a reactive limit lets go of its voltage


@dataclass(frozen=True)
class ReferenceSolution:
    """One step as a reference solver, such as pandapower's `runpp`, solves it."""

    vm_pu: Floats  # [bus]; NaN if dead
    loading_percent: Floats  # [branch]; NaN if unrated or dead
    p_kw: Floats  # [branch] into its from end; NaN if dead, and for a switch without impedance
    q_kvar: Floats
    loss_kw: float  # of all branches
    shunt_kw: float  # consumed by shunts and the impedance of wards
    slack_p_kw: Floats  # [island] supplied by its slack nodes: the grid's first, then one for each grid-forming unit
    slack_q_kvar: Floats
    generator_q_kvar: Floats  # [node] given by its generators
    node_vm_pu: Floats = field(default_factory=_FLOAT.copy)  # [terminal], if the network is unbalanced
    unbalance_percent: Floats = field(default_factory=_FLOAT.copy)  # [bus]; NaN without three live phases


class Network(Protocol):
    """What each source of networks provides."""

    buses: Buses
    branches: Branches
    injections: Injections
    settings: Settings
    profiles: Profiles | None
    storage_kwh: float  # the capacity that its own storage states
    digest: str  # of the content
    notes: tuple[str, ...]  # what a user should know about how it was read
    terminals: Terminals | None  # None in a balanced network, and so are the primitives
    primitives: Primitives | None
    legs: Legs | None  # of its own injections. A balanced network has them only for those that depend on the voltage
    adjustable: Adjustable | None  # its taps and steps

    def topology(self, changes: Changes = (), forming_units: tuple[int, ...] = ()) -> Topology:
        """The electrical model with some settings changed.

        `forming_units` holds the buses of the grid-forming units, in order of precedence. In each connected part that
        has no slack, the first of them becomes the slack, at 1 p.u. Its place, counted from 1, is the island's number.
        """

    def solve_by_reference(
        self, changes: Changes, forming_units: tuple[int, ...], p_kw: Floats, q_kvar: Floats, legs: Legs | None = None
    ) -> ReferenceSolution | None:
        """Solve one step with the solver of the network's own library. None if that finds no solution.

        `p_kw` and `q_kvar` are the whole consumption at each bus, with the network's own injections included.
        If the run has legs, they are by injection instead: the network's own, then the devices, each at its rated
        voltage. `legs` then has those of the network and of the devices.
        """


class SingleBus:
    """The network of a scenario that has none: one bus, held at 1 p.u."""

    buses = Buses(_ZERO, np.array([""]), _UNKNOWN, _ONE > 0, _UNKNOWN, _UNKNOWN, _UNKNOWN, _UNKNOWN)
    branches = Branches(_TEXT, _INT, _TEXT, _INT, _INT, _INT, _INT > 0)
    injections = Injections(_TEXT, _INT, _TEXT, _INT, _FLOAT, _FLOAT)
    settings = Settings(np.array(["grid.in_service"]), _ONE, 0 * _ONE, _ONE)
    profiles: Profiles | None = None
    storage_kwh = 0.0
    digest = "single bus"
    notes: tuple[str, ...] = ()
    terminals: Terminals | None = None
    primitives: Primitives | None = None
    legs: Legs | None = None
    adjustable: Adjustable | None = None

    def topology(self, changes: Changes = (), forming_units: tuple[int, ...] = ()) -> Topology:
        island = 0 if dict(changes).get("grid.in_service", 1) else 1 if forming_units else -1
        nodes = int(island >= 0)
        node, v = np.zeros(nodes, np.int64), np.ones(nodes, complex)
        return Topology(
            node_of_bus=np.array([nodes - 1]),
            island_of_bus=np.array([island]),
            y_start=np.arange(nodes + 1),
            y_node=node,
            y=0 * v,
            shunt_g=np.zeros(nodes),
            slack_node=node,
            slack_v=v,
            slack_island=node + island,
            pv_node=_INT,
            pv_vm=_FLOAT,
            pv_gen=_INT,
            pv_q_limits=np.empty((0, 2)),
            unloaded_v=v,
            start_v=v,
            port_branch=_INT,
            port_from=_INT,
            port_to=_INT,
            port_y=np.empty((0, 4), complex),
            port_rating=np.empty((0, 2)),
        )

    def solve_by_reference(
        self, changes: Changes, forming_units: tuple[int, ...], p_kw: Floats, q_kvar: Floats, legs: Legs | None = None
    ) -> ReferenceSolution | None:
        raise TypeError("The reference solver needs a network from open_network")


def bus_position(network: Network, bus: int | str) -> int:
    """The position in `Buses` of the bus with this id (a number) or name (a string)."""
    buses = network.buses
    bus = str(bus).lower() if buses.by_name else bus
    return _position("bus", bus, buses.id, buses.name, np.ones(len(buses.id), bool), buses.by_name)


def branch_position(network: Network, kind: str, branch: int | str) -> int:
    """The position in `Branches` of the branch of this kind with this id (a number) or name (a string)."""
    branches = network.branches
    branch = str(branch).lower() if network.buses.by_name else branch
    return _position(kind, branch, branches.id, branches.name, branches.kind == kind, network.buses.by_name)


def bus_label(network: Network, position: int) -> str:
    """What a user calls a bus: its id, or its name in a network that goes by name."""
    return str((network.buses.name if network.buses.by_name else network.buses.id)[position])


def terminal_labels(network: Network) -> Texts:
    """What a user calls each terminal of an unbalanced network: its bus and its phase, as in `675.2`."""
    assert network.terminals is not None
    buses = network.buses.name if network.buses.by_name else network.buses.id.astype(str)
    pairs = zip(buses[network.terminals.bus].tolist(), network.terminals.phase.tolist(), strict=True)
    return np.array([f"{bus}.{phase}" for bus, phase in pairs])


def terminal_position(network: Network, label: str) -> int:
    """The position in `Terminals` of the one with this label. Its phase may be a letter."""
    terminals, (bus, _, phase) = network.terminals, label.rpartition(".")
    if terminals is None or not bus:
        raise InputError(InputIssue(f"There is no node '{label}'", "Name one by its bus and phase, as 675.2"))
    own = np.flatnonzero(terminals.bus == bus_position(network, key_of(network, bus)))
    found = own[terminals.phase[own].astype(str) == phase_number(phase)]
    if not len(found):
        raise InputError(InputIssue(f"Bus {bus} has no node {phase}", f"It has {listed('node', terminals.phase[own])}"))
    return int(found[0])


def element_spelling(name: str) -> str:
    """An element or its signal, as a network that goes by name has it: `Transformer.Reg1` is `trafo.reg1`."""
    kind, dot, rest = name.lower().partition(".")
    return f"{'trafo' if kind == 'transformer' else kind}{dot}{rest}"


def phase_number(phase: str) -> str:
    """1, 2 or 3 for a, b or c. Other text stays as it is."""
    return {"a": "1", "b": "2", "c": "3"}.get(phase.lower(), phase)


def id_or_name(text: str) -> int | str:
    """Read the part of a signal's name that picks an element: digits are an id, and other text is a name."""
    return int(text) if text.isascii() and text.isdigit() else text


def key_of(network: Network, text: str) -> int | str:
    """Like `id_or_name`, but digits stay as written where the network goes by name: `007` is not `7`."""
    return text if network.buses.by_name else id_or_name(text)


def _position(kind: str, key: int | str, ids: Ints, names: Texts, among: Bools, by_name: bool) -> int:
    (found,) = np.nonzero(among & (names == key if isinstance(key, str) else ids == key))
    if len(found) == 1:
        return int(found[0])
    if len(found):
        problem = f"Several of the network's {kind} table are named '{key}'"
        raise InputError(InputIssue(problem, suggest("", ids[found])))
    if not among.any():
        raise InputError(InputIssue(f"The network has no {kind}"))
    if isinstance(key, str):
        is_id = key.isascii() and key.isdigit() and not by_name
        remedy = "Write an id without quotes" if is_id else suggest(key, filter(None, names[among]))
        raise InputError(InputIssue(f"No {kind} is named '{key}'", remedy))
    remedy = f"The ids run from {ids[among].min()} to {ids[among].max()}"
    raise InputError(InputIssue(f"There is no {kind} {key}", remedy))


def check_bus_count(count: int) -> None:
    if count == 0:
        raise InputError(InputIssue("The network has no buses", "Leave `network` out to simulate a single bus"))
    if count > MAX_BUSES:
        raise InputError(InputIssue(f"The network has {count:,} buses, and the limit is {MAX_BUSES:,}", "Split it"))


def check_unpacked_size(size_bytes: int) -> None:
    if size_bytes > MAX_UNPACKED_BYTES:
        problem = f"The file unpacks to over {MAX_UNPACKED_BYTES // 2**20} MB"
        raise InputError(InputIssue(problem, "Save only the network"))


def listed(kind: str, ids: Iterable[object]) -> str:
    """Name some elements in a message, as in `line 3, 4, 7, 8, 9 and 12 more`."""
    names = [str(one) for one in ids]
    return f"{kind} {', '.join(names[:5])}" + (f" and {len(names) - 5} more" if len(names) > 5 else "")
