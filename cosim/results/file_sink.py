"""Writes a run's chunks to a file in a folder beside the result, which takes the result's place once it is whole."""

import contextlib
import os
import platform
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import filelock
import h5py
import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.notes import Note
from cosim.results import run_file
from cosim.results.atomic import put_in_place, reserve, writing_to
from cosim.results.element_tables import Tables
from cosim.results.layout import Recorded
from cosim.results.results import Results
from cosim.results.seal import seal

_STRUCTURE_BYTES = 8192  # ample for what HDF5 keeps about one dataset
_ROWS_AT_ONCE = 256


class FileSink:
    def __init__(self, path: Path, recorded: dict[str, Recorded]) -> None:
        self._path, self._recorded = path, recorded
        self.folder = path.with_name(f"{path.name}.partial")
        self.checkpoint = self.folder / "checkpoint.npz"
        self._unfinished = self.folder / "results.h5"
        self._lock = filelock.FileLock(self.folder / "lock", blocking=False)
        self._file: h5py.File | None = None

    def __enter__(self) -> "FileSink":
        with writing_to(self._path):
            self.folder.mkdir(exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                fault = Fault("Another run is writing this file", "Wait, or choose another name", file=str(self._path))
                raise InputError(fault) from None
        return self

    def __exit__(self, *failure: object) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # the error that ended the run is the one to report
            if self._file:
                self._file.close()
        if self.checkpoint.exists():
            self._lock.release()
        else:
            self._remove_folder()

    def begin(self, attributes: Mapping[str, Any], steps: int) -> None:
        with writing_to(self._path):
            self.checkpoint.unlink(missing_ok=True)
            numbers = steps * (1 + sum(i.elements or 1 for i in self._recorded.values() if i.chunk is not None))
            size = (
                8 * numbers
                + _STRUCTURE_BYTES * (len(self._recorded) + 64)
                + sum(map(len, map(str, attributes.values())))
            )
            reserve(self._unfinished, size)
            self._file = h5py.File(self._unfinished, "w", locking=False)
            reserve(self._unfinished, size)  # opening has emptied it
            shapes = {name: (item.path, item.elements) for name, item in self._recorded.items()}
            run_file.lay_out(self._file, attributes, steps, shapes)
            self._find_datasets(self._file)

    def reopen(self) -> bool:
        """Go on in the file that an interrupted run left. False if it is of no use."""
        try:
            self._file = h5py.File(self._unfinished, "r+", locking=False)
            self._find_datasets(self._file)
        except (OSError, KeyError, RuntimeError):
            if self._file:
                self._file.close()
            return False
        return True

    def write(self, first: int, times_s: NDArray[np.int64]) -> None:
        count = len(times_s)
        with writing_to(self._path):
            self._time[first : first + count] = times_s
            for dataset, chunk in self._datasets:
                dataset[first : first + count] = _by_step(chunk[..., :count], dataset.dtype)

    def make_durable(self) -> None:
        """Before a checkpoint claims that the steps so far are in the file."""
        with writing_to(self._path):
            self._time.file.flush()
            os.fsync(self._time.file.id.get_vfd_handle())

    def finish(self, summary: dict[str, float], elements: Callable[[], Tables], notes: list[Note]) -> Results:
        tables = elements()
        with writing_to(self._path):
            self._time.file.flush()
            more = sum(4 * values.nbytes + _STRUCTURE_BYTES for values in tables.values()) + 256 * len(summary)
            more += sum(_STRUCTURE_BYTES + 12 * len(note) for note in notes)
            reserve(self._unfinished, self._time.file.id.get_filesize() + more)
            self.checkpoint.unlink(missing_ok=True)  # from here on the file's structure changes
            with self._time.file as file:
                run_file.complete(file, summary, tables, notes)
                size = file.id.get_filesize()
            seal(self._unfinished, size)
            put_in_place(self._unfinished, self._path)
        return run_file.open_results(self._path)

    def _remove_folder(self) -> None:
        """Under the lock, or it could take the files of the next run. Windows keeps a file while it is open, so there
        the lock's own file goes afterwards, unless the next run has opened it by then."""
        lock_file = Path(self._lock.lock_file)
        shutil.rmtree(self.folder, ignore_errors=True)
        self._lock.release()
        if platform.system() == "Windows":
            with contextlib.suppress(OSError):
                lock_file.unlink(missing_ok=True)
                self.folder.rmdir()

    def _find_datasets(self, file: h5py.File) -> None:
        self._time = file["time"]
        self._datasets = [(file[item.path], item.chunk) for item in self._recorded.values() if item.chunk is not None]


def _by_step(chunk: Floats, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Transposed a few rows at a time, which stay in the processor's cache: a third of the time on a large grid."""
    if chunk.ndim == 1:
        return chunk.astype(dtype)
    turned = np.empty(chunk.shape[::-1], dtype)
    for first in range(0, len(chunk), _ROWS_AT_ONCE):
        turned[:, first : first + _ROWS_AT_ONCE] = chunk[first : first + _ROWS_AT_ONCE].T
    return turned
