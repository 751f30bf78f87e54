"""The state vector: one array with every number of a run, be it a parameter, a state or a signal.

The compiled operations here move its numbers: to and from the trace, and into weighted sums.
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

Sums = dict[int, list[tuple[int, float]]]  # target address -> (source address, factor)


class StateVector:
    """An address is an index into `numbers`. An address that has a row is copied to the trace at each step."""

    def __init__(self) -> None:
        self.numbers: Floats = np.frombuffer(mmap.mmap(-1, 8 * _CAPACITY, access=mmap.ACCESS_COPY))
        self.used = 0
        self.names: dict[str, int] = {}
        self.rows: dict[int, int] = {}  # address -> its row in the trace
        self.feeds: dict[int, Floats] = {}  # values for the whole timeline
        self.apart: dict[int, int] = {}  # see `keep_apart`
        self.read: set[int] = set()  # the addresses that a device reads during the run
        self.on_demand: Callable[[str], int | None] = lambda name: None  # makes a signal that is not yet in `names`
        self._constants: dict[float, int] = {}

    def allocate(self, initial: float = 0.0, name: str = "", length: int = 1) -> int:
        """Reserve `length` numbers, and return the address of the first. That one starts at `initial`, others at 0."""
        address, self.used = self.used, self.used + length
        if self.used > _CAPACITY:
            raise InputError(InputIssue(f"The devices need more than {_CAPACITY:,} numbers", "Merge some of them"))
        self.numbers[address] = initial
        if name:
            self.names[name] = address
        return address

    def constant(self, value: float) -> int:
        """The address of a number that always has this value."""
        if value not in self._constants:
            self._constants[value] = self.allocate(value)
        return self._constants[value]

    def row(self, address: int) -> int:
        """The address's row in the trace. It gets one if it has none."""
        return self.rows.setdefault(address, len(self.rows))

    def feed(self, address: int, values: Floats) -> None:
        """Let the address follow a series, which has a value for each step of the timeline."""
        self.feeds[address] = values
        self.row(address)

    def keep_apart(self, address: int) -> None:
        """Keep a feed's values in the row of a spare address, so that recording the signal does not write over them.

        A hook may change a signal that is fed, and a step may be run more than once.
        """
        self.apart[address] = self.allocate()
        self.row(self.apart[address])

    def row_of_feed(self, address: int) -> int:
        return self.rows[self.apart.get(address, address)]

    def find(self, name: str) -> int:
        """The address of a signal. Raises InputError if there is no such signal."""
        if name not in self.names:
            address = self.on_demand(name)
            if address is None:
                raise InputError(InputIssue(f"There is no signal '{name}'", self._suggestion(name)))
            self.names[name] = address
        return self.names[name]

    def find_to_read(self, name: str) -> int:
        """Like `find`, for a device's input. If that is a result of the power flow, each step is solved at once."""
        address = self.find(name)
        self.read.add(address)
        return address

    def _suggestion(self, name: str) -> str:
        owner, _, field = name.rpartition(".")
        if fields := [known.rpartition(".")[2] for known in self.names if known.rpartition(".")[0] == owner]:
            return suggest(field, fields)
        return suggest(name, self.names)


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
    """A call that copies the current step's column of the trace to these addresses. None if there are none."""
    return _transfer(_to_vector, list(addresses), vector.rows.__getitem__, vector, trace)


def from_feeds(vector: StateVector, trace: Floats) -> Call | None:
    """A call that gives each feed's address its value in the current step. None if there are none."""
    return _transfer(_to_vector, list(vector.feeds), vector.row_of_feed, vector, trace)


def to_trace(addresses: Iterable[int], vector: StateVector, trace: Floats) -> Call | None:
    """A call that copies these addresses to the current step's column of the trace. None if there are none."""
    return _transfer(_to_trace, list(addresses), vector.rows.__getitem__, vector, trace)


def add_up(sums: Sums, vector: StateVector, never_negative: Container[int] = ()) -> Call | None:
    """A call that computes the sums in the order given, so a sum may use an earlier one. None if there are none."""
    if not sums:
        return None
    targets, terms = [], list[tuple[int, float]]()
    for address, own in sums.items():
        targets.append((address, len(terms), len(terms) + len(own), 0 if address in never_negative else -np.inf))
        terms += own
    table = jit.listed([("address", "u4"), ("first_term", "u4"), ("end_term", "u4"), ("floor", "f8")], targets)
    factors = jit.listed([("source", "u4"), ("factor", "f8")], terms)
    return jit.bind(_add_up, _Summing(jit.fixed(table), jit.fixed(factors), vector.numbers))


def _transfer(
    function: Any, addresses: list[int], row_of: Callable[[int], int], vector: StateVector, trace: Floats
) -> Call | None:
    if not addresses:
        return None
    cells = [row_of(address) * trace.shape[1] for address in addresses]
    pairs = jit.rows([("address", "u4"), ("cell", "u4")], addresses, cells)
    return jit.bind(function, _Transfer(jit.fixed(pairs), vector.numbers, trace.reshape(-1)))
