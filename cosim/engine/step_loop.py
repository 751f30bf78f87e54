"""The step loop. A step is a list of operations, and one compiled call runs it for a whole span of steps.

At an operation that is written in Python the loop returns, and is entered again afterwards. With the JIT off every
operation is of that kind, and the same loop runs uncompiled.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device.registry import returned_error
from cosim.engine.instances import device_error
from cosim.jit import Call, Clock, compiled
from cosim.timeline import Calendar, Timeline, time_label

Link = tuple[int, int]  # source and target address
_NO_CALL, _IN_PYTHON = 0, -1
_POSITION, _STOP = range(2)  # in the cursor: the next operation, and the step at which the span ends
_OP_FIELDS = [(name, "i8") for name in ("function", "data_address", "next", "gated")]
_OP_FIELDS += [(name, "u4") for name in ("gate", "first_link", "end_link")]


@dataclass(eq=False)
class Op:
    """One operation of a step: copy numbers along the `links`, then make the `call` or go on at `jump`.

    If it has a `gate`, it is skipped while the number at that address is 0.
    """

    call: Call | None = None
    links: Sequence[Link] = ()
    gate: int = -1
    jump: "Op | None" = None
    swappable: bool = False  # its call is set later, and may change between steps


class _Job(NamedTuple):
    ops: Any
    links: Any
    numbers: Floats
    cursor: Ints
    time_s: Ints  # these four are by column
    hour: Floats
    weekday: Ints
    month: Ints


@compiled
def _run_span(job: _Job, clock: Clock) -> None:
    """Run steps until the cursor's stop. It returns early at a call that is in Python, or that has raised."""
    position, numbers = job.cursor[_POSITION], job.numbers
    while clock.step < job.cursor[_STOP]:
        if position == 0:
            clock.time_s, clock.hour, clock.passes = job.time_s[clock.column], job.hour[clock.column], 0
            clock.weekday, clock.month = job.weekday[clock.column], job.month[clock.column]
        while position < len(job.ops):
            op = job.ops[position]
            position += 1
            if op.gated and numbers[op.gate] == 0:
                continue
            for index in range(op.first_link, op.end_link):
                numbers[job.links[index].target] = numbers[job.links[index].source]
            if op.function == _NO_CALL:
                position = op.next
            elif op.function == _IN_PYTHON or not jit.call(op.function, op.data_address, clock):
                job.cursor[_POSITION] = position
                return
        position = 0
        clock.step += 1
        clock.column += 1
    job.cursor[_POSITION] = 0


class StepLoop:
    """Runs a list of operations once for each step. `columns` is the most steps that a chunk can have."""

    def __init__(self, ops: Iterable[Op], numbers: Floats, columns: int, timeline: Timeline) -> None:
        self.clock, self._timezone = Clock(step_h=timeline.step_h), timeline.timezone
        kept = _merged(list(ops))
        self._place = {op: place for place, op in enumerate(kept)}
        self._calls = [op.call for op in kept]
        rows, links = [], list[Link]()
        for place, op in enumerate(kept):
            after, end_link = self._place[op.jump] if op.jump else place + 1, len(links) + len(op.links)
            rows.append((*_addresses(op.call), after, op.gate >= 0, max(op.gate, 0), len(links), end_link))
            links += op.links
        tables = jit.listed(_OP_FIELDS, rows), jit.listed([("source", "u4"), ("target", "u4")], links)
        time_s, weekday, month = np.zeros((3, columns), np.int64)
        self._job = _Job(*tables, numbers, np.zeros(2, np.int64), time_s, np.zeros(columns), weekday, month)
        self._loop = jit.bind(_run_span, self._job)
        leaves_each_step = any(op.gate < 0 and op.call and not op.call.address for op in kept)
        self._enter = self._loop.on(self.clock, is_brief=leaves_each_step)

    def time_at(self, column: int) -> str:
        """The start of a step of the open chunk, for a message."""
        return time_label(self._job.time_s[column], self._timezone)

    def swap(self, op: Op, call: Call | None) -> None:
        """Give a swappable operation another call."""
        place = self._place[op]
        self._calls[place] = call
        self._job.ops["function"][place], self._job.ops["data_address"][place] = _addresses(call)

    def open_chunk(self, times_s: Ints, calendar: Calendar) -> None:
        job, count = self._job, len(times_s)
        job.time_s[:count], job.hour[:count] = times_s, calendar.hour
        job.weekday[:count], job.month[:count] = calendar.weekday, calendar.month
        self.clock.column = 0

    def run_until(self, stop: int) -> None:
        """Run the steps before number `stop`, which must lie within the open chunk."""
        cursor, enter, calls, clock = self._job.cursor.data, self._enter, self._calls, self.clock
        cursor[_POSITION], cursor[_STOP] = 0, stop
        while True:
            enter()
            if not (position := cursor[_POSITION]):
                return
            call: Any = calls[position - 1]
            try:
                # A compiled hook that failed runs again in Python, which gives its author a traceback.
                if (returned := call.python(clock)) is not None:
                    raise returned_error(returned)
                if call.address:
                    raise RuntimeError("its compiled code raised an exception. Remove @compiled to see where")
            except Exception as error:
                if not call.owner:
                    raise
                raise device_error(call.owner, f"at {self.time_at(self.clock.column)}", error) from error

    def call_in_python(self, call: Call) -> None:
        """Call a device's hook outside the list of operations."""
        try:
            call.python(self.clock)
        except Exception as error:
            raise device_error(call.owner, f"at {self.time_at(self.clock.column)}", error) from error


def _merged(ops: list[Op]) -> list[Op]:
    """Without the empty operations, and with plain copies joined to the operation after them."""
    kept, targets = list[Op](), {op.jump for op in ops}
    for op in ops:
        if not (op.call or op.links or op.jump or op.swappable or op in targets):
            continue
        last = kept[-1] if kept else None
        only_copies = last and not (last.call or last.jump or last.swappable or last in targets)
        if last and only_copies and last.gate == op.gate == -1 and op not in targets:
            op.links = [*kept.pop().links, *op.links]
        kept.append(op)
    return kept


def _addresses(call: Call | None) -> tuple[int, int]:
    """Those of the call's function and of its data."""
    return (call.address or _IN_PYTHON, call.data) if call else (_NO_CALL, 0)
