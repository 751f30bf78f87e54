"""A run's HDF5 file: written chunk by chunk or at once, and read when a signal is asked for."""

import contextlib
import json
import os
import platform
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import filelock
import h5py
import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue
from cosim.formatting import unit_of
from cosim.notes import Note, as_records, from_records
from cosim.results.breaches import notes_on
from cosim.results.files import identity_of, put_in_place, reserve, seal, writing_to
from cosim.results.layout import LOADINGS, STATUS, Recorded, RunParts, SignalStore, Tables
from cosim.results.study_file import groups_in, is_column, reading

_NOTES = "coded_notes"
_TIME_UNITS = "seconds since 1970-01-01 00:00:00 UTC"
_STRUCTURE_BYTES = 8192  # ample for what HDF5 keeps about one dataset
_ROWS_AT_ONCE = 256


def _lay_out(
    group: h5py.Group, attributes: Mapping[str, Any], steps: int, shapes: Mapping[str, tuple[str, int | None]]
) -> None:
    """Create the empty datasets of a run. `shapes` gives each signal's path and, for a table, its width.

    Datasets are contiguous, so writing a chunk changes none of the file's own structure, and a run that is killed can
    go on in the same file.
    """
    group.attrs.update(attributes, complete=0)
    time = group.create_dataset("time", (steps,), np.int64)
    time.attrs["units"] = _TIME_UNITS
    time.make_scale("time")
    for name, (path, width) in shapes.items():
        shape = (steps,) if width is None else (steps, width)
        unwritten = (
            {} if name == STATUS else {"fillvalue": np.nan, "fill_time": "ifset" if name in LOADINGS else "never"}
        )
        dataset = group.create_dataset(path, shape, np.int8 if name == STATUS else np.float64, **unwritten)
        dataset.attrs.update(units=unit_of(name), signal=name)
        dataset.dims[0].attach_scale(time)


def _complete(
    group: h5py.Group, summary: Mapping[str, float], elements: Mapping[str, NDArray[Any]], notes: Iterable[Note]
) -> None:
    """Add what is known only at the end of a run, and mark the group as complete."""
    for path, values in elements.items():
        data = values.astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values
        group.create_dataset(path, data=data).attrs["units"] = unit_of(path.replace("/", "."))
    for path in (path for path in elements if path.endswith("/id") or path == "bill/month"):
        ids = group[path]
        ids.make_scale(path.rpartition("/")[2])
        for item in ids.parent.values():
            if isinstance(item, h5py.Dataset) and item != ids:
                item.dims[item.ndim - 1].attach_scale(ids)
    group.create_group("summary", track_order=True).attrs.update(summary)
    group.attrs[_NOTES] = json.dumps(as_records(notes))
    group.file.flush()
    group.attrs["complete"] = 1


class _Run(Protocol):
    summary: dict[str, float]
    store: SignalStore
    notes: list[Note]


def write_results(group: h5py.Group, results: _Run) -> None:
    """A whole run, at the root of a file or in a group of a study's."""
    store = results.store
    values = {name: store.read(path) for name, path in store.paths.items()}
    shapes = {name: (store.paths[name], v.shape[1] if v.ndim > 1 else None) for name, v in values.items()}
    times_s = store.read("time")
    _lay_out(group, store.attributes(), len(times_s), shapes)
    group["time"][:] = times_s
    for name, array in values.items():
        group[store.paths[name]][...] = array
    _complete(group, results.summary, {path: store.read(path) for path in store.fixed if path != "time"}, results.notes)


def read_run(path: str | os.PathLike[str], run: str | None = None) -> RunParts:
    """`run` names one within a study's file."""
    with reading(path) as file:
        kind, runs = file.attrs["kind"], runs_in(file)
        if run is not None and run not in runs:
            remedy = f"It has {', '.join(runs)}" if runs else "This file has none to choose from"
            raise InputError(InputIssue(f"There is no run '{run}'", remedy, str(path)))
        if run is None and kind not in ("run", "schedule"):
            remedy = f"Name one of its runs: {', '.join(runs)}" if runs else "Look at it with `cosim report`"
            raise InputError(InputIssue(f"This is a result of `cosim {kind}`, not of one run", remedy, str(path)))
        group = file["/" if run is None else runs[run]]
        stored = group["summary"].attrs.items()  # among which may be a user's remarks
        summary: dict[str, Any] = {
            key: value.item() for key, value in stored if isinstance(value, np.number | np.bool_)
        }
        if summary["steps"] != len(group["time"]):
            raise ValueError("its summary does not fit its steps")
        return RunParts(
            summary, _FileStore(Path(path).absolute(), group), group.attrs["timezone"], _notes_in(group, summary)
        )


def _notes_in(group: h5py.Group, summary: Mapping[str, float]) -> list[Note]:
    if _NOTES in group.attrs:
        return from_records(json.loads(group.attrs[_NOTES]))
    readings = json.loads(group.attrs["readings"])  # all that an older file says of its inputs
    notes = [Note("input", text, place=f"series.{name}") for name, own in readings.items() for text in own["warnings"]]
    with contextlib.suppress(ValueError, TypeError):  # a user may have written a remark of their own there
        notes += [Note("input", text, place="network") for text in json.loads(group.attrs["notes"])]
    return notes + notes_on(summary)


def runs_in(file: h5py.File) -> dict[str, str]:
    """By name, the groups of a study's file that hold a run each."""
    if file.attrs["kind"] == "compare":
        count = sum(name.isdecimal() for name in groups_in(file, "runs"))
        groups = [f"runs/{number}" for number in range(count)]
        return {file[group].attrs["case"]: group for group in groups}
    return {name: name for name in ("baseline", "own_rules") if name in file and "format" in file[name].attrs}


def _lies_at(signal: object, path: str) -> bool:
    """Whether `path` is where cosim puts this signal. A user's copy elsewhere carries its name too."""
    return isinstance(signal, str) and signal == ".".join(path.split("/")[-2:]).replace("%2F", "/").replace("%25", "%")


class _FileStore:
    """A run's arrays in a file. It is open only while it is read, so that a later run may replace it."""

    def __init__(self, path: Path, group: h5py.Group) -> None:
        self._path, self._group, self._attributes = path, group.name, dict(group.attrs)
        self._identity = identity_of(path)
        self.paths: dict[str, str] = {}
        self.fixed = ["time"]

        def take(inner: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and "signal" in item.attrs:
                if _lies_at(signal := item.attrs["signal"], f"{top}/{inner}"):
                    self.paths[signal] = f"{top}/{inner}"
            elif is_column(item):
                self.fixed.append(f"{top}/{inner}")

        for top in ("network", "components", "controllers", "bill"):
            if top in group:
                group[top].visititems(take)

    def attributes(self) -> Mapping[str, Any]:
        return self._attributes

    def read(self, path: str, selection: Any = ()) -> NDArray[Any]:
        with reading(self._path) as file:
            if identity_of(self._path) != self._identity:
                remedy = "Open it again, or give each run a file of its own"
                raise InputError(
                    InputIssue("The file has been replaced since it was opened", remedy, file=str(self._path))
                )
            dataset = file[self._group][path]
            return np.asarray((dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[selection])


class FileSink:
    """Writes a run's chunks to a file in the folder NAME.partial. Once whole, that file takes the result's place."""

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
                issue = InputIssue(
                    "Another run is writing this file", "Wait, or choose another name", file=str(self._path)
                )
                raise InputError(issue) from None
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
            _lay_out(self._file, attributes, steps, shapes)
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

    def finish(
        self, summary: dict[str, float], elements: Callable[[], Tables], own: Tables, notes: list[Note]
    ) -> RunParts:
        tables = elements() | own
        with writing_to(self._path):
            self._time.file.flush()
            more = sum(4 * values.nbytes + _STRUCTURE_BYTES for values in tables.values()) + 256 * len(summary)
            more += sum(_STRUCTURE_BYTES + 12 * len(note) for note in notes)
            reserve(self._unfinished, self._time.file.id.get_filesize() + more)
            self.checkpoint.unlink(missing_ok=True)  # from here on the file's structure changes
            with self._time.file as file:
                _complete(file, summary, tables, notes)
                size = file.id.get_filesize()
            seal(self._unfinished, size)
            put_in_place(self._unfinished, self._path)
        return read_run(self._path)

    def _remove_folder(self) -> None:
        """Remove the folder while holding the lock, or the files of the next run could go with it.

        Windows keeps an open file, so there the lock's own file goes afterwards, unless the next run has opened it.
        """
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
