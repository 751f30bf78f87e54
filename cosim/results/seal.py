"""A checksum after the end of an HDF5 file, where readers ignore it.

HDF5 checks neither numbers nor text, and can hang on a damaged block. It cuts the seal off a file that is opened for
writing, so a file that a user has edited counts as unsealed, not as damaged.
"""

import os
import zlib
from pathlib import Path

_MARK = b"cosim-crc32:"
_SEAL_BYTES = len(_MARK) + 4
_BLOCK_BYTES = 2**18

Identity = tuple[int, ...]
_found_whole: set[Identity] = set()  # a file is opened for each signal that is read, and checked only once


def identity_of(path: Path) -> Identity:
    """It changes when the file is replaced or written to."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def seal(path: Path, size: int) -> None:
    """After the first `size` bytes, in place of whatever follows them."""
    os.truncate(path, size)
    with path.open("ab") as file:
        file.write(_seal_of(path, size))
    _found_whole.add(identity_of(path))


def is_broken(path: Path) -> bool:
    identity = identity_of(path)
    size = path.stat().st_size - _SEAL_BYTES
    if size < 0 or identity in _found_whole:
        return False
    with path.open("rb") as file:
        file.seek(size)
        stored = file.read()
    if stored.startswith(_MARK) and stored != _seal_of(path, size):
        return True
    _found_whole.add(identity)
    return False


def _seal_of(path: Path, size: int) -> bytes:
    checksum = 0
    with path.open("rb") as file:
        for start in range(0, size, _BLOCK_BYTES):
            checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, size - start)), checksum)
    return _MARK + checksum.to_bytes(4)
