"""Compiled operations that move numbers: between the board and the trace, and into sums."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.engine import jit
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.jit import Call, compiled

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
def _to_board(job: _Transfer, clock: Clock) -> None:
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


def to_board(addresses: Iterable[int], board: Board, trace: Floats) -> Call | None:
    return _transfer(_to_board, list(addresses), board, trace)


def to_trace(addresses: Iterable[int], board: Board, trace: Floats) -> Call | None:
    return _transfer(_to_trace, list(addresses), board, trace)


def add_up(sums: Sums, board: Board, never_negative: Container[int] = ()) -> Call | None:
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
        board.numbers,
    )
    return jit.bind(_add_up, job)


def _transfer(function: Any, addresses: list[int], board: Board, trace: Floats) -> Call | None:
    if not addresses:
        return None
    cells = [board.rows[address] * trace.shape[1] for address in addresses]
    pairs = jit.rows([("address", "u4"), ("cell", "u4")], addresses, cells)
    return jit.bind(function, _Transfer(pairs, board.numbers, trace.reshape(-1)))
