"""The step loop. A step is a list of operations, and one compiled call runs it for a whole span of steps.

At an operation that is written in Python the loop returns, and is entered again afterwards. With the JIT off every
operation is of that kind, and the same loop runs uncompiled.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device.registry import returned_error
from cosim.engine.instances import device_error
from cosim.jit import Call, Clock, compiled
from cosim.timeline import Calendar, Timeline, time_label

Link = tuple[int, int]  # source and target address
NO_CALL, IN_PYTHON = 0, -1
_POSITION, _STOP = range(2)  # in the cursor: the next operation, and the step at which the span ends
_OP_FIELDS = [("function", "i8"), ("data_address", "i8")]
_OP_FIELDS += [(name, "u4") for name in ("next", "gated", "gate", "unless", "first_link", "end_link", "end_output")]
_BY_GATE, _BY_UNLESS = 1, 2


@dataclass(eq=False)
class Op:
    """One operation of a step: copy numbers along the `links`, then make the `call` or go on at `jump`.

    It is skipped while the number at the address `gate` is 0, and while that at `unless` is not. `outputs` are the
    fields that a device's call sets, each with the link along which it is then copied. One that is NaN is an error.
    """

    call: Call | None = None
    links: Sequence[Link] = ()
    gate: int = -1
    jump: "Op | None" = None
    swappable: bool = False  # its call is set later, and may change between steps
    unless: int = -1
    outputs: Mapping[str, Link] = field(default_factory=dict)


class Program(NamedTuple):
    """The operations of a step as tables, and the calendar of the open chunk."""

    ops: Any
    links: Any
    time_s: Ints  # these four are by column
    hour: Floats
    weekday: Ints
    month: Ints


class _Job(NamedTuple):
    program: Program
    numbers: Floats
    cursor: Ints


@compiled
def begin_step(program: Program, clock: Clock) -> None:
    clock.time_s, clock.hour, clock.passes = program.time_s[clock.column], program.hour[clock.column], 0
    clock.weekday, clock.month = program.weekday[clock.column], program.month[clock.column]


@compiled
def run_step(program: Program, position: int, numbers: Floats, origin: int, clock: Clock) -> int:
    """Run a step's operations from `position` on. The addresses of the calls' data count from `origin`.

    Returns 0 at the step's end, which moves the clock on. At a call that is in Python or has raised, it returns the
    position after it. After a call that gave NaN, it returns minus that.
    """
    ops, links, place = program.ops, program.links, np.uint64(position)
    if position and not _copy_outputs(ops[position - 1], links, numbers):
        return -position
    while place < np.uint64(len(ops)):
        op = ops[place]
        place += np.uint64(1)
        if op.gated and _is_skipped(op, numbers):
            continue
        _copy(links, op.first_link, op.end_link, numbers)
        if op.function == NO_CALL:
            place = np.uint64(op.next)
        elif op.function == IN_PYTHON or not jit.call(op.function, origin + op.data_address, clock):
            return int(np.int64(place))
        elif not _copy_outputs(op, links, numbers):
            return -int(np.int64(place))
    clock.step += 1
    clock.column += 1
    return 0


@compiled
def _is_skipped(op: Any, numbers: Floats) -> bool:
    if op.gated & _BY_GATE and numbers[op.gate] == 0:
        return True
    return bool(op.gated & _BY_UNLESS and numbers[op.unless] != 0)


@compiled
def _copy(links: Any, first: int, end: int, numbers: Floats) -> None:
    for index in range(np.uint64(first), np.uint64(end)):
        numbers[links[index].target] = numbers[links[index].source]


@compiled
def _copy_outputs(op: Any, links: Any, numbers: Floats) -> bool:
    for index in range(np.uint64(op.end_link), np.uint64(op.end_output)):
        value = numbers[links[index].source]
        if value != value:
            return False
        numbers[links[index].target] = value
    return True


@compiled
def _run_span(job: _Job, clock: Clock) -> None:
    """Run steps until the cursor's stop, or until one needs Python."""
    position = job.cursor[_POSITION]
    while clock.step < job.cursor[_STOP]:
        if not position:
            begin_step(job.program, clock)
        position = run_step(job.program, position, job.numbers, 0, clock)
        if position:
            break
    job.cursor[_POSITION] = position


class StepLoop:
    """Runs a list of operations once for each step. `columns` is the most steps that a chunk can have.

    `calls` has the present call of each operation, and `place` each operation's position.
    """

    def __init__(self, ops: Iterable[Op], numbers: Floats, columns: int, timeline: Timeline) -> None:
        self.clock, self._timezone = Clock(step_h=timeline.step_h), timeline.timezone
        self._ops, self.place = _merged(list(ops))
        self.calls = [op.call for op in self._ops]
        rows, links = [], list[Link]()
        for place, op in enumerate(self._ops):
            gates = _BY_GATE * (op.gate >= 0) + _BY_UNLESS * (op.unless >= 0), max(op.gate, 0), max(op.unless, 0)
            ends = len(links), len(links) + len(op.links), len(links) + len(op.links) + len(op.outputs)
            rows.append((*_addresses(op.call), self.place[op.jump] if op.jump else place + 1, *gates, *ends))
            links += [*op.links, *op.outputs.values()]
        tables = jit.listed(_OP_FIELDS, rows), jit.listed([("source", "u4"), ("target", "u4")], links)
        time_s, weekday, month = np.zeros((3, columns), np.int64)
        self.program = Program(*tables, time_s, np.zeros(columns), weekday, month)
        self._job = _Job(self.program, numbers, np.zeros(2, np.int64))
        self._loop = jit.bind(_run_span, self._job)
        self.leaves_each_step = any(op.gate < 0 and op.call and not op.call.address for op in self._ops)
        self._enter = self._loop.on(self.clock, is_brief=self.leaves_each_step)

    def time_at(self, column: int) -> str:
        """The start of a step of the open chunk, for a message."""
        return time_label(self.program.time_s[column], self._timezone)

    def swap(self, op: Op, call: Call | None) -> None:
        """Give a swappable operation another call."""
        place = self.place[op]
        self.calls[place] = call
        self.program.ops["function"][place], self.program.ops["data_address"][place] = _addresses(call)

    def open_chunk(self, times_s: Ints, calendar: Calendar) -> None:
        job, count = self.program, len(times_s)
        job.time_s[:count], job.hour[:count] = times_s, calendar.hour
        job.weekday[:count], job.month[:count] = calendar.weekday, calendar.month
        self.clock.column = 0

    def run_until(self, stop: int) -> None:
        """Run the steps before number `stop`, which must lie within the open chunk."""
        cursor, enter, calls, clock = self._job.cursor.data, self._enter, self.calls, self.clock
        cursor[_POSITION], cursor[_STOP] = 0, stop
        while True:
            enter()
            if not (position := cursor[_POSITION]):
                return
            call: Any = calls[abs(position) - 1]
            try:
                if position < 0:
                    raise self._nan_error(self._ops[-position - 1])
                # A compiled hook that failed runs again in Python, which gives its author a traceback.
                if (returned := call.python(clock)) is not None:
                    raise returned_error(returned)
                if call.address:
                    raise RuntimeError("its compiled code raised an exception. Remove @compiled to see where")
            except Exception as error:
                if not call.owner:
                    raise
                raise device_error(call.owner, f"at {self.time_at(self.clock.column)}", error) from error

    def _nan_error(self, op: Op) -> ArithmeticError:
        key = next(key for key, (source, _) in op.outputs.items() if np.isnan(self._job.numbers[source]))
        return ArithmeticError(f"it set {key} to NaN. A dead bus's voltage is NaN: test for that first")

    def call_in_python(self, call: Call) -> None:
        """Call a device's hook outside the list of operations."""
        try:
            call.python(self.clock)
        except Exception as error:
            raise device_error(call.owner, f"at {self.time_at(self.clock.column)}", error) from error


def _merged(ops: list[Op]) -> tuple[list[Op], dict[Op, int]]:
    """Without the empty operations, and with plain copies joined to the operation after them. Also each one's place."""
    kept, places, targets, may_join = list[Op](), dict[Op, int](), {op.jump for op in ops}, False
    for op in ops:
        may_join &= op not in targets
        if op.call or op.links or op.jump or op.swappable:
            is_plain = op.gate == op.unless == -1
            if may_join and is_plain:
                op.links = [*kept.pop().links, *op.links]
            may_join = is_plain and not (op.call or op.jump or op.swappable)
            places[op] = len(kept)
            kept.append(op)
        else:
            places[op] = len(kept)
    return kept, places


def _addresses(call: Call | None) -> tuple[int, int]:
    """Those of the call's function and of its data."""
    return (call.address or IN_PYTHON, call.data) if call else (NO_CALL, 0)
