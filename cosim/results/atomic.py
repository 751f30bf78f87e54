"""Writing a file so that an earlier one stays whole until the new one is."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.errors import Fault, InputError
from cosim.results.seal import seal

if TYPE_CHECKING:
    import h5py

RESULT_SUFFIXES = (".h5", ".hdf5")
_PAUSES_S = (0.05, 0.2, 0.75, 2.0)


def check_result_path(output: str | os.PathLike[str] | None) -> None:
    """Before the work starts. A file with another ending may well be an input."""
    if output is None:
        return
    path = Path(output)
    if path.is_dir():
        raise InputError(Fault("This is a folder", "Name a file for the results", file=str(path)))
    if path.exists() and path.suffix.lower() not in RESULT_SUFFIXES:
        raise InputError(Fault("This file would be replaced", "End the output's name in .h5", file=str(path)))
    if not path.parent.is_dir():
        raise InputError(Fault(f"There is no folder {path.parent}", "Make it, or choose another", file=str(path)))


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
    """Built in memory and then written, because the HDF5 library can crash after a write that failed."""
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
    """A full disk or a missing folder is the user's to mend."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        is_refused = isinstance(error, PermissionError)
        cause = "permissions, and close any program that has the file open" if is_refused else "free space"
        remedy = f"Check the folder and its {cause}. An earlier file of this name is unchanged"
        raise InputError(Fault(f"It cannot be written ({reason})", remedy, file=str(path))) from error
