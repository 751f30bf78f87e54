"""A disk cache for what is slow to make and fully determined by its key.

An entry is written under a private name and renamed, and carries a checksum. So runs can share the cache,
a damaged entry is made again, and a cache that cannot be written is only slower. An entry's time of change is
that of its last use, and the least recently used go when the cache outgrows its limit.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import json
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

from cosim.errors import InputError, InputIssue

_CHECKSUM_BYTES = 32
_LIMIT_VARIABLE, _DEFAULT_LIMIT_MB = "COSIM_CACHE_LIMIT_MB", 1000
_SLACK_SHARE = 0.1  # of the limit: what a process may write before it measures the cache again
_LONGEST_WAIT_S = 60
_OUR_NAME = re.compile(r"[0-9a-f]{64}(\.\w+\.part)?")
_room_bytes: dict[Path, float] = {}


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
    if (data := _stored(path)) is not None:
        return data
    with _turn_to_make(kind, key):
        if (data := _stored(path)) is not None:
            return data
        limit_bytes, data = _limit_bytes(), make()
        with contextlib.suppress(OSError):
            if (size := _CHECKSUM_BYTES + len(data)) <= (1 - _SLACK_SHARE) * limit_bytes:
                _write_whole(path, _checksum(key, data) + data)
            _keep_within(limit_bytes, size)
    return data


def cached_arrays(kind: str, key: str, make: Callable[[], dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Named arrays of numbers or fixed-width text.

    An entry is a line of JSON that describes the arrays, and then their bytes. numpy's own .npz takes about 0.1 ms to
    read for each array, which would be half of a short run.
    """

    def packed() -> bytes:
        arrays = {name: np.asarray(values) for name, values in make().items()}
        heads = [(name, a.dtype.str, a.shape, "F" if np.isfortran(a) else "C", a.nbytes) for name, a in arrays.items()]
        return b"".join([json.dumps(heads).encode(), b"\n", *(a.tobytes("A") for a in arrays.values())])

    entry = io.BytesIO(cached_bytes(kind, digest("JSON and bytes", key), packed))
    return {
        name: np.frombuffer(entry.read(size), dtype).reshape(shape, order=order).copy("K")
        for name, dtype, shape, order, size in json.loads(entry.readline())
    }


def _stored(path: Path) -> bytes | None:
    data = None
    with contextlib.suppress(OSError):  # a cache that is only readable still serves
        if (data := _read_whole(path)) is not None:
            os.utime(path)
    return data


def _turn_to_make(kind: str, key: str) -> contextlib.ExitStack:
    """Waits while another process compiles the same code. Without a lock, or after too long, both compile it."""
    turn = contextlib.ExitStack()
    if kind == "code":
        import filelock

        with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError too
            folder().mkdir(parents=True, exist_ok=True)
            (locks := folder() / "locks").mkdir(exist_ok=True, mode=0o700)
            turn.enter_context(filelock.FileLock(locks / key[:2], timeout=_LONGEST_WAIT_S))  # at most 256 files
    return turn


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _read_whole(path: Path) -> bytes | None:
    stored = path.read_bytes()
    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return data if checksum == _checksum(path.name, data) else None


def _write_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=f"{path.name}.", suffix=".part")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _limit_bytes() -> float:
    text = os.environ.get(_LIMIT_VARIABLE) or _DEFAULT_LIMIT_MB
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise InputError(InputIssue(f"{_LIMIT_VARIABLE} is '{text}'", "Set it to a number of megabytes, such as 500"))


def _keep_within(limit_bytes: float, written_bytes: int) -> None:
    """Remove the least recently used entries if the cache is too large. No lock: a missing entry is made again."""
    root, slack_bytes = folder(), _SLACK_SHARE * limit_bytes
    _room_bytes[root] = _room_bytes.get(root, 0) - written_bytes
    if _room_bytes[root] >= 0:
        return
    _room_bytes[root] = slack_bytes
    entries = []
    for path in root.glob("*/*"):
        with contextlib.suppress(OSError):
            if _OUR_NAME.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    excess_bytes = sum(size for _, size, _ in entries) + slack_bytes - limit_bytes
    for _, size, path in sorted(entries):
        if not excess_bytes > 0:  # NaN, if the limit is infinite
            return
        excess_bytes -= size
        with contextlib.suppress(OSError):
            # The folder may hold a user's files too. The checksum shows which are ours.
            if path.suffix == ".part" or _read_whole(path) is not None:
                path.unlink()
