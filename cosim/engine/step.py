"""The six phases of a step, as one program.

What a user is told when a run cannot go on.
"""

import contextlib
import traceback
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from cosim.device.fields import Kind
from cosim.engine import random_numbers, state
from cosim.engine.control_loop import MOST_PASSES, ControlLoop, LoopSignal, search_conflict
from cosim.engine.coupling import Circuit
from cosim.engine.step_loop import Op, StepLoop
from cosim.errors import CosimError, DeviceError, SolverError
from cosim.jit import Call, Clock
from cosim.network.model import Network
from cosim.network.powerflow import draws_by_bus
from cosim.network.powerflow.arrays import STATUS, ResultBuffers

if TYPE_CHECKING:
    from cosim.engine.system import System

_ENGINE = Path(__file__).parent


def device_error(name: str, when: str, error: Exception) -> DeviceError:
    """With the traceback from the device's own code on."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).parent != _ENGINE]
    lines = [f"{name} failed {when}: {type(error).__name__}: {error}", *map(str.rstrip, traceback.format_list(frames))]
    return DeviceError("\n".join(lines))


@contextlib.contextmanager
def blaming(device: str, when: str) -> Iterator[None]:
    try:
        yield
    except CosimError:
        raise
    except Exception as error:
        raise device_error(device, when, error) from error


def unsettled_error(time: str, rules: list[str], signals: list[LoopSignal]) -> DeviceError:
    """`rules` are those in conflict: none, if the step does not converge without rules either."""
    if not rules:
        return DeviceError(
            f"The losses of an island did not settle at {time}. It is probably loaded close to collapse."
        )
    moved = ", ".join(signal.name for signal in signals if set(rules).intersection(signal.writers))
    remedy = "Widen the band, or give the rule a slope in place of a jump."
    if len(rules) > 1:
        remedy = "They work against each other. Give them bands or limits that can all hold at once, or remove one."
    return DeviceError(
        f"{' and '.join(rules)} did not settle at {time}: {moved} still moved after {MOST_PASSES} power flows. {remedy}"
    )


def solver_error(
    time: str, network: Network, circuit: Circuit, buffers: ResultBuffers, column: int, powers: dict[str, complex]
) -> SolverError:
    """`powers` are the components' draws in the step."""
    if broken := [name for name, power in powers.items() if not np.isfinite(power)]:
        return SolverError(f"The power flow has no solution at {time}: the power of {broken[0]} is not a number.")
    if (circuit.island_of_bus > 0).any():
        buses = ", ".join(str(network.buses.id[bus]) for bus in circuit.forming_units)
        return SolverError(
            f"The power flow has no solution at {time}. The likely cause is an island that its lines cannot carry when "
            f"fed from bus {buses}. Move the former, open lines to make the island smaller, or lower its power."
        )
    draws = np.where(circuit.island_of_bus >= 0, draws_by_bus(circuit.draws, buffers, column), 0)
    worst = int(np.argmax(abs(draws)))
    largest = max(powers, key=lambda name: abs(powers[name]), default=None)
    suspect = f" The largest device is {largest}, at {powers[largest].real:,.0f} kW." if largest else ""
    return SolverError(
        f"The power flow has no solution at {time}. The likely cause is more power than the network can carry: "
        f"its buses draw {draws.real.sum():,.0f} kW in all, and bus {network.buses.id[worst]} alone "
        f"{draws[worst].real:,.0f} kW and {draws[worst].imag:,.0f} kvar.{suspect} "
        "Check sizes and units, or set network.on_failure: continue."
    )


class Step:
    def __init__(self, system: "System") -> None:
        self._system, self._retry = system, system.vector.allocate()
        self.control_loop: ControlLoop | None = None
        self._searching = system.vector.allocate()  # 1 once a step has failed to converge
        self._search: Generator[None, bool, list[str]]
        self.program = StepLoop(self._phases(), system.vector.numbers, system.chunk_steps, self._blame)
        self.program.clock.step_h = system.inputs.timeline.step_h
        system.coupling.attach(self.program, self._failed)

    def _phases(self) -> list[Op]:
        system = self._system
        vector, trace, coupling, wiring = system.vector, system.buffers.trace, system.coupling, system.wiring
        changing = sorted(vector.rows.keys() - {*system.network.computed, *system.fed_only})
        dispatch, commit = self._reading_for("dispatch"), self._reading_for("commit")
        return [
            # 1. Events have taken effect between spans, and series take their values.
            Op(state.to_vector(vector.feeds, vector, trace)),
            Op(random_numbers.draw(system.devices.values(), vector)),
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
            Op(state.to_trace(changing, vector, trace)),
        ]

    def _solve(self, dispatch: Op) -> list[Op]:
        """Nothing, if the solve can wait for the end of the chunk."""
        coupling, zero = self._system.coupling, self._system.vector.constant(0.0)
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
            Op(gate=coupling.failed, jump=self._system.wiring.repeated[0]),
            *([coupling.measure_rest] if coupling.elements_are_read else []),
            Op(read_results, gate=coupling.in_step),
        ]

    def _settle(self, dispatch: Op, commit: Op) -> list[Op]:
        """In a step that failed the rules still run, on the last solution, so that their signals are this step's."""
        vector, coupling, wiring = self._system.vector, self._system.coupling, self._system.wiring
        skip = [Op(gate=coupling.failed, jump=commit)] if coupling.may_solve_in_step else []
        if not (wiring.has_repeats or coupling.may_have_islands):
            return [*wiring.repeated, *skip]
        end_of_trial = Op(Call(self._next_trial), gate=self._searching)
        self.control_loop = ControlLoop(wiring.settled, vector, coupling.again, self._system.buffers.effort)
        return [
            Op(links=[] if coupling.may_solve_in_step else [(vector.constant(0.0), coupling.again)]),
            *wiring.repeated,
            *([Op(gate=coupling.failed, jump=end_of_trial)] if coupling.may_solve_in_step else []),
            Op(self.control_loop.call),
            Op(Call(self._next_trial), gate=self.control_loop.stuck),
            Op(gate=coupling.again, jump=dispatch),
            end_of_trial,
            Op(gate=self._searching, jump=dispatch),
            *skip,
        ]

    def _reading_for(self, hook: str) -> Op:
        """Before the phase, so that no component sees what another did within it."""
        system = self._system
        readers = (instance for instance in system.components if hook in instance.layout.hooks)
        fields = (instance[key] for instance in readers for key, _ in instance.declared(Kind.READS))
        return Op(
            state.add_up({field: system.reads[field] for field in fields if field in system.reads}, system.vector)
        )

    def _hooks(self, name: str) -> list[Op]:
        return [Op(call) for instance in self._system.components if (call := instance.hook(name))]

    def _rescue(self, clock: Clock) -> None:
        numbers, coupling = self._system.vector.numbers, self._system.coupling
        coupling.circuit_at(clock.column).flow.retry(clock.column)
        numbers[coupling.failed] = self._system.buffers.trace[STATUS, clock.column]
        if not numbers[coupling.failed]:
            return
        if self._drop_guess(clock):
            numbers[self._retry] = 1
        else:
            self._failed(clock.column)

    def _drop_guess(self, clock: Clock) -> bool:
        """Whether the first pass began from requests of the step before, and so deserves another without them."""
        if clock.passes or not (self.control_loop and self.control_loop.drop_guess()):
            return False
        clock.passes = 1
        return True

    def _failed(self, column: int) -> None:
        system = self._system
        if system.scenario.network.on_failure == "stop" and not system.vector.numbers[self._searching]:
            trace, rows = system.buffers.trace[:, column], system.vector.rows
            injecting = (instance for instance in system.components if instance.config.injects)
            powers = {
                instance.name: complex(trace[rows[instance["p_kw"]]], trace[rows[instance["q_kvar"]]])
                for instance in injecting
            }
            circuit = system.coupling.circuit_at(column)
            raise solver_error(system.time_at(column), system.inputs.network, circuit, system.buffers, column, powers)

    def _next_trial(self, clock: Clock) -> None:
        """The step does not converge, so the run will end. Until then it serves to find the rules that are to blame."""
        system, numbers, control_loop = self._system, self._system.vector.numbers, cast(ControlLoop, self.control_loop)
        try:
            if numbers[self._searching]:
                self._search.send(bool(numbers[control_loop.stuck]))
            else:
                self._search = search_conflict(system.wiring.left_out, control_loop.signals, numbers)
                next(self._search)
        except StopIteration as end:
            raise unsettled_error(system.time_at(clock.column), end.value, control_loop.signals) from None
        numbers[self._searching], numbers[control_loop.stuck], clock.passes = 1, 0, 1
        control_loop.forget()

    def _blame(self, owner: str, error: Exception) -> Exception:
        return device_error(owner, f"at {self._system.time_at(self.program.clock.column)}", error)
