"""A circuit as OpenDSS's engine describes it, with its buses and terminals in our numbers and bases."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools, Floats
from cosim.errors import InputError, InputIssue
from cosim.network.model import MAX_NAME_LENGTH, Buses, check_bus_count, listed
from cosim.network.multiphase import GROUND, Terminals
from cosim.network.opendss.script import CheckedScript

Record = dict[str, Any]  # an element's properties, by their names in lower case
Node = tuple[str, int]  # a bus's name and a node number

_NEUTRAL_BELOW_PU = 0.25  # at no load
_USUAL_NO_LOAD_PU = (0.88, 1.3)  # regulators in a row can raise it far
_NAMES_OF_OTHERS = frozenset(
    ("yearly", "daily", "duty", "tyearly", "tdaily", "tduty", "growth", "cvrcurve", "effcurve", "p-tcurve", "spectrum")
) | {"dynamiceq"}


class Circuit:
    """It also gathers what the user must be told: `notes`, and the `refusals` that stop the reading."""

    def __init__(self, script: CheckedScript, described: Record) -> None:
        self.script, self.described, self.options = script, described, described["options"]
        self.notes = list(script.notes)
        self.refusals: list[InputIssue] = []
        names = list(described["buses"])
        check_bus_count(len(names))
        self.bus_position = {name: position for position, name in enumerate(names)}
        split = (name.lower().rpartition(".") for name in described["nodes"])
        nodes = sorted((self.bus_position[bus], int(number)) for bus, _, number in split)
        self._terminal = {(names[bus], number): position for position, (bus, number) in enumerate(nodes)}
        self.base_v = 1000 * self._bases_kv(names)  # [bus] to ground
        if not (described["enabled"].get("vsource") and (self.base_v > 0).all()):
            for name, load in self.enabled("load"):  # one that is not a number spoils every voltage
                with self.reading(name):
                    check_connected(load)
            remedy = "Enable the source, and ground each part of the circuit"
            raise InputError(*self.refusals or [InputIssue("OpenDSS finds no voltages at no load", remedy)])
        bus, phase = np.array(nodes, np.int64).T.copy()
        volts = [described["volts_when_closed"].get(f"{name}.{number}", 0.0) for name, number in self._terminal]
        no_load_pu = np.array(volts) / self.base_v[bus]
        self.terminals = Terminals(bus, phase, (no_load_pu < _NEUTRAL_BELOW_PU) & self._may_be_neutral(phase > 3))
        self.buses = self._buses(names)
        self._check_bases(no_load_pu)

    def enabled(self, kind: str) -> Iterator[tuple[str, Record]]:
        """Each enabled element of a class, under a name such as `load.671`."""
        for name in self.described["enabled"].get(kind, ()):
            yield f"{kind}.{name}", self.described[kind][name]

    def has(self, nodes: Sequence[Node]) -> bool:
        """False for a disabled element whose nodes nothing else uses."""
        return all(node in self._terminal or (not node[1] and node[0] in self.bus_position) for node in nodes)

    def terminals_of(self, nodes: Sequence[Node]) -> list[int]:
        return [self._terminal[node] if node[1] else GROUND for node in nodes]

    def base_v_of(self, nodes: Sequence[Node]) -> Floats:
        return self.base_v[[self.bus_position[bus] for bus, _ in nodes]]

    def is_given_last(self, element: str, key: str, *rivals: str) -> bool:
        """Whether the script gives this property, and none of its rivals after it."""
        return [name for name in self.script.given.get(element, ()) if name in (key, *rivals)][-1:] == [key]

    @contextlib.contextmanager
    def reading(self, element: str) -> Iterator[None]:
        """An InputError in the block refuses this element, at the line that defines it. The reading goes on."""
        try:
            yield
        except InputError as error:
            file, line = self.script.defined_at.get(element, ("", None))
            self.refusals += (InputIssue(f"{element}: {one.problem}", one.remedy, file, line) for one in error.faults)

    def remark(self, kind: str, elements: Sequence[str], text: str) -> None:
        if elements:
            self.notes.append(f"{listed(kind, (name.partition('.')[2] or name for name in elements))}: {text}")

    def _bases_kv(self, names: list[str]) -> Floats:
        """The script's own. A bus that came later, or was dead then, gets the one that CalcVoltageBases would give."""
        own = np.array([self.described["buses"][name][0] for name in names])
        if "voltagebases" not in self.script.options and not own.all():
            lacking = f" for {listed('bus', np.array(names)[own == 0])}" if own.any() else ""
            remedy = "End it with the line-to-line kV of each level, as in: Set VoltageBases=[115 12.47 0.48]"
            raise InputError(
                InputIssue(f"The script sets no voltage bases{lacking}", f"{remedy}, and CalcVoltageBases")
            )
        if "voltagebases" not in self.script.options:
            return own
        was_live = np.array([self.described["buses_at_no_load"][name][1] for name in names])
        found, is_live = np.array([self.described["buses_when_closed"][name][:2] for name in names]).T
        return np.where((own == 0) | (~was_live & (is_live > 0)), found, own)

    def _may_be_neutral(self, is_high: Bools) -> Bools:
        """Nodes above 3, and those that a line's conductor joins to one of them or to ground."""
        size = len(is_high) + 1  # the last is ground
        lines = (line for name, line in self.described["elements"].items() if name.startswith("line."))
        ends = [np.reshape(self.terminals_of(line["nodes"]), (2, -1)) for line in lines if self.has(line["nodes"])]
        one, other = np.hstack([np.zeros((2, 0), int), *ends]) % size
        part = connected_components(sparse.coo_array((np.ones(len(one)), (one, other)), (size, size)), False)[1]
        return np.isin(part, part[np.append(is_high, True)])[:-1]

    def _buses(self, names: list[str]) -> Buses:
        count, nowhere = len(names), (np.nan, np.nan)
        places = [self.described["buses"][name][2] or self.script.coordinates.get(name, nowhere) for name in names]
        x, y = np.where(np.isfinite(places), places, np.nan).T.copy()
        lowest, highest = (
            np.full(count, float(self.options[key]) if key in self.script.options else np.nan)
            for key in ("normvminpu", "normvmaxpu")
        )
        cut = np.array([name[:MAX_NAME_LENGTH] for name in names])
        vn_kv = self.base_v * 3**0.5 / 1000
        return Buses(np.arange(count), cut, vn_kv, np.ones(count, bool), lowest, highest, x, y, by_name=True)

    def _check_bases(self, no_load_pu: Floats) -> None:
        highest = np.zeros(len(self.base_v))
        np.maximum.at(highest, self.terminals.bus, no_load_pu * ~self.terminals.is_neutral)
        odd = (highest > 0.01) & ((highest < _USUAL_NO_LOAD_PU[0]) | (highest > _USUAL_NO_LOAD_PU[1]))
        if odd.any():
            self.notes.append(
                f"{listed('bus', self.buses.name[odd])}: the voltage is far from its base even at no load "
                f"({highest[odd][0]:.2f} p.u. at the first). Check Set VoltageBases; a 120/240 V service needs 0.208"
            )


def coil_v(kv: float, phases: int, connection: str) -> float:
    """The rated voltage across one phase. OpenDSS's kV is between phases, except for an element with one phase."""
    return 1000 * kv / (3**0.5 if phases > 1 and connection.lower() == "wye" else 1)


def check_connected(record: Record) -> None:
    """What a load, a generator and an inverter all need. The engine reports a number that is not finite as None."""
    if record["is_open"]:
        raise refused("it has an open conductor", "Disable it, in place of opening it")
    if lacking := [key for key, value in record.items() if value is None and key not in _NAMES_OF_OTHERS]:
        raise refused(f"its {lacking[0]} is not a finite number", "Check its values, and that its pf is not 0")
    if record["kv"] <= 0:
        raise refused("it has no rated voltage", "Give a kV above 0")


def refused(problem: str, remedy: str) -> InputError:
    return InputError(InputIssue(problem, remedy))
