"""Lines, transformers, capacitors, reactors and sources: their primitives, ratings and settings."""

from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.network.adjustable import Adjustable, Table, Tap
from cosim.network.model import BASE_KW, Branches, Settings
from cosim.network.multiphase import Primitive
from cosim.network.opendss.circuit import Circuit, Record, coil_v, refused

_KINDS = {"transformer": "trafo", "autotrans": "trafo"}  # the others keep their names
_DEFAULT_AMPS = 400.0  # OpenDSS's, for a line with no rating
_NEGLIGIBLE_PU = 1e-9


def our_name(element: str) -> str:
    """`trafo.reg1` for `transformer.reg1`."""
    kind, _, name = element.partition(".")
    return f"{_KINDS.get(kind, kind)}.{name}"


class Elements:
    """The parts of a `Network` that describe the circuit's passive elements and its sources."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.primitives: list[Primitive] = []
        self.names: list[str] = []  # OpenDSS's, of each primitive; empty for one that it does not have
        self._branches: list[tuple[str, int, str, int, int, int, bool]] = []
        self._settings: list[tuple[str, float, float, float]] = [("grid.in_service", 1, 0, 1)]
        self._tables: list[Table] = []
        self._taps: list[Tap] = []
        self._counts: dict[str, int] = {}
        self._unrated: list[str] = []
        given = circuit.script.given.values()
        self._rates_at_default = any(_is_number(one.get("normamps", ""), _DEFAULT_AMPS) for one in given)
        self._tapped = self._tapped_windings()
        for name, state in circuit.described["elements"].items():
            if circuit.has(state["nodes"]):
                with circuit.reading(name):
                    self._add(name, state)
        circuit.remark(
            "line", self._unrated, "the script gives no normamps, so loading is not reported and sets no limit"
        )

    def branches(self) -> Branches:
        kinds = (np.str_, np.int64, np.str_, np.int64, np.int64, np.int64, bool)
        columns: list[Any] = [np.array([row[k] for row in self._branches], kind) for k, kind in enumerate(kinds)]
        return Branches(*columns)

    def settings(self) -> Settings:
        names, *numbers = zip(*self._settings, strict=True)
        return Settings(np.array(names), *np.array(numbers, float))

    def adjustable(self) -> Adjustable:
        return Adjustable.of(self._tables, self._taps)

    def _add(self, name: str, state: Record) -> None:
        kind, nodes = name.partition(".")[0], state["nodes"]
        base_v = self.circuit.base_v_of(nodes)
        per_unit = np.outer(base_v, base_v) / (1000 * BASE_KW)
        side = np.arange(len(nodes)) * state["ends"] // len(nodes)
        primitive = Primitive(self.circuit.terminals_of(nodes), state["y"] * per_unit, np.minimum(side, 2))
        is_on = state["enabled"] and not state["opened"]
        if kind == "vsource":
            primitive = primitive._replace(emf=self._emf_v(name) / base_v, in_service=is_on)
        else:
            if kind == "capacitor":  # a CapControl switches it off by opening its terminal
                closed, is_on = sum(state["states"]) * (not state["opened"]), state["enabled"]
                y_steps = np.array(state["y_steps"]) * per_unit
                y_steps[0] = 0
                primitive = primitive._replace(y=y_steps[closed])
                self._tables.append(Table(f"{name}.step", len(self.primitives), np.arange(len(y_steps)), y_steps))
                self._settings.append((f"{name}.step", closed, 0, len(y_steps) - 1))
            switch = f"{our_name(name)}.in_service"
            self._settings.append((switch, is_on, 0, 1))
            primitive = primitive._replace(switch=switch, in_service=is_on, is_loss=not state["is_shunt"])
            if not state["is_shunt"]:
                primitive = self._as_branch(name, state, primitive, base_v)
        if kind in _KINDS:
            self._add_tap(name)
        # An element that is open at one end still draws its charging current at the other.
        drawn = state.get("y_open", 0) * per_unit * (kind != "capacitor")
        is_charged = abs(drawn).max() > _NEGLIGIBLE_PU
        self.primitives.append(primitive._replace(y=primitive.y - drawn) if is_charged else primitive)
        self.names.append(name)
        if is_charged:
            kept = np.flatnonzero(~np.isin(side + 1, state["opened"]))
            self.primitives.append(Primitive(np.array(primitive.terminal)[kept], drawn[np.ix_(kept, kept)]))
            self.names.append("")

    def _record(self, name: str) -> Record:
        kind, _, own = name.partition(".")
        record: Record = self.circuit.described[kind][own]
        return record

    def _as_branch(self, name: str, state: Record, primitive: Primitive, base_v: Floats) -> Primitive:
        kind, _, label = our_name(name).partition(".")
        buses = [self.circuit.bus_position[state["nodes"][k][0]] for k in np.unique(primitive.side, True)[1]]
        amperes = self._rated_amperes(name, state)
        rating = np.divide(100 * 1000 * BASE_KW / base_v, amperes, out=np.zeros(len(base_v)), where=amperes > 0)
        number = self._counts[kind] = self._counts.get(kind, -1) + 1
        self._branches.append((kind, number, label, buses[0], buses[1], (*buses, -1)[2], bool(rating.any())))
        return primitive._replace(rating=rating, branch=len(self._branches) - 1, is_line=kind != "trafo")

    def _rated_amperes(self, name: str, state: Record) -> Floats:
        """[conductor] 0 where there is no rating. A transformer's is that of each winding's nameplate kVA."""
        kind, count, phases = name.partition(".")[0], len(state["nodes"]), state["phases"]
        if kind in _KINDS:
            kv, kva = np.array(self._record(name)["kvs"]), np.array(self._record(name)["kvas"])
            amperes = kva / kv / (1 if phases == 1 else phases / 3**0.5)
            return np.outer(amperes, (np.arange(count // len(kv)) < phases) | (phases == 1)).ravel()
        if kind == "line" and state["normamps"] == _DEFAULT_AMPS and not self._rates_at_default:
            self._unrated.append(name)
            return np.zeros(count)
        is_rated = kind == "line" or "normamps" in self.circuit.script.given.get(name, ())
        return np.full(count, float(state["normamps"]) * is_rated)

    def _tapped_windings(self) -> dict[str, int]:
        """The winding that each regulated transformer's RegControl moves, from 0."""
        windings: dict[str, int] = {}
        for name, control in self.circuit.enabled("regcontrol"):
            transformer = control["transformer"].lower().removeprefix("transformer.").removeprefix("autotrans.")
            with self.circuit.reading(name):
                if transformer in windings and self.circuit.options["controlmode"] != "off":
                    raise refused(f"it is the second RegControl of {transformer}", "Disable one of them")
            windings[transformer] = control["tapwinding"] - 1
        return windings

    def _add_tap(self, name: str) -> None:
        record, side = self._record(name), self._tapped.get(name.partition(".")[2], 1)
        lowest, highest, count = (record[key][side] for key in ("mintap", "maxtap", "numtaps"))
        if name.startswith("autotrans.") or len(record["kvs"]) > 3 or count <= 0 or highest <= lowest:
            return
        neutral, step = (lowest + highest) / 2, (highest - lowest) / count
        position = (record["taps"][side] - neutral) / step
        position = round(position) if abs(position - round(position)) < 1e-6 else position
        setting, kvs, connections = f"{our_name(name)}.tap_pos", record["kvs"], record["conns"]
        self._settings.append((setting, position, min(position, -count / 2), max(position, count / 2)))
        # Which way a delta turns decides whether the low-voltage side lags or leads.
        high_is_wye, leads = connections[int(kvs[0] < kvs[1])] == "wye", record["leadlag"].lower() in ("lead", "euro")
        turn = -1 if connections[0] != connections[1] and high_is_wye == leads and record["phases"] > 1 else 1
        rated_v = tuple(coil_v(kv, record["phases"], one) for kv, one in zip(kvs, connections, strict=True))
        delta = tuple(0 if one == "wye" else turn for one in connections)
        self._taps.append(Tap(setting, len(self.primitives), side, neutral, step, rated_v, delta))

    def _emf_v(self, name: str) -> Complexes:
        source = self._record(name)
        if source["yearly"] or source["daily"]:
            raise refused("it follows a shape, and a source's voltage must be steady", "Remove the shape")
        if abs(source["frequency"] - (solved_hz := float(self.circuit.options["frequency"]))) > 1e-3:
            problem = f"it has {source['frequency']:g} Hz, but the circuit is solved at {solved_hz:g} Hz"
            raise refused(problem, f"Start the script with Set DefaultBaseFrequency={source['frequency']:g}")
        phases = source["phases"]
        volts = 1000 * source["basekv"] * source["pu"] / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
        turn = {"p": -1, "z": 0, "n": 1}[source["sequence"][0].lower()]
        degrees = source["angle"] + turn * 360 / phases * np.arange(phases)
        return np.append(volts * np.exp(1j * np.radians(degrees)), np.zeros(phases))


def _is_number(text: str, number: float) -> bool:
    try:
        return float(text) == number
    except ValueError:
        return False
