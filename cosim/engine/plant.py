"""A scenario put on the board: its devices, its network and its events, checked and wired together."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.engine import events, forecasts, lanes, roles, transfers
from cosim.engine.binding import Live
from cosim.engine.board import Board
from cosim.engine.coupling import Coupling
from cosim.engine.device import Component, Controller
from cosim.engine.failures import blaming
from cosim.engine.fields import Kind
from cosim.engine.inputs import Inputs
from cosim.engine.islands import RECORD
from cosim.engine.jit import Call
from cosim.engine.network_signals import NetworkSignals
from cosim.engine.ordering import Rule, order_rules
from cosim.engine.own_power import own_terms
from cosim.engine.periods import check_period
from cosim.engine.sample import Sample
from cosim.engine.setup import Setup
from cosim.engine.step import Step
from cosim.engine.supply import Supply
from cosim.engine.wiring import Wiring
from cosim.errors import Fault, Faults, InputError, suggest
from cosim.network.lookup import bus_position
from cosim.network.solver_arrays import Sheets
from cosim.timeline import Calendar, time_label

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

_NUMBERS_IN_A_CHUNK = 2**22
_STEPS_TO_SHARE_OUT = 1280  # with fewer, threads wait for each other: a large grid gets more room, to come near this


class Plant:
    def __init__(
        self,
        scenario: "Scenario",
        inputs: Inputs,
        *,
        traced: Iterable[tuple[str, str]],
        sample: Sample | None,
        threads: int,
        uncontrolled: Callable[[str], Floats],
    ) -> None:
        """The scenario is expanded. `traced` are further signals to follow, each with the field that asks for it."""
        self.scenario, self.inputs, self.sample, self._uncontrolled = scenario, inputs, sample, uncontrolled
        self.steps = inputs.timeline.steps if sample is None else len(sample.steps)
        self.threads = threads
        self.board = board = Board()
        self.components = [Live(name, config, board) for name, config in sorted(scenario.components.items())]
        self._controllers = [Live(name, config, board) for name, config in sorted(scenario.controllers.items())]
        self.devices: dict[str, Live[Any]] = {live.name: live for live in (*self.components, *self._controllers)}
        formers = sorted((live for live in self.components if _forms(live.config)), key=_precedence)
        self.forming = forming = {live: board.allocate(1.0, length=1 + len(RECORD)) for live in formers}
        islands = len(forming) + 1
        self.network = NetworkSignals(inputs.network, board, islands)
        for flag, part in itertools.product(forming.values(), RECORD):
            board.row(flag + part)
        self.signals = dict(self.network.always)  # all that can be recorded, by name
        with Faults() as faults:
            buses = self._place_and_prepare(faults)
            with faults.at(""):
                own = own_terms(scenario.network, inputs)
        injecting = {live: bus for live, bus in buses.items() if live.config.injects and bus is not None}
        self.supply = Supply(injecting, own, inputs.network.injections, board, islands)
        rules_switch = self._wire(traced)
        self.sheets = self._new_sheets(islands)
        self.coupling = Coupling(self, buses, forming, rules_switch)
        self.step = Step(self)
        self.program = self.step.program
        self.times_s = np.zeros(0, np.int64)  # of the open chunk
        self._sampled: dict[int, Floats] = {}
        self._initial = board.numbers[: board.used].copy()

    @property
    def fed_only(self) -> set[int]:
        """Inputs that are not signals: the trace holds them already, and they need no recording."""
        return self.board.feeds.keys() - set(self.signals.values())

    def series(self) -> dict[str, Floats]:
        """All that varies in time before any device acts, on the whole timeline."""
        feeds = self.board.feeds
        names = {address: name for name, address in reversed(self.board.names.items()) if address in feeds}
        return {names[address]: values for address, values in feeds.items()}

    def open_chunk(self, steps: slice, times_s: Ints, calendar: Calendar) -> None:
        if self.sample and not self._sampled:
            self._sampled = {self.board.names[name]: self.sample.of(name, v) for name, v in self.series().items()}
        for address, values in (self._sampled or self.board.feeds).items():
            self.sheets.trace[self.board.rows[address], : len(times_s)] = values[steps]
        self.times_s = times_s
        self.program.open_chunk(times_s, calendar)
        self.coupling.open_chunk()
        if self.step.settling:
            self.step.settling.forget()

    def time_at(self, column: int) -> str:
        return time_label(self.times_s[column], self.inputs.timeline.timezone)

    def reset(self) -> None:
        self.board.numbers[: len(self._initial)] = self._initial
        self.coupling.forget()
        self.coupling.now, self.program.clock.column = None, 0
        for live in self.devices.values():
            if live.runs_in_python:
                live.renew_twin()
                self._prepare(live)

    def _place_and_prepare(self, faults: Faults) -> dict[Live[Component], int | None]:
        buses = {}
        for live in self.components:
            with faults.at(f"{live.place}.bus"):
                buses[live] = self._bus_of(live)
        for live in self.devices.values():
            with faults.at(live.place):
                self._name_signals(live)
                if isinstance(live.config, Controller):
                    self._check_controller(live.config)
                self._prepare(live)
        return buses

    def _bus_of(self, live: Live[Component]) -> int | None:
        network, bus, has_network = self.inputs.network, live.config.bus, bool(self.scenario.network.source())
        if live.config.role == roles.GRID:
            if bus is not None and has_network:
                raise InputError(Fault("The grid feeds the network's own slack buses", "Remove its bus"))
            return None
        if not has_network:
            position = 0
        elif bus is None:
            raise InputError(Fault("On a network it needs a bus", "Give a bus's id or name"))
        elif not network.buses.in_service[position := bus_position(network, bus)]:
            raise InputError(Fault(f"Bus {bus} is out of service", "Choose another"))
        self.network.bus_of[live.name] = position
        return position

    def _name_signals(self, live: Live[Any]) -> None:
        board, name = self.board, live.name
        for key, field in live.declared(Kind.MIRRORS):
            for source in live.signal_names(field.path):
                self.signals[f"{name}.{key}"] = board.names[f"{name}.{key}"] = board.find(source)
        recorded = [key for key, _ in live.declared(Kind.SIGNAL)]
        recorded += [key for key, field in live.declared(Kind.REQUEST) if math.isfinite(field.initial)]
        self.signals |= {f"{name}.{key}": live[key] for key in (*recorded, *getattr(live.config, "recorded", ()))}
        if getattr(live.config, "role", "") == roles.GRID:  # rules call it `grid`, whatever its name
            keys = (*live.layout.offsets, *live.config.declared)
            board.names |= {f"grid.{key}": board.names[f"{name}.{key}"] for key in keys}

    def _check_controller(self, config: Controller) -> None:
        check_period(config.period, self.inputs.timeline)
        for target in [config.target] if isinstance(config.target, str) else config.target or ():
            if target not in self.devices and target != "grid" and not self.network.names_an_element(target):
                remedy = suggest(target, self.scenario.components)
                raise InputError(Fault(f"There is no component '{target}'", remedy, field="target"))

    def _setup(self, live: Live[Any]) -> Setup:
        return Setup(self.scenario, self.inputs, self.sample, live, self.board, self._uncontrolled)

    def _prepare(self, live: Live[Any]) -> None:
        setup = self._setup(live)
        with Faults() as faults:
            for key in live.varying:
                with faults.at(""):
                    setup.feed(key, setup.values(key))
        with blaming(live.name, "while preparing"):
            live.twin.prepare(setup)

    def _wire(self, traced: Iterable[tuple[str, str]]) -> bool:
        """Look up every name that a device, an event or the user asks for. True if rules use the network's settings."""
        board, timeline = self.board, self.inputs.timeline
        defaults = {live[key]: field.initial for live in self.components for key, field in live.declared(Kind.REQUEST)}
        self.network.writable.update(defaults)
        self.targets = events.Targets(self.devices, self.network, board)
        self.reads: transfers.Sums = {}  # of components; several signals add up
        with Faults() as faults:
            with faults.at(""):
                rules = order_rules(self._controllers, board, self.network.writable)
                self.wiring = Wiring(rules, defaults, board, self._look_ahead)
            rules_switch = bool(self.network.settings)
            for live in self.components:
                for key, field in live.declared(Kind.READS):
                    with faults.at(live.place):
                        if names := live.signal_names(field.path):
                            self.reads[live[key]] = [(board.find_to_read(name), 1.0) for name in names]
            for name, place in traced:
                with faults.at(place):
                    self.signals[name] = board.find(name)
            with faults.at(""):
                sampled = self.sample.steps if self.sample else None
                self.changes = events.schedule(self.scenario.events, self.targets, timeline, sampled)
        self.signals |= self.network.settings
        for address in self.signals.values():
            board.row(address)
        return rules_switch

    def _look_ahead(self, rule: Rule, key: str, signal: str) -> Call:
        self.board.find(signal)
        return forecasts.fill_window(self._setup(rule.live).outlook(signal), getattr(rule.live.twin, key))

    def _new_sheets(self, islands: int) -> Sheets:
        network, spec = self.inputs.network, self.scenario.network
        buses, branches = len(network.buses.id), len(network.branches.id)
        # Not from what is recorded: the order in which the summary is added up must not depend on that.
        # A device counts for less than its rows, because each chunk costs it some time in Python.
        fitting = _NUMBERS_IN_A_CHUNK // (buses + branches + len(self.board.feeds) + 2 * len(self.devices) + 128)
        fitting = max(fitting, min(4 * fitting, _STEPS_TO_SHARE_OUT))
        self.chunk_steps = min(self.steps, max(fitting // 256, 1) * 256)
        low, high = spec.voltage_limits_pu(network.buses)
        trace, vm_pu, loading = (
            lanes.table(rows, self.chunk_steps) for rows in (len(self.board.rows), buses, branches)
        )
        limits = (low, high, network.branches.rated)
        return Sheets(trace, vm_pu, loading, islands, self.network.probes, *limits, steady_rows=self.supply.shape_row)


def _forms(config: Component) -> bool:
    sizes = {roles.STORAGE: ("power_kw", "energy_kwh"), roles.GENERATOR: ("p_max_kw",)}.get(config.role, ())
    return bool(sizes) and all(getattr(config, key, 0) for key in ("grid_forming", *sizes))


def _precedence(live: Live[Component]) -> float:
    """The largest former of an island holds its voltage."""
    return -float(getattr(live.config, "power_kw", 0) or getattr(live.config, "p_max_kw", 0))
