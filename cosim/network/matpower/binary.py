"""Reads a MATPOWER case from a MAT-file of level 5, which MATLAB writes as versions 6 and 7.

scipy's reader is not used: it trusts the sizes in a file, so a damaged one can crash the process or use all its memory.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.errors import InputError, InputIssue
from cosim.network.model import MAX_CELLS, MAX_NESTING, MAX_UNPACKED_BYTES, check_unpacked_size

_HEADER_BYTES = 128
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 14, 15, 16, 17, 18
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _NUMERIC_CLASSES = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_ELEMENT_CELLS = 20  # what an element counts for besides its numbers
_SAVE_AGAIN = "Save the case again with save('case.mat', 'mpc', '-v7')"


def read(data: bytes) -> dict[str, Any]:
    """The case's fields by name, whether they are in a structure or saved one by one."""
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        problem = "This is not a MAT-file of version 6 or 7; 4 and 7.3 are not supported"
        raise InputError(InputIssue(problem, _SAVE_AGAIN))
    try:
        variables = dict(_MatReader(order).variables(memoryview(data)[_HEADER_BYTES:]))
    except InputError:
        raise
    except (struct.error, zlib.error, ValueError, KeyError, IndexError, OverflowError):
        raise InputError(InputIssue("The MAT-file is damaged", _SAVE_AGAIN)) from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(InputIssue(f"The file holds several cases: {', '.join(cases)}", "Name the one to use mpc"))
    return cases.get("mpc") or next(iter(cases.values()), variables)


class _MatReader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._cells = 0
        self._unpacked_bytes = 0

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, MAX_UNPACKED_BYTES + 1 - self._unpacked_bytes)
                self._unpacked_bytes += len(unpacked)
                check_unpacked_size(self._unpacked_bytes)
                [(kind, body)] = self._elements(memoryview(unpacked))
            if kind == _MATRIX:
                yield self._array(body, 0)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            self._count(_ELEMENT_CELLS)
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            if kind >> 16:  # up to four bytes share the tag
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                position += 8
                continue
            if position + 8 + size > len(data):
                raise ValueError("cut short")
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _array(self, data: memoryview, depth: int) -> tuple[str, Any]:
        """A name and a value, which is None for what no case needs: objects, functions, sparse matrices."""
        if depth > MAX_NESTING:
            raise ValueError("nested too deep")
        if not data:
            return "", np.zeros((0, 0))
        flags, dimensions, (_, label), *parts = self._elements(data)
        bits, name = int(self._numbers(*flags)[0]), bytes(label).decode("latin-1")
        array_class = bits & 0xFF
        if array_class not in (_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, *_NUMERIC_CLASSES):
            return name, None
        shape = [int(size) for size in self._numbers(*dimensions)[:MAX_NESTING]]
        if array_class == _CELL_CLASS:
            return name, [self._array(body, depth + 1)[1] for _, body in parts]
        if array_class == _STRUCT_CLASS:
            return name, self._structure(parts, depth) if math.prod(shape) == 1 else None
        if array_class == _CHAR_CLASS:
            return name, self._text(*parts[0]) if parts and shape[0] <= 1 else None
        if bits & _COMPLEX_FLAG and self._numbers(*parts[1]).any():
            return name, None
        return name, self._numbers(*parts[0]).astype(np.float64).reshape(shape, order="F")

    def _structure(self, parts: list[tuple[int, memoryview]], depth: int) -> dict[str, Any]:
        width, labels = int(self._numbers(*parts[0])[0]), parts[1][1]
        if width * len(parts[2:]) != len(labels):
            raise ValueError("names and fields differ in number")
        names = [bytes(labels[k * width : (k + 1) * width]).split(b"\0")[0] for k in range(len(parts) - 2)]
        values = [self._array(body, depth + 1)[1] for _, body in parts[2:]]
        return {name.decode("latin-1"): value for name, value in zip(names, values, strict=True)}

    def _text(self, kind: int, body: memoryview) -> str:
        ending = "le" if self._order == "<" else "be"
        encoding = {4: f"utf-16-{ending}", _UTF16: f"utf-16-{ending}", _UTF32: f"utf-32-{ending}", _UTF8: "utf-8"}
        return bytes(body).decode(encoding.get(kind, "latin-1"), errors="replace")

    def _numbers(self, kind: int, body: memoryview) -> Any:
        numbers = np.frombuffer(body, dtype=self._order + _NUMBER_TYPES[kind])
        self._count(len(numbers))
        return numbers

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError(InputIssue(f"The file holds more than {MAX_CELLS:,} numbers", "Save only the case"))
