"""Arithmetic on several steps side by side. Each step has a "lane": one element of a vector register.

Here a value in lanes is a numpy array, which is what runs with the JIT off. `compiler` gives the same functions and
operators to compiled code as explicit LLVM vectors, which suit any processor; left to the auto-vectoriser, lanes gained
little. One lane is plain scalar code, so one solver serves both the batch and the closed loop.
"""

from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.jit.kernels import compiled

WIDTH = 16
_ALIGNMENT = 8  # numbers in a cache line

Lanes = Any  # a real or complex number in each lane
Storage = Any  # a list of complex values in lanes; its type carries the width


def storage(length: int, width: int) -> Storage:
    return aligned(2 * length * width).view([("real", np.float64, (width,)), ("imag", np.float64, (width,))])


def table(rows: int, columns: int) -> Floats:
    """Zeros by [row, step], with spare columns so that a whole set of lanes can be stored at the last step.

    A row is an odd number of cache lines long, which keeps the rows in different cache sets.
    """
    stride = ((columns + WIDTH) // _ALIGNMENT + 1 | 1) * _ALIGNMENT
    return aligned(rows * stride).reshape(rows, stride)


def aligned(size: int) -> Floats:
    spare = np.zeros(size + _ALIGNMENT)
    skip = -(spare.ctypes.data // spare.itemsize) % _ALIGNMENT
    return spare[skip : skip + size]


def width(like: Storage) -> int:
    return int(like.dtype["real"].shape[0])


def get(values: Storage, index: int) -> Lanes:
    return join(values["real"][index], values["imag"][index])


def put(values: Storage, index: int, value: Lanes) -> None:
    values["real"][index], values["imag"][index] = value.real, value.imag


def load(source: Floats, row: int, column: int, like: Storage) -> Lanes:
    """The numbers of a row from `column` on, one for each lane of `like`."""
    return source[row, column : column + width(like)].copy()


def store(target: Floats, row: int, column: int, value: Lanes) -> None:
    target[row, column : column + len(value)] = value


def spread(number: float | complex, like: Storage) -> Lanes:
    """The same number in each lane."""
    return np.full(width(like), number)


def numbered(like: Storage) -> Lanes:
    """Each lane's own number: 0, 1, 2, ..."""
    return np.arange(float(width(like)))


def join(real: Lanes, imag: Lanes) -> Lanes:
    return real + 1j * imag


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def pick(low: Lanes, high: Lanes, if_less: Lanes, otherwise: Lanes) -> Lanes:
    """`if_less` where low < high; `otherwise` elsewhere, and where either is NaN."""
    return np.where(low < high, if_less, otherwise)


def any_less(low: Lanes, high: Lanes) -> bool:
    return bool(np.any(low < high))


def total(value: Lanes) -> float:
    """The sum over the lanes."""
    return float(value.sum())


def first(value: Lanes) -> complex:
    return complex(value[0])


@compiled
def square(z: Lanes) -> Lanes:
    return z.real * z.real + z.imag * z.imag


@compiled
def times_conjugate(a: Lanes, b: Lanes) -> Lanes:
    return join(a.real * b.real + a.imag * b.imag, a.imag * b.real - a.real * b.imag)


@compiled
def plus_product(total: Lanes, a: Lanes, b: complex) -> Lanes:
    """total + a b, in the order that makes four fused multiply-adds."""
    return join(total.real + a.real * b.real - a.imag * b.imag, total.imag + a.real * b.imag + a.imag * b.real)


@compiled
def larger(value: Lanes, other: Lanes) -> Lanes:
    """The larger of the two in each lane, or `value` where `other` is NaN."""
    return pick(value, other, other, value)
