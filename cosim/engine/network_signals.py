"""The network's results and settings as signals, such as `bus.17.vm_pu` and `trafo.0.tap_pos`."""

import functools
import math
from collections.abc import Iterable

import numpy as np

from cosim.arrays import Floats
from cosim.engine.placement import Placement
from cosim.engine.state import StateVector
from cosim.engine.supply import TOTALS
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import (
    BASE_KW,
    Changes,
    Network,
    branch_position,
    bus_position,
    element_spelling,
    key_of,
    terminal_position,
)
from cosim.network.powerflow.arrays import OUTPUTS, STATUS, Probe

_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch")
_ELEMENTS = ("bus", *_BRANCHES, "shunt", "ext_grid", "gen")
_ONLY_UNBALANCED = ("node", "capacitor", "reactor", "vsource")
_BRANCH_QUANTITIES = ("loading_percent", "p_kw", "q_kvar")
_NODE_QUANTITIES = {"vm_pu": "node_vm_pu", "v_real": "v_real", "v_imag": "v_imag"}
_OF_BRANCHES = [f"{kind}.{quantity}" for kind in ("line", "trafo") for quantity in ("p_kw", "q_kvar", "loss_kw")]
ON_REQUEST = (*_OF_BRANCHES, "line.current_a", "bus.va_degree", "node.va_degree")  # see ElementTable


class NetworkSignals:
    """The network's signals and settings in the state vector. One of a bus or branch is added when first named.

    Make this before anything else takes a row of the trace, since the solver writes to the first rows.
    """

    def __init__(self, network: Network, placement: Placement, vector: StateVector, islands: int) -> None:
        self._network, self.placement, self.vector = network, placement, vector
        self._is_unbalanced = network.terminals is not None
        self._branch_kinds = _BRANCHES + ("reactor",) * self._is_unbalanced
        self._kinds = _ELEMENTS + _ONLY_UNBALANCED * self._is_unbalanced
        self.writable: set[int] = set()  # what controllers may set: the settings, and the components' requests
        self.written: set[int] = set()  # what they do set
        self.probes: list[Probe] = []
        self.settings: dict[str, int] = {}
        self.bus_of = placement.bus_of
        exchange = ["network.import_kw", "network.import_kvar", *[""] * (2 * islands - 2)]
        self.computed = [vector.allocate(float("vm_" in name), f"network.{name}") for name in OUTPUTS]
        self.measured_last = self.computed[STATUS + 1 :]  # what `solver.solve_step` leaves out
        self.computed += [vector.allocate(0.0, name) for name in exchange]
        for address in self.computed:
            vector.row(address)
        self.unbalance_row = -1
        if self._is_unbalanced:
            self.unbalance_row = vector.row(self.measure("network.unbalance_max_percent"))
        for name in TOTALS:
            vector.row(vector.allocate(0.0, f"network.{name}"))
        self.always = {name: address for name, address in vector.names.items() if name.startswith("network.")}
        vector.on_demand = self._add

    def measure(self, name: str = "") -> int:
        """A new address, with the next row of the trace, for a result that the solver writes at the end of a step."""
        self.vector.row(address := self.vector.allocate(0.0, name))
        self.computed.append(address)
        self.measured_last.append(address)
        return address

    def spelled(self, name: str) -> str:
        """An element, or a signal of one, in lower case if the network goes by name. Any other name stays as it is."""
        if not self._network.buses.by_name or name.rpartition(".")[0] in self.bus_of:
            return name
        if (own := self.placement.own.spelled(name)) in self.bus_of or own.rpartition(".")[0] in self.bus_of:
            return own
        spelling = element_spelling(name)
        return spelling if spelling.partition(".")[0] in self._kinds else name

    def names_an_element(self, name: str) -> bool:
        kind, _, label = self.spelled(name).partition(".")
        return kind in self._kinds and bool(label)

    def locate(self, name: str) -> tuple[str, int] | None:
        """The quantity and position behind a name such as `bus.17.vm_pu`, `solar.vm_pu` or `line.3.p_kw`."""
        network, (owner, _, quantity) = self._network, self.spelled(name).rpartition(".")
        if quantity == "vm_pu" and owner in self.bus_of:
            own_phases = "leg_vm_pu", self.placement.injection_of[owner]
            return own_phases if self._is_unbalanced else (quantity, self.bus_of[owner])
        kind, _, label = owner.partition(".")
        if not self.names_an_element(owner):
            return None
        if kind == "bus":
            return self._of_bus(label, quantity)
        if kind == "node":
            if quantity not in _NODE_QUANTITIES:
                raise InputError(InputIssue(f"There is no signal '{name}'", "A node's voltage is as node.675.2.vm_pu"))
            return _NODE_QUANTITIES[quantity], terminal_position(network, label)
        if kind in ("trafo", "trafo3w") and quantity == "vm_pu":  # on its low-voltage side
            return quantity, int(network.branches.to_bus[branch_position(network, kind, key_of(network, label))])
        if kind in self._branch_kinds and quantity in _BRANCH_QUANTITIES:
            position = branch_position(network, kind, key_of(network, label))
            if quantity == "loading_percent" and not network.branches.rated[position]:
                raise InputError(InputIssue(f"{owner} has no rating, and so no loading", f"Use {owner}.p_kw"))
            if kind == "switch":
                raise InputError(InputIssue("The flow through a switch is not computed", "Use a line next to it"))
            return quantity, position
        return None

    def limits_of(self, address: int) -> tuple[float, float]:
        """The lowest and highest value of the setting at an address."""
        name = next(name for name, known in self.settings.items() if known == address)
        settings, place = self._network.settings, self._setting_place[name]
        return float(settings.lowest[place]), float(settings.highest[place])

    def changes(self, addresses: dict[str, int]) -> Changes:
        """The settings that now differ from the network's own. `addresses` says where each one's value is."""
        now = ((name, float(self.vector.numbers[address])) for name, address in sorted(addresses.items()))
        return tuple((name, x) for name, x in now if x != self._network.settings.value[self._setting_place[name]])

    @functools.cached_property
    def _setting_place(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self._network.settings.name.tolist())}

    def _of_bus(self, label: str, quantity: str) -> tuple[str, int]:
        terminals, name = self._network.terminals, f"bus.{label}.{quantity}"
        if quantity != "vm_pu" and (quantity != "unbalance_percent" or terminals is None):
            raise InputError(InputIssue(f"There is no signal '{name}'", f"Did you mean 'bus.{label}.vm_pu'?"))
        position = bus_position(self._network, key_of(self._network, label))
        if terminals and quantity != "vm_pu" and np.count_nonzero(~terminals.is_neutral[terminals.bus == position]) < 3:
            raise InputError(InputIssue(f"Bus {label} has no unbalance", "Choose a bus that has three phases"))
        return quantity, position

    def _add(self, name: str) -> int | None:
        """Give an element's result or setting an address. None if the name is not that of an element."""
        if located := self.locate(name):
            address = self.vector.allocate(float(located[0].endswith("vm_pu")))
            self.probes.append(Probe(*located, self.vector.row(address)))
            self.computed.append(address)
            self.measured_last += [address] * (located[0] == "loading_percent")
            return address
        owner, _, quantity = self.spelled(name).rpartition(".")
        kind, _, label = owner.partition(".")
        if not self.names_an_element(owner):
            return self.vector.names.get(f"{owner}.{quantity}")
        if kind in _BRANCHES and not label.isdigit() and not self._network.buses.by_name:
            owner = f"{kind}.{self._network.branches.id[branch_position(self._network, kind, label)]}"
        return self._setting(owner, quantity)

    def _setting(self, owner: str, quantity: str) -> int:
        name, settings = f"{owner}.{quantity}", self._network.settings
        stem, _, end = quantity.rpartition("_")
        moving = f"{owner}.{'tap_pos' if stem == 'tap' else stem}"
        if end in ("min", "max") and moving in self._setting_place:  # tap_min, tap_max, step_min, step_max
            limits = settings.lowest if end == "min" else settings.highest
            return self.vector.constant(limits[self._setting_place[moving]])
        if name not in self._setting_place:
            kind, _, label = owner.partition(".")
            if kind in _BRANCHES[:-1]:
                branch_position(self._network, kind, key_of(self._network, label))
            offered = [known for known in self._setting_place if known.startswith(f"{owner}.")]
            offered += [f"{owner}.{known}" for known in _BRANCH_QUANTITIES if kind in _BRANCHES[:-1]]
            remedy = f"It has {', '.join(offered)}" if offered else suggest(name, self._setting_place)
            raise InputError(InputIssue(f"There is no signal '{name}'", remedy))
        if name not in self.settings:
            self.settings[name] = self.vector.allocate(settings.value[self._setting_place[name]])
            self.writable.add(self.settings[name])
        return self.settings[name]


class ElementTable:
    """A table with a column for each line, transformer, bus or node, which is worked out only if `record` names it.

    The solver writes a row of the trace for each element, or two for an angle. `update` makes the table from them.
    """

    chunk: Floats  # [element, step]; set by `System`, which knows the length of a chunk

    def __init__(self, name: str, network: Network, signals: NetworkSignals, solver: str) -> None:
        kind, _, quantity = name.partition(".")
        if solver != "fast":
            raise InputError(InputIssue(f"The reference solver does not give {name}", "Leave network.solver out"))
        self._is_angle, self._scale = quantity == "va_degree", np.ones(1)
        if self._is_angle:
            terminals = network.terminals
            if kind != (own := "node" if terminals else "bus"):
                raise InputError(InputIssue(f"This network has no {name}", f"Record {own}.va_degree"))
            positions: Iterable[int] = range(len(terminals.bus if terminals else network.buses.id))
        elif not (positions := np.flatnonzero(network.branches.kind == kind).tolist()):
            raise InputError(InputIssue(f"The network has no {kind}", f"Remove {name}"))
        if quantity == "current_a":
            # The base power is that of all phases in a balanced network, and else that of one.
            base_a = BASE_KW / network.buses.vn_kv * math.sqrt(3) ** (1 if network.terminals else -1)
            quantity, self._scale = "current_pu", base_a[network.branches.from_bus[list(positions)], None]
        parts, first = ("v_real", "v_imag") if self._is_angle else (quantity,), len(signals.vector.rows)
        for part in parts:
            for position in positions:
                signals.computed.append(address := signals.vector.allocate())
                signals.probes.append(Probe(part, position, signals.vector.row(address)))
        self._rows = slice(first, len(signals.vector.rows))
        self.elements = (self._rows.stop - first) // len(parts)

    def update(self, trace: Floats) -> None:
        if self._is_angle:
            real, imag = np.split(trace[self._rows], 2)
            self.chunk[:] = np.where((real == 0) & (imag == 0), np.nan, np.degrees(np.arctan2(imag, real)))
        else:
            np.multiply(trace[self._rows], self._scale, out=self.chunk)
