"""Where the components stand on the network: their buses, and on an unbalanced network their phases."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from cosim.arrays import Ints
from cosim.device import Component, roles
from cosim.errors import InputError, InputIssue, under
from cosim.network.elements import OwnElements
from cosim.network.model import Network, Topology, bus_label, bus_position, listed
from cosim.network.multiphase import CONSTANT_POWER, GROUND, ZIP, Leg, Legs
from cosim.network.native import native_of

_SPLIT_PHASE_PU = 1.87  # between sqrt(3), as two phases of three are apart, and 2, as the halves of a winding are


class Placement:
    """Each component's bus, and the legs of those that are more than a constant power at a bus."""

    def __init__(self, network: Network, has_network: bool) -> None:
        self._network, self._has_network = network, has_network
        self.bus_of: dict[str, int] = {}
        self.injection_of: dict[str, int] = {}  # numbered on from the network's own
        self.legs_of: dict[str, list[Leg]] = {}
        self.own = OwnElements(network)
        self._added = 0
        self._limits = native_of(network).section("limits")

    @classmethod
    def of(cls, network: Network, has_network: bool, components: Mapping[str, Component]) -> "Placement":
        """For a study: these components alone, numbered in their order."""
        placement = cls(network, has_network)
        for name, config in components.items():
            with under(f"components.{name}"):
                placement.add(name, config, False)
        return placement

    def add(self, name: str, config: Component, is_grid_forming: bool) -> None:
        """Place a component. The grid has no bus, and without a network all others share one."""
        if config.role == roles.GRID:
            _check_the_grid(config, self._has_network)
            return
        with under("bus"):
            bus = self._bus(config)
        if name in self.own:  # it keeps the element's number and legs
            self.bus_of[name], self.injection_of[name] = bus, self.own.positions[name]
            if own := self.own.legs(name):
                self.legs_of[name] = list(map(Leg, *(column.tolist() for column in vars(own).values())))
            return
        injection, self._added = len(self._network.injections.bus) + self._added, self._added + 1
        self.bus_of[name], self.injection_of[name] = bus, injection
        impedance, current = config._voltage_shares()
        shares = (impedance, current, 1 - impedance - current)
        depends = self._has_network and shares[2] != 1
        if self._network.terminals is not None:
            legs = self._legs(config, bus, injection, is_grid_forming)
            if limits := self._limits.get(name):
                lowest, highest = (limits[key] / legs[0].base_pu for key in ("v_min_pu", "v_max_pu"))
                legs = [leg._replace(v_min_pu=lowest, v_max_pu=highest) for leg in legs]
        elif key := _wiring_key(config):
            remedy = "Remove it, or use an OpenDSS feeder, or a pandapower net with unbalanced: true"
            raise InputError(InputIssue("A balanced network has no phases to choose from", remedy, field=key))
        else:
            legs = [Leg(injection, bus)] if depends else []
        if legs:
            self.legs_of[name] = [leg._replace(model=ZIP, coefficients=shares * 2) if depends else leg for leg in legs]

    def depends_on_voltage(self, name: str) -> bool:
        if name in self.own:
            constant = (CONSTANT_POWER, 0.0, 0.0, math.inf)
            return any((x.model, x.v_low_pu, x.v_min_pu, x.v_max_pu) != constant for x in self.legs_of.get(name, ()))
        return name in self._limits or (name in self.legs_of and self.legs_of[name][0].model == ZIP)

    def phases_of(self, name: str) -> list[int]:
        """The numbers of the phases that a component is on. Empty if the network is balanced."""
        if (terminals := self._network.terminals) is None:
            return []
        return sorted({int(terminals.phase[end]) for end in self._ends(name) if not terminals.is_neutral[end]})

    def all_legs(self) -> Legs | None:
        """The network's own, then the components'. None if there are none."""
        own = self._network.legs
        added = [leg for name, legs in self.legs_of.items() if name not in self.own for leg in legs]
        if not added:
            return own
        return Legs.of(added) if own is None else own + Legs.of(added)

    def island_of(self, name: str, topology: Topology) -> int:
        """As in `Topology.island_of_bus`. A component trips if it loses one of its phases. The grid is in island 0."""
        if name not in self.bus_of:
            return 0
        if self._network.terminals is not None and (topology.node_of_terminal[self._ends(name)] < 0).any():
            return -1
        return int(topology.island_of_bus[self.bus_of[name]])

    def check_island(self, name: str, island: int, topology: Topology) -> None:
        """Refuse the island of a unit on one or two phases if it reaches a bus that the unit cannot feed alone."""
        if (terminals := self._network.terminals) is None:
            return
        bus, of_phase = terminals.bus[~terminals.is_neutral], topology.island_of_terminal[~terminals.is_neutral]
        count = np.bincount(bus)
        is_shared = np.isin(bus, bus[(of_phase >= 0) & (of_phase != island)])
        beyond = np.unique(bus[(of_phase == island) & ((count[bus] > 2) | is_shared)])
        if count[self.bus_of[name]] < 3 and len(beyond):
            buses = listed("bus", (bus_label(self._network, position) for position in beyond))
            problem = f"{name} is not on three phases, and its island would hold only some phases of {buses}"
            remedy = "Open the line to its lateral for the time of the outage, or move it to a three-phase bus"
            raise InputError(InputIssue(problem, remedy, field=f"components.{name}.grid_forming"))

    def _ends(self, name: str) -> list[int]:
        return [end for leg in self.legs_of[name] for end in (leg.start, leg.end) if end != GROUND]

    def _bus(self, config: Component) -> int:
        if not self._has_network:
            return 0
        if config.bus is None:
            raise InputError(InputIssue("On a network it needs a bus", "Give a bus's id or name"))
        name, dot, nodes = str(config.bus).partition(".")
        if dot and self._network.buses.by_name:
            remedy = f"Write bus: {name} and phases: [{nodes.replace('.', ', ')}]"
            raise InputError(InputIssue(f"'{config.bus}' names nodes, not a bus", remedy))
        if not self._network.buses.in_service[position := bus_position(self._network, config.bus)]:
            raise InputError(InputIssue(f"Bus {config.bus} is out of service", "Choose another"))
        return position

    def _legs(self, config: Component, bus: int, injection: int, is_grid_forming: bool) -> list[Leg]:
        offered, neutral = self._conductors(bus)
        chosen = config.on_phases or list(offered)
        has = listed("phase" + "s" * (len(offered) > 1), offered) if offered else "no phase"
        if lacking := [phase for phase in chosen if phase not in offered]:
            raise InputError(InputIssue(f"Bus {config.bus} has no phase {lacking[0]}", f"It has {has}", field="phases"))
        if not chosen:
            raise InputError(InputIssue(f"Bus {config.bus} has only a neutral", "Choose another", field="bus"))
        if is_grid_forming and len(chosen) < len(offered):
            problem = f"A grid-forming unit must be on all phases of its bus, and bus {config.bus} has {has}"
            raise InputError(InputIssue(problem, "Remove phases, or grid_forming", field="phases"))
        ends = [offered[phase] for phase in chosen]
        if config.connected_as == "wye":
            if not config.injects or neutral != GROUND or self._is_grounded(ends):
                return [Leg(injection, end, neutral, 1 / len(ends)) for end in ends]
            if len(ends) == 1 or "connected_as" in config.model_fields_set:  # or else it is in delta, as it must be
                problem = f"Bus {config.bus} is on three wires, with no path to ground for a wye connection"
                remedy = "Set connection: delta, on two or three phases"
                raise InputError(InputIssue(problem, remedy, field="connection"))
        if len(ends) not in (2, 3):
            problem = f"A delta connection takes two or three phases, not {len(ends)}"
            raise InputError(InputIssue(problem, f"Bus {config.bus} has {has}", field="connection"))
        pairs = list(itertools.combinations(ends, 2))
        return [Leg(injection, *pair, 1 / len(pairs), base_pu=self._between_pu(np.array(pair))) for pair in pairs]

    def _conductors(self, bus: int) -> tuple[dict[int, int], int]:
        """A bus's terminals: those of its phases by number, and its neutral, which may be the ground."""
        terminals = self._network.terminals
        assert terminals is not None
        own = range(*np.searchsorted(terminals.bus, [bus, bus + 1]))
        phases = {int(terminals.phase[terminal]): terminal for terminal in own if not terminals.is_neutral[terminal]}
        neutral = next((terminal for terminal in own if terminals.is_neutral[terminal]), GROUND)
        return dict(sorted(phases.items())), neutral

    def _is_grounded(self, ends: list[int]) -> bool:
        """True too for phases that are dead before any event, since nothing is known of them."""
        topology = self._network.topology()
        return bool((topology.is_grounded[ends] | (topology.node_of_terminal[ends] < 0)).all())

    def _between_pu(self, pair: Ints) -> float:
        """The rated voltage between two phases."""
        topology = self._network.topology()
        if (nodes := topology.node_of_terminal[pair]).min() < 0:
            return math.sqrt(3)
        v = topology.unloaded_v[nodes]
        return 2.0 if abs(v[0] - v[1]) > _SPLIT_PHASE_PU * abs(v).mean() else math.sqrt(3)


def _wiring_key(config: Component) -> str:
    """The key by which a component asks for certain phases, if it does."""
    return "phases" if config.on_phases else "connection" if config.connected_as != "wye" else ""


def _check_the_grid(config: Component, has_network: bool) -> None:
    if key := "bus" if config.bus is not None and has_network else _wiring_key(config):
        raise InputError(InputIssue("The grid feeds the network's own slack buses", f"Remove its {key}", field=key))
