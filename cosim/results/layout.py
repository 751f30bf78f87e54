"""What a run records and where it lies in the results, in memory and in HDF5 alike. See docs/reference/results.md."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Floats
from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Network
from cosim.notes import Note
from cosim.scenario.structure import to_plain, type_name

if TYPE_CHECKING:
    from cosim.engine.inputs import Inputs
    from cosim.engine.system import System
    from cosim.scenario.schema import Scenario

FORMAT = "cosim-results"
FORMAT_VERSION = 1
KINDS = ("run", "compare", "schedule", "size", "validate")
TABLES = ("bus.vm_pu", "line.loading_percent", "trafo.loading_percent", "trafo3w.loading_percent")
STATUS = "network.status"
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

    def finish(self, summary: dict[str, float], elements: Callable[[], Tables], notes: list[Note]) -> RunParts: ...


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def choose(system: "System", wanted: Iterable[str]) -> dict[str, Recorded]:
    """The signals and tables to record, by name, from the names and patterns that the user asks for."""
    trace, rows = system.buffers.trace, system.vector.rows
    names = [*_tables(system), *system.signals]
    chosen = {STATUS}
    for pattern in wanted:
        found = [name for name in names if fnmatchcase(name, pattern)] if is_pattern(pattern) else [pattern]
        if not found or (pattern in TABLES and pattern not in names):
            raise InputError(InputIssue(f"No signal matches '{pattern}'", suggest(pattern, names), field="record"))
        chosen.update(found)
    signals = {n: Recorded(_path(n, system), trace[rows[a]]) for n, a in system.signals.items() if n in chosen}
    return dict(sorted(({name: table for name, table in _tables(system).items() if name in chosen} | signals).items()))


def _tables(system: "System") -> dict[str, Recorded]:
    buffers, branches = system.buffers, system.inputs.network.branches
    tables = {"bus.vm_pu": Recorded("network/bus/vm_pu", buffers.vm_pu, len(buffers.vm_pu))}
    for name in TABLES[1:]:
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
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "scenario": json.dumps(to_plain(scenario)),
        "versions": json.dumps({"cosim": version("grid-cosim")} | {name: version(name) for name in _LIBRARIES}),
        "input_hashes": json.dumps(inputs.hashes, sort_keys=True),
    }


def describer(scenario: "Scenario", system: "System") -> Callable[[], dict[str, Any]]:
    """A run's root attributes, worked out only if they are asked for."""
    inputs, expanded, bus_of = system.inputs, system.scenario, system.network.bus_of

    def attributes() -> dict[str, Any]:
        devices = {
            name: {
                "type": type_name(device),
                "role": getattr(device, "role", ""),
                "injects": getattr(device, "injects", False),
                "bus": int(inputs.network.buses.id[bus_of[name]]) if name in bus_of else None,
                "labels": device.labels(),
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


def element_tables(network: Network, of_buses: dict[str, Floats], of_branches: dict[str, Floats]) -> Tables:
    """What a result keeps of each bus and branch, by path: enough to draw the feeder from the file alone.

    `of_buses` and `of_branches` are further columns. `source` and `closed` are as they stand before any event.
    """
    buses, branches, topology = network.buses, network.branches, network.topology()
    node, port = topology.node_of_bus, topology.port_branch
    columns: Tables = {key: getattr(buses, key) for key in ("id", "name", "vn_kv", "x", "y")}
    columns["source"] = np.isin(node, topology.slack_node).astype(np.int8)
    tables = {f"network/bus/{key}": values for key, values in (columns | of_buses).items()}
    start, end = node[branches.from_bus], node[branches.to_bus]
    closed = ((branches.kind == "switch") & (start == end) & (start >= 0)).astype(np.int8)
    # A line that is open at one end is still energised, up to a node of its own.
    joins = (topology.port_from == start[port]) & (topology.port_to == end[port])
    closed[port[joins | (branches.kind[port] == "trafo3w")]] = 1
    for kind in dict.fromkeys(branches.kind.tolist()):
        columns = {"id": branches.id, "name": branches.name, "closed": closed, **of_branches}
        for side in ("from_bus", "to_bus", "third_bus")[: 3 if kind == "trafo3w" else 2]:
            columns[side] = buses.id[getattr(branches, side)]
        tables |= {f"network/{kind}/{key}": values[branches.kind == kind] for key, values in columns.items()}
    return tables
