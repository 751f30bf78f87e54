"""The temporary folder from which an FMU runs."""

import contextlib
import io
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

from cosim.fmi.description import Description

_FOLDERS = weakref.WeakValueDictionary[Description, "Unpacked"]()


class Unpacked:
    """A file's content on disk. Its instances share that, and it is removed with the last of them."""

    def __init__(self, description: Description) -> None:
        import fmpy

        self.name = tempfile.mkdtemp(prefix="cosim-fmu-")
        weakref.finalize(self, _remove, self.name)
        fmpy.extract(io.BytesIO(description.content), self.name)

    @contextlib.contextmanager
    def own_modules(self) -> Iterator[None]:
        """For making an instance. An FMU that is written in Python imports its scripts by name, into this process.

        It would get any module of that name that is there already, such as that of an older version of itself.
        """
        scripts = [path.stem for path in Path(self.name, "resources").glob("*.py")]
        hidden = {name: sys.modules.pop(name) for name in scripts if name in sys.modules}
        try:
            yield
        finally:
            _forget_modules(self.name)
            sys.modules.update(hidden)


def unpacked(description: Description) -> Unpacked:
    folder = _FOLDERS[description] = _FOLDERS.get(description) or Unpacked(description)
    return folder


def _forget_modules(folder: str) -> None:
    mark = Path(folder).name  # an FMU may spell the rest of the path in its own way
    if any(mark in str(place) for place in sys.path):
        for name, module in list(sys.modules.items()):
            if mark in str(getattr(module, "__dict__", {}).get("__file__")):
                del sys.modules[name]


def _remove(folder: str) -> None:
    _forget_modules(folder)
    sys.path[:] = [place for place in sys.path if Path(folder).name not in str(place)]
    shutil.rmtree(folder, ignore_errors=True)
