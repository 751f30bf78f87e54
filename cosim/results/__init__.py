"""The results of a run, whether they lie in memory or in a file."""

import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.errors import InputError, suggest
from cosim.jit.threads import cut, share_out, threads_worth
from cosim.network.model import element_spelling, id_or_name, phase_number
from cosim.notebook import Reportable
from cosim.notes import Note
from cosim.results.bills import monthly_bill
from cosim.results.files import output_path, replacing_hdf5
from cosim.results.layout import (
    STATUS,
    Recorded,
    RunParts,
    SignalStore,
    Tables,
    goes_by_name,
    labels_in,
    tables_in,
)
from cosim.scenario.groups import is_pattern
from cosim.timeline import index_of


class NoSuchSignalError(InputError, KeyError):
    """A `KeyError` too, as from any mapping."""


class Results(Reportable):
    """The summary, the recorded signals and the notes of one run.

    `cosim.run` and `cosim.open_results` make them. `results["bess.soc"]` is a pandas Series by time.
    `results["bus.vm_pu"]` is a DataFrame with a column for each bus, and `results["bus.17.vm_pu"]` is one of them.
    On an unbalanced network, `results["node.vm_pu"]` has a column for each phase of each bus, such as `675.2`.

    Parameters
    ----------
    summary : dict
        The figures of the run.
    store : object
        Holds the recorded arrays, in memory or in a file.
    timezone : str
        The time zone of the index.
    notes : iterable of str, optional
        The notes of the run.

    Attributes
    ----------
    summary : dict of str to float
        The figures of the run, such as `import_kwh` or `bess.soc_final`. Each key ends in its unit.
    notes : list of str
        What bears on the figures: idle inputs, limits of the model, and broken limits. Each has a `code`.

    Examples
    --------
    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2023-01-01", "duration": "2h"},
    ...     "components": {"shop": {"type": "load", "p_kw": 10}},
    ... }
    >>> results = cosim.run(site)
    >>> float(results.summary["import_kwh"])
    20.0
    >>> results["shop.p_kw"].tolist()
    [10.0, 10.0]
    """

    def __init__(
        self, summary: dict[str, float], store: SignalStore, timezone: str, notes: Iterable[Note] = ()
    ) -> None:
        self.summary, self.store, self._timezone = summary, store, timezone
        self.notes = list(notes)

    def __repr__(self) -> str:
        return f"<Results of {self.summary['steps']} steps and {len(self.signals)} signals>"

    def __iter__(self) -> Iterator[str]:
        return iter(self.signals)

    def __contains__(self, name: str) -> bool:
        return self._spelled(name) in self.store.paths or self._column(name) is not None

    def __getitem__(self, name: str | list[str]) -> Any:
        if not isinstance(name, str):
            return self.to_dataframe(*name)
        if name in tables_in(self.store):
            kind = name.partition(".")[0]
            columns = pd.Index(labels_in(self.store, kind), name=kind)
            return pd.DataFrame(self.values(name), self.index, columns, copy=False)
        return pd.Series(self.values(name), self.index, name=name, copy=False)

    @property
    def signals(self) -> list[str]:
        """The names of what was recorded."""
        return sorted(self.store.paths)

    @cached_property
    def index(self) -> pd.DatetimeIndex:
        """The start of each step."""
        return index_of(self.store.read("time"), self._timezone)

    @property
    def scenario(self) -> dict[str, Any]:
        """The scenario that was run, as plain data."""
        return dict(json.loads(self.store.attributes()["scenario"]))

    @property
    def bill(self) -> pd.DataFrame:
        """What the utility bills: a row for each month, and `energy`, `demand`, `fixed`, `minimum` and `total`."""
        return monthly_bill(self)

    def values(self, name: str) -> NDArray[Any]:
        """A signal as a plain array.

        Parameters
        ----------
        name : str
            One of `signals`, or one element of a table, such as `bus.17.vm_pu`.

        Returns
        -------
        numpy.ndarray
            A value for each step. A table such as `bus.vm_pu` has the shape (steps, elements).

        Raises
        ------
        InputError
            If the signal was not recorded. It is a `KeyError` too.
        """
        if (spelled := self._spelled(name)) in self.store.paths:
            return self.store.read(self.store.paths[spelled])
        if column := self._column(name):
            return self.store.read(column[0], (slice(None), column[1]))
        raise NoSuchSignalError(f"No signal '{name}' was recorded. {suggest(name, self.signals)}")

    def to_dataframe(self, *names: str) -> pd.DataFrame:
        """Several signals side by side, by time. `results[["a", "b"]]` gives the same.

        Parameters
        ----------
        *names : str
            Signals, tables, or patterns such as `roof.*`. By default, every signal that is not a table.

        Returns
        -------
        pandas.DataFrame
            A column for each signal. A table gives one for each of its elements, such as `bus.17.vm_pu`.

        Raises
        ------
        InputError
            If a name or a pattern matches nothing that was recorded. It is a `KeyError` too.
        """
        tables, columns = tables_in(self.store), dict[str, NDArray[Any]]()
        of_table = {
            table: [table.replace(".", f".{label}.") for label in labels_in(self.store, table.partition(".")[0])]
            for table in tables
        }
        for name in map(self._spelled, names or [name for name in self.signals if name not in tables]):
            matched: dict[str, NDArray[Any]] = {}
            for signal in self.signals if is_pattern(name) or name in tables else ():
                labels, is_whole = of_table.get(signal, [signal]), fnmatchcase(signal, name)
                if chosen := [(at, own) for at, own in enumerate(labels) if is_whole or fnmatchcase(own, name)]:
                    values = self.values(signal).reshape(len(self.index), -1)
                    matched |= {label: values[:, at] for at, label in chosen}
            columns |= matched or {name: self.values(name)}
        return pd.DataFrame(columns, self.index)

    def elements(self, kind: str = "bus") -> pd.DataFrame:
        """The network's elements of one kind, each with its worst voltage or loading in the run.

        Parameters
        ----------
        kind : str, default "bus"
            `bus`, `line`, `trafo`, `trafo3w` or `switch`; on an unbalanced network also `node`.

        Returns
        -------
        pandas.DataFrame
            A row for each element, by its id, or by its name for nodes and in an OpenDSS feeder. It is empty if the
            network has none of this kind.
        """
        prefix = f"network/{kind}/"
        columns = {
            path.removeprefix(prefix): self.store.read(path) for path in self.store.fixed if path.startswith(prefix)
        }
        table = pd.DataFrame(columns or {"id": np.array([], int)})
        if columns and goes_by_name(self.store):
            names = pd.Series(self.store.read("network/bus/name"), self.store.read("network/bus/id"))
            table = table.assign(**{key: table[key].map(names) for key in table if key.endswith("bus")})
        elif not (columns and kind == "node"):
            return table.set_index("id")
        return table.drop(columns="id").set_index("name")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as an HDF5 file, which `cosim.open_results` reads.

        Parameters
        ----------
        path : str or path
            The file, or a folder for NAME.h5. An earlier file is replaced only once the new one is whole.
        """
        from cosim.results.run_file import write_results

        with replacing_hdf5(output_path(path, self.scenario["name"])) as file:
            write_results(file, self)

    def _spelled(self, name: str) -> str:
        """In a network that goes by name, an element's signal may be written in any letter case."""
        if name in self.store.paths or not goes_by_name(self.store):
            return name
        return element_spelling(name)

    def _column(self, name: str) -> tuple[str, int] | None:
        """`bus.17.vm_pu` is a column of `bus.vm_pu`."""
        kind, _, rest = self._spelled(name).partition(".")
        label, _, quantity = rest.rpartition(".")
        if not label or f"{kind}.{quantity}" not in tables_in(self.store):
            return None
        key = label if goes_by_name(self.store) else id_or_name(label)
        if kind == "node":
            bus, _, phase = label.rpartition(".")
            key = f"{bus}.{phase_number(phase)}"
        (found,) = np.nonzero(self.store.read(f"network/{kind}/{'id' if isinstance(key, int) else 'name'}") == key)
        return (self.store.paths[f"{kind}.{quantity}"], int(found[0])) if len(found) == 1 else None


def open_results(path: str | os.PathLike[str], *, run: str | None = None) -> Results:
    """Open the results of a run from their file. A signal is read only when it is asked for.

    Parameters
    ----------
    path : str or path
        A file that `run`, `schedule` or `compare` wrote.
    run : str, optional
        A run within a study's file: a case of a comparison, or `baseline` or `own_rules` of a schedule.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        If the file is missing, damaged or unfinished, or has no such run.

    Examples
    --------
    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2023-01-01", "duration": "2h"},
    ...     "components": {"shop": {"type": "load", "p_kw": 10}},
    ... }
    >>> cosim.run(site).save("site.h5")
    >>> cosim.open_results("site.h5")["shop.p_kw"].tolist()
    [10.0, 10.0]
    """
    from cosim.results.run_file import read_run

    return Results(*read_run(path, run))


class _MemoryStore:
    """A run's arrays in memory. What describes the run is worked out on demand, since a study's runs seldom ask."""

    def __init__(
        self,
        signals: dict[str, NDArray[Any]],
        paths: dict[str, str],
        attributes: Callable[[], dict[str, Any]],
        elements: Callable[[], dict[str, NDArray[Any]]],
    ) -> None:
        self._signals, self.paths, self._describe, self._tabulate = signals, paths, attributes, elements

    def __getstate__(self) -> dict[str, Any]:
        known = {"_attributes": self._attributes, "_elements": self._elements}
        return {**vars(self), **known, "_describe": None, "_tabulate": None}

    @cached_property
    def _attributes(self) -> dict[str, Any]:
        return self._describe()

    @cached_property
    def _elements(self) -> dict[str, NDArray[Any]]:
        return self._tabulate()

    @property
    def fixed(self) -> list[str]:
        return ["time", *sorted({*self._signals, *self._elements} - {"time", *self.paths.values()})]

    def attributes(self) -> Mapping[str, Any]:
        return self._attributes

    def read(self, path: str, selection: Any = ()) -> NDArray[Any]:
        return np.array((self._signals if path in self._signals else self._elements)[path][selection])


class MemorySink:
    """Copies a run's chunks into arrays in memory."""

    def __init__(
        self,
        recorded: dict[str, Recorded],
        steps: int,
        timezone: str,
        threads: int,
        attributes: Callable[[], dict[str, Any]],
    ) -> None:
        self._recorded, self._timezone, self._attributes = recorded, timezone, attributes
        self._times_s = np.empty(steps, np.int64)
        kept = [item for item in recorded.values() if item.chunk is not None]
        # One allocation, since fresh memory costs more by the piece. Tables keep the chunk's order, [element, step].
        block = np.empty((sum(item.elements or 1 for item in kept), steps))
        edges = itertools.accumulate((item.elements or 1 for item in kept), initial=0)
        parts = [block[first:end] for first, end in itertools.pairwise(edges)]
        self._threads, self._rows = threads, len(block)
        self._parts = list(zip(kept, parts, strict=True))
        self._tables = [(np.atleast_2d(item.chunk), part) for item, part in self._parts if item.chunk is not None]

    def write(self, first: int, times_s: NDArray[np.int64]) -> None:
        count = len(times_s)
        self._times_s[first : first + count] = times_s
        threads = threads_worth(self._threads, self._rows * count)

        def copy(piece: tuple[Floats, Floats]) -> None:
            chunk, part = piece
            part[:, first : first + count] = chunk[:, :count]

        pieces = [(chunk[rows], part[rows]) for chunk, part in self._tables for rows in cut(0, len(part), threads)]
        share_out(pieces, copy, threads)

    def finish(
        self, summary: dict[str, float], elements: Callable[[], Tables], own: Tables, notes: list[Note]
    ) -> RunParts:
        steps = len(self._times_s)
        arrays = {
            i.path: np.broadcast_to(np.nan, (steps, i.elements or 1))
            for i in self._recorded.values()
            if i.chunk is None
        }
        arrays |= {item.path: part.T if item.elements else part[0] for item, part in self._parts}
        paths = {name: item.path for name, item in self._recorded.items()}
        arrays[paths[STATUS]] = arrays[paths[STATUS]].astype(np.int8)
        store = _MemoryStore(arrays | own | {"time": self._times_s}, paths, self._attributes, elements)
        return RunParts(summary, store, self._timezone, notes)
