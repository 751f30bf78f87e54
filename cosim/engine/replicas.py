"""Replicas of a system: copies of its state vector and compiled operations, which run steps without Python.

A team of replicas advances in lockstep, so that one power flow serves them all, each in a lane. They write their steps
to the system's own result buffers. A replica stops for good at an operation that needs Python, such as a failed solve.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.engine.coupling import Coupling
from cosim.engine.state import StateVector
from cosim.engine.step_loop import IN_PYTHON, NO_CALL, Program, begin_step, run_step
from cosim.jit import Clock, compiled
from cosim.jit.copies import Copies
from cosim.network.powerflow import Flow
from cosim.network.powerflow.lockstep import NOT_WAITING, WIDTH, Simulations

_AT_START, _RUNNING, _SOLVING, _FINISHING, _STOPPED = range(5)
_CLOCK = np.dtype(Clock)


class _Served(NamedTuple):
    """An operation that the lanes do for all replicas: the position after it, and the call's addresses."""

    position: int = 0
    function: int = 0
    data: int = 0


class _Job(NamedTuple):
    program: Program
    simulations: Simulations
    members: Any
    clocks: Any
    solve: _Served
    finish: _Served


@compiled
def _run_team(job: _Job, clock: Clock) -> None:
    """Run each replica up to its `stop`. They begin each step together, so their solves need as many iterations."""
    while True:
        is_running = False
        for number in range(len(job.members)):
            member, own = job.members[number], job.clocks[number]
            if member.state == _AT_START and own.step < member.stop:
                begin_step(job.program, own)
                member.state, is_running = _RUNNING, True
        if not is_running:
            return
        while _run_on(job, clock):
            pass


@compiled
def _run_on(job: _Job, clock: Clock) -> bool:
    """Run each replica until it needs the power flow, and then serve them together. False once none does."""
    wanted = _STOPPED
    for number in range(len(job.members)):
        member = job.members[number]
        if member.state == _RUNNING:
            member.position = at = run_step(
                job.program, member.position, job.simulations.numbers[number], member.origin, job.clocks[number]
            )
            is_served = _SOLVING if at == job.solve.position else _FINISHING if at == job.finish.position else _STOPPED
            member.state = is_served if at else _AT_START
        if member.state > _RUNNING:
            wanted = min(wanted, member.state)
    if wanted == _STOPPED:
        return False
    for number in range(len(job.members)):
        job.simulations.columns[number] = NOT_WAITING
        if job.members[number].state == wanted:
            job.simulations.columns[number], job.members[number].state = job.clocks[number].column, _RUNNING
    served = job.solve if wanted == _SOLVING else job.finish
    return jit.call(served.function, served.data, clock)


class Team:
    """Replicas that one thread runs. `numbers` are their state vectors."""

    def __init__(self, replicas: "Replicas") -> None:
        self.size = size = WIDTH if replicas.lockstep else 1
        self._replicas, self._blocks = replicas, replicas.copies.blocks(size)
        origins = self._blocks.ctypes.data + self._blocks.strides[0] * np.arange(size)
        self._members = jit.rows([(name, "i8") for name in ("origin", "position", "state", "stop")], origins, 0, 0, 0)
        self._clocks, self.numbers = np.zeros(size, _CLOCK), self._blocks[:, : replicas.used]
        self._span_end = self._blocks.view(np.int64)[:, replicas.span_end]
        simulations = Simulations(self._blocks, np.full(size, NOT_WAITING), replicas.effort)
        self._lockstep = lockstep = replicas.lockstep and replicas.lockstep(simulations, replicas.addresses)
        calls = (lockstep.solve, lockstep.finish) if lockstep else ()
        served = [_Served(at + 1, call.address, call.data) for at, call in zip(replicas.served, calls, strict=True)]
        solve, finish = served or [_Served()] * 2
        self._call = jit.bind(
            _run_team, _Job(replicas.program, simulations, self._members, self._clocks, solve, finish)
        )
        self._enter = self._call.on(Clock())

    @property
    def stopped(self) -> Any:
        return self._members["state"] == _STOPPED

    def start(self, numbers: Floats, steps: Ints) -> None:
        """Begin anew from a state vector, each replica at its step. What earlier runs have learnt is dropped."""
        clock, clocks, members = self._replicas.clock, self._clocks, self._members
        self._replicas.copies.fill(self._blocks)
        self._first_step = clock.step - clock.column  # of the chunk
        self.numbers[:], members["position"], members["state"] = numbers, 0, _AT_START
        clocks["step"], clocks["column"], clocks["step_h"] = steps, steps - self._first_step, clock.step_h
        if self._lockstep:
            self._lockstep.forget()

    def run_until(self, stops: Ints) -> None:
        """Run each replica's steps before its stop."""
        self._members["stop"], self._span_end[:] = stops, stops - self._first_step
        self._enter()


class Replicas:
    """What is needed to copy a system under its present topology.

    They share a power flow's lanes if its solver can do that, and no controller moves a tap. Else each runs alone.
    """

    def __init__(self, coupling: Coupling, flow: Flow, vector: StateVector) -> None:
        loop, buffers = coupling.loop, coupling.buffers
        self.clock, self.used, self.addresses = loop.clock, vector.used, np.array(list(vector.rows))
        self.lockstep = None if coupling.moves_taps else flow.lockstep
        calls = {at: call for at, call in enumerate(loop.calls) if call and call.address}
        ops, self.served = loop.program.ops.copy(), list[int]()
        if self.lockstep:  # it also takes the injections from the state vectors, and puts the results there
            place = {id(call): at for at, call in calls.items()}
            self.served = [place[id(call)] for call in flow.in_step]
            replaced = [place[id(call)] for call in coupling.transfer_calls if call]
            ops["function"][self.served], ops["function"][replaced] = IN_PYTHON, NO_CALL
            calls = {at: call for at, call in calls.items() if ops["function"][at] == call.address}
        own = buffers.effort, buffers.span_end
        self.copies = copies = Copies(calls.values(), vector.numbers[: self.used], buffers.tables(), own)
        ops["data_address"][list(calls)] = [copies.offset(call.data) for call in calls.values()]
        self.program = loop.program._replace(ops=ops)
        self.effort, self.span_end = (copies.offset(array.ctypes.data) // 8 for array in own)
        self._teams: list[Team] = []

    def teams(self, count: int) -> list[Team]:
        self._teams += [Team(self) for _ in range(count - len(self._teams))]
        return self._teams[:count]
