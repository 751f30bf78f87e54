"""Writing a file so that an earlier one stays whole until the new one is."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from cosim.errors import Fault, InputError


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


def put_in_place(written: Path, path: Path) -> None:
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    os.replace(written, path)


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """A full disk or a missing folder is the user's to mend."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Check the folder and its free space. An earlier file of this name is unchanged"
        raise InputError(Fault(f"It cannot be written ({reason})", remedy, file=str(path))) from error
