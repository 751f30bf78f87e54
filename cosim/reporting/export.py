"""A result file's tables as CSV."""

import datetime as dt
import json
import logging
import os
import zoneinfo
from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cosim.errors import InputError, InputIssue, suggest
from cosim.formatting import as_text, unit_of
from cosim.results import Results, open_results
from cosim.results.files import replacing
from cosim.results.layout import labels_in, tables_in
from cosim.results.study_file import read_json, read_table, reading

Columns = Mapping[str, ArrayLike]
Chunks = Callable[[], Iterator[Columns]]
_CELLS_AT_ONCE = 2_000_000
_ELEMENTS = {"buses": "bus", "nodes": "node", "lines": "line", "trafos": "trafo", "trafo3ws": "trafo3w"}
_SIZING_TABLES = ("candidates", "baselines", "full_year")
_METRIC_KEYS = ("full", "reduced", "error", "error_percent")


def table_names(source: str | os.PathLike[str], run: str | None = None) -> list[str]:
    """The first is the one that is exported unless another is named."""
    with reading(source) as file:
        return list(_tables(file, run, ()))


def export(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    table: str | None = None,
    signals: Sequence[str] = (),
    run: str | None = None,
) -> None:
    """Write one table of a result file, with all digits. What was not solved or not energised is an empty cell.

    `signals` are names or patterns that choose the columns of the table `signals`. `run` is a case of a comparison, or
    `baseline` or `own_rules` of a schedule.
    """
    path = Path(output)
    with reading(source) as file:
        _refuse_to_replace_input(file, path)
        tables = _tables(file, run, signals)
        name = table or ("signals" if signals else next(iter(tables), "candidates"))
        if name not in tables:
            remedy = f"It has {', '.join(tables) or 'none'}"
            remedy += ". Choose a case with --run" * ("runs" in file and run is None)
            raise InputError(InputIssue(f"There is no table '{name}'", remedy, str(source)))
        if signals and name != "signals":
            raise InputError(
                InputIssue(f"The table '{name}' has no signals to choose from", "Give --table or --signal")
            )
        _write(tables[name](), path)
        if not file.attrs["complete"]:
            logging.getLogger("cosim").warning("The study did not finish. These are its candidates so far.")


def _tables(file: h5py.File, run: str | None, signals: Sequence[str]) -> dict[str, Chunks]:
    kind = file.attrs["kind"]
    if run is not None or kind in ("run", "schedule"):
        tables = _run_tables(open_results(file.filename, run=run), signals)
        return tables | ({"plan": partial(_plan, file)} if kind == "schedule" and run is None else {})
    if kind == "compare":
        return {"cases": partial(_cases, file)}
    if kind == "hosting":
        return {"buses": partial(_buses, file)}
    if kind == "resilience":
        return {"outages": partial(_outages, file)}
    if kind == "size":
        tables = {name: partial(_candidates, file, name) for name in _SIZING_TABLES if name in file}
        return tables | ({"cash_flow": partial(_cash_flow, file)} if "cash_flow" in file else {})
    regret: dict[str, Chunks] = {"regret": lambda: iter([read_table(file, "regret")])} if "regret" in file else {}
    return {"metrics": partial(_metrics, file)} | regret


def _run_tables(results: Results, signals: Sequence[str]) -> dict[str, Chunks]:
    tables: dict[str, Chunks] = {"signals": partial(_signals, results, signals), "summary": partial(_summary, results)}
    for name, kind in _ELEMENTS.items():
        if f"network/{kind}/id" in results.store.fixed:
            tables[name] = partial(_elements, results, kind)
    return tables | {name: partial(_signals, results, [name]) for name in tables_in(results.store)}


def _signals(results: Results, patterns: Sequence[str]) -> Iterator[Columns]:
    """Some steps at a time, since a large network's year does not fit in memory."""
    store, index = results.store, results.index
    names = _chosen(results, patterns)
    ids = {name: labels_in(store, name.partition(".")[0]).tolist() for name in names if name in tables_in(store)}
    single = {name: results.values(name) for name in names if name not in store.paths}  # such as bus.17.vm_pu
    rows = max(_CELLS_AT_ONCE // sum(len(ids.get(name, [name])) for name in names), 1)
    for first in range(0, len(index), rows):
        steps = slice(first, first + rows)
        columns: dict[str, ArrayLike] = {"time": [time.isoformat() for time in index[steps]]}
        for name in names:
            values = single[name][steps] if name in single else store.read(store.paths[name], steps)
            if name in ids:
                columns |= {name.replace(".", f".{n}."): v for n, v in zip(ids[name], values.T.copy(), strict=True)}
            else:
                columns[name] = values
        yield columns


def _chosen(results: Results, patterns: Sequence[str]) -> list[str]:
    """A table of every bus or branch comes only when it is named in full."""
    offered, chosen = [name for name in results.signals if name not in tables_in(results.store)], []
    for pattern in patterns or ["*"]:
        if not (found := [pattern] if pattern in results else [n for n in offered if fnmatchcase(n, pattern)]):
            raise InputError(InputIssue(f"No recorded signal matches '{pattern}'", suggest(pattern, results.signals)))
        chosen += found
    return list(dict.fromkeys(chosen))


def _summary(results: Results) -> Iterator[Columns]:
    keys = list(results.summary)
    yield {"key": keys, "value": np.array(list(results.summary.values()), float), "unit": [unit_of(k) for k in keys]}


def _elements(results: Results, kind: str) -> Iterator[Columns]:
    yield {name: column.to_numpy() for name, column in results.elements(kind).reset_index().items()}


def _plan(file: h5py.File) -> Iterator[Columns]:
    columns = {name: values for name, values in read_table(file, "plan").items() if name != "time"}
    yield {"time": [time.isoformat() for time in open_results(file.filename).index], **columns}


def _outages(file: h5py.File) -> Iterator[Columns]:
    columns, zone = read_table(file, "outages"), zoneinfo.ZoneInfo(file.attrs["timezone"])
    starts = [dt.datetime.fromtimestamp(time_s, zone).isoformat() for time_s in columns["start"].tolist()]
    yield {"start": starts, **{key: columns[key] for key in ("month", "hour", "survival_hours")}}


def _cases(file: h5py.File) -> Iterator[Columns]:
    columns = read_table(file, "cases")
    yield {"case": columns.pop("name"), **{key: values for key, values in columns.items() if key != "case"}}


def _buses(file: h5py.File) -> Iterator[Columns]:
    columns = read_table(file, "buses")
    yield {key: columns[key] for key in read_json(file, "result")["buses"][0]}


def _candidates(file: h5py.File, name: str) -> Iterator[Columns]:
    own = read_table(file, name)
    parameters, summary = (
        read_table(file, f"{name}/{part}") if part in file[name] else {} for part in ("parameters", "summary")
    )
    yield {**parameters, **{key: own[key] for key in ("objective", "feasible", "screened", "reason")}, **summary}


def _cash_flow(file: h5py.File) -> Iterator[Columns]:
    rows = read_json(file, "result")["best"]["cash_flow"]
    yield {key: [row[key] for row in rows] for key in rows[0]}


def _metrics(file: h5py.File) -> Iterator[Columns]:
    rows = [
        (n, key, m) for n, model in read_json(file, "result")["models"].items() for key, m in model["metrics"].items()
    ]
    yield {
        "model": [name for name, _, _ in rows],
        "metric": [key for _, key, _ in rows],
        **{key: np.array([metric[key] for _, _, metric in rows], float) for key in _METRIC_KEYS},
        "tolerance": [str(metric.get("tolerance", "")) for _, _, metric in rows],
        "passed": np.array([metric.get("passed") for _, _, metric in rows], float),
    }


def _refuse_to_replace_input(file: h5py.File, path: Path) -> None:
    """site.yaml may well read site.csv, which is also what its results would be exported to."""
    if path.exists() and path.name in _file_names(json.loads(file.attrs["scenario"])):
        raise InputError(InputIssue("The scenario reads a file of this name", "Choose another with -o", str(path)))


def _file_names(value: Any) -> set[str]:
    if isinstance(value, str):
        return {os.path.basename(value)}
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return {name for item in items for name in _file_names(item)}


def _write(chunks: Iterator[Columns], path: Path) -> None:
    """All text is quoted, so that no separator within a name starts a cell of its own in any locale."""
    import pyarrow
    from pyarrow import csv

    with replacing(path) as temporary, temporary.open("wb") as stream:
        for number, columns in enumerate(chunks):
            arrays = [pyarrow.array(_cells(np.asarray(values)), from_pandas=True) for values in columns.values()]
            table = pyarrow.table(arrays, [as_text(name) for name in columns])
            csv.write_csv(table, stream, csv.WriteOptions(include_header=number == 0))


def _cells(values: NDArray[Any]) -> NDArray[Any] | list[str]:
    return [as_text(str(value)) for value in values.tolist()] if values.dtype.kind in "UO" else values
