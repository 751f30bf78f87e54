"""The six phases of a step, as one list of operations for the step loop."""

from collections.abc import Generator, Iterable
from typing import Any, cast

from cosim.device import Component
from cosim.device.fields import Kind
from cosim.engine import random_numbers, state
from cosim.engine.control.loop import ControlLoop, divergence_error, search_conflict
from cosim.engine.control.queue import ControlQueue
from cosim.engine.control.wiring import Wiring
from cosim.engine.coupling import Coupling
from cosim.engine.instances import Instance
from cosim.engine.state import StateVector
from cosim.engine.step_loop import Op
from cosim.jit import Call, Clock
from cosim.network.powerflow.arrays import STATUS


class Step:
    """Puts the operations of a step in order, and handles a step that has no solution or does not converge.

    `reads` has the sums that components read. `recorded` are the addresses that each step copies to the trace.
    """

    def __init__(
        self,
        devices: list[Instance[Any]],
        vector: StateVector,
        wiring: Wiring,
        queue: ControlQueue,
        coupling: Coupling,
        reads: state.Sums,
        group_totals: state.Sums,
        recorded: Iterable[int],
    ) -> None:
        self._vector, self._wiring, self._coupling, self._reads = vector, wiring, coupling, reads
        self._components = [instance for instance in devices if isinstance(instance.config, Component)]
        self._retry = vector.allocate()  # 1 if the step is to be dispatched again, from a cold start
        self.control_loop: ControlLoop | None = None
        self._search: Generator[None, bool, list[str]]
        trace = coupling.buffers.trace
        dispatch, commit = self._reading_for("dispatch"), self._reading_for("commit")
        read_totals = {address: terms for address, terms in group_totals.items() if address in vector.read}
        self.ops = [
            # 1. Series and random numbers take their values. Events have taken effect before the step.
            Op(state.from_feeds(vector, trace)),
            Op(random_numbers.draw(devices, vector)),
            *coupling.try_forming(),
            # 2. Components offer.
            self._reading_for("offer"),
            *self._hooks("offer"),
            coupling.add_offers,
            Op(state.add_up(read_totals, vector)),
            # 3. Controllers make their requests.
            *wiring.once,
            queue.begin_step(),
            # 4. Components follow the requests as far as they can.
            dispatch,
            *coupling.follow_settings(),
            *self._hooks("dispatch"),
            coupling.cut_off,
            coupling.balance,
            coupling.serve_watched,
            Op(state.add_up(read_totals, vector)),
            # 5. The network is solved. Phases 4 and 5 repeat until what reacts to the network has converged.
            *self._solve(dispatch),
            coupling.update_losses,
            *self._converge(dispatch, commit),
            *queue.round(dispatch),
            *([] if coupling.elements_are_read else coupling.measure_rest()),
            *coupling.take_real_powers(),
            # 6. Components commit, and the step is recorded.
            commit,
            *self._hooks("commit"),
            coupling.add_outcome,
            Op(state.add_up(group_totals, vector)),
            wiring.fall_asleep,
            Op(state.to_trace(recorded, vector, trace)),
        ]

    def _solve(self, dispatch: Op) -> list[Op]:
        """The power flow within the step. Empty if the power flow can always wait for the end of the chunk."""
        coupling, zero = self._coupling, self._vector.constant(0.0)
        if not coupling.may_solve_in_step:
            return []
        write_injections, read_status, read_results = coupling.transfers()
        return [
            *coupling.follow_blackouts(dispatch, self._drop_warm_start),
            Op(links=[(zero, coupling.failed), (zero, self._retry), (zero, coupling.again)]),
            coupling.keep_rated_powers(),
            Op(write_injections, gate=coupling.in_step),
            *coupling.solve(),
            Op(read_status, gate=coupling.in_step),
            Op(Call(self._solve_again), gate=coupling.failed),
            Op(gate=self._retry, jump=dispatch),
            Op(gate=coupling.failed, jump=self._wiring.repeated[0]),
            *(coupling.measure_rest() if coupling.elements_are_read else []),
            Op(read_results, gate=coupling.in_step),
        ]

    def _converge(self, dispatch: Op, commit: Op) -> list[Op]:
        """The control loop: run the controllers that react to the network, and go back to `dispatch` if they moved.

        If the power flow failed they still run once, on the last solution, so that their signals belong to this step.
        """
        coupling, wiring = self._coupling, self._wiring
        skip = [Op(gate=coupling.failed, jump=commit)] if coupling.may_solve_in_step else []
        if not (wiring.left_out or coupling.forming):
            return [*wiring.repeated, *skip]
        end_of_trial = Op(Call(self._next_trial), gate=coupling.on_trial)
        self.control_loop = ControlLoop(wiring.loop_signals, self._vector, coupling.again, coupling.buffers.effort)
        return [
            Op(links=[] if coupling.may_solve_in_step else [(self._vector.constant(0.0), coupling.again)]),
            *wiring.repeated,
            *([Op(gate=coupling.failed, jump=end_of_trial)] if coupling.may_solve_in_step else []),
            Op(self.control_loop.call),
            Op(Call(self._next_trial), gate=self.control_loop.stuck),
            Op(gate=coupling.again, jump=dispatch),
            end_of_trial,
            Op(gate=coupling.on_trial, jump=dispatch),
            *skip,
        ]

    def _reading_for(self, hook: str) -> Op:
        """Fill what components read. This comes before the phase, so none sees what another did within the phase."""
        readers = (instance for instance in self._components if hook in instance.layout.hooks)
        fields = (instance[key] for instance in readers for key, _ in instance.declared(Kind.READS))
        return Op(state.add_up({field: self._reads[field] for field in fields if field in self._reads}, self._vector))

    def _hooks(self, name: str) -> list[Op]:
        return [Op(call) for instance in self._components if (call := instance.hook(name))]

    def _solve_again(self, clock: Clock) -> None:
        """After the power flow has failed: try the slower solver, then a cold start, and then give the step up."""
        numbers, coupling = self._vector.numbers, self._coupling
        coupling.circuit_at(clock.column).flow.retry(clock.column)
        numbers[coupling.failed] = coupling.buffers.trace[STATUS, clock.column]
        if not numbers[coupling.failed]:
            return
        if self._drop_warm_start(clock):
            numbers[self._retry] = 1
        else:
            coupling.report_failure(clock.column)

    def _drop_warm_start(self, clock: Clock) -> bool:
        """Undo the warm start of the control loop. True if there was one, so that the step must be dispatched again.

        To save passes, a step begins with the requests that the control loop ended on in the step before. They may not
        suit this step: the power flow can fail with them, or an island can black out. Neither counts until the step
        has been tried without them. Only the first pass of a step has a warm start.
        """
        if clock.passes or not (self.control_loop and self.control_loop.drop_warm_start()):
            return False
        clock.passes = 1
        return True

    def _next_trial(self, clock: Clock) -> None:
        """Repeat a step that does not converge with some controllers left out, and at last raise an error.

        The trials find the controllers that are the cause, so that the error can name them: see `search_conflict`.
        """
        numbers, on_trial, loop = self._vector.numbers, self._coupling.on_trial, cast(ControlLoop, self.control_loop)
        try:
            if numbers[on_trial]:
                self._search.send(bool(numbers[loop.stuck]))
            else:
                self._search = search_conflict(self._wiring.left_out, loop.signals, numbers)
                next(self._search)
        except StopIteration as end:
            raise divergence_error(self._coupling.loop.time_at(clock.column), end.value, loop.signals) from None
        numbers[on_trial], numbers[loop.stuck], clock.passes = 1, 0, 1
        loop.forget()
