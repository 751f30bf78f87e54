"""A scenario put on the board: its devices, its network, and the six phases of a step."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.engine import events, forecasts, lanes, roles, transfers
from cosim.engine.binding import Live
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.coupling import Coupling
from cosim.engine.device import Component
from cosim.engine.failures import device_error, solver_error, unsettled_error
from cosim.engine.fields import Kind
from cosim.engine.inputs import Inputs
from cosim.engine.jit import Call
from cosim.engine.network_signals import TOTALS, NetworkSignals
from cosim.engine.ordering import Rule, order_rules, signal_names
from cosim.engine.own_power import own_terms
from cosim.engine.program import Op, Program
from cosim.engine.sample import Sample
from cosim.engine.settling import Settling
from cosim.engine.setup import Setup
from cosim.engine.supply import Supply
from cosim.engine.wiring import Wiring
from cosim.errors import CosimError, Fault, Faults, InputError, suggest
from cosim.network.lookup import bus_position
from cosim.network.solver import OUTPUTS, STATUS
from cosim.network.solver_arrays import Sheets
from cosim.spec import seconds_of
from cosim.timeline import Calendar, time_label

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

_NUMBERS_IN_A_CHUNK = 2**22
_DEFAULT_VM_PU = {"vm_min_pu": 0.9, "vm_max_pu": 1.1}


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
        self.scenario, self.inputs, self._uncontrolled = scenario, inputs, uncontrolled
        self.board = board = Board()
        self.steps = inputs.timeline.steps if sample is None else len(sample.steps)
        self.sample = sample
        self.components = [Live(name, config, board) for name, config in sorted(scenario.components.items())]
        controllers = [Live(name, config, board) for name, config in sorted(scenario.controllers.items())]
        self.devices: dict[str, Live[Any]] = {live.name: live for live in (*self.components, *controllers)}
        formers = sorted((live for live in self.components if _forms(live.config)), key=_precedence)
        forming = {live: board.allocate(1.0) for live in formers}
        defaults = {live[key]: field.initial for live in self.components for key, field in live.declared(Kind.REQUEST)}
        writable = set(defaults)
        self.network = NetworkSignals(inputs.network, board, len(forming) + 1, writable)
        self.signals = {f"network.{name}": board.names[f"network.{name}"] for name in (*OUTPUTS, *TOTALS)}
        self.signals |= {name: board.names[name] for name in ("network.import_kw", "network.import_kvar")}
        buses: dict[Live[Component], int | None] = {}
        with Faults() as faults:
            for live in self.devices.values():
                with faults.at(live.place):
                    self._name_signals(live)
                    self.prepare(live)
            for live in self.components:
                with faults.at(f"{live.place}.bus"):
                    buses[live] = self._place(live)
            with faults.at(""):
                own = own_terms(scenario.network, inputs)
        injecting = {live: bus for live, bus in buses.items() if live.config.injects and bus is not None}
        supply = Supply(injecting, own, inputs.network.injections, board, len(forming) + 1)
        with Faults() as faults:
            with faults.at(""):
                self.wiring = Wiring(order_rules(controllers, board, writable), defaults, board, self._look_ahead)
            switched = bool(self.network.settings)
            with faults.at(""):
                self._reads = self._components_reads()
            for name, field in traced:
                with faults.at(field):
                    self.signals[name] = board.find(name)
            with faults.at(""):
                self.targets = events.Targets(self.devices, self.network, board)
                self.changes = events.schedule(scenario.events, self.targets, inputs.timeline, sample and sample.steps)
        self.signals |= self.network.settings
        for address in self.signals.values():
            board.row(address)
        self.sheets = self._new_sheets(len(forming) + 1)
        solver = scenario.network.solver
        self.coupling = Coupling(
            board, inputs, self.network, supply, self.sheets, buses, forming, switched, solver, threads
        )
        self._retry = board.allocate()
        self.settling: Settling | None = None
        self.program = Program(self._step(), board.numbers, self.chunk_steps, self._blame)
        self.program.clock.step_h = inputs.timeline.step_h
        self.coupling.attach(self.program, self._failed)
        self.times_s = np.zeros(0, np.int64)  # of the open chunk
        self._sampled: dict[int, Floats] = {}
        self._initial = board.numbers[: board.used].copy()

    def _step(self) -> list[Op]:
        """Phase 1, the events, falls between spans."""
        board, trace, coupling, wiring = self.board, self.sheets.trace, self.coupling, self.wiring
        kept = sorted(board.rows.keys() - set(self.network.computed))
        dispatch, commit = self._reading_for("dispatch"), self._reading_for("commit")
        return [
            Op(transfers.to_board(board.feeds, board, trace)),
            *coupling.try_forming(),
            # 2. Components offer.
            self._reading_for("offer"),
            *self._hooks("offer"),
            coupling.add_offers,
            # 3. Controllers ask.
            *wiring.once,
            # 4. Components do what they can of it.
            dispatch,
            *coupling.follow(),
            *self._hooks("dispatch"),
            coupling.cut_off,
            coupling.balance,
            # 5. The network is solved, and what reacts to it settles.
            *self._solve_and_settle(dispatch, commit),
            # 6. Components commit, and the step is recorded.
            commit,
            *self._hooks("commit"),
            coupling.add_outcome,
            wiring.fall_asleep,
            Op(transfers.to_trace(kept, board, trace)),
        ]

    def _solve_and_settle(self, dispatch: Op, commit: Op) -> list[Op]:
        coupling, wiring, zero = self.coupling, self.wiring, self.board.constant(0.0)
        ops = [Op(links=[(zero, coupling.again), (zero, coupling.failed)]), *coupling.follow_islands()]
        if coupling.may_solve_in_step:
            write_draws, read_status, read_results = coupling.transfers()
            rescue = Op(Call(self._rescue), gate=coupling.failed)
            ops += [
                Op(write_draws, [(zero, self._retry)], coupling.in_step),
                coupling.solve,
                Op(read_status, gate=coupling.in_step),
                rescue,
                Op(gate=self._retry, jump=dispatch),
                Op(gate=coupling.failed, jump=commit),
                Op(read_results, gate=coupling.in_step),
            ]
        if not (wiring.has_repeats or coupling.may_have_islands):
            return [*ops, coupling.review] if coupling.may_solve_in_step else [coupling.review]
        self.settling = settling = Settling(wiring.settled, self.board, coupling.again)
        return [
            *ops,
            coupling.review,
            *wiring.repeated,
            Op(settling.call),
            Op(Call(self._unsettled), gate=settling.stuck),
            Op(gate=coupling.again, jump=dispatch),
        ]

    def _reading_for(self, hook: str) -> Op:
        readers = (live for live in self.components if hook in live.layout.hooks)
        fields = (live[key] for live in readers for key, _ in live.declared(Kind.READS))
        return Op(transfers.add_up({field: self._reads[field] for field in fields if field in self._reads}, self.board))

    def _hooks(self, name: str) -> list[Op]:
        return [Op(live.hook(name)) for live in self.components]

    def prepare(self, live: Live[Any]) -> None:
        setup = Setup(self.scenario, self.inputs, live, self.board, self._uncontrolled)
        with Faults() as faults:
            for key in live.layout.parameters:
                if not isinstance(getattr(live.config, key), int | float):
                    with faults.at(""):
                        setup.feed(key, setup.values(key))
        period = getattr(live.config, "period", None)
        if period is not None and (not seconds_of(period) or seconds_of(period) % self.inputs.timeline.step_s):
            raise InputError(
                Fault(f"A period of {period} is not a whole number of steps", "Change either", field="period")
            )
        with self.blaming(live.name, "while preparing"):
            live.twin.prepare(setup)

    @contextlib.contextmanager
    def blaming(self, device: str, when: str) -> Iterator[None]:
        try:
            yield
        except CosimError:
            raise
        except Exception as error:
            raise device_error(device, when, error) from error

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

    def value(self, name: str) -> float:
        """In the last step that was run."""
        column = self.program.clock.column - 1
        if name not in self.board.names and (located := self.network.locate(name)):
            if located[0] not in ("vm_pu", "loading_percent"):
                raise InputError(Fault(f"{name} is not computed", "Name it under record"))
            return float(getattr(self.sheets, located[0])[located[1], column]) if column >= 0 else np.nan
        address = self._known(name)
        if address in self.network.computed and column >= 0:
            return float(self.sheets.trace[self.board.rows[address], column])
        return float(self.board.numbers[address])

    def change(self, name: str, value: float) -> None:
        owner, _, key = name.rpartition(".")
        field = self.devices[owner].config.declared.get(key) if owner in self.devices else None
        if owner not in self.devices:
            self._known(name)
        is_own = (
            field
            and field.kind not in (Kind.READS, Kind.WRITES, Kind.MIRRORS)
            and key not in self.devices[owner].config.keys_to_fields()
        )
        for address, number in [(self._known(name), value)] if is_own else self.targets.setting(name, value):
            self.board.numbers[address] = number
        if self.coupling.now:
            self.coupling.refresh()

    def _known(self, name: str) -> int:
        if name not in self.board.names:
            remedy = f"{suggest(name, self.board.names)} A network's setting must be named under record"
            raise InputError(Fault(f"There is no signal '{name}'", remedy))
        return self.board.names[name]

    def reset(self) -> None:
        self.board.numbers[: len(self._initial)] = self._initial
        self.coupling.forget()
        self.coupling.now, self.program.clock.column = None, 0
        if self.settling:
            self.settling.forget()
        for live in self.devices.values():
            if live.runs_in_python:
                live.renew_twin()
                self.prepare(live)

    def _name_signals(self, live: Live[Any]) -> None:
        board = self.board
        for key, field in live.declared(Kind.MIRRORS):
            for name in signal_names(field.path, live):
                self.signals[f"{live.name}.{key}"] = board.names[f"{live.name}.{key}"] = board.find(name)
        recorded = [
            key
            for key, field in live.declared(Kind.SIGNAL, Kind.REQUEST)
            if np.isfinite(field.initial) or field.kind is Kind.SIGNAL
        ]
        for key in (*recorded, *getattr(live.config, "recorded", ())):
            self.signals[f"{live.name}.{key}"] = live[key]
        if getattr(live.config, "role", "") == roles.GRID:  # rules call it `grid`, whatever its name
            board.names |= {
                f"grid.{key}": board.names[f"{live.name}.{key}"]
                for key in (*live.layout.offsets, *live.config.declared)
            }

    def _place(self, live: Live[Component]) -> int | None:
        network, bus = self.inputs.network, live.config.bus
        if live.config.role == roles.GRID:
            if bus is not None and self.scenario.network.source():
                raise InputError(Fault("The grid feeds the network's own slack buses", "Remove its bus"))
            return None
        if not self.scenario.network.source():
            position = 0
        elif bus is None:
            raise InputError(Fault("On a network it needs a bus", "Give a bus's id or name"))
        elif not network.buses.in_service[position := bus_position(network, bus)]:
            raise InputError(Fault(f"Bus {bus} is out of service", "Choose another"))
        self.network.bus_of[live.name] = position
        return position

    def _components_reads(self) -> transfers.Sums:
        """Taken before each phase, so that no component sees what another did within the phase. Several add up."""
        sums: transfers.Sums = {}
        with Faults() as faults:
            for live in self.components:
                with faults.at(live.place):
                    for key, field in live.declared(Kind.READS):
                        if names := signal_names(field.path, live):
                            sums[live[key]] = [(self.board.find_to_read(name), 1.0) for name in names]
        return sums

    def _look_ahead(self, rule: Rule, key: str, signal: str) -> Call:
        self.board.find(signal)
        setup = Setup(self.scenario, self.inputs, rule.live, self.board, self._uncontrolled)
        return forecasts.fill_window(setup.outlook(signal), getattr(rule.live.twin, key))

    def _new_sheets(self, islands: int) -> Sheets:
        network, spec = self.inputs.network, self.scenario.network
        buses, branches = len(network.buses.id), len(network.branches.id)
        # Not from what is recorded: the order in which the summary is added up must not depend on that.
        fitting = _NUMBERS_IN_A_CHUNK // (buses + branches + len(self.board.feeds) + 8 * len(self.devices) + 32)
        self.chunk_steps = min(self.steps, max(fitting // 256, 1) * 256)
        limits = [
            np.full(buses, given)
            if (given := getattr(spec, key))
            else np.nan_to_num(getattr(network.buses, key), nan=default)
            for key, default in _DEFAULT_VM_PU.items()
        ]
        tables = (lanes.table(rows, self.chunk_steps) for rows in (len(self.board.rows), buses, branches))
        trace, vm_pu, loading = tables
        return Sheets(trace, vm_pu, loading, islands, self.network.probes, limits[0], limits[1], network.branches.rated)

    def _time(self, column: int) -> str:
        return time_label(self.times_s[column], self.inputs.timeline.timezone)

    def _rescue(self, clock: Clock) -> None:
        numbers, coupling = self.board.numbers, self.coupling
        coupling.circuit_at(clock.column).flow.retry(clock.column)
        numbers[coupling.failed] = self.sheets.trace[STATUS, clock.column]
        if not numbers[coupling.failed]:
            return
        if not clock.passes and self.settling and self.settling.drop_guess():
            clock.passes, numbers[self._retry] = 1, 1
        else:
            self._failed(clock.column)

    def _failed(self, column: int) -> None:
        if self.scenario.network.on_failure == "stop":
            trace, rows = self.sheets.trace[:, column], self.board.rows
            injecting = (live for live in self.components if live.config.injects)
            powers = {live.name: complex(trace[rows[live["p_kw"]]], trace[rows[live["q_kvar"]]]) for live in injecting}
            raise solver_error(
                self._time(column), self.inputs.network, self.coupling.circuit_at(column), self.sheets, column, powers
            )

    def _unsettled(self, clock: Clock) -> None:
        raise unsettled_error(self._time(clock.column), self.settling.moving() if self.settling else [])

    def _blame(self, owner: str, error: Exception) -> Exception:
        return device_error(owner, f"at {self._time(self.program.clock.column)}", error)


def _forms(config: Component) -> bool:
    return config.role in (roles.STORAGE, roles.GENERATOR) and bool(getattr(config, "grid_forming", False))


def _precedence(live: Live[Component]) -> float:
    """The largest former of an island holds its voltage."""
    return -float(getattr(live.config, "power_kw", 0) or getattr(live.config, "p_max_kw", 0))
