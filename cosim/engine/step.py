"""The six phases of a step, as one program."""

from collections.abc import Generator
from typing import TYPE_CHECKING, cast

from cosim.engine import random_numbers, transfers
from cosim.engine.clock import Clock
from cosim.engine.conflicts import search_conflict
from cosim.engine.failures import device_error, solver_error, unsettled_error
from cosim.engine.fields import Kind
from cosim.engine.jit import Call
from cosim.engine.program import Op, Program
from cosim.engine.settling import Settling
from cosim.network.solver_job import STATUS

if TYPE_CHECKING:
    from cosim.engine.plant import Plant


class Step:
    def __init__(self, plant: "Plant") -> None:
        self._plant, self._retry = plant, plant.board.allocate()
        self.settling: Settling | None = None
        self._searching = plant.board.allocate()  # 1 once a step has failed to converge
        self._search: Generator[None, bool, list[str]]
        self.program = Program(self._phases(), plant.board.numbers, plant.chunk_steps, self._blame)
        self.program.clock.step_h = plant.inputs.timeline.step_h
        plant.coupling.attach(self.program, self._failed)

    def _phases(self) -> list[Op]:
        plant = self._plant
        board, trace, coupling, wiring = plant.board, plant.sheets.trace, plant.coupling, plant.wiring
        changing = sorted(board.rows.keys() - {*plant.network.computed, *plant.fed_only})
        dispatch, commit = self._reading_for("dispatch"), self._reading_for("commit")
        return [
            # 1. Events have taken effect between spans, and series take their values.
            Op(transfers.to_board(board.feeds, board, trace)),
            Op(random_numbers.draw(plant.devices.values(), board)),
            *coupling.try_forming(),
            # 2. Components offer.
            self._reading_for("offer"),
            *self._hooks("offer"),
            coupling.add_offers,
            # 3. Controllers ask.
            *wiring.once,
            # 4. Components do what they can of it.
            dispatch,
            *coupling.follow_settings(),
            *self._hooks("dispatch"),
            coupling.cut_off,
            coupling.balance,
            # 5. The network is solved, and what reacts to it settles.
            *self._solve(dispatch),
            coupling.review,
            *self._settle(dispatch, commit),
            *([] if coupling.elements_are_read else [coupling.measure_rest]),
            # 6. Components commit, and the step is recorded.
            commit,
            *self._hooks("commit"),
            coupling.add_outcome,
            wiring.fall_asleep,
            Op(transfers.to_trace(changing, board, trace)),
        ]

    def _solve(self, dispatch: Op) -> list[Op]:
        """Nothing, if the solve can wait for the end of the chunk."""
        coupling, zero = self._plant.coupling, self._plant.board.constant(0.0)
        if not coupling.may_solve_in_step:
            return []
        write_draws, read_status, read_results = coupling.transfers()
        return [
            *coupling.follow_dark_islands(dispatch, self._drop_guess),
            Op(links=[(zero, coupling.failed), (zero, self._retry), (zero, coupling.again)]),
            Op(write_draws, gate=coupling.in_step),
            coupling.solve,
            Op(read_status, gate=coupling.in_step),
            Op(Call(self._rescue), gate=coupling.failed),
            Op(gate=self._retry, jump=dispatch),
            Op(gate=coupling.failed, jump=self._plant.wiring.repeated[0]),
            *([coupling.measure_rest] if coupling.elements_are_read else []),
            Op(read_results, gate=coupling.in_step),
        ]

    def _settle(self, dispatch: Op, commit: Op) -> list[Op]:
        """In a step that failed the rules still run, on the last solution, so that their signals are this step's."""
        board, coupling, wiring = self._plant.board, self._plant.coupling, self._plant.wiring
        skip = [Op(gate=coupling.failed, jump=commit)] if coupling.may_solve_in_step else []
        if not (wiring.has_repeats or coupling.may_have_islands):
            return [*wiring.repeated, *skip]
        end_of_trial = Op(Call(self._next_trial), gate=self._searching)
        self.settling = Settling(wiring.settled, board, coupling.again, self._plant.sheets.effort)
        return [
            Op(links=[] if coupling.may_solve_in_step else [(board.constant(0.0), coupling.again)]),
            *wiring.repeated,
            *([Op(gate=coupling.failed, jump=end_of_trial)] if coupling.may_solve_in_step else []),
            Op(self.settling.call),
            Op(Call(self._next_trial), gate=self.settling.stuck),
            Op(gate=coupling.again, jump=dispatch),
            end_of_trial,
            Op(gate=self._searching, jump=dispatch),
            *skip,
        ]

    def _reading_for(self, hook: str) -> Op:
        """Before the phase, so that no component sees what another did within it."""
        plant = self._plant
        readers = (live for live in plant.components if hook in live.layout.hooks)
        fields = (live[key] for live in readers for key, _ in live.declared(Kind.READS))
        return Op(
            transfers.add_up({field: plant.reads[field] for field in fields if field in plant.reads}, plant.board)
        )

    def _hooks(self, name: str) -> list[Op]:
        return [Op(call) for live in self._plant.components if (call := live.hook(name))]

    def _rescue(self, clock: Clock) -> None:
        numbers, coupling = self._plant.board.numbers, self._plant.coupling
        coupling.circuit_at(clock.column).flow.retry(clock.column)
        numbers[coupling.failed] = self._plant.sheets.trace[STATUS, clock.column]
        if not numbers[coupling.failed]:
            return
        if self._drop_guess(clock):
            numbers[self._retry] = 1
        else:
            self._failed(clock.column)

    def _drop_guess(self, clock: Clock) -> bool:
        """Whether the first pass began from requests of the step before, and so deserves another without them."""
        if clock.passes or not (self.settling and self.settling.drop_guess()):
            return False
        clock.passes = 1
        return True

    def _failed(self, column: int) -> None:
        plant = self._plant
        if plant.scenario.network.on_failure == "stop" and not plant.board.numbers[self._searching]:
            trace, rows = plant.sheets.trace[:, column], plant.board.rows
            injecting = (live for live in plant.components if live.config.injects)
            powers = {live.name: complex(trace[rows[live["p_kw"]]], trace[rows[live["q_kvar"]]]) for live in injecting}
            circuit = plant.coupling.circuit_at(column)
            raise solver_error(plant.time_at(column), plant.inputs.network, circuit, plant.sheets, column, powers)

    def _next_trial(self, clock: Clock) -> None:
        """The step does not converge, so the run will end. Until then it serves to find the rules that are to blame."""
        plant, numbers, settling = self._plant, self._plant.board.numbers, cast(Settling, self.settling)
        try:
            if numbers[self._searching]:
                self._search.send(bool(numbers[settling.stuck]))
            else:
                self._search = search_conflict(plant.wiring.left_out, settling.signals, numbers)
                next(self._search)
        except StopIteration as end:
            raise unsettled_error(plant.time_at(clock.column), end.value, settling.signals) from None
        numbers[self._searching], numbers[settling.stuck], clock.passes = 1, 0, 1
        settling.forget()

    def _blame(self, owner: str, error: Exception) -> Exception:
        return device_error(owner, f"at {self._plant.time_at(self.program.clock.column)}", error)
