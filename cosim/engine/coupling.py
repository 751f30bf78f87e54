"""Ties the devices to the network: follows its topology, and has it solved within each step or in batches.

While nothing reads the network, steps only leave their draws in the trace, and are solved side by side when the chunk
ends or the topology changes.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device import Component, roles
from cosim.engine import state
from cosim.engine.instances import Instance
from cosim.engine.islanding import RECORD
from cosim.engine.step_loop import Op, StepLoop
from cosim.engine.supply import SupplyCalls
from cosim.jit import Call, Clock, compiled
from cosim.network.model import Changes
from cosim.network.powerflow import FastFlow, Flow, ReferenceFlow
from cosim.network.powerflow.arrays import STATUS, InjectionTerms
from cosim.network.powerflow.factors import factorise

if TYPE_CHECKING:
    from cosim.engine.system import System

_CIRCUITS_KEPT = 128


@dataclass(frozen=True)
class Circuit:
    changes: Changes
    forming_units: tuple[int, ...]
    island_of_bus: Ints
    draws: InjectionTerms
    flow: Flow


@dataclass(frozen=True)
class _Situation:
    circuit: Circuit
    online: Floats  # and on_grid, of each component
    calls: SupplyCalls
    in_step: bool


class _Watch(NamedTuple):
    addresses: Ints
    seen: Floats
    numbers: Floats
    changed: int


@compiled
def _watch(job: _Watch, clock: Clock) -> None:
    job.numbers[job.changed] = 0.0
    for index in range(len(job.addresses)):
        if job.numbers[job.addresses[index]] != job.seen[index]:
            job.numbers[job.changed] = 1.0


class Coupling:
    def __init__(
        self,
        system: "System",
        buses: dict[Instance[Component], int | None],
        forming: dict[Instance[Component], int],
        switched: bool,
    ) -> None:
        """`buses` has every component; `forming` the flag of each former; `switched` is whether rules use settings."""
        vector, signals = system.vector, system.network
        self._vector, self._inputs, self._signals, self._buffers = vector, system.inputs, signals, system.buffers
        self._supply, self._buses, self._forming, self._threads = system.supply, buses, forming, system.threads
        self._by_pandapower = system.scenario.network.solver == "pandapower" and bool(system.scenario.network.source())
        self._closed_loop = not vector.read.isdisjoint(signals.computed)
        self.may_solve_in_step = self._closed_loop or bool(forming)
        self._in_step, self.again, self._changed = vector.allocate(), vector.allocate(), vector.allocate()
        self.in_step = -1 if self._closed_loop else self._in_step  # the gate of what a solve within the step needs
        self.failed = signals.computed[STATUS]
        self._switched, self.may_have_islands = switched, bool(forming)
        watched = [*forming.values(), *signals.settings.values()]
        watched += [instance[key] for instance in buses for key in ("in_service", "outage")]
        self._watched, self._seen = np.array(watched), np.zeros(len(watched))
        self._online = np.array([instance[key] for instance in buses for key in ("online", "on_grid")])
        count = len(forming) + len(signals.settings)
        self._watch = _Watch(self._watched[:count], self._seen[:count], vector.numbers, self._changed)
        self._situation = functools.lru_cache(_CIRCUITS_KEPT)(self._new_situation)
        self._circuit = functools.lru_cache(_CIRCUITS_KEPT)(self._new_circuit)
        self.add_offers, self.cut_off, self.add_outcome = (Op(swappable=True) for _ in range(3))
        self.balance, self.review = (Op(swappable=bool(forming)) for _ in range(2))
        self.solve, self.measure_rest = (Op(gate=self.in_step, swappable=self.may_solve_in_step) for _ in range(2))
        self.elements_are_read = not vector.read.isdisjoint(signals.measured_last)
        self.now: _Situation | None = None
        self.history: list[tuple[int, Circuit]] = []  # the columns of this chunk at which each circuit took over
        self._solved = 0

    def attach(self, program: StepLoop, on_failure: Callable[[int], None]) -> None:
        """`on_failure` is told each column that could not be solved."""
        self._program, self._on_failure = program, on_failure

    def try_forming(self) -> list[Op]:
        """An island that went dark tries again at each step."""
        flags = [(self._vector.constant(1.0), flag) for flag in self._forming.values()]
        flags += [(self._vector.constant(0.0), flag + part) for flag in self._forming.values() for part in RECORD]
        return [Op(links=flags), *self._following(lambda clock: self.refresh())] if flags else []

    def follow_settings(self) -> list[Op]:
        """Take in the settings that rules have changed."""
        return self._following(self._refresh_after_rules) if self._switched else []

    def follow_dark_islands(self, dispatch: Op, drop_guess: Callable[[Clock], bool]) -> list[Op]:
        """When one goes dark the others get new numbers, and so are balanced anew."""
        if not self._forming:
            return []

        def follow(clock: Clock) -> None:
            if drop_guess(clock):  # the last step's requests must not decide it
                self._vector.numbers[self._watch.addresses] = self._watch.seen
            else:
                self.refresh()
                self._restart_sums(clock)

        return [*self._following(follow), Op(gate=self._changed, jump=dispatch)]

    def _following(self, refresh: Callable[[Clock], None]) -> list[Op]:
        return [Op(jit.bind(_watch, self._watch)), Op(Call(refresh), gate=self._changed)]

    def _refresh_after_rules(self, clock: Clock) -> None:
        """A device that they have connected or cut off offers again, if that matters to it."""
        before = self._vector.numbers[self._online[::2]]
        self.refresh()
        for instance, changed in zip(self._buses, before != self._vector.numbers[self._online[::2]], strict=True):
            if changed and instance.uses_in_steps("online"):
                self._program.call_in_python(Call(instance.twin.offer, owner=instance.name))
        self._restart_sums(clock)

    def _restart_sums(self, clock: Clock) -> None:
        """The losses and offers so far are those of other islands."""
        self._vector.numbers[self._supply.island_losses] = 0.0
        if self.now and (add_offers := self.now.calls.add_offers):
            add_offers.on(clock)()

    def transfers(self) -> tuple[Call | None, Call | None, Call | None]:
        """For a solve within the step: the draws to the trace, then its status and what is read back to the board."""
        vector, trace, computed = self._vector, self._buffers.trace, self._signals.computed
        exchange = computed[computed.index(vector.names["network.import_kw"]) :][: 2 * self._buffers.islands]
        read = sorted({*exchange, *vector.read.intersection(computed)})
        return (
            state.to_trace(self._supply.drawn, vector, trace),
            state.to_vector([self.failed], vector, trace),
            state.to_vector(read, vector, trace),
        )

    def refresh(self) -> None:
        """Take in the settings, outages and forming flags that are on the board now."""
        numbers = self._vector.numbers
        self._seen[:] = numbers[self._watched]
        situation = self._situation(self._seen.tobytes())
        numbers[self._online], numbers[self._in_step] = situation.online, situation.in_step
        if situation is self.now:
            return
        if not self.now or situation.circuit is not self.now.circuit:
            self.catch_up()
            self.history.append((self._program.clock.column, situation.circuit))
        self.now = situation
        for name, call in vars(situation.calls).items():
            if (op := getattr(self, name)).swappable:
                self._program.swap(op, call)
        if situation.in_step:
            solve, rest = situation.circuit.flow.in_step
            self._program.swap(self.solve, solve)
            self._program.swap(self.measure_rest, rest)

    def open_chunk(self) -> None:
        self._solved, self.now, self.history = 0, None, []
        self.refresh()

    def run_until(self, stop: int) -> None:
        """Step the devices. In a long span, other threads begin to solve its first steps meanwhile."""
        clock, now, first = self._program.clock, self.now, self._solved
        end = clock.column + stop - clock.step
        if now and not now.in_step and clock.column < (ready := now.circuit.flow.head_start(first, end)) < end:
            self._program.run_until(stop - (end - ready))
            if self.now is now and self._solved == first:  # no rule has changed the topology
                now.circuit.flow.begin(first, ready, end)
        self._program.run_until(stop)

    def catch_up(self) -> None:
        """Solve the steps that are waiting."""
        first, end = self._solved, self._program.clock.column
        self._solved = end
        if self.now and not self.now.in_step and first < end:
            self.now.circuit.flow.solve(first, end)
            for column in np.flatnonzero(self._buffers.trace[STATUS, first:end]):
                self._on_failure(first + int(column))

    def close_chunk(self) -> None:
        """No warm start crosses a chunk's end, so a run that is resumed there gives the same numbers."""
        self.catch_up()
        self.forget()

    def forget(self) -> None:
        for _, circuit in self.history:
            circuit.flow.forget()

    def circuit_at(self, column: int) -> Circuit:
        return next(circuit for start, circuit in reversed(self.history) if start <= column)

    def reference_at(self, column: int) -> ReferenceFlow:
        circuit = self.circuit_at(column)
        return ReferenceFlow(self._inputs.network, circuit.changes, circuit.forming_units, circuit.draws, self._buffers)

    def _new_situation(self, key: bytes) -> _Situation:
        numbers = self._vector.numbers
        up = {
            instance: bool(numbers[instance["in_service"]] and not numbers[instance["outage"]])
            for instance in self._buses
        }
        changes = self._signals.changes()
        if not all(
            up[instance] and numbers[instance["connected"]] for instance in up if instance.config.role == roles.GRID
        ):
            changes += (("grid.in_service", 0.0),)
        forming = {instance: flag for instance, flag in self._forming.items() if up[instance] and numbers[flag]}
        circuit = self._circuit(changes, tuple(self._signals.bus_of[instance.name] for instance in forming))
        online = {
            instance: up[instance] and (bus is None or circuit.island_of_bus[bus] >= 0)
            for instance, bus in self._buses.items()
        }
        islands = {instance: 0 if bus is None else circuit.island_of_bus[bus] for instance, bus in self._buses.items()}
        flags = [(online[instance], online[instance] and islands[instance] == 0) for instance in self._buses]
        calls = self._supply.calls(circuit.island_of_bus, changes, online, forming, self.again)
        return _Situation(circuit, np.array(flags, float).ravel(), calls, self._closed_loop or bool(calls.balance))

    def _new_circuit(self, changes: Changes, forming_units: tuple[int, ...]) -> Circuit:
        network, remember = self._inputs.network, self._inputs.remember
        topology = remember(("topology", changes, forming_units), lambda: network.topology(changes, forming_units))
        draws = self._supply.draws(topology.island_of_bus, changes)
        if self._by_pandapower:
            flow: Flow = ReferenceFlow(network, changes, forming_units, draws, self._buffers)
        else:
            factors = remember(("factors", changes, forming_units, jit.enabled()), lambda: factorise(topology))
            flow = FastFlow(topology, factors, draws, self._buffers, self._threads)
        return Circuit(changes, forming_units, topology.island_of_bus, draws, flow)
