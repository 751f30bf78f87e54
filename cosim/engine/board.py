"""The signal board: every number of a run, parameters and state included, in one array."""

import mmap
from collections.abc import Callable

import numpy as np

from cosim.arrays import Floats
from cosim.errors import Fault, InputError, suggest

# Address space is reserved at once, so that addresses never move. Only the pages that are touched take memory.
_CAPACITY = 2**22


class Board:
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
            raise InputError(Fault(f"The devices need more than {_CAPACITY:,} numbers", "Merge some of them"))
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
                raise InputError(Fault(f"There is no signal '{name}'", self._suggestion(name)))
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
