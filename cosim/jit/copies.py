"""Copies of a set of bound kernels. Each copy has data of its own, so the copies can run side by side."""

import bisect
import ctypes
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.jit import Call, lanes

_WORD, _CACHE_LINE = 8, 64  # in bytes


class Copies:
    """Lays the data of some calls out in one block of memory, of which there can be any number.

    A block begins with `numbers`, the start of a larger array. Then come the jobs, and each array that they point at.
    Only arrays that are read-only, or that lie within one of `shared`, are not copied. `also` are copied in any case.
    """

    def __init__(
        self, calls: Iterable[Call], numbers: Floats, shared: Iterable[NDArray[Any]], also: Iterable[NDArray[Any]]
    ) -> None:
        self._calls = jobs = [call for call in calls if call.arrays]
        common, head = [_bytes_of(array) for array in shared], _bytes_of(numbers)
        spans, pointers = {(call.data, call.data + call.keep_alive.nbytes) for call in jobs}, []
        spans.update(map(_bytes_of, also))
        for call in jobs:
            for word, array in call.arrays:
                first = int(call.keep_alive[word])
                if array.size and array.flags.writeable and not any(low <= first < high for low, high in common):
                    pointers.append((call.data + _WORD * word, first))
                    if not head[0] <= first < head[1]:
                        spans.add((first, first + array.nbytes))
        self._parts: list[tuple[int, int, int]] = []  # each one's address, its offset in the block, and its size
        size = 0
        for first, end in (head, *_joined(spans)):
            offset = size + (first - size) % _CACHE_LINE if size else 0  # so that lanes stay aligned
            self._parts.append((first, offset, end - first))
            size = offset + end - first
        self._parts.sort()
        self._words = -(-size // _WORD)
        offsets = np.array([[self.offset(at), self.offset(to)] for at, to in pointers], np.int64).reshape(-1, 2)
        self._pointer_words, self._pointed_at = offsets[:, 0] // _WORD, offsets[:, 1]

    def offset(self, address: int) -> int:
        """Where the copy of what is at an address lies in a block, in bytes."""
        first, offset, size = self._parts[bisect.bisect(self._parts, (address + 1,)) - 1]
        if not first <= address < first + size:
            raise LookupError("This address is not among the copied data")
        return offset + address - first

    def blocks(self, count: int) -> Floats:
        """[copy, word]: room for some copies."""
        return lanes.table(count, self._words)

    def fill(self, blocks: Floats) -> None:
        """Let each block hold the data as it is now."""
        origin = blocks.ctypes.data
        for first, offset, size in self._parts:
            ctypes.memmove(origin + offset, first, size)
        blocks[1:] = blocks[0]
        origins = origin + blocks.strides[0] * np.arange(len(blocks))
        blocks.view(np.int64)[:, self._pointer_words] = origins[:, None] + self._pointed_at


def _bytes_of(array: NDArray[Any]) -> tuple[int, int]:
    first = array.ctypes.data
    return first, first + array.nbytes


def _joined(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Spans that overlap as one, since two views of an array must stay views of one array."""
    joined: list[tuple[int, int]] = []
    for first, end in sorted(spans):
        if joined and first < joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((first, end))
    return joined
