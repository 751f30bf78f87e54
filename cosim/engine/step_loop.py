"""The step loop. A step is a list of operations, and one compiled call runs it for a whole span of steps.

At an operation that is written in Python the loop returns, and is entered again afterwards. With the JIT off every
operation is of that kind, and the same loop runs uncompiled.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats, Ints
from cosim.device.registry import returned_error
from cosim.jit import Call, Clock, compiled
from cosim.timeline import Calendar

Link = tuple[int, int]  # source and target address
_NO_CALL, _IN_PYTHON = 0, -1
_POSITION, _STOP = range(2)


@dataclass(eq=False)
class Op:
    """Unless the number at `gate` is 0: copy along the links, then make the call or jump."""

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
    def __init__(
        self, ops: Iterable[Op], numbers: Floats, columns: int, blame: Callable[[str, Exception], Exception]
    ) -> None:
        """`blame` turns an exception in a device's hook into the error to raise."""
        self.clock, self._blame = Clock(), blame
        listed = list(ops)
        targets = {op.jump for op in listed}
        kept = _merged(listed, targets)
        self._place = {op: place for place, op in enumerate(kept)}
        self._calls = [op.call for op in kept]
        links = np.array([link for op in kept for link in op.links], np.int64).reshape(-1, 2)
        link_start = np.cumsum([0, *(len(op.links) for op in kept)])
        table = jit.rows(
            [(name, "i8") for name in ("function", "data_address", "next", "gated")]
            + [(name, "u4") for name in ("gate", "first_link", "end_link")],
            [_address(op.call) for op in kept],
            [op.call.data if op.call else 0 for op in kept],
            [self._place[op.jump] if op.jump else place + 1 for place, op in enumerate(kept)],
            [op.gate >= 0 for op in kept],
            [max(op.gate, 0) for op in kept],
            link_start[:-1],
            link_start[1:],
        )
        time_s, weekday, month = np.zeros((3, columns), np.int64)
        link_table = jit.rows([("source", "u4"), ("target", "u4")], *links.T)
        cursor = np.zeros(2, np.int64)
        self._job = _Job(table, link_table, numbers, cursor, time_s, np.zeros(columns), weekday, month)
        self._loop = jit.bind(_run_span, self._job)
        self._enter = self._loop.on(self.clock, is_brief=any(_runs_each_step_in_python(op) for op in kept))

    def swap(self, op: Op, call: Call | None) -> None:
        place = self._place[op]
        self._calls[place] = call
        self._job.ops["function"][place], self._job.ops["data_address"][place] = (
            _address(call),
            call.data if call else 0,
        )

    def open_chunk(self, times_s: Ints, calendar: Calendar) -> None:
        job, count = self._job, len(times_s)
        job.time_s[:count], job.hour[:count] = times_s, calendar.hour
        job.weekday[:count], job.month[:count] = calendar.weekday, calendar.month
        self.clock.column = 0

    def run_until(self, stop: int) -> None:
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
                raise self._blame(call.owner, error) from error

    def call_in_python(self, call: Call) -> None:
        """A device's hook, out of turn."""
        try:
            call.python(self.clock)
        except Exception as error:
            raise self._blame(call.owner, error) from error


def _merged(ops: list[Op], targets: set[Op | None]) -> list[Op]:
    """Without the empty operations, and with plain copies joined to the operation after them."""
    kept: list[Op] = []
    for op in ops:
        if not (op.call or op.links or op.jump or op.swappable or op in targets):
            continue
        last = kept[-1] if kept else None
        only_copies = last and not (last.call or last.jump or last.swappable or last in targets)
        if last and only_copies and last.gate == op.gate == -1 and op not in targets:
            op.links = [*kept.pop().links, *op.links]
        kept.append(op)
    return kept


def _runs_each_step_in_python(op: Op) -> bool:
    return op.gate < 0 and _address(op.call) == _IN_PYTHON


def _address(call: Call | None) -> int:
    return _NO_CALL if call is None else call.address or _IN_PYTHON
