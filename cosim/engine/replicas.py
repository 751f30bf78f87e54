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
from cosim.engine.step_loop import IN_PYTHON, Program, begin_step, run_step
from cosim.jit import Clock, compiled
from cosim.jit.copies import Copies
from cosim.network.powerflow.lockstep import NOT_WAITING, WIDTH, Lockstep, waiting_lanes

_AT_START, _RUNNING, _SOLVING, _FINISHING, _STOPPED = range(5)
_CLOCK = np.dtype(Clock)


class _Served(NamedTuple):
    """An operation that the lanes do for all replicas: the position after it, and the call's addresses."""

    position: int = 0
    function: int = 0
    data: int = 0


class _Job(NamedTuple):
    program: Program
    blocks: Floats  # [replica, word]: each begins with its state vector
    members: Any
    clocks: Any
    waiting: Any
    solve: _Served
    finish: _Served
    tolerance: int  # the word of a block that has the accuracy which the control loop asks for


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
                job.program, member.position, job.blocks[number], member.origin, job.clocks[number]
            )
            is_served = _SOLVING if at == job.solve.position else _FINISHING if at == job.finish.position else _STOPPED
            member.state = is_served if at else _AT_START
        if member.state > _RUNNING:
            wanted = min(wanted, member.state)
    if wanted == _STOPPED:
        return False
    for number in range(len(job.members)):
        member, lane = job.members[number], job.waiting[number]
        lane.column, lane.tolerance_pu = NOT_WAITING, job.blocks[number, job.tolerance]
        if member.state == wanted:
            lane.column, member.state = job.clocks[number].column, _RUNNING
    served = job.solve if wanted == _SOLVING else job.finish
    return jit.call(served.function, served.data, clock)


class Team:
    """Replicas that one thread runs. `numbers` are their state vectors, and `steps` the next step of each."""

    def __init__(self, replicas: "Replicas", lockstep: Lockstep | None) -> None:
        self.size = size = WIDTH if lockstep else 1
        self._replicas, self._lockstep, self._blocks = replicas, lockstep, replicas.copies.blocks(size)
        self._members = jit.listed(
            [(name, "i8") for name in ("origin", "position", "state", "stop")], [(0,) * 4] * size
        )
        self._members["origin"] = self._blocks.ctypes.data + self._blocks.strides[0] * np.arange(size)
        self._clocks = np.zeros(size, _CLOCK)
        self.numbers, self.steps = self._blocks[:, : replicas.used], self._clocks["step"]
        calls = (lockstep.solve, lockstep.finish) if lockstep else ()
        served = [_Served(at + 1, call.address, call.data) for at, call in zip(replicas.served, calls, strict=True)]
        solve, finish = served or [_Served()] * 2
        waiting = lockstep.waiting if lockstep else waiting_lanes()
        tables = replicas.program, self._blocks, self._members, self._clocks, waiting
        self._call = jit.bind(_run_team, _Job(*tables, solve, finish, replicas.tolerance))
        self._enter = self._call.on(Clock())

    @property
    def stopped(self) -> Any:
        return self._members["state"] == _STOPPED

    def start(self, numbers: Floats, steps: Ints) -> None:
        """Begin anew from a state vector, each replica at its step. What earlier runs have learnt is dropped."""
        clock = self._replicas.clock
        self._replicas.copies.fill(self._blocks)
        self.numbers[:], self.steps[:], self._members["position"], self._members["state"] = numbers, steps, 0, _AT_START
        self._clocks["column"], self._clocks["step_h"] = steps + clock.column - clock.step, clock.step_h
        if self._lockstep:
            self._lockstep.forget()

    def run_until(self, stops: Ints) -> None:
        """Run each replica's steps before its stop."""
        self._members["stop"] = stops
        self._enter()


class Replicas:
    """What is needed to copy a system under its present topology."""

    def __init__(self, coupling: Coupling, vector: StateVector) -> None:
        loop, buffers = coupling.loop, coupling.buffers
        self.clock, self.used, self._coupling = loop.clock, vector.used, coupling
        self.in_lanes = coupling.lockstep is not None
        self.served = [loop.place[op] for op in (coupling.solve, coupling.measure_rest) if self.in_lanes]
        calls = {at: call for at, call in enumerate(loop.calls) if call and call.address and at not in self.served}
        self.copies = copies = Copies(calls.values(), vector.numbers[: self.used], buffers.tables(), [buffers.effort])
        ops = loop.program.ops.copy()
        ops["function"][self.served] = IN_PYTHON
        ops["data_address"][list(calls)] = [copies.offset(call.data) for call in calls.values()]
        self.program = loop.program._replace(ops=ops)
        self.tolerance = copies.offset(buffers.effort["tolerance_pu"].ctypes.data) // 8
        self._teams: list[Team] = []

    def teams(self, count: int) -> list[Team]:
        lockstep = self._coupling.lockstep
        self._teams += [Team(self, lockstep() if lockstep else None) for _ in range(count - len(self._teams))]
        return self._teams[:count]
