"""Writing output files safely: where they may go, replacing an earlier one only by a whole one, and a checksum.

HDF5 checks neither numbers nor text, and can hang on a damaged block. So a result file gets a seal: a checksum after
its end, where readers ignore it. HDF5 cuts the seal off a file that is opened for writing, so a file that a user has
edited counts as unsealed, not as damaged.
"""

import contextlib
import errno
import io
import os
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.errors import InputError, InputIssue

if TYPE_CHECKING:
    import h5py

RESULT_SUFFIXES = (".h5", ".hdf5")
_SPELLINGS = {".h5": RESULT_SUFFIXES, ".html": (".html", ".htm")}
_PAUSES_S = (0.05, 0.2, 0.75, 2.0)
_MARK = b"cosim-crc32:"
_SEAL_BYTES = len(_MARK) + 4
_BLOCK_BYTES = 2**18

Identity = tuple[int, ...]
_found_whole: set[Identity] = set()  # a file is opened for each signal that is read, and checked only once


def output_path(output: str | os.PathLike[str], name: str, suffix: str = ".h5") -> Path:
    """The file that `output` stands for. A place that cannot be written is refused here, before the work starts.

    A folder stands for `name` + `suffix` within it. The name must end in `suffix`, since a file with another ending
    may well be an input. Only a results file that does not exist yet may have any name.
    """
    path = Path(os.path.expanduser(output))
    if os.path.isdir(path):
        path /= name + suffix
    exists, remedy = os.path.exists(path), f"End its name in {suffix}, or name a folder that exists"
    if path.suffix.lower() not in _SPELLINGS.get(suffix, (suffix,)) and (exists or suffix != ".h5"):
        problem = "This file would be replaced" if exists else "The output cannot have this name"
        raise InputError(InputIssue(problem, remedy, str(path)))
    if not os.path.isdir(path.parent):
        raise InputError(InputIssue(f"There is no folder {path.parent}", "Make it, or choose another", str(path)))
    if exists and not os.path.isfile(path):
        raise InputError(InputIssue("This is not a plain file", "Choose another name", str(path)))
    if not os.access(path.parent, os.W_OK):
        raise InputError(InputIssue("The folder cannot be written", "Choose another", str(path)))
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends well."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with writing_to(path):
            temporary.touch()
            yield temporary
            put_in_place(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "replace"))


@contextlib.contextmanager
def replacing_hdf5(path: Path) -> Iterator["h5py.File"]:
    """An HDF5 file that is built in memory, because the HDF5 library can crash after a failed write to disk."""
    import h5py

    image = io.BytesIO()
    with replacing(path) as temporary:
        with h5py.File(image, "w", track_order=True) as file:
            yield file
        seal(temporary, temporary.write_bytes(image.getbuffer()))


def reserve(path: Path, size: int) -> None:
    """Make sure that a file can grow to `size` bytes, so that a full disk shows here and not within HDF5."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        elif shutil.disk_usage(path.parent).free < size - file.tell():
            raise OSError(errno.ENOSPC, "no space")


def put_in_place(written: Path, path: Path) -> None:
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    # Windows refuses while either file is open elsewhere, as a new one briefly is in a virus scanner.
    for pause_s in _PAUSES_S:
        with contextlib.suppress(PermissionError):
            os.replace(written, path)
            return
        time.sleep(pause_s)
    os.replace(written, path)


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn an `OSError`, such as that of a full disk, into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        is_refused = isinstance(error, PermissionError)
        cause = "permissions, and close any program that has the file open" if is_refused else "free space"
        remedy = f"Check the folder and its {cause}. An earlier file of this name is unchanged"
        raise InputError(InputIssue(f"It cannot be written ({reason})", remedy, file=str(path))) from error


def identity_of(path: Path) -> Identity:
    """A value that changes when the file is replaced or written to."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def seal(path: Path, size: int) -> None:
    """Cut the file to `size` bytes, and append their checksum."""
    os.truncate(path, size)
    with path.open("ab") as file:
        file.write(_seal_of(path, size))
    _found_whole.add(identity_of(path))


def is_broken(path: Path) -> bool:
    """Whether the file has a seal that does not match its content."""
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
