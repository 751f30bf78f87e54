"""Who is supplied under one topology, and the system's totals that follow from it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.engine import roles, transfers
from cosim.engine.binding import Live
from cosim.engine.board import Board
from cosim.engine.device import Component
from cosim.engine.islands import Island, OwnPower, island_calls
from cosim.engine.jit import Call
from cosim.engine.own_power import GROUPS, LOADS, OwnTerms
from cosim.network.model import Injections
from cosim.network.solver_arrays import Draws

_DEAD = -1
_OUTCOMES = ("own_load_kw", "own_generation_kw", "own_curtailed_kw", "own_storage_kw", "unserved_kw")


@dataclass(frozen=True)
class SupplyCalls:
    add_offers: Call | None
    cut_off: Call | None
    balance: Call | None
    review: Call | None
    add_outcome: Call | None


class Supply:
    def __init__(
        self, buses: dict[Live[Component], int], own: OwnTerms, injections: Injections, board: Board, islands: int
    ) -> None:
        """`buses` has the bus of each component that injects."""
        self._buses, self._own, self._injections, self._board = buses, own, injections, board
        self._own_bus = injections.bus[own.element]
        shapes = [board.allocate(name=f"network.{name}") for name in own.shapes]
        for address, values in zip(shapes, own.shapes.values(), strict=True):
            board.feed(address, values)
        self._shape = np.array([*shapes, board.constant(1.0)])
        self.shape_row = np.array([board.row(address) for address in self._shape.tolist()])
        # By island and group. The grid's, island 0, are never cut.
        self._own_power = [[OwnPower(*map(board.allocate, (0.0, 0.0, 1.0))) for _ in GROUPS] for _ in range(islands)]
        shares = [[board.row(power.share) for power in groups] for groups in self._own_power[1:]]
        self._share_row = np.array([[-1] * len(GROUPS), *shares, [-1] * len(GROUPS)])
        self._asked = {live: board.allocate() for live in buses if not live.config.role}
        self.unserved = {live: board.allocate() for live in self._asked}  # of the devices with no role
        for address in self.unserved.values():
            board.row(address)
        self.unused = board.allocate()
        self.drawn = [live[key] for live in buses for key in ("p_kw", "q_kvar")]
        self._drawn_row = np.array([board.row(address) for address in self.drawn], np.int64)
        self.drawn += [board.constant(1.0), *(power.share for groups in self._own_power[1:] for power in groups)]

    def draws(self, island_of_bus: Ints, changes: tuple[tuple[str, float], ...]) -> Draws:
        own, active, count = self._own, self._active(changes), len(self._buses)
        share_row = self._share_row[island_of_bus[self._own_bus], own.group]
        return Draws(
            np.concatenate([self._own_bus[active], np.repeat(list(self._buses.values()), 2)]).astype(np.int64),
            np.concatenate([self.shape_row[own.shape[active]], self._drawn_row]),
            np.concatenate([own.power_kva[active], np.tile([1, 1j], count)]),
            np.concatenate([share_row[active], np.full(2 * count, -1)]),
        )

    def calls(
        self,
        island_of_bus: Ints,
        changes: tuple[tuple[str, float], ...],
        online: dict[Live[Component], bool],
        forming: dict[Live[Component], int],
        again: int,
    ) -> SupplyCalls:
        """`forming` has the flags of the devices that may form an island now, in order of precedence."""
        board, names = self._board, self._board.names
        island_of = {live: int(island_of_bus[bus]) if online[live] else _DEAD for live, bus in self._buses.items()}
        numbers = sorted(set(island_of_bus[island_of_bus > 0].tolist()))
        offers: transfers.Sums = {}
        outcome: transfers.Sums = {}
        totals: dict[str, list[tuple[int, float]]] = defaultdict(list)
        self._add_own(island_of_bus, changes, [0, *numbers], offers, totals)
        cut_off = self._add_components(island_of, outcome, totals)
        offers |= {names[f"network.{key}"]: totals[key] for key in ("demand_kw", "available_kw", "net_load_kw")}
        never_negative = {*outcome, names["network.unserved_kw"]}
        outcome |= {names[f"network.{key}"]: totals[key] for key in _OUTCOMES}
        islands = [
            Island(
                {live: flag for live, flag in forming.items() if island_of[live] == number},
                [live for live in self._buses if island_of[live] == number and live not in forming],
                self._own_power[number],
                names["network.import_kw"] + 2 * number,
            )
            for number in numbers
        ]
        return SupplyCalls(
            transfers.add_up(offers, board),
            transfers.add_up(cut_off, board),
            *island_calls(islands, board, again, self.unused),
            transfers.add_up(outcome, board, never_negative),
        )

    def _active(self, changes: tuple[tuple[str, float], ...]) -> Bools:
        stopped = [int(name.split(".")[1]) for name, value in changes if name.startswith("gen.") and not value]
        own = self._injections
        return np.asarray(~((own.kind == "gen") & np.isin(own.id, stopped))[self._own.element])

    def _own_terms(self, chosen: Bools) -> list[tuple[int, float]]:
        sizes = np.bincount(
            self._own.shape[chosen] % len(self._shape), self._own.power_kva.real[chosen], len(self._shape)
        )
        return [(int(self._shape[shape]), float(sizes[shape])) for shape in np.flatnonzero(sizes)]

    def _add_own(
        self,
        island_of_bus: Ints,
        changes: tuple[tuple[str, float], ...],
        numbers: list[int],
        offers: transfers.Sums,
        totals: dict[str, list[tuple[int, float]]],
    ) -> None:
        island, group, active = island_of_bus[self._own_bus], self._own.group, self._active(changes)
        for number in numbers:
            for own_group, power in enumerate(self._own_power[number]):
                offers[power.offered] = self._own_terms((island == number) & (group == own_group) & active)
            loads, sources, storage = self._own_power[number]
            totals["demand_kw"].append((loads.offered, 1.0))
            totals["available_kw"].append((sources.offered, -1.0))
            totals["own_load_kw"].append((loads.taken if number else loads.offered, 1.0))
            totals["own_generation_kw"].append((sources.taken if number else sources.offered, -1.0))
            totals["own_storage_kw"].append((storage.taken if number else storage.offered, 1.0))
            if number:
                totals["unserved_kw"] += [(loads.offered, 1.0), (loads.taken, -1.0)]
                totals["own_curtailed_kw"] += [(sources.offered, -1.0), (sources.taken, 1.0)]
            else:
                totals["net_load_kw"] += [(power.offered, 1.0) for power in (loads, sources, storage)]
        for key in ("demand_kw", "unserved_kw"):
            totals[key] += self._own_terms((island == _DEAD) & (group == LOADS))

    def _add_components(
        self, island_of: dict[Live[Component], int], outcome: transfers.Sums, totals: dict[str, list[tuple[int, float]]]
    ) -> transfers.Sums:
        cut_off: transfers.Sums = {}
        for live, island in island_of.items():
            if live.config.role == roles.LOAD:
                totals["demand_kw"].append((live["demand_kw"], 1.0))
                totals["net_load_kw"] += [(live["demand_kw"], 1.0)] * (island == 0)
                totals["unserved_kw"].append((live["unserved_kw"], 1.0))
            elif live.config.role == roles.SOURCE:
                totals["available_kw"].append((live["available_kw"], 1.0))
                totals["net_load_kw"] += [(live["available_kw"], -1.0)] * (island == 0)
            elif live in self._asked:  # what it would have drawn is its demand
                asked, unserved = self._asked[live], self.unserved[live]
                outcome[unserved] = []
                if island != 0 and self._board.numbers[live["in_service"]]:
                    cut_off[asked], outcome[unserved] = [(live["p_kw"], 1.0)], [(asked, 1.0), (live["p_kw"], -1.0)]
                    totals["unserved_kw"].append((unserved, 1.0))
            if island == _DEAD:
                cut_off |= {live["p_kw"]: [], live["q_kvar"]: []}
        return cut_off
