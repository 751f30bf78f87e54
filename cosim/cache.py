"""A disk cache for what is slow to make and fully determined by its key.

An entry is written under a private name and renamed, and carries a checksum. So runs can share the cache,
a damaged entry is made again, and a cache that cannot be written is only slower.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

_CHECKSUM_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("COSIM_CACHE_DIR") or platformdirs.user_cache_dir("cosim"))


def digest(*parts: object) -> str:
    """A key from bytes, arrays and anything with a faithful `repr`."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            data = f"{part.dtype}{part.shape}".encode() + part.tobytes()
        else:
            data = part if isinstance(part, bytes) else repr(part).encode()
        hasher.update(len(data).to_bytes(8) + data)
    return hasher.hexdigest()


@functools.cache
def code_version(*sources: str) -> str:
    """A key part that changes with the code. A source is a library's name or the path of a Python file."""
    return digest(*(Path(s).read_bytes() if s.endswith(".py") else importlib.metadata.version(s) for s in sources))


def cached_bytes(kind: str, key: str, make: Callable[[], bytes]) -> bytes:
    path = folder() / kind / key
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum == _checksum(key, data):
            return data
    data = make()
    with contextlib.suppress(OSError):
        _write_whole(path, _checksum(key, data) + data)
    return data


def cached_arrays(kind: str, key: str, make: Callable[[], dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Named arrays of numbers or fixed-width text."""

    def packed() -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **make())
        return buffer.getvalue()

    with np.load(io.BytesIO(cached_bytes(kind, key, packed)), allow_pickle=False) as arrays:
        return dict(arrays)


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _write_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
