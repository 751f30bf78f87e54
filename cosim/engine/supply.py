"""Which loads and sources are supplied under a topology, and the system's totals that follow from that."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.device import Component, roles
from cosim.engine import state
from cosim.engine.instances import Instance
from cosim.engine.islanding import SEARCH_LENGTH, Island, OwnPower, island_calls
from cosim.engine.own_power import GROUPS, LOADS, OwnTerms, Watching, groups_of
from cosim.engine.placement import Placement
from cosim.engine.state import StateVector
from cosim.jit import Call
from cosim.network.model import Changes, Network, Topology
from cosim.network.powerflow.arrays import InjectionTerms

_DEAD = -1  # in place of an island's number: de-energised
# The system's totals, which are the signals `network.NAME`. The manual's page on results says what each one holds.
OFFERS = ("demand_kw", "available_kw", "net_load_kw")
_OUTCOMES = ("own_load_kw", "own_generation_kw", "own_curtailed_kw", "own_storage_kw", "unserved_kw")
TOTALS = (*OFFERS, *_OUTCOMES)
# For each of GROUPS: the totals that hold its power, each with its sign.
_TOTALS_OF_GROUP = ({"demand_kw": 1.0, "own_load_kw": 1.0}, {"own_generation_kw": -1.0}, {"own_storage_kw": 1.0})
_POWERS = ("p_kw", "q_kvar")


@dataclass(frozen=True)
class SupplyCalls:
    """The calls that depend on the topology, in the order of a step. `Coupling` has an operation for each.

    They add up the offers, zero the power of de-energised devices, balance the islands, give watched elements their
    power, update the islands' losses after the power flow, and add up what was served.
    """

    add_offers: Call | None
    cut_off: Call | None
    balance: Call | None
    update_losses: Call | None
    add_outcome: Call | None
    serve_watched: Call | None


@dataclass
class _Sums:
    """What is added up after the offers, after the dispatch and at the end of a step."""

    offers: state.Sums = field(default_factory=dict)
    cut_off: state.Sums = field(default_factory=dict)
    outcome: state.Sums = field(default_factory=dict)
    totals: dict[str, list[tuple[int, float]]] = field(default_factory=lambda: defaultdict(list))  # the system's terms
    never_negative: set[int] = field(default_factory=set)


class Supply:
    """Makes the injections, the sums and the islands for any topology.

    `components` are those that inject. `islands` is how many there can be, the grid's part included. `measure` makes an
    address for a result of the solver.

    An element that depends on the voltage is offered, dispatched and shed at its rated voltage. The solver measures how
    much more it really takes, its deviation, and that is added once the step is solved.
    """

    def __init__(
        self,
        components: list[Instance[Component]],
        placement: Placement,
        own: OwnTerms,
        network: Network,
        vector: StateVector,
        islands: int,
        measure: Callable[[], int],
        watching: Watching,
    ) -> None:
        self.watching = watching
        self._buses = buses = {instance: placement.bus_of[instance.name] for instance in components}
        self._placement, self._own, self._network, self._vector = placement, own, network, vector
        self._own_bus = network.injections.bus[own.element]
        self._legs = placement.all_legs()
        # The deviations, each in kW and then in kvar: of the network's own groups, and of single components.
        self._own_deviation = [(measure(), measure()) for _ in GROUPS] if network.legs else []
        self.deviation = {i: (measure(), measure()) for i in components if placement.depends_on_voltage(i.name)}
        shapes = [vector.allocate(name=f"network.{name}") for name in own.shapes]
        for address, values in zip(shapes, own.shapes.values(), strict=True):
            vector.feed(address, values)
        self._shape = np.array([*shapes, vector.constant(1.0)])
        self.shape_row = np.array([vector.row(address) for address in self._shape.tolist()])
        # By island and group. Island 0 is the part that the grid feeds, where nothing is shed or curtailed.
        self._own_power = [[OwnPower(*map(vector.allocate, (0, 0, 0, 0, 1))) for _ in GROUPS] for _ in range(islands)]
        self._own_cuts = [(vector.allocate(), vector.allocate()) for _ in range(islands)]
        self._own_dead = vector.allocate(length=2 * len(self._shape))
        shares = [[vector.row(power.share) for power in groups] for groups in self._own_power[1:]]
        self._share_row = np.array([[-1] * len(GROUPS), *shares, [-1] * len(GROUPS)])
        self._asked = {instance: vector.allocate() for instance in buses if not instance.config.role}
        self.unserved = {instance: vector.allocate() for instance in self._asked}  # of the devices with no role
        for address in self.unserved.values():
            vector.row(address)
        self._stand_ins = (vector.constant(0.0), vector.constant(np.inf), vector.allocate())
        self.island_losses = [vector.allocate() for _ in range(SEARCH_LENGTH * islands)]
        self.keep_rated = [  # links
            (i[key], vector.allocate(name=at_rated_voltage(i.name, key))) for i in self.deviation for key in _POWERS
        ]
        rated = dict(self.keep_rated)
        self.injected = [rated.get(instance[key], instance[key]) for instance in buses for key in _POWERS]
        self._injected_row = np.array([vector.row(address) for address in self.injected], np.int64)
        self.injected += [vector.constant(1.0), *(power.share for groups in self._own_power[1:] for power in groups)]

    def injection_terms(self, island_of_bus: Ints, changes: Changes, stopped: tuple[int, ...]) -> InjectionTerms:
        """What the power flow is to draw at each bus, as rows of the trace times constant factors."""
        own, count = self._own, len(self._buses)
        active = own.running(self._network, changes) & ~np.isin(own.element, stopped)
        share_row = self._share_row[island_of_bus[self._own_bus], own.group]
        terms = InjectionTerms(
            np.concatenate([self._own_bus[active], np.repeat(list(self._buses.values()), 2)]).astype(np.int64),
            np.concatenate([self.shape_row[own.shape[active]], self._injected_row]),
            np.concatenate([own.power_kva[active], np.tile([1, 1j], count)]),
            np.concatenate([share_row[active], np.full(2 * count, -1)]),
        )
        if self._legs is None:
            return terms
        numbers, rows = self._placement.injection_of, self._vector.rows
        groups = groups_of(self._network.injections)
        meter_row = np.full(len(groups) + len(numbers), -1)
        for group, (kw, _) in enumerate(self._own_deviation):
            meter_row[np.flatnonzero(groups == group)] = rows[kw]
        for instance, (kw, _) in (self.deviation | self.watching.deviation).items():
            meter_row[numbers[instance.name]] = rows[kw]
        injection = np.concatenate([own.element[active], np.repeat([numbers[i.name] for i in self._buses], 2)])
        return terms._replace(injection=injection.astype(np.int64), legs=self._legs, meter_row=meter_row)

    def add_deviations(self, trace: Floats) -> list[Call | None]:
        """Calls for the end of a step: give the components that depend on the voltage what they really took."""
        sums: state.Sums = {}
        for instance, (kw, kvar) in self.deviation.items():
            offer, sign = _offer_of(instance)
            for key, term in (("p_kw", (kw, 1.0)), (offer, (kw, sign)), ("q_kvar", (kvar, 1.0))):
                sums[instance[key]] = [(instance[key], 1.0), term]
        measured = [address for pair in self.deviation.values() for address in pair]
        return [state.to_vector(measured, self._vector, trace), state.add_up(sums, self._vector)]

    def of_demand(self) -> list[int]:
        """The addresses of the loads' deviations in kW."""
        watched = (pair for instance, pair in self.watching.deviation.items() if "demand_kw" in instance.layout.offsets)
        return [kw for kw, _ in (*self.deviation.values(), *watched, *self._own_deviation[LOADS : LOADS + 1])]

    def correct_totals(self, trace: Floats) -> None:
        """Add the deviations to the system's totals, in some solved columns of the trace."""
        rows, names = self._vector.rows, self._vector.names
        changes = [(kw, dict([_offer_of(instance)])) for instance, (kw, _) in self.deviation.items()]
        changes += [(kw, _TOTALS_OF_GROUP[group]) for group, (kw, _) in enumerate(self._own_deviation)]
        groups = groups_of(self._network.injections) if self.watching.deviation else ()
        for instance, (kw, _) in self.watching.deviation.items():
            changes.append((kw, _TOTALS_OF_GROUP[groups[self.watching.element_of[instance]]]))
        for signal, deviation, sign in self.watching.corrections():
            trace[rows[signal]] += sign * np.nan_to_num(trace[rows[deviation]])
        for address, signs in changes:
            deviation_kw = np.nan_to_num(trace[rows[address]])  # a failed step keeps the rated power
            for key, sign in signs.items():
                trace[rows[names[f"network.{key}"]]] += sign * deviation_kw

    def calls(
        self,
        topology: Topology,
        changes: Changes,
        online: dict[Instance[Component], bool],
        forming: dict[Instance[Component], int],
        again: int,
    ) -> SupplyCalls:
        """The calls for a topology. `forming` has the flags of the units that may form an island, largest first."""
        vector, names, island_of_bus = self._vector, self._vector.names, topology.island_of_bus
        island_of = {i: int(island_of_bus[bus]) if online[i] else _DEAD for i, bus in self._buses.items()}
        numbers = sorted(set(island_of_bus[island_of_bus > 0].tolist()))
        sums, own_island, active = _Sums(), island_of_bus[self._own_bus], self._own.running(self._network, changes)
        live, is_on = self._live_shares(topology), ~np.isin(self._own.element, self.watching.stopped())
        active = active & is_on
        for number in (0, *numbers):
            self._add_own((own_island == number) * live * active, number, sums)
        self._add_own_dead(np.where(own_island == _DEAD, 1.0, 1 - live) * is_on, sums)
        self._add_components(island_of, sums)
        served = np.array([[power.share for power in groups] for groups in self._own_power])[
            own_island, self._own.group
        ]
        of_terms = self._shape[self._own.shape], live * (own_island != _DEAD), served
        offers, serve_watched = self.watching.calls(self._own, *of_terms)
        sums.offers |= offers
        sums.never_negative.update(sums.outcome)
        sums.offers |= {names[f"network.{key}"]: sums.totals[key] for key in OFFERS}
        sums.outcome |= {names[f"network.{key}"]: sums.totals[key] for key in _OUTCOMES}
        # Curtailed feed-in of loads must not lower the demand, and what a flexible load puts off must not count twice.
        shifted = {(i["shifted_kw"], 1.0): island for i, island in island_of.items() if roles.is_flexible(i.config)}
        on_grid = [term for term, island in shifted.items() if island == 0]
        for key, terms in (("demand_kw", [*sums.totals["held_back_kw"], *shifted]), ("net_load_kw", on_grid)):
            if terms:
                sums.outcome[names[f"network.{key}"]] = [(names[f"network.{key}"], 1.0), *terms]
        islands = [
            Island(
                {instance: flag for instance, flag in forming.items() if island_of[instance] == number},
                [instance for instance in self._buses if island_of[instance] == number and instance not in forming],
                self._own_power[number],
                names["network.import_kw"] + 2 * number,
                self.island_losses[SEARCH_LENGTH * number],
            )
            for number in numbers
        ]
        return SupplyCalls(
            state.add_up(sums.offers, vector, sums.never_negative),
            state.add_up(sums.cut_off, vector),
            *island_calls(islands, vector, again, self._stand_ins),
            state.add_up(sums.outcome, vector, sums.never_negative),
            serve_watched,
        )

    def _live_shares(self, topology: Topology) -> Floats:
        """For each of the network's own terms, the share that lies on energised phases."""
        legs = self._network.legs
        if legs is None or self._network.terminals is None:
            return np.ones(len(self._own.element))
        is_dead = np.append(topology.node_of_terminal < 0, False)  # the last entry is the ground
        lost = legs.share.real * (is_dead[legs.start] | is_dead[legs.end])
        return np.asarray(1 - np.bincount(legs.injection, lost, len(self._network.injections.bus))[self._own.element])

    def _own_terms(self, shares: Floats, *, reactive: bool = False) -> list[tuple[int, float]]:
        """A share of each term's power as a sum, with one (address of a shape, size) for each shape."""
        power = self._own.power_kva.imag if reactive else self._own.power_kva.real
        sizes = np.bincount(self._own.shape % len(self._shape), power * shares, len(self._shape))
        return [(int(self._shape[shape]), float(sizes[shape])) for shape in np.flatnonzero(sizes)]

    def _add_own(self, shares: Floats, number: int, sums: _Sums) -> None:
        """Add the network's own elements in island `number` to the sums. `shares` is how much of each term is there."""
        loads, sources, storage = powers = self._own_power[number]
        totals = sums.totals
        for group, power in enumerate(powers):
            chosen = shares * (self._own.group == group)
            sums.offers[power.offered] = self._own_terms(chosen)
            if number:
                sums.offers[power.offered_kvar] = self._own_terms(chosen, reactive=True)
        totals["demand_kw"].append((loads.offered, 1.0))
        totals["available_kw"].append((sources.offered, -1.0))
        totals["own_load_kw"].append((loads.taken if number else loads.offered, 1.0))
        totals["own_generation_kw"].append((sources.taken if number else sources.offered, -1.0))
        totals["own_storage_kw"].append((storage.taken if number else storage.offered, 1.0))
        if not number:
            totals["net_load_kw"] += [(power.offered, 1.0) for power in powers]
            return
        shed, held_back = self._own_cuts[number]  # loads that feed in on balance are curtailed, not shed
        sums.outcome[shed] = [(loads.offered, 1.0), (loads.taken, -1.0)]
        sums.outcome[held_back] = [(loads.offered, -1.0), (loads.taken, 1.0)]
        totals["unserved_kw"].append((shed, 1.0))
        totals["held_back_kw"].append((held_back, 1.0))
        totals["own_curtailed_kw"] += [(sources.offered, -1.0), (sources.taken, 1.0), (held_back, 1.0)]

    def _add_own_dead(self, shares: Floats, sums: _Sums) -> None:
        """Count the network's own de-energised loads as unserved. One that would feed in does not offset others."""
        dead, size_kw = shares * (self._own.group == LOADS), self._own.power_kva.real
        terms = [*self._own_terms(dead * (size_kw > 0)), *self._own_terms(dead * (size_kw < 0))] if dead.any() else []
        for address, term in enumerate(terms, self._own_dead):
            sums.offers[address] = [term]
            sums.never_negative.add(address)
            for key in ("demand_kw", "unserved_kw"):
                sums.totals[key].append((address, 1.0))

    def _add_components(self, island_of: dict[Instance[Component], int], sums: _Sums) -> None:
        totals, cut_off, outcome = sums.totals, sums.cut_off, sums.outcome
        for instance, island in island_of.items():
            if instance.config.role == roles.LOAD:
                totals["demand_kw"].append((instance["demand_kw"], 1.0))
                totals["net_load_kw"] += [(instance["demand_kw"], 1.0)] * (island == 0)
                totals["unserved_kw"].append((instance["unserved_kw"], 1.0))
            elif instance.config.role == roles.SOURCE:
                totals["available_kw"].append((instance["available_kw"], 1.0))
                totals["net_load_kw"] += [(instance["available_kw"], -1.0)] * (island == 0)
            elif instance in self._asked:  # what it would have injected is its demand
                asked, unserved = self._asked[instance], self.unserved[instance]
                outcome[unserved] = []
                if island != 0 and self._vector.numbers[instance["in_service"]]:
                    cut_off[asked] = [(instance["p_kw"], 1.0)]
                    outcome[unserved] = [(asked, 1.0), (instance["p_kw"], -1.0)]
                    totals["unserved_kw"].append((unserved, 1.0))
            if island == _DEAD:
                cut_off |= {instance["p_kw"]: [], instance["q_kvar"]: []}


def at_rated_voltage(component: str, key: str) -> str:
    """The name under which a study can record the p_kw or q_kvar that a component would have at its rated voltage."""
    return f"{component}._rated_{key}"


def _offer_of(instance: Instance[Component]) -> tuple[str, float]:
    """The signal with what a load or a source offers, and the sign that power drawn has in it."""
    return ("available_kw", -1.0) if instance.config.role == roles.SOURCE else ("demand_kw", 1.0)
