"""What a run records and where it lies in the results, in memory and in HDF5 alike. See docs/reference/results.md."""

import contextlib
import json
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.cache import digest
from cosim.economics.urdb import UrdbRate
from cosim.engine.network_signals import ON_REQUEST
from cosim.errors import InputError, InputIssue, suggest
from cosim.notes import Note
from cosim.scenario.groups import Group, is_pattern
from cosim.scenario.structure import texts_in, to_plain, type_name
from cosim.series.sessions import SessionRecords

if TYPE_CHECKING:
    from cosim.engine.inputs import Inputs
    from cosim.engine.system import System
    from cosim.scenario.schema import Scenario

FORMAT = "cosim-results"
FORMAT_VERSION = 1
KINDS = ("run", "compare", "schedule", "size", "hosting", "validate", "resilience")
LOADINGS = ("line.loading_percent", "trafo.loading_percent", "trafo3w.loading_percent")
ALWAYS_COMPUTED = ("bus.vm_pu", *LOADINGS, "node.vm_pu", "bus.unbalance_percent")  # the last two only if unbalanced
TABLES = (*ALWAYS_COMPUTED, *ON_REQUEST)
STATUS = "network.status"
_MOST_BYTES_UNASKED = 2**28
_OF_STORAGE = ("soc_initial", "energy_kwh")  # what a comparison needs to find a first charge
_LIBRARIES = ("numba", "numpy", "pandapower", "pandas", "pvlib")

Tables = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Recorded:
    """A signal, or a table of one for each bus or branch, as a view of the chunk that is being computed."""

    path: str
    chunk: Floats | None  # [step] or [element, step]; None if it is NaN throughout
    elements: int | None = None


class SignalStore(Protocol):
    """The arrays of a run by their paths, in memory or in a file."""

    paths: dict[str, str]  # of each recorded signal

    @property
    def fixed(self) -> list[str]:
        """The paths of all that is not a signal."""
        ...

    def attributes(self) -> Mapping[str, Any]: ...

    def read(self, path: str, selection: Any = ()) -> NDArray[Any]: ...


class RunParts(NamedTuple):
    """What `Results` are made of."""

    summary: dict[str, float]
    store: SignalStore
    timezone: str
    notes: list[Note]


class Sink(Protocol):
    """Where the recorded signals of a run go, chunk by chunk."""

    def write(self, first: int, times_s: NDArray[np.int64]) -> None:
        """Take the chunk that starts at step `first`."""
        ...

    def finish(
        self, summary: dict[str, float], elements: Callable[[], Tables], own: Tables, notes: list[Note]
    ) -> RunParts:
        """`elements` makes the tables of the network's elements. `own` are those of devices, such as the bill."""
        ...


def tables_in(store: SignalStore) -> list[str]:
    """The recorded tables. A component may be called `node`, so the name alone does not tell."""
    return [name for name in TABLES if store.paths.get(name, "").startswith("network/")]


def labels_in(store: SignalStore, kind: str) -> NDArray[Any]:
    """What a user calls the elements of one kind: their ids, or else their names."""
    return store.read(f"network/{kind}/{'name' if kind == 'node' or goes_by_name(store) else 'id'}")


def goes_by_name(store: SignalStore) -> bool:
    return "network/node/id" in store.fixed and bool(store.attributes().get("by_name"))


def too_large(system: "System") -> list[str]:
    """The tables of an unbalanced network that are recorded only if the user asks for them. The first ones stay."""
    if system.inputs.network.terminals is None:
        return []
    tables = _tables(system)
    names = sorted((n for n, table in tables.items() if table.chunk is not None), key=lambda n: n != "node.vm_pu")
    sizes = np.cumsum([8 * system.steps * (tables[name].elements or 0) for name in names])
    return [name for name, size in zip(names, sizes, strict=True) if size > _MOST_BYTES_UNASKED]


def note_left_out(tables: list[str]) -> list[Note]:
    text = (
        f"To keep the results small, these tables are not recorded: {', '.join(tables)}. The summary and each "
        "element's extremes still take in every step"
    )
    remedy = "Name those that you need under `record`, or write record: ['*'] for all"
    return [Note("tables_left_out", text, remedy, "record")] if tables else []


def choose(system: "System", wanted: Iterable[str], left_out: Container[str] = ()) -> dict[str, Recorded]:
    """The signals and tables to record, by name, from the names and patterns that the user asks for.

    No pattern matches what is `left_out`.
    """
    trace, rows = system.buffers.trace, system.vector.rows
    tables = _tables(system)
    names = [*tables, *system.signals]
    chosen = {STATUS}
    for pattern in map(system.network.spelled, wanted):
        matches = (name for name in names if fnmatchcase(name, pattern) and name not in left_out)
        found = list(matches) if is_pattern(pattern) else [pattern]
        if not found or (pattern in TABLES and pattern not in names):
            raise InputError(InputIssue(f"No signal matches '{pattern}'", suggest(pattern, names), field="record"))
        chosen.update(found)
    signals = {n: Recorded(_path(n, system), trace[rows[a]]) for n, a in system.signals.items() if n in chosen}
    return dict(sorted(({name: table for name, table in tables.items() if name in chosen} | signals).items()))


def _tables(system: "System") -> dict[str, Recorded]:
    buffers, branches = system.buffers, system.inputs.network.branches
    tables = {"bus.vm_pu": Recorded("network/bus/vm_pu", buffers.vm_pu, len(buffers.vm_pu))}
    for name, chunk in (("node.vm_pu", buffers.node_vm_pu), ("bus.unbalance_percent", buffers.unbalance_percent)):
        if chunk is not None:
            tables[name] = Recorded(f"network/{name.replace('.', '/')}", chunk, len(chunk))
    for name, table in system.tables.items():
        tables[name] = Recorded(f"network/{name.replace('.', '/')}", table.chunk, table.elements)
    for name in LOADINGS:
        kind = name.partition(".")[0]
        if len(own := np.flatnonzero(branches.kind == kind)):
            chunk = buffers.loading_percent[own[0] : own[-1] + 1] if branches.rated[own].any() else None
            tables[name] = Recorded(f"network/{kind}/loading_percent", chunk, len(own))
    return tables


def _path(name: str, system: "System") -> str:
    """Where a signal lies in the results, such as components/bess/soc."""
    owner, _, field = name.replace("%", "%25").replace("/", "%2F").rpartition(".")
    kind, _, label = owner.partition(".")
    if owner == "network":
        return f"network/{field}"
    if system.network.names_an_element(owner) and owner not in system.devices:
        return f"network/{kind}/{kind}.{label}/{field}"
    return f"{'controllers' if owner in system.scenario.controllers else 'components'}/{owner}/{field}"


def provenance(scenario: "Scenario", inputs: "Inputs", kind: str = "run") -> dict[str, Any]:
    """The root attributes of every kind of result file."""
    hashes = inputs.hashes | _rate_hashes(scenario) | _session_hashes(scenario) | _fmu_hashes(scenario, inputs)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "scenario": json.dumps(to_plain(scenario)),
        "versions": json.dumps({"cosim": version("grid-cosim")} | {name: version(name) for name in _LIBRARIES}),
        "input_hashes": json.dumps(hashes, sort_keys=True),
        **({"by_name": 1} if inputs.network.buses.by_name else {}),
    }


def _rate_hashes(scenario: "Scenario") -> dict[str, str]:
    files = {name: getattr(device, "_file", None) for name, device in scenario.components.items()}
    return {f"components.{name}.urdb": file.digest for name, file in files.items() if isinstance(file, UrdbRate)}


def _session_hashes(scenario: "Scenario") -> dict[str, str]:
    given = {name: getattr(device, "sessions", None) for name, device in scenario.components.items()}
    return {f"components.{n}.sessions": one.digest() for n, one in given.items() if isinstance(one, SessionRecords)}


def _fmu_hashes(scenario: "Scenario", inputs: "Inputs") -> dict[str, str]:
    """By the file's name. Those that only a variant or a sizing study chooses count too."""
    texts = texts_in([scenario.components, scenario.controllers, scenario.variants, scenario.size])
    hashes: dict[str, str] = {}
    for path in sorted({text for text in texts if text.lower().endswith(".fmu")}):
        with contextlib.suppress(OSError):  # that is reported where it is needed
            hashes[Path(path).name] = digest(hashes.get(Path(path).name), inputs.file(path))
    return hashes


def describer(scenario: "Scenario", system: "System") -> Callable[[], dict[str, Any]]:
    """A run's root attributes, worked out only if they are asked for."""
    inputs, expanded, bus_of = system.inputs, system.scenario, system.network.bus_of
    placement = system.network.placement

    def attributes() -> dict[str, Any]:
        devices = {
            name: {
                "type": type_name(device),
                "role": getattr(device, "role", ""),
                "injects": getattr(device, "injects", False),
                "bus": int(inputs.network.buses.id[bus_of[name]]) if name in bus_of else None,
                **({"phases": placement.phases_of(name)} if name in bus_of and inputs.network.terminals else {}),
                "labels": device.labels(),
                **({"members": list(device.sites), "group_of": device.entry.role} if isinstance(device, Group) else {}),
                **{key: value for key in _OF_STORAGE if isinstance(value := vars(device).get(key), float)},
            }
            for name, device in sorted((expanded.components | expanded.controllers).items())
        }
        return provenance(scenario, inputs) | {
            "timezone": inputs.timeline.timezone,
            "step_s": inputs.timeline.step_s,
            "devices": json.dumps(devices),
            "readings": json.dumps({name: inputs.series.reading(name) for name in scenario.series}),
            "notes": json.dumps(inputs.network.notes),
        }

    return attributes
