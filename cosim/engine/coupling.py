"""Couples the devices to the network: its topology, and when its power flow is solved.

If a device reads a result of the power flow, or an island exists, each step is solved at once. Otherwise a step only
leaves its injections in the trace, and many steps are solved side by side when the chunk ends or the topology changes.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device import Component, roles
from cosim.engine import state
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.islanding import RECORD
from cosim.engine.network_signals import NetworkSignals
from cosim.engine.preview import preview
from cosim.engine.step_loop import Op, StepLoop
from cosim.engine.supply import Supply, SupplyCalls
from cosim.errors import SolverError
from cosim.jit import Call, Clock, compiled
from cosim.network.model import Changes, Topology, bus_label
from cosim.network.powerflow import FastFlow, Flow, ReferenceFlow, injections_by_bus
from cosim.network.powerflow.arrays import STATUS, InjectionTerms, ResultBuffers
from cosim.network.powerflow.blocks import AHEAD, ALONE, FLAGS, FULL, BlockCalls
from cosim.network.powerflow.factors import factorise
from cosim.network.powerflow.positions import Positions
from cosim.scenario.sections.network import NetworkSpec

_CIRCUITS_KEPT = 128
_COLUMNS_FOR_BLOCKS = 128  # a shorter run would not repay their set-up


@dataclass(frozen=True)
class Circuit:
    """The network under one topology, with its solver. `forming_units` are the buses of the grid-forming units."""

    changes: Changes
    forming_units: tuple[int, ...]
    topology: Topology
    injections: InjectionTerms
    flow: Flow


@dataclass(frozen=True)
class _OperatingState:
    """All that follows from one combination of settings, outages and grid-forming flags."""

    circuit: Circuit
    online: Floats  # the values of `online` and `on_grid`, for each component in turn
    calls: SupplyCalls
    in_step: bool  # whether each step must be solved at once


class _Watch(NamedTuple):
    addresses: Ints
    seen: Floats
    numbers: Floats
    changed: int


@compiled
def _watch(job: _Watch, clock: Clock) -> None:
    """Set the flag `changed` if any of the watched numbers differs from the value last seen."""
    job.numbers[job.changed] = 0.0
    for index in range(len(job.addresses)):
        if job.numbers[job.addresses[index]] != job.seen[index]:
            job.numbers[job.changed] = 1.0


class Coupling:
    """Follows the network's topology, and has its power flow solved. It supplies the operations that do so.

    `forming` has the address of each grid-forming unit's flag. `switched` is whether controllers use network settings.
    """

    loop: StepLoop  # set by `System`, since the loop is made from this object's operations

    def __init__(
        self,
        spec: NetworkSpec,
        inputs: Inputs,
        signals: NetworkSignals,
        supply: Supply,
        buffers: ResultBuffers,
        components: list[Instance[Component]],
        forming: dict[Instance[Component], int],
        switched: bool,
        threads: int,
    ) -> None:
        self._spec, self._inputs, self._signals, self._supply, self.buffers = spec, inputs, signals, supply, buffers
        self._components, self.forming, self._switched, self._threads = components, forming, switched, threads
        self._vector = vector = signals.vector
        followed = {} if spec.solver == "pandapower" else signals.settings
        self._positions = positions = Positions(inputs.network, followed, vector.numbers, vector.allocate)
        self._in_topology = signals.settings | positions.in_topology
        # A tap that a controller moves may differ in each step, and the steps that are solved together must share it.
        self.moves_taps = moves_taps = not signals.written.isdisjoint(positions.addresses.values())
        self.closed_loop = not vector.read.isdisjoint(signals.computed) or bool(supply.deviation) or moves_taps
        self.may_solve_in_step = self.closed_loop or bool(forming)
        self._in_step, self._changed = vector.allocate(), vector.allocate()
        self.again = vector.allocate()  # 1 if the step needs another pass
        self.in_step = -1 if self.closed_loop else self._in_step  # the gate of what a solve within the step needs
        self.failed = signals.computed[STATUS]
        self.on_trial = vector.allocate()  # 1 while a step that did not converge is repeated to find the cause
        watched = [*forming.values(), *self._in_topology.values()]
        watched += [instance[key] for instance in components for key in ("in_service", "outage")]
        self._watched, self._seen = np.array(watched), np.zeros(len(watched))
        self._online = np.array([instance[key] for instance in components for key in ("online", "on_grid")])
        count = len(forming) + len(signals.settings)
        self._watch = _Watch(self._watched[:count], self._seen[:count], vector.numbers, self._changed)
        self._operating_state = functools.lru_cache(_CIRCUITS_KEPT)(self._new_operating_state)
        self._circuit = functools.lru_cache(_CIRCUITS_KEPT)(self._new_circuit)
        self.add_offers, self.cut_off, self.add_outcome = (Op(swappable=True) for _ in range(3))
        self.serve_watched = Op(swappable=bool(supply.watching.element_of))
        self.balance, self.update_losses = (Op(swappable=bool(forming)) for _ in range(2))
        has_legs, is_long = signals.placement.all_legs() is not None, buffers.trace.shape[1] >= _COLUMNS_FOR_BLOCKS
        self._flags = vector.allocate(length=len(FLAGS)) if self.closed_loop and has_legs and is_long else -1
        alone = self.in_step if self._flags < 0 else self._flags + ALONE
        self._solve, self._finish = (Op(gate=alone, swappable=self.may_solve_in_step) for _ in range(2))
        self._in_blocks = {name: Op(swappable=True) for name in BlockCalls._fields} | {"finish": self._finish}
        self.adjust = Op(swappable=switched and bool(positions.addresses))
        self.elements_are_read = not vector.read.isdisjoint(signals.measured_last)
        self.now: _OperatingState | None = None
        self.history: list[tuple[int, Circuit]] = []  # the columns of this chunk at which each circuit took over
        self._solved = 0  # the columns before this one are solved

    def try_forming(self) -> list[Op]:
        """Operations that begin a step: an island that blacked out tries again, with an empty record."""
        flags = [(self._vector.constant(1.0), flag) for flag in self.forming.values()]
        flags += [(self._vector.constant(0.0), flag + part) for flag in self.forming.values() for part in RECORD]
        return [Op(links=flags), *self._following(lambda clock: self.refresh())] if flags else []

    def follow_settings(self) -> list[Op]:
        """Operations that apply the network settings that controllers have changed."""
        if not self._switched:
            return []
        return [Op(self._positions.look_up), *self._following(self._refresh_after_control), self.adjust]

    def follow_blackouts(self, dispatch: Op, drop_warm_start: Callable[[Clock], bool]) -> list[Op]:
        """Operations that dispatch again after an island has blacked out, since the others are then renumbered."""
        if not self.forming:
            return []

        def follow(clock: Clock) -> None:
            if drop_warm_start(clock):  # undo the blackout, and try without the last step's requests
                self._vector.numbers[self._watch.addresses] = self._watch.seen
            else:
                self.refresh()
                self._restart_sums(clock)

        return [*self._following(follow), Op(gate=self._changed, jump=dispatch)]

    def _following(self, refresh: Callable[[Clock], None]) -> list[Op]:
        """Operations that call `refresh` if a setting or a grid-forming flag has changed."""
        return [Op(jit.bind(_watch, self._watch)), Op(Call(refresh), gate=self._changed)]

    def _refresh_after_control(self, clock: Clock) -> None:
        """A device that controllers have connected or cut off makes its offer again, if its hooks read `online`."""
        before = self._vector.numbers[self._online[::2]]
        self.refresh()
        for instance, was_online in zip(self._components, before, strict=True):
            if self._vector.numbers[instance["online"]] != was_online and instance.uses_in_steps("online"):
                self.loop.call_in_python(Call(instance.twin.offer, owner=instance.name))
        self._restart_sums(clock)

    def _restart_sums(self, clock: Clock) -> None:
        """After the islands have changed within a step, clear their losses and add up the offers again."""
        self._vector.numbers[self._supply.island_losses] = 0.0
        if self.now and (add_offers := self.now.calls.add_offers):
            add_offers.on(clock)()

    def transfers(self) -> tuple[Call | None, Call | None, Call | None]:
        """Three calls around a solve within a step: write the injections, read the status, read the results."""
        vector, trace, computed = self._vector, self.buffers.trace, self._signals.computed
        exchange = computed[computed.index(vector.names["network.import_kw"]) :][: 2 * self.buffers.islands]
        read = sorted({*exchange, *vector.read.intersection(computed)})
        self.transfer_calls = (
            state.to_trace(self._supply.injected, vector, trace),
            state.to_vector([self.failed], vector, trace),
            state.to_vector(read, vector, trace),
        )
        return self.transfer_calls

    def solve(self) -> list[Op]:
        """Operations that solve the step, or find it solved in a block ahead."""
        if self._flags < 0:
            return [self._solve]
        ops, vector, supply = self._in_blocks, self._vector, self._supply
        ops["choose"].links, ops["learn"].gate = [(vector.constant(1.0), self._flags + ALONE)], self._flags + ALONE
        ahead = preview(self._components, supply.keep_rated, supply.injected, vector, self.buffers.trace)
        fork = Op(gate=self._flags + AHEAD, jump=ahead[0]), Op(jump=self._solve)
        return [ops["choose"], *fork, *ahead, ops["start"], ops["solve"], ops["accept"], self._solve, ops["learn"]]

    def measure_rest(self) -> list[Op]:
        """Operations that write the results that the solve leaves out."""
        if self._flags < 0:
            return [self._finish]
        self._in_blocks["measure"].gate = self._flags + FULL
        clear = Op(links=[(self._vector.constant(0.0), self._flags + ALONE)])
        return [self._finish, self._in_blocks["measure"], clear]

    def keep_rated_powers(self) -> Op:
        """Before a solve: note the power of the components that depend on the voltage, as it is at 1 p.u."""
        return Op(links=self._supply.keep_rated)

    def take_real_powers(self) -> list[Op]:
        """After the last solve of a step: give those components the power that they really took."""
        return [Op(call) for call in self._supply.add_deviations(self.buffers.trace) if call]

    def refresh(self) -> None:
        """Switch to the operating state that the settings, outages and grid-forming flags now call for."""
        if self._positions.update(self.loop.clock):
            self.catch_up()
        self._switch_over()
        if self.now and (adjust := self.now.circuit.flow.adjust):
            adjust.on(self.loop.clock)()

    def _switch_over(self) -> None:
        numbers = self._vector.numbers
        self._seen[:] = numbers[self._watched]
        operating = self._operating_state(self._seen.tobytes())
        numbers[self._online], numbers[self._in_step] = operating.online, operating.in_step
        if operating is self.now:
            return
        if not self.now or operating.circuit is not self.now.circuit:
            self.catch_up()
            self.history.append((self.loop.clock.column, operating.circuit))
        self.now = operating
        for name, call in vars(operating.calls).items():
            if (op := getattr(self, name)).swappable:
                self.loop.swap(op, call)
        if operating.in_step:
            self._solve_by(operating.circuit.flow)
        if self.adjust.swappable:
            self.loop.swap(self.adjust, operating.circuit.flow.adjust)

    def _solve_by(self, flow: Flow) -> None:
        solve, finish = flow.in_step
        self.loop.swap(self._solve, solve)
        if self._flags >= 0:
            calls = flow.in_blocks(self._vector.numbers[self._flags :][: len(FLAGS)], not self.elements_are_read)
            for name, op in self._in_blocks.items():
                self.loop.swap(op, calls and getattr(calls, name))
            finish = calls.finish if calls else finish
        self.loop.swap(self._finish, finish)

    def open_chunk(self) -> None:
        self._solved, self.now, self.history = 0, None, []
        self.refresh()

    def run_until(self, stop: int) -> None:
        """Step the devices. In a long span, other threads begin to solve its first steps meanwhile."""
        clock, now, first = self.loop.clock, self.now, self._solved
        end = self.buffers.span_end[0] = clock.column + stop - clock.step
        if now and not now.in_step and clock.column < (ready := now.circuit.flow.head_start(first, end)) < end:
            self.loop.run_until(stop - (end - ready))
            if self.now is now and self._solved == first:  # no controller has changed the topology
                now.circuit.flow.begin(first, ready, end)
        self.loop.run_until(stop)

    def catch_up(self) -> None:
        """Solve the steps that are waiting."""
        first, end = self._solved, self.loop.clock.column
        self._solved = end
        if self.now:
            self.now.circuit.flow.close_blocks()
        if self.now and not self.now.in_step and first < end:
            self.now.circuit.flow.solve(first, end)
            for column in np.flatnonzero(self.buffers.trace[STATUS, first:end]):
                self.report_failure(first + int(column))
        if self.now and not len(self.now.circuit.topology.pv_node):  # its solver leaves that table as it finds it
            self.buffers.reactive[:, first:end] = 0.0
        self._supply.correct_totals(self.buffers.trace[:, first:end])

    def close_chunk(self) -> None:
        """No warm start crosses a chunk's end, so a run that is resumed there gives the same numbers."""
        self.catch_up()
        self.forget()

    def forget(self) -> None:
        """Drop the solvers' warm starts, and stop any work in other threads."""
        for _, circuit in self.history:
            circuit.flow.forget()

    def circuit_at(self, column: int) -> Circuit:
        return next(circuit for start, circuit in reversed(self.history) if start <= column)

    def reference_at(self, column: int) -> ReferenceFlow:
        """pandapower's solver for the circuit of a step, to verify our result."""
        circuit, network = self.circuit_at(column), self._inputs.network
        trace, rows = self.buffers.trace[:, column], self._vector.rows
        changes = circuit.changes + tuple(
            (name, float(trace[rows[at]])) for name, at in self._positions.addresses.items()
        )
        return ReferenceFlow(network, changes, circuit.forming_units, circuit.injections, self.buffers)

    def report_failure(self, column: int) -> None:
        """A step's power flow has no solution. Raise an error, unless the scenario says to continue."""
        if self._spec.on_failure == "stop" and not self._vector.numbers[self.on_trial]:
            raise SolverError(f"The power flow has no solution at {self.loop.time_at(column)}{self._cause(column)}")

    def _cause(self, column: int) -> str:
        """The end of that error's message: the likely cause, and the remedy."""
        trace, rows, circuit = self.buffers.trace[:, column], self._vector.rows, self.circuit_at(column)
        injecting = (instance for instance in self._components if instance.config.injects)
        powers = {i.name: complex(trace[rows[i["p_kw"]]], trace[rows[i["q_kvar"]]]) for i in injecting}
        network, island_of_bus = self._inputs.network, circuit.topology.island_of_bus
        if broken := [name for name, power in powers.items() if not np.isfinite(power)]:
            return f": the power of {broken[0]} is not a number."
        if (island_of_bus > 0).any():
            buses = ", ".join(bus_label(network, bus) for bus in circuit.forming_units)
            return (
                f". The likely cause is an island that its lines cannot carry when fed from bus {buses}. "
                "Move the grid-forming unit, open lines to make the island smaller, or lower its power."
            )
        bus_kva = np.where(island_of_bus >= 0, injections_by_bus(circuit.injections, self.buffers, column), 0)
        worst = int(np.argmax(abs(bus_kva)))
        largest = max(powers, key=lambda name: abs(powers[name]), default=None)
        suspect = f" The largest device is {largest}, at {powers[largest].real:,.0f} kW." if largest else ""
        return (
            f". The likely cause is more power than the network can carry: its buses draw {bus_kva.real.sum():,.0f} kW "
            f"in all, and bus {bus_label(network, worst)} alone {bus_kva[worst].real:,.0f} kW and "
            f"{bus_kva[worst].imag:,.0f} kvar.{suspect} Check sizes and units, or set network.on_failure: continue."
        )

    def check_islands(self, events: Iterable[list[tuple[int, float]]]) -> None:
        """Before the run: refuse an island that the events would give to a unit without three phases."""
        placement, numbers = self._signals.placement, self._vector.numbers
        if not any(0 < len(placement.phases_of(instance.name)) < 3 for instance in self.forming):
            return
        before = numbers.copy()
        try:
            for changes in ([], *events):
                for address, value in changes:
                    numbers[address] = value
                self._checked_switching()
        finally:
            numbers[:] = before

    def _checked_switching(self) -> tuple[dict[Instance[Component], bool], Changes, dict[Instance[Component], int]]:
        """From the state vector: which components are up, the changed settings, and the units that may form islands."""
        numbers, placement = self._vector.numbers, self._signals.placement
        up = {i: bool(numbers[i["in_service"]] and not numbers[i["outage"]]) for i in self._components}
        changes = self._signals.changes(self._in_topology)
        if not all(up[i] and numbers[i["connected"]] for i in up if i.config.role == roles.GRID):
            changes += (("grid.in_service", 0.0),)
        forming = {instance: flag for instance, flag in self.forming.items() if up[instance] and numbers[flag]}
        topology = self._topology(changes, tuple(placement.bus_of[instance.name] for instance in forming))
        for number, instance in enumerate(forming, start=1):
            placement.check_island(instance.name, number, topology)
        return up, changes, forming

    def _topology(self, changes: Changes, forming_units: tuple[int, ...]) -> Topology:
        make = functools.partial(self._inputs.network.topology, changes, forming_units)
        return self._inputs.remember(("topology", changes, forming_units), make)

    def _new_operating_state(self, key: bytes) -> _OperatingState:
        """From the state vector as it is now. `key` has the watched numbers, and serves only the cache."""
        placement, (up, changes, forming) = self._signals.placement, self._checked_switching()
        forming_units = tuple(placement.bus_of[instance.name] for instance in forming)
        circuit = self._circuit(changes, forming_units, self._supply.watching.stopped())
        island = {i: placement.island_of(i.name, circuit.topology) for i in up}
        online = {i: up[i] and island[i] >= 0 for i in up}
        flags = [(online[i], online[i] and island[i] == 0) for i in up]
        calls = self._supply.calls(circuit.topology, changes, online, forming, self.again)
        return _OperatingState(circuit, np.array(flags, float).ravel(), calls, self.closed_loop or bool(calls.balance))

    def _new_circuit(self, changes: Changes, forming_units: tuple[int, ...], stopped: tuple[int, ...]) -> Circuit:
        network, remember = self._inputs.network, self._inputs.remember
        topology = self._topology(changes, forming_units)
        injections = self._supply.injection_terms(topology.island_of_bus, changes, stopped)
        if self._spec.solver == "pandapower" and self._spec.source():
            flow: Flow = ReferenceFlow(network, changes, forming_units, injections, self.buffers)
        else:
            factors = remember(("factors", changes, forming_units, jit.enabled()), lambda: factorise(topology))
            flow = FastFlow(
                topology, factors, injections, self.buffers, self._threads, self._positions.movable, network
            )
        return Circuit(changes, forming_units, topology, injections, flow)
