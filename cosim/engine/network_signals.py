"""The network's results and settings as signals, such as `bus.17.vm_pu` and `trafo.0.tap_pos`."""

import functools

from cosim.engine.state import StateVector
from cosim.engine.supply import TOTALS
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Changes, Network, branch_position, bus_position, id_or_name
from cosim.network.powerflow.arrays import OUTPUTS, STATUS, Probe

_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch")
_ELEMENTS = ("bus", *_BRANCHES, "shunt", "ext_grid", "gen")
_BRANCH_QUANTITIES = ("loading_percent", "p_kw", "q_kvar")


class NetworkSignals:
    """The network's signals and settings in the state vector. One of a bus or branch is added when first named.

    Make this before anything else takes a row of the trace, since the solver writes to the first rows.
    """

    def __init__(self, network: Network, vector: StateVector, islands: int) -> None:
        self._network, self.vector = network, vector
        self.writable: set[int] = set()  # what controllers may set: the settings, and the components' requests
        self.probes: list[Probe] = []
        self.settings: dict[str, int] = {}
        self.bus_of: dict[str, int] = {}  # of each component, for `NAME.vm_pu`
        exchange = ["network.import_kw", "network.import_kvar", *[""] * (2 * islands - 2)]
        self.computed = [vector.allocate(float("vm_" in name), f"network.{name}") for name in OUTPUTS]
        self.measured_last = self.computed[STATUS + 1 :]  # what `solver.solve_step` leaves out
        self.computed += [vector.allocate(0.0, name) for name in exchange]
        for address in self.computed:
            vector.row(address)
        for name in TOTALS:
            vector.row(vector.allocate(0.0, f"network.{name}"))
        self.always = {name: address for name, address in vector.names.items() if name.startswith("network.")}
        vector.on_demand = self._add

    def names_an_element(self, name: str) -> bool:
        kind, _, label = name.partition(".")
        return kind in _ELEMENTS and bool(label)

    def locate(self, name: str) -> tuple[str, int] | None:
        """The quantity and position behind a name such as `bus.17.vm_pu`, `solar.vm_pu` or `line.3.p_kw`."""
        owner, _, quantity = name.rpartition(".")
        kind, _, label = owner.partition(".")
        if quantity == "vm_pu" and owner in self.bus_of:
            return quantity, self.bus_of[owner]
        if kind == "bus" and label:
            if quantity != "vm_pu":
                raise InputError(InputIssue(f"There is no signal '{name}'", f"Did you mean '{owner}.vm_pu'?"))
            return quantity, bus_position(self._network, id_or_name(label))
        if kind in ("trafo", "trafo3w") and label and quantity == "vm_pu":  # on its low-voltage side
            return quantity, int(self._network.branches.to_bus[branch_position(self._network, kind, id_or_name(label))])
        if kind in _BRANCHES and label and quantity in _BRANCH_QUANTITIES:
            position = branch_position(self._network, kind, id_or_name(label))
            if quantity == "loading_percent" and not self._network.branches.rated[position]:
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

    def changes(self) -> Changes:
        """The settings that now differ from the network's own."""
        now = ((name, float(self.vector.numbers[address])) for name, address in sorted(self.settings.items()))
        return tuple((name, x) for name, x in now if x != self._network.settings.value[self._setting_place[name]])

    @functools.cached_property
    def _setting_place(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self._network.settings.name.tolist())}

    def _add(self, name: str) -> int | None:
        """Give an element's result or setting an address. None if the name is not that of an element."""
        if located := self.locate(name):
            address = self.vector.allocate(float(located[0] == "vm_pu"))
            self.probes.append(Probe(*located, self.vector.row(address)))
            self.computed.append(address)
            self.measured_last += [address] * (located[0] == "loading_percent")
            return address
        owner, _, quantity = name.rpartition(".")
        kind, _, label = owner.partition(".")
        if not self.names_an_element(owner):
            return None
        if kind in _BRANCHES and not label.isdigit():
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
                branch_position(self._network, kind, int(label))
            offered = [known for known in self._setting_place if known.startswith(f"{owner}.")]
            offered += [f"{owner}.{known}" for known in _BRANCH_QUANTITIES if kind in _BRANCHES[:-1]]
            remedy = f"It has {', '.join(offered)}" if offered else suggest(name, self._setting_place)
            raise InputError(InputIssue(f"There is no signal '{name}'", remedy))
        if name not in self.settings:
            self.settings[name] = self.vector.allocate(settings.value[self._setting_place[name]])
            self.writable.add(self.settings[name])
        return self.settings[name]
