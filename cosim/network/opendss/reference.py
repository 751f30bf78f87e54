"""OpenDSS as the reference solver: the script's own circuit, with a run's settings, powers, devices and islands.

Nothing of our solution goes in. Of our model it uses only the names, the bases, the ratings and the islands' members.
"""

import io
import json
import threading
import zipfile
from collections.abc import Iterator

import numpy as np

from cosim import cache
from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import SolverError
from cosim.network.model import BASE_KW, Changes, ReferenceSolution, Topology
from cosim.network.multiphase import GROUND, ZIP, Legs
from cosim.network.opendss.circuit import Record
from cosim.network.opendss.injections import KEEPS_ITS_KVAR
from cosim.network.opendss.process import EngineError, EngineProcess
from cosim.network.opendss.syntax import Word
from cosim.network.stored import StoredNetwork

_FORMING_UNIT_PU = 1e-9  # its impedance. OpenDSS has no ideal source
_DEAD_BELOW_PU = 0.5  # a dead phase may still have a voltage from its neighbours


class OpenDssReference:
    def __init__(self, network: StoredNetwork) -> None:
        assert network.terminals and network.primitives and network.adjustable
        self.network, self.terminals, self.primitives = network, network.terminals, network.primitives
        self.adjustable = network.adjustable
        with zipfile.ZipFile(io.BytesIO(network.packed)) as archive:
            self.data = {name: archive.read(name) for name in archive.namelist()}
        self.replay = json.loads(self.data.pop("replay"))
        self.names: list[str] = self.replay["primitives"]
        self.own = dict(zip(network.settings.name.tolist(), network.settings.value.tolist(), strict=True))
        self.base_v = network.buses.vn_kv * 1000 / 3**0.5
        buses = network.buses.name[self.terminals.bus]
        self.nodes = [f"{bus}.{phase}" for bus, phase in zip(buses, self.terminals.phase, strict=True)]
        self.engine, self.lock = EngineProcess(), threading.Lock()  # runs in threads may share a network
        self.structure = ""  # a digest of the switching, the islands and the devices that the engine has now
        self.moved: set[str] = set()  # the taps and steps that are not as the script left them

    def solve(
        self, changes: Changes, forming_units: tuple[int, ...], p_kw: Floats, q_kvar: Floats, legs: Legs
    ) -> ReferenceSolution | None:
        switched = tuple(change for change in changes if change[0].endswith(".in_service"))
        positions = {name: self.own[name] for name in self.moved} | dict(set(changes) - set(switched))
        topology = self.network.topology(switched, forming_units)
        devices = legs[legs.injection >= len(self.replay["injections"])]
        held = self._held_terminals(topology, forming_units)
        structure = cache.digest(switched, forming_units, *vars(devices).values())
        try:
            if structure != self.structure:
                self.engine.call("run", ["clear", *self.replay["commands"]], self.data)
                self.engine.call("settle", self.replay["fixed_controls"])
                self.engine.call("run", [*self._switching(switched), *self._additions(devices, held, topology)], {})
            commands = [*self._moving(positions), *self._powers(p_kw, q_kvar, legs, devices)]
            metered = [*filter(None, self.names), *(f"vsource.cosim_{terminal}" for terminal in held)]
            solved = self.engine.call("solve", commands, metered)
        except EngineError as error:
            self.engine, self.structure = EngineProcess(), ""
            raise SolverError(f"The reference solution failed. {error.args[0]}") from None
        self.structure, self.moved = structure if solved else "", set(positions)  # a failure is no start for the next
        return solved and self._solution(solved, topology, held, len(forming_units))

    def _held_terminals(self, topology: Topology, forming_units: tuple[int, ...]) -> dict[int, int]:
        """Each terminal that a grid-forming unit holds, with its place among the slacks."""
        slacks = {node: k for k, node in enumerate(topology.slack_node.tolist()) if topology.slack_island[k] > 0}
        own = np.flatnonzero(np.isin(self.terminals.bus, forming_units)).tolist()
        return {one: slacks[node] for one in own if (node := int(topology.node_of_terminal[one])) in slacks}

    def _switching(self, switched: Changes) -> Iterator[str]:
        yield "set controlmode=off year=0 loadmult=1 genmult=1 algorithm=normal"
        yield from (f'disable "{name}"' for name in self.replay["components"])  # they come as devices
        for setting, value in switched:
            if setting == "grid.in_service":
                yield from (f'disable "{name}"' for name in self.names if name.startswith("vsource."))
            for element in np.flatnonzero(self.primitives.switch == setting):
                name = self.names[element]
                yield f'{"enable" if value else "disable"} "{name}"'
                if value and not name.startswith("capacitor."):
                    sides = self.primitives.side[self.primitives.start[element] : self.primitives.start[element + 1]]
                    yield from (f'close "{name}" {side + 1}' for side in range(sides.max() + 1))

    def _additions(self, devices: Legs, held: dict[int, int], topology: Topology) -> Iterator[str]:
        for k, (start, end) in enumerate(zip(devices.start, devices.end, strict=True)):
            bus = Word("bus1", f"{self.nodes[start]}.{0 if end == GROUND else self.terminals.phase[end]}")
            kv = devices.base_pu[k] * self.base_v[self.terminals.bus[start]] / 1000
            model = f"model=8 zipv={devices.coefficients[k].tolist()}" if devices.model[k] == ZIP else "model=1"
            limits = f"vminpu={devices.v_min_pu[k]} vmaxpu={min(devices.v_max_pu[k], 1e3)} vlowpu={devices.v_low_pu[k]}"
            yield f"new load.cosim_{k} phases=1 conn=delta {bus} kv={kv} {model} {limits}"
        for terminal, slack in held.items():
            volts, v = self.base_v[self.terminals.bus[terminal]], topology.slack_v[slack]
            ohms = _FORMING_UNIT_PU * volts**2 / (1000 * BASE_KW)
            place = f"phases=1 {Word('bus1', self.nodes[terminal])} basekv={volts / 1000}"
            voltage = f"pu={abs(v)} angle={np.angle(v, deg=True)}"
            yield f"new vsource.cosim_{terminal} {place} {voltage} z1=[0 {ohms}] z0=[0 {ohms}]"

    def _moving(self, positions: dict[str, float]) -> Iterator[str]:
        for setting, position in positions.items():
            if tap := self.adjustable.tap(setting):
                yield f'edit "{self.names[tap.element]}" wdg={tap.side + 1} tap={tap.neutral + tap.step * position}'
            else:
                name = setting.removesuffix(".step")
                yield f'close "{name}" 1'
                yield f'edit "{name}" states={[int(rank < position) for rank in self.replay["capacitors"][name]]}'

    def _powers(self, p_kw: Floats, q_kvar: Floats, legs: Legs, devices: Legs) -> Iterator[str]:
        own = self.network.injections
        keeps = set(legs.injection[np.isin(legs.model, KEEPS_ITS_KVAR)].tolist())
        for k, name in enumerate(self.replay["injections"]):
            sign = 1 if name.startswith("load.") else -1
            kw, kvar = sign * p_kw[k], sign * (own.q_kvar if k in keeps else q_kvar)[k]
            yield f'edit "{name}" kw={kw} kvar={kvar}'
        for k, (injection, share) in enumerate(zip(devices.injection, devices.share.real, strict=True)):
            yield f"edit load.cosim_{k} kw={share * p_kw[injection]} kvar={share * q_kvar[injection]}"

    def _solution(self, solved: Record, topology: Topology, held: dict[int, int], units: int) -> ReferenceSolution:
        terminals, primitives, flows = self.terminals, self.primitives, solved["flows"]
        v = np.array([solved["volts"].get(node, 0j) for node in self.nodes]) / self.base_v[terminals.bus]
        v[(topology.node_of_terminal < 0) & (abs(v) < _DEAD_BELOW_PU)] = np.nan
        is_live_phase, buses = ~terminals.is_neutral & ~np.isnan(v), len(self.base_v)
        live_bus = terminals.bus[is_live_phase]
        count = np.bincount(live_bus, minlength=buses)
        vm_pu = np.bincount(live_bus, abs(v[is_live_phase]), buses) / np.where(count, count, np.nan)

        branches = self.network.branches
        loading, kva = np.full(len(branches.id), np.nan), np.full(len(branches.id), complex(np.nan, np.nan))
        supplied, shunt_kw = np.zeros(1 + units, complex), 0.0
        for element, name in enumerate(self.names):
            if name not in flows or not topology.element_is_live[element]:
                continue
            own, (amperes, powers) = slice(*primitives.start[element : element + 2]), flows[name]
            if (branch := primitives.branch[element]) >= 0:
                ends = np.array([branches.from_bus[branch], branches.to_bus[branch], branches.third_bus[branch]])
                current_pu = abs(amperes) * self.base_v[ends[primitives.side[own]]] / (1000 * BASE_KW)
                loading[branch] = (current_pu * primitives.rating[own]).max() if branches.rated[branch] else np.nan
                kva[branch] = powers[primitives.side[own] == 0].sum()
            elif name.startswith("vsource."):
                supplied[0] -= powers.sum()
            else:
                shunt_kw += powers.sum().real
        for terminal, slack in held.items():
            supplied[topology.slack_island[slack]] -= flows[f"vsource.cosim_{terminal}"][1].sum()
        return ReferenceSolution(
            vm_pu=vm_pu,
            loading_percent=loading,
            p_kw=kva.real,
            q_kvar=kva.imag,
            loss_kw=float(solved["loss_kw"]),
            shunt_kw=shunt_kw,
            slack_p_kw=supplied.real,
            slack_q_kvar=supplied.imag,
            generator_q_kvar=np.zeros(len(topology.unloaded_v)),
            node_vm_pu=abs(v),
            unbalance_percent=_unbalance_percent(v[is_live_phase], live_bus, terminals.phase[is_live_phase], buses),
        )


def _unbalance_percent(v: Complexes, bus: Ints, phase: Ints, buses: int) -> Floats:
    """Negative over positive sequence, at each bus that has phases 1, 2 and 3."""
    by_phase = np.full((buses, 3), np.nan, complex)
    by_phase[bus[phase <= 3], phase[phase <= 3] - 1] = v[phase <= 3]
    turns = np.exp(2j * np.pi / 3 * np.arange(3))
    return np.asarray(100 * abs(by_phase @ turns.conj()) / abs(by_phase @ turns))
