"""A scenario assembled into a system that can run, and the driver that takes it through time."""

import itertools
import math
import numbers
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import numpy as np
import simpy

from cosim.arrays import Floats, Ints
from cosim.device import Component, Controller, forecasts, is_fmu, roles
from cosim.device.fields import Kind
from cosim.device.review import is_built_in
from cosim.engine import events, state
from cosim.engine.control.queue import ControlQueue, is_relay
from cosim.engine.control.wiring import Rule, Wiring, begins_a_period, check_period, order_rules
from cosim.engine.coupling import Coupling
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance, blaming, group_totals
from cosim.engine.islanding import RECORD
from cosim.engine.network_signals import ON_REQUEST, ElementTable, NetworkSignals
from cosim.engine.own_power import Watching, remaining_terms
from cosim.engine.placement import Placement
from cosim.engine.setup import EngineSetup
from cosim.engine.state import StateVector
from cosim.engine.step import Step
from cosim.engine.step_loop import Op, StepLoop
from cosim.engine.stretches import Stretches
from cosim.engine.supply import Supply
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.jit import Call, lanes
from cosim.network.powerflow.arrays import ResultBuffers
from cosim.scenario.groups import Group, group_of
from cosim.scenario.own_elements import Watched
from cosim.scenario.schema import Scenario
from cosim.series.lazy import LONG_RUN_STEPS
from cosim.timeline import Calendar, Sample, calendar_of

_NUMBERS_IN_A_CHUNK = 2**22
_STEPS_TO_SHARE_OUT = 1280  # in a shorter chunk threads wait for each other, so a large grid gets more memory
_POWERS = ("p_kw", "q_kvar")
_KEPT_BY_A_DEVICE = (Kind.SIGNAL, Kind.STATE, Kind.SCRATCH, Kind.REQUEST)

_Process = Generator[simpy.Event, None, None]


class System:
    """A scenario's devices, network and events, placed in one state vector, checked and connected.

    The scenario's composite components must be expanded. `traced` are further signals to record, each with the
    scenario's key that asks for it. `sample` has the steps to run, if not all. `uncontrolled` gives a signal's values
    in a run with no controllers and no events, from which forecasts are made.
    """

    def __init__(
        self,
        scenario: Scenario,
        inputs: Inputs,
        *,
        traced: Iterable[tuple[str, str]],
        sample: Sample | None,
        threads: int,
        uncontrolled: Callable[[str], Floats],
    ) -> None:
        self.scenario, self.inputs, self.sample, self._uncontrolled = scenario, inputs, sample, uncontrolled
        self.steps = inputs.timeline.steps if sample is None else len(sample.steps)
        self.threads = threads
        self.vector = vector = StateVector()
        self.components = [Instance(name, config, vector) for name, config in sorted(scenario.components.items())]
        self._controllers = [Instance(name, config, vector) for name, config in sorted(scenario.controllers.items())]
        self.devices: dict[str, Instance[Any]] = {i.name: i for i in (*self.components, *self._controllers)}
        self._fmus = [instance for instance in self.devices.values() if is_fmu(instance.config)]
        for instance in self.components:  # what is said of a member is said once, of its group
            if group := group_of(scenario.components, instance.name):
                instance.place = f"components.{group}"
        units = grid_forming_units(self.components)
        # Each grid-forming unit has a flag, which is 1 while it may form an island. Its island's record follows it.
        self.forming = forming = {instance: vector.allocate(1.0, length=1 + len(RECORD)) for instance in units}
        islands = len(forming) + 1
        placement = Placement(inputs.network, bool(scenario.network.source()))
        self.network = NetworkSignals(inputs.network, placement, vector, islands)
        for flag, part in itertools.product(forming.values(), RECORD):
            vector.row(flag + part)
        self.signals = dict(self.network.always)  # all that can be recorded, by name
        self.tables: dict[str, ElementTable] = {}
        of_groups, totals = group_totals(self.devices, vector)
        self.signals |= of_groups
        with InputIssues() as issues:
            self._place_and_prepare(issues)
            with issues.at(""):
                own = remaining_terms(scenario, inputs)
        injecting = [i for i in self.components if i.config.injects and i.name in placement.bus_of]
        watched, measure = [i for i in self.components if isinstance(i.config, Watched)], self.network.measure
        watching = Watching(watched, placement, vector, measure)
        self.supply = Supply(injecting, placement, own, inputs.network, vector, islands, measure, watching)
        switched = self._wire(traced)
        users = (i[key] for i in self.devices.values() if not is_built_in(i.config) for key in i.layout.offsets)
        for address in sorted(vector.feeds.keys() & self.signals.values() & set(users)):
            vector.keep_apart(address)
        self.buffers = buffers = self._new_buffers(islands)
        for table in self.tables.values():
            table.chunk = lanes.table(table.elements, self.chunk_steps)
        self.coupling = Coupling(
            scenario.network, inputs, self.network, self.supply, buffers, self.components, forming, switched, threads
        )
        self.coupling.check_islands(self.changes.values())
        fed_only = vector.feeds.keys() - self.signals.values()  # these are not signals, and are in the trace already
        recorded = sorted(vector.rows.keys() - {*self.network.computed, *fed_only, *vector.apart.values()})
        self._step = Step(
            list(self.devices.values()), vector, self.wiring, self._queue, self.coupling, self._reads, totals, recorded
        )
        self.after_unserved = Op(gate=vector.names["network.unserved_kw"], swappable=True)  # a branch may stop here
        ops = [*self._step.ops, self.after_unserved]
        self.loop = self.coupling.loop = StepLoop(ops, vector.numbers, self.chunk_steps, inputs.timeline)
        self.stretches = Stretches(self.coupling, vector, list(self.devices.values()), self.network, threads)
        self.times_s = np.zeros(0, np.int64)  # of the open chunk
        self._sampled: dict[int, Floats] = {}
        self._initial = vector.numbers[: vector.used].copy()

    def series(self) -> dict[str, Floats]:
        """The feeds by name: all that varies in time before any device acts, on the whole timeline."""
        feeds = self.vector.feeds
        names = {address: name for name, address in reversed(self.vector.names.items()) if address in feeds}
        return {names[address]: values for address, values in feeds.items()}

    def open_chunk(self, steps: slice, times_s: Ints, calendar: Calendar) -> None:
        """Begin a chunk: copy its part of each feed to the trace, and drop what the last chunk's solvers learnt."""
        if self.sample and not self._sampled:
            self._sampled = {self.vector.names[name]: self.sample.of(name, v) for name, v in self.series().items()}
        for address, values in (self._sampled or self.vector.feeds).items():
            self.buffers.trace[self.vector.row_of_feed(address), : len(times_s)] = values[steps]
        self.times_s = times_s
        self.loop.open_chunk(times_s, calendar)
        self.coupling.open_chunk()
        if self._step.control_loop:
            self._step.control_loop.forget()

    def reset(self) -> None:
        """Go back to the state before the first step."""
        self.vector.numbers[: len(self._initial)] = self._initial
        self.coupling.forget()
        self.coupling.now, self.loop.clock.column = None, 0
        self.free_devices()
        for instance in self.devices.values():
            if instance.runs_in_python:
                instance.renew_twin()
                self._prepare(instance)

    def free_devices(self) -> None:
        """When a run has ended or failed: end the FMUs."""
        for instance in self._fmus:
            instance.free()

    def release(self) -> None:
        """Free the buffers at once; the system is of no use afterwards.

        Its parts refer to each other, so they would wait for the garbage collector, and a sweep would pile them up.
        """
        self.free_devices()
        for part in (self.stretches, self.coupling, self._step, self.loop, self.vector, self):
            vars(part).clear()

    def value_of(self, name: str) -> float:
        """A signal's value in the last step that was run."""
        column = self.loop.clock.column - 1
        if name not in self.vector.names and (located := self.network.locate(name)):
            quantity, position = located
            if quantity not in ("vm_pu", "loading_percent", "node_vm_pu", "unbalance_percent"):
                raise InputError(InputIssue(f"{name} is not computed", "Name it under record"))
            return float(getattr(self.buffers, quantity)[position, column]) if column >= 0 else math.nan
        address = self._address(name)
        if address in (*self.network.computed, *self.network.always.values()) and column >= 0:
            return float(self.buffers.trace[self.vector.rows[address], column])
        return float(self.vector.numbers[address])

    def change(self, name: str, value: Any) -> None:
        """Set a number between two steps.

        A device's state or request is written directly. A parameter or a network setting is checked as in an event.
        """
        owner, _, key = name.rpartition(".")
        if not isinstance(value, numbers.Real | np.bool_) or math.isnan(value):
            raise InputError(InputIssue(f"{name} cannot be set to {value!r}", "Give a number"))
        if owner not in self.devices:
            self._address(name)
        elif (field := (config := self.devices[owner].config).declared.get(key)) and key not in config.keys_to_fields():
            is_output = field.kind is Kind.SIGNAL and isinstance(config, Component) and (config.role or key in _POWERS)
            if field.kind not in _KEPT_BY_A_DEVICE or (is_output and not field.settable):
                open_to = [k for k, f in config.declared.items() if f.settable or f.kind is Kind.REQUEST]
                raise InputError(
                    InputIssue(f"{name} is computed at each step, and cannot be set", suggest("", open_to))
                )
            if field.settable and not field.settable[0] <= float(value) <= field.settable[1]:
                raise InputError(InputIssue(f"{name} cannot be {value}", "Give {:g} to {:g}".format(*field.settable)))
            self.vector.numbers[self._address(name)] = value
            return
        for address, number in self.targets.setting(name, float(value)):
            self.vector.numbers[address] = number
        if self.coupling.now:
            self.coupling.refresh()

    def _address(self, name: str) -> int:
        name = name if name in self.vector.names else self.network.spelled(name)
        if name not in self.vector.names:
            remedy = f"{suggest(name, self.vector.names)} A network's setting must be named under record"
            raise InputError(InputIssue(f"There is no signal '{name}'", remedy))
        return self.vector.names[name]

    def _place_and_prepare(self, issues: InputIssues) -> None:
        for instance in self.components:
            with issues.at(instance.place):
                if instance.name == "node" and self.inputs.network.terminals is not None:
                    raise InputError(InputIssue("'node' names the network's own signals", "Choose another name"))
                if not isinstance(instance.config, Group):
                    self.network.placement.add(instance.name, instance.config, instance in self.forming)
        for instance in self.devices.values():
            with issues.at(instance.place):
                self._name_signals(instance)
                if isinstance(instance.config, Controller):
                    self._check_controller(instance.config)
                self._prepare(instance)

    def _name_signals(self, instance: Instance[Any]) -> None:
        vector, name = self.vector, instance.name
        for key, field in instance.declared(Kind.MIRRORS):
            for source in instance.signal_names(field.path):
                self.signals[f"{name}.{key}"] = vector.names[f"{name}.{key}"] = vector.find(source)
        for key in instance.config._tallied():
            vector.row(instance[key])
        recorded = [key for key, _ in instance.declared(Kind.SIGNAL)]
        recorded += [key for key, field in instance.declared(Kind.REQUEST) if math.isfinite(field.initial)]
        recorded += getattr(instance.config, "recorded", ())
        self.signals |= {f"{name}.{key}": instance[key] for key in recorded}
        if getattr(instance.config, "role", "") == roles.GRID:  # controllers call it `grid`, whatever its name
            keys = (*instance.layout.offsets, *instance.config.declared)
            vector.names |= {f"grid.{key}": vector.names[f"{name}.{key}"] for key in keys}

    def _check_controller(self, config: Controller) -> None:
        check_period(config.period, self.inputs.timeline)
        for target in [config.target] if isinstance(config.target, str) else config.target or ():
            if target not in self.devices and target != "grid" and not self.network.names_an_element(target):
                remedy = suggest(target, [*self.scenario.components, *self.network.placement.own.positions])
                raise InputError(InputIssue(f"There is no component '{target}'", remedy, field="target"))

    def _setup(self, instance: Instance[Any]) -> EngineSetup:
        return EngineSetup(self.scenario, self.inputs, self.sample, instance, self.vector, self._uncontrolled)

    def _prepare(self, instance: Instance[Any]) -> None:
        setup = self._setup(instance)
        with InputIssues() as issues:
            for key in instance.varying:
                with issues.at(""):
                    setup.feed(key, setup.values(key))
        with blaming(instance.name, "while preparing"):
            instance.twin.prepare(setup)

    def _wire(self, traced: Iterable[tuple[str, str]]) -> bool:
        """Look up each name that a device, an event or the user needs. True if controllers use network settings."""
        vector, timeline = self.vector, self.inputs.timeline
        defaults = {i[key]: field.initial for i in self.components for key, field in i.declared(Kind.REQUEST)}
        self.network.writable.update(defaults)
        self.targets = events.Targets(self.devices, self.network, vector)
        self._reads: state.Sums = {}  # of components; several signals add up
        with InputIssues() as issues:
            with issues.at(""):
                rules = order_rules(self._controllers, vector, self.network.writable)
                self.network.written.update(address for rule in rules for address in rule.written().values())
                self.wiring = Wiring([r for r in rules if not is_relay(r)], defaults, vector, self._look_ahead)
                self._queue = ControlQueue([r for r in rules if is_relay(r)], self.inputs.network, self.network)
            switched = bool(self.network.settings)
            for instance in self.components:
                for key, field in instance.declared(Kind.READS):
                    with issues.at(instance.place):
                        if names := instance.signal_names(field.path):
                            self._reads[instance[key]] = [(vector.find_to_read(name), 1.0) for name in names]
            for instance in self._fmus if "wiring" in vars(self) else ():
                with issues.at(instance.place):
                    self.wiring.check_outside_loop(instance, self._reads)
            for name, place in traced:
                with issues.at(place):
                    name = self.network.spelled(name)
                    if name not in ON_REQUEST or name in vector.names:
                        self.signals[name] = vector.find(name)
                    elif name not in self.tables:
                        solver = self.scenario.network.solver
                        self.tables[name] = ElementTable(name, self.inputs.network, self.network, solver)
            with issues.at(""):
                sampled = self.sample.steps if self.sample else None
                self.changes = events.schedule(self.scenario.events, self.targets, timeline, sampled)
        self.signals |= self.network.settings
        for address in self.signals.values():
            vector.row(address)
        return switched

    def _look_ahead(self, rule: Rule, key: str, signal: str) -> Call:
        """The call that fills a controller's forecast of a signal."""
        self.vector.find(signal)
        return forecasts.fill_window(self._setup(rule.instance).outlook(signal), getattr(rule.instance.twin, key))

    def _new_buffers(self, islands: int) -> ResultBuffers:
        network, spec = self.inputs.network, self.scenario.network
        buses, branches = len(network.buses.id), len(network.branches.id)
        by_phase = {"node_vm_pu": len(network.terminals.bus), "unbalance_percent": buses} if network.terminals else {}
        elements = buses + branches + sum(by_phase.values())
        # The chunk's length sets the order in which the summary is added up, so it must not depend on what is recorded.
        # A device counts for less than its rows, because each chunk costs it some time in Python.
        fitting = _NUMBERS_IN_A_CHUNK // (elements + len(self.vector.feeds) + 2 * len(self.devices) + 128)
        fitting = max(fitting, min(4 * fitting, _STEPS_TO_SHARE_OUT))
        self.chunk_steps = min(self.steps, max(fitting // 256, 1) * 256)
        trace, vm_pu, loading = (lanes.table(n, self.chunk_steps) for n in (len(self.vector.rows), buses, branches))
        limits, steady = (*spec.voltage_limits_pu(network.buses), network.branches.rated), self.supply.shape_row
        more: dict[str, Any] = {name: lanes.table(rows, self.chunk_steps) for name, rows in by_phase.items()}
        more |= {"steady_rows": steady, "unbalance_row": self.network.unbalance_row}
        return ResultBuffers(trace, vm_pu, loading, islands, self.network.probes, *limits, **more)


class Driver:
    """Takes a system through time, from step `start`. SimPy says where the compiled step loop must pause.

    It pauses for an event, for the start of a controller's period, and at the end of a chunk. A chunk also ends at each
    of `pauses`. Once a chunk is solved, `on_chunk` gets its first step and its calendar.

    SimPy's time is the number of the step, a whole number, so it never drifts. The processes that wake at one instant
    touch different things, so their order does not matter.
    """

    def __init__(
        self, system: System, start: int, pauses: Iterable[int], on_chunk: Callable[[int, Calendar], None]
    ) -> None:
        """`on_chunk` gets each chunk's first step and calendar once it is solved. A chunk also ends at each pause."""
        self._system, self._on_chunk = system, on_chunk
        self._env = simpy.Environment(initial_time=start)
        self._ends = sorted({*range(0, system.steps, system.chunk_steps), *pauses, system.steps})
        self._open = False
        system.loop.clock.step = start
        self._env.process(self._events())
        self._env.process(self._chunks())

    @property
    def step(self) -> int:
        return self._system.loop.clock.step

    def advance(self, stop: int) -> None:
        """Run and solve all the steps before number `stop`."""
        env = self._env
        while self.step < stop:
            self.wake()
            if not self._open:
                self._open_chunk()
            self._system.stretches.run_until(int(min(env.peek(), stop)))
        self._system.coupling.catch_up()
        if self.step == self._system.steps:
            self.wake()

    def wake(self) -> None:
        """Run the processes that are due before the next step."""
        while self._env.peek() <= self.step:
            self._env.step()

    def _at(self, steps: Iterable[int]) -> Iterator[simpy.Event]:
        return (self._env.timeout(step - self._env.now) for step in steps if step >= self._env.now)

    def _events(self) -> _Process:
        system = self._system
        for due in self._at(step for step in system.changes if step < system.steps):
            yield due
            # Let a chunk that ends here close first: its checkpoint must not hold this step's events.
            yield self._env.timeout(0)
            for address, value in system.changes[self.step]:
                system.vector.numbers[address] = value
            if self._open:
                system.coupling.refresh()

    def _chunks(self) -> _Process:
        for due in self._at([end for end in self._ends if end > self.step]):
            yield due
            self._open = False
            self._system.coupling.close_chunk()
            self._on_chunk(self._first, self._calendar)

    def _period_starts(self, flag: int, steps: list[int]) -> _Process:
        for due in self._at(steps):
            yield due
            self._system.vector.numbers[flag] = 1.0

    def _open_chunk(self) -> None:
        system, first = self._system, self.step
        end = self._ends[np.searchsorted(self._ends, first, "right")]
        times_s, calendar = self._times(first, end)
        self._first, self._calendar, self._open = first, calendar, True
        system.open_chunk(slice(first, end), times_s, calendar)
        for rule, flag in system.wiring.awake.items():
            # The step before the chunk tells whether its first step begins a period.
            times = self._times(max(first - 1, 0), end)
            begins = begins_a_period(rule.instance.config.period, system.inputs.timeline, *times)[min(first, 1) :]
            self._env.process(self._period_starts(flag, (first + np.flatnonzero(begins)).tolist()))
        self.wake()

    def _times(self, first: int, end: int) -> tuple[Ints, Calendar]:
        timeline, sample = self._system.inputs.timeline, self._system.sample
        steps = slice(first, end) if sample is None else sample.steps[first:end]
        if timeline.steps <= LONG_RUN_STEPS:
            return timeline.times_s[steps], Calendar._make(column[steps] for column in timeline.calendar)
        times_s = timeline.start_s + timeline.step_s * (np.arange(first, end) if sample is None else np.asarray(steps))
        return times_s, calendar_of(times_s, timeline.timezone)


def grid_forming_units(components: Iterable[Instance[Component]]) -> list[Instance[Component]]:
    return sorted((i for i in components if _is_grid_forming(i.config)), key=_precedence)


def _is_grid_forming(config: Component) -> bool:
    sizes = {roles.STORAGE: ("power_kw", "energy_kwh"), roles.GENERATOR: ("p_max_kw",)}.get(config.role, ())
    return bool(sizes) and all(getattr(config, key, 0) for key in ("grid_forming", *sizes))


def _precedence(instance: Instance[Component]) -> float:
    """A sort key that puts the largest grid-forming unit first. The first in an island is its slack."""
    return -float(getattr(instance.config, "power_kw", 0) or getattr(instance.config, "p_max_kw", 0))
