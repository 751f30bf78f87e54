"""The files that a script reaches. They are found as Windows would find them, and remembered for the cache."""

import contextlib
import os
from pathlib import Path, PureWindowsPath

from cosim import cache
from cosim.errors import InputError, InputIssue
from cosim.network.model import MAX_FILE_BYTES

Request = tuple[str, str]  # a folder, relative to that of the main script where it can be, and a name as written


class ScriptFiles:
    """Finds and reads files for the script in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[Request, str] = {}  # of all that was asked for; empty where there is no such file
        self._listings: dict[Path, list[str]] = {}

    def read(self, folder: str, name: str) -> tuple[Path, bytes] | None:
        """A file's path, relative to `self.folder` where it can be, and its content. None if there is no such file."""
        self.digests[folder, name] = ""
        path = self.find(folder, name)
        try:
            if path is None or not (self.folder / path).is_file():
                return None
            if (self.folder / path).stat().st_size > MAX_FILE_BYTES:
                raise InputError(InputIssue(f"'{name}' is over {MAX_FILE_BYTES // 2**20} MB", "Split it"))
            data = (self.folder / path).read_bytes()
        except OSError as error:
            problem = f"'{name}' cannot be read: {error.strerror}"
            raise InputError(InputIssue(problem, "Check its permissions")) from None
        self.digests[folder, name] = cache.digest(str(path), data)
        return path, data

    def find(self, folder: str, name: str) -> Path | None:
        """A file or folder, in any letter case and with either kind of slash."""
        if PureWindowsPath(name).drive.startswith("\\\\"):  # Windows would sign in to that computer
            raise InputError(InputIssue(f"'{name}' is on another computer", "Copy it beside the script"))
        written = Path(folder, name.strip().replace("\\", "/"))
        path = Path(written.anchor)
        for part in written.parts[bool(written.anchor) :]:
            if not os.path.exists(self.folder / path / part):
                alike = [other for other in self._listing(path) if other.lower() == part.lower()]
                if len(alike) > 1:
                    raise InputError(InputIssue(f"'{part}' could be {' or '.join(alike)}", "Write its exact name"))
                if not alike:
                    return None
                part = alike[0]
            path /= part
        return path

    def _listing(self, path: Path) -> list[str]:
        if path not in self._listings:
            self._listings[path] = []
            with contextlib.suppress(OSError, ValueError):
                self._listings[path] = sorted(os.listdir(self.folder / path))
        return self._listings[path]
