"""The signal board: every number of a run, parameters and state included, in one array.

Compiled operations that move numbers: between the board and the trace, and into sums.
"""

import mmap
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

import numpy as np

from cosim import jit
from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest
from cosim.jit import Call, Clock, compiled

# Address space is reserved at once, so that addresses never move. Only the pages that are touched take memory.
_CAPACITY = 2**22


class StateVector:
    """An address is an index into `numbers`. An address that has a row is copied to the trace at each step."""

    def __init__(self) -> None:
        self.numbers: Floats = np.frombuffer(mmap.mmap(-1, 8 * _CAPACITY, access=mmap.ACCESS_COPY))
        self.used = 0
        self.names: dict[str, int] = {}
        self.rows: dict[int, int] = {}
        self.feeds: dict[int, Floats] = {}  # values for the whole timeline
        self.read: set[int] = set()  # by a device, within the run
        self.on_demand: Callable[[str], int | None] = lambda name: None
        self._constants: dict[float, int] = {}

    def allocate(self, initial: float = 0.0, name: str = "", length: int = 1) -> int:
        address, self.used = self.used, self.used + length
        if self.used > _CAPACITY:
            raise InputError(InputIssue(f"The devices need more than {_CAPACITY:,} numbers", "Merge some of them"))
        self.numbers[address] = initial
        if name:
            self.names[name] = address
        return address

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self.allocate(value)
        return self._constants[value]

    def row(self, address: int) -> int:
        return self.rows.setdefault(address, len(self.rows))

    def feed(self, address: int, values: Floats) -> None:
        self.feeds[address] = values
        self.row(address)

    def find(self, name: str) -> int:
        if name not in self.names:
            address = self.on_demand(name)
            if address is None:
                raise InputError(InputIssue(f"There is no signal '{name}'", self._suggestion(name)))
            self.names[name] = address
        return self.names[name]

    def find_to_read(self, name: str) -> int:
        address = self.find(name)
        self.read.add(address)
        return address

    def _suggestion(self, name: str) -> str:
        owner, _, field = name.rpartition(".")
        if fields := [known.rpartition(".")[2] for known in self.names if known.rpartition(".")[0] == owner]:
            return suggest(field, fields)
        return suggest(name, self.names)


Sums = dict[int, list[tuple[int, float]]]  # target address -> (source address, factor)


class _Transfer(NamedTuple):
    pairs: Any
    numbers: Floats
    cells: Floats  # the trace, flattened


class _Summing(NamedTuple):
    targets: Any
    terms: Any
    numbers: Floats


@compiled
def _to_vector(job: _Transfer, clock: Clock) -> None:
    cells = job.cells[clock.column :]
    for pair in job.pairs:
        job.numbers[pair.address] = cells[pair.cell]


@compiled
def _to_trace(job: _Transfer, clock: Clock) -> None:
    cells = job.cells[clock.column :]
    for pair in job.pairs:
        cells[pair.cell] = job.numbers[pair.address]


@compiled
def _add_up(job: _Summing, clock: Clock) -> None:
    for target in job.targets:
        total = 0.0
        for index in range(target.first_term, target.end_term):
            total += job.terms[index].factor * job.numbers[job.terms[index].source]
        job.numbers[target.address] = max(total, target.floor)


def to_vector(addresses: Iterable[int], vector: StateVector, trace: Floats) -> Call | None:
    return _transfer(_to_vector, list(addresses), vector, trace)


def to_trace(addresses: Iterable[int], vector: StateVector, trace: Floats) -> Call | None:
    return _transfer(_to_trace, list(addresses), vector, trace)


def add_up(sums: Sums, vector: StateVector, never_negative: Container[int] = ()) -> Call | None:
    """In the order given, so a sum may use an earlier one."""
    if not sums:
        return None
    start = np.cumsum([0, *map(len, sums.values())])
    terms = [term for listed in sums.values() for term in listed]
    job = _Summing(
        jit.rows(
            [("address", "u4"), ("first_term", "u4"), ("end_term", "u4"), ("floor", "f8")],
            *(list(sums), start[:-1], start[1:], [0 if target in never_negative else -np.inf for target in sums]),
        ),
        jit.rows([("source", "u4"), ("factor", "f8")], [term[0] for term in terms], [term[1] for term in terms]),
        vector.numbers,
    )
    return jit.bind(_add_up, job)


def _transfer(function: Any, addresses: list[int], vector: StateVector, trace: Floats) -> Call | None:
    if not addresses:
        return None
    cells = [vector.rows[address] * trace.shape[1] for address in addresses]
    pairs = jit.rows([("address", "u4"), ("cell", "u4")], addresses, cells)
    return jit.bind(function, _Transfer(pairs, vector.numbers, trace.reshape(-1)))
