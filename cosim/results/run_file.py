"""A run's HDF5 file: written chunk by chunk, and read when asked."""

import contextlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cosim.engine.fields import unit_of
from cosim.errors import Fault, InputError
from cosim.notes import Note, as_records, from_records
from cosim.results.atomic import check_result_path, replacing_hdf5
from cosim.results.breaches import notes_on
from cosim.results.layout import STATUS, TABLES
from cosim.results.results import Results
from cosim.results.seal import identity_of
from cosim.results.study_file import groups_in, is_column, reading

_NOTES = "coded_notes"
_TIME_UNITS = "seconds since 1970-01-01 00:00:00 UTC"


def lay_out(
    group: h5py.Group, attributes: Mapping[str, Any], steps: int, shapes: Mapping[str, tuple[str, int | None]]
) -> None:
    """`shapes` gives each signal's path and, for a table, its width. Datasets are contiguous, so that writing a chunk
    changes none of the file's own structure, and a run that is killed can go on in the same file."""
    group.attrs.update(attributes, complete=0)
    time = group.create_dataset("time", (steps,), np.int64)
    time.attrs["units"] = _TIME_UNITS
    time.make_scale("time")
    for name, (path, width) in shapes.items():
        shape = (steps,) if width is None else (steps, width)
        unwritten = (
            {} if name == STATUS else {"fillvalue": np.nan, "fill_time": "ifset" if name in TABLES[1:] else "never"}
        )
        dataset = group.create_dataset(path, shape, np.int8 if name == STATUS else np.float64, **unwritten)
        dataset.attrs.update(units=unit_of(name), signal=name)
        dataset.dims[0].attach_scale(time)


def complete(
    group: h5py.Group, summary: Mapping[str, float], elements: Mapping[str, NDArray[Any]], notes: Iterable[Note]
) -> None:
    for path, values in elements.items():
        data = values.astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values
        group.create_dataset(path, data=data).attrs["units"] = unit_of(path.replace("/", "."))
    for path in (path for path in elements if path.endswith("/id")):
        ids = group[path]
        ids.make_scale("id")
        for item in ids.parent.values():
            if isinstance(item, h5py.Dataset) and item != ids:
                item.dims[item.ndim - 1].attach_scale(ids)
    group.create_group("summary", track_order=True).attrs.update(summary)
    group.attrs[_NOTES] = json.dumps(as_records(notes))
    group.file.flush()
    group.attrs["complete"] = 1


def write_results(group: h5py.Group, results: Results) -> None:
    """A whole run, at the root of a file or in a group of a study's."""
    store = results.store
    values = {name: store.read(path) for name, path in store.paths.items()}
    shapes = {name: (store.paths[name], v.shape[1] if v.ndim > 1 else None) for name, v in values.items()}
    lay_out(group, store.attributes(), len(results.index), shapes)
    group["time"][:] = store.read("time")
    for name, array in values.items():
        group[store.paths[name]][...] = array
    complete(group, results.summary, {path: store.read(path) for path in store.fixed if path != "time"}, results.notes)


def save(results: Results, path: Path) -> None:
    check_result_path(path)
    with replacing_hdf5(path) as file:
        write_results(file, results)


def open_results(path: str | os.PathLike[str], *, run: str | None = None) -> Results:
    """The results of a run, from its file.

    `run` names one within a study's file: a case of a comparison, or `baseline` or `own_rules` of a schedule.
    """
    with reading(path) as file:
        kind, runs = file.attrs["kind"], runs_in(file)
        if run is not None and run not in runs:
            remedy = f"It has {', '.join(runs)}" if runs else "This file has none to choose from"
            raise InputError(Fault(f"There is no run '{run}'", remedy, str(path)))
        if run is None and kind not in ("run", "schedule"):
            remedy = f"Name one of its runs: {', '.join(runs)}" if runs else "Look at it with `cosim report`"
            raise InputError(Fault(f"This is a result of `cosim {kind}`, not of one run", remedy, str(path)))
        group = file["/" if run is None else runs[run]]
        stored = group["summary"].attrs.items()  # among which may be a user's remarks
        summary: dict[str, Any] = {
            key: value.item() for key, value in stored if isinstance(value, np.number | np.bool_)
        }
        if summary["steps"] != len(group["time"]):
            raise ValueError("its summary does not fit its steps")
        return Results(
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
    """A user's copy of a signal carries its name too, and must not be read in its place."""
    return isinstance(signal, str) and signal == ".".join(path.split("/")[-2:]).replace("%2F", "/").replace("%25", "%")


class _FileStore:
    """The file is open only while it is read, so that a later run may replace it."""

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

        for top in ("network", "components", "controllers"):
            if top in group:
                group[top].visititems(take)

    def attributes(self) -> Mapping[str, Any]:
        return self._attributes

    def read(self, path: str, selection: Any = ()) -> NDArray[Any]:
        with reading(self._path) as file:
            if identity_of(self._path) != self._identity:
                remedy = "Open it again, or give each run a file of its own"
                raise InputError(Fault("The file has been replaced since it was opened", remedy, file=str(self._path)))
            dataset = file[self._group][path]
            return np.asarray((dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[selection])
